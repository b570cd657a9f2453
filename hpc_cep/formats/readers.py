"""Other processes that may decompress parts of a large input file for the one that reads it."""

import os
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

R = TypeVar("R")
_HEAD_BYTES = 2**16


class Readers(Protocol):
    """So many processes, of which the caller is the first. The others may not see its files."""

    count: int

    def each(self, read: Callable[..., R], arguments: Sequence[tuple[Any, ...]]) -> list[R]:
        """Call a module's function on the first processes at once, each with its own arguments."""


def stamp(path: Path) -> tuple[int, int, int]:
    """Return what tells a file from another that has the same path on another machine."""
    with path.open("rb") as raw:
        status = os.fstat(raw.fileno())
        return status.st_size, int(status.st_mtime), zlib.crc32(raw.read(_HEAD_BYTES))
