"""A bound is a proof: on random cases, and where solves fail or arithmetic is awkward."""

import time
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx
from random_cases import capped_study, optimum_by_scip, random_study
from scipy import sparse
from support import Result, branch, cases, load, model_of, problem_of, study, unit

from hpc_cep.decomposition.cuts import CutStore
from hpc_cep.decomposition.extensive import extensive_form
from hpc_cep.decomposition.subproblem import Subproblem, SubproblemResult
from hpc_cep.errors import InfeasibleError, InputError, NoPlanError, RunError
from hpc_cep.methods.ph import hub
from hpc_cep.methods.registry import METHODS
from hpc_cep.runtime.state import RunState
from hpc_cep.solvers import general, highs, infeasibility
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.general import solve as solve_program
from hpc_cep.solvers.program import Program, SolverResult, Status

STORING = 24  # a seed with two stores, three scenarios and no price on lost load


@cache
def optimum(seed):
    return optimum_by_scip(random_study(seed))


@pytest.mark.parametrize("seed", cases(range(32), thorough=range(4, 32)))
def test_bounds_bracket_the_optimum_at_every_iteration(solve, method, seed):
    settings = {"gap": 0.001, "block_steps": [1, 2, 3, 24][seed % 4]}
    if optimum(seed) is None:
        with pytest.raises(InfeasibleError, match="plan that comes closest"):
            solve(random_study(seed), method, **settings)
    else:
        solve(random_study(seed), method, **settings).assert_brackets(optimum(seed), 0.001)


@pytest.mark.thorough
def test_the_random_cases_cover_integers_and_expectation_rows():
    problems = [problem_of(random_study(seed)) for seed in range(32) if optimum(seed) is not None]
    joined = [p for p in problems if p.coupling.expected and len(p.probability) > 1]
    assert sum(p.integer.any() for p in joined) >= 8
    assert 1 <= 32 - len(problems) <= 10


@pytest.mark.parametrize("block_steps", cases([1, 2, 3, 5, 24], thorough=[3]))
def test_block_length_does_not_change_the_optimum(solve, method, block_steps):
    assert model_of(random_study(STORING)).case.count("storage") == 2
    result = solve(random_study(STORING), method, gap=0.001, block_steps=block_steps)
    result.assert_brackets(optimum(STORING), 0.001)


def priced_in(scale):
    return study(
        profiles={"need": [40, 100]},
        model={"constant_cost": 7 * scale},
        generators=[
            unit("a", 60, 20 * scale, constant_cost=3 * scale),
            unit("a", 0, 5 * scale, name="new", max_new_mw=90, unit_mw=30, capital_cost=25 * scale),
        ],
        loads=[load("a", "need")],
    )


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_costs_add_up_at_any_scale(solve, method, scale):
    # Two units cost 1500 and give 100 MWh at 5; the old plant gives the other 40 at 20.
    result = solve(priced_in(scale), method, block_steps=1)
    parts = {"investment": 1500, "constant": 7, "generation": 500 + 800 + 6}
    assert result.summary["costs"] == approx({part: c * scale for part, c in parts.items()})
    result.assert_brackets(2813 * scale, 1e-6)
    assert result.built == {"new": 60}


def test_no_costs_at_all(solve, method):
    summary = solve(priced_in(0), method, block_steps=1).summary
    assert (summary["status"], summary["objective"], summary["gap"]) == ("optimal", 0, 0)


def earning(capital_cost, export_mw):
    """Wind is paid 20 $/MWh, and what the load does not take is exported for nothing."""
    wind = unit("a", 0, -20, max_new_mw=np.inf, capital_cost=capital_cost)
    export = unit("a", 0, max_new_mw=export_mw, min_output=-1, availability=0)
    return study(steps=[{}, {}], generators=[wind, export], loads=[load("a", 50)])


def test_operating_cost_has_no_assumed_floor(solve, method):
    result = solve(earning(30, 950), method, block_steps=1, gap=1e-5)
    result.assert_brackets(1000 * (30 - 40), 1e-5)


def test_an_optimum_far_beyond_the_first_steps(solve, method):
    case = earning(30, 50_000)
    solve(case, method, block_steps=1, gap=1e-5).assert_brackets(50_050 * (30 - 40), 1e-5)


def test_a_cost_with_no_floor_is_refused(solve, method):
    with pytest.raises(InputError, match="the cost has no floor"):
        solve(earning(30, np.inf), method, block_steps=1)


def test_crossed_bounds_are_an_error():
    run_state = RunState(CutStore(1), objective_scale=0.01, target=0, upper=100.0)
    with pytest.raises(RunError, match="above the cost"):
        run_state.update_lower_bound(100.5)


@pytest.mark.parametrize("method", ["extensive", "benders", "ph"])
def test_a_solvers_claim_of_infeasibility_is_no_proof(solve, monkeypatch, method):
    """HiGHS is made to call every program infeasible, but for those that minimise a violation."""
    run, inside = highs.run, infeasibility.least_violation
    monkeypatch.setattr(general, "least_violation", lambda p: replace(inside(p), offset=1e-300))
    monkeypatch.setattr(
        highs,
        "run",
        lambda solver, program, deadline: (
            run(solver, program, deadline)
            if program.offset == 1e-300
            else SolverResult(Status.INFEASIBLE)
        ),
    )
    monkeypatch.setattr("hpc_cep.decomposition.master_pieces.Pieces.descend", lambda *_: None)
    case = random_study(STORING, whole=False, quadratic=False)
    try:
        assert solve(case, method, max_iterations=5).summary["status"] != "infeasible"
    except RunError as error:
        assert error.exit_code == 1


def test_a_farkas_ray_must_hold_by_arithmetic():
    def contradictory(most, slope=0.0):
        """x ≥ 2, and x − slope · y ≤ most, for any x and y from 0."""
        rows, none = sparse.csr_array([[1.0, 0], [1, -slope]]), np.zeros(2)
        sides = np.array([2, -np.inf]), np.array([np.inf, most])
        program = Program(none, rows, *sides, none, none + np.inf)
        return infeasibility.is_farkas_ray(program, np.array([1.0, -1]), np.array([2.0, 0]))

    assert contradictory(1.999)
    assert not contradictory(2 - 1e-9)
    assert not contradictory(1.999, slope=1e-6)  # y = 1000 meets both rows


@pytest.mark.parametrize("gap", cases([0.1, 0.001], thorough=[0.001]))
def test_a_failed_scenario_leaves_no_lagrangian_bound(solve, monkeypatch, gap):
    bound, rounds = hub.lagrangian_bound, []

    def second_round_fails(problem, hedging):
        with monkeypatch.context() as patch:
            if len(rounds) == 1:
                master = hedging._context.comm.worker.services["hedging"]._masters[1]
                patch.setattr(master, "_solve_by_barrier", lambda *_: None)
                patch.setattr(master._model, "vertex", lambda *_: SolverResult(Status.FAILED))
            rounds.append(bound(problem, hedging))
        return rounds[-1]

    monkeypatch.setattr(hub, "lagrangian_bound", second_round_fails)
    case = random_study(7, whole=False)
    result = solve(case, "ph", spokes=["lagrangian"], gap=gap, block_steps=2)
    assert np.isfinite(rounds[0])
    assert rounds[1] == -np.inf
    result.assert_brackets(optimum_by_scip(case), gap)


@pytest.mark.parametrize("method", ["benders", "ph"])
def test_a_block_that_always_fails_ends_the_run(solve, monkeypatch, method):
    monkeypatch.setattr(Subproblem, "evaluate", lambda *_: SubproblemResult(Status.FAILED))
    with pytest.raises(NoPlanError, match="it stalled"):
        solve(random_study(STORING, whole=False), method, seconds=60)


@pytest.mark.parametrize("method", ["benders", "ph"])
@pytest.mark.parametrize("block_steps", [2, 24])
@pytest.mark.parametrize("cap", [0, 2e3])
def test_a_cap_that_is_dear_to_meet(solve, method, block_steps, cap):
    case = capped_study(4)
    case["tables"]["policies"][0]["value"], case["model"]["lost_load_cost"] = cap, 1e5
    result = solve(case, method, gap=0.001, block_steps=block_steps)
    result.assert_brackets(optimum_by_scip(case), 0.001)


@pytest.mark.parametrize("method", cases(["benders", "ph"], thorough=["ph"]))
def test_a_failed_block_proves_nothing(solve, monkeypatch, method):
    evaluate, calls = Subproblem.evaluate, []

    def sometimes_fails(block, *arguments):
        calls.append(block)
        return (
            SubproblemResult(Status.FAILED)
            if len(calls) in (2, 15, 31)
            else evaluate(block, *arguments)
        )

    monkeypatch.setattr(Subproblem, "evaluate", sometimes_fails)
    result = solve(random_study(STORING), method, gap=0.001, block_steps=2)
    result.assert_brackets(optimum(STORING), 0.001)
    assert "The solver failed on scenario" in result.log
    assert list(result.folder.glob("failed-block-*.mps"))


def test_an_unfinished_solve_is_no_plan(solve, method, tmp_path):
    program = extensive_form(
        problem_of(random_study(STORING, whole=False, quadratic=False))
    ).program
    unfinished = solve_program(program, deadline=Deadline(time.monotonic()))
    assert (unfinished.status, unfinished.x, unfinished.bound) == (Status.STOPPED, None, -np.inf)
    with pytest.raises(NoPlanError):
        solve(random_study(STORING), method, seconds=0.001)
    result = Result(tmp_path / "run0")
    assert (result.summary["status"], result.objective) == ("stopped", None)
    assert not (result.folder / "plan.csv").exists()
    assert (result.folder / "checkpoint.h5").exists()


def test_a_master_that_cannot_finish_ends_at_the_limit(solve, method):
    # Each unit costs what it yields, and the first 50 meet the load exactly. So the optimum is the
    # total load, but finding such a set is a market-split problem, which no solver does quickly.
    yields = np.random.default_rng(0).uniform(0.9, 1, (100, 8))
    need = 100 * yields[:50].sum(axis=0)
    case = study(
        profiles={"need": need.tolist()} | {f"u{k}": own.tolist() for k, own in enumerate(yields)},
        generators=[
            unit("a", 0, max_new_mw=100, unit_mw=100, capital_cost=own.sum(), availability=f"u{k}")
            for k, own in enumerate(yields)
        ],
        loads=[load("a", "need")],
        model={"lost_load_cost": 3},
    )
    METHODS[method].hub(None)  # imported now, and not out of the five seconds
    summary = solve(case, method, seconds=5, gap=0).summary
    assert summary["status"] == "stopped"
    assert summary["lower_bound"] <= need.sum() * (1 + 1e-9) < summary["objective"]


def test_one_of_several_sites_matches_enumeration(solve, method):
    price, site_cost = {"a": 30, "b": 20, "c": 25}, {"a": 0, "b": 120, "c": 40}
    case = study(
        "abc",
        generators=[unit(bus, 10, price[bus]) for bus in price],
        lines=[branch("a", "b", rating_mw=0)],
        large_loads=[{"name": "dc", "unit_mw": 10, "units": 1}],
        sites=[
            {"load": "dc", "bus": b, "unit_cost": c, "max_units": 1} for b, c in site_cost.items()
        ],
    )
    best = min(10 * price[bus] + site_cost[bus] for bus in price)
    solve(case, method).assert_brackets(best, 1e-6)
