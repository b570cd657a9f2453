"""A PyPSA network in a CSV folder or an Excel workbook, which hold the same tables.

Series are matched to snapshots by position, as PyPSA does. Their labels must not contradict that.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case import cells
from hpc_cep.errors import InputError, gathering, refuse, suggestion
from hpc_cep.formats import times
from hpc_cep.formats.pypsa.attributes import INPUTS, WEIGHTINGS, is_input
from hpc_cep.formats.pypsa.network import Periods, PypsaComponent, PypsaNetwork
from hpc_cep.formats.sheet import Header, Sheet, fold, read_sheet, workbook_sheet
from hpc_cep.formats.workbook import Workbook

_LABELS = "snapshot", "name", "period", "timestep", "index"
_DESCRIPTIONS = "network", "meta", "crs"
_NUMERIC = re.compile(r"[-+\d.,eE]*|-?inf")
# A sheet's name has at most 31 characters, so PyPSA shortens these.
_SHORTENED = {
    "storage_units-soc_set": "storage_units-state_of_charge_set",
    "storage_units-eff_dispatch": "storage_units-efficiency_dispatch",
}


@dataclass(frozen=True)
class _Source:
    """Where each table is, by its name in PyPSA, and how to `read` the table of a name."""

    places: Mapping[str, str]
    read: Callable[[str, Header], Sheet]
    notes: list[str]

    def sheet(self, name: str, expected: Collection[str], index: str) -> Sheet:
        """Read the table `name`, whose header is found by the `expected` column names."""
        return self.read(name, Header(expected, index, foreign=True))


def read_folder(path: Path, notes: list[str]) -> PypsaNetwork:
    """Read a CSV folder. File names count in any case, as they do for PyPSA on Windows."""
    files: dict[str, Path] = {}
    for file in sorted(path.iterdir(), key=lambda f: (f.name != f.name.lower(), f.name)):
        stem = file.stem.lower()
        if file.name.startswith(".") or file.name in ("meta.json", "crs.json"):
            continue
        if file.suffix.lower() != ".csv" or stem in files:
            if stem.partition("-")[0].partition(".")[0] in (*INPUTS, "snapshots"):
                notes.append(f"{file} is ignored, as it is by PyPSA.")
            continue
        files[stem] = file
        if file.name != file.name.lower() and stem.partition("-")[0] in (*INPUTS, "snapshots"):
            notes.append(f"{file} is read as {stem}.csv. PyPSA may ignore it, for its capitals.")
    places = {name: str(file) for name, file in files.items()}
    source = _Source(places, lambda name, own: read_sheet(files[name], own, notes), notes)
    return _read_network(path, source)


def read_workbook(path: Path, notes: list[str]) -> PypsaNetwork:
    book = Workbook(path)
    sheets = {_SHORTENED.get(name.lower(), name.lower()): name for name in book.names}
    if "buses" not in sheets:
        raise InputError(f"{path}: this is no PyPSA network, as it has no sheet 'buses'")
    places = {name: book.origin(sheet) for name, sheet in sheets.items()}
    source = _Source(places, lambda n, own: workbook_sheet(book, sheets[n], own, notes), notes)
    return _read_network(path, source)


def _read_network(path: Path, source: _Source) -> PypsaNetwork:
    if "scenarios" in source.places:
        raise InputError(f"{source.places['scenarios']}: export a network with scenarios to netCDF")
    steps, weightings, periods = _read_snapshots(source)
    components, other, faults = dict[str, PypsaComponent](), set[str](), list[str]()
    for kind in (kind for kind in INPUTS if kind in source.places and kind != "shapes"):
        with gathering(faults):
            components[kind] = _read_static(source, kind)
    for name, place in source.places.items():
        kind, _, attribute = name.partition("-")
        if attribute.endswith(("-pw", "_pw")):
            other.add(name + "_pw")
        elif attribute and kind in components and not is_input(kind, attribute):
            components[kind].unread_series.add(attribute)
        elif attribute and kind in components:
            with gathering(faults):
                components[kind].series[attribute] = _series(source, name, components[kind], steps)
        elif name not in (*INPUTS, *_DESCRIPTIONS, "snapshots", "investment_periods"):
            hint = "" if kind in INPUTS else suggestion(kind, [*INPUTS, "snapshots"])
            source.notes.append(f"{place} belongs to no component, and is ignored{hint or '.'}")
    refuse(faults)
    return PypsaNetwork(path, steps, weightings, {}, components, other, periods=periods)


def _read_snapshots(source: _Source) -> tuple[list[str], dict[str, Floats], Periods | None]:
    if "snapshots" not in source.places:
        return ["now"], {}, None
    sheet = source.sheet("snapshots", (*_LABELS, *WEIGHTINGS), "index")
    header = [fold(name) for name in sheet.header]
    _note_unknown_columns(sheet, (*_LABELS, *WEIGHTINGS), source.notes)
    label = next((header.index(name) for name in ("timestep", "snapshot") if name in header), 0)
    at = [k for k, name in enumerate(header) if name in WEIGHTINGS]
    weightings = dict(zip((header[k] for k in at), _numbers(sheet, at, source.notes), strict=True))
    periods = None
    if "period" in header:
        (by_step,) = _numbers(sheet, [header.index("period")], source.notes)
        periods = Periods.of(sheet.path, by_step, _period_weightings(source))
    return [row[label] for row in sheet.rows], weightings, periods


def _period_weightings(source: _Source) -> dict[str, dict[float, float]]:
    if "investment_periods" not in source.places:
        return {}
    known = "period", "objective", "years"
    sheet = source.sheet("investment_periods", known, "period")
    _note_unknown_columns(sheet, known, source.notes)
    header = [fold(name) for name in sheet.header]
    at = [k for k, name in enumerate(header) if name in known[1:]]
    label = header.index("period") if "period" in header else 0
    number, *columns = _numbers(sheet, [label, *at], source.notes).tolist()
    by_period = (dict(zip(number, own, strict=True)) for own in columns)
    return {header[k]: own for k, own in zip(at, by_period, strict=True)}


def _note_unknown_columns(sheet: Sheet, known: Collection[str], notes: list[str]) -> None:
    for name in (name for name in sheet.header[1:] if fold(name) not in known):
        hint = suggestion(name, known) or "."
        note = f"{sheet.path}, column {name}: PyPSA has no such column, so it is ignored{hint}"
        notes.append(note)


def _read_static(source: _Source, kind: str) -> PypsaComponent:
    """Read a component's static attributes, mending the case and spacing of known column names."""
    sheet = source.sheet(kind, INPUTS[kind], "name")
    header = list(sheet.header)
    for at, name in enumerate(sheet.header):
        if is_input(kind, fold(name)) and fold(name) not in header:
            header[at] = fold(name)
            if at:
                note = f"it is read as {fold(name)}, which PyPSA would not do."
                source.notes.append(f"{sheet.path}, column {name}: {note}")
    label = header.index("name") if "name" in header else 0
    numeric = [
        at
        for at, name in enumerate(header)
        if at != label and (is_input(kind, name) or kind == "carriers" or name.startswith("nom_"))
        if not name.startswith(("bus", "carrier", "type", "location"))
        if all(_NUMERIC.fullmatch(row[at]) for row in sheet.rows)
    ]
    sheet = sheet.with_decimal_points(numeric, source.notes)
    table = np.array(sheet.rows, dtype=object).reshape(-1, len(header)).T
    static = {name: table[at, None] for at, name in enumerate(header) if at != label}
    return PypsaComponent(list(table[label]), static)


def _series(
    source: _Source, name: str, component: PypsaComponent, steps: list[str]
) -> dict[str, Floats]:
    """Read one time-varying attribute by component. A column that names none is kept, but empty."""
    known = set(component.names)
    expected = set(map(fold, known))
    keys = _LABELS if expected.isdisjoint(_LABELS) else ()
    sheet = source.read(name, Header(expected, "index", numbered=True, foreign=True, labels=keys))
    if len(sheet.rows) != len(steps):
        raise InputError(f"{sheet.path}: it has {len(sheet.rows)} rows for {len(steps)} snapshots")
    if sheet.header[0] in known and fold(sheet.header[0]) not in _LABELS:
        raise InputError(
            f"{sheet.path}, column {sheet.header[0]}: the first column must label the snapshots, "
            "and PyPSA would not read it as a series"
        )
    labels = 1 + (sheet.header[:2] == ["period", "timestep"])
    _check_labels(sheet, labels - 1, steps, source.notes)
    columns = [at for at in range(labels, len(sheet.header)) if sheet.header[at] in known]
    values = _numbers(sheet, columns, source.notes, gaps=True)
    strangers = {own: np.empty((1, 0)) for own in sheet.header[labels:] if own not in known}
    series = {sheet.header[at]: own[None, :] for at, own in zip(columns, values, strict=True)}
    return strangers | series


def _check_labels(sheet: Sheet, at: int, steps: list[str], notes: list[str]) -> None:
    """Refuse labels that name other snapshots than those in their rows, or that run backwards."""
    labels = [row[at] for row in sheet.rows]
    if labels in (steps, [*map(str, range(len(steps)))]):
        return
    ours, theirs = times.readings(steps), times.readings(labels)
    if any(np.array_equal(one, other) for one in ours for other in theirs):
        return
    if all(label.isascii() and label.isdigit() for label in labels):
        wrong = np.diff(np.array(labels, float), prepend=-1) < 0
    elif ours and theirs:
        shared = [np.isin(own, ours[0]) & (own != ours[0]) for own in theirs]
        against = [np.diff(own, prepend=own[0]) * np.diff(ours[0], prepend=0) < 0 for own in theirs]
        wrong = min(map(np.logical_or, shared, against), key=np.sum)
    else:
        wrong = np.isin(labels, steps) & (np.array(labels) != steps)
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{sheet.origin(row)}: it is labelled '{labels[row]}', but the snapshot in that place "
            f"is '{steps[row]}'. PyPSA reads a series by position, so put its rows in the order "
            "and at the times of the snapshots"
        )
    notes.append(
        f"{sheet.path}: its rows begin at '{labels[0]}' and the snapshots at '{steps[0]}'. The "
        "labels disagree, and the rows are matched by position, as in PyPSA."
    )


def _numbers(sheet: Sheet, columns: list[int], notes: list[str], gaps: bool = False) -> Floats:
    """Parse these columns as numbers, as (columns, rows). With `gaps`, a blank or NA is NaN."""
    if columns and sheet.numbers.keys() >= set(columns):
        return np.array([sheet.numbers[at] for at in columns])
    sheet = sheet.with_decimal_points(columns, notes)
    values, faults = np.empty((len(columns), len(sheet.rows))), []
    for row, given in enumerate(sheet.rows):
        for k, at in enumerate(columns):
            try:
                is_gap = gaps and given[at] in ("", "NA", "N/A", "#N/A", "n/a", "null", "None")
                values[k, row] = np.nan if is_gap else cells.number(given[at])
            except ValueError as fault:
                faults.append(f"{sheet.origin(row)}, column {sheet.header[at]}: {fault}")
    refuse(faults)
    return values
