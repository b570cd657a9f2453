"""The Benders subproblem of one block, which evaluates points of the master and returns cuts."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.block_duals import BlockDual, PricedBlock
from hpc_cep.decomposition.columns import MergedColumns
from hpc_cep.decomposition.cuts import Cut
from hpc_cep.decomposition.elimination import Rows, VariableElimination
from hpc_cep.decomposition.integer_recourse import MipSettings, solve_for_integers
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.solvers import highs, simplex
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline
from hpc_cep.solvers.program import Program, SolverResult, Status, certify, squares_gradient

SLACK_TOLERANCE = 1e-6
"""Slack up to this much is rounding error."""
MAX_PENALTY_TRIES = 8
"""How many penalties on slack one solve may try, each ten times the last."""
_IDLE_SOLVES = 8
_ROWS_PER_STEP = 6
_COMMITMENT_PENALTY_FACTOR = 100.0
# For prices: the share of the demand input that is kept and the slack allowed, tried in turn.
DEMAND_SHARE_FOR_PRICES = 1 - 1e-6
_PRICE_ATTEMPTS = (DEMAND_SHARE_FOR_PRICES, 0.0), (1.0, 100 * SLACK_TOLERANCE)


@dataclass(frozen=True)
class SubproblemResult:
    """A block's cost and cuts at a point. Unless `feasible`, `cost` includes the slack's penalty.

    Under dual box stabilisation a block may buy or sell budget at set prices. `traded` is what it
    paid for that, net; `cost` omits it.
    """

    status: Status
    cost: float = np.inf
    feasible: bool = False
    cuts: list[Cut] = field(default_factory=list)
    activities: Floats | None = None
    traded: float = 0.0
    commitment: Floats | None = None


@dataclass(frozen=True)
class Operation:
    """A block's variables by name, as (steps, rows), with their costs and activities.

    `active` has, by set, the members whose lazy rows were needed, if variables were eliminated.
    `prices` are the duals of the balance rows, by step and member.
    `commitment` has the integer variables' values, unless the steps were solved in batches.
    `priced` has the block's part of the whole problem's dual solution, if one is known.
    """

    block: int
    variables: dict[str, Floats]
    cost_parts: dict[str, float]
    activities: dict[str, float]
    active: dict[str, Ints] | None = None
    prices: Floats | None = None
    commitment: Floats = field(default_factory=lambda: np.empty(0))
    priced: PricedBlock | None = None

    @classmethod
    def of(cls, data: SubproblemData, values: Floats) -> "Operation":
        """Build a block's operation, without prices, from the values of all its columns."""
        costs, activities = data.cost_parts(values), data.activity_totals(values)
        arrays, integer = data.template.arrays(values), values[data.template.commitment]
        return cls(data.block, arrays, costs, activities, commitment=integer)


@dataclass
class WarmStart:
    """All that a block remembers between points. It is small, and can move to another rank.

    `lazy` are the lazy rows in use, and `idle` says for how many solves each has been slack.
    """

    lazy: Ints = field(default_factory=lambda: np.empty(0, int))
    idle: Ints = field(default_factory=lambda: np.empty(0, int))
    basis: simplex.Basis | None = None
    penalty_increases: int = 0


class Subproblem:
    """One block's program, over its elimination's columns, with the inputs fixed at their values.

    An input's dual is thus the cost's slope in it. The rows are the standing ones, the budgets' and
    then the lazy ones in use. Slack has an exact penalty, which rises when it proves too low.
    """

    def __init__(self, data: SubproblemData, elimination: VariableElimination) -> None:
        """Merge duplicate columns, build the budget rows, and set the cost scale and penalty."""
        self.data, self._elimination, self.warm = data, elimination, WarmStart()
        self.columns = data.columns
        self._merged = MergedColumns(data, elimination.derived)
        self._inputs = slice(data.template.width, data.size)
        self._integer = data.template.commitment
        count = len(elimination.activity_slacks)
        slacks = sparse.csr_array(
            (-np.ones(count), (np.arange(count), elimination.activity_slacks - data.size)),
            shape=(count, elimination.width - data.size),
        )
        activities = sparse.hstack([data.activity_rows, slacks], "csr")
        self._budget_rows = Rows.of(activities, np.full(count, -np.inf), np.zeros(count))
        self._budget_at = len(elimination.standing.lower) + np.arange(count)
        self._no_dual_box = np.array([np.zeros(count), np.full(count, np.inf)])

        live = self._merged.representatives
        largest = np.nan_to_num(self._merged.bounds(data.constant)[1], posinf=0)
        marginal = abs(data.cost[live]) + 2 * data.quadratic[live] * largest
        self._objective_scale = float(np.median(marginal[marginal > 0])) if marginal.any() else 1.0
        self._first_penalty = 2 * max(marginal.max(initial=0) / self._objective_scale, 1.0)

    def evaluate(
        self,
        point: Floats,
        deadline: Deadline = NO_DEADLINE,
        dual_box: Floats | None = None,
        commitment: Floats | None = None,
    ) -> SubproblemResult:
        """Solve the continuous subproblem at `point`, over `columns`, for its cost and cuts.

        Cuts under a fixed `commitment` hold only for it. With a `dual_box`, the block may sell each
        budget at the first price and buy more at the second, unless that is infinite.

        If slack is used, a second solve minimises it. Either that gives a feasibility cut, or none
        is needed and the penalty was too low.
        """
        self._drop_idle_rows()
        program, data = self._program_at(point, commitment), self.data
        dual_box = self._no_dual_box if dual_box is None else dual_box
        # Above its penalty, an activity's budget would be sold without end.
        dual_box = np.array([np.minimum(dual_box[0], 0.999 * data.highest_prices), dual_box[1]])
        may_buy = np.isfinite(dual_box[1])
        bought = self._elimination.activity_slacks[may_buy]
        slacks = np.delete(np.arange(data.size, len(program.cost)), bought - data.size)
        for _ in range(MAX_PENALTY_TRIES):
            solution = self._minimise_cost(program, dual_box, deadline)
            if solution.x is None:
                return SubproblemResult(solution.status)
            cuts = self._cuts(program, solution, point, False, selling=dual_box[0])
            values, slack = solution.x[: data.size], solution.x[slacks].sum()
            cost, penalty = data.total_cost(values), self._objective_scale * self._penalty() * slack
            objective = self._objective_scale * program.objective(solution.x) + data.constant_cost
            traded, over = objective - cost - penalty, data.budget_excess(values)
            activities = values[data.budgets] + np.where(may_buy, over, over.clip(max=0))
            if slack <= SLACK_TOLERANCE:
                return SubproblemResult(solution.status, cost, True, cuts, activities, traded)
            self._set_slack_objective(program, slacks)
            least, _ = self._solve_with_lazy_rows(program, deadline)
            if least.x is None:
                break
            if least.x[slacks].sum() > SLACK_TOLERANCE / 2:
                cuts += self._cuts(program, least, point, is_feasibility=True)
                break
            self.warm.penalty_increases += 1
        return SubproblemResult(Status.OPTIMAL, cost + penalty, False, cuts, activities, traded)

    def commit(
        self, point: Floats, mip: MipSettings, given: Floats | None = None
    ) -> SubproblemResult:
        """Evaluate `point` with integer recourse: the `given` commitment, or the best found.

        The lazy rows that a commitment violates are added, and it is chosen again unless it has
        stayed within the gap. A result that is not feasible proves nothing, and may have the
        commitment that needs least slack.
        """
        best, data, deadline = SubproblemResult(Status.STOPPED), self.data, mip.deadline
        while True:
            rows, bound, commitment = len(self.warm.lazy), np.inf, given
            if given is None:
                commitment, bound = self._choose_commitment(point, mip, best.commitment)
            if commitment is None:
                return best
            if (values := self.operation(point, commitment)) is not None:
                activities = values[data.budgets] + data.budget_excess(values).clip(max=0)
                if (cost := data.total_cost(values)) < best.cost:
                    best = SubproblemResult(
                        Status.OPTIMAL, cost, True, activities=activities, commitment=commitment
                    )
            elif not best.feasible:
                best = SubproblemResult(Status.STOPPED, commitment=commitment)
            close = best.feasible and best.cost - bound <= mip.gap * abs(best.cost)
            if close or given is not None or rows == len(self.warm.lazy) or deadline.passed():
                return best

    def operation(self, point: Floats, commitment: Floats | None = None) -> Floats | None:
        """Return all columns' optimal values at a point found feasible before; None on failure."""
        program, slacks = self._program_at(point, commitment), self._elimination.slacks
        if commitment is not None:  # it may fail, which says nothing of the penalty
            for allowed in (0.0, SLACK_TOLERANCE):
                program.upper[slacks] = allowed
                if (x := self._minimise_cost(program).x) is not None:
                    return self._merged.disaggregate(self._with_derived(x))
            return None
        for _ in range(MAX_PENALTY_TRIES):
            if (x := self._minimise_cost(program).x) is None:
                return None
            # The point has passed once already; another basis may round a little differently.
            if x[slacks].sum() <= 10 * SLACK_TOLERANCE:
                return self._merged.disaggregate(self._with_derived(x))
            self.warm.penalty_increases += 1
        return None

    def operated(
        self, point: Floats, commitment: Floats | None, priced: bool = True
    ) -> Operation | None:
        """Solve at a feasible point, and return the `Operation` with its active rows."""
        if (values := self.operation(point, commitment)) is None:
            return None
        template, (family, _, members) = (
            self.data.template,
            self._elimination.labels(self.warm.lazy),
        )
        set_of_family = np.array([name for _, name in template.families.values()], str)
        sets = set_of_family[family]
        active = {name: np.unique(members[sets == name]) for name in set(sets.tolist())}
        operation = replace(
            Operation.of(self.data, values), prices=self.prices(values) if priced else None
        )
        return replace(operation, active=active if len(self._elimination.derived) else None)

    def prices(self, values: Floats) -> Floats | None:
        """Return the balance rows' duals for an operation, with inputs and integers held fixed.

        A first stage often fits a peak in demand exactly, and any price above the highest marginal
        cost is then a dual. With slightly less demand, the dual is the cost of the last unit.
        """
        template, elimination = self.data.template, self._elimination
        for share, allowed in _PRICE_ATTEMPTS if len(template.balances) else ():
            inputs = values[template.width :].copy()
            inputs[self.data.input_entries(template.demand)] *= share
            program = self._program_for(inputs, values[self._integer])
            program.upper[elimination.slacks] = allowed
            if (duals := self._minimise_cost(program).row_dual) is not None:
                duals = self._objective_scale * np.delete(duals, self._budget_at)
                return elimination.balance_duals(duals, self.warm.lazy)
        return None

    def spare(self, point: Floats, commitment: Floats | None) -> Floats:
        """Return how far each value of `point` may fall with its best operation still feasible."""
        values = self.operation(point, commitment)
        return 0 * point if values is None else self.data.spare(values)

    def initial_cuts(self, point: Floats) -> list[Cut]:
        """Return the cuts that column bounds alone prove: one on the cost, one on each budget."""
        program = self._program_at(point)
        rows = np.arange(len(program.row_lower))
        nothing = np.zeros(len(program.cost))
        self._set_objective(program)
        program.quadratic = None
        cuts = self._cuts(program, certify(program, nothing, 0.0 * rows), point, False)
        self._set_slack_objective(program, self._elimination.slacks)
        for row in self._budget_at:
            proof = certify(program, nothing, -1.0 * (rows == row))
            cuts += self._cuts(program, proof, point, is_feasibility=True)
        return cuts

    def dump(self, point: Floats, path: str) -> None:
        """Write the linear part of the subproblem at `point` as an MPS file."""
        program = self._program_at(point)
        self._set_objective(program)
        highs.load(program).writeModel(path)

    def _program_at(self, point: Floats, commitment: Floats | None = None) -> Program:
        """Return the subproblem at `point`, with no objective yet."""
        return self._program_for(self.data.inputs(point), commitment)

    def _program_for(self, inputs: Floats, commitment: Floats | None) -> Program:
        """Return the subproblem with `inputs` and any `commitment` fixed, and no objective yet."""
        elimination = self._elimination
        lower, upper = np.zeros(elimination.width), np.zeros(elimination.width)
        merged = self._merged.representatives
        lower[merged], upper[merged] = self._merged.bounds(inputs)
        lower[self._inputs] = upper[self._inputs] = inputs
        upper[elimination.slacks] = np.inf
        if commitment is not None:
            lower[self._integer] = upper[self._integer] = commitment
        cones = self.data.template.cones
        return Program(np.zeros(elimination.width), *self._rows(), lower, upper, cones=cones)

    def _choose_commitment(
        self, point: Floats, mip: MipSettings, start: Floats | None
    ) -> tuple[Floats | None, float]:
        """Solve the MIP over the rows so far; return its integer values and a bound on the cost.

        If that is infeasible, return a commitment that needs little slack, and an infinite bound.
        """
        program = self._program_at(point)
        program.upper[self._elimination.slacks] = 0
        self._set_objective(program)
        program.offset = self.data.constant_cost / self._objective_scale
        commitment, bound = solve_for_integers(program, self._integer, mip, start)
        if bound == np.inf:
            program.upper[self._elimination.slacks] = np.inf
            program.cost[self._elimination.slacks] *= _COMMITMENT_PENALTY_FACTOR
            # Nothing could later mend a budget that only integer variables count towards.
            others = ~np.isin(np.arange(self.data.template.width), self._integer)
            integer = abs(self.data.activity_rows[:, : len(others)]) @ others == 0
            program.upper[self._elimination.activity_slacks[integer]] = 0
            commitment, _ = solve_for_integers(program, self._integer, mip)
        return commitment, bound * self._objective_scale

    def _rows(self) -> tuple[sparse.csr_array, Floats, Floats]:
        """Return the matrix and bounds of the standing rows, budget rows and lazy rows in use."""
        lazy = self._elimination.lazy_rows(self.warm.lazy)
        rows = Rows.stacked(self._elimination.standing, self._budget_rows, lazy)
        return rows.matrix(self._elimination.width), rows.lower, rows.upper

    def _penalty(self) -> float:
        """Return the present cost of one unit of slack, in the scaled objective."""
        return self._first_penalty * 10.0**self.warm.penalty_increases

    def _set_objective(self, program: Program, dual_box: Floats | None = None) -> None:
        """Set the objective to the scaled cost, the penalty on slack, and the dual box's prices."""
        data, elimination = self.data, self._elimination
        dual_box = self._no_dual_box if dual_box is None else dual_box
        selling, buying = dual_box * data.activity_scale / self._objective_scale
        program.cost[: data.size] = data.cost / self._objective_scale + selling @ data.activity_rows
        program.cost[elimination.slacks] = self._penalty()
        extra = np.where(np.isfinite(buying), buying - selling, self._penalty())
        program.cost[elimination.activity_slacks] = extra
        if data.quadratic.any():
            program.quadratic = np.zeros(len(program.cost))
            program.quadratic[: data.template.width] = data.quadratic / self._objective_scale

    def _set_slack_objective(self, program: Program, slacks: Ints | slice) -> None:
        """Set the objective to the sum of these slacks alone, as in phase one of simplex."""
        program.cost[:], program.quadratic = 0.0, None
        program.cost[slacks] = 1.0

    def _minimise_cost(
        self, program: Program, dual_box: Floats | None = None, deadline: Deadline = NO_DEADLINE
    ) -> SolverResult:
        """Solve `program` for the least penalised cost, and keep the basis as the warm start."""
        self._set_objective(program, dual_box)
        solution, self.warm.basis = self._solve_with_lazy_rows(program, deadline)
        return solution

    def _solve_with_lazy_rows(
        self, program: Program, deadline: Deadline
    ) -> tuple[SolverResult, simplex.Basis | None]:
        """Solve from the warm start, adding the most violated lazy rows until none is violated."""
        template, elimination, warm = self.data.template, self._elimination, self.warm
        basis = warm.basis
        while True:
            solution, basis = simplex.solve(program, basis, deadline)
            if solution.x is None:
                return solution, basis
            values = self._with_derived(solution.x)[: template.matrix.shape[1]]
            violated, over = elimination.violated(values, solution.x, SLACK_TOLERANCE / 10)
            if not (new := ~np.isin(violated, warm.lazy)).any():
                is_slack = elimination.excess(warm.lazy, values) < -1e-3
                warm.idle = np.where(is_slack, warm.idle + 1, 0)
                return solution, basis
            most = max(_ROWS_PER_STEP * template.steps, len(warm.lazy) // 2)
            worst = violated[new][np.argsort(-over[new])[:most]]
            warm.lazy, warm.idle = np.r_[warm.lazy, worst], np.r_[warm.idle, 0 * worst]
            program.matrix, program.row_lower, program.row_upper = self._rows()

    def _with_derived(self, x: Floats) -> Floats:
        """Return the block's column values in `x`, with the eliminated variables computed."""
        values = x[: self.data.size].copy()
        self._elimination.complete(values[: self.data.template.matrix.shape[1]])
        return values

    def _drop_idle_rows(self) -> None:
        """Drop the lazy rows that have been slack for many solves, keeping the basis valid."""
        warm, others = self.warm, len(self._elimination.standing.lower) + len(self._budget_at)
        kept = np.r_[np.ones(others, bool), warm.idle <= _IDLE_SOLVES]
        if warm.basis is not None:
            basic = warm.basis.with_rows(len(kept)).rows
            kept |= ~basic
            warm.basis = simplex.Basis(warm.basis.columns, basic[kept])
        warm.lazy, warm.idle = warm.lazy[kept[others:]], warm.idle[kept[others:]]

    def _cuts(
        self,
        program: Program,
        solution: SolverResult,
        point: Floats,
        is_feasibility: bool,
        selling: Floats | float = 0.0,
    ) -> list[Cut]:
        """Return the cut that a solution's duals give at `point`; none if it has no duals.

        `selling` is the price of each budget that the objective of `program` has in it.
        """
        if solution.column_dual is None:
            return []
        data, dual = self.data, solution.column_dual
        unit = 1.0 if is_feasibility else self._objective_scale
        slope = dual[self._inputs] + self._merged.input_slope(dual[self._merged.representatives])
        slope = unit * (slope @ data.map)
        value = unit * solution.bound + (0.0 if is_feasibility else data.constant_cost)
        # What is left of terms that cancel is rounding error, and would only fill the master.
        used = abs(slope) > 1e-11 * unit
        intercept = float(value - slope[used] @ point[used])
        behind = self._block_dual(program, solution, unit, float(not is_feasibility), selling)
        plane = intercept, data.columns[used], slope[used]
        return [Cut(data.block, *plane, is_feasibility, behind.packed())]

    def _block_dual(
        self,
        program: Program,
        solution: SolverResult,
        unit: float,
        weight: float,
        selling: Floats | float,
    ) -> BlockDual:
        """Return a solution's duals times `unit`, less those of the defining rows."""
        data, duals = self.data, unit * np.asarray(solution.row_dual)
        budgets = duals[self._budget_at] / data.activity_scale - selling
        own = np.delete(duals, self._budget_at)
        rows, screened = self._elimination.template_duals(own, self.warm.lazy)
        gradient = unit * squares_gradient(program, solution)[: data.template.width]
        cones = np.empty((0, 4)) if solution.cone_dual is None else unit * solution.cone_dual
        return BlockDual(weight, budgets, rows, gradient, cones, screened)
