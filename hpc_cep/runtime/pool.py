"""`SubproblemPool`: every method's subproblems, kept on the ranks, and the store of their cuts."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import Any, Concatenate, Generic

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.cuts import Cuts, CutStore
from hpc_cep.decomposition.duals import CertifiedBlock
from hpc_cep.decomposition.points import starting_point
from hpc_cep.decomposition.subproblem import Operation
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.pool_worker import (
    Evaluation,
    IntegerRequest,
    PoolWorker,
    Request,
    Retention,
    WarmStarts,
    failure_file,
)
from hpc_cep.runtime.scheduler import Task, share_out
from hpc_cep.runtime.services import Call, P, R, Remote, S, Worker
from hpc_cep.solvers.clock import Deadline

log = logging.getLogger(__name__)

REBALANCE_EVERY = 4
_PER_MESSAGE = 8
"""The root rank holds the full solutions of this many subproblems from each rank at a time."""


@dataclass(frozen=True)
class SubproblemGroup(Generic[S]):
    """Numbered subproblems of type S, each of which is built on the ranks that get tasks for it."""

    name: str
    workers: list[Remote[PoolWorker]]

    def task(
        self,
        rank: int,
        number: int,
        method: Callable[Concatenate[S, P], R],
        *arguments: P.args,
        **_: P.kwargs,
    ) -> Call[R]:
        """Describe a call of one subproblem's `method` on a rank, with positional arguments."""
        return self.workers[rank].call(PoolWorker.apply, self.name, number, method, *arguments)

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
        worker = self.workers[rank]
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
    a copy, which evaluates another point at the same time. The root rank's own work is by rank or
    on whole arrays, never block by block, so that it scales. A method whose subproblems are not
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
        self._owner: Ints = np.arange(self._problem.blocks) % ranks
        self._owned: list[list[int]] = [[]] * ranks
        self._columns: list[Ints] = [np.empty(0, int)] * ranks
        self._seconds, self.rounds = np.zeros(self._problem.blocks), 0
        self.round_seconds = 0.0
        """About how long it takes to evaluate one point."""
        self._copies = [0, *idle[::ranks][: len(idle) // ranks]]
        """The first rank of each copy of the blocks."""
        self.at_once = len(self._copies)
        self._workers = comm.install(
            range(comm.size), "pool", PoolWorker, folder, budget_mb or inf, keeps_duals
        )
        self._send_assignments(range(ranks), {})

    def register(
        self,
        name: str,
        build: Callable[[Worker, int], S],
        retention: Retention = Retention.WITHIN_BUDGET,
        rank: int | None = None,
    ) -> SubproblemGroup[S]:
        """Tell every rank, or only one, how to `build` the subproblems of a new group."""
        call = self._workers[rank or 0].call(PoolWorker.register, name, build, retention)
        if rank is None:
            self._comm.broadcast(call)
        else:
            self._comm.call([call])
        return SubproblemGroup(name, self._workers)

    def run(self, tasks: Sequence[Call[R]]) -> list[R]:
        """Carry out tasks on all ranks at once, and return their results in order."""
        return self._comm.call(tasks)

    def share_out(self, tasks: Sequence[Task[R]]) -> list[R]:
        """Carry out tasks as `run` does, but let ranks that are done take over those of others."""
        return share_out(self._comm, self.ranks, tasks)

    def stream(self, tasks: Sequence[Call[R]]) -> Iterator[R]:
        """Carry out tasks with large results a few at a time, and yield those in any order."""
        at_once = _PER_MESSAGE * self._comm.size
        for start in range(0, len(tasks), at_once):
            yield from self._comm.stream(tasks[start : start + at_once])

    def assign_blocks(self, owner: Ints) -> None:
        """Give each block to the rank that has compiled it, unless the pool is in use already."""
        if not self.rounds and owner.max() + 1 == self.ranks:
            self._owner = owner.copy()
            self._send_assignments(range(self.ranks), {})

    def add_initial_cuts(self, deadline: Deadline) -> bool:
        """Add the cuts that need no solve, and say whether there was time to build all blocks."""
        shares = self._shares(starting_point(self._problem))
        found = self.run([w.call(PoolWorker.initial_cuts, b, x, deadline) for w, b, x in shares])
        parts = [part for part in found if part is not None]
        if complete := len(parts) == len(found):
            self.cuts.add(Cuts.joined(parts).by_block())
        return complete

    def evaluate(self, requests: Sequence[Request], deadline: Deadline) -> list[Evaluation]:
        """Solve the blocks' relaxations at each point, and store the cuts that always hold."""
        results: list[Evaluation] = []
        for start in range(0, len(requests), self.at_once):
            began, some = time.monotonic(), requests[start : start + self.at_once]
            calls = [
                worker.call(PoolWorker.evaluate, blocks, replace(request, point=values), deadline)
                for first, request in zip(self._copies, some, strict=False)
                for worker, blocks, values in self._shares(request.point, first)
            ]
            parts, order = self.run(calls), self._block_order()
            if not deadline.passed():
                share = 1.0 if some[0].only is None else float(some[0].only.mean())
                self.round_seconds = (time.monotonic() - began) / share
            for at, request in zip(range(0, len(parts), self.ranks), some, strict=True):
                results.append(Evaluation.joined(parts[at : at + self.ranks], order))
                self._finish_round(results[-1])
                if request.commitment is None:
                    self.cuts.add(results[-1].cuts)
        return results

    def stages(self, most: int) -> list[Flags]:
        """Split the blocks into at most so many sets, each of which keeps all ranks busy."""
        count, turn = min(most, *map(len, self._owned)), np.zeros(len(self._owner), int)
        for blocks in self._owned:
            turn[blocks] = np.arange(len(blocks))
        return [turn % count == stage for stage in range(count)]

    def evaluate_integer(
        self, point: Floats, request: IntegerRequest, deadline: Deadline
    ) -> tuple[Evaluation, Floats | None]:
        """Solve the blocks as MIPs. Also return their integers end to end, if all found some."""
        method, order = PoolWorker.evaluate_integer, self._block_order()
        found = self.run(
            [w.call(method, b, x, request, deadline) for w, b, x in self._shares(point)]
        )
        each: list[Any] = [own for _, commitments in found for own in commitments]
        evaluation = Evaluation.joined([part for part, _ in found], order)
        if any(own is None for own in each):
            return evaluation, None
        return evaluation, np.concatenate([each[at] for at in order])

    def add_lagrangian_cuts(
        self, point: Floats, costs: Floats, request: IntegerRequest, deadline: Deadline
    ) -> None:
        """Add Lagrangian cuts at a point where the blocks' MIPs have these `costs`."""
        method, shares = PoolWorker.lagrangian_cuts, self._shares(point)
        parts = self.run([w.call(method, b, x, costs, request, deadline) for w, b, x in shares])
        self.cuts.add(Cuts.joined(parts).by_block())

    def operate(
        self, point: Floats, commitment: Floats | None, priced: bool = True
    ) -> Iterator[Operation]:
        """Yield every block's full solution at a feasible point, a few from each rank at a time."""
        for start in range(0, max(map(len, self._owned)), _PER_MESSAGE):
            some, shares = slice(start, start + _PER_MESSAGE), self._shares(point)
            calls = [
                w.call(PoolWorker.operate, b[some], x, commitment, priced) for w, b, x in shares
            ]
            for operations in self._comm.stream(calls):
                yield from operations

    def certify(self, duals: sparse.csr_array, commitment: Floats | None) -> list[CertifiedBlock]:
        """Complete every block's packed dual, and work out what it proves, on the block's rank."""
        shares = zip(self._workers, self._owned, strict=False)
        parts = self.run([w.call(PoolWorker.certify, b, duals[b], commitment) for w, b in shares])
        found = [block for part in parts for block in part]
        return [found[at] for at in self._block_order()]

    def unused(self, point: Floats, commitment: Floats | None) -> Floats:
        """Return how far each variable could fall with every block operated as it is at `point`."""
        spare, shares = np.full(len(point), inf), self._shares(point)
        parts = self.run([w.call(PoolWorker.unused, b, x, commitment) for w, b, x in shares])
        np.minimum.at(spare, np.concatenate(self._columns), np.concatenate(parts))
        return spare

    def _shares(
        self, point: Floats, first: int = 0
    ) -> Iterator[tuple[Remote[PoolWorker], list[int], Floats]]:
        """Yield each worker of one copy of the blocks, with its blocks and its part of `point`."""
        for rank, blocks in enumerate(self._owned):
            yield self._workers[first + rank], blocks, point[self._columns[rank]]

    def _block_order(self) -> Ints:
        """Return where each block's result stands when the ranks' results are joined end to end."""
        return np.argsort(np.argsort(self._owner, kind="stable"))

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
        if self.rounds % REBALANCE_EVERY == 0:
            self._rebalance()

    def _rebalance(self) -> None:
        """Move blocks, with their warm starts, so that the ranks' measured times become equal."""
        before, self._owner = self._owner, balanced(self._owner, self._seconds, self.ranks)
        moved, self._seconds = np.flatnonzero(self._owner != before), self._seconds / 4
        calls = [
            self._workers[rank].call(PoolWorker.release, moved[before[moved] == rank].tolist())
            for rank in np.unique(before[moved]).tolist()
        ]
        warm: dict[int, WarmStarts] = {}
        for key, start in (item for part in self.run(calls) for item in part.items()):
            warm.setdefault(int(self._owner[key[0]]), {})[key] = start
        self._send_assignments(np.union1d(before[moved], self._owner[moved]).tolist(), warm)

    def _send_assignments(self, ranks: Sequence[int], warm: dict[int, WarmStarts]) -> None:
        """Tell these ranks which columns their blocks now need, and pass on warm starts."""
        for rank in ranks:
            self._owned[rank] = np.flatnonzero(self._owner == rank).tolist()
            linking = self._problem.linking[self._owned[rank]].indices
            self._columns[rank] = np.union1d(self._problem.plan, linking)
        given = {rank: (self._columns[rank], warm.get(rank, {})) for rank in ranks}
        copies = ((self._workers[first + rank], rank) for first in self._copies for rank in ranks)
        self.run([worker.call(PoolWorker.assign, *given[rank]) for worker, rank in copies])


def balanced(owner: Ints, seconds: Floats, ranks: int) -> Ints:
    """Return new owners that even out the load by few moves, as a moved block is built again."""
    owner, load = owner.copy(), np.bincount(owner, seconds, ranks)
    for _ in range(len(owner)):
        busiest, idlest = int(load.argmax()), int(load.argmin())
        own, spread = np.flatnonzero(owner == busiest), load[busiest] - load[idlest]
        gain = np.minimum(seconds[own], spread - seconds[own])
        if load[busiest] <= 1.02 * load.mean() or len(own) < 2 or gain.max() <= 0:
            break
        block = own[gain.argmax()]
        owner[block] = idlest
        load[busiest] -= seconds[block]
        load[idlest] += seconds[block]
    return owner
