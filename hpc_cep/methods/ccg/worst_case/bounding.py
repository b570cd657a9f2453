"""Affine-rule bounds on one node of deviations, kept small by what sample realisations show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.recourse.programs import with_lines
from hpc_cep.decomposition.recourse.recourse import Recourse, RecourseResult
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.ccg.worst_case import stepwise
from hpc_cep.methods.ccg.worst_case.decision_rule import AffineRule, UncertainRows, best_rule
from hpc_cep.methods.ccg.worst_case.helpers import Helpers
from hpc_cep.methods.ccg.worst_case.stepwise import StepTree
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program

_CHORD_ENDS = np.r_[-(2.0 ** -np.arange(12)), 0, 2.0 ** -np.arange(12)[::-1]]


@dataclass(frozen=True)
class StepwiseBound:
    """An upper `bound` on a node's worst cost, summed over time steps that are bounded apart.

    Each step has a fixed share of the rows that link the steps. Under those shares, the `worst`
    deviations found cost `at_least`.
    """

    bound: float
    at_least: float
    worst: Floats


class RuleBounds:
    """Bounds the worst cost in one branch-and-bound node of deviations, by affine decision rules.

    `samples` are feasible realisations in the node, solved and worst first. They show which columns
    need to respond to the deviations, and which rows may bind.
    """

    def __init__(
        self, recourse: Recourse, plan: Floats, node: Floats, samples: Sequence[RecourseResult]
    ) -> None:
        """Write the recourse as `UncertainRows` in the node's open deviations, with the plan fixed.

        Quadratic costs become chords. Rows that are nearly tight in the samples are flagged, as are
        columns that vary among them.
        """
        space, program = recourse.space, recourse.reduced
        x = np.array([sample.x for sample in samples])
        self._steps = recourse.column_step
        chosen = np.arange(recourse.chosen.start, recourse.chosen.stop)
        if program.is_quadratic:
            program, x, curved = _with_chords(program, x, recourse.problem.scales.total)
            self._steps = np.r_[self._steps, self._steps[curved - chosen[0]]]
            chosen = np.r_[chosen, len(program.cost) - len(curved) + np.arange(len(curved))]
        rows, most, equal = _one_sided(program, chosen)
        self.free = np.flatnonzero(np.isnan(node[: space.deviations]))
        self._step_of, fixed = space.step[self.free], np.nan_to_num(node)
        on_inputs = rows[:, recourse.inputs]
        most -= rows[:, : len(plan)] @ plan + on_inputs @ recourse.realised_inputs(plan, fixed)
        working = sparse.diags_array(recourse.nominal_inputs(plan) * recourse.working(fixed))
        budgets = space.budgets.within(node[: space.deviations])
        on_deviations = sparse.csr_array(on_inputs @ (working @ recourse.effect[:, self.free]))
        self.system = UncertainRows(rows[:, chosen], on_deviations, most, equal, budgets)

        extent = np.array([sample.realisation[self.free] for sample in samples])
        room = most[:, None] - rows[:, chosen] @ x[:, chosen].T - on_deviations @ extent.T
        self._worst = np.r_[x[0, chosen], extent[0]]
        self._guarded = room.min(axis=1) <= 2 * np.ptp(room, axis=1) + 1e-6
        self._used = abs(self.system.on_operation).sum(axis=0) > 0
        self._varying = self._used & (np.ptp(x[:, chosen], axis=0) > 1e-6)

    def step_by_step(
        self, slack: float, level: float, deadline: Deadline, helpers: Helpers
    ) -> StepwiseBound | None:
        """Bound the node with a small tree for each step, far sooner than one rule for all does.

        The search stops within `slack` of its bound, or once its worst cost is above `level`.
        """
        if not stepwise.has_own_budgets(self.system.budgets, self._step_of):
            return None
        width, trees = len(self._steps), list[StepTree]()
        every_step = np.r_[self._steps, self._step_of]
        steps, constant = stepwise.split(self.system, every_step, self._worst)
        shared = helpers.count > 1
        items = [
            (
                own.system,
                (self._varying[own.columns], self._used[own.columns]),
                self._guarded[own.rows],
                self._worst[width + own.deviations],
                shared,
            )
            for own in steps
        ]
        for step, tree in zip(steps, helpers.map(_new_tree, deadline, items), strict=True):
            if len(step.deviations) and tree.root is None:
                return None
            trees.append(tree)
        for _ in range(
            0, OPTIONS.branches_per_step * len(trees), min(helpers.count, len(trees) or 1)
        ):
            at_least = constant + sum(tree.at_least for tree in trees)
            if at_least > level or at_least == np.inf:
                break
            unsettled = np.array([tree.bound - tree.at_least for tree in trees])
            if unsettled.sum() <= slack and unsettled.sum() < np.inf:
                break
            widest = np.argsort(-unsettled, kind="stable")[: helpers.count]
            widest = widest[unsettled[widest] > 0]
            branched = helpers.map(_branched, deadline, [(trees[at], shared) for at in widest])
            for at, tree in zip(widest, branched, strict=True):
                trees[at] = tree
        worst = np.zeros(len(self.free))
        for step, tree in zip(steps, trees, strict=True):
            worst[step.deviations] = tree.worst
        totals = constant + np.sum([(tree.bound, tree.at_least) for tree in trees], axis=0)
        return StepwiseBound(float(totals[0]), float(totals[1]), worst)

    def rule(self, reach: Ints, all_columns: bool, deadline: Deadline) -> AffineRule | None:
        """Return the best rule in which columns respond to deviations within `reach` steps.

        Unless `all_columns` may respond, only those do that vary among the samples.
        """
        columns = np.flatnonzero(self._used if all_columns else self._varying)
        columns = columns[np.argsort(self._steps[columns], kind="stable")]
        first = np.searchsorted(self._steps[columns], self._step_of - reach)
        count = np.searchsorted(self._steps[columns], self._step_of + reach, "right") - first
        deviation = np.repeat(np.arange(len(count)), count)
        at = np.arange(len(deviation)) + (first - np.cumsum(count) + count)[deviation]
        return best_rule(self.system, (columns[at], deviation), self._guarded, deadline)


def _new_tree(
    deadline: Deadline,
    system: UncertainRows,
    responding: Sequence[Flags],
    guarded: Flags,
    worst: Floats,
    shared: bool,
) -> StepTree:
    """Return a step's tree, which has tried the `worst` deviations and may be `shared` by ranks."""
    tree = StepTree(system, responding, guarded, deadline)
    tree.try_extent(worst)
    if shared:
        tree.forget_basis()
    return tree


def _branched(deadline: Deadline, tree: StepTree, shared: bool) -> StepTree:
    tree.branch(deadline)
    if shared:
        tree.forget_basis()
    return tree


def _one_sided(program: Program, chosen: Ints) -> tuple[sparse.csr_array, Floats, Flags]:
    """Write a program's rows, the `chosen` columns' bounds and its cost as `UncertainRows` do."""
    bounds = sparse.eye_array(len(program.cost), format="csr")[chosen]
    rows = sparse.vstack([program.matrix, bounds], format="csr")
    lower = np.r_[program.row_lower, program.lower[chosen]]
    upper = np.r_[program.row_upper, program.upper[chosen]]
    above, below = np.isfinite(upper), np.isfinite(lower) & (lower != upper)
    return (
        sparse.vstack([rows[above], -rows[below], program.cost[None, :]], format="csr"),
        np.r_[upper[above], -lower[below], -program.offset],
        np.r_[(lower == upper)[above], np.zeros(below.sum() + 1, bool)],
    )


def _with_chords(program: Program, x: Floats, reach: float) -> tuple[Program, Floats, Ints]:
    """Overestimate quadratic costs by chords, which are shortest near the worst sample, `x[0]`.

    Chords hold only between their ends, so the outer ends, at least twice `reach` away, become
    bounds. Return the linear program, the samples `x` with values for its new cost columns, and the
    columns that had a quadratic cost.
    """
    squares = np.asarray(program.quadratic)
    curved = np.flatnonzero(squares)
    ends = x[0, curved, None] + 2 * max(reach, float(np.ptp(x[:, curved]))) * _CHORD_ENDS
    program = with_lines(program, ends[:, :-1], ends[:, 1:])
    program.lower[curved] = np.maximum(program.lower[curved], ends[:, 0])
    program.upper[curved] = np.minimum(program.upper[curved], ends[:, -1])
    return program, np.c_[x, squares[curved] * x[:, curved] ** 2], curved
