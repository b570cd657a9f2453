"""Branch and bound on the plan's integer totals, in which the barrier method solves each node.

Each node relaxes the whole problem, so the least bound of the open nodes is proven. Whenever the
tree has grown enough, a dive starts from its best node. Units are then dropped from any new plan.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from math import inf

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.plan_tree import links_per_block
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.barrier.heuristics import Drops, NodeDive, is_fractional
from hpc_cep.methods.barrier.nodes import NodeResult, priced_totals
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.methods.barrier.tree import Tree
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.state import RunState

Solver = Callable[[Floats, float, float], NodeResult | None]
"""Solves within bounds on the totals, to a gap or a cutoff. It returns None if out of time."""


def suits_branching(problem: DecomposedProgram) -> bool:
    """Say whether the plan has whole units, and cuts would be slow to learn what a block costs."""
    if problem.has_integer_recourse or not problem.integer[problem.plan].any():
        return False
    return links_per_block(problem) > OPTIONS.branching.least_links


@dataclass
class SearchProgress:
    """How many `nodes` have been solved, when the next review is due, and the gap at the last.

    `best` has the totals of the cheapest plan that a solve has shown, and `cost` about what that
    costs. The flags say whether dropping units has been tried on it, and an exact solve.
    """

    nodes: int = 0
    review_at: int = 1
    reviewed_gap: float = inf
    is_spent: bool = False
    best: Floats = field(default_factory=lambda: np.empty(0))
    cost: float = inf
    is_dropped: bool = True
    is_solved: bool = True


class BranchAndBound:
    """The search, of which each `step` solves one relaxation, for the tree or for a plan."""

    def __init__(self, problem: DecomposedProgram, run: RunState, state: State) -> None:
        """Restore the search from a `state`, or start it from the run's bound and incumbent."""
        self._problem, self._run = problem, run
        self._columns = np.flatnonzero(problem.integer[problem.plan])
        totals, self._holding = priced_totals(problem)
        self._sums = totals[:, self._columns]
        self._dive = NodeDive(**state["dive"]) if state.get("dive") else None
        self._drops = Drops(**state["drops"]) if state.get("drops") else None
        if state:
            self._tree, self.progress = Tree(**state["tree"]), SearchProgress(**state["progress"])
        else:
            self._tree, self.progress = (
                Tree.rooted_at(len(self._holding), run.lower),
                SearchProgress(),
            )
        if not state and run.incumbent is not None:
            self.progress = SearchProgress(
                best=totals @ run.incumbent, cost=run.upper, is_dropped=False
            )

    def state(self) -> State:
        parts: State = {"tree": self._tree, "progress": self.progress}
        parts |= {"dive": self._dive, "drops": self._drops}
        return {name: {} if own is None else asdict(own) for name, own in parts.items()}

    @property
    def proposal(self) -> Floats:
        """A point with the integer values of the best plan."""
        point = np.zeros(self._problem.width)
        point[self._columns] = self._added(self.progress.best)
        return point

    @property
    def has_proposal(self) -> bool:
        """Whether the best plan is due to be solved exactly: it is final, or closes the gap."""
        own, run = self.progress, self._run
        saving = OPTIONS.branching.least_saving * (own.cost - run.lower)
        is_final = own.is_dropped and self._drops is None and own.cost + saving < run.upper
        return not own.is_solved and (is_final or own.cost <= self._closing_cost())

    def note_solved(self) -> None:
        """Note that the proposal has been solved exactly, which may have shown it to cost more."""
        self.progress.is_solved, self.progress.cost = True, self._run.upper

    def step(self, solve: Solver) -> bool:
        """Solve one relaxation, unless the search turns out to be spent. Say if there was time."""
        own, run, options = self.progress, self._run, OPTIONS.branching
        if self._dive is None and self._drops is None:
            if own.nodes >= own.review_at:
                self._review()
            if self._dive is None and own.nodes and not own.is_dropped:
                self._drops, own.is_dropped = Drops.from_plan(own.best), True
        gap = np.clip(options.gap_share * max(run.gap or 1.0, run.target), *options.gap_range)
        if self._dive is not None:
            return self._step_in_dive(self._dive, solve, gap)
        if self._drops is not None:
            return self._step_in_drops(self._drops, solve, gap)
        return own.is_spent or self._step_in_tree(solve, gap)

    def _review(self) -> None:
        """End the search if it has stalled since the last review, or else start a dive."""
        own, tree, options = self.progress, self._tree, OPTIONS.branching
        gap = self._run.upper - self._run.lower
        own.is_spent = own.nodes > 1 and not gap < options.least_progress * own.reviewed_gap
        own.review_at = max(options.review_growth * own.nodes, options.first_review)
        own.reviewed_gap, node = gap, int(np.where(tree.solved, tree.bound, inf).argmin())
        if tree.solved[node] and not own.is_spent:
            solution = tree.totals[node], tree.steepness[node]
            self._dive = NodeDive.starting_in(tree.box[node], *solution, self._holding)

    def _step_in_tree(self, solve: Solver, gap: float) -> bool:
        """Solve the node of least bound, but only until that bound would close the run's gap."""
        tree, run = self._tree, self._run
        if (node := tree.next_node(self._holding)) is None:
            self.progress.is_spent = True
            return True
        cutoff = run.upper - 0.99 * run.target * abs(run.upper) if run.upper < inf else inf
        if (found := solve(tree.box[node], gap, cutoff)) is None:
            return False
        tree.record(node, found, self._holding)
        run.update_lower_bound(tree.bound.min())
        self.progress.nodes += 1
        # A node that cannot be solved keeps the least bound, so nothing else could raise that.
        self.progress.is_spent = found.cost == inf and found.bound < cutoff
        self._keep_if_best(found)
        return True

    def _step_in_dive(self, dive: NodeDive, solve: Solver, gap: float) -> bool:
        # A box may cost more than the best plan only through a rounding that will be reversed.
        best = self.progress.cost
        cutoff = best + OPTIONS.branching.dive_allowance * (best - self._run.lower)
        if (found := solve(dive.box, gap, cutoff)) is None:
            return False
        if not dive.advance(found, best, self._holding, abs(self._sums)):
            self._dive = None
        self._keep_if_best(found)
        return True

    def _step_in_drops(self, drops: Drops, solve: Solver, gap: float) -> bool:
        best = self.progress.cost
        if (found := solve(drops.box, gap, best)) is None:
            return False
        if not drops.advance(found, best, self._holding, self._is_plan):
            self._drops = None
        self._keep_if_best(found)
        self.progress.is_dropped = True
        return True

    def _keep_if_best(self, found: NodeResult) -> None:
        own = self.progress
        if found.cost < own.cost and not is_fractional(found.totals).any():
            is_new = not np.array_equal(found.totals.round(), own.best)
            own.best, own.cost = found.totals.round(), found.cost
            own.is_dropped, own.is_solved = (
                own.is_dropped and not is_new,
                own.is_solved and not is_new,
            )

    def _closing_cost(self) -> float:
        """Return a cost at which a plan closes the gap, with a little to spare for its estimate."""
        return self._run.lower + 0.97 * self._run.target * abs(self._run.lower)

    def _added(self, totals: Floats) -> Floats:
        """Return the values of the integer variables that have these totals."""
        return np.asarray(spsolve_triangular(self._sums, totals).round())

    def _is_plan(self, totals: Floats) -> bool:
        """Say whether the integer variables that have these totals are within their bounds."""
        master, added = self._problem.master, self._added(totals)
        lower, upper = master.lower[self._columns], master.upper[self._columns]
        return bool(((lower <= added) & (added <= upper)).all())
