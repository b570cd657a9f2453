"""What each part sees of a plan: its *state*, the running totals that its recourse depends on.

A year sees what has been built by then, and not when. So plans that differ often give a part the
same state, and with it the same worst case.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats
from hpc_cep.decomposition.cumulative import RunningTotals
from hpc_cep.decomposition.cuts import Cut, Cuts
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.ccg.master import plan_program
from hpc_cep.solvers.program import Program

_ROUNDING = 1e-6


class PartStates:
    """Compares plans by the states that they give the parts, and cuts off single states."""

    def __init__(self, problem: DecomposedProgram, seen: Sequence[Flags]) -> None:
        """`seen` flags, for each part, the running totals that its recourse depends on."""
        self._problem, self._cumulative = problem, RunningTotals(problem)
        self._seen = sparse.csr_array(np.array(seen), dtype=float)

    def alike(self, plans: Sequence[Floats], plan: Floats) -> Flags:
        """Flag, by one of the `plans` and by part, where it gives the same state as `plan`."""
        sums, others = self._cumulative.sums, np.reshape(plans, (len(plans), len(plan)))
        return np.asarray(self._seen @ (sums @ others.T != (sums @ plan)[:, None]) == 0).T

    def integer_cuts(self, plan: Floats, floors: Floats, known: Cuts) -> list[Cut]:
        """Return integer L-shaped cuts, which hold each part to its floor in this plan's state.

        Let d be the number of units by which another state differs, and c the part's highest
        `known` cut at this plan. The new cut is c + (floor − c(plan)) · (1 − d). It is the floor
        at d = 0, and at most c at any other integer state. d is linear only if each total is an
        integer at one of its bounds, so other states get no cut. An infinite floor gives d ≥ 1.
        A cut that would add nothing to the known ones is left out.
        """
        totals, (lower, upper), found = self._cumulative.totals(plan), self._bounds, []
        slopes = known.slope[:, : len(plan)]
        heights = known.intercept + slopes @ plan
        excluded = known.block[known.is_feasibility & (heights > 0.5)]
        heights[known.is_feasibility] = -np.inf
        away = 1.0 * (totals == lower) - (totals == upper)
        inside = (totals != lower) & (totals != upper)
        for part in np.flatnonzero((self._seen @ inside == 0) & (floors > -np.inf)).tolist():
            distance = (self._seen[[part]].toarray()[0] * away) @ self._cumulative.sums
            own, floor = np.where(known.block == part, heights, -np.inf), float(floors[part])
            if floor == np.inf:
                found += [_cut(part, plan, 1.0, -distance, True)] * (part not in excluded)
            elif own.max() > -np.inf and floor - own.max() > 1e-9 * abs(floor):
                slope = slopes[[own.argmax()]].toarray()[0] - (floor - own.max()) * distance
                found.append(_cut(part, plan, floor, slope, False))
        return found

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        """The bounds that the plan's rows imply on each total, or NaN if it is not an integer."""
        first = plan_program(self._problem)
        whole = self._cumulative.sums @ ~np.asarray(first.integer) == 0
        lower, upper = _integer_bounds(self._cumulative.program(first), whole)
        return np.where(whole, lower, np.nan), np.where(whole, upper, np.nan)


def _cut(part: int, plan: Floats, height: float, slope: Floats, is_feasibility: bool) -> Cut:
    """Return the cut that has this `height` at `plan`."""
    used = np.flatnonzero(slope)
    return Cut(part, float(height - slope @ plan), used, slope[used], is_feasibility)


def _integer_bounds(program: Program, whole: Flags) -> tuple[Floats, Floats]:
    """Tighten the bounds of the `whole` columns by propagation through the program's rows."""
    rows = sparse.vstack([program.matrix, -program.matrix], format="coo")
    rows.eliminate_zeros()
    most, rising = np.r_[program.row_upper, -program.row_lower], rows.data > 0
    lower, upper = program.lower.copy(), program.upper.copy()
    for _ in range(len(lower)):
        before = np.r_[lower, upper]
        at = np.where(rising, lower[rows.col], upper[rows.col])
        room = (most - np.bincount(rows.row, rows.data * at, len(most)))[rows.row]
        used = whole[rows.col] & np.isfinite(room)
        units = np.floor(room[used] / abs(rows.data[used]) + _ROUNDING)
        up, columns = rising[used], rows.col[used]
        np.minimum.at(upper, columns[up], np.ceil(at[used][up]) + units[up])
        np.maximum.at(lower, columns[~up], np.floor(at[used][~up]) - units[~up])
        if np.array_equal(before, np.r_[lower, upper]):
            break
    return lower, upper
