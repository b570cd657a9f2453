"""A PyPSA CSV folder. Series are matched to snapshots by position, as PyPSA does."""

import re
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case import cells
from hpc_cep.errors import InputError, refuse
from hpc_cep.formats.pypsa.network import COMPONENTS, Component, Network, Periods
from hpc_cep.formats.text import Sheet, fold, read_sheet

_WEIGHTINGS = ("objective", "stores", "generators", "weightings")
_NUMERIC = re.compile(r"[-+\d.,eE]*|-?inf")


def read_folder(path: Path, notes: list[str]) -> Network:
    files = {file.stem: file for file in sorted(path.glob("*.csv"))}
    steps, weightings, other, periods = ["now"], {}, set(), None
    if "snapshots" in files:
        known = "snapshot", "name", "period", "timestep", *_WEIGHTINGS
        sheet = read_sheet(files["snapshots"], known, notes, "index")
        header = [fold(name) for name in sheet.header]
        label = next((header.index(name) for name in ("timestep", "snapshot") if name in header), 0)
        steps = [row[label] for row in sheet.rows]
        at = [k for k, name in enumerate(header) if name in _WEIGHTINGS]
        weightings = dict(
            zip((header[k] for k in at), _numbers(sheet, at, gaps=False), strict=True)
        )
        if "period" in header:
            (by_step,) = _numbers(sheet, [header.index("period")], gaps=False)
            given = _period_weightings(files.get("investment_periods"), notes)
            periods = Periods.of(files["snapshots"], by_step, given)
    if "scenarios" in files:
        raise InputError(f"{files['scenarios']}: export a network with scenarios to netCDF")
    components = {kind: _static(files[kind], notes) for kind in COMPONENTS if kind in files}
    for stem, file in files.items():
        kind, _, attribute = stem.partition("-")
        if attribute.endswith(("-pw", "_pw")):
            other.add(stem + "_pw")
        elif attribute and kind in components:
            components[kind].series[attribute] = _series(file, components[kind], len(steps), notes)
    return Network(path, steps, weightings, {}, components, other, periods=periods)


def _period_weightings(path: Path | None, notes: list[str]) -> dict[str, dict[float, float]]:
    if path is None:
        return {}
    sheet = read_sheet(path, ("period", "objective", "years"), notes, "period")
    header = [fold(name) for name in sheet.header]
    at = [k for k, name in enumerate(header) if name in ("objective", "years")]
    label = header.index("period") if "period" in header else 0
    number, *columns = _numbers(sheet, [label, *at], gaps=False).tolist()
    return {
        header[k]: dict(zip(number, own, strict=True)) for k, own in zip(at, columns, strict=True)
    }


def _static(path: Path, notes: list[str]) -> Component:
    sheet = read_sheet(path, ("name", "bus", "bus0", "bus1", "carrier", "v_nom"), notes, "name")
    header = [fold(name) for name in sheet.header]
    label = header.index("name") if "name" in header else 0
    for at, name in enumerate(header):
        numeric = all(_NUMERIC.fullmatch(row[at]) for row in sheet.rows)
        if numeric and at != label and not name.startswith(("bus", "carrier")):
            sheet = sheet.with_decimal_points([at])
    table = np.array(sheet.rows, dtype=object).reshape(-1, len(header)).T
    return Component(list(table[label]), {name: table[at, None] for at, name in enumerate(header)})


def _series(path: Path, component: Component, steps: int, notes: list[str]) -> dict[str, Floats]:
    sheet = read_sheet(
        path, {fold(name) for name in component.names}, notes, "index", numbered=True
    )
    if len(sheet.rows) != steps:
        raise InputError(f"{path}: it has {len(sheet.rows)} rows for {steps} snapshots")
    known, labels = set(component.names), 1 + (sheet.header[:2] == ["period", "timestep"])
    refuse(
        [
            f"{path}, column {name}: there is no such component"
            for name in sheet.header[labels:]
            if name not in known
        ]
    )
    values = _numbers(sheet, list(range(labels, len(sheet.header))), gaps=True)
    return {name: own[None, :] for name, own in zip(sheet.header[labels:], values, strict=True)}


def _numbers(sheet: Sheet, columns: list[int], gaps: bool) -> Floats:
    sheet, values = sheet.with_decimal_points(columns), np.empty((len(columns), len(sheet.rows)))
    for row, given in enumerate(sheet.rows):
        for k, at in enumerate(columns):
            try:
                values[k, row] = np.nan if gaps and not given[at] else cells.number(given[at])
            except ValueError as fault:
                raise InputError(
                    f"{sheet.origin(row)}, column {sheet.header[at]}: {fault}"
                ) from None
    return values
