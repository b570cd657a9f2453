import json
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from market_cases import HOURS, by_grid_search, congested, in_the_market, two_decisions
from pytest import approx
from random_cases import optimum_by_scip, random_study
from support import (
    Result,
    cases,
    cli,
    load,
    model_of,
    problem_of,
    resume_here,
    study,
    unit,
    write_study,
)

from hpc_cep.decomposition.recourse.parts import parts
from hpc_cep.errors import InfeasibleError, InputError
from hpc_cep.formats.stored import read_stored, write_stored
from hpc_cep.formats.study import read_study
from hpc_cep.methods.gradient import hub
from hpc_cep.methods.gradient.bundle import ProximalBundle
from hpc_cep.methods.gradient.follower import Follower
from hpc_cep.methods.gradient.followers import Followers
from hpc_cep.methods.gradient.region import FeasibleRegion
from hpc_cep.results.audit import audit
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.solvers.clock import NO_DEADLINE
from hpc_cep.workflows.frontier import frontier, parse_prices
from hpc_cep.workflows.market_check import market_faults


def with_model(document, **settings):
    return document | {"model": document["model"] | settings}


@pytest.mark.parametrize("seed", cases(range(24), thorough=range(2, 24)))
def test_gradients_match_central_differences(seed):
    problem = problem_of(congested(seed))
    market, size = Follower(problem, *parts(problem, apart=True)), len(problem.plan)
    plan = np.random.default_rng(seed).uniform(0.05, 0.5, size) * problem.master.upper[:size]
    up, down = (
        np.array([market.smoothed_value(NO_DEADLINE, plan + mw * e).value for e in np.eye(size)])
        for mw in (0.01, -0.01)
    )
    smoothed = market.smoothed_value(NO_DEADLINE, plan)
    assert smoothed.slope == approx((up - down) / 0.02, abs=1e-4 * abs(smoothed.slope).max())
    assert smoothed.value == approx(market.exact_value(NO_DEADLINE, plan).value, rel=2e-4)
    assert smoothed.slope[[kind == "line" for kind in problem.variables.kind[:size]]].any()


@pytest.mark.parametrize("unit_mw", cases([0, 20], thorough=[0]))
def test_two_decisions_match_a_grid_search(solve, unit_mw):
    result = solve(two_decisions(**{"unit_mw": unit_mw} if unit_mw else {}), "gradient")
    least, plan = by_grid_search(unit_mw or 10)
    assert (result.built["lines0"], result.built["storage0"]) == approx(plan, abs=1e-3)
    assert result.objective == approx(least, rel=1e-7)
    for key, side in (("cost_only_objective", "cost_only"), ("central_plan_objective", "central")):
        built = Result(result.folder / side).built
        start = in_the_market(built["lines0"], built["storage0"])
        assert result.summary["market"][key] == approx(start, rel=1e-7)
        assert start > least * 1.001
    central = optimum_by_scip(with_model(two_decisions(), central_dispatch=True))
    assert central * (1 - 1e-6) <= result.summary["lower_bound"] < least


@pytest.mark.parametrize("seed", cases(range(12), thorough=range(1, 12)))
def test_no_penalty_gives_the_ordinary_optimum(solve, seed):
    document = random_study(seed)
    if (optimum := optimum_by_scip(document)) is None:
        with pytest.raises(InfeasibleError):
            solve(document, "gradient")
    else:
        assert solve(document, "gradient").objective == approx(optimum, rel=1e-6)


@pytest.mark.parametrize("seed", cases(range(30), thorough=set(range(30)) - {2}))
def test_a_market_plan_is_between_the_bound_and_its_starts(solve, seed):
    document = with_model(random_study(seed), emissions_penalty=120)
    central = optimum_by_scip(with_model(document, central_dispatch=True))
    with suppress(InfeasibleError if central is None else ()):
        result = solve(document, "gradient", gap=1e-3, starts=2)
        summary, rounding = result.summary, 1e-6 * abs(result.objective)
        assert summary["lower_bound"] - rounding <= central <= result.objective + rounding
        assert result.objective <= summary["market"]["cost_only_objective"] + rounding
        assert result.objective <= summary["market"]["central_plan_objective"] + rounding
        assert market_faults(result.folder) == []


def test_ties_go_to_the_cleanest_and_the_dirtiest_is_reported(solve):
    units = [unit("a", 70, 30, co2_t_per_mwh=rate) for rate in (1.0, 0.2)]
    document = study("a", {}, {"emissions_penalty": 10}, generators=units, loads=[load("a", 100)])
    summary = solve(document, "auto").summary
    assert summary["emissions_t"] == approx(70 * 0.2 + 30)
    assert summary["market"]["highest_emissions_t"] == approx(70 + 30 * 0.2)
    assert summary["costs"]["emissions_penalty"] == approx(440)


def test_a_tax_changes_the_dispatch_and_a_penalty_does_not(solve):
    units = [unit("a", 100, 20, co2_t_per_mwh=1.0), unit("a", 100, 30)]
    tables = {"generators": units, "loads": [load("a", 100)]}
    for tax, objective in ((5, 100 * (20 + 5 + 50)), (15, 100 * 30)):
        policies = [{"kind": "co2_price", "value": tax}]
        document = study("a", {}, {"emissions_penalty": 50}, policies=policies, **tables)
        assert solve(document, "gradient").objective == approx(objective)


def test_verify_refuses_a_dispatch_that_the_planner_chose(solve):
    folder = solve(with_model(two_decisions(), central_dispatch=True)).folder
    stored = read_stored(folder / "case.h5")
    write_stored(folder / "case.h5", type(stored)(model_of(two_decisions()).case, stored.solve))
    assert not audit(folder).violations
    assert "the market's own" in market_faults(folder)[0]


@pytest.mark.parametrize("days", [6, 12, 40])
@pytest.mark.thorough
def test_mini_batches_end_where_whole_gradients_do(solve, days):
    document = congested(0, days, steps=2)
    ends = [solve(document, "gradient", gap=1e-3, starts=2, batch=size) for size in (1, days)]
    assert ends[0].objective == approx(ends[1].objective, rel=1e-3)
    assert ends[0].objective < 0.99 * ends[0].summary["market"]["central_plan_objective"]


@pytest.mark.thorough
def test_a_descent_may_stop_after_every_few_iterations(solve):
    result = solve(two_decisions(unit_mw=20), "gradient", max_iterations=3)
    while resume_here(result.folder)["status"] == "stopped":
        assert len(result.progress) < 1000
    result.assert_brackets(by_grid_search(20)[0], 1e-6)


@pytest.mark.parametrize(
    ("document", "method", "message"),
    [
        (two_decisions(), "benders", "Use --method gradient"),
        (two_decisions(-1), "auto", "emissions_penalty"),
        (with_model(two_decisions(), risk_weight=0.5), "auto", "combined with risk_weight"),
        (with_model(two_decisions(), central_dispatch=True), "gradient", "plans for a market"),
    ],
)
def test_what_a_market_cannot_take_is_refused(solve, document, method, message):
    with pytest.raises(InputError, match=message):
        solve(document, method)


def test_prices_are_lists_and_ranges():
    assert parse_prices("--taxes", "50, 0:20:3,10,") == [0, 10, 20, 50]
    for text in ("-1", "nan", "0:inf:2", "0:1", "0:1:0", "0:1:1e9", "ten"):
        with pytest.raises(InputError, match="--taxes"):
            parse_prices("--taxes", text)


@pytest.mark.mpi
@pytest.mark.thorough
def test_the_frontier_shows_a_tax_with_and_without_its_payments(tmp_path):
    path, out = write_study(two_decisions(), tmp_path), tmp_path / "out"
    words = "frontier", path, "--out", out, "--gap=1e-7", "--penalties=0,100", "--taxes=100"
    assert cli(*words, ranks=2).returncode == 0
    table, mwh = pd.read_csv(out / "frontier.csv").set_index("run"), HOURS * 280
    for penalty in (0, 100):
        row = table.loc[f"penalty-{penalty}"]
        value = row.levelised_cost * mwh + penalty * row.emissions_t
        assert value == approx(by_grid_search(penalty=penalty)[0], rel=1e-6)
    tax = table.loc["tax-100"]
    central = optimum_by_scip(with_model(two_decisions(), central_dispatch=True))
    assert tax.levelised_cost * mwh == approx(central, rel=1e-6)
    assert tax.levelised_cost_without_payments * mwh == approx(central - 100 * tax.emissions_t)
    assert (out / "frontier.png").read_bytes().startswith(b"\x89PNG")
    study, now = read_study(path, ["solve.gap=1e-7"]), time.monotonic()
    frontier(Communicator(), study, [0, 100], [50, 100], out, RunLimits(now))
    assert len(pd.read_csv(out / "frontier.csv")) == 4
    assert len(json.loads((out / "tax-100" / "run.json").read_text())["invocations"]) == 1


@pytest.mark.thorough
def test_further_trials_lead_to_the_optimum_too(solve, monkeypatch):
    """One rank evaluates as many plans in each step as 30 ranks would."""
    plain, counts = Followers.evaluate, []

    def counted(self, method, trials, deadline):
        self.plans_at_once = 30
        counts.append(len({plan.tobytes() for plan, _ in trials}))
        return plain(self, method, trials, deadline)

    monkeypatch.setattr(Followers, "evaluate", counted)
    monkeypatch.setattr(hub, "OPTIONS", replace(hub.OPTIONS, variables_per_trial=1))
    result = solve(two_decisions(), "gradient")
    assert result.objective == approx(by_grid_search()[0], rel=1e-6)
    assert hub.OPTIONS.most_starts < max(counts) <= 30


def test_further_trials_add_planes_and_may_move_the_centre():
    """The objective is the distance from 30 MW of each candidate, in the 1-norm."""
    region = FeasibleRegion(problem_of(two_decisions()), {})
    bundle, random = ProximalBundle.start(np.zeros(2), region.box), np.random.default_rng(0)

    def at(plan):
        return 1e5 * abs(plan - 30).sum(), 1e5 * np.sign(plan - 30)

    bundle.observe(region, *at(bundle.trial))
    assert bundle.propose(region, 1.0)
    plans = [bundle.trial, *bundle.further_trials(region, 3, 1.0, random)]
    bundle.observe(region, *at(bundle.trial))
    for plan in plans[1:]:
        bundle.observe_further(plan, *at(plan))
    assert len({plan.tobytes() for plan in plans}) == 4 and len(bundle.values) == 5
    assert bundle.value == bundle.history[-1] == min(at(plan)[0] for plan in plans) < 6e6
    assert at(bundle.centre)[0] == bundle.value
