"""Check voltages and reactive power against the second-order cone relaxation of AC flow."""

from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.contingencies import BRANCHES
from hpc_cep.case.reactive import existing_mvar, is_ac
from hpc_cep.case.years import RETIREMENT
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.operation import ScenarioOperation


def ac_faults(o: ScenarioOperation) -> Faults:
    """Yield the violations of voltage and Mvar limits, AC branch equations and Mvar balances."""
    case = o.case
    if not is_ac(case):
        return
    least, most = (case.column("buses", f"{side}_voltage_pu") for side in ("min", "max"))
    yield from o.outside("buses/voltage_pu", least, most)
    yield from o.outside("generators/output_mvar", *mvar_limits(o))
    net = (case.column("buses", "shunt_mvar") * o.voltage_pu() ** 2 - demand_mvar(o)).T
    attached = np.isin(np.arange(len(net)), case.buses_of("generators"))
    np.add.at(net, case.buses_of("generators"), o.datasets["generators/output_mvar"].T)
    for table in BRANCHES:
        yield from _branch_faults(o, table)
        for end, dataset, sign in (("from_bus", "flow", -1), ("to_bus", "delivered", 1)):
            buses = case.positions(table, end)
            np.add.at(net, buses, sign * o.datasets[f"{table}/{dataset}_mvar"].T)
            attached[buses[o.over().in_service(table).all(axis=0)]] = True
    yield from o.beyond("the reactive balance is out", case.names("buses"), abs(net.T) * attached)


def mvar_limits(o: ScenarioOperation) -> Floats:
    """Return the lower and upper limits on reactive output, by step and generator."""
    case, plan, table = o.case, o.plan, "generators"
    size, installed = case.column(table, "capacity_mw"), plan.capacity(case, table)
    left = plan.standing(case, table) * (1 - plan.built[RETIREMENT] / np.where(size > 0, size, 1))
    added = plan.built["generator"] * case.column(table, "mvar_per_mw")
    on = np.where(installed > 0, o.running_mw(table) / np.where(installed > 0, installed, 1), 1.0)
    least, most = existing_mvar(case)
    working = on * o.in_service(table)
    return np.array([(left * least - added) * working, (left * most + added) * working])


def demand_mvar(o: ScenarioOperation) -> Floats:
    """Return the reactive demand, including that of the load served, by step and bus."""
    drawn = o.series("buses", "demand_mvar")
    by_load = o.served_mw() * o.case.column("loads", "mvar_per_mw")
    np.add.at(drawn.T, o.case.buses_of("loads"), by_load.T)
    return drawn


def excess_current(o: ScenarioOperation, table: str) -> Floats:
    """Return how far each branch's squared current exceeds what its flow needs, by step.

    Times an impedance in p.u., that is a power in MW. A true power flow has no excess.
    """
    near, series, current = _sending_end(o, table)
    return o.in_service(table) * (current - abs(series) ** 2 / near)


def _sending_end(o: ScenarioOperation, table: str) -> tuple[Floats, Any, Floats]:
    """Return the squared voltage, complex power and squared current into each series impedance."""
    case, base, tap = o.case, o.case.settings.base_mva, o.case.column(table, "tap")
    near = base * (o.voltage_pu()[:, case.positions(table, "from_bus")] / tap) ** 2
    mvar = o.datasets[f"{table}/flow_mvar"] + 0.5 * case.column(table, "charging_pu") * near
    current = base * (tap * o.datasets[f"{table}/current_pu"]) ** 2
    return near, o.datasets[f"{table}/flow_mw"] + 1j * mvar, current


def _branch_faults(o: ScenarioOperation, table: str) -> Faults:
    """Yield the violated AC ratings, losses, voltage drops, cones and angle limits of a table."""
    case, base, live = o.case, o.case.settings.base_mva, o.in_service(table)
    d, ends = o.datasets, ("flow", "delivered")
    sent, delivered = (d[f"{table}/{end}_mw"] + 1j * d[f"{table}/{end}_mvar"] for end in ends)
    z = case.column(table, "resistance_pu") + 1j * case.column(table, "reactance_pu")
    charging = 0.5j * case.column(table, "charging_pu")
    far = base * o.voltage_pu()[:, case.positions(table, "to_bus")] ** 2
    near, series, current = _sending_end(o, table)
    product = near - z.conj() * series
    angle = np.angle(product) + np.radians(case.column(table, "shift_deg"))
    least, most = (np.radians(case.column(table, f"{side}_angle_deg")) for side in ("min", "max"))
    for what, excess in {
        "a rating is exceeded": np.maximum(abs(sent), abs(delivered)) - o.branch_limits(table),
        "the losses are out": live * abs(series - z * current + charging * far - delivered),
        "the voltage drop is out": live
        * abs(2 * product.real - near + abs(z) ** 2 * current - far),
        "the losses are too low": -abs(z) * excess_current(o, table),
        "an angle limit is exceeded": np.where(
            live & (most - least < np.pi), base * np.maximum(least - angle, angle - most), 0.0
        ),
    }.items():
        yield from o.beyond(what, case.names(table), excess)
