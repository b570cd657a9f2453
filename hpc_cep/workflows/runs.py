"""Check a study, or start or resume its run, on the root rank."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from numbers import Real
from pathlib import Path

from hpc_cep.case.case import Case, CheckedStudy
from hpc_cep.case.cautions import format_note
from hpc_cep.case.forced_outages import has_forced_outages, without_outage_data
from hpc_cep.case.reliability_targets import has_open_targets
from hpc_cep.errors import InputError
from hpc_cep.files import copy_folder
from hpc_cep.formats.stored import case_digest, read_stored, write_stored
from hpc_cep.formats.study import read_study
from hpc_cep.formats.time_settings import period_days, time_keys, with_representatives
from hpc_cep.model.assemble import COMPONENTS
from hpc_cep.model.component import Component
from hpc_cep.prepare.periods import representatives_in
from hpc_cep.results import describe, names
from hpc_cep.results.reading import read_json, read_run
from hpc_cep.results.summary import Summary
from hpc_cep.results.waiting import showing_progress
from hpc_cep.runtime import checkpoint, launcher
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.settings import METHOD_NAMES
from hpc_cep.workflows import choice, earlier_run, sizing
from hpc_cep.workflows.invocation import Invocation, holding
from hpc_cep.workflows.myopic import plan_myopically, window_lines
from hpc_cep.workflows.reading_on_ranks import read_on_ranks
from hpc_cep.workflows.refinement import is_refined, refine

log = logging.getLogger(__name__)
_OWN_FILES = (
    names.CASE, *names.RESULTS, names.PROGRESS, names.RECORD, *names.SIDE_RUNS,
    checkpoint.CURRENT, checkpoint.PREVIOUS,
)  # fmt: skip


def limits_of(
    comm: Communicator, began: float, gap: float | None, time_limit: float | None
) -> RunLimits:
    """Validate --gap and --time-limit as a run's limits, and tell the watchdog Slurm's deadline."""
    if gap is not None and not (isinstance(gap, Real) and 0 <= gap < 1):
        raise InputError(f"--gap {gap}: give a fraction from 0 to below 1; 0.005 is 0.5%")
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise InputError(f"--time-limit {time_limit}: give a number of seconds above 0")
    stop, kill = (time.monotonic() + seconds for seconds in launcher.seconds_left())
    comm.watchdog.killed_at, comm.watchdog.stops_at = kill, stop
    return RunLimits(began, began + float(time_limit or inf), None if gap is None else float(gap))


def solve_overrides(method: str | None, gap: float | None) -> list[str]:
    """Return the --method and --gap that are given as `solve.KEY=VALUE` overrides."""
    if method not in (None, *METHOD_NAMES):
        raise InputError(
            f"--method {method}: choose {', '.join(METHOD_NAMES[:-1])} or {METHOD_NAMES[-1]}"
        )
    given = ("method", method), ("gap", None if gap is None else float(gap))
    return [f"solve.{key}={value!r}" for key, value in given if value is not None]


def check(path: Path, overrides: Sequence[str]) -> list[str]:
    """Validate an input, and return lines on its size, its method and the ranks that it can use."""
    lines, needs = examine(path, overrides)
    return [*lines, needs.duration_line(), *needs.lines]


@showing_progress("checking")
def examine(path: Path, overrides: Sequence[str]) -> tuple[list[str], sizing.Sizing]:
    """Validate an input, and return lines on its size and its method, and what its run needs."""
    study = read_study(path, overrides)
    log.debug("Cutting the study into blocks, and estimating its size.")
    model = choice.compiled(study.case, study.solve)
    method, reason = choice.choose(model, study.solve)
    lines = [f"{path} is valid.", *map(format_note, study.case.notes)]
    lines += [*describe.case_lines(model), *window_lines(study.case)]
    lines.append(f"Method: {method}: {reason}.")
    if study.solve.method != "auto":
        best, reason = choice.automatic(model, study.solve)
        lines.append(f"`auto` would pick {best}: {reason}.")
    return lines, sizing.estimate(model, study.solve, method)


def start(
    comm: Communicator,
    study: CheckedStudy,
    folder: Path,
    limits: RunLimits,
    side_runs: Sequence[Path] = (),
    components: Sequence[Component] = COMPONENTS,
    start_from: Path | None = None,
) -> Summary:
    """Solve a study in a new run directory. Nothing is written until it has passed its checks.

    `side_runs` are those of another run that this one would only repeat, and are copied.
    `start_from` is an earlier run, whose plan and cuts this one starts from.
    """
    _require_new(folder)
    if start_from is not None:
        earlier_run.require_usable(start_from, folder)
    model = choice.compiled(study.case, study.solve, components)
    method, reason = choice.choose(model, study.solve)
    if study.full is not None:
        study = replace(study, full=replace(study.full, method=study.solve.method))
    study = replace(study, solve=choice.settled(model, study.solve, method, comm.size))
    opening = [*map(format_note, study.case.notes), *describe.case_lines(model)]
    opening += [*window_lines(study.case), f"Method: {method}: {reason}."]
    del model
    with holding(folder) as guard:
        _require_new(folder)
        earlier_run.keep_copy(start_from, folder)
        study = write_stored(folder / names.CASE, study)  # which lets go of the series
        for side in side_runs:
            copy_folder(side, folder / side.name)
        return _carry_out(Invocation(comm, guard, limits, components), study, folder, opening)


def resume(
    comm: Communicator,
    folder: Path,
    limits: RunLimits,
    study: CheckedStudy | None = None,
    opening: Sequence[str] = (),
    components: Sequence[Component] = COMPONENTS,
) -> Summary:
    """Resume the run in `folder`, logging `opening` first. `study` saves reading it again."""
    study = study or read_run(folder)
    if names.ALTERNATIVE in read_json(folder / names.SUMMARY):
        raise InputError(
            f"{folder}: it holds a near-optimal alternative, which resuming would replace by the "
            "least-cost plan; resume the run that it came from"
        )
    choice.require_solver(study.solve)
    with holding(folder) as guard:
        return _carry_out(Invocation(comm, guard, limits, components), study, folder, opening)


def _carry_out(
    invocation: Invocation, study: CheckedStudy, folder: Path, opening: Sequence[str]
) -> Summary:
    """Solve a study in its locked run directory: by windows or by rounds, if it needs those."""
    solve: Callable[[Invocation, CheckedStudy, Path], Summary] = Invocation.solve_with_comparisons
    if study.case.settings.foresight_years is not None:
        solve = plan_myopically
    elif has_open_targets(study.case):
        from hpc_cep.workflows.reliable_plans import plan_reliably  # which imports Numba

        solve = plan_reliably
    if is_refined(study):
        solve = partial(refine, solve)
    return invocation.carry_out(study, folder, opening, solve)


def start_or_resume(
    comm: Communicator,
    path: Path,
    overrides: Sequence[str],
    folder: Path,
    limits: RunLimits,
    start_from: Path | None = None,
) -> Summary:
    """Start a run of the input at `path`, or resume it if `folder` holds that same study.

    If the input is gone, the stored study counts as the same when its overrides are.
    """
    if not path.exists() and (folder / names.CASE).is_file():
        stored = read_stored(folder / names.CASE)
        if _without_gap(overrides) == _without_gap(stored.overrides):
            note = f"Note: {path} is gone; the run has a copy."
            return resume(comm, folder, limits, stored, [note])
    return go_on(comm, read_on_ranks(comm, path, overrides), folder, limits, start_from)


def go_on(
    comm: Communicator,
    asked: CheckedStudy,
    folder: Path,
    limits: RunLimits,
    start_from: Path | None = None,
) -> Summary:
    """Start a run of the study, or resume it if the folder holds this very study."""
    if not (folder / names.CASE).is_file():
        handed = [asked]  # so that `start` holds the last reference to the series
        del asked
        return start(comm, handed.pop(), folder, limits, start_from=start_from)
    require_same(asked, stored := read_stored(folder / names.CASE), folder)
    note = f"Note: the run has started already, so {start_from} is not read."
    opening = [] if start_from is None else [note]
    limits = replace(limits, gap=asked.solve.gap)
    del asked
    return resume(comm, folder, limits, stored, opening)


def require_same(asked: CheckedStudy, stored: CheckedStudy, folder: Path) -> None:
    """Raise InputError unless the stored study is the one asked for, apart from its gap.

    Settings that were left to be chosen automatically may differ too.
    """
    free = {"gap"} | {key for key, value in asked.solve if value == "auto"}
    free |= {"block_steps"} if asked.solve.block_steps is None else set()
    if is_refined(stored) and _has_same_series(asked, stored):
        # The stored case has the periods of the run's last round.
        stands_for = representatives_in(stored.case, period_days(stored))
        asked = replace(asked, case=with_representatives(asked, stands_for))
    settings = [study.solve.model_dump(exclude=free) for study in (asked, stored)]
    # Earlier releases read RTS-GMLC without its outage rates, which no plan of theirs depends on.
    case = asked.case if has_forced_outages(stored.case) else without_outage_data(asked.case)
    other = stored.case if case is asked.case else without_outage_data(stored.case)
    # Earlier releases kept no full series.
    same = settings[0] == settings[1] and (stored.full is None or _has_same_series(asked, stored))
    if not same or _problem_digest(case) != _problem_digest(other):
        raise InputError(
            f"{folder}: it holds a run of another study or with other settings; go on with that "
            "by `hpc-cep resume`, or choose another --out"
        )


def _has_same_series(asked: CheckedStudy, stored: CheckedStudy) -> bool:
    """Return whether two studies have the same full series, and shorten it in the same way."""
    if asked.full is None or stored.full is None or time_keys(asked) != time_keys(stored):
        return False
    return case_digest(asked.full.case) == case_digest(stored.full.case)


def _problem_digest(case: Case) -> str:
    """Return a case's digest without `limits.is_policy` and `limits.unit`, which older runs lack.

    Neither column changes the problem.
    """
    limits = case.tables["limits"].assign(is_policy=False, unit="")
    return case_digest(replace(case, tables={**case.tables, "limits": limits}))


def _without_gap(overrides: Sequence[str]) -> list[str]:
    return [override for override in overrides if not override.startswith("solve.gap=")]


def _require_new(folder: Path) -> None:
    """Raise InputError if the folder already holds any file of a run."""
    numbered = (folder.glob(f"{prefix}[0-9]*") for prefix in names.NUMBERED)
    windows = sorted(path.name for paths in numbered for path in paths)
    if taken := [name for name in (*_OWN_FILES, *windows) if (folder / name).exists()]:
        raise InputError(
            f"{folder}: it already holds {taken[0]}; go on with `hpc-cep resume`, or choose "
            "another --out"
        )
