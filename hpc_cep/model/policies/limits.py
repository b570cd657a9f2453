"""Limits on linear sums: the user's own, and those that policies compile to.

A limit on the plan alone is a row of the master. One that holds in each step or period of each
scenario is a row within blocks. Any other sums over many blocks, and is a coupling row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.investment_costs import yearly_cost
from hpc_cep.case.limit import PENALTY_PARTS, SLACKS, Limit, values_of
from hpc_cep.case.policies import EMISSIONS
from hpc_cep.case.quantities import QUANTITIES, step_weights, windows
from hpc_cep.case.sums import all_limits, distinct_name, window_words
from hpc_cep.case.tree import branch_words, has_branches
from hpc_cep.case.years import TABLE_OF, years
from hpc_cep.decomposition.coupling import CouplingRow, PriceLabel
from hpc_cep.decomposition.template import Role
from hpc_cep.decomposition.terms import Account
from hpc_cep.model.component import (
    CERTIFICATES,
    CO2,
    LIMITS,
    BlockBuilder,
    BlockData,
    Component,
    MasterBuilder,
    PricedRow,
)
from hpc_cep.model.layout import Layout, Output, hourly_cost
from hpc_cep.model.policies.quantities import (
    COUNTED_FLOW,
    foreign_emitters,
    parts_of,
    plan_quantity,
    slack_variable,
)

FAMILIES = {"step": "step_limit", "period": "period_limit"}
"""The families of rows within blocks. A row's member is a position in `block_limits`."""


@dataclass(frozen=True)
class BlockLimit:
    """A limit whose rows lie within blocks, with the label of their prices.

    Each row is `sum ≤ bound` in the label's unit. That of a period stands at its last step.
    """

    limit: Limit
    label: PriceLabel


def block_limits(case: Case) -> list[BlockLimit]:
    """Return the limits that the members of the `FAMILIES` stand for. Their labels have no year."""
    return [BlockLimit(own, _label(case, own, None)) for own in case.derived(_placed).in_blocks]


def plan_inputs(case: Case) -> Iterator[tuple[str, str, Ints]]:
    """Yield the name of each block input that is a quantity of the plan, its table and its rows."""
    placed = case.derived(_placed)
    for prefix, limits in (("coupled", placed.coupled), ("limit", placed.in_blocks)):
        for number, limit in enumerate(limits):
            for quantity, table in dict.fromkeys((t.quantity, t.table) for t in limit.terms):
                if QUANTITIES[quantity].of_plan:
                    name = _input_name(f"{prefix}_{number}", quantity, table)
                    yield name, table, _rows_of(limit, quantity, table)


def _input_name(tag: str, quantity: str, table: str) -> str:
    return f"{tag}_{quantity}_{table}"


def needs_plan_in_blocks(case: Case) -> bool:
    """Return whether a limit uses the plan in a way that steps solved in batches cannot follow."""
    in_blocks = case.derived(_placed).in_blocks
    return any(
        QUANTITIES[term.quantity].of_plan and (term.table == "shift_sites" or limit in in_blocks)
        for limit in case.derived(all_limits)
        for term in limit.terms
    )


def counts_later_investments(case: Case) -> bool:
    """Return whether some limit makes a block depend on what is built after the block's year."""
    placed = case.derived(_placed)
    return any(map(_counts_installed, (*placed.coupled, *placed.in_blocks)))


def _counts_installed(limit: Limit) -> bool:
    return any(term.quantity == "installed" for term in limit.terms)


@dataclass(frozen=True)
class _Placement:
    """The limits by where their rows are."""

    in_master: list[Limit]
    in_blocks: list[Limit]
    coupled: list[Limit]


def _placed(case: Case) -> _Placement:
    found = _Placement([], [], [])
    periods_are_years = windows(case, "period") == windows(case, "year")
    for own in case.derived(all_limits):
        if np.isnan(values_of(case, own.bound)).all():
            continue
        is_short = own.per == "step" or (own.per == "period" and not periods_are_years)
        if is_short and not own.in_expectation:
            found.in_blocks.append(own)
        elif own.of_plan and not (is_short or own.slack or _differs_by_scenario(case, own)):
            found.in_master.append(own)
        else:
            found.coupled.append(own)
    return found


def _differs_by_scenario(case: Case, limit: Limit) -> bool:
    """Say whether a limit on the plan is another sum in each scenario, or a mean over branches."""
    if limit.in_expectation and has_branches(case):
        return True
    priced = {term.table for term in limit.terms if term.quantity == "investment_cost"}
    costs = (yearly_cost(case, kind) for kind, table in TABLE_OF.items() if table in priced)
    if any(np.ptp(cost, axis=0).any() for cost in costs):
        return True
    factors = {term.factor for term in limit.terms}
    return any(np.ptp(values_of(case, factor), axis=0).any() for factor in factors)


class UserLimits(Component):
    """The rows of all limits. It comes after everything that costs or emits."""

    outputs = tuple(Output(dataset, slack_variable(dataset)) for dataset in SLACKS)

    def couples_period(self, case: Case) -> bool:
        """Return whether some limit is a row over each period, which must then be one block."""
        return any(own.per == "period" for own in case.derived(_placed).in_blocks)

    def coupling_rows(self, case: Case) -> list[CouplingRow]:
        """Return a row for each limit and window that spans blocks, in the checkpoints' order."""
        rows = [
            ((own.table == "limits", -own.sign, window.start), _coupling_row(case, own, window))
            for own in case.derived(_placed).coupled
            for window in _binding_windows(case, own)
        ]
        return [row for _, row in sorted(rows, key=lambda pair: pair[0])]

    def master_rows(self, master: MasterBuilder) -> None:
        """Add the limits on the plan alone in each branch, at their strictest or expected bound."""
        layout, case = master.layout, master.layout.case

        @cache
        def amounts(quantity: str, table: str, year: int, scenario: int) -> list[Any]:
            return master.values(plan_quantity(layout, quantity, table, year, scenario))

        for limit in case.derived(_placed).in_master:
            for window in _binding_windows(case, limit):
                span, bounds = _years_of(case, limit, window), limit.bounds_in(case, window)
                mean = case.column("scenarios", "probability") @ bounds
                factors = list(_plan_factors(case, limit, span))
                counted = slice(None) if _counts_installed(limit) else span
                for node in master.nodes_in(range(len(layout.years))[counted][-1]):
                    if np.isnan(own := bounds[list(node.scenarios)]).all():
                        continue
                    total = sum(
                        float(f[row]) * amounts(*key, node.first)[row]
                        for key, f in factors
                        for row in f.nonzero()[0]
                    )
                    most = float(mean if limit.in_expectation else np.nanmin(own))
                    name = f"the {_name(case, limit, window)} ({_column(limit)})"
                    name += branch_words(case, node.scenarios)
                    label, existing = (
                        _label(case, limit, span.start),
                        partial(_existing, layout, limit, span),
                    )
                    priced = PricedRow(name, label, node.scenarios, existing)
                    master.require(priced, f"factor · {limit.unit}", total, most)

    def fill(self, data: BlockData) -> None:
        """Give a block the limits' activities, the numbers of its own rows, and the penalties."""
        case, placed = data.case, data.case.derived(_placed)
        for number, limit in enumerate(placed.coupled):
            if limit.activity != EMISSIONS:  # which every block records anyway
                _add_activities(data, limit, f"coupled_{number}")
        if placed.in_blocks:
            _fill_rows(data, placed.in_blocks)
        for limit in (own for own in (*placed.coupled, *placed.in_blocks) if own.slack):
            costs = np.zeros((data.steps, case.count(limit.table)))
            costs[:, limit.row] = limit.slack_costs(case, data.span.scenario, data.span.steps)
            variable = slack_variable(limit.slack)
            data.costs.append(Account(PENALTY_PARTS[limit.table], variable, costs))

    def equations(self, b: BlockBuilder) -> None:
        """Add the slack of the limits that may be missed, and the rows that lie within a block."""
        placed = b.case.derived(_placed)
        for dataset in SLACKS:
            rows = [own.row for own in (*placed.coupled, *placed.in_blocks) if own.slack == dataset]
            _add_slack(b, dataset, rows)
        if len(lines := _counted_lines(b.case)):
            copy, flow = b.variable(COUNTED_FLOW, b.case.count("lines")), b.m.line_flow
            b.rows("flow_count", "lines", lines, lambda t, k: copy[t, k] == flow[t, k])
        for per, family in FAMILIES.items():
            if members := [k for k, own in enumerate(placed.in_blocks) if own.per == per]:
                _add_rows(b, family, members, whole_block=per == "period")


def _plan_factors(
    case: Case, limit: Limit, span: slice
) -> Iterator[tuple[tuple[str, str, int], Floats]]:
    """Yield each quantity, table and year that a limit on the plan sums, with factors by row."""
    for year, steps in list(enumerate(case.derived(years).steps))[span]:
        first = slice(steps.start, steps.start + 1)
        for (quantity, table), f in limit.factors(case, 0, first).items():
            # The shares of a year's steps sum to a round number, but for rounding error.
            share = round(_weights(case, limit, quantity)[steps].sum(), 13)
            yield (quantity, table, year), f[0] * share


def _existing(layout: Layout, limit: Limit, span: slice) -> Iterator[tuple[str, Floats]]:
    """Yield, by table, what each existing asset adds to a limit on the plan in these years."""
    for (quantity, table, year), factors in _plan_factors(layout.case, limit, span):
        yield table, factors * plan_quantity(layout, quantity, table, year, 0).constant


def _binding_windows(case: Case, limit: Limit) -> list[slice]:
    """Return the windows in which a limit has a bound in some scenario."""
    binds = (~np.isnan(values_of(case, limit.bound))).sum(axis=0)
    return [window for window in windows(case, limit.per) if binds[window.start]]


def _years_of(case: Case, limit: Limit, window: slice) -> slice:
    year = int(case.derived(years).of_step[window.start])
    return slice(None) if limit.per == "horizon" else slice(year, year + 1)


def _is_part_of_a_year(case: Case, limit: Limit, window: slice) -> bool:
    return limit.per != "horizon" and window not in case.derived(years).steps


def _name(case: Case, limit: Limit, window: slice) -> str:
    return limit.title + window_words(case, limit.per, window)


def _column(limit: Limit) -> str:
    return "at_most" if limit.sign > 0 else "at_least"


def _label(case: Case, limit: Limit, year: int | None) -> PriceLabel:
    if limit.table == "limits":
        unit = case.column("limits", "unit")[limit.row] or _plain_unit(case, limit)
        revenue = CO2 if unit in ("t", "t/h") else LIMITS
        return PriceLabel(distinct_name(case, limit), year, unit, revenue, limit.of_plan)
    if case.column("policies", "kind")[limit.row] == "co2_cap":
        return PriceLabel(limit.name, year, "t", CO2)
    return PriceLabel(limit.name, year, "MW" if limit.per == "step" else "MWh", CERTIFICATES)


def _plain_unit(case: Case, limit: Limit) -> str:
    """Return the unit of the terms whose factor is ±1, or just "unit" unless there is one such."""
    plain = [own for own in limit.terms if (abs(values_of(case, own.factor)) == 1).all()]
    unit = replace(limit, terms=plain).unit
    if not unit or " or " in unit:
        return "unit"
    return f"({unit})" if unit.endswith("/year") else unit


def _activity(case: Case, limit: Limit, window: slice) -> str:
    """Return the name of a window's activity. Whole years share one, as their blocks differ."""
    return limit.activity + f" from step {window.start}" * _is_part_of_a_year(case, limit, window)


def _coupling_row(case: Case, limit: Limit, window: slice) -> CouplingRow:
    """Return one window's row. In a scenario that it does not bind, the row is 0 ≤ 0."""
    span, name = _years_of(case, limit, window), _name(case, limit, window)
    bound = np.nan_to_num(limit.bounds_in(case, window) - limit.initial_mwh(case, window))
    label = _label(case, limit, span.start)
    if _is_part_of_a_year(case, limit, window):
        label = replace(label, name=label.name + window_words(case, limit.per, window))
    if limit.in_expectation and limit.table == "limits":  # these rows' names must differ
        name += f" ({_column(limit)})"
    return CouplingRow(
        name, _activity(case, limit, window), bound, limit.in_expectation,
        label.unit * (limit.table == "policies"), _rate(case, limit, window), span,
        distinct_name(case, limit) * (limit.is_policy and not limit.slack), label,
    )  # fmt: skip


def _rate(case: Case, limit: Limit, window: slice) -> float:
    """Return roughly what 1 MW adds to a limit's activity in an hour. It only scales variables."""
    rates = case.extremes("generators", "co2_t_per_mwh")[1]
    per_mwh = {"emissions": float(np.median(rates[rates > 0])) if (rates > 0).any() else 1.0}
    if limit.table == "policies":
        return per_mwh["emissions"] if _label(case, limit, None).revenue == CO2 else 1.0
    per_mwh["operating_cost"] = hourly_cost(case)
    hours = case.column("steps", "policy_hours")
    year = hours[case.derived(years).steps[_years_of(case, limit, window).start or 0]].sum() or 1.0
    terms = [t for t in limit.terms if limit.of_plan or not QUANTITIES[t.quantity].of_plan]
    per_mwh |= {name: 1 / year for name, own in QUANTITIES.items() if own.of_plan}
    capital = abs(yearly_cost(case, "generator")).max(initial=1.0)
    per_mwh["investment_cost"] = capital / year
    sizes = [abs(values_of(case, t.factor).max()) * per_mwh.get(t.quantity, 1.0) for t in terms]
    if limit.per in FAMILIES and not limit.of_plan:
        sizes = [size * _weights(case, limit, "output")[window].sum() / year for size in sizes]
    return float(np.median(sizes)) or 1.0


def _weights(case: Case, limit: Limit, quantity: str) -> Floats:
    return step_weights(case, quantity, limit.per)


def _coefficients(data: BlockData, limit: Limit, tag: str) -> dict[str, Floats]:
    """Return a block's part of a limit's signed sum: coefficients by variable, step and member.

    Quantities of the plan become inputs of the block, whose names begin with `tag`.
    """
    case, steps, found = data.case, data.span.steps, dict[str, Floats]()
    for (quantity, table), factors in limit.factors(case, data.span.scenario, steps).items():
        factors = factors * _weights(case, limit, quantity)[steps, None]
        if QUANTITIES[quantity].of_plan:
            name, rows = _input_name(tag, quantity, table), _rows_of(limit, quantity, table)
            amounts = plan_quantity(
                data.layout, quantity, table, data.span.year, data.span.scenario
            )
            data.input(name, amounts.take(rows) * np.ones((data.steps, 1)))
            found[name] = factors[:, rows]
            continue
        for part in parts_of(data, quantity, table):
            found[part.variable] = found.get(part.variable, 0) + part.rate * factors[:, part.owner]
    if limit.table == "policies" and _caps_all_emissions(case, limit):
        for own in foreign_emitters(data):
            found[own.variable] = found.get(own.variable, 0) + data.policy_weight * own.coefficients
    if limit.slack:
        slack = found[slack_variable(limit.slack)] = np.zeros((data.steps, case.count(limit.table)))
        slack[:, limit.row] = -limit.slack_weights(case)[steps]
    return found


def _caps_all_emissions(case: Case, limit: Limit) -> bool:
    kind, zone = (case.column("policies", column)[limit.row] for column in ("kind", "zone"))
    return bool(kind == "co2_cap" and zone == "*")


def _rows_of(limit: Limit, quantity: str, table: str) -> Ints:
    """Return the rows of a table of which a limit counts this quantity."""
    rows = [term.rows for term in limit.terms if (term.quantity, term.table) == (quantity, table)]
    return np.unique(np.concatenate([np.empty(0, int), *rows]))


def _add_activities(data: BlockData, limit: Limit, tag: str) -> None:
    """Add a block's part of a limit's sum to the activity of each window that it overlaps."""
    case, steps = data.case, data.span.steps
    coefficients, at = _coefficients(data, limit, tag), np.arange(steps.start, steps.stop)
    binds = ~np.isnan(limit.bounds(case, data.span.scenario, steps))
    for window in windows(case, limit.per):
        if not (counts := binds & (window.start <= at) & (at < window.stop)).any():
            continue
        activity = _activity(case, limit, window)
        for variable, values in coefficients.items():
            if variable == "line_flow" and case.settings.flow == "dc":
                variable = COUNTED_FLOW
            if values.any():
                data.activities.append(Account(activity, variable, values * counts[:, None]))
        if limit.slack and (forgiven := limit.slack_weights(case)[steps] @ counts):
            cost = limit.slack_costs(case, data.span.scenario, steps) @ counts
            data.highest_prices[activity] = float(cost / forgiven)


def _counted_lines(case: Case) -> Ints:
    """Return the lines whose flows, which DC flow eliminates, are in some coupling row."""
    coupled = case.derived(_placed).coupled if case.settings.flow == "dc" else []
    rows = [_rows_of(limit, "flow", "lines") for limit in coupled]
    return np.unique(np.concatenate([np.empty(0, int), *rows]))


def _fill_rows(data: BlockData, limits: list[Limit]) -> None:
    """Give a block the bounds and coefficients of its own rows, and say which of them exist."""
    case, span = data.case, data.span
    bounds = np.column_stack([own.bounds(case, span.scenario, span.steps) for own in limits])
    bounds -= [own.initial_mwh(case, span.steps) for own in limits]
    data.input("limit_bound", np.nan_to_num(bounds))
    data.coefficients["limit_binds"] = ~np.isnan(bounds)
    for member, limit in enumerate(limits):
        found = _coefficients(data, limit, f"limit_{member}")
        found = {variable: values for variable, values in found.items() if values.any()}
        data.coefficients[f"limit_{member}"] = np.array([" ".join(found)])
        for variable, values in found.items():
            data.coefficients[f"limit_{member}_has_{variable}"] = used = np.asarray(
                values.any(axis=0)
            )
            data.factor(f"limit_{member}_of_{variable}", values, used)


def _add_slack(b: BlockBuilder, dataset: str, rows: list[int]) -> None:
    """Add a variable from 0 up for each of these rows of `limits` or `policies`, in each step."""
    table, name = dataset.split("/")[0], slack_variable(dataset)
    # A block keeps only the columns that are in some row, so the floor is a row and not a bound.
    lower = np.where(np.isin(np.arange(b.case.count(table) * bool(rows)), rows), -np.inf, 0.0)
    slack = b.variable(name, len(lower), lower=lower)
    b.rows(f"least_{name}", "", rows, lambda t, row: slack[t, row] >= 0)


def _add_rows(b: BlockBuilder, family: str, members: list[int], whole_block: bool) -> None:
    """Add the rows `sum ≤ bound` of these limits: one for each step, or one for the whole block."""

    def within(t: int, member: int) -> Any:
        terms = []
        for name in b.coefficients[f"limit_{member}"][0].split():
            variable, values = b.m.component(name), b.coefficients[f"limit_{member}_of_{name}"]
            used = np.flatnonzero(b.coefficients[f"limit_{member}_has_{name}"]).tolist()
            for step in b.steps if whole_block else [t]:
                terms += [values[step, i] * variable[step, i] for i in used]
        total = pyo.quicksum(terms) - b.m.limit_bound[t, member]
        return total <= 0

    steps = b.steps[-1:] if whole_block else None
    b.rows(family, "limits", members, within, Role.ELASTIC, steps, b.coefficients["limit_binds"])
