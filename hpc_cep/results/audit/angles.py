"""Check a DC flow against Kirchhoff's voltage law and the limits on angle differences."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.contingencies import BRANCHES, branch_ends
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.operation import ScenarioOperation


def angle_faults(o: ScenarioOperation) -> Faults:
    """Yield the violations of Kirchhoff's voltage law and of angle limits under DC flow."""
    case = o.case
    if case.settings.flow != "dc":
        return
    (start, stop), drop, angle = branch_ends(case), _angle_drops(o), bus_angles(o)[0]
    # As MW on a branch of 0.1 p.u. or more, since rounding on a short branch means little.
    to_mw = over_branches(o.in_service) / np.maximum(abs(reactances_with_taps(case)), 0.1)
    names = over_branches(lambda t: case.column(t, "name"))
    error = abs(angle[:, start] - angle[:, stop] - drop) * to_mw
    yield from o.beyond("Kirchhoff's voltage law is out", names, error)
    least, most = (scaled_angles(case, column) for column in ("min_angle_deg", "max_angle_deg"))
    excess = np.fmax(np.fmax(least - drop, drop - most), 0) * to_mw
    yield from o.beyond("an angle limit is exceeded", names, excess)


def bus_angles(o: ScenarioOperation) -> tuple[Floats, Ints]:
    """Return the bus angles that the flows imply, and each bus's reference bus, by step.

    The angles follow a spanning forest of the branches in service, in radians times base MVA.
    """
    (start, stop), live, drop = branch_ends(o.case), over_branches(o.in_service), _angle_drops(o)
    angle = np.zeros((len(o.span), o.case.count("buses")))
    root = np.tile(np.arange(angle.shape[1]), (len(angle), 1))
    changes = np.flatnonzero((live[1:] != live[:-1]).any(axis=1)) + 1
    for steps in map(slice, [0, *changes], [*changes, None]):
        own = np.flatnonzero(live[steps.start])
        forest = _spanning_forest(angle.shape[1], start[own].tolist(), stop[own].tolist())
        for known, new, at in forest:
            sign = 1 if new == start[own[at]] else -1
            angle[steps, new] = angle[steps, known] + sign * drop[steps, own[at]]
            root[steps, new] = root[steps, known]
    return angle, root


def over_branches(values: Callable[[str], Any]) -> Any:
    """Concatenate `values(table)` of the lines and of the circuits along the last axis."""
    return np.concatenate(list(map(values, BRANCHES)), axis=-1)


def scaled_angles(case: Case, column: str) -> Floats:
    """Return a branch column that is given in degrees, in radians times base MVA."""
    return np.radians(over_branches(lambda t: case.column(t, column))) * case.settings.base_mva


def reactances_with_taps(case: Case) -> Floats:
    return over_branches(lambda t: case.column(t, "reactance_pu") * case.column(t, "tap"))


def _angle_drops(o: ScenarioOperation) -> Floats:
    """Return the angle difference that each branch's flow and phase shift imply, by step."""
    flow = over_branches(lambda t: o.datasets[f"{t}/flow_mw"])
    return reactances_with_taps(o.case) * flow + scaled_angles(o.case, "shift_deg")


def _spanning_forest(buses: int, starts: list[int], stops: list[int]) -> Iterator[tuple[int, ...]]:
    """Yield the edges of a breadth-first spanning forest as (parent bus, bus, branch)."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(buses)]
    for branch, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        neighbours[start].append((stop, branch))
        neighbours[stop].append((start, branch))
    seen = [False] * buses
    for root in range(buses):
        queue, seen[root] = [] if seen[root] else [root], True
        for bus in queue:
            for other, branch in neighbours[bus]:
                if not seen[other]:
                    seen[other] = True
                    queue.append(other)
                    yield bus, other, branch
