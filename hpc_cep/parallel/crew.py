"""One master shared by the hub's ranks: each holds the cuts of a run of blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.parallel.team import Call, Host, Team
from hpc_cep.parallel.waiting import wait
from hpc_cep.solve.barrier import Barrier
from hpc_cep.solvers.dissection import FAN_OUT, Piece
from hpc_cep.solvers.fronts import EVERYONE

BLOCKS_PER_PIECE = 12
"""With fewer, a piece spends more time on messages than it saves."""
# A rank that sleeps wakes late, and in lockstep that puts the others to sleep too.
_AWAKE_SECONDS = 0.1


def piece_count(ranks: int, blocks: int) -> int:
    return max(min(ranks, blocks // BLOCKS_PER_PIECE), 1)


class RankCrew:
    """As many of the first `ranks` ranks as will help, as the service `name`."""

    def __init__(self, team: Team, name: str, ranks: int, blocks: int) -> None:
        self._team, self._name, self.size = team, name, piece_count(ranks, blocks)

    def hold(self, pieces: Sequence[Piece]) -> None:
        self._team.call([
            Call(piece.number, "host", "install", (self._name, _barrier, piece, self.size))
            for piece in pieces
        ])  # fmt: skip

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        calls = [Call(rank, self._name, method, own) for rank, own in enumerate(arguments)]
        return self._team.call(calls)


def _barrier(host: Host, piece: Piece, size: int) -> Barrier:
    return Barrier(piece, RankPeers(host, size))


class RankPeers:
    """Sums over the first `size` ranks, all of which must make one at once."""

    def __init__(self, host: Host, size: int) -> None:
        everyone = host.communicator(range(size))
        self._groups, level = {EVERYONE: everyone}, 1
        while FAN_OUT ** (level - 1) < size:
            first = everyone.rank - everyone.rank % FAN_OUT**level
            self._groups[level] = host.communicator(range(size)[first : first + FAN_OUT**level])
            level += 1

    def total(self, values: Floats, level: int = EVERYONE) -> Floats:
        own, total = np.ascontiguousarray(values), np.empty(values.shape)
        wait(self._groups[level].Iallreduce(own, total).Test, _AWAKE_SECONDS)
        return total

    def gather(self, values: Floats) -> Floats:
        every = np.empty((self._groups[EVERYONE].size, len(values)))
        wait(self._groups[EVERYONE].Iallgather(values, every).Test, _AWAKE_SECONDS)
        return every
