"""Emissions as the objective, with cost as a cap on each step. It follows all other costs."""

from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from hpc_cep.case import cost_cap
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, BlockData, Component


class EmissionsObjective(Component):
    def fill(self, data: BlockData) -> None:
        """Replace a block's costs by its emissions, and give it each step's cap on cost."""
        case = data.case
        if case.settings.objective != "emissions":
            return
        data.costs = [
            replace(each, coefficients=data.policy_weight * each.coefficients)
            for each in data.emitters
        ]
        data.constant_costs = {}
        if unit := case.derived(cost_cap.largest_marginal_cost):
            data.coefficients["capped_cost"] = data.series("generators", "marginal_cost") / unit
            cap = cost_cap.cap(case, data.span.scenario, data.span.steps)[:, None]
            data.input("cost_ceiling", cap / unit)

    def equations(self, b: BlockBuilder) -> None:
        """Add each step's row Σ marginal cost · output + Σ cost curves ≤ cap."""
        if "capped_cost" not in b.coefficients:
            return
        m, price = b.m, b.coefficients["capped_cost"]
        unit = b.case.derived(cost_cap.largest_marginal_cost)

        def within_cap(t: int, _: int) -> object:
            linear = (float(price[t, g]) * m.output[t, int(g)] for g in np.flatnonzero(price[t]))
            curved = (m.curve_cost[t, k] / unit for k in range(b.variables["curve_cost"][1]))
            return pyo.quicksum([*linear, *curved]) <= m.cost_ceiling[t, 0]

        b.rows("cost_cap", "", [0], within_cap, Role.ELASTIC)
