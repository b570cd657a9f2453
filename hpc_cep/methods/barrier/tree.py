"""The open nodes of a best-first branch and bound, and the choice of what to branch on."""

from dataclasses import dataclass
from math import inf

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.methods.barrier.heuristics import is_fractional, rounding_costs
from hpc_cep.methods.barrier.nodes import NodeResult


@dataclass
class Tree:
    """The open nodes, each with its `box` of lower and upper totals and its proven `bound`.

    A node that is `solved` has its own `totals` and `steepness`, and any other its parent's.
    `branch` has the total that the parent branched on, or −1, and then 1 if upward. By direction
    and total, `gains` sums the rises of the bound over their estimates, and `trials` counts them.
    """

    box: Floats
    bound: Floats
    totals: Floats
    steepness: Floats
    solved: Flags
    branch: Ints
    gains: Floats
    trials: Floats

    @classmethod
    def rooted_at(cls, count: int, bound: float) -> "Tree":
        """Return the tree of one unsolved node, with so many totals and the relaxation's bound."""
        box, own = np.array([[[-inf], [inf]]]).repeat(count, axis=2), np.zeros((2, 1, count))
        root = box, np.array([bound]), own[0], own[1], np.zeros(1, bool), np.array([[-1, 0]])
        return cls(*root, gains=np.zeros((2, count)), trials=np.zeros((2, count)))

    def next_node(self, holding: Floats) -> int | None:
        """Return the unsolved node of least bound, after branching on any solved one before it.

        Return None if the least bound is that of a node with no fraction to branch on.
        """
        while self.solved[node := int(self.bound.argmin())]:
            if not (fractional := is_fractional(self.totals[node])).any():
                return None
            # The estimate itself counts as one trial.
            rise = self._estimates(node, holding) * (self.gains + 1) / (self.trials + 1)
            # The bound rises only by the lesser of the two, so that counts for more.
            score = np.where(fractional, rise.min(axis=0) ** 2 * rise.max(axis=0), -1.0)
            self._split(node, int(score.argmax()))
        return node

    def record(self, node: int, found: NodeResult, holding: Floats) -> None:
        """Take in the solve of a node. One that has not converged only gets a higher bound."""
        column, side = self.branch[node]
        if column >= 0 and found.cost < inf:
            rise = max(found.bound - self.bound[node], 0.0)
            self.gains[side, column] += min(rise / self._estimates(node, holding)[side, column], 3)
            self.trials[side, column] += 1
        self.bound[node] = max(self.bound[node], found.bound)
        if found.cost < inf:
            self.totals[node], self.steepness[node] = found.totals, found.steepness
            self.solved[node] = True

    def _estimates(self, node: int, holding: Floats) -> Floats:
        """Estimate the rise from branching down and up on each total."""
        return holding * rounding_costs(self.totals[node] % 1, self.steepness[node])

    def _split(self, node: int, column: int) -> None:
        """Replace a node by its two children."""
        every = np.r_[np.arange(len(self.bound)), node]
        for name in ("box", "bound", "totals", "steepness", "solved", "branch"):
            setattr(self, name, getattr(self, name)[every])
        below = np.floor(self.totals[node, column])
        for side, child in enumerate((node, -1)):
            self.box[child, 1 - side, column] = below + side
            self.solved[child], self.branch[child] = False, (column, side)
