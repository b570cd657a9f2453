"""CO2 caps and prices, and renewable shares. They come after the features that emit."""

from collections.abc import Iterator

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.model.feature import EMISSIONS, BlockData, Feature
from hpc_cep.model.layout import Limit


class Policies(Feature):
    def limits(self, case: Case) -> Iterator[Limit]:
        scenarios = range(case.count("scenarios"))
        values = np.array([case.series("policies", "value", s, slice(1))[0] for s in scenarios])
        rates = case.extremes("generators", "co2_t_per_mwh")[1]
        typical_rate = float(np.median(rates[rates > 0])) if (rates > 0).any() else 1.0
        for row, policy in enumerate(case.tables["policies"].itertuples()):
            name, on_average = f"policy '{policy.name}'", policy.scope == "expectation"
            if policy.kind == "co2_cap":
                yield Limit(name, EMISSIONS, values[:, row], on_average, "t", typical_rate)
            elif policy.kind == "renewable_share":
                yield Limit(
                    name, _shortfall(policy.name), np.zeros(len(values)), on_average, "MWh", 1.0
                )

    def fill(self, data: BlockData) -> None:
        kinds, values = data.case.column("policies", "kind"), data.series("policies", "value")
        price = values[:, kinds == "co2_price"].sum(axis=1, keepdims=True)
        for each in data.emitters:
            if price.any():
                data.cost("co2", each.variable, price * each.coefficients, each.squared)
            data.tally(EMISSIONS, each.variable, each.coefficients, each.squared)
        for row in np.flatnonzero(kinds == "renewable_share"):
            _renewable_share(data, data.case.column("policies", "name")[row], values[:, [row]])


def _shortfall(policy: str) -> str:
    return f"shortfall {policy}"


def _renewable_share(data: BlockData, policy: str, share: Floats) -> None:
    """Σ (share − renewable) · generation ≤ 0, where inflow that is not spilled is generation."""
    case, name = data.case, _shortfall(policy)
    data.tally(name, "output", share - case.column("generators", "renewable"))
    per_mwh = share - case.column("storage", "renewable")
    per_mwh = per_mwh * data.series("storage", "discharge_efficiency")
    per_mwh = per_mwh * (case.extremes("storage", "inflow_mw")[1] > 0)
    data.tally(name, "inflow", per_mwh)
    data.tally(name, "spill", -per_mwh)
