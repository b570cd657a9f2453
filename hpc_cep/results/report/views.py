"""The report's sections that every plan has."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.uncertainty import is_robust
from hpc_cep.case.years import is_dated, years
from hpc_cep.results import names
from hpc_cep.results.audit.plan import Plan
from hpc_cep.results.colours import BLUE, GREEN, GREY, ORANGE
from hpc_cep.results.reading import read_csv
from hpc_cep.results.report.charts import (
    Chart,
    Spec,
    bar_chart,
    choice_of,
    evenly_spaced,
    rounded,
    series,
)
from hpc_cep.results.report.data import Built, ReportData, objective_unit
from hpc_cep.results.report.grid import BRANCHES, Map
from hpc_cep.results.report.nodes import ROOT
from hpc_cep.results.report.page import PageSection, PageTable, Part
from hpc_cep.results.report.technologies import SUPPLY
from hpc_cep.results.report.text import number, percent

NEW = "new branch", "#79b4f2"
_REINFORCED, _CLOSED, _LOAD = ("reinforced", "#8fd6ae"), ("closed or reduced", "#1d2733"), "#7d3cb5"
_MOST_POINTS, _MOST_MARKS = 1500, 15_000
_MAP_CAPTION = "What is new, and where flows reach their limits"


def grid_section(data: ReportData) -> PageSection:
    """Return the section that maps what is built and where the grid is congested."""
    share = data.grid.by_branch({t: data.time_share(f"{t}/at_limit") for t in BRANCHES})
    peak = data.grid.by_branch(data.highest)
    congestion = {"share": rounded(share, 3), "peak": rounded(peak, 3)}
    if data.tree.times:
        maps = _maps_by_branch(data, congestion)
    else:
        maps = [_map_of(data, data.built).chart(_MAP_CAPTION, congestion=congestion)]
    return PageSection("map", "The grid", [*maps, *_position_notes(data), *_congestion_table(data)])


def _maps_by_branch(data: ReportData, congestion: Spec) -> list[Part]:
    """Return a map with a menu: what is decided now, or all that is built on the way to a leaf."""
    tree, case = data.tree, data.case
    longest = max(sum(len(data.built_at[node]) for node in leaf.path) for leaf in tree.leaves)
    leaves, maps = tree.likeliest_leaves(_MOST_MARKS // max(longest, 1)), []
    for name, path in (("What is decided now", (ROOT,)), *((n.title, n.path) for n in leaves)):
        decisions = [built for node in path for built in data.built_at[node]]
        absent = {table: np.full(case.count(table), table == "circuits") for table in BRANCHES}
        absent["links"] = case.column("links", "capacity_mw") == 0
        for built in (built for built in decisions if built.table in BRANCHES):
            absent[built.table][built.row] = False
        hidden = np.flatnonzero(data.grid.by_branch(absent)).tolist()
        maps.append((name, _map_of(data, decisions).chart(_MAP_CAPTION, absent=hidden)))
    words = "Congestion is measured over all scenarios together, whichever plan is shown."
    chart = choice_of("Plan", maps, congestion=congestion)
    return [chart, *tree.notes_on_omissions(leaves), *[words] * bool(data.grid.drawn.any())]


def _map_of(data: ReportData, decisions: list[Built]) -> Map:
    """Return a map with these decisions marked on it."""
    own, technologies = Map(data.grid), data.technologies
    for built in decisions:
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
        own.mark(key, data.case.buses_of(built.table)[built.row], size, note)
    return own


def _position_notes(data: ReportData) -> list[str]:
    """Return a note if the map's bus positions are automatic or partly guessed."""
    if not data.grid.is_geographic:
        return ["The layout is automatic, and says nothing about geography."]
    note = f"{data.grid.guessed:,} buses have no coordinates, and stand by their neighbours."
    return [note] if data.grid.guessed else []


def _congestion_table(data: ReportData) -> list[Part]:
    """Return a table of the branches that reach their limits, or a sentence that none does."""
    case, rows = data.case, []
    for table in BRANCHES:
        share = data.time_share(f"{table}/at_limit")
        cells = [case.column(table, column) for column in ("name", "from_bus", "to_bus")]
        rows += [(share[row], *(own[row] for own in cells)) for row in np.flatnonzero(share)]
    if not rows:
        return ["No branch reaches its limit."] * bool(data.grid.drawn.any())
    shown = [(*own, percent(share)) for share, *own in sorted(rows, reverse=True)]
    header = "Branch", "From", "To", "Time at its limit"
    return [PageTable(header, shown, 3, names.OPERATION, "Congested branches")]


def capacity_section(data: ReportData) -> PageSection | None:
    """Return the section on capacity and generation by technology, if there is any capacity."""
    case, technologies, tree = data.case, data.technologies, data.tree
    labels = case.derived(years).labels if is_dated(case) else ["With the plan"]
    mean = _capacities(data, data.mean_plan)
    by_leaf = {n: _capacities(data, data.plan.in_scenario(n.scenarios[0])) for n in tree.leaves}
    every = np.array(list(by_leaf.values()))
    used = [(k, name) for k, name in enumerate(technologies.names) if every[..., k].max() > 1e-6]
    if not used:
        return None

    def bars(mw: Floats) -> Chart:
        stacks = (series(name, technologies.colours[name], mw[:, at]) for at, name in used)
        return bar_chart("In service, by technology", "MW", ["Existing", *labels], stacks)

    gwh = technologies.summed("generators", data.total["output"]) / 1e3
    gwh = np.where(gwh == 0, np.nan, gwh)
    parts: list[Part] = [bars(mean)]
    columns = {f"{labels[-1]}, MW": mean[-1], "Generated in all, GWh": gwh}
    if tree.times:
        leaves = tree.likeliest_leaves()
        charts = [(leaf.title, bars(by_leaf[leaf])) for leaf in leaves]
        chart = choice_of("Branch", [("Mean over the branches", bars(mean)), *charts])
        parts = [chart, *tree.notes_on_omissions(leaves)]
        columns = {
            f"Mean in {labels[-1]}, MW": mean[-1], "Least of any branch": every[:, -1].min(axis=0),
            "Most": every[:, -1].max(axis=0), "Expected generation in all, GWh": gwh,
        }  # fmt: skip
    rows = [(name, *(number(own[at]) for own in (mean[0], *columns.values()))) for at, name in used]
    table = PageTable(("Technology", "Existing, MW", *columns), rows)
    return PageSection("capacity", "Capacity", [*parts, table])


def _capacities(data: ReportData, plan: Plan) -> Floats:
    """Return the MW of each technology that exist at first, and then that serve in each year."""
    case, technologies = data.case, data.technologies

    def by_technology(by_table: Any) -> Floats:
        return np.sum([technologies.summed(table, by_table(table)) for table in SUPPLY], axis=0)

    plans = [plan.in_year(year) for year in range(len(case.derived(years)))]
    existing = by_technology(lambda t: case.column(t, "capacity_mw") * plans[0].standing(case, t))
    return np.array([existing, *(by_technology(partial(own.capacity, case)) for own in plans)])


def costs_section(data: ReportData) -> PageSection:
    """Return the section on costs by part, emissions by source, and both by year."""
    summary, parts = data.summary, list[Part]()
    if data.tree.times:
        parts.append("These are means over all scenarios, weighted by their probabilities.")
    if data.unit == "$":
        by_part = {part.replace("_", " "): cost for part, cost in data.costs.items()}
        parts += _ranked_bars("Cost by part", "$", by_part, BLUE)
    technologies, emitted = data.technologies, dict(data.emitted)
    generation = technologies.summed("generators", emitted.pop("generation"))
    tonnes = dict(zip(technologies.names, generation.tolist(), strict=True))
    for part, own in emitted.items():
        label = part.replace("_", " ")
        tonnes[label] = tonnes.get(label, 0.0) + float(own.sum())
    chart = _ranked_bars("Emissions by source", "t", tonnes, GREY)
    parts += chart or ["The study counts no emissions."]
    keys = "capital_cost", "operating_cost", "emissions_t"
    rows = [(str(y["year"]), *(number(y[key]) for key in keys)) for y in summary.get("years", [])]
    header = "Year", "Capital, $", "Operation, $", "Emissions, t"
    parts.append(PageTable(header, rows, caption="In one year, undiscounted"))
    return PageSection("costs", "Cost and emissions", parts)


def _ranked_bars(caption: str, unit: str, values: dict[str, float], colour: str) -> list[Part]:
    """Return a bar chart of the values that are not negligible, largest first, if there are any."""
    least = 1e-9 * sum(map(abs, values.values())) + 1e-6
    kept = sorted((name for name in values if abs(values[name]) > least), key=lambda k: -values[k])
    one = series(caption.split()[0].lower(), colour, [values[name] for name in kept])
    return [bar_chart(caption, unit, kept, [one])] if kept else []


def dispatch_section(data: ReportData) -> PageSection:
    caption = "Operation in the worst case" if is_robust(data.case) else "Operation by step"
    parts: list[Part] = [
        Chart("dispatch", caption, data.days.spec(data.sampled, f"{data.unit}/MWh"))
    ]
    if some := data.days.describe_sample():
        parts.append(f"This page holds {some}. All are in {names.OPERATION}.")
    return PageSection("dispatch", "Dispatch", parts)


def prices_section(data: ReportData) -> PageSection:
    """Return the section on nodal prices, or marginal emissions under that objective."""
    title = "Nodal prices" if data.unit == "$" else "Marginal emissions"
    if not data.total["price/hours"].any():
        why = ": the corrections of N-1-1 are not chosen on cost"
        why *= data.case.settings.outages_in_turn
        return PageSection("prices", title, [f"There are none{why}."])
    words = (
        f"What the last MWh at a bus {'costs' if data.unit == '$' else 'emits'} in operation. "
        "The plan and any commitment are held fixed, so they do not pay back investment."
    )
    if data.priced_by_block:
        words += (
            " They are approximate: each block of steps keeps its storage levels at both ends, and "
            "its budget of any yearly limit."
        )
    if data.case.settings.scheduled_ties:
        words += " The ties keep their schedule, which can make prices near them extreme."
    parts = price_map_and_table(data, "price", "Mean over time and scenarios")
    return PageSection("prices", title, [words, *parts])


def price_map_and_table(data: ReportData, key: str, caption: str) -> list[Part]:
    """Return a map and a table of one kind of nodal price, if any bus has it."""
    hours, unit = data.total[f"{key}/hours"], f"{data.unit}/MWh"
    if not hours.any():
        return []
    mean = data.total[key] / np.where(hours > 0, hours, np.nan)
    # A few buses behind a full line would leave all others one colour.
    ends = np.nanquantile(mean, [0.02, 0.98] if len(mean) > 100 else [0, 1])
    layer = {"unit": unit, "range": rounded(ends), "values": rounded(mean)}
    buses, figures = data.case.names("buses"), (mean, data.lowest[key], data.highest[key])
    order = np.argsort(-mean, kind="stable")
    rows = [(buses[k], *(number(own[k]) for own in figures)) for k in order if hours[k]]
    table = PageTable(("Bus", f"Mean, {unit}", "Lowest", "Highest"), rows, 1, names.OPERATION)
    return [Map(data.grid).chart(caption, prices=layer), table]


def bounds_section(folder: Path, case: Case, summary: dict[str, Any]) -> PageSection | None:
    """Return the section that plots the incumbent and the lower bound against time, if any."""
    if not (folder / names.PROGRESS).exists():
        return None
    columns = ["seconds", "objective", "lower_bound"]
    history = read_csv(folder / names.PROGRESS)[columns].to_numpy(float)
    if "seconds" in summary:
        history = np.vstack([history, np.array([summary[key] for key in columns], float)])
    if not np.isfinite(history[:, 1:]).any():
        return None
    seconds, upper, lower = history[evenly_spaced(len(history), _MOST_POINTS)].T
    last = [own[np.isfinite(own)][-1] for own in (lower, upper) if np.isfinite(own).any()]
    room = max(3 * (last[-1] - last[0]), 0.05 * abs(last[-1]))  # early plans cost far more
    extremes = [np.nanmin([lower, upper]), np.nanmax([lower, upper])]
    window = rounded(np.clip(extremes, last[0] - room, last[-1] + room), 8)
    line = partial(series, digits=8, x=rounded(seconds, 6), stepped=True)
    drawn = [line("Best plan", BLUE, upper), line("Proven lower bound", ORANGE, lower)]
    spec = {"across": "Seconds", "up": objective_unit(case), "range": window, "series": drawn}
    chart = Chart("lines", "The optimum lies between the two lines", spec)
    return PageSection("bounds", "Bounds against time", [chart])
