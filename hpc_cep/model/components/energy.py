"""A limit on a generator's energy in each period."""

import numpy as np
import pyomo.core as pyo

from hpc_cep.case.case import Case
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, BlockData, Component, ever_given


class PeriodEnergy(Component):
    """Σ hours · output ≤ Σ hours · max_mean_output · capacity, over the steps that have one."""

    def couples_period(self, case: Case) -> bool:
        """Return whether any generator has a max_mean_output, which makes a period one block."""
        return bool(ever_given(case, "generators", "max_mean_output").any())

    def fill(self, data: BlockData) -> None:
        """Give a block each generator's energy limit for the period, and the steps' weights."""
        if self.couples_period(data.case):
            share = data.series("generators", "max_mean_output")
            weights = data.policy_weight / (data.policy_weight.max() or 1.0) * ~np.isnan(share)
            allowed = (weights * np.nan_to_num(share)).sum(axis=0, keepdims=True)
            data.input("period_energy", data.capacity("generators") * allowed)
            data.coefficients["energy_weights"] = weights

    def equations(self, b: BlockBuilder) -> None:
        """Add one row per limited generator, on its weighted output over the period."""
        if (weights := b.coefficients.get("energy_weights")) is None:
            return

        def within(_: int, g: int) -> object:
            used = pyo.quicksum(w * b.m.output[t, g] for t, w in enumerate(weights[:, g].tolist()))
            return used <= b.m.period_energy[0, g]

        b.rows("max_mean_output", "generators", np.flatnonzero(weights.any(axis=0)), within,
               Role.ELASTIC, steps=b.steps[-1:])  # fmt: skip
