"""A matrix template with its derived variables substituted away.

In a DC power flow, for example, those are the angles and flows, and a reduced line limit is its row
of shift factors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.screened import ScreenedRows
from hpc_cep.decomposition.template import MatrixTemplate, Role
from hpc_cep.solvers.infeasibility import slack_columns

# HiGHS drops smaller entries, so we drop them first and both work on the same matrix.
_NEGLIGIBLE = 1e-9
_SINGULAR_PIVOT = 1e-11
_DENSE_ENTRIES = 2_000_000
_CACHED_ENTRIES = 5_000_000


@dataclass(frozen=True)
class Rows:
    """Sparse rows with their bounds, in a form that is quick to stack."""

    values: Floats
    columns: Ints
    lengths: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> "Rows":
        columns = matrix.indices.astype(np.int32, copy=False)
        return cls(matrix.data, columns, np.diff(matrix.indptr), lower, upper)

    @classmethod
    def stacked(cls, *parts: "Rows") -> "Rows":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def matrix(self, width: int) -> sparse.csr_array:
        starts = np.zeros(len(self.lengths) + 1, np.int32)
        np.cumsum(self.lengths, out=starts[1:])
        return sparse.csr_array((self.values, self.columns, starts), (len(self.lengths), width))


class VariableElimination:
    """A template's rows without its derived variables, and with slacks where they are elastic.

    The columns are the template's, then the budgets, then `slacks`. Each elastic row and each
    budget has its own slack; the lazy rows of one step share one. `standing` are the rows that
    every solve has. Nothing is substituted if the defining rows are singular.

    Lazy rows go by number: first those of the template's matrix, then any screened ones that it has
    not written.
    """

    def __init__(self, template: MatrixTemplate, activities: int) -> None:
        """Factorise the defining rows, build the `standing` rows, and number the slack columns.

        `activities` is the number of budgets that a block has.
        """
        self.template = template
        self._defining, self.derived, self._factors = _defining_system(template)
        self._screened = ScreenedRows.none() if len(template.written) else template.screened
        self._on_others, self._on_derived = self._split(template.matrix)
        self._on_defining = self._on_others[self._defining]
        self.lazy = np.flatnonzero(template.role == Role.LAZY)
        self._lazy_matrix, self._lazy_step = template.matrix[self.lazy], template.step[self.lazy]
        self._lazy_bounds = template.row_lower[self.lazy], template.row_upper[self.lazy]

        standing = np.setdiff1d(np.flatnonzero(template.role != Role.LAZY), self._defining)
        self._standing_rows = standing
        matrix, lower, upper = self.reduced(standing)
        slacks = slack_columns(template.role[standing] != Role.HARD, lower, upper)
        first = matrix.shape[1] + activities
        self.activity_slacks = first + slacks.shape[1] + np.arange(activities)
        self._first_step_slack = first + slacks.shape[1] + activities
        self.width = self._first_step_slack + template.steps
        self.slacks = slice(first, self.width)
        budgets = sparse.csr_array((len(standing), activities))
        self.standing = Rows.of(sparse.hstack([matrix, budgets, slacks], "csr"), lower, upper)
        self.forget()

    def forget(self) -> None:
        """Empty the cache of lazy rows that have had their derived variables substituted."""
        self._place: dict[int, int] = {}
        self._cached_matrix = sparse.csr_array((0, self.width))
        self._cached: Rows = Rows.of(self._cached_matrix, np.empty(0), np.empty(0))

    def lazy_rows(self, lazy: Ints) -> Rows:
        """Return these lazy rows with the derived variables substituted, and with their slacks.

        Each is cached until `forget`, or until the cache is full.
        """
        if len(self._cached.values) > _CACHED_ENTRIES and len(self._place) > 2 * len(lazy):
            self.forget()
        numbers, place = lazy.tolist(), self._place
        if len(new := np.array([number for number in numbers if number not in place], int)):
            given, lower, upper = self._as_given(new)
            matrix, lower, upper = self._substituted(*self._split(given), lower, upper)
            ends, signs = matrix.indptr[1:], np.where(np.isfinite(upper), -1.0, 1.0)
            values = np.insert(matrix.data, ends, signs)
            slacks = self._first_step_slack + self.labels(new)[1]
            columns = np.insert(matrix.indices, ends, slacks).astype(np.int32)
            place |= {number: at for at, number in enumerate(new.tolist(), len(place))}
            added = Rows(values, columns, np.diff(matrix.indptr) + 1, lower, upper)
            self._cached = Rows.stacked(self._cached, added)
            self._cached_matrix = self._cached.matrix(self.width)
        at = np.array([place[number] for number in numbers], int)
        return Rows.of(self._cached_matrix[at], self._cached.lower[at], self._cached.upper[at])

    def labels(self, lazy: Ints) -> Ints:
        """Return the family, the step and the member of each of these lazy rows, as three rows."""
        own, (first, screened) = self.template, self._by_kind(lazy)
        labels = np.empty((3, len(lazy)), int)
        labels[:, first] = [by[self.lazy[lazy[first]]] for by in (own.family, own.step, own.member)]
        labels[:, ~first] = self._screened.labels(screened)
        return labels

    def complete(self, values: Floats) -> None:
        """Compute the derived variables from the others, in place in `(operation, inputs)`.

        For a template of one step, `values` may have a column for each of many steps.
        """
        if self._factors is not None and values.ndim == 2:
            rhs = self.template.row_lower[self._defining, None] - self._on_defining @ values
            values[self.derived] = self._factors.solve(rhs)
        elif self._factors is not None:
            rhs = self.template.row_lower[self._defining] - self._on_defining @ values
            by_step = rhs.reshape(-1, self._factors.shape[0]).T
            values[self.derived] = self._factors.solve(by_step).T.ravel()

    def violations(self, values: Floats) -> Floats:
        """Return by how much `values` violate each lazy row of the matrix; negative if slack."""
        (lower, upper), activity = self._lazy_bounds, (self._lazy_matrix @ values).T
        return np.maximum(lower - activity, activity - upper)

    def violated(self, values: Floats, x: Floats, tolerance: float) -> tuple[Ints, Floats]:
        """Return the lazy rows that `values` violate beyond their slack in `x`, and by how much.

        Of each group of screened rows, only the most violated one is among them.
        """
        tightest = self._screened.tightest(values)
        screened, excess = tightest[0].ravel(), tightest[1].ravel()
        slack, step = x[self._first_step_slack :], self._screened.labels(screened)[1]
        over = np.r_[self.violations(values) - slack[self._lazy_step], excess - slack[step]]
        at = np.flatnonzero(over > tolerance)
        return np.r_[np.arange(len(self.lazy)), len(self.lazy) + screened][at], over[at]

    def excess(self, lazy: Ints, values: Floats) -> Floats:
        """Return by how much `values` violate these lazy rows; negative where a row is slack."""
        excess, (first, screened) = np.empty(len(lazy)), self._by_kind(lazy)
        excess[first] = self.violations(values)[lazy[first]]
        if len(screened):
            rows, most = self._screened.rows(screened, len(values))
            excess[~first] = rows @ values - most
        return excess

    def balance_duals(self, duals: Floats, lazy: Ints) -> Floats:
        """Return the balance rows' duals by step and member, from the standing and `lazy` rows'.

        A derived variable is free and costs nothing, which gives the duals of the defining rows.
        For a template of one step, `duals` may have a row for each of many steps.
        """
        every, screened = self.template_duals(duals, lazy)
        on_derived = self._on_derived
        if len(screened):
            on_derived = self.template.with_rows(screened).matrix[:, self.derived]
        every = every[..., : len(self.template.role)] + self.defining_duals(-every @ on_derived)
        return np.vstack(list(self.template.at_balances(np.atleast_2d(every))))

    def template_duals(self, duals: Floats, lazy: Ints) -> tuple[Floats, Ints]:
        """Lay out the duals of the standing and these `lazy` rows by the template's rows.

        Those of screened rows come last, and their numbers are returned too.
        """
        count, (first, screened) = len(self.template.role), self._by_kind(lazy)
        every, rows = np.zeros((*duals.shape[:-1], count + len(screened))), np.empty(len(lazy), int)
        rows[first], rows[~first] = self.lazy[lazy[first]], count + np.arange(len(screened))
        every[..., np.r_[self._standing_rows, rows]] = duals
        return every, screened

    def defining_duals(self, reduced: Floats) -> Floats:
        """Return, by template row, the duals that cancel the derived variables' reduced costs."""
        every = np.zeros((*reduced.shape[:-1], len(self.template.role)))
        if self._factors is not None:
            by_step = self._factors.solve(reduced.reshape(-1, self._factors.shape[0]).T, trans="T")
            every[..., self._defining] = by_step.T.reshape(reduced.shape)
        return every

    def reduced(self, rows: Ints) -> tuple[sparse.csr_array, Floats, Floats]:
        """Return these template rows and their bounds, with the derived variables substituted."""
        sides = self.template.row_lower[rows], self.template.row_upper[rows]
        return self._substituted(self._on_others[rows], self._on_derived[rows], *sides)

    def _by_kind(self, lazy: Ints) -> tuple[Flags, Ints]:
        """Flag the lazy rows that are in the matrix, and return the others' screened numbers."""
        first = lazy < len(self.lazy)
        return first, lazy[~first] - len(self.lazy)

    def _as_given(self, lazy: Ints) -> tuple[sparse.csr_array, Floats, Floats]:
        """Return these lazy rows and their bounds, over the template's columns."""
        first, screened = self._by_kind(lazy)
        matrix, (lower, upper) = self._lazy_matrix[lazy[first]], self._lazy_bounds
        lower, upper = lower[lazy[first]], upper[lazy[first]]
        if not len(screened):
            return matrix, lower, upper
        rows, most = self._screened.rows(screened, matrix.shape[1])
        back = np.argsort(np.argsort(~first, kind="stable"))
        lower, upper = np.r_[lower, np.full(len(most), -np.inf)], np.r_[upper, most]
        return sparse.vstack([matrix, rows], format="csr")[back], lower[back], upper[back]

    def _split(self, rows: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return rows with the derived variables' columns emptied, and those columns alone."""
        others = np.ones(rows.shape[1])
        others[self.derived] = 0
        return sparse.csr_array(rows @ sparse.diags_array(others)), rows[:, self.derived]

    def _substituted(
        self, matrix: sparse.csr_array, on_derived: sparse.csr_array, lower: Floats, upper: Floats
    ) -> tuple[sparse.csr_array, Floats, Floats]:
        """Return rows that `_split` gave, and their bounds, without the derived variables."""
        if self._factors is None:
            return matrix, lower, upper
        multipliers = self._multipliers(on_derived)
        matrix = sparse.csr_array(matrix - multipliers @ self._on_defining)
        matrix.data[abs(matrix.data) <= _NEGLIGIBLE] = 0
        matrix.eliminate_zeros()
        offset = multipliers @ self.template.row_lower[self._defining]
        return matrix, lower - offset, upper - offset

    def _multipliers(self, on_derived: sparse.csr_array) -> sparse.csr_array:
        """Return the combination of defining rows that cancels each row's derived variables."""
        size = self._factors.shape[0]
        steps = len(self.derived) // size
        by_step = sparse.csr_array(on_derived.reshape((-1, size)))
        touched = np.flatnonzero(np.diff(by_step.indptr))
        at_once = max(_DENSE_ENTRIES // size, 1)
        found = [(touched[:0], touched[:0], np.empty(0))]
        for start in range(0, len(touched), at_once):
            rows = touched[start : start + at_once]
            dense = self._factors.solve(by_step[rows].toarray().T, trans="T").T
            at, column = np.nonzero(abs(dense) > 1e-14)
            row, step = np.divmod(rows[at], steps)
            found.append((row, step * size + column, dense[at, column]))
        row, column, value = map(np.concatenate, zip(*found, strict=True))
        return sparse.csr_array((value, (row, column)), shape=on_derived.shape)


def _defining_system(template: MatrixTemplate) -> tuple[Ints, Ints, Any]:
    """Return the defining rows and derived columns in order of step, and their LU factors.

    If all steps are alike, the factors are one step's. A singular system gives no rows or factors.
    """
    rows = np.flatnonzero(template.role == Role.DEFINING)
    columns = np.flatnonzero(template.derived & template.used)
    rows = rows[np.argsort(template.step[rows], kind="stable")]
    columns = columns[np.argsort(template.column_step[columns], kind="stable")]
    if len(rows) and len(rows) == len(columns):
        matrix, size = template.matrix[rows][:, columns], len(rows) // template.steps
        if size * template.steps == len(rows):
            one = matrix[:size, :size]
            if not (sparse.kron(sparse.eye_array(template.steps), one) != matrix).nnz:
                matrix = one
        if (factors := _factorise(matrix)) is not None:
            return rows, columns, factors
    return rows[:0], columns[:0], None


def _factorise(matrix: sparse.csr_array) -> Any:
    """Return a matrix's LU factors, or None if it is singular or nearly so."""
    try:
        factors = splu(sparse.csc_array(matrix))
    except RuntimeError:
        return None
    return factors if abs(factors.U.diagonal()).min() > _SINGULAR_PIVOT else None
