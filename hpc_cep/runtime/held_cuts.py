"""Batches of cuts that stay on the ranks that made them, and go straight to whoever needs them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.block_duals import entries_of
from hpc_cep.decomposition.cuts import CutBatch, Cuts
from hpc_cep.runtime import shards
from hpc_cep.runtime.held_duals import dual_shards
from hpc_cep.runtime.services import ANY_WORKER, Call, Ranks, Shard, Worker, first
from hpc_cep.runtime.shards import Index, Sharded


@dataclass(frozen=True)
class CutIndex:
    """What the root rank knows of held cuts: each one's block and whether it has a dual.

    The cuts stand shard by shard, with `counts` in each.
    """

    shards: Index
    counts: Ints
    block: Ints
    has_dual: Flags

    @classmethod
    def joined(cls, parts: list["CutIndex"]) -> "CutIndex":
        """Combine the ranks' indices."""
        columns = zip(*((own.counts, own.block, own.has_dual) for own in parts), strict=True)
        return cls(Index.joined([own.shards for own in parts]), *map(np.concatenate, columns))


@dataclass(frozen=True)
class HeldCuts:
    """A `CutBatch` of which each rank holds the cuts that it made, in the order of the blocks.

    All the cuts of one block are in one shard, so that order does not depend on the ranks.
    """

    comm: Ranks
    value: Sharded
    index: CutIndex
    width: int
    duals_only: bool = False
    """Whether the batch leaves out those of its shards' cuts that have no dual."""

    @classmethod
    def adopt(cls, comm: Ranks, number: int, index: CutIndex, width: int) -> "HeldCuts":
        """Return the batch that the ranks have kept under this number."""
        return cls(comm, comm.shards.adopt(number, index.shards), index, width)

    @classmethod
    def make(cls, comm: Ranks, ranks: int, call: Call[Cuts], width: int) -> "HeldCuts":
        """Make the same call on the first `ranks` ranks, which keep the cuts that it gives."""
        number = comm.shards.new_number()
        index = comm.reduce(ranks, ANY_WORKER.call(_keep_result, number, call), CutIndex.joined)
        return cls.adopt(comm, number, index, width)

    @classmethod
    def of(cls, comm: Ranks, batch: CutBatch) -> "HeldCuts":
        """Return any batch as held cuts. Those that the root rank has stay there."""
        if isinstance(batch, HeldCuts):
            return batch
        cuts = batch.gathered()
        value = comm.shards.of({0: packed(cuts)})
        index = CutIndex(value.index, np.array([len(cuts)]), cuts.block, cuts.has_dual)
        return cls(comm, value, index, cuts.slope.shape[1])

    @classmethod
    def loaded(cls, comm: Ranks, values: Sequence[Sharded], width: int) -> list["HeldCuts"]:
        """Return the batches whose shards have been read from a checkpoint."""
        numbers, ranks = [own.number for own in values], _holders(values)
        indices = comm.reduce(ranks, ANY_WORKER.call(_indices, numbers), _joined_each)
        return [cls(comm, *own, width) for own in zip(values, indices, strict=True)]

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def order(self) -> Ints:
        """Where each of the batch's cuts stands in the `index`."""
        order = np.argsort(self.index.block, kind="stable")
        return order[self.index.has_dual[order]] if self.duals_only else order

    @property
    def block(self) -> Ints:
        return self.index.block[self.order]

    @property
    def has_dual(self) -> Flags:
        return self.index.has_dual[self.order]

    def with_duals_only(self) -> "HeldCuts":
        return replace(self, duals_only=True)

    def gathered(self) -> Cuts:
        """Bring a copy of the cuts to the root rank."""
        parts = [unpacked(own, self.width) for own in self.value.fetch().values()]
        cuts = Cuts.joined(parts or [Cuts.of([], self.width)])
        return cuts if np.array_equal(self.order, range(len(cuts))) else cuts.take(self.order)


def keep(worker: Worker, number: int, cuts: Cuts) -> CutIndex:
    """Keep this rank's cuts of a new batch."""
    shards.keep(worker, number, {worker.rank: packed(cuts)} if len(cuts) else {})
    return _indices(worker, [number])[0]


def deliver(
    comm: Ranks,
    batches: Sequence[CutBatch],
    receivers: sparse.csr_array,
    service: str,
    method: Callable[[Any, Cuts], None],
) -> None:
    """Send cuts from rank to rank, and call a `method` of each receiver's `service` with them.

    `receivers` has a row for each block, with an entry for each rank that needs its cuts. A rank
    gets them without their duals, and each block's in the order of the batches.
    """
    if held := [HeldCuts.of(comm, batch) for batch in batches if len(batch)]:
        ranks = max(receivers.shape[1], _holders([own.value for own in held]))
        which = [(own.value.number, own.duals_only) for own in held]
        given = ranks, which, held[0].width, receivers, service, method
        comm.reduce(ranks, ANY_WORKER.call(_deliver, *given), first)


def weighted_duals(
    comm: Ranks, batches: Sequence[CutBatch], weights: Floats, blocks: int
) -> Sharded:
    """Return, by block, the sum of the packed duals behind the cuts, each times its weight."""
    held = [HeldCuts.of(comm, batch) for batch in batches]
    given: list[tuple[int, Ints, Ints, Floats]] = []
    ends = np.cumsum([len(own) for own in held])
    for batch, own, of_batch in zip(batches, held, np.split(weights, ends[:-1]), strict=True):
        by_index = np.zeros(len(own.index.block))
        by_index[own.order if own is batch else slice(None)] = of_batch  # plain cuts have any order
        starts = own.index.counts.cumsum() - own.index.counts
        given.append((own.value.number, own.index.shards.keys, starts, by_index))
    ranks = _holders([own.value for own in held])
    call = ANY_WORKER.call(_weighted_duals, given, held[0].width, blocks, ranks)
    return comm.shards.make(ranks, call)


def packed(cuts: Cuts) -> Shard:
    """Return cuts as the flat arrays of a shard."""
    duals = sparse.csr_array((len(cuts), 1)) if cuts.duals is None else cuts.duals
    shard: Shard = {
        "block": np.asarray(cuts.block, np.int64),
        "intercept": np.asarray(cuts.intercept, float),
        "is_feasibility": np.asarray(cuts.is_feasibility, bool),
    }
    for name, matrix in (("slope", cuts.slope), ("dual", duals)):
        shard[name] = np.asarray(matrix.data, float)
        shard[f"{name}_column"] = np.asarray(matrix.indices, np.int32)
        shard[f"{name}_count"] = np.diff(matrix.indptr).astype(np.int32)
    return shard


def unpacked(shard: Shard, width: int, with_duals: bool = True) -> Cuts:
    """Return the cuts in a shard, for a master with `width` variables."""

    def matrix(name: str, width: int) -> sparse.csr_array:
        counts = shard[f"{name}_count"]
        starts = np.zeros(len(counts) + 1, np.int32 if len(shard[name]) < 2**31 else np.int64)
        np.cumsum(counts, out=starts[1:])
        return sparse.csr_array(
            (shard[name], shard[f"{name}_column"], starts), (len(counts), width)
        )

    duals = None
    if with_duals and len(shard["dual"]):
        duals = matrix("dual", int(shard["dual_column"].max()) + 1)
    slope = matrix("slope", width)
    return Cuts(shard["block"], shard["intercept"], slope, shard["is_feasibility"], duals)


def _holders(values: Sequence[Sharded]) -> int:
    return max((own.holders for own in values), default=1)


def _keep_result(worker: Worker, number: int, call: Call[Cuts]) -> CutIndex:
    return keep(worker, number, worker.answer([call])[0])


def _indices(worker: Worker, numbers: list[int]) -> list[CutIndex]:
    """Return this rank's part of each batch's index."""
    found = []
    for number in numbers:
        own = shards.held(worker, number)
        block, duals = (
            np.concatenate([np.empty(0, int), *(shard[name] for shard in own.values())])
            for name in ("block", "dual_count")
        )
        counts = np.array([len(shard["block"]) for shard in own.values()], int)
        found.append(CutIndex(Index.of(own, worker.rank), counts, block, duals > 0))
    return found


def _joined_each(parts: list[list[CutIndex]]) -> list[CutIndex]:
    return [CutIndex.joined(list(own)) for own in zip(*parts, strict=True)]


def _deliver(
    worker: Worker,
    ranks: int,
    batches: list[tuple[int, bool]],
    width: int,
    receivers: sparse.csr_array,
    service: str,
    method: Callable[[Any, Cuts], None],
) -> None:
    parts, turns = list[Cuts](), list[Ints]()
    for turn, (number, duals_only) in enumerate(batches):
        for shard in shards.held(worker, number).values():
            cuts = unpacked(shard, width, with_duals=False)
            parts.append(cuts.take(shard["dual_count"] > 0) if duals_only else cuts)
            turns.append(np.full(len(parts[-1]), turn))
    outgoing: dict[int, tuple[Shard, Ints]] = {}
    if parts:
        cuts, turn_of_cut = Cuts.joined(parts), np.concatenate(turns)
        wanted = receivers[cuts.block].tocoo()
        for rank in np.unique(wanted.col).tolist():
            rows = wanted.row[wanted.col == rank]
            outgoing[rank] = packed(cuts.take(rows)), turn_of_cut[rows]
    if came := worker.exchange(ranks, outgoing).values():
        whole = {name: np.concatenate([own[name] for own, _ in came]) for name in _FIELDS}
        order = np.lexsort((whole["block"], np.concatenate([own for _, own in came])))
        method(worker.services[service], unpacked(whole, width).take(order))


def _weighted_duals(
    worker: Worker,
    batches: list[tuple[int, Ints, Ints, Floats]],
    width: int,
    blocks: int,
    ranks: int,
) -> dict[int, Shard]:
    """Sum this rank's duals, and swap those sums so as to return the whole for some blocks.

    Each batch has its shards' keys and starts, and its weights.
    """
    total = sparse.csr_array((blocks, 1))
    for number, keys, starts, weights in batches:
        for key, shard in shards.held(worker, number).items():
            cuts, start = unpacked(shard, width), starts[keys == key][0]
            if cuts.duals is not None and (own := weights[start : start + len(cuts)]).any():
                entries = own, (cuts.block, np.arange(len(cuts)))
                total = _summed([total, sparse.csr_array(entries, (blocks, len(own))) @ cuts.duals])
    takers = np.unique(np.flatnonzero(np.diff(total.indptr)) % ranks).tolist()
    came = worker.exchange(ranks, {rank: total[rank::ranks] for rank in takers})
    mine = range(worker.rank, blocks, ranks)
    whole = _summed([sparse.csr_array((len(mine), 1)), *came.values()])
    return dual_shards({block: entries_of(whole, at) for at, block in enumerate(mine)})


def _summed(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """Add matrices of the same height, with the narrower ones padded."""
    shape = parts[0].shape[0], max(own.shape[1] for own in parts)
    wide = [sparse.csr_array((own.data, own.indices, own.indptr), shape) for own in parts]
    return sparse.csr_array(sum(wide[1:], wide[0]))


_FIELDS = tuple(packed(Cuts.of([], 1)))
