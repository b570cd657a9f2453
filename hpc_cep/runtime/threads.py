"""How many threads each rank uses. That belongs to the job, so it is no part of the study."""

import logging
import os
import socket
from collections import Counter

from hpc_cep.errors import InputError
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import ANY_WORKER, Worker
from hpc_cep.solvers import threads

log = logging.getLogger(__name__)
VARIABLE = "HPC_CEP_THREADS"
Cores = tuple[str, set[int]]
"""A rank's host, and the cores that it may run on there."""


def asked() -> int:
    """Return the number of threads for each rank that the environment asks for."""
    text = os.environ.get(VARIABLE, "").strip() or "1"
    if not (text.isdecimal() and int(text)):
        raise InputError(f"{VARIABLE}: '{text}' is not a number of threads, such as 1 or 4")
    return int(text)


def apply(comm: Communicator) -> None:
    """Give every rank the threads that the root rank's environment asks for, if there are cores."""
    count = wanted = asked()
    if wanted > 1:
        count = min(wanted, cores_for_each(comm.everywhere(_cores)))
        if count < wanted:
            log.warning(
                "%s is %d, but some rank has only %d core%s to itself.",
                VARIABLE, wanted, count, "s" * (count > 1),
            )  # fmt: skip
        log.info("Each rank uses up to %d thread%s.", count, "s" * (count > 1))
    if count != threads.count():
        comm.broadcast(ANY_WORKER.call(_set_count, count))


def cores_for_each(ranks: list[Cores]) -> int:
    """Return how many cores every rank can have. Those of a host may be bound to the same ones."""
    on_host, alike = Counter(host for host, _ in ranks), Counter[tuple[str, frozenset[int]]]()
    of_host: dict[str, set[int]] = {host: set() for host in on_host}
    for host, cores in ranks:
        of_host[host] |= cores
        alike[host, frozenset(cores)] += 1
    shares = [len(of_host[host]) // count for host, count in on_host.items()]
    return max(min(*shares, *(len(cores) // count for (_, cores), count in alike.items())), 1)


def _cores(_: Worker) -> Cores:
    bound = getattr(os, "sched_getaffinity", None)
    return socket.gethostname(), bound(0) if bound else set(range(os.cpu_count() or 1))


def _set_count(_: Worker, count: int) -> None:
    threads.set_count(count)
