"""Random grids of three areas, and their optimum on a model that shares no code with ours."""

from functools import cache
from itertools import product

import numpy as np
from oracle import LinearProgram
from support import branch, load, study, unit

CHANCES = {"usual": 0.6, "heat in a": 0.25, "outage in b": 0.15}
SHARES, HEAT, LOST = (0.6, 1.0), 1.3, 400


def three_areas(seed):
    """Each is a triangle. Ties join a to b twice and b to c; two more could join a to c."""
    rng, buses = np.random.default_rng(seed), [area + n for area in "abc" for n in "123"]

    def some(start, stop, least=40, **more):
        return branch(start, stop, rng.uniform(0.05, 0.2), rating_mw=rng.uniform(least, 90), **more)

    lines = [some(area + i, area + j) for area in "abc" for i, j in ("12", "23", "13")]
    lines[3]["out_in"] = "outage in b"
    heat = {name: HEAT if "heat" in name else 1.0 for name in CHANCES}
    document = study(
        buses,
        {"share": list(SHARES), "heat": heat},
        {"scheduled_ties": True, "lost_load_cost": float(LOST)},
        steps=[{}, {}],
        scenarios=[{"name": name, "probability": p} for name, p in CHANCES.items()],
        generators=[
            unit(
                bus,
                rng.uniform(30, 90),
                rng.uniform(10, 90),
                max_new_mw=50,
                capital_cost=rng.uniform(20, 60),
            )
            for bus in buses
        ],
        loads=[
            load(bus, f"{rng.uniform(20, 60):.1f} * share" + " * heat" * (bus < "b"))
            for bus in buses
        ],
        lines=lines + [some(*ends, 20) for ends in (("a1", "b1"), ("a2", "b3"), ("b2", "c1"))],
        circuits=[some(*ends, cost=rng.uniform(100, 900)) for ends in (("a3", "c2"), ("c3", "a1"))],
    )
    for bus in document["tables"]["buses"]:
        bus["area"] = bus["name"][0]
    return document


def cost_with(tables, built, area=""):
    """Of all areas under a schedule, or of one alone."""
    lp = LinearProgram()
    ties = [k for k in tables["lines"] + tables["circuits"] if k["from_bus"][0] != k["to_bus"][0]]
    border = {k[end] for k in ties for end in ("from_bus", "to_bus")}
    buses = [bus["name"] for bus in tables["buses"] if bus["name"].startswith(area)]
    units = [own for own in tables["generators"] if own["bus"] in buses]
    added = [lp.variable(0, own["max_new_mw"]) for own in units]
    cost = [(new, own["capital_cost"]) for new, own in zip(added, units, strict=True)]
    for share in SHARES:
        scheduled = {} if area else {bus: lp.variable() for bus in border}
        for scenario, chance in CHANCES.items():
            angle, net = (
                {bus: lp.variable() for bus in buses} | scheduled,
                {bus: [] for bus in buses},
            )
            for k in (*tables["lines"], *built):
                if k.get("out_in") != scenario and {k["from_bus"], k["to_bus"]} <= {*buses}:
                    flow = lp.variable(-k["rating_mw"], k["rating_mw"])
                    lp.add(
                        [
                            (angle[k["from_bus"]], 1),
                            (angle[k["to_bus"]], -1),
                            (flow, -k["reactance_pu"]),
                        ]
                    )
                    net[k["from_bus"]].append((flow, -1))
                    net[k["to_bus"]].append((flow, 1))
            for new, own in zip(added, units, strict=True):
                cost.append((output := lp.variable(0), chance * own["marginal_cost"]))
                lp.add([(output, 1), (new, -1)], -np.inf, own["capacity_mw"])
                net[own["bus"]].append((output, 1))
            for own in (own for own in tables["loads"] if own["bus"] in buses):
                mw = share * float(own["demand_mw"].split()[0])
                mw *= HEAT if "heat" in own["demand_mw"] and "heat" in scenario else 1
                cost.append((lost := lp.variable(0, mw), chance * LOST))
                lp.add([*net[own["bus"]], (lost, 1)], mw, mw)
    return lp.minimum(cost) + sum(own["cost"] for own in built)


@cache
def area_optimum(seed):
    tables = three_areas(seed)["tables"]
    plans = (
        [k for k, there in zip(tables["circuits"], own, strict=True) if there]
        for own in product((0, 1), repeat=2)
    )
    return min(cost_with(tables, built) for built in plans)
