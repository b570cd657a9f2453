"""`Recourse`: one part's operation as a single program, for any plan and realisation."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.extensive import block_rows, joined_cones
from hpc_cep.decomposition.integer_recourse import (
    MipSettings,
    solve_for_integers,
    with_fixed_columns,
)
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.recourse.elastic import (
    COLD,
    ElasticResult,
    ElasticSolver,
    OutOfTimeError,
    SolverState,
)
from hpc_cep.decomposition.recourse.parts import Part
from hpc_cep.decomposition.recourse.realisations import RealisationSpace
from hpc_cep.decomposition.subproblem import Operation, Subproblem
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline
from hpc_cep.solvers.program import Program


@dataclass(frozen=True)
class RecourseResult:
    """A part's cost in a realisation: infinite if it is infeasible, NaN if the solver failed.

    At any plan, the cost in this realisation is at least `floor + slope · (plan − this plan)`. If
    the cost is infinite, that bounds the least violation instead. `gradient` is by deviation.
    """

    realisation: Floats
    cost: float
    floor: float
    slope: Floats
    gradient: Floats
    x: Floats | None
    commitment: Floats | None = None
    """If given, the floor is proven for the integer recourse, and holds at this plan alone."""

    @property
    def severity(self) -> tuple[bool, float]:
        """A sort key by which infeasible results are worst, and then those with a higher floor."""
        return self.cost == np.inf, self.floor


class Recourse:
    """The recourse problem of one part, with a warm-started solver.

    Its columns are the `given` variables, its linking variables, each block's operation, and the
    inputs that realisations scale. The first and the last are fixed, so their duals are slopes.
    Costs are expected over the scenarios, and `program` has them in units of `objective_scale`.
    """

    def __init__(self, problem: DecomposedProgram, part: Part, given: Ints | None = None) -> None:
        """Assemble the part's blocks into one scaled program, and set up its solver.

        `given` are the master's variables that each solve fixes: by default, the first stage.
        """
        self.problem, self.part, self.space = problem, part, RealisationSpace(problem, part.windows)
        self.given = problem.plan if given is None else given
        self._point = np.r_[self.given, part.linking]
        self.blocks = list(map(problem.subproblem_data, part.blocks(problem).tolist()))
        self._scaled = list(map(self._uncertain_inputs, self.blocks))
        self._maps = [self._over_point(data) for data in self.blocks]
        widths = [int(data.live.sum()) for data in self.blocks]
        self._starts = len(self._point) + np.cumsum([0, *widths])
        self.chosen = slice(len(self.given), int(self._starts[-1]))
        self.inputs = slice(self.chosen.stop, self.chosen.stop + sum(map(len, self._scaled)))
        pairs = list(zip(self.blocks, self._scaled, self._maps, strict=True))
        self._constant = np.concatenate([i.constant[scaled] for i, scaled, _ in pairs])
        on_given = [on_point[scaled][:, : len(self.given)] for _, scaled, on_point in pairs]
        self._map = sparse.vstack(on_given, format="csr")
        self.effect, self._zeroed_by = (
            sparse.vstack(each, format="csr")
            for each in zip(*map(self._scaling, range(len(pairs))), strict=True)
        )
        unscaled = self._assemble(reduced=False)
        costs = abs(unscaled.cost[unscaled.cost != 0])
        self.objective_scale = float(np.quantile(costs, 0.1)) if len(costs) else 1.0
        self.program = unscaled.times(1 / self.objective_scale)
        self._reduced = cache(lambda: self._assemble(reduced=True).times(1 / self.objective_scale))
        self._solver = ElasticSolver(self.program)
        integer = np.concatenate([data.template.integer[data.live] for data in self.blocks])
        self.integer = len(self._point) + np.flatnonzero(integer)
        """The integer columns, whose values are a *commitment*. `evaluate` relaxes them."""
        self.searched: dict[bytes, float] = {}
        """Upper bounds on the cost of some realisations, from the last search, by `cache_key`."""

    @property
    def reduced(self) -> Program:
        """`program` with the same rows and columns, but its derived variables substituted away."""
        return replace(self._reduced(), lower=self.program.lower, upper=self.program.upper)

    def free_reduced(self) -> None:
        """Free the memory of `reduced`, which is needed only to prove a bound on the worst case."""
        self._reduced.cache_clear()

    @cached_property
    def column_step(self) -> Ints:
        """The time step of each column that the recourse chooses: linking, then operating ones.

        A linking variable gets the last step of the first block that depends on it.
        """
        steps = np.zeros(self.chosen.stop, int)
        for data, on_point, start in [*zip(self.blocks, self._maps, self._starts)][::-1]:  # noqa: B905
            span, own = self.problem.subproblems.steps[data.block], data.template.column_step
            steps[on_point.indices] = span.stop - 1
            steps[start : start + data.live.sum()] = span.start + own[data.live]
        return steps[self.chosen]

    def nominal_inputs(self, plan: Floats) -> Floats:
        """Return the uncertain inputs under a plan, when nothing deviates or fails."""
        return self._constant + self._map @ plan

    @property
    def on_plan(self) -> sparse.csr_array:
        """All rows through which the plan acts: on the uncertain inputs, the rows and the cost."""
        given, program = slice(len(self.given)), self.program
        rows = [self._map, program.matrix[:, given], sparse.csr_array(program.cost[None, given])]
        return sparse.vstack(rows, format="csr")

    def working(self, realisation: Floats) -> Flags:
        """Flag the uncertain inputs that no failure of this realisation sets to zero."""
        return self._zeroed_by @ realisation[self.space.deviations :] == 0

    def factors(self, realisation: Floats) -> Floats:
        """Return the factor by which a realisation scales each uncertain input."""
        return (1 + self.effect @ realisation[: self.space.deviations]) * self.working(realisation)

    def realised_inputs(self, plan: Floats, realisation: Floats) -> Floats:
        return self.nominal_inputs(plan) * self.factors(realisation)

    def root_node(self, plan: Floats) -> Floats:
        """Return the branch-and-bound node that holds all realisations, with NaN for open entries.

        What the plan has not built neither deviates nor fails, so its entries are zero.
        """
        return self.space.propagated(np.where(self._relevant(plan), np.nan, 0.0))

    def evaluate(
        self, plan: Floats, realisation: Floats, deadline: Deadline, enough: float = -np.inf
    ) -> RecourseResult:
        """Solve the continuous recourse. A cost of `enough` or less need not be the least."""
        nominal, factors = self.nominal_inputs(plan), self.factors(realisation)
        enough /= self.objective_scale
        found = self._solver.solve(plan, nominal * factors, deadline, enough, self.program)
        on_inputs = found.dual[self.inputs]
        slope = found.dual[: len(plan)] + (on_inputs * factors) @ self._map
        gradient = (on_inputs * nominal * self.working(realisation)) @ self.effect
        return self._result(realisation, found, slope, gradient)

    def fixed_at(self, plan: Floats, realisation: Floats) -> Program:
        """Return the part's program with the plan and the realisation's inputs fixed."""
        values = np.r_[plan, self.realised_inputs(plan, realisation)]
        return with_fixed_columns(self.program, np.r_[: len(plan), self.inputs], values)

    def with_new_solver(self, start: SolverState = COLD) -> "Recourse":
        """Return a copy whose solver has no warm start but this one."""
        fresh = copy(self)
        fresh._solver = ElasticSolver(self.program, start)
        return fresh

    def solver_state(self) -> SolverState:
        return self._solver.state()

    def with_commitment(self, commitment: Floats, most: Floats | None = None) -> "Recourse":
        """Return a copy whose integer columns are fixed at `commitment`, or range up to `most`."""
        held = copy(self)
        held.program, held.searched = with_fixed_columns(self.program, self.integer, commitment), {}
        if most is not None:
            held.program.upper[self.integer] = most
        return held

    def evaluate_integer(
        self, plan: Floats, realisation: Floats, mip: MipSettings, start: Floats | None = None
    ) -> RecourseResult:
        """Solve the recourse as a MIP, perhaps from a `start` for its commitment."""
        if not len(self.integer):
            return self.evaluate(plan, realisation, mip.deadline)
        commitment, bound = solve_for_integers(
            self.fixed_at(plan, realisation), self.integer, mip, start
        )
        if commitment is not None:
            found = self.with_commitment(commitment).evaluate(plan, realisation, NO_DEADLINE)
            if found.cost < np.inf:
                floor = min(bound * self.objective_scale, found.cost)
                return replace(found, floor=floor, commitment=commitment)
        elif bound < np.inf and mip.deadline.passed():
            raise OutOfTimeError
        cost, floor = (np.inf, 0.0) if bound == np.inf else (np.nan, bound * self.objective_scale)
        gradient = np.zeros(self.space.deviations)
        return RecourseResult(realisation, cost, floor, 0 * plan, gradient, None)

    def _result(
        self, realisation: Floats, found: ElasticResult, slope: Floats, gradient: Floats
    ) -> RecourseResult:
        """Convert a solver's result from the program's units to those of the objective."""
        unit = self.objective_scale if found.cost < np.inf else 1.0
        cost, floor = unit * found.cost, unit * found.floor
        return RecourseResult(realisation, cost, floor, unit * slope, gradient, found.x)

    def failure_violations(self, result: RecourseResult) -> Floats:
        """Return, by failure, how far a result's operation would miss its rows after it."""
        if result.x is None:
            return np.zeros(self._zeroed_by.shape[1])
        program, x = self.program, result.x[: len(self.program.cost)]
        lost = sparse.diags_array(x[self.inputs]) @ self._zeroed_by
        change = (program.matrix[:, self.inputs] @ lost).tocoo()
        activity = (program.matrix @ x)[change.row] - change.data
        lower, upper = program.row_lower[change.row], program.row_upper[change.row]
        over = np.maximum(lower - activity, activity - upper)
        return np.bincount(change.col, over.clip(min=0), lost.shape[1]).astype(float)

    def integer_copy(self, realisation: Floats) -> Program:
        """Return the program that `copy` builds for a realisation, with integrality enforced."""
        own = self.copy(realisation)
        return replace(own, integer=np.isin(np.arange(len(own.cost)), self.integer))

    def copy(self, realisation: Floats) -> Program:
        """Return the recourse in one realisation as a continuous program, for a master to include.

        The uncertain inputs are substituted. The columns are the `given` variables, which are not
        fixed here, and then the linking and operating ones.
        """
        program, factors, kept = self.program, self.factors(realisation), slice(self.chosen.stop)
        on_inputs = sparse.diags_array(factors) @ self._map
        on_inputs.resize(len(factors), self.chosen.stop)
        fold = sparse.vstack([sparse.eye_array(self.chosen.stop), on_inputs], format="csr")
        inputs = factors * self._constant
        taken = program.matrix[:, self.inputs] @ inputs
        return Program(
            cost=program.cost @ fold,
            matrix=sparse.csr_array(program.matrix @ fold),
            row_lower=program.row_lower - taken,
            row_upper=program.row_upper - taken,
            lower=program.lower[kept],
            upper=program.upper[kept],
            quadratic=np.asarray(program.quadratic)[kept],
            offset=float(program.offset + program.cost[self.inputs] @ inputs),
        )

    def expected_activity(self, name: str, by_year: Floats) -> tuple[Floats, float]:
        """Return an activity's expected total, weighted `by_year`, as coefficients and a constant.

        The coefficients are on the columns of `copy`, and hold when nothing deviates or fails.
        """
        problem, rates, constant = self.problem, np.zeros(self.chosen.stop), 0.0
        for at, data in enumerate(self.blocks):
            weight = problem.weight[data.block] * by_year[problem.coupling.year[data.block]]
            own = weight * data.activity_rates(name)
            operating, on_inputs = np.split(own, [data.template.width])
            rates[self._starts[at] : self._starts[at + 1]] = operating[data.live]
            rates[: len(self._point)] += on_inputs @ self._maps[at]
            constant += on_inputs @ data.constant
        return rates, float(constant)

    def columns_of(self, variable: str) -> Ints:
        """Return the columns of one operating variable, in all the blocks."""
        found = []
        for data, start in zip(self.blocks, self._starts, strict=False):
            own = data.template.columns[variable][0]
            found.append((start + np.cumsum(data.live) - 1)[own][data.live[own]])
        return np.concatenate(found)

    def linking(self, x: Floats) -> Floats:
        """Return the values of the part's linking variables in a solution."""
        return x[len(self.given) : len(self._point)]

    def operations(self, x: Floats, with_prices: bool = False) -> Iterator[Operation]:
        """Yield each block's `Operation` in the solution `x`, with its dual prices if `priced`.

        With failures in sequence (N-1-1) there are no prices, as the recourse to the second failure
        is no operation on cost alone.
        """
        ends = self.inputs.start + np.cumsum([0, *map(len, self._scaled)])
        for at, data in enumerate(self.blocks):
            operation = np.zeros(data.template.width)
            operation[data.live] = x[self._starts[at] : self._starts[at + 1]]
            inputs = data.constant + self._maps[at] @ x[: len(self._point)]
            inputs[self._scaled[at]] = x[ends[at] : ends[at + 1]]
            own = Operation.of(data, values := np.r_[operation, inputs])
            if with_prices and not self.space.uncertainty.carried_over:
                block = Subproblem(data, self.problem.elimination(data.template))
                own = replace(own, prices=block.prices(values))
            yield own

    def _relevant(self, plan: Floats) -> Flags:
        """Flag the deviations and failures that scale an input which is not zero in this plan."""
        there = 1.0 * (self.nominal_inputs(plan) != 0)
        return np.r_[there @ abs(self.effect), there @ self._zeroed_by] > 0

    def _uncertain_inputs(self, data: SubproblemData) -> Ints:
        """Return the inputs of a block that realisations change, each of which gets a column."""
        return np.union1d(data.deviating[0], data.failing[0])

    def _over_point(self, data: SubproblemData) -> sparse.csr_array:
        """Return a block's map from variables to inputs, over the given and linking columns."""
        own = data.map
        columns = np.searchsorted(self._point, data.columns)[own.indices]
        return sparse.csr_array((own.data, columns, own.indptr), (own.shape[0], len(self._point)))

    def _scaling(self, at: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return, by uncertain input of a block, each deviation's effect and the failures on it."""
        data, scaled, space = self.blocks[at], self._scaled[at], self.space
        span = self.problem.subproblems.steps[data.block]
        scenario = int(self.problem.scenario_of_block[data.block])
        entry, step, parameter = data.deviating
        parameter = space.uncertainty.leader[parameter]
        count = max(parameter.max(initial=0), space.parameter.max(initial=0)) + 1
        deviations = np.flatnonzero((span.start <= space.step) & (space.step < span.stop))
        size = data.template.steps * count
        inputs = np.searchsorted(scaled, entry)
        of_input = _ones(inputs, step * count + parameter, len(scaled), size)
        key = (space.step[deviations] - span.start) * count + space.parameter[deviations]
        of_deviation = _ones(key, deviations, size, space.deviations)
        effect = of_input @ of_deviation @ sparse.diags_array(space.shares(scenario))
        entry, _, element = data.failing
        slot = at % len(self.part.windows) * space.elements + element
        inputs = np.searchsorted(scaled, entry)
        return effect, _ones(inputs, slot, len(scaled), space.size - space.deviations)

    def _assemble(self, reduced: bool) -> Program:
        """Join the blocks and the master's rows on their linking variables into one program."""
        problem, first, rows = self.problem, self.problem.master, self.part.rows
        on_point, operating, on_scaled = [first.matrix[rows][:, self._point]], [], []
        lower, upper = [first.row_lower[rows]], [first.row_upper[rows]]
        cost, offset, each, programs = np.zeros(len(self._point)), 0.0, [], []
        for data, scaled, to_point in zip(self.blocks, self._scaled, self._maps, strict=True):
            own = block_rows(data, problem.elimination(data.template) if reduced else None)
            own = own.times(problem.weight[data.block])
            programs.append(own)
            width, plain = len(own.lower), np.ones(len(data.constant))
            plain[scaled] = 0
            on_inputs, input_cost = own.matrix[:, width:], own.cost[width:]
            on_point.append(on_inputs @ sparse.diags_array(plain) @ to_point)
            operating.append(own.matrix[:, :width])
            on_scaled.append(on_inputs[:, scaled])
            taken = on_inputs @ (plain * data.constant)
            lower.append(own.row_lower - taken)
            upper.append(own.row_upper - taken)
            cost += (plain * input_cost) @ to_point
            offset += float(own.offset + input_cost @ (plain * data.constant))
            each.append((own.cost[:width], own.lower, own.upper, own.quadratic, input_cost[scaled]))
        costs, least, most, squares, input_costs = map(np.concatenate, zip(*each, strict=True))
        rest = sparse.hstack([sparse.block_diag(operating), sparse.block_diag(on_scaled)])
        rest = sparse.vstack([sparse.csr_array((len(rows), rest.shape[1])), rest])
        nothing = np.zeros(len(input_costs))
        return Program(
            cost=np.r_[cost, costs, input_costs],
            matrix=sparse.hstack([sparse.vstack(on_point), rest], "csr"),
            row_lower=np.concatenate(lower),
            row_upper=np.concatenate(upper),
            lower=np.r_[first.lower[self._point], least, nothing],
            upper=np.r_[first.upper[self._point], most, nothing],
            quadratic=np.r_[np.zeros(len(cost)), squares, nothing],
            offset=offset,
            cones=joined_cones(programs, len(self._point)),
        )


def cache_key(plan: Floats, realisation: Floats) -> bytes:
    """Return a compact dictionary key for a plan and a realisation."""
    happens = np.flatnonzero(realisation)
    return plan.tobytes() + happens.tobytes() + realisation[happens].tobytes()


def _ones(rows: Ints, columns: Ints, *shape: int) -> sparse.csr_array:
    """Return a sparse matrix with a 1 at each (row, column) pair."""
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
