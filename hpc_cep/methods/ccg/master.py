"""The master problem: the best plan against the realisations so far, which gives a lower bound.

Every realisation leaves a cut. A few also bring a copy of their part's recourse, with all its
columns and constraints, which says far more and costs far more.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats
from hpc_cep.decomposition.cumulative import RunningTotals
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.integer_recourse import MipSettings
from hpc_cep.decomposition.master import MasterSolution
from hpc_cep.decomposition.points import projected, rounded
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.recourse.parts import plan_rows
from hpc_cep.decomposition.recourse.programs import Copy, joined, restricted, with_rows
from hpc_cep.errors import InputError, RunError
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.extensive.hub import UNBOUNDED
from hpc_cep.settings import HIGHS, SolveSettings
from hpc_cep.solvers import highs
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.general import solve
from hpc_cep.solvers.program import Program, SolverResult, Status

_STEEPEST = 1e3
_SIMPLEX_ROWS = 10_000


def plan_program(problem: DecomposedProgram) -> Program:
    """Return the first stage alone: its variables' costs, bounds and integrality, and its rows."""
    own = restricted(problem.master, plan_rows(problem), problem.plan)
    return replace(own, integer=problem.integer[problem.plan])


def meets_rows(program: Program, plans: Floats) -> Flags:
    """Flag the plans, one in each row of `plans`, that meet the rows of the `plan_program`."""
    activity = (program.matrix @ plans.T).T
    over = np.maximum(program.row_lower - activity, activity - program.row_upper)
    return np.asarray((over <= 1e-9 * (1 + abs(activity))).all(axis=1))


def rounded_plan(problem: DecomposedProgram, plan: Floats) -> Floats:
    """Return a nearby integer plan that meets the first stage's rows."""
    point = np.r_[plan, np.zeros(problem.width - len(plan))]
    return rounded(problem, projected(problem, point))[: len(plan)]


class RobustMaster:
    """The master with a cost variable for each part. Slack cuts are left out until violated."""

    def __init__(self, problem: DecomposedProgram, parts: int, settings: SolveSettings) -> None:
        self._problem, self._cumulative = problem, RunningTotals(problem)
        self._parts, self._settings = parts, settings
        self._unit, self._size = problem.objective_scale, len(problem.plan)
        self._plan = plan_program(problem).times(1 / problem.objective_scale)
        self._scale = np.where(problem.integer, 1.0, problem.column_scale)[: self._size]
        self._rows = sparse.csr_array((0, self._size + parts))
        self._least, self._idle = np.empty(0), np.empty(0, int)
        self._reach = 1.0

    def add(self, cuts: Cuts) -> None:
        """Add cuts as rows `part's cost − slope · plan ≥ intercept`. A `block` is a part here."""
        unit = np.where(cuts.is_feasibility, 1.0, self._unit)
        slope = cuts.slope[:, : self._size]
        size = np.maximum(unit, abs(slope) @ self._scale / _STEEPEST)
        at = np.arange(len(cuts)), cuts.block
        own = sparse.csr_array((unit * ~cuts.is_feasibility, at), (len(cuts), self._parts))
        rows = sparse.diags_array(1 / size) @ sparse.hstack([-slope, own], "csr")
        self._rows = sparse.vstack([self._rows, rows], format="csr")
        self._least = np.r_[self._least, cuts.intercept / size]
        self._idle = np.r_[self._idle, np.zeros(len(cuts), int)]

    def propose(
        self, copies: Sequence[Copy], gap: float | None, start: Floats | None, deadline: Deadline
    ) -> MasterSolution:
        """Solve the master over its cuts and `copies` of the recourse, for a bound and a plan.

        The plan is optimal to well within `gap`. If `gap` is None, the relaxation is solved and its
        plan rounded. While the master is unbounded, the plan is confined to an ever larger box.
        """
        deadline = deadline.share(OPTIONS.master_time_share)
        gap = gap and OPTIONS.master_gap_share * gap
        answer = self._solve(copies, gap, start, deadline)
        if answer.status is not Status.UNBOUNDED:
            self._reach = 1.0
        else:  # realisations that are not known yet may bound it
            self._reach *= 2
            answer = self._solve(copies, gap, None, deadline, self._reach)
            if answer.status is Status.UNBOUNDED or self._reach > OPTIONS.furthest_reach:
                raise InputError(UNBOUNDED)
            answer = replace(answer, value=-inf, bound=-inf)
        if answer.status is Status.FAILED:
            raise RunError("the solver failed on the master; look for extreme numbers in the input")
        own = self._plan
        plan = None if answer.point is None else answer.point.clip(own.lower, own.upper) + 0.0
        return replace(answer, point=plan)

    def _solve(
        self,
        copies: Sequence[Copy],
        gap: float | None,
        start: Floats | None,
        deadline: Deadline,
        reach: float = inf,
    ) -> MasterSolution:
        """Minimise over the cuts and `copies`, whose costs are in units of the objective scale.

        A finite `reach` confines the plan to so many column scales. The bound then proves nothing.
        """
        bare, bound = joined(self._plan, self._parts, copies), -inf
        if reach < inf:
            plan, box = slice(self._size), reach * self._problem.column_scale[: self._size]
            box = np.ceil(bare.lower[plan].clip(0) + box)
            bare.upper[plan] = np.minimum(bare.upper[plan], box)
            bare.lower[self._size + np.setdiff1d(range(self._parts), [k for k, _ in copies])] = 0
        most = OPTIONS.few_cuts_in_mip if gap is not None and bare.is_integer else OPTIONS.few_cuts
        few = len(self._idle) <= max(most, OPTIONS.few_cuts_per_part * self._parts)
        held = (self._idle <= OPTIONS.idle_solves) | few
        while True:
            program = with_rows(bare, self._rows[held], self._least[held], np.full(held.sum(), inf))
            solution = self._minimise(program, gap, start, deadline)
            bound = inf if solution.status is Status.INFEASIBLE else max(bound, solution.bound)
            if solution.status is Status.UNBOUNDED and not held.all():
                held[:] = True
                continue
            if solution.x is None:
                return MasterSolution(solution.status, bound=bound * self._unit)
            room = self._rows @ solution.x[: self._rows.shape[1]] - self._least
            if not (missed := ~held & (room < -1e-7)).any() or deadline.passed():
                break
            held |= missed
        self._idle = np.where(room < 1e-3 * (1 + abs(self._least)), 0, self._idle + 1)
        value = bare.objective(solution.x) * self._unit
        status = Status.STOPPED if missed.any() else solution.status
        return MasterSolution(status, solution.x[: self._size], value, bound * self._unit)

    def _minimise(
        self, program: Program, gap: float | None, start: Floats | None, deadline: Deadline
    ) -> SolverResult:
        """Solve a master, round its integers, and solve again for the rest with those fixed.

        A solver's integers are integer only to a tolerance, through which a big-M row leaks.
        """
        settings, integer = self._settings, np.asarray(program.integer)

        def minimise(own: Program, at: Floats | None) -> SolverResult:
            if len(own.cost) == self._rows.shape[1]:
                return MipSettings(gap or 0.0, settings.chosen_solver, deadline).solve(own, at)
            return solve(own, settings.chosen_solver, deadline, gap or 0.0, at, settings.seed)

        if gap is None or not integer.any():
            found = self._solve_relaxation(program, deadline)
        else:
            found = self._cumulative.solve(program, start, minimise)
        if found.x is None or not integer.any():
            return found
        x = np.where(integer, found.x.round(), found.x)
        if gap is None:
            x[: self._size] = rounded_plan(self._problem, found.x[: self._size])
        elif integer[: self._size].all():
            return replace(found, x=x)
        lower, upper = (np.where(integer, x, side) for side in (program.lower, program.upper))
        exact = self._solve_relaxation(replace(program, lower=lower, upper=upper), deadline).x
        return replace(found, x=x if exact is None and gap is not None else exact)

    def _solve_relaxation(self, program: Program, deadline: Deadline) -> SolverResult:
        """Solve a master's linear relaxation: if large by HiPO, which is many times quicker."""
        solver = self._settings.chosen_solver

        def minimise(own: Program, _: Floats | None) -> SolverResult:
            if solver == HIGHS and len(own.row_lower) > _SIMPLEX_ROWS:
                found = highs.try_once(own, deadline, solver="hipo")
                if found.status is Status.STOPPED or found.row_dual is not None:
                    return found
            return solve(own, solver, deadline)

        return self._cumulative.solve(replace(program, integer=None), None, minimise)
