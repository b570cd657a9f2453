"""How a case's profiles reach the other ranks: each reads its own part from a file, if it can."""

import logging
import socket
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hpc_cep.case.case import Case
from hpc_cep.case.profiles import (
    ProfileFile,
    Profiles,
    Source,
    StoredProfile,
    sources,
    whole,
    worth_leaving,
)
from hpc_cep.errors import RunError
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import ANY_WORKER, Worker, chained
from hpc_cep.runtime.shared_folder import is_shared

log = logging.getLogger(__name__)


@contextmanager
def shared_case(
    comm: Communicator, case: Case, folder: Path, name: str = "profiles"
) -> Iterator[Case]:
    """Yield the same case in a form that is sent to other ranks without its large profiles.

    Those that are in no file which all ranks see, as in a case that is derived from the stored one,
    are written to `name`.part in `folder` meanwhile. If the ranks do not see that folder either,
    the profiles travel with the case. No rank may be busy.
    """
    scratch, given = folder / f"{name}.part", sources(case.profiles)
    scratch.unlink(missing_ok=True)  # which a killed job may have left
    if comm.size == 1 or not worth_leaving(given) or not is_shared(comm, folder):
        yield case
        return
    stored = {key: own for key, own in given.items() if isinstance(own, StoredProfile)}
    seen = {file: _offer(comm, file) for file in {own.file for own in stored.values()}}
    others = {
        key: own for key, own in given.items() if not (key in stored and seen[stored[key].file])
    }
    try:
        if unseen := worth_leaving(others):
            written = _written(scratch, {key: given[key] for key in unseen})
            if not _offer(comm, written[unseen[0]].file):
                log.warning("Some ranks cannot read %s, so all get the whole series.", scratch)
            case = case.with_same_profiles(Profiles({**given, **written}))
        yield case
    finally:
        scratch.unlink(missing_ok=True)


def _offer(comm: Communicator, file: ProfileFile) -> bool:
    """Find out whether every rank can open a file of profiles, and if so, mark it as shared."""
    if not file.is_in_place:
        return False
    if not file.is_shared:
        call = ANY_WORKER.call(_hosts_without, file.path, file.mark)
        if blind := comm.reduce(comm.size, call, chained):
            log.debug("The ranks on %s cannot read %s.", blind[0], file.path)
        file.is_shared = not blind
    return file.is_shared


def _hosts_without(_: Worker, path: Path, mark: tuple[int, int]) -> list[str]:
    """Return this rank's host if it does not find the file that has this mark."""
    try:
        ProfileFile(path, mark)
    except (OSError, RunError):
        return [socket.gethostname()]
    return []


def _written(path: Path, profiles: Mapping[str, Source]) -> dict[str, StoredProfile]:
    """Write profiles end to end, after a head that tells this file from any other."""
    offsets = {}
    with path.open("wb") as raw:
        raw.write(uuid.uuid4().bytes)
        for name, own in profiles.items():
            offsets[name] = raw.tell()
            raw.write(np.ascontiguousarray(whole(own), float).data)
    file = ProfileFile(path)
    return {
        name: StoredProfile(file, offsets[name], own.shape[:2]) for name, own in profiles.items()
    }
