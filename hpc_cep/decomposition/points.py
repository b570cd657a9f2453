"""Points that meet the master's own bounds and rows: a first one, the nearest, a rounded one."""

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.budgets import pro_rata
from hpc_cep.decomposition.cumulative import RunningTotals
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.solvers import interior
from hpc_cep.solvers.barrier.presolve import Units, power_of_two
from hpc_cep.solvers.clock import NO_DEADLINE
from hpc_cep.solvers.general import solve
from hpc_cep.solvers.program import Program

# Too little of a variable usually costs more than too much.
_ROUND_UP_FROM = 0.25


def starting_point(problem: DecomposedProgram) -> Floats:
    """Return a first point, with each coupling row shared among its blocks by their duration."""
    point = np.maximum(problem.master.lower, 0) + problem.variables.start * problem.column_scale
    for row in problem.coupling.rows:
        budgets, amounts = pro_rata(problem, row, row.bound)
        point[budgets] = amounts
    return projected(problem, point)


def projected(problem: DecomposedProgram, point: Floats, fix_integers: bool = False) -> Floats:
    """Project `point` onto the master's bounds and rows, with integrality relaxed or fixed."""
    point, master, scale = problem.tidy(point), problem.master, problem.column_scale
    if not len(problem.violated_rows(point)):
        return point
    matrix = sparse.csr_array(master.matrix @ sparse.diags_array(scale))
    size, fixed = abs(matrix).max(axis=1).toarray(), problem.integer & fix_integers
    program = Program(
        cost=-2 * point / scale,
        matrix=sparse.csr_array(sparse.diags_array(1 / size) @ matrix),
        row_lower=master.row_lower / size,
        row_upper=master.row_upper / size,
        lower=np.where(fixed, point, master.lower) / scale,
        upper=np.where(fixed, point, master.upper) / scale,
        quadratic=np.ones(problem.width),
    )
    x = interior.solve(program, NO_DEADLINE, proof=False).x
    return point if x is None else problem.tidy(x * scale)


def within_rows(problem: DecomposedProgram, point: Floats, changed: Floats) -> Floats:
    """Return `changed`, less its changes to `point` in any row that they break but a coupling row.

    Such a row is an asset's limit over all its years, for example. The other assets keep theirs.
    """
    while True:
        tidy = problem.tidy(changed)
        if not len(broken := np.setdiff1d(problem.violated_rows(tidy), problem.coupling_rows)):
            return tidy
        columns = problem.master.matrix[broken].indices
        if (changed[columns] == point[columns]).all():
            return point
        changed[columns] = point[columns]


def rounded(
    problem: DecomposedProgram, point: Floats, up_from: Floats | float = _ROUND_UP_FROM
) -> Floats:
    """Round each integer running total of `point`, so that the master's rows still hold.

    Where those allow, a total is rounded up if its fraction exceeds `up_from`, and else down.
    """
    columns = np.union1d(problem.plan, np.flatnonzero(problem.integer))
    running, integer = RunningTotals(problem, columns), problem.integer[columns]
    program, totals = (
        running.program(master_within(problem, columns)),
        running.totals(point[columns]),
    )
    program.cost = integer * (np.broadcast_to(up_from, len(point))[columns] - totals % 1)
    program.lower = np.where(integer, np.floor(totals).clip(program.lower, program.upper), totals)
    program.upper = np.where(integer, np.ceil(totals).clip(program.lower, program.upper), totals)
    point, x = point.copy(), solve(program).x
    if x is not None:
        point[columns[integer]] = running.increments(x)[integer]
    return projected(problem, point, fix_integers=True)


def master_within(problem: DecomposedProgram, columns: Ints) -> Program:
    """Return the master over these variables and the rows among them alone, with no objective."""
    master, rows = problem.master, problem.rows_within(columns)
    return Program(
        cost=np.zeros(len(columns)),
        matrix=master.matrix[rows][:, columns],
        row_lower=master.row_lower[rows],
        row_upper=master.row_upper[rows],
        lower=master.lower[columns],
        upper=master.upper[columns],
        integer=problem.integer[columns],
    )


def barrier_units(problem: DecomposedProgram) -> Units:
    """Return the barrier method's scaling: a typical variable, and its typical cost in a step."""
    variable = float(power_of_two(np.array(problem.scales.variable)))
    cost = 1e4 * problem.objective_scale * variable / problem.scales.total / problem.steps
    return Units(variable, cost, power_of_two(problem.column_scale))
