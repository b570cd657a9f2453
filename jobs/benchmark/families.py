"""Write a synthetic expansion study of one of three common families as a PyPSA network.

zonal     Zones joined by links, with batteries, hydrogen and reservoirs, under a tight CO2 cap
sector    The same with heat, vehicles, a gas bus, a hydrogen grid and CO2 counted in a store
pathway   The zonal study over three investment periods, with vintages and a falling cap

Weather and demand are RTS-GMLC's hourly series (DOE/NREL/ALLIANCE), shifted by whole days from zone
to zone. Costs, candidates and grids are made up, and the seed varies them. Lost load has no price.
"""

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

# $/MW-year, or $/MWh-year for the last two.
ANNUITY = {
    "wind": 115e3, "solar": 50e3, "CCGT": 95e3, "OCGT": 48e3, "battery": 75e3,
    "electrolysis": 55e3, "turbine": 70e3, "heat pump": 160e3, "boiler": 12e3, "resistor": 9e3,
    "cavern": 180.0, "tank": 350.0,
}  # fmt: skip
# Per MWh of fuel.
GAS_PRICE, GAS_CO2 = 28.0, 0.198
GAS_EFFICIENCY = {"CCGT": 0.57, "OCGT": 0.40}
SERIES = {
    "wind": "WIND/DAY_AHEAD_wind.csv",
    "solar": "PV/DAY_AHEAD_pv.csv",
    "hydro": "Hydro/DAY_AHEAD_hydro.csv",
    "load": "Load/DAY_AHEAD_regional_Load.csv",
}


class Draws:
    """A `network` that has only its steps so far, and the random weather and costs for it."""

    def __init__(self, rts_gmlc: Path, days: int, hours: int, seed: int) -> None:
        self.random, self.hours = np.random.default_rng(seed), hours
        weeks = np.linspace(0, 364 - 7, -(-days // 7)).astype(int)
        self.days = (weeks[:, None] + np.arange(7)).ravel()[:days]
        self.steps = pd.date_range("2035-01-01", periods=days * 24 // hours, freq=f"{hours}h")
        folder = rts_gmlc / "RTS_Data" / "timeseries_data_files"
        tables = {kind: pd.read_csv(folder / name).iloc[:, 4:] for kind, name in SERIES.items()}
        self._series = {kind: (table / table.max()).to_numpy() for kind, table in tables.items()}
        self.zones = pd.Index([])
        """The buses at which `candidates` are added."""
        self.network = network = pypsa.Network()
        network.set_snapshots(self.steps)
        network.snapshot_weightings[["objective", "generators"]] = 8760 / len(self.steps)
        network.snapshot_weightings["stores"] = float(hours)
        network.add("Carrier", "gas", co2_emissions=GAS_CO2)

    def weather(self, kind: str, zones: pd.Index, most_shift_days: int = 2) -> pd.DataFrame:
        """Return, for each zone, one of the source's series of this kind, some days late."""
        table, columns = self._series[kind], {}
        for zone in zones:
            days = (self.days + self.random.integers(most_shift_days + 1)) % 366
            hours = (days[:, None] * 24 + np.arange(24)).ravel()
            hourly = table[hours, self.random.integers(table.shape[1])]
            columns[zone] = hourly.reshape(-1, self.hours).mean(axis=1).round(3)
        return pd.DataFrame(columns, self.steps)

    def costs(self, kind: str) -> np.ndarray:
        return (ANNUITY[kind] * self.random.uniform(0.85, 1.15, len(self.zones))).round(1)

    def candidates(self, component: str, kind: str, **columns: Any) -> None:
        """Add a candidate of this kind to each zone."""
        flag = "e_nom_extendable" if component == "Store" else "p_nom_extendable"
        columns = {"carrier": kind, flag: True, "capital_cost": self.costs(kind)} | columns
        self.network.add(component, self.zones, suffix=f" {kind}", **columns)

    def add_wind_solar_and_batteries(self, most_mw: float) -> None:
        for kind, shift in (("wind", 6), ("solar", 2)):
            own = {"p_nom_max": most_mw, "p_max_pu": self.weather(kind, self.zones, shift)}
            self.candidates("Generator", kind, bus=self.zones, marginal_cost=0.01, **own)
        own = {"efficiency_store": 0.95, "efficiency_dispatch": 0.95, "marginal_cost": 0.1}
        own["cyclic_state_of_charge"] = True
        self.candidates("StorageUnit", "battery", bus=self.zones, max_hours=4, **own)

    def add_gas_under_a_cap(self, t_per_mwh: float) -> None:
        """Add candidate gas plants, and a CO2 cap of so much for each MWh of demand."""
        for kind, share in GAS_EFFICIENCY.items():
            own = {"efficiency": share, "marginal_cost": GAS_PRICE / share + 3}
            self.candidates("Generator", kind, bus=self.zones, carrier="gas", **own)
        network = self.network
        demand_mwh = network.loads_t.p_set.sum(axis=1) @ network.snapshot_weightings.generators
        _cap(network, "co2", constant=round(t_per_mwh * demand_mwh))


class Study(Draws):
    """A `network` of zones with renewables, batteries, dams and hydrogen."""

    def __init__(self, rts_gmlc: Path, size: int, days: int, hours: int, seed: int) -> None:
        super().__init__(rts_gmlc, days, hours, seed)
        self.zones = zones = pd.Index([f"Z{k}" for k in range(size)])
        self.pairs = [(zones[k], zones[k + step]) for step in (1, 3) for k in range(size - step)]
        self._add_grid()
        self._add_supply()

    def _add_grid(self) -> None:
        network, zones = self.network, self.zones
        network.add("Bus", zones)
        demand = self.weather("load", zones) * self.random.uniform(3e3, 12e3, len(zones)).round()
        network.add("Load", zones, bus=zones, p_set=demand)
        tie = {"p_min_pu": -1, "p_nom": 800, "p_nom_min": 800, "p_nom_extendable": True}
        for a, b in self.pairs:
            cost = round(self.random.uniform(15e3, 45e3))
            network.add("Link", f"{a}-{b}", bus0=a, bus1=b, capital_cost=cost, **tie)

    def _add_supply(self) -> None:
        zones, dams, hydrogen = self.zones, self.zones[::3], self.zones + " H2"
        self.add_wind_solar_and_batteries(30e3)
        cyclic = {"cyclic_state_of_charge": True}
        own = {"p_nom": 1500, "p_min_pu": 0, "inflow": 900 * self.weather("hydro", dams), **cyclic}
        self.network.add(
            "StorageUnit", dams, suffix=" dam", bus=dams, carrier="hydro", max_hours=600, **own
        )
        self.network.add("Bus", hydrogen, carrier="H2")
        self.candidates("Link", "electrolysis", bus0=zones, bus1=hydrogen, efficiency=0.68)
        self.candidates("Link", "turbine", bus0=hydrogen, bus1=zones, efficiency=0.5)
        self.candidates("Store", "cavern", bus=hydrogen, e_cyclic=True)


def zonal(study: Study) -> pypsa.Network:
    study.add_gas_under_a_cap(0.01)
    return study.network


def sector(study: Study) -> pypsa.Network:
    network, zones, peak = study.network, study.zones, study.network.loads_t.p_set.max()
    heat, cars = zones + " heat", zones + " cars"
    network.add("Bus", ["gas", "air", *heat, *cars])
    network.add("Generator", "gas", bus="gas", p_nom_extendable=True, marginal_cost=GAS_PRICE)
    allowed = pd.Series(np.r_[np.ones(len(study.steps) - 1), 0.1], study.steps)
    network.add("Store", "air", bus="air", e_nom=round(peak.sum() * 8760 / 4), e_max_pu=allowed)
    burning = {"bus0": "gas", "bus2": "air", "efficiency2": GAS_CO2}
    for kind, share in GAS_EFFICIENCY.items():
        own = {"efficiency": share, "capital_cost": share * study.costs(kind), **burning}
        study.candidates("Link", kind, bus1=zones, marginal_cost=2, **own)

    cold = np.repeat(0.55 + 0.45 * np.cos(2 * np.pi * (study.days - 15) / 366), 24 // study.hours)
    demand = study.weather("load", zones).mul(cold, axis=0) * 1.3 * peak
    network.add("Load", zones, suffix=" heat", bus=heat, p_set=demand)
    performance = pd.DataFrame(dict.fromkeys(zones, (4.2 - 1.9 * cold).round(2)), study.steps)
    study.candidates("Link", "heat pump", bus0=zones, bus1=heat, efficiency=performance)
    study.candidates("Link", "resistor", bus0=zones, bus1=heat, efficiency=0.98)
    study.candidates("Link", "boiler", bus1=heat, efficiency=0.92, **burning)
    study.candidates("Store", "tank", bus=heat, standing_loss=0.002, e_cyclic=True)

    driving = study.weather("load", zones) * 0.2 * peak
    network.add("Load", zones, suffix=" cars", bus=cars, p_set=driving)
    own = {"p_nom": 0.6 * peak, "efficiency": 0.92}
    network.add("Link", zones, suffix=" charger", bus0=zones, bus1=cars, **own)
    own = {"e_nom": 3 * peak, "e_min_pu": 0.3, "e_cyclic": True}
    network.add("Store", zones, suffix=" cars", bus=cars, **own)

    network.add("Load", zones, suffix=" H2", bus=zones + " H2", p_set=0.08 * peak)
    for a, b in study.pairs:
        own = {"p_nom_extendable": True, "capital_cost": round(study.random.uniform(4e3, 9e3))}
        network.add("Link", f"{a}-{b} pipe", bus0=f"{a} H2", bus1=f"{b} H2", p_min_pu=-1, **own)
    return network


def pathway(study: Study) -> pypsa.Network:
    one_year, years = zonal(study), [2030, 2040, 2050]
    network, cap = one_year.copy(), one_year.global_constraints.constant.iloc[0]
    network.remove("GlobalConstraint", "co2")
    network.set_investment_periods(years)
    network.investment_period_weightings["years"] = 10.0
    network.investment_period_weightings["objective"] = [8.1, 5.0, 3.1]
    network.storage_units["cyclic_state_of_charge_per_period"] = True
    network.stores["e_cyclic_per_period"] = True
    undated = network.generators.index
    kept = ["bus", "carrier", "efficiency", "marginal_cost", "p_nom_max", "capital_cost"]
    for number, (year, looser) in enumerate(zip(years, (150, 50, 5), strict=True)):
        rows = one_year.generators[kept].copy()
        rows["capital_cost"] *= np.where(rows.carrier == "gas", 1.0, 0.82**number)
        available = network.get_switchable_as_dense("Generator", "p_max_pu")[undated]
        own = {"build_year": year, "lifetime": 20, "p_nom_extendable": True, "p_max_pu": available}
        network.add("Generator", undated, suffix=f" {year}", **own, **rows)
        _cap(network, f"co2 {year}", investment_period=year, constant=cap * looser)
    network.remove("Generator", undated)
    growth = np.repeat([1.0, 1.2, 1.45], len(study.steps))
    network.loads_t.p_set = network.loads_t.p_set.mul(growth, axis=0)
    return network


def _cap(network: pypsa.Network, name: str, **columns: Any) -> None:
    network.add("GlobalConstraint", name, carrier_attribute="co2_emissions", sense="<=", **columns)


def with_weather_years(study: Study, count: int) -> pypsa.Network:
    """Give the study's network equally likely scenarios, each with weather of its own.

    In each but the first, every series is up to two weeks early or late, and up to a tenth weaker.
    """
    network, random, per_day = study.network, study.random, 24 // study.hours
    network.set_scenarios({f"year{k}": 1 / count for k in range(count)})
    tables = network.generators_t.p_max_pu, network.loads_t.p_set, network.storage_units_t.inflow
    for table in tables:
        own = table.columns.get_level_values(0) != "year0"
        for column in table.columns[own]:
            late = np.roll(table[column].to_numpy(), per_day * random.integers(-14, 15))
            table[column] = (late * random.uniform(0.9, 1.0)).round(3)
    return network


FAMILIES = {family.__name__: family for family in (zonal, sector, pathway)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rts_gmlc", type=Path, help="the folder that holds RTS_Data")
    parser.add_argument("out", type=Path)
    parser.add_argument("family", choices=FAMILIES)
    for name, meaning in (("size", "zones"), ("days", "days"), ("hours", "hours in a step")):
        parser.add_argument(f"--{name}", type=int, required=True, help=meaning)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--weather-years", type=int, default=1, help="scenarios, of zonal or sector"
    )
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    study = Study(given.rts_gmlc, given.size, given.days, given.hours, given.seed)
    network = FAMILIES[given.family](study)
    if given.weather_years > 1:
        network = with_weather_years(study, given.weather_years)
    network.export_to_netcdf(given.out)


if __name__ == "__main__":
    main()
