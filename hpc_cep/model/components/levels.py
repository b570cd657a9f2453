"""Energy that is carried from step to step, block to block, and along a calendar.

Storage and stores differ in how they fill. They share everything else.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.chains import follows_on
from hpc_cep.case.years import all_serving
from hpc_cep.decomposition.affine import NO_COLUMN, Affine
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

    def limits_mwh(self, layout: Layout, scenario: int, steps: slice) -> tuple[Affine, Affine]:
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
            start = list(data.case.periods())[span.period].start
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
        own, periods = layout.calendars[self.table], list(case.periods())
        dates, real = np.array(case.calendar()), own.real[scenario]
        lasts = [
            k for k, span in enumerate(layout.spans) if span.last and span.scenario == scenario
        ]
        opening, headroom = own.opening[scenario, dates], own.headroom[scenario, dates]
        closing = layout.state_after[self.table][lasts][dates]
        left = np.array([self._retention(case, scenario, k).prod(axis=0) for k in periods])[dates]
        years = np.array([layout.year_of(period) for period in periods])[dates]
        new_years, each = 1 + np.flatnonzero(np.diff(years)), np.arange(len(dates))
        kinds = "least surplus", "headroom", "calendar balance"
        tight = self._fix_empty_levels(master, scenario, lasts, np.r_[0, new_years, len(dates)])

        def of(columns: Ints, factors: Floats | float = 1.0) -> sparse.csr_array:
            entries = factors * np.ones(len(columns)), (np.arange(len(columns)), columns)
            return sparse.csr_array(entries, (len(columns), layout.width))

        for row, asset in enumerate(case.tables[self.table].itertuples()):
            about = f"of {self.table} '{asset.name}' [scenario {scenario}"
            surplus = of(real[:-1, row]) - of(opening[:, row])
            final = of(closing[:, row]) + sparse.diags_array(left[:, row]) @ surplus
            rows = [surplus, surplus - of(headroom[:, row]), of(real[1:, row]) - final]
            by_date = sparse.vstack(rows, "csr")[(each[:, None] + len(each) * np.arange(3)).ravel()]
            names = [f"{kind} {about}, date {date}]" for date in each.tolist() for kind in kinds]
            sides = np.tile([[0.0, -np.inf, 0.0], [np.inf, 0.0, 0.0]], len(dates))
            kept = np.delete(np.arange(len(names)), 3 * np.flatnonzero(tight[:, row]))
            names = [names[at] for at in kept.tolist()]
            master.add_matrix(MatrixRows(names, "MWh", by_date[kept], *sides[:, kept]))
            start = master.point[int(real[-1, row])] if asset.cyclic else asset.initial_mwh
            for date in [0, *new_years.tolist()] if asset.cyclic else [0]:
                name = f"initial level {about}, date {date}]"
                master.add(name, "MWh", master.point[int(real[date, row])] == start)

    def _fix_empty_levels(
        self, master: MasterBuilder, scenario: int, lasts: list[int], turns: Ints
    ) -> Flags:
        """Fix the calendar's variables that can only be zero, and flag the dates with no surplus.

        `lasts` has each period's last block, and `turns` the calendar's turns of the year.
        """
        layout, case, z = master.layout, master.layout.case, master.point
        own, closing = layout.calendars[self.table], layout.state_after[self.table][lasts]
        bounds = np.array([z[column].bounds for column in closing.ravel().tolist()], float)
        least, most = bounds.T.reshape(2, *closing.shape)
        lasting = np.array([self._retention(case, scenario, k).all(axis=0) for k in case.periods()])
        dates, cyclic = np.array(case.calendar()), case.column(self.table, "cyclic")
        closed = lasting & (least == 0) & (most == 0)
        empty = empty_levels(dates, turns, cyclic, lasting & (least == 0), closed)
        at_ends = own.opening[scenario][empty.opening], closing[empty.closing]
        for column in np.concatenate([own.headroom[scenario][closed], *at_ends]).tolist():
            z[column].bounds = 0, 0
        return empty.no_surplus
