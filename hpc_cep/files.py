"""Writes that appear complete or not at all, and the folders that ship with the package."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path


def shipped(name: str) -> Path:
    """Return a folder that is inside the package in a wheel, and beside it in a checkout."""
    here = Path(__file__).parent
    return here / name if (here / name).is_dir() else here.parent / name


@contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[Path]:
    """Yield a scratch path; once written and synced, it takes the place of `path`.

    The file it displaces is kept as `keep_as`, if that is given.
    """
    scratch = path.with_name(path.name + ".part")
    try:
        yield scratch
        fsync(scratch)
        if keep_as is not None and path.exists():
            _keep_backup(path, keep_as)
        scratch.replace(path)
        fsync(path.parent)
    except OSError as error:
        if error.errno and error.filename in (None, str(scratch)):
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def scratch_folder(path: Path) -> Iterator[Path]:
    """Empty the folder `path`, yield a new one within it, and then remove both.

    The inner name is never used again. So if a job is suspended and loses its lock, none of its
    ranks can write into the files of the job that has taken over.
    """
    shutil.rmtree(path, ignore_errors=True)
    (scratch := path / uuid.uuid4().hex).mkdir(parents=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(OSError):
            path.rmdir()


@contextmanager
def replacing_together(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a scratch folder, whose files then replace those with these `names` in `folder`.

    The last name is removed first and restored last, so if it is there, the others are complete.
    """
    with scratch_folder(folder / "results.part") as scratch:
        try:
            yield scratch
        except OSError as error:
            if error.filename and Path(error.filename).parent == scratch:
                error.filename = str(folder / Path(error.filename).name)
            raise
        (folder / names[-1]).unlink(missing_ok=True)
        for name in names:
            fsync(folder)
            if (scratch / name).exists():
                (scratch / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        fsync(folder)


def copy_folder(source: Path, target: Path) -> None:
    """Copy a folder so that `target` appears complete or not at all."""
    scratch = target.with_name(target.name + ".part")
    shutil.rmtree(scratch, ignore_errors=True)
    shutil.copytree(source, scratch).replace(target)


def _keep_backup(path: Path, keep_as: Path) -> None:
    """Keep the file at `path` as `keep_as`, if possible by a hard link, so `path` never lapses."""
    keep_as.unlink(missing_ok=True)
    try:
        keep_as.hardlink_to(path)
    except OSError:
        path.replace(keep_as)


def fsync(path: Path) -> None:
    """Have a file's content, or a folder's entries, written to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)
