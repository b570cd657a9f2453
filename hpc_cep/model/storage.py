"""Storage, whose level passes from block to block."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hpc_cep.case.case import Case
from hpc_cep.model.affine import NO_COLUMN, Affine
from hpc_cep.model.feature import (
    BlockData,
    Builder,
    Feature,
    Links,
    Role,
    capacity,
    ever_nonzero,
    expansions,
)
from hpc_cep.model.layout import Investment, Layout, State

# Energy that is sized apart from power is compared with it at this duration. It steers the
# search and never the optimum.
_TYPICAL_HOURS = 4.0


class Storage(Feature):
    def investments(self, case: Case) -> Iterator[Investment]:
        yield from expansions(case, "storage")
        for row, unit in enumerate(case.tables["storage"].itertuples()):
            if unit.max_new_mwh > 0:
                yield Investment(
                    "storage_energy", row, unit.name, unit.bus, "MWh", 1.0, 0.0, unit.max_new_mwh,
                    False, unit.energy_capital_cost, 1 / _TYPICAL_HOURS,
                )  # fmt: skip

    def states(self, case: Case) -> Iterable[State]:
        hours = np.maximum(case.column("storage", "duration_hours"), _TYPICAL_HOURS)
        return [State("level", case.names("storage"), case.column("storage", "cyclic"), 1 / hours)]

    def link(self, links: Links) -> None:
        """A level that passes between blocks fits in its store."""
        layout = links.layout
        energy = links.values(_energy(layout))
        for span, columns in zip(layout.spans, layout.state_after["level"].tolist(), strict=True):
            for unit, column in enumerate(columns):
                if column != NO_COLUMN and span.scenario in links.scenarios:
                    links.rows.add(links.point[column] <= energy[unit])

    def fill(self, data: BlockData) -> None:
        layout, case = data.layout, data.case
        power, cyclic = capacity(layout, "storage"), case.column("storage", "cyclic")
        before = layout.state_before["level"][data.block][None, :]
        after = layout.state_after["level"][data.block][None, :]
        initial = np.where(data.span.first & ~cyclic, case.column("storage", "initial_mwh"), 0.0)
        kept = (1 - data.series("storage", "standing_loss")) ** data.hours
        data.input("charge_ceiling", power * data.series("storage", "max_charge"))
        data.input("discharge_ceiling", power * data.series("storage", "max_discharge"))
        data.input("level_ceiling", _energy(layout) * np.ones((data.steps, 1)))
        data.input("inflow", data.series("storage", "inflow_mw"))
        data.input("carried_in", Affine.columns(before) * kept[:1] + initial)
        data.input("final_level", Affine.columns(after))
        data.coefficients |= {
            "hours": data.hours * np.ones(len(cyclic)),
            "kept": kept,
            "charge_efficiency": data.series("storage", "charge_efficiency"),
            "discharge_efficiency": data.series("storage", "discharge_efficiency"),
            "closes_cycle": cyclic & data.span.first & data.span.last,
            "hands_on": after[0] != NO_COLUMN,
        }
        data.cost("storage", "discharge", data.series("storage", "marginal_cost"))

    def equations(self, b: Builder) -> None:
        m, units = b.m, range(b.case.count("storage"))
        charge, discharge, level, spill = (
            b.variable(name, len(units), lower=0)
            for name in ("charge", "discharge", "level", "spill")
        )
        fed = ever_nonzero(b.case, "storage", "inflow_mw")
        b.rows("most_charge", "storage", units, lambda t, s: charge[t, s] <= m.charge_ceiling[t, s])
        b.rows("most_discharge", "storage", units,
               lambda t, s: discharge[t, s] <= m.discharge_ceiling[t, s])  # fmt: skip
        b.rows("most_level", "storage", units, lambda t, s: level[t, s] <= m.level_ceiling[t, s])
        b.rows("most_spill", "storage", np.flatnonzero(fed),
               lambda t, s: spill[t, s] <= m.inflow[t, s])  # fmt: skip
        b.inject(b.case.positions("storage", "bus"), lambda t, s: discharge[t, s] - charge[t, s])
        _level_balance(b, fed)


def _energy(layout: Layout) -> Affine:
    case = layout.case
    return (
        capacity(layout, "storage") * case.column("storage", "duration_hours")
        + layout.added("storage_energy", case.count("storage"))
        + case.column("storage", "energy_mwh")
    )


def _level_balance(b: Builder, fed: Any) -> None:
    """level = kept · previous + hours · (η_in · charge − discharge / η_out + inflow − spill)"""
    m, c, last = b.m, {k: v.tolist() for k, v in b.coefficients.items()}, b.steps[-1]

    def balance(t: int, s: int) -> Any:
        if t > 0 or c["closes_cycle"][s]:
            carried = c["kept"][t][s] * m.level[b.steps[t - 1], s]
        else:
            carried = m.carried_in[0, s]
        power = c["charge_efficiency"][t][s] * m.charge[t, s]
        power -= m.discharge[t, s] / c["discharge_efficiency"][t][s]
        if fed[s]:
            power += m.inflow[t, s] - m.spill[t, s]
        return m.level[t, s] == carried + c["hours"][t][s] * power

    units = range(len(fed))
    b.rows("opening_level", "storage", units, balance, Role.ELASTIC, steps=[0])
    b.rows("level_balance", "storage", units, balance, steps=b.steps[1:])
    b.rows(
        "closing_level",
        "storage",
        np.flatnonzero(c["hands_on"]),
        lambda t, s: m.level[t, s] == m.final_level[0, s],
        Role.ELASTIC,
        steps=[last],
    )
