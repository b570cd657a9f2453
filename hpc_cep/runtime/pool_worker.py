"""One rank's share of the subproblem pool, and the requests and results that it exchanges."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.block_duals import FIRST_BUDGET, PricedBlock, with_dual
from hpc_cep.decomposition.cuts import Cut, CutBatch, Cuts
from hpc_cep.decomposition.duals import CertifiedBlock, Planes, certify_block
from hpc_cep.decomposition.integer_recourse import MipSettings
from hpc_cep.decomposition.lagrangian import LagrangianDual
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.recourse.elastic import OutOfTimeError
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.decomposition.step_subproblem import StepSubproblem
from hpc_cep.decomposition.subproblem import Operation, Subproblem, SubproblemResult, WarmStart
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.errors import InfeasibleError, RunError
from hpc_cep.runtime import held_cuts
from hpc_cep.runtime.held_cuts import CutIndex
from hpc_cep.runtime.held_duals import dual_shards, packed_dual, price_shards
from hpc_cep.runtime.services import Worker
from hpc_cep.runtime.shards import Index, held, keep
from hpc_cep.settings import Solver
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Status

# Shares of the memory budget: subproblems are kept up to the first, and all gone by the second.
_KEEP_UNTIL, _GONE_BY = 0.8, 0.9
# Where a block has no integer solution, its cut aims this high, in units of the objective scale.
_HOPELESS = 1e5
_BLOCKS = "blocks"
# Shorter times say nothing of a rank's speed.
_BRIEF_SECONDS = 0.02

WarmStarts = dict[tuple[int, bool], WarmStart]
"""By block, and by whether it is for the scenario's own first stage or for the common one."""


@dataclass(frozen=True)
class Request:
    """A point at which to solve the subproblems."""

    point: Floats
    dual_box: Floats | None = None
    """The prices at which blocks may sell and buy budget, each laid out as `activity_prices`."""
    plans: sparse.csr_array | None = None
    """By block, a plan that takes the place of the point's."""
    only: Flags | None = None
    """The blocks to solve, if not all."""
    commitment: Floats | None = None
    """Values at which the subproblems' integers are fixed. The cuts then hold for those alone."""


@dataclass(frozen=True)
class IntegerRequest:
    """The gap and the solver for the blocks' MIPs, or the `commitment` to fix their integers at."""

    gap: float
    solver: Solver
    commitment: Floats | None = None


@dataclass(frozen=True)
class Evaluation:
    """The `SubproblemResult` of each block, in arrays. An unfinished solve's cost is infinite."""

    costs: Floats
    traded: Floats
    activities: Floats
    feasible: Flags
    failed: Flags
    seconds: Floats
    cuts: CutBatch

    def updated(self, other: "Evaluation", blocks: Flags) -> "Evaluation":
        """Return this evaluation with the `other`'s results for these blocks, and its cuts only."""
        *arrays, _ = zip(vars(self).values(), vars(other).values(), strict=True)
        fields: list[Any] = [np.where(blocks, new.T, old.T).T for old, new in arrays]
        fields.append(other.cuts)
        return Evaluation(*fields)


@dataclass(frozen=True)
class Report:
    """Consecutive ranks' part of an evaluation: its arrays end to end, and its cuts' index."""

    arrays: list[NDArray[Any]]
    cuts: CutIndex
    slowness: Floats
    """For each rank, its wall time over its CPU time."""
    commitments: list[Floats | None]

    @classmethod
    def joined(cls, parts: list["Report"]) -> "Report":
        """Combine the ranks' reports."""
        return cls(
            [np.concatenate(own) for own in zip(*(part.arrays for part in parts), strict=True)],
            CutIndex.joined([part.cuts for part in parts]),
            np.concatenate([part.slowness for part in parts]),
            [own for part in parts for own in part.commitments],
        )

    @classmethod
    def joined_by_copy(cls, parts: list[dict[int, "Report"]]) -> dict[int, "Report"]:
        """Combine the reports of each copy of the blocks."""
        copies = sorted({copy for part in parts for copy in part})
        return {copy: cls.joined([part[copy] for part in parts if copy in part]) for copy in copies}


class Retention(Enum):
    """How long a rank keeps a subproblem that it has built."""

    WITHIN_BUDGET = auto()
    ALWAYS = auto()
    UNTIL_NEXT = auto()


Builder = Callable[[Worker, int], Any]
"""Builds the subproblem with this number, on the rank that needs it."""


class PoolWorker:
    """The subproblems that one rank has built: blocks, and those of any registered group.

    One that does not fit in `budget_mb` is built again whenever it is needed, but a block's warm
    start is always kept. The cuts that its blocks give stay on this rank.
    """

    def __init__(self, worker: Worker, folder: Path, budget_mb: float, keeps_duals: bool) -> None:
        self._worker, self._folder, self._budget_mb = worker, folder, budget_mb
        self._keeps_duals = keeps_duals
        self._groups: dict[str, tuple[Builder, Retention]] = {}
        self.register(_BLOCKS, lambda own, block: own.problem.subproblem(block))
        self._cached: dict[tuple[str, int], Any] = {}
        self._pinned: dict[tuple[str, int], Any] = {}
        self._latest: dict[tuple[str, int], Any] = {}
        self._warm: WarmStarts = defaultdict(WarmStart)
        self._lagrangians: dict[int, LagrangianDual] = {}
        self._most_cached, self._copy, self._is_assigned = 0, 0, False
        self.blocks: list[int] = []
        """This rank's blocks, in order."""

    def register(
        self, group: str, build: Builder, retention: Retention = Retention.WITHIN_BUDGET
    ) -> None:
        """Learn how to build the subproblems of a group."""
        self._groups[group] = build, retention

    def apply(self, group: str, number: int, method: Callable[..., Any], *arguments: Any) -> Any:
        """Call a method of one of a group's subproblems, building that first if need be."""
        return method(self._subproblem(group, number), *arguments)

    def apply_in_time(
        self, group: str, number: int, method: Callable[..., Any], deadline: Deadline, *more: Any
    ) -> Any:
        """Call a subproblem's method with a deadline, and return None if that passes first."""
        with suppress(OutOfTimeError):
            return None if deadline.passed() else self.apply(group, number, method, deadline, *more)
        return None

    def assign(self, owner: Ints, ranks: int, copies: int) -> None:
        """Learn each block's rank within a copy, and pass on the warm starts of those that leave.

        All ranks of all the copies must call at once.
        """
        self._copy, own = divmod(self._worker.rank, ranks)
        outgoing: dict[int, WarmStarts] = defaultdict(dict)
        for block in (block for block in self.blocks if owner[block] != own):
            self._cached.pop((_BLOCKS, block), None)
            self._lagrangians.pop(block, None)
            for key in self._warm.keys() & {(block, False), (block, True)}:
                outgoing[self._copy * ranks + int(owner[block])][key] = self._warm.pop(key)
        if self._is_assigned:
            for came in self._worker.exchange(ranks * copies, outgoing).values():
                self._warm |= came
        self.blocks, self._is_assigned = np.flatnonzero(owner == own).tolist(), True

    def initial_cuts(self, start: Floats, batch: int, deadline: Deadline) -> CutIndex | None:
        """Keep the cuts that the blocks' variable bounds prove, unless the time runs out."""
        cuts = list[Cut]()
        for number in self.blocks:
            if deadline.passed():
                return None
            block = self._block(number)
            cuts += block.initial_cuts(start[block.columns])
        return held_cuts.keep(self._worker, batch, self._master_cuts(cuts))

    def evaluate(
        self, requests: Sequence[Request], numbers: Sequence[int], deadline: Deadline
    ) -> dict[int, Report]:
        """Solve the blocks' relaxations at this copy's point, and keep the cuts by its number."""
        request, blocks, started = requests[self._copy], self.blocks, time.monotonic()
        results, seconds = [SubproblemResult(Status.STOPPED)] * len(blocks), np.zeros(len(blocks))
        for at, number in enumerate(blocks):
            if deadline.passed():
                break
            if request.only is None or request.only[number]:
                began = time.process_time()
                results[at] = self._evaluate_block(number, request, deadline)
                seconds[at] = time.process_time() - began
        slowness = max(time.monotonic() - started, _BRIEF_SECONDS) / max(
            seconds.sum(), _BRIEF_SECONDS
        )
        return {self._copy: self._report(results, numbers[self._copy], seconds, slowness)}

    def evaluate_integer(
        self, point: Floats, request: IntegerRequest, batch: int, deadline: Deadline
    ) -> Report:
        """Solve the blocks as MIPs, and also report the integer values that each has found."""
        results = []
        for number, mip in _mip_settings(self.blocks, request, deadline):
            block, given = self._matrix_block(number), self._commitment(number, request.commitment)
            results.append(block.commit(point[block.columns], mip, given))
        report = self._report(results, batch, np.zeros(len(results)), 1.0)
        return replace(report, commitments=[result.commitment for result in results])

    def lagrangian_cuts(
        self, point: Floats, costs: Floats, request: IntegerRequest, deadline: Deadline
    ) -> Cuts:
        """Return Lagrangian cuts at a point where the blocks' MIPs have these `costs`."""
        problem, cuts = self._problem, list[Cut]()
        for number, mip in _mip_settings(self.blocks, request, deadline):
            block = self._matrix_block(number)
            relaxed = block.evaluate(own := point[block.columns], mip.deadline)
            if not (relaxed.feasible and relaxed.cuts):
                continue
            if number not in self._lagrangians:
                self._lagrangians[number] = LagrangianDual(problem, block.data)
            hopeless = relaxed.cost + _HOPELESS * problem.objective_scale
            goal = costs[number] if costs[number] < np.inf else hopeless
            cuts += self._lagrangians[number].cuts(own, relaxed.cuts[0], goal, mip)
        return self._master_cuts(cuts)

    def unused(self, point: Floats, commitment: Floats | None) -> tuple[Ints, Floats]:
        """Return the blocks' columns, and how far each could fall with the operation unchanged."""
        parts: list[tuple[Ints, Floats]] = [(np.empty(0, int), np.empty(0))]
        for number in self.blocks:
            block, own = self._block(number), self._commitment(number, commitment)
            parts.append((block.columns, block.spare(point[block.columns], own)))
        return least_by_column(parts)

    def operate(
        self, point: Floats, commitment: Floats | None, duals: int | None, prices: int | None
    ) -> Iterator[Operation]:
        """Yield the blocks' full solutions at a point that has been found feasible.

        `duals` and `prices` are the numbers of any sharded values that go with them.
        """
        given = {} if prices is None else held(self._worker, prices)
        for number in self.blocks:
            block, own = self._block(number), self._commitment(number, commitment)
            if (found := block.operated(point[block.columns], own, number not in given)) is None:
                where = self._problem.subproblems.name(number)
                raise RunError(f"the best plan could not be operated again in {where}")
            if number in given:
                steps = len(self._problem.subproblems.steps[number])
                found = replace(found, prices=given[number]["prices"].reshape(steps, -1))
            if duals is not None:
                entries = packed_dual(held(self._worker, duals)[number])
                data, dual = with_dual(self._block_data(block, number), entries)
                priced = PricedBlock(data, dual, data.inputs(point[data.columns]))
                found = replace(found, priced=priced)
            yield found

    def certify(
        self,
        duals: int,
        commitment: Floats | None,
        budget_change: Floats | None,
        numbers: tuple[int, int],
    ) -> tuple[Index, Index, Planes]:
        """Keep the blocks' completed duals and their prices as `numbers`, and sum their planes."""
        worker, found = self._worker, dict[int, CertifiedBlock]()
        for number in self.blocks:
            at, values = packed_dual(held(worker, duals)[number])
            if budget_change is not None:
                at = np.r_[at, FIRST_BUDGET + np.arange(budget_change.shape[1])]
                values = np.r_[values, budget_change[number]]
            data = self._block_data(self._block(number), number)
            found[number] = certify_block(self._problem, data, (at, values), commitment)
        return (
            keep(worker, numbers[0], dual_shards({b: own.dual for b, own in found.items()})),
            keep(worker, numbers[1], price_shards({b: own.prices for b, own in found.items()})),
            Planes.of({b: own.plane for b, own in found.items()}),
        )

    def _block_data(self, block: Subproblem | StepSubproblem, number: int) -> SubproblemData:
        if isinstance(block, Subproblem):
            return block.data
        return self._problem.subproblem_data(number, NO_ROWS)

    @property
    def _problem(self) -> DecomposedProgram:
        return self._worker.problem

    def _evaluate_block(
        self, number: int, request: Request, deadline: Deadline
    ) -> SubproblemResult:
        """Solve one block's relaxation, and write its model to a file if the solver fails."""
        problem, scenario = self._problem, self._problem.scenario_of_block[number]
        # Scenarios' own plans lie far from the common ones, so each kind has its warm start.
        block = self._block(number, own_plan=request.plans is not None)
        point = request.point[block.columns]
        if request.plans is not None:
            plan = np.isin(block.columns, problem.plan)
            point[plan] = request.plans[[number]].toarray()[0, block.columns[plan]]
        own = scenario * problem.coupling.years + problem.coupling.year[number]
        dual_box = None if request.dual_box is None else request.dual_box[:, own]
        if (fixed := self._commitment(number, request.commitment)) is None:
            result = block.evaluate(point, deadline, dual_box)
        else:
            result = self._matrix_block(number).evaluate(point, deadline, dual_box, fixed)
        if result.status in (Status.FAILED, Status.UNBOUNDED):
            block.dump(point, str(failure_file(self._folder, number)))
        return result

    def _commitment(self, number: int, commitment: Floats | None) -> Floats | None:
        """Return one block's part of all blocks' integer values, if those are given."""
        return None if commitment is None else self._problem.commitment_of(number, commitment)

    def _master_cuts(self, cuts: list[Cut]) -> Cuts:
        """Gather the blocks' cuts into the rows that the master needs under its risk measure."""
        risk, joined = self._problem.risk, Cuts.of(cuts, self._problem.width, self._keeps_duals)
        return joined if risk is None else risk.split_cuts(joined, self._problem.objective_scale)

    def _report(
        self, results: list[SubproblemResult], batch: int, seconds: Floats, slowness: float
    ) -> Report:
        """Keep the blocks' cuts, and report the rest. Raise if one is infeasible at every point."""
        blocks = self.blocks
        activities = np.zeros((len(blocks), len(self._problem.coupling.activities)))
        for at, result in enumerate(results):
            if result.status is Status.INFEASIBLE:
                raise InfeasibleError(
                    f"no plan can be operated in {self._problem.subproblems.name(blocks[at])}: "
                    "look for a phase shifter in a loop of lines with no reactance"
                )
            if result.activities is not None:
                activities[at] = result.activities
        arrays = [
            np.array([result.cost for result in results]),
            np.array([result.traded for result in results]),
            activities,
            np.array([result.feasible for result in results], bool),
            np.array([own.status in (Status.FAILED, Status.UNBOUNDED) for own in results], bool),
            seconds,
        ]
        cuts = self._master_cuts([cut for result in results for cut in result.cuts])
        return Report(arrays, held_cuts.keep(self._worker, batch, cuts), np.array([slowness]), [])

    def _matrix_block(self, number: int) -> Subproblem:
        """Return a block that has integer variables, and so is never solved step by step."""
        block = self._block(number)
        assert isinstance(block, Subproblem)
        return block

    def _block(self, number: int, own_plan: bool = False) -> Subproblem | StepSubproblem:
        """Return a block, built if need be, with one of its two warm starts.

        One is for the common first stage. With `own_plan`, it is that for its scenario's own plan.
        """
        block: Subproblem | StepSubproblem = self._subproblem(_BLOCKS, number)
        block.warm = self._warm[number, own_plan]
        return block

    def _subproblem(self, group: str, number: int) -> Any:
        """Return a subproblem from the cache or build it, evicting others as memory runs short."""
        room = (_GONE_BY - self._worker.peak_mb() / self._budget_mb) / (_GONE_BY - _KEEP_UNTIL)
        while len(self._cached) > max(room, 0) * self._most_cached:
            self._cached.popitem()
        key, (build, retention) = (group, number), self._groups[group]
        if room < 0 and group == _BLOCKS:
            self._problem.free_caches()
            self._lagrangians.clear()
        own = self._cached.get(key) or self._pinned.get(key) or self._latest.get(key)
        own = own or build(self._worker, number)
        self._latest = {} if group == _BLOCKS else {key: own}
        if retention is Retention.ALWAYS:
            self._pinned[key] = own
        elif retention is Retention.WITHIN_BUDGET and room >= 1:
            self._cached[key] = own
            self._most_cached = max(self._most_cached, len(self._cached))
        return own


def least_by_column(parts: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    """Combine values on columns into the least on each."""
    every, values = map(np.concatenate, zip(*parts, strict=True))
    columns, at = np.unique(every, return_inverse=True)
    least = np.full(len(columns), np.inf)
    np.minimum.at(least, at, values)
    return columns, least


def _mip_settings(
    blocks: list[int], request: IntegerRequest, deadline: Deadline
) -> Iterator[tuple[int, MipSettings]]:
    """Yield each block with a deadline of about twice its share of the effort that is then left."""
    for at, number in enumerate(blocks):
        share = min(2 / (len(blocks) - at + 1), 1.0)
        yield number, MipSettings(request.gap, request.solver, deadline.share(share))


def failure_file(folder: Path, block: int) -> Path:
    """Return where the model of a block that the solver has failed on is written."""
    return folder / f"failed-block-{block}.mps"
