"""The worst-case subproblems of all parts, as a group of the subproblem pool.

Each part is dealt to one rank, from which an idle one may take its tasks. With fewer parts than
ranks, several share a part's starting points, its open nodes, and the jobs within one node.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from math import ceil, inf
from typing import Any, NamedTuple

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.cumulative import RunningTotals
from hpc_cep.decomposition.integer_recourse import EXACTLY, MipSettings
from hpc_cep.decomposition.recourse.elastic import ElasticSolver, OutOfTimeError, SolverState
from hpc_cep.decomposition.recourse.parts import Part
from hpc_cep.decomposition.recourse.programs import integer_flags, with_rows, with_tangents
from hpc_cep.decomposition.recourse.recourse import Recourse, RecourseResult, cache_key
from hpc_cep.decomposition.recourse.sequential import recourse_of
from hpc_cep.decomposition.subproblem import Operation
from hpc_cep.methods.ccg.master import plan_program
from hpc_cep.methods.ccg.memory import Memory
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.ccg.worst_case.helpers import ALONE, Helpers, Items
from hpc_cep.methods.ccg.worst_case.integer_proof import IntegerProof, IntegerStart
from hpc_cep.methods.ccg.worst_case.linked import LinkedProof, single_windows
from hpc_cep.methods.ccg.worst_case.local_ascent import search, worst_first
from hpc_cep.methods.ccg.worst_case.proof import Proof, ProofTree
from hpc_cep.runtime.pool import SubproblemGroup, SubproblemPool
from hpc_cep.runtime.scheduler import in_turn, subdivide, task_count
from hpc_cep.runtime.services import Call, R, Worker, chained
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline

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
    It has about so many `ranks` to itself.
    """

    part: int
    tree: ProofTree
    worst: Floats
    slack: float
    integer_start: IntegerStart | None = None
    ranks: int = 1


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
        self._worker = worker
        self._windows: Callable[[], list[Recourse]] = cache(partial(single_windows, self._recourse))

    def resume(
        self, deadline: Deadline, memory: Memory | None, method: Callable[..., R], *arguments: Any
    ) -> tuple[R, Memory | None]:
        """Call a method on a copy that has this `memory`, and return its result and new memory.

        With None, the subproblem itself does the task and remembers, as suits a single rank.
        """
        if memory is None:
            return method(self, deadline, *arguments), None
        own = copy(self)
        own._recourse = recourse = self._recourse.with_new_solver(memory.solver)
        own._windows = lambda: [window.with_new_solver() for window in self._windows()]
        own._commitments, own._lagrangian = list(memory.commitments), dict(memory.lagrangian)
        recourse.searched = dict(memory.searched)
        result = method(own, deadline, *arguments)
        learnt = recourse.searched, own._commitments, own._lagrangian
        return result, Memory(recourse.solver_state(), *learnt)

    def do_job(self, deadline: Deadline, job: Callable[..., R], *item: Any) -> R:
        """Do a job of `Helpers.map`."""
        return job(deadline, *item)

    def do_job_on_part(
        self, deadline: Deadline, job: Callable[..., R], start: SolverState, *item: Any
    ) -> R:
        return job(self._recourse.with_new_solver(start), deadline, *item)

    def do_job_on_window(self, deadline: Deadline, job: Callable[..., R], at: int, *item: Any) -> R:
        return job(self._windows()[at].with_new_solver(), deadline, *item)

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
    ) -> tuple[ProofTree, list[RecourseResult]]:
        """Branch and bound until the `pause`, and return the tree and the worst results."""
        tree, found = task.tree, []
        with suppress(OutOfTimeError):
            proof = self._proof(plan, task, deadline)
            tree, found = proof.advance(tree, pause), proof.found
        if not len(tree.bounds):
            self._recourse.free_reduced()
        return tree, [replace(each, x=None) for each in found]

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

    def _proof(self, plan: Floats, task: ProofTask, deadline: Deadline) -> Proof:
        """Start the kind of proof that the part needs: integer, over linked windows, or plain."""
        recourse, common = self._recourse, (plan, task.worst, task.slack, deadline)
        if task.integer_start is not None and len(recourse.integer):
            return IntegerProof(recourse, task.integer_start, self._commitments, *common)
        helpers = ALONE if task.ranks == 1 else _IdleRanks(self._worker, self._number, task.ranks)
        if recourse.space.elements and len(recourse.part.windows) > 1:
            return LinkedProof(recourse, self._windows(), *common, helpers)
        return Proof(recourse, *common, helpers)


_GROUP = SubproblemGroup[WorstCaseSubproblem]("worst cases")


class _IdleRanks(Helpers):
    """Has the jobs within a node of one `part` done by this rank and any that are idle."""

    def __init__(self, worker: Worker, part: int, count: int) -> None:
        self._worker, self._part, self.count = worker, part, count

    def map(self, job: Callable[..., R], deadline: Deadline, items: Items) -> Iterator[R]:
        return self._subdivide(WorstCaseSubproblem.do_job, job, deadline, items)

    def on_part(
        self, job: Callable[..., R], recourse: Recourse, deadline: Deadline, items: Items
    ) -> Iterator[R]:
        start = recourse.solver_state()
        items = [(start, *item) for item in items]
        return self._subdivide(WorstCaseSubproblem.do_job_on_part, job, deadline, items)

    def on_windows(
        self, job: Callable[..., R], windows: list[Recourse], deadline: Deadline, items: Items
    ) -> Iterator[R]:
        items = [(at, *item) for at, item in enumerate(items)]
        return self._subdivide(WorstCaseSubproblem.do_job_on_window, job, deadline, items)

    def _subdivide(
        self, method: Callable[..., R], job: Callable[..., R], deadline: Deadline, items: Items
    ) -> Iterator[R]:
        rank, part = self._worker.rank, self._part
        tasks = (_GROUP.shared_task(rank, part, method, deadline, job, *item) for item in items)
        for result in subdivide(self._worker, [replace(own, kind=job.__name__) for own in tasks]):
            if result is None:
                raise OutOfTimeError
            yield result


class _Request(NamedTuple):
    """A call of a `WorstCaseSubproblem`'s method for a `part`, which is dealt to this `rank`."""

    rank: int
    part: int
    arguments: tuple[Any, ...]


class Adversary:
    """The root rank's view of the worst-case subproblems. It deals their tasks to the ranks."""

    def __init__(self, pool: SubproblemPool, parts: list[Part]) -> None:
        self._pool, self._ranks, self._parts = pool, pool.ranks, range(len(parts))
        pool.register(_GROUP.name, partial(WorstCaseSubproblem, parts))
        self.plans_at_once = max(pool.ranks // len(parts), 1)
        self._memories = [Memory() if pool.ranks > 1 else None for _ in parts]

    def least_costs(self) -> list[float]:
        """Return a lower bound on each part's nominal cost under any plan."""
        method = WorstCaseSubproblem.least_cost
        return self._pool.run([_GROUP.task(p % self._ranks, p, method) for p in self._parts])

    def seen_totals(self) -> list[Flags]:
        """Flag, for each part, the plan's running totals that it depends on."""
        method = WorstCaseSubproblem.seen_totals
        return self._pool.run([_GROUP.task(p % self._ranks, p, method) for p in self._parts])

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
        for part in np.flatnonzero(np.any(wanted, axis=0)).tolist():
            if (memory := self._memories[part]) is not None:  # a search forgets the last one
                self._memories[part] = replace(memory, searched={})
        requests, places = [], []
        for at, (number, share, part) in enumerate(np.ndindex(len(plans), shares, count)):
            if wanted[number][part]:
                task = SearchTask(
                    plans[number], known[part], slice(share, None, shares), seed, work
                )
                rank = (at if count < self._ranks else part) % self._ranks
                requests.append(_Request(rank, part, (task,)))
                places.append((number, part))
        results = self._share_out(WorstCaseSubproblem.search, deadline, [[own] for own in requests])
        answers = list(zip(places, results, strict=True))
        return [
            _merged((part, found) for (own, part), found in answers if own == number)
            for number in range(len(plans))
        ]

    def lagrangian_cuts(
        self, plan: Floats, worst: list[Floats], mip: MipSettings, work: float, deadline: Deadline
    ) -> WorstByPart:
        """Find a Lagrangian cut for each part's `worst` realisation, with so much work for each."""
        runs = [
            [_Request(k % self._ranks, k, (plan, own, mip, work))] for k, own in enumerate(worst)
        ]
        found = self._share_out(WorstCaseSubproblem.lagrangian_cut, deadline, runs)
        return {part: [cut] for part, cut in enumerate(found) if cut is not None}

    def prove(
        self, plan: Floats, tasks: Sequence[ProofTask], deadline: Deadline
    ) -> tuple[dict[int, ProofTree], WorstByPart]:
        """Do one round of branch and bound, and return the parts' trees and worst results.

        While some ranks have no node to work on, each of the others branches just once, with their
        help. If any finite bound will do and parts outnumber ranks, the round is long, so that
        ranks wait less. Each rank is dealt a few runs of trees, which share the round's work.
        """
        ranks, runs_each = self._ranks, task_count(self._ranks) // self._ranks
        shares = max(ranks // len(tasks), 1)
        has_enough = sum(min(len(own.tree.bounds), shares) for own in tasks) >= shares * len(tasks)
        shares = max(runs_each * ranks // len(tasks), 1)
        pieces = [replace(task, tree=tree) for task in tasks for tree in task.tree.split(shares)]
        by_owner = len({task.part % ranks for task in tasks}) == ranks
        dealt: list[list[_Request]] = [[] for _ in range(ranks)]
        for at, piece in enumerate(pieces):
            rank = (piece.part if by_owner else at) % ranks
            task = replace(piece, ranks=ceil(ranks / len(pieces)))
            dealt[rank].append(_Request(rank, piece.part, (deadline, plan, task)))
        runs = [own[k::runs_each] for own in dealt for k in range(min(runs_each, len(own)))]
        many_rough = len(tasks) > ranks and tasks[0].slack == inf
        length = OPTIONS.step_work if many_rough else OPTIONS.round_work
        # With too few runs to even out, the round is shorter, so that the trees are split sooner.
        length *= has_enough * len(runs) / (runs_each * ranks)
        pause = deadline.within_work(length / runs_each)
        answers = self._share_out(WorstCaseSubproblem.prove, pause, runs, always_first=True)
        trees: dict[int, list[ProofTree]] = {task.part: [] for task in tasks}
        found = list[tuple[int, list[RecourseResult]]]()
        for request, answer in zip(chained(runs), answers, strict=True):
            tree, results = answer or (request.arguments[-1].tree, [])
            trees[request.part].append(tree)
            found.append((request.part, results))
        return {part: ProofTree.merged(own) for part, own in trees.items()}, _merged(found)

    def _share_out(
        self,
        method: Callable[..., R],
        deadline: Deadline,
        runs: list[list[_Request]],
        always_first: bool = False,
    ) -> list[R | None]:
        """Have some rank do each run of requests, and keep what the parts have learnt.

        Return the results end to end. One is None if the deadline had passed, which with
        `always_first` does not keep the first of a run from being tried.
        """
        tasks, resume = [], WorstCaseSubproblem.resume
        for run in runs:
            calls = list[Call[Any]]()
            for rank, part, arguments in run:
                describe = _GROUP.task if always_first and not calls else _GROUP.timed_task
                calls.append(
                    describe(rank, part, resume, deadline, self._memories[part], method, *arguments)
                )
            tasks.append(in_turn(calls, method.__qualname__, (_GROUP.name, run[0].part)))
        answers = [own or (None, None) for own in chained(self._pool.share_out(tasks))]
        learnt: dict[int, list[Memory]] = {}
        for request, (_, memory) in zip(chained(runs), answers, strict=True):
            if memory is not None:
                learnt.setdefault(request.part, []).append(memory)
        for part, memories in learnt.items():
            self._memories[part] = Memory.merged(memories)
        return [result for result, _ in answers]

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
            _GROUP.task(part % self._ranks, part, method, plan, own, commitments.get(str(part)))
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
