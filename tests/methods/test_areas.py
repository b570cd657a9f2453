"""Scheduled ties and `admm`."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from area_cases import area_optimum, cost_with, three_areas
from pytest import approx
from support import Result, branch, cases, cli, load, model_of, study, unit, write_study

from hpc_cep.decomposition.master import Box
from hpc_cep.errors import InfeasibleError, InputError
from hpc_cep.formats.stored import case_digest
from hpc_cep.formats.study import build_study
from hpc_cep.methods.admm import areas as on_ranks
from hpc_cep.methods.admm.area import Area, Offer
from hpc_cep.model.areas import tied_case
from hpc_cep.results.audit import audit
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.settings import SolveSettings
from hpc_cep.workflows.choice import choose


@pytest.mark.parametrize("seed", cases(range(12), thorough=range(2, 12)))
def test_extensive_solves_the_scheduled_problem(solve, seed):
    assert solve(three_areas(seed)).objective == approx(area_optimum(seed), rel=1e-6)


@pytest.mark.parametrize("seed", cases(range(12), thorough=range(1, 12)))
def test_admm_brackets_it(solve, seed):
    result = solve(three_areas(seed), "admm", gap=1e-3)
    result.assert_brackets(area_optimum(seed), 1e-3)
    areas, tables = result.summary["areas"], three_areas(seed)["tables"]
    for key in ("cost", "cost_with_trade"):
        assert sum(own[key] for own in areas) == approx(result.objective, rel=1e-6)
    assert [own["cost_alone"] for own in areas] == approx([cost_with(tables, [], a) for a in "abc"])


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["benders", "ph"])
def test_so_do_the_other_methods(solve, method):
    solve(three_areas(0), method, gap=1e-3).assert_brackets(area_optimum(0), 1e-3)


def two_areas(flow="dc", **more):
    """b is dear, and wants 20 or 80 MW."""
    tables = {
        "scenarios": [{"name": name, "probability": 0.5} for name in ("low", "high")],
        "generators": [unit("a", 200, 10), unit("b", 200, 50)],
        "loads": [load("b", "mw")],
        "lines": [branch("a", "b", rating_mw=100)],
    }
    model = {"scheduled_ties": True, "flow": flow} | more.pop("model", {})
    document = study("ab", {"mw": {"low": 20, "high": 80}}, model, **tables | more)
    for bus in document["tables"]["buses"]:
        bus["area"] = bus["name"]
    return document


LINK = {"from_bus": "a", "to_bus": "b", "max_new_mw": 100, "capital_cost": 4, "marginal_cost": 2}
NEW = {"lines": [], "circuits": [branch("a", "b", rating_mw=100, cost=100)]}
STORED = {"steps": [{}] * 3, "storage": [{"bus": "b", "capacity_mw": 5, "duration_hours": 2}]}


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({}, 20 * 10 + 30 * 50),
        ({"flow": "transport"}, 20 * 10 + 30 * 50),
        ({"lines": [], "links": [LINK]}, 20 * 16 + 30 * 50),
        (NEW, 100 + 20 * 10 + 30 * 50),
        (STORED, 3 * (20 * 10 + 30 * 50)),
        ({"lines": []}, 50 * 50),
    ],
)
@pytest.mark.parametrize("method", ["extensive", "admm"])
def test_a_tie_carries_what_every_scenario_can_take(solve, method, more, expected):
    solve(two_areas(**more), method, gap=1e-4, block_steps=2).assert_brackets(expected, 1e-4)


ALL_LARGE = {"barrier_size": 0, "block_steps": 1}


@pytest.fixture
def all_large(monkeypatch):
    """Even tiny areas are then solved by the barrier method."""
    monkeypatch.setattr(on_ranks, "OPTIONS", replace(on_ranks.OPTIONS, **ALL_LARGE))


def test_large_areas_need_no_extensive_form(solve, all_large, monkeypatch):
    for module in ("area", "hub"):
        monkeypatch.delattr(f"hpc_cep.methods.admm.{module}.extensive_form")
    result = solve(two_areas(**STORED), "admm", gap=1e-3, block_steps=2)
    result.assert_brackets(3 * (20 * 10 + 30 * 50), 1e-3)
    assert [own["cost_alone"] for own in result.summary["areas"]] == approx([0, 7500], abs=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, 10])
def test_large_areas_bracket_it(solve, all_large, seed):
    solve(three_areas(seed), "admm", gap=1e-3).assert_brackets(area_optimum(seed), 1e-3)


@pytest.mark.thorough
def test_large_areas_that_cannot_agree(solve, all_large):
    units = [unit("a", 100, min_output=0.45), unit("b", 200)]
    with pytest.raises(InfeasibleError):
        solve(two_areas(generators=units, steps=[{}] * 2), "admm")


@pytest.mark.parametrize(
    ("ranks", "expected"),
    [
        (1, [[0], [0], [0]]),
        (3, [[1], [2], [0]]),
        (5, [[0, 1, 2], [3], [4]]),
        (7, [[0, 1, 2, 3], [4, 5], [6]]),
        (99, [[1, 2, 3, 4, 5, 6], [7, 8], [9]]),
    ],
)
def test_further_ranks_go_to_the_areas_with_most_work(ranks, expected):
    """The first area has six blocks, the second two, and the third is small."""
    groups = on_ranks.rank_groups([(30_000, 24), (9000, 8), (500, 24)], ranks)
    assert list(map(list, groups)) == expected


@pytest.mark.parametrize("mw", [0, 45])
def test_areas_that_cannot_agree(solve, mw):
    """With only 10 MW, b can keep no schedule at all. Nor can it take a's minimum of 45."""
    units = [unit("a", 100, min_output=mw / 100), unit("b", 200 if mw else 10)]
    with pytest.raises(InfeasibleError):
        solve(two_areas(generators=units), "admm")


def test_verify_checks_the_schedule(solve):
    result = solve(two_areas())
    with h5py.File(result.folder / "operation.h5", "r+") as file:
        file["lines/flow_mw"][1] += 1
        file["generators/output_mw"][1] += [1, -1]
    faults = " ".join(audit(result.folder).violations)
    assert "a tie leaves its schedule by 1" in faults and "a border angle leaves" in faults


def test_an_area_is_given_nothing_of_the_others():
    def given(document):
        return tied_case(build_study(document, Path("study.toml")).case, "c")

    other = three_areas(0)
    other["profiles"]["heat"]["usual"] = 1.1
    for table, column in (
        ("generators", "marginal_cost"),
        ("generators", "capacity_mw"),
        ("loads", "demand_mw"),
    ):
        for row in other["tables"][table][:6]:
            row[column] = 7
    own = given(three_areas(0))
    assert case_digest(given(other)) == case_digest(own)
    assert own.names("buses") == ["c1", "c2", "c3", "b2", "a3", "a1"]
    assert own.count("scenarios") == 1 and "heat" not in own.profiles


def test_only_flows_angles_and_prices_cross(solve, monkeypatch):
    """Every message to and from an area, from its first question to the collection of results."""
    heard, call = [], Communicator.call

    def listen(comm, calls):
        answers = call(comm, calls)
        for own, answer in zip(calls, answers, strict=True):
            if own.service == "area 2":
                heard.append((own.arguments, answer))
        return answers

    monkeypatch.setattr(Communicator, "call", listen)
    solve(three_areas(0), "admm", gap=0.01)
    keys = heard[0][1]
    flows = {"lines/lines11", "circuits/circuits0", "circuits/circuits1"}
    angles = {f"buses/{bus}" for bus in ("c1", "c2", "c3", "b2", "a3", "a1")}
    assert {name for _, name, *_ in keys} == flows | angles | {"circuits0", "circuits1"}

    def is_shared(value):
        if isinstance(value, Box | Offer):
            return all(map(is_shared, vars(value).values()))
        return np.shape(value) in ((), (len(keys),)) and not isinstance(value, dict)

    assert {Area.offer, Area.plan} < {method for (method, *_), _ in heard[1:]}
    for (method, *arguments), answer in heard[1:]:
        assert all(map(is_shared, arguments)) and (method is Area.plan or is_shared(answer))


@pytest.mark.mpi
@pytest.mark.thorough
def test_each_area_on_its_own_rank(tmp_path):
    path = write_study(three_areas(1), tmp_path)
    done = cli("run", path, "--out", tmp_path / "run", "--method=admm", "--gap=0.001", ranks=4)
    assert done.returncode == 0, done.stderr
    Result(tmp_path / "run").assert_brackets(area_optimum(1), 1e-3)


@pytest.mark.mpi
@pytest.mark.thorough
def test_a_large_area_on_a_group_of_ranks(tmp_path):
    code = (
        "from dataclasses import replace; from hpc_cep import cli; "
        "from hpc_cep.methods.admm import areas; "
        f"areas.OPTIONS = replace(areas.OPTIONS, **{ALL_LARGE}); cli.main()"
    )
    path = write_study(two_areas(**STORED), tmp_path)
    flags = "--method=admm", "--gap=0.001", "--set=solve.block_steps=2"
    done = cli("run", path, "--out", tmp_path / "run", *flags, ranks=3, program=("-c", code))
    assert done.returncode == 0 and "The areas have 1, 2 ranks." in done.stdout, done.stderr
    Result(tmp_path / "run").assert_brackets(3 * (20 * 10 + 30 * 50), 1e-3)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"flow": "ac"}, "model.flow = 'ac'"),
        ({"model": {"outages": 1}}, "give them as scenarios"),
        ({"model": {"risk_weight": 0.5}}, "CVaR is of all areas"),
        ({"model": {"scheduled_ties": False}}, "it needs model.scheduled_ties"),
        ({"policies": [{"kind": "co2_cap", "value": 1}]}, "the policy 'policies0'"),
        ({"lines": [branch("a", "b", rating_mw=9, out_in="low")]}, "a tie keeps its schedule"),
        ({"lines": [branch("a", "b", rating_mw=9, out_in="lo")]}, "no scenario matches"),
    ],
)
def test_combinations_are_refused_by_name(more, message):
    with pytest.raises(InputError, match=message):
        choose(model_of(two_areas(**more)), SolveSettings(method="admm"))


@pytest.mark.thorough
def test_the_example(run_example):
    central = run_example("multi-area", "solve.method=extensive", "solve.gap=1e-7")
    result = run_example("multi-area")
    result.assert_brackets(central.objective, 0.005)
    assert all(own["cost_with_trade"] < own["cost_alone"] for own in result.summary["areas"])
