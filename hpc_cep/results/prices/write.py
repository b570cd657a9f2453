"""Write all that follows from a solution's duals, block by block beside its operation."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.coupling import PriceLabel
from hpc_cep.decomposition.duals import Duals
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.subproblem import Operation
from hpc_cep.formats.text import write_csv
from hpc_cep.model.assemble import block_data
from hpc_cep.model.component import CO2
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.block_sums import BlockSums
from hpc_cep.results.prices import profits, stored, tables
from hpc_cep.results.prices.price_takers import OwnRows, PriceTakers, Takers
from hpc_cep.results.prices.series import expected_hours, price_series
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.state import relative_gap
from hpc_cep.runtime.striped_file import StripedFile, Unwritten

TAX_UNIT = "($/t)"
"""The unit by which a CO2 price is tightened. What that costs is the emissions that it falls on."""
BOUND_TOLERANCE = 1e-6
"""Duals prove a bound if they come within this share of it."""


@dataclass(frozen=True)
class PricingTask:
    """What a rank needs beyond its blocks: `Duals.starts`, and the candidates to price."""

    starts: Ints
    takers: Takers | None


@dataclass
class PriceSums:
    """What some blocks add to the tables of prices and profits."""

    earnings: profits.Earnings = field(default_factory=profits.Earnings)
    limits: tables.LimitDuals = field(default_factory=BlockSums)
    taxed: BlockSums[tuple[int, int]] = field(default_factory=BlockSums)
    """The weighted emissions, by year and scenario."""
    signatures: dict[int, int] = field(default_factory=dict)
    own_rows: dict[int, OwnRows] = field(default_factory=dict)

    def merge(self, other: "PriceSums") -> None:
        self.earnings.merge(other.earnings)
        self.limits.merge(other.limits)
        self.taxed.merge(other.taxed)
        self.signatures |= other.signatures
        self.own_rows |= other.own_rows


class BlockPrices:
    """Takes one rank's operations for their prices and accounts, and holds their duals."""

    def __init__(
        self, model: ExpansionModel, task: PricingTask, sums: PriceSums, unwritten: Unwritten
    ) -> None:
        self._model, self._task, self._sums, self._unwritten = model, task, sums, unwritten
        self._accounts = profits.BlockAccounts(model, sums.earnings)

    def add_block(self, operation: Operation) -> dict[str, Floats]:
        """Account for a block, and return its datasets of prices and rents, by name."""
        assert operation.priced is not None
        model, sums, block = self._model, self._sums, operation.block
        data, dual, terms = (
            operation.priced.data,
            operation.priced.dual,
            block_data(model.layout, block),
        )
        template = data.template
        own = (operation.variables[name].ravel() for name in template.variables)
        values = np.concatenate([*own, operation.priced.inputs])
        for name, entries in zip(stored.ENTRIES, dual.packed(), strict=True):
            self._unwritten.put(names.DUALS, name, int(self._task.starts[block]), entries)
        sums.signatures[block] = stored.block_signature(template.unwritten)
        tables.add_limit_duals(sums.limits, model, block, template, dual)
        if (takers := self._task.takers) is not None:
            sums.own_rows[block] = takers.own_rows(self._accounts.owners, data, dual)
        for each in terms.emitters:
            columns, size = template.columns[each.variable]
            tonnes = each.coefficients * values[columns].reshape(size) ** (1 + each.squared)
            taxed = dual.weight * float((terms.weight * tonnes).sum())
            sums.taxed.add(block, (terms.span.year, terms.span.scenario), taxed)
        rents, hours = (
            self._accounts.add_block(terms, data, dual, values),
            expected_hours(model, block),
        )
        rents = {
            f"{table}/congestion_rent": v / hours + 0.0 for table, v in rents.items() if v.size
        }
        return price_series(model, block, template, dual) | rents


class PriceWriter:
    """Sets the ranks their `task`, and writes the tables from their sums, on the root rank."""

    def __init__(self, model: ExpansionModel, point: Floats, duals: Duals) -> None:
        self._model, self._point, self._duals = model, point, duals
        self._takers = PriceTakers(model, point, duals)
        self.task = PricingTask(duals.starts, self._takers.choose())

    def lay_out(self, file: StripedFile) -> None:
        """Make room in duals.h5 for the blocks' duals."""
        with file.editing() as opened:
            for name, dtype in stored.ENTRIES.items():
                file.reserve(opened, name, (int(self._duals.starts[-1]),), dtype)

    def finish(self, comm: Communicator, folder: Path, file: StripedFile, sums: PriceSums) -> None:
        """Complete duals.h5, and write the shadow prices, and if cost is minimised, the profits."""
        model, point, duals = self._model, self._point, self._duals
        signatures = [own for _, own in sorted(sums.signatures.items())]
        signatures.append(stored.master_signature(model.problem))
        fixed = point[model.problem.integer], duals.restriction.commitment
        with file.editing() as opened:
            kept = stored.StoredDuals(duals.starts, duals.master, *fixed, np.array(signatures))
            stored.write_duals(opened, kept)
        rows = [*tables.master_row_duals(model, duals.master), *tables.limit_rows(sums.limits)]
        rows += self._tax_duals(sums.taxed.ordered())
        write_csv(
            folder / names.SHADOW_PRICES, tables.SHADOW_HEADER, tables.shadow_prices(model, rows)
        )
        if model.case.settings.objective == "cost":
            accounts = profits.Accounts(model, point, sums.earnings)
            write_csv(folder / names.PROFITS, profits.HEADER, accounts.rows(duals.master))
            reduced = self._takers.reduced_costs(comm, sums.own_rows)
            candidates = tables.reduced_cost_rows(model, point, reduced)
            write_csv(folder / names.REDUCED_COSTS, tables.REDUCED_HEADER, candidates)

    def _tax_duals(self, taxed: dict[tuple[int, int], float]) -> list[tables.RowDual]:
        """Return what 1 $/t more of each CO2 price would add to the objective."""
        policies, years = self._model.case.tables["policies"], range(len(self._model.layout.years))
        return [
            (PriceLabel(name, year, TAX_UNIT, CO2), group, taxed.get((year, group[0]), 0.0))
            for name in policies["name"][policies["kind"] == "co2_price"]
            for year in years
            for group in self._model.layout.operated_alike[year]
        ]


def prices_section(
    problem: DecomposedProgram, duals: Duals, lower: float, objective: float
) -> dict[str, Any]:
    """Return what summary.json says of how far the prices can be trusted."""
    bound = min(duals.bound.value, objective)
    fixed = bool(problem.integer.any() or duals.restriction.commitment is not None)
    return {
        "dual_bound": bound,
        "gap": relative_gap(bound, objective, problem.objective_scale),
        "integers_fixed": fixed,
        "proves_lower_bound": not fixed and proves(problem, bound, lower),
    }


def proves(problem: DecomposedProgram, dual_bound: float, claimed: float) -> bool:
    """Say whether a dual bound is as high as the `claimed` one, but for rounding error."""
    size = max(abs(dual_bound), 100 * problem.objective_scale)
    return bool(claimed <= dual_bound + BOUND_TOLERANCE * size)
