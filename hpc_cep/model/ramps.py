"""Limits on how fast output and link flows change. Their last values pass from block to block."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hpc_cep.case.case import Case
from hpc_cep.model.affine import NO_COLUMN, Affine
from hpc_cep.model.feature import BlockData, Builder, Feature, Links, Role, capacity, ever_given
from hpc_cep.model.layout import Layout, State
from hpc_cep.model.outages import ramped_output

# The columns that bound each table's power.
_RAMPED = {"generators": ("min_output", "availability"), "links": ("min_flow", "max_flow")}
_SIGN = {"ramp_up": 1, "ramp_down": -1}


class Ramps(Feature):
    def states(self, case: Case) -> Iterator[State]:
        for table in _RAMPED:
            held = ever_given(case, table, "ramp_up") | ever_given(case, table, "ramp_down")
            if held.any():
                yield State(table, held, held & False, np.ones(len(held)))

    def link(self, links: Links) -> None:
        for table in _ramped(links.layout.state_after):
            links.bound_state(table, partial(_limits_mw, links.layout, table))

    def fill(self, data: BlockData) -> None:
        layout = data.layout
        for table in _ramped(layout.state_after):
            before, after = (
                c[table][[data.block]] for c in (layout.state_before, layout.state_after)
            )
            data.input(f"{table}_before", Affine.columns(before))
            data.input(f"{table}_after", Affine.columns(after))
            data.coefficients[f"{table}_hands_on"] = after[0] != NO_COLUMN
            for column in _SIGN:
                share = data.series(table, column)
                if data.span.first:
                    share[0] = np.nan
                data.input(f"{table}_{column}", capacity(layout, table) * np.nan_to_num(share))
                data.coefficients[f"{table}_{column}"] = ~np.isnan(share)

    def equations(self, b: Builder) -> None:
        for table in _RAMPED:
            if f"{table}_hands_on" in b.coefficients:
                _ramp_rows(b, table)


def _ramped(states: dict[str, Any]) -> list[str]:
    return [table for table in _RAMPED if table in states]


def _limits_mw(layout: Layout, table: str, scenario: int, steps: slice) -> list[Affine]:
    size, series = capacity(layout, table), layout.case.series
    return [size * series(table, column, scenario, steps) for column in _RAMPED[table]]


def _ramp_rows(b: Builder, table: str) -> None:
    power = ramped_output(b) if table == "generators" else lambda t, k: b.m.link_flow[t, k]
    rows = range(b.case.count(table))
    before, after = b.m.component(f"{table}_before"), b.m.component(f"{table}_after")

    def within(column: str) -> Any:
        most = b.m.component(f"{table}_{column}")
        return lambda t, i: (
            _SIGN[column] * (power(t, i) - (power(t - 1, i) if t else before[0, i])) <= most[t, i]
        )

    for column in _SIGN:
        b.rows(f"{table}_{column}_limit", table, rows, within(column), Role.LAZY,
               where=b.coefficients[f"{table}_{column}"])  # fmt: skip
    b.rows(f"{table}_closing", table, np.flatnonzero(b.coefficients[f"{table}_hands_on"]),
           lambda t, i: power(t, i) == after[0, i], Role.ELASTIC, steps=b.steps[-1:])  # fmt: skip
