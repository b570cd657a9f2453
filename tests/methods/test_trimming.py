"""The removal of small investments at the end of a run."""

from dataclasses import replace
from functools import cache

import pytest
from pytest import approx
from random_cases import optimum_by_scip, seasonal_study
from support import Result, cases, cli, load, resume_here, study, unit, write_study
from tree_cases import TreeOracle, random_tree

from hpc_cep.methods.trimming import trimmer
from hpc_cep.workflows.dual_check import check_prices

DEAR = "dear 1", "dear 2", "dear 3"


def dear_candidates(bus, capital_cost):
    """Each runs for nothing, so that every MW of it is used."""
    return [
        unit(bus, 0, name=name, max_new_mw=500, capital_cost=capital_cost * (k + 1))
        for k, name in enumerate(DEAR)
    ]


def with_an_island(island_mw):
    """100 MW for 1 + 10 a MW, and an island whose own unit falls short by `island_mw`."""
    return study(
        "ab",
        loads=[load("a", 100), load("b", 5 + island_mw)],
        generators=[
            unit("a", 0, 1, name="cheap", max_new_mw=500, capital_cost=10),
            *dear_candidates("a", 20),
            unit("b", 5),
            unit("b", 0, name="island", max_new_mw=500, capital_cost=10),
        ],
        steps=[{"weight_hours": 1}],
    )


def seasonal_with_dear_candidates():
    document = seasonal_study(steps=24)
    document["tables"]["generators"] += dear_candidates("b", 2e6)
    return document


@cache
def seasonal_optimum():
    return optimum_by_scip(seasonal_with_dear_candidates())


@pytest.fixture
def no_boosts(monkeypatch):
    """The rest of the plan must be chosen again, since it is not scaled up first."""
    monkeypatch.setattr(trimmer._Removal, "_remove_with_boosts", lambda *_: False)


@pytest.mark.parametrize("method", cases(["barrier", "benders", "ph"], thorough=["ph"]))
def test_what_does_not_pay_is_not_built_at_all(solve, method):
    result = solve(with_an_island(0), method, gap=2e-3)
    result.assert_brackets(1100, 2e-3)
    assert [result.built[name] for name in (*DEAR, "island")] == [0] * 4


def test_a_small_investment_that_is_needed_stays(solve):
    result = solve(with_an_island(0.05), "barrier", gap=2e-3)
    result.assert_brackets(1100.5, 2e-3)
    assert [result.built[name] for name in DEAR] == [0] * 3
    assert result.built["island"] >= 0.05 - 1e-6
    assert "Removed 3 of 4 small investments" in result.log


def test_an_exact_optimum_keeps_a_small_investment_that_barely_pays(solve):
    peaker = unit("a", 0, name="peaker", max_new_mw=50, capital_cost=9)
    document = study(
        loads=[load("a", 100.05)], generators=[unit("a", 100), unit("a", 9, 10), peaker]
    )
    document["tables"]["steps"] = [{"name": "only", "weight_hours": 1}]
    assert solve(document, gap=0.2).built["peaker"] == approx(0.05)


@pytest.mark.parametrize("method", ["barrier", "benders"])
def test_the_rest_is_chosen_again_where_levels_and_budgets_must_move(solve, no_boosts, method):
    result = solve(seasonal_with_dear_candidates(), method, gap=2e-3, block_steps=12)
    result.assert_brackets(seasonal_optimum(), 2e-3)
    assert [result.built[name] for name in DEAR] == [0] * 3


@pytest.mark.parametrize("scaled_up", [True, False])
def test_prices_hold_for_the_trimmed_plan_and_a_resume_keeps_it(
    solve, monkeypatch, request, scaled_up
):
    monkeypatch.setattr("hpc_cep.decomposition.prices._MOST_ENTRIES", 0)
    if not scaled_up:
        request.getfixturevalue("no_boosts")
    document = seasonal_with_dear_candidates()
    result = solve(document, "barrier", gap=5e-3, block_steps=12, shadow_prices=True)
    result.assert_brackets(seasonal_optimum(), 2e-6)
    assert check_prices(result.folder).faults == []
    assert [result.built[name] for name in DEAR] == [0] * 3
    built, iterations = result.built, result.summary["iterations"]
    resume_here(result.folder)
    assert (result.built, result.summary["iterations"]) == (built, iterations)


def test_a_trimmed_run_goes_on_to_a_smaller_gap(solve, no_boosts):
    result = solve(seasonal_with_dear_candidates(), "barrier", gap=5e-3, block_steps=12)
    resume_here(result.folder, gap=1e-6)
    result.assert_brackets(seasonal_optimum(), 1e-6)
    assert [result.built[name] for name in DEAR] == [0] * 3
    assert "cuts go on" not in result.log


def test_a_plan_stays_as_it_is_if_no_removal_is_feasible(solve, monkeypatch, no_boosts):
    options = replace(trimmer.OPTIONS, most_steps=0)
    monkeypatch.setattr("hpc_cep.methods.trimming.reoptimise.OPTIONS", options)
    result = solve(with_an_island(0), "barrier", gap=2e-3)
    result.assert_brackets(1100, 2e-3)
    assert "Small investments stay, 4 in all" in result.log


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(8))
def test_no_trace_is_left_on_a_tree(solve, seed):
    document = random_tree(seed)
    document["tables"].pop("circuits", None)
    result = solve(document, "barrier", gap=1e-5)
    result.assert_brackets(TreeOracle(document).optimum(), 1e-5)
    paid = result.plan.query("cost != 0").built
    assert not paid.between(0, 1e-3, inclusive="neither").any()


@pytest.mark.mpi
@pytest.mark.thorough
def test_several_ranks_trim_a_plan(tmp_path):
    settings = {"method": "barrier", "gap": 2e-3, "block_steps": 4, "shadow_prices": False}
    path = write_study(seasonal_with_dear_candidates() | {"solve": settings}, tmp_path)
    result = Result(tmp_path / "run")
    assert cli("run", path, "--out", result.folder, ranks=2).returncode == 0
    result.assert_brackets(seasonal_optimum(), 2e-3)
    assert [result.built[name] for name in DEAR] == [0] * 3
