"""Ten years on the IEEE 24-bus grid. Run it to write the example `multiyear-24` again."""

import sys
from collections import Counter
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import weather

sys.path.append(str(Path(__file__).parents[1]))
from ieee import Grid, Rows, circuits, write_document

from hpc_cep.formats.study import build_study

STATES, WIND_BUSES, RESPONDING_BUSES = 10, (3, 10, 14, 19), (3, 6, 8, 9, 10, 13, 15, 18)
RESPONSE_SHARE = 0.05
"""The share of a bus's peak load that its programme of demand response offers."""
BUDGET = 380e6
"""About 80% of the undiscounted annuities that a plan with no budget pays over the ten years."""
_FUELS = {12: "oil", 20: "turbine", 50: "hydro", 100: "oil", 197: "oil", 400: "nuclear"}
# MW, $/MW a year, $/MWh, least output, years to build, and the buses.
_CANDIDATES = {
    "turbine": (100, 6e4, 75, 0.3, 0, (1, 6, 8, 14)),
    "coal": (300, 2.3e5, 16, 0.4, 3, (2, 13, 23)),
    "oil": (200, 1e5, 45, 0.35, 2, (7, 15, 20)),
}
_START_COST_PER_MW = {"turbine": 20, "oil": 50, "coal": 90, "nuclear": 200}


def existing() -> Rows:
    """Return the existing generators: a row for a bus's identical units, with linearised costs."""
    case = import_module("pypower.case24_ieee_rts").case24_ieee_rts()
    rows = []
    units = Counter(map(tuple, np.c_[case["gen"][:, [0, 8, 9]], case["gencost"][:, 4:]].tolist()))
    for (bus, size, least, squared, linear, constant), count in units.items():
        fuel = _FUELS.get(int(size), "coal")
        row = {"name": f"{fuel} {size:g} at {bus:g}", "bus": f"{bus:g}", "carrier": fuel}
        if fuel == "hydro":
            rows.append(row | {"capacity_mw": size * count, "max_mean_output": 0.6})
        elif size:
            price, idling = linear + squared * (least + size), constant - squared * least * size
            rows.append(row | _switched(fuel, size, least / size, price, idling))
            rows[-1]["capacity_mw"] = size * count
    return rows + [
        {"name": f"wind {bus}", "bus": str(bus), "carrier": "wind", "capacity_mw": 150,
         "availability": f"wind_{bus}", "renewable": True}
        for bus in WIND_BUSES
    ]  # fmt: skip


def candidates() -> Rows:
    return [
        {"name": f"new {fuel} {bus}", "bus": str(bus), "carrier": fuel, "max_new_mw": size,
         "capital_cost": cost, "construction_years": years}
        | _switched(fuel, size, least, price, 3 * size)
        for fuel, (size, cost, price, least, years, buses) in _CANDIDATES.items()
        for bus in buses
    ]  # fmt: skip


def _switched(fuel: str, size: float, least: float, price: float, idling: float) -> dict[str, Any]:
    return {
        "committable": True, "unit_mw": size, "min_output": round(least, 3),
        "marginal_cost": round(price, 2), "no_load_cost": round(idling, 1),
        "start_cost": _START_COST_PER_MW[fuel] * size,
    }  # fmt: skip


def document(response: float = 1, uncertainty: float = 0.5) -> dict[str, Any]:
    """Return the study, with its programmes of demand response scaled by `response`.

    The share `uncertainty` of its loads and of its wind farms may deviate.
    """
    grid, random = Grid.ieee(24), np.random.default_rng(24)
    farms = dict(zip(WIND_BUSES, weather.wind(random, len(WIND_BUSES)), strict=True))
    hourly = {"demand": weather.demand(random)} | {f"wind_{b}": own for b, own in farms.items()}
    tables = {
        "buses": [{"name": bus} for bus in grid.names],
        "lines": grid.lines(0.7 * grid.rating_mw),
        "loads": grid.loads(),
        "generators": existing(),
    }
    profiles = {name: values.tolist() for name, values in hourly.items()}
    clustered = {"tables": tables, "profiles": profiles, "time": {"states": STATES}}
    states = build_study(clustered, Path("study.toml")).case
    for table, columns in (
        ("steps", ["name", "weight_hours"]), ("transitions", ["from_step", "to_step", "count"]),
    ):  # fmt: skip
        tables[table] = states.tables[table][columns].to_dict("records")
    tables["years"] = [{"year": year} for year in range(2031, 2041)]
    tables["generators"] += candidates()
    tables["circuits"] = circuits({
        (1, 5): (0.085, 122, 0.9e6), (3, 24): (0.084, 280, 2e6), (6, 10): (0.061, 122, 0.7e6),
        (7, 8): (0.061, 122, 0.7e6), (14, 16): (0.039, 350, 2.2e6), (16, 17): (0.026, 350, 1.5e6),
        (2, 8): (0.127, 122, 1.4e6), (14, 23): (0.062, 350, 3.4e6),
    })  # fmt: skip
    tables["demand_side"] = [
        {"name": f"response {bus}", "load": f"load {bus}", "max_new_mw": mw, "unit_mw": mw,
         "capital_cost": 2.5e4, "marginal_cost": 150, "max_hours": 120}
        for bus in RESPONDING_BUSES
        for mw in [round(response * RESPONSE_SHARE * grid.peak_mw[bus - 1], 1)]
        if mw
    ]  # fmt: skip
    tables["uncertainty_sets"] = [
        {"name": name, "budget": int(uncertainty * count)}
        for name, count in (("load", len(tables["loads"])), ("wind", len(WIND_BUSES)))
    ]
    tables["deviations"] = [
        {"set": "load", "quantity": "demand", "up": 0.1, "down": 0.1},
        {"set": "wind", "quantity": "availability", "carrier": "wind", "up": 0.4, "down": 0.4},
    ]
    return {
        "description": "Ten years of units, lines and demand response on the IEEE 24-bus grid, "
        "with binary commitment; synthetic.",
        "tables": tables,
        "profiles": {name: states.profiles[name][0].round(3).tolist() for name in hourly},
        "model": {"lost_load_cost": 5000, "discount_rate": 0.05},
        "time": {"load_growth": 0.045},
        "solve": {"gap": 0.01},
    }


def with_budget(most: float = BUDGET) -> dict[str, Any]:
    """Return the example, with at `most` so much paid for investments over the whole horizon."""
    study = document()
    study["tables"]["limits"] = [{"name": "budget", "per": "horizon", "at_most": most}]
    study["tables"]["limit_terms"] = [{"limit": "budget", "quantity": "investment_cost"}]
    return study | {"solve": {"gap": 0.02}}


if __name__ == "__main__":
    write_document(
        "multiyear-24", document(),
        "So are the units, with linear costs. Ratings are 70% of its own; all else is synthetic.",
    )  # fmt: skip
