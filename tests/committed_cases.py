"""Small studies with commitment, and their costs by trying every schedule of every unit."""

from functools import cache
from itertools import groupby, product
from math import inf

import numpy as np
from oracle import LinearProgram, Oracle
from support import branch, load, study, unit


class Schedules(Oracle):
    """A unit that is off has no availability. Demand response is a generator that is called."""

    def __init__(self, document):
        generators = document["tables"]["generators"] + [
            {"bus": "b", "committable": True, **row} for row in document["tables"]["demand_side"]
        ]
        super().__init__(document | {"tables": document["tables"] | {"generators": generators}})
        self.weights = [step["weight_hours"] for step in self.tables["steps"]]

    def expected(self, plan, factors, out):
        rows = [row for row in self.tables["generators"] if row.get("committable")]
        choices = [list(self.schedules(row, plan, out[0])) for row in rows]
        total = 0
        for scenario in self.scenarios:
            best = inf
            for own in sorted(product(*choices), key=lambda own: sum(cost for cost, _ in own)):
                off = {key: 0 for _, keys in own for key in keys}
                lp, switching = LinearProgram(), sum(cost for cost, _ in own)
                if switching < best:
                    running = self.operation(lp, plan, factors | off, out, scenario, {})
                    best = min(best, switching + lp.minimum(running))
            total += scenario["probability"] * best
        return total

    def schedules(self, row, plan, out):
        """Each one's cost, and the factors that it sets to zero."""
        there = row["name"] not in out and (row["name"] in plan or row["name"] not in self.prices)
        for on in product([0, 1] if there else [0], repeat=len(self.steps)):
            if np.dot(on, self.weights) <= row.get("max_hours", inf):
                cost = self.switching(row, on) if there else 0
                cost += row.get("no_load_cost", 0) * np.dot(on, self.weights)
                quantities = product(("availability", "min_output"), [row["name"]], self.steps)
                yield cost, [key for key in quantities if not on[key[2]]]

    def switching(self, row, on):
        price = {(0, 1): row.get("start_cost", 0), (1, 0): row.get("stop_cost", 0)}
        if self.tables["transitions"]:
            at = {step["name"]: on[t] for t, step in enumerate(self.tables["steps"])}
            pairs = self.tables["transitions"]
            return sum(
                p["count"] * price.get((at[p["from_step"]], at[p["to_step"]]), 0) for p in pairs
            )
        since = row.get("initial_steps")
        course = on * 3 if since is None else (int(since > 0),) * abs(since) + on
        runs = [(state, len(list(run))) for state, run in groupby(course)][since is None : -1]
        if any(n < row.get(f"min_{'up' if state else 'down'}_steps", 0) for state, n in runs):
            return inf
        before = course[-len(on) - 1 : -1]
        return np.dot(self.weights, [price.get(pair, 0) for pair in zip(before, on, strict=True)])


def committed_study(kind, seed):
    rng, steps = np.random.default_rng([seed, 8]), 3 if kind in ("plain", "states") else 2
    names = [f"s{k}" for k in range(1 + (kind == "scenarios"))]
    in_states = kind == "states" or (kind == "deviations" and seed % 2)

    def between(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def profile(low, high):
        return {s: [between(low, high) for _ in range(steps)] for s in names}

    def switched():
        order = {f"min_{way}_steps": int(rng.integers(4)) for way in ("up", "down")}
        if rng.random() < 0.6:
            order["initial_steps"] = int(rng.choice([-3, -1, 1, 2]))
        return ({} if in_states else order) | {
            "committable": True, "min_output": between(0.2, 0.7), "no_load_cost": between(0, 400),
            "start_cost": between(0, 900), "stop_cost": between(0, 200),
        }  # fmt: skip

    def candidate(mw, cost):
        return {"max_new_mw": mw, "unit_mw": mw, "capital_cost": round(steps * cost, 2)}

    new = switched()
    if "initial_steps" in new:  # what is built has been off for long
        new["initial_steps"] = -9
    response = {"load": "loads0", "marginal_cost": 90, "max_hours": float(rng.integers(1, 5))}
    document = study(
        "ab",
        {"demand": profile(25, 120), "wind": profile(0, 1)},
        {"lost_load_cost": between(200, 700)} if seed % 4 else {},
        steps=[{"weight_hours": float(rng.integers(1, 4))} for _ in range(steps)],
        scenarios=[{"name": s, "probability": 1 / len(names)} for s in names],
        loads=[load("b", "demand")],
        generators=[
            unit("a", between(60, 100), between(15, 30), **switched()),
            unit("a", between(20, 40), 0, availability="wind"),
            unit("b", 0, between(30, 60), **candidate(60, between(10, 80)), **new),
        ],
        lines=[branch("a", "b", rating_mw=between(50, 90), can_fail=False)],
        demand_side=[response | candidate(12, between(5, 60))],
    )
    tables = document["tables"]
    if in_states:
        tables["transitions"] = [
            {"from_step": f"steps{a}", "to_step": f"steps{b}", "count": int(rng.integers(3))}
            for a, b in product(range(steps), repeat=2)
        ]
    if kind in ("deviations", "period"):
        per = "period" if kind == "period" else "step"
        tables["uncertainty_sets"] = [{"name": "all", "budget": 1 + (per == "period"), "per": per}]
        tables["deviations"] = [
            {"set": "all", "quantity": "demand", "asset": "loads0", "up": 0.25, "down": 0.4},
            {"set": "all", "quantity": "availability", "asset": "generators1", "down": 0.8},
        ]
    if kind == "outages":
        document["model"] |= {"generator_outages": 1, "lost_load_cost": 400}
    return document


@cache
def best_cost(kind, seed):
    oracle = Schedules(committed_study(kind, seed))
    oracle.tables["generators"][-1]["can_fail"] = False
    return min(oracle.costs().values())
