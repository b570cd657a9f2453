"""A linear program that is solved very many times, with only the rows that have been needed."""

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.general import WarmStartedLp
from hpc_cep.solvers.program import Program, SolverResult, Status

_TOLERANCE = 1e-7


class LazyLp:
    """Warm-started solves of programs that differ only in their columns' bounds.

    HiGHS does not presolve from a basis, and its time then grows with the rows that it holds. So
    fixed and unused columns stay out, a row with one other column becomes a bound on that, and any
    other inequality is added once it is violated. The solver holds these `columns`.
    """

    def __init__(self, program: Program) -> None:
        """Lay out the first program. Those that follow must fix at least the same columns."""
        is_used = (program.cost != 0) | (abs(program.matrix).sum(axis=0) > 0)
        self._is_free = (program.lower < program.upper) & is_used
        self.columns: Ints = np.flatnonzero(self._is_free)
        matrix = sparse.csr_array(program.matrix[:, self.columns])
        matrix.eliminate_zeros()
        entries = np.diff(matrix.indptr)
        self._single, self._rows = np.flatnonzero(entries == 1), np.flatnonzero(entries > 1)
        first = matrix.indptr[self._single]
        self._bounded, self._factor = matrix.indices[first], matrix.data[first]
        self._matrix = matrix[self._rows]
        self._held = np.flatnonzero((program.row_lower == program.row_upper)[self._rows])
        self._sides = np.zeros((2, len(self._rows)))
        sides, box = self._sides[:, self._held], np.zeros((2, len(self.columns)))
        held = self._matrix[self._held]
        self._lp = WarmStartedLp(Program(program.cost[self.columns], held, *sides, *box))
        self._offset = 0.0

    def load(self, program: Program) -> Floats:
        """Go on to another program, and return the lower and upper bounds of its `columns`.

        Rows with none of those columns are not checked.
        """
        fixed = np.where(self._is_free, 0.0, np.clip(0.0, program.lower, program.upper))
        sides = np.array([program.row_lower, program.row_upper]) - program.matrix @ fixed
        self._sides, self._offset = sides[:, self._rows], program.objective(fixed)
        self._lp.set_row_bounds(*self._sides[:, self._held])
        lower, upper = program.lower[self.columns], program.upper[self.columns]
        least, most = np.sort(sides[:, self._single] / self._factor, axis=0)
        np.maximum.at(lower, self._bounded, least)
        np.minimum.at(upper, self._bounded, most)
        return np.array(
            [np.where(lower < upper + _TOLERANCE, np.minimum(lower, upper), lower), upper]
        )

    def solve(self, box: Floats, deadline: Deadline, sure: bool) -> tuple[SolverResult, float]:
        """Solve within these bounds on the `columns`. Return the result over those, and its cost.

        It has no duals. Infeasibility is verified only if `sure`.
        """
        self._lp.set_bounds(*box)
        while True:
            found, (lower, upper) = self._lp.solve(deadline, sure), self._sides
            if found.x is None:  # the rows that are left out may be what bounds the cost
                is_due = np.full(len(lower), found.status is Status.UNBOUNDED)
            else:
                activity = self._matrix @ found.x
                is_due = np.maximum(lower - activity, activity - upper) > _TOLERANCE
            is_due[self._held] = False
            if not len(new := np.flatnonzero(is_due)):
                break
            self._lp.add_rows(self._matrix[new], lower[new], upper[new])
            self._held = np.r_[self._held, new]
        if found.x is None:
            return SolverResult(found.status), np.inf
        cost = self._lp.program.objective(found.x) + self._offset
        return SolverResult(found.status, found.x, found.bound + self._offset), cost
