"""A PyPSA network as a case with the same optimum."""

import json
import re
from collections import defaultdict
from math import inf, isinf, isnan, nan, sqrt
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.case.draft import Draft
from hpc_cep.case.formula import Cell, add, multiply
from hpc_cep.case.settings import ModelSettings
from hpc_cep.errors import InputError, refuse
from hpc_cep.formats.pypsa import standard_types
from hpc_cep.formats.pypsa.commitment import committed
from hpc_cep.formats.pypsa.constraints import add_constraints
from hpc_cep.formats.pypsa.folder import read_folder
from hpc_cep.formats.pypsa.netcdf import read_netcdf
from hpc_cep.formats.pypsa.network import Network, Row
from hpc_cep.formats.pypsa.refusals import refusals
from hpc_cep.formats.pypsa.target import BASE_MVA, Target

_WEIGHTINGS = {"hours": "stores", "weight_hours": "objective", "policy_hours": "generators"}
_COSTS = {
    "marginal_cost": ("marginal_cost", 0.0),
    "quadratic_cost": ("marginal_cost_quadratic", 0.0),
}
_LEVELS = {"standing_loss": ("standing_loss", 0.0), "level_cost": ("marginal_cost_storage", 0.0)}
_SET = {"set_mw": ("p_set", nan)}


def read(path: Path, draft: Draft) -> None:
    network = read_folder(path, draft.notes) if path.is_dir() else read_netcdf(path)
    refuse(list(refusals(network)))
    reader = _Reader(network, draft)
    reader.time()
    reader.risk()
    for kind, add_row in (
        ("buses", reader.bus), ("loads", reader.load), ("generators", reader.generator),
        ("storage_units", reader.storage), ("stores", reader.store), ("lines", reader.line),
        ("transformers", reader.transformer), ("links", reader.link),
    ):  # fmt: skip
        for row in network.rows(kind):
            add_row(row)
    reader.note_negative_minima()
    add_constraints(reader)


class _Reader(Target):
    def __init__(self, network: Network, draft: Draft) -> None:
        super().__init__(network, draft)
        self.buses = {row.name: row for row in network.rows("buses")}
        self.at_bus = {
            kind: defaultdict[str, list[Row]](list) for kind in ("loads", "shunt_impedances")
        }
        for kind, by_bus in self.at_bus.items():
            for row in network.rows(kind):
                by_bus[row.fixed("bus", "")].append(row)
        self.co2 = {row.name: row.values("co2_emissions", 0.0) for row in network.rows("carriers")}
        self.line_names = {row.name for row in network.rows("lines")}
        self.link_names = {row.name for row in network.rows("links")}
        self.line_types = self._types(
            "line_types", standard_types.LINES, standard_types.LINE_COLUMNS
        )
        self.transformer_types = self._types(
            "transformer_types", standard_types.TRANSFORMERS, standard_types.TRANSFORMER_COLUMNS
        )

    def time(self) -> None:
        network = self.network
        weights = {ours: network.weighting(theirs) for ours, theirs in _WEIGHTINGS.items()}
        if (periods := network.periods) is not None:
            weights["year"] = periods.number[periods.of_step]
            for year, length, weight in zip(
                periods.number, periods.length, periods.objective, strict=True
            ):
                origin = f"{network.path}, investment period {year}"
                self.draft.add("years", origin, year=year, length=length, weight=weight)
        for step, name in enumerate(network.steps):
            given = {column: values[step] for column, values in weights.items()}
            name = f"{given['year']} {name}" if "year" in given else name
            self.draft.add("steps", f"{network.path}, snapshot '{name}'", name=name, **given)
        for name, weight in network.scenarios.items():
            origin = f"{network.path}, scenario '{name}'"
            self.draft.add("scenarios", origin, name=name, probability=weight)

    def risk(self) -> None:
        """PyPSA does not save its risk preference, but it does save `n.meta`."""
        try:
            if given := json.loads(self.network.meta).get("risk_preference"):
                own = {"risk_weight": given["omega"], "risk_level": given["alpha"]}
                self.draft.settings |= ModelSettings(**own).model_dump(exclude_unset=True)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{self.network.path}, meta: a risk_preference needs an omega from 0 to 1, and an "
                "alpha from 0.001 to below 1"
            ) from None

    def bus(self, row: Row) -> None:
        kv, shunts = row.fixed("v_nom", 1.0), self.at_bus["shunt_impedances"][row.name]
        drawn = (
            -i.fixed("sign", -1.0) * i.values("q_set", 0.0) for i in self.at_bus["loads"][row.name]
        )
        least, most = row.fixed("v_mag_pu_min", 0.0), row.fixed("v_mag_pu_max", inf)
        self.draft.add(
            "buses", row.origin, name=row.name, voltage_kv=kv, longitude=row.fixed("x", 0.0),
            latitude=row.fixed("y", 0.0), min_voltage_pu=least if least > 0 else None,
            max_voltage_pu=most if most < inf else None,
            set_voltage_pu=row.values("v_mag_pu_set", 1.0).mean() or None,
            demand_mvar=self.cell(np.nan_to_num(sum(drawn, np.zeros((1, 1)))), f"{row.name}_mvar"),
            shunt_mvar=kv**2 * sum(shunt.values("b", 0.0).mean() for shunt in shunts),
        )  # fmt: skip

    def load(self, row: Row) -> None:
        demand = self.cell(-row.fixed("sign", -1.0) * row.values("p_set", 0.0), f"{row.name}_load")
        self.draft.add(
            "loads", row.origin, name=row.name, bus=row.fixed("bus", ""), demand_mw=demand
        )

    def generator(self, row: Row) -> None:
        co2 = self.co2.get(row.fixed("carrier", ""), np.zeros((1, 1)))
        if co2.any():
            co2 = co2 / row.values("efficiency", 1.0)
        columns = self.capacity(row, "p_nom") | self.while_serving(row, **_SET)
        columns |= self.series(
            row, availability=("p_max_pu", 1.0), min_output=("p_min_pu", 0.0), **_COSTS
        )
        columns |= committed(self, row) if row.fixed("committable", False) else self._ramps(row)
        self.draft.add(
            "generators", row.origin, **_at_bus(row), **columns, injection=row.fixed("sign", 1.0),
            co2_t_per_mwh=self.cell(co2, f"{row.name}_co2"),
        )  # fmt: skip

    def storage(self, row: Row) -> None:
        series = self.series(
            row, **_COSTS, **_LEVELS, max_charge=("p_min_pu", -1.0),
            max_discharge=("p_max_pu", 1.0), charge_efficiency=("efficiency_store", 1.0),
            discharge_efficiency=("efficiency_dispatch", 1.0), spill_cost=("spill_cost", 0.0),
        ) | self.while_serving(
            row, **_SET, inflow_mw=("inflow", 0.0), set_level_mwh=("state_of_charge_set", nan),
            set_charge_mw=("p_store_set", nan), set_discharge_mw=("p_dispatch_set", nan),
        )  # fmt: skip
        series["max_charge"] = multiply(series["max_charge"], -1.0)
        self.draft.add(
            "storage", row.origin, **_at_bus(row), **self.capacity(row, "p_nom"), **series,
            duration_hours=row.fixed("max_hours", 1.0),
            **self._ends_of_level(row, "cyclic_state_of_charge", "state_of_charge_initial"),
        )  # fmt: skip

    def store(self, row: Row) -> None:
        series = self.series(
            row, **_LEVELS, marginal_cost=("marginal_cost", 0.0), max_level=("e_max_pu", 1.0),
            min_level=("e_min_pu", 0.0),
        ) | self.while_serving(row, **_SET, set_level_mwh=("e_set", nan))  # fmt: skip
        self.draft.add(
            "stores", row.origin, **_at_bus(row), **self.capacity(row, "e_nom", "capacity_mwh"),
            **series, **self._ends_of_level(row, "e_cyclic", "e_initial"),
        )  # fmt: skip

    def line(self, row: Row) -> None:
        start = self._start(row)
        r, x, b = row.fixed("r", 0.0), row.fixed("x", 0.0), row.values("b", 0.0).mean()
        if own := _type_of(row, self.line_types):
            km, parallel = row.fixed("length", 0.0), row.fixed("num_parallel", 1.0)
            r, x = (_in_parallel(ohms * km, parallel) for ohms in own[:2])
            b = 2e-9 * np.pi * own[2] * (own[3] or 50.0) * km * parallel
        is_ac, ohms = (
            start.fixed("carrier", "AC") == "AC",
            start.fixed("v_nom", 1.0) ** 2 / BASE_MVA,
        )
        # Between DC buses, PyPSA shares the flow out by resistance.
        reactance = (x if is_ac else r) * BASE_MVA / start.fixed("v_nom", 1.0) ** 2
        angles = _angles(row) if is_ac and row.fixed("carrier", "AC") == "AC" else {}
        self._branch(
            row, row.name, row.fixed("s_nom", 0.0), reactance_pu=reactance, resistance_pu=r / ohms,
            charging_pu=np.nan_to_num(b) * ohms, **angles,
        )  # fmt: skip

    def transformer(self, row: Row) -> None:
        size, r, x = row.fixed("s_nom", 0.0), row.fixed("r", 0.0), row.fixed("x", 0.0)
        tap, shift = row.fixed("tap_ratio", 1.0), row.fixed("phase_shift", 0.0)
        if own := _type_of(row, self.transformer_types):
            size, short_circuit, real_part, shift, neutral, step = own
            r, x = (
                _in_parallel(v / 100, row.fixed("num_parallel", 1.0))
                for v in (real_part, sqrt(short_circuit**2 - real_part**2))
            )
            tap = 1 + (row.fixed("tap_position", 0.0) - neutral) * step / 100
        if size <= 0:
            raise row.fault(
                "s_nom", "a transformer's reactance is relative to it, so it must be above 0"
            )
        is_ac = self._start(row).fixed("carrier", "AC") == "AC"
        self._branch(
            row, f"{row.name} (transformer)" if row.name in self.line_names else row.name, size,
            reactance_pu=(x if is_ac else r) * BASE_MVA / size, tap=tap, shift_deg=shift,
            resistance_pu=r * BASE_MVA / size, transformer=True, **_angles(row),
        )  # fmt: skip

    def link(self, row: Row) -> None:
        series = self.series(row, max_flow=("p_max_pu", 1.0), min_flow=("p_min_pu", 0.0),
                             efficiency=("efficiency", 1.0), **_COSTS)  # fmt: skip
        series |= self.while_serving(row, **_SET)
        self.draft.add(
            "links", row.origin, name=row.name, carrier=row.fixed("carrier", ""), **_ends(row),
            **self.capacity(row, "p_nom"), **series, **self._ramps(row),
        )  # fmt: skip
        outputs: dict[str, Cell] = {}
        for port in (
            m[1] for a in row.component.static if (m := re.fullmatch(r"bus([2-9]|\d\d+)", a))
        ):
            if bus := row.fixed(f"bus{port}", ""):
                efficiency = self.series(row, own=(f"efficiency{port}", 1.0))["own"]
                outputs[bus] = add(outputs[bus], efficiency) if bus in outputs else efficiency
        for bus, efficiency in outputs.items():
            self.draft.add(
                "link_outputs", row.origin, link=row.name, bus=bus, efficiency=efficiency
            )

    def _ends_of_level(self, row: Row, cycles: str, initial: str) -> dict[str, Any]:
        """A level passes from period to period, unless either attribute is set for each."""
        cyclic, across = row.fixed(cycles, False), bool(self.network.serves(row).sum() > 1)
        if self.network.periods is not None:
            each = [row.fixed(f"{attribute}_per_period", False) for attribute in (cycles, initial)]
            if any(each):
                cyclic, across = each[0], False
        level = 0.0 if cyclic else row.fixed(initial, 0.0)
        return {"cyclic": cyclic, "across_periods": across, "initial_mwh": level}

    def _branch(self, row: Row, name: str, rating_mw: float, **physics: Any) -> None:
        """PyPSA leaves a branch of infinite impedance out of the voltage law, as a link is."""
        loading = self.series(row, own=("s_max_pu", 1.0))["own"]
        if not isinf(physics["reactance_pu"]):
            size = self.capacity(row, "s_nom", "rating_mw", rating_mw)
            self.draft.add(
                "lines", row.origin, name=name, max_loading=loading, **_ends(row), **physics, **size
            )
            return
        link = f"{name} (line)" if name in self.link_names else name
        self.lines_as_links[name] = link
        self.draft.add(
            "links", row.origin, name=link, carrier=row.fixed("carrier", ""), max_flow=loading,
            min_flow=multiply(loading, -1.0), **_ends(row),
            **self.capacity(row, "s_nom", existing=rating_mw),
        )  # fmt: skip
        self.draft.notes.append(
            f"{row.origin}: its impedance is infinite, as with num_parallel = 0. As in PyPSA, the "
            f"voltage law does not bind it, so it is read as the two-way link '{link}'."
        )

    def _start(self, row: Row) -> Row:
        if (start := self.buses.get(row.fixed("bus0", ""))) is None:
            raise row.fault("bus0", f"'{row.fixed('bus0', '')}' is not among the buses")
        return start

    def _ramps(self, row: Row) -> dict[str, Cell]:
        ramps = {}
        for way, event in (("up", "start_up"), ("down", "shut_down")):
            share = row.values(f"ramp_limit_{way}", nan)
            # A limit on starts or stops alone makes PyPSA limit other changes to the capacity.
            if not isnan(row.fixed(f"ramp_limit_{event}", nan)):
                share = np.nan_to_num(share, nan=1.0)
            if not np.isnan(share[:, 0]).all() and not isnan(row.fixed("p_init", nan)):
                raise row.fault("p_init", "a ramp from before the first snapshot is not supported")
            ramps[f"ramp_{way}"] = self.cell(
                np.where(np.isinf(share), nan, share), f"{row.name}_ramp_{way}"
            )
        return ramps

    def _types(
        self, kind: str, standard: dict[str, Any], columns: tuple[str, ...]
    ) -> dict[str, Any]:
        own = {
            row.name: tuple(row.fixed(c, 0.0) for c in columns) for row in self.network.rows(kind)
        }
        return standard | own


def _in_parallel(impedance: float, count: float) -> float:
    return impedance / count if count else inf


def _at_bus(row: Row) -> dict[str, str]:
    return {"name": row.name, "bus": row.fixed("bus", ""), "carrier": row.fixed("carrier", "")}


def _ends(row: Row) -> dict[str, str]:
    return {"from_bus": row.fixed("bus0", ""), "to_bus": row.fixed("bus1", "")}


def _angles(row: Row) -> dict[str, float]:
    """PyPSA applies v_ang_max both ways, and ignores v_ang_min."""
    most = row.fixed("v_ang_max", inf)
    return {"min_angle_deg": -most, "max_angle_deg": most} if most < inf else {}


def _type_of(row: Row, types: dict[str, Any]) -> Any:
    name = row.fixed("type", "")
    if name and name not in types:
        raise row.fault("type", f"there is no type '{name}'")
    return types.get(name)
