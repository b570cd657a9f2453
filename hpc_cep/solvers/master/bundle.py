"""All the cuts of one piece of a master, and which of them are active in its solves."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.solvers.dissection import Piece
from hpc_cep.solvers.fronts import Fronts

IDLE_SOLVES = 10
"""A cut is left out once it has not mattered for this many solves."""
# A cut is in use while its dual is this share of the mean among its block's.
_BINDING_SHARE = 0.3


@dataclass(frozen=True)
class CutRows:
    """Cuts `rows @ z ≥ floor` on a master's columns, each with the `block` that it came from.

    `lift` is a cut's coefficient on its block's cost variable, and zero in a feasibility cut.
    `divisor` is what the cut has been divided by.
    """

    rows: sparse.csr_array
    floor: Floats
    block: Ints
    lift: Floats
    divisor: Floats

    @classmethod
    def joined(cls, parts: list["CutRows"], width: int) -> "CutRows":
        if len(parts) == 1:
            return parts[0]
        return cls(
            sparse.vstack([sparse.csr_array((0, width)), *(p.rows for p in parts)], format="csr"),
            np.concatenate([np.empty(0), *(part.floor for part in parts)]),
            np.concatenate([np.empty(0, int), *(part.block for part in parts)]),
            np.concatenate([np.empty(0), *(part.lift for part in parts)]),
            np.concatenate([np.empty(0), *(part.divisor for part in parts)]),
        )

    def take(self, at: slice | Ints) -> "CutRows":
        return CutRows(*(own[at] for own in vars(self).values()))


class Bundle:
    """The cuts of one rank's piece of a master, grouped by leaf of the elimination tree.

    A cut's age counts the solves since it was last binding. Beyond `IDLE_SOLVES` it is inactive,
    and left out of solves. Feasibility cuts are always active.
    """

    def __init__(self, piece: Piece, fronts: Fronts) -> None:
        self._piece, self._fronts = piece, fronts
        # The blocks' cost columns are the master's last, and each piece has only its own.
        own = np.sort(piece.columns[piece.columns < piece.width])
        self.cost_columns = piece.position(own[-len(piece.blocks) :])
        self._dense = [np.empty((0, len(columns))) for columns in fronts.leaves]
        self._floor, self._lift, self._size = np.empty(0), np.empty(0), np.empty(0)
        self._block, self._age, self._used = np.empty(0, int), np.empty(0, int), np.empty(0, int)
        self._arrival, self._divisors = np.empty(0, int), list[Floats]()

    def add(self, cuts: CutRows) -> None:
        if not len(cuts.floor):
            return
        piece, entries = self._piece, cuts.rows.tocoo()
        block = cuts.block - piece.blocks.start
        leaf = piece.leaf_of_block[block]
        dense = np.zeros((len(leaf), max(map(len, self._fronts.leaves))))
        place = self._fronts.place(leaf[entries.row], piece.position(entries.col))
        dense[entries.row, place] = entries.data
        for number, held in enumerate(self._dense):
            self._dense[number] = np.vstack([held, dense[leaf == number, : held.shape[1]]])
        block = np.r_[self._block, block]
        order = np.argsort(piece.leaf_of_block[block], kind="stable")
        self._block, self._age = block[order], np.r_[self._age, 0 * leaf][order]
        self._arrival = np.r_[self._arrival, np.arange(len(self._arrival), len(order))][order]
        self._divisors.append(cuts.divisor)
        self._floor = np.r_[self._floor, cuts.floor][order]
        self._lift = np.r_[self._lift, cuts.lift][order]
        self._size = np.r_[self._size, np.linalg.norm(dense, axis=1)][order]
        self._used = np.empty(0, int)

    def select(self) -> tuple[Floats, Floats]:
        """Hand the active cuts to the fronts, and return their right sides and norms."""
        used = (self._age <= IDLE_SOLVES) | (self._lift == 0)
        by_leaf = np.split(used, np.cumsum([len(held) for held in self._dense]))
        self._fronts.set_cuts([held[own] for held, own in zip(self._dense, by_leaf, strict=False)])
        self._used = np.flatnonzero(used)
        return self._floor[used], self._size[used]

    def raise_to_cuts(self, z: Floats) -> Floats:
        """Return `z` with each block's cost variable set to its highest optimality cut at `z`."""
        highest = self._maximum_by_block(self._shortfall(z))
        z = z.copy()
        z[self.cost_columns] += np.where(np.isfinite(highest), highest, 0.0)
        return z

    def reactivate_highest(self, z: Floats) -> Floats:
        """Reset the age of each block's highest optimality cut at `z`, which makes it active.

        Return a vector like `z` that has, at each block's cost variable, how far that cut is
        violated if it was inactive, and zeros elsewhere.
        """
        short = self._shortfall(z)
        highest = self._maximum_by_block(short)
        top = short >= highest[self._block]
        idle = top & (self._age > IDLE_SOLVES)
        self._age[top] = 0
        below = np.zeros(len(z))
        below[self.cost_columns[self._block[idle]]] = short[idle].clip(min=0)
        return below

    def grow_older(self) -> None:
        """Add one solve to every cut's age, so that cuts which stay slack become inactive."""
        self._age += 1

    def mark_binding(self, dual: Floats) -> None:
        """Reset the age of the active cuts with a large dual. `dual` begins with those cuts."""
        block, weight = self._block[self._used], dual[: len(self._used)] * self._lift[self._used]
        mean = np.bincount(block, weight)[block] / np.bincount(block)[block]
        self._age[self._used[weight > _BINDING_SHARE * mean]] = 0

    def weighted_floor(self, dual: Floats) -> float:
        """Sum the active cuts' right sides times their duals, with which `dual` begins."""
        return float(dual[: len(self._used)] @ self._floor[self._used])

    def by_arrival(self, dual: Floats) -> Floats:
        """Return each undivided cut's dual in the order of `add`, from the active cuts' `dual`."""
        every = np.zeros(len(self._arrival))
        every[self._arrival[self._used]] = dual[: len(self._used)]
        return every / np.concatenate([np.empty(0), *self._divisors])

    def block_weights(self, cost: Floats) -> Floats:
        """Return, for each active cut, the objective coefficient of its block's cost variable.

        A feasibility cut gets zero.
        """
        return (cost[self.cost_columns[self._block]] * (self._lift > 0))[self._used]

    def _shortfall(self, z: Floats) -> Floats:
        """Return how far each optimality cut is above its block's cost at `z`; -inf for others."""
        pairs = zip(self._dense, self._fronts.leaves, strict=True)
        short = self._floor - np.concatenate([held @ z[columns] for held, columns in pairs])
        return np.divide(short, self._lift, np.full(len(short), -np.inf), where=self._lift > 0)

    def _maximum_by_block(self, short: Floats) -> Floats:
        highest = np.full(len(self.cost_columns), -np.inf)
        np.maximum.at(highest, self._block, short)
        return highest
