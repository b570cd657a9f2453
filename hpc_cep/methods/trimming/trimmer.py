"""`SmallInvestmentTrimmer`: the incumbent without its small investments, at a cost proven anew."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.decomposition.budgets import with_slack_allocated
from hpc_cep.decomposition.points import within_rows
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.methods.barrier.hub import BarrierHub
from hpc_cep.methods.extensive.hub import ExtensiveHub
from hpc_cep.methods.pricing.pricer import DualPricer
from hpc_cep.methods.trimming import reoptimise
from hpc_cep.methods.trimming.options import OPTIONS
from hpc_cep.runtime.context import HubContext, TrialPoint
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.roles import Hub

log = logging.getLogger(__name__)
_STATE = "trimming"
"""The key in `RunState.states` under which the cost of the last trimmed plan is kept."""


class SmallInvestmentTrimmer:
    """Sets small investments to their lower bounds, if the blocks confirm that this costs little.

    Make it before the run iterates. The `pricer`, if there is one, has the sharpest bound.
    """

    def __init__(self, context: HubContext, pricer: DualPricer | None) -> None:
        self._context, self._pricer, run = context, pricer, context.run
        self._earlier = None
        """The point, cost and commitment of a resumed run's incumbent, if that has been trimmed."""
        if run.incumbent is not None and run.states.get(_STATE, {}).get("cost") == run.upper:
            self._earlier = run.incumbent, run.upper, run.commitment

    def trim(self, hub: Hub) -> None:
        """Remove the incumbent's small investments, and then the capacity that is never used."""
        context, run = self._context, self._context.run
        if run.incumbent is None:
            return
        bound = max(run.lower, -inf if self._pricer is None else self._pricer.bound)
        gap = run.upper - bound if bound > -inf else 0.0
        hidden = max(OPTIONS.hidden_within * gap, OPTIONS.least_hidden * abs(run.upper))
        ceiling = self._ceiling(hidden)
        # The search for prices may have replaced a trimmed plan, which a resume must not change.
        if self._earlier is not None and self._earlier[1] <= ceiling:
            with context.accepting(ceiling):
                context.update_incumbent(*self._earlier)
            return
        removal = _Removal(context, gap, hidden, ceiling)
        by_cuts = run.commitment is None and not isinstance(hub, BarrierHub | ExtensiveHub)
        removal.attempt(partial(self._barrier_solve, hub), by_cuts)
        if not context.deadline.passed():
            context.trim_incumbent()
            run.states[_STATE] = {"cost": run.upper}
        removal.report()

    def _barrier_solve(self, hub: Hub) -> DistributedSolve | None:
        """Take over the barrier solve that has led to the incumbent, if the ranks hold one."""
        problem, run = self._context.problem, self._context.run
        assert run.incumbent is not None
        if self._pricer is not None:
            solve = self._pricer.barrier_solve
        elif isinstance(hub, BarrierHub):
            solve = hub.solve_under(Restriction.of_integers(problem, run.incumbent, run.commitment))
        else:
            return None
        if solve is not None and isinstance(hub, BarrierHub):
            hub.release_solve()
        return solve

    def _ceiling(self, hidden: float) -> float:
        """Return the most that a trimmed plan may cost, if the gap hides a cost of `hidden`.

        A closed gap stays closed, and the upper bound that the run has reported never rises.
        """
        run = self._context.run
        if not (run.closed and run.history):
            return run.upper
        # The gap is relative to the plan's own cost, which may be negative.
        within_gap = run.lower + run.target * min(abs(run.lower), abs(run.upper)) / (1 + run.target)
        return max(run.upper, min(run.upper + hidden, within_gap, run.history[-1][3]))


class _Removal:
    """The attempts to remove the `small` investments of one incumbent, for at most `ceiling`."""

    def __init__(self, context: HubContext, gap: float, hidden: float, ceiling: float) -> None:
        """Find what is small in size or beside the `gap`, and costs less than `hidden`."""
        problem, run = context.problem, context.run
        self._context, self._ceiling, self._cost = context, ceiling, run.upper
        self._start = np.asarray(run.incumbent)
        amount = self._amounts(self._start)
        self._worth = abs(problem.cost) * amount
        share = amount / problem.column_scale
        slight = (amount > 0) & (share < OPTIONS.small_share)
        # A cheap store can be large and yet idle. Its levels are infeasible once its charger goes.
        usual = np.median(self._worth[slight]) if slight.any() else 0.0
        cheap = (self._worth > 0) & (self._worth < max(usual, gap / max(len(problem.plan), 1)))
        self._small = (slight | cheap) & (self._worth < hidden)
        self._traces = share < OPTIONS.trace_share
        self._counted = self._small & (self._worth > 0)
        """What is free goes along with the rest, since a row may tie it to that."""

    def attempt(self, barrier_solve: Callable[[], DistributedSolve | None], by_cuts: bool) -> None:
        """Remove most by scaling up the rest, or else by choosing it again, or else remove less.

        The rest is chosen again in the `barrier_solve` if there is one. `by_cuts` says whether the
        run's cuts model the incumbent's cost well enough to serve instead.
        """
        if not self._counted.any():
            return
        dearest = self._worth[self._small].max()
        subsets = [self._small & (self._worth <= k * dearest) for k in (1, *OPTIONS.fallbacks)]
        counts = np.array([(own & self._counted).sum() for own in subsets])
        new = (np.diff(counts, prepend=0) != 0) & (counts > 0)
        most = counts >= OPTIONS.enough * counts[0]
        for at in np.flatnonzero(new & most):
            if self._remove_with_boosts(subsets[at]):
                break
        if self._is_over():
            return
        if (solve := barrier_solve()) is not None:
            self._remove_by_barrier(solve)
        elif by_cuts:
            self._remove_by_cuts()
        for at in np.flatnonzero(new & ~most):
            if self._is_over() or self._remove_with_boosts(subsets[at]):
                return

    def report(self) -> None:
        """Log how many small investments are gone, and what that has done to the cost."""
        run, total, left = self._context.run, self._counted.sum(), self._left().sum()
        if not total:
            return
        if left < total:
            size = self._context.problem.variables.size
            gone = (size * self._amounts(self._start))[self._counted & ~self._left()]
            log.info(
                "Removed %d of %d small investments, of up to %g MW or MWh. "
                "The plan's cost changes by %s.",
                total - left, total, float(f"{gone.max():.2g}"), f"{run.upper - self._cost:+,.0f}",
            )  # fmt: skip
        else:
            log.info("Small investments stay, %d in all: no plan without them was as cheap.", total)

    def _remove_with_boosts(self, removed: Flags) -> bool:
        """Try the incumbent without these investments, and with ever more of the others.

        Say whether it has been replaced. The attempts end once that has not raised its cost.
        """
        run = self._context.run
        start, cost = np.asarray(run.incumbent), run.upper
        for boost in OPTIONS.boosts:
            self._offer_without(start, removed, boost, may_rise=run.incumbent is start)
            if run.incumbent is not start and run.upper <= cost:
                break
        return run.incumbent is not start

    def _remove_by_barrier(self, solve: DistributedSolve) -> None:
        """Try the iterates of a solve that drives the small investments out, until one will do."""
        for point, vanishing in reoptimise.by_barrier(self._context, solve, self._small):
            self._offer_without(point, vanishing, OPTIONS.boosts[-1])
            if self._is_over():
                return

    def _remove_by_cuts(self) -> None:
        """Search by cuts among the plans that lack what small investments the rows let go."""
        context = self._context
        point = self._without(np.asarray(context.run.incumbent), self._small, OPTIONS.boosts[0])
        if ((removed := self._small & (self._amounts(point) == 0)) & self._left()).any():
            reoptimise.by_cuts(context, point, removed, self._ceiling, self._offer)

    def _offer_without(
        self, point: Floats, removed: Flags, boost: float, may_rise: bool = True
    ) -> None:
        """Evaluate `point` without the `removed` investments, if it has fewer than the incumbent.

        Unless its cost `may_rise` above the incumbent's, it is enough that it has no more.
        """
        trimmed = self._without(point, removed, boost)
        left = (self._counted & (self._amounts(trimmed) > 0)).sum()
        if left < self._left().sum() + (not may_rise) and not self._context.deadline.passed():
            self._offer(Request(trimmed), may_rise)

    def _without(self, point: Floats, removed: Flags, boost: float) -> Floats:
        """Return `point` with the `removed` investments at their lower bounds, as rows allow.

        All the others grow by one factor, for `boost` times what the removed ones cost. The blocks
        get whatever the coupling rows have to spare.
        """
        problem, amount = self._context.problem, self._amounts(point)
        built = np.where((problem.cost >= 0) & ~removed & (point < problem.master.upper), amount, 0)
        share = boost * abs(problem.cost) @ (amount * removed) / (problem.cost @ built or inf)
        changed = np.where(removed, problem.master.lower, point + min(share, 1.0) * built)
        return with_slack_allocated(problem, within_rows(problem, point, changed))

    def _offer(self, request: Request, may_rise: bool = True) -> TrialPoint:
        """Solve the blocks at a point, with the incumbent's commitment, and pass it to the gate."""
        context, commitment = self._context, self._context.run.commitment
        request = replace(request, point=context.problem.tidy(request.point), commitment=commitment)
        (evaluation,) = context.pool.evaluate([request], context.deadline)
        with context.accepting(self._ceiling if may_rise else -inf):
            trial = context.assess(request.point, evaluation, commitment)
        outcome = f"costs {trial.cost:.10g}" if trial.feasible else "is not feasible"
        left = (self._counted & (self._amounts(trial.point) > 0)).sum()
        log.debug("A plan with %d of the small investments %s.", left, outcome)
        return trial

    def _amounts(self, point: Floats) -> Floats:
        """Return how far each continuous investment is above its lower bound; 0 for the rest."""
        problem, lower = self._context.problem, self._context.problem.master.lower
        amounts = problem.variables.in_plan & ~problem.integer & np.isfinite(lower)
        return np.where(amounts, (point - lower).clip(min=0), 0.0)

    def _left(self) -> Flags:
        """Flag the small investments that the present incumbent still pays for."""
        return self._counted & (self._amounts(np.asarray(self._context.run.incumbent)) > 0)

    def _is_over(self) -> bool:
        """Say whether enough has been removed, or the time has run out."""
        left = self._left()
        few = left.sum() <= (1 - OPTIONS.enough) * self._counted.sum()
        return bool(few and not (left & self._traces).any()) or self._context.deadline.passed()
