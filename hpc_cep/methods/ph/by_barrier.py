"""Whole scenarios as subproblems, each solved by the barrier method on its own group of ranks."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.barrier.distributed import FeasiblePlan
from hpc_cep.methods.barrier.hub import assess_plan
from hpc_cep.methods.ph.copies import ScenarioCopies, hedged_columns
from hpc_cep.methods.ph.options import OPTIONS
from hpc_cep.methods.ph.scenario_barrier import ScenarioBarrier
from hpc_cep.methods.ph.scenarios import Scenarios, Solved, Task
from hpc_cep.runtime.context import HubContext, TrialPoint
from hpc_cep.runtime.services import Remote, Worker
from hpc_cep.solvers.clock import Deadline

log = logging.getLogger(__name__)
R = TypeVar("R")


def rank_groups(problem: DecomposedProgram, ranks: int) -> list[tuple[range, list[int]]]:
    """Return groups of ranks with their scenarios: several to a rank, or several ranks to each.

    A scenario can use one rank for each of its blocks.
    """
    count, blocks = len(problem.probability), problem.members.sum(axis=0).astype(int)
    groups = (np.array_split(np.arange(size), min(ranks, count)) for size in (ranks, count))
    return [
        (range(own[0], own[-1] + 1)[: blocks[scenarios[0]]], scenarios.tolist())
        for own, scenarios in zip(*groups, strict=True)
    ]


class ScenarioGroup:
    """The scenarios of one group of ranks, as one of those ranks holds them."""

    def __init__(self, worker: Worker, ranks: range, scenarios: list[int]) -> None:
        self._scenarios = [ScenarioBarrier(worker, ranks, scenario) for scenario in scenarios]

    def apply(
        self,
        method: Callable[[ScenarioBarrier, Task, Deadline], R],
        tasks: Sequence[Task],
        deadline: Deadline,
    ) -> list[R]:
        """Have each scenario do its task, up to the first that finds nothing."""
        answers = list[R]()
        for scenario, task in zip(self._scenarios, tasks, strict=True):
            answers.append(method(scenario, task, deadline))
            if answers[-1] is None:
                break
        return answers


class ScenariosByBarrier(Scenarios):
    """The scenarios' barrier solves. They need no checkpoint, since any iterate can start them."""

    least_pause = OPTIONS.barrier.check_every
    first_rho_scale = OPTIONS.barrier.first_rho_scale

    def __init__(self, context: HubContext, copies: ScenarioCopies) -> None:
        super().__init__(context, copies)
        self._groups = rank_groups(context.problem, context.pool.ranks)
        context.comm.call(
            [
                Remote[ScenarioGroup](rank, "scenarios").create(ScenarioGroup, ranks, own)
                for ranks, own in self._groups
                for rank in ranks
            ]
        )
        sizes = sorted({len(ranks) for ranks, _ in self._groups})
        log.info(
            "The barrier method solves each scenario whole, on %s rank%s.",
            " or ".join(map(str, sizes)),
            "s of its own" * (sizes[-1] > 1),
        )

    def solve(self, task: Task) -> list[Solved]:
        return self._each(ScenarioBarrier.step, task)

    def bounds(self, task: Task) -> Floats:
        found = self._each(ScenarioBarrier.bound, task)
        if parts := [cuts for _, cuts in found if cuts is not None]:
            self._context.run.cuts.add(Cuts.joined(parts).by_block())
        return np.array([value for value, _ in found])

    def operate(self, point: Floats, task: Task) -> TrialPoint | None:
        """Solve each scenario with x̄ fixed. A shared block takes the mean of its solves."""
        problem, found = (
            self._problem,
            self._each(ScenarioBarrier.operate, replace(task, centre=point)),
        )
        if len(plans := [own for own in found if own is not None]) < self.copies.count:
            return None
        mean, costs = (
            self.copies.mean(np.concatenate([own.point for own in plans])),
            np.zeros(problem.blocks),
        )
        mean = np.where(hedged_columns(problem) | problem.integer, point, mean)
        for scenario, own in enumerate(plans):
            costs[problem.blocks_of(scenario)] += problem.probability[scenario] * own.weighted_costs
        return assess_plan(self._context, FeasiblePlan(mean, costs))

    def _each(self, method: Callable[[ScenarioBarrier, Task, Deadline], R], task: Task) -> list[R]:
        """Have all groups do their parts of a task at once, and return the scenarios' answers."""
        tasks, deadline = task.by_scenario(self.copies), self._context.deadline
        calls = [
            Remote[ScenarioGroup](rank, "scenarios").call(
                ScenarioGroup.apply, method, [tasks[s] for s in own], deadline
            )
            for ranks, own in self._groups
            for rank in ranks
        ]
        answers = dict(
            zip((call.rank for call in calls), self._context.comm.call(calls), strict=True)
        )
        return [answer for ranks, _ in self._groups for answer in answers[ranks[0]]]
