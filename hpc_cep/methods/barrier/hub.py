"""The barrier method as a hub: it solves the relaxation, and rounds any integer variables."""

import logging
import time
from dataclasses import asdict
from enum import IntEnum
from functools import partial
from math import inf

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.budgets import with_slack_allocated
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.points import rounded
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.methods.barrier.balance import Balance
from hpc_cep.methods.barrier.branching import BranchAndBound, suits_branching
from hpc_cep.methods.barrier.distributed import DistributedSolve, FeasiblePlan
from hpc_cep.methods.barrier.dive import Dive, suits_dive
from hpc_cep.methods.barrier.nodes import NodeSolve
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.methods.barrier.progress import SolveProgress
from hpc_cep.methods.barrier.warm import KeptIterates, is_blocked
from hpc_cep.runtime.context import HubContext, TrialPoint
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.pool_worker import Evaluation, Request
from hpc_cep.runtime.roles import Hub
from hpc_cep.runtime.shards import Sharded
from hpc_cep.runtime.state import Inheritance, relative_gap
from hpc_cep.solvers.barrier.path import Measures

log = logging.getLogger(__name__)
_COLD = np.empty(0)


class BarrierStage(IntEnum):
    """Which solve the hub is at: the relaxation, or one on the way to an integer plan."""

    RELAXED = 0
    ROUNDED = 1
    """Integer variables are fixed at the relaxation's values, rounded."""
    ROUNDED_UP = 2
    """The rounded plan was infeasible, so all integer variables are rounded up."""
    FINISHED = 3
    DIVING = 4
    """A round of the dive, which follows if the rounded plan leaves too wide a gap."""
    DIVED = 5
    """Integer variables are fixed at the dive's best rounding."""
    BRANCHING = 6
    """Branch and bound, which follows if a gap remains and cuts would be slow to close it."""
    PROPOSED = 7
    """Integer variables are fixed at a plan that branch and bound has found."""


class BarrierHub(Hub):
    """The hub of the barrier method, which takes one Newton step in each iteration.

    It leaves its best point in `RunState.start`, and its cuts, for a hub that follows it.
    """

    def __init__(self, context: HubContext, state: State) -> None:
        self._context, self._saved = context, state.get("iterate", {})
        self._stage = BarrierStage(state.get("stage", BarrierStage.RELAXED))
        self._progress = SolveProgress(**state.get("progress", {}))
        self._solve: DistributedSolve | None = None
        self._kept = KeptIterates(state.get("kept", {}))
        self._dive = Dive(**state["dive"]) if state.get("dive") else None
        self._search: BranchAndBound | None = None
        if state.get("search"):
            self._search = BranchAndBound(context.problem, context.run, state["search"])
        self._nodes: NodeSolve | None = None
        self._solve_began = time.monotonic()
        self._starts: Ints | None = None
        """Where each rank's run of blocks begins, if they have been dealt out anew."""
        self._inherited: Inheritance | None = None
        self._residuals_left: Floats = state.get("residuals_left", _COLD)
        """In a solve with a warm start, the share of its residuals at first and after each step."""

    def warm_start(self, inherited: Inheritance) -> None:
        """Keep an earlier run's iterates for the solve, and offer its point as the incumbent.

        Without integer variables, the iterates lead to a better plan in a few steps. The point is
        then evaluated only if they turn out not to fit.
        """
        if inherited.iterates and self._stage is BarrierStage.RELAXED:
            self._inherited = inherited
        if self._inherited is None or self._has_integers:
            super().warm_start(inherited)

    @property
    def _has_integers(self) -> bool:
        problem = self._context.problem
        return bool(problem.integer.any() or problem.has_integer_recourse)

    def state(self) -> State:
        iterate = self._saved if self._solve is None else self._solve.state()
        return {
            "stage": int(self._stage),
            "finished": self._stage is BarrierStage.FINISHED,
            "progress": asdict(self._progress),
            "iterate": iterate,
            "kept": self._kept.state,
            "dive": {} if self._dive is None else asdict(self._dive),
            "search": {} if self._search is None else self._search.state(),
            "residuals_left": self._residuals_left,
        }

    def step(self) -> str:
        """Take one Newton step, and now and then turn the iterate into a plan and a bound."""
        context = self._context
        if self._stage is BarrierStage.BRANCHING:
            return self._branch()
        if self._solve is None and (outcome := self._start_solve()) is not None:
            return outcome
        solve, began = self._solve, time.monotonic()
        assert solve is not None
        if (measures := solve.advance(context.deadline)) is None:
            context.out_of_time = True
            return ""
        failed = not measures.is_finite
        if is_warm := bool(len(left := self._residuals_left)):
            self._residuals_left = np.r_[left, left[-1] * (1 - min(measures.lengths))]
            if failed or is_blocked(self._residuals_left):
                return self._start_afresh(solve)
        if failed:
            return self._next_stage("the barrier method has met a numerical failure")
        log.debug(
            "Barrier step of lengths %.2f and %.2f; scaled residuals %.1e and %.1e.",
            *measures.lengths,
            measures.primal_error,
            measures.dual_error,
        )
        if self._stage is BarrierStage.RELAXED:
            self._kept.observe(solve, measures, max(abs(measures.objective), self._least_size()))
        stuck = self._progress.is_stuck_after(measures)
        if self._stage is BarrierStage.DIVING:
            return self._continue_dive(solve, measures, stuck)
        near_time_limit = context.deadline.seconds < 3 * (time.monotonic() - began)
        if stuck or near_time_limit or self._certification_is_due(measures, solve):
            self._certify(solve, measures)
        gap = relative_gap(self._progress.lower, self._progress.upper, context.run.objective_scale)
        if self._progress.lower == inf or (gap is not None and gap <= self._wanted_gap()):
            return self._next_stage("")
        if stuck and is_warm:
            return self._start_afresh(solve)
        if stuck:
            return self._next_stage("the barrier method makes no more progress")
        self._review_balance(solve, measures)
        return ""

    def _review_balance(self, solve: DistributedSolve, measures: Measures) -> None:
        """Now and then, see whether the next step should go on with another deal of the blocks."""
        options, run = OPTIONS.balance, self._context.run
        # The iterate that is kept near the optimum, for prices, would be lost with the solve.
        near = max(options.nearly_done * self._wanted_gap(), OPTIONS.near_optimum)
        is_due = solve.ranks > 1 and (run.iteration + 1) % options.review_every == 0
        if not is_due or measures.complementarity <= near * abs(measures.objective):
            return
        if (starts := self._balance.review(load := solve.loads())) is not None:
            slowest = int(load[:, 0].argmax())
            log.info(
                "Rank %d takes %.1f times as long as the mean, so the blocks are dealt out anew: "
                "it gets %d in place of %d.", slowest, load[slowest, 0] / load[:, 0].mean(),
                np.diff(starts)[slowest], np.diff(solve.starts)[slowest],
            )  # fmt: skip
            self._starts = starts
            self.release_solve()

    def solve_under(self, restriction: Restriction) -> DistributedSolve | None:
        """Return the hub's own solve if it has that restriction, to be carried further.

        Otherwise release it, since another solve will take its place on the ranks.
        """
        box, under_way = self._box(), self._solve is not None or bool(self._saved)
        same = np.array_equal([box.lower, box.upper], [restriction.lower, restriction.upper])
        steered = self._stage is BarrierStage.DIVING
        if same and under_way and not steered and restriction.commitment is None:
            return self._solve if self._solve or self._start_solve() is None else None
        self.release_solve()
        return None

    def block_duals(self) -> Sharded | None:
        """Return every block's packed dual behind the best bound of the solve under way, if any."""
        return None if self._solve is None else self._solve.block_duals()

    def release_solve(self) -> None:
        """Keep only the iterate, for the checkpoint, and leave the ranks' solve to others."""
        self._saved, self._solve = self.state()["iterate"], None
        self._nodes = None

    def _start_solve(self) -> str | None:
        """Start this stage's solve and return None, or on failure what `step` should return."""
        context, began = self._context, time.monotonic()
        solve = DistributedSolve(context.comm, context.problem, self._box(), self._starts)
        if self._stage is BarrierStage.DIVING and self._dive is not None:
            solve.steer = partial(self._dive.steered, context.problem)
        earlier = {} if self._inherited is None else self._inherited.iterates
        like = self._saved or earlier.get("last") or self._kept.state.get("last")
        if not solve.build(context.deadline, like):
            context.out_of_time = True
            return ""
        # Operating the plan at the end builds every block again, and solves it.
        context.pool.round_seconds = max(context.pool.round_seconds, time.monotonic() - began)
        saved = solve.fitted(self._saved)
        if self._saved and not saved:
            log.warning("The saved iterate does not fit this release's program; it starts afresh.")
            self._progress, self._residuals_left = SolveProgress(), _COLD
        self._saved, self._solve = {}, solve
        if solve.start(saved, is_warm=bool(len(self._residuals_left))) is None:
            return self._next_stage("the linking variables are too many for the barrier method")
        self._balance = Balance(solve.starts, time.monotonic() - began)
        context.pool.assign_blocks(solve.rank_of_block)
        if (inherited := self._inherited) is not None:
            self._start_warm(solve, inherited)
        return None

    def _start_warm(self, solve: DistributedSolve, inherited: Inheritance) -> None:
        """Move a new solve to an earlier run's iterates, or else evaluate that run's point."""
        why_not = self._kept.start_warm(solve, inherited.iterates, self._least_size())
        inherited.report_iterates(why_not)
        self._inherited = None
        if not why_not:
            self._residuals_left = np.ones(1)
        elif not self._has_integers:
            super().warm_start(inherited)

    def _start_afresh(self, solve: DistributedSolve) -> str:
        """Give up a warm start for a cold one, and keep the bounds that it has proven."""
        log.info("The warm start makes little progress, so the barrier method starts afresh.")
        solve.start(None)
        self._progress = SolveProgress(self._progress.lower, self._progress.upper)
        self._residuals_left = _COLD
        return ""

    def _least_size(self) -> float:
        """Return a tenth of a typical objective, in the solve's units."""
        assert self._solve is not None
        return 1e3 * self._context.run.objective_scale / self._solve.units.cost

    def _box(self) -> Box:
        """Return this stage's bounds, which fix the integer variables in a rounding stage."""
        problem, relaxed = self._context.problem, self._context.run.start
        sides = problem.master.lower, problem.master.upper
        if self._stage in (BarrierStage.RELAXED, BarrierStage.DIVING, BarrierStage.BRANCHING):
            return Box(*sides)
        assert relaxed is not None
        if self._stage is BarrierStage.ROUNDED_UP:
            integer = np.ceil(relaxed - 1e-3)
        elif self._stage is BarrierStage.DIVED and self._dive is not None:
            integer = self._dive.best
        elif self._stage is BarrierStage.PROPOSED and self._search is not None:
            integer = self._search.proposal
        else:
            integer = rounded(problem, relaxed)
        return Box(*np.where(problem.integer, integer.round().clip(*sides), sides))

    def _wanted_gap(self) -> float:
        """Return the relative gap at which one solve ends: less if rounding will add to it."""
        context = self._context
        if self._stage is BarrierStage.PROPOSED:  # the tree would have to make up any excess
            return context.aim.gap * OPTIONS.branching.gap_share / 2
        return context.aim.gap * (OPTIONS.relaxed_share if context.problem.integer.any() else 1)

    def _certification_is_due(self, measures: Measures, solve: DistributedSolve) -> bool:
        """Say whether this iterate is worth turning into a feasible plan and a proven bound."""
        own, least = self._progress, 1e-6 * self._context.run.objective_scale / solve.units.cost
        size = max(abs(measures.objective), least)
        return (
            measures.complementarity < own.certified_at / OPTIONS.certify_ratio
            or measures.complementarity < OPTIONS.certify_within * self._wanted_gap() * size
            or (own.upper == inf and measures.primal_error < OPTIONS.feasible_within)
            or (own.idle_iterations + 1) % OPTIONS.certify_every == 0
        )

    def _certify(self, solve: DistributedSolve, measures: Measures) -> None:
        """Seek a feasible plan and a bound near the iterate, and pass them on to the run."""
        own, context = self._progress, self._context
        own.certified_at = measures.complementarity
        if (plan := solve.plan()) is not None:
            self._keep(assess_plan(context, plan))
        elif solve.may_grow and self._evaluation_is_due(measures):
            self._keep(evaluate_iterate(context, solve))
        if own.upper == inf and solve.proves_infeasible():
            own.lower = inf
        elif (bound := solve.bound()) > own.lower:
            own.lower = bound
            if self._stage is BarrierStage.RELAXED:
                context.run.cuts.add(solve.cuts())
        if self._stage is BarrierStage.RELAXED:
            context.run.update_lower_bound(own.lower)

    def _evaluation_is_due(self, measures: Measures) -> bool:
        """Say whether the iterate is within the solve's gap, or far better than its best plan."""
        own, scale = self._progress, self._context.run.objective_scale
        proven = min(relative_gap(own.lower, own.upper, scale) or 1.0, 1.0)
        gap = max(self._wanted_gap(), proven / OPTIONS.screening.evaluate_ratio)
        return measures.complementarity <= gap * abs(measures.objective)

    def _keep(self, trial: TrialPoint) -> None:
        """Keep a plan that has been offered as an incumbent, if it is this solve's best."""
        if trial.feasible and trial.cost < self._progress.upper:
            self._progress.upper = trial.cost
            if self._stage is BarrierStage.RELAXED:
                self._context.run.start = trial.point

    def _continue_dive(self, solve: DistributedSolve, measures: Measures, stuck: bool) -> str:
        """End the dive's round once it has a plan that is close enough, or the dive if stuck."""
        context, options = self._context, OPTIONS.dive
        gap = max(options.gap_share * context.aim.gap, options.least_gap)
        close = measures.complementarity <= gap * max(abs(measures.objective), self._least_size())
        if close and (plan := solve.plan()) is not None:
            assert self._dive is not None
            trial = assess_plan(context, plan)
            if context.run.closed:  # a resumed run, with a smaller gap, goes on in this round
                return ""
            self._dive = self._dive.after(context.problem, trial.point, trial.cost)
            return self._next_stage("")
        return self._next_stage("the dive makes no more progress") if stuck else ""

    def _dive_round_is_due(self, dive: Dive) -> bool:
        """Say whether the gap needs a further round of the dive, and there is time for one."""
        context, run, options = self._context, self._context.run, OPTIONS.dive
        log.debug("After %d rounds of the dive, the plan may cost %.6g.", dive.rounds, dive.cost)
        gap = relative_gap(run.lower, dive.cost, run.objective_scale)
        if dive.is_spent or (gap is not None and gap <= options.enough * context.aim.gap):
            return False
        seconds = time.monotonic() - self._solve_began
        return context.deadline.seconds >= options.time_factor * seconds

    def _branch(self) -> str:
        """Solve one relaxation for branch and bound, and go on to any plan that it proposes."""
        context, problem = self._context, self._context.problem
        if self._search is None:
            log.info(
                "A gap remains, so branch and bound goes on, with a barrier solve at each node."
            )
            self._search = BranchAndBound(problem, context.run, {})
        if self._nodes is None:
            self._nodes = NodeSolve(context.comm, problem)
            like = self._kept.state.get("last")
            context.out_of_time = not self._nodes.build(context.deadline, like)
        solve = partial(self._nodes.solve, deadline=context.deadline)
        context.out_of_time = context.out_of_time or not self._search.step(solve)
        if not (self._search.has_proposal or self._search.progress.is_spent):
            return ""
        self._nodes.close()
        self._nodes = None
        return self._next_stage("")

    def _stage_after_rounding(self) -> BarrierStage:
        """Return the stage that follows once the relaxation has been rounded, and dived from."""
        if (search := self._search) is None:
            suits = suits_branching(self._context.problem) and self._context.run.lower > -inf
            return BarrierStage.BRANCHING if suits else BarrierStage.FINISHED
        if self._stage is BarrierStage.PROPOSED:
            search.note_solved()
        if search.has_proposal:
            return BarrierStage.PROPOSED
        return BarrierStage.FINISHED if search.progress.is_spent else BarrierStage.BRANCHING

    def _following_stage(self, has_plan: bool, failure: str) -> BarrierStage:
        """Return the stage after the present one, whose solve has just ended."""
        context, stage, dive = self._context, self._stage, self._dive
        if not context.problem.integer.any() or context.run.start is None:
            return BarrierStage.FINISHED
        if stage is BarrierStage.RELAXED or (stage is BarrierStage.ROUNDED and not has_plan):
            return BarrierStage(stage + 1)
        if dive is None or stage >= BarrierStage.DIVED:
            return self._stage_after_rounding()
        is_diving = stage is BarrierStage.DIVING
        if not (is_diving and failure) and self._dive_round_is_due(dive):
            if not is_diving:
                log.info("Rounding leaves too wide a gap, so a dive rounds the units in turn.")
            return BarrierStage.DIVING
        return BarrierStage.DIVED if dive.promising else self._stage_after_rounding()

    def _next_stage(self, failure: str) -> str:
        """Go on to the next solve. If there is none, say why this hub has no more to do."""
        context, stage, solve = self._context, self._stage, self._solve
        if context.run.closed or context.run.lower == inf:
            return ""
        cost, self._progress, self._residuals_left = self._progress.upper, SolveProgress(), _COLD
        if stage is BarrierStage.RELAXED and solve is not None and not failure:
            self._kept.keep("last", solve)
            if (start := context.run.start) is not None and suits_dive(context.problem, start):
                self._dive = Dive.starting_at(context.problem, start, cost)
        elif stage in (BarrierStage.ROUNDED, BarrierStage.ROUNDED_UP) and self._dive is not None:
            self._dive = self._dive.against(cost)
        self._stage = self._following_stage(cost < inf, failure)
        self._solve_began = time.monotonic()
        if solve is not None and self._dive and stage is self._stage is BarrierStage.DIVING:
            solve.steer = partial(self._dive.steered, context.problem)
            if solve.start(None) is not None:  # which saves building the blocks again
                return ""
        if solve is not None:
            solve.close()
        self._solve = None
        if self._stage is not BarrierStage.FINISHED:
            return ""
        if self._search is not None:
            return "branch and bound makes no more progress"
        return failure if failure and stage is BarrierStage.RELAXED else "the relaxation is solved"


def assess_plan(
    context: HubContext, plan: FeasiblePlan, commitment: Floats | None = None
) -> TrialPoint:
    """Offer a plan as the incumbent, at the block costs that the barrier method found for it.

    It does not pass through `tidy`, since those costs would not hold once it was rounded.
    """
    problem, point, blocks = context.problem, plan.point, context.problem.blocks
    # A block that has no weight in the objective is known only to stay within its spending.
    limit = np.zeros(blocks) if problem.risk is None else point[problem.risk.spending]
    weight = problem.mean_share * problem.weight
    evaluation = Evaluation(
        costs=np.divide(plan.weighted_costs, weight, out=limit, where=weight > 0),
        traded=np.zeros(blocks),
        activities=point[problem.coupling.budgets],
        feasible=np.ones(blocks, bool),
        failed=np.zeros(blocks, bool),
        seconds=np.zeros(blocks),
        cuts=Cuts.of([], problem.width),
    )
    return context.assess(point, evaluation, commitment)


def evaluate_iterate(context: HubContext, solve: DistributedSolve) -> TrialPoint:
    """Have the blocks operate the iterate's point, and offer it as the incumbent.

    Screened rows that came in late are still violated a little, which the blocks' solves mend.
    """
    return context.evaluate([Request(with_slack_allocated(context.problem, solve.point()))])[0]
