"""The branch-flow equations, in which power² = voltage² · current² is relaxed to ≤.

A candidate has its own copies of the voltages at its ends, which are zero unless it is built.
"""

from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.case.reactive import existing_mvar, is_ac
from hpc_cep.case.years import all_standing
from hpc_cep.decomposition.affine import Affine
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, BlockData, Component
from hpc_cep.model.layout import Output
from hpc_cep.model.network.ac import angles
from hpc_cep.model.network.ac.branch import PREFIX, Branch, add_rows, branches

_FREE = "series_mvar", "mvar", "delivered", "delivered_mvar"
_FROM_ZERO = "current", "mva"


class AcFlow(Component):
    """The cone relaxation of AC flow. It comes after the lines, and before the bus balance."""

    outputs = (
        Output("buses/voltage_pu", "voltage", squared_pu=True),
        Output("generators/output_mvar", "output_mvar"),
        *(Output(f"{t}/flow_mvar", f"{p}_mvar") for t, p in PREFIX.items()),
        *(Output(f"{t}/delivered_mw", f"{p}_delivered") for t, p in PREFIX.items()),
        *(Output(f"{t}/delivered_mvar", f"{p}_delivered_mvar") for t, p in PREFIX.items()),
        *(Output(f"{t}/current_pu", f"{p}_current", squared_pu=True) for t, p in PREFIX.items()),
    )

    def fill(self, data: BlockData) -> None:
        """Give a block the generators' reactive limits, reactive demand and circuit ratings."""
        case = data.case
        if not is_ac(case):
            return
        size, added = case.column("generators", "capacity_mw"), data.added("generator")
        left = (data.capacity("generators") + added * -1.0) * (1 / np.where(size > 0, size, np.inf))
        left += case.derived(all_standing)["generators"][data.span.year] * (size == 0)
        further = added * case.column("generators", "mvar_per_mw")
        for name, sign, mvar in zip(("least", "most"), (-1, 1), existing_mvar(case), strict=True):
            data.input(f"{name}_mvar", (left * mvar + further * sign) * np.ones((1, len(size))))
        data.input("mvar_demand", Affine(data.series("buses", "demand_mvar")))
        rating = case.column("circuits", "rating_mw") * data.series("circuits", "max_loading")
        data.input("circuit_most_mva", data.added("circuit") * rating)

    def equations(self, b: BlockBuilder) -> None:
        """Add the variables and rows of AC flow. In a case without AC flow, add empty variables."""
        case, ac = b.case, is_ac(b.case)
        least = _squared_voltage_limits(b, "min") if ac else None
        b.variable("voltage", case.count("buses") * ac, lower=least)
        b.variable("output_mvar", case.count("generators") * ac)
        for table, prefix in PREFIX.items():
            for name in _FREE + _FROM_ZERO:
                lower = 0 if name in _FROM_ZERO else None
                b.variable(f"{prefix}_{name}", case.count(table) * ac, lower)
        if ac:
            own = branches(b)
            _add_voltage_limits(b, own)
            _add_branch_equations(b, own)
            _add_mva_ratings(b, own)
            _add_losses(b, own)
            _add_reactive_balance(b, own)
            angles.add_angle_rows(b, own)


def _squared_voltage_limits(b: BlockBuilder, side: str) -> list[float]:
    """Return each bus's "min" or "max" voltage, squared and times the base power."""
    return (b.case.settings.base_mva * b.case.column("buses", f"{side}_voltage_pu") ** 2).tolist()


def _add_voltage_limits(b: BlockBuilder, own: list[Branch]) -> None:
    """Cap each bus's voltage, and give each candidate copies of the voltages at its ends."""
    w, low, high = b.m.voltage, _squared_voltage_limits(b, "min"), _squared_voltage_limits(b, "max")
    b.rows("most_voltage", "buses", range(len(low)), lambda t, n: w[t, n] <= high[n])
    candidates = [k for k in own if k.is_candidate]

    def add_voltage_copy(name: str, end: str) -> None:
        """Add each candidate's voltage at one end: that of its bus if it is built, or else 0.

        The rows are elastic, since a cone at its tip would leave an interior-point method no room.
        """
        mine = b.variable(f"circuit_{name}", len(candidates), lower=0)
        at = [getattr(k, end) for k in candidates]
        for family, rule in {
            "most": lambda t, k, n: mine[t, k.row] <= high[n] * k.closed,
            "least": lambda t, k, n: mine[t, k.row] >= low[n] * k.closed,
            "most_apart": lambda t, k, n: w[t, n] - mine[t, k.row] <= high[n] * (1 - k.closed),
            "least_apart": lambda t, k, n: w[t, n] - mine[t, k.row] >= low[n] * (1 - k.closed),
        }.items():
            _add_by_bus(f"{family}_{name}_voltage", candidates, rule, at)

    add_voltage_copy("sending", "start")
    add_voltage_copy("receiving", "stop")


def _add_by_bus(name: str, candidates: list[Branch], rule: Any, at: list[int]) -> None:
    """Add the elastic rows `rule(step, candidate, bus)`, with each candidate's bus from `at`."""
    add_rows(name, candidates, lambda t, k: rule(t, k, at[k.row]), Role.ELASTIC)


def _add_branch_equations(b: BlockBuilder, own: list[Branch]) -> None:
    """Add each branch's voltage drop, its active and reactive losses, and its cone."""

    def voltage_drop(t: int, k: Branch) -> Any:
        drop = 2 * (k.r * k.of("flow", t) + k.x * k.of("series_mvar", t))
        return k.far(t) == k.near(t) - drop + (k.r**2 + k.x**2) * k.current(t)

    def sent_mvar(t: int, k: Branch) -> Any:
        return k.of("mvar", t) == k.of("series_mvar", t) - k.charging / 2 * k.near(t)

    def delivered_mw(t: int, k: Branch) -> Any:
        return k.of("delivered", t) == k.of("flow", t) - k.r * k.current(t)

    def delivered_mvar(t: int, k: Branch) -> Any:
        through = k.of("series_mvar", t) - k.x * k.current(t)
        return k.of("delivered_mvar", t) == through + k.charging / 2 * k.far(t)

    for rule in (voltage_drop, sent_mvar, delivered_mw, delivered_mvar):
        add_rows(rule.__name__, own, rule)
    b.cones += [
        (k.sending(t), k.of("current", t), k.of("flow", t), k.of("series_mvar", t))
        for t in b.steps
        for k in own
    ]
    absent = np.flatnonzero(b.coefficients["absent"])
    b.rows_within("absent_flow", "lines", absent, lambda t, k: b.m.line_flow[t, k], lambda t, k: 0)


def _add_mva_ratings(b: BlockBuilder, own: list[Branch]) -> None:
    """Keep the apparent power at both ends of each rated branch within its rating, by cones."""
    rated = [k for k in own if np.isfinite(b.case.column(k.table, "rating_mw")[k.row])]

    def rating(t: int, k: Branch) -> Any:
        most = b.m.circuit_most_mva if k.is_candidate else b.m.line_ceiling
        return k.of("mva", t) <= most[t, k.row]

    add_rows("rating", rated, rating, Role.ELASTIC)
    b.cones += [
        (k.of("mva", t), k.of("mva", t), k.of(active, t), k.of(reactive, t))
        for t in b.steps
        for k in rated
        for active, reactive in (("flow", "mvar"), ("delivered", "delivered_mvar"))
    ]


def _add_losses(b: BlockBuilder, own: list[Branch]) -> None:
    """Add the branches' active losses to the bus balances, and the shunts' dependence on voltage.

    The loads already include what a shunt draws at 1 p.u., so only the difference is added.
    """
    stops = [k.stop for k in own]
    b.add_to_balance(stops, lambda t, i: own[i].of("delivered", t) - own[i].of("flow", t))
    shunt, base = b.case.column("buses", "shunt_mw").tolist(), b.case.settings.base_mva
    buses = np.flatnonzero(shunt).tolist()
    b.add_to_balance(buses, lambda t, i: shunt[buses[i]] * (1 - b.m.voltage[t, buses[i]] / base))


def _add_reactive_balance(b: BlockBuilder, own: list[Branch]) -> None:
    """Add the generators' reactive limits, and each bus's balance of reactive power."""
    m, case, units = b.m, b.case, range(b.case.count("generators"))
    b.rows("most_output_mvar", "generators", units,
           lambda t, g: m.output_mvar[t, g] <= m.most_mvar[0, g])  # fmt: skip
    b.rows("least_output_mvar", "generators", units,
           lambda t, g: m.output_mvar[t, g] >= m.least_mvar[0, g])  # fmt: skip
    shunt = (case.column("buses", "shunt_mvar") / case.settings.base_mva).tolist()
    ratio, given = case.column("loads", "mvar_per_mw").tolist(), []
    for t in b.steps:
        at = [[mvar * m.voltage[t, n] - m.mvar_demand[t, n]] for n, mvar in enumerate(shunt)]
        for g, bus in enumerate(case.buses_of("generators")):
            at[bus].append(m.output_mvar[t, g])
        for i, bus in enumerate(case.buses_of("loads")):
            at[bus].append(-ratio[i] * _served_mw(b, t, i))
        for k in own:
            at[k.start].append(-k.of("mvar", t))
            at[k.stop].append(k.of("delivered_mvar", t))
        given.append(at)
    used = np.unique([*case.buses_of("generators"), *(n for k in own for n in (k.start, k.stop))])
    b.rows("reactive_balance", "buses", used, lambda t, n: pyo.quicksum(given[t][n]) == 0,
           Role.ELASTIC)  # fmt: skip


def _served_mw(b: BlockBuilder, t: int, load: int) -> Any:
    """Return a load's demand in step t, less what is shed, reduced or deferred, plus recovery."""
    m, case = b.m, b.case
    taken = [variable[t, row] for variable, row in b.relief.get(load, ())]
    if not np.isnan(case.column("loads", "lost_load_cost")[load]):
        taken.append(m.lost_load[t, load])
    deferring = np.flatnonzero(case.positions("deferrable_loads", "load") == load).tolist()
    return m.demand[t, load] - sum(taken) + sum(m.recovered[t, row] for row in deferring)
