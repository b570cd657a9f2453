"""A PyPSA network as a case with the same optimum."""

import json
import logging
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from math import inf, nan
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.case.draft import Draft
from hpc_cep.case.formula import multiply
from hpc_cep.case.settings import ModelSettings
from hpc_cep.case.sizes import MOST_YEARS, require_size, require_within
from hpc_cep.errors import InputError, gathering, refuse
from hpc_cep.formats import workbook
from hpc_cep.formats.pypsa.branches import BranchReader
from hpc_cep.formats.pypsa.commitment import commitment_columns, plain_ramps
from hpc_cep.formats.pypsa.constraints import add_constraints
from hpc_cep.formats.pypsa.links import add_link
from hpc_cep.formats.pypsa.netcdf import read_netcdf
from hpc_cep.formats.pypsa.network import NO_LIMIT, PypsaNetwork, Row
from hpc_cep.formats.pypsa.omissions import omissions, refuse_unmodelled
from hpc_cep.formats.pypsa.store import read_store
from hpc_cep.formats.pypsa.tables import read_folder, read_workbook
from hpc_cep.formats.pypsa.target import COSTS, Size, Target, unless
from hpc_cep.formats.readers import Readers

log = logging.getLogger(__name__)
_READERS: dict[str, Callable[[Path, list[str]], PypsaNetwork]] = {
    ".nc": read_netcdf,
    ".h5": read_store,
    ".hdf5": read_store,
}
_READERS |= dict.fromkeys(workbook.SUFFIXES, read_workbook)
_WEIGHTINGS = {"hours": "stores", "weight_hours": "objective", "policy_hours": "generators"}
_SET = {"set_mw": ("p_set", nan)}


def is_network(path: Path) -> bool:
    """Return whether a file has a PyPSA network's suffix, or a folder holds buses.csv."""
    if path.is_dir():
        return any(file.name.lower() == "buses.csv" for file in path.iterdir())
    return path.suffix.lower() in _READERS


def read(path: Path, draft: Draft, readers: Readers | None = None) -> None:
    """Add the network to the draft. Every row is read, so that all faults are reported together."""
    parse = read_folder if path.is_dir() else _READERS[path.suffix.lower()]
    network = (
        read_netcdf(path, draft.notes, readers)
        if parse is read_netcdf
        else parse(path, draft.notes)
    )
    if not network.steps:
        raise InputError(f"{path}: it has no snapshots")
    assets = sum(len(component.names) for component in network.components.values())
    require_size(path, len(network.scenarios) or 1, len(network.steps), assets)
    require_within(path, "years", len(network.periods.number) if network.periods else 1, MOST_YEARS)
    refuse_unmodelled(network)
    reader = _PypsaReader(network, draft)
    reader.add_years_steps_and_scenarios()
    refuse(draft.faults)  # weightings that are faulty would make much else seem so
    with gathering(network.faults):
        reader.set_risk_preference()
    branches, link = BranchReader(reader), partial(add_link, reader)
    for kind, add_row in (
        ("buses", reader.add_bus), ("loads", reader.add_load), ("generators", reader.add_generator),
        ("storage_units", reader.add_storage_unit), ("stores", reader.add_store),
        ("lines", branches.add_line), ("transformers", branches.add_transformer),
        ("links", link), ("processes", link),
    ):  # fmt: skip
        log.debug("Reading %s, %s.", path, kind)
        for row in network.rows(kind):
            with gathering(network.faults), np.errstate(all="ignore"):
                add_row(row)
    add_constraints(reader)
    draft.notes += [*reader.remarks(), *omissions(network, reader.no_limit_mw)]
    draft.faults += network.faults


class _PypsaReader(Target):
    def __init__(self, network: PypsaNetwork, draft: Draft) -> None:
        super().__init__(network, draft)
        self.at_bus: dict[tuple[str, str], list[Row]] = defaultdict(list)
        for kind in ("loads", "shunt_impedances"):
            for row in network.rows(kind):
                self.at_bus[kind, row.fixed("bus", "")].append(row)
        self.co2 = {row.name: row.values("co2_emissions", 0.0) for row in network.rows("carriers")}

    def add_years_steps_and_scenarios(self) -> None:
        network = self.network
        weights = {ours: network.weighting(theirs) for ours, theirs in _WEIGHTINGS.items()}
        if (periods := network.periods) is not None:
            weights["year"] = periods.number[periods.of_step]
            by_period = zip(periods.number, periods.length, periods.objective, strict=True)
            for year, length, weight in by_period:
                origin = network.origin("investment_periods", year)
                self.draft.add("years", origin, year=year, length=length, weight=weight)
        listed = {column: values.tolist() for column, values in weights.items()}
        for step, name in enumerate(network.steps):
            given = {column: values[step] for column, values in listed.items()}
            name = f"{given['year']} {name}" if "year" in given else name
            self.draft.add("steps", network.origin("snapshots", name), name=name, **given)
        for name, weight in network.scenarios.items():
            origin = network.origin("scenarios", name)
            self.draft.add("scenarios", origin, name=name, probability=weight)

    def set_risk_preference(self) -> None:
        """Take the CVaR settings from `n.meta`, since PyPSA does not save its risk preference."""
        try:
            if given := json.loads(self.network.meta).get("risk_preference"):
                own = {"risk_weight": given["omega"], "risk_level": given["alpha"]}
                self.draft.settings |= ModelSettings(**own).model_dump(exclude_unset=True)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{self.network.path}, meta: a risk_preference needs an omega from 0 to 1, and an "
                "alpha from 0.001 to below 1"
            ) from None

    def add_bus(self, row: Row) -> None:
        kv, shunts = row.fixed("v_nom", 1.0), self.at_bus["shunt_impedances", row.name]
        loads = self.at_bus["loads", row.name]
        drawn = (-load.fixed("sign", -1.0) * load.values("q_set", 0.0) for load in loads)
        least, most = row.fixed("v_mag_pu_min", 0.0), row.fixed("v_mag_pu_max", inf)
        self.draft.add(
            "buses", row.origin, name=row.name, voltage_kv=kv, longitude=row.fixed("x", 0.0),
            latitude=row.fixed("y", 0.0), min_voltage_pu=least if least > 0 else None,
            max_voltage_pu=most if most < inf else None,
            set_voltage_pu=row.values("v_mag_pu_set", 1.0).mean() or None,
            demand_mvar=self.cell(np.nan_to_num(sum(drawn, np.zeros((1, 1)))), f"{row.name}_mvar"),
            shunt_mvar=kv * kv * sum(shunt.values("b", 0.0).mean() for shunt in shunts),
        )  # fmt: skip

    def add_load(self, row: Row) -> None:
        factor, drawn = -row.fixed("sign", -1.0), row.values("p_set", 0.0)
        demand = self.cell(drawn if factor == 1 else factor * drawn, f"{row.name}_load")
        bus = row.fixed("bus", "")
        self.draft.add("loads", row.origin, name=row.name, bus=bus, demand_mw=demand)

    def add_generator(self, row: Row) -> None:
        co2 = self.co2.get(row.fixed("carrier", ""), np.zeros((1, 1)))
        if co2.any():
            co2 = co2 / row.values("efficiency", 1.0, gap=1.0)
        size = self.size(row, "p_nom")
        columns = size.columns | self.while_serving(row, **_SET)
        columns |= self.shares(
            row, size, availability=("p_max_pu", 1.0), min_output=("p_min_pu", 0.0)
        )
        columns |= self.series(row, **COSTS)
        columns |= (commitment_columns if row.is_committable() else plain_ramps)(self, row, size)
        self.draft.add(
            "generators", row.origin, **_name_bus_and_carrier(row), **columns,
            injection=row.fixed("sign", 1.0), co2_t_per_mwh=self.cell(co2, f"{row.name}_co2"),
        )  # fmt: skip

    def add_storage_unit(self, row: Row) -> None:
        size = self.size(row, "p_nom")
        columns = self.series(
            row, **COSTS, level_cost=("marginal_cost_storage", 0.0),
            charge_efficiency=("efficiency_store", 1.0), spill_cost=("spill_cost", 0.0),
            discharge_efficiency=("efficiency_dispatch", 1.0),
        ) | self.while_serving(
            row, **_SET, set_level_mwh=("state_of_charge_set", nan),
            set_charge_mw=("p_store_set", nan), set_discharge_mw=("p_dispatch_set", nan),
        )  # fmt: skip
        columns |= self.series(row, 1.0, standing_loss=("standing_loss", 0.0))
        columns |= self.shares(
            row, size, max_charge=("p_min_pu", -1.0), max_discharge=("p_max_pu", 1.0)
        )
        columns["max_charge"] = multiply(columns["max_charge"], -1.0)
        if row.has_gaps("efficiency_dispatch"):
            raise row.fault("efficiency_dispatch", "at a gap (NaN), PyPSA would discharge for free")
        self.draft.add(
            "storage", row.origin, **_name_bus_and_carrier(row),
            **size.columns | columns | self._energy_columns(row, size) | self._inflow_columns(row),
            **self._boundary_columns(row, "cyclic_state_of_charge", "state_of_charge_initial"),
        )  # fmt: skip

    def add_store(self, row: Row) -> None:
        size = self.size(row, "e_nom", "capacity_mwh")
        columns = self.series(
            row, marginal_cost=("marginal_cost", 0.0), level_cost=("marginal_cost_storage", 0.0)
        ) | self.series(row, 1.0, standing_loss=("standing_loss", 0.0))
        columns |= self.shares(row, size, max_level=("e_max_pu", 1.0), min_level=("e_min_pu", 0.0))
        columns |= self.while_serving(row, **_SET, set_level_mwh=("e_set", nan))
        self.draft.add(
            "stores", row.origin, **_name_bus_and_carrier(row), **size.columns, **columns,
            **self._boundary_columns(row, "e_cyclic", "e_initial"),
        )  # fmt: skip

    def _energy_columns(self, row: Row, size: Size) -> dict[str, Any]:
        """Return a storage unit's energy columns from `max_hours`, which may differ by scenario."""
        hours, extendable = row.values("max_hours", 1.0), row.fixed("p_nom_extendable", False)
        if hours.min() < 0 or (extendable and np.isinf(hours).any()):
            raise row.fault("max_hours", "it must be at least 0, and finite if p_nom is extendable")
        if np.isinf(hours).all() and size.existing and size.ratio.all():
            note = "infinite energy is read as a candidate with no cost or limit"
            self.remark(row, "max_hours", note)
            energy = {"energy_mwh": self.no_limit_mw / 100, "max_new_mwh": inf}
            return energy | self.dates(row, extendable=True)
        if np.isinf(hours).any() and not (size.existing and size.ratio.all()):
            raise row.fault("max_hours", "it must be finite where p_nom is 0")
        hours = np.where(hours == 0, 0.0, hours * size.ratio)
        if np.isinf(hours).any():
            self.warn_of_infinite_limit(row, "max_hours")
            hours = np.where(np.isinf(hours), self.no_limit_mw / size.existing, hours)
        longest = hours.max() or 1.0
        max_level = self.cell(hours / longest, f"{row.name}_max_hours")
        return {"duration_hours": longest, "max_level": max_level}

    def _inflow_columns(self, row: Row) -> dict[str, Any]:
        """Return a storage unit's inflow and loss columns, which free its level at a gap in inflow.

        That is because PyPSA drops the energy balance in such a step.
        """
        in_service = self.network.serves_in_steps(row)
        inflow = unless(~in_service, 0.0, row.values("inflow", 0.0, NO_LIMIT))
        gap = np.isnan(inflow)
        return {
            column: self.cell(unless(gap, at_gap, otherwise), f"{row.name}_{column}")
            for column, at_gap, otherwise in (
                ("inflow_mw", self.no_limit_mw, inflow),
                ("standing_loss", 1.0, row.values("standing_loss", 0.0, 1.0)),
                ("charge_efficiency", 0.0, row.values("efficiency_store", 1.0)),
                ("spill_cost", 0.0, row.values("spill_cost", 0.0)),
            )
        }

    def _boundary_columns(self, row: Row, cycles: str, initial: str) -> dict[str, Any]:
        """Return whether a level is cyclic, whether it passes across periods, and its start."""
        # In PyPSA a level passes from period to period, unless either attribute is set per period.
        cyclic, across = row.fixed(cycles, False), bool(self.network.serves(row).sum() > 1)
        if self.network.periods is not None:
            each = [row.fixed(f"{attribute}_per_period", False) for attribute in (cycles, initial)]
            if any(each):
                cyclic, across = each[0], False
        level = 0.0 if cyclic else row.fixed(initial, 0.0)
        return {"cyclic": cyclic, "across_periods": across, "initial_mwh": level}


def _name_bus_and_carrier(row: Row) -> dict[str, str]:
    return {"name": row.name, "bus": row.fixed("bus", ""), "carrier": row.fixed("carrier", "")}
