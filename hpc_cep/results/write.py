"""Write a solution's plan and operation to a run's files, and total their costs and emissions."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.market import PENALTY
from hpc_cep.case.risk import premium
from hpc_cep.case.tranches import wanted_mwh
from hpc_cep.case.uncertainty import Trajectory
from hpc_cep.case.years import RETIREMENT, constant_costs, is_dated, years
from hpc_cep.decomposition.prices import can_price_jointly, is_linked, joint_prices
from hpc_cep.decomposition.solution import Solution
from hpc_cep.decomposition.tree import ROOT
from hpc_cep.files import replacing
from hpc_cep.formats.text import write_csv
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.model.layout import Layout
from hpc_cep.results import names
from hpc_cep.results.operation import nodal_prices, writing_operation
from hpc_cep.results.routes import route_features
from hpc_cep.runtime.communicator import Communicator


@dataclass(frozen=True)
class PlanTotals:
    """Expected costs by part, what each scenario spends, emissions, and each tranche's service."""

    costs: dict[str, float]
    spent: Floats
    emissions_t: float
    tranches: list[dict[str, Any]]
    years: list[dict[str, Any]]
    lines_kept: Ints | None
    """The lines whose limits some block needed, if the blocks worked on a reduced grid."""


def write_plan(
    comm: Communicator,
    folder: Path,
    model: ExpansionModel,
    solution: Solution,
    realisation: Trajectory | None = None,
) -> PlanTotals:
    """Write plan.csv, operation.h5, and any service.csv and routes.geojson. Return the totals.

    The point's linking variables and the `realisation` are read only after the last operation.
    """
    case, layout, point = model.case, model.layout, np.asarray(solution.point)
    costs: dict[str, float] = defaultdict(float, investment=float(model.problem.cost @ point))
    costs |= constant_costs(case)
    linked, repriced = is_linked(model.problem), solution.priced_jointly
    jointly = linked and repriced is None and realisation is None
    jointly = jointly and can_price_jointly(model.problem)
    with writing_operation(comm, folder, model, solution, jointly) as (file, totals):
        if jointly:
            repriced = _price_jointly(file[names.PRICES], model, point, totals.commitments)
        file[names.PRICES].attrs[names.BY_BLOCK] = int(linked and not repriced)
        for table, calendar in layout.calendars.items():
            file[f"{table}/calendar_mwh"] = point[calendar.real]
        if realisation is not None:
            file[names.MOVED] = realisation.moved
            file[names.FAILED] = realisation.failed.astype(np.int8)
    for part, cost in totals.costs.ordered().items():
        costs[part] += cost
    spent, emissions = totals.spent, totals.emissions
    if case.settings.emissions_penalty:
        costs[PENALTY] = case.settings.emissions_penalty * float(layout.years.weight @ emissions)
    if (risk := model.problem.risk) is not None:
        spent += risk.plan_costs(point)
        costs["risk"] = premium(case, spent)
    header = "kind", "name", "bus", "year", "built", "unit", "cost", "units", "scenario"
    write_csv(folder / names.PLAN, header, _plan_rows(layout, point))
    if case.count("waypoints"):
        write_json(folder / names.ROUTES, route_features(layout, point))
    total, service = (
        float(layout.years.length @ emissions),
        _write_service(folder, case, totals.unserved),
    )
    by_year = _yearly_figures(layout, point, totals.running, emissions) if is_dated(case) else []
    costs = {part: float(cost) for part, cost in costs.items()}
    return PlanTotals(costs, spent, total, service, by_year, totals.lines)


def _price_jointly(
    dataset: Any, model: ExpansionModel, point: Floats, commitments: dict[int, Floats]
) -> bool:
    """Replace a small problem's prices by those of one solve. Say whether all blocks have such."""
    chosen = np.concatenate([commitments[block] for block in sorted(commitments)])
    if (joint := joint_prices(model.problem, point, chosen if len(chosen) else None)) is None:
        return False
    prices = dataset[()]
    for span, duals in zip(model.layout.spans, joint, strict=True):
        if duals is not None:
            prices[list(span.scenarios), span.steps] = nodal_prices(model.case, span, duals)
    dataset[()] = prices
    return all(duals is not None for duals in joint)


def _plan_rows(layout: Layout, point: Floats) -> Iterator[tuple[object, ...]]:
    """Yield the rows of plan.csv: one for what all scenarios build, or else one for each scenario.

    A row's cost is its part of the objective, so it is weighted by its scenario's probability.
    """
    probability, scenarios = (
        layout.case.column("scenarios", "probability"),
        layout.case.names("scenarios"),
    )
    for i, value in zip(layout.investments, point.tolist(), strict=False):
        costs = {"": i.cost}
        if i.node != ROOT:
            costs = {
                scenarios[s]: float(probability[s]) * layout.cost_of(i, s)[1] for s in i.scenarios
            }
        for scenario, cost in costs.items() if not i.auxiliary else ():
            yield (
                i.kind, i.name, i.bus, layout.entry(i), value * i.size, i.unit, value * cost + 0.0,
                int(value) if i.integer else "", scenario,
            )  # fmt: skip


def _yearly_figures(
    layout: Layout, point: Floats, running: Floats, emissions: Floats
) -> list[dict[str, Any]]:
    """Return each year's expected, undiscounted capital cost, operating cost and emissions."""
    own, pairs = layout.years, zip(layout.investments, point, strict=False)
    reached = layout.tree.probability
    built = [
        (i.in_service, value * i.yearly_cost * reached[i.node])
        for i, value in pairs
        if i.kind != RETIREMENT
    ]
    return [
        {
            "year": int(own.number[year]),
            "weight": float(own.weight[year]),
            "capital_cost": float(sum(cost for in_service, cost in built if year in in_service)),
            "operating_cost": float(running[year] / own.weight[year]) if own.weight[year] else None,
            "emissions_t": float(emissions[year]),
        }
        for year in range(len(own))
    ]


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON file atomically, refusing NaN and infinity."""
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def finite(value: float | None) -> float | None:
    """Return the value as a float, or None if it is missing, infinite or NaN, as JSON needs."""
    return float(value) if value is not None and isfinite(value) else None


def _write_service(folder: Path, case: Case, unserved: Floats) -> list[dict[str, Any]]:
    """Write service.csv from the MWh `unserved`, by year, scenario and tranche.

    Return each tranche's expected share of energy served, by year, for the summary.
    """
    if not case.count("tranches"):
        return []
    wanted, probability = wanted_mwh(case), case.column("scenarios", "probability")
    summary, rows = [], []

    def share(lost: float, energy: float) -> float:
        return float(1 - lost / energy) if energy else 1.0

    for year, label in enumerate(case.derived(years).labels):
        for k, tranche in enumerate(case.tables["tranches"].itertuples()):
            asked, lost = wanted[year, :, k], unserved[year, :, k]
            expected = share(probability @ lost, probability @ asked)
            summary.append({
                "load": tranche.load, "tranche": tranche.name, "min_service": tranche.min_service,
                "expected_service": expected, **({"year": int(label)} if label else {}),
            })  # fmt: skip
            for s, scenario in enumerate(case.names("scenarios")):
                rows.append((
                    tranche.load, tranche.name, scenario, asked[s], asked[s] - lost[s],
                    share(lost[s], asked[s]), expected, tranche.min_service, label,
                ))  # fmt: skip
    header = ("load", "tranche", "scenario", "wanted_mwh", "served_mwh", "service",
              "expected_service", "min_service", "year")  # fmt: skip
    write_csv(folder / names.SERVICE, header, rows)
    return summary
