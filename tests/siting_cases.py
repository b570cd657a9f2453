"""Small seeded siting studies, and their answers by a formulation of the tests' own."""

from itertools import combinations

import clarabel
import numpy as np
from scipy import sparse
from support import branch, load, study, unit

BUSES, STEPS = 5, 4


def random_siting(seed, objective="emissions"):
    """A ring with a chord. Each bus can serve itself, so every set of sites is feasible."""
    rng = np.random.default_rng(seed)

    def draw(low, high, count=BUSES):
        return rng.uniform(low, high, count).round(3).tolist()

    names = [f"b{k}" for k in range(BUSES)]
    ends = [(k, (k + 1) % BUSES) for k in range(BUSES)] + [(0, 2)]
    generators = [
        unit(bus, 90, cost, co2_t_per_mwh=co2, quadratic_co2=squared)
        for bus, cost, co2, squared in zip(
            names, draw(20, 40), draw(0.3, 1), draw(0, 0.004), strict=True
        )
    ]  # fmt: skip
    generators += [
        unit(names[k], 100, availability=f"wind{n}", curtailment_co2=0.05, renewable=True)
        for n, k in enumerate(rng.choice(BUSES, 2, replace=False))
    ]
    sites = [
        {"load": "it", "bus": bus, "demand_mw": f"{own} * use", "headroom_mw": room, "cost": cost,
         "co2_t_per_mwh": linear, "quadratic_co2": squared, "quadratic_cost": 30 * squared}
        for bus, own, room, cost, linear, squared in zip(
            names, draw(0, 30), draw(0, 30), draw(50, 150), draw(0, 0.05), draw(0, 0.005),
            strict=True,
        )
    ]  # fmt: skip
    return study(
        buses=names,
        profiles={name: draw(0.1, 1, STEPS) for name in ("wind0", "wind1", "use")},
        model={"objective": objective},
        generators=generators,
        loads=[load(bus, mw) for bus, mw in zip(names, draw(20, 50), strict=True)],
        lines=[
            branch(names[a], names[b], x, rating_mw=mw)
            for (a, b), x, mw in zip(ends, draw(0.05, 0.3, 6), draw(4, 20, 6), strict=True)
        ],
        shiftable_loads=[{"name": "it", "max_sites": 2 + seed % 3, "budget": 300}],
        shift_sites=sites,
    )


def by_enumeration(document):
    """The objective of every allowed set of sites, by its buses."""
    tables, values = document["tables"], {}
    rules, sites = tables["shiftable_loads"][0], tables["shift_sites"]
    emissions = document["model"]["objective"] == "emissions"
    caps = [1.05 * _step(document, t, (), None) if emissions else None for t in range(STEPS)]
    for count in range(rules["max_sites"] + 1):
        for chosen in combinations(range(BUSES), count):
            if (price := sum(sites[k]["cost"] for k in chosen)) <= rules["budget"]:
                running = sum(_step(document, t, chosen, caps[t]) for t in range(STEPS))
                values[tuple(sites[k]["bus"] for k in chosen)] = running + price * (not emissions)
    return values


def _step(document, t, chosen, cap):
    """Least cost; or with a `cap` on that, least emissions. Columns are outputs, then shifts."""
    tables, now = document["tables"], {k: v[t] for k, v in document["profiles"].items()}
    units, sites = tables["generators"], tables["shift_sites"]

    def column(rows, key):
        return np.array([row.get(key, 0.0) for row in rows])

    def at_bus(rows, key="bus"):
        return np.array([[row[key] == f"b{n}" for row in rows] for n in range(BUSES)], float)

    incidence = (at_bus(tables["lines"], "from_bus") - at_bus(tables["lines"], "to_bus")).T
    per_angle = incidence / column(tables["lines"], "reactance_pu")[:, None]
    factors = per_angle @ np.linalg.pinv(incidence.T @ per_angle)
    own = np.array([float(site["demand_mw"].split()[0]) for site in sites]) * now["use"]
    demand, on = column(tables["loads"], "demand_mw") + own, np.isin(range(BUSES), chosen)
    most = np.array([row["capacity_mw"] * now.get(row.get("availability"), 1) for row in units])
    inject, rating = np.c_[at_bus(units), -np.eye(BUSES)], column(tables["lines"], "rating_mw")
    cost, one = np.r_[column(units, "marginal_cost"), 0 * own], np.eye(inject.shape[1])
    rows = [
        (inject.sum(axis=0)[None], [demand.sum()]),
        (np.r_[0 * most, np.ones(BUSES)][None], [0]),
        (factors @ inject, rating + factors @ demand),
        (-factors @ inject, rating - factors @ demand),
        (one, np.r_[most, on * column(sites, "headroom_mw")]),
        (-one, np.r_[0 * most, on * own]),
    ]
    linear, squared, constant = cost, np.r_[0 * most, column(sites, "quadratic_cost")], 0.0
    if cap is not None:
        rows.append((cost[None], [cap]))
        unused = column(units, "curtailment_co2")
        linear = column(units + sites, "co2_t_per_mwh") - np.r_[unused, 0 * own]
        squared, constant = column(units + sites, "quadratic_co2"), unused @ most
    matrix, bound = (np.concatenate(part) for part in zip(*rows, strict=True))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    cones = [clarabel.ZeroConeT(2), clarabel.NonnegativeConeT(len(bound) - 2)]
    hessian, matrix = sparse.csc_matrix(np.diag(2 * squared)), sparse.csc_matrix(matrix)
    solution = clarabel.DefaultSolver(hessian, linear, matrix, bound, cones, settings).solve()
    assert "Solved" in str(solution.status)
    return solution.obj_val + constant
