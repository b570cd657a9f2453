"""The ranks of a job. Rank 0 leads; the others hold services and answer its calls."""

import os
import resource
import signal
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from mpi4py import MPI
from mpi4py.util import pkl5

from hpc_cep.errors import RunError
from hpc_cep.solve.clock import Deadline

_STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_LEADER_PATIENCE = 3.0
# MPI has only so many, and one process may solve any number of studies.
_communicators: dict[tuple[int, range], Any] = {}


@dataclass(frozen=True)
class Call:
    rank: int
    service: str
    method: str
    arguments: tuple[Any, ...] = ()


class Host:
    """One rank's services, and what they may ask of it. It is itself the service `host`."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self.services: dict[str, Any] = {"host": self}
        self.signalled = False

    def install(self, name: str, factory: Callable[..., Any], *arguments: Any) -> None:
        self.services[name] = factory(self, *arguments)

    def install_alike(self, name: str, *recipe: Any) -> None:
        """All ranks call at once, and the leader's `recipe` of factory and arguments serves all."""
        wait(self._comm.Ibarrier().Test)
        if self._comm.size > 1:
            recipe = pkl5.Intracomm(self._comm).bcast(recipe)
        self.install(name, *recipe)

    def clear(self) -> None:
        self.services = {"host": self}

    def peak_mb(self) -> float:
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit

    def communicator(self, ranks: range) -> Any:
        """An MPI communicator of these ranks, all of which must ask at once."""
        key = self._comm.py2f(), ranks
        if key not in _communicators:
            _communicators[key] = self._comm.Create_group(self._comm.group.Incl(ranks))
        return _communicators[key]

    def deadline(self, seconds: float) -> Deadline:
        return Deadline(time.monotonic() + seconds, self.cancelled)

    def cancelled(self) -> bool:
        """The leader sends a busy rank nothing, except to call it off."""
        return self.signalled or (self._comm.rank > 0 and self._comm.Iprobe(source=0))

    def answer(self, calls: Sequence[Call]) -> list[Any]:
        return [getattr(self.services[c.service], c.method)(*c.arguments) for c in calls]

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        def note(*_: Any) -> None:
            self.signalled = True

        before = [signal.signal(number, note) for number in _STOP_SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(_STOP_SIGNALS, before, strict=True):
                signal.signal(number, handler)


class Team:
    def __init__(self, comm: Any = None) -> None:
        self._comm = MPI.COMM_WORLD if comm is None else comm
        self.rank, self.size = self._comm.rank, self._comm.size
        self.host = Host(self._comm)
        self._busy: set[int] = set()

    def call(self, calls: Sequence[Call]) -> list[Any]:
        """Make the calls, each rank's in order and all ranks at once, and return their results."""
        by_rank: dict[int, list[int]] = defaultdict(list)
        for position, call in enumerate(calls):
            by_rank[call.rank].append(position)
        for rank in by_rank.keys() - {0}:
            self.start([calls[position] for position in by_rank[rank]])
        results: list[Any] = [None] * len(calls)
        for rank in sorted(by_rank):
            own = [calls[position] for position in by_rank[rank]]
            answers = self.finish(rank) if rank else self.host.answer(own)
            for position, answer in zip(by_rank[rank], answers, strict=True):
                results[position] = answer
        return results

    def stream(self, calls: Sequence[Call]) -> Iterator[Any]:
        """Make one call on each rank, all at once, and take in their results one at a time."""
        waiting = [call.rank for call in calls if call.rank]
        for call in calls:
            if call.rank:
                self.start([call])
        try:
            yield from self.host.answer([call for call in calls if not call.rank])
            while waiting:
                yield from self.finish(waiting.pop(0))
        finally:
            for rank in waiting:
                with suppress(RunError):
                    self.finish(rank)

    def install(
        self, ranks: Iterable[int], name: str, factory: Callable[..., Any], *arguments: Any
    ) -> None:
        """Make `factory(host, *arguments)` the service `name` of these ranks."""
        self.call([Call(rank, "host", "install", (name, factory, *arguments)) for rank in ranks])

    def broadcast(self, name: str, factory: Callable[..., Any], *arguments: Any) -> None:
        """As `install` on every rank, for arguments too large to send to each in turn."""
        others = [Call(rank, "host", "install_alike", (name,)) for rank in range(1, self.size)]
        self.call([Call(0, "host", "install_alike", (name, factory, *arguments)), *others])

    def everywhere(self, method: str) -> list[Any]:
        return self.call([Call(rank, "host", method) for rank in range(self.size)])

    def start(self, calls: Sequence[Call]) -> None:
        """Send calls to one other rank, and do not wait."""
        self._send(calls, calls[0].rank)
        self._busy.add(calls[0].rank)

    def is_done(self, rank: int) -> bool:
        return bool(self._comm.Iprobe(source=rank))

    def finish(self, rank: int) -> list[Any]:
        answers, signalled = self._receive(rank)
        self._busy.discard(rank)
        self.host.signalled |= signalled
        if isinstance(answers, RunError):
            raise answers
        return list(answers)

    def cancel(self, rank: int) -> None:
        """Ask a busy rank to answer as soon as it can."""
        self._send(None, rank)

    def wait_for_any(self, ranks: Sequence[int], deadline: Deadline) -> None:
        wait(lambda: deadline.passed() or any(map(self.is_done, ranks)))

    def dismiss(self, exit_code: int) -> None:
        """End the other ranks. Any that are still busy may never answer, so that aborts the job."""
        if self._busy:
            self._abort(exit_code or 1)
        for rank in range(1, self.size):
            self._send(exit_code, rank)

    def serve(self) -> int:
        """Answer the leader until it sends an exit code."""
        with self.host.catching_signals():
            while not isinstance(message := self._receive(0), int):
                if message is None:
                    continue
                try:
                    self._send((self.host.answer(message), self.host.signalled), 0)
                except Exception as error:
                    self._report(error)
        return message

    def _report(self, error: Exception) -> None:
        """Leave the message to the leader, unless it is stuck waiting for this very rank."""
        if not isinstance(error, RunError):
            trace = "".join(traceback.format_exception(error)).rstrip()
            error = RunError(f"rank {self.rank} failed:\n{trace}")
        request = self._comm.isend((error, False), 0)
        give_up = time.monotonic() + _LEADER_PATIENCE + min(0.2 * self.rank, 5)
        while not (request.Test() and self._comm.Iprobe(source=0)):
            if time.monotonic() > give_up:
                print(f"error: {error}", file=sys.stderr)
                self._abort(error.exit_code)
            time.sleep(0.01)

    def _abort(self, exit_code: int) -> NoReturn:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # lets the launcher pass on the message before it kills everything
        self._comm.Abort(exit_code)
        os._exit(exit_code)

    def _send(self, message: Any, rank: int) -> None:
        wait(self._comm.isend(message, rank).Test)

    def _receive(self, rank: int) -> Any:
        wait(lambda: self._comm.Iprobe(source=rank))
        return self._comm.recv(source=rank)


def wait(ready: Callable[[], bool], awake_seconds: float = 2e-3) -> None:
    """Give way between looks: MPI's own waits spin, which starves the ranks that have work."""
    began = time.monotonic()
    while not ready():
        if (waited := time.monotonic() - began) < awake_seconds:
            os.sched_yield()
        else:
            time.sleep(min(waited / 50, 2e-3))
