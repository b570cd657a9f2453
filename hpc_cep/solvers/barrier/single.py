"""The barrier method on one program and one rank, for a caller that needs only the answer."""

from dataclasses import replace
from math import inf, isfinite

import numpy as np
from scipy import sparse

from hpc_cep.solvers.barrier import certificates
from hpc_cep.solvers.barrier.cholesky import Orderings
from hpc_cep.solvers.barrier.linking import DissectedProgram, LinkingRows
from hpc_cep.solvers.barrier.newton import NewtonSystem
from hpc_cep.solvers.barrier.path import CentralPath, PathOptions, starting_point
from hpc_cep.solvers.barrier.presolve import PresolvedForm, Units
from hpc_cep.solvers.barrier.stack import Stack
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.dissection import PlanTree
from hpc_cep.solvers.fronts import Alone
from hpc_cep.solvers.program import BlockProgram, Program, SolverResult, Status

_MOST_ITERATIONS, _CHECK_EVERY = 200, 5


def solve(
    program: Program, units: Units, gap: float, deadline: Deadline, orderings: Orderings
) -> SolverResult:
    """Solve a continuous program without cones by our barrier method, as one block on one rank.

    The result is within a proven relative `gap`, and has no duals. The sparse factorisation finds
    the banded structure of consecutive time steps by itself. `orderings` caches its fill-reducing
    orderings for the next call.
    """
    nothing, none = np.empty(0), np.empty(0, int)
    coupling = sparse.csr_array((len(program.row_lower), 0))
    squares = np.zeros(len(program.cost)) if program.quadratic is None else program.quadratic
    block = BlockProgram(replace(program, quadratic=squares), coupling, none, nothing)
    form = PresolvedForm([block], np.empty((2, 0)), replace(units, linking=nothing))
    unlinked = Program(nothing, sparse.csr_array((0, 0)), nothing, nothing, nothing, nothing)
    no_plan = PlanTree.root_only(border=0, blocks=1)
    whole = DissectedProgram.of(unlinked, no_plan, sparse.csr_array((1, 0)), np.zeros(1, int))
    linking = LinkingRows(whole.part(0), Alone())
    system, options = NewtonSystem([Stack(form, orderings)], linking, Alone()), PathOptions()
    path = CentralPath(system, starting_point(system, options), options)
    best, lower, upper = None, -inf, inf
    for iteration in range(1, _MOST_ITERATIONS):
        if not path.advance(deadline):
            return SolverResult(Status.STOPPED)
        measures = path.measures
        if not isfinite(measures.complementarity + measures.primal_error):
            break
        wanted = gap * max(abs(measures.objective), 1.0)
        if measures.complementarity <= wanted:
            found = certificates.feasible_point(path, units.variable)
            if found is not None and found.costs.sum() < upper:
                best, upper = found.x, float(found.costs.sum())
            if (proof := certificates.lower_bound(path)) is not None:
                lower = max(lower, proof[0].value)
            if best is not None and upper - lower <= wanted:
                return SolverResult(
                    Status.OPTIMAL, form.postsolve.solution(best), lower * units.cost
                )
        due = best is None and iteration % _CHECK_EVERY == 0
        if due and certificates.proves_infeasible(path, units.variable):
            return SolverResult(Status.INFEASIBLE)
    return SolverResult(Status.FAILED)
