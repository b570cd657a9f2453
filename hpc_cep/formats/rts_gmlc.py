"""The RTS-GMLC test system as published, with its day-ahead series."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc_cep.case import cells
from hpc_cep.case.draft import Draft
from hpc_cep.case.formula import Formula
from hpc_cep.case.investment_costs import HOURS_IN_A_YEAR
from hpc_cep.errors import InputError, refuse
from hpc_cep.formats.profiles import read_numbers
from hpc_cep.formats.sheet import Header, Sheet, fold, read_sheet

_TONNES_PER_POUND = 0.45359237e-3
_RENEWABLE_FUELS = ("Hydro", "Solar", "Wind")
_TIME = ("year", "month", "day", "period")
_TEXT = {
    "uid", "gen_uid", "bus_name", "bus_type", "unit_group", "unit_type", "category", "fuel",
    "control_mode", "metered_end", "storage", "position", "simulation", "object", "parameter",
    "data_file",
}  # fmt: skip
_NOTE = (
    "RTS-GMLC is read as an economic dispatch. Thermal units run from zero at their full-load "
    "heat rate; commitment, ramp limits and reserves are not modelled. Hydro follows its series, "
    "and all renewable output may be curtailed. Full forced outages are read, for adequacy; "
    "maintenance and partial outages are not."
)

Pointers = dict[tuple[str, str], str]


@dataclass(frozen=True)
class _CsvRow:
    origin: str
    given: dict[str, str]

    def text(self, column: str) -> str:
        if fold(column) not in self.given:
            raise InputError(f"{self.origin}, column {column}: the column is missing")
        return self.given[fold(column)]

    def number(self, column: str) -> float:
        try:
            return cells.number(self.text(column))
        except ValueError as fault:
            raise InputError(f"{self.origin}, column {column}: {fault}") from None

    def optional(self, column: str) -> float | None:
        """Return the number in a column, or None if the cell is missing, blank or NA."""
        return self.number(column) if self.has(column) else None

    def has(self, column: str) -> bool:
        """Return whether the row has a value in this column: one that is neither blank nor NA."""
        return self.given.get(fold(column), "") not in ("", "NA")


def source_folder(path: Path) -> Path | None:
    """Return the folder of source tables, given it, RTS_Data or the repository; or else None."""
    for folder in (path, path / "SourceData", path / "RTS_Data" / "SourceData"):
        if (folder / "gen.csv").is_file() and (folder / "bus.csv").is_file():
            return folder
    return None


def read(folder: Path, draft: Draft) -> None:
    draft.notes.append(_NOTE)
    pointers = _add_profiles(folder, draft)
    _add_buses_and_loads(list(_read_rows(folder / "bus.csv", "Bus ID", draft)), pointers, draft)
    for row in _read_rows(folder / "branch.csv", "UID", draft):
        line: dict[str, Any] = _name_and_ends(row) | {"reactance_pu": row.number("X")}
        line |= {"resistance_pu": row.optional("R"), "charging_pu": row.optional("B")}
        line |= {"tap": row.number("Tr Ratio") or 1.0, "rating_mw": row.number("Cont Rating")}
        # Permanent outages are given by their number in a year, and their length.
        hours = row.optional("Duration") or 0.0
        share = (row.optional("Perm OutRate") or 0.0) * hours / HOURS_IN_A_YEAR
        draft.add("lines", row.origin, **line, **_outages(share / (1 + share), hours))
    for row in _read_rows(folder / "dc_branch.csv", "UID", draft):
        outages = _outages(row.optional("Line Outage Prob 0"), row.optional("Line Outage Dur 0"))
        draft.add("links", row.origin, **_name_and_ends(row), carrier="DC",
                  capacity_mw=row.number("MW Load"), min_flow=-1.0, **outages)  # fmt: skip
    reservoirs = {
        row.text("GEN UID"): row
        for row in _read_rows(folder / "storage.csv", "GEN UID", draft)
        if row.text("position") == "head"
    }
    for row in _read_rows(folder / "gen.csv", "GEN UID", draft):
        if row.text("Unit Type") in ("STORAGE", "CSP"):
            _add_storage(row, reservoirs, pointers, draft)
        elif row.number("PMax MW") != 0 or row.optional("QMax MVAR"):
            _add_generator(row, pointers, draft)


def _read_rows(path: Path, key: str, draft: Draft) -> Iterator[_CsvRow]:
    sheet = read_sheet(path, Header([fold(key)]), draft.notes)
    header = [fold(name) for name in sheet.header]
    numeric = [at for at, name in enumerate(header) if name not in _TEXT]
    sheet = sheet.with_decimal_points(numeric, draft.notes)
    for row, given in enumerate(sheet.rows):
        yield _CsvRow(sheet.origin(row), dict(zip(header, given, strict=True)))


def _outages(rate: float | None, repair_hours: float | None) -> dict[str, Any]:
    """Return the cells on forced outages. The files give 0 hours for assets that never fail."""
    return {"outage_rate": rate, "repair_hours": repair_hours or None} if rate else {}


def _name_and_ends(row: _CsvRow) -> dict[str, str]:
    return {"name": row.text("UID"), "from_bus": row.text("From Bus"), "to_bus": row.text("To Bus")}


def _add_profiles(folder: Path, draft: Draft) -> Pointers:
    """Add the day-ahead series in MW, and return the profile of each (object, parameter)."""
    pointers: Pointers = {}
    sheets: dict[str, Sheet] = {}
    for row in _read_rows(folder / "timeseries_pointers.csv", "Simulation", draft):
        name, parameter, file = row.text("Object"), row.text("Parameter"), row.text("Data File")
        if row.text("Simulation") != "DAY_AHEAD" or parameter in ("Requirement", "PMin MW"):
            continue
        if parameter not in ("PMax MW", "MW Load", "Natural_Inflow"):
            raise InputError(f"{row.origin}, column Parameter: '{parameter}' is not supported")
        if file not in sheets:
            sheets[file] = _series_sheet(_find_file(folder, file, row), draft)
        sheet = sheets[file]
        # The inflow is pointed at by its reservoir, in a file whose one column names the plant.
        only = len(sheet.header) == len(_TIME) + 1 and parameter == "Natural_Inflow"
        if name not in sheet.header and not only:
            raise InputError(f"{row.origin}, column Object: {sheet.path} has no column '{name}'")
        profile = ("area_" if parameter == "MW Load" else "mw_") + re.sub(r"\W", "_", name)
        at = len(_TIME) if only else sheet.header.index(name)
        draft.profiles[profile] = read_numbers(sheet, at, draft.faults)[None, :]
        pointers[name, parameter] = profile
    refuse(draft.faults)
    return pointers


def _series_sheet(path: Path, draft: Draft) -> Sheet:
    """Read a file of time series. Its hours define the steps, or must match those defined."""
    sheet = read_sheet(path, Header(_TIME, labels=_TIME), draft.notes)
    if tuple(map(fold, sheet.header[: len(_TIME)])) != _TIME:
        raise InputError(f"{path}, header row: it must begin with Year, Month, Day, Period")
    times = [read_numbers(sheet, at, draft.faults).astype(int) for at in range(len(_TIME))]
    names = [f"{y}-{m:02}-{d:02} {p - 1:02}:00" for y, m, d, p in zip(*times, strict=True)]
    if not draft.rows["steps"]:
        for row, name in enumerate(names):
            draft.add("steps", sheet.origin(row), name=name)
    elif names != [step["name"] for step in draft.rows["steps"]]:
        raise InputError(f"{path}: its hours differ from those of the other series")
    return sheet.with_decimal_points(range(len(_TIME), len(sheet.header)), draft.notes)


def _find_file(folder: Path, file: str, row: _CsvRow) -> Path:
    """Find a pointer's file in any letter case: the published one says HYDRO for a folder Hydro."""
    path = folder
    for part in re.split(r"[/\\]", file):
        if not (path / part).exists() and path.is_dir():
            part = next((p.name for p in path.iterdir() if p.name.lower() == part.lower()), part)
        path = path / part
    if not path.is_file():
        raise InputError(f"{row.origin}, column Data File: there is no file {path}")
    return path


def _add_buses_and_loads(buses: list[_CsvRow], pointers: Pointers, draft: Draft) -> None:
    area_mw: dict[str, float] = {}
    for row in buses:
        area_mw[row.text("Area")] = area_mw.get(row.text("Area"), 0.0) + row.number("MW Load")
    for row in buses:
        name, area, load = row.text("Bus ID"), row.text("Area"), row.number("MW Load")
        mvar = row.optional("MVAR Load") or 0.0
        draft.add(
            "buses", row.origin, name=name, area=area, longitude=row.given.get("lng"),
            latitude=row.given.get("lat"), voltage_kv=row.optional("BaseKV") or None,
            set_voltage_pu=row.optional("V Mag") or None, demand_mvar=0.0 if load else mvar,
            shunt_mw=row.number("MW Shunt G"), shunt_mvar=row.optional("MVAR Shunt B"),
        )  # fmt: skip
        if load:
            profile = pointers.get((area, "MW Load"))
            demand = Formula.of(profile, load / area_mw[area]) if profile else load
            drawn = {"demand_mw": demand, "mvar_per_mw": mvar / load}
            draft.add("loads", row.origin, name=name, bus=name, **drawn)
        if shunt := row.number("MW Shunt G"):
            draft.add("loads", row.origin, name=f"{name} shunt", bus=name, demand_mw=shunt)


def _add_generator(row: _CsvRow, pointers: Pointers, draft: Draft) -> None:
    name, capacity, fuel = row.text("GEN UID"), row.number("PMax MW"), row.text("Fuel")
    availability: Formula | float = 1.0
    if profile := pointers.get((name, "PMax MW")):
        # As a share of capacity, so that a candidate at the same site can use it too.
        draft.profiles[f"site_{profile[3:]}"] = draft.profiles.pop(profile) / capacity
        availability = Formula.of(f"site_{profile[3:]}")
    heat_rate = _full_load_heat_rate(row)
    draft.add(
        "generators", row.origin, name=name, bus=row.text("Bus ID"), carrier=fuel,
        capacity_mw=capacity, availability=availability, renewable=fuel in _RENEWABLE_FUELS,
        marginal_cost=heat_rate * row.number("Fuel Price $/MMBTU") + row.number("VOM"),
        co2_t_per_mwh=heat_rate * row.number("Emissions CO2 Lbs/MMBTU") * _TONNES_PER_POUND,
        min_mvar=row.optional("QMin MVAR"), max_mvar=row.optional("QMax MVAR"),
        **_outages(row.optional("FOR"), row.optional("MTTR Hr")),
    )  # fmt: skip


def _full_load_heat_rate(row: _CsvRow) -> float:
    """Return the average heat rate at full load in MMBtu/MWh, from a curve given in Btu/kWh."""
    output = row.number("Output_pct_0")
    heat, point = row.number("HR_avg_0") * output, 1
    while row.has(f"Output_pct_{point}") and row.has(f"HR_incr_{point}"):
        further = row.number(f"Output_pct_{point}")
        heat += row.number(f"HR_incr_{point}") * (further - output)
        output, point = further, point + 1
    return heat / output / 1000 if output else 0.0


def _add_storage(
    row: _CsvRow, reservoirs: dict[str, _CsvRow], pointers: Pointers, draft: Draft
) -> None:
    name = row.text("GEN UID")
    if name not in reservoirs:
        raise InputError(f"{row.origin}, column GEN UID: storage.csv has no head for '{name}'")
    reservoir, capacity = reservoirs[name], row.number("PMax MW")
    inflow = pointers.get((reservoir.text("Storage"), "Natural_Inflow"))
    one_way = (row.number("Storage Roundtrip Efficiency") / 100) ** 0.5 or 1.0
    draft.add(
        "storage", row.origin, name=name, bus=row.text("Bus ID"), carrier=row.text("Fuel"),
        capacity_mw=capacity, energy_mwh=1000 * reservoir.number("Max Volume GWh"),
        max_charge=row.number("Pump Load MW") / capacity if capacity else 0.0,
        charge_efficiency=one_way, discharge_efficiency=one_way, marginal_cost=row.number("VOM"),
        inflow_mw=Formula.of(inflow) if inflow else 0.0,
        renewable=row.text("Fuel") in _RENEWABLE_FUELS,
        **_outages(row.optional("FOR"), row.optional("MTTR Hr")),
    )  # fmt: skip
