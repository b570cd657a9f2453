"""Warm-started simplex solves of many linear programs, which take turns in one HiGHS instance."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import highspy
import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.solvers import general, highs
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program, SolverResult, Status, certify

_LOWER, _BASIC, _UPPER, _EXPENSIVE = range(4)
# Costs are expected in units of the median cost. Lost load is what this usually leaves out.
_EXPENSIVE_FROM = 10.0
_DUAL_TOLERANCE = 1e-7
_LEAK = 1e-5


@dataclass(frozen=True)
class Basis:
    """A simplex basis: the status of each column, and which rows are basic.

    An expensive column stays out of the solver until its reduced cost is negative.
    """

    columns: np.ndarray
    rows: Flags

    def with_rows(self, count: int) -> "Basis":
        """Return the basis extended to `count` rows, with the new ones basic."""
        return Basis(self.columns, np.r_[self.rows, np.ones(count - len(self.rows), bool)])


def solve(
    program: Program, basis: Basis | None, deadline: Deadline
) -> tuple[SolverResult, Basis | None]:
    """Solve from `basis`, and return the result and the new basis. Fixed columns get duals too.

    Fixed and expensive columns are kept out of the solver, so there may be many.
    """
    if program.is_conic:
        return general.solve(program, deadline=deadline), None
    free = program.lower < program.upper
    if program.is_quadratic or not free.any():
        return _solve_without_basis(program, free, deadline), None
    if basis is None:
        expensive = (program.cost > _EXPENSIVE_FROM) & np.isfinite(program.lower)
        basis = Basis(np.where(expensive, _EXPENSIVE, _LOWER).astype(np.int8), np.empty(0, bool))
    basis = basis.with_rows(len(program.row_lower))
    included = (basis.columns == _BASIC) | (free & (basis.columns != _EXPENSIVE))
    while True:
        columns = np.flatnonzero(included)
        part, x = _restricted(program, columns)
        status = _run_from_basis(part, basis.columns[columns] % _EXPENSIVE, basis.rows, deadline)
        if status is Status.STOPPED:
            return SolverResult(status), basis
        if status is not Status.OPTIMAL:
            if not (free & ~included).any():
                break
            included |= free
            continue
        found = _shared_highs().getSolution()
        x[columns] = found.col_value
        if _fixed_column_moved(program, x, free):
            break
        solution = certify(program, x, np.array(found.row_dual))
        reduced = solution.column_dual
        if reduced is None:
            reduced = program.cost - np.array(found.row_dual) @ program.matrix
        basis = _read_basis(program, columns, x, reduced)
        if (improving := free & ~included & (reduced < -_DUAL_TOLERANCE)).any():
            included |= improving | (free & (basis.columns != _EXPENSIVE))
        elif solution.row_dual is None:
            break
        else:
            return solution, basis
    # A warm solve now and then ends without an answer, so only a cold one is believed.
    return _solve_without_basis(program, free, deadline), None


def _fixed_column_moved(program: Program, x: Floats, free: Flags) -> bool:
    """Return whether a basic fixed column has moved within the tolerance, enough to matter.

    A commitment of 2·10⁻⁷ in place of 0 is worth 200 MW of a unit of 10⁹ MW.
    """
    moved = np.where(free, 0.0, x - program.lower)
    if abs(moved).max() < 1e-13:
        return False
    return bool(abs(program.matrix @ moved).max(initial=0) > _LEAK)


def _restricted(program: Program, columns: Ints) -> tuple[Program, Floats]:
    """Return the program over `columns` with the rest at their lower bounds, and those values."""
    x = program.lower.copy()
    x[columns] = 0
    taken = program.matrix @ x
    part = Program(
        cost=program.cost[columns],
        matrix=program.matrix[:, columns],
        row_lower=program.row_lower - taken,
        row_upper=program.row_upper - taken,
        lower=program.lower[columns],
        upper=program.upper[columns],
        quadratic=None if program.quadratic is None else program.quadratic[columns],
    )
    return part, x


def _solve_without_basis(program: Program, free: Flags, deadline: Deadline) -> SolverResult:
    """Solve cold over the `free` columns by the general solvers, and certify the whole program."""
    part, x = _restricted(program, np.flatnonzero(free))
    solution = general.solve(part, deadline=deadline)
    if solution.x is None:
        return replace(solution, bound=-np.inf)
    x[free] = solution.x
    if solution.row_dual is None:
        return SolverResult(solution.status, x)
    return certify(program, x, solution.row_dual)


@cache
def _shared_highs() -> Any:
    # On a grid's rows, all in MW, scaling costs a third more pivots.
    # Steepest-edge weights would be worked out afresh for every basis, so Devex is quicker.
    return highs.create(
        presolve="off", simplex_scale_strategy=0, simplex_dual_edge_weight_strategy=1
    )


def _run_from_basis(part: Program, columns: Ints, rows: Flags, deadline: Deadline) -> Status:
    solver = _shared_highs()
    if not len(part.cost):
        return Status.FAILED
    highs.pass_model(solver, part)
    if not rows.all():
        start = highspy.HighsBasis()
        start.col_status = highs.BASIS_STATUSES[columns].tolist()
        idle = np.where(np.isfinite(part.row_upper), _UPPER, _LOWER)
        start.row_status, start.alien = (
            highs.BASIS_STATUSES[np.where(rows, _BASIC, idle)].tolist(),
            False,
        )
        highs.require(solver.setBasis(start), "a basis")
    highs.limit_pivots(solver, part)
    return highs.run_for_status(solver, deadline)


def _read_basis(program: Program, columns: Ints, x: Floats, reduced: Floats) -> Basis:
    status = np.where(x > program.lower, _UPPER, _LOWER).astype(np.int8)
    status[(reduced > _EXPENSIVE_FROM) & (status == _LOWER)] = _EXPENSIVE
    solver, rows = _shared_highs(), np.ones(len(program.row_lower), bool)
    if solver.getNumNz():
        basic = solver.getBasicVariables()[1]
        status[columns[basic[basic >= 0]]] = _BASIC
        rows[:] = False
        rows[-1 - basic[basic < 0]] = True
    return Basis(status, rows)
