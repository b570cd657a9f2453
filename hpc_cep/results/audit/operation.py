"""One scenario's operation, and its checks against the assets' limits and the power balance."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case import cost_cap
from hpc_cep.case.case import Case
from hpc_cep.case.commitment import individual_units, is_sized_by_plan, unit_size
from hpc_cep.case.contingencies import BRANCHES
from hpc_cep.case.delays import NOTHING_SENT, is_delayed, sent_in
from hpc_cep.case.production_credits import group_names
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.tranches import flexible_slices
from hpc_cep.case.transmission_switching import taken_out
from hpc_cep.case.uncertainty import FALLIBLE, QUANTITIES, Trajectory
from hpc_cep.case.years import years
from hpc_cep.results.audit.faults import Excess, Faults
from hpc_cep.results.audit.plan import Plan

TOLERANCE_MW = 1e-4
_ALL = slice(None)
_QUANTITY_IN = {place: quantity for quantity, place in QUANTITIES.items()}


class LazyDatasets(dict[str, Floats]):
    """Datasets by name, each of which is loaded when it is first asked for."""

    def __init__(self, load: Callable[[str], Floats]) -> None:
        self._load = load

    def __missing__(self, name: str) -> Floats:
        return self.setdefault(name, self._load(name))


@dataclass(frozen=True)
class ScenarioOperation:
    """One scenario's stored operation (`datasets`, by step and row), with its case and plan.

    It may be of only some `steps`. Then so is all that its methods give by step.
    """

    case: Case
    scenario: int
    plan: Plan
    datasets: dict[str, Floats]
    trajectory: Trajectory | None = None
    """In a robust study, the realisation (deviations and outages) under which it runs."""
    steps: slice = field(default_factory=lambda: _ALL)
    read: "Callable[[int, slice], ScenarioOperation] | None" = None
    """Gives the stored operation of any scenario and steps."""

    @property
    def span(self) -> range:
        """The numbers of its steps."""
        return range(self.case.count("steps"))[self.steps]

    @property
    def year(self) -> Ints:
        """The year of each of its steps."""
        return self.case.derived(years).of_step[self.steps]

    def over(self, steps: slice = _ALL) -> "ScenarioOperation":
        """Return the `rounded` operation of these steps of the scenario, by default of all."""
        if range(self.case.count("steps"))[steps] == self.span:
            return self.rounded()
        assert self.read is not None
        return self.read(self.scenario, steps).rounded()

    def rounded(self) -> "ScenarioOperation":
        """Return a copy with the commitment and switching variables rounded, if they are integer.

        Otherwise a tiny fraction of a huge unit could supply real power and pass the checks.
        """
        d, integer = self.datasets, [f"{table}/open" for table in BRANCHES]
        if self.case.settings.commitment != "relaxed":
            integer += ["generators/units_on", "units/on", "vintages/units_on"]
        exact = LazyDatasets(lambda name: d[name].round() if name in integer else d[name])
        return replace(self, datasets=exact)

    def hours(self, column: str = "hours") -> Floats:
        """Return a column of the table of steps, for its own steps."""
        return self.case.column("steps", column)[self.steps]

    def series(self, table: str, column: str) -> Floats:
        """Return an input by step and row, with the realisation's deviations and outages."""
        values = self.case.series(table, column, self.scenario, self.steps)
        if self.trajectory is None:
            return values
        if quantity := _QUANTITY_IN.get((table, column)):
            values *= self.trajectory.factors(self.case, quantity, self.scenario, self.steps)
        if table == "generators" and column in ("availability", "min_output", "set_mw"):
            values *= self.in_service(table)
        return values

    def in_service(self, table: str) -> Flags:
        """Flag by step the rows that have not failed and, if branches, exist and are closed."""
        working = np.ones((len(self.span), self.case.count(table)), bool)
        if self.trajectory is not None and table in FALLIBLE:
            working = self.trajectory.in_service(self.case, table, self.steps)
        if table == "lines":
            working &= self.plan.standing(self.case, table) > 0
            working &= ~self.case.derived(taken_out)[self.scenario]
        if table in BRANCHES:
            working &= self.datasets[f"{table}/open"] < 0.5
        return working & self.plan.has_circuit if table == "circuits" else working

    def branch_limits(self, table: str) -> Floats:
        """Return each branch's flow limit in MW by step, which is 0 while out of service."""
        rating = self.case.column(table, "rating_mw")
        rating = self.plan.capacity(self.case, table) if table == "lines" else rating
        most = rating * np.where(np.isinf(rating), 1.0, self.series(table, "max_loading"))
        return np.where(self.in_service(table), most, 0.0)

    def site_demand(self) -> Floats:
        """Return the MW that the large loads placed by the plan demand, by step and site."""
        use = self.series("large_loads", "utilisation")[:, self.case.positions("sites", "load")]
        return use * self.plan.built["large_load"]

    def shifted_demand(self) -> Floats:
        """Return the MW of shiftable load after it is shifted, by step and site."""
        return self.series("shift_sites", "demand_mw") + self.datasets["shift_sites/shift_mw"]

    def served_mw(self) -> Floats:
        """Return each load's demand net of shedding, deferral and reductions, by step."""
        d = self.datasets
        served = self.series("loads", "demand_mw") - d["loads/lost_mw"]
        moved = d["deferrable_loads/recovered_mw"] - d["deferrable_loads/deferred_mw"]
        np.add.at(served.T, self.case.positions("deferrable_loads", "load"), moved.T)
        reduced = d["demand_side/reduced_mw"]
        np.subtract.at(served.T, self.case.positions("demand_side", "load"), reduced.T)
        return served

    def delivered_mw(self, table: str) -> Floats:
        """Return the MW that arrive at the far end of each branch, link or link output."""
        case = self.case
        if table in BRANCHES:
            return self.datasets[f"{table}/{'delivered' if is_ac(case) else 'flow'}_mw"]
        rows = np.arange(case.count(table)) if table == "links" else case.positions(table, "link")
        if not is_delayed(case, table).any():
            return self.datasets["links/flow_mw"][:, rows] * self.series(table, "efficiency")
        own = [p for p in case.periods() if p.start < self.span.stop and p.stop > self.span.start]
        flow = self.over(slice(first := own[0].start, own[-1].stop)).datasets["links/flow_mw"]
        arriving = np.concatenate([
            np.take_along_axis(flow[period.start - first :, rows], sent, 0) * (sent != NOTHING_SENT)
            for period in own
            for sent in [sent_in(case, table, self.scenario, period)]
        ])  # fmt: skip
        return arriving[self.span.start - first :][: len(self.span)] * self.series(
            table, "efficiency"
        )

    def voltage_pu(self) -> Floats:
        own = self.datasets["buses/voltage_pu"]
        return own if is_ac(self.case) else np.ones(own.shape)

    def running_mw(self, table: str) -> Floats:
        """Return the capacity that is on: the committed units, or all of it if not committable."""
        size = self.plan.capacity(self.case, table)
        if table != "generators" or not (switched := self.case.column(table, "committable")).any():
            return size
        return np.where(switched, self.datasets["generators/units_on"] * self.unit_mw(), size)

    def unit_mw(self) -> Floats:
        """Return the size of one unit of each generator under this plan."""
        chosen = self.plan.capacity(self.case, "generators")
        return np.where(is_sized_by_plan(self.case), chosen, unit_size(self.case))

    def unused_mw(self) -> Floats:
        """Return each generator's available capacity less its output, by step."""
        size = self.plan.capacity(self.case, "generators")
        available = size * self.series("generators", "availability")
        return available - self.datasets["generators/output_mw"]

    def co2_price(self) -> Floats:
        """Return, by step, the price on CO2 that the study's policies set."""
        is_price = self.case.column("policies", "kind") == "co2_price"
        return self.series("policies", "value") @ is_price

    def beyond(self, what: str, names: Any, excess: Floats) -> Faults:
        """Yield the places where `excess`, by step and row, is above the tolerance or is NaN."""
        if excess.max(initial=0) <= TOLERANCE_MW:
            yield Excess()
            return
        excess = np.nan_to_num(excess, nan=np.inf)
        step, row = np.unravel_index(excess.argmax(), excess.shape)
        words = f"{what} by {excess[step, row]:.6g} at '{names[row]}' {self.when(int(step))}"
        yield Excess(words, excess[step, row], self.span[step], int((excess > TOLERANCE_MW).sum()))

    def outside(self, dataset: str, least: Any, most: Any, names: Any = None) -> Faults:
        """Yield the places where a dataset is outside its bounds."""
        values = self.datasets[dataset]
        names = self.case.names(dataset.split("/")[0]) if names is None else names
        excess = np.maximum(least - values, values - most)
        yield from self.beyond(f"{dataset} is outside its limits", names, excess)

    def when(self, step: int) -> str:
        """Return the words that name one of its steps and this scenario in a message."""
        scenario = self.case.column("scenarios", "name")[self.scenario]
        name = self.case.column("steps", "name")[self.span[step]]
        return f"in step '{name}' of scenario '{scenario}'"


def integrality_faults(o: ScenarioOperation) -> Faults:
    """Yield the integer variables that are fractional. All other checks see them rounded."""
    case, exact = o.case, o.rounded().datasets
    generators = np.array(case.names("generators"), object)
    units = generators[case.derived(individual_units).generator]
    for dataset, what, names in (
        *((f"{table}/open", "a branch is partly open", case.names(table)) for table in BRANCHES),
        ("generators/units_on", "units_on is no whole number", generators),
        ("vintages/units_on", "units_on is no whole number", group_names(case)),
        ("units/on", "a unit is neither on nor off", units),
    ):
        yield from o.beyond(what, names, abs(o.datasets[dataset] - exact[dataset]))


def dispatch_limit_faults(o: ScenarioOperation) -> Faults:
    """Yield the outputs, flows, lost load and unserved tranches outside their bounds."""
    case = o.case
    for dataset, table, least, most in (
        ("generators/output_mw", "generators", "min_output", "availability"),
        ("links/flow_mw", "links", "min_flow", "max_flow"),
    ):
        size = o.running_mw(table)
        yield from o.outside(dataset, size * o.series(table, least), size * o.series(table, most))
    sheddable = ~np.isnan(case.column("loads", "lost_load_cost"))
    yield from o.outside("loads/lost_mw", 0, sheddable * o.series("loads", "demand_mw").clip(min=0))
    sites, tranches = flexible_slices(case)
    wanted = o.site_demand()[:, sites] * case.column("tranches", "share")[tranches]
    names = np.array(case.names("tranches"), dtype=object)[tranches]
    yield from o.outside("tranches/unserved_mw", 0, wanted, names)
    for table in BRANCHES:
        yield from o.outside(f"{table}/flow_mw", -o.branch_limits(table), o.branch_limits(table))


def switching_faults(o: ScenarioOperation) -> Faults:
    """Yield the branches that are open but not switchable, and the steps with too many open."""
    for table in BRANCHES:
        yield from o.outside(f"{table}/open", 0, 1 * o.case.column(table, "switchable"))
    if (most := o.case.settings.max_open) is not None:
        count = sum(o.datasets[f"{table}/open"].sum(axis=1, keepdims=True) for table in BRANCHES)
        yield from o.beyond("model.max_open is exceeded", ["the grid"], np.asarray(count) - most)


def storage_power_faults(o: ScenarioOperation) -> Faults:
    power = o.plan.capacity(o.case, "storage")
    yield from o.outside("storage/charge_mw", 0, power * o.series("storage", "max_charge"))
    yield from o.outside("storage/discharge_mw", 0, power * o.series("storage", "max_discharge"))
    yield from o.outside("storage/spill_mw", 0, o.series("storage", "inflow_mw").clip(min=0))


def mean_output_faults(o: ScenarioOperation) -> Faults:
    """Yield the generators whose mean output over a period exceeds their max_mean_output."""
    if np.isnan(o.case.extremes("generators", "max_mean_output")[0]).all():
        return
    over = beyond_mean(o, o.datasets["generators/output_mw"], o.plan.capacity(o.case, "generators"))
    yield from o.beyond("max_mean_output is exceeded", o.case.names("generators"), over)


def beyond_mean(
    o: ScenarioOperation, output: Floats, size: Floats, rows: Ints | slice = _ALL
) -> Floats:
    """Return how far the `output` of capacities `size` of generators passes its mean limit."""
    over = np.nan_to_num(output - size * o.series("generators", "max_mean_output")[:, rows])
    for period in o.case.periods():
        hours = o.case.column("steps", "policy_hours")[period]
        over[period] = hours @ over[period] / (hours.sum() or 1.0)
    return over


def ramp_faults(o: ScenarioOperation) -> Faults:
    """Yield the ramp violations of links, and of generators that are not committable."""
    o = o.over(slice(max(o.span.start - 1, 0), o.span.stop))
    for dataset in ("generators/output_mw", "links/flow_mw"):
        table = dataset.split("/")[0]
        over = beyond_ramps(o, table, o.datasets[dataset], o.plan.capacity(o.case, table))
        yield from o.beyond("a ramp limit is exceeded", o.case.names(table), over)


def beyond_ramps(
    o: ScenarioOperation, table: str, power: Floats, size: Floats, rows: Ints | slice = _ALL
) -> Floats:
    """Return how far the `power` of capacities `size` of a table's `rows` passes its ramps.

    The first step has none before it, and is not checked.
    """
    limited = o.in_service(table) & np.roll(o.in_service(table), 1, axis=0)
    limited[np.isin(o.span, [o.span.start, *(period.start for period in o.case.periods())])] = False
    limited &= ~o.case.column(table, "committable") if table == "generators" else True
    rise = np.diff(power, axis=0, prepend=0) * limited[:, rows]
    up, down = (size * o.series(table, column)[:, rows] for column in ("ramp_up", "ramp_down"))
    return np.fmax(np.fmax(rise - up, -rise - down), 0)


def set_point_faults(o: ScenarioOperation) -> Faults:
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
        if np.isnan(o.case.extremes(table, column)[0]).all():
            continue
        error = np.fmax(abs(values - o.series(table, column)), 0)
        yield from o.beyond(f"{column} is missed", o.case.names(table), error)


def load_shift_faults(o: ScenarioOperation) -> Faults:
    """Yield the load shifts that exceed a site's limits, or do not sum to zero in a step."""
    chosen, names = o.plan.built["shift_site"], o.case.names("shiftable_loads")
    given, taken = (chosen * o.series("shift_sites", c) for c in ("demand_mw", "headroom_mw"))
    yield from o.outside("shift_sites/shift_mw", -given, taken)
    member = o.case.positions("shift_sites", "load")[:, None] == np.arange(len(names))
    net = o.datasets["shift_sites/shift_mw"] @ member
    yield from o.beyond("the shifts fail to cancel", names, abs(net))


def cost_cap_faults(o: ScenarioOperation) -> Faults:
    """Yield the steps whose generation cost exceeds its cap, under the emissions objective."""
    if o.case.settings.objective == "emissions":
        cost = cost_cap.linear_cost(o.case, o.scenario, o.datasets["generators/output_mw"], o.steps)
        per_mw = cost_cap.largest_marginal_cost(o.case) or 1.0
        over = (cost - cost_cap.cap(o.case, o.scenario, o.steps)) / per_mw
        what = "in MW of the costliest generator, the cost cap is exceeded"
        yield from o.beyond(what, ["generation"], over[:, None])


def power_balance_faults(o: ScenarioOperation) -> Faults:
    case, d = o.case, o.datasets
    net = np.zeros((case.count("buses"), len(o.span)))
    site_buses, injection = case.positions("sites", "bus"), case.column("generators", "injection")
    for buses, power in (
        (case.positions("generators", "bus"), d["generators/output_mw"] * injection),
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
