"""`RankReaders`: the ranks of a job, each of which reads its own share of a run's results."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from hpc_cep.case.case import Case
from hpc_cep.errors import RunError, explained
from hpc_cep.results import names
from hpc_cep.results.audit.shares import ALONE, R, Share
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import ANY_WORKER, Worker, chained
from hpc_cep.runtime.shared_folder import is_shared


class RankReaders:
    """The `Readers` of a run directory: all ranks, or the root rank if others do not see it."""

    def __init__(self, comm: Communicator, folder: Path) -> None:
        self._comm, self._folder = comm, folder

    def share(
        self,
        case: Case,
        most_ranks: int,
        work: Callable[[Case, Share], R],
        combine: Callable[[list[R]], R],
    ) -> R:
        """Have some ranks each do their share of the `work`, and combine the results in order.

        The case is sent only if the ranks do not hold it already. An error on any rank is raised
        here once all have finished, so the job can go on.
        """
        comm, ranks = self._comm, min(self._comm.size, most_ranks)
        if ranks == 1 or comm.is_busy or not self._is_shared():
            return ALONE.share(case, 1, work, combine)
        # The ranks are given the same model or none.
        held = _case_of(comm.worker) is case and comm.reduce(ranks, ANY_WORKER.call(_has_case), all)
        call = ANY_WORKER.call(_do_share, None if held else case, ranks, work)
        if isinstance(found := comm.reduce(ranks, call, partial(_combined, combine)), RunError):
            raise found
        return found

    def _is_shared(self) -> bool:
        """Say whether all ranks see the run, which may be in a folder that cannot be written."""
        try:
            return is_shared(self._comm, self._folder)
        except OSError:
            call = ANY_WORKER.call(_size_of, self._folder.absolute() / names.OPERATION)
            sizes = self._comm.reduce(self._comm.size, call, chained)
            return len(set(sizes)) == 1


def _size_of(_: Worker, path: Path) -> list[int | None]:
    try:
        return [path.stat().st_size]
    except OSError:
        return [None]


def _case_of(worker: Worker) -> Case | None:
    return getattr(worker.model, "case", None)


def _has_case(worker: Worker) -> bool:
    return _case_of(worker) is not None


def _do_share(worker: Worker, case: Case | None, ranks: int, work: Callable[..., Any]) -> Any:
    try:
        return work(case or _case_of(worker), Share(worker.rank, ranks))
    except Exception as error:
        return explained(error, f"rank {worker.rank}")


def _combined(combine: Callable[[list[Any]], Any], results: list[Any]) -> Any:
    errors = [own for own in results if isinstance(own, RunError)]
    return errors[0] if errors else combine(results)
