"""Demand that is served later. What is still owed passes from block to block, by its age."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.arrays import Flags, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.deferral import deadlines, longest_waits
from hpc_cep.decomposition.affine import NO_COLUMN, Affine
from hpc_cep.decomposition.names import NameGrid
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import (
    BlockBuilder,
    BlockData,
    Component,
    MasterBuilder,
    MatrixRows,
    capacity,
    expansions,
)
from hpc_cep.model.layout import Investment, Output, StateVariables

TABLE = "deferrable_loads"


class Deferral(Component):
    """Deferrable load: owed = previous + hours · (deferred − recovered) ≤ what is not yet due."""

    injecting_tables = "loads", TABLE  # what is deferred lies within its load's demand
    outputs = (
        Output("deferrable_loads/deferred_mw", "deferred", always=True),
        Output("deferrable_loads/recovered_mw", "recovered", always=True),
    )

    def investments(self, case: Case) -> Iterator[Investment]:
        return expansions(case, TABLE)

    def states(self, case: Case) -> Iterator[StateVariables]:
        """Yield the energy that is still owed at the end of a block, by load and age."""
        if count := len(case.derived(_slots)[0]):
            yield StateVariables(TABLE, np.ones(count, bool), np.zeros(count, bool), np.ones(count))

    def master_rows(self, master: MasterBuilder) -> None:
        """Limit the owed energy that a block passes on to what it could defer or was passed."""
        layout, case = master.layout, master.layout.case
        if TABLE not in layout.state_after:
            return
        row, age = case.derived(_slots)
        hours = case.column("steps", "hours")

        def limits(scenario: int, steps: Ints) -> tuple[Affine, Affine]:
            origin = (steps[:, None] - age).clip(min=0)
            recent = slice(origin.min(), steps[-1] + 1)
            share = case.series(TABLE, "availability", scenario, recent)[origin - recent.start, row]
            size = capacity(layout, TABLE, layout.year_of(steps), scenario).take(row)
            return Affine(0.0 * age), size * (_waiting(case, steps) * share * hours[origin])

        master.bound_state(TABLE, "MWh", limits)
        master.add_matrix(_ageing_rows(master))

    def fill(self, data: BlockData) -> None:
        """Give a block its deferral costs and limits, and the energy owed before and after it."""
        layout, steps = data.layout, data.span.steps
        data.cost("deferral", "deferred", data.series(TABLE, "marginal_cost"))
        if TABLE not in layout.state_after:
            return
        before, after = (c[TABLE][[data.block]] for c in (layout.state_before, layout.state_after))
        data.input("deferrable", data.capacity(TABLE) * data.series(TABLE, "availability"))
        data.input("owed_before", Affine.columns(before))
        data.input("owed_after", Affine.columns(after))
        data.coefficients |= {
            "deferral_hours": data.hours,
            "waiting": _waiting(data.case, np.arange(steps.start, steps.stop)),
            "owes_on": (after != NO_COLUMN).any(),
        }

    def equations(self, b: BlockBuilder) -> None:
        """Add deferred and recovered power, with its limit, its injection and its backlog."""
        m, assets = b.m, range(b.case.count(TABLE))
        deferred, recovered = (
            b.variable(n, len(assets), lower=0) for n in ("deferred", "recovered")
        )
        if "waiting" not in b.coefficients:
            return
        for row, load in enumerate(b.case.positions(TABLE, "load").tolist()):
            b.relief[load].append((deferred, row))
        b.rows("most_deferred", TABLE, assets, lambda t, a: deferred[t, a] <= m.deferrable[t, a])
        b.inject(b.case.buses_of(TABLE), lambda t, a: deferred[t, a] - recovered[t, a])
        _add_backlog_rows(b)


def _ageing_rows(master: MasterBuilder) -> MatrixRows:
    """Return the rows by which energy older than its block is at most what was passed in."""
    layout, age = master.layout, master.layout.case.derived(_slots)[1]
    spans, length = layout.spans, layout.spans.stop - layout.spans.start
    ages = (age >= length[:, None]) & ~(spans.first | spans.last)[:, None]
    for scenarios, blocks in spans.by_year():
        ages[blocks] &= master.has(scenarios)
    block, slot = ages.nonzero()
    older, newer = (
        layout.state_before[TABLE][block, slot - length[block]],
        layout.state_after[TABLE][ages],
    )
    count = len(block)
    entries = np.tile(np.arange(count), 2), np.r_[newer, older], np.repeat([1.0, -1.0], count)
    heads = [f"ageing of deferred energy [slot {slot}, " for slot in range(len(age))]
    names = NameGrid(heads, "block {}]", [np.arange(len(spans))], ages)
    return MatrixRows.at_most(names, "MWh", entries, np.zeros(count))


def _slots(case: Case) -> tuple[Ints, Ints]:
    """Return pairs of a deferrable load and an age in steps at which it may still owe energy."""
    waits = longest_waits(case)
    row, age = np.nonzero(np.arange(waits.max(initial=0)) < waits[:, None])
    return row, age


def _waiting(case: Case, steps: Ints) -> Flags:
    """Flag, by step and slot, whether energy of that age may still be owed at the step's end."""
    row, age = case.derived(_slots)
    origin = steps[:, None] - age
    return (origin >= 0) & (case.derived(deadlines)[origin.clip(min=0), row] > steps[:, None])


def _add_backlog_rows(b: BlockBuilder) -> None:
    """Add the energy owed, its balance and deadlines, and its ties to the outgoing state."""
    m, assets, waiting = b.m, range(b.case.count(TABLE)), b.coefficients["waiting"]
    hours = b.coefficients["deferral_hours"].ravel().tolist()
    row, age = b.case.derived(_slots)
    slots = [np.flatnonzero(row == a).tolist() for a in assets]
    owed, last = b.variable("owed", len(assets), lower=0), b.steps[-1]

    def deferred_mwh(t: int, slot: int) -> Any:
        if (origin := t - int(age[slot])) < 0:
            return m.owed_before[0, slot - t - 1]
        return hours[origin] * m.deferred[origin, int(row[slot])]

    def balance(t: int, a: int) -> Any:
        previous = owed[t - 1, a] if t else pyo.quicksum(m.owed_before[0, s] for s in slots[a])
        return owed[t, a] == previous + hours[t] * (m.deferred[t, a] - m.recovered[t, a])

    def on_time(t: int, a: int) -> Any:
        return owed[t, a] <= pyo.quicksum(deferred_mwh(t, s) for s in slots[a] if waiting[t, s])

    b.rows("owed_balance", TABLE, assets, balance)
    b.rows("deadline", TABLE, assets, on_time)
    if b.coefficients["owes_on"]:
        b.rows("owed_closing", TABLE, assets,
               lambda t, a: owed[t, a] == pyo.quicksum(m.owed_after[0, s] for s in slots[a]),
               Role.ELASTIC, steps=[last])  # fmt: skip
        b.rows("handed_on", "", np.flatnonzero(waiting[last] & (age <= last)),
               lambda t, s: m.owed_after[0, s] <= deferred_mwh(t, s),
               Role.ELASTIC, steps=[last])  # fmt: skip
