"""CO2 prices, reserve margins and budgets, after all that emits.

Caps, shares and hourly matching are limits on sums: see `case.policies`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.adequacy import peaks
from hpc_cep.case.case import Case
from hpc_cep.case.delivery import Delivery, LinearSum, deliveries
from hpc_cep.case.market import PENALTY
from hpc_cep.case.tree import YearNode, year_node_numbers, year_nodes
from hpc_cep.case.years import by_year
from hpc_cep.decomposition.affine import Affine
from hpc_cep.decomposition.coupling import PriceLabel
from hpc_cep.model.component import (
    CAPACITY,
    EMISSIONS,
    LIMITS,
    BlockData,
    Component,
    MasterBuilder,
    PricedRow,
    capacity,
)
from hpc_cep.model.components.storage import energy_mwh
from hpc_cep.model.layout import Investment, Layout
from hpc_cep.model.policies.reliability import add_target_cuts

DELIVERY = "delivery"
"""The kind of the plan's columns that build nothing, and carry credited capacity to demand."""


class Policies(Component):
    def investments(self, case: Case) -> Iterator[Investment]:
        """Yield the auxiliary variables that carry credited capacity to demand at the peak."""
        for node, own in zip(case.derived(year_nodes), case.derived(deliveries), strict=False):
            for row, mw in enumerate(own.most_mw):
                yield Investment(
                    DELIVERY, row, "", "", "MW", upper=mw, auxiliary=True,
                    in_service=range(node.year, node.year + 1), scenarios=node.scenarios,
                )  # fmt: skip

    def master_rows(self, master: MasterBuilder) -> None:
        """Add each year's reserve margins and budgets, and any cuts for reliability targets.

        Each holds at its strictest over the scenarios that cannot be told apart in that year.
        """
        case = master.layout.case
        nodes = master.nodes_in() if case.derived(deliveries) else []
        credited = {node: _add_deliverability_rows(master, node) for node in nodes}
        values = by_year(case, "policies", "value")
        for node in master.nodes_in():
            for row, policy in enumerate(case.rows("policies")):
                value = values[node.year, list(node.scenarios), row]
                if policy.kind == "reserve_margin":
                    _add_margin(master, policy, node, value.max(), credited[node][policy.zone])
                elif policy.kind == "budget":
                    _add_budget(master, policy.name, node, value)
        add_target_cuts(master)

    def fill(self, data: BlockData) -> None:
        """Give a block its CO2 costs, and the activity that sums its emissions."""
        kinds, values = data.case.column("policies", "kind"), data.series("policies", "value")
        price = values[:, kinds == "co2_price"].sum(axis=1, keepdims=True)
        penalty = data.case.settings.emissions_penalty * data.case.settings.central_dispatch
        for each in data.emitters:
            if penalty:
                counted = penalty * data.year_weight * data.policy_weight * each.coefficients
                data.costs.append(replace(each, name=PENALTY, coefficients=counted))
            if price.any():
                data.cost("co2", each.variable, price * each.coefficients, each.squared)
            data.activity(EMISSIONS, each.variable, each.coefficients, each.squared)


def _add_margin(
    master: MasterBuilder, policy: Any, node: YearNode, margin: float, credited: Any
) -> None:
    """Require that the `credited` MW exceed a zone's peak in a year and branch by the `margin`."""
    layout, case, share = master.layout, master.layout.case, float(1 + margin)
    at = case.derived(year_node_numbers)[node.year, node.first]
    peak, placed = (
        case.derived(peaks)[policy.zone][at],
        master.values(sizes_in(layout, "sites", node)),
    )
    sited = sum(mw * placed[site] for site, mw in peak.sited.items())
    label = PriceLabel(policy.name, node.year, "MW", CAPACITY)
    existing = partial(
        _less_existing, layout, case.derived(deliveries)[at].credits[policy.zone], node
    )
    row = PricedRow(f"policy '{policy.name}'{node.words}", label, node.scenarios, existing)
    master.require(row, "MW", share * sited - credited, -share * peak.mw)


def _add_budget(master: MasterBuilder, name: str, node: YearNode, budgets: Floats) -> None:
    """Keep what enters service in a year and branch within each of its scenarios' `budgets`.

    Scenarios in which investments cost the same share one row.
    """
    layout, least = master.layout, dict[tuple[float, ...], tuple[int, float]]()
    entering = {
        column: own
        for column in layout.plan_of(node.first).tolist()
        if (own := layout.investments[column]).in_service.start == node.year
    }
    for scenario, budget in zip(node.scenarios, budgets.tolist(), strict=True):
        costs = tuple(layout.cost_of(own, scenario)[0] for own in entering.values())
        first, most = least.get(costs, (scenario, budget))
        least[costs] = first, min(most, budget)
    for costs, (first, most) in least.items():
        spent = sum(c * master.point[at] for at, c in zip(entering, costs, strict=True) if c > 0)
        about = f"policy '{name}'{node.words}" + f" [scenario {first}]" * (len(least) > 1)
        row = PricedRow(about, PriceLabel(name, node.year, "$", LIMITS), node.scenarios)
        master.require(row, "$", spent, most)


def sizes_in(layout: Layout, table: str, node: YearNode) -> Affine:
    """Return the sizes in service in a year and branch, for a table that a margin may count."""
    if kind := {"circuits": "circuit", "sites": "large_load"}.get(table):
        return layout.added(kind, layout.case.count(table), node.year, node.first)
    if table == "storage_energy":
        return energy_mwh(layout, node.year, node.first)
    return capacity(layout, table, node.year, node.first)


def _less_existing(layout: Layout, row: LinearSum, node: YearNode) -> Iterator[tuple[str, Floats]]:
    """Yield, by table, minus what each existing asset adds to a sum of sizes."""
    for table in {table for table, _ in row.sizes} - {"sites"}:
        existing = sizes_in(layout, table, node).constant
        factors = [row.sizes.get((table, at), 0.0) for at in range(len(existing))]
        yield table.removesuffix("_energy"), -existing * factors


def _without_huge_units(layout: Layout, own: Delivery, table: str, sizes: Affine) -> Affine:
    """Return `sizes` with the MW of each integer unit capped at more than a reserve margin needs.

    Otherwise a fraction of a huge unit, within the integrality tolerance, could meet the margin.
    """
    least = np.full(sizes.constant.shape, np.inf)
    for row in (*own.credits.values(), *own.rows):
        for (kind, at), factor in row.sizes.items():
            if kind == table and factor > 0:
                least[at] = min(least[at], factor)
    # The last entry is for NO_COLUMN.
    integer = np.array([*(i.integer for i in layout.investments), False])
    shrinks = np.array([*(i.lower < 0 for i in layout.investments), False])
    exact = np.isinf(least) | np.any([shrinks[columns] for columns, _ in sizes.terms], axis=0)
    most = np.where(exact, np.inf, own.ample_mw / least)
    terms = ((at, np.where(integer[at], np.minimum(mw, most), mw)) for at, mw in sizes.terms)
    return replace(sizes, terms=tuple(terms))


def _add_deliverability_rows(master: MasterBuilder, node: YearNode) -> dict[str, Any]:
    """Add a year's rows on delivering capacity to demand, and return the credited MW by zone."""
    layout, case, year = master.layout, master.layout.case, node.year
    own = case.derived(deliveries)[case.derived(year_node_numbers)[year, node.first]]

    @cache
    def sizes(table: str) -> list[Any]:
        return master.values(_without_huge_units(layout, own, table, sizes_in(layout, table, node)))

    def total(row: LinearSum) -> Any:
        given = sum(float(f) * sizes(table)[at] for (table, at), f in row.sizes.items() if f)
        delivered = sum(float(f) * sent[k] for k, f in row.deliveries.items())
        return float(row.constant) + given + delivered

    sent = master.values(layout.added(DELIVERY, len(own.most_mw), year, node.first))
    for k, row in enumerate(own.rows):
        name = f"deliverability row {k} of a reserve margin{node.words}"
        label, existing = (
            PriceLabel("", year, "MW", CAPACITY),
            partial(_less_existing, layout, row, node),
        )
        master.require(PricedRow(name, label, node.scenarios, existing), "MW", -total(row), 0.0)
    return {zone: total(credit) for zone, credit in own.credits.items()}
