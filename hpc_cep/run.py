"""A run from its input to its files, as the leading rank sees it."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from math import inf
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from hpc_cep.case.case import Study
from hpc_cep.errors import InfeasibleError, InputError, NoPlanError, RunError, SignalledError
from hpc_cep.formats.stored import read_stored, write_stored
from hpc_cep.formats.study import read_study
from hpc_cep.methods import choice
from hpc_cep.parallel import checkpoint
from hpc_cep.parallel.board import relative_gap
from hpc_cep.parallel.driver import Driver, Ending, Limits
from hpc_cep.parallel.team import Team
from hpc_cep.prepare.firm import has_flexible_tranches, with_firm_loads
from hpc_cep.results import describe, infeasible, names, sizing
from hpc_cep.results.audit import audit
from hpc_cep.results.progress import reporting
from hpc_cep.results.write import finite, write_plan, write_summary
from hpc_cep.solve.problem import Problem

log = logging.getLogger(__name__)
Summary = dict[str, Any]
_OWN_FILES = (
    names.CASE, names.SUMMARY, names.PLAN, names.OPERATION, names.SERVICE, names.PROGRESS,
    names.FIRM, checkpoint.CURRENT, checkpoint.PREVIOUS,
)  # fmt: skip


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
    if taken := [name for name in _OWN_FILES if (folder / name).exists()]:
        raise InputError(
            f"{folder}: it already holds {taken[0]}; go on with `hpc-cep resume`, or choose "
            "another --out"
        )
    problem = Problem(study.case, study.solve.block_steps)
    method, reason = choice.choose(problem, study.solve)
    study = replace(study, solve=study.solve.model_copy(update={"method": method}))
    _create(folder, study)
    opening = [*(f"Note: {note}" for note in study.case.notes), *describe.case_lines(problem)]
    return _with_comparison(team, study, folder, limits, [*opening, f"Method: {method}: {reason}."])


def resume(team: Team, folder: Path, limits: Limits) -> Summary:
    if not (folder / names.CASE).is_file():
        raise InputError(f"{folder}: there is no run to resume: it has no {names.CASE}")
    study = read_stored(folder / names.CASE)
    choice.require_solver(study.solve)
    return _with_comparison(team, study, folder, limits, [])


def _create(folder: Path, study: Study) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_stored(folder / names.CASE, study)
    except OSError as error:
        raise InputError(f"{folder}: it cannot be written: {error.strerror or error}") from None


def _with_comparison(
    team: Team, study: Study, folder: Path, limits: Limits, opening: list[str]
) -> Summary:
    """Solve the study and then, if it asks for that, the same with every tranche firm."""
    with threadpool_limits(1), team.host.catching_signals():
        summary = _solve(team, study, folder, limits, opening)
        if not (study.solve.compare_firm and has_flexible_tranches(study.case)):
            return summary
        other: Summary = {"status": "stopped", "objective": None, "lower_bound": None}
        if summary["status"] != "stopped":
            firm = replace(study, case=with_firm_loads(study.case))
            if not (folder / names.FIRM / names.CASE).exists():
                _create(folder / names.FIRM, firm)
            limits = Limits(time.monotonic(), limits.ends, summary["target_gap"])
            try:
                other = _solve(
                    team, firm, folder / names.FIRM, limits, ["With every tranche firm:"]
                )
            except InfeasibleError:
                other["status"] = "infeasible"
            except NoPlanError:
                pass
    summary["firm"] = _saving(summary, other)
    write_summary(folder, summary)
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


def _solve(team: Team, study: Study, folder: Path, limits: Limits, opening: list[str]) -> Summary:
    with reporting(folder) as progress:
        for line in opening:
            log.info("%s", line)
        driver = Driver(team, study, choice.hub(study.solve.method), folder, limits)
        progress.begin(driver.board)
        ending = driver.run(progress.iteration)
        if ending is Ending.SIGNAL:
            raise SignalledError(f"stopped by a signal; go on with `hpc-cep resume {folder}`")
        summary = _write_results(driver, ending, folder)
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


def _write_results(driver: Driver, ending: Ending, folder: Path) -> Summary:
    board, context = driver.board, driver.context
    objective = inf
    outcome: Summary = {"costs": {}, "emissions_t": None}
    if board.best is not None:
        totals = write_plan(folder, context.problem, board.best, context.pool.operate(board.best))
        objective = sum(totals.costs.values())
        board.offer(board.best, objective)  # which refuses a cost that is below the bound
        outcome = {"costs": totals.costs, "emissions_t": totals.emissions_t}
        outcome |= {"tranches": totals.tranches} if totals.tranches else {}
    lower, peaks = min(board.lower, objective), context.team.everywhere("peak_mb")
    if max(peaks) > (context.settings.rank_memory_mb or inf):
        log.warning(
            "Rank %d used %.0f MB, more than solve.rank_memory_mb. Only blocks can be set aside; "
            "the libraries, the case and the cuts cannot.",
            peaks.index(max(peaks)),
            max(peaks),
        )
    summary = {
        "format": names.FORMAT,
        "status": ending.value,
        "objective": finite(objective),
        "lower_bound": finite(lower),
        "gap": relative_gap(lower, objective, board.money),
        "target_gap": board.target,
        **outcome,
        "method": context.settings.method,
        "ranks": context.team.size,
        "iterations": board.iteration,
        "seconds": round(driver.seconds(), 3),
        "peak_mb": round(sum(peaks)),
        "version": version("hpc-cep"),
    }
    write_summary(folder, summary)
    return summary
