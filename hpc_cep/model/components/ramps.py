"""Limits on how fast output and link flows change. Their last values pass from block to block.

With outages, a block hands on a range: it ends within a `spread` of the value, and the next begins
within a ramp of all of that. The optimum is the same, but the range can be agreed before any outage
is known, which is what bounds the worst case of linked blocks.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.uncertainty import outages
from hpc_cep.decomposition.affine import NO_COLUMN, Affine
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import (
    BlockBuilder,
    BlockData,
    Component,
    MasterBuilder,
    capacity,
    ever_given,
)
from hpc_cep.model.layout import Layout, StateVariables
from hpc_cep.model.uncertainty.outages import ramped_output

# The columns that bound each table's power.
_RAMPED = {"generators": ("min_output", "availability"), "links": ("min_flow", "max_flow")}
_SIGN = {"ramp_up": 1, "ramp_down": -1}


class Ramps(Component):
    def states(self, case: Case) -> Iterator[StateVariables]:
        """Yield, as linking variables, each ramp-limited asset's power in a block's last step.

        With outages, also yield its *spread*: how far the true power may lie either side of that.
        """
        for table in _RAMPED:
            held = ever_given(case, table, "ramp_up") | ever_given(case, table, "ramp_down")
            held &= _uncommitted(case, table)
            if held.any():
                yield StateVariables(table, held, held & False, np.ones(len(held)))
                if case.derived(outages).total:
                    yield StateVariables(f"{table}_spread", held, held & False, np.ones(len(held)))

    def master_rows(self, master: MasterBuilder) -> None:
        """Keep the power that each block passes on within the asset's range.

        With outages, also bound its *spread*: how far the true power may lie either side of it.
        """
        for table in _ramped_tables(master.layout.state_after):
            master.bound_state(table, "MW", partial(_limits_mw, master.layout, table))
            if (spread := f"{table}_spread") in master.layout.state_after:
                master.bound_state(spread, "MW", partial(_spread_mw, master.layout, table))

    def fill(self, data: BlockData) -> None:
        """Give a block the ramp limits that can bind, and the power before and after it."""
        layout = data.layout
        for table in _ramped_tables(layout.state_after):
            for state in (s for s in (table, f"{table}_spread") if s in layout.state_after):
                for side, own in (("before", layout.state_before), ("after", layout.state_after)):
                    data.input(f"{state}_{side}", Affine.columns(own[state][[data.block]]))
            hands_on = layout.state_after[table][data.block] != NO_COLUMN
            widest = _widest_change(data.case, table)
            binds = np.any([data.case.extremes(table, c)[0] < widest for c in _SIGN], axis=0)
            data.coefficients[f"{table}_hands_on"] = hands_on & binds
            for column in _SIGN:
                share = data.series(table, column)
                share = np.where(_uncommitted(data.case, table) & (share < widest), share, np.nan)
                if data.span.first:
                    share[0] = np.nan
                data.input(f"{table}_{column}", data.capacity(table) * np.nan_to_num(share))
                data.coefficients[f"{table}_{column}"] = ~np.isnan(share)

    def equations(self, b: BlockBuilder) -> None:
        """Add the ramp limits of generators and of links, where they have any."""
        for table in _RAMPED:
            if f"{table}_hands_on" in b.coefficients:
                _add_ramp_rows(b, table)


def _uncommitted(case: Case, table: str) -> Any:
    """Flag the rows that are not committable. `Commitment` has the ramps of the others."""
    return ~case.column(table, "committable") if table == "generators" else True


def _widest_change(case: Case, table: str) -> Floats | float:
    """Return each asset's largest possible change of power in a step, as a share of capacity.

    A ramp limit of at least that can never bind. With deviations or outages, it is infinite.
    """
    if case.count("deviations") or case.derived(outages).total:
        return np.inf
    least, most = (case.extremes(table, column) for column in _RAMPED[table])
    return most[1] - least[0]


def _ramped_tables(states: dict[str, Any]) -> list[str]:
    return [table for table in _RAMPED if table in states]


def _limits_mw(layout: Layout, table: str, scenario: int, steps: Ints) -> list[Affine]:
    """Return each row's least and most power in these steps, as functions of the plan."""
    size, series = capacity(layout, table, layout.year_of(steps), scenario), layout.case.series
    return [size * series(table, column, scenario, steps) for column in _RAMPED[table]]


def _spread_mw(layout: Layout, table: str, scenario: int, steps: Ints) -> list[Affine]:
    """Return the least and most *spread* of each asset: zero, and its whole range of power.

    With outages, a block's final power may differ by the spread from the value that it passes on.
    """
    size = capacity(layout, table, layout.year_of(steps), scenario)
    least, most = (layout.case.series(table, c, scenario, steps) for c in _RAMPED[table])
    return [size * (0 * most), size * (most.clip(min=0) - least.clip(max=0))]


def _add_ramp_rows(b: BlockBuilder, table: str) -> None:
    """Add a table's ramp limits, and tie its last step's power to the outgoing state."""
    power = ramped_output(b) if table == "generators" else lambda t, k: b.m.link_flow[t, k]
    rows = range(b.case.count(table))
    before, after = b.m.component(f"{table}_before"), b.m.component(f"{table}_after")

    spread_before, spread = (b.m.component(f"{table}_spread_{s}") for s in ("before", "after"))

    def within(column: str) -> Any:
        most = b.m.component(f"{table}_{column}")

        def row(t: int, i: int) -> Any:
            unknown = 0 if t or spread is None else spread_before[0, i]
            change = power(t, i) - (power(t - 1, i) if t else before[0, i])
            return _SIGN[column] * change + unknown <= most[t, i]

        return row

    for column in _SIGN:
        b.rows(f"{table}_{column}_limit", table, rows, within(column), Role.LAZY,
               where=b.coefficients[f"{table}_{column}"])  # fmt: skip
    closing = {"closing": lambda t, i: power(t, i) == after[0, i]}
    if spread is not None:
        closing = {
            "highest_closing": lambda t, i: power(t, i) <= after[0, i] + spread[0, i],
            "lowest_closing": lambda t, i: power(t, i) >= after[0, i] - spread[0, i],
        }
    for name, rule in closing.items():
        b.rows(f"{table}_{name}", table, np.flatnonzero(b.coefficients[f"{table}_hands_on"]), rule,
               Role.ELASTIC, steps=b.steps[-1:])  # fmt: skip
