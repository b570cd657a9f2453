"""PyPSA's global constraints and energy bounds, as policies and limits."""

import re
from collections.abc import Iterator
from math import inf, nan
from typing import Any

import numpy as np

from hpc_cep.formats.pypsa.network import Row
from hpc_cep.formats.pypsa.target import Target

Terms = Iterator[tuple[str, str, str, Any]]
"""Quantity, table, name and factor."""

_ASSETS = {
    "generators": ("generators", "p_nom"), "storage_units": ("storage", "p_nom"),
    "stores": ("stores", "e_nom"), "lines": ("lines", "s_nom"), "links": ("links", "p_nom"),
}  # fmt: skip
_CYCLIC = {"storage_units": "cyclic_state_of_charge", "stores": "e_cyclic"}
_SIDES = {"<=": ["at_most"], ">=": ["at_least"], "==": ["at_least", "at_most"]}


def add_constraints(target: Target) -> None:
    for row in target.network.rows("global_constraints"):
        _global_constraint(target, row)
    for row in target.network.rows("generators"):
        bounds = {
            "at_least": row.values("e_sum_min", -inf),
            "at_most": row.values("e_sum_max", inf),
        }
        if bounds := {side: values for side, values in bounds.items() if np.isfinite(values).any()}:
            terms = [("output", "generators", row.name, np.ones((1, 1)))]
            _add_limit(target, row, f"{row.name} energy", bounds, terms)


def _global_constraint(target: Target, row: Row) -> None:
    kind, sense = row.fixed("type", "primary_energy"), row.fixed("sense", "==")
    attribute, constant = (
        row.fixed("carrier_attribute", "co2_emissions"),
        row.values("constant", 0.0),
    )
    if sense not in _SIDES:
        raise row.fault("sense", f"'{sense}' is not one of <=, >=, ==")
    if kind == "primary_energy":
        rates = {c.name: c.values(attribute, 0.0) for c in target.network.rows("carriers")}
        terms = list(_energy(target, rates, per_fuel=True))
    elif kind == "operational_limit":
        terms = list(_energy(target, {attribute: np.ones((1, 1))}, per_fuel=False))
    elif kind in ("tech_capacity_expansion_limit", "transmission_volume_expansion_limit",
                  "transmission_expansion_cost_limit"):  # fmt: skip
        terms = list(_capacity(target, kind, attribute, row.fixed("bus", "")))
    else:
        raise row.fault("type", f"'{kind}' is not supported")
    is_cap = (kind, attribute, sense) == ("primary_energy", "co2_emissions", "<=")
    # PyPSA leaves out a constraint with no terms, whatever its constant.
    if terms and is_cap and all(quantity == "output" for quantity, *_ in terms):
        target.draft.add("policies", row.origin, name=row.name, kind="co2_cap",
                         value=target.cell(constant, row.name))  # fmt: skip
    elif terms:
        _add_limit(target, row, row.name, dict.fromkeys(_SIDES[sense], constant), terms)


def _energy(target: Target, rates: dict[str, Any], per_fuel: bool) -> Terms:
    for kind in ("generators", *_CYCLIC):
        for row in target.network.rows(kind):
            rate = rates.get(row.fixed("carrier", ""), 0.0)
            if not np.any(rate):
                continue
            if kind == "generators":
                yield (
                    "output",
                    kind,
                    row.name,
                    rate / (row.values("efficiency", 1.0) if per_fuel else 1),
                )
            elif not row.fixed(_CYCLIC[kind], False):
                yield "drawdown", _ASSETS[kind][0], row.name, rate


def _capacity(target: Target, limit: str, attribute: str, bus: str) -> Terms:
    by_technology = limit.startswith("tech")
    carriers = (
        [attribute]
        if by_technology
        else [c.strip() for c in re.sub(r"[][()]", "", attribute).split(",")]
    )
    bus_carrier = {row.name: row.fixed("carrier", "AC") for row in target.network.rows("buses")}
    for kind in _ASSETS if by_technology else ("lines", "links"):
        table, nominal = _ASSETS[kind]
        for row in target.network.rows(kind):
            at = row.fixed("bus0" if kind in ("lines", "links") else "bus", "")
            # PyPSA gives these their bus's carrier if they have none.
            inherited = bus_carrier.get(at, "") if kind in ("lines", "links", "stores") else ""
            chosen = (row.fixed("carrier", "") or inherited) in carriers
            if not (chosen and row.fixed(f"{nominal}_extendable", False)):
                continue
            if not by_technology:
                volume = "volume" in limit
                factor = (
                    row.fixed("length", 0.0) if volume else target.capital_cost(row, upkeep=False)
                )
                yield "capacity", table, row.name, np.array([[factor]])
            elif bus in ("", at):
                yield "capacity", table, row.name, np.ones((1, 1))


def _add_limit(
    target: Target,
    row: Row,
    name: str,
    bounds: dict[str, Any],
    terms: list[tuple[str, str, str, Any]],
) -> None:
    sides = {
        side: target.cell(np.where(np.isinf(v), nan, v), f"{name}_{side}")
        for side, v in bounds.items()
    }
    target.draft.add("limits", row.origin, name=name, **sides)
    for quantity, table, asset, factor in terms:
        target.draft.add("limit_terms", row.origin, limit=name, quantity=quantity, table=table,
                         name=asset, factor=target.cell(factor, f"{name}_{asset}"))  # fmt: skip
