"""Write a solution's plan and operation to a run's files, and total their costs and emissions."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_cep import hdf5
from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.market import PENALTY
from hpc_cep.case.risk import premium
from hpc_cep.case.tranches import flexible_slices, wanted_mwh
from hpc_cep.case.uncertainty import Trajectory
from hpc_cep.case.years import RETIREMENT, constant_costs, is_dated, years
from hpc_cep.decomposition.prices import can_price_jointly, is_linked, joint_prices
from hpc_cep.decomposition.solution import Solution
from hpc_cep.decomposition.subproblem import Operation
from hpc_cep.decomposition.tree import ROOT
from hpc_cep.files import replacing
from hpc_cep.formats.text import write_csv
from hpc_cep.model.component import EMISSIONS
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.model.layout import Layout, Output
from hpc_cep.model.spans import Span
from hpc_cep.results import names
from hpc_cep.results.prices.series import objective_hours
from hpc_cep.results.prices.write import PriceWriter
from hpc_cep.results.routes import route_features

_HELD_BYTES = 2**23
_PRICES = Output(names.PRICES, variable="")  # duals, and not a variable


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
    folder: Path, model: ExpansionModel, solution: Solution, realisation: Trajectory | None = None
) -> PlanTotals:
    """Write plan.csv, operation.h5, and any service.csv and routes.geojson. Return the totals.

    The point's linking variables and the `realisation` are read only after the last operation.
    """
    case, layout, point = model.case, model.layout, np.asarray(solution.point)
    costs: dict[str, float] = defaultdict(float, investment=float(model.problem.cost @ point))
    costs |= constant_costs(case)
    emissions, running = np.zeros((2, len(layout.years)))
    unserved = np.zeros((len(layout.years), case.count("scenarios"), case.count("tranches")))
    spent, kept = np.zeros(case.count("scenarios")), list[Ints]()
    with hdf5.writing(folder / names.OPERATION) as file:
        linked, joint = is_linked(model.problem), solution.prices
        jointly = linked and joint is None and realisation is None
        jointly = jointly and can_price_jointly(model.problem)
        writer, commitments = _OperationWriter(file, layout), {}
        priced = None if solution.duals is None else PriceWriter(model, point, solution.duals)
        for operation in solution.operations:
            if jointly:
                commitments[operation.block] = operation.commitment
            span = layout.spans[operation.block]
            weight = float(model.problem.weight[operation.block])
            writer.put_operation(span, operation)
            if priced is not None:
                writer.put_series(span, priced.add_block(operation))
            for part, cost in operation.cost_parts.items():
                costs[part] += weight * cost
                spent[list(span.scenarios)] += cost
                running[span.year] += weight * cost * (part != PENALTY)
            if operation.active is not None:
                kept.append(operation.active.get("lines", np.empty(0, int)))
            emissions[span.year] += weight * operation.activities.get(EMISSIONS, 0.0)
            mwh = case.column("steps", "policy_hours")[span.steps] @ operation.variables["unserved"]
            for scenario in span.scenarios:
                np.add.at(unserved[span.year, scenario], flexible_slices(case)[1], mwh)
        if jointly:
            chosen = np.concatenate([commitments[block] for block in sorted(commitments)])
            joint = joint_prices(model.problem, point, chosen if len(chosen) else None)
        for span, prices in zip(layout.spans, joint or (), strict=False):
            writer.put_prices(span, prices)
        writer.flush()
        repriced = joint is not None and all(prices is not None for prices in joint)
        file[names.PRICES].attrs[names.BY_BLOCK] = int(linked and not repriced)
        for table, calendar in layout.calendars.items():
            file[f"{table}/calendar_mwh"] = point[calendar.real]
        if realisation is not None:
            file[names.MOVED] = realisation.moved
            file[names.FAILED] = realisation.failed.astype(np.int8)
    if priced is not None:
        priced.write(folder)
    if case.settings.emissions_penalty:
        costs[PENALTY] = case.settings.emissions_penalty * float(layout.years.weight @ emissions)
    if (risk := model.problem.risk) is not None:
        spent += risk.plan_costs(point)
        costs["risk"] = premium(case, spent)
    header = "kind", "name", "bus", "year", "built", "unit", "cost", "units", "scenario"
    write_csv(folder / names.PLAN, header, _plan_rows(layout, point))
    if case.count("waypoints"):
        write_json(folder / names.ROUTES, route_features(layout, point))
    total, service = float(layout.years.length @ emissions), _write_service(folder, case, unserved)
    by_year = _yearly_figures(model.layout, point, running, emissions) if is_dated(case) else []
    lines = np.unique(np.concatenate(kept)) if kept else None
    costs = {part: float(cost) for part, cost in costs.items()}
    return PlanTotals(costs, spent, total, service, by_year, lines)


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


def _text(values: Iterable[str]) -> Any:
    """Return the strings as an array that HDF5 can store."""
    return np.array(list(values), dtype=h5py.string_dtype())


class _OperationWriter:
    """Writes operation.h5. It buffers blocks and joins neighbours, since each write is slow."""

    def __init__(self, file: Any, layout: Layout) -> None:
        """Write the file's axes, and create the datasets that every run has."""
        self._file, self._case, self._outputs = file, layout.case, layout.outputs
        self._held: dict[Output, dict[tuple[int, int], Floats]] = defaultdict(dict)
        self._bytes = 0
        file.attrs["format"] = names.FORMAT
        for axis in ("scenarios", "steps"):
            file[axis] = _text(self._case.names(axis))
        for output in self._outputs:
            if output.always:
                self._create_dataset(output)
        self._create_dataset(_PRICES, np.nan)

    def put_operation(self, span: Span, operation: Operation) -> None:
        """Buffer a block's values of every declared output, and its nodal prices."""
        for output in self._outputs:
            if (values := operation.variables[output.variable]).size:
                if output.squared_pu:
                    values = np.sqrt(values.clip(min=0) / self._case.settings.base_mva)
                self._buffer(output, span, values)
        self.put_prices(span, operation.prices)

    def put_prices(self, span: Span, duals: Floats | None) -> None:
        """Buffer any bus-balance duals of a block as prices per MWh, NaN in steps of no weight."""
        if duals is not None:
            self._buffer(_PRICES, span, duals / objective_hours(self._case, span.steps) + 0.0)

    def put_series(self, span: Span, series: dict[str, Floats]) -> None:
        """Buffer a block's values of further datasets, by name."""
        for dataset, values in series.items():
            self._buffer(Output(dataset, variable=""), span, values)

    def flush(self) -> None:
        """Write the buffered values, with one write for each run of consecutive blocks."""
        for output, held in self._held.items():
            if output.dataset not in self._file:
                self._create_dataset(output)
            dataset, run, first = self._file[output.dataset], list[Floats](), 0
            for (scenario, start), values in sorted(held.items()):
                first, stop = first if run else start, start + len(values)
                run.append(values)
                if (scenario, stop) not in held:
                    dataset[scenario, first:stop], run = np.concatenate(run), []
        self._held.clear()
        self._bytes = 0
        hdf5.require_room(self._file)

    def _buffer(self, output: Output, span: Span, values: Floats) -> None:
        for scenario in span.scenarios:
            self._held[output][scenario, span.steps.start] = values
        self._bytes += values.nbytes
        if self._bytes > _HELD_BYTES:
            self.flush()

    def _create_dataset(self, output: Output, blank: float = 0.0) -> None:
        case, group = self._case, output.dataset.split("/")[0]
        rows = output.row_names(case) if output.row_names else names.row_names(case, output.dataset)
        if group not in self._file:
            self._file[f"{group}/names"] = _text(rows)
        shape = case.count("scenarios"), case.count("steps"), len(rows)
        self._file.create_dataset(output.dataset, shape, "f8", fillvalue=blank)


def _write_service(folder: Path, case: Case, unserved: Floats) -> list[dict[str, Any]]:
    """Write service.csv from the MWh `unserved`, by year, scenario and tranche.

    Return each tranche's expected share of energy served, by year, for the summary.
    """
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
    if rows:
        header = ("load", "tranche", "scenario", "wanted_mwh", "served_mwh", "service",
                  "expected_service", "min_service", "year")  # fmt: skip
        write_csv(folder / names.SERVICE, header, rows)
    return summary
