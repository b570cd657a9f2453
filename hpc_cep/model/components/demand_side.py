"""Demand response, efficiency and distributed generation, each of which lowers one load."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.commitment import has_call_limit
from hpc_cep.case.years import years
from hpc_cep.decomposition.coupling import CouplingRow
from hpc_cep.decomposition.template import Role
from hpc_cep.decomposition.terms import Account
from hpc_cep.model.component import BlockBuilder, BlockData, Component, expansions
from hpc_cep.model.layout import Investment, Output

TABLE = "demand_side"


class DemandSide(Component):
    """Demand response and efficiency measures, which reduce a load.

    A *call limit* caps the hours of use in a year, through an on/off variable `called`:
    Σ hours · called ≤ max_hours, and reduced ≤ most · called. Those imply
    Σ hours · reduced / availability ≤ max_hours · capacity, which ties the hours to the plan when
    `called` is fractional. Both sums are rows of the block where a year is one block of system
    states, and coupling rows otherwise.
    """

    injecting_tables = ("loads",)  # a reduction lies within its load's demand
    outputs = (Output("demand_side/reduced_mw", "reduced"), Output("demand_side/called", "called"))

    def investments(self, case: Case) -> Iterator[Investment]:
        return expansions(case, TABLE)

    def couples_period(self, case: Case) -> bool:
        """Return whether call limits are rows of a block, which must then be the entire year."""
        return _years_are_blocks(case) and bool(has_call_limit(case).any())

    def coupling_rows(self, case: Case) -> Iterator[CouplingRow]:
        """Yield the yearly limits on hours called and on energy, unless a year is one block."""
        own, each = case.derived(years), np.ones(case.count("scenarios"))
        for row in np.flatnonzero(has_call_limit(case) & (not self.couples_period(case))):
            name, hours = case.names(TABLE)[row], case.column(TABLE, "max_hours")[row]
            per_mwh = 1 / (case.derived(_most_mw)[row] or 1.0)
            for year in range(len(own)):
                about, span = f"max_hours of '{name}'{own.within(year)}", slice(year, year + 1)
                yield CouplingRow(about, f"calls {name}", hours * each, False, "h", per_mwh, span)
                yield CouplingRow(about, f"energy {name}", 0 * each, False, "MWh", 1.0, span)

    def fill(self, data: BlockData) -> None:
        """Give a block the reducible power, its costs and emissions, and the call limits' terms."""
        case, share = data.case, data.series(TABLE, "availability")
        data.cost("demand_side", "reduced", data.series(TABLE, "marginal_cost"))
        data.emit("demand_side", "reduced", data.series(TABLE, "co2_t_per_mwh"))
        if case.count(TABLE):
            data.input("reducible", data.capacity(TABLE) * share)
        if not (limited := has_call_limit(case)).any():
            return
        hours = data.policy_weight * limited
        in_full = hours / np.where(share > 0, share, np.inf)
        year = case.column("steps", "policy_hours")[data.layout.years.steps[data.span.year]].sum()
        allowed = (
            np.where(limited, case.column(TABLE, "max_hours"), 0) * hours.sum(axis=0) / (year or 1)
        )
        data.input("callable_mwh", data.capacity(TABLE) * allowed[None, :])
        if self.couples_period(case):
            data.coefficients |= {"call_hours": hours, "hours_in_full": in_full}
            return
        for row in np.flatnonzero(limited):
            name, own = case.names(TABLE)[row], np.arange(len(limited)) == row
            data.activities.append(Account(f"calls {name}", "called", hours * own))
            data.activities.append(Account(f"energy {name}", "reduced", in_full * own))
            data.activities.append(Account(f"energy {name}", "callable_mwh", -1.0 * own))

    def equations(self, b: BlockBuilder) -> None:
        """Add each load reduction and its call limits. Efficiency measures always act in full."""
        m, case, rows = b.m, b.case, range(b.case.count(TABLE))
        reduced = b.variable("reduced", len(rows), lower=0)
        always = np.flatnonzero(case.column(TABLE, "kind") == "efficiency")
        b.rows("most_reduced", TABLE, rows, lambda t, r: reduced[t, r] <= m.reducible[t, r])
        b.rows(
            "saving", TABLE, always, lambda t, r: reduced[t, r] >= m.reducible[t, r], Role.ELASTIC
        )
        b.inject(case.buses_of(TABLE), lambda t, r: reduced[t, r])
        for row, load in enumerate(case.positions(TABLE, "load").tolist()):
            b.relief[load].append((reduced, row))
        _add_call_limits(b)


def _years_are_blocks(case: Case) -> bool:
    """Return whether the steps are system states, with one period for each year."""
    return bool(case.count("transitions")) and [*case.periods()] == case.derived(years).steps


def _most_mw(case: Case) -> Floats:
    """Return the most MW that each row can take off its load, under any plan and realisation."""
    rise = 1 + case.extremes("deviations", "up")[1].max(initial=0)
    demand = (
        rise * case.extremes("loads", "demand_mw")[1].clip(min=0)[case.positions(TABLE, "load")]
    )
    size = case.column(TABLE, "capacity_mw") + case.column(TABLE, "max_new_mw")
    share = case.extremes(TABLE, "availability")[1]
    return np.minimum(np.where(share > 0, size, 0) * share, demand)


def _add_call_limits(b: BlockBuilder) -> None:
    """Add the on/off variable of each call, and the yearly limits if a year is one block."""
    m, rows = b.m, np.flatnonzero(has_call_limit(b.case))
    called = b.variable("called", b.case.count(TABLE) * bool(len(rows)), lower=0)
    most, hours = b.case.derived(_most_mw).tolist(), b.case.column(TABLE, "max_hours").tolist()
    b.make_integer(called, rows)
    b.rows("one_call", TABLE, rows, lambda t, r: called[t, r] <= 1)
    b.rows("when_called", TABLE, rows, lambda t, r: m.reduced[t, r] <= most[r] * called[t, r])
    if "call_hours" not in b.coefficients:
        return

    def total(coefficient: str, variable: Any, r: int) -> Any:
        weights = b.coefficients[coefficient][:, r].tolist()
        return pyo.quicksum(w * variable[t, r] for t, w in enumerate(weights))

    for name, coefficient, rule in (
        ("max_hours", "call_hours", lambda _, r: total("call_hours", called, r) <= hours[r]),
        ("max_energy", "hours_in_full",
         lambda _, r: total("hours_in_full", m.reduced, r) <= m.callable_mwh[0, r]),
    ):  # fmt: skip
        used = np.flatnonzero(b.coefficients[coefficient].any(axis=0))
        b.rows(name, TABLE, used, rule, steps=b.steps[-1:])
