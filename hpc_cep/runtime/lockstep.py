"""A group of ranks with no root, which all run the code that a root rank would."""

from collections.abc import Sequence

from mpi4py.util import pkl5

from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.runtime.services import Call, Combine, R, Worker, chained
from hpc_cep.runtime.shards import Shards
from hpc_cep.runtime.waiting import wait


class Lockstep:
    """Ranks that work on a `problem` of their own, at the same time as other such groups.

    Each of them must make the same calls in the same order. It carries out those that are addressed
    to it, and learns the results of the rest.
    """

    def __init__(self, worker: Worker, ranks: range, problem: DecomposedProgram) -> None:
        self._comm, self._worker = worker.communicator(ranks), worker.within(ranks)
        self._worker.problem, self.size, self.rank = problem, len(ranks), self._comm.rank
        self.shards = Shards(self)

    @property
    def available(self) -> int:
        return self.size

    def call(self, calls: Sequence[Call[R]]) -> list[R]:
        """Make the calls, each rank's in order and all ranks at once, and return their results."""
        own = self._worker.answer([call for call in calls if call.rank == self.rank])
        by_rank = [iter(part) for part in self._from_all(own)]
        return [next(by_rank[call.rank]) for call in calls]

    def reduce(self, ranks: int, call: Call[R], combine: Combine[R]) -> R:
        """Make the same call on the first `ranks` ranks, and return their combined results."""
        own = self._worker.answer([call] if self.rank < ranks else [])
        return combine(chained(self._from_all(own)))

    def _from_all(self, own: list[R]) -> list[list[R]]:
        if self.size == 1:
            return [own]
        wait(self._comm.Ibarrier().Test)
        return list(pkl5.Intracomm(self._comm).allgather(own))
