"""One scenario's operation, checked against the physics and the plan."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case import cost_cap
from hpc_cep.case.case import Case
from hpc_cep.case.commitment import is_sized_by_plan, singles, unit_size
from hpc_cep.case.contingencies import BRANCHES
from hpc_cep.case.delays import NOTHING_SENT, is_delayed, sent_in
from hpc_cep.case.openings import taken_out
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.tranches import flexible_slices
from hpc_cep.case.uncertainty import FALLIBLE, QUANTITIES, Course
from hpc_cep.results.audit.plan import Plan

TOLERANCE_MW = 1e-4
Faults = Iterator[str]
_QUANTITY_IN = {place: quantity for quantity, place in QUANTITIES.items()}


@dataclass(frozen=True)
class Operated:
    case: Case
    scenario: int
    plan: Plan
    datasets: dict[str, Floats]
    course: Course | None = None
    """The deviations and outages under which it runs."""

    def rounded(self) -> "Operated":
        """The operation with its whole numbers exact, so that no large size hides in a fraction."""
        whole = [f"{table}/open" for table in BRANCHES]
        if self.case.settings.commitment != "relaxed":
            whole += ["generators/units_on", "units/on"]
        return replace(self, datasets=self.datasets | {d: self.datasets[d].round() for d in whole})

    def series(self, table: str, column: str) -> Floats:
        values = self.case.series(table, column, self.scenario)
        if self.course is None:
            return values
        if quantity := _QUANTITY_IN.get((table, column)):
            values *= self.course.factors(self.case, quantity, self.scenario)
        if table == "generators" and column in ("availability", "min_output", "set_mw"):
            values *= self.in_service(table)
        return values

    def in_service(self, table: str) -> Flags:
        """By step and row."""
        working = np.ones((self.case.count("steps"), self.case.count(table)), bool)
        if self.course is not None and table in FALLIBLE:
            working = self.course.in_service(self.case, table)
        if table == "lines":
            working &= self.plan.standing(self.case, table) > 0
            working &= ~self.case.derived(taken_out)[self.scenario]
        if table in BRANCHES:
            working &= self.datasets[f"{table}/open"] < 0.5
        return working & self.plan.has_circuit if table == "circuits" else working

    def branch_limits(self, table: str) -> Floats:
        """In MW, by step and row."""
        rating = self.case.column(table, "rating_mw")
        rating = self.plan.capacity(self.case, table) if table == "lines" else rating
        most = rating * np.where(np.isinf(rating), 1.0, self.series(table, "max_loading"))
        return np.where(self.in_service(table), most, 0.0)

    def site_demand(self) -> Floats:
        use = self.series("large_loads", "utilisation")[:, self.case.positions("sites", "load")]
        return use * self.plan.built["large_load"]

    def shifted_demand(self) -> Floats:
        return self.series("shift_sites", "demand_mw") + self.datasets["shift_sites/shift_mw"]

    def served_mw(self) -> Floats:
        """By step and load."""
        d = self.datasets
        served = self.series("loads", "demand_mw") - d["loads/lost_mw"]
        moved = d["deferrable_loads/recovered_mw"] - d["deferrable_loads/deferred_mw"]
        np.add.at(served.T, self.case.positions("deferrable_loads", "load"), moved.T)
        np.subtract.at(
            served.T, self.case.positions("demand_side", "load"), d["demand_side/reduced_mw"].T
        )
        return served

    def delivered_mw(self, table: str) -> Floats:
        """What each branch or link gives at its `to_bus`, or each further output at its bus."""
        case = self.case
        if table in BRANCHES:
            return self.datasets[f"{table}/{'delivered' if is_ac(case) else 'flow'}_mw"]
        rows = np.arange(case.count(table)) if table == "links" else case.positions(table, "link")
        flow = self.datasets["links/flow_mw"][:, rows]
        for period in case.periods() if is_delayed(case, table).any() else ():
            sent = sent_in(case, table, self.scenario, period)
            flow[period] = np.take_along_axis(flow[period], sent, axis=0) * (sent != NOTHING_SENT)
        return flow * self.series(table, "efficiency")

    def voltage_pu(self) -> Floats:
        own = self.datasets["buses/voltage_pu"]
        return own if is_ac(self.case) else np.ones(own.shape)

    def running_mw(self, table: str) -> Floats:
        """The capacity that is switched on."""
        size = self.plan.capacity(self.case, table)
        if table != "generators" or not (switched := self.case.column(table, "committable")).any():
            return size
        return np.where(switched, self.datasets["generators/units_on"] * self.unit_mw(), size)

    def unit_mw(self) -> Floats:
        """The size of each generator's unit under this plan."""
        chosen = self.plan.capacity(self.case, "generators")
        return np.where(is_sized_by_plan(self.case), chosen, unit_size(self.case))

    def unused_mw(self) -> Floats:
        available = self.plan.capacity(self.case, "generators") * self.series(
            "generators", "availability"
        )
        return available - self.datasets["generators/output_mw"]

    def beyond(self, what: str, names: Any, excess: Floats) -> Faults:
        """The worst entry of (steps, rows) that is above the tolerance, and how many there are."""
        excess = np.nan_to_num(excess, nan=np.inf)
        if count := int((excess > TOLERANCE_MW).sum()):
            step, row = np.unravel_index(excess.argmax(), excess.shape)
            others = f", and in {count - 1} other places" if count > 1 else ""
            where = f"at '{names[row]}' {self.when(int(step))}"
            yield f"{what} by {excess[step, row]:.6g} {where}{others}"

    def outside(self, dataset: str, least: Any, most: Any, names: Any = None) -> Faults:
        values = self.datasets[dataset]
        names = self.case.names(dataset.split("/")[0]) if names is None else names
        excess = np.maximum(least - values, values - most)
        yield from self.beyond(f"{dataset} is outside its limits", names, excess)

    def when(self, step: int) -> str:
        scenario = self.case.column("scenarios", "name")[self.scenario]
        return f"in step '{self.case.column('steps', 'name')[step]}' of scenario '{scenario}'"


def operation_faults(o: Operated) -> Faults:
    rules = (
        _limits,
        _branch_limits,
        _openings,
        _storage,
        _period_energy,
        _ramps,
        _set_points,
        _shifting,
        _cost_cap,
    )
    for rule in (*rules, _balance):
        yield from rule(o)


def fraction_faults(o: Operated) -> Faults:
    """What should be whole and is not. All other checks are of the operation once it is rounded."""
    case, exact = o.case, o.rounded().datasets
    generators = np.array(case.names("generators"), object)
    for dataset, what, names in (
        *((f"{table}/open", "a branch is partly open", case.names(table)) for table in BRANCHES),
        ("generators/units_on", "units_on is no whole number", generators),
        ("units/on", "a unit is neither on nor off", generators[case.derived(singles).generator]),
    ):
        yield from o.beyond(what, names, abs(o.datasets[dataset] - exact[dataset]))


def _limits(o: Operated) -> Faults:
    case = o.case
    for dataset, table, least, most in (
        ("generators/output_mw", "generators", "min_output", "availability"),
        ("links/flow_mw", "links", "min_flow", "max_flow"),
    ):
        size = o.running_mw(table)
        yield from o.outside(dataset, size * o.series(table, least), size * o.series(table, most))
    priced = ~np.isnan(case.column("loads", "lost_load_cost"))
    yield from o.outside("loads/lost_mw", 0, priced * o.series("loads", "demand_mw").clip(min=0))
    sites, tranches = flexible_slices(case)
    wanted = o.site_demand()[:, sites] * case.column("tranches", "share")[tranches]
    names = np.array(case.names("tranches"), dtype=object)[tranches]
    yield from o.outside("tranches/unserved_mw", 0, wanted, names)


def _branch_limits(o: Operated) -> Faults:
    for table in ("lines", "circuits"):
        yield from o.outside(f"{table}/flow_mw", -o.branch_limits(table), o.branch_limits(table))


def _openings(o: Operated) -> Faults:
    for table in BRANCHES:
        yield from o.outside(f"{table}/open", 0, 1 * o.case.column(table, "switchable"))
    if (most := o.case.settings.max_open) is not None:
        count = sum(o.datasets[f"{table}/open"].sum(axis=1, keepdims=True) for table in BRANCHES)
        yield from o.beyond("model.max_open is exceeded", ["the grid"], np.asarray(count) - most)


def _storage(o: Operated) -> Faults:
    power = o.plan.capacity(o.case, "storage")
    yield from o.outside("storage/charge_mw", 0, power * o.series("storage", "max_charge"))
    yield from o.outside("storage/discharge_mw", 0, power * o.series("storage", "max_discharge"))
    yield from o.outside("storage/spill_mw", 0, o.series("storage", "inflow_mw").clip(min=0))


def _period_energy(o: Operated) -> Faults:
    if np.isnan(o.case.extremes("generators", "max_mean_output")[0]).all():
        return
    allowed = o.plan.capacity(o.case, "generators") * o.series("generators", "max_mean_output")
    over = np.nan_to_num(o.datasets["generators/output_mw"] - allowed)
    for period in o.case.periods():
        hours = o.case.column("steps", "policy_hours")[period]
        over[period] = hours @ over[period] / (hours.sum() or 1.0)
    yield from o.beyond("max_mean_output is exceeded", o.case.names("generators"), over)


def _ramps(o: Operated) -> Faults:
    for dataset in ("generators/output_mw", "links/flow_mw"):
        table = dataset.split("/")[0]
        rise, size = np.diff(o.datasets[dataset], axis=0, prepend=0), o.plan.capacity(o.case, table)
        rise[[period.start for period in o.case.periods()]] = 0
        rise *= o.in_service(table) & np.roll(o.in_service(table), 1, axis=0)
        rise *= ~o.case.column(table, "committable") if table == "generators" else True
        excess = np.fmax(
            rise - size * o.series(table, "ramp_up"), -rise - size * o.series(table, "ramp_down")
        )
        yield from o.beyond("a ramp limit is exceeded", o.case.names(table), np.fmax(excess, 0))


def _set_points(o: Operated) -> Faults:
    d = o.datasets
    for table, column, values in (
        ("generators", "set_mw", d["generators/output_mw"]),
        ("links", "set_mw", d["links/flow_mw"]),
        ("storage", "set_mw", d["storage/discharge_mw"] - d["storage/charge_mw"]),
        ("storage", "set_charge_mw", d["storage/charge_mw"]),
        ("storage", "set_discharge_mw", d["storage/discharge_mw"]),
        ("storage", "set_level_mwh", d["storage/level_mwh"]),
        ("stores", "set_mw", d["stores/output_mw"]),
        ("stores", "set_level_mwh", d["stores/level_mwh"]),
    ):
        error = np.fmax(abs(values - o.series(table, column)), 0)
        yield from o.beyond(f"{column} is missed", o.case.names(table), error)


def _shifting(o: Operated) -> Faults:
    chosen, names = o.plan.built["shift_site"], o.case.names("shiftable_loads")
    given, taken = (chosen * o.series("shift_sites", c) for c in ("demand_mw", "headroom_mw"))
    yield from o.outside("shift_sites/shift_mw", -given, taken)
    member = o.case.positions("shift_sites", "load")[:, None] == np.arange(len(names))
    net = o.datasets["shift_sites/shift_mw"] @ member
    yield from o.beyond("the shifts fail to cancel", names, abs(net))


def _cost_cap(o: Operated) -> Faults:
    if o.case.settings.objective == "emissions":
        cost = cost_cap.linear_cost(o.case, o.scenario, o.datasets["generators/output_mw"])
        over = (cost - cost_cap.cap(o.case, o.scenario)) / (cost_cap.dearest(o.case) or 1.0)
        what = "in MW of the dearest generator, the cost cap is exceeded"
        yield from o.beyond(what, ["generation"], over[:, None])


def _balance(o: Operated) -> Faults:
    case, d = o.case, o.datasets
    net = np.zeros((case.count("buses"), case.count("steps")))
    site_buses = case.positions("sites", "bus")
    for buses, power in (
        (
            case.positions("generators", "bus"),
            d["generators/output_mw"] * case.column("generators", "injection"),
        ),
        (case.positions("stores", "bus"), d["stores/output_mw"]),
        (case.positions("link_outputs", "bus"), o.delivered_mw("link_outputs")),
        (case.positions("loads", "bus"), -o.served_mw()),
        (case.positions("storage", "bus"), d["storage/discharge_mw"] - d["storage/charge_mw"]),
        (site_buses, -o.site_demand()),
        (case.positions("shift_sites", "bus"), -o.shifted_demand()),
        (site_buses[flexible_slices(case)[0]], d["tranches/unserved_mw"]),
    ):
        np.add.at(net, buses, power.T)
    for table in ("lines", "circuits", "links"):
        np.add.at(net, case.positions(table, "from_bus"), -d[f"{table}/flow_mw"].T)
        np.add.at(net, case.positions(table, "to_bus"), o.delivered_mw(table).T)
    net -= (case.column("buses", "shunt_mw") * (o.voltage_pu() ** 2 - 1)).T
    yield from o.beyond("the power balance is out", case.names("buses"), abs(net.T))
