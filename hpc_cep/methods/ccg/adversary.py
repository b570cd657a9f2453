"""The worst-case subproblems of all parts, as a group of the subproblem pool.

With at least as many parts as ranks, each part stays on one rank. With fewer, several ranks share
a part's starting points, and its open nodes.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.cumulative import RunningTotals
from hpc_cep.decomposition.integer_recourse import EXACTLY, MipSettings
from hpc_cep.decomposition.recourse.elastic import ElasticSolver, OutOfTimeError
from hpc_cep.decomposition.recourse.parts import Part
from hpc_cep.decomposition.recourse.programs import integer_flags, with_rows, with_tangents
from hpc_cep.decomposition.recourse.recourse import Recourse, RecourseResult, cache_key
from hpc_cep.decomposition.recourse.sequential import recourse_of
from hpc_cep.decomposition.subproblem import Operation
from hpc_cep.methods.ccg.master import plan_program
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.ccg.worst_case.integer_proof import IntegerProof, IntegerStart
from hpc_cep.methods.ccg.worst_case.linked import LinkedProof, single_windows
from hpc_cep.methods.ccg.worst_case.local_ascent import search, worst_first
from hpc_cep.methods.ccg.worst_case.proof import Proof, ProofTree
from hpc_cep.runtime.pool import SubproblemPool
from hpc_cep.runtime.services import Call, Worker
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline, count_work, work_done

WorstByPart = dict[int, list[RecourseResult]]
"""The worst results that have been found, worst first, for each part that has any."""


@dataclass(frozen=True)
class SearchTask:
    """One rank's task in the heuristic search for a plan's worst realisation in one part.

    It takes this `share` of the starting points, and stops after so much `work`. Without a `seed`,
    it only does local ascent from the `known` realisations.
    """

    plan: Floats
    known: Floats
    share: slice
    seed: Sequence[int] | None
    work: float


@dataclass(frozen=True)
class ProofTask:
    """A task of branch and bound on the worst case of one `part`, over the open nodes of `tree`.

    It is to show that no realisation there costs more than `slack` above the realisation `worst`.
    """

    part: int
    tree: ProofTree
    worst: Floats
    slack: float
    integer_start: IntegerStart | None = None


@dataclass(frozen=True)
class WorstCaseOperation:
    """A part operated in its worst realisation, with the `linking` values of these `columns`."""

    part: int
    realisation: Floats
    columns: Ints
    linking: Floats
    operations: list[Operation]


class WorstCaseSubproblem:
    """One part's recourse on one rank, with the commitments and Lagrangian cuts found for it."""

    def __init__(self, parts: list[Part], worker: Worker, number: int) -> None:
        self._number, self._recourse = number, recourse_of(worker.problem, parts[number])
        self._commitments: list[Floats] = []
        self._lagrangian: dict[bytes, RecourseResult] = {}

    def least_cost(self) -> float:
        """Return a lower bound on the part's nominal cost under any plan."""
        recourse, none = self._recourse, np.empty(0)
        copy = recourse.copy(np.zeros(recourse.space.size))
        found = ElasticSolver(replace(copy, quadratic=None)).solve(none, none, NO_DEADLINE)
        return inf if found.cost == inf else found.floor * recourse.objective_scale

    def seen_totals(self) -> Flags:
        """Flag the plan's running totals that the part depends on."""
        return RunningTotals(self._recourse.problem).used_by(self._recourse.on_plan)

    def search(self, deadline: Deadline, task: SearchTask) -> list[RecourseResult]:
        """Return the worst results of a heuristic search, without their solutions."""
        seed, share = task.seed, task.share
        random = None if seed is None else np.random.default_rng([*seed, self._number, share.start])
        found = search(self._recourse, task.plan, task.known, share, random, deadline, task.work)
        return [replace(each, x=None) for each in found[: OPTIONS.results_per_round]]

    def lagrangian_cut(
        self, deadline: Deadline, plan: Floats, realisation: Floats, mip: MipSettings, work: float
    ) -> RecourseResult | None:
        """Return a Lagrangian cut at a plan and a realisation, or None if there is none to be had.

        It is the relaxed recourse's result with its `floor`, the lower bound on the cost, raised by
        a MIP to respect integrality. Plans often differ only in other parts' years, so the answers
        are remembered.
        """
        recourse, known = self._recourse, self._lagrangian
        key = cache_key(recourse.on_plan @ plan, realisation)
        if key not in known and len(recourse.integer):
            relaxed = recourse.evaluate(plan, realisation, deadline)
            if relaxed.cost < inf:
                mip = replace(mip, deadline=deadline.within_work(work))
                floor = max(relaxed.floor, _lagrangian_bound(recourse, plan, relaxed, mip))
                known[key] = replace(relaxed, floor=floor, x=None)
        if len(known) > OPTIONS.lagrangian_cuts_kept:
            del known[next(iter(known))]
        return known.get(key)

    def prove(
        self, pause: Deadline, deadline: Deadline, plan: Floats, task: ProofTask
    ) -> tuple[ProofTree, list[RecourseResult], float]:
        """Branch and bound until the `pause`. Return the tree, the worst results and the work."""
        tree, found, began = task.tree, [], work_done()
        with suppress(OutOfTimeError):
            proof = self._proof(plan, task, deadline)
            tree, found = proof.advance(tree, pause), proof.found
        if not len(tree.bounds):
            self._recourse.free_reduced()
        return tree, [replace(each, x=None) for each in found], work_done() - began

    def operate(self, plan: Floats, worst: Floats, commitment: Floats | None) -> WorstCaseOperation:
        """Solve the part afresh in its worst realisation, under the commitment if one is given."""
        recourse = self._recourse.with_new_solver()
        if commitment is None:
            result = recourse.evaluate_integer(plan, worst, EXACTLY)
        else:
            result = recourse.with_commitment(commitment).evaluate(plan, worst, NO_DEADLINE)
        if result.x is None:
            raise ArithmeticError("the best plan could not be operated again in its worst case")
        linking = recourse.part.linking, recourse.linking(result.x)
        operations = list(recourse.operations(result.x, with_prices=True))
        return WorstCaseOperation(self._number, result.realisation, *linking, operations)

    @cached_property
    def _windows(self) -> list[Recourse]:
        """A separate recourse problem for each of the part's blocks, built at first use."""
        return single_windows(self._recourse)

    def _proof(self, plan: Floats, task: ProofTask, deadline: Deadline) -> Proof:
        """Start the kind of proof that the part needs: integer, over linked windows, or plain."""
        recourse, common = self._recourse, (plan, task.worst, task.slack, deadline)
        if task.integer_start is not None and len(recourse.integer):
            return IntegerProof(recourse, task.integer_start, self._commitments, *common)
        if recourse.space.elements and len(recourse.part.windows) > 1:
            return LinkedProof(recourse, self._windows, *common)
        return Proof(recourse, *common)


class Adversary:
    """The root rank's view of the worst-case subproblems. It deals their tasks to the ranks."""

    def __init__(self, pool: SubproblemPool, parts: list[Part]) -> None:
        self._pool, self._ranks, self._parts = pool, pool.ranks, range(len(parts))
        self._group = pool.register("worst cases", partial(WorstCaseSubproblem, parts))
        self.plans_at_once = max(pool.ranks // len(parts), 1)

    def least_costs(self) -> list[float]:
        """Return a lower bound on each part's nominal cost under any plan."""
        method = WorstCaseSubproblem.least_cost
        return self._pool.run([self._group.task(p % self._ranks, p, method) for p in self._parts])

    def seen_totals(self) -> list[Flags]:
        """Flag, for each part, the plan's running totals that it depends on."""
        method = WorstCaseSubproblem.seen_totals
        return self._pool.run([self._group.task(p % self._ranks, p, method) for p in self._parts])

    def search(
        self,
        plans: Sequence[Floats],
        wanted: Sequence[Flags],
        known: list[Floats],
        seed: Sequence[int] | None,
        deadline: Deadline,
    ) -> list[WorstByPart]:
        """Search each plan's `wanted` parts for bad realisations, as far as time allows."""
        count, shares = len(self._parts), max(self.plans_at_once // len(plans), 1)
        work = OPTIONS.search_work * self._ranks / count / (2 if seed is None else 1)
        calls, places, method = [], [], WorstCaseSubproblem.search
        for at, (number, share, part) in enumerate(np.ndindex(len(plans), shares, count)):
            if wanted[number][part]:
                task = SearchTask(
                    plans[number], known[part], slice(share, None, shares), seed, work
                )
                rank = (at if count < self._ranks else part) % self._ranks
                calls.append(self._group.timed_task(rank, part, method, deadline, task))
                places.append((number, part))
        answers = list(zip(places, self._pool.run(calls), strict=True))
        return [
            _merged((part, found) for (own, part), found in answers if own == number)
            for number in range(len(plans))
        ]

    def lagrangian_cuts(
        self, plan: Floats, worst: list[Floats], mip: MipSettings, work: float, deadline: Deadline
    ) -> WorstByPart:
        """Find a Lagrangian cut for each part's `worst` realisation, with so much work for each."""
        method = WorstCaseSubproblem.lagrangian_cut
        calls = [
            self._group.timed_task(part % self._ranks, part, method, deadline, plan, own, mip, work)
            for part, own in enumerate(worst)
        ]
        return {part: [cut] for part, cut in enumerate(self._pool.run(calls)) if cut is not None}

    def prove(
        self, plan: Floats, tasks: Sequence[ProofTask], deadline: Deadline
    ) -> tuple[dict[int, ProofTree], WorstByPart]:
        """Do one round of branch and bound, and return the parts' trees and worst results.

        While some ranks have no node to work on, each of the others branches just once. If any
        finite bound will do and parts outnumber ranks, the round is long, so that ranks wait less.
        """
        shares = max(self._ranks // len(tasks), 1)
        pieces = [replace(task, tree=tree) for task in tasks for tree in task.tree.split(shares)]
        by_owner = len({task.part % self._ranks for task in tasks}) == self._ranks
        ranks = [(own.part if by_owner else at) % self._ranks for at, own in enumerate(pieces)]
        many_rough = len(tasks) > self._ranks and tasks[0].slack == inf
        length = OPTIONS.step_work if many_rough else OPTIONS.round_work
        pause = deadline.within_work(length * (len(pieces) >= shares * len(tasks)))
        calls, method = list[Call[Any]](), WorstCaseSubproblem.prove
        for at, (rank, piece) in enumerate(zip(ranks, pieces, strict=True)):
            # Each rank does its first task, and the others only until the pause.
            describe = self._group.task if ranks.index(rank) == at else self._group.timed_task
            calls.append(describe(rank, piece.part, method, pause, deadline, plan, piece))
        trees: dict[int, list[ProofTree]] = {task.part: [] for task in tasks}
        found, work = list[tuple[int, list[RecourseResult]]](), np.zeros(self._ranks)
        for rank, piece, answer in zip(ranks, pieces, self._pool.run(calls), strict=True):
            tree, results, spent = answer or (piece.tree, [], 0.0)
            trees[piece.part].append(tree)
            found.append((piece.part, results))
            work[rank] += spent
        count_work(work.max() - work[0])  # the root rank has waited for the busiest
        return {part: ProofTree.merged(own) for part, own in trees.items()}, _merged(found)

    def operate(
        self,
        plan: Floats,
        worst: list[Floats],
        commitments: dict[str, Floats],
        take: Callable[[WorstCaseOperation], None],
    ) -> AbstractContextManager[int]:
        """Offer each part's operation in its worst realisation, and have `take` see the rest."""
        method = WorstCaseSubproblem.operate
        calls = [
            self._group.task(
                part % self._ranks, part, method, plan, own, commitments.get(str(part))
            )
            for part, own in enumerate(worst)
        ]
        return self._pool.operate_parts(calls, take)


def _merged(answers: Iterable[tuple[int, list[RecourseResult] | None]]) -> WorstByPart:
    """Gather several ranks' results by part, and keep each part's worst few."""
    found: WorstByPart = {}
    for part, results in answers:
        if results:
            found[part] = worst_first([*found.get(part, ()), *results])[: OPTIONS.results_per_round]
    return dict(sorted(found.items()))


def _lagrangian_bound(
    recourse: Recourse, plan: Floats, relaxed: RecourseResult, mip: MipSettings
) -> float:
    """Return a Lagrangian lower bound on a part's integer recourse cost at `plan`.

    One MIP lets the part choose its own copy of the plan, and prices the difference from `plan` at
    the slope of the `relaxed` result.
    """
    problem, slope = recourse.problem, relaxed.slope / recourse.objective_scale
    own = with_tangents(recourse.integer_copy(relaxed.realisation), problem.scales.total)
    first, integer = plan_program(problem), integer_flags(own)
    integer[: len(plan)] = first.integer
    cost = own.cost - np.pad(slope, (0, len(own.cost) - len(plan)))
    own = replace(own, cost=cost, integer=integer, offset=float(own.offset + slope @ plan))
    own = with_rows(own, first.matrix, first.row_lower, first.row_upper)
    return mip.solve(RunningTotals(problem).program(own)).bound * recourse.objective_scale
