"""The plans of branch and bound: a dive from a node, and dropping units from the best plan.

Each has the `box` of lower and upper totals that it wants solved next. `advance` takes the result,
and says whether there is a further box.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.methods.barrier.nodes import NodeResult
from hpc_cep.methods.barrier.options import OPTIONS


def rounding_costs(fraction: Floats, steepness: Floats | float) -> Floats:
    """Estimate what rounding down and rounding up add to the cost, in units of one unit's cost.

    At the fraction, more of the unit saves just what it costs. That saving is taken to fall in a
    straight line, by `steepness` over a whole unit, until it is zero.
    """
    rest = 1 - fraction
    up = np.where(steepness * rest < 1, steepness * rest**2 / 2, rest - 1 / (2 * steepness))
    return np.array([steepness * fraction**2 / 2, up])


def is_fractional(totals: Floats) -> Flags:
    return np.asarray(abs(totals - totals.round()) > OPTIONS.branching.nearly_integer)


@dataclass
class NodeDive:
    """A dive from the node with the box `origin`. It takes back a rounding down that proves dear.

    `given_up` has the fraction of each total that is held rounded down, and zero for the others.
    A total whose rounding has been `reversed` is not reversed again.
    """

    origin: Floats
    box: Floats
    given_up: Floats
    reversed: Flags
    rounds: int = 0

    @classmethod
    def starting_in(
        cls, box: Floats, totals: Floats, steepness: Floats, holding: Floats
    ) -> "NodeDive | None":
        """Begin at a node's solution, or return None if that has no fraction."""
        dive = cls(box.copy(), box.copy(), np.zeros(len(totals)), np.zeros(len(totals), bool))
        return dive if dive._round_some(totals, steepness, holding) else None

    def advance(
        self, found: NodeResult, best: float, holding: Floats, sums: sparse.csr_array
    ) -> bool:
        """Reverse the roundings that are regretted, or else round more while `best` can be beaten.

        `sums` has a 1 where a total includes another.
        """
        self.rounds += 1
        if self.rounds >= OPTIONS.branching.most_rounds:
            return False
        if (regretted := self._regrets(np.nan_to_num(found.slopes), holding)).any():
            later = sums @ regretted > 0
            self.box[0, regretted] = self.box[1, regretted] + 1
            self.box[1, later], self.given_up[later] = self.origin[1, later], 0.0
            self.reversed |= regretted
            return True
        return found.cost < best and self._round_some(found.totals, found.steepness, holding)

    def _round_some(self, totals: Floats, steepness: Floats, holding: Floats) -> bool:
        """Round a share of the fractions, the dearest first, and say whether there were any."""
        options, fractional = OPTIONS.branching, np.flatnonzero(is_fractional(totals))
        costs = holding * rounding_costs(totals % 1, steepness)
        count = max(options.least_rounded, int(options.rounded_share * len(fractional)))
        chosen = fractional[np.argsort(-costs.max(axis=0)[fractional], kind="stable")[:count]]
        down, up = (chosen[costs.argmin(axis=0)[chosen] == side] for side in (0, 1))
        self.box[1, down], self.box[0, up] = np.floor(totals[down]), np.ceil(totals[up])
        self.given_up[down], self.given_up[up] = totals[down] % 1, 0.0
        return bool(len(chosen))

    def _regrets(self, slopes: Floats, holding: Floats) -> Flags:
        """Flag the totals for which, by these `slopes`, rounding up would have been cheaper."""
        held = (self.given_up > 0) & ~self.reversed & (slopes < 0)
        steepness = np.where(held, -slopes / holding / np.where(held, self.given_up, 1.0), 1.0)
        down, up = rounding_costs(self.given_up, steepness)
        return np.asarray(held & (down > up))


@dataclass
class Drops:
    """Takes one unit at a time from the plan with these `totals`, and keeps what saves money.

    The first solve shows how much of each last unit is used. The `queue` then has the totals that
    are worth trying, by their estimated saving, and its first is the one that `box` has lowered.
    """

    totals: Floats
    box: Floats
    queue: Ints = field(default_factory=lambda: np.empty(0, int))
    failures: int = 0

    @classmethod
    def from_plan(cls, totals: Floats) -> "Drops":
        return cls(totals, np.array([totals - 1, totals]))

    def advance(
        self, found: NodeResult, best: float, holding: Floats, is_plan: Callable[[Floats], bool]
    ) -> bool:
        """Keep a drop that costs less than `best`, and go on to the next that `is_plan` allows."""
        options = OPTIONS.branching
        if len(self.queue):
            paid, self.queue = found.cost < best, self.queue[1:]
            self.totals, self.failures = (
                (self.box[0], 0) if paid else (self.totals, self.failures + 1)
            )
        elif found.cost < inf:
            down, up = rounding_costs((found.totals - self.box[0]).clip(0, 1), found.steepness)
            saving = holding * (up - down)
            self.queue = np.argsort(-saving, kind="stable")[: np.count_nonzero(saving > 0)]
        while len(self.queue) and self.failures < options.most_failures:
            fewer = self.totals - (np.arange(len(self.totals)) == self.queue[0])
            if is_plan(fewer):
                self.box = np.array([fewer, fewer])
                return True
            self.queue = self.queue[1:]
        return False
