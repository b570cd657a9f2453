"""A study's profiles, from tables or from the study itself.

A profile may vary by any of year, scenario and step. While it is read, it has those three axes,
with a length of 1 on each that it does not vary along.
"""

from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case import cells
from hpc_cep.case.draft import REMARKS, Draft
from hpc_cep.case.formula import PROFILE_NAME
from hpc_cep.errors import InputError, refuse, suggestion
from hpc_cep.formats.sheet import Sheet, fold
from hpc_cep.formats.text import is_total
from hpc_cep.formats.times import same_times, timeline

AXES = ("scenario", "step")
ALL_AXES = ("year", *AXES)
GAP = "none"


def add_profile_sheet(draft: Draft, sheet: Sheet) -> None:
    """Add each column of a sheet as a profile, placed by the columns `year`, `scenario` and `step`.

    The first table with steps defines them, if nothing else has.
    """
    axes = _key_columns(draft, sheet)
    keys = set(axes.values())
    if "year" in axes:
        sheet = _in_modelled_years(draft, sheet, axes["year"])
    if not sheet.rows:
        raise InputError(f"{sheet.path}: the file has a header and no rows")
    if "step" in axes and not draft.rows["steps"]:
        _add_steps(draft, sheet, axes)
    if {"year", "step"} <= axes.keys() and not np.isnan(draft.rows["steps"][0]["year"]):
        sheet = _on_dated_steps(draft, sheet, axes.pop("year"), axes["step"])
    shape, where = _locate(draft, sheet, axes)
    names = enumerate(sheet.header)
    columns = [at for at, name in names if at not in keys and name.lower() not in REMARKS]
    sheet = sheet.with_decimal_points(columns, draft.notes)
    for at in columns:
        values = np.empty(shape)
        values.reshape(-1)[where] = read_numbers(sheet, at, draft.faults)
        _add_profile(draft, sheet.header[at], values, f"{sheet.path}, column {sheet.header[at]}")


def read_numbers(sheet: Sheet, at: int, faults: list[str]) -> Floats:
    """Return one column as finite numbers, or NaN for `none`. Every other cell adds a fault."""
    if at in sheet.numbers:
        return sheet.numbers[at].copy()
    values = np.zeros(len(sheet.rows))
    for row, given in enumerate(sheet.rows):
        try:
            values[row] = _finite_or_gap(given[at])
        except ValueError as fault:
            faults.append(f"{sheet.origin(row)}, column {sheet.header[at]}: {fault}")
    return values


def add_inline_profile(draft: Draft, name: str, given: Any) -> None:
    """Add a profile from study.toml: a number, a list by step, or those by year or scenario."""
    origin = f"{draft.source}, key profiles.{name}"
    try:
        _add_profile(draft, name, _inline_array(draft, given, origin, ("scenario", "year")), origin)
    except ValueError as fault:
        raise InputError(f"{origin}: {fault}") from None


def _inline_array(draft: Draft, given: Any, origin: str, open_axes: tuple[str, ...]) -> Floats:
    """Convert a profile given in study.toml to an array of (years, scenarios, steps).

    It is a number, a list by step, or a dict of those by year or scenario. `open_axes` are the axes
    that no enclosing dict has used. A list defines the draft's steps if it has none.
    """
    if isinstance(given, list):
        for step in range(0 if draft.rows["steps"] else len(given)):
            draft.add("steps", origin, name=str(step + 1))
        if len(given) != (steps := max(len(draft.rows["steps"]), 1)):
            raise ValueError(f"{len(given)} values are given for {steps} steps")
        return np.array([[[_finite_or_gap(value) for value in given]]])
    if not isinstance(given, dict) or not open_axes:
        return np.array([[[_finite_or_gap(given)]]])
    labels = {axis: _labels(draft, axis) for axis in ("scenario", "year")}
    by_year = set(given) != set(labels["scenario"]) and bool(set(given) & set(labels["year"]))
    by_year = (by_year and "year" in open_axes) or "scenario" not in open_axes
    axis = "year" if by_year else "scenario"
    if not labels[axis]:
        raise ValueError("a profile by year needs the table years")
    has_unknown_scenarios = axis == "scenario" and len(given) > len(labels[axis])
    if not set(labels[axis]) <= set(given) or has_unknown_scenarios:
        raise ValueError(f"give a value for each {axis}: {', '.join(labels[axis])}")
    _note_unused_years(draft, origin, set(given) - set(labels[axis]))
    others = tuple(other for other in open_axes if other != axis)
    parts = [_inline_array(draft, given[label], origin, others) for label in labels[axis]]
    return np.concatenate(np.broadcast_arrays(*parts), axis=ALL_AXES.index(axis))


def _key_columns(draft: Draft, sheet: Sheet) -> dict[str, int]:
    """Return the positions of the sheet's key columns among `year`, `scenario` and `step`.

    Beside other keys, a column `year` that does not name the modelled years is a profile.
    """
    axes = {fold(name): at for at, name in enumerate(sheet.header) if fold(name) in ALL_AXES}
    if not axes:
        raise InputError(f"{sheet.path}: profiles need a column step, scenario or year")
    if "year" in axes and len(axes) > 1:
        keys = {tuple(row[at] for axis, at in axes.items() if axis != "year") for row in sheet.rows}
        years = {row[axes["year"]].removesuffix(".0") for row in sheet.rows}
        names_all = len(years) > 1 and years >= set(_labels(draft, "year")) != set()
        if len(keys) == len(sheet.rows) and not names_all:
            del axes["year"]
    if "year" in axes and not draft.rows["years"]:
        raise InputError(f"{sheet.path}: a profile by year needs the table years")
    return axes


def _in_modelled_years(draft: Draft, sheet: Sheet, at: int) -> Sheet:
    """Return the sheet without the rows of years that are not modelled, and note those years."""
    rows = [[*row[:at], row[at].removesuffix(".0"), *row[at + 1 :]] for row in sheet.rows]
    others = {row[at] for row in rows if row[at].isdigit()} - set(_labels(draft, "year"))
    _note_unused_years(draft, str(sheet.path), others)
    kept = [number for number, row in enumerate(rows) if row[at] not in others]
    if rows and not kept:
        years = ", ".join(_labels(draft, "year"))
        raise InputError(f"{sheet.path}: give a value for each year: {years}")
    return replace(sheet, rows=rows).take(kept)


def _note_unused_years(draft: Draft, origin: str, years: set[str]) -> None:
    if years:
        listed = ", ".join(sorted(years)[:5]) + ", …" * (len(years) > 5)
        note = f"{origin}: the values for {listed} are not used, as no such year is modelled."
        draft.notes.append(note)


def _add_steps(draft: Draft, sheet: Sheet, axes: dict[str, int]) -> None:
    """Define the steps from a sheet's labels, with their years if each appears in only one."""
    firsts: dict[str, int] = {}
    for row, given in enumerate(sheet.rows):
        firsts.setdefault(given[axes["step"]], row)
    names = list(firsts)
    if is_total(names[-1]):
        here = sheet.origin(firsts[names[-1]])
        raise InputError(f"{here}: '{names[-1]}' is no step; remove the row")
    pairs = {(row[axes["step"]], row[axes["year"]]) for row in sheet.rows} if "year" in axes else ()
    year_of = dict(pairs) if len(pairs) == len(names) else {}
    own = timeline(names)
    draft.notes += [f"{sheet.path}: {remark}" for remark in own.remarks]
    for k in own.order.tolist():
        origin, name = sheet.origin(firsts[names[k]]), names[k]
        draft.add("steps", origin, name=name, hours=own.hours[k], year=year_of.get(name))
    refuse(draft.faults)


def _on_dated_steps(draft: Draft, sheet: Sheet, year: int, step: int) -> Sheet:
    """Return the sheet with step labels such as `2030 noon` where the steps are so named.

    A row whose year is not that of its step is refused.
    """
    year_of = {row["name"]: f"{row['year']:.0f}" for row in draft.rows["steps"]}
    rows, faults = [list(row) for row in sheet.rows], []
    for number, row in enumerate(rows):
        if (dated := f"{row[year]} {row[step]}") in year_of:
            row[step] = dated
        if year_of.get(row[step], row[year]) != row[year]:
            cause = f"step '{row[step]}' belongs to {year_of[row[step]]}"
            faults.append(f"{sheet.origin(number)}, column year: {cause}")
    refuse(faults)
    return replace(sheet, rows=rows)


def _finite_or_gap(cell: Any) -> float:
    if isinstance(cell, str) and cell.lower() == GAP:
        return np.nan
    if cell == "":
        raise ValueError("a value is required")
    value = cells.number(cell)
    if not np.isfinite(value):
        raise ValueError(f"'{cell}' is not a finite number")
    return value


def _add_profile(draft: Draft, name: str, values: Floats, origin: str) -> None:
    """Check a profile's name, and store its `values`, which are by year, scenario and step."""
    if not PROFILE_NAME.fullmatch(name) or name.lower() in ("inf", "infinity", "nan"):
        cause = "a profile's name is letters, digits and underscores, and is no number"
        draft.faults.append(f"{origin}: {cause}")
    elif name in draft.profiles:
        draft.faults.append(f"{origin}: the profile '{name}' is already defined")
    draft.profiles[name] = values[0]
    if len(values) > 1:
        draft.yearly[name] = [name, *(f"{name} in {year}" for year in _labels(draft, "year")[1:])]
        draft.profiles.update(zip(draft.yearly[name], values, strict=True))


def _labels(draft: Draft, axis: str) -> list[str]:
    """Return the names of the draft's years, scenarios or steps."""
    if axis == "year":
        return list(dict.fromkeys(f"{row['year']:.0f}" for row in draft.rows["years"]))
    return [row["name"] for row in draft.rows[axis + "s"]] or ["base"]


def _locate(draft: Draft, sheet: Sheet, axes: dict[str, int]) -> tuple[tuple[int, ...], Ints]:
    """Return the profiles' shape and each row's flat position, refusing repeats and omissions."""
    names = {axis: _labels(draft, axis) if axis in axes else [""] for axis in ALL_AXES}
    index = {axis: {name: at for at, name in enumerate(names[axis])} for axis in axes}
    shape = tuple(map(len, names.values()))
    if "step" in axes:
        labels = {given[axes["step"]] for given in sheet.rows}
        index["step"] |= same_times(labels, index["step"], sheet.path)
    stride = {"year": shape[1] * shape[2], "scenario": shape[2], "step": 1}
    with suppress(KeyError):
        places = np.zeros(len(sheet.rows), int)
        for key, at in axes.items():
            places += stride[key] * np.array([index[key][given[at]] for given in sheet.rows])
        if len(places) == prod(shape) and (np.bincount(places) == 1).all():
            return shape, places
    rows_at: dict[int, int] = {}  # only a table with faults comes this far
    faults: list[str] = []
    for row, given in enumerate(sheet.rows):
        if axis := next((a for a, at in axes.items() if given[at] not in index[a]), None):
            hint = suggestion(given[axes[axis]], names[axis]) if len(faults) < 3 else ""
            cause = f"'{given[axes[axis]]}' is not among the {axis}s{hint}"
            faults.append(f"{sheet.origin(row)}, column {axis}: {cause}")
            continue
        flat = sum(index[axis][given[at]] * stride[axis] for axis, at in axes.items())
        if rows_at.setdefault(flat, row) != row:
            cause = f"it repeats row {sheet.lines[rows_at[flat]]}"
            faults.append(f"{sheet.origin(row)}, column {next(reversed(axes))}: {cause}")
    refuse(faults)
    flat = next(f for f in range(len(rows_at) + 1) if f not in rows_at)
    first = zip(ALL_AXES, np.unravel_index(flat, shape), strict=True)
    which = ", ".join(f"{axis} '{names[axis][at]}'" for axis, at in first if axis in axes)
    missing = prod(shape) - len(rows_at)
    raise InputError(f"{sheet.path}: {missing} of the rows are missing, the first for {which}")
