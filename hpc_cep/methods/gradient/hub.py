"""Descents from several starts, side by side, followed by rounding and a local search on integers.

Descents see the smoothed lower level. Only a plan that is evaluated exactly becomes the incumbent.
"""

import logging
import time
from collections.abc import Iterator
from math import inf, isfinite
from typing import ClassVar, NamedTuple

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.points import rounded, starting_point
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.solution import MarketOutcome, Solution
from hpc_cep.methods.gradient.bundle import ProximalBundle
from hpc_cep.methods.gradient.descent import MiniBatchDescent
from hpc_cep.methods.gradient.follower import Follower, FullResponse, UpperValue
from hpc_cep.methods.gradient.followers import Followers
from hpc_cep.methods.gradient.options import OPTIONS
from hpc_cep.methods.gradient.region import FeasibleRegion
from hpc_cep.methods.gradient.starts import integer_neighbours, random_starts
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.roles import Granularity, Hub
from hpc_cep.runtime.state import Inheritance
from hpc_cep.solvers.clock import work_done

log = logging.getLogger(__name__)


class _Smoothed(NamedTuple):
    """Some parts' `values` and `slopes` for a plan, from what they have `found` `at` one nearby."""

    values: Floats
    slopes: Floats
    at: Floats
    found: list[UpperValue]


def most_trials(problem: DecomposedProgram, parts: int) -> int:
    """Return how many trials of one descent are worth evaluating at once."""
    affordable = problem.subproblems.size // parts // OPTIONS.variables_per_trial
    return min(max(affordable, 1), OPTIONS.most_trials)


class GradientHub(Hub):
    """Multi-start descent. `_candidates` wait for an exact evaluation, each with its repairs so
    far, and `_tried` are the integer values that some descent has held fixed."""

    granularity: ClassVar = Granularity.PARTS
    ranks_use_master: ClassVar = True

    def __init__(self, context: HubContext, state: State) -> None:
        self._context, problem, self._followers = context, context.problem, Followers(context)
        self._region = region = FeasibleRegion(problem, state.get("region", {}))
        assert problem.lower_level is not None
        offset = OPTIONS.kink_offset * region.column_scale * problem.lower_level.kinked
        self._off_kinks = np.minimum(region.box.lower + offset, region.box.upper)
        saved, size = state.get("walks", {}), len(problem.plan)
        self._descents = [MiniBatchDescent.from_state(saved[k]) for k in sorted(saved, key=int)]
        plans, repairs = state.get("unpriced", []), state.get("repairs", [])
        self._candidates = list(zip(plans, repairs, strict=True))
        self._starts: Floats = state.get("starts", np.empty((0, size)))
        self._start_costs: Floats = state.get("start_costs", np.empty(0))
        self._in_local_search = state.get("searching", False)
        self._slope = state.get("slope", np.zeros(size))
        earlier = state.get("tried", []) if state.get("target") == context.run.target else []
        self._tried = {integers.tobytes(): integers for integers in earlier}
        self._most_trials = most_trials(problem, len(self._followers.every))
        self._neighbours: tuple[float, Iterator[Floats]] = inf, iter([])
        self._evaluation_due_at, self._step_seconds = work_done() + OPTIONS.evaluation_work, 0.0

    def add_starts(self, starts: Floats, lower: float) -> None:
        """Take in a proven lower bound, and descend from each of these feasible plans that is new.

        The first call also adds the random starts.
        """
        self._context.run.update_lower_bound(lower)
        region, fresh, costs = self._region, not len(self._starts), np.full(len(starts), inf)
        for at, plan in enumerate(starts):
            if (known := (self._starts == plan).all(axis=1)).any():
                costs[at] = self._start_costs[known.argmax()]
            elif not (starts[:at] == plan).all(axis=1).any():
                self._candidates.append((plan, 0))
                self._start_descent(plan, region.box)
                self._in_local_search = False
        self._starts, self._start_costs = starts, costs
        for plan in random_starts(self._context, region, starts) if fresh else ():
            self._start_descent(region.project(plan, region.box), region.box)

    def warm_start(self, inherited: Inheritance) -> None:
        """Add an earlier run's plan as one more candidate, and descend from it too."""
        if inherited.point is not None:
            plan = inherited.point[self._context.problem.plan]
            if not (self._starts == plan).all(axis=1).any():
                self._candidates.append((plan, 0))
                self._start_descent(plan, self._region.box)

    def state(self) -> State:
        plans, tried = [plan for plan, _ in self._candidates], list(self._tried.values())
        return {
            "region": self._region.state(),
            "starts": self._starts,
            "start_costs": self._start_costs,
            "walks": {str(number): own.state() for number, own in enumerate(self._descents)},
            "unpriced": np.reshape(plans, (len(plans), len(self._slope))),
            "repairs": np.array([repairs for _, repairs in self._candidates], int),
            "tried": np.reshape(tried, (len(tried), self._region.integer.sum())),
            "target": self._context.run.target,
            "searching": self._in_local_search,
            "slope": self._slope,
        }

    def solution(self) -> Solution:
        if (run := self._context.run).incumbent is None:
            return super().solution()
        point, market = run.incumbent.copy(), MarketOutcome(self._start_costs, [])

        def fill_in(own: FullResponse) -> None:
            point[own.columns] = own.linking
            market.highest_emissions.append(own.highest_externality)

        operations = self._followers.operate(point[self._context.problem.plan], fill_in)
        return Solution(point, run.lower, run.upper, operations, market=market)

    def step(self) -> str:
        """Evaluate the waiting candidates exactly, or else take a gradient step in each descent."""
        if not self._candidates and (self._in_local_search or not self._descents):
            self._start_neighbours()
        if self._candidates:
            self._evaluate_candidates()
        elif self._descents:
            self._gradient_step()
        else:
            return (
                "the descents have converged. The bound is that of a central dispatch, which no "
                "plan need reach in a market"
            )
        return ""

    def _gradient_step(self) -> None:
        """Solve and differentiate the lower level at each descent's trial, and take its step.

        Descents that have converged or fallen too far behind are ended. When it is due, the best
        plan is queued for an exact evaluation.
        """
        context, region, began = self._context, self._region, time.monotonic()
        trials, further = [descent.trial() for descent in self._descents], self._further_trials()
        trials += [(plan, self._followers.every) for plans in further for plan in plans]
        if (answers := self._smoothed_values(trials)) is None:
            return
        random = np.random.default_rng([context.settings.seed, context.run.iteration])
        descents, self._descents = self._descents, []
        found, of_further = answers[: len(descents)], iter(answers[len(descents) :])
        for descent, (plan, _), own, plans in zip(descents, trials, found, further, strict=False):
            region.add_feasibility_cuts(own.at, own.found)
            descent.observe(region, self._first_stage_cost(plan), own.values, own.slopes)
            for other, more in zip(plans, of_further, strict=False):
                region.add_feasibility_cuts(more.at, more.found)
                cost, slope = self._first_stage_cost(other)
                value, slope = cost + more.values.sum(), slope + more.slopes.sum(axis=0)
                descent.full.observe_further(other, value, slope)
            goes_on = descent.propose(region, self._tolerance(descent.full.value), random)
            if goes_on and not self._is_hopeless(descent.full):
                self._descents.append(descent)
            else:
                self._finish_descent(descent.full)
        log.debug("Descents: %s.", ", ".join(f"{own.full.value:.9g}" for own in descents))
        self._step_seconds = time.monotonic() - began
        best = min((own.full for own in self._descents), key=lambda own: own.value, default=None)
        if best is not None and self._evaluation_is_due(best.value):
            self._add_candidate(best, self._tolerance(best.value))

    def _further_trials(self) -> list[list[Floats]]:
        """Return, for each descent, further plans that ranks which would be idle can evaluate."""
        context = self._context
        count = min(self._followers.plans_at_once // len(self._descents), self._most_trials) - 1
        random = np.random.default_rng([context.settings.seed, context.run.iteration, 1])
        return [
            own.full.further_trials(self._region, count, self._tolerance(own.full.value), random)
            if count > 0 and not own.is_batching
            else []
            for own in self._descents
        ]

    def _smoothed_values(self, trials: list[tuple[Floats, Ints]]) -> list[_Smoothed] | None:
        """Evaluate each plan in the parts given with it, or return None if the time runs out."""
        seen = [(np.maximum(plan, self._off_kinks), parts) for plan, parts in trials]
        answers = self._followers.evaluate(Follower.smoothed_value, seen, self._context.deadline)
        if answers is None:
            return None
        results = []
        for (plan, _), (at, _), found in zip(trials, seen, answers, strict=True):
            slopes = np.array([own.slope for own in found])
            values = np.array([own.value for own in found]) + slopes @ (plan - at)
            results.append(_Smoothed(values, slopes, at, found))
        return results

    def _finish_descent(self, bundle: ProximalBundle) -> None:
        """Make a descent's result a candidate or, if it was relaxed, descend from its roundings."""
        problem, integer, centre = self._context.problem, self._region.integer, bundle.centre
        log.debug("A descent ends at %.9g.", bundle.value)
        if self._has_fixed_integers(bundle):
            self._add_candidate(bundle, -self._tolerance(bundle.value))
        elif isfinite(bundle.value):
            point = np.r_[centre, starting_point(problem)[problem.linking_variables]]
            nearest = rounded(problem, point)[problem.plan]
            if np.array_equal(nearest[integer], nearest[integer].round()):
                self._start_with_integers_of(nearest)
            if bundle.value < self._context.run.upper:
                for offset in OPTIONS.rounding_offsets:
                    self._start_with_integers_of(
                        np.where(integer, np.floor(centre + offset), centre)
                    )

    def _add_candidate(self, bundle: ProximalBundle, least_gain: float) -> None:
        """Queue a descent's centre for exact evaluation, if it is integer and gains this much."""
        if self._has_fixed_integers(bundle) and bundle.value < self._context.run.upper - least_gain:
            self._candidates.append((bundle.centre, 0))
            self._slope = bundle.slope

    def _evaluate_candidates(self) -> None:
        """Offer each candidate as the incumbent at its exact cost, and repair infeasible ones."""
        context, region, began, work = self._context, self._region, time.monotonic(), work_done()
        trials = [(plan, self._followers.every) for plan, _ in self._candidates]
        answers = self._followers.evaluate(Follower.exact_value, trials, context.deadline)
        if answers is None:
            return
        waiting, self._candidates = self._candidates, []
        for (plan, repairs), found in zip(waiting, answers, strict=True):
            cost = self._first_stage_cost(plan)[0] + sum(own.value for own in found)
            if context.update_incumbent(plan, cost):
                is_start = (self._starts == plan).all(axis=1)
                self._start_costs = np.where(is_start, cost, self._start_costs)
            elif repairs < OPTIONS.most_repairs:
                region.add_feasibility_cuts(plan, found)
                repaired = region.project(plan, region.with_integers_of(plan))
                if repaired is not None and not np.array_equal(repaired, plan):
                    self._candidates.append((repaired, repairs + 1))
        pause = max(OPTIONS.evaluation_ratio * (work_done() - work), OPTIONS.evaluation_work)
        self._evaluation_due_at = work_done() + pause
        context.pool.round_seconds = time.monotonic() - began  # kept back from the time limit

    def _evaluation_is_due(self, value: float) -> bool:
        """Say whether to evaluate the best descent's plan, of this smoothed value, exactly now.

        A run that stops then has a recent plan, and a plan that can close the gap does so.
        """
        context, run = self._context, self._context.run
        return (
            bool(context.settings.max_iterations)
            or context.deadline.seconds < 3 * (context.pool.round_seconds + self._step_seconds)
            or value - run.lower < 0.9 * run.target * abs(value)
            or work_done() > self._evaluation_due_at
        )

    def _start_neighbours(self) -> None:
        """Keep the ranks busy with descents from the incumbent's untried integer neighbours."""
        run, self._in_local_search = self._context.run, True
        if run.incumbent is not None and self._neighbours[0] != run.upper:
            best = run.incumbent[self._context.problem.plan]
            self._neighbours = run.upper, iter(integer_neighbours(self._region, best, self._slope))
        while len(self._descents) < max(self._followers.plans_at_once, 2):
            if (plan := next(self._neighbours[1], None)) is None:
                return
            self._start_with_integers_of(plan)

    def _start_with_integers_of(self, plan: Floats) -> None:
        """Start a descent with the integers fixed at this plan's, unless those have been tried."""
        if (plan[self._region.integer] + 0.0).tobytes() not in self._tried:
            box = self._region.with_integers_of(plan)
            self._start_descent(self._region.project(plan, box), box)

    def _start_descent(self, plan: Floats | None, box: Box) -> None:
        """Add a descent from `plan`, if there is one, and note any integers that `box` fixes."""
        if plan is not None:
            bundle, integers = ProximalBundle.start(plan, box), plan[self._region.integer] + 0.0
            parts, batch = len(self._followers.every), self._context.settings.batch
            batch = parts if self._followers.plans_at_once > 1 else batch  # or ranks would idle
            self._descents.append(MiniBatchDescent.start(bundle, parts, batch))
            if self._has_fixed_integers(bundle):
                self._tried[integers.tobytes()] = integers

    def _has_fixed_integers(self, bundle: ProximalBundle) -> bool:
        return bool((bundle.lower == bundle.upper)[self._region.integer].all())

    def _is_hopeless(self, bundle: ProximalBundle) -> bool:
        """Say whether a descent of the local search is too far behind the incumbent to catch up."""
        behind = bundle.value - self._context.run.upper
        return self._in_local_search and OPTIONS.hopeless_after * bundle.promised < behind < inf

    def _first_stage_cost(self, plan: Floats) -> tuple[float, Floats]:
        """Return a plan's own cost, with the objective's constant, and the gradient of that."""
        master = self._context.problem.master
        return master.offset + float(master.cost[: len(plan)] @ plan), master.cost[: len(plan)]

    def _tolerance(self, value: float) -> float:
        """Return the gain below which a descent at this objective value counts as converged."""
        run, (finest, coarsest) = self._context.run, OPTIONS.tolerance_range
        share = min(max(OPTIONS.gap_share * run.target, finest), coarsest)
        return share * max(abs(value) if isfinite(value) else 0.0, run.objective_scale)
