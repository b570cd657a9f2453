"""Power and prices step by step, for as many days and scenarios as fit on the page."""

from itertools import pairwise

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.years import years
from hpc_cep.results.audit.operation import TOLERANCE_MW, Operated
from hpc_cep.results.colours import RED
from hpc_cep.results.report.page import Spec, rounded
from hpc_cep.results.report.technologies import Technologies

# A value takes up to 7 bytes.
MOST_VALUES = 700_000
_FEWEST_DAYS, _DAY_HOURS, _SHORT_DAY, _LONG_DAY = 14, 24, 4, 288
_FURTHER = {
    "stores": "#8fd19e", "tranches not served": "#c9a0dc", "lost load": RED,
    "losses and conversion": "#d5dae0",
}  # fmt: skip


class Days:
    """Give it each scenario in turn. The first one's peak demand is always among the days."""

    def __init__(self, case: Case, technologies: Technologies) -> None:
        self._case, self._technologies, self._every = case, technologies, _days(case)
        self._series = [*technologies.colours.items(), *_FURTHER.items()]
        room = MOST_VALUES // (len(self._series) + 4)
        count, day = case.count("scenarios"), case.count("steps") / len(self._every)
        fitting = int(room / day / min(len(self._every), _FEWEST_DAYS))
        self._scenarios = _spread(count, fitting)
        self._most_days = int(room / len(self._scenarios) / max(map(len, self._every)))
        self._days, self._peak = list[range](), 0
        self._found: list[tuple[str, Floats, Floats, Floats]] = []

    def add(self, o: Operated, prices: Floats) -> None:
        if o.scenario not in self._scenarios:
            return
        demand = demand_by_bus(o)
        if not self._days:
            self._choose(int(demand.sum(axis=1).argmax()))
        steps = np.concatenate(self._days)
        self._found.append((
            self._case.names("scenarios")[o.scenario], self._power(o, demand.sum(axis=1))[:, steps],
            demand[steps].sum(axis=1), _price_range(prices[steps], demand[steps]),
        ))  # fmt: skip

    def left_out(self) -> str:
        counts = (
            (len(self._days), len(self._every), "days"),
            (len(self._scenarios), self._case.count("scenarios"), "scenarios"),
        )
        return " and ".join(f"{a:,} of {b:,} {what}" for a, b, what in counts if a < b)

    def spec(self, unit: str) -> Spec:
        used = np.any([power.any(axis=1) for _, power, _, _ in self._found], axis=0)
        names, ends = self._case.column("steps", "name"), np.cumsum([0, *map(len, self._days)])
        return {
            "steps": names[np.concatenate(self._days)].tolist(), "unit": unit, "day": self._peak,
            "days": list(pairwise(ends.tolist())),
            "series": [
                {"name": name, "colour": colour}
                for (name, colour), kept in zip(self._series, used, strict=True) if kept
            ],
            "scenarios": [
                {"name": name, "power": [*map(rounded, power[used])], "demand": rounded(demand),
                 "prices": [*map(rounded, prices)]}
                for name, power, demand, prices in self._found
            ],
        }  # fmt: skip

    def _choose(self, peak_step: int) -> None:
        peak = next(at for at, day in enumerate(self._every) if peak_step in day)
        kept = np.union1d(_spread(len(self._every), self._most_days), [peak]).tolist()
        self._days, self._peak = [self._every[at] for at in kept], kept.index(peak)

    def _power(self, o: Operated, demand: Floats) -> Floats:
        """By series and step. They add up to the demand."""
        d, injection = o.datasets, self._case.column("generators", "injection")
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
        return np.where(abs(power) > max(10 * TOLERANCE_MW, 1e-6 * demand.max()), power, 0.0)


def demand_by_bus(o: Operated) -> Floats:
    """What is wanted, before any of it is lost, deferred or reduced."""
    demand = np.zeros((o.case.count("buses"), o.case.count("steps")))
    for table, mw in (
        ("loads", o.series("loads", "demand_mw")),
        ("sites", o.site_demand()),
        ("shift_sites", o.shifted_demand()),
    ):
        np.add.at(demand, o.case.buses_of(table), mw.T)
    return demand.T


def _price_range(prices: Floats, demand: Floats) -> Floats:
    """The lowest, the mean by demand, and the highest."""
    weight = (demand.clip(min=0) + 1e-9) * np.isfinite(prices)
    total = weight.sum(axis=1)
    mean = (weight * np.nan_to_num(prices)).sum(axis=1) / np.where(total > 0, total, np.nan)
    return np.array([np.fmin.reduce(prices, axis=1), mean, np.fmax.reduce(prices, axis=1)])


def _days(case: Case) -> list[range]:
    """Steps that are too long or too scattered to make up days go 24 at a time."""
    hours, count = case.column("steps", "hours"), case.count("steps")
    starts: list[int] = []
    for period in case.periods():
        day = (np.cumsum(hours[period]) - hours[period] + 1e-6) // _DAY_HOURS
        starts += (period.start + np.flatnonzero(np.diff(day, prepend=-1))).tolist()
    if count < _SHORT_DAY * len(starts) or np.diff([*starts, count]).max() > _LONG_DAY:
        own = case.derived(years).steps
        starts = [start for year in own for start in range(year.start, year.stop, _DAY_HOURS)]
    return [range(*ends) for ends in pairwise([*starts, count])]


def _spread(count: int, most: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, min(max(most, 1), count)).round().astype(int))
