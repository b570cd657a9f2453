"""Which solver gets which program, and a program that stays in its solver between solves."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats
from hpc_cep.solve import highs, interior, named
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline
from hpc_cep.solvers.program import Program, Solution, Status


def solve(
    program: Program,
    solver: str = "highs",
    deadline: Deadline = NO_DEADLINE,
    gap: float = 0.0,
    start: Floats | None = None,
    seed: int = 0,
) -> Solution:
    """By default, quadratic programs go to PIQP and cones to Clarabel; with integers, to SCIP."""
    solution = _dispatch(program, solver, deadline, gap, start, seed)
    if solution.status is not Status.UNBOUNDED:
        return solution
    # Solvers often cannot tell unbounded from infeasible. With no cost, they can.
    costless = replace(program, cost=0 * program.cost, quadratic=None)
    status = _dispatch(costless, solver, deadline, gap, None, seed).status
    meaning = {Status.OPTIMAL: Status.UNBOUNDED, Status.UNBOUNDED: Status.INFEASIBLE}
    return Solution(meaning.get(status, status))


def _dispatch(
    program: Program, solver: str, deadline: Deadline, gap: float, start: Floats | None, seed: int
) -> Solution:
    if program.is_conic and not program.is_integer:  # no other solver gives a cone's duals
        return interior.solve(program, deadline)
    if solver != "highs" and len(program.cost):
        return named.solve(program, solver, deadline, gap, seed)
    if not (program.is_quadratic or program.is_conic):
        return highs.solve(program, deadline, gap, start, seed)
    if program.is_integer:
        return named.solve(program, "scip", deadline, gap, seed)
    return interior.solve(program, deadline)


class Resident:
    """A linear program that is edited and solved again, from its last basis."""

    def __init__(self, program: Program, solver: str = "highs", presolve: str = "off") -> None:
        """HiGHS would `presolve` only where it has no basis."""
        self.program, self._solver, self._presolve = replace(program), solver, presolve
        self._highs: Any = None

    def set_cost(self, cost: Floats) -> None:
        changed = np.flatnonzero(cost != self.program.cost).astype(np.int32)
        self.program.cost = cost
        self._edit("changeColsCost", len(changed), changed, cost[changed])

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        program = self.program
        at = np.flatnonzero((lower != program.lower) | (upper != program.upper)).astype(np.int32)
        program.lower, program.upper = lower, upper
        self._edit("changeColsBounds", len(at), at, lower[at], upper[at])

    def add_rows(self, rows: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        program = self.program
        program.matrix = sparse.vstack([program.matrix, rows], format="csr")
        program.row_lower = np.concatenate([program.row_lower, lower])
        program.row_upper = np.concatenate([program.row_upper, upper])
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self._edit("addRows", len(lower), lower, upper, rows.nnz, starts, columns, rows.data)

    def keep_rows(self, kept: Flags) -> None:
        program, gone = self.program, np.flatnonzero(~kept).astype(np.int32)
        program.matrix = program.matrix[kept]
        program.row_lower, program.row_upper = program.row_lower[kept], program.row_upper[kept]
        self._edit("deleteRows", len(gone), gone)

    def forget(self) -> None:
        """The next solve is a cold one."""
        self._highs = None

    def solve(self, deadline: Deadline = NO_DEADLINE, sure: bool = True) -> Solution:
        """Unless `sure`, a claim that it is infeasible is passed on unchecked."""
        if self._solver != "highs" or self.program.is_conic:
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
        if solution.status is Status.FAILED or (
            solution.x is not None and solution.row_dual is None
        ):
            return solve(self.program, deadline=deadline)
        return solution

    def _edit(self, method: str, count: int, *arguments: Any) -> None:
        if count and self._highs is not None:
            highs.require(getattr(self._highs, method)(count, *arguments), "a change to the model")
