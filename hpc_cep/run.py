"""A run from its input to its files, as the leading rank sees it."""

import errno
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import isfinite
from pathlib import Path

from threadpoolctl import threadpool_limits

from hpc_cep.case.case import Study
from hpc_cep.errors import InfeasibleError, InputError, NoPlanError, RunError
from hpc_cep.formats.stored import read_stored, same_case, stored_digest, write_stored
from hpc_cep.formats.study import read_study
from hpc_cep.methods import choice
from hpc_cep.parallel import checkpoint
from hpc_cep.parallel.driver import Driver, Ending, Limits
from hpc_cep.parallel.keeper import Keeper
from hpc_cep.parallel.lock import Guard, locked
from hpc_cep.parallel.team import Team
from hpc_cep.prepare.firm import has_flexible_tranches, with_firm_loads
from hpc_cep.results import describe, infeasible, names, sizing
from hpc_cep.results.audit import audit
from hpc_cep.results.progress import reporting
from hpc_cep.results.record import record_invocation
from hpc_cep.results.summary import Summary, write_results
from hpc_cep.results.write import write_json
from hpc_cep.solve.problem import Problem

log = logging.getLogger(__name__)
_OWN_FILES = (
    names.CASE, *names.RESULTS, names.PROGRESS, names.RECORD, names.FIRM, checkpoint.CURRENT,
    checkpoint.PREVIOUS,
)  # fmt: skip
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def check(path: Path, overrides: Sequence[str]) -> list[str]:
    study = read_study(path, overrides)
    problem = Problem(study.case, study.solve.block_steps)
    method, reason = choice.choose(problem, study.solve)
    spokes = len(study.solve.spokes) if method == "ph" else 0
    lines = [f"{path} is valid.", *(f"Note: {note}" for note in study.case.notes)]
    lines += [*describe.case_lines(problem), f"Method: {method}: {reason}."]
    if study.solve.method != "auto":
        best, reason = choice.best(problem)
        lines.append(f"`auto` would pick {best}: {reason}.")
    return [*lines, *sizing.rank_lines(problem, method, spokes)]


def start(team: Team, study: Study, folder: Path, limits: Limits) -> Summary:
    """Nothing is written until the study has passed its checks."""
    _require_new(folder)
    problem = Problem(study.case, study.solve.block_steps)
    method, reason = choice.choose(problem, study.solve)
    study = replace(study, solve=study.solve.model_copy(update={"method": method}))
    opening = [*(f"Note: {note}" for note in study.case.notes), *describe.case_lines(problem)]
    opening.append(f"Method: {method}: {reason}.")
    with _holding(folder) as guard:
        _require_new(folder)
        write_stored(folder / names.CASE, study)
        return _with_comparison(team, study, folder, guard, limits, opening)


def resume(team: Team, folder: Path, limits: Limits) -> Summary:
    if not (folder / names.CASE).is_file():
        raise InputError(f"{folder}: there is no run to resume: it has no {names.CASE}")
    return _resume(team, read_stored(folder / names.CASE), folder, limits)


def start_or_resume(
    team: Team, path: Path, overrides: Sequence[str], folder: Path, limits: Limits
) -> Summary:
    """Resume only the study that is asked for. If its input is gone, the overrides must tell."""
    if not (folder / names.CASE).is_file():
        return start(team, read_study(path, overrides), folder, limits)
    stored = read_stored(folder / names.CASE)
    if not path.exists() and _without_gap(overrides) == _without_gap(stored.overrides):
        return _resume(team, stored, folder, limits, f"Note: {path} is gone; the run has a copy.")
    asked = read_study(path, overrides)
    free = {"gap", "method"} if asked.solve.method == "auto" else {"gap"}
    settings = [study.solve.model_dump(exclude=free) for study in (asked, stored)]
    if settings[0] != settings[1] or not same_case(asked.case, stored.case):
        raise InputError(
            f"{folder}: it holds a run of another study or with other settings; go on with that "
            "by `hpc-cep resume`, or choose another --out"
        )
    return _resume(team, stored, folder, replace(limits, gap=asked.solve.gap))


def _without_gap(overrides: Sequence[str]) -> list[str]:
    return [override for override in overrides if not override.startswith("solve.gap=")]


def _resume(team: Team, study: Study, folder: Path, limits: Limits, *opening: str) -> Summary:
    choice.require_solver(study.solve)
    with _holding(folder) as guard:
        return _with_comparison(team, study, folder, guard, limits, opening)


def _require_new(folder: Path) -> None:
    if taken := [name for name in _OWN_FILES if (folder / name).exists()]:
        raise InputError(
            f"{folder}: it already holds {taken[0]}; go on with `hpc-cep resume`, or choose "
            "another --out"
        )


@contextmanager
def _holding(folder: Path) -> Iterator[Guard]:
    """Make and lock the run directory, and explain any failure to write in it."""
    guard = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder) as guard:
            yield guard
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


def _with_comparison(
    team: Team, study: Study, folder: Path, guard: Guard, limits: Limits, opening: Sequence[str]
) -> Summary:
    """Solve the study and then, if it asks for that, the same with every tranche firm."""
    team.watch.run_folder = folder
    record_invocation(folder, study, team, limits.gap)
    with threadpool_limits(1):
        summary = _solve(team, study, folder, guard, limits, opening)
        if not (study.solve.compare_firm and has_flexible_tranches(study.case)):
            return summary
        other: Summary = {"status": "stopped", "objective": None, "lower_bound": None}
        if summary["status"] != "stopped":
            firm, inner = replace(study, case=with_firm_loads(study.case)), folder / names.FIRM
            if not (inner / names.CASE).exists():
                inner.mkdir(exist_ok=True)
                write_stored(inner / names.CASE, firm)
            limits = Limits(time.monotonic(), limits.ends, summary["target_gap"])
            try:
                other = _solve(team, firm, inner, guard, limits, ["With every tranche firm:"])
            except InfeasibleError:
                other["status"] = "infeasible"
            except NoPlanError:
                pass
    summary["firm"] = _saving(summary, other)
    write_json(folder / names.SUMMARY, summary)
    with reporting(folder):
        log.info("%s", describe.saving_line(summary["firm"]))
    return summary


def _saving(flexible: Summary, firm: Summary) -> Summary:
    """Each optimum lies between its bounds, and firm load can never be the cheaper."""

    def difference(firm_key: str, flexible_key: str) -> float | None:
        pair = firm[firm_key], flexible[flexible_key]
        return None if None in pair else pair[0] - pair[1]

    return {key: firm[key] for key in ("status", "objective", "lower_bound")} | {
        "saving": difference("objective", "objective"),
        "saving_at_least": max(difference("lower_bound", "objective") or 0.0, 0.0),
        "saving_at_most": difference("objective", "lower_bound"),
    }


def _solve(
    team: Team, study: Study, folder: Path, guard: Guard, limits: Limits, opening: Sequence[str]
) -> Summary:
    with reporting(folder) as progress:
        for line in opening:
            log.info("%s", line)
        if isfinite(left := team.watch.stops_at - time.monotonic()):
            log.info("This job stops in %.0f s at the latest, ahead of Slurm's time limit.", left)
        keeper = Keeper(folder, stored_digest(folder / names.CASE), guard)
        driver = Driver(team, study, choice.hub(study.solve.method), keeper, limits)
        progress.begin(driver.board)
        ending = driver.run(progress.iteration)
        share = keeper.seconds / (time.monotonic() - limits.began)
        log.debug("Checkpoints: %d, in %.2f%% of the time.", keeper.saves, 100 * share)
        if ending is Ending.SIGNAL:
            raise team.watch.stopped()
        summary = write_results(driver, ending, folder, guard)
        if ending is Ending.INFEASIBLE:
            context, cuts = driver.context, driver.board.cuts.since(0)
            raise InfeasibleError(infeasible.explain(context.problem, cuts, context.deadline))
        if summary["objective"] is None:
            cause = "it stalled" if ending is Ending.STALLED else "the limit was reached"
            raise NoPlanError(f"{cause} with no plan yet; the checkpoint in {folder} is kept")
        findings = audit(folder)
        if findings.violations:
            raise RunError("\n  ".join(["the plan fails its audit:", *findings.violations]))
        for warning in findings.warnings:
            log.warning("%s", warning)
        for line in (*describe.result_lines(summary), f"The results are in {folder}."):
            log.info("%s", line)
        return summary
