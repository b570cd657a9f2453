"""Storage with its own power, efficiencies and inflow."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_cep.arrays import Ints
from hpc_cep.case.case import Case
from hpc_cep.case.years import all_standing
from hpc_cep.decomposition.affine import Affine
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import (
    TYPICAL_HOURS,
    BlockBuilder,
    BlockData,
    capacity,
    ever_nonzero,
    ever_varies,
    expansions,
)
from hpc_cep.model.components.levels import Levels
from hpc_cep.model.layout import Investment, Layout, Output


class Storage(Levels):
    table = "storage"
    injecting_tables = ("storage",)
    outputs = (
        Output("storage/charge_mw", "charge", always=True),
        Output("storage/discharge_mw", "discharge", always=True),
        Output("storage/level_mwh", "storage_level", always=True),
        Output("storage/spill_mw", "spill", always=True),
    )

    def investments(self, case: Case) -> Iterator[Investment]:
        """Yield the investments in power, and in energy where that is sized separately."""
        yield from expansions(case, "storage")
        for row, unit in enumerate(case.rows("storage")):
            if unit.max_new_mwh > 0:
                yield Investment(
                    "storage_energy", row, unit.name, unit.bus, "MWh", upper=unit.max_new_mwh,
                    size_mw=1 / TYPICAL_HOURS,
                )  # fmt: skip

    def limits_mwh(
        self, layout: Layout, scenario: int, steps: slice | Ints
    ) -> tuple[Affine, Affine]:
        share = layout.case.series("storage", "max_level", scenario, steps)
        return Affine(0 * share), energy_mwh(layout, layout.year_of(steps), scenario) * share

    def fill(self, data: BlockData) -> None:
        """Give a block the storage's levels, power limits, inflow, efficiencies and costs."""
        super().fill(data)
        power = data.capacity("storage")
        data.input("charge_ceiling", power * data.series("storage", "max_charge"))
        data.input("discharge_ceiling", power * data.series("storage", "max_discharge"))
        inflow = data.series("storage", "inflow_mw")
        data.input("inflow", inflow.clip(min=0))
        if _has_outflow(data.case):
            data.input("outflow", -inflow.clip(max=0))
        for column in ("charge_efficiency", "discharge_efficiency"):
            data.series_factor(column, "storage", column)
        data.cost("storage", "discharge", data.series("storage", "marginal_cost"))
        data.cost("storage", "discharge", data.series("storage", "quadratic_cost"), squared=True)
        data.cost("storage", "spill", data.series("storage", "spill_cost"))

    def equations(self, b: BlockBuilder) -> None:
        """Add charge, discharge and spill, with their limits, injection and energy balance."""
        m, units = b.m, range(b.case.count("storage"))
        charge, discharge, spill = (
            b.variable(name, len(units), lower=0) for name in ("charge", "discharge", "spill")
        )
        fed = ever_nonzero(b.case, "storage", "inflow_mw")
        b.limit("most_charge", "storage", units, ("charge", "<=", "charge_ceiling"))
        b.limit("most_discharge", "storage", units, ("discharge", "<=", "discharge_ceiling"))
        b.limit("most_spill", "storage", np.flatnonzero(fed), ("spill", "<=", "inflow"))
        b.inject(b.case.positions("storage", "bus"), lambda t, s: discharge[t, s] - charge[t, s])
        into, out = (
            b.coefficients[f"{way}_efficiency"].tolist() for way in ("charge", "discharge")
        )

        def filling(t: int, s: int) -> Any:
            power = into[t][s] * charge[t, s] - discharge[t, s] / out[t][s]
            if not fed[s]:
                return power
            return power + m.inflow[t, s] - spill[t, s] - (m.outflow[t, s] if drained else 0)

        # Too little capacity can neither meet an outflow nor follow a ceiling that moves.
        drained = _has_outflow(b.case)
        elastic = drained or ever_varies(b.case, "storage", "max_level").any()
        self.add_levels(b, filling, signed=False, role=Role.ELASTIC if elastic else Role.HARD)


def energy_mwh(layout: Layout, year: int, scenario: int) -> Affine:
    """Return each storage unit's energy capacity in a year, as a function of the plan."""
    case = layout.case
    return (
        capacity(layout, "storage", year, scenario) * case.column("storage", "duration_hours")
        + layout.added("storage_energy", case.count("storage"), year, scenario)
        + case.column("storage", "energy_mwh") * case.derived(all_standing)["storage"][year]
    )


def _has_outflow(case: Case) -> bool:
    """Return whether any storage unit's inflow is ever negative."""
    return bool((case.extremes("storage", "inflow_mw")[0] < 0).any())
