"""The files beside a checkpoint, to which each rank writes its own shards, and each only once.

The root rank gives every rank a stretch of a file that nothing else uses, so nothing that a
checkpoint refers to is ever written again. A value is a table of its shards, with each one's key,
offset, length and CRC-32. A shard is the lengths of its arrays, and then their bytes.

Cuts only accumulate, so those of one invocation share a file. Any other value has a file of its
own, which goes once no checkpoint needs it. The number of files does not grow with the ranks.
"""

import mmap
import os
import uuid
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from io import BufferedReader
from pathlib import Path
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from hpc_cep.arrays import Ints
from hpc_cep.errors import RunError
from hpc_cep.files import fsync
from hpc_cep.runtime import shards
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import ANY_WORKER, Shard, Worker, chained
from hpc_cep.runtime.shards import Index, Sharded
from hpc_cep.runtime.shared_folder import is_shared

PATTERN = "checkpoint.*.shards"
_MOST_SHARED_FILES = 8
"""A resumed run that finds its cuts in more files than this writes them to one."""
_WORD = np.dtype("<i8")
_KEY, _OFFSET, _LENGTH, _CHECKSUM = range(4)


@dataclass(frozen=True)
class Place:
    """Where a value's table of `count` shards stands, with the table's CRC-32."""

    file: str
    offset: int
    count: int
    checksum: int
    fields: dict[str, str]


@dataclass(frozen=True)
class _Order:
    """Has each rank write its shards of some values to a file, from its own offset on."""

    path: Path
    fields: dict[int, dict[str, str]]
    """By the value's number."""
    starts: Ints
    lengths: Ints


_Held = tuple[int, dict[int, dict[int, Shard]]]
"""A rank, and its shards of some values by their numbers."""
_Written = list[tuple[int, Ints] | OSError]
"""For each value that a rank has shards of, its number and their rows of its table."""


class ShardFiles:
    """The files of one checkpoint's shards, and the place of each value that is in them."""

    def __init__(self, comm: Communicator, folder: Path) -> None:
        self._comm, self._folder = comm, folder.resolve()
        self._is_shared = is_shared(comm, folder)
        self.places = WeakKeyDictionary[Sharded, Place]()
        self._due = WeakSet[Sharded]()
        """Values that have a place, and are to get a new one."""
        self._known = {path.name for path in folder.glob(PATTERN)}
        """The files that this job may remove. Any others are of one that has taken over."""
        self._accumulating, self._ends = _new_name(), dict[str, int]()

    def write(
        self, accumulating: Sequence[Sharded], others: Sequence[Sharded], patience: float | None
    ) -> None:
        """Write and sync whichever of these values have no place yet.

        With a `patience`, the other ranks may be busy, so their watchdogs write. A value gets no
        place if one of those does not answer within so many seconds.
        """
        groups = {_new_name(): [own] for own in dict.fromkeys(others) if own not in self.places}
        if new := [own for own in accumulating if own not in self.places or own in self._due]:
            groups[self._accumulating] = new
        if not groups:
            return
        created = groups.keys() - self._ends.keys()
        laid_out = {name: self._lay_out(name, values) for name, values in groups.items()}
        orders = [order for order, _ in laid_out.values()]
        written = self._carry_out(max(len(order.starts) for order in orders), orders, patience)
        rows: dict[int, list[Ints]] = {}
        for own in written:
            if isinstance(own, OSError):
                raise own
            rows.setdefault(own[0], []).append(own[1])
        for name, values in groups.items():
            self._write_tables(name, laid_out[name][1], values, rows)
        if created:
            fsync(self._folder)

    def read(self, places: Sequence[Place], on_root: Sequence[bool]) -> list[Sharded | None]:
        """Have the ranks read even shares of these values, and return None for any that is damaged.

        Those that are to be `on_root` are not shared out.
        """
        comm, given, turn = self._comm, list[tuple[int, Place, Ints, Ints]](), 0
        ranks = comm.size if self._is_shared else 1
        numbers = [comm.shards.new_number() for _ in places]
        for number, place, is_local in zip(numbers, places, on_root, strict=True):
            if (table := _read_table(self._folder, place)) is not None:
                readers = _dealt(table[:, _LENGTH], 1 if is_local else ranks, turn)
                given.append((number, place, table, readers))
                turn += len(table)
        call = ANY_WORKER.call(_read_own, self._folder, given)
        faults = comm.reduce(ranks, call, chained) if given else []
        values: dict[int, Sharded] = {}
        for number, place, table, readers in given:
            sizes = table[:, _LENGTH] - _WORD.itemsize * len(place.fields)
            index = Index(table[:, _KEY], readers, sizes, place.fields)
            values[number] = comm.shards.adopt(number, index)
            self.places[values[number]] = place
        for fault in faults:
            if isinstance(fault, RunError):
                raise fault
            values.pop(fault, None)
        return [values.get(number) for number in numbers]

    def gather_if_scattered(self, accumulating: Sequence[Sharded]) -> None:
        """Have these values written again, to one file, if they stand in too many."""
        if len({self.places[own].file for own in accumulating}) > _MOST_SHARED_FILES:
            self._due.update(accumulating)

    def remove_all_but(self, needed: Iterable[str]) -> None:
        """Remove the files that no checkpoint refers to, such as those of a write that failed."""
        kept = {*needed}
        for name in self._known - kept:
            (self._folder / name).unlink(missing_ok=True)
        self._known &= kept
        if self._accumulating in self._ends.keys() - kept:
            self._accumulating = _new_name()
        self._ends = {name: end for name, end in self._ends.items() if name in kept}
        for value in [own for own, place in self.places.items() if place.file not in kept]:
            del self.places[value]

    def _lay_out(self, name: str, values: list[Sharded]) -> tuple[_Order, int]:
        """Set aside room in a file for values; return the ranks' order and the tables' offset.

        Each rank's stretch begins on a page, as a network file system may write back whole pages.
        """
        indices, start = [own.index for own in values], self._ends.get(name, 0)
        ranks = 1 + max(int(index.ranks.max(initial=0)) for index in indices)
        lengths = np.zeros(ranks, int)
        for index in indices:
            np.add.at(lengths, index.ranks, _lengths(index))
        tables = 4 * _WORD.itemsize * sum(map(len, values))  # which the root rank writes too
        ends = start + _in_pages(lengths + tables * (np.arange(ranks) == 0)).cumsum()
        self._known.add(name)
        (self._folder / name).touch()
        self._ends[name] = int(ends[-1])
        fields = {own.number: own.index.fields for own in values}
        return _Order(self._folder / name, fields, np.r_[start + tables, ends[:-1]], lengths), start

    def _carry_out(self, ranks: int, orders: list[_Order], patience: float | None) -> _Written:
        """Have the first `ranks` ranks' shards written, by those ranks if they see the folder."""
        comm, writing = self._comm, ANY_WORKER.call(_write_own, orders)
        if self._is_shared and patience is None:
            return comm.reduce(ranks, writing, chained)
        written, others = _write_own(comm.worker, orders), range(1, ranks)
        if self._is_shared and patience is not None:
            return chained([written, *comm.watchdog.ask(others, writing, patience)])
        sending = ANY_WORKER.call(_held, orders)
        came: Iterable[_Held] = (comm.call([replace(sending, rank=rank)])[0] for rank in others)
        if patience is not None:
            came = comm.watchdog.ask(others, sending, patience)
        return chained([written, *(_write(orders, *own) for own in came)])

    def _write_tables(
        self, name: str, offset: int, values: list[Sharded], rows: dict[int, list[Ints]]
    ) -> None:
        """Write the table of each value whose shards have all been written, and give it a place."""
        places, tables = dict[Sharded, Place](), list[bytes]()
        at = offset
        for value in values:
            table = np.vstack([np.empty((0, 4), int), *rows.get(value.number, [])])
            if np.array_equal(np.sort(table[:, _KEY]), np.sort(value.index.keys)):
                data = table[np.argsort(table[:, _KEY])].astype(_WORD).tobytes()
                places[value] = Place(name, at, len(table), zlib.crc32(data), value.index.fields)
                tables.append(data)
                at += len(data)
        _write_at(self._folder / name, offset, tables)
        self.places.update(places)
        self._due.difference_update(places)


def _new_name() -> str:
    return PATTERN.replace("*", uuid.uuid4().hex[:12])


def _lengths(index: Index) -> Ints:
    """Return the bytes that each shard takes in a file."""
    return index.sizes + _WORD.itemsize * len(index.fields)


def _in_pages(lengths: Ints) -> Ints:
    return -(-lengths // mmap.PAGESIZE) * mmap.PAGESIZE


def _dealt(lengths: Ints, ranks: int, turn: int) -> Ints:
    """Return a rank for each shard, in order: even shares, or else from a rank that takes turns."""
    if len(lengths) < ranks:
        return turn % (ranks - len(lengths) + 1) + np.arange(len(lengths))
    return np.asarray((lengths.cumsum() - lengths // 2) * ranks // (lengths.sum() + 1))


def _held(worker: Worker, orders: list[_Order]) -> _Held:
    numbers = (number for order in orders for number in order.fields)
    return worker.rank, {number: shards.held(worker, number) for number in numbers}


def _write_own(worker: Worker, orders: list[_Order]) -> _Written:
    return _write(orders, *_held(worker, orders))


def _write(orders: list[_Order], rank: int, held: Mapping[int, Mapping[int, Shard]]) -> _Written:
    """Write one rank's shards. A failure is returned, so that the root rank can end in order."""
    written: _Written = []
    for order in (own for own in orders if rank < len(own.starts)):
        parts: list[bytes | memoryview] = []
        at, found = int(order.starts[rank]), _Written()
        for number, fields in order.fields.items():
            rows = []
            for key, shard in held[number].items():
                arrays = [np.ascontiguousarray(shard[name]) for name in fields]
                own = [np.array([len(a) for a in arrays], _WORD).data, *(a.data for a in arrays)]
                length, checksum = sum(part.nbytes for part in own), 0
                for part in own:
                    checksum = zlib.crc32(part, checksum)
                rows.append((key, at, length, checksum))
                parts.extend(own)
                at += length
            found += [(number, np.array(rows))] if rows else []
        if at - order.starts[rank] != order.lengths[rank]:
            continue  # a watchdog's order has crossed with a move of the shards
        written += found
        try:
            _write_at(order.path, int(order.starts[rank]), parts)
        except OSError as error:
            return [error]
    return written


def _write_at(path: Path, offset: int, parts: Sequence[bytes | memoryview]) -> None:
    """Write parts end to end into a file that exists, and sync it."""
    if not parts:
        return
    try:
        with path.open("r+b", buffering=2**20) as file:
            file.seek(offset)
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _read_checked(
    file: BufferedReader, offset: int, length: int, checksum: int
) -> bytearray | None:
    """Return some bytes of a file, or None if they are not all there or not as they were."""
    data = bytearray(length)
    file.seek(offset)
    is_whole = file.readinto(data) == length
    return data if is_whole and zlib.crc32(data) == checksum else None


def _read_table(folder: Path, place: Place) -> Ints | None:
    try:
        with (folder / place.file).open("rb") as file:
            length = 4 * _WORD.itemsize * place.count
            data = _read_checked(file, place.offset, length, place.checksum)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise _unreadable(folder / place.file, error) from None
    return None if data is None else np.frombuffer(data, _WORD).reshape(-1, 4).astype(int)


def _read_own(
    worker: Worker, folder: Path, values: list[tuple[int, Place, Ints, Ints]]
) -> list[int | RunError]:
    """Read and keep this rank's shards of each value. Return the numbers of the damaged values."""
    faults: list[int | RunError] = []
    for number, place, table, readers in values:
        if not len(rows := table[readers == worker.rank]):
            continue
        try:
            with (folder / place.file).open("rb") as file:
                found = {key: _read_checked(file, *where) for key, *where in rows.tolist()}
        except OSError as error:
            return [_unreadable(folder / place.file, error)]
        sound = {key: _shard(data, place.fields) for key, data in found.items() if data is not None}
        worker.shards[number] = sound
        faults += [number] * (len(sound) < len(found))
    return faults


def _shard(data: bytearray, fields: dict[str, str]) -> Shard:
    """Return the arrays in a shard's bytes, each copied so that it is aligned."""
    shard, at = Shard(), _WORD.itemsize * len(fields)
    lengths = np.frombuffer(data, _WORD, len(fields)).tolist()
    for (name, kind), length in zip(fields.items(), lengths, strict=True):
        shard[name] = np.frombuffer(data, kind, length, at).copy()
        at += shard[name].nbytes
    return shard


def _unreadable(path: Path, error: OSError) -> RunError:
    return RunError(f"{path}: it cannot be read: {error.strerror}")
