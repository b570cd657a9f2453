"""Read plan.csv, and check its investments against what the case allows."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case import cells
from hpc_cep.case.adequacy import peaks
from hpc_cep.case.case import Case
from hpc_cep.case.checks import expansion
from hpc_cep.case.choices import choices
from hpc_cep.case.delivery import deliveries
from hpc_cep.case.investment_costs import most_built, yearly_cost
from hpc_cep.case.schema import EXPANDABLE
from hpc_cep.case.tranches import unit_counts
from hpc_cep.case.tree import (
    branch_words,
    decision_times,
    information,
    year_node_numbers,
    year_nodes,
)
from hpc_cep.case.years import (
    RETIREMENT,
    all_paid_for,
    all_standing,
    by_year,
    must_close_mw,
    service,
    years,
)
from hpc_cep.errors import InputError, RunError
from hpc_cep.formats.sheet import Header, fold, read_sheet
from hpc_cep.results.audit.delivery import max_deliverable_credit

_TOLERANCE = 1e-6
_TOLERANCE_MW = 1e-3
AT_BUSES = "large_load", "shift_site"
"""The kinds whose rows need their bus to tell them apart."""
_COLUMNS = ("kind", "name", "bus", "year", "built", "cost")


@dataclass(frozen=True)
class Plan:
    """The investments of plan.csv, as they are in one `scenario`.

    `built` and the capacities are for `year`: by row, or by step and row if `year` is an array.
    """

    every: dict[str, Floats]
    """What enters service, by kind, scenario, row and year."""
    serves: dict[str, Flags]
    """Whether an investment is in service, by kind, row, year of entry and year."""
    costs: Floats
    cost: float
    """The discounted cost of each scenario's investments, and their expected cost."""
    year: Ints | int
    """The year of each step, or one year for all."""
    scenario: int = 0

    @cached_property
    def enters(self) -> dict[str, Floats]:
        """Return what enters service, by kind, row and year."""
        return {kind: own[self.scenario] for kind, own in self.every.items()}

    @cached_property
    def in_service(self) -> dict[str, Floats]:
        """Return the amounts in service, by kind, year and row."""
        return {k: np.einsum("rv,rvy->yr", own, self.serves[k]) for k, own in self.enters.items()}

    @cached_property
    def built(self) -> dict[str, Floats]:
        """Return, by kind of investment, the amounts that the plan has in service in `year`."""
        return {kind: own[self.year] for kind, own in self.in_service.items()}

    @property
    def has_circuit(self) -> Flags:
        return self.built["circuit"] > 0.5

    def in_year(self, year: Ints | int) -> "Plan":
        return replace(self, year=year)

    def in_scenario(self, scenario: int) -> "Plan":
        return replace(self, scenario=scenario)

    def capacity(self, case: Case, table: str) -> Floats:
        """Return the capacity in service: what exists and is not retired, plus what is built."""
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
        """Return the existing capacity plus all that is ever built, ignoring retirements."""
        own = EXPANDABLE[table]
        return case.column(table, own.existing) + self.enters[own.kind].sum(axis=1)

    def standing(self, case: Case, table: str) -> Floats:
        """Return the share of existing capacity that is left before the plan's retirements."""
        return case.derived(all_standing)[table][self.year]


@dataclass(frozen=True)
class _BuildRules:
    """Each candidate's key in plan.csv, its range, and its unit (0 for any amount)."""

    keys: list[tuple[str, ...]]
    least: Floats
    most: Floats
    unit: Floats


class PlanRow(NamedTuple):
    """A row of a plan.csv, and where it stands. A blank `scenario` means all."""

    origin: str
    kind: str
    name: str
    bus: str
    year: str
    built: float
    cost: float
    scenario: str


def read_plan(
    case: Case, path: Path, edited: bool = False, followers: Mapping[str, Ints] | None = None
) -> tuple[Plan, list[str]]:
    """Read a plan.csv, and return the plan with a message for each rule that it breaks.

    A plan that the user has `edited` needs no costs, and is not held to the case's policies. The
    rows that name a scenario hold in its `followers`, which by default are that scenario alone.
    """
    allowed, own, paid = dict(_build_rules(case)), case.derived(years), case.derived(all_paid_for)
    serves = {kind: service(case, kind) for kind in allowed}
    every, faults = _read_amounts(case, plan_rows(path, edited), serves, edited, followers or {})
    costs = np.sum([(every[k] * yearly_cost(case, k) * paid[k]).sum(axis=(1, 2)) for k in every], 0)
    mean = float(np.average(costs, weights=case.column("scenarios", "probability")))
    plan = Plan(every, serves, costs, mean, own.of_step if len(own) > 1 else 0)
    faults += [*_anticipation_faults(case, plan), *_build_rate_faults(case, plan)]
    for group in case.derived(information).groups(np.inf):
        branch = branch_words(case, group)
        faults += (fault + branch for fault in _rule_faults(case, plan.in_scenario(group[0])))
    return plan, faults if edited else [*faults, *policy_faults(case, plan)]


def _read_amounts(
    case: Case,
    rows: Iterator[PlanRow],
    serves: dict[str, Flags],
    edited: bool,
    followers: Mapping[str, Ints],
) -> tuple[dict[str, Floats], list[str]]:
    """Return what these rows build, by kind, scenario, row and year, and the faults in them."""
    probability, paid = case.column("scenarios", "probability"), case.derived(all_paid_for)
    every: dict[str, Floats] = {
        kind: np.zeros((len(probability), *paid[kind].shape)) for kind in serves
    }
    listed = {kind: np.zeros(own.shape, bool) for kind, own in every.items()}
    place_of = {
        (kind, *key, label): (row, year)
        for kind, rules in _build_rules(case)
        for row, key in enumerate(rules.keys)
        for year, label in enumerate(case.derived(years).labels)
        if serves[kind][row, year, year]
    }
    scenarios = {name: np.array([s]) for s, name in enumerate(case.names("scenarios"))}
    scenarios, faults = {**scenarios, **followers, "": np.arange(len(probability))}, []
    for origin, kind, name, bus, year, amount, cost, scenario in rows:
        key = (kind, name, bus, year) if kind in AT_BUSES else (kind, name, year)
        if (own := scenarios.get(scenario)) is None:
            faults.append(f"{origin}: the case has no scenario '{scenario}'")
        elif (at := place_of.get(key)) is None or listed[kind][own, *at].any():
            if amount or not edited:
                when = f" for {year}" if year else ""
                faults.append(
                    f"{origin}: the case has no {kind} '{name}'{when}, or it is listed twice"
                )
        else:
            every[kind][own, *at], listed[kind][own, *at] = amount, True
            each = probability[own] @ yearly_cost(case, kind)[own, *at] / probability.sum()
            due = amount * each * paid[kind][at]
            if not edited and abs(cost - due) > 2 * _TOLERANCE * (1 + abs(due)):
                faults.append(f"{origin}: the cost of '{name}' is {due:.10g}, not {cost:.10g}")
    return every, faults


def _anticipation_faults(case: Case, plan: Plan) -> Iterator[str]:
    """Yield the investments that differ between scenarios that are alike when building starts."""
    known, scenarios = case.derived(information), case.names("scenarios")
    for kind, rules in _build_rules(case):
        amounts, times = plan.every[kind], decision_times(case, kind)
        for row, year in np.argwhere(np.ptp(amounts, axis=0) > 0).tolist():
            own, first = amounts[:, row, year], known.first_alike(times[row, year])
            for s in np.flatnonzero(abs(own - own[first]) > _TOLERANCE * (1 + abs(own)))[:1]:
                yield (
                    f"{kind} '{'/'.join(rules.keys[row])}'{case.derived(years).within(year)} "
                    f"differs between the scenarios '{scenarios[first[s]]}' and '{scenarios[s]}', "
                    "which cannot be told apart when building starts"
                )


def _build_rate_faults(case: Case, plan: Plan) -> Iterator[str]:
    """Yield each year's investment that is above its build rate, in the first such scenario."""
    for kind, rules in _build_rules(case):
        amounts, most = plan.every[kind], most_built(case, kind)
        over = amounts > most + _TOLERANCE * (1 + most)
        for row, year in np.argwhere(over.any(axis=0)).tolist():
            s = int(over[:, row, year].argmax())
            yield (
                f"{kind} '{'/'.join(rules.keys[row])}': {amounts[s, row, year]:.10g} built"
                f"{case.derived(years).within(year)}{branch_words(case, (s,))} is above its "
                "build rate"
            )


def _rule_faults(case: Case, plan: Plan) -> Iterator[str]:
    """Yield the rules on amounts, placements, phase-outs and choices that one scenario breaks."""
    in_service, own = plan.in_service, case.derived(years)
    for kind, rules in _build_rules(case):
        yield from _amount_faults(kind, rules, plan.enters[kind], in_service[kind])
    placed = np.bincount(
        case.positions("sites", "load"), in_service["large_load"][-1], case.count("large_loads")
    )
    wanted = case.derived(unit_counts)[plan.scenario]
    for load, mw, due in zip(case.rows("large_loads"), placed, wanted, strict=True):
        if abs((units := mw / load.unit_mw) - due) > _TOLERANCE:
            yield f"{units:g} units of '{load.name}' are placed, not {due:g}"
    for year, row in np.argwhere(must_close_mw(case) - in_service[RETIREMENT] > _TOLERANCE_MW):
        name = case.names("generators")[row]
        yield f"less of '{name}' is closed{own.within(year)} than its phase_out takes"
    yield from _shift_site_faults(case, in_service["shift_site"][0])
    for label, rows in choices(case).items():
        if (count := in_service["circuit"][:, rows].sum(axis=1).max()) > 1 + _TOLERANCE:
            yield f"{count:g} circuits of the choice '{label}' are in service at once"


def plan_rows(path: Path, edited: bool = False) -> Iterator[PlanRow]:
    """Yield each row of a plan.csv.

    If the user has `edited` it, only kind, name and built are needed, and faults are input errors.
    """
    needed, labels = ("kind", "name", "built") if edited else _COLUMNS, (*_COLUMNS[:4], "scenario")
    try:
        sheet = read_sheet(path, Header((*_COLUMNS, "scenario")), [], sheet_name="plan")
        at = {fold(name): position for position, name in enumerate(sheet.header)}
        if missing := [column for column in needed if column not in at]:
            raise ValueError(f"the column {missing[0]} is missing")
        numbers = [column for column in ("built", "cost") if column in needed]
        sheet = sheet.with_decimal_points([at[column] for column in numbers], [])
        for row, given in enumerate(sheet.rows):
            kind, name, bus, year, scenario = (given[at[c]] if c in at else "" for c in labels)
            amount, *cost = (_parse_finite(given[at[c]], sheet.lines[row], c) for c in numbers)
            year = year.removesuffix(".0")
            yield PlanRow(sheet.origin(row), kind, name, bus, year, amount, sum(cost), scenario)
    except (InputError, ValueError) as error:
        fault = InputError if edited else RunError
        raise fault(f"{path}: it cannot be read as a plan ({error})") from None


def _parse_finite(cell: str, line: int, column: str) -> float:
    with suppress(ValueError):
        if isfinite(value := cells.number(cell)):
            return value
    raise ValueError(f"row {line}, column {column}: '{cell}' is not a finite number")


def _shift_site_faults(case: Case, chosen: Floats) -> Iterator[str]:
    """Yield the shiftable loads whose `chosen` sites exceed their max_sites or their budget."""
    owner, count = case.positions("shift_sites", "load"), case.count("shiftable_loads")
    for column, each in (("max_sites", 1.0), ("budget", case.column("shift_sites", "cost"))):
        used = np.bincount(owner, chosen * each, count)
        most = case.column("shiftable_loads", column)
        for row in np.flatnonzero(used > most * (1 + _TOLERANCE)):
            name = case.names("shiftable_loads")[row]
            yield f"the sites of '{name}' come to {used[row]:.10g}, above its {column}"


def policy_faults(case: Case, plan: Plan) -> Iterator[str]:
    """Yield the reserve margins and investment budgets that the plan misses, in any branch."""
    values = by_year(case, "policies", "value")
    for at, node in enumerate(case.derived(year_nodes)):
        year, scenarios, own = node.year, list(node.scenarios), plan.in_scenario(node.first)
        for row, policy in enumerate(case.rows("policies")):
            miss, size, unit, value = 0.0, 0.0, "", values[year, scenarios, row]
            if policy.kind == "reserve_margin":
                peak, placed = case.derived(peaks)[policy.zone][at], own.in_service["large_load"]
                size, unit = peak.mw + sum(f * placed[year, k] for k, f in peak.sited.items()), "MW"
                miss = (1 + value.max()) * size - credited_mw(case, own, year)[0][policy.zone]
            elif policy.kind == "budget":
                spent = sum(
                    yearly_cost(case, kind)[scenarios, :, year].clip(min=0) @ amounts[:, year]
                    for kind, amounts in own.enters.items()
                )
                miss, size, unit = (spent - value).max(), abs(value.min()), "$"
            if miss > _TOLERANCE * (1 + size):
                yield f"policy '{policy.name}' is missed by {miss:.6g} {unit}{node.words}"


def yearly_costs(case: Case, plan: Plan) -> Iterator[tuple[str, Floats]]:
    """Yield each kind of investment with the undiscounted cost of what serves, by year and row."""
    for kind, amounts in plan.enters.items():
        costs = amounts * yearly_cost(case, kind)[plan.scenario]
        yield kind, np.einsum("rv,rvy->yr", costs, plan.serves[kind])


def credited_mw(case: Case, plan: Plan, year: int) -> tuple[dict[str, float], Floats]:
    """Return by zone the MW that count towards a year's margin, and the deliveries behind them."""
    then, at = plan.in_year(year), case.derived(year_node_numbers)[year, plan.scenario]
    sizes = {table: then.capacity(case, table) for table in EXPANDABLE}
    sizes |= {"circuits": 1.0 * then.has_circuit, "storage_energy": then.storage_mwh(case)}
    return max_deliverable_credit(case.derived(deliveries)[at], sizes)


def _amount_faults(kind: str, rules: _BuildRules, enters: Floats, serving: Floats) -> Iterator[str]:
    """Yield the amounts built that are out of range, or not an integer number of units."""
    total, slack = enters.sum(axis=1), _TOLERANCE * (1 + abs(enters).sum(axis=1))
    units = enters / np.where(rules.unit > 0, rules.unit, 1.0)[:, None]
    low = (total < rules.least - slack) | (enters.min(axis=1) < rules.least.clip(max=0) - slack)
    high = serving.max(axis=0) > rules.most + slack
    fraction = abs(units - units.round()).max(axis=1) * (rules.unit > 0)
    broken = (fraction > _TOLERANCE) | (fraction * rules.unit > _TOLERANCE_MW + 1e-12 * abs(total))
    causes = {"is outside its range": low | high, "is no whole number of units": broken}
    for cause, wrong in causes.items():
        for row in np.flatnonzero(wrong):
            yield f"{kind} '{'/'.join(rules.keys[row])}': {total[row]:.10g} built {cause}"


def _build_rules(case: Case) -> Iterator[tuple[str, _BuildRules]]:
    """Yield each kind of investment in plan.csv, with the limits of its candidates."""

    def keys(table: str) -> list[tuple[str, ...]]:
        if table in ("sites", "shift_sites"):
            return list(zip(case.column(table, "load"), case.column(table, "bus"), strict=True))
        return [(name,) for name in case.names(table)]

    for table, own in EXPANDABLE.items():
        yield own.kind, _BuildRules(keys(table), *expansion(case, table))
    size, unit = (case.column("generators", column) for column in ("capacity_mw", "unit_mw"))
    most = size * case.column("generators", "can_retire")
    yield RETIREMENT, _BuildRules(keys("generators"), 0 * size, most, unit)
    most, none = case.column("storage", "max_new_mwh"), np.zeros(case.count("storage"))
    yield "storage_energy", _BuildRules(keys("storage"), none, most, unit=none)
    for kind, table in (("circuit", "circuits"), ("shift_site", "shift_sites")):
        one = np.ones(case.count(table))
        yield kind, _BuildRules(keys(table), least=0 * one, most=one, unit=one)
    unit = case.column("large_loads", "unit_mw")[case.positions("sites", "load")]
    most = case.column("sites", "max_units") * unit
    yield "large_load", _BuildRules(keys("sites"), least=0 * unit, most=most, unit=unit)
