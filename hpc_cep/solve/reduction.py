"""A shape with its derived variables substituted away.

For a DC grid those are the angles and flows, and a reduced line limit is its row of shift factors.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hpc_cep.arrays import Floats, Ints
from hpc_cep.model.feature import Role
from hpc_cep.solve.shape import Shape

# HiGHS drops smaller entries, so we drop them first and both work on the same matrix.
_NEGLIGIBLE = 1e-9
_SINGULAR_PIVOT = 1e-11
_DENSE_ENTRIES = 2_000_000


class Reduction:
    """Where the defining rows are singular (a loop of zero reactance), nothing is substituted."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._defining = np.flatnonzero(shape.role == Role.DEFINING)
        self.derived = np.flatnonzero(shape.derived & shape.used)
        self._factors = _factorise(shape.matrix[self._defining][:, self.derived])
        if self._factors is None:
            self._defining, self.derived = self._defining[:0], self.derived[:0]
        others = np.ones(shape.matrix.shape[1])
        others[self.derived] = 0
        self._on_others = sparse.csr_array(shape.matrix @ sparse.diags_array(others))
        self._on_derived = shape.matrix[:, self.derived]
        self._definition = self._on_others[self._defining]
        self.lazy = np.flatnonzero(shape.role == Role.LAZY)
        self._lazy_matrix = shape.matrix[self.lazy]
        self.standing = np.setdiff1d(np.flatnonzero(shape.role != Role.LAZY), self._defining)
        self.standing_rows = self._rows(self.standing)
        self._known: dict[int, tuple[Floats, Ints, float, float]] = {}

    def lazy_rows(self, rows: Ints) -> tuple[sparse.csr_array, Floats, Floats]:
        """These rows over the remaining columns, with their bounds. Each is worked out once."""
        if new := [row for row in rows.tolist() if row not in self._known]:
            matrix, lower, upper = self._rows(np.array(new))
            for at, row in enumerate(new):
                own = slice(matrix.indptr[at], matrix.indptr[at + 1])
                self._known[row] = matrix.data[own], matrix.indices[own], lower[at], upper[at]
        values, columns, lowers, uppers = zip(*map(self._known.__getitem__, rows), strict=True)
        entries = np.concatenate(values), np.concatenate(columns), np.cumsum([0, *map(len, values)])
        matrix = sparse.csr_array(entries, shape=(len(rows), self.shape.matrix.shape[1]))
        return matrix, np.array(lowers), np.array(uppers)

    def _rows(self, rows: Ints) -> tuple[sparse.csr_array, Floats, Floats]:
        matrix, offset = self._on_others[rows], np.zeros(len(rows))
        if self._factors is not None:
            weights = self._weights(self._on_derived[rows])
            matrix = sparse.csr_array(matrix - weights @ self._definition)
            matrix.data[abs(matrix.data) <= _NEGLIGIBLE] = 0
            matrix.eliminate_zeros()
            offset = weights @ self.shape.row_lower[self._defining]
        return matrix, self.shape.row_lower[rows] - offset, self.shape.row_upper[rows] - offset

    def complete(self, values: Floats) -> None:
        """Fill in the derived entries of `(operation, inputs)`."""
        if self._factors is not None:
            rhs = self.shape.row_lower[self._defining] - self._definition @ values
            values[self.derived] = self._factors.solve(rhs)

    def violations(self, values: Floats) -> Floats:
        """How far each lazy row is from being met; below zero if it has room."""
        activity = self._lazy_matrix @ values
        shape, lazy = self.shape, self.lazy
        return np.maximum(shape.row_lower[lazy] - activity, activity - shape.row_upper[lazy])

    def _weights(self, on_derived: sparse.csr_array) -> sparse.csr_array:
        """The combination of defining rows that cancels each row's derived variables."""
        touched = np.flatnonzero(np.diff(on_derived.indptr))
        at_once = max(_DENSE_ENTRIES // len(self.derived), 1)
        found = [(touched[:0], touched[:0], np.empty(0))]
        for start in range(0, len(touched), at_once):
            rows = touched[start : start + at_once]
            dense = self._factors.solve(on_derived[rows].toarray().T, trans="T").T
            row, column = np.nonzero(abs(dense) > 1e-14)
            found.append((rows[row], column, dense[row, column]))
        row, column, value = map(np.concatenate, zip(*found, strict=True))
        return sparse.csr_array((value, (row, column)), shape=on_derived.shape)


def _factorise(matrix: sparse.csr_array) -> Any:
    if not matrix.shape[0] or matrix.shape[0] != matrix.shape[1]:
        return None
    try:
        factors = splu(sparse.csc_array(matrix))
    except RuntimeError:
        return None
    return factors if abs(factors.U.diagonal()).min() > _SINGULAR_PIVOT else None
