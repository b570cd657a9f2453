"""The uncertainty of a robust study: the parameters that may deviate, and assets that may fail."""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.patterns import matching
from hpc_cep.case.years import years

QUANTITIES = {
    "demand": ("loads", "demand_mw"),
    "availability": ("generators", "availability"),
    "min_output": ("generators", "min_output"),
    "flexibility": ("deferrable_loads", "availability"),
}
"""The table and column of each."""
HARMLESS = {"availability": "up", "min_output": "down", "flexibility": "up"}
"""These only add choices, so no worst case needs them."""
FALLIBLE = "generators", "lines", "circuits"


@dataclass(frozen=True)
class UncertainParameters:
    """The uncertain parameters: each a `quantity` of the asset in `row`, named by a `deviation`.

    Each uses the budget of its uncertainty `set`. It deviates as its `leader` does, which is itself
    unless its `deviation` has `together`.
    """

    deviation: Ints
    quantity: np.ndarray
    row: Ints
    set: Ints
    leader: Ints

    @property
    def leads(self) -> Flags:
        """Flag the parameters that deviate on their own, or that stand for a group that does."""
        return self.leader == np.arange(len(self.leader))


@dataclass(frozen=True)
class OutageSet:
    """The N-k set: how many assets may be out at once, and each one's `table` and `row`."""

    total: int
    generators: int
    branches: int
    table: np.ndarray
    row: Ints

    def rows(self, table: str) -> Ints:
        return self.row[self.table == table]


@dataclass(frozen=True)
class Trajectory:
    """A trajectory: one realisation of the deviations and outages in every step.

    `moved` is each uncertain parameter's deviation, from −1 for all the way down to 1. `failed` is
    by asset that may fail: 0 in service, 1 out, and in N-1-1, 2 if it goes out second.
    """

    moved: Floats
    failed: Ints

    @classmethod
    def nominal(cls, case: Case) -> "Trajectory":
        steps, count = case.count("steps"), len(case.derived(uncertain_parameters).row)
        return cls(np.zeros((steps, count)), np.zeros((steps, len(case.derived(outages).row)), int))

    def factors(
        self, case: Case, quantity: str, scenario: int, steps: slice = slice(None)
    ) -> Floats:
        """Return, by step and asset, the factor by which this trajectory scales a quantity."""
        own, table = case.derived(uncertain_parameters), QUANTITIES[quantity][0]
        moved = self.moved[steps, mine := own.quantity == quantity]
        factors = np.ones((len(moved), case.count(table)))
        up, down = (shares(case, way, scenario, steps)[:, mine] for way in ("up", "down"))
        factors[:, own.row[mine]] += moved * np.where(moved > 0, up, down)
        return factors

    def in_service(self, case: Case, table: str, steps: slice = slice(None)) -> Flags:
        """Return, by step and row of a table, whether the asset has not failed."""
        own, failed = case.derived(outages), self.failed[steps]
        working = np.ones((len(failed), case.count(table)), bool)
        working[:, own.rows(table)] = failed[:, own.table == table] == 0
        return working

    def described(self, case: Case, most: int = 4) -> str:
        """Describe the trajectory's first few outages and deviations in words, for a message."""
        own, moving = case.derived(outages), case.derived(uncertain_parameters)
        steps = case.names("steps")
        begins = (self.failed > 0) & (np.diff(self.failed, axis=0, prepend=0) != 0)
        parts = [
            f"'{case.names(own.table[k])[own.row[k]]}' out from step '{steps[t]}'"
            for t, k in np.argwhere(begins)[: most + 1]
        ]
        for t, k in np.argwhere(self.moved)[: most + 1]:
            quantity, way = moving.quantity[k], "up" if self.moved[t, k] > 0 else "down"
            name = case.names(QUANTITIES[quantity][0])[moving.row[k]]
            parts.append(f"the {quantity} of '{name}' {way} in step '{steps[t]}'")
        more = " and more" if parts[most:] else ""
        return f"with {', '.join(parts[:most]) or 'nothing out and no deviation'}{more}"


def _deviating_rows(case: Case, deviation: int) -> Ints:
    """Return the asset rows that one row of `deviations` selects by name, zone and carrier."""
    quantity, asset, zone, carrier = (
        case.column("deviations", c)[deviation] for c in ("quantity", "asset", "zone", "carrier")
    )
    table = QUANTITIES[quantity][0]
    chosen = matching(asset, case.names(table))
    chosen &= matching(zone, case.column("buses", "area"))[case.buses_of(table)]
    carriers = case.tables[table].get("carrier", [""] * len(chosen))
    return np.flatnonzero(chosen & matching(carrier, carriers))


def uncertain_parameters(case: Case) -> UncertainParameters:
    """Expand the table of deviations into one uncertain parameter for each selected asset."""
    rows = [_deviating_rows(case, deviation) for deviation in range(case.count("deviations"))]
    deviation = np.repeat(np.arange(len(rows)), np.array([len(own) for own in rows], dtype=int))
    first, together = np.searchsorted(deviation, deviation), case.column("deviations", "together")
    return UncertainParameters(
        deviation=deviation,
        quantity=case.column("deviations", "quantity")[deviation],
        row=np.concatenate([np.empty(0, int), *rows]),
        set=case.positions("deviations", "set")[deviation],
        leader=np.where(together[deviation], first, np.arange(len(first))),
    )


def budget_starts(case: Case) -> Ints:
    """Return, by step and uncertainty set, the first of the steps that share one budget."""
    steps, own = np.arange(case.count("steps")), case.derived(years)
    firsts: dict[str, Ints | list[int]] = {
        "step": steps, "period": [period.start for period in case.periods()],
        "year": [year.start for year in own.steps], "horizon": [0],
    }  # fmt: skip
    starts = np.zeros((len(steps), case.count("uncertainty_sets")), int)
    for at, per in enumerate(case.column("uncertainty_sets", "per")):
        starts[firsts[per], at] = firsts[per]
    return np.maximum.accumulate(starts)


def shares(case: Case, way: str, scenario: int, steps: slice = slice(None)) -> Floats:
    """Return, by step and uncertain parameter, its largest relative deviation `up` or `down`."""
    deviation = case.derived(uncertain_parameters).deviation
    return case.series("deviations", way, scenario, steps)[:, deviation]


def outages(case: Case) -> OutageSet:
    """Return the N-k outage set: the assets that may fail, and how many may be out at once."""
    settings = case.settings
    own = settings.generator_outages, settings.line_outages
    total = sum(most or 0 for most in own) if settings.outages is None else settings.outages
    generators, branches = (min(total, settings.outages or 0 if m is None else m) for m in own)
    rows = [
        np.flatnonzero(case.column(table, "can_fail") & (most > 0))
        for table, most in zip(FALLIBLE, (generators, branches, branches), strict=True)
    ]
    tables = np.repeat(np.array(FALLIBLE, dtype=object), [len(own) for own in rows])
    return OutageSet(total * bool(len(tables)), generators, branches, tables, np.concatenate(rows))


def deviates(case: Case) -> bool:
    """Return whether some uncertain parameter is in an uncertainty set with a budget above 0."""
    budgets = case.extremes("uncertainty_sets", "budget")[1]
    return bool(budgets[case.derived(uncertain_parameters).set].any())


def is_robust(case: Case) -> bool:
    """Return whether the case plans for a worst case of deviations or outages."""
    return deviates(case) or bool(case.derived(outages).total)
