"""Undo a presolve on the solution and its row duals, after Andersen and Andersen (1995).

Rows and columns go by their numbers in the given program, and slack columns follow the given ones.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints


@dataclass(frozen=True)
class Substitution:
    """The values at `removed` are `constant + matrix @ values[among]`: of x, or of row duals.

    To those of x, `on_links @ y[links]` may be added.
    """

    removed: Ints
    constant: Floats
    matrix: sparse.csr_array
    among: Ints
    on_links: sparse.csr_array | None = None
    links: Ints | None = None

    def compacted(self) -> "Substitution":
        """Return the same substitution, without the columns that have no entry."""
        own, links = self.matrix, self.on_links
        used, columns = np.unique(own.indices, return_inverse=True)
        entries = own.data, columns.astype(np.int32), own.indptr.astype(np.int32)
        matrix = sparse.csr_array(entries, (own.shape[0], len(used)))
        links = links if links is not None and links.nnz else None
        return replace(self, matrix=matrix, among=self.among[used], on_links=links)

    def undo(self, values: Floats) -> None:
        values[self.removed] = self.constant + self.matrix @ values[self.among]


@dataclass(frozen=True)
class RowsAsBounds:
    """Rows with one variable each, which became its lower (`side` 1) or upper (−1) bound."""

    rows: Ints
    columns: Ints
    factor: Floats
    side: int

    def dual_change(self, reduced: Floats) -> Floats:
        """Return what each row's dual gains by taking over its bound's reduced cost."""
        own = reduced[self.columns]
        return np.where(self.side * own > 0, own / self.factor, 0.0)


@dataclass(frozen=True)
class ForcingRows:
    """Rows that held only at their upper (`side` 1) or lower (−1) side, and fixed their variables.

    Each entry has a `place` among the rows, a column and a `factor`.
    """

    rows: Ints
    place: Ints
    columns: Ints
    factor: Floats
    side: int

    def dual_change(self, reduced: Floats) -> Floats:
        """Return the least change in each row's dual that makes its variables' bounds optimal."""
        change = np.zeros(len(self.rows))
        np.minimum.at(change, self.place, self.side * reduced[self.columns] / self.factor)
        return self.side * change


@dataclass
class Postsolve:
    """The given program's `matrix` and objective, and the record of what a presolve did to it.

    `columns` and `rows` are those that are left, with what one unit of a scaled value is worth.
    """

    matrix: sparse.csr_array
    cost: Floats
    quadratic: Floats
    slack_rows: Ints = field(default_factory=lambda: np.empty(0, int))
    columns: Ints = field(default_factory=lambda: np.empty(0, int))
    rows: Ints = field(default_factory=lambda: np.empty(0, int))
    column_unit: Floats = field(default_factory=lambda: np.empty(0))
    dual_unit: Floats = field(default_factory=lambda: np.empty(0))
    """By given row, unlike `column_unit`, since the rows that are left may yet be reordered."""
    substitutions: list[Substitution] = field(default_factory=list)
    bound_rows: list[RowsAsBounds | ForcingRows] = field(default_factory=list)
    pivot_rows: list[Substitution] = field(default_factory=list)
    """The rows that eliminated free variables. All of them came after the `bound_rows`."""

    def solution(self, x: Floats, y: Floats | None = None) -> Floats:
        """Return the given variables' values. Without `y`, those that depend on links are wrong."""
        values = np.zeros(len(self.cost) + len(self.slack_rows))
        values[self.columns] = x * self.column_unit
        for step in reversed(self.substitutions):
            step.undo(values)
            if y is not None and step.on_links is not None:
                values[step.removed] += step.on_links @ y[step.links]
        return values[: len(self.cost)]

    def row_duals(self, row_dual: Floats, solution: Floats) -> Floats:
        """Return the duals of the given rows, with squares linearised at the given `solution`."""
        duals = np.zeros(self.matrix.shape[0])
        duals[self.rows] = row_dual * self.dual_unit[self.rows]
        for pivots in reversed(self.pivot_rows):
            pivots.undo(duals)
        reduced = self.cost + 2 * self.quadratic * solution - duals @ self.matrix
        for step in reversed(self.bound_rows):
            change = step.dual_change(reduced)
            duals[step.rows] += change
            reduced -= change @ self.matrix[step.rows]
        return duals
