"""A thread on each rank that stops the job in seconds, whatever its main thread is doing.

A signal on any rank goes to the root rank, which saves the last iteration and tells all ranks. Most
work then ends by itself, and the driver saves again. If it does not, the root rank aborts the job.
"""

import logging
import os
import re
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from math import inf
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple, NoReturn, Protocol

from mpi4py import MPI

from hpc_cep.errors import NoPlanError, RunError, SignalledError, exit_message, explained
from hpc_cep.runtime import launcher, signals
from hpc_cep.runtime.services import Call, R
from hpc_cep.runtime.transport import ALARMS
from hpc_cep.runtime.waiting import wait

log = logging.getLogger(__name__)
_POLL_SECONDS = 0.2
_STOP_SECONDS, _FAULT_SECONDS, _CLOSING_SECONDS = 5.0, 1.5, 10.0
_TIME_LIMIT = "the approach of Slurm's time limit"
_NO_TIME_TO_SET_UP = "the limit was reached with no plan yet, while the study was being set up"
STOPPED = "run.stopped"
"""Tells the Slurm template that a stop was orderly, since an abort can lose the exit code."""


class Rescuer(Protocol):
    """What the watchdog needs of a run's `Checkpointer`."""

    @property
    def is_overdue(self) -> bool: ...

    def rescue(self, gives_up: Callable[[], bool]) -> bool: ...


class _Question(NamedTuple):
    """A call for another rank's thread to make."""

    number: int
    call: Call[Any]


class _Reply(NamedTuple):
    number: int
    result: Any


class Watchdog:
    """A thread on each rank that stops the job on a signal, a time limit or another rank's failure.

    It works whatever the main thread is doing. On the root rank it saves the last iteration, and
    aborts the job if the ranks do not stop in time.
    """

    def __init__(self, comm: Any) -> None:
        self.reason = ""
        """Why the run must stop. It is empty until then."""
        self.stops_at = self.killed_at = inf
        """When to stop for Slurm's time limit, and that limit, on the monotonic clock."""
        self.set_up_by = inf
        """When to end a job that is still setting up, well past its own time limit."""
        self.checkpointer: Rescuer | None = None
        self.answer: Callable[[Sequence[Call[Any]]], list[Any]] = list
        """Makes calls on this rank's services."""
        self.run_folder: Path | None = None
        self.again = ""
        """The command that continues a stopped run, unless that is `resume`."""
        self.stop_seconds = _STOP_SECONDS
        """How long the main threads get to answer a signal."""
        self._comm, self._sent = comm, list[Any]()
        # Without threads in MPI, a rank's signal travels with its next answer.
        self._may_send = comm.size > 1 and MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self._thread = threading.Thread(target=self._watch_or_abort, daemon=True)
        self._closed, self._said, self._ending = threading.Event(), Lock(), Lock()
        self._fault: RunError | None = None
        self._neighbour: tuple[int, int] | None = None
        self._questions, self._replies = count(), dict[int, list[Any]]()
        self._alarms: list[Any] = []

    def start(self) -> None:
        """Catch signals and start the thread. All ranks must call this at once."""
        wait(self._comm.Ibarrier().Test)
        _unlink_shared_memory()
        if launcher.launch().by_srun and self._may_send:
            self._neighbour = _next_on_this_host(self._comm)
        signals.catch()
        self._thread.start()

    def close(self, exit_code: int) -> None:
        """End the thread on all ranks at once, and drain its alarms, or MPI would complain."""
        if self._thread.ident is None:
            return
        self._closed.set()
        signals.wake()
        self._thread.join()
        signals.ignore()
        give_up = time.monotonic() + _CLOSING_SECONDS

        def until(done: Callable[[], bool]) -> None:
            wait(lambda: time.monotonic() > give_up or (not self._receive_alarms() and done()))
            if time.monotonic() > give_up:  # a rank has died, and MPI would wait for it
                self.abort(exit_code)

        if self._may_send:
            until(lambda: MPI.Request.Testall(self._sent))
            until(self._comm.Ibarrier().Test)

    def stopped(self) -> SignalledError:
        """Return the error that says why the run was stopped, and how to continue it."""
        if self.run_folder is None:
            return SignalledError(f"stopped by {self.reason}, before any work was done")
        again = self.again or f"`hpc-cep resume {self.run_folder}`"
        return SignalledError(f"stopped by {self.reason}; go on with {again}")

    def raise_alarm(self, error: RunError) -> None:
        """Have the root rank end the job, even if it is busy or is waiting for this very rank."""
        if self._comm.rank == 0:
            self._fault = self._fault or error
        elif self._thread.is_alive():
            self._send_alarm(error, [0])

    def ask(self, ranks: range, call: Call[R], seconds: float) -> list[R]:
        """Have other ranks' threads make a call, and return the results that come in time.

        Their main threads may be busy meanwhile, so the call must only read what never changes.
        """
        if not (ranks and self._may_send and self._thread.is_alive()):
            return []
        number, give_up = next(self._questions), time.monotonic() + seconds
        replies = self._replies[number] = []
        self._send_alarm(_Question(number, call), ranks)
        while len(replies) < len(ranks) and time.monotonic() < give_up:
            time.sleep(0.01)
            self._alarms.extend(self._receive_alarms())
        return list(self._replies.pop(number))

    def say(self, error: RunError) -> bool:
        """Print why the job ends, unless this rank has already, and say whether it printed."""
        if first := self._said.acquire(blocking=False):
            with suppress(OSError):
                print(exit_message(error), file=sys.stderr, flush=True)
        return first

    def abort(self, exit_code: int) -> NoReturn:
        """End every rank of the job at once, with this exit code."""
        self._ending.acquire()  # for good: a second thread waits here for the end
        with suppress(OSError):
            print("\x1b[?25h" * sys.stdout.isatty(), end="", flush=True)  # shows the cursor again
        time.sleep(0.2)  # lets the launcher pass on the message before it kills everything
        if self._neighbour is not None:
            # srun would report an MPI abort as a kill, and lose the exit code.
            self._send_alarm(exit_code, set(range(self._comm.size)) - {self._comm.rank})
            give_up = time.monotonic() + 1
            wait(lambda: MPI.Request.Testall(self._sent) or time.monotonic() > give_up)
        elif self._comm.size > 1:
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI has nothing to add
            self._comm.Abort(exit_code)
        os._exit(exit_code)

    def _watch_or_abort(self) -> None:
        try:
            self._watch()
        except Exception as error:  # without this thread, the job would be deaf to signals
            self.say(explained(error, f"rank {self._comm.rank}"))
            self.abort(1)

    def _watch(self) -> None:
        """Wait for a reason to stop, saving overdue checkpoints meanwhile, and then act on it."""
        while not (self.reason or self._fault or self._closed.is_set()):
            self._poll()
            if time.monotonic() > self.set_up_by:
                self._fault = self._fault or NoPlanError(_NO_TIME_TO_SET_UP)
            if self.checkpointer is not None and self.checkpointer.is_overdue:
                self.checkpointer.rescue(lambda: True)
        if self._closed.is_set():
            return
        if self._comm.rank == 0:
            self._end_job()
            return
        self._send_alarm(self.reason, [0])
        while not self._closed.is_set():
            self._poll()

    def _poll(self) -> None:
        """Check once for signals, Slurm's time limit, other ranks' alarms and a dead neighbour."""
        name = signals.next_signal(_POLL_SECONDS)
        if time.monotonic() >= self.stops_at:
            name = name or _TIME_LIMIT
        earlier = [self._alarms.pop() for _ in range(len(self._alarms))]
        for alarm in (name, *earlier, *self._receive_alarms()):
            if isinstance(alarm, int):
                os._exit(alarm)
            elif isinstance(alarm, str):
                self.reason = self.reason or alarm
            else:
                self._fault = self._fault or alarm
        if self._neighbour is not None and not _is_alive(self._neighbour[1]):
            self._report_death(self._neighbour[0])

    def _end_job(self) -> None:
        """Tell all ranks to stop and save the run, then abort if they do not stop in time."""
        if self._fault is None:
            self._send_alarm(self.reason, range(1, self._comm.size))
        self._save_last_iteration()
        began = time.monotonic()
        # Ahead of a time limit, a solver gets half of the margin to hand back what it has.
        patience = (self.killed_at - began) / 2 if self.reason == _TIME_LIMIT else self.stop_seconds
        while time.monotonic() < began + (_FAULT_SECONDS if self._fault else patience):
            self._poll()
            if self._closed.is_set():
                return
        error: RunError = self._fault or self.stopped()
        if not self._save_last_iteration() and self._fault is None:
            error = RunError(f"stopped by {self.reason}, and the checkpoint could not be written")
        if self._closed.wait(_POLL_SECONDS):
            return
        if self.say(error):
            log.error("%s", exit_message(error))
        if isinstance(error, SignalledError) and self.run_folder and launcher.slurm_job():
            with suppress(OSError):
                (self.run_folder / STOPPED).touch()
        self.abort(error.exit_code)

    def _save_last_iteration(self) -> bool:
        """Bring the checkpoint up to date. A save that is under way is awaited, but for a fault."""

        def has_fault() -> bool:
            self._poll()
            return self._fault is not None

        return self.checkpointer is None or self.checkpointer.rescue(has_fault)

    def _report_death(self, rank: int) -> None:
        """End the job because a rank has died. Unlike mpiexec, srun would let the others wait."""
        if self._closed.wait(_FAULT_SECONDS):
            return
        host = socket.gethostname()
        error = RunError(f"rank {rank} on {host} was killed; it may have run out of memory")
        if rank == 0:
            self.say(error)
            self.abort(error.exit_code)
        self.raise_alarm(error)
        self._neighbour = self._comm.rank, os.getpid()

    def _send_alarm(self, alarm: object, ranks: Any) -> None:
        if self._may_send:
            self._sent.extend([self._comm.issend(alarm, rank, ALARMS) for rank in ranks])

    def _receive_alarms(self) -> list[Any]:
        """Return the alarms that have come, after dealing with any questions and replies."""
        alarms = []
        while self._may_send and (message := self._comm.improbe(tag=ALARMS)):
            if isinstance(alarm := message.recv(), _Reply):
                self._replies.get(alarm.number, []).append(alarm.result)
            elif not isinstance(alarm, _Question):
                alarms.append(alarm)
            elif not self._closed.is_set():
                self._send_alarm(_Reply(alarm.number, self.answer([alarm.call])[0]), [0])
        return alarms


def _unlink_shared_memory() -> None:
    """Remove the file of MPICH's shared memory, which all ranks have mapped by now.

    MPICH 5 names it after the job and leaves it if that is killed, so a requeued job would fail.
    """
    with suppress(OSError):
        maps = Path("/proc/self/maps").read_text(encoding="utf-8", errors="replace")
        for name in set(re.findall(r"/dev/shm/mpich_\w+$", maps, re.MULTILINE)):
            Path(name).unlink(missing_ok=True)


def _next_on_this_host(comm: Any) -> tuple[int, int]:
    """Return the next rank, with its process id, in a ring of the ranks on this host."""
    local, space = comm.Split_type(MPI.COMM_TYPE_SHARED), Path("/proc/self/ns/pid").stat().st_ino
    everyone = local.allgather((space, comm.rank, os.getpid()))
    local.Free()
    ring = [(rank, pid) for where, rank, pid in everyone if where == space]
    return ring[(ring.index((comm.rank, os.getpid())) + 1) % len(ring)]


def _is_alive(pid: int) -> bool:
    return Path(f"/proc/{pid}").exists()
