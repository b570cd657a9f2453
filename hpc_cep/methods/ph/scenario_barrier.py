"""One whole scenario, solved again and again by the barrier method on a group of ranks.

From one iteration of hedging to the next, only the objective of the plan changes. So the iterate
stays on the central path, well short of its end, where a few Newton steps absorb such a change.
"""

from dataclasses import replace
from math import inf, isfinite

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.one_scenario import OneScenario
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.barrier.distributed import DistributedSolve, FeasiblePlan
from hpc_cep.methods.barrier.options import OPTIONS as BARRIER
from hpc_cep.methods.barrier.progress import SolveProgress
from hpc_cep.methods.barrier.worker import BarrierWorker
from hpc_cep.methods.ph.copies import hedged_columns
from hpc_cep.methods.ph.options import OPTIONS, ScenarioBarrierOptions
from hpc_cep.methods.ph.scenarios import Solved, Task
from hpc_cep.runtime.lockstep import Lockstep
from hpc_cep.runtime.services import Worker
from hpc_cep.solvers.barrier import warm
from hpc_cep.solvers.barrier.path import CentralPath, own_objective
from hpc_cep.solvers.clock import Deadline


class _CentringWorker(BarrierWorker):
    """A rank's blocks in a solve whose objective on the linking variables changes."""

    def set_objective(
        self, cost: Floats, quadratic: Floats, offset: float, factorise: bool
    ) -> None:
        """Change the objective, and `factorise` anew if a predictor-corrector step is to follow."""
        path, linking = self._path, self._path.system.linking
        program = linking.program
        program.cost, program.quadratic = linking.own_share(cost), linking.own_share(quadratic)
        program.offset = offset * path.system.is_first
        if factorise:
            self._path = CentralPath(path.system, path.point, path.options)

    def centre(
        self, wanted: float, deadline: Deadline, options: ScenarioBarrierOptions
    ) -> bool | None:
        """Move to near the central point with the `wanted` complementarity, and say if that worked.

        Return None if no factorisation is left to go on with.
        """
        path, left = self._path, 1.0
        for _ in range(options.most_steps):
            now = warm.complementarity(path.system, path.point)
            target = min(max(wanted, options.fastest_fall * now), now / options.fastest_fall)
            if not isfinite(now) or (lengths := path.centre(target, deadline)) is None:
                return None
            left *= 1 - min(lengths)
            if left <= options.residual_share and target <= 2 * wanted:
                return True
        return False

    def objective(self) -> float:
        system = self._path.system
        return float(system.sums(own_objective(system, self._path.point))[0])

    def branch_off(self) -> None:
        """Keep the iterate for `go_back`."""
        self._kept = self._path.point.copy()

    def go_back(self) -> None:
        self._path.point = self._kept
        del self._kept


class ProximalSolve(DistributedSolve):
    """A barrier solve of one scenario within a `box`, to whose objective a task adds."""

    worker_type = _CentringWorker
    screens = False

    def __init__(self, worker: Worker, ranks: range, scenario: DecomposedProgram, box: Box) -> None:
        super().__init__(Lockstep(worker, ranks, scenario), scenario, box)
        self.box, self.is_infeasible, self._is_built = box, False, False

    def is_within(self, box: Box) -> bool:
        return np.array_equal([box.lower, box.upper], [self.box.lower, self.box.upper])

    def solve_afresh(self, task: Task, gap: float, deadline: Deadline) -> bool:
        """Follow the central path from its start to a relative `gap`, and say if it got there."""
        self._is_built = self._is_built or self.build(deadline)
        if not self._is_built or self.start(None) is None:
            return False
        self._set_objective(task, factorise=True)
        progress, least = SolveProgress(), self._problem.objective_scale / self.units.cost
        while (now := self.advance(deadline)) is not None:
            error = max(now.primal_error, now.dual_error)
            if not now.is_finite:
                return False
            near = now.complementarity <= gap * max(abs(now.objective), least)
            if near and error <= BARRIER.feasible_within:
                return True
            stuck = progress.is_stuck_after(now)
            if stuck or min(now.lengths) < OPTIONS.barrier.short_step:
                self.is_infeasible = self.proves_infeasible()
            if stuck or self.is_infeasible:
                return stuck and near and not self.is_infeasible
        return False

    def feasible_plan(self, task: Task, gap: float, deadline: Deadline) -> FeasiblePlan | None:
        """Solve afresh to a relative `gap`, and return a feasible point if one is found there."""
        if not self.solve_afresh(task, gap, deadline):
            return None
        for _ in range(OPTIONS.barrier.steps_to_plan):
            if (plan := self.plan()) is not None or self.advance(deadline) is None:
                break
        return plan

    def follow(
        self,
        task: Task,
        gap: float,
        deadline: Deadline,
        options: ScenarioBarrierOptions = OPTIONS.barrier,
    ) -> bool | None:
        """Go from the last iterate to the task's solution within an absolute `gap`, if possible."""
        self._set_objective(task)
        return self._on_all(_CentringWorker.centre, gap / self.units.cost, deadline, options)

    def solved(self, task: Task) -> Solved:
        x, objective = self.point(), self._on_all(_CentringWorker.objective)
        terms = float(task.prices @ x + task.rho @ (x - task.centre) ** 2 / 2)
        return Solved(x.clip(self.box.lower, self.box.upper), objective * self.units.cost - terms)

    def bound_aside(self, task: Task, gap: float, deadline: Deadline) -> tuple[float, Cuts | None]:
        """Return a bound for a task and its cuts, and leave the iterate as it is."""
        self._on_all(_CentringWorker.branch_off)
        found = -inf if self.follow(task, gap, deadline) is None else self.bound()
        self._on_all(_CentringWorker.go_back)
        return found, self.cuts().gathered() if found > -inf else None

    def _set_objective(self, task: Task, factorise: bool = False) -> None:
        master, unit, scale = self._problem.master, self.units.cost, self.units.linking
        cost = (master.cost + task.prices - task.rho * task.centre) * scale / unit
        offset = float(master.offset + task.rho @ task.centre**2 / 2) / unit
        squares = task.rho / 2 * scale**2 / unit
        self._on_all(_CentringWorker.set_objective, cost, squares, offset, factorise)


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
            if solve.follow(task, self._gap * task.size, deadline):
                return solve.solved(task)
        self._solve, self._gap = None, gap
        solve = ProximalSolve(self._worker, self._ranks, self._scenario, task.box)
        if not solve.solve_afresh(task, gap, deadline):
            return Solved(task.last, inf if solve.is_infeasible else -inf)
        self._solve = solve
        return solve.solved(task)

    def bound(self, task: Task, deadline: Deadline) -> tuple[float, Cuts | None]:
        """Return a lower bound on the cost and the prices, and the blocks' cuts behind it."""
        if self._solve is None or not self._solve.is_within(task.box):
            return -inf, None
        task, gap = replace(task, rho=0 * task.rho), self._least_gap(task) * task.size
        value, cuts = self._solve.bound_aside(task, gap, deadline)
        return value, None if cuts is None else self._scenario.for_whole(cuts)

    def operate(self, task: Task, deadline: Deadline) -> FeasiblePlan | None:
        """Return a feasible point with the hedged and integer values of the task's `centre`."""
        box = task.box.with_fixed(self._hedged | self._scenario.integer, task.centre)
        solve = ProximalSolve(self._worker, self._ranks, self._scenario, box)
        task = replace(task, prices=0 * task.prices, rho=0 * task.rho)
        return solve.feasible_plan(task, self._least_gap(task), deadline)

    @staticmethod
    def _least_gap(task: Task) -> float:
        return max(OPTIONS.barrier.gap_share * task.gap, OPTIONS.barrier.least_gap)
