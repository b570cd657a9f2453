"""A case while readers are still adding to it."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from hpc_cep.arrays import Floats
from hpc_cep.case import cells, checks
from hpc_cep.case.case import Case
from hpc_cep.case.faults import cell_place
from hpc_cep.case.schema import EXPANDABLE, TABLES, Schema
from hpc_cep.case.settings import ModelSettings
from hpc_cep.case.sizes import MOST_ROWS, MOST_YEARS, require_size, require_within
from hpc_cep.errors import InputError, refuse, suggestion

log = logging.getLogger(__name__)
# Shares that should sum to 1 are rescaled if they miss it by an amount in this range.
_ROUNDED_SHARES = 9e-7, 2.5e-3
REMARKS = ("note", "notes", "comment", "comments", "remarks")


@dataclass
class Draft:
    """A case under construction, whose faults gather until `finish` raises them together.

    Rows remember their origin (file and row), so that a later fault can point there.
    """

    source: str
    rows: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: {t: [] for t in TABLES})
    profiles: dict[str, Floats] = field(default_factory=dict)
    yearly: dict[str, list[str]] = field(default_factory=dict)
    """For each profile that varies by year, the entries of `profiles` that hold its years.

    Until the steps have years, the profile itself has the first year's values.
    """
    settings: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def add(self, table: str, origin: str, /, **given: Any) -> None:
        """Add a row. Cells may be text or values; those left out take their defaults."""
        row = {"origin": origin}
        self.rows[table].append(row)
        if len(self.rows[table]) > MOST_ROWS:
            raise InputError(f"{origin}: {table} has more than the limit of {MOST_ROWS:,} rows")
        if not len(self.rows[table]) % 50_000:
            log.debug("Reading %s.", origin)
        for column in TABLES[table].columns:
            try:
                row[column.name] = cells.convert(column, given.get(column.name))
            except ValueError as fault:
                self.faults.append(f"{cell_place(origin, column.name)}: {fault}")

    def accept_columns(self, table: str, origin: str, names: Iterable[str]) -> bool:
        """Record a fault for each unknown or missing column, and return whether there was none."""
        known, before, names = TABLES[table].by_name, len(self.faults), list(names)
        for name in names:
            if name not in known and name.lower() not in REMARKS:
                hint = suggestion(name, known)
                self.faults.append(f"{origin}, column {name}: {table} has no such column{hint}")
        for column in known.values():
            if column.default is None and column.name not in names:
                self.faults.append(f"{origin}, column {column.name}: the column is missing")
        return len(self.faults) == before

    def finish(self) -> Case:
        """Fill in the defaults, validate, and return the case; or raise all the faults found."""
        refuse(self.faults)
        if not self.rows["steps"]:
            self.add("steps", self.source, name="1")
        if not self.rows["scenarios"]:
            self.add("scenarios", self.source, name="base", probability=1.0)
        count = {table: len(rows) for table, rows in self.rows.items()}
        require_within(self.source, "years", count["years"], MOST_YEARS)
        assets = sum(count[table] for table in (*EXPANDABLE, "loads"))
        require_size(self.source, count["scenarios"], count["steps"], assets)
        self._normalise(self.rows["scenarios"], "probability")
        for load in dict.fromkeys(row["load"] for row in self.rows["tranches"]):
            self._normalise([row for row in self.rows["tranches"] if row["load"] == load], "share")
        self._drop_repeated_curve_points()
        tables = {name: frame(TABLES[name], rows) for name, rows in self.rows.items()}
        settings = ModelSettings(**self.settings)
        for table, column, given in fallbacks(tables, settings):
            tables[table][column] = tables[table][column].fillna(given)
        case = Case(tables, dict(self.profiles), settings, tuple(dict.fromkeys(self.notes)))
        checks.check(case, self.source)
        return case

    def _normalise(self, rows: list[dict[str, Any]], column: str) -> None:
        """Make shares sum to 1 if they were merely rounded, as three times 0.333 are."""
        total = sum(row[column] for row in rows)
        if _ROUNDED_SHARES[0] < abs(total - 1) < _ROUNDED_SHARES[1]:
            for row in rows:
                row[column] /= total
            here = cell_place(rows[-1]["origin"], column)
            self.notes.append(f"{here}: the values sum to {total:.8g}, and are scaled to sum to 1.")

    def _drop_repeated_curve_points(self) -> None:
        points: dict[tuple[Any, ...], dict[str, Any]] = {}
        for row in self.rows["cost_curves"]:
            if points.setdefault((row["generator"], row["output_mw"], row["cost"]), row) is not row:
                self.notes.append(f"{row['origin']}: a repeated point of a cost curve counts once.")
        self.rows["cost_curves"] = list(points.values())


def fallbacks(
    tables: Mapping[str, pd.DataFrame], settings: ModelSettings
) -> Iterator[tuple[str, str, Any]]:
    """Yield (table, column, values) wherever blanks default to other values, in filling order."""
    yield "steps", "weight_hours", tables["steps"]["hours"]
    yield "steps", "policy_hours", tables["steps"]["weight_hours"]
    if settings.lost_load_cost is not None:
        yield "loads", "lost_load_cost", settings.lost_load_cost


def frame(table: Schema, rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Return converted rows as a typed DataFrame, with their origins in a last column."""
    return _typed_frame(table, rows) if rows else _empty_frame(table).copy()


@cache
def _empty_frame(table: Schema) -> pd.DataFrame:
    """Return a cached empty table: most tables are empty, and pandas is slow to make one."""
    return _typed_frame(table, [])


def _typed_frame(table: Schema, rows: list[dict[str, Any]]) -> pd.DataFrame:
    columns, index = {}, pd.RangeIndex(len(rows))
    for own in table.columns:
        values: Any = np.array([row.get(own.name, own.default) for row in rows], own.dtype)
        # Given bare text, pandas would pick a type of its own for it.
        columns[own.name] = pd.Series(values, index, object) if own.kind == "text" else values
    origins = pd.Series([row.get("origin") for row in rows], index, object)
    return pd.DataFrame(columns | {"origin": origins}, index)
