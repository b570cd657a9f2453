"""The tree search hub: it chooses site sets, and rolls them out on the blocks."""

from math import inf
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.settings import SolveSettings
from hpc_cep.methods.mcts.guide import Guide
from hpc_cep.methods.mcts.rollouts import roll_out
from hpc_cep.methods.mcts.spoke import SiteCutSpoke
from hpc_cep.methods.mcts.tree import Node, PriorityTree, Search
from hpc_cep.parallel.board import State
from hpc_cep.parallel.roles import Context, Spoke, Work
from hpc_cep.solve.envelope import Envelope, Reading
from hpc_cep.solve.problem import Problem

_MOST_DESCENTS = 50
_MOST_FUTILE = 500


def priority_tree(problem: Problem) -> PriorityTree:
    return PriorityTree(problem.first.matrix.toarray(), problem.first.row_upper)


class TreeSearch:
    """Without the cut spoke it is plain UCT: random rollouts, each priced to the end."""

    spreads: ClassVar = Work.BLOCKS

    def __init__(self, context: Context, state: State) -> None:
        self._context, self._tree = context, priority_tree(context.problem)
        self._most_sites = _most_sites(self._tree)
        self._search = Search(self._tree, context.settings.exploration, state.get("search", {}))
        self._rounds, self._futile = state.get("rounds", 0), state.get("futile", 0) % _MOST_FUTILE
        self._whole = state.get("whole", 0)
        """How many rollouts were priced to the end."""
        self._envelope, self._mark = Envelope(context.problem), 0
        self._guided = SiteCutSpoke.name in context.settings.spokes
        self._bounds = context.board.lower, context.board.upper

    @staticmethod
    def spokes(problem: Problem, settings: SolveSettings) -> list[type[Spoke]]:
        return [SiteCutSpoke] if SiteCutSpoke.name in settings.spokes and problem.width else []

    def state(self) -> State:
        counts = {"rounds": self._rounds, "futile": self._futile, "whole": self._whole}
        return {"search": self._search.state(), **counts}

    def step(self) -> str:
        """One round: selection, expansion, simulation and back-propagation."""
        context, board, search = self._context, self._context.board, self._search
        if (board.lower, board.upper) != self._bounds:
            self._bounds, self._futile = (board.lower, board.upper), 0
        if self._futile >= _MOST_FUTILE:
            return f"{_MOST_FUTILE} rounds have moved neither bound"
        leaves = self._choose(np.random.default_rng([context.settings.seed, self._rounds]))
        points = [self._tree.point(leaf) for leaf in leaves]
        rollouts = roll_out(context, points, list(leaves.values()))
        if context.deadline.passed():
            search.reopen()
            return ""
        for leaf, (value, _) in zip(leaves, rollouts, strict=True):
            search.back_propagate(leaf, value)
        self._rounds, self._futile = self._rounds + 1, self._futile + 1
        self._whole += sum(whole for _, whole in rollouts)
        if points:
            board.posts["tried"] = np.array(points)
        if search.exhausted:
            board.prove(min([board.upper, *(self._read(leaf).bound for leaf in search.values)]))
            return "every set of sites is priced or ruled out"
        return "the cuts rule out every set that is tried" if self._guided and not points else ""

    def _choose(self, random: np.random.Generator) -> dict[Node, Floats]:
        """As many leaves as can be rolled out at once, each with the floors of its blocks' costs.

        Each is closed, so it comes only once.
        """
        context, search, leaves = self._context, self._search, dict[Node, Floats]()
        posts, upper = context.board.posts, context.board.upper
        guide = None
        if "planes" in posts:
            guide = Guide(posts["planes"], posts["walls"], self._most_sites)
        suggested = []
        if "candidate" in posts:
            suggested = [self._tree.leaf(posts["candidate"])]
        elif self._guided:
            suggested = [self._tree.random_leaf(random) for _ in range(context.pool.at_once)]
        # The spoke's candidates raise the bound and the tree's own look near good plans: by turns.
        turn = (
            0 if self._rounds % 2 or context.pool.at_once > 1 or guide is None else _MOST_DESCENTS
        )
        for attempt in range(_MOST_DESCENTS * (1 + context.pool.at_once)):
            if len(leaves) == context.pool.at_once or search.exhausted:
                break
            mine = not suggested or attempt < turn
            leaf = search.descend(random, guide, upper) if mine else suggested.pop()
            if leaf is not None and search.is_open(leaf):
                search.close(leaf)
                if not self._guided:
                    leaves[leaf] = np.full(context.problem.blocks, -inf)
                elif (reading := self._read(leaf)).bound < upper:
                    leaves[leaf] = reading.floors
        return leaves

    def _read(self, leaf: Node) -> Reading:
        cuts = self._context.board.cuts
        for part in cuts.parts(self._mark):
            self._envelope.add(part)
        self._mark = cuts.mark
        return self._envelope.read(self._tree.point(leaf))


def _most_sites(tree: PriorityTree) -> int:
    """Each row allows no more of its sites than the cheapest that fit, and rows may overlap."""
    counted = np.zeros(tree.stop, bool)
    most = 0
    for uses, limit in zip(tree.uses, tree.limits, strict=True):
        own = (uses > 0) & ~counted
        most += int((np.cumsum(np.sort(uses[own])) <= limit + 1e-9 * abs(limit)).sum())
        counted |= own
    return most + int((~counted).sum())
