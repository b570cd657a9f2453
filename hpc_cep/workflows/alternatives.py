"""`alternatives`: the least and the most that a run's near-optimal plans build of each group."""

import hashlib
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_cep.arrays import Flags
from hpc_cep.case.case import CheckedStudy
from hpc_cep.decomposition.features import Feature
from hpc_cep.errors import InputError, RunError, explained
from hpc_cep.formats.stored import stored_digest
from hpc_cep.methods.alternatives.barrier import BarrierSearch
from hpc_cep.methods.alternatives.bisection import BisectionSearch
from hpc_cep.methods.alternatives.extensive import ExtensiveSearch
from hpc_cep.methods.alternatives.hub import (
    BARRIER,
    BISECTION,
    EXTENSIVE,
    FIXED,
    AlternativesHub,
    Searches,
)
from hpc_cep.methods.alternatives.ranges import FoundPlan, Question
from hpc_cep.methods.registry import METHODS
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.model.features import features_of
from hpc_cep.results import names, ranges
from hpc_cep.results.foresight import foresight_run
from hpc_cep.results.progress import Progress, reporting
from hpc_cep.results.ranges import End, Range, RangesRecord
from hpc_cep.results.readers import RankReaders
from hpc_cep.results.reading import read_run, read_summary
from hpc_cep.results.report import write_report
from hpc_cep.results.summary import Summary
from hpc_cep.results.wording import money
from hpc_cep.results.write import finite
from hpc_cep.runtime import checkpoint
from hpc_cep.runtime.checkpoint_copies import copy_checkpoint
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import Driver, RunLimits
from hpc_cep.runtime.roles import Granularity
from hpc_cep.runtime.state import RunState
from hpc_cep.settings import SolveSettings
from hpc_cep.workflows import choice, estimates
from hpc_cep.workflows.found_plans import FoundPlans, copy_best, first_stage
from hpc_cep.workflows.groups import Group, choose_groups
from hpc_cep.workflows.invocation import Invocation, holding
from hpc_cep.workflows.shared_profiles import shared_case

log = logging.getLogger(__name__)
GAP = 0.02
_SIDES = "least", "most"
_MOST_SLACK = 100.0
# Bisection takes several solves for a direction, so the barrier method may be this much slower.
_SOLVES_PER_DIRECTION = 4.0
# A proven end may lie beyond a found one by no more than rounding error, which is this share.
_CROSSING = 1e-4
_REFUSES = {
    Feature.BILEVEL: "the market dispatches by another objective than the planner's, so a plan's "
    "cost is not convex in it, and no cut or dual solution bounds a range",
    Feature.WORST_CASE: "a plan's cost is a maximum over the uncertainty set, so the limit on it "
    "is one constraint for every realisation, and not one row",
    Feature.OBJECTIVE_NOT_COST: "it minimises emissions, so there is no least cost to add slack to",
}
_HOW = {
    EXTENSIVE: "one solver call for each direction",
    FIXED: "plans with the run's integer decisions",
    BARRIER: "the barrier method, with the cost as a constraint",
    BISECTION: "bisection with shared cuts",
}


@dataclass(frozen=True)
class AlternativesRequest:
    """The arguments of the `alternatives` command."""

    folder: Path
    slack: float
    groups: Sequence[str] = ()
    least: Sequence[str] = ()
    most: Sequence[str] = ()


def alternatives(comm: Communicator, request: AlternativesRequest, limits: RunLimits) -> None:
    """Search a run's near-optimal plans, write their ranges and add those to its report."""
    study, summary, model = _read_validated_run(request)
    groups = choose_groups(model.layout, request.groups, request.least, request.most)
    out = request.folder / names.ALTERNATIVES
    limits = replace(limits, gap=GAP if limits.gap is None else limits.gap)
    with (
        holding(out) as guard,
        threadpool_limits(1),
        reporting(out) as progress,
        shared_case(comm, study.case, out) as case,
    ):
        model = model if case is study.case else ExpansionModel(case, study.solve.block_steps)
        comm.watchdog.run_folder, comm.watchdog.again = out, "the same command"
        search = _Search(Invocation(comm, guard, limits), request, study, summary, model, groups)
        for line in ranges.range_lines(search.run(progress)):
            log.info("%s", line)
        try:
            write_report(request.folder, study, RankReaders(comm, request.folder))
        except Exception as error:
            log.warning("%s lacks the ranges: %s", names.REPORT, explained(error, "writing it"))
        log.info("The ranges are in %s.", out / names.RANGES)


class _Search:
    """One search, in a folder that is named by a hash of all that its results depend on."""

    def __init__(
        self,
        invocation: Invocation,
        request: AlternativesRequest,
        study: CheckedStudy,
        summary: Summary,
        model: ExpansionModel,
        groups: list[Group],
    ) -> None:
        """Start the driver from the search's own checkpoint, or else from the run's cuts."""
        self._invocation, self._slack, self._groups = invocation, float(request.slack), groups
        question = _question(model, request, summary, groups)
        key = [stored_digest(request.folder / names.CASE), question.limit, question.best.tobytes()]
        key += [(group.name, group.unit, group.weights.tobytes()) for group in groups]
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        self._folder = request.folder / names.ALTERNATIVES / f"slack-{self._slack:g}-{digest[:8]}"
        self._folder.mkdir(exist_ok=True)
        note = {"slack": self._slack, "cost_limit": question.limit}
        copy_best(request.folder, self._folder, note)
        settings = study.solve.model_copy(update={"max_iterations": None, "shadow_prices": False})
        searches = _searches(model, settings, invocation.comm.size, int(question.sought.sum()))
        self._log_opening(
            question, searches, named=bool(request.groups or request.least or request.most)
        )
        job = invocation.job(self._folder, digest, model, AlternativesHub)
        self._driver = driver = Driver(job, model, settings, AlternativesHub)
        if (earlier := self._run_state(request.folder, study, model)) is not None:
            if earlier.incumbent is not None:
                start = FoundPlan(earlier.incumbent, earlier.upper, earlier.commitment)
                question = replace(question, start=start)
            if not driver.run.cuts.mark:
                driver.run.cuts.add(cuts := replace(earlier.cuts.since(0), duals=None))
                driver.run.has_initial_cuts = earlier.has_initial_cuts
                log.info("The search starts with the run's %s cuts.", f"{len(cuts):,}")
        assert isinstance(driver.hub, AlternativesHub)
        self._hub = driver.hub
        self._hub.begin(question, searches)
        self._ranges = self._hub.ranges
        self._plans = FoundPlans(self._folder, model, driver, self._ranges, note)
        self._unsound: list[object] = []

    def run(self, progress: Progress) -> RangesRecord:
        """Search until all directions are done or the time is up, saving plans on the way."""
        sought, self._written = self._ranges.question.sought, self._write()

        def after_iteration(run: RunState) -> None:
            pending = self._hub.pending
            self._save(~pending)
            plans = {id(self._ranges.plans[k]) for k in self._unsaved(pending)}
            self._hub.reserved_seconds = len(plans) * self._seconds_to_save()
            self._write()
            done = f"{(sought & ~pending).sum()} of {sought.sum()} directions done"
            progress.show(f"iteration {run.iteration:4}  {run.seconds:7.1f} s  {done}")

        self._driver.solve(after_iteration)
        self._save(sought)
        record = self._write()
        if (watchdog := self._invocation.comm.watchdog).reason:
            raise watchdog.stopped()
        return record

    def _unsaved(self, among: Flags) -> list[int]:
        """Return the directions whose plan adds to those that are saved, the most first."""
        own = self._ranges
        saved = np.min([plan.values for plan in self._plans.saved], axis=0)
        gain = (saved - own.found) / own.tolerance(0.0)
        wanted = (gain > 1) & (saved - own.proven > own.tolerance(self._hub.precision, saved))
        wanted &= among & own.question.sought & ~own.unbounded
        order = sorted(np.flatnonzero(wanted).tolist(), key=lambda k: -gain[k])
        return [k for k in order if not any(own.plans[k] is plan for plan in self._unsound)]

    def _save(self, among: Flags) -> None:
        """Save the plans of these directions, for as long as there is time."""
        limits, watchdog = self._invocation.limits, self._invocation.comm.watchdog
        while (unsaved := self._unsaved(among)) and not watchdog.reason:
            plan, group = self._ranges.plans[unsaved[0]], self._groups[unsaved[0] // 2]
            if time.monotonic() + self._seconds_to_save() / 2 > limits.ends:
                break
            twin = sum(own.name == group.name for own in self._groups) > 1
            direction = f"{_SIDES[unsaved[0] % 2]} {group.name}" + f" {group.unit}" * twin
            self._invocation.guard()
            if plan is None or not self._plans.save(plan, direction):
                self._unsound.append(plan)

    def _seconds_to_save(self) -> float:
        return self._plans.seconds or 2 * self._driver.context.pool.round_seconds

    def _write(self) -> RangesRecord:
        """Write the ranges if they have changed. Only plans that are saved count as found."""
        question, pending = self._ranges.question, self._hub.pending
        pending[self._unsaved(question.sought)] = True
        ends = [self._end(k, pending[k]) for k in range(len(pending))]
        rows = [
            Range(own.name, own.unit, own.members, float(best) + 0.0, least, most)
            for own, best, least, most in zip(
                self._groups, self._ranges.best[::2], ends[::2], ends[1::2], strict=True
            )
        ]
        bounds = question.upper, question.limit, self._driver.run.target
        record = RangesRecord(self._slack, *bounds, self._folder.name, rows)
        if record != getattr(self, "_written", None):
            self._invocation.guard()
            ranges.write_ranges(self._folder.parent, record)
        self._written = record
        return record

    def _end(self, k: int, pending: bool) -> End:
        """Return a direction as an end of a range. A group's most is the least of its negative."""
        own, plan, sign = self._ranges, self._plans.furthest(k), -1 if k % 2 else 1
        found, proven = float(plan.values[k]), float(own.proven[k])
        if proven > found + own.tolerance(_CROSSING)[k]:
            raise RunError(
                f"the {_SIDES[k % 2]} {self._groups[k // 2].name} is proven to be "
                f"{sign * proven:.10g}, and a plan has {sign * found:.10g}, so a solve went wrong; "
                "extreme numbers in the input are the usual cause"
            )
        if own.unbounded[k]:
            status = ranges.UNBOUNDED
        elif found - proven <= own.tolerance(self._driver.run.target, plan.values)[k]:
            status = ranges.OPTIMAL
        elif not own.question.sought[k]:
            status = ranges.NOT_SOUGHT
        else:
            status = ranges.STOPPED if pending else ranges.STALLED
        bound, folder = finite(sign * min(proven, found) + 0.0), f"{self._folder.name}/{plan.name}"
        return End(sign * found + 0.0, bound, status, folder, plan.cost)

    def _run_state(self, run: Path, study: CheckedStudy, model: ExpansionModel) -> RunState | None:
        """Load the run's checkpoint if it has the blocks' cuts, from a copy to keep it as it is."""
        hub, problem = METHODS[study.solve.method].hub(model.problem), model.problem
        if hub.granularity is not Granularity.BLOCKS:
            return None
        try:
            with TemporaryDirectory(dir=self._folder) as scratch:
                copy_checkpoint(run, Path(scratch))
                job = self._invocation.job(
                    Path(scratch), stored_digest(run / names.CASE), model, hub
                )
                labels = checkpoint.Labels.of(problem, hub.subproblem_names(problem))
                state = job.checkpointer.load(job.comm, problem, labels)
        except RunError:
            state = None
        if state is None:
            log.warning("%s cannot be read, so its cuts are not used.", run / checkpoint.CURRENT)
        return state

    def _log_opening(self, question: Question, searches: Searches, named: bool) -> None:
        """Log the limit, the searches, and the members of any groups that the user has `named`."""
        limit, above = money(question.limit), f"{100 * self._slack:g}%"
        log.info("Plans may cost %s, which is %s above the run's.", limit, above)
        for group in self._groups if named else ():
            log.info("The candidates of %s, in %s: %s.", group.name, group.unit, group.members)
        how = "; then ".join(_HOW[name] for name in searches)
        log.info("Directions: %d. Method: %s.", question.sought.sum(), how)


def _read_validated_run(
    request: AlternativesRequest,
) -> tuple[CheckedStudy, Summary, ExpansionModel]:
    """Check the command's arguments, and return the run's study, summary and model."""
    folder, slack = request.folder, request.slack
    if isinstance(slack, bool) or not (isinstance(slack, Real) and 0 <= slack <= _MOST_SLACK):
        raise InputError(f"--slack {slack}: give a share from 0 to {_MOST_SLACK:g}; 0.05 is 5%")
    study, summary = read_run(folder), read_summary(folder)
    if summary["objective"] is None:
        raise InputError(f"{folder}: the run has no plan, so there is no cost to add slack to")
    if names.MYOPIC in summary:
        raise InputError(
            f"{folder}: a myopic plan minimises no one cost, so nothing is near its optimum; use "
            f"the run with foresight, {foresight_run(folder, summary)}"
        )
    if own := summary.get(names.RELIABILITY):
        raise InputError(
            f"{folder}: no linear row stands for a reliability target at all plans, so no range "
            f"can be proven. In {folder / own['run']}, cuts stand for it near the best plan: range "
            "that run, and check its plans by `hpc-cep adequacy --plan`"
        )
    if unknown := summary.get(names.UNAUDITED):
        raise InputError(f"{folder}: no plan can be audited with {', '.join(unknown)}")
    choice.require_solver(study.solve)
    model = ExpansionModel(study.case, study.solve.block_steps)
    for feature in _REFUSES.keys() & features_of(model).keys():
        raise InputError(f"{folder}: alternatives cannot range this study: {_REFUSES[feature]}")
    return study, summary, model


def _question(
    model: ExpansionModel, request: AlternativesRequest, summary: Summary, groups: list[Group]
) -> Question:
    """Return the directions, least and then most of each group, and the limit on the cost."""
    objective, lower = summary["objective"], summary["lower_bound"]
    return Question(
        weights=np.array([sign * group.weights for group in groups for sign in (1, -1)]),
        sought=np.array([(group.least, group.most) for group in groups]).ravel(),
        limit=objective + float(request.slack) * abs(objective),
        best=first_stage(model, request.folder),
        start=None,
        lower=-inf if lower is None else lower,
        upper=objective,
        target=summary["target_gap"],
    )


def _searches(
    model: ExpansionModel, settings: SolveSettings, ranks: int, directions: int
) -> Searches:
    """Choose the searches by the study, whichever method solved the run."""
    problem, features = model.problem, features_of(model)
    if METHODS["benders"].why_not(features) or Feature.FIRST_STAGE_BY_STEP in features:
        return {EXTENSIVE: ExtensiveSearch}
    auto = settings.model_copy(update={"method": "auto"})
    integer = problem.integer.any() or problem.has_integer_recourse
    barrier, cuts = estimates.barrier_seconds(model), estimates.cut_seconds(model)
    suits = choice.barrier_suits(model, auto, ranks)
    suits &= not estimates.has_many_contingency_rows(model)  # its paths do not screen them
    if settings.relaxation == "auto" and choice.automatic(model, auto)[0] == "extensive":
        if integer or not suits or estimates.extensive_seconds(model) <= barrier / 2:
            return {EXTENSIVE: ExtensiveSearch}
    elif settings.relaxation == "auto":
        suits = suits and barrier <= _SOLVES_PER_DIRECTION * cuts
    if not suits:
        return {BISECTION: BisectionSearch}
    apart = ranks > 1 and directions >= min(ranks, problem.blocks)
    apart = apart and choice.barrier_fits(model, settings, ranks, whole=True)
    by_barrier = bool(problem.integer.any()) or cuts > _SOLVES_PER_DIRECTION * barrier
    searches: Searches = {
        FIXED: partial(BarrierSearch, side_by_side=apart, fixed=True),
        BARRIER: partial(BarrierSearch, side_by_side=apart),
        BISECTION: partial(BisectionSearch, by_barrier=by_barrier),
    }
    return {name: own for name, own in searches.items() if integer or name != FIXED}
