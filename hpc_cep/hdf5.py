"""Our own HDF5 files, on file systems that fill up and that may have no locks."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from hpc_cep.files import replacing

DAMAGE = OSError, KeyError, ValueError, RuntimeError, TypeError
"""What reading a damaged file can raise."""


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """Open a file without a lock, which it does not need, since it is never written in place.

    Given a path, HDF5 would refuse a file that the user's own h5py has open with a lock.
    """
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        yield file


def as_text(value: Any) -> str:
    """Convert a value that h5py has read, which may be bytes, to a string."""
    return value.decode() if isinstance(value, bytes) else str(value)


@contextmanager
def writing(path: Path, keep_as: Path | None = None) -> Iterator[Any]:
    """Yield a new HDF5 file that replaces `path` atomically, keeping the old one as `keep_as`."""
    with replacing(path, keep_as) as scratch, editing(scratch, is_new=True) as file:
        yield file


@contextmanager
def editing(scratch: Path, is_new: bool) -> Iterator[Any]:
    """Yield an HDF5 file that nothing reads yet, to be written in place.

    The file has the 1.10 layout, from which on HDF5 checks its own structures as it reads them.
    """
    with _DeferredErrorFile(scratch, "w+" if is_new else "r+") as raw:
        try:
            with h5py.File(raw, "w" if is_new else "r+", libver=("v110", "v110")) as file:
                file.raw = raw
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def reserve(file: Any, name: str, shape: tuple[int, ...], dtype: str) -> int | None:
    """Create a dataset in one piece without writing it, and return its offset if it has one."""
    how = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    how.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    how.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    offset: int | None = file.create_dataset(name, shape, dtype, dcpl=how).id.get_offset()
    return offset


def require_room(file: Any) -> None:
    """Raise if a write has failed. Call this often for a large file: failed writes use memory."""
    if file.raw.failure is not None:
        raise file.raw.failure


class _DeferredErrorFile(io.FileIO):
    """A file that records a failed write in `failure`, and hides it from HDF5.

    HDF5 cannot close a file after a failed write, and may crash. It also reads back what it wrote,
    so what the disk refuses is kept in memory.
    """

    failure: OSError | None = None
    _refused: tuple[tuple[int, bytes], ...] = ()

    def write(self, data: Any) -> int:
        """Write `data`, or keep it in memory if the disk refuses, and always report success."""
        start = self.tell()
        left = everything = memoryview(data).cast("B")
        try:
            while len(left) and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        if len(left):
            self._refused += ((start, bytes(everything)),)
        return len(everything)

    def readinto(self, buffer: Any) -> int:
        """Fill `buffer` from the disk, overlaid with the writes that the disk refused."""
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for at, data in self._refused:
            low, high = max(at, start), min(at + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        """Resize the file, recording any failure instead of raising it."""
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0
