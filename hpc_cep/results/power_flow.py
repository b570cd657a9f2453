"""Check a plan and its dispatch with a full AC power flow, by PYPOWER's Newton method."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.case import Case
from hpc_cep.case.contingencies import branch_names
from hpc_cep.formats.matpower.columns import BRANCH, BUS, GEN
from hpc_cep.results import names
from hpc_cep.results.audit import read_result
from hpc_cep.results.audit.operation import ScenarioOperation
from hpc_cep.results.audit.plan import Plan, read_plan
from hpc_cep.results.audit.shares import ALONE, Readers, Share
from hpc_cep.results.audit.stored import stored_operation
from hpc_cep.results.export.snapshots import MatpowerTables

# The tolerances: a share of a rating, a voltage in p.u., and a share of an island's demand.
OVERLOAD, VOLTAGE, SHORTAGE = 0.01, 0.005, 0.001
_ROUNDS, _SETTLED_MW, _LEAST_IMPEDANCE, _MOST_SHOWN = 60, 1e-4, 1e-6, 20
_NEWTON = ppoption(VERBOSE=0, PF_MAX_IT=25)


@dataclass
class PowerFlowCheck:
    """The extreme loading and voltages over all AC power flows, and the violations found.

    `worst` maps a violation's kind and place to its largest size, its message and a count of steps.
    """

    loading: float = 0.0
    lowest_pu: float = np.inf
    highest_pu: float = 0.0
    worst: dict[tuple[str, str], tuple[float, str, int]] = field(default_factory=dict)

    def note(self, kind: str, name: str, size: float, text: str, steps: int = 1) -> None:
        """Count some steps' violations at `name`, and keep the `text` if it is the worst so far."""
        before, words, count = self.worst.get((kind, name), (-np.inf, "", 0))
        self.worst[kind, name] = *max((before, words), (size, text)), count + steps

    def faults(self) -> list[str]:
        """Return the messages of the worst violations, the largest first."""
        found = [
            text + f", the worst of {count:,} steps" * (count > 1)
            for _, text, count in sorted(self.worst.values(), reverse=True)
        ]
        more = len(found) - _MOST_SHOWN
        return found[:_MOST_SHOWN] + [f"and {more:,} more"] * (more > 0)

    def line(self) -> str:
        """Return the sentence that reports loading and voltages when nothing is violated."""
        if self.lowest_pu == np.inf:
            return "There is no line, so there is no AC power flow to run."
        return (
            f"An AC power flow holds in every step: loading is at most "
            f"{self.loading:.1%}, and voltages are from {self.lowest_pu:.3f} to "
            f"{self.highest_pu:.3f} p.u."
        )


def run_power_flows(folder: Path, readers: Readers = ALONE) -> PowerFlowCheck:
    """Run an AC power flow on each island in each step and scenario of a run."""
    case = read_result(folder, readers=readers)[0]
    work = partial(_check_share, folder.absolute(), read_plan(case, folder / names.PLAN)[0])
    return readers.share(case, case.count("scenarios") * case.count("steps"), work, _joined)


def _check_share(folder: Path, plan: Plan, case: Case, share: Share) -> PowerFlowCheck:
    found = PowerFlowCheck()
    with stored_operation(case, plan, folder) as stored:
        for o in starmap(stored.read, share.steps(case)):
            tables = MatpowerTables(o, np.arange(case.count("buses")))
            for step in range(len(o.span)):
                for island in _islands(tables, step, case.settings.base_mva):
                    _check_island(island, o, step, found)
    return found


def _joined(parts: list[PowerFlowCheck]) -> PowerFlowCheck:
    whole = PowerFlowCheck(
        max(own.loading for own in parts),
        min(own.lowest_pu for own in parts),
        max(own.highest_pu for own in parts),
    )
    for (kind, name), violation in (item for own in parts for item in own.worst.items()):
        whole.note(kind, name, *violation)
    return whole


class _Island:
    """The AC power flow problem of one connected part of the grid in one step.

    Generators hold their voltages while they can, and share the losses by their headroom.
    """

    def __init__(
        self, inside: Flags, bus: Floats, gen: Floats, branch: Floats, base: float
    ) -> None:
        """Cut MATPOWER's tables down to the buses `inside`, and build their admittance matrix.

        Only branches in service are kept, and one with no impedance gets a tiny reactance.
        """
        self.buses, place, self._base = np.flatnonzero(inside), np.cumsum(inside) - 1, base
        closed = _column(branch, "BR_STATUS") > 0
        self.branches = np.flatnonzero(inside[branch[:, 0].astype(int)] & closed)
        self.bus, self.branch = bus[inside], branch[self.branches]
        self._gen = gen[inside[gen[:, 0].astype(int)]]
        for ends in (self.bus[:, :1], self.branch[:, :2], self._gen[:, :1]):
            ends[:] = place[ends.astype(int)]
        solid = np.hypot(_column(self.branch, "BR_R"), _column(self.branch, "BR_X")) == 0
        _column(self.branch, "BR_X")[solid] = _LEAST_IMPEDANCE
        self._admittance, *self._ends = makeYbus(base, self.bus, self.branch)
        self.voltage = _column(self.bus, "VM").astype(complex)
        self.short_mw = self.short_mvar = 0.0

    def solve(self) -> bool:
        """Solve the power flow with distributed slack and Mvar limits. Return False on failure."""
        least, most, planned = map(self._sum_gen_by_bus, ("QMIN", "QMAX", "PG"))
        room = self._sum_gen_by_bus("PMAX") - planned, planned - self._sum_gen_by_bus("PMIN")
        demand = _column(self.bus, "PD") + 1j * _column(self.bus, "QD")
        holds, mvar, losses = most > least, least.copy(), 0.0
        self._set_initial_angles(planned - demand.real)
        for _ in range(_ROUNDS):
            reference = int(((most - least) * holds).argmax())
            own = room[int(losses < 0)].clip(min=0)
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
                is_reference = np.arange(len(holds)) == reference
                holds &= ~beyond | (beyond.sum() == holds.sum()) & is_reference
            elif abs(left) <= _SETTLED_MW:
                self.short_mw = max(abs(losses) - room[int(losses < 0)].clip(min=0).sum(), 0.0)
                self.short_mvar = abs(needed.imag - mvar).sum()
                return True
        return False

    def loading(self) -> Floats:
        """Return each branch's MVA, at its more loaded end, as a share of its rating."""
        ends, rating = self.branch[:, :2].astype(int).T, _column(self.branch, "RATE_A")
        v = self.voltage
        mva = [abs(v[at] * (y @ v)) for at, y in zip(ends, self._ends, strict=True)]
        limit = np.where(rating > 0, rating.clip(min=1e-3), np.inf)
        return self._base * np.max(mva, axis=0) / limit

    def _sum_gen_by_bus(self, column: str) -> Floats:
        at = self._gen[:, 0].astype(int)
        return np.bincount(at, self._gen[:, GEN.index(column)], len(self.bus)).astype(float)

    def _set_initial_angles(self, net_mw: Floats) -> None:
        """Start the voltages at the angles of a DC flow, which allows for phase shifts."""
        ends, count = self.branch[:, :2].astype(int), len(self.branch)
        entries = np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), ends.ravel())
        incidence = sparse.csr_array(entries)[:, 1:]
        susceptance = 1 / np.hypot(_column(self.branch, "BR_R"), _column(self.branch, "BR_X"))
        pushed = (net_mw - net_mw.mean())[1:] / self._base
        pushed += (susceptance * np.radians(_column(self.branch, "SHIFT"))) @ incidence
        laplacian = sparse.csc_array(incidence.T @ sparse.diags_array(susceptance) @ incidence)
        self.voltage *= np.exp(1j * np.r_[0, spsolve(laplacian, pushed)])

    def _newton(self, net: Any, reference: int, holds: Flags) -> Any:
        """Run Newton's method, with PV buses where `holds`; return MVA injections, or None."""
        others = np.setdiff1d(np.flatnonzero(holds), reference), np.flatnonzero(~holds)
        with warnings.catch_warnings(action="ignore"):
            self.voltage, converged, _ = newtonpf(
                self._admittance, net / self._base, self.voltage, [reference], *others, _NEWTON
            )
        if not converged:
            return None
        return self._base * self.voltage * (self._admittance @ self.voltage).conj()


def _column(table: Floats, column: str) -> Floats:
    """Return a view of the named column of a MATPOWER bus or branch table."""
    return table[:, (BUS if column in BUS else BRANCH).index(column)]


def _islands(tables: MatpowerTables, step: int, base: float) -> Iterator[_Island]:
    """Yield the power flow problem of each island that has more than one bus."""
    label = tables.islands(step)
    bus, gen, branch = tables.bus(step), tables.gen(step), tables.branch(step)
    for own in np.flatnonzero(np.bincount(label) > 1):
        yield _Island(label == own, bus, gen, branch, base)


def _check_island(island: _Island, o: ScenarioOperation, step: int, found: PowerFlowCheck) -> None:
    """Solve an island's power flow, and add its extremes and any violations to `found`."""
    buses, when = o.case.column("buses", "name")[island.buses], o.when(step)
    grid = f"the grid at bus '{buses[0]}'"
    if not island.solve():
        text = f"{grid} has no solution that Newton's method finds {when}"
        found.note("collapse", grid, np.inf, text)
        return
    loading, pu = island.loading(), abs(island.voltage)
    found.loading = max(found.loading, loading.max())
    found.lowest_pu = min(found.lowest_pu, pu.min())
    found.highest_pu = max(found.highest_pu, pu.max())
    for k in np.flatnonzero(loading > 1 + OVERLOAD):
        name = o.case.derived(branch_names)[island.branches[k]]
        text = f"'{name}' is loaded to {loading[k]:.1%} {when}"
        found.note("overload", name, loading[k] - 1, text)
    low, high = _column(island.bus, "VMIN"), _column(island.bus, "VMAX")
    for n in np.flatnonzero((off := np.maximum(low - pu, pu - high)) > VOLTAGE):
        text = f"bus '{buses[n]}' is at {pu[n]:.3f} p.u., outside {low[n]:g} to {high[n]:g}, {when}"
        found.note("voltage", buses[n], off[n], text)
    demand = max(abs(_column(island.bus, "PD")).sum(), 1.0)
    for unit, short in (("MW", island.short_mw), ("Mvar", island.short_mvar)):
        if short > SHORTAGE * demand:
            text = f"{grid} needs {short:.4g} {unit} beyond its generators' limits {when}"
            found.note(unit, grid, short / demand, text)
