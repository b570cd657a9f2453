"""Write a synthetic expansion study on a large grid, with every line extendable, for PyPSA.

nodal     PGLib-OPF's case500_goc, whose plants all burn gas; hourly
germany   SciGRID's 585 buses as PyPSA ships them, with coal converted to gas; in 2-hour steps

Weather and demand are RTS-GMLC's hourly series (DOE/NREL/ALLIANCE), shifted by whole days from
place to place. Costs and the sites of the candidates are made up, and the seed varies them.
"""

import argparse
import logging
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import tomli_w
from families import GAS_PRICE, Draws

LOST_LOAD, T_PER_MWH = 1e4, 0.08


def nodal(draws: Draws, source: Path) -> None:
    network, text = draws.network, source.read_text(encoding="utf-8")
    buses, plants, lines = (_matpower_table(text, name) for name in ("bus", "gen", "branch"))
    plants, lines, loads = plants[plants[:, 7] > 0], lines[lines[:, 10] > 0], buses[buses[:, 2] > 0]
    network.add("Bus", _names(buses[:, 0]), v_nom=10.0)  # at which 1 ohm is 1 p.u. on 100 MVA
    network.add(
        "Line", [f"L{k}" for k in range(len(lines))], bus0=_names(lines[:, 0]),
        bus1=_names(lines[:, 1]), x=lines[:, 3], s_nom=lines[:, 5].clip(max=5e3), s_max_pu=0.7,
        capital_cost=draws.random.uniform(2e3, 12e3, len(lines)).round(),
    )  # fmt: skip
    at = _names(loads[:, 0])
    network.add("Load", at, bus=at, p_set=draws.weather("load", at, 0) * 1.4 * loads[:, 2])
    names = pd.Index([f"G{k}" for k in range(len(plants))])
    _add_gas_fleet(draws, names, _names(plants[:, 0]), 0.7 * plants[:, 8], least_efficiency=0.33)


def germany(draws: Draws, source: Path) -> None:
    network, given = draws.network, pypsa.Network(source)
    given.calculate_dependent_values()
    branch, lines, fleet = ["bus0", "bus1", "x", "s_nom"], given.lines, given.generators
    network.add("Bus", given.buses.index, **given.buses[["v_nom", "x", "y"]])
    cost = 45 * lines.length.clip(lower=10)
    network.add("Line", lines.index, s_max_pu=0.7, capital_cost=cost, **lines[branch])
    network.add("Transformer", given.transformers.index, " T", **given.transformers[branch])
    peak = 1.3 * given.loads_t.p_set.max()
    demand = draws.weather("load", peak.index, 0) * peak
    network.add("Load", peak.index, bus=given.loads.bus[peak.index], p_set=demand)
    for kind, start in (("wind", "Wind"), ("solar", "Solar")):
        own = fleet.loc[fleet.carrier.str.startswith(start), ["bus", "p_nom"]]
        available = draws.weather(kind, own.index)
        network.add("Generator", own.index, carrier=kind, p_max_pu=available, **own)
    own = fleet[fleet.carrier.isin(["Gas", "Hard Coal"])]
    _add_gas_fleet(draws, own.index, own.bus, own.p_nom, least_efficiency=0.36)
    kept = ["bus", "p_nom", "max_hours", "efficiency_store", "efficiency_dispatch"]
    pumped = given.storage_units[kept]
    network.add("StorageUnit", pumped.index, cyclic_state_of_charge=True, **pumped)


def add_candidates(draws: Draws, sites: int) -> None:
    """Let every line be tripled, price lost load, and add candidates at so many buses with load."""
    network, lines = draws.network, draws.network.lines
    peak = network.loads_t.p_set.max().T.groupby(network.loads.bus).sum()
    peak = peak[peak > 0]
    shedding = {"bus": peak.index, "p_nom": peak, "marginal_cost": LOST_LOAD}
    network.add("Generator", peak.index, " lost load", **shedding)
    lines["s_nom_min"], lines["s_nom_max"] = lines.s_nom, 3 * lines.s_nom
    lines["s_nom_extendable"] = True
    draws.zones = pd.Index(draws.random.choice(peak.index, sites, replace=False))
    draws.add_wind_solar_and_batteries(round(6 * peak.sum() / sites))
    draws.zones = draws.zones[::4]
    draws.add_gas_under_a_cap(T_PER_MWH)


def _add_gas_fleet(
    draws: Draws, names: pd.Index, buses: object, capacity_mw: object, least_efficiency: float
) -> None:
    share = draws.random.uniform(least_efficiency, 0.58, len(names)).round(3)
    own = {"bus": buses, "p_nom": capacity_mw, "efficiency": share}
    draws.network.add("Generator", names, carrier="gas", marginal_cost=GAS_PRICE / share, **own)


def _matpower_table(text: str, name: str) -> np.ndarray:
    rows = re.findall(rf"mpc\.{name} = \[(.*?)\];", text, re.DOTALL)[0].strip().splitlines()
    return np.array([row.partition(";")[0].split() for row in rows], float)


def _names(numbers: np.ndarray) -> pd.Index:
    return pd.Index([f"{number:.0f}" for number in numbers])


FAMILIES = {"nodal": (nodal, 60, 1), "germany": (germany, 100, 2)}
"""Each family's grid, its number of sites, and the hours in a step."""


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rts_gmlc", type=Path, help="the folder that holds RTS_Data")
    parser.add_argument("out", type=Path, help="a network, or a study with N-1 if it ends in .toml")
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("source", type=Path, help="pglib_opf_case500_goc.m or scigrid-de.nc")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    add_grid, sites, hours = FAMILIES[given.family]
    draws = Draws(given.rts_gmlc, given.days, hours, given.seed)
    add_grid(draws, given.source)
    add_candidates(draws, sites)
    draws.network.export_to_netcdf(base := given.out.with_suffix(".nc"))
    if given.out.suffix == ".toml":
        study = {"format": 1, "base": base.name, "tables": {"contingencies": [{"branch": "*"}]}}
        given.out.write_text(tomli_w.dumps(study), encoding="utf-8")


if __name__ == "__main__":
    main()
