"""Branch and bound for a run of similar mixed-integer programs, on a warm-started relaxation.

A MIP solver presolves each program, and separates cuts, from nothing. Where the gap that is asked
for is about that of the relaxation, a dive and a few branchings are enough. They take a few pivots
each, and the pseudocosts and solutions of one program serve the next.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints

_WHOLE = 1e-6
_MOST_SOLVES, _TOP_UPS, _SOLUTIONS_KEPT = 300, 4, 16
_DIVE_EVERY = 6
"""So many nodes are split between two dives."""
_DIVE_SHARE, _NEGLIGIBLE = 1 / 3, 0.1
"""A dive rounds this share of the fractions at once, or all if they cost that share of the gap."""
_LESSER_WEIGHT = 5.0
"""In choosing where to branch, the lesser rise of the two children counts so much more."""


@dataclass(frozen=True, order=True)
class Node:
    """The relaxation within `box`, the lower and upper bounds of the integer variables.

    It has a proven `bound`. If it has been solved, those variables have `values` at this `cost`.
    It `falls_short` if its solution takes a last resort, which higher values might make needless.
    """

    bound: float
    box: Floats = field(compare=False)
    cost: float = field(default=np.inf, compare=False)
    values: Floats | None = field(default=None, compare=False)
    falls_short: bool = field(default=False, compare=False)

    @property
    def is_whole(self) -> bool:
        values = self.values
        return values is not None and bool((abs(values - values.round()) <= _WHOLE).all())


Relax = Callable[[Floats, bool], Node]
"""Solves the relaxation in a box. The flag says whether infeasibility must be proven."""


class SimilarMips:
    """What is learnt from one program for the next: pseudocosts, and the best solutions."""

    def __init__(self, costs: Floats) -> None:
        """The integer variables' `costs` stand in for the pseudocosts that are not yet known."""
        self._guess = abs(costs) + 1e-9
        self._rises, self._counts = np.zeros((2, 2, len(costs)))
        self.solutions: list[Floats] = []
        """The integer values of earlier programs, the latest first."""

    def solve(
        self, relax: Relax, box: Floats, gap: float, may_branch: bool = True
    ) -> tuple[Floats | None, float]:
        """Return the best integer values found, if any, and a proven bound on the program's cost.

        The search ends at the relative `gap`, or after a limited number of solves. Unless it
        `may_branch`, it only tries the earlier solution that is nearest to the relaxation's.
        """
        whole = np.array([np.ceil(box[0] - _WHOLE), np.floor(box[1] + _WHOLE)])
        search = _Search(self, relax, whole, gap)
        bound = search.run(_MOST_SOLVES * may_branch)
        return search.best, bound

    def remember(self, values: Floats) -> None:
        """Keep a program's best integer values, to be tried on those that follow."""
        others = (own for own in self.solutions if not np.array_equal(own, values))
        self.solutions = [values, *others][:_SOLUTIONS_KEPT]

    def estimates(self, values: Floats) -> tuple[Ints, Floats]:
        """Return the fractional variables, and what rounding each down or up would add."""
        at = np.flatnonzero(abs(values - values.round()) > _WHOLE)
        counts, fraction = self._counts[:, at], values[at] % 1
        rate = np.where(counts > 0, self._rises[:, at] / counts.clip(min=1), self._guess[at])
        return at, rate * [fraction, 1 - fraction]

    def observe(self, variable: int, side: int, rate: float) -> None:
        """Learn what a unit of rounding a variable down, on side 0, or up has added to the cost."""
        if np.isfinite(rate):
            self._rises[side, variable] += max(rate, 0.0)
            self._counts[side, variable] += 1


class _Search:
    """A best-first search of one program, whose `best` integer values have this `cost`."""

    def __init__(self, memory: SimilarMips, relax: Relax, box: Floats, gap: float) -> None:
        self._box = box
        self._memory, self._relax, self._gap, self._solves = memory, relax, gap, 0
        self.best: Floats | None = None
        self.cost = np.inf

    def run(self, most_solves: int) -> float:
        """Split the node with the least bound until that proves the gap, and return the bound."""
        leaves, splits = [root := self._solve(self._box, sure=False)], 0
        if root.values is None:
            return -np.inf
        if not self._is_proven_by(root.bound):
            self._try_nearest_solution(root.values)
        while not self._is_proven_by(leaves[0].bound) and self._solves < most_solves:
            if (node := leaves[0]).values is None:
                break
            if splits % _DIVE_EVERY == 0:
                self._dive(node, most_solves)
            at, rises = self._memory.estimates(node.values)
            if self._is_proven_by(node.bound) or not len(at):
                break
            greater = rises.max(axis=0).clip(max=self._gap * abs(node.cost))
            variable = int(at[np.argmax(_LESSER_WEIGHT * rises.min(axis=0) + greater)])
            heapq.heapreplace(leaves, self._child(node, variable, 0, sure=True))
            heapq.heappush(leaves, self._child(node, variable, 1, sure=True))
            splits += 1
        return min(leaves[0].bound, self.cost)

    def _try_nearest_solution(self, values: Floats) -> None:
        if known := self._memory.solutions:
            nearest = min(known, key=lambda own: abs(own - values).sum()).clip(*self._box)
            self._solve(np.array([nearest, nearest]), sure=False)

    def _dive(self, node: Node, most_solves: int) -> None:
        """Round the dearest fractions to their cheaper side, until all is whole or too dear."""
        while node.values is not None and node.cost < self.cost and self._solves < most_solves:
            if node.is_whole:
                return
            at, rises = self._memory.estimates(node.values)
            lesser, up = rises.min(axis=0), rises[1] <= rises[0]
            order = np.argsort(-lesser, kind="stable")
            if lesser.sum() > _NEGLIGIBLE * self._gap * abs(node.cost):
                order = order[: int(np.ceil(_DIVE_SHARE * len(order)))]
            if len(order) == 1:
                node = self._child(node, int(at[order[0]]), int(up[order[0]]), sure=False)
            else:
                node = self._solve(_rounded(node, at[order], up[order]), sure=False)

    def _child(self, node: Node, variable: int, side: int, sure: bool) -> Node:
        """Solve a node with a variable rounded down, on side 0, or up, and learn from the rise."""
        assert node.values is not None
        child = self._solve(_rounded(node, np.array([variable]), np.array([side > 0])), sure)
        distance = abs(child.box[1 - side, variable] - node.values[variable])
        rise = min(child.cost, self.cost) - node.cost
        self._memory.observe(variable, side, rise / distance)
        return replace(child, bound=max(child.bound, node.bound))

    def _solve(self, box: Floats, sure: bool) -> Node:
        """Solve the relaxation in a box, and keep its values if they are whole and the cheapest."""
        node = self._solve_and_keep(box, sure)
        if node.falls_short and node.is_whole:
            self._top_up(node)
        return node

    def _top_up(self, node: Node) -> None:
        """Raise a whole node's values for as long as that is cheaper than falling short.

        A gap can hide a shortage that is small in cost, and yet matters to whoever asks for it.
        """
        assert node.values is not None
        least = node.values.round()
        for _ in range(_TOP_UPS):
            more = self._solve_and_keep(np.array([least, self._box[1]]), sure=False)
            if more.values is None or more.is_whole or more.cost >= self.cost:
                return
            least = np.ceil(more.values - _WHOLE)

    def _solve_and_keep(self, box: Floats, sure: bool) -> Node:
        node, self._solves = self._relax(box, sure), self._solves + 1
        if node.values is not None and node.cost < self.cost and node.is_whole:
            self.best, self.cost = node.values.round(), node.cost
        return node

    def _is_proven_by(self, bound: float) -> bool:
        return self.best is not None and self.cost - bound <= self._gap * abs(self.cost)


def _rounded(node: Node, variables: Ints, up: Flags) -> Floats:
    """Return the part of a node's box in which these variables are rounded `up`, or else down."""
    assert node.values is not None
    box = node.box.copy()
    box[0, variables[up]] = np.ceil(node.values[variables[up]])
    box[1, variables[~up]] = np.floor(node.values[variables[~up]])
    return box
