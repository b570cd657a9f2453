"""A study's profiles, from CSV files or from the study itself."""

from collections.abc import Collection
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case import cells
from hpc_cep.case.draft import REMARKS, Draft
from hpc_cep.case.formula import PROFILE_NAME
from hpc_cep.errors import InputError, refuse, suggestion
from hpc_cep.formats.text import Sheet, fold
from hpc_cep.formats.times import same_times, spacing_hours

AXES = ("scenario", "step")
GAP = "none"
_SUMS = "total", "grand total", "sum"


def add_profile_sheet(draft: Draft, sheet: Sheet) -> None:
    """Columns `step`, `scenario` or both say where a row belongs; the others are profiles.

    The first file with steps defines them, if nothing else has.
    """
    axes = {fold(name): at for at, name in enumerate(sheet.header) if fold(name) in AXES}
    if not axes and "year" in map(fold, sheet.header):
        _add_yearly_sheet(draft, sheet)
        return
    if not axes:
        raise InputError(
            f"{sheet.path}: profiles need a column step, scenario or both, or a column year"
        )
    if not sheet.rows:
        raise InputError(f"{sheet.path}: the file has a header and no rows")
    if "step" in axes and not draft.rows["steps"]:
        firsts: dict[str, int] = {}
        for row, given in enumerate(sheet.rows):
            firsts.setdefault(given[axes["step"]], row)
        if (last := list(firsts)[-1]).lower().rstrip("s:") in _SUMS:
            raise InputError(f"{sheet.origin(firsts[last])}: '{last}' is no step; remove the row")
        if (hours := spacing_hours(list(firsts)) or 1.0) != 1:
            draft.notes.append(
                f"Each step lasts {hours:g} h, as the profiles' times are that far apart."
            )
        for name, row in firsts.items():
            draft.add("steps", sheet.origin(row), name=name, hours=hours)
        refuse(draft.faults)
    shape, where = _locate(draft, sheet, axes)
    columns = _profile_columns(sheet, axes.values())
    sheet = sheet.with_decimal_points(columns)
    for at in columns:
        values = np.empty(shape)
        values.flat[where] = read_numbers(sheet, at, draft.faults)
        _add(draft, sheet.header[at], values, f"{sheet.path}, column {sheet.header[at]}")


def _profile_columns(sheet: Sheet, keys: Collection[int]) -> list[int]:
    names = enumerate(sheet.header)
    return [at for at, name in names if at not in keys and name.lower() not in REMARKS]


def read_numbers(sheet: Sheet, at: int, faults: list[str]) -> Floats:
    """One column as finite numbers; every other cell adds a fault."""
    values = np.zeros(len(sheet.rows))
    for row, given in enumerate(sheet.rows):
        try:
            values[row] = _finite(given[at])
        except ValueError as fault:
            faults.append(f"{sheet.origin(row)}, column {sheet.header[at]}: {fault}")
    return values


def add_inline_profile(draft: Draft, name: str, given: Any) -> None:
    origin = f"{draft.source}, key profiles.{name}"
    by_scenario = [given]
    if isinstance(given, dict):
        scenarios = _names(draft, "scenario")
        if set(given) != set(scenarios) and set(given) & set(_years(draft)):
            _add_yearly(draft, name, list(given.items()), origin)
            return
        if set(given) != set(scenarios):
            raise InputError(f"{origin}: give a value for each scenario: {', '.join(scenarios)}")
        by_scenario = [given[scenario] for scenario in scenarios]
    lengths = [len(values) for values in by_scenario if isinstance(values, list)]
    if lengths and not draft.rows["steps"]:
        for step in range(lengths[0]):
            draft.add("steps", origin, name=str(step + 1))
    steps = max(len(draft.rows["steps"]), 1)
    if wrong := [length for length in lengths if length != steps]:
        raise InputError(f"{origin}: {wrong[0]} values are given for {steps} steps")
    values = np.empty((len(by_scenario), steps if lengths else 1))
    try:
        for row, each in enumerate(by_scenario):
            values[row] = [_finite(v) for v in each] if isinstance(each, list) else _finite(each)
    except ValueError as fault:
        raise InputError(f"{origin}: {fault}") from None
    _add(draft, name, values, origin)


def _add_yearly_sheet(draft: Draft, sheet: Sheet) -> None:
    key = [*map(fold, sheet.header)].index("year")
    columns = _profile_columns(sheet, [key])
    sheet = sheet.with_decimal_points(columns)
    for at, name in ((at, sheet.header[at]) for at in columns):
        given = [(row[key].removesuffix(".0"), row[at]) for row in sheet.rows]
        _add_yearly(draft, name, given, f"{sheet.path}, column {name}")


def _add_yearly(draft: Draft, name: str, given: list[tuple[str, Any]], origin: str) -> None:
    """Years that are not modelled may be given too."""
    labels, by_year = _years(draft), dict(given)
    if not labels:
        raise InputError(f"{origin}: a profile by year needs the table years")
    if len(by_year) < len(given) or not set(labels) <= set(by_year):
        raise InputError(f"{origin}: give one value for each year: {', '.join(labels)}")
    try:
        draft.yearly[name] = np.array([_finite(by_year[label]) for label in labels])
    except ValueError as fault:
        raise InputError(f"{origin}: {fault}") from None
    _add(draft, name, draft.yearly[name][None, :1], origin)


def _years(draft: Draft) -> list[str]:
    return [f"{row['year']:.0f}" for row in draft.rows["years"]]


def _finite(cell: Any) -> float:
    if isinstance(cell, str) and cell.lower() == GAP:
        return np.nan
    if cell == "":
        raise ValueError("a value is required")
    value = cells.number(cell)
    if not np.isfinite(value):
        raise ValueError(f"'{cell}' is not a finite number")
    return value


def _add(draft: Draft, name: str, values: Floats, origin: str) -> None:
    if not PROFILE_NAME.fullmatch(name) or name.lower() in ("inf", "infinity", "nan"):
        draft.faults.append(
            f"{origin}: a profile's name is letters, digits and underscores, and is no number"
        )
    elif name in draft.profiles:
        draft.faults.append(f"{origin}: the profile '{name}' is already defined")
    draft.profiles[name] = values


def _names(draft: Draft, axis: str) -> list[str]:
    return [row["name"] for row in draft.rows[axis + "s"]] or ["base"]


def _locate(draft: Draft, sheet: Sheet, axes: dict[str, int]) -> tuple[tuple[int, int], list[int]]:
    """The profiles' shape, and each row's flat position in it. Every position must be given."""
    names = {axis: _names(draft, axis) if axis in axes else [""] for axis in AXES}
    index = {axis: {name: at for at, name in enumerate(names[axis])} for axis in AXES}
    shape = len(names["scenario"]), len(names["step"])
    if "step" in axes:
        index["step"] |= same_times(
            {given[axes["step"]] for given in sheet.rows}, index["step"], sheet.path
        )
    rows_at: dict[int, int] = {}
    faults: list[str] = []
    for row, given in enumerate(sheet.rows):
        keys = {axis: given[axes[axis]] if axis in axes else "" for axis in AXES}
        if axis := next((a for a in AXES if keys[a] not in index[a]), None):
            hint = suggestion(keys[axis], names[axis]) if len(faults) < 3 else ""
            cause = f"'{keys[axis]}' is not among the {axis}s{hint}"
            faults.append(f"{sheet.origin(row)}, column {axis}: {cause}")
            continue
        flat = index["scenario"][keys["scenario"]] * shape[1] + index["step"][keys["step"]]
        if rows_at.setdefault(flat, row) != row:
            cause = f"it repeats row {sheet.lines[rows_at[flat]]}"
            faults.append(f"{sheet.origin(row)}, column {next(reversed(axes))}: {cause}")
    refuse(faults)
    if missing := shape[0] * shape[1] - len(rows_at):
        first = divmod(next(f for f in range(shape[0] * shape[1]) if f not in rows_at), shape[1])
        which = ", ".join(
            f"{axis} '{names[axis][at]}'"
            for axis, at in zip(AXES, first, strict=True)
            if axis in axes
        )
        raise InputError(f"{sheet.path}: {missing} of the rows are missing, the first for {which}")
    return shape, list(rows_at)
