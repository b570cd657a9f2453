"""Read a study on the root rank, while the other ranks decompress its large arrays."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hpc_cep.case.case import CheckedStudy
from hpc_cep.formats.study import read_study
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import ANY_WORKER, R, Remote, Worker


def read_on_ranks(comm: Communicator, path: Path, overrides: Sequence[str]) -> CheckedStudy:
    """Return what `read_study` does. No rank may be busy."""
    return read_study(path, overrides, _Ranks(comm) if comm.size > 1 else None)


class _Ranks:
    """A job's ranks as `Readers`."""

    def __init__(self, comm: Communicator) -> None:
        self._comm, self.count = comm, comm.size

    def each(self, read: Callable[..., R], arguments: Sequence[tuple[Any, ...]]) -> list[R]:
        workers = (Remote[Worker](rank, ANY_WORKER.name) for rank in range(len(arguments)))
        calls = zip(workers, arguments, strict=True)
        return self._comm.call([worker.call(_apply, read, own) for worker, own in calls])


def _apply(_: Worker, read: Callable[..., R], arguments: tuple[Any, ...]) -> R:
    return read(*arguments)
