"""Add representative periods, and solve again, until the plan holds over the full series.

Each round is a side run, with the operation of its plan in a side run of its own. A round is over
once the next has a case. The main run ends with the case and the results of the last round.
"""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from typing import NoReturn

import numpy as np

from hpc_cep.arrays import Ints
from hpc_cep.case.case import Case, CheckedStudy
from hpc_cep.case.reliability_targets import is_target
from hpc_cep.errors import InfeasibleError, NoPlanError
from hpc_cep.files import replacing, replacing_together
from hpc_cep.formats.stored import read_stored, stored_digest, write_stored
from hpc_cep.formats.time_settings import (
    REFINEMENT_KEYS,
    period_days,
    time_keys,
    with_representatives,
)
from hpc_cep.prepare.periods import representatives_in
from hpc_cep.prepare.refinement import DateErrors, refined
from hpc_cep.results import names
from hpc_cep.results.cost_slopes import CostSlopes
from hpc_cep.results.full_series import WHOLE, full_series_lines, round_line
from hpc_cep.results.reading import read_json
from hpc_cep.results.summary import Summary
from hpc_cep.results.write import write_json
from hpc_cep.runtime.checkpoint_copies import copy_checkpoint, remove_checkpoints
from hpc_cep.workflows import choice, estimates
from hpc_cep.workflows.full_series import FullSeriesOperator, why_not_operated
from hpc_cep.workflows.invocation import Invocation, say
from hpc_cep.workflows.record import last_gap
from hpc_cep.workflows.variants import (
    WITHOUT_PLAN,
    adopt_results,
    discard,
    solve_variant,
    totals_of,
)

Solve = Callable[[Invocation, CheckedStudy, Path], Summary]
# A round adds this share of the periods that it has, and at least so many.
_GROWTH, _LEAST_ADDED = 0.5, 4
_QUICK_SECONDS = 2.0
_FIGURES = "round.json"


def is_refined(study: CheckedStudy) -> bool:
    """Return whether the study has representative periods that a run may add to."""
    time = time_keys(study)
    return time.representative is not None and time.refine is not False


def without_refinement(study: CheckedStudy) -> CheckedStudy:
    """Return the study with its representative periods kept as they are."""
    if study.full is None or not is_refined(study):
        return study
    time = time_keys(study).model_dump(exclude_defaults=True, exclude=set(REFINEMENT_KEYS))
    note = "No representative periods are added here, so that all runs have the same."
    case = replace(study.case, notes=(*study.case.notes, note))
    return replace(study, case=case, full=replace(study.full, time=time | {"refine": False}))


def refine(solve: Solve, invocation: Invocation, study: CheckedStudy, folder: Path) -> Summary:
    """Refine a study's periods, and write its result on the last of them in `folder`.

    The rounds seek the least cost with foresight, and with no reliability targets.
    If the study asks for more, `solve` then solves
    it on the periods that were found, and that plan is operated over the full series in turn.
    """
    if not (folder / f"{names.PERIODS}1").exists() and (
        reason := why_not_operated(invocation, study)
    ):
        section = {"holds": None, "ending": "skipped", "reason": reason, "cost": None}
        return _conclude(folder, solve(invocation, study, folder) | {names.FULL_SERIES: section})
    return _Refinement(invocation, study, folder).result(solve)


def _conclude(folder: Path, summary: Summary) -> Summary:
    write_json(folder / names.SUMMARY, summary)
    say(folder, [*full_series_lines(summary[names.FULL_SERIES]), f"The results are in {folder}."])
    return summary


@dataclass(frozen=True)
class _Round:
    """A round's side run, its study and summary, and the two costs of its plan if it has one."""

    folder: Path
    study: CheckedStudy
    summary: Summary
    figures: Summary


class _Refinement:
    """The rounds of one run."""

    def __init__(self, invocation: Invocation, study: CheckedStudy, folder: Path) -> None:
        self._invocation, self._study, self._folder = invocation, study, folder
        self._gap, self._rounds = last_gap(folder, study.solve.gap), list[_Round]()
        targets = is_target(study.case)
        self._plain = study.case.with_rows("policies", ~targets).with_settings(foresight_years=None)
        self._is_plain = study.case.settings.foresight_years is None and not targets.any()
        self._operator = FullSeriesOperator(invocation, replace(study, case=self._plain))
        self._errors: list[list[DateErrors]] = []
        self._dates = dates = len(self._representatives(study.case))
        self._most = min(time_keys(study).max_representative or dates, dates)

    def result(self, solve: Solve) -> Summary:
        """Go through the rounds, give the main run its case and results, and return its summary."""
        ending = self._iterate()
        planned = [own for own in self._rounds[::-1] if own.figures]
        if ending == "infeasible" or not planned or (ending == "stopped" and not self._is_plain):
            self._end_without_plan(ending)
        best = max(planned, key=self._standing)
        study, figures, run = self._install(best), best.figures, best.folder
        summary = self._adopt(best) if self._is_plain else {}
        if not self._is_plain or (study.solve.compare_firm and ending != "stopped"):
            summary = solve(self._invocation, study, self._folder)
            if (run / names.PLAN).read_bytes() != (self._folder / names.PLAN).read_bytes():
                run, figures = self._folder, self._figures(self._folder, study.case, summary)
                ending = "stopped" if figures["operation"] == "stopped" else ending
        summary |= {"status": "stopped"} if ending == "stopped" else {}
        section = self._section(study.case, figures, run, ending)
        return _conclude(self._folder, summary | {names.FULL_SERIES: section})

    def _standing(self, own: _Round) -> tuple[bool, bool]:
        """Rank a plan that holds first, and then one whose cost over the full series is known."""
        return self._operator.holds(own.figures), own.figures["cost"] is not None

    def _iterate(self) -> str:
        """Solve and operate round after round, and return why that ends."""
        study = self._stored(1) or replace(self._study, case=self._plain)
        while True:
            following = self._stored(len(self._rounds) + 2)
            self._rounds.append(own := self._round(study, is_over=following is not None))
            if following is None:
                if ending := self._ending():
                    return ending
                say(self._folder, [round_line(own.figures)])
                write_json(own.folder / _FIGURES, own.figures)
                periods = own.figures["periods"]
                periods += max(ceil(_GROWTH * periods), _LEAST_ADDED)
                following = self._with_periods(min(periods, self._most))
            study = following

    def _ending(self) -> str:
        """Return why the latest round is the last, or "" if it is not.

        A plan that builds too much holds too. So the cost must also have stopped moving.
        """
        own = self._rounds[-1]
        if not own.figures:
            return str(own.summary["status"])
        if own.figures["operation"] == "stopped":
            return "stopped"
        if own.figures["periods"] == self._dates:
            return "all_periods"
        if len(self._rounds) > 1 and self._operator.holds(own.figures):
            before, now = (each.summary["objective"] for each in self._rounds[-2:])
            if abs(now - before) <= max(self._operator.tolerance, self._gap) * abs(now):
                return "settled"
        return "max_representative" if own.figures["periods"] >= self._most else ""

    def _round(self, study: CheckedStudy, is_over: bool) -> _Round:
        """Solve one round and operate its plan, or only read them if the round is over."""
        side = self._side_run(len(self._rounds) + 1)
        if is_over and (figures := read_json(side / _FIGURES)):
            return _Round(side, study, read_json(side / names.SUMMARY), figures)
        solve = study.solve.model_copy(update={"gap": self._gap})
        heading = f"On {len(set(self._representatives(study.case)))} of {self._dates} periods:"
        own = replace(study, solve=solve)
        known = read_json(side / names.SUMMARY)
        ran_out = known.get("status") == "optimal" and not (side / names.FULL_SERIES).exists()
        ran_out &= study.solve.shadow_prices
        if ran_out and "prices" not in known:  # the time ran out between its gap and its prices
            self._invocation.beside(own, side, self._gap, heading, prices=True)
        summary = solve_variant(self._invocation, own, side, heading, prices=True)
        figures = {} if summary["objective"] is None else self._figures(side, study.case, summary)
        return _Round(side, study, summary, figures)

    def _figures(self, run: Path, case: Case, summary: Summary) -> Summary:
        """Return the two costs of a run's plan. One that is short of its gap is not operated."""
        if summary["status"] == "stopped":
            return self._operator.unknown(case, summary["objective"])
        return self._operator.compare(run, case, summary["objective"])

    def _with_periods(self, periods: int) -> CheckedStudy:
        """Return the study of the next round, which has so many periods."""
        last, whole = self._rounds[-1].study, self._operator.case
        stands_for = self._representatives(last.case)
        for own in self._rounds[len(self._errors) :]:
            slopes = CostSlopes(whole, own.study.case, own.folder)
            is_operated = own.figures["cost"] is not None
            met = slopes.over_full_series() if is_operated else slopes.without_prices()
            both = met, slopes.as_planned()
            self._errors.append([DateErrors.of(each, len(stands_for)) for each in both])
        stands_for = refined(stands_for, self._errors, slopes.ends_full(is_operated), periods)
        study = self._study_on(stands_for)
        if periods < self._most == self._dates and self._is_slower_than_all(study):
            say(
                self._folder,
                [f"The full series is estimated to be quicker than {periods} periods."],
            )
            return self._study_on(np.arange(self._dates))
        return study

    def _study_on(self, stands_for: Ints) -> CheckedStudy:
        """Return the study of a round. If the run was asked for `auto`, that picks its method."""
        case = with_representatives(replace(self._study, case=self._plain), stands_for)
        study = replace(self._rounds[-1].study, case=case)
        if self._study.full is None or self._study.full.method != "auto":
            return study
        solve = study.solve.model_copy(update={"method": "auto"})
        model = self._invocation.model(replace(study, solve=solve))
        method, ranks = choice.automatic(model, solve)[0], self._invocation.comm.size
        return replace(study, solve=choice.settled(model, solve, method, ranks))

    def _is_slower_than_all(self, study: CheckedStudy) -> bool:
        """Return whether a round is estimated to take longer than planning on the full series.

        It can, since a calendar ties each store's level on every date to the periods. The
        estimates say nothing of integers, nor of a method that `auto` would not pick.
        """
        model = self._invocation.model(study)
        if model.problem.integer.any() or model.problem.has_integer_recourse:
            return False
        if self._study.full is None or self._study.full.method not in ("auto", "barrier"):
            return False
        if (seconds := estimates.least_seconds(model)) < _QUICK_SECONDS:
            return False
        whole = self._invocation.model(self._study_on(np.arange(self._dates)))
        return seconds > estimates.least_seconds(whole)

    def _install(self, own: _Round) -> CheckedStudy:
        """Give the main run a round's periods, after removing what it has for any others."""
        stands_for, folder = self._representatives(own.study.case), self._folder
        if np.array_equal(stands_for, self._representatives(self._study.case)):
            return self._study
        solve = self._study.solve.model_copy(update={"method": own.study.solve.method})
        case = with_representatives(self._study, stands_for)
        self._invocation.guard()
        for name in (*names.RESULTS[::-1], names.PROGRESS):
            (folder / name).unlink(missing_ok=True)
        remove_checkpoints(folder)
        numbered = [*folder.glob(f"{names.WINDOW}*[0-9]"), *folder.glob(f"{names.ROUND}*[0-9]")]
        for side in (*numbered, *(folder / name for name in names.SIDE_RUNS)):
            discard(side)
        return write_stored(folder / names.CASE, replace(self._study, case=case, solve=solve))

    def _adopt(self, own: _Round) -> Summary:
        """Copy a round's results and checkpoint to the main run, and audit them there."""
        folder, runs = self._folder, [each.folder for each in self._rounds]
        runs += [run / name for run in runs for name in (names.FULL_SERIES, names.RELAXED)]
        totals = totals_of([read_json(run / names.SUMMARY) for run in runs])
        # The iterations stay the round's own, as its progress and checkpoint are adopted too.
        summary = own.summary | {key: totals[key] for key in ("seconds", "peak_mb")}
        # The run is not finished until its summary has the section on the full series.
        adopt_results(self._invocation, own.folder, folder, summary | {"status": "stopped"})
        self._copy_state(own.folder)
        return summary

    def _copy_state(self, side: Path) -> None:
        """Copy a round's progress, and its checkpoint if that is one of the main run's case."""
        if not (side / names.CASE).exists():
            return
        if (side / names.PROGRESS).exists():
            with replacing(self._folder / names.PROGRESS) as scratch:
                shutil.copyfile(side / names.PROGRESS, scratch)
        if stored_digest(side / names.CASE) == stored_digest(self._folder / names.CASE):
            copy_checkpoint(side, self._folder)

    def _section(self, case: Case, figures: Summary, run: Path, ending: str) -> Summary:
        """Return the summary's section for the plan in `run`, which is on the periods of `case`."""
        first, final = (self._representatives(own) for own in (self._rounds[0].study.case, case))
        dates = self._rounds[0].study.case.names("calendar")
        prefix = f"{case.names('years')[0]} " if case.count("years") else ""
        run = run / names.FULL_SERIES if case.count("calendar") else run
        operated = run.relative_to(self._folder).as_posix()
        return {
            "holds": self._operator.holds(figures),
            "ending": ending,
            "tolerance": self._operator.tolerance,
            **figures,
            "relaxed": self._operator.is_relaxed,
            "gap_covers": "representative periods" if case.count("calendar") else WHOLE,
            "added": [dates[k].removeprefix(prefix) for k in np.setdiff1d(final, first)],
            "run": None if figures["cost"] is None else operated,
            "rounds": [
                own.figures | {"run": own.folder.name} for own in self._rounds if own.figures
            ],
        }

    def _end_without_plan(self, status: str) -> NoReturn:
        """Write the summary of a run whose rounds have given it no plan, and raise why."""
        folder, own = self._folder, self._rounds[-1]
        summary: Summary = {"format": names.FORMAT, "target_gap": self._gap} | own.summary
        summary = {key: summary[key] for key in WITHOUT_PLAN if key in summary}
        summary |= {
            "status": status,
            "objective": None,
            "gap": None,
            "costs": {},
            "emissions_t": None,
        }
        if status == "infeasible":
            self._install(own)
            summary["cause"] = own.summary["cause"]
            if len(self._rounds) > 1:
                summary["cause"] += "\nThat is with the periods that the full series has added."
            self._copy_state(own.folder)
            with replacing_together(folder, names.RESULTS) as scratch:
                write_json(scratch / names.SUMMARY, summary)
            raise InfeasibleError(summary["cause"])
        if read_json(folder / names.SUMMARY).get("objective") is None:
            self._copy_state(own.folder)
            write_json(folder / names.SUMMARY, summary)
        cause = "it stalled" if status == "stalled" else "the limit was reached"
        raise NoPlanError(f"{cause} with no plan yet; go on with `hpc-cep resume {folder}`")

    def _representatives(self, case: Case) -> Ints:
        return representatives_in(case, period_days(self._study))

    def _stored(self, number: int) -> CheckedStudy | None:
        path = self._side_run(number) / names.CASE
        return read_stored(path) if path.exists() else None

    def _side_run(self, number: int) -> Path:
        return self._folder / f"{names.PERIODS}{number}"
