"""Branch and bound with a barrier solve at each node, against enumeration and against SCIP."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from pytest import approx
from random_cases import optimum_by_scip, random_study
from support import cases, load, resumed_until_optimal, study, unit

from hpc_cep.errors import InfeasibleError, NoPlanError
from hpc_cep.methods.barrier import branching
from hpc_cep.methods.barrier.heuristics import rounding_costs

BRANCHES, CUTS = "branch and bound goes on", "cuts go on"


@pytest.fixture(autouse=True)
def however_few_links(monkeypatch):
    own = replace(branching.OPTIONS.branching, least_links=0)
    monkeypatch.setattr(branching, "OPTIONS", replace(branching.OPTIONS, branching=own))


def plants(seed, lost_load_cost=None):
    """Return a town that needs whole plants of three sizes over two years, and its optimum.

    A year is one hour, and a plant costs as much in each year in which it stands.
    """
    rng = np.random.default_rng(seed)
    sizes, prices = np.array([70, 45, 30]), np.sort(rng.uniform(20, 30, 3))
    needs = np.sort(rng.uniform(75, 200, 2))
    document = study(
        profiles={"need": {"2030": float(needs[0]), "2031": float(needs[1])}},
        model={} if lost_load_cost is None else {"lost_load_cost": lost_load_cost},
        years=[{"year": 2030}, {"year": 2031}],
        loads=[load("a", "need")],
        generators=[
            unit("a", 0, max_new_mw=3 * size, unit_mw=size, capital_cost=price)
            for size, price in zip(sizes.tolist(), prices.tolist(), strict=True)
        ],
    )
    totals = np.array(list(product(range(4), repeat=3)))
    short = (needs[:, None] - totals @ sizes).clip(min=0)
    first, second = totals @ (sizes * prices) + short * (lost_load_cost or 1e12)
    grows = (totals[:, None] <= totals).all(axis=2)
    return document, float((first[:, None] + second)[grows].min())


@pytest.mark.parametrize("lost_load_cost", [None, 80])
@pytest.mark.parametrize("seed", cases(range(10), thorough=range(1, 10)))
def test_the_tree_closes_the_gap_that_rounding_leaves(solve, seed, lost_load_cost):
    document, optimum = plants(seed, lost_load_cost)
    result = solve(document, "barrier", gap=5e-3)
    result.assert_brackets(optimum, 5e-3)
    if not seed:
        assert BRANCHES in result.log
        assert CUTS not in result.log


@pytest.mark.parametrize("seed", cases(range(40), thorough=range(1, 40)))
def test_the_bounds_hold_on_random_grids(solve, seed):
    document = random_study(seed, quadratic=False)
    if (optimum := optimum_by_scip(document)) is None:
        with pytest.raises(InfeasibleError):
            solve(document, "barrier", gap=1e-4)
    else:
        solve(document, "barrier", gap=1e-4).assert_brackets(optimum, 1e-4)


@pytest.mark.parametrize("iterations", cases([1, 25], thorough=[1]))
def test_a_run_may_stop_within_the_search(solve, tmp_path, iterations):
    document, optimum = plants(0, 80)
    with suppress(NoPlanError):
        solve(document, "barrier", gap=5e-3, max_iterations=iterations)
    result = resumed_until_optimal(tmp_path / "run0", most_iterations=300)
    result.assert_brackets(optimum, 5e-3)
    assert result.log.count(BRANCHES) == 1
    assert CUTS not in result.log


def test_rounding_costs_are_the_areas_beside_a_falling_value():
    # With a steepness of 4, the value is 2 at nothing, 1 at a quarter, and 0 from a half on.
    assert rounding_costs(np.array([0.25]), 4.0).ravel() == approx([0.25 / 2, 0.25 / 2 + 0.5])
    assert rounding_costs(np.array([0.9]), 4.0)[1] == approx(0.1 * 0.4 / 2)
