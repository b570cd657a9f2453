"""A block's dual solution, and the plane below the block's cost that it proves by arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.elimination import VariableElimination
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.decomposition.subproblem_data import SubproblemData

Entries = tuple[Ints, Floats]
"""The positions and values of a vector's nonzero entries."""
WEIGHT, FIRST_BUDGET = 0, 1
"""Where a `BlockDual` has its weight and its budgets, once it is packed into one vector."""


@dataclass(frozen=True)
class BlockDual:
    """Multipliers of a block's cost (`weight`), of its `budgets`, and of its template's `rows`.

    By operating column, `gradient` is the slope of the weighted squares at the point where they are
    linearised. `cones` has four multipliers for each of the template's cones. A nonnegative
    combination of dual solutions is one too. The last of the `rows` are the screened ones that are
    `written`, and all other screened rows have no multiplier.
    """

    weight: float
    budgets: Floats
    rows: Floats
    gradient: Floats
    cones: Floats
    written: Ints = field(default_factory=lambda: NO_ROWS)

    def packed(self) -> Entries:
        """Return the nonzero entries of all the multipliers, end to end with the screened last."""
        rows, screened = np.split(self.rows, [len(self.rows) - len(self.written)])
        vector = np.r_[self.weight, self.budgets, rows, self.gradient, self.cones.ravel()]
        at, order = np.flatnonzero(vector), np.argsort(self.written)
        order = order[screened[order] != 0]
        positions = np.r_[at, len(vector) + self.written[order]]
        return positions.astype(np.int32), np.r_[vector[at], screened[order]]

    def reduced_costs(self, data: SubproblemData) -> Floats:
        """Return the Lagrangian's slope in each of the block's columns, the inputs included."""
        template = data.template
        slope = self.weight * data.cost - (self.budgets * data.activity_scale) @ data.activity_rows
        slope[: template.matrix.shape[1]] -= self.rows @ template.matrix
        slope[: template.width] += self.gradient
        np.subtract.at(slope, template.cones, self.cones)
        return slope

    def completed(self, data: SubproblemData, elimination: VariableElimination) -> "BlockDual":
        """Drop multipliers of the wrong sign, and work out those of the defining rows."""
        own = self.admissible(data)
        left = own.reduced_costs(data)[elimination.derived]
        defining = np.pad(elimination.defining_duals(left), (0, len(self.written)))
        return replace(own, rows=own.rows + defining)

    def admissible(self, data: SubproblemData) -> "BlockDual":
        """Return the multipliers within their signs and cones, as weak duality needs them."""
        template = data.template
        side = np.where(self.rows > 0, template.row_lower, template.row_upper)
        gradient = self.gradient * (self.weight * data.quadratic > 0)
        # The cone u·v ≥ a² + b² has the dual cone 4·u·v ≥ a² + b².
        u, v, a, b = self.cones.T
        lift = (np.hypot(u - v, np.hypot(a, b)) - u - v).clip(min=0) / 2
        cones = np.c_[u + lift, v + lift, a, b]
        rows = np.where(np.isfinite(side), self.rows, 0.0)
        weight, budgets = max(self.weight, 0.0), self.budgets.clip(max=0)
        return BlockDual(weight, budgets, rows, gradient, cones, self.written)


def with_dual(data: SubproblemData, entries: Entries) -> tuple[SubproblemData, BlockDual]:
    """Return a block with just the screened rows that a packed dual prices, and that dual.

    Entries for which the block has no place are left out.
    """
    own, (positions, values) = data.template.unwritten, entries
    ends = np.cumsum(
        [FIRST_BUDGET, len(data.activity_scale), len(own.role), own.width, own.cones.size]
    )
    numbers = positions.astype(int) - ends[-1]
    first, screened = numbers < 0, (numbers >= 0) & (numbers < len(own.screened))
    vector = np.bincount(positions[first], values[first], ends[-1]).astype(float)
    weight, budgets, rows, gradient, cones = np.split(vector, ends[:-1])
    written, place = np.unique(numbers[screened], return_inverse=True)
    rows = np.r_[rows, np.bincount(place, values[screened], len(written))]
    dual = BlockDual(float(weight[WEIGHT]), budgets, rows, gradient, cones.reshape(-1, 4), written)
    return data.with_rows(written), dual


@dataclass(frozen=True)
class PricedBlock:
    """A block's `data` and `dual` as `with_dual` gives them, and its `inputs` at some point."""

    data: SubproblemData
    dual: BlockDual
    inputs: Floats


@dataclass(frozen=True)
class Plane:
    """The inequality `weight · cost ≥ intercept + slope · point[columns]` for one block.

    It holds if no reduced cost points at an infinite bound. `infeasibility` is the largest that
    does, as a share of its terms' sizes and a typical cost.
    """

    weight: float
    intercept: float
    columns: Ints
    slope: Floats
    infeasibility: float


def proven_plane(
    data: SubproblemData, dual: BlockDual, commitment: Floats | None, typical_cost: float
) -> Plane:
    """Minimise a block's Lagrangian over its column bounds, as a function of the master's point.

    The block's integer variables are relaxed, or fixed at `commitment`.
    """
    template, dual = data.template, dual.admissible(data)
    on_inputs, from_bounds, left = input_slopes(data, dual, commitment)
    side = np.where(dual.rows > 0, template.row_lower, template.row_upper)
    curved = np.flatnonzero(dual.weight * data.quadratic > 0)
    intercept = dual.weight * data.constant_cost + dual.rows @ np.where(dual.rows != 0, side, 0.0)
    intercept -= (dual.gradient[curved] ** 2 / (4 * dual.weight * data.quadratic[curved])).sum()
    terms = (abs(dual.rows) @ abs(template.matrix))[: template.width]
    infeasibility = (left / (terms + typical_cost)).max(initial=0)
    intercept += from_bounds + on_inputs @ data.constant
    return Plane(dual.weight, float(intercept), data.columns, on_inputs @ data.map, infeasibility)


def input_slopes(
    data: SubproblemData, dual: BlockDual, commitment: Floats | None
) -> tuple[Floats, float, Floats]:
    """Put each operating column at the bound at which its reduced cost adds least.

    Return the Lagrangian's slope in each input, what the bounds' constants add to it, and the
    size of each reduced cost whose bound is infinite.
    """
    template, slope = data.template, dual.reduced_costs(data)
    reduced, on_inputs = slope[: template.width] * data.live, slope[template.width :]
    constant, left = 0.0, np.zeros(template.width)
    if commitment is not None:
        constant, reduced[template.commitment] = reduced[template.commitment] @ commitment, 0.0
    for bound, part in (
        (template.lower, reduced.clip(min=0)),
        (template.upper, reduced.clip(max=0)),
    ):
        finite = np.isfinite(bound.constant)
        constant += part[finite] @ bound.constant[finite]
        on_inputs += part @ data.widen(bound.on_inputs)
        left += abs(part) * ~finite
    return on_inputs, float(constant), left


def stacked(vectors: Sequence[Entries]) -> sparse.csr_array:
    """Return a matrix with these sparse vectors as its rows, and as wide as the longest needs."""
    columns = np.concatenate([np.empty(0, np.int32), *(at for at, _ in vectors)])
    values = np.concatenate([np.empty(0), *(own for _, own in vectors)])
    starts = np.cumsum([0, *(len(at) for at, _ in vectors)])
    shape = len(vectors), int(columns.max(initial=0)) + 1
    return sparse.csr_array((values, columns, starts), shape)


def joined(parts: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Return the rows of these matrices in one, with the narrower ones padded."""
    width = max(part.shape[1] for part in parts)
    wide = (sparse.csr_array((p.data, p.indices, p.indptr), (p.shape[0], width)) for p in parts)
    return sparse.vstack(list(wide), format="csr")


def entries_of(matrix: sparse.csr_array, row: int) -> Entries:
    """Return one row of a matrix as a sparse vector."""
    own = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[own], matrix.data[own]
