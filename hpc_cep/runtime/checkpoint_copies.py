"""Copy or remove a checkpoint together with the files of its shards."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path

from hpc_cep import hdf5
from hpc_cep.files import replacing
from hpc_cep.runtime import shard_files
from hpc_cep.runtime.checkpoint import CURRENT, PREVIOUS, places_of, read_file

log = logging.getLogger(__name__)


def copy_checkpoint(source: Path, target: Path) -> None:
    """Give the folder `target` the newest checkpoint of `source`, whose run may be going on.

    What is written of a file of shards never changes, so a hard link serves where one can be made.
    Files in `target` that its checkpoints no longer need are removed.
    """
    for _ in range(3):  # the run may remove shards before they are copied
        for name in (CURRENT, PREVIOUS):
            if (gone := _copy_with_shards(source / name, target)) is not None:
                break
        if not gone:
            break
    needed: set[str] = set()
    for path in (target / CURRENT, target / PREVIOUS):
        with suppress(*hdf5.DAMAGE):
            needed |= {own.file for own in places_of(read_file(path))}
    for path in target.glob(shard_files.PATTERN):
        if path.name not in needed:
            path.unlink()


def _copy_with_shards(path: Path, target: Path) -> set[str] | None:
    """Copy a checkpoint unless it cannot be read, and return the files of shards that were gone."""
    try:
        data = path.read_bytes()
        needed = {own.file for own in places_of(read_file(path, data))}
    except FileNotFoundError:
        return None
    except hdf5.DAMAGE as error:
        log.warning("%s cannot be read (%s).", path, error)
        return None
    gone = {name for name in needed if not _link(path.with_name(name), target / name)}
    with replacing(target / CURRENT) as scratch:
        scratch.write_bytes(data)
    return gone


def remove_checkpoints(folder: Path) -> None:
    """Remove a run's checkpoints."""
    for path in (folder / PREVIOUS, folder / CURRENT, *folder.glob(shard_files.PATTERN)):
        path.unlink(missing_ok=True)


def _link(source: Path, target: Path) -> bool:
    """Give a file a second name, or else copy it, and say whether it was there."""
    try:
        with replacing(target) as scratch:
            scratch.unlink(missing_ok=True)
            try:
                scratch.hardlink_to(source)
            except OSError:
                shutil.copyfile(source, scratch)
    except FileNotFoundError:
        return False
    return True
