"""The sections that every plan has."""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.uncertainty import is_robust
from hpc_cep.case.years import is_dated, years
from hpc_cep.results import names
from hpc_cep.results.colours import BLUE, GREEN, GREY, ORANGE
from hpc_cep.results.reading import read_csv
from hpc_cep.results.report.grid import BRANCHES, Map
from hpc_cep.results.report.outcome import Outcome, objective_unit
from hpc_cep.results.report.page import (
    Chart,
    Part,
    Section,
    Table,
    bars,
    number,
    percent,
    rounded,
    series,
)
from hpc_cep.results.report.technologies import SUPPLY

NEW = "new branch", "#79b4f2"
_REINFORCED, _CLOSED, _LOAD = ("reinforced", "#8fd6ae"), ("closed or reduced", "#1d2733"), "#7d3cb5"
_MOST_POINTS = 1500


def grid(outcome: Outcome) -> Section:
    own, technologies = Map(outcome.grid), outcome.technologies
    for built in outcome.built:
        when = f" in {built.year}" * bool(built.year)
        note = f"{built.name}: {number(built.amount)} {built.unit}{when}"
        if built.table in BRANCHES:
            key = _CLOSED if built.closes else _REINFORCED if built.kind == "line" else NEW
            own.stroke(key, built.table, built.row, note, "dashed" if built.closes else "line")
            continue
        key = built.kind.replace("_", " "), _LOAD if built.table != "stores" else GREEN
        if built.table in SUPPLY:
            group = technologies.group(built.table, built.row)
            key = _CLOSED if built.closes else (f"new {group}", technologies.colours[group])
        size = built.amount / (4 if built.unit == "MWh" else 1)
        own.mark(key, outcome.case.buses_of(built.table)[built.row], size, note)
    share = outcome.grid.by_branch({t: outcome.share(f"{t}/at_limit") for t in BRANCHES})
    peak = outcome.grid.by_branch(outcome.highest)
    congestion = {"share": rounded(share, 3), "peak": rounded(peak, 3)}
    chart = own.chart("What is new, and where flows reach their limits", congestion=congestion)
    return Section("map", "The grid", [chart, *_about_positions(outcome), *_congested(outcome)])


def _about_positions(outcome: Outcome) -> list[str]:
    if not outcome.grid.is_geographic:
        return ["The layout is automatic, and says nothing about geography."]
    guessed = outcome.grid.guessed
    return [f"{guessed:,} buses have no coordinates, and stand by their neighbours."] * bool(
        guessed
    )


def _congested(outcome: Outcome) -> list[Part]:
    case, rows = outcome.case, []
    for table in BRANCHES:
        share = outcome.share(f"{table}/at_limit")
        cells = [case.column(table, column) for column in ("name", "from_bus", "to_bus")]
        rows += [(share[row], *(own[row] for own in cells)) for row in np.flatnonzero(share)]
    if not rows:
        return ["No branch reaches its limit."] * bool(outcome.grid.drawn.any())
    shown = [(*own, percent(share)) for share, *own in sorted(rows, reverse=True)]
    header = "Branch", "From", "To", "Time at its limit"
    return [Table(header, shown, 3, names.OPERATION, "Congested branches")]


def capacity(outcome: Outcome) -> Section | None:
    case, technologies = outcome.case, outcome.technologies

    def total(by_table: Any) -> Floats:
        return np.sum([technologies.summed(table, by_table(table)) for table in SUPPLY], axis=0)

    labels = case.derived(years).labels if is_dated(case) else ["With the plan"]
    plans = [outcome.plan.in_year(year) for year in range(len(labels))]
    existing = total(lambda t: case.column(t, "capacity_mw") * plans[0].standing(case, t))
    mw = np.array([existing, *(total(lambda t, p=plan: p.capacity(case, t)) for plan in plans)])
    energy = technologies.summed("generators", outcome.total["output"])
    used = [(at, name) for at, name in enumerate(technologies.names) if mw[:, at].max() > 1e-6]
    if not used:
        return None
    stacks = (series(name, technologies.colours[name], mw[:, at]) for at, name in used)
    rows = [
        (name, *map(number, (mw[0, at], mw[-1, at], energy[at] / 1e3 or None))) for at, name in used
    ]
    header = "Technology", "Existing, MW", f"{labels[-1]}, MW", "Generated in all, GWh"
    chart = bars("In service, by technology", "MW", ["Existing", *labels], stacks)
    return Section("capacity", "Capacity", [chart, Table(header, rows)])


def costs(outcome: Outcome) -> Section:
    summary, parts = outcome.summary, list[Part]()
    if outcome.unit == "$":
        by_part = {part.replace("_", " "): cost for part, cost in outcome.costs.items()}
        parts += _ranked("Cost by part", "$", by_part, BLUE)
    technologies, emitted = outcome.technologies, dict(outcome.emitted)
    generation = technologies.summed("generators", emitted.pop("generation"))
    tonnes = dict(zip(technologies.names, generation.tolist(), strict=True))
    for part, own in emitted.items():
        label = part.replace("_", " ")
        tonnes[label] = tonnes.get(label, 0.0) + float(own.sum())
    parts += _ranked("Emissions by source", "t", tonnes, GREY) or ["The study counts no emissions."]
    keys = "capital_cost", "operating_cost", "emissions_t"
    rows = [(str(y["year"]), *(number(y[key]) for key in keys)) for y in summary.get("years", [])]
    header = "Year", "Capital, $", "Operation, $", "Emissions, t"
    parts.append(Table(header, rows, caption="In one year, undiscounted"))
    return Section("costs", "Cost and emissions", parts)


def _ranked(caption: str, unit: str, values: dict[str, float], colour: str) -> list[Part]:
    least = 1e-9 * sum(map(abs, values.values())) + 1e-6
    kept = sorted((name for name in values if abs(values[name]) > least), key=lambda k: -values[k])
    one = series(caption.split()[0].lower(), colour, [values[name] for name in kept])
    return [bars(caption, unit, kept, [one])] if kept else []


def dispatch(outcome: Outcome) -> Section:
    caption = "Operation in the worst case" if is_robust(outcome.case) else "Operation by step"
    parts: list[Part] = [Chart("dispatch", caption, outcome.days.spec(f"{outcome.unit}/MWh"))]
    if some := outcome.days.left_out():
        parts.append(f"This page holds {some}. All are in {names.OPERATION}.")
    return Section("dispatch", "Dispatch", parts)


def prices(outcome: Outcome) -> Section:
    hours, unit = outcome.total["priced"], f"{outcome.unit}/MWh"
    title = "Nodal prices" if outcome.unit == "$" else "Marginal emissions"
    if not hours.any():
        why = ": the corrections of N-1-1 are not chosen on cost"
        return Section(
            "prices", title, [f"There are none{why * outcome.case.settings.outages_in_turn}."]
        )
    mean = outcome.total["price"] / np.where(hours > 0, hours, np.nan)
    # A few buses behind a full line would leave all others one colour.
    ends = np.nanquantile(mean, [0.02, 0.98] if len(mean) > 100 else [0, 1])
    layer = {"unit": unit, "range": rounded(ends), "values": rounded(mean)}
    buses, figures = (
        outcome.case.names("buses"),
        (mean, outcome.lowest["price"], outcome.highest["price"]),
    )
    rows = [
        (buses[bus], *(number(own[bus]) for own in figures))
        for bus in np.argsort(-mean, kind="stable") if hours[bus]
    ]  # fmt: skip
    words = (
        f"What the last MWh at a bus {'costs' if outcome.unit == '$' else 'emits'} in operation. "
        "The plan and any commitment are held fixed, so they do not pay back investment."
    )
    if outcome.priced_by_block:
        words += (
            " They are approximate: each block of steps keeps its storage levels at both ends, and "
            "its share of any yearly limit."
        )
    if outcome.case.settings.scheduled_ties:
        words += " The ties keep their schedule, which can make prices near them extreme."
    table = Table(("Bus", f"Mean, {unit}", "Lowest", "Highest"), rows, 1, names.OPERATION)
    chart = Map(outcome.grid).chart("Mean over time and scenarios", prices=layer)
    return Section("prices", title, [words, chart, table])


def bounds(folder: Path, case: Case, summary: dict[str, Any]) -> Section | None:
    if not (folder / names.PROGRESS).exists():
        return None
    columns = ["seconds", "objective", "lower_bound"]
    history = read_csv(folder / names.PROGRESS)[columns].to_numpy(float)
    if "seconds" in summary:
        history = np.vstack([history, np.array([summary[key] for key in columns], float)])
    if not np.isfinite(history[:, 1:]).any():
        return None
    kept = np.unique(np.linspace(0, len(history) - 1, _MOST_POINTS).round().astype(int))
    seconds, upper, lower = history[kept].T
    last = [own[np.isfinite(own)][-1] for own in (lower, upper) if np.isfinite(own).any()]
    room = max(3 * (last[-1] - last[0]), 0.05 * abs(last[-1]))  # the first plans are far dearer
    window = np.clip(
        [np.nanmin([lower, upper]), np.nanmax([lower, upper])], last[0] - room, last[-1] + room
    )
    drawn = [
        series(name, colour, own, 8, x=rounded(seconds, 6), stepped=True)
        for name, colour, own in (("Best plan", BLUE, upper), ("Proven lower bound", ORANGE, lower))
    ]  # fmt: skip
    spec = {
        "across": "Seconds",
        "up": objective_unit(case),
        "range": rounded(window, 8),
        "series": drawn,
    }
    chart = Chart("lines", "The optimum lies between the two lines", spec)
    return Section("bounds", "Bounds against time", [chart])
