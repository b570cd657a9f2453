"""Each asset's revenue and costs at the long-run prices, expected and discounted.

An asset's revenue from a row that it shares with others, such as a bus's balance or a CO2 cap, is
the row's dual times what the asset adds to the row. By complementary slackness, the revenue of
whatever is built strictly within its limits equals its costs.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.market import PENALTY
from hpc_cep.case.production_credits import PRODUCTION_CREDIT, vintage_groups
from hpc_cep.case.schema import EXPANDABLE
from hpc_cep.case.tree import year_node_numbers, year_nodes
from hpc_cep.case.years import RETIREMENT, all_serving, all_standing, cost_hours
from hpc_cep.decomposition.block_duals import BlockDual, input_slopes
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.model.component import CAPACITY, CERTIFICATES, CO2, LIMITS, BlockData, capacity
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.model.layout import Investment
from hpc_cep.results.block_sums import BlockSums
from hpc_cep.results.prices.owners import ENERGY, RESERVES, TABLES, Owners

NETWORK, OPERATING_COST, CAPITAL_COST = "network", "operating_cost", "capital_cost"
SOURCES = ENERGY, RESERVES, CAPACITY, CERTIFICATES, CO2, LIMITS, NETWORK, PRODUCTION_CREDIT
HEADER = "kind", "name", "bus", "part", *SOURCES, OPERATING_COST, CAPITAL_COST, "profit"
BRANCHES = "lines", "circuits", "links"
_TRANSFERS = {CO2: CO2, PENALTY: CO2, PRODUCTION_CREDIT: PRODUCTION_CREDIT}
"""The parts of the objective that count under a source of revenue, and not as operating costs."""


@dataclass(frozen=True)
class Earnings:
    """What each asset earns and spends in some blocks' operation, by column of profits.csv."""

    shared: BlockSums[tuple[str, int]] = field(default_factory=BlockSums)
    """By column, and by year and branch, the amounts that are shared in proportion to capacity."""
    of_plan: BlockSums[str] = field(default_factory=BlockSums)
    of_existing: BlockSums[str] = field(default_factory=BlockSums)
    """The others: for a unit of each of the plan's variables, and for each existing asset."""

    def merge(self, other: "Earnings") -> None:
        self.shared.merge(other.shared)
        self.of_plan.merge(other.of_plan)
        self.of_existing.merge(other.of_existing)


class BlockAccounts:
    """Adds one block after another to the `Earnings`."""

    def __init__(self, model: ExpansionModel, earnings: Earnings) -> None:
        self._earnings, self.owners = earnings, Owners(model.layout)
        self._plan_size = len(model.layout.investments)
        rows = [row for row in model.problem.coupling.rows if row.label is not None]
        self._source_of = {row.activity: row.label.revenue for row in rows if row.label}

    def add_block(
        self, terms: BlockData, data: SubproblemData, dual: BlockDual, values: Floats
    ) -> dict[str, Floats]:
        """Add a block whose columns have these `values`.

        Return what each branch earns from its buses' prices, by table, step and row.
        """
        template, owners = data.template, self.owners
        node = terms.case.derived(year_node_numbers)[terms.span.year, terms.span.scenario]
        owner = np.pad(
            owners.of_columns(template), (0, len(dual.budgets)), constant_values=owners.count
        )
        rates = self._rates(terms, data, dual)
        self._pay_capacity(data, rates)
        by_column = defaultdict[str, Floats](lambda: np.zeros(data.size))
        by_column |= {source: rate * values for source, rate in rates.items()}
        for key, amounts in _payments(terms, data, dual, values):
            by_column[key] += amounts
        by_asset = {
            key: np.bincount(owner, own, owners.count + 1).astype(float)
            for key, own in by_column.items()
        }
        self._add_constant_costs(terms, dual)
        by_asset[NETWORK] = self._rent_beyond_sales(data, dual, values, by_asset)
        for key, amounts in by_asset.items():
            self._earnings.shared.add(data.block, (key, int(node)), amounts)
        by_step = np.zeros((template.steps, owners.count + 1))
        own = slice(template.width)
        np.add.at(by_step, (template.column_step, owner[own]), by_column[ENERGY][own])
        return {table: by_step[:, owners.of_table[table]] for table in BRANCHES}

    def _rates(self, terms: BlockData, data: SubproblemData, dual: BlockDual) -> dict[str, Floats]:
        """Return, by source, what a unit of each of a block's columns earns."""
        template, rates = data.template, defaultdict[str, Floats](lambda: np.zeros(data.size))
        for source, rows in self.owners.shared_rows(template):
            rates[source] += dual.rows[rows] @ data.widen(template.matrix[rows])
        for at, activity in enumerate(terms.budgets):
            if (source := self._source_of.get(activity, "")) and dual.budgets[at]:
                rates[source] += dual.budgets[at] * data.activity_rates(activity)
        return rates

    def _add_constant_costs(self, terms: BlockData, dual: BlockDual) -> None:
        """Charge the generators' `constant_cost` to what exists, since nothing built adds to it."""
        case, span = terms.case, terms.span
        serving = case.derived(all_serving)["generators"][span.year]
        hours = dual.weight * case.derived(cost_hours)[span.steps].sum()
        costs = np.zeros(self.owners.count + 1)
        costs[self.owners.of_table["generators"]] = serving * case.column(
            "generators", "constant_cost"
        )
        self._earnings.of_existing.add(terms.block, OPERATING_COST, hours * costs)

    def _pay_capacity(self, data: SubproblemData, rates: dict[str, Floats]) -> None:
        """Add what capacity earns from the limits that count it beside operation."""
        owner, none = self.owners.of_plan_inputs(data.template), self.owners.count
        at = np.flatnonzero(owner != none)
        for source, rate in rates.items() if len(at) else ():
            own = rate[data.template.width + at]
            of_plan = np.bincount(data.columns, own @ data.map[at], self._plan_size)
            self._earnings.of_plan.add(data.block, source, of_plan[: self._plan_size])
            of_existing = np.bincount(owner[at], own * data.constant[at], none + 1)
            self._earnings.of_existing.add(data.block, source, of_existing)

    def _rent_beyond_sales(
        self, data: SubproblemData, dual: BlockDual, values: Floats, by_asset: dict[str, Floats]
    ) -> Floats:
        """Return by how much the rent on each line's rating exceeds its other revenue.

        In a mesh, a line's flow also loads or relieves other lines, which its buses' prices miss.
        """
        lines, beyond = self.owners.of_table["lines"], np.zeros(self.owners.count + 1)
        ratings = data.input_entries("line_ceiling")
        slope, inputs = input_slopes(data, dual, None)[0], values[data.template.width :]
        earned = sum(by_asset[source][lines] for source in SOURCES if source in by_asset)
        beyond[lines] = -(slope[ratings] * inputs[ratings]).sum(axis=0) - earned
        return beyond


class Accounts:
    """Divides all blocks' `Earnings` between what exists and what is built, and adds the plan's."""

    def __init__(self, model: ExpansionModel, point: Floats, earnings: Earnings) -> None:
        self._model, self._point, self.owners = model, point, Owners(model.layout)
        shape = len(model.case.derived(year_nodes)), self.owners.count + 1
        self._totals: dict[str, Floats] = defaultdict(lambda: np.zeros(shape))
        for (key, node), amounts in earnings.shared.ordered().items():
            self._totals[key][node] = amounts
        self._of_plan, self._of_existing = (
            earnings.of_plan.ordered(),
            earnings.of_existing.ordered(),
        )

    def rows(self, master_duals: Floats) -> Iterator[tuple[object, ...]]:
        """Yield the rows of profits.csv: what exists of each asset, and what the plan adds."""
        case, new_share = self._model.case, self._new_shares()
        existing, new = (
            {key: (self._totals[key][:, :-1] * share).sum(axis=0) for key in HEADER[4:-1]}
            for share in (1 - new_share, new_share)
        )
        self._add_plan(existing, new, master_duals)
        has_existing, has_new, undivided = self._parts()
        for table in TABLES:
            kind = EXPANDABLE[table].kind if table in EXPANDABLE else "circuit"
            buses = case.column("buses", "name")[case.buses_of(table)]
            for row, at in enumerate(range(self.owners.count)[self.owners.of_table[table]]):
                old, added = (np.array([own[key][at] for key in own]) for own in (existing, new))
                parts = {"existing": old} if has_existing[at] else {}
                parts |= {"new": added if parts else old + added} if has_new[at] else {}
                for part, amounts in ({"all": old + added} if undivided[at] else parts).items():
                    profit = amounts[: len(SOURCES)].sum() - amounts[len(SOURCES) :].sum()
                    figures = (np.r_[amounts, profit] + 0.0).tolist()
                    yield kind, case.names(table)[row], buses[row], part, *figures

    def _new_shares(self) -> Floats:
        """Return the share of capacity that the plan has added, by year and branch, and asset."""
        layout, case = self._model.layout, self._model.case
        share = np.ones((len(case.derived(year_nodes)), self.owners.count))
        for at, node in enumerate(case.derived(year_nodes)):
            for table, own in EXPANDABLE.items():
                new = layout.added(own.kind, case.count(table), node.year, node.first)
                added = new.at(self._point).clip(min=0)
                total = capacity(layout, table, node.year, node.first).at(self._point)
                share[at, self.owners.of_table[table]] = added / np.where(total > 0, total, 1.0)
        return share

    def _parts(self) -> tuple[Flags, Flags, Flags]:
        """Flag the assets that exist, those that the plan adds to, and those it cannot divide.

        Revenue is divided in proportion to power. That is wrong for storage whose energy capacity
        is not in proportion, or that has energy for nothing, as inflow or as an initial level. It
        is wrong too for a generator whose vintages earn different credits, and so run differently.
        """
        case, assets = self._model.case, self.owners.of_table
        existing, added, energy, endowed = np.zeros((4, self.owners.count), bool)
        for table, own in EXPANDABLE.items():
            existing[assets[table]] = case.column(table, own.existing) > 0
        for table in ("storage", "stores"):
            initial = case.column(table, "initial_mwh") * ~case.column(table, "cyclic")
            endowed[assets[table]] = initial > 0
        inflow = np.any(case.extremes("storage", "inflow_mw"), axis=0)
        endowed[assets["storage"]] |= inflow | (case.column("storage", "energy_mwh") > 0)
        for _, investment, at, value in self._investments():
            added[at] |= value > 0 and investment.kind != RETIREMENT
            energy[at] |= value > 0 and investment.kind == "storage_energy"
        uneven = endowed.copy()
        divided = np.arange(self.owners.count)[assets["generators"]]
        divided = divided[case.derived(vintage_groups).generator]
        uneven[divided] = existing[divided]
        return existing | endowed, added, (existing & energy) | (uneven & added)

    def _add_plan(
        self, existing: dict[str, Floats], new: dict[str, Floats], master_duals: Floats
    ) -> None:
        """Add capital costs and upkeep, and what capacity earns from the master's rows."""
        model, case = self._model, self._model.case
        upkeep = case.column("generators", "upkeep_cost") * case.column("generators", "capacity_mw")
        standing = model.layout.years.weight @ case.derived(all_standing)["generators"]
        existing[CAPITAL_COST][self.owners.of_table["generators"]] += standing * upkeep
        weights = defaultdict[str, Floats](lambda: np.zeros(len(master_duals)))
        for priced, row in model.priced_rows():
            if row is not None and master_duals[row]:
                weights[source := priced.label.revenue][row] = master_duals[row]
                for table, amounts in priced.existing():
                    if (assets := self.owners.of_table.get(table)) is not None:
                        existing[source][assets] += master_duals[row] * amounts
        for source, amounts in self._of_existing.items():
            existing[source] += amounts[:-1]
        plan = model.problem.master.matrix[:, : len(model.layout.investments)]
        earned = {
            source: weights[source] @ plan + self._of_plan.get(source, 0.0) for source in SOURCES
        }
        for column, investment, at, value in self._investments():
            part = existing if value < 0 or investment.kind == RETIREMENT else new
            part[CAPITAL_COST][at] += value * model.problem.cost[column]
            for source, each in earned.items():
                part[source][at] += value * each[column]

    def _investments(self) -> Iterator[tuple[int, Investment, int, float]]:
        """Yield the column, description, asset and value of each investment in an asset."""
        owner = self.owners.of_master()
        for column, own in enumerate(self._model.layout.investments):
            if owner[column] != self.owners.count:
                yield column, own, int(owner[column]), float(self._point[column])


def _payments(
    terms: BlockData, data: SubproblemData, dual: BlockDual, values: Floats
) -> Iterator[tuple[str, Floats]]:
    """Yield each of a block's costs by column, as an operating cost or as a loss of revenue."""
    for account in (account for account in terms.costs if account.coefficients.any()):
        columns, size = data.template.columns[account.variable]
        amount, spent = values[columns].reshape(size) ** (1 + account.squared), np.zeros(data.size)
        spent[columns] = (dual.weight * account.coefficients * amount).ravel()
        source = _TRANSFERS.get(account.name)
        yield (source, -spent) if source else (OPERATING_COST, spent)
