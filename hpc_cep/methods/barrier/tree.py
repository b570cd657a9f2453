"""The open nodes of a best-first branch and bound, which branches by pseudo-costs."""

from dataclasses import dataclass
from math import inf

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.methods.barrier.heuristics import is_fractional, rounding_costs
from hpc_cep.methods.barrier.nodes import NodeResult
from hpc_cep.methods.barrier.options import OPTIONS


@dataclass
class Tree:
    """The open nodes, each with its `box` of lower and upper totals and its proven `bound`.

    A node that is `solved` has its own `totals`, and any other its parent's. `branch` has the total
    that the parent branched on, and 1 if upward. By direction and total, `gains` sums the rises
    of the bound over their first estimates, and `trials` counts them.
    """

    box: Floats
    bound: Floats
    totals: Floats
    solved: Flags
    branch: Ints
    gains: Floats
    trials: Floats

    @classmethod
    def rooted_at(cls, totals: Floats, bound: float) -> "Tree":
        box, none = np.array([[-inf], [inf]]) + 0 * totals, np.zeros((2, len(totals)))
        root = box[None], np.array([bound]), totals[None], np.ones(1, bool), np.zeros((1, 2), int)
        return cls(*root, gains=none, trials=none.copy())

    def next_node(self, holding: Floats) -> int | None:
        """Return the unsolved node of least bound, after branching on any solved one before it.

        Return None if the least bound is that of a node with no fraction to branch on.
        """
        while self.solved[node := int(self.bound.argmin())]:
            if not (fractional := is_fractional(self.totals[node])).any():
                return None
            known = self.trials > 0
            factor = self.gains / np.maximum(self.trials, 1)
            usual = max(np.median(factor[known]), 0.1) if known.any() else 1.0
            rise = self._estimates(node, holding) * np.where(known, factor.clip(min=1e-3), usual)
            # The bound rises only by the lesser of the two, so that counts for more.
            score = np.where(fractional, rise.min(axis=0) ** 2 * rise.max(axis=0), -1.0)
            self._split(node, int(score.argmax()))
        return node

    def record(self, node: int, found: NodeResult, holding: Floats) -> None:
        """Take in the solve of a node. One that has not converged only gets a higher bound."""
        column, side = self.branch[node]
        if found.bound < inf:
            rise = max(found.bound - self.bound[node], 0.0)
            self.gains[side, column] += rise / self._estimates(node, holding)[side, column]
            self.trials[side, column] += 1
        self.bound[node] = max(self.bound[node], found.bound)
        if found.cost < inf:
            self.totals[node], self.solved[node] = found.totals, True

    def _estimates(self, node: int, holding: Floats) -> Floats:
        """Return a first estimate of the rise from branching down and up on each total."""
        return holding * rounding_costs(self.totals[node] % 1, OPTIONS.branching.steepness)

    def _split(self, node: int, column: int) -> None:
        """Replace a node by its two children."""
        every = np.r_[np.arange(len(self.bound)), node]
        for name in ("box", "bound", "totals", "solved", "branch"):
            setattr(self, name, getattr(self, name)[every])
        below = np.floor(self.totals[node, column])
        for side, child in enumerate((node, -1)):
            self.box[child, 1 - side, column] = below + side
            self.solved[child], self.branch[child] = False, (column, side)
