"""Large values that stay on the ranks that made them, while the root rank holds only an index.

A `Sharded` value may stand anywhere in the state of a hub. The checkpoint has each rank write its
own shards, once. A resumed run deals them out anew, so a value's keys and shards must not depend
on the number of ranks.
"""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from weakref import WeakSet

import numpy as np

from hpc_cep.arrays import Ints
from hpc_cep.runtime.services import ANY_WORKER, Call, Ranks, Shard, Worker, first


@dataclass(frozen=True)
class Index:
    """Each shard's key, the rank that holds it, and the bytes of its arrays.

    All shards of a value have the same arrays, whose names and NumPy types are its `fields`.
    """

    keys: Ints
    ranks: Ints
    sizes: Ints
    fields: dict[str, str]

    @classmethod
    def of(cls, shards: Mapping[int, Shard], rank: int) -> "Index":
        """Return the index of one rank's shards."""
        sizes = [sum(array.nbytes for array in shard.values()) for shard in shards.values()]
        kinds = [{name: array.dtype.str for name, array in own.items()} for own in shards.values()]
        is_flat = all(array.ndim == 1 for shard in shards.values() for array in shard.values())
        if not is_flat or any(own != kinds[0] for own in kinds):
            raise ValueError("a value's shards must have flat arrays of the same names and types")
        keys, ranks = np.array(list(shards), int), np.full(len(shards), rank)
        return cls(keys, ranks, np.array(sizes, int), kinds[0] if kinds else {})

    @classmethod
    def joined(cls, parts: list["Index"]) -> "Index":
        """Combine the ranks' indices."""
        fields = next((part.fields for part in parts if len(part.keys)), {})
        if any(len(part.keys) and part.fields != fields for part in parts):
            raise ValueError("a value's shards must have arrays of the same names and types")
        columns = zip(*((part.keys, part.ranks, part.sizes) for part in parts), strict=True)
        keys, ranks, sizes = map(np.concatenate, columns)
        return cls(keys, ranks, sizes, fields)


class Sharded:
    """The root rank's handle on a value that never changes. The ranks drop it with the last handle.

    A rank finds its shards, by key, in `worker.shards[number]`. Only the `number` goes into calls.
    """

    def __init__(self, comm: Ranks, number: int, index: Index) -> None:
        self._comm, self.number, self.index = comm, number, index

    def __del__(self) -> None:
        self._comm.shards.unused.append((self.number, self.holders))

    def __len__(self) -> int:
        return len(self.index.keys)

    def __deepcopy__(self, _: object) -> "Sharded":
        return self

    @property
    def holders(self) -> int:
        """How many ranks must be called, from rank 0 on, to reach every shard."""
        return int(self.index.ranks.max(initial=0)) + 1

    def fetch(self) -> dict[int, Shard]:
        """Bring a copy of every shard to the root rank, in the order of the keys."""
        found = self._comm.reduce(self.holders, ANY_WORKER.call(held, self.number), _merged)
        return dict(sorted(found.items()))

    def move(self, rank_of_key: Ints) -> None:
        """Send each shard straight to `rank_of_key[key]`, unless all are there already."""
        index, wanted = self.index, rank_of_key[self.index.keys]
        if (wanted != index.ranks).any():
            ranks = max(self.holders, int(wanted.max()) + 1)
            self._comm.reduce(ranks, ANY_WORKER.call(_move, self.number, rank_of_key, ranks), first)
            self.index = Index(index.keys, wanted, index.sizes, index.fields)


class Shards:
    """Makes the `Sharded` values of some ranks, and has them drop those with no handle left."""

    def __init__(self, comm: Ranks) -> None:
        self._comm, self._numbers = comm, count()
        self._live = WeakSet[Sharded]()
        self._listing = threading.Lock()  # a watchdog's save makes values too
        self.unused: list[tuple[int, int]] = []
        """The number and the `holders` of each value that is due to be dropped."""

    def make(self, ranks: int, call: Call[dict[int, Shard]]) -> Sharded:
        """Make the same call on the first `ranks` ranks, which keep the shards that it gives."""
        number = self.new_number()
        own = ANY_WORKER.call(_keep_result, number, call)
        return self.adopt(number, self._comm.reduce(ranks, own, Index.joined))

    def of(self, shards: Mapping[int, Shard]) -> Sharded:
        """Return a value of shards that the root rank has. They stay there until they are moved."""
        number = next(self._numbers)
        index = self._comm.reduce(1, ANY_WORKER.call(keep, number, shards), first)
        return self.adopt(number, index)

    def new_number(self) -> int:
        """Return the number for a value that the ranks will `keep`, and `adopt` will then take."""
        self.drop_unused()
        return next(self._numbers)

    def adopt(self, number: int, index: Index) -> Sharded:
        """Return the handle on what the ranks have kept under this number."""
        with self._listing:
            self._live.add(value := Sharded(self._comm, number, index))
        return value

    def vacate(self, ranks: int) -> None:
        """Move all shards to the first `ranks` ranks, so that the others may be kept busy."""
        with self._listing:
            live = sorted(self._live, key=lambda own: own.number)
        for value in live:
            if value.holders > ranks:
                rank_of_key = np.zeros(value.index.keys.max() + 1, int)
                rank_of_key[value.index.keys] = value.index.ranks.clip(max=ranks - 1)
                value.move(rank_of_key)
        self.drop_unused()

    def drop_unused(self) -> None:
        """Have the ranks free the values that have no handle left, unless a holder is busy."""
        if due := [own for own in self.unused.copy() if own[1] <= self._comm.available]:
            for own in due:
                self.unused.remove(own)
            numbers, holders = zip(*due, strict=True)
            self._comm.reduce(max(holders), ANY_WORKER.call(_drop, list(numbers)), first)


def keep(worker: Worker, number: int, shards: Mapping[int, Shard]) -> Index:
    """Keep this rank's shards of a new value. Their arrays must never be changed afterwards."""
    if shards:
        worker.shards[number] = dict(shards)
    return Index.of(shards, worker.rank)


def held(worker: Worker, number: int) -> dict[int, Shard]:
    """Return this rank's shards of a value, by key. It may have none."""
    return worker.shards.get(number, {})


def _keep_result(worker: Worker, number: int, call: Call[dict[int, Shard]]) -> Index:
    return keep(worker, number, worker.answer([call])[0])


def _merged(parts: list[dict[int, Shard]]) -> dict[int, Shard]:
    return {key: shard for part in parts for key, shard in part.items()}


def _move(worker: Worker, number: int, rank_of_key: Ints, ranks: int) -> None:
    outgoing: dict[int, dict[int, Shard]] = {}
    for key, shard in held(worker, number).items():
        outgoing.setdefault(int(rank_of_key[key]), {})[key] = shard
    worker.shards[number] = _merged(list(worker.exchange(ranks, outgoing).values()))


def _drop(worker: Worker, numbers: list[int]) -> None:
    for number in numbers:
        worker.shards.pop(number, None)
