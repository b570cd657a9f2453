"""Lazy rows that are the same in every step, and too many to write out, such as N-1 limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.solvers.barrier.compiled import SparseRows
from hpc_cep.solvers.screening import tightest_rows

NO_ROWS = np.empty(0, int)


@dataclass(frozen=True, eq=False)
class ScreenedRows:
    """The rows `matrix @ values[columns[step]] ≤ most` of every step, held once for all steps.

    Row r of a step has the number `step · len(most) + r`. Rows with one `family` and `member` stand
    together, as a group. They limit one thing, such as a line's flow, so few of them can bind.
    """

    matrix: sparse.csr_array
    most: Floats
    columns: Ints
    family: Ints
    member: Ints

    @classmethod
    def none(cls) -> "ScreenedRows":
        empty = np.empty(0, int)
        return cls(sparse.csr_array((0, 0)), np.empty(0), np.empty((0, 0), int), empty, empty)

    def __len__(self) -> int:
        return len(self.most) * len(self.columns)

    @cached_property
    def used_columns(self) -> Ints:
        """The template's columns in which some row has an entry."""
        return np.unique(self.columns[:, np.unique(self.matrix.indices)])

    def rows(self, numbers: Ints, width: int) -> tuple[sparse.csr_array, Floats]:
        """Return these rows over the template's `width` columns, and their upper bounds."""
        step, row = self._split(numbers)
        own = self.matrix[row]
        columns = self.columns[np.repeat(step, np.diff(own.indptr)), own.indices].astype(np.int32)
        return sparse.csr_array((own.data, columns, own.indptr), (len(row), width)), self.most[row]

    def labels(self, numbers: Ints) -> Ints:
        """Return the family, the step and the member of each of these rows, as three rows."""
        step, row = self._split(numbers)
        return np.array([self.family[row], step, self.member[row]])

    def tightest(self, values: Floats, depth: int = 1) -> tuple[Ints, Floats]:
        """Return the `depth` rows of each group and step that `values` exceed most, and how much.

        Both have a row for each group and step, with the tightest first.
        """
        if not len(self):
            return np.empty((0, depth), int), np.empty((0, depth))
        by_step = values[self.columns].T
        found, excess = tightest_rows(self._rows, self.most, self._group_start, by_step, depth)
        found += len(self.most) * np.arange(len(self.columns))
        return found.swapaxes(1, 2).reshape(-1, depth), excess.swapaxes(1, 2).reshape(-1, depth)

    def _split(self, numbers: Ints) -> tuple[Ints, Ints]:
        return np.divmod(numbers, max(len(self.most), 1))

    @cached_property
    def _rows(self) -> SparseRows:
        own = self.matrix
        start, column = (
            np.asarray(at, np.int32).view(np.uint32) for at in (own.indptr, own.indices)
        )
        return SparseRows(start, column, own.data)

    @cached_property
    def _group_start(self) -> Ints:
        changes = (np.diff(self.family) != 0) | (np.diff(self.member) != 0)
        return np.r_[0, np.flatnonzero(changes) + 1, len(self.most)]
