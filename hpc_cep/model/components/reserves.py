"""Operating reserves: power that generators and storage keep ready, up and down."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.arrays import Ints
from hpc_cep.case.case import Case
from hpc_cep.case.commitment import is_sized_by_plan
from hpc_cep.case.patterns import matching
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, BlockData, Component
from hpc_cep.model.components.commitment_logic import least_output, unit_mw
from hpc_cep.model.layout import Output

_HOLDERS = "generators", "storage"


class Reserves(Component):
    outputs = (
        *(Output(f"{t}/reserve_{w}_mw", f"{t}_{w}") for t in _HOLDERS for w in ("up", "down")),
        Output("reserves/short_mw", "reserve_short"),
    )

    def fill(self, data: BlockData) -> None:
        """Give a block the reserve requirements, shortfall costs and reservable capacity."""
        if not data.case.count("reserves"):
            return
        data.input("reserve_wanted", data.series("reserves", "requirement_mw"))
        price = np.nan_to_num(data.case.column("reserves", "shortfall_cost"))
        data.cost("reserve_shortfall", "reserve_short", price)
        for table in _HOLDERS:
            share = data.case.column(table, "reserve_share")
            data.input(f"{table}_reservable", data.capacity(table) * share[None, :])

    def equations(self, b: BlockBuilder) -> None:
        """Add the reserve that each asset holds, its limits, and each zone's requirement."""
        case, m = b.case, b.m
        ways, areas = case.column("reserves", "direction"), case.column("buses", "area")
        limits = _add_generator_limits, _add_storage_limits
        for way in ("up", "down"):
            for table, add_limits in zip(_HOLDERS, limits, strict=True):
                held = b.variable(f"{table}_{way}", case.count(table) * (way in ways), lower=0)
                if way in ways:
                    _add_share_limits(b, table, way, held)
                    add_limits(b, way, held)
        short = b.variable("reserve_short", len(ways), lower=0)
        priced = ~np.isnan(case.column("reserves", "shortfall_cost"))
        inside = [matching(zone, areas) for zone in case.column("reserves", "zone")]

        def requirement(t: int, r: int) -> Any:
            held = pyo.quicksum(
                m.component(f"{table}_{ways[r]}")[t, i]
                for table in _HOLDERS
                for i in _holders(case, table).tolist()
                if inside[r][case.buses_of(table)[i]]
            )
            return held + (short[t, r] if priced[r] else 0) >= m.reserve_wanted[t, r]

        b.rows("requirement", "reserves", range(len(ways)), requirement, Role.ELASTIC)


def _holders(case: Case, table: str) -> Ints:
    """Return the rows of a table that may hold reserve."""
    return np.flatnonzero(case.column(table, "reserve_share") > 0)


def _add_share_limits(b: BlockBuilder, table: str, way: str, held: Any) -> None:
    """Limit the reserve `held` by each asset to its reserve_share of its capacity."""
    most = b.m.component(f"{table}_reservable")
    b.rows(f"{table}_most_{way}", table, _holders(b.case, table),
           lambda t, i: held[t, i] <= most[0, i])  # fmt: skip


def _add_generator_limits(b: BlockBuilder, way: str, held: Any) -> None:
    """Limit the reserve `held` to each generator's room up or down, and to its units on."""
    m, case, rows = b.m, b.case, _holders(b.case, "generators")
    committable, sized = case.column("generators", "committable"), is_sized_by_plan(case)
    spinning = unit_mw(case, case.column("generators", "reserve_share")).tolist()
    floor = m.component("must_run")
    if committable.any():
        least, most = least_output(b), unit_mw(case, b.coefficients["unit_most"]).tolist()

    def limit(t: int, g: int) -> Any:
        if way == "up":
            return most[t][g] * m.on[t, g] if committable[g] and not sized[g] else m.available[t, g]
        return least(t, g, m.on[t, g]) if committable[g] else 0 if floor is None else floor[t, g]

    sign = 1 if way == "up" else -1
    b.rows(f"room_{way}", "generators", rows,
           lambda t, g: held[t, g] <= sign * (limit(t, g) - m.output[t, g]))  # fmt: skip
    b.rows(f"spinning_{way}", "generators", rows[committable[rows]],
           lambda t, g: held[t, g] <= spinning[g] * m.on[t, g])  # fmt: skip


def _add_storage_limits(b: BlockBuilder, way: str, held: Any) -> None:
    """Limit the reserve `held` to each storage unit's spare power, and to a step's energy."""
    m, rows, hours = b.m, _holders(b.case, "storage"), b.coefficients["storage_hours"]
    if way == "up":
        sign, power, drawn = 1, m.discharge_ceiling, hours / b.coefficients["discharge_efficiency"]
    else:
        sign, power, drawn = -1, m.charge_ceiling, hours * b.coefficients["charge_efficiency"]

    def within_power(t: int, s: int) -> Any:
        return held[t, s] + sign * (m.discharge[t, s] - m.charge[t, s]) <= power[t, s]

    def within_energy(t: int, s: int) -> Any:
        level = m.storage_level[t, s]
        room = level if way == "up" else m.storage_ceiling[t, s] - level
        return drawn.item(t, s) * held[t, s] <= room

    b.rows(f"storage_power_{way}", "storage", rows, within_power)
    b.rows(f"storage_energy_{way}", "storage", rows, within_energy, Role.ELASTIC)
