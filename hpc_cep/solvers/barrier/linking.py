"""The rows and bounds on the linking variables alone, and the tree on which those are eliminated.

A rank holds the variables and the rows of its own piece of that tree. A variable that several ranks
need has the same value on each, and one of them owns its cost and its bounds.
"""

from dataclasses import dataclass, replace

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
from hpc_cep.solvers.fronts import Fronts, Peers, SharedColumns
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


@dataclass(frozen=True)
class LinkingPart:
    """One rank's part of the `program` on the linking variables, on these `columns` and `rows`.

    Only the `owned` columns have a cost, and only the rows that the rank `holds` have sides. Of a
    row that spans leaves, each rank has some of the entries. The last three fields are as in
    `DissectedProgram`.
    """

    piece: Piece
    program: Program
    columns: Ints
    rows: Ints
    owned: Flags
    holds: Flags
    spanning: Ints
    """Which of the `rows` span leaves."""
    multipliers: Ints
    slacks: Ints
    """Where the piece has the multipliers of those rows, and the slacks of those that it holds."""
    moves: Flags
    """Whether each row has a variable that is not fixed, on any rank."""
    taken: Floats
    loose: Flags
    contradiction: float


@dataclass(frozen=True)
class Places:
    """Where a rank's inequalities and equations stand among those of all ranks, and their counts.

    That order does not depend on the number of ranks.
    """

    sides: Ints
    equations: Ints
    all_sides: int
    all_equations: int


@dataclass(frozen=True)
class DissectedProgram:
    """The scaled `program` on y, and the `tree` that splits it among the ranks.

    A fixed variable takes no step, so it is left out of the rows and widens no front. What those
    add to each row has been `taken` from its sides.
    """

    program: Program
    tree: Dissection
    taken: Floats
    loose: Flags
    """Whether each variable is in a spanning equation that holds only unbounded ones."""
    contradiction: float
    """The most by which a row is violated that holds only fixed variables."""

    @classmethod
    def of(
        cls,
        program: Program,
        plan: PlanTree,
        touches: sparse.csr_array,
        piece_of_block: Ints,
        groups: RowGroups = NO_GROUPS,
    ) -> "DissectedProgram":
        """Dissect a program. Each row has one weight in the fronts, even if it has two sides."""
        fixed, matrix = program.lower >= program.upper, program.matrix.copy()
        taken = matrix @ np.where(fixed, program.upper, 0.0)
        matrix.data[fixed[matrix.indices]] = 0
        matrix.eliminate_zeros()
        lower = np.where(np.diff(matrix.indptr) > 0, 0.0, -np.inf)
        moving = replace(
            program,
            matrix=matrix,
            row_lower=program.row_lower - taken,
            row_upper=program.row_upper - taken,
        )
        one_sided = replace(moving, row_lower=lower, row_upper=np.full(len(lower), np.inf))
        groups = groups.take(np.arange(len(lower)))
        groups = replace(groups, spanning=groups.spanning | _among_free(program, touches))
        tree = dissect(one_sided, plan, touches, piece_of_block, groups)
        bounded = np.isfinite(program.lower) | np.isfinite(program.upper)
        is_equation = (program.row_lower == program.row_upper)[tree.spanning]
        equations = abs(program.matrix[tree.spanning[is_equation]])
        loose = (equations @ bounded == 0) @ equations > 0
        beyond = np.maximum(moving.row_lower, -moving.row_upper)[np.isinf(lower)]
        return cls(moving, tree, taken, loose, float(beyond.max(initial=0)))

    def part(self, number: int) -> LinkingPart:
        """Return what one rank holds, at a cost that depends only on the size of that."""
        whole, piece, spanning = self.program, self.tree.piece(number), self.tree.spanning
        first, order = piece.width + len(spanning), np.argsort(piece.columns)
        cuts = np.searchsorted(piece.columns[order], [piece.width, first])
        variables, slacks, multipliers = np.split(order, cuts)
        columns, owned = piece.columns[variables], piece.owns[variables]
        shared = spanning[piece.columns[multipliers] - first]
        rows = np.union1d(piece.source, shared)
        holds, own, across = np.ones(len(rows), bool), piece.rows.tocoo(), piece.coupling
        holds[np.searchsorted(rows, shared)] = piece.owns[multipliers]
        at = piece.columns[across.col] < piece.width
        row = np.r_[piece.source[own.row], spanning[piece.columns[across.row[at]] - first]]
        column = np.searchsorted(columns, piece.columns[np.r_[own.col, across.col[at]]])
        entries = np.r_[own.data, across.data[at]], (np.searchsorted(rows, row), column)
        program = Program(
            cost=whole.cost[columns] * owned,
            matrix=sparse.csr_array(entries, (len(rows), len(columns))),
            row_lower=np.where(holds, whole.row_lower[rows], -np.inf),
            row_upper=np.where(holds, whole.row_upper[rows], np.inf),
            lower=whole.lower[columns],
            upper=whole.upper[columns],
            quadratic=None if whole.quadratic is None else whole.quadratic[columns] * owned,
            offset=0.0 if number else whole.offset,
        )
        return LinkingPart(
            piece=piece,
            program=program,
            columns=columns,
            rows=rows,
            owned=owned,
            holds=holds,
            spanning=np.searchsorted(rows, shared),
            multipliers=multipliers,
            slacks=slacks,
            moves=whole.matrix.indptr[rows + 1] > whole.matrix.indptr[rows],
            taken=self.taken[rows],
            loose=self.loose[columns],
            contradiction=self.contradiction,
        )

    def places(self, own: "LinkingRows") -> Places:
        """Return where a rank's inequalities and equations stand in the whole program."""
        whole = self.program
        moves = np.r_[np.diff(whole.matrix.indptr) > 0, whole.lower < whole.upper]
        below, above, equations = _sides_and_equations(whole, moves)
        activity = np.r_[own.part.rows, len(whole.row_lower) + own.part.columns]
        lower, upper = (np.searchsorted(sides, activity[own.side]) for sides in (below, above))
        return Places(
            sides=np.where(own.sign > 0, lower, len(below) + upper),
            equations=np.searchsorted(equations, activity[own.equations]),
            all_sides=len(below) + len(above),
            all_equations=len(equations),
        )


def _among_free(program: Program, touches: sparse.csr_array) -> Flags:
    """Flag the equations among variables that have no bounds and that no block touches.

    The mean of the scenarios' excesses over a cap is one. Nothing gives such variables curvature,
    so the equation's huge weight would leave their front singular to working precision.
    """
    untouched = np.bincount(touches.indices, minlength=len(program.cost)) == 0
    others = ~(untouched & np.isinf(program.lower) & np.isinf(program.upper))
    alone = abs(program.matrix) @ others == 0
    return np.asarray(alone & (program.row_lower == program.row_upper))


def _sides_and_equations(program: Program, moves: Flags) -> tuple[Ints, Ints, Ints]:
    """Return the activities that have a lower side, an upper side, and two equal ones.

    The activities are the rows and then the variables. Only those that `moves` flags count.
    """
    lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
    ranged = moves & (lower < upper)
    below, above = (np.flatnonzero(ranged & np.isfinite(side)) for side in (lower, upper))
    return below, above, np.flatnonzero(moves & (lower == upper))


class LinkingRows:
    """One rank's rows and bounds on the linking variables y, in the Newton system.

    Its activities are the values of its rows, followed by y itself. An inequality is
    `sign · activity[side] ≥ floor`. `equations` are the rows with equal sides. No other rank has
    any of those. All ranks must call the methods that say so at once.
    """

    def __init__(self, part: LinkingPart, peers: Peers) -> None:
        """Sort rows and bounds into equations and inequalities, and lay out this rank's fronts."""
        self.part, self.owned, program, piece = part, part.owned, part.program, part.piece
        self.program, (self.height, self.width) = program, program.matrix.shape
        self._transposed = sparse.csr_array(program.matrix.T)
        self.fixed = program.lower >= program.upper
        self._variables = piece.position(part.columns)
        self._shared = SharedColumns(piece, self._variables, peers)
        self._spanning = SharedColumns(piece, part.multipliers, peers)
        self._held = part.spanning[part.holds[part.spanning]]
        self._source = np.searchsorted(part.rows, piece.source)
        moves = np.r_[part.moves, self.owned & ~self.fixed]
        below, above, self.equations = _sides_and_equations(program, moves)
        lower = np.r_[program.row_lower, program.lower]
        upper = np.r_[program.row_upper, program.upper]
        self.side, self.floor = np.r_[below, above], np.r_[lower[below], -upper[above]]
        self.sign = np.r_[np.ones(len(below)), -np.ones(len(above))]
        self.rhs = lower[self.equations]
        self.fronts = Fronts(piece, peers)

    @property
    def curvature(self) -> Floats | float:
        """The second derivative of the objective in each of y, as from a proximal term."""
        return 0.0 if self.program.quadratic is None else 2 * self.program.quadratic

    def gradient(self, y: Floats) -> Floats:
        """Return this rank's term of the objective's gradient."""
        return self.program.cost + self.curvature * y

    def own_share(self, costs: Floats) -> Floats:
        """Return this rank's term of costs that are given for all the linking variables."""
        return costs[self.part.columns] * self.owned

    def total(self, terms: Floats) -> Floats:
        """Sum all ranks' terms for each of y, and return the sums for the owned ones, or else 0."""
        return np.where(self.owned, self._shared.total(terms), 0.0)

    def agreed(self, y: Floats) -> Floats:
        """Return y with the very values that its owners have. All ranks must call."""
        return self._shared.total(np.where(self.owned, y, 0.0))

    def activity(self, y: Floats) -> Floats:
        """Return the activities at y. All ranks must call."""
        rows, spanning = self.program.matrix @ y, self.part.spanning
        rows[spanning] = self._spanning.total(rows[spanning])
        return np.concatenate([rows, y])

    def violation(self, y: Floats) -> float:
        """Return the most by which y violates a row that this rank holds. All ranks must call."""
        program, rows = self.program, self.activity(y)[: self.height]
        beyond = np.maximum(program.row_lower - rows, rows - program.row_upper)
        return float(beyond.max(initial=self.part.contradiction))

    def by_activity(self, on_sides: Floats, on_equations: Floats) -> Floats:
        """Sum values on the inequalities and on the equations into one for each activity."""
        total = np.bincount(self.side, on_sides, self.height + self.width).astype(float)
        total[self.equations] += on_equations
        return total

    def transposed_times(self, by_activity: Floats) -> Floats:
        """Return this rank's term of the activities' gradients, so weighted. All must call."""
        rows, spanning = by_activity[: self.height].copy(), self.part.spanning
        rows[spanning] = self._spanning.total(rows[spanning])
        return self._transposed @ rows + by_activity[self.height :]

    def assemble(self, weight: Floats, primal: float, dual: float) -> None:
        """Fill the frontal matrices with these rows. The blocks add to them before `factorise`.

        `weight` is each inequality's dual over its slack. `primal` and `dual` are regularisations.
        """
        weights = self.by_activity(weight, np.full(len(self.equations), 1 / dual))
        curvature = primal + _FREE_REGULARISATION * self.part.loose + self.curvature
        on_y = np.where(self.fixed, _RIGID, weights[self.height :] + curvature) * self.owned
        self._diagonal = self._on_piece(on_y, np.maximum(weights[self._held], 1 / _RIGID))
        self.fronts.assemble(weights[self._source])

    def factorise(self) -> None:
        self.fronts.factorise(self._diagonal)

    def solve(self, own_rhs: Floats, pulls: Floats) -> Floats:
        """Return the Newton step of the activities, given this rank's term of y's right side.

        `pulls` is what the linking rows and bounds add to the right side, by activity.
        """
        on_rows = pulls[: self.height].copy()
        on_rows[self._held] = 0.0
        on_y = own_rhs + (self._transposed @ on_rows + pulls[self.height :])
        solved = self.fronts.solve(self._on_piece(on_y, pulls[self._held]))
        y = np.where(self.fixed, 0.0, solved[self._variables])
        activity = np.concatenate([self.program.matrix @ y, y])
        # A spanning row's own column has its step without the rounding error of a long sum.
        activity[self._held] = solved[self.part.slacks]
        return activity

    def _on_piece(self, on_y: Floats, on_slacks: Floats) -> Floats:
        """Lay out values on the piece's columns, with none on the spanning rows' multipliers."""
        values = np.zeros(len(self.part.piece.columns))
        values[self._variables], values[self.part.slacks] = on_y, on_slacks
        return values
