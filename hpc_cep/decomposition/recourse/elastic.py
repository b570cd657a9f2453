"""Repeated solves of one program, which give its least cost or else its least violation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.recourse.programs import line_rows, with_lines
from hpc_cep.decomposition.subproblem import SLACK_TOLERANCE
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.general import WarmStartedLp
from hpc_cep.solvers.highs import Basis
from hpc_cep.solvers.infeasibility import every_slack, least_violation
from hpc_cep.solvers.program import Program, SolverResult, Status

_CLOSE, _ROW_TOLERANCE, _DRIFT = 1e-9, 2e-7, 1e-5
_MOST_ROUNDS, _TANGENTS_KEPT = 60, 24


class OutOfTimeError(Exception):
    """The deadline has passed. What was finished before it still holds."""


@dataclass(frozen=True)
class ElasticResult:
    """The least cost, and a proven `floor` under it whose slope in the fixed columns is `dual`.

    If the cost is infinite, those two are of the least violation. NaN says that the solver failed.
    """

    cost: float
    floor: float
    dual: Floats
    x: Floats | None = None


@dataclass(frozen=True)
class SolverState:
    """What an `ElasticSolver` has learnt: its `tangents`, at most `most`, and its two bases."""

    tangents: sparse.csr_array | None = None
    most: Floats | None = None
    basis: Basis | None = None
    violation_basis: Basis | None = None


COLD = SolverState()


class ElasticSolver:
    """A warm-started solver for a program whose first and last columns are fixed for each solve.

    Quadratic costs are approximated ever more closely by tangents. Beside the large bounds that
    failures need, interior-point solvers miss rows by more than a bound can allow.
    """

    def __init__(self, program: Program, start: SolverState = COLD) -> None:
        """Set up a solver whose results depend on nothing before it but the `start`."""
        self._program, self._curved, self._start = program, np.empty(0, int), start
        if program.is_quadratic and not program.is_conic:
            self._curved = np.flatnonzero(np.asarray(program.quadratic))
            program = with_lines(program, np.empty(0), np.empty(0))
        self._resident = WarmStartedLp(program, presolve="on")
        if start.tangents is not None and start.most is not None:
            self._resident.add_rows(start.tangents, np.full(len(start.most), -np.inf), start.most)
        self._resident.start_from(start.basis)

    def state(self) -> SolverState:
        """Return what another solver of the same program needs to go on from here."""
        own, added = self._resident.program, slice(len(self._program.row_lower), None)
        tangents = own.matrix[added] if len(self._curved) else None
        is_used = "_violation_solver" in vars(self)
        violation = self._violation_solver.basis() if is_used else self._start.violation_basis
        return SolverState(tangents, own.row_upper[added].copy(), self._resident.basis(), violation)

    def solve(
        self,
        first: Floats,
        last: Floats,
        deadline: Deadline,
        enough: float = -np.inf,
        within: Program | None = None,
    ) -> ElasticResult:
        """Minimise the cost, or the rows' violation if infeasible, with some columns fixed.

        `first` and `last` are the values of the leading and trailing columns. Tangents to quadratic
        costs stop once the cost is `enough` or less, so such a cost need not be the least. `within`
        is a program whose column bounds replace the solver's own.
        """
        if deadline.passed():
            raise OutOfTimeError
        program, width = within or self._program, len(self._program.cost)
        lower, upper = (
            np.r_[first, side[len(first) : width - len(last)], last]
            for side in (program.lower, program.upper)
        )
        found = self._minimise(_with_bounds(self._resident, lower, upper), deadline, enough)
        if found.x is None:
            least = in_time(_with_bounds(self._violation_solver, lower, upper).solve(deadline))
            if least.x is not None and least.column_dual is not None:
                if least.bound > SLACK_TOLERANCE:
                    return ElasticResult(np.inf, least.bound, least.column_dual[:width])
                found = self._minimise(self._widened(least.x[width:]), deadline, enough)
        if found.x is None or found.column_dual is None:
            return ElasticResult(np.nan, -np.inf, 0 * program.cost)
        x = found.x[:width]
        return ElasticResult(program.objective(x), found.bound, found.column_dual[:width], x)

    def _minimise(self, resident: WarmStartedLp, deadline: Deadline, enough: float) -> SolverResult:
        """Solve, and add tangents until the quadratic costs are exact or the cost is `enough`."""
        program, curved = self._program, self._curved
        for _ in range(_MOST_ROUNDS):
            found = in_time(resident.solve(deadline, sure=resident is not self._resident))
            if found.x is not None and _has_drifted(resident.program, found.x):
                resident.forget()
                found = in_time(resident.solve(deadline))
            if found.x is None or not len(curved):
                break
            x, modelled = np.split(found.x, [len(program.cost)])
            cost = program.objective(x)
            short = np.asarray(program.quadratic)[curved] * x[curved] ** 2 - modelled
            missed = np.flatnonzero(short > _ROW_TOLERANCE)
            if cost <= enough or short.sum() <= _CLOSE * abs(cost) or not len(missed):
                break
            own = resident.program
            if len(own.row_lower) - len(program.row_lower) > _TANGENTS_KEPT * len(curved):
                room = own.row_upper - own.matrix @ found.x
                room[: len(program.row_lower)] = -np.inf
                resident.keep_rows(room <= np.median(room[len(program.row_lower) :]))
            rows, most = line_rows(program, missed, x[curved[missed]], x[curved[missed]])
            resident.add_rows(rows, np.full(len(most), -np.inf), most)
        return found

    def _widened(self, slack: Floats) -> WarmStartedLp:
        """Return a solver whose rows are widened by a `slack` that is mere rounding error."""
        program, room = self._resident.program, abs(self._slacks @ slack)
        room += SLACK_TOLERANCE / 10 * (room > 0)
        room = np.pad(room, (0, len(program.row_lower) - len(room)))
        lower, upper = program.row_lower - room, program.row_upper + room
        return WarmStartedLp(replace(program, row_lower=lower, row_upper=upper))

    @cached_property
    def _slacks(self) -> sparse.csr_array:
        """The slack columns of the least-violation program, by row of the program."""
        return every_slack(self._program)

    @cached_property
    def _violation_solver(self) -> WarmStartedLp:
        solver = WarmStartedLp(least_violation(self._program), presolve="on")
        solver.start_from(self._start.violation_basis)
        return solver


def _has_drifted(program: Program, x: Floats) -> bool:
    """Say whether `x` misses the rows, as HiGHS's values can after hundreds of warm solves."""
    within = x.clip(program.lower, program.upper)
    return program.row_violation(within) > _DRIFT and not program.is_conic


def _with_bounds(resident: WarmStartedLp, lower: Floats, upper: Floats) -> WarmStartedLp:
    """Set the bounds of a solver's first columns, and return the solver."""
    program, rest = resident.program, slice(len(lower), None)
    resident.set_bounds(np.r_[lower, program.lower[rest]], np.r_[upper, program.upper[rest]])
    return resident


def in_time(solution: SolverResult) -> SolverResult:
    """Return the solution, or raise `OutOfTimeError` if the deadline stopped its solve."""
    if solution.status is Status.STOPPED:
        raise OutOfTimeError
    return solution
