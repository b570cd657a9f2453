"""Each direction in one solver call: the extensive form, with its objective turned into a row."""

from dataclasses import dataclass, replace
from math import ceil, inf

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.extensive import extensive_form
from hpc_cep.methods.alternatives.options import OPTIONS
from hpc_cep.methods.alternatives.ranges import RangeContext
from hpc_cep.methods.extensive.options import OPTIONS as EXTENSIVE
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.pool_worker import Request, Retention
from hpc_cep.runtime.services import Worker
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline, work_done
from hpc_cep.solvers.general import solve
from hpc_cep.solvers.program import Program, SolverResult, Status

# Seeking the cheapest plan that goes equally far may take this much work, or the first solve's.
_LEAST_WORK = 1.0


@dataclass(frozen=True)
class Extreme:
    """A direction's `bound`, and a `point` that the solver takes to be within the limit."""

    status: Status
    bound: float
    point: Floats | None = None
    commitment: Floats | None = None


class ExtensiveSearch:
    """Gives each rank one direction at a time, and evaluates the plans that come back."""

    def __init__(self, context: RangeContext, state: State) -> None:
        self._context, count = context, len(context.ranges.found)
        self._misses, self._turns = np.zeros((2, count), int)
        self._group = context.pool.register("directions", ExtensiveDirections, Retention.ALWAYS)

    def state(self) -> State:
        return {}

    def close(self) -> None:
        """Do nothing, since the program is small."""

    def step(self, directions: Ints, gap: float) -> list[int]:
        """Solve as many directions as there are ranks. MIPs share the time that is left."""
        context, ranges, size = self._context, self._context.ranges, self._context.comm.size
        some = directions[np.argsort(self._turns[directions], kind="stable")][:size].tolist()
        deadline, tasks = context.deadline, []
        if context.problem.integer.any() or context.problem.has_integer_recourse:
            deadline = deadline.share(EXTENSIVE.mip_time_share / ceil(len(directions) / size))
        for rank, k in enumerate(some):
            limit = ranges.limit - OPTIONS.margins[self._misses[k]] * ranges.cost_scale
            given = ranges.price[k] * ranges.weights[k], limit, gap, context.settings
            tasks.append(
                self._group.timed_task(rank, 0, ExtensiveDirections.solve, deadline, *given)
            )
        self._turns[some] += 1
        results = zip(some, context.pool.run(tasks), strict=True)
        return [k for k, extreme in results if extreme is not None and self._take(k, extreme)]

    def _take(self, direction: int, extreme: Extreme) -> bool:
        """Take in a direction's bound and plan, and say whether another solve would add nothing."""
        context, ranges = self._context, self._context.ranges
        ranges.unbounded[direction] |= extreme.status is Status.UNBOUNDED
        if not self._misses[direction]:  # a bound under a lower limit proves nothing
            ranges.prove(direction, extreme.bound / ranges.price[direction])
        if extreme.point is None:
            return extreme.status is not Status.STOPPED
        if extreme.commitment is None:
            context.evaluate([Request(extreme.point)])
        else:
            context.evaluate_integer(extreme.point, extreme.commitment)
        if extreme.status is Status.STOPPED or context.deadline.passed():
            return False
        shortfall = ranges.found[direction] - ranges.weights[direction] @ extreme.point
        if shortfall <= 10 * ranges.tolerance(0.0)[direction]:
            return True
        self._misses[direction] += 1
        return bool(self._misses[direction] == len(OPTIONS.margins))


class ExtensiveDirections:
    """The extensive form on one rank, in which any direction can be solved."""

    def __init__(self, worker: Worker, number: int) -> None:
        self._problem, self._form = worker.problem, extensive_form(worker.problem)
        self._program = _with_linear_objective(self._form.program)

    def solve(
        self, deadline: Deadline, weights: Floats, limit: float, gap: float, settings: SolveSettings
    ) -> Extreme:
        """Minimise `weights · point` within the cost limit, and then the cost at that value."""
        program, scale, began = self._program, self._form.objective_scale, work_done()
        direction = np.pad(weights / scale, (0, len(program.cost) - len(weights)))
        limited = _with_row(program, program.cost, limit / scale - program.offset)
        limited, mip_gap = replace(limited, cost=direction, offset=0.0), OPTIONS.mip_gap_share * gap

        def solved(own: Program, until: Deadline, start: Floats | None = None) -> SolverResult:
            return solve(own, settings.chosen_solver, until, mip_gap, start, settings.seed)

        first = solved(limited, deadline.share(EXTENSIVE.mip_time_share))
        if (x := first.x) is None:
            return Extreme(first.status, first.bound * scale)
        if program.is_integer:
            exact = solved(_with_integers_fixed(limited, x), deadline).x
            x = x if exact is None else exact
        # Where the limit does not bind, the solver's plan may waste all the cost that it allows.
        if first.row_dual is None or abs(first.row_dual[-1]) < 1e-6:
            level = _with_row(program, direction, float(direction @ x))
            until = deadline.within_work(max(work_done() - began, _LEAST_WORK))
            cheapest = solved(level, until, x).x
            if cheapest is not None and program.is_integer:
                cheapest = solved(_with_integers_fixed(level, cheapest), deadline).x
            if cheapest is not None and program.objective(cheapest) < program.objective(x):
                x = cheapest
        own = x[: len(self._form.program.cost)]
        commitment = self._form.commitment(own) if self._problem.has_integer_recourse else None
        return Extreme(first.status, first.bound * scale, x[: len(weights)], commitment)


def _with_row(program: Program, entries: Floats, upper: float) -> Program:
    """Return the program with a last row, entries · x ≤ upper, scaled to a median entry of 1."""
    size = float(np.median(abs(entries[entries != 0]))) if entries.any() else 1.0
    return replace(
        program,
        matrix=sparse.vstack([program.matrix, entries[None, :] / size], format="csr"),
        row_lower=np.r_[program.row_lower, -inf],
        row_upper=np.r_[program.row_upper, upper / size],
    )


def _with_integers_fixed(program: Program, x: Floats) -> Program:
    """Fix the integer variables at `x`, rounded, so that no big-M row leaks by a tolerance."""
    lower, upper = np.where(np.asarray(program.integer), x.round(), [program.lower, program.upper])
    return replace(program, lower=lower, upper=upper, integer=None)


def _with_linear_objective(program: Program) -> Program:
    """Replace each square x² in the objective by size · t, in a cone t · size ≥ x² + 0²."""
    if program.quadratic is None or not program.is_quadratic:
        return program
    curved, width = np.flatnonzero(program.quadratic), len(program.cost)
    size = np.maximum(abs(program.lower), abs(program.upper))[curved]
    size, count = np.where(np.isfinite(size) & (size > 0), size, 1.0), len(curved)
    # Each cone has columns of its own: t, the size, a copy of x, and zero.
    cones, zeros = width + np.arange(4 * count).reshape(4, count).T, np.zeros(count)
    shape, rows = (count, width + 4 * count), np.tile(np.arange(count), 2)
    copies = sparse.csr_array(
        (np.repeat([1.0, -1], count), (rows, np.r_[curved, cones[:, 2]])), shape
    )
    own = sparse.hstack([program.matrix, sparse.csr_array((len(program.row_lower), 4 * count))])
    return Program(
        cost=np.r_[program.cost, program.quadratic[curved] * size, np.zeros(3 * count)],
        matrix=sparse.vstack([own, copies], format="csr"),
        row_lower=np.r_[program.row_lower, zeros],
        row_upper=np.r_[program.row_upper, zeros],
        lower=np.r_[program.lower, zeros, size, program.lower[curved], zeros],
        upper=np.r_[program.upper, zeros + inf, size, program.upper[curved], zeros],
        integer=np.pad(np.asarray(program.integer), (0, 4 * count)),
        offset=program.offset,
        cones=np.r_[program.cones, cones],
    )
