"""N-1 contingencies: the branches whose loss every dispatch must survive."""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.graphs import components
from hpc_cep.case.patterns import matching

BRANCHES = "lines", "circuits"


@dataclass(frozen=True)
class ContingencyList:
    """The `branches` that may be lost (lines, then circuits), and the `overload` after each.

    The `radial` branches match a pattern but are left out, since their loss splits the grid.
    """

    branches: Ints
    overload: Floats
    radial: Ints


def branch_names(case: Case) -> list[str]:
    return [name for table in BRANCHES for name in case.names(table)]


def branch_ends(case: Case) -> tuple[Ints, Ints]:
    """Return the from-bus and the to-bus of every branch: the lines, and then the circuits."""
    starts, stops = np.concatenate([case.end_buses(table) for table in BRANCHES]).T.copy()
    return starts, stops


def contingencies(case: Case) -> ContingencyList:
    """Return the branches that the table of contingencies selects; the last matching row counts."""
    names = branch_names(case)
    overload, named = np.full(len(names), np.nan), np.zeros(len(names), bool)
    for row in case.rows("contingencies"):
        chosen = matching(row.branch, names)
        overload[chosen] = row.overload
        named |= chosen & ("*" not in row.branch)
    selected = np.flatnonzero(~np.isnan(overload))
    radial: Flags = np.array([not named[k] and _is_bridge(case, int(k)) for k in selected], bool)
    return ContingencyList(selected[~radial], overload[selected[~radial]], selected[radial])


def rows_per_step(case: Case) -> int:
    """Return a bound on a step's N-1 constraints: two for each branch after each contingency."""
    lost = len(case.derived(contingencies).branches)
    return 2 * lost * (case.count("lines") + 2 * case.count("circuits"))


def _is_bridge(case: Case, branch: int) -> bool:
    """Return whether losing this branch would disconnect its two buses."""
    ends = np.column_stack(branch_ends(case))
    start, stop = components(np.delete(ends, branch, axis=0), case.count("buses"))[ends[branch]]
    return bool(start != stop)
