"""Shiftable load: its equations, the emissions objective, and the tree search."""

import json
import shutil
from functools import cache
from itertools import combinations
from math import inf

import h5py
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from siting_cases import by_enumeration, random_siting
from support import (
    ROOT,
    Result,
    branch,
    cases,
    cli,
    load,
    problem_of,
    resume_here,
    study,
    unit,
    write_study,
)

from hpc_cep.decomposition.step_subproblem import StepSubproblem
from hpc_cep.decomposition.subproblem import Subproblem
from hpc_cep.errors import InfeasibleError, InputError
from hpc_cep.methods.mcts.subtree_bounds import SubtreeBounds
from hpc_cep.methods.mcts.tree import DefaultPolicy, PriorityTree, UctSearch
from hpc_cep.results.audit import audit
from hpc_cep.solvers import batched, general


@cache
def known(seed, objective="emissions"):
    return by_enumeration(random_siting(seed, objective))


def chosen(result):
    return tuple(pd.read_csv(result.folder / "plan.csv").query("built > 0").bus)


def two_towns(objective="emissions", **more):
    """Wind at a is behind a 10 MW line. Coal and dearer gas are at b, with 70 MW of load."""
    return study(
        buses="ab",
        model={"objective": objective},
        **{
            "generators": [
                unit("a", 40, renewable=True, curtailment_co2=0.1),
                unit("b", 100, 20, co2_t_per_mwh=1.0),
                unit("b", 100, 30, co2_t_per_mwh=0.4),
            ],
            "loads": [load("b", 50)],
            "lines": [branch("a", "b", rating_mw=10)],
            "shiftable_loads": [{"name": "it"}],
            "shift_sites": [
                {"load": "it", "bus": "a", "headroom_mw": 15, "cost": 40, "quadratic_co2": 0.001},
                {"load": "it", "bus": "b", "demand_mw": 20, "cost": 60},
            ],
        }
        | more,
    )


@pytest.mark.parametrize("method", ["extensive", "benders", "mcts"])
def test_the_reduction_and_its_two_causes(solve, method):
    # Least cost: 60 MW of coal for $1,200. The cap's $60 more turns 6 MW of it to gas.
    # Shifting 15 MW leaves 45 MW; $1,260 then buys 36 of gas and 9 of coal.
    result = solve(two_towns(), method, gap=1e-6)
    least, unshifted, best = 60 + 3, 54 + 2.4 + 3, 9 + 14.4 + 1.5 + 0.225
    assert result.objective == approx(best) == result.summary["emissions_t"]
    assert result.summary["costs"] == approx(
        {"investment": 0, "generation": 23.4, "curtailment": 1.5, "shifting": 0.225}
    )
    figures = result.summary["shifting"]
    assert figures.pop("sites") == ["it/a", "it/b"]
    assert figures == approx({
        "site_cost": 100, "least_cost_emissions_t": least, "reduction_t": least - best,
        "from_dispatch_t": least - unshifted, "from_shifting_t": unshifted - best,
        "generation_cost": 1260, "cost_increase": 0.05, "curtailed_mwh": 15,
        "least_cost_curtailed_mwh": 30, "allowed_mwh": 15, "shifted_mwh": 30,
        "t_per_allowed_mwh": (unshifted - best) / 15, "t_per_shifted_mwh": (unshifted - best) / 30,
    })  # fmt: skip


@pytest.mark.parametrize("rules", [{"max_sites": 1}, {"budget": 99}, {"max_sites": 0}])
def test_one_site_alone_can_shift_nothing(solve, rules):
    result = solve(two_towns(shiftable_loads=[{"name": "it", **rules}]), "mcts", gap=1e-6)
    assert result.objective == approx(59.4)


def test_shifting_competes_with_a_line_in_a_cost_study(solve, method):
    # A megawatt moved saves $20. The sites cost $100 for 15 MW; the line costs $12 for each.
    line = branch("a", "b", rating_mw=10, max_new_mw=50, capital_cost=12)
    result = solve(two_towns("cost", lines=[line]), method, gap=1e-5)
    result.assert_brackets(100 + 15 * 12 + 30 * 20, 1e-5)
    with pytest.raises(InputError, match=r"not how to build 'lines0'\. Use --method benders"):
        solve(two_towns("cost", lines=[line]), "mcts")


@pytest.mark.parametrize("objective", ["emissions", "cost"])
@pytest.mark.parametrize("seed", cases(range(4), thorough=range(2, 4)))
def test_the_search_matches_enumeration(solve, seed, objective):
    values = known(seed, objective)
    result = solve(random_siting(seed, objective), "mcts", gap=1e-6, block_steps=1 + seed % 4)
    result.assert_brackets(min(values.values()), 1e-6)
    assert result.objective == approx(values[chosen(result)])


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("extensive", {}),
        pytest.param("benders", {}, marks=pytest.mark.thorough),
        pytest.param("ph", {}, marks=pytest.mark.thorough),
        ("mcts", {"spokes": []}),
    ],
)
def test_the_other_methods_bound_the_same_optimum(solve, method, settings):
    result = solve(random_siting(1), method, gap=1e-4, block_steps=2, **settings)
    result.assert_brackets(min(known(1).values()), 1e-4)
    if settings:
        assert result.summary["iterations"] >= len(known(1))


def test_fuel_prices_that_change_by_step_change_nothing_but_the_speed(solve):
    document = random_siting(2)
    document["profiles"]["fuel"] = [1, 2, 0.5, 3]  # scales each step's cap along with its costs
    for row in document["tables"]["generators"]:
        row["marginal_cost"] = f"{row['marginal_cost']} * fuel"
    solve(document, "mcts", gap=1e-6).assert_brackets(min(known(2).values()), 1e-6)


def test_infeasible_sets_are_pruned_and_an_infeasible_study_is_proven(solve):
    weak = [unit("a", 40), unit("b", 50, 20)]  # b is 10 MW short without shifting
    assert solve(two_towns("cost", generators=weak), "mcts").objective == approx(100 + 45 * 20)
    one = [{"name": "it", "max_sites": 1}]
    for spokes in ([], ["cut"]):
        with pytest.raises(InfeasibleError):
            solve(two_towns("cost", generators=weak, shiftable_loads=one), "mcts", spokes=spokes)
    with pytest.raises(InfeasibleError, match="the cost cap needs a dispatch without shifting"):
        solve(two_towns(generators=weak), "mcts")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"storage": [{"bus": "a", "capacity_mw": 1, "duration_hours": 1}]}, "takes no storage"),
        ({"loads": [load("b", 50, lost_load_cost=99)]}, "must serve all load"),
        ({"lines": [branch("a", "b", rating_mw=1, max_new_mw=5)]}, "builds only sites"),
        ({"policies": [{"kind": "co2_cap", "value": 9}]}, "cannot be combined with a co2_cap"),
    ],
)
def test_what_the_emissions_objective_refuses(more, message):
    with pytest.raises(InputError, match=message):
        problem_of(two_towns(**more))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"shift_sites/shift_mw": [1, 0]}, "shifts fail to cancel"),
        (
            {"shift_sites/shift_mw": [1, -1], "generators/output_mw": [1, -1, 0]},
            "outside its limits",
        ),
        ({"generators/output_mw": [0, -1, 1]}, "cost cap is exceeded"),
    ],
)
def test_the_audit_sees_a_bad_shift(solve, change, fault):
    folder = solve(two_towns(), "mcts").folder
    with h5py.File(folder / "operation.h5", "r+") as file:
        for dataset, by in change.items():
            file[dataset][...] += by
    assert any(fault in line for line in audit(folder).violations)


def allowed_sets(tree):
    every = (s for count in range(tree.stop + 1) for s in combinations(range(tree.stop), count))
    return [s for s in every if (tree.uses[:, s].sum(axis=1) <= tree.limits).all()]


@pytest.fixture(params=range(5))
def tree(request):
    rng = np.random.default_rng(request.param)
    return PriorityTree(
        np.array([np.ones(7), rng.integers(9, size=7)]), rng.integers([2, 5], [8, 30])
    )


def test_each_set_is_exactly_one_leaf(tree):
    def leaves(node):
        if tree.is_leaf(node):
            return [node[:-1]]
        return [leaf for action in tree.actions(node).tolist() for leaf in leaves((*node, action))]

    assert sorted(leaves(())) == sorted(allowed_sets(tree))


def test_the_search_reaches_each_leaf_once_across_restarts(tree):
    search, rng, seen = UctSearch(tree, 0.3, {}), np.random.default_rng(0), []
    policy = DefaultPolicy(rng)
    while not search.exhausted:
        if (leaf := search.simulate(search.select_and_expand(policy), policy)) is not None:
            seen.append(leaf[:-1])
            search.back_propagate(leaf, rng.choice([inf, rng.random()]))
            if len(seen) % 10 == 0:
                search = UctSearch(tree, 0.3, search.state())
    assert sorted(seen) == sorted(allowed_sets(tree))


def test_a_subtrees_bound_is_the_least_of_a_plane_on_its_leaves():
    rng = np.random.default_rng(0)
    tree, planes = PriorityTree(np.ones((1, 7)), np.array([3])), rng.normal(size=(3, 8))
    guide, sets = SubtreeBounds(planes, np.zeros(3, bool), 3), allowed_sets(tree)
    for node in sets:
        for action, bound in zip(actions := tree.actions(node), guide(node, actions), strict=True):
            below = [s for s in sets if (*s, tree.stop)[: len(node) + 1] == (*node, action)]
            heights = [planes[:, -1] + planes[:, s].sum(axis=1) for s in below]
            assert bound == approx(np.min(heights, axis=0).max())


@pytest.mark.parametrize("seed", range(8))
def test_a_batch_agrees_with_the_general_solvers(seed):
    rng = np.random.default_rng(seed)
    size, rows = (12, rng.integers(1, 30)), rng.integers(1, 8)
    lower, kind = rng.normal(size=size) * 50, rng.integers(3, size=rows)
    batch = batched.Batch(
        rng.normal(size=size), rng.random(size) * (rng.random(size) < 0.3 * (seed % 2)) / 100,
        lower, lower + 100 * rng.random(size) * (rng.random(size) < 0.9),
        rng.normal(size=(rows, size[1])), rng.normal(size=(12, rows)) * 100,
        1e3 * (kind != 0), 1e3 * (kind != 1),
    )  # fmt: skip
    x, _, solved = batched.solve(batch)
    assert solved.sum() >= 11
    for t in np.flatnonzero(solved):
        program, room = batch.program(t), batch.target[t] - batch.matrix @ x[t]
        ours = program.objective(np.r_[x[t], room.clip(min=0), (-room).clip(min=0)])
        assert ours == approx(program.objective(general.solve(program).x), rel=1e-6, abs=1e-4)


def test_batched_cuts_touch_the_cost_and_lie_below_it_at_every_other_plan():
    document = random_siting(3, "cost")
    document["tables"]["lines"][0] |= {"max_new_mw": 20, "capital_cost": 1}
    document["tables"]["generators"][-1] |= {"max_new_mw": 20, "capital_cost": 1}
    problem, rng = problem_of(document), np.random.default_rng(0)
    block, instance = problem.subproblem(0), problem.subproblem_data(0)
    general = Subproblem(instance, problem.elimination(instance.template))
    assert isinstance(block, StepSubproblem)
    points = np.where(problem.integer, rng.integers(2, size=(12, 7)), 20 * rng.random((12, 7)))
    costs = np.array([general.evaluate(point[general.columns]).cost for point in points])
    for point, cost in zip(points, costs, strict=True):
        outcome = block.evaluate(point)
        (cut,) = outcome.cuts
        assert outcome.cost == approx(cost) == cut.intercept + cut.slope @ point[cut.columns]
        assert (cut.intercept + points[:, cut.columns] @ cut.slope <= costs + 1e-4).all()


def test_a_seed_repeats_its_search_and_a_stop_loses_none_of_it(solve):
    def tried(result):
        with h5py.File(result.folder / "checkpoint.h5") as file:
            return file["states/hub/search/actions"][()].tolist()

    plain = {"spokes": [], "gap": 0}
    whole, other = (solve(random_siting(0, "cost"), "mcts", seed=s, **plain) for s in (1, 2))
    stopped = solve(random_siting(0, "cost"), "mcts", seed=1, max_iterations=5, **plain)
    assert tried(stopped) == tried(whole)[: len(tried(stopped))] != tried(whole) != tried(other)
    while resume_here(stopped.folder)["status"] == "stopped":
        pass
    assert sorted(tried(stopped)) == sorted(tried(whole))


@pytest.mark.mpi
@pytest.mark.thorough
def test_spare_ranks_roll_out_several_sets_at_once(tmp_path):
    document = random_siting(2) | {"solve": {"method": "mcts", "gap": 1e-6}}
    done = cli("run", write_study(document, tmp_path), "--out", tmp_path / "run", ranks=4)
    assert done.returncode == 0, done.stderr
    assert "cut (on rank 3)" in done.stdout
    Result(tmp_path / "run").assert_brackets(min(known(2).values()), 1e-6)
    with h5py.File(tmp_path / "run" / "checkpoint.h5") as file:
        assert len(file["states/hub/search/values"]) > file["states/hub/rounds"][()]


def test_the_smallest_example_runs_and_exports(tmp_path):
    shutil.copytree(ROOT / "configs" / "siting-14", tmp_path / "study")
    assert (
        cli("run", tmp_path / "study", "--out", tmp_path / "run", "--method", "mcts").returncode
        == 0
    )
    figures = json.loads((tmp_path / "run" / "summary.json").read_text())["shifting"]
    assert figures["from_shifting_t"] > 0.02 * figures["least_cost_emissions_t"]
    assert cli("export", tmp_path / "run", tmp_path / "out.nc").returncode == 0
