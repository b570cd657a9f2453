"""Waiting for other ranks."""

import os
import threading
import time
from collections.abc import Callable
from math import exp

# A rank that sleeps wakes late, and in lockstep that puts the others to sleep too. But one that
# stays awake on a shared core takes time from those that it waits for.
_AWAKE_SECONDS, _AWAKE_IF_SHARED = 0.1, 1e-4
# A thread has a core to itself if, over about so many seconds awake, it has got this share of one.
_MEMORY_SECONDS, _OWN_SHARE = 0.5, 0.8


class _Core(threading.local):
    """Measures the share of a core that the calling thread gets while it is awake."""

    def __init__(self) -> None:
        self._wall = self._cpu = self.waited = 0.0
        self.wake()

    def wake(self) -> None:
        """Measure from now on, so that a sleep which has just ended does not count."""
        self._since = time.monotonic(), time.thread_time()

    def is_own(self) -> bool:
        """Take in the time since the last call, and say whether the core is the thread's alone."""
        before = self._since
        self.wake()
        wall, cpu = self._since[0] - before[0], self._since[1] - before[1]
        kept = exp(-wall / _MEMORY_SECONDS)
        self._wall, self._cpu = kept * self._wall + wall, kept * self._cpu + cpu
        return self._cpu >= _OWN_SHARE * self._wall


_core = _Core()


def wait(ready: Callable[[], bool]) -> None:
    """Poll until `ready`, yielding the core between polls. MPI's own waits starve busy ranks."""
    began = time.monotonic()
    while not ready():
        awake = _AWAKE_SECONDS if _core.is_own() else _AWAKE_IF_SHARED
        if (waited := time.monotonic() - began) < awake:
            os.sched_yield()
        else:
            time.sleep(min(waited / 20, 2e-3))
            _core.wake()
    _core.waited += time.monotonic() - began


def busy_seconds() -> float:
    """Return the wall time without the calling thread's waits. Only differences have a meaning."""
    return time.monotonic() - _core.waited
