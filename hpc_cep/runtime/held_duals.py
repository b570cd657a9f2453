"""The blocks' packed duals and prices as shards, which stay on the ranks, keyed by block."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.block_duals import Entries, entries_of
from hpc_cep.decomposition.duals import Planes
from hpc_cep.runtime.services import Ranks, Shard
from hpc_cep.runtime.shards import Index, Sharded

_ENTRY_BYTES = 12


@dataclass(frozen=True)
class CertifiedDuals:
    """The blocks' completed `duals`, the `prices` of those that have any, and what they prove."""

    duals: Sharded
    prices: Sharded
    planes: Planes

    def starts(self) -> Ints:
        """Return where each block's entries begin, and the last end, if all lie end to end."""
        index = self.duals.index
        return np.r_[0, np.cumsum(index.sizes[np.argsort(index.keys)] // _ENTRY_BYTES)]


def joined_certificates(parts: list[tuple[Index, Index, Planes]]) -> tuple[Index, Index, Planes]:
    """Combine the ranks' indices of duals and of prices, and their planes."""
    duals, prices, planes = map(list, zip(*parts, strict=True))
    return Index.joined(duals), Index.joined(prices), Planes.joined(planes)


def dual_shards(duals: Mapping[int, Entries]) -> dict[int, Shard]:
    """Return some blocks' packed duals as shards."""
    return {
        block: {"at": at.astype(np.int32, copy=False), "value": values.astype(float, copy=False)}
        for block, (at, values) in duals.items()
    }


def packed_dual(shard: Shard) -> Entries:
    return shard["at"], shard["value"]


def held_duals(comm: Ranks, duals: sparse.csr_array) -> Sharded:
    """Return as shards the packed duals that the root rank has, with a row for each block."""
    return comm.shards.of(dual_shards({b: entries_of(duals, b) for b in range(duals.shape[0])}))


def price_shards(prices: Mapping[int, Floats | None]) -> dict[int, Shard]:
    """Return as shards the prices, by step and member, of those of some blocks that have any."""
    return {block: {"prices": own.ravel()} for block, own in prices.items() if own is not None}
