"""Scenario subproblems on cuts: each scenario has a master, and the pool solves its blocks."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from math import inf, isfinite
from typing import TypeVar

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.budgets import with_slack_allocated
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.points import projected
from hpc_cep.methods.benders.dual_box import DualBox
from hpc_cep.methods.ph.copies import ScenarioCopies, hedged_columns
from hpc_cep.methods.ph.scenario_master import ScenarioMaster
from hpc_cep.methods.ph.scenarios import Scenarios, Solved, Task
from hpc_cep.runtime.context import HubContext, TrialPoint
from hpc_cep.runtime.held_cuts import deliver
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.services import Remote, Worker
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline

R = TypeVar("R")


class ScenarioMasters:
    """The masters of one rank's scenarios."""

    def __init__(self, worker: Worker, scenarios: list[int], settings: SolveSettings) -> None:
        self._masters = [ScenarioMaster(worker.problem, settings, s) for s in scenarios]

    def add(self, cuts: Cuts) -> None:
        """Give each master the new cuts of its blocks."""
        for master in self._masters:
            master.add(cuts.take(np.isin(cuts.block, master.blocks)))

    def apply(
        self,
        method: Callable[[ScenarioMaster, Task, Deadline], R],
        tasks: Sequence[Task],
        deadline: Deadline,
    ) -> list[R]:
        """Have each master do its task."""
        return [method(m, task, deadline) for m, task in zip(self._masters, tasks, strict=True)]


class ScenariosOnCuts(Scenarios):
    """The scenarios' masters, which the hub's ranks share out among themselves."""

    def __init__(self, context: HubContext, copies: ScenarioCopies, state: State) -> None:
        super().__init__(context, copies)
        problem, ranks = context.problem, min(context.pool.ranks, copies.count)
        self._owned = [own.tolist() for own in np.array_split(np.arange(copies.count), ranks)]
        rank_of = np.repeat(np.arange(ranks), [len(own) for own in self._owned])
        self._receivers = problem.members @ sparse.eye_array(ranks, format="csr")[rank_of]
        self._cut_mark = 0
        saved = state.get("dual_box")
        self._dual_box = DualBox(**saved) if saved else DualBox.first(problem)

    @cached_property
    def _services(self) -> list[Remote[ScenarioMasters]]:
        """The ranks' masters, which are built only if they are needed."""
        context = self._context
        services = [Remote[ScenarioMasters](rank, "hedging") for rank in range(len(self._owned))]
        pairs = zip(services, self._owned, strict=True)
        context.comm.call([s.create(ScenarioMasters, own, context.settings) for s, own in pairs])
        return services

    def state(self) -> State:
        return {"dual_box": asdict(self._dual_box)}

    def solve(self, task: Task) -> list[Solved]:
        if task.is_first:  # there are no cuts yet to go by
            return [Solved(last, -inf) for last in self.copies.split(task.last)]
        solved = self.each(ScenarioMaster.step, task)
        duals = [own.row_prices for own in solved if own.row_prices is not None]
        if len(duals) == len(solved):
            mean = np.average(duals, axis=0, weights=self._problem.probability)
            self._dual_box = self._dual_box.recentred(self._problem, mean)
        return solved

    def bounds(self, task: Task) -> Floats:
        return np.array(self.each(ScenarioMaster.relaxed_bound, task))

    def true_cost(self, values: Floats, modelled: float, turn: int) -> float:
        """Solve the blocks at their scenarios' own points, which refines the cuts there."""
        point, plans = self.copies.for_blocks(values, turn)
        request = Request(point, self._dual_box.ends, plans)
        (evaluation,) = self._context.pool.evaluate([request], self._context.deadline)
        costs = evaluation.costs + evaluation.traded
        return self._problem.objective(self.copies.mean(values), costs)

    def operate(self, point: Floats, task: Task) -> TrialPoint | None:
        """Fit each scenario's own continuous variables to x̄ by its cuts, and solve the blocks."""
        problem, hedged = self._problem, hedged_columns(self._problem) | self._problem.integer
        if not hedged.all():
            fixed = replace(task, centre=point, box=task.box.with_fixed(hedged, point))
            solved = self.each(ScenarioMaster.step, fixed)
            if all(isfinite(own.cost) for own in solved):
                fitted = self.copies.mean(np.concatenate([own.x for own in solved]))
                point = projected(
                    problem, np.where(hedged, point, fitted), problem.is_integer(point)
                )
        (trial,) = self._context.evaluate([Request(with_slack_allocated(problem, point))])
        return trial

    def each(self, method: Callable[[ScenarioMaster, Task, Deadline], R], task: Task) -> list[R]:
        """Have every scenario's master do its part of a task, with the cuts so far."""
        context, tasks = self._context, task.by_scenario(self.copies)
        services, store = self._services, context.run.cuts
        new, self._cut_mark = store.parts(self._cut_mark), store.mark
        deliver(context.comm, new, self._receivers, services[0].name, ScenarioMasters.add)
        calls = [
            service.call(ScenarioMasters.apply, method, [tasks[s] for s in own], context.deadline)
            for service, own in zip(services, self._owned, strict=True)
        ]
        return [answer for part in context.comm.call(calls) for answer in part]


class IntegerHulls(Scenarios):
    """Each scenario as the convex hull of its integer plans, built up one vertex at a time.

    This is Frank-Wolfe progressive hedging. The MILP that proves a scenario's Lagrangian bound also
    gives its next vertex, so `bounds` must come before each `solve`.
    """

    def __init__(self, context: HubContext, masters: ScenariosOnCuts) -> None:
        super().__init__(context, masters.copies)
        self._masters, self._incumbent_cost = masters, inf

    def bounds(self, task: Task) -> Floats:
        aim = self._context.aim
        if aim.point is not None and aim.cost < self._incumbent_cost:
            # With one vertex in common, the scenarios can always agree.
            self._masters.each(ScenarioMaster.add_vertex, replace(task, centre=aim.point))
            self._incumbent_cost = aim.cost
        return np.array([own.cost for own in self._with_cuts(ScenarioMaster.best_vertex, task)])

    def solve(self, task: Task) -> list[Solved]:
        self._with_cuts(ScenarioMaster.refit_vertex, task)
        return self._masters.each(ScenarioMaster.hull_step, task)

    def operate(self, point: Floats, task: Task) -> TrialPoint | None:
        return self._masters.operate(point, task)

    def _with_cuts(
        self, method: Callable[[ScenarioMaster, Task, Deadline], Solved], task: Task
    ) -> list[Solved]:
        """Have every master find a vertex, and add the blocks' cuts there."""
        solved = self._masters.each(method, task)
        values = np.concatenate([own.x for own in solved])
        self._masters.true_cost(values, -inf, turn=self._context.run.iteration)
        return solved
