"""Validation of the user's limits, their terms, and the policies."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.curves import curves
from hpc_cep.case.faults import Faults, place, where
from hpc_cep.case.formula import Cell, Formula
from hpc_cep.case.limit import Term, is_given, values_of
from hpc_cep.case.policies import SHARES, eligible, eligible_tables, served
from hpc_cep.case.quantities import QUANTITIES, tables_of, windows
from hpc_cep.case.reliability_targets import TARGET_UNITS
from hpc_cep.case.schema import EXPANDABLE, TABLES
from hpc_cep.case.selection import (
    asset_names,
    in_zone,
    listed,
    name_of,
    selected,
    selection_faults,
)
from hpc_cep.case.sums import terms_by_row
from hpc_cep.case.years import varies_within_a_year
from hpc_cep.errors import suggestion

# Each such window is a coupling row, with a linking variable in every block.
_MOST_WINDOWS_IN_EXPECTATION = 200
_KINDS_WITH = {
    "zone": ("co2_cap", "reserve_margin", *SHARES, *TARGET_UNITS),
    "eligible": SHARES,
    "loads": ("load_share", "hourly_matching"),
    "losses": ("load_share",),
    "penalty": ("co2_cap", *SHARES),
}


def selector_faults(case: Case) -> Faults:
    """Yield faults of terms and policies that choose assets wrongly, or choose none."""
    for row, term in enumerate(case.rows("limit_terms")):
        for column, cause in _term_selector_faults(case, term):
            yield f"{place(case, 'limit_terms', row, column)}: {cause}"
    for row, policy in enumerate(case.rows("policies")):
        for column, cause in _policy_selector_faults(case, policy):
            yield f"{place(case, 'policies', row, column)}: {cause}"


def _term_selector_faults(case: Case, term: Any) -> Iterator[tuple[str, str]]:
    if not (tables := tables_of(term.quantity, term.table)):
        having = listed(QUANTITIES[term.quantity].tables)
        lacking = f"{term.table} have no {term.quantity}; " * bool(term.table)
        yield "table", f"{lacking}give the table, which for {term.quantity} is {having}"
    elif causes := list(selection_faults(case, tables, term.where)):
        yield from (("where", cause) for cause in causes)
    elif not any(len(selected(case, table, term.name)) for table in tables):
        hint = suggestion(term.name, asset_names(case, tables))
        verb = "matches none of" if "*" in term.name else "is not among"
        yield "name", f"'{term.name}' {verb} the {listed(tables)}{hint}"
    elif not any(len(selected(case, table, term.name, term.where)) for table in tables):
        named = f" named '{term.name}'" * (term.name != "*")
        yield "where", f"none of the {listed(tables)}{named} has {term.where}"


def _policy_selector_faults(case: Case, policy: Any) -> Iterator[tuple[str, str]]:
    for column, kinds in _KINDS_WITH.items():
        cell, blank = getattr(policy, column), TABLES["policies"].by_name[column].default
        if (is_given(cell) if column == "penalty" else cell != blank) and policy.kind not in kinds:
            yield column, f"it is for {' or '.join(kinds)}, and not for {policy.kind}"
            return
    chosen = {
        "zone": (["buses"], in_zone(policy.zone)),
        "eligible": (eligible_tables(policy), policy.eligible),
        "loads": (QUANTITIES["served"].tables, policy.loads),
        "losses": (QUANTITIES["losses"].tables, policy.losses),
    }
    for column, (tables, conditions) in chosen.items():
        if causes := list(selection_faults(case, tables, conditions)):
            yield from ((column, cause) for cause in causes)
            return
    # A share of all generation may have no renewable resource: it is then infeasible, or zero.
    if policy.kind in SHARES and (policy.kind != "renewable_share" or policy.eligible):
        chosen["eligible"] = eligible_tables(policy), eligible(policy)
    for column, (tables, conditions) in chosen.items():
        if conditions and not any(len(selected(case, t, "*", conditions)) for t in tables):
            yield column, f"none of the {listed(tables)} has {conditions}"
            return
    if policy.kind in _KINDS_WITH["loads"] and not served(case, policy, 1.0):
        yield "loads", f"it chooses no load in the zone '{policy.zone}'"


def policy_faults(case: Case) -> Faults:
    """Yield faults for shares outside 0 to 1, values that vary by step, and unfit storage."""
    kind = case.column("policies", "kind")
    least, greatest = case.extremes("policies", "value")
    outside = np.isin(kind, SHARES) & ((least < 0) | (greatest > 1))
    yield from where(case, "policies", "value", outside, "a share lies between 0 and 1")
    varies = varies_within_a_year(case, "policies", "value") & (kind != "co2_price")
    yield from where(case, "policies", "value", varies, "only a price can vary by step")
    for row, policy in enumerate(case.rows("policies")):
        if cause := _penalty_fault(case, policy, "year"):
            yield f"{place(case, 'policies', row, 'penalty')}: {cause}"
        for table in ("storage", "stores") if policy.kind == "hourly_matching" else ():
            rows = selected(case, table, "*", eligible(policy))
            flowing = table == "storage" and case.extremes(table, "inflow_mw")[1][rows] > 0
            for own in rows[(case.column(table, "initial_mwh")[rows] > 0) > flowing]:
                yield (
                    f"{place(case, 'policies', row, 'eligible')}: '{name_of(case, table, own)}' "
                    "begins with energy that no eligible resource made; set its initial_mwh to 0"
                )


def limit_faults(case: Case) -> Faults:
    """Yield faults of the user's limits: no terms, unfit ones, and what varies where it may not."""
    owner, limits = case.positions("limit_terms", "limit"), case.rows("limits")
    for row, terms in enumerate(case.derived(terms_by_row)):
        for term in terms:
            limit = limits[owner[row]]
            if cause := _factor_fault(case, term, limit.per):
                yield f"{place(case, 'limit_terms', row, 'factor')}: {cause}"
            elif cause := _time_fault(case, term, limit.per) or _asset_fault(case, term, limit):
                yield f"{place(case, 'limit_terms', row, 'quantity')}: {cause}"
    empty = ~np.isin(np.arange(len(limits)), owner)
    yield from where(case, "limits", "name", empty, "it has no terms")
    for row, limit in enumerate(limits):
        for column, cause in _row_faults(case, limit):
            yield f"{place(case, 'limits', row, column)}: {cause}"


def _row_faults(case: Case, limit: Any) -> Iterator[tuple[str, str]]:
    """Yield the column and the cause of each fault in a row of `limits`."""
    on_average = limit.scope == "expectation" and case.count("scenarios") > 1
    for column in ("at_least", "at_most"):
        if cause := variation_fault(case, getattr(limit, column), limit.per):
            yield column, cause
        elif on_average and np.ptp(1 * np.isnan(values_of(case, getattr(limit, column))), 0).any():
            yield column, "in expectation, it needs a value in all scenarios or in none"
    if cause := _penalty_fault(case, limit, limit.per):
        yield "penalty", cause
    if limit.per in ("step", "period"):
        if limit.is_policy:
            yield "is_policy", f"it is for a year or the horizon; per {limit.per}, give a penalty"
        if on_average and (count := len(windows(case, limit.per))) > _MOST_WINDOWS_IN_EXPECTATION:
            yield "scope", (
                f"in expectation, each of its {count:,} {limit.per}s would link all scenarios, and "
                f"the most is {_MOST_WINDOWS_IN_EXPECTATION}; hold it in each scenario, or per year"
            )  # fmt: skip


def _penalty_fault(case: Case, row: Any, per: str) -> str:
    if not isinstance(row.penalty, Formula):
        return ""
    values = values_of(case, row.penalty)
    if np.isnan(values).any():
        return "a profile has gaps"
    if row.scope == "expectation" and np.ptp(values, axis=0).any():
        return "in expectation, it cannot vary by scenario"
    return variation_fault(case, row.penalty, per)


def variation_fault(case: Case, cell: Cell, per: str) -> str:
    """Return why a cell that must have one value in each window does not, or ""."""
    if not isinstance(cell, Formula) or per == "step":
        return ""
    values = np.nan_to_num(values_of(case, cell), nan=np.inf)
    if _varies_within(values, windows(case, "period" if per == "period" else "year")):
        return f"it is for a sum over a whole {per}, so it cannot vary by step"
    varies = per == "horizon" and _varies_within(values, windows(case, per))
    return "over the horizon, it cannot vary by year" * varies


def _varies_within(values: Floats, spans: list[slice]) -> bool:
    return any((values[:, span] != values[:, [span.start]]).any() for span in spans)


def _factor_fault(case: Case, term: Term, per: str) -> str:
    """Return why a term's factor varies where it may not, or ""."""
    if term.quantity == "drawdown":
        return "for drawdown, it cannot vary" * bool(np.ptp(values_of(case, term.factor)))
    if not QUANTITIES[term.quantity].of_plan:
        return ""
    is_yearly = per == "horizon" and term.quantity in ("built", "investment_cost")
    return variation_fault(case, term.factor, "year" if is_yearly else per)


def _time_fault(case: Case, term: Term, per: str) -> str:
    """Return why a quantity has no meaning in a sum over this kind of window, or ""."""
    yearly = "drawdown", "capacity", "new_capacity", "energy_capacity", "new_energy_capacity"
    if per == "horizon" and term.quantity in (*yearly, "build_rate"):
        return f"{term.quantity} is of one year; over the horizon, sum what is installed or built"
    if term.quantity == "level" and case.count("calendar"):
        return "a level cannot be limited along a calendar"
    if term.quantity == "drawdown" and per == "step":
        return "drawdown is over a period, so it cannot be limited per step"
    if term.quantity == "drawdown" and (
        case.count("calendar") or case.column(term.table, "across_periods")[term.rows].any()
    ):
        return "drawdown cannot be combined with a calendar or with across_periods"
    return ""


def _asset_fault(case: Case, term: Term, limit: Any) -> str:
    """Return why one of a term's assets lacks its quantity, or has it only in a curved form."""
    for rows, cause in _unfit_assets(case, term, limit):
        if len(rows):
            return f"'{name_of(case, term.table, rows[0])}' {cause}"
    return ""


def _unfit_assets(case: Case, term: Term, limit: Any) -> Iterator[tuple[Ints, str]]:
    rows, table, quantity = term.rows, term.table, term.quantity
    if quantity == "drawdown":
        yield rows[case.column(table, "cyclic")[rows]], "is cyclic, so it has no drawdown"
    added = "new_capacity", "built", "build_rate"
    rated = ("capacity", "installed", *added * (table == "circuits"))
    if quantity in rated and table != "sites":
        size = case.column(
            table, EXPANDABLE[table].existing if table in EXPANDABLE else "rating_mw"
        )
        yield rows[np.isinf(size[rows])], "has no rating"
    priced = quantity == "operating_cost" and "co2_price" in case.column("policies", "kind")
    if quantity == "emissions" or priced:
        yield _having(case, term, "quadratic_co2"), "has quadratic_co2, and a limit is linear"
    if quantity != "operating_cost":
        return
    yield _having(case, term, "quadratic_cost"), "has a quadratic_cost, and a limit is linear"
    if table != "generators":
        return
    factor = values_of(case, term.factor)
    from_below = is_given(limit.at_least) and factor.max() > 0
    if from_below or (is_given(limit.at_most) and factor.min() < 0):
        curved = np.intersect1d(rows, [curve.generator for curve in curves(case)]).astype(int)
        yield curved, "has a cost curve, so a floor on its cost would not be convex"
    for column in ("start_cost", "stop_cost") if case.count("transitions") else ():
        yield _having(case, term, column), f"pays its {column} between states, and not in one"


def _having(case: Case, term: Term, column: str) -> Ints:
    """Return a term's rows that have a value in a column, if their table has that column."""
    has_column = column in TABLES[term.table].by_name
    return term.rows[case.is_given(term.table, column)[term.rows]] if has_column else term.rows[:0]
