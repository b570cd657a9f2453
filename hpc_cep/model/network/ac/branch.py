"""A line or circuit as a π-model behind an ideal transformer, which stands at its `from_bus`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from math import cos, hypot, radians, sin
from typing import Any

from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder
from hpc_cep.model.network import topology

PREFIX = {"lines": "line", "circuits": "circuit"}


@dataclass(frozen=True)
class Branch:
    """A branch's data, and its variables by step. A candidate's are all zero unless it is built."""

    b: BlockBuilder
    table: str
    row: int
    start: int
    stop: int
    r: float
    x: float
    charging: float
    tap: float
    shift: float

    @property
    def is_candidate(self) -> bool:
        return self.table == "circuits"

    @property
    def closed(self) -> Any:
        """1 for a line, and for a candidate the input that is 1 if it is built."""
        return self.b.m.closed[0, self.row] if self.is_candidate else 1.0

    @property
    def to_mw(self) -> float:
        """The MW that flow for a unit of angle or of voltage: 1 / |impedance|."""
        return 1 / (hypot(self.r, self.x) or 1.0)

    @cached_property
    def voltages(self) -> tuple[float, ...]:
        """The least and most voltage behind the transformer, and then at the far end, in p.u."""
        low, high = (self.b.case.column("buses", f"{side}_voltage_pu") for side in ("min", "max"))
        near = low[self.start] / self.tap, high[self.start] / self.tap
        return tuple(map(float, (*near, low[self.stop], high[self.stop])))

    def of(self, name: str, t: int) -> Any:
        """Return this branch's variable `line_<name>` or `circuit_<name>` in step t."""
        return self.b.m.component(f"{PREFIX[self.table]}_{name}")[t, self.row]

    def sending(self, t: int) -> Any:
        """Return the squared voltage at the from_bus, before the transformer."""
        return self.of("sending", t) if self.is_candidate else self.b.m.voltage[t, self.start]

    def near(self, t: int) -> Any:
        """Return the squared voltage at the sending end, behind the transformer."""
        return self.sending(t) / self.tap**2

    def far(self, t: int) -> Any:
        """Return the squared voltage at the to_bus."""
        return self.of("receiving", t) if self.is_candidate else self.b.m.voltage[t, self.stop]

    def current(self, t: int) -> Any:
        """Return the squared current in the series impedance."""
        return self.tap**2 * self.of("current", t)

    def product(self, t: int, turn: float = 0.0) -> tuple[Any, Any]:
        """Return the real and imaginary part of U · conj(V) · exp(j · turn), of its voltages."""
        p, q = self.of("flow", t), self.of("series_mvar", t)
        real, imaginary = self.near(t) - self.r * p - self.x * q, self.x * p - self.r * q
        if not turn:
            return real, imaginary
        return real * cos(turn) - imaginary * sin(turn), real * sin(turn) + imaginary * cos(turn)


def branches(b: BlockBuilder) -> list[Branch]:
    """Return the lines that are present in the block, and then all candidate circuits."""
    return [
        Branch(
            b, table, k, int(start), int(stop), r=own.resistance_pu, x=own.reactance_pu,
            charging=own.charging_pu, tap=own.tap, shift=radians(own.shift_deg),
        )
        for table in PREFIX
        for k, (own, start, stop) in enumerate(
            zip(b.case.rows(table), *topology.ends(b.case, table), strict=True)
        )
        if table == "circuits" or not b.coefficients["absent"][k]
    ]  # fmt: skip


def add_rows(
    name: str, among: Iterable[Branch], rule: Callable[[int, Branch], Any], role: Role = Role.HARD
) -> None:
    """Add `rule(step, branch)` as one family of rows for the lines, and one for the circuits."""
    among = list(among)

    def add(table: str) -> None:
        if own := {k.row: k for k in among if k.table == table}:
            among[0].b.rows(f"{table}_{name}", table, own, lambda t, k: rule(t, own[k]), role)

    for table in PREFIX:
        add(table)
