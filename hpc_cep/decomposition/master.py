"""The Benders master problem: the master's own rows, with each block's cost modelled by cuts."""

import logging
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.cumulative import RunningTotals
from hpc_cep.decomposition.cut_model import CutModel
from hpc_cep.decomposition.cuts import CutBatch
from hpc_cep.decomposition.master_pieces import CutScaling, MasterRanks, OneRank, Pieces
from hpc_cep.decomposition.plan_tree import plan_tree
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.settings import HIGHS, Solver
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline
from hpc_cep.solvers.dissection import dissect
from hpc_cep.solvers.general import solve
from hpc_cep.solvers.master.interior_point import Accuracy
from hpc_cep.solvers.program import Program, SolverResult, Status

log = logging.getLogger(__name__)

_ESTIMATE_SHARE = 0.05
_LEAST_RISK_WEIGHT = 1e-3
# Beyond these sizes, dense algebra is slower than a general sparse solver.
_WIDEST_NODE, _WIDEST_FRONT = 3000, 1500
_TOO_DENSE = (
    "The master has %d %s, and its interior-point method takes at most %d together. "
    "So a general solver takes the master, on one rank."
)
_UNSOLVED = (
    "The interior-point method has not solved a master, as happens while that is unbounded or "
    "infeasible. A general solver takes each such master, on one rank."
)
_NEEDS_VERTEX = "The search needs a vertex of the master. Each such solve runs on one rank."
_NEEDS_INTEGERS = "The search needs the master with integers. Each such solve runs on one rank."
_REPORTED = WeakKeyDictionary[DecomposedProgram, set[str]]()


@dataclass(frozen=True)
class Box:
    lower: Floats
    upper: Floats

    def around(self, centre: Floats, radius: Floats) -> "Box":
        """Return the part of the box within `radius` of `centre`, once that is clipped to it."""
        centre = centre.clip(self.lower, self.upper)
        return Box(np.maximum(self.lower, centre - radius), np.minimum(self.upper, centre + radius))

    def with_fixed(self, fixed: Flags, values: Floats) -> "Box":
        """Return the box with the `fixed` variables at these values."""
        return Box(np.where(fixed, values, self.lower), np.where(fixed, values, self.upper))


@dataclass(frozen=True)
class MasterSolution:
    """A point and its modelled cost. `bound` is proven for the box: infinite if that is empty.

    `prices` say by coupling row and scenario what one unit more would save. `operating_prices` are
    the same in a scenario's own cost, which a risk measure weights up or down in the objective.
    """

    status: Status
    point: Floats | None = None
    value: float = np.inf
    bound: float = -np.inf
    prices: Floats | None = None
    operating_prices: Floats | None = None


class Master:
    """The master problem of all scenarios, or of one `scenario` as if it were certain.

    Points are over `columns`. Inside, they are scaled to their typical size, and followed by one
    cost column for each block, in units of `problem.objective_scale`. Our barrier method solves
    what it can. Vertices, integer solves and whatever it fails on go to the general solvers, on
    one rank, and the log says so. `blocks` are in the order of the scenario tree.
    """

    def __init__(
        self,
        problem: DecomposedProgram,
        solver: Solver = HIGHS,
        scenario: int | None = None,
        master_ranks: MasterRanks | None = None,
        seed: int = 0,
    ) -> None:
        """Build the scaled master with no cuts, and split it among `master_ranks` if it can be.

        `solver` takes what the barrier method does not, and `seed` is for its integer solves.
        """
        first, self._solver, self._seed = problem.condensed.program, solver, seed
        self._objective_scale = problem.objective_scale
        rows: Ints = np.arange(len(first.row_lower))
        self.columns: Ints = np.arange(problem.width)
        self.blocks: Ints = np.arange(problem.blocks)
        weight, cost = problem.weight, first.cost
        if scenario is not None:
            self.columns = problem.variables_of(scenario)
            in_expectation = problem.constraints.expectation_rows
            rows = np.setdiff1d(problem.rows_within(self.columns), in_expectation)
            self.blocks = problem.blocks_of(scenario)
            weight = np.ones(len(self.blocks))
            cost = cost / problem.tree.probability[problem.variables.node]
        rows = rows[np.isfinite(first.row_lower[rows]) | np.isfinite(first.row_upper[rows])]
        self._groups = problem.condensed.groups.take(rows)
        self._completion = problem.condensed.completion[self.columns][:, self.columns]
        self._plan, blocks = plan_tree(problem, self.columns, self.blocks)
        weight, self.blocks = weight[np.searchsorted(self.blocks, blocks)], blocks
        self._block_place = np.zeros(problem.blocks, int)
        self._block_place[blocks] = np.arange(len(blocks))
        self._reported = _REPORTED.setdefault(problem, set())
        self._is_shared = master_ranks is not None and master_ranks.size > 1
        self.box = Box(first.lower[self.columns], first.upper[self.columns])
        self._integer = problem.integer[self.columns]
        self._cumulative = RunningTotals(problem, np.intersect1d(self.columns, problem.plan))
        self._scale = np.where(self._integer, 1.0, problem.column_scale[self.columns])
        self._place = np.zeros(problem.width, np.int32)
        self._place[self.columns] = np.arange(len(self.columns))
        matrix = first.matrix[rows] @ sparse.csr_array(
            (self._scale, (self.columns, np.arange(len(self.columns)))),
            shape=(problem.width, len(self.columns) + len(self.blocks)),
        )
        size = np.maximum(abs(matrix).max(axis=1).toarray(), 1e-12) if len(rows) else np.empty(0)
        lower, upper = self._bounds(self.box)
        self._base = Program(
            cost=np.r_[cost[self.columns] * self._scale / self._objective_scale, weight],
            matrix=sparse.csr_array(sparse.diags_array(1 / size) @ matrix),
            row_lower=first.row_lower[rows] / size,
            row_upper=first.row_upper[rows] / size,
            lower=lower,
            upper=upper,
            offset=first.offset / self._objective_scale,
        )
        priced = problem.priced_rows
        self._priced_rows = np.searchsorted(rows, priced).clip(max=len(rows) - 1)
        self._dual_scale = np.isin(priced, rows) * self._objective_scale / size[self._priced_rows]
        self._coupling_count, self._mean_share = len(problem.coupling.rows), problem.mean_share
        self._probability = problem.probability if scenario is None else 1.0
        self._scaling = CutScaling(
            self._place, self._scale, self._block_place, len(lower), self._objective_scale
        )
        self._model = CutModel(self._scaling, solver)
        self._pieces = self._barrier_pieces(problem, master_ranks or OneRank())
        self._barrier_box: Box | None = None

    def add(self, *batches: CutBatch) -> None:
        """Add cuts, all of which must belong to this master's blocks.

        They come to this rank only if a general solver needs them, or this rank has the one piece.
        """
        some = [own for own in batches if len(own)]
        self._model.add(some)
        if self._pieces is not None:
            self._pieces.add(some)

    def estimate(self, box: Box, start: Floats, top: float, deadline: Deadline) -> MasterSolution:
        """Minimise the cost that the cuts model in `box`, quickly and inexactly, from `start`.

        The gap may be 5% of the distance from the minimum up to `top`, such as an upper bound.
        """
        accuracy = Accuracy(top / self._objective_scale, _ESTIMATE_SHARE)
        return self._minimise_roughly(box, None, start, accuracy, deadline)

    def bound(
        self, box: Box, extra_cost: Floats, start: Floats, enough: float, deadline: Deadline
    ) -> float:
        """Return a lower bound on the modelled cost plus `extra_cost`, tight to within `enough`."""
        accuracy = Accuracy(enough=enough / self._objective_scale)
        return self._minimise_roughly(box, extra_cost, start, accuracy, deadline).bound

    def cut_multipliers(
        self, box: Box, start: Floats, enough: float, deadline: Deadline
    ) -> Floats | None:
        """Return each cut's dual, in the order of `add`, at a minimum in `box` within `enough`."""
        base, accuracy = self._program_in(box), Accuracy(enough=enough / self._objective_scale)
        solution = self._solve_by_barrier(base, start, accuracy, deadline)
        if self._pieces is not None and solution is not None and solution.bound > -np.inf:
            duals = self._pieces.cut_duals()
        elif (by_row := self._model.vertex(base, deadline).row_dual) is not None:
            duals = by_row[len(base.row_lower) :] / self._model.divisors
        else:
            return None
        return np.asarray(duals.clip(min=0) * self._objective_scale)

    def minimise(
        self, box: Box, extra_cost: Floats | None = None, deadline: Deadline = NO_DEADLINE
    ) -> MasterSolution:
        """Minimise the modelled cost plus `extra_cost` in `box` by simplex, integrality relaxed."""
        self._report_if_shared(_NEEDS_VERTEX)
        base = self._program_in(box, extra_cost)
        return self._unscaled(self._model.vertex(base, deadline), base)

    def minimise_integer(
        self,
        box: Box,
        gap: float,
        deadline: Deadline,
        start: Floats | None = None,
        extra_cost: Floats | None = None,
    ) -> MasterSolution:
        """Minimise the modelled cost plus `extra_cost` in `box` as a MILP, to a relative `gap`."""
        self._report_if_shared(_NEEDS_INTEGERS)
        program = self._model.program(self._program_in(box, extra_cost))
        program.integer = np.r_[self._integer, np.zeros(len(self.blocks), bool)]
        start = None if start is None else self._model.with_block_costs(start / self._scale)
        solution = self._cumulative.solve(
            program, start, lambda own, at: solve(own, self._solver, deadline, gap, at, self._seed)
        )
        if solution.x is not None:
            solution.x[program.integer] = solution.x[program.integer].round()
        return self._unscaled(solution, program)

    def nearest(
        self,
        centre: Floats,
        proximal_weight: Floats,
        box: Box,
        extra_cost: Floats,
        enough: float = 0.0,
        deadline: Deadline = NO_DEADLINE,
    ) -> MasterSolution:
        """Take a proximal step from `centre` within `box`, to an absolute gap of `enough`.

        It minimises the modelled cost plus `extra_cost` and `½ Σ weight · (point − centre)²`. The
        result has the modelled cost alone as its value, and no bound.
        """
        curvature = proximal_weight * self._scale**2 / self._objective_scale
        base = self._program_in(box, extra_cost - proximal_weight * centre)
        base.quadratic = np.r_[curvature / 2, np.zeros(len(self.blocks))]
        accuracy = Accuracy(enough=enough / self._objective_scale)
        solution = self._solve_by_barrier(base, centre, accuracy, deadline)
        solution = solution or self._model.quadratic(base, deadline)
        return replace(self._unscaled(solution, self._base), bound=-np.inf)

    def inside(self, level: float, box: Box, deadline: Deadline = NO_DEADLINE) -> Floats | None:
        """Return an interior point of the level set where the modelled cost is at most `level`.

        This is quick if `box` has just been estimated.
        """
        x, level = None, level / self._objective_scale
        if self._pieces is not None and self._barrier_box is box:
            x = self._pieces.centre(level - self._base.offset, deadline)
        if x is None:
            if not deadline.passed():
                self._report_if_shared(_UNSOLVED)
            x = self._model.inside(self._program_in(box), level, deadline)
        return None if x is None else self._point(x)

    def _point(self, x: Floats) -> Floats:
        """Return a solver's `x` in the problem's units, with the variables that are substituted."""
        return np.asarray(self._completion @ (x[: len(self.columns)] * self._scale))

    def _barrier_pieces(self, problem: DecomposedProgram, ranks: MasterRanks) -> Pieces | None:
        """Split the master among `ranks` for the barrier method; None if it is too dense."""
        plan, blocks = self._plan, len(self.blocks)
        if (widest := np.bincount(plan.of_column, minlength=1).max()) > _WIDEST_NODE:
            self._report_one_rank(_TOO_DENSE % (widest, "investments at one node", _WIDEST_NODE))
            return None
        own = problem.linking[self.blocks][:, self.columns] + plan.on_paths(len(self.columns))
        touches = sparse.hstack([own, sparse.eye_array(blocks)], format="csr")
        piece_of_block = np.arange(blocks) * ranks.size // blocks
        dissection = dissect(self._base, plan, touches, piece_of_block, self._groups)
        if (widest := dissection.widest_front) > _WIDEST_FRONT:
            self._report_one_rank(_TOO_DENSE % (widest, "linked variables", _WIDEST_FRONT))
            return None
        return Pieces(dissection, piece_of_block, ranks, self._scaling)

    def _report_one_rank(self, message: str) -> None:
        """Log why a general solver takes the master, once for all the masters of a problem."""
        if message not in self._reported:
            self._reported.add(message)
            log.info("%s", message)

    def _report_if_shared(self, message: str) -> None:
        """Log why a general solver takes one solve, if several ranks share the others."""
        if self._is_shared and self._pieces is not None:
            self._report_one_rank(message)

    def _minimise_roughly(
        self, box: Box, extra: Floats | None, start: Floats, accuracy: Accuracy, deadline: Deadline
    ) -> MasterSolution:
        """Minimise to `accuracy` by the barrier method, or by simplex if that proves no bound."""
        if deadline.passed():
            return MasterSolution(Status.STOPPED)
        base = self._program_in(box, extra)
        solution = self._solve_by_barrier(base, start, accuracy, deadline)
        if solution is None and deadline.passed():
            return MasterSolution(Status.STOPPED)
        if solution is None or solution.bound == -np.inf:
            return self._unscaled(self._model.vertex(base, deadline), base)
        self._barrier_box = box
        return self._unscaled(solution, base)

    def _solve_by_barrier(
        self, base: Program, start: Floats, accuracy: Accuracy, deadline: Deadline
    ) -> SolverResult | None:
        """Solve `base` under the cuts from `start`; None if the barrier method cannot."""
        self._barrier_box = None
        if self._pieces is None or (base.lower > base.upper).any():
            return None
        start = np.r_[start / self._scale, np.zeros(len(self.blocks))]
        solution = self._pieces.descend(base, start, accuracy, deadline)
        if (solution is None or solution.bound == -np.inf) and not deadline.passed():
            self._report_if_shared(_UNSOLVED)
        return solution

    def _program_in(self, box: Box, extra_cost: Floats | None = None) -> Program:
        """Return the scaled master without cuts, bounded by `box` and with `extra_cost` added."""
        cost, (lower, upper) = self._base.cost.copy(), self._bounds(box)
        if extra_cost is not None:
            cost[: len(extra_cost)] += extra_cost * self._scale / self._objective_scale
        return replace(self._base, cost=cost, lower=lower, upper=upper)

    def _bounds(self, box: Box) -> tuple[Floats, Floats]:
        """Return `box` as scaled column bounds, followed by the blocks' free cost columns."""
        free = np.full(len(self.blocks), np.inf)
        return np.r_[box.lower / self._scale, -free], np.r_[box.upper / self._scale, free]

    def _unscaled(self, solution: SolverResult, program: Program) -> MasterSolution:
        """Convert a solver's result to the problem's units, with the coupling rows' prices."""
        infeasible = solution.status is Status.INFEASIBLE
        bound = np.inf if infeasible else solution.bound * self._objective_scale
        if solution.x is None:
            return MasterSolution(solution.status, bound=bound)
        point = self._point(solution.x)
        value, dual = program.objective(solution.x) * self._objective_scale, solution.row_dual
        if dual is None:
            return MasterSolution(solution.status, point, value, bound)
        savings = (-dual[self._priced_rows] * self._dual_scale).clip(min=0)
        prices, tail = np.split(savings, [self._coupling_count])
        risk_weight = self._mean_share + tail.sum(axis=0) / self._probability
        operating_prices = prices / np.maximum(risk_weight, _LEAST_RISK_WEIGHT)
        return MasterSolution(solution.status, point, value, bound, prices, operating_prices)
