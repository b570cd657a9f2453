"""A dual solution of the whole problem, and the lower bound that it proves by weak duality."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.block_duals import (
    WEIGHT,
    BlockDual,
    Entries,
    Plane,
    proven_plane,
    with_dual,
)
from hpc_cep.decomposition.points import barrier_units
from hpc_cep.decomposition.prices import balance_prices
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.solvers import highs
from hpc_cep.solvers.barrier.linking import scaled_program
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program

DUAL_TOLERANCE = 1e-6
"""A reduced cost that points at an infinite bound counts as zero up to this share of its terms."""
# In the master's solve, a variable with no bound may move this many times its own size.
_REACH = 10.0
_BUDGET_ROOM = 1e-4
_ROUNDING = 1e-12


@dataclass(frozen=True)
class DualBound:
    """What a dual solution proves, if its `infeasibility` is within the tolerance.

    `reduced_costs` are those of the master's variables.
    """

    value: float
    infeasibility: float
    reduced_costs: Floats

    @property
    def holds(self) -> bool:
        return bool(self.infeasibility <= DUAL_TOLERANCE and np.isfinite(self.value))


@dataclass(frozen=True)
class Duals:
    """The duals of the master's rows under a restriction. The blocks' own stay on their ranks.

    If those lay end to end, packed, each block's would begin at its entry of `starts`.
    """

    restriction: Restriction
    starts: Ints
    master: Floats
    bound: DualBound


@dataclass(frozen=True)
class Planes:
    """The sum of some `blocks`' planes, with each one's weight and the worst infeasibility.

    In each of the `columns`, `size` is the sum of the magnitudes of the terms of the `slope`.
    """

    blocks: Ints
    weights: Floats
    intercept: float
    infeasibility: float
    columns: Ints
    slope: Floats
    size: Floats

    @classmethod
    def of(cls, planes: Mapping[int, Plane]) -> "Planes":
        """Sum planes that are given by block."""
        return cls.joined([
            cls(np.array([block]), np.array([own.weight]), own.intercept, own.infeasibility,
                own.columns, own.slope, abs(own.slope))
            for block, own in planes.items()
        ])  # fmt: skip

    @classmethod
    def joined(cls, parts: list["Planes"]) -> "Planes":
        """Sum the planes of different blocks."""
        blocks, weights, every, slope, size = (
            np.concatenate([np.empty(0, int), *(getattr(own, name) for own in parts)])
            for name in ("blocks", "weights", "columns", "slope", "size")
        )
        columns, at = np.unique(every, return_inverse=True)
        intercept = float(sum(own.intercept for own in parts))
        worst = float(np.max([own.infeasibility for own in parts], initial=0))
        sums = [np.bincount(at, own).astype(float) for own in (slope, size)]
        return cls(blocks, weights, intercept, worst, columns, sums[0], sums[1])

    def beyond_least(self, problem: DecomposedProgram) -> Floats:
        """Return by how much each block's weight exceeds its `least_weights`, given all blocks."""
        return self.weights[np.argsort(self.blocks)] - least_weights(problem)


@dataclass(frozen=True)
class CertifiedBlock:
    """A block's completed dual, the plane that it proves, and its `balance_prices`."""

    dual: Entries
    plane: Plane
    prices: Floats | None


def certify_block(
    problem: DecomposedProgram, data: SubproblemData, entries: Entries, commitment: Floats | None
) -> CertifiedBlock:
    """Complete a block's packed dual, give it the block's weight, and work out what it proves."""
    positions, values = entries
    given, wanted = (
        values[positions == WEIGHT].sum(),
        problem.mean_share * problem.weight[data.block],
    )
    if given > 0 and (problem.risk is None or given < wanted):  # a master's duals are not exact
        values = values * wanted / given
    data, dual = with_dual(data, (positions, values))
    dual = dual.completed(data, problem.elimination(data.template.unwritten))
    plane = block_plane(problem, data, dual, commitment)
    return CertifiedBlock(dual.packed(), plane, balance_prices(problem, data, dual))


def block_plane(
    problem: DecomposedProgram, data: SubproblemData, dual: BlockDual, commitment: Floats | None
) -> Plane:
    """Return the plane that a block's dual proves. `commitment` is that of all the blocks."""
    own = None if commitment is None else problem.commitment_of(data.block, commitment)
    return proven_plane(data, dual, own, _typical_cost(problem))


def least_weights(problem: DecomposedProgram) -> Floats:
    """Return each block's weight in the objective, less what it gets by lying in CVaR's tail."""
    return problem.mean_share * problem.weight


def master_duals(
    problem: DecomposedProgram,
    restriction: Restriction,
    planes: Planes,
    point: Floats,
    deadline: Deadline,
) -> Floats | None:
    """Return the duals of the master's rows that prove the most with these planes, if found.

    Budgets may hardly fall below their values at the feasible `point`. So a coupling row's dual is
    the highest price that any block puts on its activity, where a cap of zero lets those differ.
    """
    reach, budgets = _REACH * (abs(point) + problem.column_scale), problem.coupling.budgets
    lower = np.where(np.isinf(restriction.lower), point - reach, restriction.lower)
    upper = np.where(np.isinf(restriction.upper), point + reach, restriction.upper)
    lower[budgets] = (point - _BUDGET_ROOM * problem.column_scale)[budgets]
    cost, units = _master_cost(problem, planes)[0], barrier_units(problem)
    master, duals = problem.master, _bounding_duals(problem, restriction, cost)
    rows, duals = np.flatnonzero(np.isnan(duals)), np.nan_to_num(duals)
    if not len(rows):
        return duals
    matrix, cost = master.matrix[rows], cost - duals @ master.matrix
    used = np.flatnonzero(np.bincount(matrix.indices, minlength=problem.width))
    sides, units = (
        (master.row_lower[rows], master.row_upper[rows]),
        replace(units, linking=units.linking[used]),
    )
    given = Program(cost[used], matrix[:, used], *sides, lower[used], upper[used])
    program = scaled_program(given, units)
    if (dual := highs.solve(program, deadline, 0.0, None, 0).row_dual) is None:
        return None
    before, after = (abs(own).sum(axis=1) for own in (given.matrix * units.linking, program.matrix))
    duals[rows] = dual * units.cost * after / np.where(before > 0, before, 1.0)
    return duals


def _bounding_duals(problem: DecomposedProgram, restriction: Restriction, cost: Floats) -> Floats:
    """Return the duals of the rows that only cap one linking variable by the plan, and else NaN.

    Such a variable, like a storage level, is in no other row and may fall to its lower bound under
    any plan. It rises to its cap if its `cost` is negative. Most rows of a large master do that.
    """
    master, plan, lower = problem.master, len(problem.plan), restriction.lower
    on_plan, linking = master.matrix[:, :plan], master.matrix[:, plan:]
    eligible = (np.diff(linking.indptr) == 1) & np.isinf(master.row_lower)
    eligible[problem.priced_rows] = False
    rows = np.flatnonzero(eligible)
    at, entry, on_plan = (
        linking.indices[linking.indptr[rows]],
        linking.data[linking.indptr[rows]],
        on_plan[rows],
    )
    on_plan.eliminate_zeros()
    ends = np.where(on_plan.data > 0, restriction.upper[on_plan.indices], lower[on_plan.indices])
    on_plan.data = on_plan.data * ends
    is_alone, column = np.bincount(linking.indices)[at] == 1, plan + at
    is_capped = is_alone & (entry > 0) & np.isinf(restriction.upper[column])
    with np.errstate(invalid="ignore"):
        is_capped &= on_plan.sum(axis=1) + entry * lower[column] <= master.row_upper[rows]
    is_capped &= np.isfinite(master.row_upper[rows])
    duals = np.full(len(eligible), np.nan)
    duals[rows[is_capped]] = cost[column[is_capped]].clip(max=0) / entry[is_capped]
    return duals


def dual_bound(
    problem: DecomposedProgram, restriction: Restriction, planes: Planes, duals: Floats
) -> DualBound:
    """Return the Lagrangian's minimum, for the blocks' planes and the master's row `duals`."""
    master, (cost, terms) = problem.master, _master_cost(problem, planes)
    side = np.where(duals > 0, master.row_lower, master.row_upper)
    duals = np.where(np.isfinite(side), duals, 0.0)
    reduced = cost - duals @ master.matrix
    best = np.where(reduced > 0, restriction.lower, restriction.upper)
    # Rounding error in a reduced cost must not be multiplied by a huge bound.
    terms += abs(duals) @ abs(master.matrix) + _typical_cost(problem) * problem.variables.size
    share, nearest = abs(reduced) / terms, np.clip(0.0, restriction.lower, restriction.upper)
    infeasibility = share[np.isinf(best)].max(initial=0)
    best = np.where(np.isinf(best) | (share <= _ROUNDING), nearest, best)
    value = master.offset + duals @ np.where(duals != 0, side, 0.0) + reduced @ best
    value += planes.intercept
    excess = planes.beyond_least(problem) / np.where(problem.weight > 0, problem.weight, 1.0)
    errors = np.r_[abs(excess) if problem.risk is None else -excess, infeasibility]
    worst = np.r_[errors, planes.infeasibility].max()
    return DualBound(float(value), float(worst), reduced)


def _master_cost(problem: DecomposedProgram, planes: Planes) -> tuple[Floats, Floats]:
    """Return the master's costs with the planes' slopes added, and the sizes of those terms."""
    cost, terms = problem.master.cost.copy(), abs(problem.master.cost)
    cost[planes.columns] += planes.slope
    terms[planes.columns] += planes.size
    if problem.risk is not None:  # the rest of a block's weight is the dual of cost ≤ spending
        cost[problem.risk.spending] -= planes.beyond_least(problem)
    return cost, terms


def _typical_cost(problem: DecomposedProgram) -> float:
    """Return what one unit of a block's variable typically adds to the objective in one step."""
    return 1e4 * problem.objective_scale / problem.scales.total / problem.steps
