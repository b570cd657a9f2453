"""Write all that follows from a solution's duals, block by block beside its operation."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.block_duals import entries_of, with_dual
from hpc_cep.decomposition.coupling import PriceLabel
from hpc_cep.decomposition.duals import Duals
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.subproblem import Operation
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.formats.text import write_csv
from hpc_cep.model.assemble import block_data
from hpc_cep.model.component import CO2
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.prices import profits, stored, tables
from hpc_cep.results.prices.price_takers import PriceTakers
from hpc_cep.results.prices.series import expected_hours, price_series
from hpc_cep.runtime.state import relative_gap

TAX_UNIT = "($/t)"
"""The unit by which a CO2 price is tightened. What that costs is the emissions that it falls on."""
BOUND_TOLERANCE = 1e-6
"""Duals prove a bound if they come within this share of it."""


class PriceWriter:
    """Takes each block's operation for its prices and accounts, and then writes the tables."""

    def __init__(self, model: ExpansionModel, point: Floats, duals: Duals) -> None:
        self._model, self._point, self._duals = model, point, duals
        self._accounts = profits.Accounts(model, point)
        self._takers = PriceTakers(model, point, duals, self._accounts.owners)
        self._limits = tables.BlockRowDuals(model)
        self._signatures = np.zeros(model.problem.blocks + 1, int)
        self._taxed: dict[tuple[int, int], float] = defaultdict(float)

    def add_block(self, operation: Operation) -> dict[str, Floats]:
        """Account for a block, and return its datasets of prices and rents, by name."""
        model, block = self._model, operation.block
        terms = block_data(model.layout, block)
        data = SubproblemData(terms, model.problem.subproblems.template(terms))
        data, dual = with_dual(data, entries_of(self._duals.blocks, block))
        template = data.template
        own = (operation.variables[name].ravel() for name in template.variables)
        values = np.concatenate([*own, data.inputs(self._point[data.columns])])
        self._signatures[block] = stored.block_signature(template.unwritten)
        self._limits.add_block(block, template, dual)
        if model.case.settings.objective == "cost":
            self._takers.add_block(data, dual)
        for each in terms.emitters:
            columns, size = template.columns[each.variable]
            tonnes = each.coefficients * values[columns].reshape(size) ** (1 + each.squared)
            taxed = dual.weight * float((terms.weight * tonnes).sum())
            self._taxed[terms.span.year, terms.span.scenario] += taxed
        rents, hours = (
            self._accounts.add_block(terms, data, dual, values),
            expected_hours(model, block),
        )
        rents = {
            f"{table}/congestion_rent": v / hours + 0.0 for table, v in rents.items() if v.size
        }
        return price_series(model, block, template, dual) | rents

    def write(self, folder: Path) -> None:
        """Write the dual solution and the shadow prices, and if cost is minimised, the profits."""
        model, point, duals = self._model, self._point, self._duals
        self._signatures[-1] = stored.master_signature(model.problem)
        fixed = point[model.problem.integer], duals.restriction.commitment
        kept = stored.StoredDuals(duals.blocks, duals.master, *fixed, self._signatures)
        stored.write_duals(folder, kept)
        rows = [*tables.master_row_duals(model, duals.master), *self._limits.rows()]
        rows += self._tax_duals()
        write_csv(
            folder / names.SHADOW_PRICES, tables.SHADOW_HEADER, tables.shadow_prices(model, rows)
        )
        if model.case.settings.objective == "cost":
            write_csv(folder / names.PROFITS, profits.HEADER, self._accounts.rows(duals.master))
            candidates = tables.reduced_cost_rows(model, point, self._takers.reduced_costs())
            write_csv(folder / names.REDUCED_COSTS, tables.REDUCED_HEADER, candidates)

    def _tax_duals(self) -> list[tables.RowDual]:
        """Return what 1 $/t more of each CO2 price would add to the objective."""
        policies, years = self._model.case.tables["policies"], range(len(self._model.layout.years))
        return [
            (PriceLabel(name, year, TAX_UNIT, CO2), group, self._taxed[year, group[0]])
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
