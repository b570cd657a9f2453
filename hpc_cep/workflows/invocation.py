"""Solve a study in a locked run directory, with any side runs for starts or comparisons."""

import errno
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from math import inf, isfinite
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_cep.case.case import Case, CheckedStudy
from hpc_cep.case.market import centrally_dispatched, with_penalty
from hpc_cep.case.tree import has_branches
from hpc_cep.case.uncertainty import Trajectory
from hpc_cep.decomposition.solution import Solution
from hpc_cep.errors import InfeasibleError, InputError, NoPlanError, RunError, explained
from hpc_cep.files import replacing_together
from hpc_cep.formats.stored import stored_digest, write_stored
from hpc_cep.methods.gradient.hub import GradientHub
from hpc_cep.methods.pricing.pricer import DualPricer
from hpc_cep.methods.registry import METHODS
from hpc_cep.methods.trimming.trimmer import SmallInvestmentTrimmer
from hpc_cep.model.assemble import COMPONENTS, external
from hpc_cep.model.component import Component
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.prepare.firm import has_flexible_tranches, with_firm_loads
from hpc_cep.prepare.shifting import at_least_cost, without_shifting
from hpc_cep.results import infeasible, names, wording
from hpc_cep.results.audit import audit, with_cost_cap
from hpc_cep.results.progress import reporting
from hpc_cep.results.readers import RankReaders
from hpc_cep.results.reading import read_json
from hpc_cep.results.report import write_report
from hpc_cep.results.shifting import shifting_summary
from hpc_cep.results.summary import Summary, write_solution
from hpc_cep.results.write import write_json
from hpc_cep.runtime.checkpointer import Checkpointer
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import Driver, Ending, Job, RunLimits
from hpc_cep.runtime.lock import Guard, locked
from hpc_cep.runtime.roles import Hub
from hpc_cep.runtime.services import Worker
from hpc_cep.workflows import choice, earlier_run
from hpc_cep.workflows.inheritance import inheritor
from hpc_cep.workflows.old_checkpoints import migrated
from hpc_cep.workflows.record import record_invocation
from hpc_cep.workflows.robust_check import read_columns
from hpc_cep.workflows.shared_profiles import shared_case

log = logging.getLogger(__name__)
# A dispatch has nothing to choose, so its bounds meet after one evaluation.
_DISPATCH = {"method": "benders", "gap": 1e-6, "max_iterations": None}
# A start of `gradient` is solved to this share of the gap, in this share of the time that is left.
_START_GAP, _START_TIME = 0.5, 0.3
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
Planner = Callable[["Invocation", CheckedStudy, Path], Summary]
"""Solves a study in a run directory, and returns the summary that it has written there."""


@dataclass(frozen=True)
class Invocation:
    """One command's work on a run: its ranks, its lock, its limits and the model's components."""

    comm: Communicator
    guard: Guard
    limits: RunLimits
    components: Sequence[Component] = COMPONENTS

    def model(self, study: CheckedStudy) -> ExpansionModel:
        """Compile a study with this invocation's components."""
        return choice.compiled(study.case, study.solve, self.components)

    def carry_out(
        self,
        study: CheckedStudy,
        folder: Path,
        opening: Sequence[str],
        solve: Planner,
    ) -> Summary:
        """Record the invocation, log `opening`, `solve` the study and write its report."""
        self.comm.watchdog.run_folder = folder
        record_invocation(folder, study, self.comm, self.limits.gap)
        say(folder, opening)
        if isfinite(left := self.comm.watchdog.stops_at - time.monotonic()):
            line = f"This job stops in {left:.0f} s at the latest, ahead of Slurm's time limit."
            say(folder, [line])
        try:
            with threadpool_limits(1):
                summary = solve(self, study, folder)
        except (InfeasibleError, NoPlanError):
            self.try_report(folder, study)
            raise
        earlier_run.remove_copy(folder, summary)
        self.try_report(folder, study)
        return summary

    def try_report(self, folder: Path, study: CheckedStudy) -> None:
        """Write report.html, or only warn of why not, since the results stand without it."""
        try:
            if unknown := external(self.components):
                raise RunError(f"it cannot show {', '.join(unknown)}")
            # With a full series, periods may have been added to the case since it was read.
            known = study if study.full is None else None
            write_report(folder, known, RankReaders(self.comm, folder))
        except Exception as error:
            with reporting(folder):
                log.warning("There is no %s: %s", names.REPORT, explained(error, "writing it"))

    def solve_with_comparisons(self, study: CheckedStudy, folder: Path) -> Summary:
        """Solve a study, with any side runs that show what flexible load or shifting saves."""
        if study.case.settings.objective == "emissions":
            return self._solve_for_emissions(study, folder)
        return self.compared_with_firm(study, folder, self._solve_with_starts(study, folder))

    def compared_with_firm(
        self, study: CheckedStudy, folder: Path, summary: Summary, plan: Planner | None = None
    ) -> Summary:
        """Add what flexible load saves to a run's summary, if the study asks for that.

        `plan` solves the study with firm loads, as in `beside`.
        """
        if study.solve.compare_firm and has_flexible_tranches(study.case):
            firm = self._solve_with_firm_loads(study, folder, summary, plan)
            summary["firm"] = _saving_from_flexibility(summary, firm)
            write_json(folder / names.SUMMARY, summary)
            say(folder, [wording.saving_line(summary["firm"])])
        return summary

    def _solve_with_starts(self, study: CheckedStudy, folder: Path) -> Summary:
        """Solve a study. For `gradient`, first solve the side runs whose plans it starts from."""
        if study.solve.method != "gradient":
            return self._solve(study, folder)
        sides = {names.COST_ONLY: ("On cost alone:", with_penalty(study.case, 0.0))}
        if study.case.settings.emissions_penalty:
            sides[names.CENTRAL] = "If the planner dispatched:", centrally_dispatched(study.case)
        for name, (heading, case) in sides.items():
            try:
                last = self._solve_start(replace(study, case=case), folder / name, heading)
            except InfeasibleError:
                _copy_infeasible_summary(study, folder / name, folder)
                raise

        def begin(driver: Driver, model: ExpansionModel) -> None:
            assert isinstance(driver.hub, GradientHub)
            starts = [read_columns(model, folder / name / names.PLAN) for name in sides]
            bound = last["lower_bound"]
            driver.hub.add_starts(np.array(starts), -inf if bound is None else bound)

        say(folder, ["In the market:"])
        return self._solve(study, folder, begin)

    def _solve_start(self, study: CheckedStudy, folder: Path, heading: str) -> Summary:
        """Solve a side run for a plan that `gradient` descends from, unless it is finished.

        It gets only a share of the time that is left, unless it has no plan by then.
        """
        known, asked = read_json(folder / names.SUMMARY), self.limits.gap
        gap = known.get("target_gap", _START_GAP * study.solve.gap)
        gap = gap if asked is None else _START_GAP * asked
        if is_finished(self.comm, folder, gap):
            return known
        method = choice.automatic(self.model(study), study.solve)[0]
        own = {"method": method, "gap": gap, "max_iterations": None}
        study, now = replace(study, solve=study.solve.model_copy(update=own)), time.monotonic()
        if isfinite(self.limits.ends) and method != "extensive":  # which cannot go on from a stop
            share = replace(self.limits, ends=now + _START_TIME * (self.limits.ends - now))
            with suppress(NoPlanError):
                return replace(self, limits=share).beside(study, folder, gap, heading)
        return self.beside(study, folder, gap, heading)

    def _solve_with_firm_loads(
        self, study: CheckedStudy, folder: Path, flexible: Summary, plan: Planner | None
    ) -> Summary:
        """Solve the study again with no flexible load: every tranche must be served in full.

        `flexible` is the main run's summary. If that run was stopped, or this one finds no plan,
        return only a status.
        """
        firm, status = replace(study, case=with_firm_loads(study.case)), "stopped"
        try:
            if flexible["status"] != "stopped":
                heading, gap = "With every tranche firm:", flexible["target_gap"]
                return self.beside(firm, folder / names.FIRM, gap, heading, plan=plan)
        except InfeasibleError:
            status = "infeasible"
        except NoPlanError:
            pass
        return {"status": status, "objective": None, "lower_bound": None}

    def _solve_for_emissions(self, study: CheckedStudy, folder: Path) -> Summary:
        """Minimise emissions, after side runs for the cost cap and for an unshifted baseline."""
        dispatch = replace(study, solve=study.solve.model_copy(update=_DISPATCH))
        least = replace(dispatch, case=at_least_cost(study.case))
        try:
            self._solve_unless_done(least, folder / names.LEAST_COST, "The cost-optimal dispatch:")
        except InfeasibleError as error:
            _copy_infeasible_summary(study, folder / names.LEAST_COST, folder)
            raise InfeasibleError(
                f"the cost cap needs a dispatch without shifting, and {error}"
            ) from None
        case = with_cost_cap(study.case, folder, readers := RankReaders(self.comm, folder))
        unshifted = replace(dispatch, case=without_shifting(case))
        heading = "The cleanest dispatch without shifting:"
        self._solve_unless_done(unshifted, folder / names.NO_SHIFTING, heading)
        say(folder, ["With shifting:"])
        summary = self._solve(replace(study, case=case), folder)
        summary["shifting"] = shifting_summary(case, folder, summary["emissions_t"], readers)
        write_json(folder / names.SUMMARY, summary)
        say(folder, list(wording.shifting_lines(summary["shifting"])))
        return summary

    def _solve_unless_done(self, study: CheckedStudy, folder: Path, heading: str) -> None:
        """Solve a side run, unless its folder already has a plan that passes the audit."""
        planned = read_json(folder / names.SUMMARY).get("objective") is not None
        if not planned or audit(folder, RankReaders(self.comm, folder)).violations:
            self.beside(study, folder, None, heading)

    def beside(
        self,
        study: CheckedStudy,
        folder: Path,
        gap: float | None,
        heading: str,
        prices: bool = False,
        plan: Planner | None = None,
    ) -> Summary:
        """Solve another study in a run directory inside the main one, by default with no prices.

        If `plan` is given, it takes the place of the study's method, and has the full series.
        """
        solve = study.solve.model_copy(
            update={"shadow_prices": prices and study.solve.shadow_prices}
        )
        study = replace(study, solve=solve, full=study.full if plan else None)
        if not (folder / names.CASE).exists():
            folder.mkdir(exist_ok=True)
            study = write_stored(folder / names.CASE, study)
        say(folder, [heading])
        limits = RunLimits(time.monotonic(), self.limits.ends, gap)
        return (plan or Invocation._solve_with_starts)(replace(self, limits=limits), study, folder)

    def job(self, folder: Path, digest: str, model: ExpansionModel, hub: type[Hub]) -> Job:
        """Return a job that keeps its checkpoint in `folder`, and reads those of older formats."""
        digest += "".join(sorted(external(self.components)))  # cuts hold only for their own model
        migrate = partial(migrated, model, digest, hub)
        return Job(self.comm, Checkpointer(folder, digest, self.guard, migrate), self.limits)

    def _write_results(
        self,
        model: ExpansionModel,
        driver: Driver,
        solution: Solution,
        ending: Ending,
        folder: Path,
    ) -> Summary:
        """Write a run's result files. Earlier ones stay until all of the new ones are written."""
        settings = driver.context.settings
        with replacing_together(folder, names.RESULTS) as scratch:
            summary = write_solution(
                self.comm, scratch, model, solution, ending.value, driver.run.target
            )
            peaks = self.comm.everywhere(Worker.peak_mb)
            summary |= {
                "method": settings.method,
                "ranks": self.comm.size,
                "iterations": driver.run.iteration,
                "seconds": round(driver.seconds(), 3),
                "peak_mb": round(sum(peaks)),
                "version": version("hpc-cep"),
            }
            if unknown := external(self.components):
                summary[names.UNAUDITED] = unknown
            write_json(scratch / names.SUMMARY, summary)
            self.guard()
        if max(peaks) > (settings.rank_memory_mb or inf):
            log.warning(
                "Rank %d used %.0f MB, more than solve.rank_memory_mb. Only blocks can be set "
                "aside; the libraries, the case and the cuts cannot.",
                peaks.index(max(peaks)),
                max(peaks),
            )
        return summary

    def _solve(
        self,
        study: CheckedStudy,
        folder: Path,
        begin: Callable[[Driver, ExpansionModel], None] | None = None,
    ) -> Summary:
        """Run a study's method to its end, then write and audit the results, and return them.

        `begin` may prepare the driver first. A run that ends with no sound plan raises an error.
        """
        with reporting(folder) as progress, shared_case(self.comm, study.case, folder) as case:
            study = replace(study, case=case)
            model, method = self.model(study), METHODS[study.solve.method]
            digest = stored_digest(folder / names.CASE)
            job = self.job(folder, digest, model, method.hub(model.problem))
            job = replace(
                job, inherit=inheritor(self.comm, folder, model, method.hub(model.problem))
            )
            relaxation = choice.barrier_start(model, study.solve, self.comm.size)
            driver = method.start(job, model, study.solve, relaxation)
            if begin is not None:
                begin(driver, model)
            progress.begin(driver.run)
            pricer = None
            if method.gives_duals and study.solve.shadow_prices:
                pricer = DualPricer(
                    driver.context, choice.barrier_suits(model, study.solve, self.comm.size)
                )
            trimmer = SmallInvestmentTrimmer(driver.context, pricer)
            ending = driver.solve(progress.iteration, pricer, trimmer)
            percent = 100 * job.checkpointer.seconds / (time.monotonic() - self.limits.began)
            log.debug("Checkpoints: %d, in %.2f%% of the time.", job.checkpointer.saves, percent)
            if ending is Ending.SIGNAL or (
                pricer and pricer.interrupted and self.comm.watchdog.reason
            ):
                raise self.comm.watchdog.stopped()
            solution = driver.hub.solution()
            solution = solution if pricer is None else pricer.with_duals(solution)
            summary = self._write_results(model, driver, solution, ending, folder)
            if ending is Ending.INFEASIBLE:
                summary["cause"] = _why_infeasible(model, driver, solution)
                write_json(folder / names.SUMMARY, summary)
                raise InfeasibleError(summary["cause"])
            if summary["objective"] is None:
                cause = "it stalled" if ending is Ending.STALLED else "the limit was reached"
                raise NoPlanError(f"{cause} with no plan yet; the checkpoint in {folder} is kept")
            require_audit(self.comm, folder, summary, study.case)
            for line in wording.result_lines(summary, study.case.settings.objective):
                log.info("%s", line)
            if has_branches(study.case):
                log.info("%s", wording.TREE_LINE)
            if pricer is not None:
                _warn_of_missing_prices(summary, pricer.interrupted)
            log.info("The results are in %s.", folder)
            return summary


def _warn_of_missing_prices(summary: Summary, interrupted: bool) -> None:
    """Say why a run that was to have prices lacks some, if it does, and how to get them."""
    if interrupted:
        log.warning("The time ran out before all prices were found; `hpc-cep resume` finds them.")
    elif "prices" not in summary and summary["status"] == Ending.LIMIT.value:
        log.info("There are no shadow prices yet. They come once the gap is reached.")
    elif "prices" not in summary:
        log.warning("There are no shadow prices: the duals that were found prove no bound.")


def require_audit(
    comm: Communicator, folder: Path, summary: Summary, case: Case | None = None
) -> None:
    """Raise RunError if a run's plan fails its audit. Warn instead if it cannot be audited."""
    if unknown := summary.get(names.UNAUDITED):
        log.warning("The plan was not audited: the audit has no rules for %s.", ", ".join(unknown))
        return
    findings = audit(folder, RankReaders(comm, folder), case)
    if findings.violations:
        raise RunError("\n  ".join(["the plan fails its audit:", *findings.violations]))
    for warning in findings.warnings:
        log.warning("%s", warning)


def is_finished(comm: Communicator, folder: Path, gap: float) -> bool:
    """Return whether a run has an audited plan that resuming to this gap would not improve."""
    known = read_json(folder / names.SUMMARY)
    ended = known.get("status") in ("optimal", "stalled") and known["objective"] is not None
    ended = ended and known["target_gap"] <= gap
    return ended and not audit(folder, RankReaders(comm, folder)).violations


@contextmanager
def holding(folder: Path) -> Iterator[Guard]:
    """Make and lock the run directory, and explain any failure to write in it."""
    guard = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder) as guard:
            try:
                yield guard
            except FileNotFoundError:  # as when a job that has taken over has removed scratch files
                guard()
                raise
    except OSError as error:
        if error.errno in _NO_ROOM:
            again = f"`hpc-cep resume {folder}`" if (folder / names.CASE).exists() else "run again"
            raise RunError(
                f"{error.filename or folder}: it cannot be written: {error.strerror}. What was "
                f"saved before is unharmed; make room, then {again}"
            ) from None
        if guard is None:
            raise InputError(f"{folder}: it cannot be written: {error.strerror}") from None
        raise


def _copy_infeasible_summary(study: CheckedStudy, side: Path, folder: Path) -> None:
    """Give the run in `folder` the summary of its side run, which has proven it infeasible."""
    if verdict := read_json(side / names.SUMMARY):
        write_json(folder / names.SUMMARY, verdict | {"method": study.solve.method})


def _why_infeasible(model: ExpansionModel, driver: Driver, solution: Solution) -> str:
    if (worst := solution.worst_case) is None:
        return infeasible.explain(model, driver.run.cuts.since(0), driver.context.deadline)
    trajectory = Trajectory(worst.trajectory.moved, worst.trajectory.failed)
    return infeasible.explain_worst_case(model, trajectory, driver.context.deadline)


def say(folder: Path, lines: Sequence[str]) -> None:
    """Log these lines to the terminal and to the run's log file."""
    with reporting(folder):
        for line in lines:
            log.info("%s", line)


def _saving_from_flexibility(flexible: Summary, firm: Summary) -> Summary:
    """Return what flexible load saves over firm load, with the range that the bounds prove.

    Each optimum lies between its bounds, and firm load can never be the cheaper.
    """

    def difference(firm_key: str, flexible_key: str) -> float | None:
        pair = firm[firm_key], flexible[flexible_key]
        return None if None in pair else pair[0] - pair[1]

    return {key: firm[key] for key in ("status", "objective", "lower_bound")} | {
        "saving": difference("objective", "objective"),
        "saving_at_least": max(difference("lower_bound", "objective") or 0.0, 0.0),
        "saving_at_most": difference("objective", "lower_bound"),
    }
