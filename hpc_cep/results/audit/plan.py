"""plan.csv, checked against what the case allows."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.case import Case
from hpc_cep.case.checks import expansion
from hpc_cep.case.schema import EXPANDABLE
from hpc_cep.errors import InputError, RunError
from hpc_cep.formats.text import fold, read_sheet

_TOLERANCE = 1e-6
AT_BUSES = "large_load", "shift_site"
"""The kinds whose rows need their bus to tell them apart."""
_COLUMNS = ("kind", "name", "bus", "built", "cost")


@dataclass(frozen=True)
class Plan:
    """What is built, by kind and row of the kind's table."""

    built: dict[str, Floats]
    cost: float

    @property
    def has_circuit(self) -> Flags:
        return self.built["circuit"] > 0.5

    def capacity(self, case: Case, table: str) -> Floats:
        return case.column(table, EXPANDABLE[table].existing) + self.built[EXPANDABLE[table].kind]


@dataclass(frozen=True)
class _Allowed:
    """Each row's key in plan.csv, its range, its unit (0 for any amount) and its price."""

    keys: list[tuple[str, ...]]
    least: Floats
    most: Floats
    unit: Floats
    price: Floats


def read_plan(case: Case, path: Path) -> tuple[Plan, list[str]]:
    allowed = dict(_allowed(case))
    built: dict[str, Floats] = {kind: np.zeros(len(rules.keys)) for kind, rules in allowed.items()}
    row_of = {(k, *key): row for k, rules in allowed.items() for row, key in enumerate(rules.keys)}
    faults = []
    for origin, kind, name, bus, amount, cost in plan_rows(path):
        key = (kind, name, bus) if kind in AT_BUSES else (kind, name)
        if (row := row_of.pop(key, None)) is None:
            faults.append(f"{origin}: the case has no {kind} '{name}', or it is listed twice")
            continue
        built[kind][row], due = amount, amount * allowed[kind].price[row]
        if abs(cost - due) > _TOLERANCE * (1 + abs(due)):
            faults.append(f"{origin}: the cost of '{name}' is {due:.10g}, not {cost:.10g}")
    for kind, rules in allowed.items():
        faults += _amount_faults(kind, rules, built[kind])
    placed = np.bincount(
        case.positions("sites", "load"), built["large_load"], case.count("large_loads")
    )
    for load, mw in zip(case.tables["large_loads"].itertuples(), placed, strict=True):
        if abs(mw / load.unit_mw - load.units) > _TOLERANCE:
            faults.append(
                f"{mw / load.unit_mw:g} units of '{load.name}' are placed, not {load.units:g}"
            )
    faults += _site_faults(case, built["shift_site"])
    return Plan(built, sum(float(built[k] @ rules.price) for k, rules in allowed.items())), faults


def plan_rows(path: Path) -> Iterator[tuple[str, str, str, str, float, float]]:
    try:
        sheet = read_sheet(path, _COLUMNS, [])
        at = [[fold(name) for name in sheet.header].index(column) for column in _COLUMNS]
        sheet = sheet.with_decimal_points(at[3:])
        for row, cells in enumerate(sheet.rows):
            kind, name, bus, amount, cost = (cells[position] for position in at)
            if not isfinite(float(amount) + float(cost)):
                raise ValueError(f"row {sheet.lines[row]} holds a number that is not finite")
            yield sheet.origin(row), kind, name, bus, float(amount), float(cost)
    except (InputError, ValueError) as error:
        raise RunError(f"{path}: it cannot be read as a plan ({error})") from None


def _site_faults(case: Case, chosen: Floats) -> Iterator[str]:
    owner, count = case.positions("shift_sites", "load"), case.count("shiftable_loads")
    for column, each in (("max_sites", 1.0), ("budget", case.column("shift_sites", "cost"))):
        used, most = (
            np.bincount(owner, chosen * each, count),
            case.column("shiftable_loads", column),
        )
        for row in np.flatnonzero(used > most * (1 + _TOLERANCE)):
            name = case.names("shiftable_loads")[row]
            yield f"the sites of '{name}' come to {used[row]:.10g}, above its {column}"


def _amount_faults(kind: str, rules: _Allowed, amount: Floats) -> Iterator[str]:
    slack = _TOLERANCE * (1 + abs(amount))
    units = amount / np.where(rules.unit > 0, rules.unit, 1.0)
    for cause, wrong in (
        ("is outside its range", (amount < rules.least - slack) | (amount > rules.most + slack)),
        (
            "is no whole number of units",
            (rules.unit > 0) & (abs(units - units.round()) > _TOLERANCE),
        ),
    ):
        for row in np.flatnonzero(wrong):
            yield f"{kind} '{'/'.join(rules.keys[row])}': {amount[row]:.10g} built {cause}"


def _allowed(case: Case) -> Iterator[tuple[str, _Allowed]]:
    def keys(table: str) -> list[tuple[str, ...]]:
        return [(name,) for name in case.names(table)]

    for table, own in EXPANDABLE.items():
        least, most, unit = expansion(case, table)
        yield own.kind, _Allowed(keys(table), least, most, unit, case.column(table, "capital_cost"))
    most, price = (
        case.column("storage", "max_new_mwh"),
        case.column("storage", "energy_capital_cost"),
    )
    yield "storage_energy", _Allowed(keys("storage"), 0 * price, most, 0 * price, price)
    one = np.ones(case.count("circuits"))
    yield "circuit", _Allowed(keys("circuits"), 0 * one, one, one, case.column("circuits", "cost"))
    sites, one = case.tables["shift_sites"], np.ones(case.count("shift_sites"))
    yield "shift_site", _Allowed(
        list(zip(sites["load"], sites["bus"], strict=True)), 0 * one, one, one,
        case.column("shift_sites", "cost"),
    )  # fmt: skip
    sites = case.tables["sites"]
    unit = case.column("large_loads", "unit_mw")[case.positions("sites", "load")]
    yield "large_load", _Allowed(
        list(zip(sites["load"], sites["bus"], strict=True)), 0 * unit,
        case.column("sites", "max_units") * unit, unit, case.column("sites", "unit_cost") / unit,
    )  # fmt: skip
