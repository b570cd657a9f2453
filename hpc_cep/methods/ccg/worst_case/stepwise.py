"""A bound on many steps from a small tree for each, so that the trees add up and do not multiply.

Each step is allotted its share of every row that links it to others: what it uses in one
realisation, and some of the room that this leaves. Steps within their shares keep the row.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.recourse.realisations import Budgets
from hpc_cep.methods.ccg.worst_case.decision_rule import AffineRule, UncertainRows, best_rule
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.general import WarmStartedLp
from hpc_cep.solvers.program import Program

_NO_WIDTH = 1e-9


@dataclass(frozen=True)
class StepRows:
    """One step's `system`, and the numbers of its rows, columns and deviations among all steps'."""

    system: UncertainRows
    rows: Ints
    columns: Ints
    deviations: Ints


class StepTree:
    """Branch and bound on the worst deviations of one time step, bounded by affine decision rules.

    No deviations cost more than `bound`, and the `worst` ones found cost `at_least`. A node tries
    each set of `responding` columns in turn until one gives a rule. `root` is the root node's rule.
    """

    def __init__(
        self, system: UncertainRows, responding: Sequence[Flags], guarded: Flags, deadline: Deadline
    ) -> None:
        """Build the step's linear program and bound the root node. `guarded` is for `best_rule`."""
        self._system, self._responding = system, responding
        self._guarded, self._nodes = guarded, 0
        rows = sparse.hstack([system.on_operation, system.on_deviations], "csr")
        free, most = np.full(rows.shape[1], inf), system.most[:-1]
        least = np.where(system.equal[:-1], most, -inf)
        self._lp = WarmStartedLp(
            Program(rows[[-1]].toarray()[0], rows[:-1], least, most, -free, free)
        )
        self._open: list[tuple[float, int, Floats, AffineRule | None]] = []
        self.at_least, self.worst = -inf, np.zeros(system.on_deviations.shape[1])
        self.root = self._add_node(np.full(len(self.worst), np.nan), inf, deadline)

    @property
    def bound(self) -> float:
        return max(-self._open[0][0] if self._open else -inf, self.at_least)

    def try_extent(self, extent: Floats) -> None:
        """Solve the step at these deviations, and keep them if they are the worst so far."""
        free = np.full(self._system.on_operation.shape[1], inf)
        self._lp.set_bounds(np.r_[-free, extent], np.r_[free, extent])
        x = self._lp.solve().x
        if (cost := inf if x is None else self._lp.program.objective(x)) > self.at_least:
            self.at_least, self.worst = cost, extent

    def forget_basis(self) -> None:
        """Drop the solver's state, so that the tree can go on alike on any rank."""
        self._lp.forget()

    def branch(self, deadline: Deadline) -> None:
        """Split the node with the highest bound on the deviation that its rule scores highest."""
        bound, _, node, rule = heapq.heappop(self._open)
        budgets, free = self._system.budgets, np.flatnonzero(np.isnan(node))
        deviation = free[0 if rule is None else rule.score.argmax()]
        for value in budgets.vertex_values(node, deviation):
            child = node.copy()
            child[deviation] = value
            child[np.isnan(child) & (budgets.left(child) == 0)[budgets.group]] = 0
            self._add_node(child, -bound, deadline)

    def _add_node(self, node: Floats, bound: float, deadline: Deadline) -> AffineRule | None:
        """Bound a node by an affine rule, try the vertices that this suggests, and queue it."""
        system, extent, free = self._system, np.nan_to_num(node), np.flatnonzero(np.isnan(node))
        if not len(free):
            self.try_extent(extent)
            return None
        most, budgets = system.most - system.on_deviations @ extent, system.budgets.within(node)
        on_free = system.on_deviations[:, free]
        rest = replace(system, on_deviations=on_free, most=most, budgets=budgets)
        rule, deviations = None, np.arange(len(free))
        for columns in map(np.flatnonzero, self._responding):
            pattern = np.tile(columns, len(free)), np.repeat(deviations, len(columns))
            rule = rule or best_rule(rest, pattern, self._guarded, deadline)
        for gains in () if rule is None else (rule.blend, rule.slope):
            extent = extent.copy()
            extent[free] = rest.budgets.spend(0 * deviations, deviations, gains - 1e-9)
            self.try_extent(extent)
        bound = bound if rule is None else min(bound, rule.bound)
        self._nodes += 1
        heapq.heappush(self._open, (-bound, -self._nodes, node, rule))
        return rule


def has_own_budgets(budgets: Budgets, step_of: Ints) -> bool:
    """Say whether every budget is used by the deviations of a single step."""
    pairs = np.unique(np.c_[budgets.group, step_of], axis=0)
    return len(pairs) == len(np.unique(budgets.group))


def split(system: UncertainRows, steps: Ints, at: Floats) -> tuple[list[StepRows], float]:
    """Split a system into independent rows for each time step, and also return the constant cost.

    A row that links steps gives each a fixed share of its right side: what the step uses in the
    solution `at`, and some of the room left. `steps` has each variable's time step. Both it and
    `at` are by column, and then by deviation.
    """
    width = system.on_operation.shape[1]
    matrix = sparse.hstack([system.on_operation, system.on_deviations], "csr")
    matrix.eliminate_zeros()
    lower, upper = _implied_bounds(matrix[:-1], system, at)
    free = upper - lower > _NO_WIDTH
    entries, count = matrix[:-1].tocoo(), steps.max() + 1
    row, column, value = (a[free[entries.col]] for a in (entries.row, entries.col, entries.data))
    keys, piece = np.unique(row.astype(int) * count + steps[column], return_inverse=True)
    row_of, step_of = np.divmod(keys, count)

    room = (system.most - matrix @ at)[row_of]
    rise = value * (np.where(value > 0, upper[column], lower[column]) - at[column])
    need = np.minimum(np.bincount(piece, rise), room).clip(min=_NO_WIDTH)
    most = np.bincount(piece, value * at[column]) + room * need / np.bincount(row_of, need)[row_of]

    pieces, cost = sparse.csr_array((value, (piece, column)), (len(keys), len(at))), matrix[[-1]]
    constant = float((cost @ (at * ~free))[0] - system.most[-1])

    found = []
    for step in np.unique(steps[free]):
        own, mine = np.flatnonzero(step_of == step), np.flatnonzero(free & (steps == step))
        rows = sparse.vstack([pieces[own], cost], format="csr")
        columns, deviations = mine[mine < width], mine[mine >= width]
        budgets = Budgets(system.budgets.group[deviations - width], system.budgets.amount)
        own_rows = np.r_[row_of[own], len(system.most) - 1]
        sides, equal = np.r_[most[own], 0.0], system.equal[own_rows]
        one = UncertainRows(rows[:, columns], rows[:, deviations], sides, equal, budgets)
        found.append(StepRows(one, own_rows, columns, deviations - width))
    return found, constant


def _implied_bounds(
    rows: sparse.csr_array, system: UncertainRows, at: Floats
) -> tuple[Floats, Floats]:
    """Return the bounds that single-entry rows put on each column, in two rounds of propagation."""
    is_deviation: Flags = np.arange(len(at)) >= system.on_operation.shape[1]
    lower, upper = np.where(is_deviation, 0, -inf), np.where(is_deviation, 1, inf)
    entries, room = rows.tocoo(), system.most[:-1] - rows @ at
    for _ in range(2):
        free = (upper - lower > _NO_WIDTH)[entries.col]
        alone = np.bincount(entries.row, free, len(room))[entries.row] == 1
        kept = free & alone & ~is_deviation[entries.col]
        row, column, value = entries.row[kept], entries.col[kept], entries.data[kept]
        end, equal = at[column] + room[row] / value, system.equal[row]
        np.minimum.at(upper, column, np.where((value > 0) | equal, end, inf))
        np.maximum.at(lower, column, np.where((value < 0) | equal, end, -inf))
    return lower, upper
