"""A change of first-stage variables, from what is added in each year to the running total.

A year's subproblems then depend on one column for each quantity, and not on all its increments.
That makes cuts sparse, and a branch on "by this year" splits the feasible set evenly.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.solvers.program import Program, SolverResult

SolveFunction = Callable[[Program, Floats | None], SolverResult]
"""Solves a program, from a start if one is given."""


class RunningTotals:
    """A change of variables, from what is built in each year to the total built by that year.

    It applies to programs whose first columns are the plan, or the given `columns` of it. On a
    scenario tree, a total runs along the path to its node.
    """

    def __init__(self, problem: DecomposedProgram, columns: Ints | None = None) -> None:
        columns = problem.plan if columns is None else columns
        previous = problem.variables.previous[columns]
        self._later = np.flatnonzero(previous >= 0)
        self._earlier = np.searchsorted(columns, previous[self._later])
        self.sums = earlier = sparse.eye_array(len(columns), format="csr")
        """The matrix that turns increments into running totals."""
        while (earlier := earlier @ self._before(len(columns))).nnz:
            self.sums = self.sums + earlier

    def program(self, original: Program) -> Program:
        """Rewrite a program in running totals. The increments' bounds become rows."""
        later, differences = self._later, self._differences(len(original.cost))
        matrix = sparse.vstack([original.matrix @ differences, differences[later]], format="csr")
        matrix.eliminate_zeros()
        return replace(
            original,
            cost=original.cost @ differences,
            matrix=matrix,
            lower=self.totals(original.lower),
            upper=self.totals(original.upper),
            row_lower=np.r_[original.row_lower, original.lower[later]],
            row_upper=np.r_[original.row_upper, original.upper[later]],
        )

    def solve(self, original: Program, start: Floats | None, solver: SolveFunction) -> SolverResult:
        """Solve in running totals, and map the solution back. Duals are lost in the change."""
        if not len(self._later):
            return solver(original, start)
        found = solver(self.program(original), None if start is None else self.totals(start))
        x = None if found.x is None else self.increments(found.x)
        return SolverResult(found.status, x, found.bound)

    def used_by(self, rows: sparse.csr_array) -> Flags:
        """Flag the running totals on which these rows, written in increments, depend."""
        return np.asarray(abs(rows @ self._differences(rows.shape[1])).sum(axis=0) > 0)

    def totals(self, x: Floats) -> Floats:
        """Replace the first-stage entries of `x` with their running totals."""
        size = self.sums.shape[0]
        return np.r_[self.sums @ x[:size], x[size:]]

    def increments(self, x: Floats) -> Floats:
        """Replace the running totals in `x` with what each adds to the one before."""
        return self._differences(len(x)) @ x

    def _differences(self, width: int) -> sparse.csr_array:
        """Return the matrix that turns running totals back into increments."""
        return sparse.csr_array(sparse.eye_array(width) - self._before(width))

    def _before(self, width: int) -> sparse.csr_array:
        """Return the matrix that gives each variable the value of its `previous` one."""
        entries = np.ones(len(self._later)), (self._later, self._earlier)
        return sparse.csr_array(entries, (width, width))
