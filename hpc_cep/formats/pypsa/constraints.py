"""PyPSA's global constraints and energy bounds, as policies and limits."""

import re
from collections.abc import Iterable, Iterator
from math import inf, isnan, nan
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
    periods = target.network.periods
    for row in target.network.rows("global_constraints"):
        _global_constraint(target, row)
    for row in target.network.rows("generators"):
        bounds = {
            "at_least": row.values("e_sum_min", -inf),
            "at_most": row.values("e_sum_max", inf),
        }
        if bounds := {side: values for side, values in bounds.items() if np.isfinite(values).any()}:
            once = np.ones((1, 1)) / (1 if periods is None else periods.length[periods.of_step])
            terms = [("output", "generators", row.name, once)]
            _add_limit(target, row, f"{row.name} energy", bounds, terms, periods is not None)
    for row in target.network.rows("carriers") if periods is not None else ():
        _growth(target, row)


def _global_constraint(target: Target, row: Row) -> None:
    kind, sense = row.fixed("type", "primary_energy"), row.fixed("sense", "==")
    attribute, constant = (
        row.fixed("carrier_attribute", "co2_emissions"),
        row.values("constant", 0.0),
    )
    if sense not in _SIDES:
        raise row.fault("sense", f"'{sense}' is not one of <=, >=, ==")
    periods, period = target.network.periods, _period(target, row)
    if kind == "primary_energy":
        rates = {c.name: c.values(attribute, 0.0) for c in target.network.rows("carriers")}
        terms = list(_energy(target, rates, period, per_fuel=True))
    elif kind == "operational_limit":
        terms = list(_energy(target, {attribute: np.ones((1, 1))}, period, per_fuel=False))
    elif kind in ("tech_capacity_expansion_limit", "transmission_volume_expansion_limit",
                  "transmission_expansion_cost_limit"):  # fmt: skip
        terms = list(_capacity(target, row, kind, attribute, period))
    else:
        raise row.fault("type", f"'{kind}' is not supported")
    # PyPSA leaves out a constraint with no terms, whatever its constant.
    if not terms:
        return
    is_cap = (kind, attribute, sense, periods) == ("primary_energy", "co2_emissions", "<=", None)
    if is_cap and all(quantity == "output" for quantity, *_ in terms):
        target.draft.add("policies", row.origin, name=row.name, kind="co2_cap",
                         value=target.cell(constant, row.name))  # fmt: skip
        return
    horizon = periods is not None
    if periods is not None and terms[0][0] != "installed":  # energy counts by the periods' years
        if period is None and len(periods.number) > 1:
            times = (periods.years / periods.length)[periods.of_step]
            terms = [(q, t, n, f * times if q == "output" else f) for q, t, n, f in terms]
        else:
            own, horizon = periods.of_step == (period or 0), False
            constant = np.where(own, constant / periods.years[period or 0], nan)
    _add_limit(target, row, row.name, dict.fromkeys(_SIDES[sense], constant), terms, horizon)


def _period(target: Target, row: Row) -> int | None:
    """The place of the one investment period that a constraint is for."""
    periods, year = target.network.periods, row.fixed("investment_period", nan)
    if isnan(year):
        return None
    if periods is None or year not in periods.number:
        raise row.fault("investment_period", f"{year:g} is not among the investment periods")
    return int(np.searchsorted(periods.number, year))


def _serving(target: Target, kind: str, period: int | None) -> Iterator[Row]:
    network = target.network
    return (row for row in network.rows(kind) if period is None or network.serves(row)[period])


def _energy(target: Target, rates: dict[str, Any], period: int | None, per_fuel: bool) -> Terms:
    for kind in ("generators", *_CYCLIC):
        for row in _serving(target, kind, period):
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


def _capacity(target: Target, own: Row, limit: str, attribute: str, period: int | None) -> Terms:
    network, by_technology, bus = target.network, limit.startswith("tech"), own.fixed("bus", "")
    quantity = "capacity" if network.periods is None else "installed"
    carriers = (
        [attribute]
        if by_technology
        else [c.strip() for c in re.sub(r"[][()]", "", attribute).split(",")]
    )
    for kind in _ASSETS if by_technology else ("lines", "links"):
        idle = _extendable(target, kind, network.rows(kind, ever=False), carriers)
        if by_technology and period is None and (row := next(idle, None)):
            raise row.fault("build_year", f"it serves in no period, yet '{own.name}' counts it")
        for row in _extendable(target, kind, _serving(target, kind, period), carriers):
            if by_technology:
                factor = 1.0 if bus in ("", _bus(kind, row)) else None
            elif "volume" in limit:
                factor = row.fixed("length", 0.0)
            else:
                times = network.paid(row) if period is None else 1.0
                factor = times * target.capital_cost(row, upkeep=False)
            if factor is not None:
                yield quantity, _ASSETS[kind][0], row.name, np.array([[factor]])


def _growth(target: Target, carrier: Row) -> None:
    """What enters in a period ≤ max_growth + max_relative_growth · what entered the one before."""
    network, most = target.network, carrier.values("max_growth", inf).min(keepdims=True)
    if network.periods is None or np.isinf(most).all():
        return
    relative = carrier.values("max_relative_growth", 0.0).min().clip(min=0)
    entering = [
        (table, row.name, int(network.serves(row).argmax()))
        for kind, (table, _) in _ASSETS.items()
        for row in _extendable(target, kind, network.rows(kind), [carrier.name])
    ]
    for period, year in enumerate(network.periods.number):
        factor = {period: 1.0, period - 1: -relative}
        terms = [
            ("installed", table, name, np.array([[factor[entry]]]))
            for table, name, entry in entering
            if factor.get(entry)
        ]
        if terms:
            name = f"{carrier.name} growth {year}"
            _add_limit(target, carrier, name, {"at_most": most}, terms, horizon=True)


def _extendable(
    target: Target, kind: str, rows: Iterable[Row], carriers: list[str]
) -> Iterator[Row]:
    bus_carrier = {row.name: row.fixed("carrier", "AC") for row in target.network.rows("buses")}
    for row in rows:
        # PyPSA gives these their bus's carrier if they have none.
        inherits = kind in ("lines", "links", "stores")
        carrier = row.fixed("carrier", "") or bus_carrier.get(_bus(kind, row), "") * inherits
        if carrier in carriers and row.fixed(f"{_ASSETS[kind][1]}_extendable", False):
            yield row


def _bus(kind: str, row: Row) -> str:
    return str(row.fixed("bus0" if kind in ("lines", "links") else "bus", ""))


def _add_limit(
    target: Target,
    row: Row,
    name: str,
    bounds: dict[str, Any],
    terms: list[tuple[str, str, str, Any]],
    horizon: bool,
) -> None:
    sides = {
        side: target.cell(np.where(np.isinf(v), nan, v), f"{name}_{side}")
        for side, v in bounds.items()
    }
    target.draft.add("limits", row.origin, name=name, per="horizon" if horizon else "year", **sides)
    for quantity, table, asset, factor in terms:
        if table == "lines" and asset in target.lines_as_links:
            table, asset = "links", target.lines_as_links[asset]
        target.draft.add("limit_terms", row.origin, limit=name, quantity=quantity, table=table,
                         name=asset, factor=target.cell(factor, f"{name}_{asset}"))  # fmt: skip
