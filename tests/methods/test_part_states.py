"""What carries over between plans that give a year the same state, against enumeration."""

from functools import cache
from itertools import product
from math import inf

import numpy as np
import pytest
from committed_cases import Schedules, committed_study
from pytest import approx
from support import cases, load, model_of, study, unit

from hpc_cep.decomposition.cumulative import RunningTotals
from hpc_cep.decomposition.cuts import Cut, Cuts
from hpc_cep.decomposition.recourse.parts import parts
from hpc_cep.decomposition.recourse.sequential import recourse_of
from hpc_cep.methods.ccg.master import meets_rows, plan_program
from hpc_cep.methods.ccg.part_states import PartStates

YEARS, GROWTH = (2030, 2031, 2032), 0.2


def three_years(document):
    document["tables"]["years"] = [{"year": year} for year in YEARS]
    return document | {"time": {"load_growth": GROWTH}}


@cache
def every_plan(lifetime):
    """One large unit and two small ones: all plans, with the units that serve in each year."""
    life = {"lifetime_years": lifetime} if lifetime else {}
    generators = [
        unit("a", 0, 1, name="large", unit_mw=60, max_new_mw=60, capital_cost=1, **life),
        unit("a", 0, 2, name="small", unit_mw=20, max_new_mw=40, capital_cost=1),
    ]
    document = study(model={"lost_load_cost": 99}, loads=[load("a", 90)], generators=generators)
    model = model_of(three_years(document), None)
    problem, built = model.problem, model.layout.investments
    plans = np.array(list(product(range(3), repeat=len(built))), float)
    first = plan_program(problem)
    plans = plans[meets_rows(first, plans) & (plans <= first.upper).all(axis=1)]
    lives = {"large": lifetime or inf, "small": inf}
    serves = [
        [
            [own.name == name and 0 <= year - own.in_service.start < lives[name] for own in built]
            for name in lives
        ]
        for year in range(len(YEARS))
    ]
    totals = RunningTotals(problem)
    seen = [totals.used_by(recourse_of(problem, part).on_plan) for part in parts(problem)]
    return PartStates(problem, seen), plans, np.einsum("yap,np->nya", serves, plans)


@pytest.mark.parametrize("lifetime", [None, 2])
def test_plans_are_alike_in_a_year_only_if_the_same_units_serve(lifetime):
    states, plans, serving = every_plan(lifetime)
    assert lifetime or len(plans) == 4 * 10
    for plan, own in zip(plans, serving, strict=True):
        alike, same = states.alike(plans, plan), (serving == own).all(axis=2)
        assert (alike <= same).all() if lifetime else (alike == same).all()


@pytest.mark.parametrize("lifetime", [None, 2])
def test_an_integer_cut_rises_only_in_its_own_state(lifetime):
    states, plans, serving = every_plan(lifetime)
    size, random = plans.shape[1], np.random.default_rng(0)
    known = [Cut(k, 0.0, np.arange(size), np.zeros(size), False) for k in range(len(YEARS))]
    for plan, own in zip(plans, serving, strict=True):
        floors = random.choice([5.0, 70.0, inf], len(YEARS))
        cuts = states.integer_cuts(plan, floors, Cuts.of(known, size))
        # One small unit of two is at neither bound.
        assert lifetime or [cut.block for cut in cuts] == np.flatnonzero(own[:, 1] != 1).tolist()
        for cut in cuts:
            heights, floor = cut.intercept + plans[:, cut.columns] @ cut.slope, floors[cut.block]
            same = (serving[:, cut.block] == own[cut.block]).all(axis=1)
            assert cut.is_feasibility == (floor == inf)
            assert heights[same].max() == approx(1 if floor == inf else floor)
            assert (heights[~same] <= 1e-9).all()


@cache
def yearly_costs(kind, seed):
    """By year, each set of candidates' worst cost over all schedules, and what it pays for them."""
    found = []
    for year in range(len(YEARS)):
        document = committed_study(kind, seed)
        demand = document["profiles"]["demand"]
        demand["s0"] = [mw * (1 + GROWTH) ** year for mw in demand["s0"]]
        oracle = Schedules(document)
        oracle.tables["generators"][-1]["can_fail"] = False
        costs = oracle.costs().items()
        found.append({own: (cost, sum(map(oracle.prices.get, own))) for own, cost in costs})
    return found


@pytest.mark.parametrize("budgeted", cases([True, False], thorough=[False]))
@pytest.mark.parametrize("seed", cases([1, 2, 3, 5, 6, 7, 9, 10], thorough=range(2, 11)))
@pytest.mark.parametrize("kind", cases(["outages", "deviations"], thorough=["deviations"]))
def test_the_timing_with_commitment_is_that_of_enumeration(solve, kind, seed, budgeted):
    yearly, document = yearly_costs(kind, seed), three_years(committed_study(kind, seed))
    courses = [
        np.sum([costs[own] for costs, own in zip(yearly, sets, strict=True)], axis=0)
        for sets in product(*yearly)
        if sets[0] <= sets[1] <= sets[2]
    ]
    optimum, paid = min(map(tuple, courses))
    if budgeted:
        document["tables"]["limits"] = [{"name": "all", "per": "horizon", "at_most": 0.8 * paid}]
        document["tables"]["limit_terms"] = [{"limit": "all", "quantity": "investment_cost"}]
        optimum = min(cost for cost, own in courses if own <= 0.8 * paid)
    solve(document, "ccg", gap=1e-4).assert_brackets(optimum, 1e-4)
