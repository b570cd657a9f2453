"""A solution's operations, each of which is worked out and used on the rank that has its block.

They may not fit in memory together, so a rank solves for the next only when that is drawn.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from hpc_cep.decomposition.subproblem import Operation
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import Call, R, Remote, Worker, chained

_SERVICE = "operations"


def pending(worker: Worker) -> Iterator[Operation]:
    """Return the operations that this rank has yet to give, while a solution offers them."""
    own: _Queue = worker.services[_SERVICE]
    return own.pending


@contextmanager
def of_blocks(comm: Communicator, ranks: int, call: Call[Iterator[Operation]]) -> Iterator[int]:
    """Offer the operations that the same call yields on each of the first `ranks` ranks."""
    comm.install(range(ranks), _SERVICE, _Queue, call)
    yield ranks


@contextmanager
def of_parts(
    comm: Communicator, tasks: Sequence[Call[R]], take: Callable[[R], None]
) -> Iterator[int]:
    """Offer the `operations` of these tasks' results, and yield how many ranks have them.

    Afterwards `take` is given each result, on the root rank and without its operations.
    """
    dealt: list[list[Call[R]]] = [[] for _ in range(1 + max(task.rank for task in tasks))]
    for task in tasks:
        dealt[task.rank].append(task)
    queues = [Remote[_Queue](rank, _SERVICE) for rank in range(len(dealt))]
    comm.call([queue.create(_Queue, dealt[queue.rank]) for queue in queues])
    yield len(queues)
    for result in comm.reduce(len(queues), queues[0].call(_Queue.finish), chained):
        take(result)


class _Queue:
    """The operations that a call yields, or else those in the results of some tasks."""

    def __init__(self, worker: Worker, source: Call[Iterator[Operation]] | list[Call[Any]]) -> None:
        self._worker, self._results = worker, list[Any]()
        self.pending = worker.answer([source])[0] if isinstance(source, Call) else self._of(source)

    def finish(self) -> list[Any]:
        return self._results

    def _of(self, tasks: list[Call[Any]]) -> Iterator[Operation]:
        for task in tasks:
            (result,) = self._worker.answer([task])
            self._results.append(result and replace(result, operations=[]))
            yield from result.operations if result else ()
