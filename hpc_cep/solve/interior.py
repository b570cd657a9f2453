"""Convex quadratic programs, by the interior-point solvers PIQP and Clarabel."""

import numpy as np
import piqp
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.solve import apart
from hpc_cep.solve.clock import NO_DEADLINE, Deadline
from hpc_cep.solve.program import Program, Solution, Status, certify

# A solve counts only if its duals prove its objective this closely.
_PROVEN_GAP = 1e-6
_CLOSE = 1e-7


def solve(program: Program, deadline: Deadline, proof: bool = True) -> Solution:
    """PIQP is the faster; Clarabel takes over when it fails, and can prove infeasibility."""
    if apart.is_large(program):
        return apart.call(deadline, _solve, program, Deadline(deadline.at), proof)
    return _solve(program, deadline, proof)


def by_piqp(program: Program, deadline: Deadline = NO_DEADLINE, **settings: float) -> Solution:
    if apart.is_large(program):
        return apart.call(deadline, _by_piqp, program, settings)
    return _by_piqp(program, settings)


def _solve(program: Program, deadline: Deadline, proof: bool) -> Solution:
    first = _by_piqp(program, {})
    if first.x is not None:
        objective = program.objective(first.x)
        if not proof or objective - first.bound <= _PROVEN_GAP * (1 + abs(objective)):
            return first
    second = _by_clarabel(program, deadline)
    return first if second.x is None and first.x is not None else second


def _by_piqp(program: Program, settings: dict[str, float]) -> Solution:
    equal = program.row_lower == program.row_upper
    solver = piqp.SparseSolver()
    for name, value in {"eps_abs": 1e-9, "eps_rel": 1e-10, "max_iter": 150, **settings}.items():
        setattr(solver.settings, name, value)
    solver.setup(
        _hessian(program), program.cost,
        sparse.csc_matrix(program.matrix[equal]), program.row_lower[equal],
        sparse.csc_matrix(program.matrix[~equal]),
        program.row_lower[~equal], program.row_upper[~equal], program.lower, program.upper,
    )  # fmt: skip
    status = solver.solve()
    if status not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
        return Solution(Status.FAILED)
    result, dual = solver.result, np.empty(len(equal))
    dual[equal], dual[~equal] = -result.y, result.z_l - result.z_u
    found = _certified(program, result.x, dual)
    return (
        found
        if status == piqp.PIQP_SOLVED or _is_close(program, found)
        else Solution(Status.FAILED)
    )


def _is_close(program: Program, found: Solution) -> bool:
    """On a nearly degenerate program, PIQP may come to rest just short of its tolerance."""
    assert found.x is not None
    activity, objective = program.matrix @ found.x, program.objective(found.x)
    over = np.maximum(program.row_lower - activity, activity - program.row_upper).max(initial=0)
    return bool(over <= _CLOSE and objective - found.bound <= _CLOSE * abs(objective))


def _by_clarabel(program: Program, deadline: Deadline) -> Solution:
    import clarabel

    rows = sparse.vstack([program.matrix, sparse.eye_array(len(program.cost))], format="csr")
    lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
    equal = np.flatnonzero(lower == upper)
    below, above = (np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (upper, lower))
    order = np.r_[equal, below, above]
    sign = np.r_[np.ones(len(equal) + len(below)), -np.ones(len(above))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, deadline.seconds
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    result = clarabel.DefaultSolver(
        _hessian(program), program.cost, sparse.csc_matrix(sparse.diags_array(sign) @ rows[order]),
        np.r_[upper[equal], upper[below], -lower[above]],
        [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))],
        settings,
    ).solve()  # fmt: skip
    outcome = str(result.status)
    if outcome == "Solved" or (outcome == "AlmostSolved" and result.r_prim < 1e-8):
        dual = np.bincount(order, -sign * np.array(result.z), len(lower)).astype(float)
        return _certified(program, np.array(result.x), dual[: len(program.row_lower)])
    known = {
        "PrimalInfeasible": Status.INFEASIBLE,
        "DualInfeasible": Status.UNBOUNDED,
        "MaxTime": Status.STOPPED,
    }
    return Solution(known.get(outcome, Status.FAILED))


def _hessian(program: Program) -> sparse.csc_matrix:
    diagonal = np.zeros(len(program.cost)) if program.quadratic is None else 2 * program.quadratic
    return sparse.csc_matrix(sparse.diags_array(diagonal))


def _certified(program: Program, x: Floats, row_dual: Floats) -> Solution:
    return certify(program, x.clip(program.lower, program.upper), row_dual)
