"""Profiles that stay in a file, so that each rank reads only the steps that it works on."""

import os
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.errors import RunError

KEPT_BYTES = 2**20
"""Profiles stay in memory if all of them take no more than this."""
_HEAD_BYTES, _ITEM = 2**13, np.dtype(float).itemsize


class ProfileFile:
    """An open file that holds profiles. It can still be read once it is moved or replaced.

    It is read by `pread`. A memory map would count whole runs of pages as the rank's own memory.
    """

    def __init__(self, path: Path, mark: tuple[int, int] | None = None) -> None:
        """Open a file. If another rank gives its `mark`, raise RunError unless it is that file."""
        self.path, self._descriptor = path.absolute(), os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        head = os.pread(self._descriptor, _HEAD_BYTES, 0)
        self.mark = os.fstat(self._descriptor).st_size, zlib.crc32(head)
        """The file's size, and a checksum of its head, which has a digest of what follows."""
        self.is_shared = mark is not None
        """Whether every rank is known to find this file at `path`."""
        if mark not in (None, self.mark):
            raise RunError(f"{path}: it is not the file that rank 0 has read")

    def __reduce__(self) -> tuple[Any, ...]:
        return ProfileFile, (self.path, self.mark)

    @property
    def is_in_place(self) -> bool:
        """Whether `path` still leads to this file."""
        with suppress(OSError):
            return os.path.samestat(os.fstat(self._descriptor), self.path.stat())
        return False

    def read(self, offset: int, count: int) -> Floats:
        """Return so many numbers, from a byte offset on."""
        values = np.empty(count)
        left = values.data.cast("B") if count else memoryview(b"")
        try:
            while len(left):
                if not (size := os.preadv(self._descriptor, [left], offset)):
                    raise RunError(f"{self.path}: it has been cut short while it was in use")
                left, offset = left[size:], offset + size
        except OSError as error:
            raise RunError(f"{self.path}: it cannot be read: {error.strerror}") from None
        return values


@dataclass(frozen=True)
class StoredProfile:
    """A profile in a file: its scenarios lie end to end from the byte `offset` on.

    It is pickled as its place if other ranks can read it there, and otherwise as its values.
    """

    file: ProfileFile
    offset: int
    shape: tuple[int, int]
    dtype = np.dtype(float)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.file.is_shared and self.file.is_in_place:
            return StoredProfile, (self.file, self.offset, self.shape)
        return np.asarray, (self.whole(),)

    @property
    def nbytes(self) -> int:
        return _ITEM * self.shape[0] * self.shape[1]

    def __getitem__(self, at: tuple[int, slice | Ints]) -> Floats:
        """Read one scenario's values in some steps, given as a rising slice or by their numbers."""
        scenario, steps = range(self.shape[0])[at[0]], at[1]
        if isinstance(steps, slice):
            first, stop, stride = steps.indices(self.shape[1])
            steps = slice(None, None, stride)
        else:
            first, stop = (int(steps.min()), int(steps.max()) + 1) if len(steps) else (0, 0)
            steps = steps - first
        offset = self.offset + _ITEM * (scenario * self.shape[1] + first)
        return self.file.read(offset, max(stop - first, 0))[steps]

    def whole(self) -> Floats:
        """Read the values of all scenarios and steps."""
        return self.file.read(self.offset, self.shape[0] * self.shape[1]).reshape(self.shape)


Source = Floats | StoredProfile


class Profiles(Mapping[str, Floats]):
    """Profiles of which some are in files. Looking one up reads all of it, and nothing is kept."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        self.sources = sources

    def __getitem__(self, name: str) -> Floats:
        return whole(self.sources[name])

    def __contains__(self, name: object) -> bool:
        return name in self.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)


def sources(profiles: Mapping[str, Floats]) -> Mapping[str, Source]:
    """Return profiles without reading any. Each has a `shape`, and takes `[scenario, steps]`."""
    return profiles.sources if isinstance(profiles, Profiles) else profiles


def whole(source: Source) -> Floats:
    """Return a profile as an array, wherever it is."""
    return source.whole() if isinstance(source, StoredProfile) else source


def worth_leaving(profiles: Mapping[str, Any]) -> list[str]:
    """Return the names of those arrays or HDF5 datasets that are better left in a file."""
    names = [name for name, own in profiles.items() if own.shape[1] > 1]
    return names if sum(profiles[name].nbytes for name in names) > KEPT_BYTES else []
