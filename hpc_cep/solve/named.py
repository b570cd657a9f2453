"""SCIP, Gurobi, CPLEX and Xpress, through Pyomo."""

import logging
from functools import cache
from math import isfinite
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import LinearExpression
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Ended

from hpc_cep.errors import InputError, RunError
from hpc_cep.solve import apart
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program, Solution, Status, certify

# Pyomo's interface, the package to install, and the options for the gap, time and threads.
_SOLVERS = {
    "scip": ("scip_direct", "pyscipopt", "limits/gap", "limits/time", "lp/threads"),
    "gurobi": ("gurobi_direct", "gurobipy", "MIPGap", "TimeLimit", "Threads"),
    "cplex": ("cplex_direct", "cplex", "mip_tolerances_mipgap", "timelimit", "threads"),
    "xpress": ("xpress_direct", "xpress", "miprelstop", "timelimit", "threads"),
}
_LATE_SECONDS, _PATIENCE_SECONDS = 2.0, 15.0
_SEED_OPTIONS = {
    "scip": "randomization/randomseedshift",
    "gurobi": "Seed",
    "cplex": "randomseed",
    "xpress": "randomseed",
}
_STATUS = {
    Ended.optimal: Status.OPTIMAL,
    Ended.infeasible: Status.INFEASIBLE,
    Ended.unbounded: Status.UNBOUNDED,
    Ended.infeasibleOrUnbounded: Status.UNBOUNDED,
    Ended.maxTimeLimit: Status.STOPPED,
}


@cache
def require(solver: str) -> None:
    interface, package, *_ = _SOLVERS[solver]
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        available = pyo.SolverFactory(interface).available(exception_flag=False)
    if not available:
        raise InputError(
            f"solve.solver: {solver} is not available; it needs `pip install {package}` "
            "and, for all but small cases, a licence"
        )


def solve(program: Program, solver: str, deadline: Deadline, gap: float, seed: int) -> Solution:
    if program.is_integer or apart.is_large(program):
        # The solver has the time limit too, but SCIP can run minutes past it.
        until = Deadline(deadline.at + _LATE_SECONDS, deadline.cancelled)
        arguments = program, solver, Deadline(deadline.at), gap, seed
        return apart.call(until, _solve, *arguments, patience=_PATIENCE_SECONDS)
    return _solve(program, solver, deadline, gap, seed)


def _solve(program: Program, solver: str, deadline: Deadline, gap: float, seed: int) -> Solution:
    interface, _, gap_option, time_option, threads_option = _SOLVERS[solver]
    options: dict[str, float] = {gap_option: gap, threads_option: 1}
    if seed:
        options[_SEED_OPTIONS[solver]] = seed
    if isfinite(deadline.seconds):
        options[time_option] = max(deadline.seconds, 1e-3)
    model = _model(program)
    if not program.is_integer and solver != "scip":  # SCIP gives a dual bound and no duals
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        try:
            results = pyo.SolverFactory(interface).solve(
                model, options=options, load_solutions=False
            )
        except Exception as error:  # each vendor raises its own, most often about the licence
            raise RunError(f"{solver} could not solve the model: {error}") from error
        # Each interface has its own name for the end of a solve that had a Ctrl-C.
        other = Status.STOPPED if results.solver.status == SolverStatus.aborted else Status.FAILED
        status = _STATUS.get(results.solver.termination_condition, other)
        if status is not Status.OPTIMAL and not (status is Status.STOPPED and program.is_integer):
            return Solution(status)
        x = None
        if len(results.solution):
            model.solutions.load_from(results)
            x = np.array([v.value or 0.0 for v in model.x.values()])
            x = x.clip(program.lower, program.upper)
    if x is not None and hasattr(model, "dual"):
        return certify(program, x, _row_duals(model, len(program.row_lower)))
    bound = results.problem.lower_bound
    return Solution(status, x, -np.inf if bound is None else float(bound))


def _model(program: Program) -> Any:
    m, matrix = pyo.ConcreteModel(), program.matrix
    lower, upper = program.lower.tolist(), program.upper.tolist()
    m.x = pyo.Var(range(len(lower)), bounds=lambda _, j: (lower[j], upper[j]))
    x = list(m.x.values())
    for column in np.flatnonzero([] if program.whole is None else program.whole):
        x[column].domain = pyo.Integers

    def linear(coefficients: Any, columns: Any) -> Any:
        return LinearExpression(
            constant=0, linear_coefs=coefficients.tolist(), linear_vars=[x[j] for j in columns]
        )

    m.rows = pyo.Constraint(range(matrix.shape[0]))
    for row, (low, high) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        own = slice(matrix.indptr[row], matrix.indptr[row + 1])
        body = linear(matrix.data[own], matrix.indices[own]) if own.stop > own.start else 0 * x[0]
        m.rows[row] = body == float(low) if low == high else (float(low), body, float(high))
    m.cones = pyo.ConstraintList()
    for u, v, a, b in program.cones.tolist():
        m.cones.add(x[a] ** 2 + x[b] ** 2 <= x[u] * x[v])
    cost = program.offset + linear(program.cost, range(len(x)))
    if program.quadratic is not None:
        cost += sum(float(q) * x[j] ** 2 for j, q in enumerate(program.quadratic) if q)
    m.cost = pyo.Objective(expr=cost)
    return m


def _row_duals(model: Any, count: int) -> Any:
    return np.array([model.dual.get(model.rows[row], 0.0) for row in range(count)])
