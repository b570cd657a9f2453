"""`ccg` and `surrogate` against enumeration on another model, and against arithmetic."""

import shutil
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from math import inf
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from random_cases import optimum_by_scip, random_study, suited_to
from robust_cases import KINDS, plan_costs, robust_study, small_grid, three_towns, with_sets
from support import (
    ROOT,
    Result,
    branch,
    cases,
    cli,
    load,
    resume_here,
    solve_study,
    study,
    unit,
    write_study,
)

from hpc_cep.errors import InfeasibleError, InputError, NoPlanError
from hpc_cep.methods.ccg import adversary, hub, robust_hub
from hpc_cep.methods.ccg.robust_hub import RobustHub, RunningProof
from hpc_cep.results.audit import audit
from hpc_cep.results.export import export
from hpc_cep.runtime import checkpoint
from hpc_cep.workflows.robust_check import try_every_outage


def town(**model):
    """100 MW in town. Cheap power comes over two lines of 100 MW; a dear unit stands by."""
    return study(
        "ab",
        model={"lost_load_cost": 1000, **model},
        loads=[load("b", 100)],
        generators=[
            unit("a", 200, 10, can_fail=False),
            unit("b", 100, 50, can_fail=False),
        ],
        lines=[branch("a", "b", rating_mw=100)] * 2,
    )


@pytest.mark.parametrize("method", ["ccg", "surrogate"])
@pytest.mark.parametrize("seed", cases(range(12), thorough=set(range(12)) - {1}))
@pytest.mark.parametrize("kind", cases(KINDS, thorough=["both", "secure"]))
def test_the_optimum_is_that_of_enumeration(kind, seed, method, solve):
    document, costs = robust_study(kind, seed), plan_costs(kind, seed)
    if min(costs.values()) == inf:
        with pytest.raises(InfeasibleError):
            solve(document, method)
        return
    result = solve(document, method)
    result.assert_brackets(min(costs.values()), 1e-7)
    built = frozenset(name for name, amount in result.built.items() if amount)
    assert result.objective == approx(costs[built], rel=1e-6)
    if trials := try_every_outage(result.folder):
        assert trials.faults == []
        assert trials.worst_cost == approx(costs[built], rel=1e-6)


@pytest.mark.parametrize("seed", cases(range(25), thorough=range(1, 25)))
def test_a_zero_budget_gives_the_deterministic_optimum(seed, solve):
    """On studies with every other feature."""
    document = random_study(seed)
    optimum = optimum_by_scip(document)
    document["model"]["outages"] = 0
    document["tables"]["uncertainty_sets"] = [{"name": "none", "budget": 0}]
    document["tables"]["deviations"] = [{"set": "none", "quantity": "demand", "up": 0.5}]
    if optimum is None:
        with pytest.raises(InfeasibleError):
            solve(document, "ccg")
    else:
        solve(document, "ccg", gap=1e-4, block_steps=2).assert_brackets(optimum, 1e-4)


@pytest.mark.parametrize("seed", cases(range(10), thorough=range(1, 10)))
@pytest.mark.parametrize("growing", ["budget", "outages"])
def test_cost_never_falls_as_the_budget_grows(growing, seed, solve):
    def cost(size):
        document = small_grid(seed, steps=2)
        if growing == "budget":
            for row in with_sets(document, seed)["tables"]["uncertainty_sets"]:
                row["budget"] = size
        else:
            document["model"]["outages"] = size
        with suppress(InfeasibleError):
            return solve(document, "ccg").objective
        return inf

    costs = list(map(cost, [0, 0.3, 1, 1.7, 4] if growing == "budget" else [0, 1, 2]))
    assert all(less <= more * (1 + 1e-6) for less, more in pairwise(costs))
    assert costs[0] < costs[-1] or costs[0] == inf


@pytest.mark.parametrize("method", ["ccg", "surrogate"])
def test_a_fractional_budget_goes_to_the_largest_loads(method, solve):
    result = solve(three_towns(1.5), method, gap=1e-6)
    # Demand is 180 + 50 + 15. All 30 MW are built, and 15 are shed.
    assert result.objective == approx(200 * 10 + 30 * (100 + 20) + 15 * 1000)
    assert result.summary["worst_case"]["lost_mwh"] == approx(15)
    table = pd.read_csv(result.folder / "worst_case.csv")
    rises, lost = (table[table.event == event] for event in ("demand", "lost load"))
    assert rises[["name", "bus", "budget_used", "mw"]].values.tolist() == [
        ["loads0", "a", 1.0, approx(50)], ["loads1", "a", 0.5, approx(15)],
    ]  # fmt: skip
    assert lost.mw.sum() == approx(15)


def test_n_1_1_differs_from_n_2(solve):
    """Three units of 100 MW share a load of 120 MW. Any one alone leaves 20 MW short.

    If they fail in turn and rise by only 10 MW at once, the two that are left cannot know which
    goes next. So each runs at 60 MW, and the last reaches 70.
    """
    document = study(
        model={"lost_load_cost": 1000, "outages": 2},
        loads=[load("a", 120)],
        generators=[unit("a", 100, 10, corrective_ramp=0.1)] * 3,
    )
    assert solve(document, "ccg").objective == approx(100 * 10 + 20 * 1000)
    document["model"]["outages_in_turn"] = True
    result = solve(document, "ccg")
    assert result.objective == approx(70 * 10 + 50 * 1000)
    events = pd.read_csv(result.folder / "worst_case.csv").event
    assert sorted(events) == ["lost load", "outage", "second outage"]
    trials = try_every_outage(result.folder)
    assert (trials.count, trials.faults) == (4 + 3 * 3, [])
    assert solve(document, "ccg", max_iterations=1).objective == approx(result.objective)


def test_a_candidate_can_fail_once_it_is_built(solve):
    """So one new line cannot replace two that are out, and two can."""
    document = town(outages=2)
    document["tables"]["circuits"] = [
        branch("a", "b", rating_mw=100, cost=cost) | {"name": f"new {cost}"} for cost in (900, 1100)
    ]
    document["tables"]["lines"].pop()
    assert solve(document, "ccg").objective == approx(900 + 1100 + 100 * 10)
    document["tables"]["circuits"][1]["cost"] = 3200
    result = solve(document, "ccg")
    assert result.objective == approx(100 * 50)
    assert result.summary["worst_case"]["outages"] == ["lines0"]
    assert try_every_outage(result.folder).count == 2


@pytest.mark.parametrize("at_least_output", [500, 2500])
def test_a_unit_that_is_out_has_no_cost_curve(at_least_output, solve):
    """Its first segment would reach −1,000 or 2,000 $/h at no output."""
    points = (50, at_least_output), (100, 2000 if at_least_output == 500 else 3000)
    document = study(
        model={"outages": 1},
        loads=[load("a", 60)],
        generators=[unit("a", 100, min_output=0.5), unit("a", 100, 60, can_fail=False)],
        cost_curves=[{"generator": "generators0", "output_mw": p, "cost": c} for p, c in points],
    )
    assert solve(document, "ccg").objective == approx(60 * 60)


@pytest.mark.parametrize("ramp", [1.0, 0.6])
def test_ramps_between_many_blocks_still_give_a_proof(ramp, solve):
    """Either unit may be cut off on any of 14 days, which makes 3¹⁴ courses of events."""
    document = study(
        "abc",
        model={"line_outages": 1, "outage_steps": 2},
        steps=[{}] * 28,
        loads=[load("c", 50)],
        generators=[
            unit(b, 100, c, ramp_up=ramp, ramp_down=ramp) for b, c in (("a", 10), ("b", 20))
        ],
        lines=[branch(end, "c", rating_mw=100) for end in "ab"],
    )
    solve(document, "ccg", seconds=60).assert_brackets(28 * 50 * 20, 1e-7)


def test_an_infeasible_study_names_the_outage(solve):
    document = town(outages=2, lost_load_cost=None)
    document["tables"]["generators"][1]["capacity_mw"] = 60
    with pytest.raises(InfeasibleError, match=r"(?s)'lines0' out.*'lines1' out.*short by 40 MW"):
        solve(document, "ccg")


def test_other_methods_refuse_a_worst_case(solve):
    with pytest.raises(InputError, match="Use --method ccg"):
        solve(town(outages=1), "benders")
    document = town(outages=2, outages_in_turn=True, outage_steps=1)
    document["tables"]["steps"] = [{"name": "first"}, {"name": "second"}]
    document["tables"]["generators"][0]["ramp_up"] = 0.5
    with pytest.raises(InputError, match="link the blocks"):
        solve(document, "ccg")


def test_verify_finds_an_outage_that_the_result_leaves_out(solve):
    """A result for N-1 passes the audit of an N-2 case, and only the trials can tell."""
    mild, severe = solve(town(outages=1), "ccg"), solve(town(outages=2), "ccg")
    shutil.copy(severe.folder / "case.h5", mild.folder)
    assert audit(mild.folder).violations == []
    assert try_every_outage(mild.folder).faults == [
        "the worst outages cost 5000, above the objective 1000"
    ]
    assert any("outages are too many" in fault for fault in _as(town(outages=1), severe, solve))


def test_the_audit_holds_the_worst_case_to_its_budget(solve):
    result = solve(three_towns(1.5), "ccg")
    assert any("exceeds a budget by 0.5" in fault for fault in _as(three_towns(1), result, solve))
    with h5py.File(result.folder / "operation.h5", "r+") as file:
        file["worst_case/moved"][...] = 0
    assert any("balance is out by 65" in fault for fault in audit(result.folder).violations)


def _as(document, result, solve):
    """What the audit says of a result, if this were its study."""
    shutil.copy(solve(document, "ccg").folder / "case.h5", result.folder)
    return audit(result.folder).violations


def test_an_export_says_that_it_holds_the_worst_case(solve, tmp_path):
    result = solve(town(outages=2), "ccg")
    for name in ("grid.m", "grid.nc"):
        assert "worst case" in export(result.folder, tmp_path / name)[-1]


@pytest.mark.parametrize(("down", "bounded"), [(0.6, True), (0.1, False)])
def test_the_worst_case_may_be_all_that_bounds_the_plan(solve, down, bounded):
    """A MW costs 10, and earns 20 if all is well."""
    wind = unit("a", 0, -20, name="wind", min_new_mw=5, max_new_mw=inf, capital_cost=10)
    sink = unit("a", 0, 0, injection=-1, max_new_mw=inf)
    document = study(
        generators=[wind, sink],
        loads=[load("a", 1)],
        uncertainty_sets=[{"name": "lull", "budget": 1}],
        deviations=[{"set": "lull", "quantity": "availability", "asset": "wind", "down": down}],
    )
    if bounded:
        assert solve(document, "ccg").objective == approx(5 * (10 - 20 * 0.4))
    else:
        with pytest.raises(InputError, match="no floor"):
            solve(document, "ccg")


def test_a_master_with_no_room_for_copies_still_closes(monkeypatch, solve):
    monkeypatch.setattr(hub, "OPTIONS", replace(hub.OPTIONS, copy_entries_in_mip=-1))
    document, optimum = suited_to("ccg")
    solve(document, "ccg").assert_brackets(optimum, 1e-7)


@pytest.mark.parametrize("method", cases(["ccg", "surrogate"], thorough=["surrogate"]))
def test_a_run_may_stop_within_a_proof(method, monkeypatch, tmp_path):
    options = replace(robust_hub.OPTIONS, round_work=0, step_work=0)
    for module in (adversary, robust_hub):
        monkeypatch.setattr(module, "OPTIONS", options)
    document, optimum = suited_to(method)
    with pytest.raises(NoPlanError):
        solve_study(document, tmp_path, method, max_iterations=20)
    for _ in range(100):
        with suppress(NoPlanError):
            if resume_here(tmp_path)["status"] == "optimal":
                break
    Result(tmp_path).assert_brackets(optimum, 1e-7)


def test_a_rescued_checkpoint_still_shows_the_worst_case(solve):
    result = solve(town(outages=2), "ccg")
    saved = checkpoint.read_file(result.folder / "checkpoint.h5") | {"states": {}}
    with h5py.File(result.folder / "checkpoint.h5", "w") as file:
        file.attrs["format"], file.attrs["checksum"] = (
            checkpoint.FORMAT,
            checkpoint._checksum(saved),
        )
        checkpoint._write_group(file, saved)
    assert resume_here(result.folder)["worst_case"]["outages"] == ["lines0", "lines1"]


def test_the_network_alone_ranks_the_plans(solve):
    document, costs = robust_study("hybrid", 1), plan_costs("hybrid", 1)
    result = solve(document, "surrogate", spokes=[])
    result.assert_brackets(min(costs.values()), 1e-7)
    ranking = pd.read_csv(result.folder / "ranking.csv").groupby("rank")
    plans = [frozenset(rows.name.dropna()) for _, rows in ranking]
    assert plans == sorted(costs, key=costs.get)[:5]
    assert ranking.at_least.first().tolist() == approx([costs[plan] for plan in plans])


@pytest.mark.parametrize("spokes", cases([["cut"], []], thorough=[[]]))
def test_the_network_needs_no_list_of_plans(spokes, solve):
    """Of 2⁴⁰ plans, the best builds the 13 cheapest units, for 120 MW and one outage."""
    prices = np.random.default_rng(0).permutation(40) + 1.0
    document = study(
        model={"lost_load_cost": 1000, "outages": 1},
        loads=[load("a", 120)],
        generators=[unit("a", 0, max_new_mw=10, unit_mw=10, capital_cost=p) for p in prices],
    )
    result, optimum = solve(document, "surrogate", spokes=spokes, gap=0.01), 10 * sum(range(14))
    if spokes:
        result.assert_brackets(optimum, 0.01)
    else:
        assert (result.summary["status"], result.summary["gap"]) == ("stalled", None)
        assert optimum <= result.objective <= 1.5 * optimum


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "method", "ranks"),
    [
        ("period", "ccg", 3),
        pytest.param("linked", "ccg", 2, marks=pytest.mark.thorough),
        pytest.param("hybrid", "surrogate", 5, marks=pytest.mark.thorough),
    ],
)
def test_ranks_share_the_search_and_the_proof(kind, method, ranks, tmp_path):
    path, out = write_study(robust_study(kind, 1), tmp_path), tmp_path / "run"
    done = cli("run", path, "--out", out, "--method", method, "--gap", 1e-7, ranks=ranks)
    assert done.returncode == 0, done.stderr
    Result(out).assert_brackets(min(plan_costs(kind, 1).values()), 1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["robust-14", "robust-30", pytest.param("contingency-24", marks=pytest.mark.lengthy)]
)
def test_uncertainty_binds_in_the_examples(name, tmp_path):
    folder, robust, plain = ROOT / "configs" / name, tmp_path / "robust", tmp_path / "plain"
    certain = ["--set=model.outages=0", "--gap=1e-6"]
    for sets in folder.glob("uncertainty_sets.csv"):
        certain += [f"--set=uncertainty_sets.{row}.budget=0" for row in pd.read_csv(sets).name]
    assert cli("run", folder / "study.toml", "--out", robust).returncode == 0
    assert cli("run", folder / "study.toml", "--out", plain, *certain).returncode == 0
    assert Result(robust).summary["status"] == "optimal"
    assert Result(robust).built != Result(plain).built
    checked = cli("verify", robust)
    assert checked.returncode == 0
    assert ("Every outage was tried" in checked.stdout) == name.startswith("contingency")


def test_a_long_proof_stalls_only_if_it_bounds_no_more_parts():
    hub = SimpleNamespace(_spaces=[SimpleNamespace(deviations=1)])
    proof = RunningProof(SimpleNamespace(at_most=np.inf, at_least=5.0), [], np.inf, 5.0)

    def stalls(work, unbounded):
        proof.trees = [SimpleNamespace(bound=np.inf if k < unbounded else 1.0) for k in range(9)]
        proof.work = work
        return bool(RobustHub._why_stalled(hub, proof))

    assert [stalls(400, 8), stalls(900, 3), stalls(1900, 3)] == [False, False, True]
