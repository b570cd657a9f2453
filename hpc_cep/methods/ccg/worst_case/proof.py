"""Branch and bound over a part's realisations, which bounds one plan's worst cost from above.

Failures are branched on first, window by window, and each set of them is tried. Deviations are
bounded by an affine rule. A node whose bound is within `slack` of the worst cost found is closed.
"""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from math import ceil, inf

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.recourse.elastic import OutOfTimeError
from hpc_cep.decomposition.recourse.recourse import Recourse, RecourseResult, cache_key
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.ccg.worst_case.bounding import RuleBounds
from hpc_cep.methods.ccg.worst_case.decision_rule import AffineRule
from hpc_cep.methods.ccg.worst_case.helpers import ALONE, Helpers
from hpc_cep.methods.ccg.worst_case.local_ascent import ascend, worst_first
from hpc_cep.solvers.clock import Deadline, work_done


@dataclass(frozen=True)
class ProofTree:
    """The open `nodes` and their upper `bounds`. No other realisation costs more than `closed`."""

    nodes: Floats
    bounds: Floats
    closed: float = -inf

    @property
    def bound(self) -> float:
        return float(self.bounds.max(initial=self.closed))

    def split(self, pieces: int) -> list["ProofTree"]:
        """Deal the open nodes, highest bound first, into at most so many trees."""
        order = np.argsort(-self.bounds, kind="stable")
        return [
            ProofTree(self.nodes[order[k::pieces]], self.bounds[order[k::pieces]], self.closed)
            for k in range(min(pieces, len(order)))
        ]

    @classmethod
    def merged(cls, trees: Sequence["ProofTree"]) -> "ProofTree":
        nodes, bounds = np.vstack([t.nodes for t in trees]), np.hstack([t.bounds for t in trees])
        return cls(nodes, bounds, max(tree.closed for tree in trees))

    @classmethod
    def root(cls, size: int, bound: float = inf) -> "ProofTree":
        """Return the tree whose one node has all realisations, and a `bound` proven before."""
        return cls(np.full((1, size), np.nan), np.array([bound]))


class Proof:
    """Branch and bound over a part's realisations, for an upper bound on one plan's worst cost.

    A node is a realisation with NaN where it is still open. It is closed once its bound is within
    `slack` of the worst cost found. `found` are the worst results met, from `worst` on.
    """

    def __init__(
        self,
        recourse: Recourse,
        plan: Floats,
        worst: Floats,
        slack: float,
        deadline: Deadline,
        helpers: Helpers = ALONE,
    ) -> None:
        """Set up the search, and solve the recourse at `worst`, the worst realisation known."""
        self._recourse, self._plan, self._slack, self._deadline = recourse, plan, slack, deadline
        self._space, self._random = recourse.space, np.random.default_rng(0)
        self._root, self._helpers = recourse.root_node(plan), helpers
        rows = len(recourse.program.row_lower) / sum(map(len, self._space.window_steps))
        self._few_vertices = max(OPTIONS.few_vertices, rows / OPTIONS.rows_per_vertex)
        self._bound = self._closed = -inf
        self._ceiling, self._only_bounds = inf, False
        self._linked = False
        """Whether fixed shares of what links the steps have proved too expensive."""
        self.found = [self._evaluate_start(worst)]

    def advance(self, tree: ProofTree, pause: Deadline) -> ProofTree:
        """Process at least one node, and more until the `pause`: highest bound, then newest."""
        newest, self._closed = count(0, -1), tree.closed
        heap = [(-b, next(newest), node) for b, node in zip(tree.bounds, tree.nodes, strict=True)]
        heapq.heapify(heap)
        while heap and self.found[0].cost != inf:
            bound, _, node = heapq.heappop(heap)
            self._bound, stop = -bound, False
            try:
                children = [] if self._try_to_close() else list(self._branch(node))
            except OutOfTimeError:
                children, stop = [node], True
            for child in children:
                heapq.heappush(heap, (-self._bound, next(newest), child))
            if stop or pause.passed():
                break
        if self.found[0].cost == inf:
            heap, self._closed = [], inf
        heap.sort(reverse=True)
        nodes = np.array([node for *_, node in heap]).reshape(len(heap), self._space.size)
        return ProofTree(nodes, np.array([-bound for bound, *_ in heap], float), self._closed)

    def bound(self, node: Floats, ceiling: float = inf) -> tuple[float, AffineRule | None]:
        """Bound a node's worst cost by affine decision rules, without branching.

        Return the bound and the last rule. Give up if a realisation costs more than `ceiling`.
        """
        self._bound, self._ceiling, self._only_bounds = inf, ceiling, True
        rule = self._bound_node(node, np.flatnonzero(np.isnan(node)))
        return self._bound, rule

    def _evaluate_start(self, worst: Floats) -> RecourseResult:
        """Evaluate the worst realisation that is known when the proof starts."""
        return self._recourse.evaluate(self._plan, worst, self._deadline)

    def _cost_bound(self, realisation: Floats) -> float:
        """Return an upper bound on one realisation's cost, or NaN if the solver fails."""
        recourse, plan = self._recourse, self._plan
        cost = recourse.searched.get(cache_key(plan, realisation), np.nan)
        if cost <= self.found[0].cost:
            return cost
        return self._record(recourse.evaluate(plan, realisation, self._deadline, self._enough)).cost

    def _fallback_scores(self, free: Ints) -> Floats:
        """Return a branching score for each open deviation, for when no rule gives one."""
        return -1.0 * free

    @property
    def _level(self) -> float:
        """The bound at or below which a node is closed."""
        return self.found[0].floor + self._slack

    @property
    def _enough(self) -> float:
        """The cost below which a realisation's solve may stop early, as it cannot matter.

        That is the level at which nodes close. With infinite slack it is the worst cost so far,
        since so low a threshold is cheap.
        """
        return self._level if self._slack < inf else self.found[0].floor

    @property
    def _is_low_enough(self) -> bool:
        """Whether the present node's bound is finite, and within the slack of the worst cost."""
        return self._bound < inf and self._bound <= self._level

    def _try_to_close(self) -> bool:
        """Close the present node if its bound is low enough, and say whether it was."""
        if closes := self._is_low_enough:
            self._closed = max(self._closed, self._bound)
        return closes

    def _record(self, result: RecourseResult) -> RecourseResult:
        """Keep a result in `found` if it is among the worst, and return it."""
        if len(self.found) < OPTIONS.proof_results or result.severity > self.found[-1].severity:
            self.found = worst_first([*self.found, result])[: OPTIONS.proof_results]
        return result

    def _branch(self, node: Floats) -> Iterator[Floats]:
        """Yield a node's children, after closing whatever can be closed."""
        space = self._space
        if np.isnan(node).all():
            node = self._root
        if len(windows := np.flatnonzero(np.isnan(space.failures(node)).any(axis=1))):
            yield from self._branch_on_failures(node, windows)
        elif not np.isnan(node).any():
            cost = self._cost_bound(node)
            self._closed = max(self._closed, self._bound if np.isnan(cost) else cost)
        elif space.vertex_count(node) <= self._few_vertices:
            yield from space.branches(node, int(np.isnan(node).argmax()))
        else:
            yield from self._bound_and_branch(node)

    def _branch_on_failures(self, node: Floats, windows: Ints) -> Iterator[Floats]:
        """Yield the children that branch on the outages of the first of these `windows`, or blocks.

        There is one for each undecided element as the next to fail, and one in which no more fail.
        """
        rest = node.copy()
        out = self._space.failures(rest)[windows[0]]
        for element in np.flatnonzero(np.isnan(out)):
            out[element] = 1
            yield self._space.propagated(rest)
            out[element] = 0
        yield rest

    def _bound_and_branch(self, node: Floats) -> Iterator[Floats]:
        """Bound a node by an affine rule, and yield its children unless that closes it."""
        space, unit = self._space, self._recourse.objective_scale
        free = np.flatnonzero(np.isnan(node))
        rule, budgets = self._bound_node(node, free), space.budgets.within(node[: space.deviations])
        if self.found[0].cost == inf or self._try_to_close():
            return
        score = self._fallback_scores(free)
        if rule is not None:
            level = min(self._level / unit, np.finfo(float).max)
            prunable, bound = rule.prunable(budgets, level)
            self._closed = max(self._closed, min(bound * unit, self._bound))
            node, score = node.copy(), np.where(prunable, -inf, rule.score)
            node[free[prunable]] = 0
        yield from space.branches(node, free[score.argmax()]) if score.max() > -inf else [node]

    def _bound_node(self, node: Floats, free: Ints) -> AffineRule | None:
        """Lower the present node's bound by ever richer affine rules, and return the last.

        At first a deviation is answered in its own step, and each step has fixed shares of what
        links the steps. Then the shares are chosen with the rule, and the deviations with the
        highest scores reach further.
        """
        space, random = self._space, self._random
        steps, leaning = np.ptp(space.step[free]) + 1, np.sign(self.found[0].gradient)
        is_root = len(free) == np.isnan(self._root[: space.deviations]).sum()
        thorough = bool(is_root and steps > OPTIONS.few_steps)
        samples = list[RecourseResult]()
        slopes, reach, rule = [(self.found[0].gradient, True), (0 * leaning, False)], 0 * free, None
        for widening in range(1 + OPTIONS.widenings * thorough):
            for k in range(OPTIONS.samples * (1 + 2 * thorough)):
                slope = random.random(space.deviations) * np.where((leaning < 0) & (k % 2), -1, 1)
                slopes.append((slope, k % 4 == 3))
            samples, slopes = [*samples, *self._samples(slopes, node)], []
            if any(sample.x is None or sample.cost > self._ceiling for sample in samples):
                return None
            bounding = RuleBounds(self._recourse, self._plan, node, worst_first(samples))
            if steps > OPTIONS.few_steps and not widening and self._bound_by_step(bounding, node):
                break
            rule = self._joint_rule(bounding, reach)
            if rule is None:
                break
            self._bound = min(self._bound, rule.bound * self._recourse.objective_scale)
            blend = np.bincount(free, rule.blend, space.deviations).astype(float)
            samples.append(self._ascend(blend, node))
            if self._bound <= self._level:
                break
            order = np.argsort(-rule.score)
            share = np.cumsum(rule.score[order].clip(min=0))
            widened = np.searchsorted(share, OPTIONS.widened_share * share[-1]) + 1
            reach[order[:widened]] = OPTIONS.reach_steps
        return rule

    def _joint_rule(self, bounding: RuleBounds, reach: Ints) -> AffineRule | None:
        """Return one rule for all steps: on the columns that vary in samples, or else on all.

        Under a fixed commitment the work is limited, as a branch or another commitment is cheaper.
        """
        began, deadline, work = work_done(), self._deadline, OPTIONS.optional_rule_work
        brief = deadline.within_work(work) if self._only_bounds else deadline
        try:
            optional = reach.any() or self._bound < inf
            if rule := bounding.rule(reach, False, brief if optional else deadline):
                return rule
            if self._only_bounds:
                brief = deadline.within_work(max(work, 2 * (work_done() - began)))
            return bounding.rule(reach, True, brief)
        except OutOfTimeError:
            if deadline.passed():
                raise
            return None

    def _bound_by_step(self, bounding: RuleBounds, node: Floats) -> bool:
        """Bound a node by the sum of a bound for each time step, unless that has proved too loose.

        Say whether an affine rule for all steps together is now needless.
        """
        unit, level = self._recourse.objective_scale, min(self._level, self._ceiling)
        if self._linked:
            return False
        found = bounding.step_by_step(
            self._slack / unit / 2, level / unit, self._deadline, self._helpers
        )
        self._linked = found is None
        if found is None:
            return False
        self._bound = min(self._bound, found.bound * unit)
        slope = np.bincount(bounding.free, found.worst, self._space.deviations).astype(float)
        if self._ascend(slope, node).cost > self._ceiling or self._is_low_enough:
            return True
        self._linked = not found.at_least * unit < self._level - self._slack / 2
        if not self._linked and level < min(self._level, self._ceiling):
            return self._bound_by_step(bounding, node)
        return not self._linked and self._bound < inf and self._only_bounds

    def _samples(self, slopes: list[tuple[Floats, bool]], node: Floats) -> list[RecourseResult]:
        """Evaluate and record the node's vertex furthest along each slope, or ascend from there.

        Each helper takes a few in a row, since a new solver must first factorise its basis.
        """
        starts = [(self._space.steepest_vertex(slope, node), ascends) for slope, ascends in slopes]
        size = 1 if self._helpers.count == 1 else ceil(len(starts) / 2 / self._helpers.count)
        items = [(self._plan, node, starts[at : at + size]) for at in range(0, len(starts), size)]
        found = self._helpers.on_part(_sampled, self._recourse, self._deadline, items)
        return [self._record(result) for own in found for result in own]

    def _ascend(self, slope: Floats, node: Floats) -> RecourseResult:
        """Ascend from the node's vertex that lies furthest along `slope`, and record the result."""
        realisation = self._space.steepest_vertex(slope, node)
        return self._record(ascend(self._recourse, self._plan, realisation, node, self._deadline))


def _sampled(
    recourse: Recourse,
    deadline: Deadline,
    plan: Floats,
    node: Floats,
    starts: list[tuple[Floats, bool]],
) -> list[RecourseResult]:
    """Evaluate each realisation, or ascend from it within `node` if it is flagged."""
    return [
        ascend(recourse, plan, own, node, deadline)
        if ascends
        else recourse.evaluate(plan, own, deadline)
        for own, ascends in starts
    ]
