"""Which solver gets which program, and a program that stays in its solver between solves."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats
from hpc_cep.settings import HIGHS, Solver
from hpc_cep.solvers import highs, named
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline
from hpc_cep.solvers.dominated import solve_without_dominated
from hpc_cep.solvers.infeasibility import NOTICEABLE, every_slack, is_farkas_ray, least_violation
from hpc_cep.solvers.program import Program, SolverResult, Status

# Any bound above zero on the violation will do.
_VIOLATION_GAP = 0.9


def solve(
    program: Program,
    solver: Solver = HIGHS,
    deadline: Deadline = NO_DEADLINE,
    gap: float = 0.0,
    start: Floats | None = None,
    seed: int = 0,
) -> SolverResult:
    """Solve any program, and verify a claim that it is infeasible or unbounded.

    By default, quadratic programs go to PIQP and cones to Clarabel; with integers, to SCIP.
    """
    solution = _call_solver(program, solver, deadline, gap, start, seed)
    if solution.status is Status.UNBOUNDED:
        # Solvers often cannot tell unbounded from infeasible. With no cost, they can.
        costless = replace(program, cost=0 * program.cost, quadratic=None)
        status = _call_solver(costless, solver, deadline, gap, None, seed).status
        meaning = {Status.OPTIMAL: Status.UNBOUNDED, Status.UNBOUNDED: Status.INFEASIBLE}
        solution = SolverResult(meaning.get(status, status))
    if solution.status is Status.INFEASIBLE:
        return verify_infeasibility(program, solver, deadline, gap)
    return solution


def verify_infeasibility(
    program: Program, solver: Solver, deadline: Deadline, gap: float
) -> SolverResult:
    """Verify a solver's claim that `program` is infeasible, and solve it if the claim fails.

    HiGHS makes that claim of some masters that are in fact unbounded.

    The claim stands if the duals of the least violation are a Farkas ray. With cones or
    integers, it stands if that violation has a lower bound above zero, proven as any bound is.
    Otherwise the rows are widened by the violation, which keeps a bound valid, and solved again.
    """
    crossed = np.r_[program.lower - program.upper, program.row_lower - program.row_upper]
    if crossed.max(initial=0) > NOTICEABLE:
        return SolverResult(Status.INFEASIBLE)
    program = replace(program, upper=np.maximum(program.lower, program.upper))
    elastic, width = least_violation(program), len(program.cost)
    least = _call_solver(elastic, HIGHS, deadline, 0.0, None, 0)
    if least.x is not None and least.row_dual is not None:
        ray = is_farkas_ray(program, least.row_dual, least.x[:width])
        if ray or (program.is_conic and least.bound > NOTICEABLE):
            return SolverResult(Status.INFEASIBLE)
    if program.is_integer:
        elastic.integer = np.r_[program.integer, np.zeros(len(elastic.cost) - width, bool)]
        least = _call_solver(elastic, solver, deadline, _VIOLATION_GAP, None, 0)
        if least.bound > NOTICEABLE:
            return SolverResult(Status.INFEASIBLE)
    if least.x is None or least.x[width:].sum() > 10 * NOTICEABLE:
        return SolverResult(Status.STOPPED if least.status is Status.STOPPED else Status.FAILED)
    room = abs(every_slack(program) @ least.x[width:])
    room += NOTICEABLE / 10 * (room > 0)
    wider = replace(program, row_lower=program.row_lower - room, row_upper=program.row_upper + room)
    again = _call_solver(wider, solver, deadline, gap, None, 0)
    return SolverResult(Status.FAILED) if again.status is Status.INFEASIBLE else again


def _call_solver(
    program: Program,
    solver: Solver,
    deadline: Deadline,
    gap: float,
    start: Floats | None,
    seed: int,
) -> SolverResult:
    if program.is_conic and not program.is_integer:  # no other solver gives a cone's duals
        return solve_without_dominated(program, deadline)
    if solver != HIGHS and len(program.cost):
        return named.solve(program, solver, deadline, gap, seed, start)
    if not (program.is_quadratic or program.is_conic):
        return highs.solve(program, deadline, gap, start, seed)
    if program.is_integer:
        return named.solve(program, Solver("scip"), deadline, gap, seed)
    return solve_without_dominated(program, deadline)


class WarmStartedLp:
    """A linear program that is edited and solved again, from its last basis."""

    def __init__(self, program: Program, solver: Solver = HIGHS, presolve: str = "off") -> None:
        """Hold a copy of `program`. HiGHS applies `presolve` only where it has no basis."""
        self.program, self._solver, self._presolve = replace(program), solver, presolve
        self._highs: Any = None

    def basis(self) -> highs.Basis | None:
        """Return the last solve's basis, if there is one."""
        return None if self._highs is None else highs.basis_of(self._highs, self.program)

    def start_from(self, basis: highs.Basis | None) -> None:
        """Forget all earlier solves, and have the next begin at this basis, or else cold."""
        self._highs = None if basis is None else highs.load_at(self.program, basis, self._presolve)

    def set_cost(self, cost: Floats) -> None:
        changed = np.flatnonzero(cost != self.program.cost).astype(np.int32)
        self.program.cost = cost
        self._edit_in_highs("changeColsCost", len(changed), changed, cost[changed])

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        program = self.program
        at = np.flatnonzero((lower != program.lower) | (upper != program.upper)).astype(np.int32)
        program.lower, program.upper = lower, upper
        self._edit_in_highs("changeColsBounds", len(at), at, lower[at], upper[at])

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        program = self.program
        changed = (lower != program.row_lower) | (upper != program.row_upper)
        program.row_lower, program.row_upper, at = lower, upper, np.flatnonzero(changed)
        self._edit_in_highs("changeRowsBounds", len(at), at.astype(np.int32), lower[at], upper[at])

    def add_rows(self, rows: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        program = self.program
        program.matrix = sparse.vstack([program.matrix, rows], format="csr")
        program.row_lower = np.concatenate([program.row_lower, lower])
        program.row_upper = np.concatenate([program.row_upper, upper])
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self._edit_in_highs(
            "addRows", len(lower), lower, upper, rows.nnz, starts, columns, rows.data
        )

    def keep_rows(self, kept: Flags) -> None:
        program, gone = self.program, np.flatnonzero(~kept).astype(np.int32)
        program.matrix = program.matrix[kept]
        program.row_lower, program.row_upper = program.row_lower[kept], program.row_upper[kept]
        self._edit_in_highs("deleteRows", len(gone), gone)

    def forget(self) -> None:
        """Drop the HiGHS instance and its basis, so that the next solve is a cold one."""
        self._highs = None

    def solve(self, deadline: Deadline = NO_DEADLINE, sure: bool = True) -> SolverResult:
        """Solve from the last basis, or cold if that fails. Verify infeasibility only if `sure`."""
        if self._solver != HIGHS or self.program.is_conic:
            return solve(self.program, self._solver, deadline)
        if self._highs is None:
            self._highs = highs.load(self.program, presolve=self._presolve)
        highs.limit_pivots(self._highs, self.program)
        solution = highs.run(self._highs, self.program, deadline)
        if solution.status is Status.STOPPED or solution.row_dual is not None:
            return solution
        if solution.status is Status.INFEASIBLE and not sure:
            return solution
        # A warm solve now and then ends without an answer, so only a cold one is believed.
        self._highs.clearSolver()
        solution = highs.run(self._highs, self.program, deadline)
        unproven = solution.x is not None and solution.row_dual is None
        if solution.status is Status.FAILED or unproven:
            return solve(self.program, deadline=deadline)
        if solution.status is Status.INFEASIBLE:
            return verify_infeasibility(self.program, self._solver, deadline, 0.0)
        return solution

    def _edit_in_highs(self, method: str, count: int, *arguments: Any) -> None:
        if count and self._highs is not None:
            highs.require(getattr(self._highs, method)(count, *arguments), "a change to the model")
