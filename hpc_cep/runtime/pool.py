"""`SubproblemPool`: every method's subproblems, kept on the ranks, and the store of their cuts."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, Concatenate, Generic

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.cuts import CutStore
from hpc_cep.decomposition.points import starting_point
from hpc_cep.runtime import operations
from hpc_cep.runtime.balance import balanced, marked
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.held_cuts import CutIndex, HeldCuts
from hpc_cep.runtime.held_duals import CertifiedDuals, joined_certificates
from hpc_cep.runtime.pool_worker import (
    Evaluation,
    IntegerRequest,
    PoolWorker,
    Report,
    Request,
    Retention,
    failure_file,
    least_by_column,
)
from hpc_cep.runtime.scheduler import Task, share_out
from hpc_cep.runtime.services import Call, P, R, Remote, S, Worker, first
from hpc_cep.runtime.shards import Sharded
from hpc_cep.solvers.clock import Deadline

log = logging.getLogger(__name__)

REBALANCE_EVERY = 4
_SERVICE = "pool"


@dataclass(frozen=True)
class SubproblemGroup(Generic[S]):
    """Numbered subproblems of type S, each of which is built on the ranks that get tasks for it."""

    name: str

    def task(
        self,
        rank: int,
        number: int,
        method: Callable[Concatenate[S, P], R],
        *arguments: P.args,
        **_: P.kwargs,
    ) -> Call[R]:
        """Describe a call of one subproblem's `method` on a rank, with positional arguments."""
        return Remote[PoolWorker](rank, _SERVICE).call(
            PoolWorker.apply, self.name, number, method, *arguments
        )

    def timed_task(
        self,
        rank: int,
        number: int,
        method: Callable[Concatenate[S, Deadline, P], R],
        deadline: Deadline,
        *arguments: P.args,
        **_: P.kwargs,
    ) -> Call[R | None]:
        """Describe a `task` whose result is None if the deadline passes before it is done."""
        worker = Remote[PoolWorker](rank, _SERVICE)
        return worker.call(
            PoolWorker.apply_in_time, self.name, number, method, deadline, *arguments
        )

    def shared_task(
        self,
        rank: int,
        number: int,
        method: Callable[Concatenate[S, Deadline, P], R],
        deadline: Deadline,
        *arguments: P.args,
        **more: P.kwargs,
    ) -> Task[R | None]:
        """Describe a `timed_task` that another rank may take over, as it changes no subproblem."""
        call = self.timed_task(rank, number, method, deadline, *arguments, **more)
        return Task(call, method.__qualname__, (self.name, number))


class SubproblemPool:
    """The root rank's view of the subproblems. It adds every valid cut that they give to `cuts`.

    The blocks stand on the first `ranks` ranks, and each further set of as many `idle` ranks holds
    a copy, which evaluates another point at the same time. The root rank's own work is on whole
    arrays, never by block or by rank, so that it scales. A method whose subproblems are not
    single blocks registers a group of them, under the same memory budget.
    """

    def __init__(
        self,
        comm: Communicator,
        cuts: CutStore,
        ranks: int,
        idle: range,
        folder: Path,
        budget_mb: float | None,
        keeps_duals: bool = False,
    ) -> None:
        """Install a `PoolWorker` on every rank, and deal the blocks to the first `ranks` in turn.

        `budget_mb` limits each rank's memory, and `folder` is for the models of blocks that fail.
        With `keeps_duals`, each cut comes with the dual solution behind it.
        """
        self._comm, self._problem, self._folder = comm, comm.worker.problem, folder
        self.cuts, self.ranks = cuts, ranks
        self._seconds, self.rounds = np.zeros(self._problem.blocks), 0
        self.round_seconds = 0.0
        """About how long it takes to evaluate one point."""
        self._slowness = np.ones(ranks)
        self.at_once = 1 + len(idle) // ranks
        """How many copies of the blocks there are."""
        self._workers = comm.install(
            range(comm.size), _SERVICE, PoolWorker, folder, budget_mb or inf, keeps_duals
        )
        self._assign(np.arange(self._problem.blocks) % ranks)

    def register(
        self,
        name: str,
        build: Callable[[Worker, int], S],
        retention: Retention = Retention.WITHIN_BUDGET,
    ) -> SubproblemGroup[S]:
        """Tell every rank how to `build` the subproblems of a new group."""
        self._comm.broadcast(self._workers[0].call(PoolWorker.register, name, build, retention))
        return SubproblemGroup(name)

    def run(self, tasks: Sequence[Call[R]]) -> list[R]:
        """Carry out tasks on all ranks at once, and return their results in order."""
        return self._comm.call(tasks)

    def share_out(self, tasks: Sequence[Task[R]]) -> list[R]:
        """Carry out tasks as `run` does, but let ranks that are done take over those of others."""
        return share_out(self._comm, self.ranks, tasks)

    def assign_blocks(self, owner: Ints) -> None:
        """Give each block to the rank that has compiled it, unless the pool is in use already."""
        if not self.rounds and owner.max() + 1 == self.ranks:
            self._assign(owner.copy())

    def add_initial_cuts(self, deadline: Deadline) -> bool:
        """Add the cuts that need no solve, and say whether there was time to build all blocks."""
        number, start = self._comm.shards.new_number(), starting_point(self._problem)
        call = self._workers[0].call(PoolWorker.initial_cuts, start, number, deadline)
        if (index := self._comm.reduce(self.ranks, call, _joined_if_all)) is None:
            self._comm.shards.unused.append((number, self.ranks))
            return False
        self.cuts.add(HeldCuts.adopt(self._comm, number, index, self._problem.width))
        return True

    def evaluate(self, requests: Sequence[Request], deadline: Deadline) -> list[Evaluation]:
        """Solve the blocks' relaxations at each point, and store the cuts that always hold."""
        results: list[Evaluation] = []
        for start in range(0, len(requests), self.at_once):
            began, some = time.monotonic(), requests[start : start + self.at_once]
            numbers = [self._comm.shards.new_number() for _ in some]
            call = self._workers[0].call(PoolWorker.evaluate, some, numbers, deadline)
            reports = self._comm.reduce(self.ranks * len(some), call, Report.joined_by_copy)
            if not deadline.passed():
                share = 1.0 if some[0].only is None else float(some[0].only.mean())
                self.round_seconds = (time.monotonic() - began) / share
            found = [self._evaluation(reports[copy], own) for copy, own in enumerate(numbers)]
            self._slowness = (self._slowness + reports[0].slowness) / 2
            for request, evaluation in zip(some, found, strict=True):
                self._finish_round(evaluation)
                if request.commitment is None:
                    self.cuts.add(evaluation.cuts)
            results += found
        return results

    def stages(self, most: int) -> list[Flags]:
        """Split the blocks into at most so many sets, each of which keeps all ranks busy."""
        counts = np.bincount(self._owner)
        count, turn = min(most, counts.min()), self._order - (counts.cumsum() - counts)[self._owner]
        return [turn % count == stage for stage in range(count)]

    def evaluate_integer(
        self, point: Floats, request: IntegerRequest, deadline: Deadline
    ) -> tuple[Evaluation, Floats | None]:
        """Solve the blocks as MIPs. Also return their integers end to end, if all found some."""
        number = self._comm.shards.new_number()
        call = self._workers[0].call(PoolWorker.evaluate_integer, point, request, number, deadline)
        report = self._comm.reduce(self.ranks, call, Report.joined)
        each: list[Any] = report.commitments
        evaluation = self._evaluation(report, number)
        if any(own is None for own in each):
            return evaluation, None
        return evaluation, np.concatenate([each[at] for at in self._order])

    def add_lagrangian_cuts(
        self, point: Floats, costs: Floats, request: IntegerRequest, deadline: Deadline
    ) -> None:
        """Add Lagrangian cuts at a point where the blocks' MIPs have these `costs`."""
        call = self._workers[0].call(PoolWorker.lagrangian_cuts, point, costs, request, deadline)
        self.cuts.add(HeldCuts.make(self._comm, self.ranks, call, self._problem.width))

    @contextmanager
    def operate(
        self,
        point: Floats,
        commitment: Floats | None,
        duals: Sharded | None = None,
        prices: Sharded | None = None,
    ) -> Iterator[int]:
        """Offer every block's full solution at a feasible point, on the ranks that this yields.

        Each comes with its part of any `duals`. A block with `prices` does not solve for its own.
        """
        for own in (own for own in (duals, prices) if own is not None):
            own.move(self._owner)
        numbers = (None if own is None else own.number for own in (duals, prices))
        call = self._workers[0].call(PoolWorker.operate, point, commitment, *numbers)
        with operations.of_blocks(self._comm, self.ranks, call) as ranks:
            yield ranks

    def operate_parts(
        self, tasks: Sequence[Call[R]], take: Callable[[R], None]
    ) -> AbstractContextManager[int]:
        """Offer the `operations` in these tasks' results, and then have `take` see the rest."""
        return operations.of_parts(self._comm, tasks, take)

    def certify(
        self, duals: Sharded, commitment: Floats | None, budget_change: Floats | None = None
    ) -> CertifiedDuals:
        """Complete every block's packed dual, and work out what it proves, on the block's rank.

        `budget_change`, by block and activity, is first added to the multipliers of the budgets.
        """
        duals.move(self._owner)
        shards = self._comm.shards
        numbers = shards.new_number(), shards.new_number()
        call = self._workers[0].call(
            PoolWorker.certify, duals.number, commitment, budget_change, numbers
        )
        completed, prices, planes = self._comm.reduce(self.ranks, call, joined_certificates)
        held = shards.adopt(numbers[0], completed), shards.adopt(numbers[1], prices)
        return CertifiedDuals(*held, planes)

    def unused(self, point: Floats, commitment: Floats | None) -> Floats:
        """Return how far each variable could fall with every block operated as it is at `point`."""
        call = self._workers[0].call(PoolWorker.unused, point, commitment)
        spare, (columns, least) = (
            np.full(len(point), inf),
            self._comm.reduce(self.ranks, call, least_by_column),
        )
        spare[columns] = least
        return spare

    def _evaluation(self, report: Report, number: int) -> Evaluation:
        """Return all ranks' report in the order of the blocks, with the cuts of this number."""
        arrays: list[Any] = [own[self._order] for own in report.arrays]
        arrays.append(HeldCuts.adopt(self._comm, number, report.cuts, self._problem.width))
        return Evaluation(*arrays)

    def _finish_round(self, evaluation: Evaluation) -> None:
        """Warn of failed solves, add up the blocks' times, and rebalance the ranks when due."""
        for block in np.flatnonzero(evaluation.failed).tolist():
            log.warning(
                "The solver failed on %s, so that point proves nothing. Its model is in %s; "
                "extreme numbers in the input are the usual cause.",
                self._problem.subproblems.name(block),
                failure_file(self._folder, block),
            )
        self._seconds, self.rounds = self._seconds + evaluation.seconds, self.rounds + 1
        slowness = marked(self._slowness)
        if self.rounds % REBALANCE_EVERY == 0 or slowness.max() > 1:
            owner = balanced(self._owner, self._seconds, slowness)
            if self.rounds % REBALANCE_EVERY == 0:
                self._seconds /= 4
            if (owner != self._owner).any():
                self._assign(owner)

    def _assign(self, owner: Ints) -> None:
        """Give the blocks, with their warm starts, to these ranks of each copy."""
        self._owner = owner
        self._order = np.argsort(np.argsort(owner, kind="stable"))
        """Where each block's result stands when the ranks' results are joined end to end."""
        call = self._workers[0].call(PoolWorker.assign, owner, self.ranks, self.at_once)
        self._comm.reduce(self.ranks * self.at_once, call, first)


def _joined_if_all(parts: list[CutIndex | None]) -> CutIndex | None:
    found = [own for own in parts if own is not None]
    return CutIndex.joined(found) if len(found) == len(parts) else None
