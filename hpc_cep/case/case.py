"""A checked planning problem, and a study: that problem with the settings for solving it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.formula import Formula
from hpc_cep.case.profiles import Profiles
from hpc_cep.case.schema import TABLES
from hpc_cep.case.series import Series
from hpc_cep.case.settings import ModelSettings
from hpc_cep.settings import SolveSettings

T = TypeVar("T")
BY_SCENARIO, BY_STEP = 0, 1
"""The axes of a profile."""


class TargetCuts(NamedTuple):
    """Rows on the plan that stand for reliability targets: see `case.reliability_targets`."""

    rows: Floats
    terms: Floats


@dataclass(frozen=True, eq=False)
class Case:
    """A planning problem: every table of the schema, with all its columns. Treat it as read-only.

    A profile is an array of (scenarios, steps), with length 1 on an axis it does not vary along.
    A run's large profiles stay in a file, and `series` reads only what it is asked for.
    `notes` say what a reader left out or assumed.
    """

    tables: Mapping[str, pd.DataFrame]
    profiles: Mapping[str, Floats]
    settings: ModelSettings
    notes: tuple[str, ...] = ()
    cuts: TargetCuts | None = None
    _cache: dict[tuple[str, ...], Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the case with all its `extremes`, lest each rank read every series for them."""
        for table in TABLES.values() if isinstance(self.profiles, Profiles) else ():
            for column in (own for own in table.columns if own.kind == "series"):
                self.extremes(table.name, column.name)
        return vars(self)

    def count(self, table: str) -> int:
        return len(self.tables[table])

    def column(self, table: str, column: str) -> NDArray[Any]:
        key = ("column", table, column)
        if key not in self._cache:
            rows, own = self.tables[table], TABLES[table].by_name.get(column)
            # Most tables are empty, and pandas is slow to give even an empty column.
            self._cache[key] = (
                np.empty(0, own.dtype) if own and not len(rows) else rows[column].to_numpy()
            )
        return self._cache[key]

    def rows(self, table: str) -> list[Any]:
        """Return a table's rows, each with its cells as attributes."""
        names = list(self.tables[table]) if self.count(table) else []
        cells = zip(*(self.column(table, name).tolist() for name in names), strict=True)
        return [SimpleNamespace(**dict(zip(names, own, strict=True))) for own in cells]

    def names(self, table: str) -> list[str]:
        """Return each row's key, with the parts of a compound key joined by a slash."""
        parts = [self.column(table, column) for column in TABLES[table].key]
        if table in ("years", "waypoints"):
            parts[-1] = parts[-1].astype(int)
        return ["/".join(map(str, row)) for row in zip(*parts, strict=True)]

    def positions(self, table: str, column: str) -> Ints:
        """Return, for each cell of a foreign-key column, the number of the row that it names."""
        key = ("positions", table, column)
        if key not in self._cache:
            names = self.column(TABLES[table].by_name[column].refers_to, "name")
            number = dict(zip(names.tolist(), range(len(names)), strict=True))
            self._cache[key] = np.array(
                [number.get(c, -1) for c in self.column(table, column)], int
            )
        return self._cache[key]

    def buses_of(self, table: str) -> Ints:
        """Return the position of each row's bus. A branch counts at its `from_bus`."""
        if table in ("deferrable_loads", "demand_side"):
            return self.buses_of("loads")[self.positions(table, "load")]
        return self.positions(table, "bus" if "bus" in self.tables[table] else "from_bus")

    def end_buses(self, table: str) -> Ints:
        """Return the positions of each branch's or link's two buses, as (rows, 2)."""
        return np.column_stack([self.positions(table, end) for end in ("from_bus", "to_bus")])

    def series(
        self, table: str, column: str, scenario: int, steps: slice | Ints = slice(None)
    ) -> Floats:
        """Return the values of a series column in one scenario, as (steps, rows)."""
        window = range(self.count("steps"))[steps] if isinstance(steps, slice) else steps
        return self._cached_series(table, column).at(self.profiles, scenario, window)

    def extremes(self, table: str, column: str) -> tuple[Floats, Floats]:
        """Return each row's least and greatest value over steps and scenarios, ignoring gaps."""
        key = ("extremes", table, column)
        if key not in self._cache:
            cells = self._cached_series(table, column)
            least, greatest = cells.numbers.copy(), cells.numbers.copy()
            for row, formula in cells.formulas:
                values = formula.evaluate(self._enough_for_extremes(formula))
                least[row] = np.fmin.reduce(values, None)
                greatest[row] = np.fmax.reduce(values, None)
            self._cache[key] = least, greatest
        return self._cache[key]

    def has_formulas(self, table: str, column: str) -> bool:
        """Return whether some cell of a series column names a profile."""
        return bool(self._cached_series(table, column).formulas)

    def is_given(self, table: str, name: str) -> Flags:
        """Flag the rows in which the column `name` differs from its default."""
        column = TABLES[table].by_name[name]
        is_series = column.kind == "series"
        values = self.extremes(table, name) if is_series else [self.column(table, name)]
        return np.any([(own != column.default) & (own == own) for own in values], axis=0)

    def map_profiles(self, axis: int, change: Callable[[Floats], Floats]) -> dict[str, Floats]:
        """Return the profiles, with `change` applied to those that vary along `axis`."""
        return {name: change(v) if v.shape[axis] > 1 else v for name, v in self.profiles.items()}

    def with_same_profiles(self, profiles: Mapping[str, Floats]) -> "Case":
        """Return the case with its own profiles in another place, and all that it has cached."""
        copy = replace(self, profiles=profiles)
        copy._cache.update(self._cache)
        return copy

    def with_rows(self, table: str, kept: Flags) -> "Case":
        """Return a copy of the case in which `table` has only the rows that `kept` flags."""
        return replace(self, tables={**self.tables, table: self.tables[table][kept]})

    def with_columns(self, table: str, **columns: Any) -> "Case":
        return replace(self, tables={**self.tables, table: self.tables[table].assign(**columns)})

    def with_settings(self, **settings: Any) -> "Case":
        return replace(self, settings=self.settings.model_copy(update=settings))

    def derived(self, compute: Callable[["Case"], T]) -> T:
        """Return `compute(self)`, which is computed once and then cached."""
        if (key := _cache_key(compute)) not in self._cache:
            self._cache[key] = compute(self)
        return self._cache[key]

    def assume(self, compute: Callable[["Case"], T], value: T) -> None:
        """Make `derived(compute)` return `value` without computing it.

        A case that is part of a larger one gets results this way that it cannot find by itself.
        """
        self._cache[_cache_key(compute)] = value

    def periods(self) -> Iterator[slice]:
        """Yield each period's consecutive time steps as a slice. No period outlasts its year."""
        labels, year = self.column("steps", "period"), self.column("steps", "year")
        changes = (labels[1:] != labels[:-1]) | (np.diff(year) > 0)
        edges = [0, *(np.flatnonzero(changes) + 1).tolist(), len(labels)]
        return (slice(start, stop) for start, stop in pairwise(edges))

    def calendar(self) -> list[int]:
        """Return, for each row of the calendar, the number of its representative period."""
        number = {self.column("steps", "period")[p.start]: k for k, p in enumerate(self.periods())}
        return [number[label] for label in self.column("calendar", "period")]

    def _enough_for_extremes(self, formula: Formula) -> Mapping[str, Floats]:
        """Return the profiles, or just the extremes of one in which a formula is monotonic."""
        names = [name for _, own in formula.terms for name in own]
        if len(names) != 1:
            return self.profiles
        if (key := ("range", names[0])) not in self._cache:
            values = self.profiles[names[0]]
            self._cache[key] = np.array(
                [np.fmin.reduce(values, None), np.fmax.reduce(values, None)]
            )
        ends = self._cache[key]
        return {names[0]: ends} if np.isfinite(ends).all() else self.profiles

    def _cached_series(self, table: str, column: str) -> Series:
        key = ("series", table, column)
        if key not in self._cache:
            self._cache[key] = Series(self.column(table, column))
        return self._cache[key]


def profiles_used(tables: Mapping[str, pd.DataFrame]) -> set[str]:
    return {
        name
        for table in TABLES.values()
        for column in table.columns
        for cell in (tables[table.name][column.name] if column.kind == "series" else ())
        for name in (cell.profiles if isinstance(cell, Formula) else ())
    }


def _cache_key(compute: Callable[[Case], Any]) -> tuple[str, ...]:
    return "derived", compute.__module__, compute.__qualname__


@dataclass(frozen=True)
class FullSeries:
    """A study as it was before [time] kept only some of its days, or clustered its steps.

    `case` is not yet laid out over its years, which would multiply its size. `yearly` names the
    parts of each profile that differs by year, and `time` has the keys under [time]. `method` is
    the one that the run was asked for: `auto` picks again when periods are added.
    """

    case: Case
    yearly: Mapping[str, list[str]]
    time: Mapping[str, Any]
    method: str = "auto"


@dataclass(frozen=True)
class CheckedStudy:
    """A checked case, its solve settings, and the input and `--set` values that it came from."""

    case: Case
    solve: SolveSettings
    source: str = ""
    overrides: tuple[str, ...] = ()
    description: str = ""
    full: FullSeries | None = None
