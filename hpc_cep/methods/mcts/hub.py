"""The tree search's iteration: selection, expansion, simulation and backpropagation."""

from math import inf

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.mcts.envelope import Envelope, Linearisation
from hpc_cep.methods.mcts.options import OPTIONS
from hpc_cep.methods.mcts.rollouts import roll_out
from hpc_cep.methods.mcts.spoke import AggregateCuts, LatestRollouts, SiteCutSpoke
from hpc_cep.methods.mcts.subtree_bounds import SubtreeBounds
from hpc_cep.methods.mcts.tree import DefaultPolicy, Node, PriorityTree, UctSearch
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import Proposal, State
from hpc_cep.runtime.roles import Hub, Spoke
from hpc_cep.settings import SolveSettings


def priority_tree(problem: DecomposedProgram) -> PriorityTree:
    """Return the tree of the sets of sites that the master's rows allow."""
    return PriorityTree(problem.master.matrix.toarray(), problem.master.row_upper)


class TreeSearchHub(Hub):
    """The tree search's hub. Without the cut spoke it is plain UCT, and abandons no rollout."""

    def __init__(self, context: HubContext, state: State) -> None:
        self._context, self._tree = context, priority_tree(context.problem)
        self._most_sites = _most_sites(self._tree)
        self._search = UctSearch(self._tree, context.settings.exploration, state.get("search", {}))
        self._rounds, self._completed = state.get("rounds", 0), state.get("completed", 0)
        """How many rounds there have been, and how many of their rollouts were completed."""
        self._idle_rounds = state.get("idle_iterations", 0) % OPTIONS.patience
        self._envelope, self._cut_mark = Envelope(context.problem), 0
        self._uses_cuts = SiteCutSpoke.name in context.settings.spokes
        self._bounds = context.run.lower, context.run.upper

    @staticmethod
    def spokes(problem: DecomposedProgram, settings: SolveSettings) -> list[type[Spoke]]:
        return [SiteCutSpoke] if SiteCutSpoke.name in settings.spokes and problem.width else []

    def state(self) -> State:
        return {
            "search": self._search.state(),
            "rounds": self._rounds,
            "idle_iterations": self._idle_rounds,
            "completed": self._completed,
        }

    def step(self) -> str:
        """Do one round of UCT, for as many leaves as the ranks can roll out, or say why not."""
        context, run, search = self._context, self._context.run, self._search
        if (run.lower, run.upper) != self._bounds:
            self._bounds, self._idle_rounds = (run.lower, run.upper), 0
        if self._idle_rounds >= OPTIONS.patience:
            return f"{OPTIONS.patience} rounds have moved neither bound"
        policy, leaves = self._default_policy(), dict[Node, Floats]()
        proposed, first_proposal = self._proposals(policy)
        for attempt in range(OPTIONS.most_descents * (1 + context.pool.at_once)):
            if len(leaves) == context.pool.at_once or search.exhausted:
                break
            if proposed and attempt >= first_proposal:
                leaf: Node | None = proposed.pop()
            else:
                # 1. Selection and 2. expansion: descend by upper confidence bound to a new child.
                node = search.select_and_expand(policy)
                # 3. Simulation: complete the set by the default policy, then evaluate it.
                leaf = search.simulate(node, policy)
            if leaf is not None and (block_bounds := self._take(leaf)) is not None:
                leaves[leaf] = block_bounds
        points = [self._tree.point(leaf) for leaf in leaves]
        rollouts = roll_out(context, points, list(leaves.values()))
        if context.deadline.passed():
            search.reopen()
            return ""

        # 4. Backpropagation: add each leaf's cost to the statistics along its path.
        for leaf, (cost, completed) in zip(leaves, rollouts, strict=True):
            search.back_propagate(leaf, cost)
            self._completed += completed
        return self._finish_round(points)

    def _default_policy(self) -> DefaultPolicy:
        """Return this round's seeded policy, with the subtree bounds of the spoke's latest cuts."""
        run, seed = self._context.run, self._context.settings.seed
        cuts = run.messages.latest(AggregateCuts)
        bounds = (
            None
            if cuts is None
            else SubtreeBounds(cuts.planes, cuts.is_feasibility, self._most_sites)
        )
        return DefaultPolicy(np.random.default_rng([seed, self._rounds]), bounds, run.upper)

    def _proposals(self, policy: DefaultPolicy) -> tuple[list[Node], int]:
        """Return the leaves that the cut spoke proposes, and how many descents to try before them.

        The spoke's leaves raise the lower bound, while the tree's descents explore near good plans,
        so the two take turns. Until the spoke has proposed one, random leaves stand in.
        """
        at_once, leaves = self._context.pool.at_once, []
        if (proposal := self._context.run.messages.latest(Proposal)) is not None:
            leaves = [self._tree.leaf(proposal.point)]
        elif self._uses_cuts:
            leaves = [self._tree.random_leaf(policy.random) for _ in range(at_once)]
        go_first = self._rounds % 2 or at_once > 1 or policy.bounds is None
        return leaves, 0 if go_first else OPTIONS.most_descents

    def _take(self, leaf: Node) -> Floats | None:
        """Close a leaf, so that it comes only once, and return lower bounds on its blocks' costs.

        Return None if it was closed already, or the cuts show that it cannot beat the incumbent.
        """
        if not self._search.is_open(leaf):
            return None
        self._search.close(leaf)
        if not self._uses_cuts:
            return np.full(self._context.problem.blocks, -inf)
        cuts = self._linearise(leaf)
        return cuts.block_bounds if cuts.bound < self._context.run.upper else None

    def _finish_round(self, points: list[Floats]) -> str:
        """Count the round, send its points to the spoke, and return any reason to stop."""
        run, search = self._context.run, self._search
        self._rounds, self._idle_rounds = self._rounds + 1, self._idle_rounds + 1
        if points:
            run.messages.post(LatestRollouts(np.array(points)))
        if search.exhausted:
            bounds = [self._linearise(leaf).bound for leaf in search.values]
            run.update_lower_bound(min([run.upper, *bounds]))
            return "every set of sites is evaluated or ruled out"
        return "the cuts rule out every set that is tried" if self._uses_cuts and not points else ""

    def _linearise(self, leaf: Node) -> Linearisation:
        """Return what all the run's cuts so far prove about a leaf's cost."""
        cuts = self._context.run.cuts
        for part in cuts.parts(self._cut_mark):
            self._envelope.add(part.gathered())
        self._cut_mark = cuts.mark
        return self._envelope.linearise(self._tree.point(leaf))


def _most_sites(tree: PriorityTree) -> int:
    """Return an upper bound on the number of sites in an allowed set.

    Each row allows no more of its sites than the cheapest that fit, and rows may overlap.
    """
    counted = np.zeros(tree.stop, bool)
    most = 0
    for uses, limit in zip(tree.uses, tree.limits, strict=True):
        own = (uses > 0) & ~counted
        most += int((np.cumsum(np.sort(uses[own])) <= limit + 1e-9 * abs(limit)).sum())
        counted |= own
    return most + int((~counted).sum())
