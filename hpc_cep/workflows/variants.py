"""Side runs of a changed case, and the proven difference between two runs' optima."""

import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from math import inf
from pathlib import Path

from hpc_cep.case.case import Case, CheckedStudy
from hpc_cep.errors import InfeasibleError, InputError, NoPlanError
from hpc_cep.files import replacing_together
from hpc_cep.formats.stored import case_digest, read_stored
from hpc_cep.formats.text import write_csv
from hpc_cep.results import names
from hpc_cep.results.reading import read_json
from hpc_cep.results.summary import Summary
from hpc_cep.results.write import finite, write_json
from hpc_cep.workflows import choice
from hpc_cep.workflows.invocation import Invocation, is_finished, require_audit

BOUNDS = "status", "objective", "lower_bound"
WITHOUT_PLAN = (
    "format", "status", "objective", "lower_bound", "gap", "target_gap", "costs", "emissions_t",
    "method", "ranks", "iterations", "seconds", "peak_mb", "version",
)  # fmt: skip
"""The keys of a summary that has no plan."""
NOT_STARTED: Summary = {"status": "stopped", "objective": None, "lower_bound": None}


def solve_variant(
    invocation: Invocation, study: CheckedStudy, folder: Path, heading: str, prices: bool = False
) -> Summary:
    """Solve a study to its gap in a side run, and return the summary, whether or not it has a plan.

    A run that is in `folder` already is kept if it is finished, and else resumed. If the study's
    method cannot solve it, `auto` picks one. It has shadow prices only if `prices`.
    """
    if _holds_another(folder, study.case):
        raise InputError(f"{folder}: it holds a run of another study; remove it, or move it away")
    known = read_json(folder / names.SUMMARY)
    if "cause" in known or is_finished(invocation.comm, folder, study.solve.gap):
        return known
    if time.monotonic() >= invocation.limits.ends:
        return (known or NOT_STARTED) | {"status": "stopped"}
    if (folder / names.CASE).exists():  # its checkpoint is of the method that it began with
        settings = read_stored(folder / names.CASE).solve
    else:
        settings = study.solve.model_copy(update={"method": _able_method(invocation, study)})
    try:
        return invocation.beside(
            replace(study, solve=settings), folder, study.solve.gap, heading, prices
        )
    except (InfeasibleError, NoPlanError):
        return read_json(folder / names.SUMMARY) or NOT_STARTED


def totals_of(summaries: Sequence[Summary], more_seconds: float = 0.0) -> Summary:
    """Return the iterations, the time and the peak memory of a run that is made of side runs."""
    return {
        "iterations": sum(own.get("iterations", 0) for own in summaries),
        "seconds": round(sum(own.get("seconds", 0.0) for own in summaries) + more_seconds, 3),
        "peak_mb": max((own.get("peak_mb", 0) for own in summaries), default=0),
    }


def adopt_results(invocation: Invocation, side: Path, folder: Path, summary: Summary) -> None:
    """Copy a side run's result files to the run in `folder`, with this summary, and audit them."""
    with replacing_together(folder, names.RESULTS) as scratch:
        for name in set(names.RESULTS) - {names.REPORT, names.SUMMARY}:
            if (side / name).exists():
                shutil.copyfile(side / name, scratch / name)
        write_json(scratch / names.SUMMARY, summary)
        invocation.guard()
    header = "iteration", "seconds", "lower_bound", "objective"
    row = [summary[key] for key in ("iterations", *header[1:])]
    write_csv(folder / names.PROGRESS, header, [row])
    require_audit(invocation.comm, folder, summary)


def _holds_another(folder: Path, case: Case) -> bool:
    """Return whether a folder holds a run whose case is not this one."""
    stored = folder / names.CASE
    return stored.exists() and case_digest(read_stored(stored).case) != case_digest(case)


def discard_outdated(folder: Path, case: Case) -> None:
    """Remove a side run that was fixed to other decisions than this case is."""
    if _holds_another(folder, case):
        discard(folder)


def discard(folder: Path) -> None:
    """Remove a side run, if it is there."""
    if folder.exists():
        outdated = folder.with_name(folder.name + ".part")  # so no half of a run stays behind
        shutil.rmtree(outdated, ignore_errors=True)
        # NFS keeps a file for as long as it is open, as case.h5 may be, and so its folder too.
        shutil.rmtree(folder.replace(outdated), ignore_errors=True)


def _able_method(invocation: Invocation, study: CheckedStudy) -> str:
    model = invocation.model(study)
    try:
        return choice.choose(model, study.solve)[0]
    except InputError:
        return choice.automatic(model, study.solve)[0]


def difference(dearer: Summary, cheaper: Summary, ordered: bool = True) -> Summary:
    """Return by how much one run's optimum exceeds another's, and the range that is proven.

    Each optimum lies between its run's bounds. If the runs are `ordered`, every plan of the first
    is a plan of the second, so the difference is not below zero. An unknown end is None.
    """
    floor = 0.0 if ordered else -inf
    low, high = (
        -inf if own["lower_bound"] is None else own["lower_bound"] for own in (dearer, cheaper)
    )
    figures = {
        "value": dearer["objective"] - cheaper["objective"],
        "at_least": low - cheaper["objective"],
        "at_most": dearer["objective"] - high,
    }
    return {key: finite(max(value, floor)) for key, value in figures.items()}
