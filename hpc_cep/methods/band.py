"""Prices at which a block may trade its share of each tally, in place of being held to it.

A block that is held to too small a share sheds load, which is slow to solve and gives a steep cut
from far away. Within a band around the master's own price, every cut is about the trade-off that
matters. The cuts stay valid, since trading only relaxes a block.
"""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.tallies import tally_prices, typical_prices

_WIDTH = 1.3
_MOMENTUM = 1.5
_FASTEST_FALL = 4
# As multiples of the typical price: where a price counts as none, the least that an overshoot
# costs, and where trade stops, so that walls can prove a limit out of reach.
_NONE, _LEAST_FINE, _NO_TRADE = 1e-2, 0.1, 100.0


@dataclass(frozen=True)
class Band:
    """As `tally_prices`. `ends` are what a block gets for less, and what it pays for more."""

    prices: Floats
    ends: Floats

    @classmethod
    def first(cls, problem: Problem) -> "Band":
        count = len(problem.probability) * len(problem.layout.years)
        prices = np.tile(typical_prices(problem), (count, 1))
        return cls(prices, np.array([0 * prices, prices]))

    def following(self, problem: Problem, limit_prices: Floats) -> "Band":
        """The master's price cannot leave the bands so far, so the band widens ahead of it."""
        typical = typical_prices(problem)
        least = np.maximum(self.prices / _FASTEST_FALL, _NONE * typical)
        prices = np.maximum(tally_prices(problem, limit_prices), least)
        lead = (prices / self.prices) ** _MOMENTUM
        low = np.where(prices > _NONE * typical, prices / _WIDTH * np.minimum(lead, 1), 0.0)
        high = np.maximum(prices * _WIDTH * np.maximum(lead, 1), _LEAST_FINE * typical)
        held = prices > _NO_TRADE * typical
        high = np.where(held, np.inf, np.minimum(high, 2 * _NO_TRADE * typical))
        return Band(prices, np.array([np.where(held, 0.0, low), high]))
