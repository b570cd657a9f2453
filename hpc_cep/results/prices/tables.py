"""The rows of shadow_prices.csv and reduced_costs.csv, from the duals of the master."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.tree import Scenarios, year_node_numbers, year_nodes
from hpc_cep.case.years import TABLE_OF, paid_for
from hpc_cep.decomposition.block_duals import BlockDual
from hpc_cep.decomposition.coupling import PriceLabel
from hpc_cep.decomposition.template import MatrixTemplate
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results.block_sums import BlockSums
from hpc_cep.results.prices.series import limit_duals

SHADOW_HEADER = "name", "scenario", "year", "price", "unit"
REDUCED_HEADER = (
    "kind",
    "name",
    "bus",
    "year",
    "built",
    "capital_cost",
    "reduced_cost",
    "unit",
    "scenario",
)
# All of a load's units must be placed somewhere, so only differences between sites mean anything.
_PLACEMENTS = "large_load", "shift_site"
# An interior point gives every slack row a price, but one below this.
_NOISE = 1e-6

ShadowPrice = tuple[str, str, str, float, str]
RowDual = tuple[PriceLabel, Scenarios | None, float]
"""A label, the row's scenarios or None for all, and what tightening it adds to the objective."""
LimitDuals = BlockSums[tuple[PriceLabel, Scenarios | None]]
"""By year and scenario, the cost of tightening a limit within blocks throughout the year."""


def master_row_duals(model: ExpansionModel, duals: Floats) -> Iterator[RowDual]:
    """Yield the dual of each labelled row of the master."""
    problem, layout = model.problem, model.layout
    for own, rows in zip(problem.coupling.rows, problem.coupling_rows, strict=True):
        if own.label is not None and own.in_expectation:
            yield own.label, None, -float(duals[rows].sum())
        elif own.label is not None:
            year, label = range(len(layout.years))[own.years][-1], own.label
            nodes = [node.scenarios for node in model.case.derived(year_nodes) if node.year == year]
            for group in nodes if label.of_plan else layout.operated_alike[year]:
                shared = _unless_all(model, group) if label.of_plan else group
                yield label, shared, -float(duals[rows[list(group)]].sum())
    summed = defaultdict[tuple[PriceLabel, Scenarios], float](float)
    for priced, row in model.priced_rows():  # a policy may have several rows, which move together
        if priced.label.name:
            dual = 0.0 if row is None else -float(duals[row])
            summed[priced.label, priced.scenarios] += dual * priced.per_unit
    for (label, scenarios), dual in summed.items():
        yield label, _unless_all(model, scenarios), dual


def _unless_all(model: ExpansionModel, scenarios: Scenarios) -> Scenarios | None:
    return None if len(scenarios) == model.case.count("scenarios") else scenarios


def add_limit_duals(
    sums: LimitDuals, model: ExpansionModel, block: int, template: MatrixTemplate, dual: BlockDual
) -> None:
    """Add a block's duals of the limits that hold in each step or period."""
    span, case = model.layout.spans[block], model.case
    node = case.derived(year_nodes)[case.derived(year_node_numbers)[span.year, span.scenario]]
    for own, duals in limit_duals(case, template, dual):
        group = _unless_all(model, node.scenarios) if own.label.of_plan else span.scenarios
        sums.add(block, (replace(own.label, year=span.year), group), duals.sum())


def limit_rows(sums: LimitDuals) -> list[RowDual]:
    return [(label, scenario, total) for (label, scenario), total in sums.ordered().items()]


def shadow_prices(model: ExpansionModel, row_duals: list[RowDual]) -> list[ShadowPrice]:
    """Return each row's price, undiscounted and given its scenario, in the order of first mention.

    The floor and the ceiling of one limit share a label. They pull opposite ways, so they net out.
    """
    net: dict[tuple[PriceLabel, Scenarios | None], float] = defaultdict(float)
    for label, scenario, dual in row_duals:
        net[label, scenario] = dual - net[label, scenario]
    case, years, found = model.case, model.layout.years, []
    measure = "$" if case.settings.objective == "cost" else "t"
    for (label, group), dual in net.items():
        weight = 1.0 if group is None else model.problem.probability[list(group)].sum()
        weight *= 1.0 if label.year is None else years.weight[label.year]
        price = float(abs(dual) / weight) if weight else float("nan")
        year = "" if label.year is None else years.labels[label.year]
        found += [
            (
                label.name,
                scenario,
                year,
                0.0 if price < _NOISE else price,
                f"{measure}/{label.unit}",
            )
            for scenario in (
                [""] if group is None else case.column("scenarios", "name")[list(group)]
            )
        ]
    order = {name: at for at, name in enumerate(dict.fromkeys(row[0] for row in found))}
    return sorted(found, key=lambda row: order[row[0]])


def reduced_cost_rows(
    model: ExpansionModel, point: Floats, reduced_costs: Floats
) -> Iterator[tuple[object, ...]]:
    """Yield each candidate's capital cost and reduced cost, both for one unit and one year.

    Those of a later decision are given its branch, and have a row for each of its scenarios.
    """
    layout, paid = model.layout, cache(partial(paid_for, model.case))
    for column, own in enumerate(layout.investments):
        if own.auxiliary or own.kind in _PLACEMENTS:
            continue
        dated = own.kind in TABLE_OF
        weight = float(paid(own.kind)[own.row, own.in_service.start]) if dated else 1.0
        weight *= layout.tree.probability[own.node]
        built = float(point[column] * own.size)
        # For a circuit that is built, the figure would depend on the big-M of its voltage law.
        reduced = np.nan if own.kind == "circuit" and built else reduced_costs[column]
        costs = (own.yearly_cost if dated else own.cost), reduced / (weight or 1.0)
        each = [float(cost / own.size) + 0.0 for cost in costs]
        for scenario in layout.scenario_cells(own):
            yield (
                own.kind,
                own.name,
                own.bus,
                layout.entry(own),
                built,
                *each,
                f"$/{own.unit}",
                scenario,
            )
