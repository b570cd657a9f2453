"""How a plan's cost over the full series moves with the inputs that differ from date to date."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.case import Case
from hpc_cep.case.years import cost_hours, years
from hpc_cep.results import names
from hpc_cep.results.audit.plan import Plan, read_plan
from hpc_cep.results.audit.stored import read_operations, read_scenario_operations
from hpc_cep.results.reading import operation_file

Pairs = Iterator[tuple[Floats, Floats]]
"""The cost's slope in some inputs, and the inputs' values, each by step and input."""
# Without prices, energy counts this many times as much in this share of steps, the tightest.
_SCARCITY, _TIGHT_SHARE = 100.0, 0.01
# Storage is short if its level moves from date to date by this share of its range, on average.
_SHORT = 0.05
_NOISE = 1e-3


class CostSlopes:
    """The slopes of the plan in `folder`, which is a run on the periods of `reduced`.

    Each method yields the slopes and the values of one scenario and year after another, by date,
    step of the date and input. `case` has the full series.
    """

    def __init__(self, case: Case, reduced: Case, folder: Path) -> None:
        self._case, self._folder = case, folder
        self._plan = read_plan(case, folder / names.PLAN)[0]
        periods, own = list(reduced.periods()), case.derived(years)
        starts = np.reshape([periods[k].start for k in reduced.calendar()], (len(own), -1, 1))
        self._kept = starts + np.arange(periods[0].stop)
        firsts = np.reshape([steps.start for steps in own.steps], (-1, 1, 1))
        self._steps = firsts + np.arange(self._kept[0].size).reshape(self._kept[0].shape)

    def over_full_series(self) -> Pairs:
        """Yield the slopes at the prices that the plan meets over the full series."""
        case, folder = self._case, self._folder / names.FULL_SERIES
        for o in read_scenario_operations(case, self._plan, folder):
            price = _prices(folder, o.scenario)
            output, flow = o.datasets["generators/output_mw"], o.datasets["links/flow_mw"]
            delivered = flow * price[:, case.positions("links", "to_bus")]
            pairs = [
                *_of_supply_and_demand(case, o.plan, price),
                (output, o.series("generators", "marginal_cost")),
                (flow, o.series("links", "marginal_cost")),
                (-delivered, o.series("links", "efficiency")),
            ]
            yield from self._by_date(o.scenario, pairs)

    def as_planned(self) -> Pairs:
        """Yield the slopes if every date had the long-run prices of its representative."""
        case = self._case
        for scenario in range(case.count("scenarios")):
            price = np.zeros((case.count("steps"), case.count("buses")))
            price[self._steps] = _prices(self._folder, scenario)[self._kept]
            plan = self._plan.in_scenario(scenario)
            yield from self._by_date(scenario, _of_supply_and_demand(case, plan, price))

    def without_prices(self) -> Pairs:
        """Yield slopes for a plan that cannot be operated: highest where its net load is."""
        case = self._case
        usual = 2 * max(case.extremes("generators", "marginal_cost")[1].max(initial=0), 1.0)
        for scenario in range(case.count("scenarios")):
            plan = self._plan.in_scenario(scenario)
            supply = case.series("generators", "availability", scenario) * _capacity(case, plan)
            net = case.series("loads", "demand_mw", scenario).sum(axis=1) - supply.sum(axis=1)
            is_tight = net >= np.quantile(net, 1 - _TIGHT_SHARE)
            price = np.outer(np.where(is_tight, _SCARCITY, 1.0), [usual] * case.count("buses"))
            yield from self._by_date(scenario, _of_supply_and_demand(case, plan, price))

    def ends_full(self, is_operated: bool) -> Flags:
        """Flag the dates at whose end short storage holds more than it usually does.

        That is over the full series, summed over scenarios and years. Without it, no date is.
        """
        held, case = np.zeros(self._steps.shape[1]), self._case
        operations = read_operations(case, self._folder / names.FULL_SERIES) if is_operated else ()
        for probability, own in zip(
            case.column("scenarios", "probability"), operations, strict=False
        ):
            levels = np.hstack([own["storage/level_mwh"], own["stores/level_mwh"]])
            for level in levels[self._steps[:, :, -1]]:
                is_short = abs(np.diff(level, axis=0)).mean(axis=0) > _SHORT * np.ptp(level, axis=0)
                held += probability * level @ is_short
        return held > np.median(held) + _NOISE * abs(held).max() + _NOISE

    def _by_date(self, scenario: int, pairs: Iterable[tuple[Floats, Floats]]) -> Pairs:
        """Weight one scenario's slopes as its costs are, and keep the inputs that vary."""
        slope, value = (np.hstack(own) for own in zip(*pairs, strict=True))
        varies = np.isfinite(value).all(axis=0) & (value != value[0]).any(axis=0)
        weight = self._case.column("scenarios", "probability")[scenario]
        slope = weight * self._case.derived(cost_hours)[:, None] * np.nan_to_num(slope[:, varies])
        for steps in self._steps:
            yield slope[steps], value[:, varies][steps]


def _prices(folder: Path, scenario: int) -> Floats:
    """Return a run's prices by step and bus: the long-run ones if it has them."""
    with operation_file(folder) as file:
        dataset = names.LONG_RUN_PRICES if names.LONG_RUN_PRICES in file else names.PRICES
        return np.nan_to_num(file[dataset][scenario])


def _of_supply_and_demand(case: Case, plan: Plan, price: Floats) -> Pairs:
    """Yield the pairs of demand, availability and inflow, at these prices by step and bus."""
    scenario, at = plan.scenario, lambda table: price[:, case.buses_of(table)]
    margin = at("generators") - case.series("generators", "marginal_cost", scenario)
    rent = margin.clip(min=0) * _capacity(case, plan)
    use = case.series("large_loads", "utilisation", scenario)[:, case.positions("sites", "load")]
    yield at("loads"), case.series("loads", "demand_mw", scenario)
    yield at("sites") * plan.built["large_load"], use
    yield -rent, case.series("generators", "availability", scenario)
    yield -at("storage"), case.series("storage", "inflow_mw", scenario)


def _capacity(case: Case, plan: Plan) -> Floats:
    """Return the generators' capacity in service, with none for those that have no limit."""
    return np.nan_to_num(plan.capacity(case, "generators"), posinf=0.0)
