"""SCIP, Gurobi, CPLEX and Xpress, through Pyomo."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from math import ceil, isfinite
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import LinearExpression
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Ended

from hpc_cep.arrays import Floats
from hpc_cep.errors import InputError, RunError
from hpc_cep.settings import Solver
from hpc_cep.solvers import helper_process
from hpc_cep.solvers.clock import Deadline, count_work
from hpc_cep.solvers.program import Program, SolverResult, Status, certify


class _Vendor(NamedTuple):
    """A solver's Python package, its names for five options, and how to read its node count."""

    package: str
    gap: str
    time_limit: str
    node_limit: str
    threads: str
    seed: str
    nodes: Callable[[Any], float]


_VENDORS = {
    "scip": _Vendor(
        "pyscipopt", "limits/gap", "limits/time", "limits/totalnodes", "lp/threads",
        "randomization/randomseedshift", lambda model: model.getNTotalNodes(),
    ),
    "gurobi": _Vendor(
        "gurobipy", "MIPGap", "TimeLimit", "NodeLimit", "Threads", "Seed",
        lambda model: model.NodeCount,
    ),
    "cplex": _Vendor(
        "cplex", "mip_tolerances_mipgap", "timelimit", "mip_limits_nodes", "threads", "randomseed",
        lambda model: model.solution.progress.get_num_nodes_processed(),
    ),
    "xpress": _Vendor(
        "xpress", "miprelstop", "timelimit", "maxnode", "threads", "randomseed",
        lambda model: model.attributes.nodes,
    ),
}  # fmt: skip
_LATE_SECONDS, _PATIENCE_SECONDS = 2.0, 15.0
_NO_VALUE = 1e19
"""From this size on, a cost or a bound is a vendor's way to say that there is none."""
_STATUS = {
    Ended.optimal: Status.OPTIMAL,
    Ended.infeasible: Status.INFEASIBLE,
    Ended.unbounded: Status.UNBOUNDED,
    Ended.infeasibleOrUnbounded: Status.UNBOUNDED,
    Ended.maxTimeLimit: Status.STOPPED,
}


def _interface(name: str) -> Any:
    """Return a Pyomo solver interface. Only now are Pyomo's plug-ins imported, which is slow."""
    from pyomo.environ import SolverFactory

    return SolverFactory(name)


@cache
def require(solver: str) -> None:
    """Raise an `InputError` unless this solver is installed and licensed."""
    interface, package = f"{solver}_direct", _VENDORS[solver].package
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        available = _interface(interface).available(exception_flag=False)
    if not available:
        raise InputError(
            f"solve.solver: {solver} is not available; it needs `pip install {package}` "
            "and, for all but small cases, a licence"
        )


def solve(
    program: Program,
    solver: Solver,
    deadline: Deadline,
    gap: float,
    seed: int,
    start: Floats | None = None,
) -> SolverResult:
    """Solve through Pyomo. `start` has values, or NaN, for the first columns of a MIP."""
    start = start if program.is_integer else None
    if program.is_integer or helper_process.is_large(program):
        # The solver has the time limit too, but SCIP can run minutes past it.
        until = Deadline(deadline.at + _LATE_SECONDS, deadline.cancelled)
        arguments = program, solver, deadline, gap, seed, start
        return helper_process.call(until, _solve, *arguments, patience=_PATIENCE_SECONDS)
    return _solve(program, solver, deadline, gap, seed, start)


def _solve(
    program: Program,
    solver: Solver,
    deadline: Deadline,
    gap: float,
    seed: int,
    start: Floats | None,
) -> SolverResult:
    name, model = solver.name, _pyomo_model(program)
    vendor = _VENDORS[name]
    options: dict[str, float] = {vendor.gap: gap, vendor.threads: solver.threads}
    if seed:
        options[vendor.seed] = seed
    size = (program.matrix.nnz + len(program.cost)) * (5 if program.is_conic else 1)
    count_work(0.01 + (1e-4 if program.is_integer else 3e-5) * size)  # Pyomo, and the root node
    node_work = 1e-4 + 1e-6 * size
    if program.is_integer and isfinite(deadline.work):
        # The limit is a 32-bit integer in Xpress. The root node is always solved.
        options[vendor.node_limit] = min(ceil(deadline.work / node_work) + 1, 2**31 - 1)
    if not program.is_integer and name != "scip":  # SCIP gives a dual bound and no duals
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        engine = _interface(f"{name}_direct")
        warm = {} if start is None else _set_start(model, program, start, name, engine)
        if isfinite(deadline.seconds):
            options[vendor.time_limit] = max(deadline.seconds, 1e-3)
        try:
            results = engine.solve(model, options=options, load_solutions=False, **warm)
        except Exception as error:  # each vendor raises its own, most often about the licence
            raise RunError(f"{name} could not solve the model: {error}") from error
        if program.is_integer:
            count_work(node_work * vendor.nodes(engine._solver_model))
        status = _status(results, deadline)
        if status is not Status.OPTIMAL and not (status is Status.STOPPED and program.is_integer):
            return SolverResult(status)
        x = _read_point(model, program, results)
    if x is None and status is Status.OPTIMAL:
        return SolverResult(Status.FAILED)
    if x is not None and hasattr(model, "dual"):
        duals = [model.dual.get(model.rows[row], 0.0) for row in range(len(program.row_lower))]
        return certify(program, x, np.array(duals))
    return SolverResult(status, x, _read_bound(results, name, engine))


def _set_start(
    model: Any, program: Program, start: Floats, name: str, engine: Any
) -> dict[str, bool]:
    """Give the integer variables their start, and return the arguments that pass it on."""
    start = np.r_[start, np.full(len(program.cost) - len(start), np.nan)]
    integer = np.flatnonzero(np.asarray(program.integer))
    for column in integer[~np.isnan(start[integer])].tolist():
        model.x[column].set_value(round(start[column]), skip_validation=True)
    if name != "scip":
        return {"warmstart": True}
    # Pyomo can give SCIP a start only for all the integer variables.
    engine.config.warmstart_discrete_vars = not np.isnan(start[integer]).any()
    return {}


def _status(results: Any, deadline: Deadline) -> Status:
    """Translate Pyomo's termination condition into a `Status`.

    Each interface has its own name for a stop by a limit or a Ctrl-C. Xpress's is `other` if it
    has an incumbent, and CPLEX's is `error` if it has none.
    """
    ended = results.solver.termination_condition
    stopped = results.solver.status == SolverStatus.aborted or ended == Ended.other
    stopped = stopped or deadline.seconds < _LATE_SECONDS or deadline.work == 0
    return _STATUS.get(ended, Status.STOPPED if stopped else Status.FAILED)


def _read_point(model: Any, program: Program, results: Any) -> Floats | None:
    """Return the solver's point, if it has one. Pyomo may list a solution with no values."""
    cost = results.problem.upper_bound
    has_incumbent = cost is not None and abs(cost) < _NO_VALUE
    if not len(results.solution) or not (results.solution(0).variable or has_incumbent):
        return None
    for variable in model.x.values():
        variable.set_value(None)
    results.solver.status = SolverStatus.ok  # or Pyomo would refuse to load it
    model.solutions.load_from(results)
    x = np.array([variable.value for variable in model.x.values()], float)
    # Pyomo leaves out a variable that has neither a cost nor an entry in any row.
    idle = (program.cost == 0) & (abs(program.matrix).sum(axis=0) == 0)
    x = np.where(np.isnan(x) & idle, 0.0, x)
    return None if np.isnan(x).any() else x.clip(program.lower, program.upper)


def _read_bound(results: Any, name: str, engine: Any) -> float:
    """Return the proven bound. Without an incumbent, Pyomo does not ask CPLEX for it."""
    bound = results.problem.lower_bound
    if bound is None and name == "cplex":
        with suppress(Exception):  # CPLEX raises its own if it has not begun the search
            bound = engine._solver_model.solution.MIP.get_best_objective()
    return float(bound) if bound is not None and abs(bound) < _NO_VALUE else -np.inf


def _pyomo_model(program: Program) -> Any:
    m, matrix = pyo.ConcreteModel(), program.matrix
    lower, upper = program.lower.tolist(), program.upper.tolist()
    m.x = pyo.Var(range(len(lower)), bounds=lambda _, j: (lower[j], upper[j]))
    x = list(m.x.values())
    for column in np.flatnonzero([] if program.integer is None else program.integer):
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
