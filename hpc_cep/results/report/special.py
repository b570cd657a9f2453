"""The sections that only some kinds of study have."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from hpc_cep.case.contingencies import BRANCHES
from hpc_cep.case.reactive import is_ac
from hpc_cep.results import names, wording
from hpc_cep.results.colours import BLUE, GREEN, GREY, ORANGE, RED
from hpc_cep.results.frontier import curves
from hpc_cep.results.reading import read_csv, read_table
from hpc_cep.results.report.grid import Map
from hpc_cep.results.report.outcome import Outcome
from hpc_cep.results.report.page import (
    MOST_ROWS,
    Chart,
    Figures,
    Link,
    Part,
    Section,
    Table,
    amount,
    bars,
    number,
    percent,
    rounded,
    series,
)
from hpc_cep.results.report.views import NEW

_MOST_BARS = 30
_DOLLARS = partial(amount, unit="$")


def _service(outcome: Outcome) -> Section | None:
    if not (tranches := outcome.summary.get("tranches")):
        return None
    by_scenario = read_table(outcome.folder, "service")["service"].to_numpy()
    worst = by_scenario.reshape(len(tranches), -1).min(axis=1)
    labels = [f"{t['load']}: {t['tranche']} {t.get('year', '')}".strip() for t in tranches]
    floor, served = (
        np.array([t[k] for t in tranches]) for k in ("min_service", "expected_service")
    )
    stacks = [
        series("Promised", BLUE, 100 * floor[:_MOST_BARS]),
        series("Served beyond that", GREEN, 100 * (served - floor).clip(min=0)[:_MOST_BARS]),
    ]
    rows = [
        (label, *map(percent, own))
        for label, *own in zip(labels, floor, served, worst, strict=True)
    ]
    parts: list[Part] = (
        [wording.saving_line(outcome.summary["firm"], _DOLLARS)]
        if "firm" in outcome.summary
        else []
    )
    parts.append(bars("Expected share of the energy wanted", "%", labels[:_MOST_BARS], stacks))
    header = "Tranche", "Floor", "Expected", "In the worst scenario"
    return Section("service", "Tranche service", [*parts, Table(header, rows, 1, names.SERVICE)])


def _sites(outcome: Outcome) -> Section | None:
    case, taken, given = outcome.case, outcome.total["taken"], outcome.total["given"]
    if not case.count("shift_sites"):
        return None
    chosen = np.flatnonzero(outcome.plan.enters["shift_site"].sum(axis=1) > 0.5)
    chosen = chosen[np.argsort((given - taken)[chosen], kind="stable")]
    shifting, labels = outcome.summary.get("shifting"), case.names("shift_sites")
    parts = list[Part](wording.shifting_lines(shifting) if shifting else ())[1:]
    moved = amount(taken.sum(), "MWh")
    parts.append(
        f"{len(chosen):,} of {len(labels):,} sites are chosen. They pass {moved} between them."
    )
    if len(shown := chosen[:_MOST_BARS]):
        stacks = series("Given up", ORANGE, given[shown]), series("Taken", BLUE, taken[shown])
        parts.append(
            bars("Shifted load, with each site's net", "MWh", [labels[k] for k in shown], stacks)
        )
    rows = [(labels[k], number(taken[k]), number(-given[k])) for k in chosen]
    parts.append(Table(("Site", "Taken, MWh", "Given up, MWh"), rows, 1, names.OPERATION))
    return Section("sites", "Sites and shifted load", parts)


def _worst_case(outcome: Outcome) -> Section | None:
    if not (worst := outcome.summary.get("worst_case")):
        return None
    case, events, own = outcome.case, read_table(outcome.folder, "worst_case"), Map(outcome.grid)
    rows_of = {t: {name: at for at, name in enumerate(case.names(t))} for t in set(events["table"])}
    for (event, table, name), group in events.groupby(["event", "table", "name"], sort=False):
        row, steps = rows_of[table][name], group["step"].nunique()
        mw = group["mw"].abs().max() if "outage" not in event else 0.0
        note = f"{name}: {event}{f' of up to {number(mw)} MW' * bool(mw)}, in {steps:,} steps"
        if table in BRANCHES:
            own.stroke(("branch out", RED), table, row, note)
            continue
        key = {"lost load": (event, RED), "demand": ("demand deviates", ORANGE)}.get(event)
        key = key or (("supply deviates", BLUE) if mw else ("generator out", "#1d2733"))
        own.mark(key, case.buses_of(table)[row], mw, note)
    is_deviation = ~events["event"].isin(["outage", "second outage", "lost load"])
    events = pd.concat([events[~is_deviation], events[is_deviation]])
    rows = [(e.step, e.scenario, e.event, e.name, e.bus, number(e.mw)) for e in events.itertuples()]
    words = (
        f"The worst course of events that was found costs {amount(worst['cost'], '$')}. It is "
        f"proven that none costs over {amount(outcome.summary['objective'], '$')}. "
    )
    return Section("worst-case", "The worst case", [
        words + wording.worst_case_line(worst),
        own.chart("Where it strikes"),
        Table(("Step", "Scenario", "Event", "Asset", "Bus", "MW"), rows, 5, names.WORST_CASE),
        _ranking(outcome.folder),
    ])  # fmt: skip


def _ranking(folder: Path) -> Table:
    rows = []
    for rank, own in read_table(folder, "ranking").groupby("rank"):
        built = wording.some(list(dict.fromkeys(filter(None, own["name"])))) or "nothing"
        figures = own.iloc[0][["investment", "at_least", "at_most"]]
        rows.append((str(rank), built, *map(number, figures)))
    header = "Rank", "Builds", "Investment, $", "Costs at least, $", "At most, $"
    return Table(header, rows, 2, names.RANKING, "The best plans that were tried")


def _market(outcome: Outcome) -> Section | None:
    if not (market := outcome.summary.get("market")):
        return None
    plans = {
        "Planned on cost alone": market["cost_only_objective"],
        "As if the planner dispatched": market["central_plan_objective"],
        "This plan": outcome.summary["objective"],
    }
    plans = {name: cost for name, cost in plans.items() if cost is not None}
    one = series("cost with the penalty", BLUE, list(plans.values()))
    chart = bars("Cost with the penalty, when the market dispatches", "$", plans, [one])
    words = wording.market_lines(outcome.summary, _DOLLARS)
    return Section("market", "In the market", [*words, chart])


def _risk(outcome: Outcome) -> Section | None:
    if not (risk := outcome.summary.get("risk")):
        return None
    level = percent(outcome.case.settings.risk_level)
    labels = {
        "mean": "Mean cost of operation",
        "value_at_risk": f"Value at risk, {level}",
        "cvar": "Mean beyond that",
    }
    return Section(
        "risk", "Risk", [Figures({labels[key]: amount(risk[key], "$") for key in labels})]
    )


def _routes(outcome: Outcome) -> Section | None:
    case, own, rows = outcome.case, Map(outcome.grid), list[tuple[str, ...]]()
    entries = {built.row: built.year for built in outcome.built if built.kind == "circuit"}
    for row in np.unique(case.positions("waypoints", "circuit")).tolist():
        circuit, built = case.tables["circuits"].iloc[row], row in entries
        note = f"{circuit['name']}: {number(circuit['length_km'])} km"
        key, shape = (NEW, "line") if built else (("not built", GREY), "dashed")
        if built or len(rows) < MOST_ROWS:
            own.stroke(key, "circuits", row, note, shape)
        state = (entries[row] or "yes") if built else "no"
        rows.append((circuit["name"], state, number(circuit["length_km"]), number(circuit["cost"])))
    if not rows:
        return None
    table = Table(("Route", "Built", "Length, km", "Cost, $"), rows, 2, names.ROUTES)
    return Section("routes", "Routes", [own.chart("Every candidate's route"), table])


def _network(outcome: Outcome) -> Section | None:
    case, parts = outcome.case, list[Part]()
    opened = [
        (case.names(table)[row], percent(share[row]))
        for table in BRANCHES
        for share in [outcome.share(f"{table}/open") * case.column(table, "switchable")]
        for row in np.flatnonzero(share > 1e-9)
    ]
    if opened:
        parts.append(Table(("Branch", "Time open"), opened, 1, names.OPERATION, "Switching"))
    if is_ac(case):
        low, high, buses = (
            outcome.lowest["voltage"],
            outcome.highest["voltage"],
            case.names("buses"),
        )
        rows = [(buses[k], f"{low[k]:.3f}", f"{high[k]:.3f}") for k in np.argsort(low)]
        header = "Bus", "Lowest, p.u.", "Highest, p.u."
        parts.append(Table(header, rows, 1, names.OPERATION, "Voltages in the relaxation"))
    if (network := outcome.summary.get("network")) and network["lines"] > 50:
        parts.append(wording.network_line(network))
    return Section("network", "The network", parts) if parts else None


def _areas(outcome: Outcome) -> Section | None:
    keys = "cost", "cost_with_trade", "cost_alone"
    rows = [
        (own["area"], *(number(own[k]) for k in keys)) for own in outcome.summary.get("areas", [])
    ]
    header = "Area", "Spends, $", "With its trade, $", "Alone, $"
    return Section("areas", "Areas", [Table(header, rows, 1, names.SUMMARY)]) if rows else None


VIEWS: tuple[Callable[[Outcome], Section | None], ...] = (
    _service, _sites, _worst_case, _market, _risk, _routes, _network, _areas,
)  # fmt: skip


def frontier(folder: Path) -> Section:
    table = read_csv(folder / names.FRONTIER_TABLE)
    solved, drawn = table.dropna(subset="levelised_cost"), []
    for curve, own in curves(solved):
        notes = [f"{curve.policy} of {price:g} $/t" for price in own["price"]]
        more = {"x": rounded(own[curve.cost], 6), "dashed": curve.dashed, "notes": notes}
        drawn.append(series(curve.label, curve.colour, own["emissions_t"], 6, **more))
    rows, keys = [], ["emissions_t", "levelised_cost", "levelised_cost_without_payments"]
    for _, own in table.iterrows():
        page = f"{own.run}/{names.REPORT}"
        run = Link(own.run, page) if (folder / page).exists() else own.run
        rows.append((run, own.status, *map(number, own[keys]), percent(own.gap)))
    header = "Run", "Status", "Emissions, t", "Cost, $/MWh", "Without tax payments", "Gap"
    spec = {"across": "Levelised cost, $/MWh", "up": "t", "series": drawn}
    return Section("frontier", "The frontier", [
        *_frontier_ends(solved),
        "A penalty steers only what is built. A tax also steers the dispatch, and its payments are "
        "a transfer, so its cost is shown both with and without them.",
        Chart("lines", "Each point is a plan", spec),
        Table(header, rows, 2, names.FRONTIER_TABLE),
    ])  # fmt: skip


def _frontier_ends(solved: pd.DataFrame) -> list[str]:
    return [
        f"From a {policy} of {first.price:g} to one of {last.price:g} $/t, emissions go from "
        f"{amount(first.emissions_t, 't')} to {amount(last.emissions_t, 't')}, and the cost from "
        f"{number(first.levelised_cost)} to {number(last.levelised_cost)} $/MWh."
        for policy, own in solved.groupby("policy") if len(own) > 1
        for first, last in [(own.iloc[0], own.iloc[-1])]
    ]  # fmt: skip
