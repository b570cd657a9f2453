"""Power and prices step by step, for as many days and scenarios as fit on the page."""

from dataclasses import dataclass
from functools import partial
from itertools import chain, compress, groupby, pairwise
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.case import Case
from hpc_cep.case.years import years
from hpc_cep.results.audit.operation import TOLERANCE_MW, ScenarioOperation
from hpc_cep.results.audit.plan import Plan
from hpc_cep.results.audit.shares import Readers, Share, useful_ranks
from hpc_cep.results.audit.stored import stored_operation
from hpc_cep.results.colours import RED
from hpc_cep.results.report.charts import Spec, evenly_spaced, rounded
from hpc_cep.results.report.technologies import Technologies

# A value takes up to 7 bytes.
MOST_VALUES = 700_000
_FEWEST_DAYS, _DAY_HOURS, _SHORT_DAY, _LONG_DAY = 14, 24, 4, 288
_FURTHER = {
    "stores": "#8fd19e", "tranches not served": "#c9a0dc", "lost load": RED,
    "losses and conversion": "#d5dae0",
}  # fmt: skip


_Peaks = dict[int, tuple[float, int]]
"""By scenario, its highest demand, and minus the first step that has it."""


@dataclass(frozen=True)
class SampledSteps:
    """The chart's rounded values in some steps of a scenario, by series.

    The series of power come first, and `used` flags those that are not all zero. Demand follows,
    and then the lowest, the mean and the highest price.
    """

    scenario: int
    used: Flags
    values: list[list[float | None]]


class DispatchSample:
    """The days and scenarios that fit on the page, for the dispatch chart.

    The day of the first scenario's peak demand is always in the sample.
    """

    def __init__(
        self, case: Case, technologies: Technologies, folder: Path, plan: Plan, readers: Readers
    ) -> None:
        """Choose the scenarios, have the `readers` find their peaks, and choose the days."""
        self._technologies, every = technologies, _split_into_days(case)
        self._series = [*technologies.colours.items(), *_FURTHER.items()]
        room = MOST_VALUES // (len(self._series) + 4)
        count, day = case.count("scenarios"), case.count("steps") / len(every)
        shown = evenly_spaced(count, int(room / day / min(len(every), _FEWEST_DAYS))).tolist()
        work = partial(_peaks, folder, plan, shown)
        self._peaks = readers.share(case, useful_ranks(case), work, _highest)
        peak = next(at for at, day in enumerate(every) if -self._peaks[shown[0]][1] in day)
        most_days = int(room / len(shown) / max(map(len, every)))
        kept = np.union1d(evenly_spaced(len(every), most_days), [peak]).tolist()
        self._days, self._peak = [every[at] for at in kept], kept.index(peak)
        self._steps = np.concatenate(self._days)
        self._names = case.names("scenarios"), case.column("steps", "name")[self._steps].tolist()
        self._counts = (len(kept), len(every), "days"), (len(shown), count, "scenarios")

    def take(self, o: ScenarioOperation, prices: Floats) -> list[SampledSteps]:
        """Return the power, demand and prices in those of an operation's steps that are sampled."""
        steps = self._steps[slice(*np.searchsorted(self._steps, [o.span.start, o.span.stop]))]
        if o.scenario not in self._peaks or not len(steps := steps - o.span.start):
            return []
        demand = demand_by_bus(o)
        power, demand = self._power(o, demand.sum(axis=1))[:, steps], demand[steps]
        values = *power, demand.sum(axis=1), *_price_range(prices[steps], demand)
        return [
            SampledSteps(o.scenario, np.count_nonzero(power, axis=1) > 0, [*map(rounded, values)])
        ]

    def describe_sample(self) -> str:
        """Say how many of the days and scenarios are shown, or return "" if all are."""
        return " and ".join(f"{a:,} of {b:,} {what}" for a, b, what in self._counts if a < b)

    def spec(self, sampled: list[SampledSteps], unit: str) -> Spec:
        """Return the data from which report.js draws the chart, given all that was taken."""
        used, scenarios = np.any([own.used for own in sampled], axis=0), []
        for scenario, parts in groupby(sampled, lambda own: own.scenario):
            by_series = zip(*(own.values for own in parts), strict=True)
            *power, demand, low, mean, high = (list(chain(*own)) for own in by_series)
            scenarios.append({
                "name": self._names[0][scenario], "power": [*compress(power, used)],
                "demand": demand, "prices": [low, mean, high],
            })  # fmt: skip
        return {
            "steps": self._names[1],
            "unit": unit,
            "day": self._peak,
            "days": list(pairwise(np.cumsum([0, *map(len, self._days)]).tolist())),
            "series": [{"name": n, "colour": c} for n, c in compress(self._series, used)],
            "scenarios": scenarios,
        }

    def _power(self, o: ScenarioOperation, demand: Floats) -> Floats:
        """Return the MW of each series of the chart by step, which add up to `demand`."""
        d, injection = o.datasets, o.case.column("generators", "injection")
        given = {
            "generators": d["generators/output_mw"] * injection,
            "storage": d["storage/discharge_mw"] - d["storage/charge_mw"],
            "demand_side": d["demand_side/reduced_mw"],
            "deferrable_loads": d["deferrable_loads/deferred_mw"]
            - d["deferrable_loads/recovered_mw"],
        }
        own = np.sum([self._technologies.summed(table, mw) for table, mw in given.items()], axis=0)
        further = "stores/output_mw", "tranches/unserved_mw", "loads/lost_mw"
        power = np.vstack([own.T, *(d[dataset].sum(axis=1) for dataset in further)])
        power = np.vstack([power, demand - power.sum(axis=0)])
        least = max(10 * TOLERANCE_MW, 1e-6 * self._peaks[o.scenario][0])
        return np.where(abs(power) > least, power, 0.0)


def _peaks(folder: Path, plan: Plan, scenarios: list[int], case: Case, share: Share) -> _Peaks:
    """Return the peaks of demand in one rank's share of these scenarios."""
    found = []
    with stored_operation(case, plan, folder) as stored:
        for at, steps in share.steps(case, len(scenarios)):
            demand = demand_by_bus(stored.read(scenarios[at], steps)).sum(axis=1)
            found.append({scenarios[at]: (demand.max(), -steps.start - int(demand.argmax()))})
    return _highest(found)


def _highest(parts: list[_Peaks]) -> _Peaks:
    return dict(sorted(peak for part in parts for peak in part.items()))


def demand_by_bus(o: ScenarioOperation) -> Floats:
    """Return the demand by step and bus, before any of it is lost, deferred or reduced."""
    demand = np.zeros((o.case.count("buses"), len(o.span)))
    for table, mw in (
        ("loads", o.series("loads", "demand_mw")),
        ("sites", o.site_demand()),
        ("shift_sites", o.shifted_demand()),
    ):
        np.add.at(demand, o.case.buses_of(table), mw.T)
    return demand.T


def _price_range(prices: Floats, demand: Floats) -> Floats:
    """Return the lowest, the demand-weighted mean and the highest bus price in each step."""
    weight = (demand.clip(min=0) + 1e-9) * np.isfinite(prices)
    total = weight.sum(axis=1)
    mean = (weight * np.nan_to_num(prices)).sum(axis=1) / np.where(total > 0, total, np.nan)
    return np.array([np.fmin.reduce(prices, axis=1), mean, np.fmax.reduce(prices, axis=1)])


def _split_into_days(case: Case) -> list[range]:
    """Split the steps into days, or into 24s if they are too long or scattered to make up days."""
    hours, count = case.column("steps", "hours"), case.count("steps")
    starts: list[int] = []
    for period in case.periods():
        day = (np.cumsum(hours[period]) - hours[period] + 1e-6) // _DAY_HOURS
        starts += (period.start + np.flatnonzero(np.diff(day, prepend=-1))).tolist()
    if count < _SHORT_DAY * len(starts) or np.diff([*starts, count]).max() > _LONG_DAY:
        own = case.derived(years).steps
        starts = [start for year in own for start in range(year.start, year.stop, _DAY_HOURS)]
    return [range(*ends) for ends in pairwise([*starts, count])]
