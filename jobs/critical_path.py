"""Run `hpc-cep` under mpiexec, and print how long it would take with a core for every rank.

    mpiexec -n 8 python jobs/critical_path.py [--slow FACTOR] run study.toml --out DIR

The estimate is the root rank's CPU time between its calls to the ranks, plus that of the busiest
rank in each call. It leaves out start-up, messages and all waiting, so the ranks may share cores.
With `--slow`, every task of a list takes FACTOR times as long on the last rank.
"""

import importlib
import sys
import time
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from hpc_cep.runtime import waiting

_waited = 0.0


def as_waiting(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function whose CPU time does not count as busy."""

    def call(*arguments: Any) -> Any:
        global _waited
        before, began, result = _waited, time.thread_time(), function(*arguments)
        _waited = before + time.thread_time() - began
        return result

    return call


# Before the modules that use it are imported.
waiting.wait = as_waiting(waiting.wait)

from hpc_cep import cli  # noqa: E402
from hpc_cep.reliability.simulator import Simulator  # noqa: E402
from hpc_cep.runtime.communicator import Communicator  # noqa: E402
from hpc_cep.runtime.lockstep import Lockstep  # noqa: E402
from hpc_cep.runtime.pool_worker import PoolWorker  # noqa: E402
from hpc_cep.runtime.services import Worker  # noqa: E402
from hpc_cep.solvers import helper_process  # noqa: E402


def busy_seconds() -> float:
    return time.thread_time() - _waited


def record(owner: type, *names: str) -> list[tuple[float, float, float]]:
    """Return a list that gets each outermost call's moment, and the busy seconds at its ends."""
    spans, depth = list[tuple[float, float, float]](), [0]

    def recorded(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(*arguments: Any) -> Any:
            began, busy, depth[0] = time.monotonic(), busy_seconds(), depth[0] + 1
            try:
                return method(*arguments)
            finally:
                depth[0] -= 1
                spans.extend([] if depth[0] else [(began, busy, busy_seconds())])

        return call

    for name in names:
        setattr(owner, name, recorded(getattr(owner, name)))
    return spans


def slow_down(owner: type, name: str, factor: float) -> None:
    """Have a method keep its core busy for `factor` times as long as it needs."""
    method = getattr(owner, name)

    @wraps(method)
    def call(*arguments: Any) -> Any:
        began, result = busy_seconds(), method(*arguments)
        ends = began + factor * (busy_seconds() - began)
        while busy_seconds() < ends:
            pass
        return result

    setattr(owner, name, call)


def main() -> None:
    world = MPI.COMM_WORLD
    if sys.argv[1] == "--slow":
        factor, sys.argv[1:3] = float(sys.argv[2]), []
        if world.rank == world.size - 1:
            slow_down(PoolWorker, "apply", factor)
            slow_down(Simulator, "losses", factor)
    helper_process.is_large = lambda _: False  # which keeps all work in the rank's own thread
    Lockstep._from_all = as_waiting(Lockstep._from_all)
    Worker.communicator = as_waiting(Worker.communicator)
    spans = record(Worker, "answer") if world.rank else record(Communicator, "call", "reduce")
    importlib.import_module("hpc_cep.model.expansion")
    threadpool_limits(1)
    try:
        cli.main()
    except SystemExit:
        every = world.gather(np.reshape(spans, (-1, 3)).T)
    if every is not None:
        starts, before, after = every[0]
        by_rank = [
            np.bincount(np.searchsorted(starts, at, "right") - 1, end - began, len(starts))
            for at, began, end in every
        ]
        between, within = (before[1:] - after[:-1]).sum(), np.max(by_rank, axis=0).sum()
        print(f"Critical path: {within:.1f} CPU s in calls, and {between:.1f} between them.")
        print("In calls, by rank:", ", ".join(f"{row.sum():.1f}" for row in by_rank))


if __name__ == "__main__":
    main()
