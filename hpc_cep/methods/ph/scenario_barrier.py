"""One whole scenario, solved again and again by the barrier method on a group of ranks.

From one iteration of hedging to the next, only the objective of the plan changes.
"""

from dataclasses import replace
from math import inf

from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.one_scenario import OneScenario
from hpc_cep.methods.barrier.distributed import FeasiblePlan
from hpc_cep.methods.barrier.proximal import ProximalSolve
from hpc_cep.methods.ph.copies import hedged_columns
from hpc_cep.methods.ph.options import OPTIONS
from hpc_cep.methods.ph.scenarios import Solved, Task
from hpc_cep.runtime.services import Worker
from hpc_cep.solvers.clock import Deadline


class ScenarioBarrier:
    """A scenario on one of its `ranks`, all of which must get the same calls."""

    def __init__(self, worker: Worker, ranks: range, scenario: int) -> None:
        problem, self._worker, self._ranks = worker.problem, worker, ranks
        self._scenario = OneScenario(problem, scenario)
        self._hedged = hedged_columns(problem)[self._scenario.columns]
        self._solve: ProximalSolve | None = None
        self._gap = inf
        """The relative gap at which the iterate is held. It only falls, so hedging converges."""

    def step(self, task: Task, deadline: Deadline) -> Solved:
        """Solve the proximal problem, the more exactly the nearer hedging is to its end."""
        options, solve = OPTIONS.barrier, self._solve
        task = replace(
            task, rho=task.rho * self._hedged * (options.first_rho_share if task.is_first else 1)
        )
        gap = max(
            min(options.gap_by_residual * task.residual, options.first_gap), self._least_gap(task)
        )
        if solve is not None and solve.is_within(task.box):
            self._gap = max(min(self._gap, gap), self._least_gap(task))
            if solve.follow(task.term, self._gap * task.size, deadline):
                return Solved(*solve.solved(task.term))
        self._solve, self._gap = None, gap
        solve = ProximalSolve(self._worker, self._ranks, self._scenario, task.box, options.solve)
        if not solve.solve_afresh(task.term, gap, deadline):
            return Solved(task.last, inf if solve.is_infeasible else -inf)
        self._solve = solve
        return Solved(*solve.solved(task.term))

    def bound(self, task: Task, deadline: Deadline) -> tuple[float, Cuts | None]:
        """Return a lower bound on the cost and the prices, and the blocks' cuts behind it."""
        if self._solve is None or not self._solve.is_within(task.box):
            return -inf, None
        task, gap = replace(task, rho=0 * task.rho), self._least_gap(task) * task.size
        value, cuts = self._solve.bound_aside(task.term, gap, deadline)
        return value, None if cuts is None else self._scenario.for_whole(cuts)

    def operate(self, task: Task, deadline: Deadline) -> FeasiblePlan | None:
        """Return a feasible point with the hedged and integer values of the task's `centre`."""
        box = task.box.with_fixed(self._hedged | self._scenario.integer, task.centre)
        solve = ProximalSolve(self._worker, self._ranks, self._scenario, box, OPTIONS.barrier.solve)
        task = replace(task, prices=0 * task.prices, rho=0 * task.rho)
        return solve.feasible_plan(task.term, self._least_gap(task), deadline)

    @staticmethod
    def _least_gap(task: Task) -> float:
        return max(OPTIONS.barrier.gap_share * task.gap, OPTIONS.barrier.least_gap)
