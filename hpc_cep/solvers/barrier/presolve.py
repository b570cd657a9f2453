"""Blocks side by side, reduced to equations and to bounds that move with the linking variables.

Every reduction is exact and sees one block only, so a block's standard form does not depend on
which others are stacked with it, and thus not on the number of ranks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.solvers.barrier.postsolve import ForcingRows, Postsolve, RowsAsBounds, Substitution
from hpc_cep.solvers.duplicates import fingerprint_weights, first_alike
from hpc_cep.solvers.program import BlockProgram

_FIXED_WITHIN = 1e-9
_FIXING_ROUNDS = 4
# A pivot is at least this share of the largest entry in its column.
_PIVOT_THRESHOLD = 0.01
# An entry that is this small beside the terms that were added to give it is rounding error.
_CANCELLED = 1e-13


@dataclass(frozen=True)
class Units:
    """What counts as 1 in the scaled program: of a block's variable, of cost, and of each y."""

    variable: float
    cost: float
    linking: Floats


class PresolvedForm:
    """Blocks as one block-diagonal program, in which each block has its own copy v of its links.

        minimise    offset + link_cost·v + cost·x + quadratic·x²
        subject to  matrix @ x + coupling @ v = rhs
                    lower + on_lower @ v ≤ x ≤ upper + on_upper @ v

    Each of `y[links]` adds to the entry `copy_of` of v, which equal columns share. All is in
    `units`. `contradiction` is the most by which a row or bound that holds no variable is violated,
    in the blocks' own units. `implied_box` is `box`, narrowed by what rows imply.
    """

    def __init__(
        self, blocks: Sequence[BlockProgram], box: Floats, units: Units, may_grow: bool = False
    ) -> None:
        """Presolve and scale `blocks`. `box` has the lower, then the upper bounds on y.

        Blocks that `may_grow` by further rows keep the links that they do not use yet.
        """
        programs = [block.program for block in blocks]

        def joined(name: str) -> Floats:
            return np.concatenate([getattr(program, name) for program in programs], dtype=float)

        def block_of(sizes: list[int]) -> Ints:
            return np.repeat(np.arange(len(blocks)), sizes)

        self.matrix = block_diagonal([program.matrix for program in programs])
        self.coupling = block_diagonal([block.coupling for block in blocks])
        self.cost, self.quadratic = joined("cost"), joined("quadratic")
        self.lower, self.upper = joined("lower"), joined("upper")
        self._row_lower, self._row_upper = joined("row_lower"), joined("row_upper")
        self.offset = np.array([program.offset for program in programs], float)
        self.links = np.concatenate([block.links for block in blocks])
        self.link_cost = np.concatenate([block.link_cost for block in blocks])
        self.row_block = block_of([len(program.row_lower) for program in programs])
        self.column_block = block_of([len(program.cost) for program in programs])
        self.link_block = block_of([len(block.links) for block in blocks])
        self.contradiction = 0.0
        self.postsolve = Postsolve(self.matrix, self.cost, self.quadratic)
        self.postsolve.rows, self.postsolve.columns = map(np.arange, self.matrix.shape)

        self._fix_links(np.where(box[0] >= box[1], box[0], np.nan)[self.links], may_grow)
        self.on_lower = self.on_upper = sparse.csr_array((len(self.cost), len(self.links)))
        for _ in range(_FIXING_ROUNDS):
            self._singleton_rows_to_bounds()
            self._apply_forcing_rows()
            if not self._remove_fixed_columns():
                break
        self.implied_box = self._implied_box(box)
        self._drop_rows_that_hold_in(box)
        self._take_moving_bounds()
        self._remove_fixed_columns()
        self._add_slacks()
        while self._eliminate_free_columns():
            pass
        self._drop_empty_rows_and_columns()
        self._scale(units)
        self._merge_duplicate_links()

    def keep_rows(self, rows: Ints | Flags) -> None:
        """Keep these rows, in this order."""
        self.matrix, self.coupling = self.matrix[rows], self.coupling[rows]
        self._row_lower, self._row_upper = self._row_lower[rows], self._row_upper[rows]
        self.row_block, self.postsolve.rows = self.row_block[rows], self.postsolve.rows[rows]

    def _record(
        self,
        columns: Ints | Flags,
        constant: Floats,
        matrix: sparse.csr_array | None = None,
        on_links: sparse.csr_array | None = None,
    ) -> None:
        """Note that `x[columns] = constant + matrix @ x + on_links @ v`, before those go."""
        origin = self.postsolve.columns
        among = origin if matrix is not None else origin[:0]
        matrix = sparse.csr_array((len(constant), 0)) if matrix is None else matrix
        step = Substitution(origin[columns], constant, matrix, among, on_links, self.links)
        self.postsolve.substitutions.append(step.compacted())

    def _record_bounds(self, rows: Ints, columns: Ints, factor: Floats, side: int) -> None:
        """Note that these rows, each of another column, have become bounds on one side."""
        if len(rows):
            own = self.postsolve
            own.bound_rows.append(RowsAsBounds(own.rows[rows], own.columns[columns], factor, side))

    @property
    def rhs(self) -> Floats:
        return self._row_lower

    def _keep_columns(self, columns: Ints | Flags) -> None:
        self.matrix = self.matrix[:, columns]
        self.on_lower, self.on_upper = self.on_lower[columns], self.on_upper[columns]
        self.cost, self.quadratic = self.cost[columns], self.quadratic[columns]
        self.lower, self.upper = self.lower[columns], self.upper[columns]
        self.column_block = self.column_block[columns]
        self.postsolve.columns = self.postsolve.columns[columns]

    def _shift_rows(self, taken: Floats) -> None:
        """Subtract `taken`, the activity of substituted variables, from both sides of each row."""
        self._row_lower, self._row_upper = self._row_lower - taken, self._row_upper - taken

    def _add_to_offsets(self, block: Ints, costs: Floats) -> None:
        self.offset += np.bincount(block, costs, len(self.offset))

    def _fix_links(self, values: Floats, keep_unused: bool) -> None:
        """Substitute the links that have a value, and drop those that a block does not use."""
        self.matrix.eliminate_zeros()
        self.coupling.eliminate_zeros()
        used = np.bincount(self.coupling.indices, minlength=len(values)) > 0
        if (moving := np.isnan(values) & (used | (self.link_cost != 0) | keep_unused)).all():
            return
        values = np.nan_to_num(values)
        self._shift_rows(self.coupling @ values)
        self._add_to_offsets(self.link_block, self.link_cost * values)
        self.coupling, self.links = self.coupling[:, moving], self.links[moving]
        self.link_cost, self.link_block = self.link_cost[moving], self.link_block[moving]

    def _singletons(self, among: Flags) -> tuple[Ints, Ints, Floats, Floats]:
        """Return the rows with one variable: row, column, coefficient, and implied bounds."""
        rows = np.flatnonzero(among & (_lengths(self.matrix) == 1))
        entry = self.matrix.indptr[rows]
        factor = self.matrix.data[entry]
        bounds = divided(self._row_lower[rows], self._row_upper[rows], factor)
        return rows, self.matrix.indices[entry], factor, bounds

    def _singleton_rows_to_bounds(self) -> None:
        rows, columns, factor, bounds = self._singletons(_lengths(self.coupling) == 0)
        before = self.lower[columns], self.upper[columns]
        narrow(self.lower, self.upper, columns, bounds)
        after = self.lower[columns], self.upper[columns]
        for side, old, given, new in zip((1, -1), before, bounds, after, strict=True):
            at = _first_of_each(columns, (given == new) & (new != old))
            self._record_bounds(rows[at], columns[at], factor[at], side)
        self._drop_rows(rows)

    def _apply_forcing_rows(self) -> None:
        """Fix the variables of each row that holds only with all of them at a bound."""
        alone = _lengths(self.coupling) == 0
        least, most = activity_range(self.matrix, self.lower, self.upper)
        for sign, forced in ((1, least >= self._row_upper), (-1, most <= self._row_lower)):
            entries = self.matrix[rows := np.flatnonzero(alone & forced)]
            if (free := (self.lower < self.upper)[entries.indices]).any():
                own, place = self.postsolve, entries.tocoo().row[free]
                columns, factor = own.columns[entries.indices[free]], entries.data[free]
                own.bound_rows.append(ForcingRows(own.rows[rows], place, columns, factor, sign))
            down, up = (entries.indices[way * entries.data > 0] for way in (sign, -sign))
            self.upper[down], self.lower[up] = self.lower[down], self.upper[up]

    def _implied_box(self, box: Floats) -> Floats:
        """Return `box` narrowed by the rows that hold only one linking variable."""
        rows = np.flatnonzero(_lengths(self.coupling) == 1)
        entry, implied = self.coupling.indptr[rows], box.copy()
        least, most = activity_range(self.matrix[rows], self.lower, self.upper)
        factor, link = self.coupling.data[entry], self.links[self.coupling.indices[entry]]
        bounds = divided(self._row_lower[rows] - most, self._row_upper[rows] - least, factor)
        narrow(implied[0], implied[1], link, bounds)
        return implied

    def _drop_rows_that_hold_in(self, box: Floats) -> None:
        """Drop the rows on linking variables alone that every point of `box` meets."""
        least, most = activity_range(self.coupling, *box[:, self.links])
        holds = (least >= self._row_lower) & (most <= self._row_upper)
        self._drop_rows(np.flatnonzero(holds & (_lengths(self.matrix) == 0)))

    def _take_moving_bounds(self) -> None:
        """Turn rows such as `output ≤ availability · capacity` into bounds that move with links.

        A row is taken only if its one variable has no bound on that side yet.
        """
        one_sided = np.isinf(self._row_lower) != np.isinf(self._row_upper)
        rows, columns, factor, (least, most) = self._singletons(one_sided)
        taken, slopes = [], []
        for side, bound, given in ((1, self.lower, least), (-1, self.upper, most)):
            at = _first_of_each(columns, np.isfinite(given) & np.isinf(bound[columns]))
            self._record_bounds(rows[at], columns[at], factor[at], side)
            bound[columns[at]] = given[at]
            size = len(bound), len(self._row_lower)
            pick = sparse.csr_array((-1 / factor[at], (columns[at], rows[at])), size)
            slopes.append(sparse.csr_array(pick @ self.coupling))
            taken.append(rows[at])
        self.on_lower, self.on_upper = slopes
        self._drop_rows(np.concatenate(taken))

    def _drop_rows(self, rows: Ints) -> None:
        if len(rows):
            kept = np.ones(len(self._row_lower), bool)
            kept[rows] = False
            self.keep_rows(kept)

    def _remove_fixed_columns(self) -> bool:
        """Substitute each variable whose two bounds agree, and say whether there was one."""
        agree = _lengths(sparse.csr_array(self.on_upper - self.on_lower)) == 0
        agree &= (self.quadratic == 0) | (_lengths(self.on_lower) == 0)
        fixed = agree & (self.upper - self.lower <= _FIXED_WITHIN)
        if not fixed.any():
            return False
        self.contradiction = max(self.contradiction, (self.lower - self.upper)[fixed].max())
        values = np.where(fixed, self.lower, 0.0)
        self._shift_rows(self.matrix @ values)
        self._add_to_offsets(self.column_block, (self.cost + self.quadratic * values) * values)
        if (slopes := self.on_lower[fixed]).nnz:
            self.coupling = _difference(self.coupling, -self.matrix[:, fixed], slopes)
            self.link_cost += self.cost[fixed] @ slopes
        self._record(fixed, values[fixed], on_links=slopes)
        self._keep_columns(~fixed)
        return True

    def _add_slacks(self) -> None:
        """Turn each inequality into an equation, with a column that takes the row's bounds."""
        empty = (_lengths(self.matrix) == 0) & (_lengths(self.coupling) == 0)
        beyond = np.maximum(self._row_lower, -self._row_upper)
        self.contradiction = max(self.contradiction, beyond[empty].max(initial=0))
        self._drop_rows(np.flatnonzero(empty | (beyond == -np.inf)))
        rows = np.flatnonzero(self._row_lower != self._row_upper)
        size, none = (len(self._row_lower), len(rows)), np.zeros(len(rows))
        largest = row_maxima(self.matrix)[rows]
        weight = power_of_two(np.where(largest > 0, largest, row_maxima(self.coupling)[rows]))
        slacks = sparse.csr_array((-weight, (rows, np.arange(len(rows)))), size)
        self.matrix = sparse.hstack([self.matrix, slacks], format="csr")
        self.cost, self.quadratic = np.r_[self.cost, none], np.r_[self.quadratic, none]
        self.lower = np.r_[self.lower, self._row_lower[rows] / weight]
        self.upper = np.r_[self.upper, self._row_upper[rows] / weight]
        for slopes in (self.on_lower, self.on_upper):
            slopes.resize((len(self.cost), len(self.links)))
        self._row_lower[rows] = self._row_upper[rows] = 0
        self.column_block = np.r_[self.column_block, self.row_block[rows]]
        own = self.postsolve
        own.columns = np.r_[own.columns, len(own.cost) + np.arange(len(rows))]
        own.slack_rows = own.rows[rows]
        self._keep_columns(np.argsort(self.column_block, kind="stable"))

    def _eliminate_free_columns(self) -> bool:
        """Solve some rows for variables that have no bounds, and say whether there were any.

        Such variables would ruin the normal equations, and their reduced costs the lower bound.
        On a DC grid, this turns voltage angles into Kirchhoff's law around cycles.
        """
        free = np.isinf(self.lower) & np.isinf(self.upper) & (self.quadratic == 0)
        rows, columns, pivots = _independent_pivots(self.matrix, free, self.column_block)
        if not len(rows):
            return False
        solved, on_links, rhs = self.matrix[rows], self.coupling[rows], self.rhs[rows]
        row_dual = self.cost[columns] / pivots
        self.cost, self.link_cost = (
            self.cost - row_dual @ solved,
            self.link_cost - row_dual @ on_links,
        )
        self._add_to_offsets(self.row_block[rows], row_dual * rhs)
        removed = self.postsolve.rows[rows]
        self._drop_rows(rows)
        multiples = _scale_matrix(self.matrix[:, columns], None, 1 / pivots)
        others = np.flatnonzero(_lengths(multiples))
        pull, among = sparse.csr_array(-multiples[others].T), self.postsolve.rows[others]
        self.postsolve.pivot_rows.append(Substitution(removed, row_dual, pull, among).compacted())
        self.matrix = _difference(self.matrix, multiples, solved)
        self.coupling = _difference(self.coupling, multiples, on_links)
        self._shift_rows(multiples @ rhs)
        others_and_links = (_scale_matrix(part, -1 / pivots, None) for part in (solved, on_links))
        self._record(columns, rhs / pivots, *others_and_links)
        kept = np.ones(len(free), bool)
        kept[columns] = False
        self._keep_columns(kept)
        return True

    def _drop_empty_rows_and_columns(self) -> None:
        empty = (_lengths(self.matrix) == 0) & (_lengths(self.coupling) == 0)
        self.contradiction = max(self.contradiction, abs(self.rhs[empty]).max(initial=0))
        self._drop_rows(np.flatnonzero(empty))
        idle = np.bincount(self.matrix.indices, minlength=len(self.cost)) == 0
        idle &= (self.cost == 0) & (self.quadratic == 0)
        if (idle := idle & (np.isinf(self.lower) | np.isinf(self.upper))).any():
            self._record(idle, np.clip(0.0, self.lower[idle], self.upper[idle]))
            self._keep_columns(~idle)

    def _scale(self, units: Units) -> None:
        """Give every row and column a largest entry near 1, by powers of two, which are exact."""
        link = units.linking[self.links]
        largest = row_maxima(self.matrix)
        largest = np.where(largest > 0, largest, row_maxima(self.coupling))
        row = power_of_two(largest) * units.variable
        self.matrix = _scale_matrix(self.matrix, 1 / row, None)
        largest = row_maxima(sparse.csr_array(self.matrix.T)) * units.variable
        own = self.postsolve
        own.column_unit = column = units.variable / power_of_two(largest)
        own.dual_unit = np.bincount(own.rows, units.cost / row, own.matrix.shape[0]).astype(float)
        self.matrix = _scale_matrix(self.matrix, None, column)
        self.coupling = _scale_matrix(self.coupling, 1 / row, link)
        self.on_lower = _scale_matrix(self.on_lower, 1 / column, link)
        self.on_upper = _scale_matrix(self.on_upper, 1 / column, link)
        self._row_lower = self._row_upper = self.rhs / row
        self.lower, self.upper = self.lower / column, self.upper / column
        self.cost = self.cost * column / units.cost
        self.quadratic = self.quadratic * column**2 / units.cost
        self.link_cost, self.offset = self.link_cost * link / units.cost, self.offset / units.cost

    def _merge_duplicate_links(self) -> None:
        """Keep one column for the sum of a block's links that have equal columns."""
        columns = sparse.vstack([self.coupling, self.on_lower, self.on_upper], format="csc")
        sums = fingerprint_weights(columns.shape[0]) @ columns
        first = first_alike(sums, self.link_cost, self.link_block)
        unequal = (columns != columns[:, first]).tocoo().col
        first[unequal] = unequal
        kept, self.copy_of = np.unique(first, return_inverse=True)
        self.copy_block, self.link_cost = self.link_block[kept], self.link_cost[kept]
        if len(kept) < len(first):
            self.coupling = self.coupling[:, kept]
            self.on_lower, self.on_upper = self.on_lower[:, kept], self.on_upper[:, kept]


def divided(lower: Floats, upper: Floats, factor: Floats) -> Floats:
    """Return the lower and upper bounds on x that follow from `lower ≤ factor · x ≤ upper`."""
    return np.where(factor > 0, (lower, upper), (upper, lower)) / factor


def narrow(lower: Floats, upper: Floats, columns: Ints, bounds: Floats) -> None:
    """Tighten `lower` and `upper` in place, by `bounds` on these columns, which may repeat."""
    np.maximum.at(lower, columns, bounds[0])
    np.minimum.at(upper, columns, bounds[1])


def activity_range(matrix: sparse.csr_array, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return each row's least and greatest activity within bounds. Stored zeros are barred."""
    ends = matrix.data * lower[matrix.indices], matrix.data * upper[matrix.indices]
    row = np.repeat(np.arange(matrix.shape[0]), _lengths(matrix))
    least, most = (
        np.bincount(row, way(*ends), matrix.shape[0]).astype(float)
        for way in (np.minimum, np.maximum)
    )
    return least, most


def block_diagonal(parts: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Return the block-diagonal matrix of `parts`, ten times as fast as `sparse.block_diag`."""
    heights, widths = np.array([part.shape for part in parts]).T
    left = np.cumsum(widths) - widths
    lengths = np.concatenate([[0], *map(_lengths, parts)])
    columns = np.concatenate([p.indices + at for p, at in zip(parts, left.tolist(), strict=True)])
    values = np.concatenate([part.data for part in parts], dtype=float)
    indices = columns.astype(np.int32), np.cumsum(lengths, dtype=np.int32)
    return sparse.csr_array((values, *indices), (heights.sum(), widths.sum()))


def _independent_pivots(
    matrix: sparse.csr_array, free: Flags, column_block: Ints
) -> tuple[Ints, Ints, Floats]:
    """Return rows, columns and values of low-Markowitz pivots that form a diagonal matrix."""
    columns = np.flatnonzero(free)
    own = sparse.csc_array(matrix[:, columns])
    if not own.nnz:
        return columns[:0], columns[:0], np.empty(0)
    counts = np.diff(own.indptr)
    column = np.repeat(np.arange(len(columns)), counts)
    stable = abs(own.data) >= _PIVOT_THRESHOLD * row_maxima(own.T)[column]
    fill = np.where(stable, (_lengths(matrix)[own.indices] - 1.0) * (counts[column] - 1), np.inf)
    best = np.lexsort((fill, column))[own.indptr[:-1][counts > 0]]
    rows, columns = own.indices[best], columns[column[best]]
    # Ties are broken by a hash, as along a chain in order only one pivot would win in each round.
    within = columns - np.searchsorted(column_block, column_block[columns])
    rank = np.argsort(np.lexsort((within * 2654435761 % 2**32, fill[best])))
    clash = matrix[rows][:, columns].tocoo()
    one, other = (ends[clash.row != clash.col] for ends in (clash.row, clash.col))
    wins = np.ones(len(rows), bool)
    wins[np.where(rank[one] > rank[other], one, other)] = False
    return rows[wins], columns[wins], own.data[best[wins]]


def _difference(
    matrix: sparse.csr_array, left: sparse.csr_array, right: sparse.csr_array
) -> sparse.csr_array:
    """Return `matrix − left @ right`, without the rounding error of entries that cancel."""
    if not right.nnz:
        return matrix
    total = sparse.csr_array(matrix - left @ right)
    # With the sizes as imaginary parts, one matrix holds both on a common pattern.
    both = sparse.csr_array(total + 1j * abs(matrix))
    values = np.where(abs(both.data.real) > _CANCELLED * both.data.imag, both.data.real, 0.0)
    total = sparse.csr_array((values, both.indices, both.indptr), matrix.shape)
    total.eliminate_zeros()
    return total


def _first_of_each(columns: Ints, among: Flags) -> Ints:
    """Return the first flagged position of each column in a list in which columns may repeat."""
    flagged = np.flatnonzero(among)
    return flagged[np.unique(columns[flagged], return_index=True)[1]]


def _lengths(matrix: sparse.csr_array) -> Ints:
    """Return the number of stored entries in each row."""
    return np.diff(matrix.indptr)


def row_maxima(matrix: sparse.csr_array) -> Floats:
    """Return each row's largest absolute entry, or 0 if the row is empty."""
    largest, filled = np.zeros(matrix.shape[0]), _lengths(matrix) > 0
    largest[filled] = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1][filled])
    return largest


def power_of_two(sizes: Floats) -> Floats:
    """Round each size to the nearest power of two, and one that is not positive to 1."""
    return np.exp2(np.log2(np.where(sizes > 0, sizes, 1.0)).round())


def _scale_matrix(
    matrix: sparse.csr_array, rows: Floats | None, columns: Floats | None
) -> sparse.csr_array:
    values = matrix.data if rows is None else matrix.data * np.repeat(rows, _lengths(matrix))
    values = values if columns is None else values * columns[matrix.indices]
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
