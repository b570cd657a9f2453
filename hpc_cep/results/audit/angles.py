"""The angles of a DC flow, and whether all branches agree on them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.contingencies import BRANCHES, branch_ends
from hpc_cep.results.audit.operation import Faults, Operated


def angle_faults(o: Operated) -> Faults:
    case = o.case
    if case.settings.flow != "dc":
        return
    (start, stop), (x, drop), angle = branch_ends(case), _drops(o), angles(o)[0]
    # As MW on a branch of 0.1 p.u. or more, since rounding on a short branch means little.
    to_mw = _both(o.in_service) / np.maximum(abs(x), 0.1)
    names = _both(lambda t: case.column(t, "name"))
    error = abs(angle[:, start] - angle[:, stop] - drop) * to_mw
    yield from o.beyond("Kirchhoff's voltage law is out", names, error)
    least, most = (_angle(o, column) for column in ("min_angle_deg", "max_angle_deg"))
    excess = np.fmax(np.fmax(least - drop, drop - most), 0) * to_mw
    yield from o.beyond("an angle limit is exceeded", names, excess)


def angles(o: Operated) -> tuple[Floats, Ints]:
    """By step and bus, along a spanning forest: its angle, and the bus that is measured from."""
    (start, stop), live, drop = branch_ends(o.case), _both(o.in_service), _drops(o)[1]
    angle = np.zeros((o.case.count("steps"), o.case.count("buses")))
    root = np.tile(np.arange(angle.shape[1]), (len(angle), 1))
    changes = np.flatnonzero((live[1:] != live[:-1]).any(axis=1)) + 1
    for steps in map(slice, [0, *changes], [*changes, None]):
        own = np.flatnonzero(live[steps.start])
        for known, new, at in _forest(angle.shape[1], start[own].tolist(), stop[own].tolist()):
            sign = 1 if new == start[own[at]] else -1
            angle[steps, new] = angle[steps, known] + sign * drop[steps, own[at]]
            root[steps, new] = root[steps, known]
    return angle, root


def _both(values: Callable[[str], Any]) -> Any:
    return np.concatenate(list(map(values, BRANCHES)), axis=-1)


def _angle(o: Operated, column: str) -> Floats:
    return np.radians(_both(lambda t: o.case.column(t, column))) * o.case.settings.base_mva


def _drops(o: Operated) -> tuple[Floats, Floats]:
    """Each branch's reactance, and the angle that its flow needs."""
    x = _both(lambda t: o.case.column(t, "reactance_pu") * o.case.column(t, "tap"))
    return x, x * _both(lambda t: o.datasets[f"{t}/flow_mw"]) + _angle(o, "shift_deg")


def _forest(buses: int, starts: list[int], stops: list[int]) -> Iterator[tuple[int, int, int]]:
    """Each bus after the first of its island, with a bus before it and the branch between them."""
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
