"""A program whose first and last columns are fixed anew for each solve, feasibly or not."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.solve import simplex
from hpc_cep.solve.block import TOLERANCE_MW
from hpc_cep.solve.clock import Deadline
from hpc_cep.solve.program import Program, Solution, Status
from hpc_cep.solve.reduction import slack_columns
from hpc_cep.solve.solvers import Resident


class OutOfTimeError(Exception):
    """The deadline has passed. What was finished before it still holds."""


@dataclass(frozen=True)
class Verdict:
    """The least cost, and a proven `floor` under it whose slope in the fixed columns is `dual`.

    If the cost is infinite, those two are of the least violation. NaN says that the solver failed.
    """

    cost: float
    floor: float
    dual: Floats
    x: Floats | None = None


class Elastic:
    def __init__(self, program: Program) -> None:
        self._program, self._resident = program, Resident(program)

    def solve(self, first: Floats, last: Floats, deadline: Deadline) -> Verdict:
        if deadline.passed():
            raise OutOfTimeError
        program = self._program
        lower, upper = (
            np.r_[first, side[len(first) : len(side) - len(last)], last]
            for side in (program.lower, program.upper)
        )
        program = replace(program, lower=lower, upper=upper)
        found = self._cheapest(program, deadline)
        if found.x is None:
            spare, least = self._slacks.shape[1], self._violation
            least.set_bounds(np.r_[lower, np.zeros(spare)], np.r_[upper, np.full(spare, np.inf)])
            found = _in_time(least.solve(deadline))
            if found.x is not None and found.column_dual is not None:
                if found.bound > TOLERANCE_MW:
                    return Verdict(np.inf, found.bound, found.column_dual[: len(lower)])
                # So little is rounding error, which the rows are widened to allow.
                room = abs(self._slacks @ found.x[len(lower) :])
                room += TOLERANCE_MW / 10 * (room > 0)
                wide = {
                    "row_lower": program.row_lower - room,
                    "row_upper": program.row_upper + room,
                }
                found = _in_time(simplex.solve(replace(program, **wide), None, deadline)[0])
        if found.x is None or found.column_dual is None:
            return Verdict(np.nan, -np.inf, 0 * program.cost)
        return Verdict(program.objective(found.x), found.bound, found.column_dual, found.x)

    def _cheapest(self, program: Program, deadline: Deadline) -> Solution:
        if program.is_quadratic:
            return _in_time(simplex.solve(program, None, deadline)[0])
        self._resident.set_bounds(program.lower, program.upper)
        return _in_time(self._resident.solve(deadline))

    @cached_property
    def _slacks(self) -> sparse.csr_array:
        program = self._program
        every = np.ones(len(program.row_lower), bool)
        return slack_columns(every, program.row_lower, program.row_upper)

    @cached_property
    def _violation(self) -> Resident:
        program, count = self._program, self._slacks.shape[1]
        return Resident(
            Program(
                np.r_[0 * program.cost, np.ones(count)],
                sparse.hstack([program.matrix, self._slacks], "csr"),
                program.row_lower, program.row_upper,
                np.r_[program.lower, np.zeros(count)], np.r_[program.upper, np.full(count, np.inf)],
            )
        )  # fmt: skip


def _in_time(solution: Solution) -> Solution:
    if solution.status is Status.STOPPED:
        raise OutOfTimeError
    return solution
