"""A part operated in one drawn future after another."""

from dataclasses import replace

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.uncertainty import members
from hpc_cep.case.years import real_hours, years
from hpc_cep.prepare.sampling import Sampler
from hpc_cep.solve.commitment import Effort, promote
from hpc_cep.solve.robust.elastic import in_time
from hpc_cep.solve.robust.recourse import Priced, Recourse
from hpc_cep.solvers.barrier import single
from hpc_cep.solvers.barrier.cholesky import Orderings
from hpc_cep.solvers.program import Status

MEASURES = "cost", "excess", "unserved_mwh", "loss_of_load_hours", "emissions_t", "failures"
"""`excess` is the most by which a better commitment could lower the cost."""
_SHED_MW = 1e-4
_KEPT = 4
# From this many columns on, the barrier method is quicker than the simplex method, even warm.
_BARRIER_COLUMNS = 30_000
_BARRIER_GAP = 1e-7


class Simulation:
    """It remembers a basis and a few commitments, so its results depend on what it was given
    before. With the same futures in the same order, they are the same on any rank.
    """

    def __init__(self, recourse: Recourse, plan: Floats, effort: Effort) -> None:
        self._recourse, self._plan, self._effort = recourse.afresh(), plan, effort
        self._held = recourse.afresh()
        self._known: list[Floats] = []
        program, self._orderings = recourse.program, Orderings()
        convex = not (len(recourse.whole) or program.is_conic)
        self._is_long = convex and recourse.chosen.stop - recourse.chosen.start > _BARRIER_COLUMNS

    def measure(self, event: Floats) -> Floats:
        """By scenario and measure."""
        recourse, problem = self._recourse, self._recourse.problem
        case, found = problem.case, np.zeros((len(problem.probability), len(MEASURES)))
        priced, own = self._operate(event), np.asarray(recourse.part.scenarios)
        if priced.x is None:
            found[own, MEASURES.index("failures")] = 1
            return found
        excess = max(priced.cost - priced.floor, 0.0) * bool(len(recourse.whole))
        found[own, MEASURES.index("excess")] = excess / problem.probability[own].sum()
        for operation in recourse.operations(priced.x):
            span = problem.layout.spans[operation.block]
            hours, lost = case.derived(real_hours)[span.steps], operation.variables["lost_load"]
            found[span.scenario] += (
                sum(operation.cost_parts.values()), 0, hours @ lost.sum(axis=1),
                hours @ (lost.sum(axis=1) > _SHED_MW),
                operation.emissions_t * case.derived(years).length[span.year], 0,
            )  # fmt: skip
        return found

    def event(self, sampler: Sampler | None, sample: int, scenario: int) -> Floats:
        events, own = self._recourse.events, self._recourse.problem.case.derived(members)
        event, among = np.zeros(events.size), np.asarray(self._recourse.part.scenarios)
        if sampler is None or not events.moves:
            return event
        for steps in events.window_steps:
            first, mine = int(steps[0]), (steps[0] <= events.step) & (events.step <= steps[-1])
            drawn = sampler.factors(sample, scenario, slice(first, first + len(steps)), among)
            for quantity, factors in drawn.items():
                moves = np.flatnonzero(mine & (own.quantity == quantity)[events.member])
                change = factors[events.step[moves] - first, own.row[events.member[moves]]] - 1
                event[moves] = change
        return event / events.shares(scenario)

    def _by_barrier(self, event: Floats) -> Priced | None:
        """None if the barrier method fails, which leaves the future to the simplex method."""
        recourse, plan, units = self._recourse, self._plan, self._recourse.problem.barrier_units
        program = recourse.fixed_at(plan, event)
        units = replace(units, cost=units.cost / recourse.money)
        deadline = self._effort.deadline
        found = in_time(single.solve(program, units, _BARRIER_GAP, deadline, self._orderings))
        if found.status is Status.FAILED:
            return None
        cost = np.inf if found.x is None else program.objective(found.x) * recourse.money
        harm = np.zeros(recourse.events.moves)
        return Priced(event, cost, found.bound * recourse.money, 0 * plan, harm, found.x)

    def _operate(self, event: Floats) -> Priced:
        """The first commitment that is proven within the gap."""
        recourse, effort = self._recourse, self._effort
        if self._is_long and (found := self._by_barrier(event)) is not None:
            return found
        relaxed = recourse.price(self._plan, event, effort.deadline)
        if not len(recourse.whole) or relaxed.x is None:
            return relaxed
        best, fractions = None, relaxed.x[recourse.whole]
        for commitment in sorted(self._known, key=lambda each: abs(each - fractions).sum()):
            priced = self._held.under(commitment).price(self._plan, event, effort.deadline)
            if priced.cost < (np.inf if best is None else best.cost):
                best = replace(priced, floor=relaxed.floor, commitment=commitment)
            if best is not None and best.cost - best.floor <= effort.gap * abs(best.cost):
                break
        else:
            start = None if best is None else best.commitment
            best = self._held.commit(self._plan, event, effort, start)
        if best.commitment is not None:
            promote(best.commitment, self._known, _KEPT)
        return best
