"""plan.csv, checked against what the case allows."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case import cells
from hpc_cep.case.adequacy import peaks
from hpc_cep.case.case import Case
from hpc_cep.case.checks import expansion
from hpc_cep.case.choices import choices
from hpc_cep.case.delivery import deliveries
from hpc_cep.case.schema import EXPANDABLE
from hpc_cep.case.years import (
    RETIREMENT,
    all_standing,
    by_year,
    must_close_mw,
    paid_for,
    service,
    years,
)
from hpc_cep.errors import InputError, RunError
from hpc_cep.formats.sheet import Header, fold, read_sheet
from hpc_cep.results.audit.delivery import most_delivered

_TOLERANCE = 1e-6
_TOLERANCE_MW = 1e-3
AT_BUSES = "large_load", "shift_site"
"""The kinds whose rows need their bus to tell them apart."""
_COLUMNS = ("kind", "name", "bus", "year", "built", "cost")


@dataclass(frozen=True)
class Plan:
    """What `enters` service, by kind, row of the kind's table, and year.

    What is `built` and in service is by row. With several years, it is by step and row.
    """

    enters: dict[str, Floats]
    cost: float
    in_service: dict[str, Floats]
    """By kind, year and row."""
    year: Ints | int
    """That of each step, or just one."""

    @cached_property
    def built(self) -> dict[str, Floats]:
        return {kind: own[self.year] for kind, own in self.in_service.items()}

    @property
    def has_circuit(self) -> Flags:
        return self.built["circuit"] > 0.5

    def in_year(self, year: int) -> "Plan":
        return replace(self, year=year)

    def capacity(self, case: Case, table: str) -> Floats:
        existing = case.column(table, EXPANDABLE[table].existing)
        if table == "generators":
            existing = existing - self.built[RETIREMENT]
        standing = self.standing(case, table)
        return np.where(standing > 0, existing, 0) * standing + self.built[EXPANDABLE[table].kind]

    def storage_mwh(self, case: Case) -> Floats:
        energy = self.capacity(case, "storage") * case.column("storage", "duration_hours")
        energy += case.column("storage", "energy_mwh") * self.standing(case, "storage")
        return energy + self.built["storage_energy"]

    def installed(self, case: Case, table: str) -> Floats:
        own = EXPANDABLE[table]
        return case.column(table, own.existing) + self.enters[own.kind].sum(axis=1)

    def standing(self, case: Case, table: str) -> Floats:
        return case.derived(all_standing)[table][self.year]


@dataclass(frozen=True)
class _Allowed:
    """Each row's key in plan.csv, its range, its unit (0 for any amount) and its price."""

    keys: list[tuple[str, ...]]
    least: Floats
    most: Floats
    unit: Floats
    price: Floats


def read_plan(case: Case, path: Path, edited: bool = False) -> tuple[Plan, list[str]]:
    """An `edited` plan needs no costs, and is not held to the case's policies."""
    allowed, own = dict(_allowed(case)), case.derived(years)
    serves, paid = ({kind: each(case, kind) for kind in allowed} for each in (service, paid_for))
    enters: dict[str, Floats] = {kind: np.zeros(paid[kind].shape) for kind in allowed}
    place_of = {
        (kind, *key, label): (row, year)
        for kind, rules in allowed.items()
        for row, key in enumerate(rules.keys)
        for year, label in enumerate(own.labels)
        if serves[kind][row, year, year]
    }
    faults = []
    for origin, kind, name, bus, year, amount, cost in plan_rows(path, edited):
        key = (kind, name, bus, year) if kind in AT_BUSES else (kind, name, year)
        if (at := place_of.pop(key, None)) is None:
            if edited and not amount:
                continue
            when = f" for {year}" if year else ""
            faults.append(f"{origin}: the case has no {kind} '{name}'{when}, or it is listed twice")
            continue
        enters[kind][at], due = amount, amount * allowed[kind].price[at[0]] * paid[kind][at]
        if not edited and abs(cost - due) > _TOLERANCE * (1 + abs(due)):
            faults.append(f"{origin}: the cost of '{name}' is {due:.10g}, not {cost:.10g}")
    in_service = {kind: np.einsum("rv,rvy->yr", enters[kind], serves[kind]) for kind in allowed}
    for kind, rules in allowed.items():
        faults += _amount_faults(kind, rules, enters[kind], in_service[kind])
    placed = np.bincount(
        case.positions("sites", "load"), in_service["large_load"][-1], case.count("large_loads")
    )
    for load, mw in zip(case.tables["large_loads"].itertuples(), placed, strict=True):
        if abs(mw / load.unit_mw - load.units) > _TOLERANCE:
            faults.append(
                f"{mw / load.unit_mw:g} units of '{load.name}' are placed, not {load.units:g}"
            )
    for year, row in np.argwhere(must_close_mw(case) - in_service[RETIREMENT] > _TOLERANCE_MW):
        name = case.names("generators")[row]
        faults.append(f"less of '{name}' is closed{own.within(year)} than its phase_out takes")
    faults += _site_faults(case, in_service["shift_site"][0])
    for label, rows in choices(case).items():
        if (count := in_service["circuit"][:, rows].sum(axis=1).max()) > 1 + _TOLERANCE:
            faults.append(f"{count:g} circuits of the choice '{label}' are in service at once")
    cost = sum(
        float(rules.price @ (enters[k] * paid[k]).sum(axis=1)) for k, rules in allowed.items()
    )
    plan = Plan(enters, cost, in_service, own.of_step if len(own) > 1 else 0)
    return plan, faults if edited else [*faults, *policy_faults(case, plan)]


def plan_rows(
    path: Path, edited: bool = False
) -> Iterator[tuple[str, str, str, str, str, float, float]]:
    """If it is `edited`, only kind, name and built are needed, and faults are the user's."""
    needed = ("kind", "name", "built") if edited else _COLUMNS
    try:
        sheet = read_sheet(path, Header(_COLUMNS), [], sheet_name="plan")
        at = {fold(name): position for position, name in enumerate(sheet.header)}
        if missing := [column for column in needed if column not in at]:
            raise ValueError(f"the column {missing[0]} is missing")
        numbers = [column for column in ("built", "cost") if column in needed]
        sheet = sheet.with_decimal_points([at[column] for column in numbers], [])
        for row, given in enumerate(sheet.rows):
            kind, name, bus, year = (given[at[c]] if c in at else "" for c in _COLUMNS[:4])
            amount, *cost = (_number(given[at[c]], sheet.lines[row], c) for c in numbers)
            yield sheet.origin(row), kind, name, bus, year.removesuffix(".0"), amount, sum(cost)
    except (InputError, ValueError) as error:
        fault = InputError if edited else RunError
        raise fault(f"{path}: it cannot be read as a plan ({error})") from None


def _number(cell: str, line: int, column: str) -> float:
    with suppress(ValueError):
        if isfinite(value := cells.number(cell)):
            return value
    raise ValueError(f"row {line}, column {column}: '{cell}' is not a finite number")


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


def policy_faults(case: Case, plan: Plan) -> Iterator[str]:
    allowed = dict(_allowed(case))
    for year, values in enumerate(by_year(case, "policies", "value")):
        for policy, value in zip(case.tables["policies"].itertuples(), values.T, strict=True):
            miss, size, unit = 0.0, 0.0, ""
            if policy.kind == "reserve_margin":
                peak, credited = case.derived(peaks)[year], credited_mw(case, plan, year)[0]
                miss, size, unit = (1 + value.max()) * peak.mw - credited, peak.mw, "MW"
            elif policy.kind == "budget":
                spent = sum(
                    plan.enters[k][:, year] @ r.price.clip(min=0) for k, r in allowed.items()
                )
                miss, size, unit = spent - value.min(), abs(value.min()), "$"
            if miss > _TOLERANCE * (1 + size):
                when = case.derived(years).within(year)
                yield f"policy '{policy.name}' is missed by {miss:.6g} {unit}{when}"


def credited_mw(case: Case, plan: Plan, year: int) -> tuple[float, Floats]:
    """What counts towards a reserve margin in this year, and the deliveries that make it up."""
    then = plan.in_year(year)
    sizes = {table: then.capacity(case, table) for table in EXPANDABLE}
    sizes |= {"circuits": 1.0 * then.has_circuit, "storage_energy": then.storage_mwh(case)}
    return most_delivered(case.derived(deliveries)[year], sizes)


def _amount_faults(kind: str, rules: _Allowed, enters: Floats, in_service: Floats) -> Iterator[str]:
    total, slack = enters.sum(axis=1), _TOLERANCE * (1 + abs(enters).sum(axis=1))
    units = enters / np.where(rules.unit > 0, rules.unit, 1.0)[:, None]
    low = (total < rules.least - slack) | (enters.min(axis=1) < rules.least.clip(max=0) - slack)
    high = in_service.max(axis=0) > rules.most + slack
    fraction = abs(units - units.round()).max(axis=1) * (rules.unit > 0)
    broken = (fraction > _TOLERANCE) | (fraction * rules.unit > _TOLERANCE_MW + 1e-12 * abs(total))
    for cause, wrong in (
        ("is outside its range", low | high),
        ("is no whole number of units", broken),
    ):
        for row in np.flatnonzero(wrong):
            yield f"{kind} '{'/'.join(rules.keys[row])}': {total[row]:.10g} built {cause}"


def _allowed(case: Case) -> Iterator[tuple[str, _Allowed]]:
    def keys(table: str) -> list[tuple[str, ...]]:
        return [(name,) for name in case.names(table)]

    for table, own in EXPANDABLE.items():
        least, most, unit = expansion(case, table)
        yield own.kind, _Allowed(keys(table), least, most, unit, case.column(table, "capital_cost"))
    size, closes, unit, upkeep = (
        case.column("generators", c)
        for c in ("capacity_mw", "can_retire", "unit_mw", "upkeep_cost")
    )
    yield RETIREMENT, _Allowed(keys("generators"), 0 * size, size * closes, unit, -upkeep)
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
