"""Production tax credits, which only the output of eligible vintages earns."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.arrays import Flags
from hpc_cep.case import commitment
from hpc_cep.case.case import Case
from hpc_cep.case.production_credits import (
    PRODUCTION_CREDIT,
    VINTAGES,
    has_production_credits,
    vintage_groups,
)
from hpc_cep.decomposition.affine import NO_COLUMN, Affine
from hpc_cep.decomposition.template import Role
from hpc_cep.decomposition.terms import Account
from hpc_cep.model.component import BlockBuilder, BlockData, Component, ever_given, ever_nonzero
from hpc_cep.model.components import commitment_logic
from hpc_cep.model.components.commitment_logic import CommittedUnits, unit_mw
from hpc_cep.model.layout import Output

TABLE = "generators"
PREFIX = "vintage_"
"""It begins the name of each variable and input that is by group of vintages."""
_RAMPS = {"generators_ramp_up": 1, "generators_ramp_down": -1}
_BY_CAPACITY = "available", "must_run", "units", "period_energy", "generators_reservable", *_RAMPS
"""The generators' inputs that are in proportion to their capacity."""


class ProductionCredits(Component):
    """Pays the credits. It comes after everything that limits a generator's output.

    Where a generator's vintages earn different credits, its output is the sum of those of its
    groups of vintages. Each group keeps the generator's limits, for its own part of the capacity.
    """

    outputs = (
        Output(f"{VINTAGES}/output_mw", f"{PREFIX}output"),
        Output(f"{VINTAGES}/units_on", f"{PREFIX}on"),
        Output(f"{VINTAGES}/starts", f"{PREFIX}start"),
        Output(f"{VINTAGES}/stops", f"{PREFIX}stop"),
    )

    def couples_period(self, case: Case) -> bool:
        """Return whether some group has ramp limits, which makes each period one block."""
        ramped = ever_given(case, TABLE, "ramp_up") | ever_given(case, TABLE, "ramp_down")
        return bool(ramped[case.derived(vintage_groups).generator].any())

    def fill(self, data: BlockData) -> None:
        """Give a block the credits, and each group's part of its generator's limits."""
        if not has_production_credits(data.case):
            return
        groups, at = data.case.derived(vintage_groups), (data.span.scenario, data.span.year)
        for variable, credit in (
            ("output", groups.undivided_credit[at]),
            (f"{PREFIX}output", groups.credit[at]),
        ):
            data.costs.append(Account(PRODUCTION_CREDIT, variable, -data.weight * credit))
        for name in _BY_CAPACITY if len(groups.generator) else ():
            if name in data.inputs:
                data.input(PREFIX + name, _by_group(data, data.inputs[name]))

    def equations(self, b: BlockBuilder) -> None:
        """Add each group's output, with its limits, and sum those to the generators' outputs."""
        owner = b.case.derived(vintage_groups).generator
        floored = ever_nonzero(b.case, TABLE, "min_output")[owner]
        output = b.variable(f"{PREFIX}output", len(owner), lower=np.where(floored, -np.inf, 0))
        _add_commitment(b, output)
        if not len(owner):
            return
        name = f"{PREFIX}output"
        b.limit(f"most_{name}", "", range(len(owner)), (name, "<=", f"{PREFIX}available"))
        b.limit(f"least_{name}", "", np.flatnonzero(floored), (name, ">=", f"{PREFIX}must_run"))
        _add_sums(b, "output", np.ones(len(owner), bool))
        _add_ramps(b, output)
        _add_energy_limits(b, output)
        for way in sorted(set(b.case.column("reserves", "direction"))):
            _add_reserves(b, output, way)


def _by_group(data: BlockData, amounts: Affine) -> Affine:
    """Split an input by generator among its groups. The first has all that is not added."""
    groups, investments = data.case.derived(vintage_groups), data.layout.investments
    of_vintage = groups.of_vintage[data.span.scenario, data.span.year]

    def number(group: int, column: int) -> int:
        is_added = column != NO_COLUMN and investments[column].kind == "generator"
        return int(of_vintage[group, investments[column].in_service.start]) if is_added else 0

    own = amounts.take(groups.generator)
    terms = [
        (columns, mw * (groups.number == [number(*at) for at in enumerate(columns.tolist())]))
        for columns, mw in own.terms
    ]
    return Affine(own.constant * (groups.number == 0), tuple(terms))


def _add_sums(b: BlockBuilder, name: str, chosen: Flags) -> None:
    """Make a variable of the generators the sum of their groups' own, for the `chosen` groups."""
    owner = b.case.derived(vintage_groups).generator
    total, parts = b.m.component(name), b.m.component(PREFIX + name)
    of = {g: np.flatnonzero(owner == g).tolist() for g in owner[chosen].tolist()}
    b.rows(f"sum_of_{PREFIX}{name}", TABLE, of,
           lambda t, g: total[t, g] == pyo.quicksum(parts[t, k] for k in of[g]))  # fmt: skip


def _add_commitment(b: BlockBuilder, output: Any) -> None:
    """Commit the units of each group as a cluster. Only the first has an initial state."""
    case, groups = b.case, b.case.derived(vintage_groups)
    switched = case.column(TABLE, "committable")[groups.generator]
    count, ordered = len(switched) * bool(switched.any()), not case.count("transitions")
    on = b.variable(f"{PREFIX}on", count, lower=0)
    start, stop = (b.variable(PREFIX + n, count * ordered, lower=0) for n in ("start", "stop"))
    if not count:
        return
    units = CommittedUnits(
        b, name=VINTAGES, table="", members=np.flatnonzero(switched),
        generator=groups.generator.tolist(), share=(1.0 * (groups.number == 0)).tolist(),
        count=lambda t, k: b.m.component(f"{PREFIX}units")[t, k],
        on=on, start=start, stop=stop, output=output,
    )  # fmt: skip
    b.make_integer(on, units.members)
    commitment_logic.output_limits(units)
    _add_sums(b, "on", switched)
    if ordered:
        commitment_logic.up_and_down_times(units)
        commitment_logic.ramps(units)
        _add_sums(b, "start", switched)
        b.make_integer(start, np.flatnonzero(commitment.has_ramps(case)[groups.generator]))


def _add_ramps(b: BlockBuilder, output: Any) -> None:
    """Add the ramp limits of the groups that are not committable. The block is a whole period."""
    owner = b.case.derived(vintage_groups).generator

    def within(sign: int, most: Any) -> Any:
        return lambda t, k: sign * (output[t, k] - output[t - 1, k]) <= most[t, k]

    for name, sign in _RAMPS.items():
        if name in b.coefficients:
            rule = within(sign, b.m.component(PREFIX + name))
            b.rows(f"{PREFIX}{name}_limit", "", range(len(owner)), rule, Role.LAZY,
                   where=b.coefficients[name][:, owner])  # fmt: skip


def _add_energy_limits(b: BlockBuilder, output: Any) -> None:
    """Hold each group to its generator's max_mean_output over the period."""
    if "energy_weights" not in b.coefficients:
        return
    weights = b.coefficients["energy_weights"][:, b.case.derived(vintage_groups).generator]

    def within(_: int, k: int) -> Any:
        used = pyo.quicksum(w * output[t, k] for t, w in enumerate(weights[:, k].tolist()))
        return used <= b.m.component(f"{PREFIX}period_energy")[0, k]

    b.rows(f"{PREFIX}max_mean_output", "", np.flatnonzero(weights.any(axis=0)), within,
           Role.ELASTIC, steps=b.steps[-1:])  # fmt: skip


def _add_reserves(b: BlockBuilder, output: Any, way: str) -> None:
    """Share a generator's reserve among its groups, each within its own share and its own room."""
    case, owner = b.case, b.case.derived(vintage_groups).generator
    share, switched = case.column(TABLE, "reserve_share"), case.column(TABLE, "committable")[owner]
    name, holders = f"{PREFIX}generators_{way}", np.flatnonzero(share[owner])
    held, on = b.variable(name, len(owner), lower=0), b.m.component(f"{PREFIX}on")
    sign, edge, per_unit = (1, "available", "most") if way == "up" else (-1, "must_run", "least")
    most, limit = (b.m.component(PREFIX + own) for own in ("generators_reservable", edge))
    spinning = unit_mw(case, share)[owner].tolist()
    unit = unit_mw(case, b.coefficients[f"unit_{per_unit}"])[:, owner] if switched.any() else None

    def room(t: int, k: int) -> Any:
        if unit is not None and switched[k]:
            return held[t, k] <= sign * (unit.item(t, k) * on[t, k] - output[t, k])
        return held[t, k] <= sign * ((0 if limit is None else limit[t, k]) - output[t, k])

    b.rows(f"most_{name}", "", holders, lambda t, k: held[t, k] <= most[0, k])
    b.rows(f"room_of_{name}", "", holders, room)
    b.rows(f"spinning_{name}", "", holders[switched[holders]],
           lambda t, k: held[t, k] <= spinning[k] * on[t, k])  # fmt: skip
    _add_sums(b, f"generators_{way}", share[owner] > 0)
