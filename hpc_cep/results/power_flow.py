"""Put a plan and its dispatch to a true AC power flow, by PYPOWER's Newton method."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.contingencies import branch_names
from hpc_cep.formats.matpower.columns import BRANCH, BUS, GEN
from hpc_cep.results import names
from hpc_cep.results.audit import operated, read_result
from hpc_cep.results.audit.operation import Operated
from hpc_cep.results.audit.plan import read_plan
from hpc_cep.results.export.snapshots import Snapshots

# What is let pass: a share of a rating, a voltage in p.u., and a share of an island's demand.
OVERLOAD, VOLTAGE, SHORTAGE = 0.01, 0.005, 0.001
_ROUNDS, _SETTLED_MW, _LEAST_IMPEDANCE, _MOST_SHOWN = 60, 1e-4, 1e-6, 20
_NEWTON = ppoption(VERBOSE=0, PF_MAX_IT=25)


@dataclass
class Findings:
    """`worst` has, for each thing that is wrong: by how much, in words, and in how many steps."""

    loading: float = 0.0
    lowest_pu: float = np.inf
    highest_pu: float = 0.0
    worst: dict[tuple[str, str], tuple[float, str, int]] = field(default_factory=dict)

    def note(self, kind: str, name: str, size: float, text: str) -> None:
        before, words, count = self.worst.get((kind, name), (-np.inf, "", 0))
        self.worst[kind, name] = *max((before, words), (size, text)), count + 1

    def faults(self) -> list[str]:
        found = [
            text + f", the worst of {count:,} steps" * (count > 1)
            for _, text, count in sorted(self.worst.values(), reverse=True)
        ]
        more = len(found) - _MOST_SHOWN
        return found[:_MOST_SHOWN] + [f"and {more:,} more"] * (more > 0)

    def line(self) -> str:
        if self.lowest_pu == np.inf:
            return "There is no line, so there is no AC power flow to run."
        return (
            f"An AC power flow holds in every step: loading is at most "
            f"{self.loading:.1%}, and voltages are from {self.lowest_pu:.3f} to "
            f"{self.highest_pu:.3f} p.u."
        )


def run_power_flows(folder: Path) -> Findings:
    case, found = read_result(folder)[0], Findings()
    for o in operated(case, read_plan(case, folder / names.PLAN)[0], folder):
        snapshots = Snapshots(o, np.arange(case.count("buses")))
        for step in range(case.count("steps")):
            for island in _islands(snapshots, step, case.settings.base_mva):
                _judge(island, o, step, found)
    return found


class _Island:
    """Generators hold their voltages while they can, and share the losses by their headroom."""

    def __init__(
        self, inside: Flags, bus: Floats, gen: Floats, branch: Floats, base: float
    ) -> None:
        self.buses, place, self._base = np.flatnonzero(inside), np.cumsum(inside) - 1, base
        self.branches = np.flatnonzero(
            inside[branch[:, 0].astype(int)] & (_of(branch, "BR_STATUS") > 0)
        )
        self.bus, self.branch, self._gen = (
            bus[inside],
            branch[self.branches],
            gen[inside[gen[:, 0].astype(int)]],
        )
        for ends in (self.bus[:, :1], self.branch[:, :2], self._gen[:, :1]):
            ends[:] = place[ends.astype(int)]
        solid = np.hypot(_of(self.branch, "BR_R"), _of(self.branch, "BR_X")) == 0
        _of(self.branch, "BR_X")[solid] = _LEAST_IMPEDANCE
        self._admittance, *self._ends = makeYbus(base, self.bus, self.branch)
        self.voltage = _of(self.bus, "VM").astype(complex)
        self.short_mw = self.short_mvar = 0.0

    def solve(self) -> bool:
        least, most, planned = map(self._by_bus, ("QMIN", "QMAX", "PG"))
        room = self._by_bus("PMAX") - planned, planned - self._by_bus("PMIN")
        demand = _of(self.bus, "PD") + 1j * _of(self.bus, "QD")
        holds, mvar, losses = most > least, least.copy(), 0.0
        self._start(planned - demand.real)
        for _ in range(_ROUNDS):
            reference, own = (
                int(((most - least) * holds).argmax()),
                room[int(losses < 0)].clip(min=0),
            )
            holds[reference] = True
            share = np.where(own.sum() > _SETTLED_MW, own, holds)
            given = planned + losses * share / share.sum() + 1j * mvar
            if (needed := self._newton(given - demand, reference, holds)) is None:
                return False
            needed += demand
            losses += (left := needed.real[reference] - given.real[reference])
            mvar = needed.imag.clip(least, most)
            beyond = holds & (abs(needed.imag - mvar) > _SETTLED_MW)
            if abs(left) > 1 + 0.1 * abs(losses):
                continue
            if beyond.any() and holds.sum() > 1:
                holds &= ~beyond | (beyond.sum() == holds.sum()) & (
                    np.arange(len(holds)) == reference
                )
            elif abs(left) <= _SETTLED_MW:
                self.short_mw = max(abs(losses) - room[int(losses < 0)].clip(min=0).sum(), 0.0)
                self.short_mvar = abs(needed.imag - mvar).sum()
                return True
        return False

    def loading(self) -> Floats:
        ends, rating = self.branch[:, :2].astype(int).T, _of(self.branch, "RATE_A")
        mva = [
            abs(self.voltage[at] * (y @ self.voltage))
            for at, y in zip(ends, self._ends, strict=True)
        ]
        return (
            self._base * np.max(mva, axis=0) / np.where(rating > 0, rating.clip(min=1e-3), np.inf)
        )

    def _by_bus(self, column: str) -> Floats:
        at = self._gen[:, 0].astype(int)
        return np.bincount(at, self._gen[:, GEN.index(column)], len(self.bus)).astype(float)

    def _start(self, net_mw: Floats) -> None:
        """From the angles of a DC flow, which allows for phase shifts."""
        ends, count = self.branch[:, :2].astype(int), len(self.branch)
        entries = np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), ends.ravel())
        incidence = sparse.csr_array(entries)[:, 1:]
        ease = 1 / np.hypot(_of(self.branch, "BR_R"), _of(self.branch, "BR_X"))
        pushed = (net_mw - net_mw.mean())[1:] / self._base
        pushed += (ease * np.radians(_of(self.branch, "SHIFT"))) @ incidence
        stiffness = sparse.csc_array(incidence.T @ sparse.diags_array(ease) @ incidence)
        self.voltage *= np.exp(1j * np.r_[0, spsolve(stiffness, pushed)])

    def _newton(self, net: Any, reference: int, holds: Flags) -> Any:
        """What each bus then gives the grid, in MVA."""
        others = np.setdiff1d(np.flatnonzero(holds), reference), np.flatnonzero(~holds)
        with warnings.catch_warnings(action="ignore"):
            self.voltage, converged, _ = newtonpf(
                self._admittance, net / self._base, self.voltage, [reference], *others, _NEWTON
            )
        return (
            self._base * self.voltage * (self._admittance @ self.voltage).conj()
            if converged
            else None
        )


def _of(table: Floats, column: str) -> Floats:
    return table[:, (BUS if column in BUS else BRANCH).index(column)]


def _islands(snapshots: Snapshots, step: int, base: float) -> Iterator[_Island]:
    label, tables = (
        snapshots.islands(step),
        (snapshots.bus(step), snapshots.gen(step), snapshots.branch(step)),
    )
    for own in np.flatnonzero(np.bincount(label) > 1):
        yield _Island(label == own, *tables, base)


def _judge(island: _Island, o: Operated, step: int, found: Findings) -> None:
    buses, when = o.case.column("buses", "name")[island.buses], o.when(step)
    grid = f"the grid at bus '{buses[0]}'"
    if not island.solve():
        found.note(
            "collapse", grid, np.inf, f"{grid} has no solution that Newton's method finds {when}"
        )
        return
    loading, pu = island.loading(), abs(island.voltage)
    found.loading = max(found.loading, loading.max())
    found.lowest_pu, found.highest_pu = (
        min(found.lowest_pu, pu.min()),
        max(found.highest_pu, pu.max()),
    )
    for k in np.flatnonzero(loading > 1 + OVERLOAD):
        name = o.case.derived(branch_names)[island.branches[k]]
        found.note(
            "overload", name, loading[k] - 1, f"'{name}' is loaded to {loading[k]:.1%} {when}"
        )
    low, high = _of(island.bus, "VMIN"), _of(island.bus, "VMAX")
    for n in np.flatnonzero((off := np.maximum(low - pu, pu - high)) > VOLTAGE):
        text = f"bus '{buses[n]}' is at {pu[n]:.3f} p.u., outside {low[n]:g} to {high[n]:g}, {when}"
        found.note("voltage", buses[n], off[n], text)
    demand = max(abs(_of(island.bus, "PD")).sum(), 1.0)
    for unit, short in (("MW", island.short_mw), ("Mvar", island.short_mvar)):
        if short > SHORTAGE * demand:
            text = f"{grid} needs {short:.4g} {unit} beyond its generators' limits {when}"
            found.note(unit, grid, short / demand, text)
