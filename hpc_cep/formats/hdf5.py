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


def reading(path: Path) -> Any:
    """A file is never written in place, so it needs no lock."""
    return h5py.File(path, "r", locking=False)


@contextmanager
def writing(path: Path, keep_as: Path | None = None) -> Iterator[Any]:
    """As `replacing`. From its 1.10 layout on, HDF5 checks its own structures as it reads them."""
    with replacing(path, keep_as) as scratch, _Forgiving(scratch, "w+") as raw:
        try:
            with h5py.File(raw, "w", libver=("v110", "v110")) as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


class _Forgiving(io.FileIO):
    """HDF5 cannot close a file after a failed write, and may crash. So it is never told of one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while len(left) and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0
