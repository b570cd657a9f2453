"""Linear and mixed-integer programs, through highspy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray

from hpc_cep.arrays import Floats
from hpc_cep.solvers import threads
from hpc_cep.solvers.clock import Deadline, count_work, work_done
from hpc_cep.solvers.program import Program, SolverResult, Status, certify

_Model = highspy.HighsModelStatus
_STATUS = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
    _Model.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _Model.kTimeLimit: Status.STOPPED,
    _Model.kInterrupt: Status.STOPPED,
    _Model.kSolutionLimit: Status.STOPPED,
}
# On an extensive form, the fastest algorithm from this many rows on. On failure, the next one.
_ALGORITHMS = {"hipo": 100_000, "ipx": 20_000, "choose": 0}
_PIVOTS_PER_ROW = 20
_IPM_STEP_WORK = 8e-7
"""The work of one interior-point iteration, for each entry of the matrix."""
# Without restarts, strong branching and heuristics that solve MILPs of their own, a small program
# takes a fifth of the time.
_LEAN = {"mip_allow_restart": False, "mip_pscost_minreliable": 0} | {
    f"mip_heuristic_run_{name}": False
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}
_LEAN_NODES = 3000
_HUGE, _LEAK, _STRICTEST = 1e6, 1e-2, 1e-10
_Basic = highspy.HighsBasisStatus
BASIS_STATUSES = np.array([_Basic.kLower, _Basic.kBasic, _Basic.kUpper], dtype=object)
Basis = NDArray[np.int8]
"""For each column and then each row, the place of its status among `BASIS_STATUSES`."""


class _QuietHighs(highspy.Highs):
    def enableCallbacks(self) -> None:
        """Turn output off first, so that HiGHS prints no banner when the constructor calls this."""
        # The constructor calls this, and it prints a banner unless output is already off.
        configure(self, output_flag=False)
        super().enableCallbacks()


def create(**options: Any) -> Any:
    """Return an empty, silent, single-threaded HiGHS instance with these options."""
    highs = _QuietHighs()
    configure(highs, threads=1, **options)
    return highs


@contextmanager
def own_threads() -> Iterator[None]:
    """Reset HiGHS's thread pool on entry and exit, since it refuses a new number of threads."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def load(program: Program, **options: Any) -> Any:
    """Return a new single-threaded HiGHS instance that holds `program`."""
    highs = create(**options)
    pass_model(highs, program)
    return highs


def load_at(program: Program, basis: Basis, presolve: str) -> Any:
    """Return a new HiGHS instance that holds `program`, and begins at this basis."""
    # Steepest-edge weights would be worked out afresh, so Devex is quicker.
    highs = load(program, presolve=presolve, simplex_dual_edge_weight_strategy=1)
    start, statuses = highspy.HighsBasis(), BASIS_STATUSES[basis].tolist()
    start.col_status, start.row_status = (
        statuses[: len(program.cost)],
        statuses[len(program.cost) :],
    )
    start.alien = False
    require(highs.setBasis(start), "a basis")
    return highs


def basis_of(highs: Any, program: Program) -> Basis | None:
    """Return the basis at which the last run ended, unless it was cut short or `program` is new."""
    if highs.getModelStatus() not in (_Model.kOptimal, _Model.kInfeasible):
        return None
    if highs.getInfo().basis_validity != highspy.kBasisValidityValid or not highs.getNumNz():
        return None
    (status, basic), values = highs.getBasicVariables(), highs.getSolution()
    if status != highspy.HighsStatus.kOk or not values.value_valid:
        return None
    x = np.r_[values.col_value, values.row_value]
    above = (
        x - np.r_[program.lower, program.row_lower] > np.r_[program.upper, program.row_upper] - x
    )
    basis = (2 * above).astype(np.int8)
    basis[np.where(basic < 0, len(program.cost) - 1 - basic, basic)] = 1
    return basis


def pass_model(highs: Any, program: Program) -> None:
    matrix, columns = program.matrix, len(program.cost)
    integer = np.zeros(columns, bool) if program.integer is None else program.integer
    sizes = columns, matrix.shape[0], matrix.nnz
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), program.offset
    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    rows = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    status = highs.passModel(*sizes, *form, program.cost, *bounds, *rows, integer.astype(np.int32))
    require(status, "the model")


def limit_pivots(highs: Any, program: Program, work: float = np.inf) -> None:
    """Limit the simplex iterations by `work`, and by size, as near-parallel rows can cycle."""
    rows = len(program.row_lower)
    pivots = min(1000 + _PIVOTS_PER_ROW * rows + len(program.cost), work / _pivot_work(rows) + 1)
    configure(highs, simplex_iteration_limit=int(pivots))


def _pivot_work(rows: int, integer: bool = False) -> float:
    """Estimate the work of one simplex iteration. A MIP's also pays for cuts and heuristics."""
    return (1.5e-4 if integer else 1e-5) + 8e-9 * rows


def configure(highs: Any, **options: Any) -> None:
    for name, value in options.items():
        require(highs.setOptionValue(name, value), f"the option {name}={value}")


def require(status: Any, what: str) -> None:
    """Raise if a return code says that HiGHS refused `what`, since HiGHS would just go on."""
    if status == highspy.HighsStatus.kError:
        raise ArithmeticError(f"HiGHS refused {what}; look for extreme numbers in the input")


def run_for_status(highs: Any, deadline: Deadline) -> Status:
    """Run HiGHS on its loaded model for the time that is left, and count the work."""
    # The limit is on the instance's total time, over all its runs.
    configure(highs, time_limit=highs.getRunTime() + deadline.seconds)
    before = work_done()
    highs.run()
    # A MIP has counted a rougher estimate while it ran.
    count_work(max(_work_of_last_run(highs) - (work_done() - before), 0.0))
    return _STATUS.get(highs.getModelStatus(), Status.FAILED if deadline.work else Status.STOPPED)


def _work_of_last_run(highs: Any) -> float:
    info, entries = highs.getInfo(), highs.getNumNz()
    # What did not run has a count of -1.
    pivot = _pivot_work(highs.getNumRow(), info.mip_node_count >= 0)
    pivots, ipm_steps = max(info.simplex_iteration_count, 0), max(info.ipm_iteration_count, 0)
    return 5e-4 + pivot * pivots + (2e-7 + _IPM_STEP_WORK * ipm_steps) * entries


def run(highs: Any, program: Program, deadline: Deadline) -> SolverResult:
    """Solve the loaded `program`, from the last basis if there is one."""
    if not len(program.cost):
        holds = (program.row_lower <= 1e-9).all() and (program.row_upper >= -1e-9).all()
        empty = certify(program, np.empty(0), np.zeros(len(program.row_lower)))
        return empty if holds else SolverResult(Status.INFEASIBLE)
    status = run_for_status(highs, deadline)
    if program.is_integer and status in (Status.OPTIMAL, Status.STOPPED):
        info = highs.getInfo()
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        x = np.array(highs.getSolution().col_value) if found else None
        searched = status is Status.OPTIMAL or info.simplex_iteration_count > 0
        return SolverResult(status, x, info.mip_dual_bound if searched else -np.inf)
    if status is not Status.OPTIMAL:
        return SolverResult(status)
    values = highs.getSolution()
    return certify(program, np.array(values.col_value), np.array(values.row_dual))


def try_once(
    program: Program, deadline: Deadline, start: Floats | None = None, **options: Any
) -> SolverResult:
    """Solve with these HiGHS options, and again more strictly if rounding would break rows."""
    found = _solve_with_options(program, deadline, start, options)
    if found.x is None or not program.is_integer or not _rounding_matters(program, found.x):
        return found
    strict = _solve_with_options(
        program, deadline, None, options | {"mip_feasibility_tolerance": _STRICTEST}
    )
    return found if strict.x is None else strict


def _rounding_matters(program: Program, x: Floats) -> bool:
    """Return whether a huge coefficient magnifies a fraction that HiGHS took for an integer."""
    fraction, matrix = abs(x - x.round()) * np.asarray(program.integer), program.matrix
    sizes = np.where(abs(matrix.data) >= _HUGE, abs(matrix.data), 0.0)
    return bool((sizes * fraction[matrix.indices]).max(initial=0) > _LEAK)


def _solve_with_options(
    program: Program, deadline: Deadline, start: Floats | None, options: dict[str, Any]
) -> SolverResult:
    """Solve in a new HiGHS instance. The solve stops when the deadline's work is used up."""
    highs = load(program)
    if not program.is_integer:
        limit_pivots(highs, program, deadline.work)
        steps = deadline.work / _IPM_STEP_WORK / max(program.matrix.nnz, 1) + 1
        configure(highs, ipm_iteration_limit=int(min(steps, 2**31 - 1)))
    configure(highs, **options)
    if start is not None:
        known = np.flatnonzero(~np.isnan(start)).astype(np.int32)
        highs.setSolution(len(known), known, start[known])

    def check_search(event: Any) -> None:
        # HiGHS reports no pivots here. It calls once a round of cuts, and a few times a node.
        at_root, entries = event.data_out.mip_node_count == 0, program.matrix.nnz
        count_work(4e-4 + (5e-6 if at_root else 4e-7) * entries)
        if deadline.work == 0 or deadline.cancelled():
            event.interrupt()

    highs.cbMipInterrupt.subscribe(check_search)
    for event in (highs.cbIpmInterrupt, highs.cbSimplexInterrupt):
        event.subscribe(lambda e: e.interrupt() if deadline.cancelled() else None)
    if threads.count() == 1 or "hipo" not in options.values():  # only that method gains from more
        return run(highs, program, deadline)
    with own_threads():
        configure(highs, threads=threads.count())
        return run(highs, program, deadline)


def solve_lean(
    program: Program, deadline: Deadline, gap: float, start: Floats | None
) -> SolverResult:
    """Solve a small MIP without restarts, strong branching or the expensive heuristics.

    If that does not prove `gap` within a node limit, solve it again with HiGHS's usual settings.
    """
    options = {"mip_rel_gap": gap, "mip_abs_gap": 1e-9, "mip_max_nodes": _LEAN_NODES, **_LEAN}
    found = try_once(program, deadline, start, **options)
    if deadline.passed() or (found.status is Status.OPTIMAL and _meets_gap(program, found, gap)):
        return found
    full = solve(program, deadline, gap, start if found.x is None else found.x, 0)
    if full.status is not Status.STOPPED or found.status is not Status.STOPPED:
        return full
    x = found.x if full.x is None else full.x
    return SolverResult(full.status, x, max(found.bound, full.bound))


def solve(
    program: Program, deadline: Deadline, gap: float, start: Floats | None, seed: int
) -> SolverResult:
    """Solve an LP or MIP by the algorithm that suits its size, and by the next if that fails.

    A status of infeasible or unbounded, or a last failure, is tried again with presolve off. If a
    `start` gives an optimum whose bound does not prove `gap`, the solve is repeated without it.
    """
    option = "mip_lp_solver" if program.is_integer else "solver"
    suited = [name for name, rows in _ALGORITHMS.items() if program.matrix.shape[0] >= rows]
    solution = SolverResult(Status.FAILED)
    suited += ["ipx"] * ("ipx" not in suited and not program.is_integer)  # it cannot cycle
    for attempt in (*({option: name} for name in suited), {"presolve": "off"}):
        if option in attempt and solution.status is not Status.FAILED:
            continue
        options = {"mip_rel_gap": gap, "mip_abs_gap": 1e-9, "random_seed": seed, **attempt}
        solution = try_once(program, deadline, start, **options)
        if solution.status in (Status.OPTIMAL, Status.STOPPED):
            break
    claimed = start is not None and solution.status is Status.OPTIMAL
    if claimed and not _meets_gap(program, solution, gap):
        afresh = solve(program, deadline, gap, None, seed)
        return afresh if afresh.status is Status.OPTIMAL else solution
    return solution


def _meets_gap(program: Program, solution: SolverResult, gap: float) -> bool:
    """Return whether the bound proves `gap`. HiGHS may call a start optimal with an old bound."""
    if solution.x is None:
        return True
    value = program.objective(solution.x)
    return value - solution.bound <= (2 * gap + 1e-9) * max(abs(value), 1.0)
