"""One HDF5 file that all ranks fill, by two-phase I/O, with an h5py that has no parallel I/O.

The root rank lays the datasets out, and closes the file. The ranks then send their values to the
owners of the file's stripes, which write them at their byte offsets. So writes are few and long,
and no two ranks ever write to one page, which an NFS client may send back whole.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_cep import hdf5
from hpc_cep.files import replacing
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import ANY_WORKER, Worker, chained
from hpc_cep.runtime.shared_folder import is_shared

STRIPE_BYTES = 2**18
HELD_BYTES = 2**24
"""About the most that a rank should hold before it is written."""
_SERVICE = "unwritten"
_Piece = tuple[int, bytes]


@dataclass(frozen=True)
class _Extent:
    """Where a dataset's values lie in the file."""

    offset: int
    size: int
    dtype: str


class Unwritten:
    """The values that one rank holds for each `StripedFile`, until that is flushed."""

    def __init__(self, _: Worker) -> None:
        self.held = defaultdict[str, list[tuple[str, int, NDArray[Any]]]](list)
        self.bytes = 0

    @classmethod
    def of(cls, worker: Worker) -> "Unwritten":
        """Return a rank's own."""
        own: Unwritten = worker.services.setdefault(_SERVICE, cls(worker))
        return own

    def put(self, file: str, dataset: str, first: int, values: NDArray[Any]) -> None:
        """Hold consecutive values of a dataset, from its `first` on, counted row by row."""
        self.held[file].append((dataset, first, values))
        self.bytes += values.nbytes


class StripedFile:
    """The root rank's handle on a file that the first `ranks` ranks have values for."""

    def __init__(self, comm: Communicator, ranks: int, name: str, scratch: Path) -> None:
        self._comm, self._ranks, self._name, self._scratch = comm, ranks, name, scratch
        self._writers = ranks if ranks > 1 and is_shared(comm, scratch.parent) else 1
        self._extents: dict[str, _Extent] = {}
        self._is_new = True
        self.held_bytes = HELD_BYTES * self._writers // ranks
        """How much each rank may hold between flushes. It is less if the root rank writes all."""

    def __contains__(self, dataset: str) -> bool:
        return dataset in self._extents

    @contextmanager
    def editing(self) -> Iterator[Any]:
        """Yield the file as h5py has it open, on the root rank alone."""
        is_new, self._is_new = self._is_new, False
        with self._named_in_errors(), hdf5.editing(self._scratch, is_new) as file:
            yield file

    def reserve(self, file: Any, name: str, shape: tuple[int, ...], dtype: str = "<f8") -> None:
        """While `editing`, create a dataset for the ranks to fill. What they leave out is zero."""
        self._extents[name] = _Extent(
            hdf5.reserve(file, name, shape, dtype) or 0, prod(shape), dtype
        )

    def flush(self) -> None:
        """Have the ranks write what they hold. Raise the first OSError that any of them meets."""
        where = self._name, self._scratch.absolute(), self._extents
        call = ANY_WORKER.call(_flush, *where, self._ranks, self._writers)
        with self._named_in_errors():
            for error in self._comm.reduce(self._ranks, call, chained):
                raise error

    @contextmanager
    def _named_in_errors(self) -> Iterator[None]:
        """Have a failed write name this file, and not another that is being written beside it."""
        try:
            yield
        except OSError as error:
            if error.errno and error.filename in (None, str(self._scratch.absolute())):
                error.filename = str(self._scratch)
            raise


@contextmanager
def writing_striped(comm: Communicator, ranks: int, path: Path) -> Iterator[StripedFile]:
    """Yield a file that replaces `path` atomically. `Unwritten` knows it by its name."""
    with replacing(path) as scratch:
        yield StripedFile(comm, ranks, path.name, scratch)


def _flush(
    worker: Worker, file: str, path: Path, extents: dict[str, _Extent], ranks: int, writers: int
) -> list[OSError]:
    """Send this rank's values to the owners of their stripes, and write those that come."""
    unwritten, outgoing = Unwritten.of(worker), defaultdict[int, list[_Piece]](list)
    for dataset, first, values in unwritten.held.pop(file, ()):
        own, unwritten.bytes = extents[dataset], unwritten.bytes - values.nbytes
        if not 0 <= first <= own.size - values.size:
            raise ValueError(f"some values lie outside the dataset {dataset}")
        data = values.astype(own.dtype, copy=False).tobytes()
        start = at = own.offset + first * np.dtype(own.dtype).itemsize
        while at < start + len(data):
            stripe = at // STRIPE_BYTES
            end = (stripe + 1) * STRIPE_BYTES
            outgoing[stripe % writers].append((at, data[at - start : end - start]))
            at = end
    pieces = chained(list(worker.exchange(ranks, outgoing).values()))
    del outgoing
    try:
        if pieces:  # the root rank syncs what it has written when the file is complete
            _write(path, sorted(pieces), sync=worker.rank > 0)
    except OSError as error:
        return [error]
    return []


def _write(path: Path, pieces: list[_Piece], sync: bool) -> None:
    """Write pieces that are in order into an existing file, with one call for each run of them."""
    runs: list[tuple[int, bytearray]] = []
    for at, data in pieces:
        if runs and at == runs[-1][0] + len(runs[-1][1]):
            runs[-1][1].extend(data)
        else:
            runs.append((at, bytearray(data)))
    descriptor = os.open(path, os.O_WRONLY)
    try:
        for at, run in runs:
            done = 0
            while done < len(run):
                done += os.pwrite(descriptor, memoryview(run)[done:], at + done)
        if sync:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
