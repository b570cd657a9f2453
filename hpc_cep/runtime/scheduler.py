"""Work stealing, so that a slow rank, or one with long tasks, does not hold up the rest.

Each rank is dealt some tasks, and does them in order. One that runs out tells a few others, which
pass it tasks from the end of their queues between two of their own. No rank has more to do with
this than another, so rank 0 works as all do.

The clock decides only where a task is done. So a task's result must follow from its arguments
alone, and its counted work goes to the rank that it was dealt to, whichever rank does it.
"""

import time
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Generic, NamedTuple

import numpy as np

from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import ANY_WORKER, Call, R, Remote, Worker
from hpc_cep.runtime.transport import Mailbox
from hpc_cep.runtime.waiting import wait
from hpc_cep.solvers.clock import count_work, work_done

_SERVICE = "scheduler"
_TASKS_PER_RANK = 4
_WORTH_MOVING = 0.8
"""Tasks move only if that should cut the time until they are all done to this share."""
_SENDING_SECONDS = 0.05


@dataclass(frozen=True)
class Task(Generic[R]):
    """A `call` that any rank may make in place of the one that it is addressed to.

    Tasks of one `kind` take about equally long, once the rank has built their `subproblem`.
    """

    call: Call[R]
    kind: str
    subproblem: Hashable


def task_count(ranks: int) -> int:
    """Return into how many tasks to split work, so that these ranks can even it out."""
    return 1 if ranks == 1 else _TASKS_PER_RANK * ranks


def share_out(comm: Communicator, ranks: int, tasks: Sequence[Task[R]]) -> list[R]:
    """Have the first `ranks` ranks do these tasks, and return the results in order.

    The root rank counts the most work that was dealt to any rank as its own.
    """
    if ranks == 1:
        return comm.call([task.call for task in tasks])
    dealt: list[list[Task[R]]] = [[] for _ in range(ranks)]
    for task in tasks:
        dealt[task.call.rank].append(task)
    workers = (Remote[Worker](rank, ANY_WORKER.name) for rank in range(ranks))
    found = comm.call([own.call(_take_part, ranks, dealt[own.rank]) for own in workers])
    count_work(max(sum(done.work for done in own) for own in found))
    in_order = list(map(iter, found))
    return [next(in_order[task.call.rank]).result for task in tasks]


def in_turn(calls: Sequence[Call[R]], kind: str, subproblem: Hashable) -> Task[list[R]]:
    """Return one task of several calls to the same rank, which share their deadlines' work."""
    worker = Remote[Worker](calls[0].rank, ANY_WORKER.name)
    return Task(worker.call(Worker.answer, calls), kind, subproblem)


def subdivide(worker: Worker, tasks: Sequence[Task[R]]) -> list[R]:
    """Do parts of a task that `share_out` has given this rank, with the help of any idle ranks."""
    scheduler: _Scheduler = worker.services[_SERVICE]
    # Deadlines in the queue count their work from where the rank stood before its task.
    count_work(-(so_far := work_done() - scheduler.work_before))
    found = scheduler.complete(tasks)
    scheduler.ask(is_idle=False)
    count_work(so_far + sum(done.work for done in found))
    return [done.result for done in found]


class _Entry(NamedTuple):
    """A task, with the rank that waits for its result under this `number`."""

    origin: int
    number: int
    task: Task[Any]


class _Done(NamedTuple):
    number: int
    result: Any
    work: float


class _Record(NamedTuple):
    """The subproblems that a rank has `built`, and the `seconds` that its recent tasks took.

    Those are by the task's kind, and by whether the rank had to build its subproblem.
    """

    built: set[Hashable]
    seconds: dict[tuple[str, bool], float]

    def usual(self, kind: str) -> float | None:
        return self.seconds.get((kind, False)) or self.seconds.get((kind, True))


def _take_part(worker: Worker, ranks: int, tasks: Sequence[Task[Any]]) -> list[_Done]:
    if _SERVICE not in worker.services:
        worker.install(_SERVICE, _Scheduler)
    scheduler: _Scheduler = worker.services[_SERVICE]
    return scheduler.take_part(ranks, tasks)


class _Scheduler:
    """One rank's queue of tasks.

    It gets four messages: a `_Record` from a rank that is idle, None when that is busy again, a
    list of entries to do, and the `_Done` of one of its own.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker, self._record, self._numbers = worker, _Record(set(), {}), count()
        self._queue, self._done = deque[_Entry](), dict[int, _Done]()
        self._has_received = False
        """Whether tasks have just come. One of those stays, lest they go round for ever."""
        self._kept_waiting = 0.0
        """For how long this rank has worked beside idle ones, since it last had one build."""

    def take_part(self, ranks: int, tasks: Sequence[Task[Any]]) -> list[_Done]:
        """Get this rank's tasks done, and help the other ranks until theirs are too."""
        comm = self._worker.communicator(range(ranks))
        self._mail, self._idle, self._has_asked = Mailbox(comm), dict[int, _Record](), False
        # A rank asks those 1, 2, 4, … further on, so that tasks reach any rank in a few moves.
        self._asks = [(comm.rank + 2**k) % ranks for k in range((ranks - 1).bit_length())]
        self.work_before = work_done()
        found = self.complete(tasks)
        self._work_until(comm.Ibarrier().Test)
        self._mail.close()
        return found

    def complete(self, tasks: Sequence[Task[Any]]) -> list[_Done]:
        """Put tasks at the front of the queue, and work until all their results are here."""
        entries = [_Entry(self._worker.rank, next(self._numbers), task) for task in tasks]
        self._queue.extendleft(reversed(entries))
        missing = [entry.number for entry in reversed(entries)]

        def are_done() -> bool:
            while missing and missing[-1] in self._done:
                missing.pop()
            return not missing

        self._work_until(are_done)
        return [self._done.pop(entry.number) for entry in entries]

    def _work_until(self, is_over: Callable[[], bool]) -> None:
        """Do tasks and pass some on, or else ask for more and wait."""
        while not is_over():
            self._read_mail()
            if self._queue:
                self.ask(is_idle=False)
                self._pass_on()
            if self._queue:
                self._do(self._queue.popleft())
            else:
                self.ask(is_idle=True)
                wait(lambda: self._read_mail() or is_over())

    def ask(self, is_idle: bool) -> None:
        """Tell some ranks whether this one wants tasks, if that has changed."""
        if is_idle != self._has_asked:
            self._has_asked = is_idle
            for rank in self._asks:
                self._mail.send(rank, self._record if is_idle else None)

    def _read_mail(self) -> bool:
        """Take in the messages that have come, and say whether there were any."""
        for sender, message in (mail := self._mail.receive()):
            if isinstance(message, _Record):
                self._idle[sender] = message
            elif isinstance(message, _Done):
                self._done[message.number] = message
            elif message is None:
                self._idle.pop(sender, None)
            else:
                self._queue.extend(message)
                self._has_received = True
        return bool(mail)

    def _do(self, entry: _Entry) -> None:
        """Make a task's call, note its time, and return its result and work to its origin."""
        task, (built, seconds) = entry.task, self._record
        began, work, is_new = time.monotonic(), work_done(), task.subproblem not in built
        self._has_received, is_awaited = False, bool(self._idle)
        (result,) = self._worker.answer([task.call])
        done, took = _Done(entry.number, result, work_done() - work), time.monotonic() - began
        count_work(-done.work)
        built.add(task.subproblem)
        seconds[task.kind, is_new] = (seconds.get((task.kind, is_new), took) + took) / 2
        self._kept_waiting += took * is_awaited
        if entry.origin == self._worker.rank:
            self._done[entry.number] = done
        else:
            self._mail.send(entry.origin, done)

    def _pass_on(self) -> None:
        """Give each idle rank as many tasks as will have the two of them end soonest."""
        for rank, other in list(self._idle.items()):
            if len(self._queue) > self._has_received and (given := self._spare(other)):
                gone = {id(entry) for entry in given}
                self._queue = deque(entry for entry in self._queue if id(entry) not in gone)
                del self._idle[rank]
                self._mail.send(rank, given, patience=_SENDING_SECONDS)
                if any(entry.task.subproblem not in other.built for entry in given):
                    self._kept_waiting = 0.0

    def _spare(self, other: _Record) -> list[_Entry]:
        """Choose tasks for an idle rank: those that it has built for, and then the last ones.

        A subproblem that is built there also serves later tasks. So the time that it takes to build
        counts the less, the longer idle ranks have been kept waiting.
        """
        entries = sorted(self._queue, key=lambda entry: entry.task.subproblem in other.built)[::-1]
        kind, unbuilt, builds = entries[0].task.kind, set[Hashable](), [0]
        for entry in entries:
            unbuilt |= {entry.task.subproblem} - other.built
            builds.append(len(unbuilt))
        here = self._record.usual(kind) or other.usual(kind) or 1.0
        building = max(self._record.seconds.get((kind, True), here) - here, 0.0)
        delay = (np.array(builds) * building - self._kept_waiting).clip(min=0)
        moved = np.arange(len(entries) + 1 - self._has_received)
        there = moved * (other.usual(kind) or here) + delay[moved]
        ends = np.maximum((len(entries) - moved) * here, there)
        best = int(ends.argmin())
        return entries[:best][::-1] if ends[best] <= _WORTH_MOVING * ends[0] else []
