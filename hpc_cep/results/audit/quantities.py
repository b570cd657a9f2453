"""The quantities that costs, emissions and limits sum, worked out from a stored operation."""

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.commitment import mode_ends
from hpc_cep.case.curves import curves
from hpc_cep.case.limit import UNMATCHED
from hpc_cep.case.quantities import standing_losses
from hpc_cep.case.schema import EXPANDABLE
from hpc_cep.case.tranches import flexible_slices
from hpc_cep.case.years import RETIREMENT, TABLE_OF, all_serving, years
from hpc_cep.results.audit.operation import ScenarioOperation
from hpc_cep.results.audit.plan import yearly_costs

_EMITTING = {
    "generators": ("generation", "curtailment"),
    "shift_sites": ("shifting",),
    "demand_side": ("demand_side",),
    "sites": ("large_loads",),
}


def operating_quantity(o: ScenarioOperation, quantity: str, table: str) -> Floats:
    """Return a quantity of operation by step and row. For drawdown, it is minus the level."""
    d = o.datasets
    if quantity == "unmatched":
        return d[UNMATCHED]
    if quantity in ("level", "drawdown"):
        return d[f"{table}/level_mwh"] * (1 if quantity == "level" else -1)
    if quantity in ("output", "charge", "discharge", "spill", "flow"):
        return d[f"{table}/{'reduced' if table == 'demand_side' else quantity}_mw"]
    return {
        "generation": generation, "losses": _losses, "demand": _demand, "served": _served,
        "lost_load": _lost_load, "emissions": _emissions, "operating_cost": _operating_cost,
    }[quantity](o, table)  # fmt: skip


def plan_quantity(o: ScenarioOperation, quantity: str, table: str) -> Floats:
    """Return a quantity of the plan, by year and row."""
    case, plan = o.case, o.plan
    every = plan.in_year(np.arange(len(case.derived(years))))
    kinds = [kind for kind, own in TABLE_OF.items() if own == table and kind != RETIREMENT]
    if quantity == "investment_cost":
        return np.sum([cost for kind, cost in yearly_costs(case, plan) if kind in kinds], axis=0)
    if quantity == "build_rate":
        return np.asarray(plan_quantity(o, "built", table) / case.derived(years).length[:, None])
    if table == "storage" and quantity == "energy_capacity":
        return every.storage_mwh(case)
    if table == "storage" and quantity == "new_energy_capacity":
        with_power = every.built["storage"] * case.column(table, "duration_hours")
        return with_power + every.built["storage_energy"]
    if table in EXPANDABLE and quantity in ("capacity", "energy_capacity"):
        return every.capacity(case, table)
    amounts = plan.enters[kinds[0]].T if quantity == "built" else every.built[kinds[0]]
    if quantity == "installed":
        ever = plan.installed(case, table) if table in EXPANDABLE else plan.enters[kinds[0]].sum(1)
        amounts = np.broadcast_to(ever, amounts.shape)
    if table == "circuits":
        return amounts * np.nan_to_num(case.column(table, "rating_mw"), posinf=0.0)
    return amounts


def emission_rates(o: ScenarioOperation) -> dict[str, Floats]:
    """Return the emissions in t/h from each kind of source, by step and row."""
    site_co2 = o.case.column("large_loads", "co2_t_per_mwh")[o.case.positions("sites", "load")]
    return {
        "generation": _hourly_rate(o, "generators/output_mw", "co2_t_per_mwh", "quadratic_co2"),
        "curtailment": o.unused_mw() * o.series("generators", "curtailment_co2"),
        "shifting": _hourly_rate(o, "shift_sites/shift_mw", "co2_t_per_mwh", "quadratic_co2"),
        "demand_side": _hourly_rate(o, "demand_side/reduced_mw", "co2_t_per_mwh"),
        "large_loads": _served(o, "sites") * site_co2,
    }


def running_costs(o: ScenarioOperation) -> dict[str, Floats]:
    """Return the assets' costs in $/h by table, step and row, but for commitment and CO2."""
    case, d = o.case, o.datasets
    sites, tranches = flexible_slices(case)
    unserved = d["tranches/unserved_mw"] * case.column("tranches", "unserved_cost")[tranches]
    return {
        "generators": _generator_costs(o),
        "loads": d["loads/lost_mw"] * np.nan_to_num(case.column("loads", "lost_load_cost")),
        "deferrable_loads": _hourly_rate(o, "deferrable_loads/deferred_mw", "marginal_cost"),
        "storage": _hourly_rate(o, "storage/discharge_mw", "marginal_cost", "quadratic_cost")
        + _hourly_rate(o, "storage/spill_mw", "spill_cost")
        + _hourly_rate(o, "storage/level_mwh", "level_cost"),
        "stores": _hourly_rate(o, "stores/output_mw", "marginal_cost")
        + _hourly_rate(o, "stores/level_mwh", "level_cost"),
        "links": _hourly_rate(o, "links/flow_mw", "marginal_cost", "quadratic_cost"),
        "sites": _by_owner(unserved, sites, case.count("sites")),
        "shift_sites": d["shift_sites/shift_mw"] ** 2 * o.series("shift_sites", "quadratic_cost"),
        "demand_side": _hourly_rate(o, "demand_side/reduced_mw", "marginal_cost"),
    }


def generation(o: ScenarioOperation, table: str) -> Floats:
    """Return what generators inject, or storage's unspilled inflow after its discharge loss."""
    if table == "generators":
        return o.datasets["generators/output_mw"] * o.case.column(table, "injection").clip(min=0)
    kept = o.series(table, "inflow_mw").clip(min=0) - o.datasets["storage/spill_mw"]
    return kept * o.series(table, "discharge_efficiency")


def _hourly_rate(o: ScenarioOperation, dataset: str, column: str, squared: str = "") -> Floats:
    """Return a·x + b·x² for the dataset x, with a from `column` and b from `squared`, if named."""
    table, values = dataset.split("/")[0], o.datasets[dataset]
    quadratic = values * o.series(table, squared) if squared else 0
    return values * (o.series(table, column) + quadratic)


def _by_owner(values: Floats, owner: Ints, count: int) -> Floats:
    """Sum the columns of `values` that have the same owner, among `count` owners."""
    summed = np.zeros((count, len(values)))
    np.add.at(summed, owner, values.T)
    return summed.T


def _generator_costs(o: ScenarioOperation) -> Floats:
    case, output = o.case, o.datasets["generators/output_mw"]
    costs = _hourly_rate(o, "generators/output_mw", "marginal_cost", "quadratic_cost")
    there = case.derived(all_serving)["generators"][o.year]
    costs += there * case.column("generators", "constant_cost")
    there, switched = there & o.in_service("generators"), case.column("generators", "committable")
    for curve in curves(case):
        g = curve.generator
        units = o.datasets["generators/units_on"][:, g] if switched[g] else 1.0 * there[:, g]
        costs[:, g] += units * curve.at(output[:, g] / np.where(units > 0, units, 1.0))
    return costs


def _operating_cost(o: ScenarioOperation, table: str) -> Floats:
    """Return all that a table's assets cost in $/h, with commitment and any price on CO2."""
    costs = running_costs(o)[table]
    if table in _EMITTING:
        costs = costs + o.co2_price()[:, None] * _emissions(o, table)
    if table != "generators":
        return costs
    case, (leaves, enters) = o.case, mode_ends(o.case)
    changes = o.datasets["mode_changes/count"] * case.column("mode_changes", "cost")
    events = _by_owner(changes, np.where(enters < 0, leaves, enters), case.count(table))
    events += _hourly_rate(o, "generators/starts", "start_cost")
    events += _hourly_rate(o, "generators/stops", "stop_cost")
    hours = o.hours()[:, None]
    idling = _hourly_rate(o, "generators/units_on", "no_load_cost")
    return costs + idling + events / np.where(hours > 0, hours, 1.0)


def _emissions(o: ScenarioOperation, table: str) -> Floats:
    rates = emission_rates(o)
    return np.sum([rates[part] for part in _EMITTING[table]], axis=0)


def _demand(o: ScenarioOperation, table: str) -> Floats:
    return o.site_demand() if table == "sites" else o.series(table, "demand_mw")


def _lost_load(o: ScenarioOperation, table: str) -> Floats:
    if table == "loads":
        return o.datasets["loads/lost_mw"]
    sites = flexible_slices(o.case)[0]
    return _by_owner(o.datasets["tranches/unserved_mw"], sites, o.case.count(table))


def _served(o: ScenarioOperation, table: str) -> Floats:
    if table == "sites":
        return o.site_demand() - _lost_load(o, table)
    return o.served_mw() if table == "loads" else o.shifted_demand()


def _losses(o: ScenarioOperation, table: str) -> Floats:
    """Return what links lose, or storage's round-trip loss as it charges, and standing losses."""
    case, d = o.case, o.datasets
    if table == "links":
        further = o.series("link_outputs", "efficiency")
        further = _by_owner(further, case.positions("link_outputs", "link"), case.count(table))
        return d["links/flow_mw"] * (1 - o.series(table, "efficiency") - further).clip(min=0)
    leaked = d[f"{table}/level_mwh"] * standing_losses(case, table, o.scenario, o.steps)
    if table == "stores":
        return leaked
    stored, out = (
        d["storage/charge_mw"] * o.series(table, "charge_efficiency"),
        "discharge_efficiency",
    )
    return d["storage/charge_mw"] - (stored - leaked) * o.series(table, out)
