"""A large area's solves by the barrier method, split along time over a group of ranks.

From one round to the next only the objective of the shared variables changes, so a few Newton steps
lead from the last offer to the next. All ranks of a group must get the same calls.
"""

from math import inf

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.by_time import ByTime
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.admm.options import OPTIONS
from hpc_cep.methods.barrier.proximal import ProximalSolve, ProximalTerm
from hpc_cep.runtime.services import Worker
from hpc_cep.solvers.clock import Deadline


class SplitProgram:
    """A program's continuous relaxation on some `ranks`, to a relative `gap`.

    Arrays and boxes are over the variables x in these `columns`. None says that a solve has failed.
    """

    def __init__(
        self, worker: Worker, ranks: range, problem: DecomposedProgram, columns: Ints, gap: float
    ) -> None:
        self._worker, self._problem = worker, ByTime(problem)
        self._ranks, self._columns, self._gap = ranks, columns, gap
        self._last_gap = OPTIONS.last_gap_share * gap
        self._solve: ProximalSolve | None = None
        self._warm_gap: float | None = None
        """The absolute gap of the last iterate, if the next offer is likely to be near that."""

    def minimise(
        self,
        prices: Floats,
        centre: Floats,
        penalty: Floats,
        box: Box,
        warm: bool,
        deadline: Deadline,
    ) -> tuple[Floats, float] | None:
        """Minimise cost + prices · x + ½ penalty · (x − centre)². Return x and the cost alone.

        A `warm` solve goes on from the last such one, and leaves a little of the change undone.
        """
        term, solve = self._term(prices, centre, penalty), self._solve_within(self._widened(box))
        gap, self._warm_gap = self._warm_gap, None
        followed = warm and gap is not None and solve.follow(term, gap, deadline)
        afresh = self._gap if warm else self._last_gap
        if not followed and not solve.solve_afresh(term, afresh, deadline):
            return None
        point, cost = solve.solved(term)
        if warm:
            self._warm_gap = self._gap * max(abs(cost), self._problem.objective_scale)
        return point[self._columns].clip(box.lower, box.upper), cost

    def bound(self, prices: Floats, box: Box, deadline: Deadline) -> float | None:
        """Return a proven lower bound on cost + prices · x."""
        solve, self._warm_gap = self._solve_within(self._widened(box)), None
        is_solved = solve.solve_afresh(self._term(prices), self._last_gap, deadline)
        return found if is_solved and (found := solve.bound()) > -inf else None

    def best_point(self, x: Floats, deadline: Deadline) -> tuple[Floats, float] | None:
        """Return the best feasible point with this x, and its cost: infinite if there is none."""
        solve, self._warm_gap = self._solve_within(Box(x, x)), None
        if (plan := solve.feasible_plan(self._term(), self._last_gap, deadline)) is None:
            return (x, inf) if solve.is_infeasible else None
        return plan.point, self._problem.master.objective(plan.point) + plan.weighted_costs.sum()

    def near_best_point(self, x: Floats, deadline: Deadline) -> Floats | None:
        """Return the last iterate of a solve with this x, which need not be feasible."""
        solve, self._warm_gap = self._solve_within(Box(x, x)), None
        solve.solve_afresh(self._term(), self._last_gap, deadline)
        return solve.point() if solve.has_started else None

    def _solve_within(self, box: Box) -> ProximalSolve:
        """Return the last solve if it has this box, and else a new one in its place."""
        problem = self._problem
        whole = Box(problem.master.lower.copy(), problem.master.upper.copy())
        whole.lower[self._columns], whole.upper[self._columns] = box.lower, box.upper
        if self._solve is None or not self._solve.is_within(whole):
            self._solve = ProximalSolve(self._worker, self._ranks, problem, whole, OPTIONS.solve)
            self._warm_gap = None
        return self._solve

    def _widened(self, box: Box) -> Box:
        """Give fixed variables a little room, which only lowers a bound.

        A fixed integer turns its big-M rows into equations, and those leave no central path.
        """
        master, own = self._problem.master, self._columns
        room = OPTIONS.room_by_gap * self._gap * (box.lower == box.upper)
        room = room * np.minimum(
            self._problem.column_scale[own], (master.upper - master.lower)[own]
        )
        sides = box.lower - room, box.upper + room
        return Box(*(side.clip(master.lower[own], master.upper[own]) for side in sides))

    def _term(self, *on_x: Floats) -> ProximalTerm:
        """Restate the leading fields of a proximal term on x as a term on all variables."""
        fields = np.zeros((3, self._problem.width))
        for own, values in zip(fields, on_x, strict=False):
            own[self._columns] = values
        return ProximalTerm(*fields)


def completed_plan(
    worker: Worker, ranks: int, plan: Floats, gap: float, deadline: Deadline
) -> Floats | None:
    """Extend the whole program's first stage to a good point, together with the first `ranks`.

    With the whole schedule fixed, the barrier method does not always certify a feasible point. The
    blocks evaluate this one anyway, so its last iterate will do.
    """
    whole = SplitProgram(worker, range(ranks), worker.problem, worker.problem.plan, gap)
    point = whole.near_best_point(plan, deadline)
    return point if point is not None and np.isfinite(point).all() else None
