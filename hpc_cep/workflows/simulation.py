"""The operation of one part of the grid under a fixed plan, in one future after another."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.uncertainty import UncertainParameters
from hpc_cep.decomposition.integer_recourse import MipSettings
from hpc_cep.decomposition.points import barrier_units
from hpc_cep.decomposition.recourse.elastic import in_time
from hpc_cep.decomposition.recourse.recourse import Recourse, RecourseResult
from hpc_cep.prepare.sampling import Sampler
from hpc_cep.results.evaluation import MEASURES, measure_count, policies, split_measures
from hpc_cep.solvers.barrier import single
from hpc_cep.solvers.barrier.cholesky import Orderings
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program, SolverResult, Status
from hpc_cep.workflows.commitment_search import SHED_MW, CommitmentSearch
from hpc_cep.workflows.load_first import LoadFirst, load_first

# From this many columns on, the barrier method is quicker than the simplex method, even warm.
_BARRIER_COLUMNS = 30_000
_BARRIER_GAP = 1e-7


@dataclass(frozen=True)
class Futures:
    """The cases in which a plan is evaluated out of sample, each based on one `scenario`.

    The `sampler` perturbs that scenario; without one, it is taken as it is.
    """

    scenario: Ints
    sampler: Sampler | None


@dataclass(frozen=True)
class SimulationInputs:
    """A plan, its futures, and the little of the case that other ranks need to simulate them."""

    plan: Floats
    futures: Futures
    mip: MipSettings
    parameters: UncertainParameters
    step_hours: Floats
    year_length: Floats


class Simulation:
    """Operates a part in a run of futures, each from the basis and commitments of those before.

    So its results depend on the order of the futures, but not on the rank that it runs on.
    """

    def __init__(self, recourse: Recourse, inputs: SimulationInputs, deadline: Deadline) -> None:
        self._inputs, self._plan = inputs, inputs.plan
        self._mip = replace(inputs.mip, deadline=deadline)
        self._may_miss = bool(policies(recourse.problem.coupling))
        self._recourse = recourse.with_new_solver()
        program, self._orderings = recourse.program, Orderings()
        convex = not (len(recourse.integer) or program.is_conic)
        self._is_long = convex and recourse.chosen.stop - recourse.chosen.start > _BARRIER_COLUMNS

    @cached_property
    def _commitments(self) -> CommitmentSearch:
        return CommitmentSearch(self._recourse, self._plan, self._mip)

    def measure(self, realisation: Floats) -> Floats:
        """Operate the part in a realisation, and return by scenario its `measure_count` figures."""
        recourse, problem = self._recourse, self._recourse.problem
        own = np.asarray(recourse.part.scenarios)
        found = np.zeros((len(problem.probability), measure_count(problem.coupling)))
        totals, by_year, missed = split_measures(found, problem.coupling)
        result = self._operate(realisation)
        x, excess = result.x, 0.0 if result.x is None else max(result.cost - result.floor, 0.0)
        if (instead := self._missing_policies(realisation, x)) is not None:
            x, missed[:] = instead.x, instead.missed.T
            excess = instead.excess * recourse.objective_scale
        if x is None:
            totals[own, MEASURES.index("failures")] = 1
            return found
        excess = excess if len(recourse.integer) else 0.0
        totals[own, MEASURES.index("excess")] = excess / problem.probability[own].sum()
        for operation in recourse.operations(x):
            block = operation.block
            scenario, year = problem.scenario_of_block[block], problem.coupling.year[block]
            hours = self._inputs.step_hours[problem.subproblems.steps[block]]
            lost = operation.variables["lost_load"].sum(axis=1)
            shortage = np.array([hours @ lost, hours @ (lost > SHED_MW)])
            by_year[scenario, year] += shortage
            yearly = np.r_[shortage, operation.activities.get("emissions", 0.0)]
            yearly *= self._inputs.year_length[year]
            totals[scenario] += sum(operation.cost_parts.values()), 0, *yearly, 0
        return found

    def _missing_policies(self, realisation: Floats, x: Floats | None) -> LoadFirst | None:
        """Return an operation that breaks policies, such as a CO2 cap, to serve more load, or None.

        It is sought only if `x`, the operation that keeps them, sheds load or is None.
        """
        if not self._may_miss:
            return None
        recourse, lost = self._recourse, self._recourse.columns_of("lost_load")
        if x is not None and x[lost].max(initial=0) <= SHED_MW:
            return None
        shed = np.inf if x is None else float(recourse.program.cost[lost] @ x[lost])
        return load_first(recourse, recourse.fixed_at(self._plan, realisation), shed, self._solve)

    def _solve(self, program: Program) -> SolverResult:
        """Solve by the barrier method if the part is large and convex, else by a general solver.

        That also takes over if the barrier method fails.
        """
        if self._is_long and (found := self._solve_by_barrier(program)).status is not Status.FAILED:
            return found
        return in_time(self._mip.solve(program))

    def _solve_by_barrier(self, program: Program) -> SolverResult:
        """Solve a program by the structured barrier method, reusing earlier orderings."""
        units, deadline = barrier_units(self._recourse.problem), self._mip.deadline
        units = replace(units, cost=units.cost / self._recourse.objective_scale)
        return in_time(single.solve(program, units, _BARRIER_GAP, deadline, self._orderings))

    def draw(self, sample: int, scenario: int) -> Floats:
        """Return one sample's factors as a realisation of the part: nominal without a sampler."""
        space, own = self._recourse.space, self._inputs.parameters
        realisation, among = np.zeros(space.size), np.asarray(self._recourse.part.scenarios)
        if (sampler := self._inputs.futures.sampler) is None or not space.deviations:
            return realisation
        for steps in space.window_steps:
            first, mine = int(steps[0]), (steps[0] <= space.step) & (space.step <= steps[-1])
            drawn = sampler.factors(sample, scenario, slice(first, first + len(steps)), among)
            for quantity, factors in drawn.items():
                deviations = np.flatnonzero(mine & (own.quantity == quantity)[space.parameter])
                at = space.step[deviations] - first, own.row[space.parameter[deviations]]
                realisation[deviations] = factors[at] - 1
        return realisation / space.shares(scenario)

    def _by_barrier(self, realisation: Floats) -> RecourseResult | None:
        """Evaluate a realisation by the barrier method. None leaves it to the simplex method."""
        recourse, plan = self._recourse, self._plan
        program = recourse.fixed_at(plan, realisation)
        if (found := self._solve_by_barrier(program)).status is Status.FAILED:
            return None
        cost = np.inf if found.x is None else program.objective(found.x) * recourse.objective_scale
        floor = found.bound * recourse.objective_scale
        gradient = np.zeros(recourse.space.deviations)
        return RecourseResult(realisation, cost, floor, 0 * plan, gradient, found.x)

    def _operate(self, realisation: Floats) -> RecourseResult:
        """Solve the recourse in one realisation, with a commitment if it has integer columns."""
        if len(self._recourse.integer):
            return self._commitments.solve(realisation)
        if self._is_long and (found := self._by_barrier(realisation)) is not None:
            return found
        return self._recourse.evaluate(self._plan, realisation, self._mip.deadline)
