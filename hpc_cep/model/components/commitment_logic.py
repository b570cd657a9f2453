"""The rows of unit commitment: output limits, minimum up and down times, and ramps."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.commitment import RAMPS, is_sized_by_plan, most_units, unit_size, usable_unit_size
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, Rule


@dataclass(frozen=True)
class CommittedUnits:
    """Unit commitment variables, by step and member. A member is a cluster, or one unit of it.

    For each member, `generator` is its row in that table, `count` its number of units, and `share`
    its part of that generator's commitment and output before the block.
    """

    b: BlockBuilder
    name: str
    table: str
    members: Ints
    generator: list[int]
    share: list[float]
    count: Rule
    on: Any
    start: Any
    stop: Any
    output: Any

    def rows(self, name: str, rule: Rule, role: Role = Role.HARD, where: Any = None) -> None:
        """Add a family of rows for all members, or only `where`, by step and generator."""
        where = None if where is None else where[:, self.generator]
        self.b.rows(f"{self.name}_{name}", self.table, self.members, rule, role, where=where)

    def by_step(self, mw: Floats) -> list[list[float]]:
        """Return values by step and generator as values by step and member."""
        return mw[:, self.generator].tolist()

    def mw(self, k: int, units: Any) -> Any:
        """Scale a count of member k's units to MW, since all rows' slack has one penalty."""
        sizes = (self.b.case.derived(each) for each in (unit_size, usable_unit_size))
        return float(min(size[self.generator[k]] for size in sizes)) * units

    def before(self, variable: Any, history: str, t: int, k: int) -> Any:
        """Return a variable's value in the step before t: cyclic, or else from `history`."""
        if t or self.is_cyclic(k):
            return variable[self.b.steps[t - 1], k]
        return self.share[k] * self.b.m.component(history)[0, self.generator[k]]

    def is_cyclic(self, k: int) -> bool:
        """Return whether member k has no initial state, so that its period wraps around."""
        return bool(np.isnan(self.b.case.column("generators", "initial_steps")[self.generator[k]]))

    def recent(self, switch: str, t: int, k: int) -> Any:
        """Sum the starts or stops whose minimum time covers step t, even beyond the block."""
        variable, column = (self.start, "up") if switch == "starts" else (self.stop, "down")
        g, last = self.generator[k], len(self.b.steps)
        length = max(int(self.b.case.column("generators", f"min_{column}_steps")[g]), 1)
        if self.is_cyclic(k):
            times = Counter(step % last for step in range(t - length + 1, t + 1))
            return pyo.quicksum(n * variable[step, k] for step, n in times.items())
        own = pyo.quicksum(variable[s, k] for s in range(max(t - length + 1, 0), min(t + 1, last)))
        if t >= length - 1:
            return own
        return own + self.share[k] * self.b.m.component(f"recent_{switch}")[t, g]


def unit_mw(case: Case, shares: Floats, exact: Flags | bool = False) -> Floats:
    """Return `shares` of each generator's unit in MW, capped at what is usable unless `exact`."""
    most = np.where(exact, np.inf, case.derived(usable_unit_size))
    return (shares * case.derived(unit_size)).clip(-most, most)


def widest_change(case: Case) -> Floats:
    """Return, by generator, a share of a unit that no change of its output can exceed."""
    highest = case.extremes("generators", "availability")[1].clip(min=1)
    return highest - case.extremes("generators", "min_output")[0].clip(max=0)


def least_output(b: BlockBuilder) -> Callable[[int, int, Any], Any]:
    """Return the minimum output as a function of the step, the generator and its units on.

    For a unit whose size the plan chooses, that is min_output · (size − largest size · (1 − on)).
    """
    share, sized = b.coefficients["unit_least"], is_sized_by_plan(b.case)
    least = unit_mw(b.case, share, exact=sized).tolist()

    def lowest(t: int, g: int, on: Any) -> Any:
        if sized[g]:
            return float(share[t, g]) * b.m.chosen_size[0, g] - least[t][g] * (1 - on)
        return least[t][g] * on

    return lowest


def output_limits(u: CommittedUnits) -> None:
    """Add the rows on ≤ units, and min_output · size · on ≤ output ≤ availability · size · on."""
    least, most = least_output(u.b), u.by_step(unit_mw(u.b.case, u.b.coefficients["unit_most"]))
    u.rows("most_units", lambda t, k: u.on[t, k] <= u.count(t, k))
    u.rows("most_running", lambda t, k: u.output[t, k] <= most[t][k] * u.on[t, k])
    u.rows("least_running", lambda t, k: u.output[t, k] >= least(t, u.generator[k], u.on[t, k]))


def up_and_down_times(u: CommittedUnits) -> None:
    """Add the rows on − on before = start − stop, recent starts ≤ on, and recent stops ≤ off."""

    def switching(t: int, k: int) -> Any:
        change = u.on[t, k] - u.before(u.on, "on_before", t, k)
        return u.mw(k, change - u.start[t, k] + u.stop[t, k]) == 0

    def up(t: int, k: int) -> Any:
        return u.mw(k, u.recent("starts", t, k) - u.on[t, k]) <= 0

    def down(t: int, k: int) -> Any:
        return u.mw(k, u.on[t, k] + u.recent("stops", t, k) - u.count(t, k)) <= 0

    for name, rule in (("switching", switching), ("min_up_time", up), ("min_down_time", down)):
        u.rows(name, rule, Role.ELASTIC)


def ramps(u: CommittedUnits) -> None:
    """Add the rows rise ≤ ramp_up · (on − start) + start_ramp · start, and likewise for a fall."""
    case, sized = u.b.case, is_sized_by_plan(u.b.case)
    # In PyPSA's rows for several units, terms of both signs must cancel exactly.
    exact = case.settings.pypsa_ramps & (most_units(case) > 1)

    def within(way: str) -> Rule:
        shares = [u.b.coefficients[column] for column in RAMPS[way]]
        shares.append((shares[1] - shares[0]) * case.settings.pypsa_ramps)
        running, switching, withheld = (u.by_step(unit_mw(case, own, exact)) for own in shares)
        own, other = (u.start, u.stop) if way == "up" else (u.stop, u.start)

        def row(t: int, k: int) -> Any:
            most = running[t][k] * (u.on[t, k] - u.start[t, k]) + switching[t][k] * own[t, k]
            return _output_change(u, way, t, k) <= most - withheld[t][k] * other[t, k]

        return row

    for way, (running, switching) in RAMPS.items():
        limited = u.b.coefficients[f"limited_{way}"]
        u.rows(f"unit_ramp_{way}", within(way), Role.ELASTIC, limited & ~sized)
        for column, switches in ((running, False), (switching, True)):
            rule = _ramp_of_chosen_size(u, way, column, switches)
            u.rows(f"{column}_of_chosen_size", rule, Role.ELASTIC, limited & sized)


def _output_change(u: CommittedUnits, way: str, t: int, k: int) -> Any:
    """Return member k's rise in output into step t, or its fall if `way` is "down"."""
    rise = u.output[t, k] - u.before(u.output, "output_before", t, k)
    return rise if way == "up" else -rise


def _ramp_of_chosen_size(u: CommittedUnits, way: str, column: str, switches: bool) -> Rule:
    """Return the big-M ramp rule, change ≤ share · size, for a unit whose size the plan chooses.

    `column` names the share, and `way` is "up" or "down". If `switches`, the rule binds only in
    steps in which the unit starts (up) or stops (down). Otherwise it binds only in the other steps.
    """
    share, switch = u.b.coefficients[column], u.start if way == "up" else u.stop
    widest = unit_mw(u.b.case, widest_change(u.b.case)).tolist()

    def row(t: int, k: int) -> Any:
        g, lifted = u.generator[k], 1 - switch[t, k] if switches else switch[t, k]
        most = float(share[t, g]) * u.b.m.chosen_size[0, g] + widest[g] * lifted
        return _output_change(u, way, t, k) <= most

    return row
