"""Energy that is carried from step to step, block to block, and along a calendar.

Storage and stores differ in how they fill. They share everything else.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.chains import follows_on
from hpc_cep.case.years import all_serving
from hpc_cep.decomposition.affine import NO_COLUMN, Affine
from hpc_cep.decomposition.names import NameGrid
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import (
    TYPICAL_HOURS,
    BlockBuilder,
    BlockData,
    Component,
    MasterBuilder,
    MatrixRows,
    ever_nonzero,
    ever_varies,
    steps_vary,
)
from hpc_cep.model.components.empty_levels import empty_levels
from hpc_cep.model.layout import Layout, StateVariables


class Levels(Component):
    """The base of assets that hold energy. Each row of `table` has the variable `<table>_level`."""

    table: ClassVar[str]

    def limits_mwh(
        self, layout: Layout, scenario: int, steps: slice | Ints
    ) -> tuple[Affine, Affine]:
        """Return the lowest and the highest energy level, by step and row."""
        raise NotImplementedError

    def states(self, case: Case) -> Iterable[StateVariables]:
        """Return the energy level, which passes from each block to the next."""
        every = np.ones(case.count(self.table), bool)
        cyclic = case.column(self.table, "cyclic")
        follows = follows_on(case, self.table)
        return [StateVariables(self.table, every, cyclic, every / TYPICAL_HOURS, True, follows)]

    def master_rows(self, master: MasterBuilder) -> None:
        """Keep the levels between blocks within their limits, and chain them by the calendar."""
        layout = master.layout
        master.bound_state(self.table, "MWh", partial(self.limits_mwh, layout))
        for scenario in master.scenarios if self.table in layout.calendars else ():
            self._add_calendar_rows(master, scenario)

    def fill(self, data: BlockData) -> None:
        """Give a block its level limits, its incoming and final levels, losses and level cost."""
        layout, span, table = data.layout, data.span, self.table
        before, after = (c[table][[data.block]] for c in (layout.state_before, layout.state_after))
        kept = self._retention(data.case, span.scenario, span.steps)
        floor, ceiling = self.limits_mwh(layout, span.scenario, span.steps)
        cyclic, initial = (data.case.column(table, c) for c in ("cyclic", "initial_mwh"))
        if table in layout.calendars:
            start = data.case.derived(_calendar)[0][span.period].start
            so_far = slice(start, span.steps.stop)
            left = self._retention(data.case, span.scenario, so_far).cumprod(axis=0)
            headroom = layout.calendars[table].headroom[span.scenario, span.period]
            ceiling += Affine.columns(headroom) * -left[-data.steps :]
        fresh = layout.opens[table][data.block] & (before[0] == NO_COLUMN)
        initial = initial * data.case.derived(all_serving)[table][span.year]
        data.input(f"{table}_floor", floor)
        data.input(f"{table}_ceiling", ceiling)
        data.input(f"{table}_carried_in", Affine.columns(before) * kept[:1] + fresh * initial)
        data.input(f"{table}_final", Affine.columns(after))
        uneven = np.full(len(cyclic), data.case.derived(steps_vary))
        leaks = ever_nonzero(data.case, table, "standing_loss") & uneven
        data.factor(f"{table}_hours", data.hours * np.ones(len(cyclic)), uneven)
        data.factor(f"{table}_kept", kept, leaks | ever_varies(data.case, table, "standing_loss"))
        data.coefficients |= {
            f"{table}_closes_cycle": fresh & cyclic,
            f"{table}_hands_on": after[0] != NO_COLUMN,
        }
        data.cost("storage", f"{table}_level", data.series(table, "level_cost"))

    def add_levels(
        self,
        b: BlockBuilder,
        filling: Callable[[int, int], Any],
        signed: bool,
        role: Role = Role.HARD,
    ) -> None:
        """Add the energy level, its limits, and rows level = kept · previous + hours · filling.

        `filling(step, row)` is the net MW stored, and `kept` is the share left by standing losses.
        If `signed`, the level's lower limit is an input that may be negative, and otherwise zero.
        The balance rows after the first step have this `role`.
        """
        table, rows = self.table, range(b.case.count(self.table))
        level = b.variable(f"{table}_level", len(rows), lower=None if signed else 0)
        carried_in, final = (b.m.component(f"{table}_{name}") for name in ("carried_in", "final"))
        hours, kept, closes_cycle, hands_on = (
            b.coefficients[f"{table}_{name}"].tolist()
            for name in ("hours", "kept", "closes_cycle", "hands_on")
        )

        def balance(t: int, s: int) -> Any:
            within = t > 0 or closes_cycle[s]
            carried = kept[t][s] * level[b.steps[t - 1], s] if within else carried_in[0, s]
            return level[t, s] == carried + hours[t][s] * filling(t, s)

        def closing(t: int, s: int) -> Any:
            return level[t, s] == final[0, s]

        # Headroom can push a ceiling below its floor, which as two bounds would go unnoticed.
        capped = Role.LAZY if b.case.count("calendar") else Role.HARD
        name, last = f"{table}_level", b.steps[-1:]
        b.limit(f"{table}_most", table, rows, (name, "<=", f"{table}_ceiling"), capped)
        b.limit(f"{table}_least", table, rows if signed else (), (name, ">=", f"{table}_floor"))
        b.rows(f"{table}_opening", table, rows, balance, Role.ELASTIC, steps=[0])
        b.rows(f"{table}_balance", table, rows, balance, role, steps=b.steps[1:])
        b.rows(f"{table}_closing", table, np.flatnonzero(hands_on), closing, Role.ELASTIC, last)

    def _retention(self, case: Case, scenario: int, steps: slice) -> Floats:
        """Return the share of energy that standing losses leave after each step, by row."""
        loss = case.series(self.table, "standing_loss", scenario, steps)
        return (1 - loss) ** case.column("steps", "hours")[steps, None]

    def _add_calendar_rows(self, master: MasterBuilder, scenario: int) -> None:
        """Add the master rows that carry a scenario's levels from date to date of the calendar.

        A date is operated as its representative period is. Its level is that period's level plus a
        surplus from 0 to the period's headroom, which changes only by standing losses.
        """
        layout, case = master.layout, master.layout.case
        own, (periods, dates) = layout.calendars[self.table], case.derived(_calendar)
        lasts = np.flatnonzero(layout.spans.last & (layout.spans.scenario == scenario))
        real, closing = own.real[scenario], layout.state_after[self.table][lasts]
        opening, headroom = own.opening[scenario, dates], own.headroom[scenario, dates]
        retention = self._retention(case, scenario, slice(None))
        left = np.array([retention[period].prod(axis=0) for period in periods])[dates]
        lasting = np.array([retention[period].all(axis=0) for period in periods])
        new_years = 1 + np.flatnonzero(np.diff(layout.spans.year[lasts][dates]))
        turns, each = np.r_[0, new_years, len(dates)], np.arange(len(dates))
        tight = self._fix_empty_levels(master, scenario, closing, lasting, turns)
        kinds, one = ("least surplus", "headroom", "calendar balance"), np.ones(left.shape)
        # Each term's kind of row, and its columns and factors by date and asset.
        kind, columns, factors = map(np.array, zip(
            (0, real[:-1], one), (0, opening, -one),
            (1, real[:-1], one), (1, opening, -one), (1, headroom, -one),
            (2, real[1:], one), (2, closing[dates], -one),
            (2, real[:-1], -left), (2, opening, left), strict=True,
        ))  # fmt: skip
        sides = np.tile([[0.0, -np.inf, 0.0], [np.inf, 0.0, 0.0]], len(dates))
        assets = zip(
            *(case.column(self.table, c) for c in ("name", "cyclic", "initial_mwh")), strict=True
        )
        for row, (asset, cyclic, initial) in enumerate(assets):
            about = f"of {self.table} '{asset}' [scenario {scenario}"
            kept = np.ones((len(dates), len(kinds)), bool)
            kept[:, 0] = ~tight[:, row]
            number, used = kept.cumsum().reshape(kept.shape).T[kind] - 1, kept.T[kind]
            entries = number[used], columns[..., row][used], factors[..., row][used]
            names = NameGrid([f"{own} {about}, " for own in kinds], "date {}]", [each], kept)
            master.add_matrix(MatrixRows(names, "MWh", entries, *sides[:, kept.ravel()]))
            start = master.point[int(real[-1, row])] if cyclic else float(initial)
            for date in [0, *new_years.tolist()] if cyclic else [0]:
                name = f"initial level {about}, date {date}]"
                master.add(name, "MWh", master.point[int(real[date, row])] == start)

    def _fix_empty_levels(
        self, master: MasterBuilder, scenario: int, closing: Ints, lasting: Flags, turns: Ints
    ) -> Flags:
        """Fix the calendar's variables that can only be zero, and flag the dates with no surplus.

        By period and asset, `closing` is the column of the final level, and `lasting` says whether
        standing losses leave any energy. `turns` has the calendar's turns of the year.
        """
        own, case = master.layout.calendars[self.table], master.layout.case
        least, most = master.lower[closing], master.upper[closing]
        dates, cyclic = case.derived(_calendar)[1], case.column(self.table, "cyclic")
        closed = lasting & (least == 0) & (most == 0)
        empty = empty_levels(dates, turns, cyclic, lasting & (least == 0), closed)
        at_ends = own.opening[scenario][empty.opening], closing[empty.closing]
        fixed = np.concatenate([own.headroom[scenario][closed], *at_ends])
        master.lower[fixed] = master.upper[fixed] = 0
        return empty.no_surplus


def _calendar(case: Case) -> tuple[list[slice], Ints]:
    """Return the representative periods, and the number of the one that stands for each date."""
    return list(case.periods()), np.array(case.calendar())
