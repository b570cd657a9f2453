"""Whole units over the years and along a tree: the rounding of totals, and the barrier's dive."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from support import cases, load, problem_of, resumed_until_optimal, study, unit

from hpc_cep.decomposition.points import rounded
from hpc_cep.errors import NoPlanError
from hpc_cep.methods.barrier import dive
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.methods.barrier.hub import BarrierHub, BarrierStage

DIVE = "a dive rounds the units in turn"


@pytest.fixture(autouse=True)
def from_two_fractions(monkeypatch):
    options = replace(dive.OPTIONS, dive=replace(dive.OPTIONS.dive, least_fractions=2))
    monkeypatch.setattr(dive, "OPTIONS", options)


def growth(boom_mw, calm_mw):
    """Demand comes in 2031, and so does the news of how much. A year is one hour.

    A plant costs 20 $/MW in units of 100 MW, and an engine costs 28 $/MW in any size.
    """
    return study(
        profiles={"need": {"2030": 0, "2031": {"calm": calm_mw, "boom": boom_mw}}},
        model={"lost_load_cost": 1000},
        years=[{"year": 2030}, {"year": 2031}],
        scenarios=[
            {"name": "calm", "probability": 0.5},
            {"name": "boom", "probability": 0.5, "known_year": 2031},
        ],
        loads=[load("a", "need")],
        generators=[
            unit("a", 0, name="plant", max_new_mw=300, unit_mw=100, capital_cost=20),
            unit("a", 0, name="engine", max_new_mw=300, capital_cost=28),
        ],
    )


# The relaxation builds 1.3 and 0.9 plants. An engine is cheaper than the 0.3, but not than the 0.9.
MIXED, MIXED_OPTIMUM = growth(130, 90), 0.5 * (2000 + 30 * 28) + 0.5 * 2000


def cost_before_cuts(result):
    """Return the cost of the best plan that the barrier method has found by itself."""
    own = result.log.partition("cuts go on from there")[0]
    return result.progress.objective[int(re.findall(r"iteration +(\d+)", own)[-1]) - 1]


@pytest.mark.parametrize(
    ("added", "whole"),
    [([0.3, 0.3, 0.3], [1, 0, 0]), ([0.2, 0.2, 0.2], [0, 1, 0]), ([0.9, 0.2, 0.9], [1, 0, 1])],
)
def test_running_totals_are_rounded_and_not_each_years_addition(added, whole):
    problem = problem_of(
        study(
            years=[{"year": year} for year in (2030, 2031, 2032)],
            loads=[load("a", 10)],
            generators=[unit("a", 10, max_new_mw=300, unit_mw=100, capital_cost=20)],
        )
    )
    point = np.zeros(problem.width)
    point[problem.plan] = added
    assert rounded(problem, point)[problem.plan].tolist() == whole


def test_a_small_fraction_gives_way_and_a_large_one_is_rounded_up(solve):
    result = solve(MIXED, "barrier", gap=1e-4)
    result.assert_brackets(MIXED_OPTIMUM, 1e-4)
    assert DIVE in result.log
    assert cost_before_cuts(result) == approx(MIXED_OPTIMUM, rel=1e-4)


def test_there_is_no_dive_if_rounding_is_within_the_gap(solve):
    result = solve(growth(199, 99), "barrier", gap=0.02)
    result.assert_brackets(0.5 * 4000 + 0.5 * 2000, 0.02)
    assert DIVE not in result.log
    assert "cuts go on" not in result.log


def test_too_few_fractions_are_left_to_cuts(solve):
    result = solve(growth(130, 0), "barrier", gap=1e-4)
    result.assert_brackets(0.5 * (2000 + 30 * 28), 1e-4)
    assert DIVE not in result.log


def test_a_fraction_of_a_unit_is_not_retired(solve):
    # Of three old units that cost 10 $/MW to keep, the boom needs 1.2 and the calm 0.1.
    document = growth(120, 10)
    document["profiles"]["need"]["2030"] = 300
    document["tables"]["generators"] = [
        unit("a", 300, name="old", unit_mw=100, can_retire=True, upkeep_cost=10)
    ]
    result = solve(document, "barrier", gap=1e-4)
    assert DIVE in result.log
    assert cost_before_cuts(result) == approx(3000 + 0.5 * 2000 + 0.5 * 1000, rel=1e-4)


@pytest.mark.parametrize("iterations", cases([1, 13], thorough=[1]))
def test_a_run_may_stop_within_the_dive(solve, tmp_path, monkeypatch, iterations):
    begin, resumed_in = BarrierHub.__init__, []

    def noting(self, context, state):
        begin(self, context, state)
        if state.get("stage") == BarrierStage.DIVING:
            resumed_in.append(state["dive"]["rounds"])

    monkeypatch.setattr(BarrierHub, "__init__", noting)
    with suppress(NoPlanError):
        solve(MIXED, "barrier", gap=1e-4, max_iterations=iterations)
    result = resumed_until_optimal(tmp_path / "run0", most_iterations=150)
    assert set(resumed_in) >= {0, 1, 2} if iterations == 1 else resumed_in
    result.assert_brackets(MIXED_OPTIMUM, 1e-4)
    assert cost_before_cuts(result) == approx(MIXED_OPTIMUM, rel=1e-4)


def test_a_dive_that_finds_no_plan_leaves_the_rounded_relaxation(solve, monkeypatch):
    step, plan = BarrierHub.step, DistributedSolve.plan

    def failing_in_the_dive(self):
        is_diving = self._stage is BarrierStage.DIVING
        monkeypatch.setattr(DistributedSolve, "plan", (lambda _: None) if is_diving else plan)
        return step(self)

    monkeypatch.setattr(BarrierHub, "step", failing_in_the_dive)
    result = solve(MIXED, "barrier", gap=1e-4)
    result.assert_brackets(MIXED_OPTIMUM, 1e-4)
    assert cost_before_cuts(result) == approx(0.5 * 4000 + 0.5 * 2000, rel=1e-4)
