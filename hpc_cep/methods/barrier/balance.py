"""When and how the blocks are dealt out anew, so that a slow rank does not hold up the rest.

Every Newton step waits for the slowest rank. A new deal builds all blocks again, which costs as
much as several steps. So it comes only once an imbalance has lasted, and has already cost as much.
"""

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.methods.barrier.options import OPTIONS


class Balance:
    """Watches a solve whose ranks have the runs of blocks between these `starts`.

    `set_up_seconds` are what it took to build and start that solve.
    """

    def __init__(self, starts: Ints, set_up_seconds: float) -> None:
        self._starts, self._set_up_seconds = starts, set_up_seconds
        self._loads: list[Floats] = []
        """The loads of the reviews since the last at which the ranks were balanced well enough."""

    def review(self, load: Floats) -> Ints | None:
        """Return new `starts` if they pay. `load` has each rank's latest busy seconds and work."""
        options, self._loads = OPTIONS.balance, [*self._loads, load]
        if not (load > 0).all():
            self._loads = []
            return None
        starts = self._even_starts(sum(self._loads[1:], self._loads[0]))
        taken = np.array([own[:, 0].max() for own in self._loads])
        saved = taken - [self._seconds_with(starts, own) for own in self._loads]
        if (saved < options.least_saving * taken).any():
            self._loads = []
            return None
        cost = max(self._set_up_seconds * (1 - saved.sum() / taken.sum()), options.least_seconds)
        return starts if len(taken) > 1 and saved.sum() > cost else None

    def _work_before(self, load: Floats) -> Floats:
        """Return the work of all the blocks before each, and in the end of all."""
        return np.interp(
            np.arange(self._starts[-1] + 1), self._starts, np.r_[0, load[:, 1].cumsum()]
        )

    def _even_starts(self, load: Floats) -> Ints:
        """Give each rank work in proportion to its speed, and at least one block."""
        speeds, work = np.r_[0, (load[:, 1] / load[:, 0]).cumsum()], self._work_before(load)
        starts = np.interp(speeds / speeds[-1] * work[-1], work, np.arange(len(work))).round()
        rank = np.arange(len(starts))
        spare = np.maximum.accumulate(starts.astype(int) - rank).clip(max=len(work) - len(rank))
        return spare + rank

    def _seconds_with(self, starts: Ints, load: Floats) -> float:
        """Estimate how long the slowest rank would have taken with other `starts`."""
        return float((np.diff(self._work_before(load)[starts]) * load[:, 0] / load[:, 1]).max())
