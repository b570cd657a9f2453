"""`--from RUN`: what a run reuses of an earlier one, and that its bounds still hold."""

import json
import shutil
import time
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from committed_cases import committed_study
from oracle import Oracle
from pytest import approx
from random_cases import (
    capped_study,
    every_link_study,
    optimum_by_scip,
    random_study,
    seasonal_study,
    suited_to,
)
from robust_cases import robust_study
from support import (
    ROOT,
    Result,
    branch,
    cases,
    cli,
    load,
    problem_of,
    resume_here,
    saved_cuts,
    solve_study,
    study,
    unit,
    write_study,
)

import hpc_cep
from hpc_cep.decomposition.block_duals import entries_of, proven_plane, with_dual
from hpc_cep.decomposition.reuse import Dropped
from hpc_cep.errors import InfeasibleError, InputError, NoPlanError
from hpc_cep.methods.barrier import hub as barrier_hub
from hpc_cep.model.assemble import COMPONENTS
from hpc_cep.results.reading import read_run
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.settings import METHOD_NAMES
from hpc_cep.workflows import earlier_run
from hpc_cep.workflows.dual_check import check_prices
from hpc_cep.workflows.earlier_run import EarlierRun
from hpc_cep.workflows.runs import start

GAP = 1e-3
QUICK = {"gap": GAP, "block_steps": 3}


def reuse(result):
    return json.loads((result.folder / "run.json").read_text())["start_from"]


def edited(document, table, row, **cells):
    document = deepcopy(document)
    document["tables"][table][row] |= cells
    return document


def with_tables(document, **tables):
    return document | {"tables": document["tables"] | tables}


def with_model(document, **model):
    return document | {"model": document["model"] | model}


def windier(document):
    """More wind in one scenario of the three."""
    document = deepcopy(document)
    document["profiles"]["wind"]["low"] = [v**0.3 for v in document["profiles"]["wind"]["low"]]
    return document


BASE = capped_study(6)
SHORTCUT = {"name": "shortcut", **branch("b", "c", rating_mw=90)}
# Each change, and the share of the cuts that still hold. Most lower the cost, so that a cut that
# was wrongly kept would put the lower bound above the optimum.
CHANGES = {
    "capital cost": (edited(BASE, "generators", 2, capital_cost=1.2e5), 1),
    "looser cap": (edited(BASE, "policies", 0, value=4e5), 1),
    "tighter cap": (edited(BASE, "policies", 0, value=1.5e5), 1),
    "build limit": (edited(BASE, "generators", 2, max_new_mw=40), 1),
    "probabilities": (
        edited(edited(BASE, "scenarios", 0, probability=1 / 6), "scenarios", 1, probability=0.5),
        1,
    ),
    "risk": (with_model(BASE, risk_weight=0.5), 1),
    "weather": (windier(BASE), 2 / 3),
    "no cap": (with_tables(BASE, policies=[]), 0),
    "fuel cost": (edited(BASE, "generators", 0, marginal_cost=10), 0),
    "emission rate": (edited(BASE, "generators", 0, co2_t_per_mwh=0.5), 0),
    "demand": (edited(BASE, "loads", 0, demand_mw="60 * demand"), 0),
    "reactance": (edited(BASE, "lines", 0, reactance_pu=0.02), 0),
    "new line": (with_tables(BASE, lines=[*BASE["tables"]["lines"], SHORTCUT]), 0),
}


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    """Return the run of `BASE` by a method. Each is made once, and no test may change it."""
    runs = {}

    def run(method):
        if method not in runs:
            folder = tmp_path_factory.mktemp(method) / "base"
            runs[method] = solve_study(
                BASE, folder, method, full=False, shadow_prices=True, **QUICK
            )
        return runs[method].folder

    return run


@pytest.mark.parametrize("change", cases(CHANGES, CHANGES.keys() - {"capital cost", "weather"}))
@pytest.mark.parametrize("method", cases(["benders", "barrier", "ph"], ["ph"]))
def test_only_cuts_that_still_hold_are_reused(solve, earlier, method, change):
    document, share = CHANGES[change]
    result = solve(document, method, start_from=earlier(method), **QUICK)
    result.assert_brackets(optimum_by_scip(document), GAP)
    cuts = reuse(result)["cuts"]
    assert cuts["reused"] / cuts["earlier"] == approx(share, abs=0.1 * (0 < share < 1))
    assert cuts["reused"] + sum(cuts["dropped"].values()) == cuts["earlier"]
    assert f"{cuts['reused']:,} of {cuts['earlier']:,} still hold" in result.log
    assert not (result.folder / earlier_run.COPY).exists()


@pytest.mark.thorough
@pytest.mark.parametrize("change", CHANGES)
def test_the_barrier_methods_cuts_serve_benders(solve, earlier, change):
    result = solve(CHANGES[change][0], "benders", start_from=earlier("barrier"), **QUICK)
    result.assert_brackets(optimum_by_scip(CHANGES[change][0]), GAP)


@pytest.mark.parametrize("method", cases(["barrier", "benders"], ["benders"]))
def test_a_new_capital_cost_takes_fewer_iterations(solve, earlier, method):
    document = edited(BASE, "storage", 0, capital_cost=3.6e4)
    cold, warm = (
        solve(document, method, start_from=own, **QUICK) for own in (None, earlier(method))
    )
    assert warm.summary["iterations"] < 0.6 * cold.summary["iterations"]


@pytest.mark.thorough
def test_other_blocks_reuse_the_plan_alone(solve, earlier):
    result = solve(BASE, "benders", start_from=earlier("benders"), **QUICK | {"block_steps": 2})
    result.assert_brackets(optimum_by_scip(BASE), GAP)
    assert reuse(result)["cuts"]["reused"] == 0
    assert reuse(result)["plan"]["matched"] == 6


@pytest.mark.thorough
def test_a_plan_is_matched_by_name_and_fitted_to_new_limits(solve):
    def candidates(*rows):
        new = [
            unit("a", 0, name=name, max_new_mw=most, capital_cost=cost) for name, most, cost in rows
        ]
        return study(generators=new, loads=[load("a", 10)], model={"lost_load_cost": 100})

    first = solve(candidates(("x", 6, 1), ("y", 9, 2), ("z", 9, 50)))
    second = candidates(("w", 9, 0.5), ("y", 9, 2), ("x", 5, 1))
    result = solve(second, "benders", start_from=first.folder)
    assert reuse(result)["plan"] == {
        "reused": True,
        "matched": 2,
        "new": 1,
        "gone": 1,
        "adjusted": 1,
    }
    assert result.progress.objective[0] == approx(5 * 1 + 4 * 2 + 100)
    assert result.objective == approx(9 * 0.5 + 1)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["benders", "ph"])
def test_the_earlier_plan_is_the_first_incumbent_with_every_kind_of_link(solve, method):
    first = solve(old := every_link_study(), "benders", **QUICK)
    new = edited(old, "generators", 0, capital_cost=100)
    result = solve(new, method, start_from=first.folder, **QUICK)
    saving = (120 - 100) * first.built["generators0"]
    assert result.progress.objective[0] == approx(first.objective - saving, rel=1e-5)


def test_cuts_that_rest_on_a_fixed_variable_are_dropped_once_it_is_free(solve):
    """Under a cap of zero, the barrier method's presolve removes the gas plant from the blocks."""
    clean, looser = seasonal_study(8, cap_t=0), seasonal_study(8, cap_t=3e5)
    result = solve(looser, "benders", start_from=solve(clean, "barrier", **QUICK).folder, **QUICK)
    result.assert_brackets(optimum_by_scip(looser), GAP)
    assert list(reuse(result)["cuts"]["dropped"]) == [Dropped.FIXED.value]


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["benders", "barrier"])
@pytest.mark.parametrize("before, after", [(0.4, 0.8), (0.8, 0.2), (0.4, 0), (1, 0.3), (0, 1)])
def test_cuts_follow_the_risk_weight(solve, method, before, after):
    old, new = (with_model(every_link_study(), risk_weight=own) for own in (before, after))
    result = solve(new, "benders", start_from=solve(old, method, **QUICK).folder, **QUICK)
    result.assert_brackets(solve(new).objective, GAP)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(40))
def test_bounds_hold_after_random_changes(solve, tmp_path, seed):
    rng, old = np.random.default_rng(seed), random_study(seed)
    new = deepcopy(old)
    columns = "capital_cost", "max_new_mw", "value", "rating_mw", "unit_mw", "capacity_mw"
    changing = ["capital_cost", *rng.choice(columns[: 3 if seed % 2 else None], 2)]
    for row in (row for rows in new["tables"].values() for row in rows):
        for column in row.keys() & changing:
            if isinstance(row[column], int | float):
                row[column] *= rng.choice([0.5, 1, 1.5])
    methods = rng.choice(["benders", "barrier", "ph", "extensive"], 2).tolist()
    with suppress(InfeasibleError):
        solve(old, methods[0], **QUICK | {"shadow_prices": bool(seed % 3)})
    if (optimum := optimum_by_scip(new)) is None:
        with pytest.raises(InfeasibleError):
            solve(new, methods[1], start_from=tmp_path / "run0", **QUICK)
    else:
        solve(new, methods[1], start_from=tmp_path / "run0", **QUICK).assert_brackets(optimum, GAP)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [1, 2, 3, 5, 6, 7])
def test_lagrangian_cuts_are_dropped_when_the_plan_may_go_further(solve, seed):
    old = committed_study("plain", seed)
    new = edited(old, "generators", 2, max_new_mw=120, capital_cost=5)
    first = solve(old, "benders", gap=GAP, shadow_prices=True)
    result = solve(new, "benders", start_from=first.folder, gap=GAP)
    assert not (result.progress.lower_bound > solve(new).objective * (1 + 1e-7)).any()
    benders_cuts = np.count_nonzero(saved_cuts(first.folder)["dual_count"])
    assert reuse(result)["cuts"]["reused"] == benders_cuts
    assert list(reuse(result)["cuts"]["dropped"]) == [Dropped.REGION.value]


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["ccg", "surrogate"])
@pytest.mark.parametrize("kind", ["hybrid", "deviations", "linked"])
def test_worst_case_cuts_outlast_only_a_change_in_capital_costs(solve, method, kind):
    old = robust_study(kind, 1)
    first = solve(old, method, gap=GAP).folder
    cheaper = edited(old, "circuits", 0, cost=0.5 * old["tables"]["circuits"][0]["cost"])
    if kind == "deviations":
        milder = edited(old, "uncertainty_sets", 0, budget=0.2)
    else:
        milder = with_model(old, outages=1, line_outages=0)
    for new in (cheaper, milder):
        result = solve(new, method, start_from=first, gap=GAP)
        result.assert_brackets(min(Oracle(new).costs().values()), GAP)
        cuts = reuse(result)["cuts"]
        assert cuts["reused"] == (cuts["earlier"] if new is cheaper else 0)
        assert reuse(result)["realisations"]["reused"] == (new is cheaper)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [name for name in METHOD_NAMES if name != "auto"])
def test_every_method_starts_from_its_own_run(solve, method):
    document, optimum = suited_to(method)
    first = solve(document, method, **document["solve"])
    result = solve(document, method, start_from=first.folder, **document["solve"])
    result.assert_brackets(optimum, GAP)
    assert reuse(result)["plan"]["reused"]
    assert result.summary["iterations"] <= max(first.summary["iterations"], 3)


STORED = sorted((ROOT / "tests" / "checkpoints").glob("format-*/*/"))


@pytest.mark.thorough
@pytest.mark.parametrize("stored", STORED, ids=lambda p: f"{p.parent.name}-{p.name}")
def test_a_run_of_an_earlier_release_serves(tmp_path, stored):
    own, result = read_run(stored), Result(tmp_path / "run")
    own = replace(own, solve=own.solve.model_copy(update={"max_iterations": None}))
    start(Communicator(), own, result.folder, RunLimits(time.monotonic()), start_from=stored)
    result.assert_brackets(float((stored / "optimum.txt").read_text()), GAP)
    # The stored runs of mcts lack the side run that their cost cap came from.
    assert reuse(result)["checkpoint"]["reused"] == (own.solve.method != "mcts")
    if own.solve.method in ("benders", "ph"):
        assert reuse(result)["cuts"]["reused"] == reuse(result)["cuts"]["earlier"] > 0


def coal_and_oil(*policies, **model):
    """Oil costs 150 $/MWh more than coal, and saves a tonne. The wind farm is just too costly."""
    coal = unit("a", 100, 50, co2_t_per_mwh=1)
    wind = unit("a", 0, max_new_mw=10, capital_cost=900, renewable=True)
    return study(
        generators=[coal, unit("a", 100, 200), wind],
        loads=[load("a", "need")],
        profiles={"need": [80, 60, 70, 90]},
        policies=policies,
        model=model,
    )


SHARE = {"name": "share", "kind": "renewable_share", "value": 0.04}
CAP = {"name": "cap", "kind": "co2_cap", "value": 200}


@pytest.mark.parametrize(
    "old, new",
    [
        (coal_and_oil(CAP), coal_and_oil(SHARE, CAP)),
        pytest.param(
            coal_and_oil(CAP, SHARE), coal_and_oil(SHARE, CAP), marks=pytest.mark.thorough
        ),
        pytest.param(
            coal_and_oil(CAP, risk_weight=0.3), coal_and_oil(SHARE, CAP, risk_weight=0.6),
            marks=pytest.mark.thorough,
        ),
    ],
)  # fmt: skip
def test_the_duals_behind_reused_cuts_give_the_right_prices(solve, monkeypatch, old, new):
    """A MW of wind gives 4 MWh for $900 and saves $800 of oil, so the share costs 25 $/MWh."""
    monkeypatch.setattr("hpc_cep.methods.pricing.pricer.can_price_jointly", lambda *_: False)
    settings = {"gap": 1e-6, "block_steps": 2, "shadow_prices": True}
    result = solve(new, "benders", start_from=solve(old, "benders", **settings).folder, **settings)
    assert reuse(result)["cuts"]["reused"] > 0
    prices = result.table("shadow_prices").set_index("name").price
    assert dict(prices) == approx({"cap": 150, "share": 25}, rel=1e-3)
    assert not check_prices(result.folder).faults
    problem = problem_of(new, 2)
    cuts = EarlierRun.read(Communicator(), result.folder, COMPONENTS).state.cuts.since(0)
    for row in np.flatnonzero(~cuts.is_feasibility):
        data = problem.subproblem_data(cuts.block[row])
        data, dual = with_dual(data, entries_of(cuts.duals, row))
        plane = proven_plane(data, dual, None, 1.0)
        assert plane.weight == approx(problem.mean_share)
        assert plane.intercept == approx(cuts.intercept[row], abs=1e-4)
        assert plane.slope == approx(cuts.slope[[row]].toarray()[0, plane.columns], abs=1e-6)


@pytest.mark.thorough
def test_prices_are_right_after_cuts_that_have_no_duals(solve, monkeypatch):
    monkeypatch.setattr("hpc_cep.methods.pricing.pricer.can_price_jointly", lambda *_: False)
    document, settings = coal_and_oil(SHARE, CAP), {"gap": 1e-6, "block_steps": 2}
    first = solve(document, "benders", **settings)
    result = solve(document, "benders", start_from=first.folder, shadow_prices=True, **settings)
    prices = result.table("shadow_prices").set_index("name").price
    assert dict(prices) == approx({"cap": 150, "share": 25}, rel=1e-3)


@pytest.mark.parametrize("method", cases(["barrier", "benders"], ["benders"]))
def test_a_run_resumes_after_the_earlier_one_is_deleted(solve, earlier, tmp_path, method):
    document, source = CHANGES["capital cost"][0], shutil.copytree(earlier(method), tmp_path / "x")
    with pytest.raises(NoPlanError):
        solve(document, method, seconds=0, start_from=source, **QUICK | {"max_iterations": 2})
    shutil.rmtree(source)
    result = Result(tmp_path / "run0")
    while result.summary["status"] != "optimal":
        with suppress(NoPlanError):
            resume_here(result.folder)
    result.assert_brackets(optimum_by_scip(document), GAP)
    assert reuse(result)["run"] == str(source)
    assert reuse(result)["cuts"]["reused"] > 0
    if method == "barrier":
        unbroken = solve(document, method, start_from=earlier(method), **QUICK)
        assert reuse(result)["iterate"]["reused"]
        assert result.log.count("Barrier step") <= unbroken.log.count("Barrier step")


@pytest.mark.thorough
def test_a_blocked_warm_start_gives_way_to_a_cold_one(solve, earlier, monkeypatch):
    monkeypatch.setattr(barrier_hub, "is_blocked", lambda left: True)
    document = CHANGES["capital cost"][0]
    result = solve(document, "barrier", start_from=earlier("barrier"), **QUICK)
    result.assert_brackets(optimum_by_scip(document), GAP)
    assert result.log.count("starts afresh") == 1


@pytest.mark.thorough
def test_without_a_checkpoint_the_written_plan_serves(solve, earlier, tmp_path):
    source = Result(shutil.copytree(earlier("benders"), tmp_path / "x"))
    for path in source.folder.glob("checkpoint*"):
        path.write_bytes(b"damaged")
    result = solve(BASE, "benders", start_from=source.folder, **QUICK)
    result.assert_brackets(optimum_by_scip(BASE), GAP)
    assert "gives no cuts, since it has no checkpoint that can be read" in result.log
    assert reuse(result)["plan"]["matched"] == 6


def test_a_bad_earlier_run_is_refused_before_anything_is_written(earlier, tmp_path):
    damaged, newer = (shutil.copytree(earlier("benders"), tmp_path / name) for name in "ab")
    (damaged / "case.h5").write_bytes(b"damaged")
    with h5py.File(newer / "checkpoint.h5", "r+") as file:
        file.attrs["format"] = 99
    path = write_study(BASE, tmp_path)
    for source, message in (
        (tmp_path / "nowhere", "start_from=.*nowhere: there is no such directory"),
        (path, "not a run directory"),
        (damaged, "case cannot be read"),
        (newer, "it has format 99"),
    ):
        with pytest.raises(InputError, match=message):
            hpc_cep.run(path, tmp_path / "out", start_from=source)
        assert not (tmp_path / "out").exists()


@pytest.mark.thorough
@pytest.mark.mpi
@pytest.mark.parametrize("method", ["barrier", "benders", "ph"])
def test_the_ranks_may_differ_from_the_earlier_runs(tmp_path, method):
    settings = {"method": method, "gap": GAP, "block_steps": 3}
    settings |= {} if method == "barrier" else {"relaxation": "cuts"}
    document = CHANGES["capital cost"][0]
    for name, own, ranks, more in (("a", BASE, 2, []), ("b", document, 3, ["--from", "a"])):
        path = write_study(own | {"solve": settings}, tmp_path)
        done = cli("run", path, "--out", name, *more, ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    (result := Result(tmp_path / "b")).assert_brackets(optimum_by_scip(document), GAP)
    assert reuse(result)["iterate" if method == "barrier" else "cuts"]["reused"]
    assert "prices" in result.summary


@pytest.mark.thorough
def test_a_frontiers_points_start_from_the_nearest_of_an_earlier_one(tmp_path):
    path = write_study(coal_and_oil(), tmp_path)

    def frontier(out, taxes, *more):
        words = "--out", out, "--penalties", "", "--taxes", taxes, *more
        return cli("frontier", path, *words, cwd=tmp_path)

    assert frontier("a", "0,200").returncode == 0
    assert frontier("b", "20,160", "--from", "a").returncode == 0
    assert Path(reuse(Result(tmp_path / "b" / "tax-20"))["run"]).name == "tax-0"
    assert Path(reuse(Result(tmp_path / "b" / "tax-160"))["run"]).name == "tax-200"
    assert list(pd.read_csv(tmp_path / "b" / "frontier.csv").emissions_t) == approx([300, 0])
    assert frontier("c", "20", "--from", "nowhere").returncode == 2
    assert not (tmp_path / "c").exists()
