"""The duals of a small problem, from one solve of its extensive form."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.block_duals import BlockDual, entries_of, with_dual
from hpc_cep.decomposition.extensive import extensive_form
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.solvers import highs
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline
from hpc_cep.solvers.general import solve

# Matrix entries, of which HiGHS solves this many in about a second with the first stage fixed.
_MOST_ENTRIES = 200_000
_MOST_WORK = 10.0
# Below this share of its probability, a block's weight is rounding error.
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class JointSolution:
    """The optimal `point` of a restricted problem, each block's packed dual, and their data."""

    point: Floats
    duals: sparse.csr_array
    block_data: list[SubproblemData]


def is_linked(problem: DecomposedProgram) -> bool:
    """Return whether linking variables join the blocks, so that their own duals may mislead."""
    return problem.blocks > 1 and len(problem.linking_variables) > 0


def can_price_jointly(problem: DecomposedProgram, share: float = 1.0) -> bool:
    """Return whether the extensive form is exact, and within a `share` of the size that suits."""
    data = problem.subproblem_data(0, NO_ROWS)
    exact = problem.risk is None or not data.quadratic.any()
    own = data.template
    entries = own.matrix.nnz + own.screened.matrix.nnz * own.steps
    return exact and problem.blocks * entries <= share * _MOST_ENTRIES


def solve_jointly(
    problem: DecomposedProgram, restriction: Restriction, deadline: Deadline
) -> JointSolution | None:
    """Solve the extensive form under a restriction, or return None if that gives no duals."""
    form, found = extensive_form(problem, restriction=restriction), None
    program = form.program
    if restriction.demand_share < 1 and not (program.is_quadratic or program.is_conic):
        # With the first stage fixed, simplex is twice as quick as an interior-point method.
        found = highs.try_once(program, deadline)
    if found is None or found.row_dual is None:
        found = solve(program, deadline=deadline)
    if found.x is None or (duals := form.block_duals(program, found)) is None:
        return None
    return JointSolution(found.x[: problem.width], duals, form.block_data)


def joint_prices(
    problem: DecomposedProgram, point: Floats, commitment: Floats | None
) -> list[Floats | None] | None:
    """Return each block's `balance_prices` with the plan fixed, or None if the solve fails."""
    restriction = Restriction.of_plan(problem, point, commitment)
    if (found := solve_jointly(problem, restriction, NO_DEADLINE.within_work(_MOST_WORK))) is None:
        return None
    return [
        balance_prices(problem, *with_dual(data, entries_of(found.duals, block)))
        for block, data in enumerate(found.block_data)
    ]


def balance_prices(
    problem: DecomposedProgram, data: SubproblemData, dual: BlockDual
) -> Floats | None:
    """Return the balance rows' duals in the block's own cost, as `Subproblem.prices` does.

    A block that has no weight in the objective has none.
    """
    if not dual.weight > _LEAST_WEIGHT * problem.weight[data.block] > 0:
        return None
    return np.asarray(data.template.at_balances(dual.rows) / dual.weight)
