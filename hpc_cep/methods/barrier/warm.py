"""The barrier method's warm start: the iterates that it needs, and when to give it up."""

import logging

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.methods.barrier.iterates import in_units
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.runtime.messages import State
from hpc_cep.solvers.barrier.path import Measures
from hpc_cep.solvers.barrier.presolve import Units

log = logging.getLogger(__name__)


def inherited_iterates(state: State, old: Units, new: Units) -> State:
    """Return the `last` and the `early` iterate in a barrier hub's state, in the `new` units.

    Either stands in for the other if that is missing. The result is empty if both are.
    """
    kept = state.get("kept", {})
    relaxed = state.get("iterate") if state.get("stage") == 0 else None
    last = relaxed or kept.get("last") or kept.get("early")
    if not last or "y" not in last:
        return {}
    return {"last": in_units(last, old, new), "early": in_units(kept.get("early", last), old, new)}


class KeptIterates:
    """The iterates of the relaxation that a checkpoint holds only for later runs to start from.

    `early` is the first with a gap of about half the objective. `last` is kept if another solve or
    another hub follows. Single precision is enough for both.
    """

    def __init__(self, state: State) -> None:
        self.state, self._was_wide = dict(state), False

    def observe(self, solve: DistributedSolve, measures: Measures, size: float) -> None:
        """Keep the present iterate if it is the early one. `size` is that of the objective."""
        is_wide = measures.complementarity > OPTIONS.warm.early_gap * size
        if not is_wide and (self._was_wide or "early" not in self.state):
            self.keep("early", solve)
        self._was_wide = is_wide

    def keep(self, name: str, solve: DistributedSolve) -> None:
        self.state = self.state | {name: solve.state(np.float32)}

    def start_warm(self, solve: DistributedSolve, earlier: State, least_size: float) -> str:
        """Move a solve that has just started to a point near an `earlier` run's iterates.

        Return "", or else why it stays at its cold start. `least_size` is the least that the
        objective counts as, in the solve's units.
        """
        if not (last := solve.fitted(earlier["last"])):
            return "the presolved blocks have other sizes"
        early = solve.fitted(earlier["early"]) or last  # if it has fewer screened rows
        if not _move_between(solve, last, early, least_size):
            return "the numbers have changed too much"
        self.state = self.state | {"early": early}
        return ""


def _move_between(solve: DistributedSolve, last: State, early: State, least_size: float) -> bool:
    """Move a solve to a point between two iterates, unless its program has changed too much."""
    options, (change, objective) = OPTIONS.warm, solve.load_earlier(last, early)
    size = max(abs(objective), least_size)
    if not (change := change / size) <= options.largest_change:
        solve.start(None)
        return False
    usual = np.clip(options.small_change_factor * change, options.least_gap, options.usual_gap)
    wanted = max(float(usual), options.large_change_factor * change)
    gap = solve.start_warm(wanted * size).complementarity / size
    log.debug(
        "The change is about %.2g%% of the objective; starting at %.3g%%.", 100 * change, 100 * gap
    )
    return True


def is_blocked(residuals_left: Floats) -> bool:
    """Say whether the last steps from a warm start have removed too little of its residuals.

    `residuals_left` has the share of them that was left at the start, and after each step.
    """
    left, window = residuals_left, OPTIONS.warm.window
    return len(left) > window and left[-1] > max(left[-1 - window] / 2, OPTIONS.warm.absorbed)
