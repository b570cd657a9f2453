"""`frontier`: one study planned under a range of emissions penalties, and a range of taxes."""

import time
from contextlib import suppress
from dataclasses import replace
from math import inf
from pathlib import Path

import numpy as np

from hpc_cep.case.case import Case, CheckedStudy
from hpc_cep.case.draft import frame
from hpc_cep.case.market import obstacle_to_market, with_penalty
from hpc_cep.case.schema import TABLES
from hpc_cep.errors import InputError, NoPlanError
from hpc_cep.formats.stored import read_stored
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.frontier import PENALTY, TAX, FrontierPoint, write_frontier
from hpc_cep.results.reading import read_csv
from hpc_cep.results.report import write_report
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.workflows import choice
from hpc_cep.workflows.earlier_run import require_run_to_start_from
from hpc_cep.workflows.invocation import holding, is_finished, say
from hpc_cep.workflows.refinement import without_refinement
from hpc_cep.workflows.runs import require_same, resume, start

_MOST_PRICES = 1000


def parse_prices(flag: str, text: str) -> list[float]:
    """Parse a flag's comma-separated prices and FIRST:LAST:COUNT ranges into a sorted list."""
    found: list[float] = []
    try:
        for piece in filter(str.strip, text.split(",")):
            first, last, count = piece.split(":") if ":" in piece else (piece, piece, "1")
            ends = float(first), float(last)
            if not (all(0 <= end < inf for end in ends) and 0 < int(count) <= _MOST_PRICES):
                raise ValueError
            found += np.linspace(*ends, int(count)).tolist()
    except ValueError:
        raise InputError(
            f"{flag} {text}: give prices from 0 in $/t, such as 0,50,200, or up to {_MOST_PRICES} "
            "evenly spaced ones as FIRST:LAST:COUNT"
        ) from None
    return sorted({float(f"{price + 0.0:.6g}") for price in found})


def frontier(
    comm: Communicator,
    study: CheckedStudy,
    penalties: list[float],
    taxes: list[float],
    out: Path,
    limits: RunLimits,
    start_from: Path | None = None,
) -> None:
    """Solve the study at each penalty and tax, and write the cost-emissions frontier to `out`.

    Each point is an ordinary run in `out`. Runs that are there already are kept or resumed. New
    ones start from `start_from`: a run, or an earlier frontier.
    """
    points = [FrontierPoint(PENALTY, price) for price in penalties]
    points += [FrontierPoint(TAX, tax) for tax in taxes]
    _check_request(study, points, out)
    new = [point for point in points if not (out / point.name / names.CASE).exists()]
    sources = {} if start_from is None else {own: _source(start_from, own) for own in new}
    with holding(out):
        comm.watchdog.again = "the same command"
        cost_only: list[Path] = []
        for number, point in enumerate(points, start=1):
            if time.monotonic() >= limits.ends:
                break
            own, folder = _study_at(study, point), out / point.name
            say(out, [f"Point {number} of {len(points)}: a {point.policy} of {point.price:g} $/t."])
            side_runs = cost_only if point.policy == PENALTY else []
            with suppress(NoPlanError):
                _run_point(comm, own, folder, limits, side_runs, sources.get(point))
            if not cost_only and is_finished(comm, folder / names.COST_ONLY, own.solve.gap):
                cost_only = [folder / names.COST_ONLY]
            comm.watchdog.run_folder = out
        table = write_frontier(out, points)
        write_report(out)
        if left := sum(status not in ("optimal", "stalled") for status in table.status):
            say(out, [f"{left} of {len(points)} points are unfinished; the same command goes on."])
        if table.emissions_t.isna().all():
            raise NoPlanError("the limit was reached with no plan yet")
        say(out, [f"Wrote {names.FRONTIER_TABLE}, {names.FRONTIER_PLOT} and {out / names.REPORT}."])


def _check_request(study: CheckedStudy, points: list[FrontierPoint], out: Path) -> None:
    """Raise InputError, before any solve, if a point cannot be solved or `out` has other runs."""
    if not points:
        raise InputError("give at least one price in --penalties or --taxes")
    if (out / names.CASE).exists():
        raise InputError(f"{out}: it holds a run; choose another --out")
    if points[0].policy == PENALTY and (what := obstacle_to_market(study.case)):
        raise InputError(f"a penalty cannot be combined with {what}; give --penalties ''")
    if study.case.settings.objective != "cost":
        raise InputError("frontier weighs emissions against cost; set model.objective to 'cost'")
    for point in {point.policy: point for point in points}.values():
        own = _study_at(study, point)
        choice.choose(ExpansionModel(own.case, own.solve.block_steps), own.solve)
    for point in points:
        if (stored := out / point.name / names.CASE).exists():
            require_same(_study_at(study, point), read_stored(stored), stored.parent)


def _source(earlier: Path, point: FrontierPoint) -> Path:
    """Return the run that a point starts from: `earlier` itself, or a point of that frontier.

    That point has the same policy if any has, and then the nearest price.
    """
    if not (earlier / names.CASE).exists() and (earlier / names.FRONTIER_TABLE).is_file():
        table = read_csv(earlier / names.FRONTIER_TABLE)
        distances = [
            (own.policy != point.policy, abs(own.price - point.price), own.run)
            for own in table.itertuples()
            if (earlier / own.run / names.CASE).is_file()
        ]
        earlier = earlier / min(distances)[-1] if distances else earlier
    require_run_to_start_from(earlier)
    return earlier


def _study_at(study: CheckedStudy, point: FrontierPoint) -> CheckedStudy:
    """Return the study with one point's penalty or tax, and a method that can solve it."""
    method: str = "auto" if study.solve.method == "gradient" else study.solve.method
    if point.policy == PENALTY:
        case = with_penalty(study.case, point.price)
        method = "auto" if case.settings.central_dispatch else "gradient"
    else:
        case = _with_tax(with_penalty(study.case, 0.0), point.price)
    settings = study.solve.model_copy(update={"method": method, "compare_firm": False})
    return without_refinement(replace(study, case=case, solve=settings))


def _with_tax(case: Case, tax: float) -> Case:
    """Return the case with a CO2 price of `tax` added, on top of any that it has."""
    name = TAX
    while name in case.names("policies"):
        name += "+"
    policy = {"kind": "co2_price", "value": float(tax), "scope": "scenario"}
    row = {"name": name, **policy, "origin": "--taxes"}
    rows = frame(TABLES["policies"], [*case.tables["policies"].to_dict("records"), row])
    return replace(case, tables={**case.tables, "policies": rows})


def _run_point(
    comm: Communicator,
    study: CheckedStudy,
    folder: Path,
    limits: RunLimits,
    side_runs: list[Path],
    start_from: Path | None,
) -> None:
    """Start one point's run in `folder`, or resume it if it is there and unfinished."""
    limits = replace(limits, began=time.monotonic())
    if not (folder / names.CASE).exists():
        start(comm, study, folder, limits, side_runs, start_from=start_from)
    elif not is_finished(comm, folder, study.solve.gap):
        resume(comm, folder, replace(limits, gap=study.solve.gap))
