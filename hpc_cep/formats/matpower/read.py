"""A MATPOWER case as one hour of its DC optimal power flow, with PowerModels' `ne_branch`."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, isfinite, isnan, nan
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array

from hpc_cep.case.draft import Draft
from hpc_cep.case.reactive import UNLIMITED_MVAR
from hpc_cep.errors import InputError, refuse
from hpc_cep.formats.matpower import columns
from hpc_cep.formats.matpower.script import Script, parse_script
from hpc_cep.formats.text import read_text

# Fields that add to the optimisation, in MATPOWER or in PowerModels.
_UNSUPPORTED = {
    "A", "l", "u", "N", "fparm", "H", "Cw", "z0", "zl", "zu", "userfcn", "user_constraints",
    "reserves", "if", "softlims", "storage", "switch", "busdc", "convdc", "branchdc",
}  # fmt: skip
_REFERENCE, _ISOLATED = 3, 4
_PIECEWISE, _POLYNOMIAL = 1, 2


@dataclass(frozen=True)
class _Row:
    number: int
    origin: str
    values: list[float]
    position: dict[str, int]

    def __getitem__(self, column: str) -> float:
        at = self.position.get(column, len(self.values))
        if at >= len(self.values):
            if column in ("ANGMIN", "ANGMAX", "LOSS0", "LOSS1"):
                return 0.0
            raise InputError(f"{self.origin}, column {column}: the row is too short to have it")
        if self.values[at] != self.values[at]:
            raise InputError(f"{self.origin}, column {column}: NaN is not a value")
        return self.values[at]

    def ac(self, column: str, positive: bool = False) -> float | None:
        """A file that is meant for DC flow may have anything there, or nothing."""
        at = self.position.get(column, len(self.values))
        value = self.values[at] if at < len(self.values) else nan
        if positive and not 0 < value < inf:
            return None
        return None if isnan(value) else value

    def bus(self, column: str) -> str:
        return f"{self[column]:.15g}"


def read(path: Path, draft: Draft) -> None:
    script = parse_script(read_text(path, draft.notes, only_ascii_matters=True), path)
    faults = [
        f"{path}: mpc.{n} is missing"
        for n in ("baseMVA", "bus", "gen", "branch")
        if n not in script.fields
    ]
    faults += [
        f"{path}, line {script.lines[name][0]}: mpc.{name} is not supported"
        for name, value in script.fields.items()
        if name.split(".")[0] in _UNSUPPORTED and value.size
    ]
    refuse(faults)
    base = script.fields["baseMVA"]
    if base.size != 1 or not 0 < base.item() < inf:
        raise InputError(f"{path}: mpc.baseMVA must be one number above 0")
    draft.settings["base_mva"] = base.item()
    reader = _Reader(script, path, draft)
    reader.buses()
    reader.branches()
    reader.dc_lines()
    reader.generators()
    reader.refuse_second_references()


class _Reader:
    def __init__(self, script: Script, path: Path, draft: Draft) -> None:
        self.script, self.path, self.draft = script, path, draft
        self.isolated: set[str] = set()
        self.references: list[_Row] = []

    def rows(self, table: str, names: list[str]) -> list[_Row]:
        if table not in self.script.fields:
            return []
        position = {name: at for at, name in enumerate(self.script.column_names.get(table, names))}
        values, lines = self.script.fields[table].tolist(), self.script.lines[table]
        return [
            _Row(k + 1, f"{self.path}, line {lines[k]} (mpc.{table} row {k + 1})", row, position)
            for k, row in enumerate(values)
        ]

    def in_service(self, table: str, names: list[str]) -> Iterator[tuple[_Row, dict[str, Any]]]:
        for row in self.rows(table, names):
            ends = {"from_bus": row.bus("F_BUS"), "to_bus": row.bus("T_BUS")}
            if row["BR_STATUS"] > 0 and not self.isolated & set(ends.values()):
                yield row, {"name": f"{table} {row.number}", **ends}

    def buses(self) -> None:
        units = (row for row in self.rows("gen", columns.GEN) if row["GEN_STATUS"] > 0)
        held = {row.bus("GEN_BUS"): row.ac("VG", positive=True) for row in units}
        for row in self.rows("bus", columns.BUS):
            name = row.bus("BUS_I")
            if row["BUS_TYPE"] == _ISOLATED:
                self.isolated.add(name)
                continue
            if row["BUS_TYPE"] == _REFERENCE:
                self.references.append(row)
            mvar = row.ac("QD") or 0.0
            self.draft.add(
                "buses", row.origin, name=name, area=row.bus("BUS_AREA"),
                voltage_kv=row["BASE_KV"] or None, demand_mvar=0.0 if row["PD"] else mvar,
                shunt_mw=row["GS"], shunt_mvar=row.ac("BS"), set_voltage_pu=held.get(name),
                min_voltage_pu=row.ac("VMIN", positive=True),
                max_voltage_pu=row.ac("VMAX", positive=True),
            )  # fmt: skip
            for label, column, drawn in (("load", "PD", mvar), ("shunt", "GS", 0.0)):
                if row[column]:
                    own = {"demand_mw": row[column], "mvar_per_mw": drawn / row[column]}
                    self.draft.add("loads", row.origin, name=f"{label} {name}", bus=name, **own)

    def branches(self) -> None:
        for row, ends in self.in_service("branch", columns.BRANCH):
            self.draft.add(
                "lines", row.origin, **ends, **_physics(row), transformer=row["TAP"] != 0
            )
        for row, ends in self.in_service("ne_branch", columns.NE_BRANCH):
            self.draft.add(
                "circuits", row.origin, **ends, **_physics(row), cost=row["CONSTRUCTION_COST"]
            )

    def dc_lines(self) -> None:
        costs = self.rows("dclinecost", columns.COST)
        for row, ends in self.in_service("dcline", columns.DCLINE):
            self.draft.notes.append(
                "mpc.dcline is modelled, as it is after MATPOWER's toggle_dcline."
            )
            size, least, most = _as_shares(row["PMIN"], row["PMAX"])
            cost = _polynomial(costs[row.number - 1]) if row.number <= len(costs) else {}
            constant = self.draft.settings.get("constant_cost", 0.0) + cost.pop(
                "constant_cost", 0.0
            )
            self.draft.settings["constant_cost"] = constant
            self.draft.add("links", row.origin, **ends, **cost, capacity_mw=size, min_flow=least,
                           max_flow=most, efficiency=1 - row["LOSS1"])  # fmt: skip
            if row["LOSS0"]:
                self.draft.add("loads", row.origin, name=f"{ends['name']} losses",
                               bus=ends["to_bus"], demand_mw=row["LOSS0"])  # fmt: skip

    def generators(self) -> None:
        units, costs = self.rows("gen", columns.GEN), self.rows("gencost", columns.COST)
        if costs and len(costs) not in (len(units), 2 * len(units)):
            raise InputError(
                f"{costs[-1].origin}: there are {len(costs)} cost rows for {len(units)} generators"
            )
        if not costs:
            self.draft.notes.append("The case has no mpc.gencost, so generation costs nothing.")
        # No unit can give or take more than all else together, so that stands in for Inf.
        reach = sum(
            abs(load["demand_mw"]) for load in self.draft.rows["loads"] if "demand_mw" in load
        )
        reach += sum(abs(v) for row in units for v in (row["PMIN"], row["PMAX"]) if isfinite(v))
        reach += sum(link.get("capacity_mw", 0.0) for link in self.draft.rows["links"])
        open_below = any(row["PMIN"] == -inf for row in units)
        for row in units:
            if row["GEN_STATUS"] <= 0 or row.bus("GEN_BUS") in self.isolated:
                continue
            most = row["PMAX"] if open_below else min(row["PMAX"], reach)
            size, least, most = _as_shares(row["PMIN"], most)
            name, cost = f"gen {row.number}", {}
            if costs and costs[row.number - 1]["MODEL"] == _PIECEWISE:
                self._curve(name, costs[row.number - 1])
            elif costs:
                cost = _polynomial(costs[row.number - 1])
            absorbs = -UNLIMITED_MVAR if row.ac("QMIN") == -inf else row.ac("QMIN")
            self.draft.add("generators", row.origin, name=name, bus=row.bus("GEN_BUS"), **cost,
                           capacity_mw=size, min_output=least, availability=most,
                           min_mvar=absorbs, max_mvar=row.ac("QMAX"))  # fmt: skip

    def refuse_second_references(self) -> None:
        """MATPOWER holds each reference bus at its angle, which ties two of one island."""
        if len(self.references) < 2 or self.draft.faults:
            return
        at = {bus["name"]: k for k, bus in enumerate(self.draft.rows["buses"])}
        pairs = np.array(
            [[at.get(b[e], 0) for b in self.draft.rows["lines"]] for e in ("from_bus", "to_bus")],
            int,
        )
        graph = csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(at), len(at)))
        island, first = csgraph.connected_components(graph, directed=False)[1], {}  # type: ignore[var-annotated]
        for row in self.references:
            if first.setdefault(island[at[row.bus("BUS_I")]], row) is not row:
                raise InputError(
                    f"{row.origin}, column BUS_TYPE: a second reference bus in one island "
                    "is not supported"
                )

    def _curve(self, name: str, row: _Row) -> None:
        points = _coefficients(row, 2)
        for mw, cost in zip(points[::2], points[1::2], strict=True):
            self.draft.add("cost_curves", row.origin, generator=name, output_mw=mw, cost=cost)


def _physics(row: _Row) -> dict[str, float | None]:
    """A rating or tap of 0 means none, as do angle limits that are both 0 or at 360 degrees."""
    least, most = row["ANGMIN"], row["ANGMAX"]
    limited = bool(least or most)
    return {
        "reactance_pu": row["BR_X"],
        "resistance_pu": row.ac("BR_R"),
        "charging_pu": row.ac("BR_B"),
        "tap": row["TAP"] or 1.0,
        "shift_deg": row["SHIFT"],
        "rating_mw": row["RATE_A"] or inf,
        "min_angle_deg": least if limited and least > -360 else None,
        "max_angle_deg": most if limited and most < 360 else None,
    }


def _as_shares(least: float, most: float) -> tuple[float, float, float]:
    size = max(abs(least), abs(most))
    return (size, least / size, most / size) if 0 < size < inf else (size, 0.0, 1.0)


def _coefficients(row: _Row, per_count: int) -> list[float]:
    start, count = row.position["COST"], row["NCOST"] * per_count
    if not 0 <= count <= len(row.values) - start or count != int(count):
        raise InputError(f"{row.origin}, column NCOST: the row does not hold that many numbers")
    return row.values[start : start + int(count)]


def _polynomial(row: _Row) -> dict[str, float]:
    if row["MODEL"] != _POLYNOMIAL:
        raise InputError(
            f"{row.origin}, column MODEL: model {row['MODEL']:g} is not supported here"
        )
    rising = _coefficients(row, 1)[::-1]
    if any(rising[3:]):
        raise InputError(f"{row.origin}, column COST: costs beyond quadratic are not supported")
    return dict(zip(("constant_cost", "marginal_cost", "quadratic_cost"), rising, strict=False))
