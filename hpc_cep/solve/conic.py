"""Programs with second-order cones, or quadratic ones that PIQP has failed on, by Clarabel."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats
from hpc_cep.solve.clock import Deadline
from hpc_cep.solve.program import Program, Solution, Status, certify

# u · v ≥ a² + b² says that (u + v, u − v, 2a, 2b) lies in the standard cone.
_STANDARD = np.array([[1.0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])
_TOLERANCE, _PROVEN_GAP = 1e-10, 1e-6
# In MW: what is taken for a bound, and by how much a row may then be missed.
_SNAP, _MISS = 1e-5, 3e-5
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"static_regularization_constant": 1e-10},
    {"equilibrate_enable": False},
)
_STATUS = {
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "MaxTime": Status.STOPPED,
}


def solve(program: Program, deadline: Deadline) -> Solution:
    """Whatever the solver says of its result, arithmetic decides whether it counts."""
    best = Solution(Status.FAILED)
    for settings in _ATTEMPTS:
        found = _solve(program, deadline, settings)
        if found.status in _STATUS.values():
            return found if best.x is None else best
        if found.x is not None:
            objective = program.objective(found.x)
            if objective - found.bound <= _PROVEN_GAP * (1 + abs(objective)):
                return found
            best = found if best.x is None or found.bound > best.bound else best
    return best


def hessian(program: Program, columns: Flags | slice = slice(None)) -> sparse.csc_matrix:
    diagonal = np.zeros(len(program.cost)) if program.quadratic is None else 2 * program.quadratic
    return sparse.csc_matrix(sparse.diags_array(diagonal[columns]))


def _solve(program: Program, deadline: Deadline, more: dict[str, Any]) -> Solution:
    import clarabel

    free, identity = (
        program.lower < program.upper,
        sparse.eye_array(len(program.cost), format="csr"),
    )
    x = np.where(free, 0.0, program.lower)
    rows = sparse.vstack([program.matrix, identity[free]], format="csr")
    lower = np.r_[program.row_lower, program.lower[free]] - rows @ x
    upper = np.r_[program.row_upper, program.upper[free]] - rows @ x
    rows = rows[:, free]
    moves = np.diff(rows.indptr) > 0
    if (np.maximum(lower, -upper)[~moves] > _SNAP).any() or (
        program.lower > program.upper + _SNAP
    ).any():
        return Solution(Status.INFEASIBLE)
    equal = np.flatnonzero(moves & (lower == upper))
    below, above = (
        np.flatnonzero(moves & np.isfinite(s) & (lower != upper)) for s in (upper, lower)
    )
    order = np.r_[equal, below, above]
    sign = np.r_[np.ones(len(equal) + len(below)), -np.ones(len(above))]
    coned = sparse.kron(sparse.eye_array(len(program.cones)), _STANDARD, "csr")
    coned = sparse.csr_array(coned @ identity[program.cones.ravel()])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, deadline.seconds
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
    for name, value in more.items():
        setattr(settings, name, value)
    result = clarabel.DefaultSolver(
        hessian(program, free), program.cost[free],
        sparse.csc_matrix(sparse.vstack([sparse.diags_array(sign) @ rows[order], -coned[:, free]])),
        np.r_[upper[equal], upper[below], -lower[above], coned @ x],
        [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]
        + [clarabel.SecondOrderConeT(4)] * len(program.cones),
        settings,
    ).solve()  # fmt: skip
    if (outcome := str(result.status)) in _STATUS:
        return Solution(_STATUS[outcome])
    x[free] = result.x
    on_rows, on_cones = np.split(np.array(result.z), [len(order)])
    dual = np.bincount(order, -sign * on_rows, len(lower)).astype(float)[: len(program.row_lower)]
    return _certified(program, x, dual, _in_cone(on_cones.reshape(-1, 4)).ravel() @ coned, outcome)


def _in_cone(points: Floats) -> Floats:
    return np.c_[np.maximum(points[:, 0], np.linalg.norm(points[:, 1:], axis=1)), points[:, 1:]]


def _certified(program: Program, x: Floats, dual: Floats, pull: Floats, outcome: str) -> Solution:
    """The cone is its own dual, so `pull · x ≥ 0` wherever the cones hold."""
    x, relaxed = x.clip(program.lower, program.upper), replace(program, cost=program.cost - pull)
    if program.is_conic:  # an interior point leaves a little in each of many slacks
        slope = relaxed.cost - dual @ program.matrix
        x = np.where(x - program.lower < np.minimum(_SNAP, slope), program.lower, x)
    activity = program.matrix @ x
    miss = np.maximum(program.row_lower - activity, activity - program.row_upper).max(initial=0)
    u, v, a, b = x[program.cones].T
    miss = max(miss, (np.hypot(u - v, 2 * np.hypot(a, b)) - u - v).max(initial=0))
    if not (miss <= _MISS if program.is_conic else outcome == "Solved" or miss <= 1e-7):
        return Solution(Status.FAILED)
    return certify(relaxed, x, dual)
