"""The built grid and its dispatch in each step, as MATPOWER's tables."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.contingencies import BRANCHES, branch_ends
from hpc_cep.case.reactive import is_ac
from hpc_cep.formats.matpower import columns
from hpc_cep.results.audit.ac import demand_mvar, mvar_limits
from hpc_cep.results.audit.operation import Operated

LOAD, GENERATING, REFERENCE = 1, 2, 3
_GEN_WIDTH = 21
Columns = dict[str, Any]
"""By MATPOWER's name: one value, one for each row, or one for each step and row."""


class Snapshots:
    """Buses have these `number`s. The branches are the lines and then all circuits."""

    def __init__(self, o: Operated, number: Ints) -> None:
        self._o, self._case, self._number = o, o.case, number

    def bus(self, step: int) -> Floats:
        """Each island's reference is its first bus with a generator, if it has one."""
        rows, at = self._table(columns.BUS, self._buses, step), self._case.buses_of("generators")
        kind, island = (
            np.where(np.isin(np.arange(len(rows)), at), GENERATING, LOAD),
            self.islands(step),
        )
        order = np.argsort(kind != GENERATING, kind="stable")
        kind[order[np.unique(island[order], return_index=True)[1]]] = REFERENCE
        rows[:, columns.BUS.index("BUS_TYPE")] = kind
        return rows

    def gen(self, step: int) -> Floats:
        rows = self._table(columns.GEN, self._generators, step)
        return np.pad(rows, ((0, 0), (0, _GEN_WIDTH - rows.shape[1])))

    def branch(self, step: int) -> Floats:
        return np.vstack([self._table(columns.BRANCH, own, step) for own in self._branches])

    def islands(self, step: int) -> Ints:
        closed = np.concatenate([own["BR_STATUS"][step] for own in self._branches])
        ends, count = tuple(end[closed] for end in branch_ends(self._case)), len(self._number)
        graph = sparse.coo_array((np.ones(closed.sum()), ends), shape=(count, count))
        return np.asarray(csgraph.connected_components(graph, directed=False)[1])

    def _table(self, names: list[str], own: Columns, step: int) -> Floats:
        values = (np.asarray(own.get(name, 0.0), float) for name in names)
        return np.column_stack(np.broadcast_arrays(*(v[step] if v.ndim > 1 else v for v in values)))

    @cached_property
    def _voltage(self) -> Floats:
        return self._o.voltage_pu() if is_ac(self._case) else self._bus("set_voltage_pu")

    def _bus(self, column: str) -> Floats:
        return self._case.column("buses", column)

    @cached_property
    def _buses(self) -> Columns:
        """A bus's demand is whatever its generators and branches leave there, but for its shunt."""
        o, case = self._o, self._case
        demand = -(self._bus("shunt_mw") * o.voltage_pu() ** 2).T
        np.add.at(demand, case.buses_of("generators"), self._generators["PG"].T)
        for table in BRANCHES:
            np.add.at(demand, case.positions(table, "from_bus"), -o.datasets[f"{table}/flow_mw"].T)
            np.add.at(demand, case.positions(table, "to_bus"), o.delivered_mw(table).T)
        return {
            "BUS_I": self._number, "PD": demand.T.round(9), "QD": demand_mvar(o),
            "GS": self._bus("shunt_mw"), "BS": self._bus("shunt_mvar"), "BUS_AREA": 1, "ZONE": 1,
            "VM": self._voltage, "BASE_KV": np.nan_to_num(self._bus("voltage_kv")),
            "VMAX": self._bus("max_voltage_pu"), "VMIN": self._bus("min_voltage_pu"),
        }  # fmt: skip

    @cached_property
    def _generators(self) -> Columns:
        o, case, at = self._o, self._case, self._case.buses_of("generators")
        injection, (least, most) = case.column("generators", "injection"), mvar_limits(o)
        size = o.running_mw("generators") * injection
        limits = [size * o.series("generators", c) for c in ("min_output", "availability")]
        return {
            "GEN_BUS": self._number[at], "PG": o.datasets["generators/output_mw"] * injection,
            "QG": o.datasets["generators/output_mvar"], "QMAX": most, "QMIN": least,
            "VG": self._voltage[..., at], "MBASE": case.settings.base_mva, "GEN_STATUS": 1,
            "PMAX": np.max(limits, axis=0), "PMIN": np.min(limits, axis=0),
        }  # fmt: skip

    @cached_property
    def _branches(self) -> list[Columns]:
        return list(map(self._branch_columns, BRANCHES))

    def _branch_columns(self, table: str) -> Columns:
        """To MATPOWER, a rating of 0 is no limit, and a tap of 0 is no transformer."""
        o, own = self._o, self._case.tables[table]
        limit, tap = o.branch_limits(table), own["tap"].to_numpy()
        start, stop = (self._number[self._case.positions(table, e)] for e in ("from_bus", "to_bus"))
        return {
            "F_BUS": start, "T_BUS": stop, "BR_R": own["resistance_pu"],
            "BR_X": own["reactance_pu"], "BR_B": own["charging_pu"],
            "RATE_A": np.where(np.isinf(limit), 0, limit.clip(1e-9)),
            "TAP": np.where(tap == 1, 0, tap), "SHIFT": own["shift_deg"],
            "BR_STATUS": o.in_service(table), "ANGMIN": own["min_angle_deg"].fillna(-360),
            "ANGMAX": own["max_angle_deg"].fillna(360),
        }  # fmt: skip
