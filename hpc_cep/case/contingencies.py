"""The branches whose loss every dispatch must survive."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.patterns import matching

BRANCHES = "lines", "circuits"


@dataclass(frozen=True)
class Contingencies:
    """Branches count the lines and then the circuits. The `radial` ones are left out."""

    branches: Ints
    overload: Floats
    radial: Ints


def branch_names(case: Case) -> list[str]:
    return [name for table in BRANCHES for name in case.names(table)]


def branch_ends(case: Case) -> tuple[Ints, Ints]:
    starts, stops = (
        np.concatenate([case.positions(table, end) for table in BRANCHES])
        for end in ("from_bus", "to_bus")
    )
    return starts, stops


def contingencies(case: Case) -> Contingencies:
    """Where rows select the same branch, the last one counts."""
    names = branch_names(case)
    overload, named = np.full(len(names), np.nan), np.zeros(len(names), bool)
    for row in case.tables["contingencies"].itertuples():
        chosen = matching(row.branch, names)
        overload[chosen] = row.overload
        named |= chosen & ("*" not in row.branch)
    selected = np.flatnonzero(~np.isnan(overload))
    radial: Flags = np.array([not named[k] and _is_bridge(case, int(k)) for k in selected], bool)
    return Contingencies(selected[~radial], overload[selected[~radial]], selected[radial])


def rows_per_step(case: Case) -> int:
    """At most: two for each branch after each contingency."""
    lost = len(case.derived(contingencies).branches)
    return 2 * lost * (case.count("lines") + 2 * case.count("circuits"))


def _is_bridge(case: Case, branch: int) -> bool:
    starts, stops = branch_ends(case)
    others = np.delete(starts, branch), np.delete(stops, branch)
    graph = coo_array((np.ones(len(starts) - 1), others), shape=(case.count("buses"),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    return bool(labels[starts[branch]] != labels[stops[branch]])
