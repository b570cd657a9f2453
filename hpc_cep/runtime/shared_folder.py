"""Whether all ranks see the same folder, so that each can read and write its own part of a file."""

import logging
import socket
import time
import uuid
from pathlib import Path
from weakref import WeakKeyDictionary

from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import ANY_WORKER, Worker, chained

log = logging.getLogger(__name__)
_PATIENCE_SECONDS = 2.0
_KNOWN = WeakKeyDictionary[Communicator, dict[int, bool]]()


def is_shared(comm: Communicator, folder: Path) -> bool:
    """Say whether every rank sees the root rank's `folder`, and if not, warn once.

    No rank may be busy the first time that a file system is asked about. Other ranks must be given
    absolute paths, as their working directories may differ.
    """
    if comm.size == 1:
        return True
    known, device = _KNOWN.setdefault(comm, {}), folder.stat().st_dev
    if device not in known:
        probe = folder.resolve() / f"probe-{uuid.uuid4().hex}.part"
        probe.touch()
        try:
            blind = comm.reduce(comm.size, ANY_WORKER.call(_hosts_without, probe), chained)
        finally:
            probe.unlink(missing_ok=True)
        if blind:
            log.warning(
                "The ranks on %s do not see %s. So rank 0 reads and writes for all ranks, which "
                "is slow on many; a file system that all nodes share avoids that.",
                blind[0], folder,
            )  # fmt: skip
        known[device] = not blind
    return known[device]


def _hosts_without(_: Worker, probe: Path) -> list[str]:
    """Return this rank's host if it does not see the file. A network file system may be late."""
    give_up = time.monotonic() + _PATIENCE_SECONDS
    while not probe.exists():
        if time.monotonic() > give_up:
            return [socket.gethostname()]
        time.sleep(0.1)
    return []
