"""Unit commitment: generators whose units are switched on and off. A block is a whole period.

What a unit did before the block is an input: given by the case, or a state if it carries across.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.arrays import Ints
from hpc_cep.case import commitment
from hpc_cep.case.case import Case
from hpc_cep.case.chains import follows_on
from hpc_cep.case.commitment import RAMPS, committed, unit_size
from hpc_cep.case.years import RETIREMENT, all_serving, all_standing
from hpc_cep.decomposition.affine import NO_COLUMN, Affine
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, BlockData, Component, MasterBuilder, capacity
from hpc_cep.model.components import commitment_logic
from hpc_cep.model.components.commitment_logic import CommittedUnits
from hpc_cep.model.layout import Layout, Output, StateVariables

TABLE = "generators"
_HISTORY = "on_before", "recent_starts", "recent_stops"


class Commitment(Component):
    """Clustered unit commitment, or unit by unit where ramps need that, with start-up costs."""

    outputs = (
        Output("generators/units_on", "on"),
        Output("generators/starts", "start"),
        Output("generators/stops", "stop"),
        Output("units/on", "single_on"),
        Output("units/output_mw", "single_output"),
    )

    def couples_period(self, case: Case) -> bool:
        """Return whether any generator is committable, which makes each period one block."""
        return bool(len(committed(case)))

    def states(self, case: Case) -> Iterator[StateVariables]:
        """Yield the units on, and recent starts and stops, if periods follow one another."""
        if (follows := follows_on(case, TABLE)).any():
            for kind, binds in _history_flags(case).items():
                held, copies = (binds & follows.any(axis=0)).ravel(), len(binds)
                size = np.tile(unit_size(case), copies)
                yield StateVariables(
                    kind, held, held & False, size, follows_on=np.tile(follows, copies)
                )

    def master_rows(self, master: MasterBuilder) -> None:
        """Keep each commitment state between zero and the number of units in service."""
        for kind in (kind for kind in _HISTORY if kind in master.layout.state_after):
            master.bound_state(kind, "units", partial(_unit_range, master.layout, kind))

    def fill(self, data: BlockData) -> None:
        """Give a block its unit counts, output shares, commitment costs, history and ramps."""
        case = data.case
        if not self.couples_period(case):
            return
        committable, every = case.column(TABLE, "committable"), np.ones((data.steps, 1))
        data.input(
            "units",
            _unit_count(data.layout, data.span.year, data.span.scenario) * (every * committable),
        )
        if commitment.is_sized_by_plan(case).any():
            data.input("chosen_size", data.capacity(TABLE) * every[:1])
        data.coefficients["unit_least"] = data.series(TABLE, "min_output") * committable
        data.coefficients["unit_most"] = data.series(TABLE, "availability") * committable
        data.cost("commitment", "on", data.series(TABLE, "no_load_cost"))
        if not case.count("transitions"):
            for variable in ("start", "stop"):
                data.cost_each("commitment", variable, data.series(TABLE, f"{variable}_cost"))
            _fill_history(data)
            _fill_ramps(data)

    def equations(self, b: BlockBuilder) -> None:
        """Add on, start and stop variables, with output limits, minimum times and ramps."""
        case, rows = b.case, committed(b.case)
        count, ordered = case.count(TABLE) * bool(len(rows)), not case.count("transitions")
        on = b.variable("on", count, lower=0)
        start, stop = (b.variable(name, count * ordered, lower=0) for name in ("start", "stop"))
        pooled = CommittedUnits(
            b, name=TABLE, table=TABLE, members=rows, generator=list(range(count)),
            share=[1.0] * count, count=lambda t, g: b.m.units[t, g],
            on=on, start=start, stop=stop, output=b.m.output,
        )  # fmt: skip
        single = _add_individual_units(b, pooled)
        b.make_integer(on, rows)
        for units in (units for units in (pooled, single) if len(units.members)):
            commitment_logic.output_limits(units)
            if ordered:
                commitment_logic.up_and_down_times(units)
                commitment_logic.ramps(units)
        if len(rows) and ordered:
            # Part of a start and part of a stop together would widen a pooled ramp.
            pools = commitment.has_ramps(case) & (commitment.most_units(case) > 1)
            b.make_integer(start, np.flatnonzero(pools))
            _add_closing_rows(b, pooled)


def _history_flags(case: Case) -> dict[str, Any]:
    """Flag the first steps of a block in which commitment from before the block still binds.

    The flags are by step and generator, for each of `on_before`, `recent_starts` and
    `recent_stops`. A generator with no initial state has none.
    """
    remembers = ~np.isnan(case.column(TABLE, "initial_steps"))
    up, down = ((case.column(TABLE, f"min_{way}_steps") - 1) * remembers for way in RAMPS)
    return {
        kind: np.arange(max(steps.max(), 1))[:, None] < steps
        for kind, steps in zip(_HISTORY, (1 * remembers, up, down), strict=True)
    }


def _unit_count(layout: Layout, year: int, scenario: int) -> Affine:
    """Return each generator's units in a year: one, of any size, if the plan chooses its size."""
    case, sized = layout.case, commitment.is_sized_by_plan(layout.case)
    counted = capacity(layout, TABLE, year, scenario) * (~sized / unit_size(case))
    return counted + sized * case.derived(all_serving)[TABLE][year]


def _unit_range(layout: Layout, kind: str, scenario: int, steps: Ints) -> list[Affine]:
    """Return the limits on a commitment state: zero, and the number of units in service."""
    units = _unit_count(layout, layout.year_of(steps), scenario)
    units = units.take(np.arange(layout.state_after[kind].shape[1]) % layout.case.count(TABLE))
    return [units * 0.0, units]


def _initial_units(data: BlockData) -> Affine:
    """Return how many units of each generator are in the initial on/off state, `initial_steps`.

    That is `initial_units` if given, or else the existing units less those that are retired. Units
    that the plan adds never count.
    """
    case, given = data.case, data.case.column(TABLE, "initial_units")
    stands = case.derived(all_standing)[TABLE][data.span.year]
    existing = data.added(RETIREMENT) * (-1 / unit_size(case)) + commitment.existing_units(case)
    return existing * (stands * np.isnan(given)) + np.nan_to_num(given) * (stands > 0)


def _fill_history(data: BlockData) -> None:
    """Give a block the units on, recent starts and stops, and output from before it.

    They come from the case's initial conditions, or from the previous period's linking variables.
    """
    layout, steps = data.layout, data.case.column(TABLE, "initial_steps")
    units, fresh = _initial_units(data), ~follows_on(data.case, TABLE)[data.span.period]
    up, down = (data.case.column(TABLE, f"min_{way}_steps") for way in RAMPS)
    left = 1 * (steps > 0), np.where(steps > 0, up - steps, 0), np.where(steps < 0, down + steps, 0)
    for (kind, binds), own in zip(_history_flags(data.case).items(), left, strict=True):
        history = units * (fresh & (np.arange(len(binds))[:, None] < own))
        if kind in layout.state_after:
            before, after = (
                columns[kind][data.block].reshape(binds.shape)
                for columns in (layout.state_before, layout.state_after)
            )
            history += Affine.columns(before)
            data.input(f"next_{kind}", Affine.columns(after))
            data.coefficients[f"next_{kind}"] = after != NO_COLUMN
        data.input(kind, history)
    given = np.nan_to_num(data.case.column(TABLE, "initial_mw")) * (units.constant > 0)
    data.input("output_before", given[None, :])
    data.coefficients["initial_units"] = units.constant * commitment.is_split(data.case)


def _fill_ramps(data: BlockData) -> None:
    """Give a block the ramp limits of committed units, and the steps in which they hold.

    A limit that is left blank beside one that is given allows the unit's whole range.
    """
    case = data.case
    unknown = (case.column(TABLE, "initial_steps") > 0) & np.isnan(case.column(TABLE, "initial_mw"))
    unknown |= follows_on(case, TABLE)[data.span.period]
    widest = commitment_logic.widest_change(case)
    for way, columns in RAMPS.items():
        shares = np.array([data.series(TABLE, column) for column in columns])
        limited = ~np.isnan(shares).all(axis=0) & case.column(TABLE, "committable")
        limited[0] &= ~unknown
        data.coefficients[f"limited_{way}"] = limited
        for column, share in zip(columns, shares, strict=True):
            data.coefficients[column] = np.where(np.isnan(share), widest, share) * limited


def _add_individual_units(b: BlockBuilder, pooled: CommittedUnits) -> CommittedUnits:
    """Add and return variables for single units, with rows that sum them to their cluster's.

    The cluster's own minimum down time keeps them within what is built.
    """
    own = b.case.derived(commitment.individual_units)
    count, members = len(own.generator), np.arange(len(own.generator))
    on, start, stop = (b.variable(f"single_{n}", count, lower=0) for n in ("on", "start", "stop"))
    output = b.variable("single_output", count)
    b.make_integer(on, members)

    def adds_up(parts: Any, total: Any) -> Any:
        return lambda t, g: (
            total[t, g]
            == pyo.quicksum(parts[t, k] for k in np.flatnonzero(own.generator == g).tolist())
        )

    for name, parts in (("on", on), ("start", start), ("output", output)):
        rule = adds_up(parts, getattr(pooled, name))
        b.rows(f"sum_of_{name}", TABLE, np.unique(own.generator), rule)
    initial = b.coefficients["initial_units"][own.generator] if count else np.empty(0)
    share = (own.number < initial) / initial.clip(min=1)
    return CommittedUnits(
        b, name="single", table="", members=members, generator=own.generator.tolist(),
        share=share.tolist(), count=lambda t, k: 1.0, on=on, start=start, stop=stop, output=output,
    )  # fmt: skip


def _add_closing_rows(b: BlockBuilder, u: CommittedUnits) -> None:
    """Tie the last step's units on, and recent starts and stops, to the outgoing states."""
    last = b.steps[-1]

    def handed_on(kind: str, binds: Any) -> Any:
        def row(_: int, entry: int) -> Any:
            step, g = divmod(entry, binds.shape[1])
            after = b.m.component(f"next_{kind}")[step, g]
            if kind == "on_before":
                return u.mw(g, u.on[last, g] - after) == 0
            binding = u.recent(kind.removeprefix("recent_"), last + 1 + step, g)
            return u.mw(g, binding - after) <= 0

        return row

    for kind in _HISTORY:
        if (binds := b.coefficients.get(f"next_{kind}")) is not None:
            b.rows(f"closing_{kind}", "", np.flatnonzero(binds), handed_on(kind, binds),
                   Role.ELASTIC, steps=[last])  # fmt: skip
