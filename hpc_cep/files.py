"""Writing files so that they appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[Path]:
    """Yield a scratch path; once written and synced, it takes the place of `path`.

    The file it displaces is kept as `keep_as`, if that is given.
    """
    scratch = path.with_name(path.name + ".part")
    try:
        yield scratch
        _sync(scratch)
        if keep_as is not None and path.exists():
            path.replace(keep_as)
        scratch.replace(path)
        _sync(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
