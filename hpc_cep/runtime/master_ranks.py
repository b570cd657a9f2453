"""One master shared by the hub's ranks: each holds the cuts of a run of blocks."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.cuts import CutBatch
from hpc_cep.decomposition.master_pieces import CutScaling, MasterPiece
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.held_cuts import deliver
from hpc_cep.runtime.services import Call, Remote, Worker, chained, first
from hpc_cep.runtime.waiting import wait
from hpc_cep.solvers.dissection import FAN_OUT, Dissection
from hpc_cep.solvers.fronts import EVERYONE, Alone
from hpc_cep.solvers.master.interior_point import PieceSolution, PieceTask

BLOCKS_PER_PIECE = 12
"""With fewer, a piece spends more time on messages than it saves."""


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
        self._address = Remote[MasterPiece](0, name)

    def hold(self, dissection: Dissection, scaling: CutScaling) -> list[tuple[Ints, Ints]]:
        """Have each rank cut out and keep its piece of the master, and return their outlines."""
        create = self._address.create(_piece, dissection, self.size, scaling)
        self._comm.reduce(self.size, create, first)
        return self._comm.reduce(self.size, self._address.call(MasterPiece.outline), chained)

    def add(self, batches: Sequence[CutBatch], piece_of_block: Ints) -> None:
        """Have the ranks that made these cuts send each one to the piece that has its block."""
        receivers = sparse.eye_array(self.size, dtype=bool, format="csr")[piece_of_block]
        deliver(self._comm, batches, receivers, self._address.name, MasterPiece.add_cuts)

    def descend(self, task: PieceTask, seconds: float) -> PieceSolution | None:
        """Minimise the master on all ranks together. Return None on failure or after `seconds`."""
        call = self._address.call(MasterPiece.descend, task, seconds)
        return self._comm.reduce(self.size, call, PieceSolution.joined)

    def centre(self, level: float, seconds: float) -> Floats | None:
        """Return the ranks' parts of the point on the last central path that costs `level`."""
        call = self._address.call(MasterPiece.centre, level, seconds)
        return self._comm.reduce(self.size, call, _end_to_end)

    def cut_duals(self) -> Floats | None:
        """Return the duals of each rank's cuts at the last `descend`."""
        call: Call[Floats | None] = self._address.call(MasterPiece.cut_duals)
        return self._comm.reduce(self.size, call, _end_to_end)


def _piece(worker: Worker, dissection: Dissection, size: int, scaling: CutScaling) -> MasterPiece:
    """Build the interior-point solver for one piece of a master that `size` ranks share."""
    peers = RankPeers(worker, size) if size > 1 else Alone()
    return MasterPiece(dissection.piece(worker.rank), peers, scaling)


def _end_to_end(parts: list[Floats | None]) -> Floats | None:
    found = [own for own in parts if own is not None]
    return np.concatenate(found) if found else None


class RankPeers:
    """MPI's all-reduce among the first `size` ranks, which must all call at once."""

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
        wait(self._groups[level].Iallreduce(own, total).Test)
        return total

    def sums_and_maxima(self, added: Floats, compared: Floats) -> tuple[Floats, Floats]:
        """Return the sums of some values over all ranks, and the maxima of others, at once."""
        # MPI leaves the maximum of a NaN open, so that travels as a flag.
        is_nan, everyone = np.isnan(compared), self._groups[EVERYONE]
        own = np.concatenate([np.where(is_nan, 0.0, compared), is_nan])
        sums, maxima = np.empty(len(added)), np.empty((2, len(compared)))
        parts = (added, sums, MPI.SUM), (own, maxima, MPI.MAX)
        requests = [everyone.Iallreduce(*part) for part in parts if len(part[0])]
        wait(lambda: MPI.Request.Testall(requests))
        return sums, np.where(maxima[1], np.nan, maxima[0])
