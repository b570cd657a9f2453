"""When long work must end."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf


def _never() -> bool:
    return False


@dataclass(frozen=True)
class Deadline:
    """A moment on this process's clock, or sooner if `cancelled` says so."""

    at: float = inf
    cancelled: Callable[[], bool] = _never

    @property
    def seconds(self) -> float:
        return max(self.at - time.monotonic(), 0.0)

    def passed(self) -> bool:
        return self.seconds == 0 or self.cancelled()

    def within(self, seconds: float) -> "Deadline":
        return Deadline(min(self.at, time.monotonic() + seconds), self.cancelled)


NO_DEADLINE = Deadline()
