"""A PyPSA network as a case with the same optimum. What would change it is refused by name."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import floor, inf, nan
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpc_cep.case.draft import Draft
from hpc_cep.case.formula import Cell, Formula, multiply
from hpc_cep.errors import InputError, refuse
from hpc_cep.formats.netcdf import Component, Network, read_netcdf

# Attributes that change PyPSA's optimum and are not modelled, with the values at which they do not.
_EVERYWHERE = {"active": True, "overnight_cost": nan, "fom_cost": 0, "p_nom_set": nan}
_DISPATCHED = {"p_set": nan, "committable": False, "maintainable": False,
               "ramp_limit_up": nan, "ramp_limit_down": nan}  # fmt: skip
_UNSUPPORTED: dict[str, dict[str, Any]] = {
    "generators": {**_DISPATCHED, "sign": 1, "e_sum_min": -inf, "e_sum_max": inf},
    "links": {**_DISPATCHED, "marginal_cost_quadratic": 0, "delay": 0},
    "lines": {"type": "", "s_nom_set": nan, "v_ang_max": inf},
    "loads": {"sign": -1},
    "storage_units": {
        "p_set": nan, "p_dispatch_set": nan, "p_store_set": nan, "state_of_charge_set": nan,
        "sign": 1, "spill_cost": 0, "marginal_cost_quadratic": 0, "marginal_cost_storage": 0,
    },
    "global_constraints": {"investment_period": nan},
}  # fmt: skip
_UNSUPPORTED_COMPONENTS = ("transformers", "stores", "processes")
_BASE_MVA = 100.0


def read(path: Path, draft: Draft) -> None:
    network = read_netcdf(path)
    refuse(list(_unsupported(network, path)))
    reader = _Reader(network, path, draft)
    reader.time()
    for kind, add in (
        ("buses", reader.bus), ("loads", reader.load), ("generators", reader.generator),
        ("storage_units", reader.storage), ("lines", reader.line), ("links", reader.link),
        ("global_constraints", reader.constraint),
    ):  # fmt: skip
        for row in reader.rows(kind):
            add(row)


def _unsupported(network: Network, path: Path) -> Iterator[str]:
    for name in sorted(network.other):
        if name.startswith("investment_periods") or "risk" in name or "_pw" in name:
            yield f"{path}: {name} is not supported"
    for kind, component in network.components.items():
        if kind in _UNSUPPORTED_COMPONENTS and component.names:
            yield f"{path}, {kind} '{component.names[0]}': {kind} are not supported"
        if kind not in _UNSUPPORTED:
            continue
        ports = {a: "" for a in component.static if re.fullmatch(r"bus([2-9]|\d\d+)", a)}
        for attribute, harmless in (_EVERYWHERE | _UNSUPPORTED[kind] | ports).items():
            given = dict(zip(component.names, component.static.get(attribute, np.empty(0)).T,
                             strict=False)) | component.series.get(attribute, {})  # fmt: skip
            for name, values in given.items():
                if not (pd.isna(values) | (values == harmless)).all():
                    yield f"{path}, {kind} '{name}', column {attribute}: it is not supported"
                    break


@dataclass(frozen=True)
class _Row:
    component: Component
    position: int
    origin: str

    @property
    def name(self) -> str:
        return self.component.names[self.position]

    def fixed(self, attribute: str, default: Any) -> Any:
        """An attribute that must be the same in every step and scenario."""
        values = self.values(attribute, default).ravel()
        if (values != values[0]).any():
            raise InputError(f"{self.origin}, column {attribute}: it cannot differ by scenario")
        return values[0].item() if isinstance(values[0], np.generic) else values[0]

    def values(self, attribute: str, default: Any) -> Any:
        """An attribute as (scenarios or 1, steps or 1)."""
        if self.name in self.component.series.get(attribute, {}):
            return self.component.series[attribute][self.name]
        if attribute not in self.component.static:
            return np.array([[default]])
        values = self.component.static[attribute][:, self.position, None]
        return np.where(pd.isna(values), default, values)


class _Reader:
    def __init__(self, network: Network, path: Path, draft: Draft) -> None:
        self.network, self.path, self.draft = network, path, draft
        self.buses = {row.name: row for row in self.rows("buses")}
        self.co2 = {row.name: row.values("co2_emissions", 0.0) for row in self.rows("carriers")}
        self.known_profiles: dict[tuple[tuple[int, ...], bytes], str] = {}
        draft.settings |= {"base_mva": _BASE_MVA, "constant_cost": 0.0}

    def rows(self, kind: str) -> Iterator[_Row]:
        component = self.network.components.get(kind, Component([]))
        for position, name in enumerate(component.names):
            yield _Row(component, position, f"{self.path}, {kind} '{name}'")

    def time(self) -> None:
        ones = self.network.weightings.get("weightings", np.ones(len(self.network.steps)))
        weights = {
            ours: self.network.weightings.get(theirs, ones)
            for ours, theirs in (
                ("hours", "stores"), ("weight_hours", "objective"), ("policy_hours", "generators")
            )
        }  # fmt: skip
        for step, name in enumerate(self.network.steps):
            given = {column: values[step] for column, values in weights.items()}
            self.draft.add("steps", f"{self.path}, snapshot '{name}'", name=name, **given)
        for name, weight in self.network.scenarios.items():
            origin = f"{self.path}, scenario '{name}'"
            self.draft.add("scenarios", origin, name=name, probability=weight)

    def bus(self, row: _Row) -> None:
        self.draft.add("buses", row.origin, name=row.name,
                       longitude=row.fixed("x", 0.0), latitude=row.fixed("y", 0.0))  # fmt: skip

    def load(self, row: _Row) -> None:
        self.draft.add("loads", row.origin, name=row.name, bus=row.fixed("bus", ""),
                       demand_mw=self.series(row, "p_set", 0.0))  # fmt: skip

    def generator(self, row: _Row) -> None:
        co2 = self.co2.get(row.fixed("carrier", ""), np.zeros((1, 1)))
        if co2.any():
            co2 = co2 / row.values("efficiency", 1.0)
        self.draft.add(
            "generators", row.origin, **self.asset(row), bus=row.fixed("bus", ""),
            availability=self.series(row, "p_max_pu", 1.0),
            min_output=self.series(row, "p_min_pu", 0.0),
            marginal_cost=self.series(row, "marginal_cost", 0.0),
            quadratic_cost=self.series(row, "marginal_cost_quadratic", 0.0),
            co2_t_per_mwh=self.cell(co2, f"{row.name}_co2"),
        )  # fmt: skip

    def storage(self, row: _Row) -> None:
        cyclic = bool(row.fixed("cyclic_state_of_charge", False))
        initial = 0.0 if cyclic else row.fixed("state_of_charge_initial", 0.0)
        if not cyclic and np.any(self.co2.get(row.fixed("carrier", ""), 0.0)):
            raise InputError(f"{row.origin}, column carrier: emitting storage is not supported")
        self.draft.add(
            "storage", row.origin, **self.asset(row), bus=row.fixed("bus", ""),
            duration_hours=row.fixed("max_hours", 1.0), cyclic=cyclic, initial_mwh=initial,
            max_charge=multiply(self.series(row, "p_min_pu", -1.0), -1.0),
            max_discharge=self.series(row, "p_max_pu", 1.0),
            charge_efficiency=self.series(row, "efficiency_store", 1.0),
            discharge_efficiency=self.series(row, "efficiency_dispatch", 1.0),
            standing_loss=self.series(row, "standing_loss", 0.0),
            inflow_mw=self.series(row, "inflow", 0.0),
            marginal_cost=self.series(row, "marginal_cost", 0.0),
        )  # fmt: skip

    def line(self, row: _Row) -> None:
        start = self.buses.get(row.fixed("bus0", ""))
        if start is None:
            raise InputError(f"{row.origin}, column bus0: there is no such bus")
        # Between DC buses, PyPSA shares the flow out by resistance.
        ohms = row.fixed("x" if start.fixed("carrier", "AC") == "AC" else "r", 0.0)
        rating, expansion = self.capacity(row, "s_nom")
        self.draft.add(
            "lines", row.origin, name=row.name, from_bus=start.name, to_bus=row.fixed("bus1", ""),
            reactance_pu=ohms * _BASE_MVA / start.fixed("v_nom", 1.0) ** 2, rating_mw=rating,
            max_loading=self.series(row, "s_max_pu", 1.0), **expansion,
        )  # fmt: skip

    def link(self, row: _Row) -> None:
        self.draft.add(
            "links", row.origin, **self.asset(row),
            from_bus=row.fixed("bus0", ""), to_bus=row.fixed("bus1", ""),
            max_flow=self.series(row, "p_max_pu", 1.0), min_flow=self.series(row, "p_min_pu", 0.0),
            efficiency=self.series(row, "efficiency", 1.0),
            marginal_cost=self.series(row, "marginal_cost", 0.0),
        )  # fmt: skip

    def constraint(self, row: _Row) -> None:
        for attribute, default, supported in (
            ("type", "primary_energy", "primary_energy"),
            ("carrier_attribute", "co2_emissions", "co2_emissions"),
            ("sense", "==", "<="),
        ):
            if (given := row.fixed(attribute, default)) != supported:
                raise InputError(f"{row.origin}, column {attribute}: '{given}' is not supported")
        # PyPSA leaves the row out when nothing emits, whatever its constant.
        if any(row["co2_t_per_mwh"] != 0 for row in self.draft.rows["generators"]):
            self.draft.add("policies", row.origin, name=row.name, kind="co2_cap",
                           value=self.series(row, "constant", 0.0))  # fmt: skip

    def asset(self, row: _Row) -> dict[str, Any]:
        capacity, expansion = self.capacity(row, "p_nom")
        return {"name": row.name, "carrier": row.fixed("carrier", ""), "capacity_mw": capacity,
                **expansion}  # fmt: skip

    def capacity(self, row: _Row, nominal: str) -> tuple[float, dict[str, float]]:
        """Existing capacity and the expansion columns.

        PyPSA chooses total capacity, and its objective counts the change from `nominal`. Its
        whole units count from zero, so an odd remainder of `nominal` becomes a constant.
        """
        existing = row.fixed(nominal, 0.0)
        if not row.fixed(f"{nominal}_extendable", False):
            return existing, {}
        unit, cost = row.fixed(f"{nominal}_mod", 0.0), row.fixed("capital_cost", 0.0)
        kept = floor(existing / unit + 1e-9) * unit if unit > 0 else existing
        self.draft.settings["constant_cost"] -= cost * (existing - kept)
        return kept, {
            "min_new_mw": row.fixed(f"{nominal}_min", 0.0) - kept,
            "max_new_mw": row.fixed(f"{nominal}_max", inf) - kept,
            "unit_mw": unit,
            "capital_cost": cost,
        }

    def series(self, row: _Row, attribute: str, default: float) -> Cell:
        return self.cell(row.values(attribute, default), f"{row.name}_{attribute}")

    def cell(self, values: Any, label: str) -> Cell:
        """A number if `values` do not vary; otherwise a profile, shared with its equals."""
        values = np.asarray(values, dtype=float)
        if (values == values[:1]).all():
            values = values[:1]
        if (values == values[:, :1]).all():
            values = values[:, :1]
        if values.size == 1:
            return float(values[0, 0])
        key = values.shape, values.tobytes()
        if key not in self.known_profiles:
            name = "p_" + re.sub(r"\W", "_", label)
            while name in self.draft.profiles:
                name += "_"
            self.draft.profiles[name], self.known_profiles[key] = values.copy(), name
        return Formula.of(self.known_profiles[key])
