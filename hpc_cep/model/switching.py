"""The rows that bind some units' being on, their starts and stops, and their output."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from hpc_cep.arrays import Ints
from hpc_cep.case.commitment import RAMPS, unit_size
from hpc_cep.model.feature import Builder, Role

Rule = Callable[[int, int], Any]


@dataclass(frozen=True)
class Switched:
    """Variables by step and member. A member is all the units of its `generator`, or just one.

    It has `count` units, and this `share` of what its generator did before the block.
    """

    b: Builder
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
        """`where` is by step and generator."""
        where = None if where is None else where[:, self.generator]
        self.b.rows(f"{self.name}_{name}", self.table, self.members, rule, role, where=where)

    def by_step(self, coefficient: str) -> list[list[float]]:
        """In MW of one unit, by step and member."""
        return (self.b.coefficients[coefficient] * unit_size(self.b.case))[
            :, self.generator
        ].tolist()

    def mw(self, k: int, units: Any) -> Any:
        """Slack has one price, so a row that may need it is in MW like all others."""
        return float(self.b.case.derived(unit_size)[self.generator[k]]) * units

    def before(self, variable: Any, history: str, t: int, k: int) -> Any:
        if t or self.is_cyclic(k):
            return variable[self.b.steps[t - 1], k]
        return self.share[k] * self.b.m.component(history)[0, self.generator[k]]

    def is_cyclic(self, k: int) -> bool:
        return bool(np.isnan(self.b.case.column("generators", "initial_steps")[self.generator[k]]))

    def recent(self, switch: str, t: int, k: int) -> Any:
        """The starts or stops that still bind a unit in step t, which may lie beyond the block."""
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


def output_limits(u: Switched) -> None:
    """min_output · size · on ≤ output ≤ availability · size · on"""
    least, most = u.by_step("unit_least"), u.by_step("unit_most")
    u.rows("most_units", lambda t, k: u.on[t, k] <= u.count(t, k))
    u.rows("most_running", lambda t, k: u.output[t, k] <= most[t][k] * u.on[t, k])
    u.rows("least_running", lambda t, k: u.output[t, k] >= least[t][k] * u.on[t, k])


def up_and_down_times(u: Switched) -> None:
    """on − on before = start − stop, recent starts ≤ on, and recent stops ≤ off"""

    def switching(t: int, k: int) -> Any:
        change = u.on[t, k] - u.before(u.on, "on_before", t, k)
        return u.mw(k, change - u.start[t, k] + u.stop[t, k]) == 0

    def up(t: int, k: int) -> Any:
        return u.mw(k, u.recent("starts", t, k) - u.on[t, k]) <= 0

    def down(t: int, k: int) -> Any:
        return u.mw(k, u.on[t, k] + u.recent("stops", t, k) - u.count(t, k)) <= 0

    for name, rule in (("switching", switching), ("min_up_time", up), ("min_down_time", down)):
        u.rows(name, rule, Role.ELASTIC)


def ramps(u: Switched) -> None:
    """rise ≤ ramp_up · (on − start) + start_ramp · start, and likewise for a fall"""

    def within(way: str) -> Rule:
        running, switching = map(u.by_step, RAMPS[way])
        sign, own, other = (1, u.start, u.stop) if way == "up" else (-1, u.stop, u.start)

        def row(t: int, k: int) -> Any:
            most = running[t][k] * (u.on[t, k] - u.start[t, k]) + switching[t][k] * own[t, k]
            if u.b.case.settings.pypsa_ramps:
                most -= (switching[t][k] - running[t][k]) * other[t, k]
            return sign * (u.output[t, k] - u.before(u.output, "output_before", t, k)) <= most

        return row

    for way in RAMPS:
        u.rows(f"ramp_{way}", within(way), Role.ELASTIC, u.b.coefficients[f"limited_{way}"])
