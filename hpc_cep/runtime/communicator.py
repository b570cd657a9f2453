"""How the root rank's calls reach the other ranks, and how their results come back.

Calls go down a tree, so that no rank sends or receives more than `FAN_OUT` messages for one of
them. A call that is the same for all ranks is packed once, and its results are combined on the way
up. If it is large, MPI broadcasts it on the communicator of those ranks.
"""

import pickle
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Concatenate

from mpi4py import MPI

from hpc_cep.errors import RunError, explained
from hpc_cep.runtime import transport
from hpc_cep.runtime.services import (
    ANY_WORKER,
    Call,
    Combine,
    P,
    R,
    Remote,
    S,
    Worker,
    chained,
    first,
)
from hpc_cep.runtime.shards import Shards
from hpc_cep.runtime.transport import ANSWERS, CALLS, ERRORS
from hpc_cep.runtime.waiting import wait
from hpc_cep.runtime.watchdog import Watchdog
from hpc_cep.solvers.clock import Deadline

FAN_OUT = 8
BROADCAST_BYTES = 2**16
_ROOT_PATIENCE = 6.0


@dataclass(frozen=True)
class _Scattered:
    """Calls for some `ranks`, of which the first gets this message and passes on the rest."""

    ranks: Sequence[int]
    calls: Sequence[Sequence[Call[Any]]]

    def part(self, own: slice) -> "_Scattered":
        return _Scattered(self.ranks[own], self.calls[own])


@dataclass(frozen=True)
class _Common:
    """One call for some of the first `everyone` ranks: its pickle, or the length of a broadcast."""

    ranks: range
    everyone: int
    packed: bytes | int
    combine: Combine[Any]

    def part(self, own: slice) -> "_Common":
        return replace(self, ranks=self.ranks[own])


class Communicator:
    """The ranks of a job. The root rank makes calls, and the others `serve` them."""

    def __init__(self, comm: Any = None) -> None:
        self._comm = MPI.COMM_WORLD if comm is None else comm
        self.rank, self.size = self._comm.rank, self._comm.size
        self.library = "{} {}.{}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1])
        self.watchdog = Watchdog(self._comm)
        self.worker, self.shards = Worker(self._comm, self.watchdog), Shards(self)
        self.watchdog.answer = self.worker.answer
        self._busy: dict[int, int] = {}
        """The ranks whose answers are awaited, each with the number of ranks it answers for."""

    def call(self, calls: Sequence[Call[R]]) -> list[R]:
        """Make the calls, each rank's in order and all ranks at once, and return their results."""
        by_rank = {0: list[int]()} | _by_rank(calls)
        own = [[calls[position] for position in positions] for positions in by_rank.values()]
        found = self._carry_out(_Scattered(list(by_rank), own))
        results = dict(zip(chained(list(by_rank.values())), found, strict=True))
        return [results[position] for position in range(len(calls))]

    def reduce(self, ranks: int, call: Call[R], combine: Combine[R]) -> R:
        """Make the same call on the first `ranks` ranks, and return their combined results.

        Unlike `call`, this costs the root rank about the same for any number of ranks.
        """
        if ranks == 1:
            return combine(self.worker.answer([call]))
        assert ranks <= self.available
        packed = pickle.dumps(call, pickle.HIGHEST_PROTOCOL)
        inline = packed if len(packed) < BROADCAST_BYTES else len(packed)
        order = _Common(range(ranks), ranks, inline, combine)
        children = self._pass_on(order)
        if isinstance(inline, int):
            transport.broadcast(self.worker.communicator(range(ranks)), packed)
        del packed
        return combine([*self.worker.answer([call]), *map(self.finish, children)])

    def install(
        self,
        ranks: Iterable[int],
        name: str,
        factory: Callable[Concatenate[Worker, P], S],
        *arguments: P.args,
        **keywords: P.kwargs,
    ) -> list[Remote[S]]:
        """Make `factory(worker, *arguments)` the service `name` of these ranks."""
        remotes = [Remote[S](rank, name) for rank in ranks]
        if remotes and ranks == range(len(remotes)):
            self.reduce(len(remotes), remotes[0].create(factory, *arguments, **keywords), first)
        else:
            self.call([remote.create(factory, *arguments, **keywords) for remote in remotes])
        return remotes

    def broadcast(self, call: Call[Any]) -> None:
        """Make the same call on every rank."""
        self.reduce(self.size, call, first)

    def everywhere(self, method: Callable[[Worker], R]) -> list[R]:
        """Call a method of every rank's worker."""
        return self.reduce(self.size, ANY_WORKER.call(_listed, method), chained)

    def start(self, calls: Sequence[Call[Any]]) -> None:
        """Send calls to one other rank, and do not wait."""
        self._pass_on(_Scattered([0, calls[0].rank], [[], calls]))

    @property
    def is_busy(self) -> bool:
        """Whether any rank has been sent calls whose results have not been collected yet."""
        return bool(self._busy)

    @property
    def available(self) -> int:
        """How many ranks, from rank 0 on, are not busy with an earlier call."""
        return min(self._busy, default=self.size)

    def is_done(self, rank: int) -> bool:
        """Say whether the results of a rank's calls, or its error, are waiting."""
        return bool(self._comm.Iprobe(rank, ANSWERS)) or self._has_error(rank)

    def finish(self, rank: int) -> Any:
        """Wait for the results of the calls that were sent to a rank, or raise its error."""
        wait(lambda: self.is_done(rank))
        if self._has_error(rank):
            sender, error = transport.receive(self._comm, self._errs_for(rank), ERRORS)
            if self._busy.get(sender) == 1:
                del self._busy[sender]
            raise error
        answers, reason = transport.receive(self._comm, rank, ANSWERS)[1]
        del self._busy[rank]
        self.watchdog.reason = self.watchdog.reason or reason
        return answers

    def cancel(self, rank: int) -> None:
        """Ask a rank that `start` has made busy to answer as soon as it can."""
        transport.send(self._comm, {rank: None}, CALLS)

    def wait_for_any(self, ranks: Sequence[int], deadline: Deadline) -> None:
        wait(lambda: deadline.passed() or any(map(self.is_done, ranks)))

    def dismiss(self, exit_code: int) -> None:
        """End the other ranks. Any that are still busy may never answer, so that aborts the job."""
        if self.is_busy:
            self.watchdog.abort(exit_code or 1)
        transport.send(self._comm, dict.fromkeys(range(1, self.size), exit_code), CALLS)
        self.watchdog.close(exit_code)

    def serve(self) -> int:
        """Answer calls until the root rank sends an exit code, and return that."""
        while True:
            try:
                sender, order = transport.receive(self._comm, MPI.ANY_SOURCE, CALLS)
                if isinstance(order, int):
                    break
                if order is not None:
                    answer = self._carry_out(order), self.watchdog.reason
                    transport.send(self._comm, {sender: answer}, ANSWERS)
                    del order, answer
            except Exception as error:
                self._report(explained(error, f"rank {self.rank} on {socket.gethostname()}"))
        self.watchdog.close(order)
        return order

    def _carry_out(self, order: _Scattered | _Common) -> Any:
        """Pass an order down the tree, make this rank's calls, and return all the results."""
        children = self._pass_on(order)
        if isinstance(order, _Scattered):
            return chained([self.worker.answer(order.calls[0]), *map(self.finish, children)])
        packed: bytes | bytearray
        if isinstance(order.packed, int):
            packed = bytearray(order.packed)
            transport.broadcast(self.worker.communicator(range(order.everyone)), packed)
        else:
            packed = order.packed
        call = pickle.loads(packed)
        del packed
        return order.combine([*self.worker.answer([call]), *map(self.finish, children)])

    def _pass_on(self, order: _Scattered | _Common) -> list[int]:
        """Split an order's other ranks into runs, and send the first of each its run's part."""
        others = len(order.ranks) - 1
        if not (runs := min(others, FAN_OUT)):
            return []
        ends = [1 + others * run // runs for run in range(runs + 1)]
        parts = {order.ranks[a]: order.part(slice(a, b)) for a, b in pairwise(ends)}
        transport.send(self._comm, parts, CALLS)
        self._busy |= {rank: len(part.ranks) for rank, part in parts.items()}
        return list(parts)

    def _has_error(self, rank: int) -> bool:
        return bool(self._comm.Iprobe(self._errs_for(rank), ERRORS))

    def _errs_for(self, rank: int) -> int:
        """Return the sender of an error that may keep a rank from answering. Errors go direct."""
        return MPI.ANY_SOURCE if self._busy.get(rank, 1) > 1 else rank

    def _report(self, error: RunError) -> None:
        """Send an error to the root rank, and abort the job if that rank does not take it up."""
        self.watchdog.raise_alarm(error)
        request = transport.start_sending(self._comm, error, 0, ERRORS)
        give_up = time.monotonic() + _ROOT_PATIENCE + min(0.2 * self.rank, 5)
        while not (transport.is_sent(request) and self._comm.Iprobe(0, CALLS)):
            if time.monotonic() > give_up:
                self.watchdog.say(error)
                self.watchdog.abort(error.exit_code)
            time.sleep(0.01)


def _by_rank(calls: Sequence[Call[Any]]) -> dict[int, list[int]]:
    """Return the positions of each rank's calls, in the order of the ranks."""
    by_rank: dict[int, list[int]] = defaultdict(list)
    for position, call in enumerate(calls):
        by_rank[call.rank].append(position)
    return dict(sorted(by_rank.items()))


def _listed(worker: Worker, method: Callable[[Worker], R]) -> list[R]:
    return [method(worker)]
