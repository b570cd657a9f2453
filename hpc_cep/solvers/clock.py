"""When a computation must end: at a time on the wall clock, or after a counted amount of work.

Only the user's time limit and signals use the wall clock. A method that shares its effort between
tasks measures them in work, so that a seeded run on one rank repeats exactly. Work is counted from
the solvers' iterations and the size of their matrices, in units of about one second of one core.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from threading import Lock
from typing import Any

_work, _counting = 0.0, Lock()


def count_work(amount: float) -> None:
    """Add to the work that this process has done."""
    global _work
    # Multiples of a power of two add exactly, so differences do not depend on earlier runs.
    with _counting:
        _work += round(amount * 2**24) / 2**24


def work_done() -> float:
    """Return the work that this process has done. Only differences have a meaning."""
    return _work


def _never() -> bool:
    return False


@dataclass(frozen=True)
class Deadline:
    """The moment `at` on the monotonic clock, or sooner if `cancelled` or at `work_limit`.

    Sent to another process, a deadline keeps the time and the work that it has left.
    """

    at: float = inf
    cancelled: Callable[[], bool] = _never
    work_limit: float = inf

    @property
    def seconds(self) -> float:
        """The wall time that is left."""
        return max(self.at - time.monotonic(), 0.0)

    @property
    def work(self) -> float:
        """The work that is left."""
        return max(self.work_limit - _work, 0.0)

    def passed(self) -> bool:
        return self.seconds == 0 or self.work == 0 or self.cancelled()

    def within(self, seconds: float) -> "Deadline":
        """Return the earlier of this deadline and one so many seconds from now."""
        return replace(self, at=min(self.at, time.monotonic() + seconds))

    def within_work(self, work: float) -> "Deadline":
        """Return the earlier of this deadline and one after so much more work."""
        return replace(self, work_limit=min(self.work_limit, _work + work))

    def share(self, fraction: float) -> "Deadline":
        """Return a deadline with this fraction of the time and of the work that are left."""
        return self.within(fraction * self.seconds).within_work(fraction * self.work)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_now, (self.seconds, self.work)


def _from_now(seconds: float, work: float) -> Deadline:
    return Deadline().within(seconds).within_work(work)


NO_DEADLINE = Deadline()
