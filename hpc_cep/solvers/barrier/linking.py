"""The rows and bounds on the linking variables alone, and the tree on which those are eliminated.

Every rank holds all of these rows and all of y, which are small beside the blocks.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.solvers.barrier.presolve import (
    Units,
    activity_range,
    divided,
    narrow,
    power_of_two,
    row_maxima,
)
from hpc_cep.solvers.dissection import NO_GROUPS, Dissection, Piece, PlanTree, RowGroups, dissect
from hpc_cep.solvers.fronts import Fronts, Peers
from hpc_cep.solvers.program import Program

_RIGID = 1e30
_FREE_REGULARISATION = 1e-6
"""The proximal weight of the variables of an equation that holds only unbounded ones."""


def with_implied_values(program: Program, implied_box: Floats | None = None) -> Program:
    """Fix each variable that has no room to move, since the method needs an interior.

    The level of a store that is fixed at no capacity is one, and so is each block's budget under a
    cap of zero. `implied_box` has lower and upper bounds that the blocks' rows imply.
    """
    box = np.array([program.lower, program.upper]) if implied_box is None else implied_box.copy()
    fixed, matrix = program.lower >= program.upper, program.matrix
    free = sparse.csr_array(matrix @ sparse.diags_array(1.0 * ~fixed))
    free.eliminate_zeros()
    taken = matrix @ np.where(fixed, program.lower, 0.0)
    row_lower, row_upper = program.row_lower - taken, program.row_upper - taken
    rows = np.flatnonzero(np.diff(free.indptr) == 1)
    columns, factor = free.indices[free.indptr[rows]], free.data[free.indptr[rows]]
    narrow(box[0], box[1], columns, divided(row_lower[rows], row_upper[rows], factor))
    value = np.where(box[0] == box[1], box[0], np.nan)
    least, most = activity_range(free, *box)
    for sign, forced in ((1, least == row_upper), (-1, most == row_lower)):
        entries = free[np.flatnonzero(forced & np.isfinite(least if sign > 0 else most))]
        value[entries.indices] = box[1 * (sign * entries.data < 0), entries.indices]
    if not (pinned := ~np.isnan(value) & ~fixed & (box[0] <= box[1])).any():
        return program
    lower, upper = (np.where(pinned, value, side) for side in (program.lower, program.upper))
    program = replace(program, lower=lower, upper=upper)
    return with_implied_values(program, np.where(pinned, value, box))


def scaled_program(program: Program, units: Units) -> Program:
    """Return the program on y in `units`, with the largest entry of each row near 1."""
    matrix = sparse.csr_array(program.matrix @ sparse.diags_array(units.linking))
    size, squares = power_of_two(row_maxima(matrix)), program.quadratic
    return Program(
        cost=program.cost * units.linking / units.cost,
        matrix=sparse.csr_array(sparse.diags_array(1 / size) @ matrix),
        row_lower=program.row_lower / size,
        row_upper=program.row_upper / size,
        lower=program.lower / units.linking,
        upper=program.upper / units.linking,
        offset=program.offset / units.cost,
        quadratic=None if squares is None else squares * units.linking**2 / units.cost,
    )


def elimination_tree(
    program: Program,
    plan: PlanTree,
    touches: sparse.csr_array,
    piece_of_block: Ints,
    groups: RowGroups = NO_GROUPS,
) -> Dissection:
    """Return the dissection for `LinkingRows`, with one weight to a row, even if two-sided.

    A fixed variable takes no step, so it is left out of the rows and widens no front.
    """
    matrix = sparse.csr_array(program.matrix.multiply(program.lower < program.upper))
    matrix.eliminate_zeros()
    lower = np.where(np.diff(matrix.indptr) > 0, 0.0, -np.inf)
    one_sided = replace(
        program, matrix=matrix, row_lower=lower, row_upper=np.full(len(lower), np.inf)
    )
    groups = groups.take(np.arange(len(lower)))
    groups = replace(groups, spanning=groups.spanning | _among_free(program, touches))
    return dissect(one_sided, plan, touches, piece_of_block, groups)


def _among_free(program: Program, touches: sparse.csr_array) -> Flags:
    """Flag the equations among variables that have no bounds and that no block touches.

    The mean of the scenarios' excesses over a cap is one. Nothing gives such variables curvature,
    so the equation's huge weight would leave their front singular to working precision.
    """
    untouched = np.bincount(touches.indices, minlength=len(program.cost)) == 0
    others = ~(untouched & np.isinf(program.lower) & np.isinf(program.upper))
    alone = abs(program.matrix) @ others == 0
    return np.asarray(alone & (program.row_lower == program.row_upper))


class LinkingRows:
    """The rows and bounds of the scaled `program` on the linking variables y, in the Newton system.

    Its activities are the values of its rows, followed by y itself. An inequality is
    `sign · activity[side] ≥ floor`. `equations` are the rows with equal sides.
    """

    def __init__(self, program: Program, piece: Piece, spanning: Ints, peers: Peers) -> None:
        """Sort rows and bounds into equations and inequalities, and lay out this rank's fronts.

        `spanning` are the rows that do not fit in one leaf of the elimination tree.
        """
        self.program, (self.height, self.width) = program, program.matrix.shape
        self._transposed = sparse.csr_array(program.matrix.T)
        self.fixed = program.lower >= program.upper
        lower = np.r_[program.row_lower, program.lower]
        upper = np.r_[program.row_upper, program.upper]
        moves = np.r_[abs(program.matrix) @ ~self.fixed > 0, ~self.fixed]
        self.equations = np.flatnonzero(moves & (lower == upper))
        self.rhs = lower[self.equations]
        ranged = moves & (lower < upper)
        below, above = (np.flatnonzero(ranged & np.isfinite(side)) for side in (lower, upper))
        self.side, self.floor = np.r_[below, above], np.r_[lower[below], -upper[above]]
        self.sign = np.r_[np.ones(len(below)), -np.ones(len(above))]

        bounded = np.isfinite(program.lower) | np.isfinite(program.upper)
        equations = abs(program.matrix[np.intersect1d(spanning, self.equations)])
        loose = (equations @ bounded == 0) @ equations > 0
        self._least_curvature = _FREE_REGULARISATION * loose
        self.piece, self.spanning, self._peers = piece, spanning, peers
        self.owned = np.isin(np.arange(self.width), piece.columns[piece.owns])
        """The variables for which this rank adds to a sum what all ranks work out alike."""
        self.fronts, self._size = Fronts(piece, peers), self.width + 2 * len(spanning)

    @property
    def curvature(self) -> Floats | float:
        """The second derivative of the objective in each of y, as from a proximal term."""
        return 0.0 if self.program.quadratic is None else 2 * self.program.quadratic

    def gradient(self, y: Floats) -> Floats:
        return self.program.cost + self.curvature * y

    def activity(self, y: Floats) -> Floats:
        return np.r_[self.program.matrix @ y, y]

    def by_activity(self, on_sides: Floats, on_equations: Floats) -> Floats:
        """Sum values on the inequalities and on the equations into one for each activity."""
        total = np.bincount(self.side, on_sides, self.height + self.width).astype(float)
        total[self.equations] += on_equations
        return total

    def transposed_times(self, by_activity: Floats) -> Floats:
        return self._transposed @ by_activity[: self.height] + by_activity[self.height :]

    def assemble(self, weight: Floats, primal: float, dual: float) -> None:
        """Fill the frontal matrices with these rows. The blocks add to them before `factorise`.

        `weight` is each inequality's dual over its slack. `primal` and `dual` are regularisations.
        """
        weights = self.by_activity(weight, np.full(len(self.equations), 1 / dual))
        curvature = primal + self._least_curvature + self.curvature
        on_y = np.where(self.fixed, _RIGID, weights[self.height :] + curvature)
        on_rows = np.maximum(weights[self.spanning], 1 / _RIGID)
        diagonal = np.r_[on_y, on_rows, np.zeros(len(on_rows))]
        self._diagonal = diagonal[self.piece.columns] * self.piece.owns
        self.fronts.assemble(weights[self.piece.source])

    def factorise(self) -> None:
        self.fronts.factorise(self._diagonal)

    def solve(self, own_rhs: Floats, pulls: Floats) -> Floats:
        """Return the Newton step of all activities, given this rank's part of y's right side.

        `pulls` is what the linking rows and bounds add to the right side, by activity.
        """
        piece, pulls, spanning = self.piece, pulls.copy(), self.spanning
        on_slacks, pulls[spanning] = pulls[spanning], 0.0
        shared = np.r_[self.transposed_times(pulls), on_slacks, np.zeros(len(spanning))]
        own = np.r_[own_rhs, np.zeros(2 * len(spanning))]
        solved = self.fronts.solve(own[piece.columns] + shared[piece.columns] * piece.owns)
        step = np.zeros(self._size)
        step[piece.columns] = solved * piece.owns
        step = self._peers.total(step)
        activity = self.activity(np.where(self.fixed, 0.0, step[: self.width]))
        # A spanning row's own column has its step without the rounding error of a long sum.
        activity[spanning] = step[self.width : self.width + len(spanning)]
        return activity
