"""The alternating direction method of multipliers, on the columns that areas share."""

from dataclasses import dataclass
from math import inf

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.solve.master import Box

_RELAXATION = 1.6
_IMBALANCE, _GROWTH, _REACH = 3.0, 1.5, 1e3


@dataclass(eq=False)
class Consensus:
    """A search within a box, in which no plan costs less than `bound`.

    `prices` are by area, and sum to zero over the areas that hold a column. `scale` multiplies each
    column's first penalty. `apart` is how far each area's last offer was from the `centre`.
    """

    lower: Floats
    upper: Floats
    centre: Floats
    prices: Floats
    apart: Floats
    scale: Floats
    bound: float = -inf
    cost: float = inf
    rounds: int = 0

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper)

    def update(self, offers: Floats, holds: Flags, penalty: Floats, adapt: bool) -> None:
        """Average the offers, and move each area's prices against its distance from that.

        A column's penalty rises while its areas disagree, and falls while they drift together.
        """
        offers = np.where(holds, _RELAXATION * offers + (1 - _RELAXATION) * self.centre, 0.0)
        before, self.centre = self.centre, offers.sum(axis=0) / holds.sum(axis=0)
        self.apart = holds * (offers - self.centre)
        self.prices = self.prices + self.scale * penalty * self.apart
        self.prices -= holds * self.prices.sum(axis=0) / holds.sum(axis=0)
        self.rounds += 1
        if adapt:
            weight = np.sqrt(penalty)
            primal = np.linalg.norm(weight * self.apart)
            dual = np.linalg.norm(weight * holds * (self.centre - before))
            step = _GROWTH ** (1 * (primal > _IMBALANCE * dual) - (dual > _IMBALANCE * primal))
            self.scale = (self.scale * step).clip(1 / _REACH, _REACH)
