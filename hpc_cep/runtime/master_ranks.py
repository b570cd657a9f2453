"""One master shared by the hub's ranks: each holds the cuts of a run of blocks."""

from collections.abc import Sequence

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import Remote, Worker
from hpc_cep.runtime.waiting import wait
from hpc_cep.solvers.dissection import FAN_OUT, Piece
from hpc_cep.solvers.fronts import EVERYONE
from hpc_cep.solvers.master.bundle import CutRows
from hpc_cep.solvers.master.interior_point import MasterBarrier, PieceSolution, PieceTask

BLOCKS_PER_PIECE = 12
"""With fewer, a piece spends more time on messages than it saves."""
# A rank that sleeps wakes late, and in lockstep that puts the others to sleep too.
_AWAKE_SECONDS = 0.1


def piece_count(ranks: int, blocks: int) -> int:
    """Return how many ranks should share a master: each needs `BLOCKS_PER_PIECE` blocks or more."""
    return max(min(ranks, blocks // BLOCKS_PER_PIECE), 1)


class SharedMasterRanks:
    """The ranks that solve one master problem together, by an interior-point method.

    They are as many of the first `ranks` ranks as will help. Each holds a piece of the master, with
    the cuts of one run of blocks, as the service `name`.
    """

    def __init__(self, comm: Communicator, name: str, ranks: int, blocks: int) -> None:
        self._comm, self.size = comm, piece_count(ranks, blocks)
        self._barriers = [Remote[MasterBarrier](rank, name) for rank in range(self.size)]

    def hold(self, pieces: Sequence[Piece]) -> None:
        """Build the interior-point solver of each piece of the master on that piece's rank."""
        self._comm.call([self._barriers[p.number].create(_barrier, p, self.size) for p in pieces])

    def descend(
        self, tasks: Sequence[tuple[CutRows, PieceTask]], seconds: float
    ) -> list[PieceSolution | None]:
        """Give each rank its new cuts and task, and minimise the master on all of them together.

        Return each piece's solution, which is None on failure or after so many `seconds`.
        """
        pairs = zip(self._barriers, tasks, strict=True)
        return self._comm.call([b.call(MasterBarrier.descend, *own, seconds) for b, own in pairs])

    def centre(self, level: float, seconds: float) -> list[Floats | None]:
        """Return each rank's part of the point on the last central path that costs `level`."""
        calls = [barrier.call(MasterBarrier.centre, level, seconds) for barrier in self._barriers]
        return self._comm.call(calls)


def _barrier(worker: Worker, piece: Piece, size: int) -> MasterBarrier:
    """Build the interior-point solver for one piece of a master that `size` ranks share."""
    return MasterBarrier(piece, RankPeers(worker, size))


class RankPeers:
    """MPI's all-reduce and all-gather among the first `size` ranks, which must all call at once."""

    def __init__(self, worker: Worker, size: int) -> None:
        """Make communicators for all these ranks, and for this one's group at each tree level."""
        everyone = worker.communicator(range(size))
        self._groups, level = {EVERYONE: everyone}, 1
        while FAN_OUT ** (level - 1) < size:
            first = everyone.rank - everyone.rank % FAN_OUT**level
            self._groups[level] = worker.communicator(range(size)[first : first + FAN_OUT**level])
            level += 1

    def total(self, values: Floats, level: int = EVERYONE) -> Floats:
        """Sum `values` over all ranks, or those under one node at this `level` of the tree."""
        own, total = np.ascontiguousarray(values), np.empty(values.shape)
        wait(self._groups[level].Iallreduce(own, total).Test, _AWAKE_SECONDS)
        return total

    def gather(self, values: Floats) -> Floats:
        every = np.empty((self._groups[EVERYONE].size, len(values)))
        wait(self._groups[EVERYONE].Iallgather(values, every).Test, _AWAKE_SECONDS)
        return every
