"""The barrier method against HiGHS and Clarabel, whole and in pieces."""

import logging

import numpy as np
import pytest
from pytest import approx
from random_cases import capped_study, optimum_by_scip
from scipy import sparse
from support import Result, cases, cli, load, problem_of, study, unit, write_study
from thread_ranks import Threads

from hpc_cep.decomposition.cut_model import CutModel
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.master import Box, Master
from hpc_cep.decomposition.master_pieces import Pieces
from hpc_cep.decomposition.points import starting_point
from hpc_cep.runtime.master_ranks import piece_count
from hpc_cep.solvers.clock import NO_DEADLINE


@pytest.fixture(scope="module")
def case():
    """A problem with storage and a cap in 30 blocks, and its cuts at some random points."""
    problem, rng = problem_of(capped_study(), 2), np.random.default_rng(1)
    blocks = [problem.subproblem(number) for number in range(problem.blocks)]
    cuts = [cut for b in blocks for cut in b.initial_cuts(starting_point(problem)[b.data.columns])]
    for _ in range(6):
        point = problem.tidy(
            starting_point(problem) + problem.column_scale * rng.normal(size=problem.width)
        )
        cuts += [cut for b in blocks for cut in b.evaluate(point[b.data.columns]).cuts]
    return problem, Cuts.of(cuts, problem.width)


def master_of(case, pieces):
    master = Master(case[0], master_ranks=Threads(pieces))
    master.add(case[1])
    return master


@pytest.fixture
def without_general_solvers(monkeypatch):
    def switch_off():
        for method in ("vertex", "quadratic", "inside"):
            monkeypatch.delattr(CutModel, method)

    return switch_off


@pytest.mark.parametrize("pieces", cases([1, 2, 5, 11], thorough=[2, 11]))
def test_an_estimate_brackets_the_simplex_minimum(case, pieces, without_general_solvers):
    master, start = master_of(case, pieces), starting_point(case[0])
    least = master.minimise(master.box)
    without_general_solvers()
    for room in (0.1 * least.value, 1e-4 * least.value):
        found = master.estimate(master.box, start, least.value + room, NO_DEADLINE)
        assert least.value - room / 10 <= found.bound <= least.value * (1 + 1e-9)
        assert least.value * (1 - 1e-7) <= found.value <= least.value + room / 10
    assert least.prices.max() > 0
    assert found.prices == approx(least.prices, rel=0.05, abs=0.01 * least.prices.max())


@pytest.mark.parametrize("pieces", [1, 11])
def test_a_point_inside_is_within_the_level_and_the_rows(case, pieces):
    problem, master, judge = case[0], master_of(case, pieces), master_of(case, 1)
    least = judge.minimise(judge.box).value
    master.estimate(master.box, starting_point(problem), 1.2 * least, NO_DEADLINE)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(CutModel, "inside")
        point = master.inside(1.05 * least, master.box)
    assert not len(problem.violated_rows(point))
    assert 1.001 * least < judge.minimise(Box(point, point)).value < 1.056 * least


@pytest.mark.parametrize("pieces", [1, 3])
def test_the_nearest_point_is_that_of_a_general_solver(case, pieces, without_general_solvers):
    problem, master, judge = case[0], master_of(case, pieces), master_of(case, 1)
    arguments = starting_point(problem), problem.proximal_weight, master.box, 0 * problem.cost
    judge._pieces = None
    expected = judge.nearest(*arguments).point
    without_general_solvers()
    found = master.nearest(*arguments, 1e-5 * problem.objective_scale).point
    assert found / problem.column_scale == approx(expected / problem.column_scale, abs=2e-3)


def test_an_empty_box_is_proven_empty(case):
    problem, master = case[0], master_of(case, 2)
    lower, upper = master.box.lower.copy(), master.box.upper.copy()
    lower[problem.coupling.budgets] = 1e9
    assert (
        master.estimate(Box(lower, upper), starting_point(problem), np.inf, NO_DEADLINE).bound
        == np.inf
    )


def wide_tree(leaves, candidates):
    """Return the problem of a tree whose root and leaves can each build so many plants."""
    return problem_of(
        study(
            years=[{"year": 2030}, {"year": 2031}],
            scenarios=[
                {"probability": 1 / leaves} | ({"known_year": 2031} if k else {})
                for k in range(leaves)
            ],
            loads=[load("a", 10)],
            generators=[unit("a", 0, max_new_mw=np.inf, capital_cost=3)] * candidates,
        )
    )


def test_the_ranks_share_a_plan_of_more_columns_than_one_front_can_hold(
    caplog, without_general_solvers
):
    caplog.set_level(logging.INFO)
    problem = wide_tree(leaves=40, candidates=80)
    assert len(problem.plan) == 41 * 80 > 3000
    # Every block's cost is at least 0, and at least 9 for each MW that it lacks of 10.
    plan = np.zeros((problem.blocks, problem.width))
    for block in range(problem.blocks):
        plan[block, problem.subproblem_data(block).columns] = 1
    cuts = Cuts(
        block=np.tile(np.arange(problem.blocks), 2),
        intercept=np.repeat([0.0, 90.0], problem.blocks),
        slope=sparse.csr_array(np.vstack([0 * plan, -9 * plan])),
        is_feasibility=np.zeros(2 * problem.blocks, bool),
    )
    master = master_of((problem, cuts), 3)
    without_general_solvers()
    found = master.estimate(master.box, starting_point(problem), 60.1, NO_DEADLINE)
    assert found.bound == approx(2 * 10 * 3, abs=0.01)
    assert "one rank" not in caplog.text


@pytest.mark.parametrize(
    ("limit", "cause"), [("_WIDEST_NODE", "investments at one node"), ("_WIDEST_FRONT", "linked")]
)
def test_a_master_that_is_too_dense_to_share_says_so_once(caplog, monkeypatch, limit, cause):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(f"hpc_cep.decomposition.master.{limit}", 1)
    problem = problem_of(capped_study(4), 2)
    for _ in range(2):
        Master(problem, master_ranks=Threads(2))
    (message,) = caplog.messages
    assert cause in message and "on one rank" in message


@pytest.mark.parametrize("pieces", [1, 2])
def test_each_kind_of_solve_that_leaves_the_ranks_says_so_once(case, caplog, monkeypatch, pieces):
    caplog.set_level(logging.INFO)
    problem = problem_of(capped_study(), 2)
    master = master_of((problem, case[1]), pieces)
    monkeypatch.setattr(Pieces, "descend", lambda *_: None)
    for _ in range(2):
        master.minimise(master.box)
        master.minimise_integer(master.box, 0.1, NO_DEADLINE)
        master.estimate(master.box, starting_point(problem), np.inf, NO_DEADLINE)
    causes = ["needs a vertex", "with integers", "has not solved a master"] * (pieces > 1)
    for cause, message in zip(causes, caplog.messages, strict=True):
        assert cause in message and "on one rank" in message


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "ranks"), [("benders", 3), pytest.param("ph", 2, marks=pytest.mark.thorough)]
)
def test_ranks_share_a_master(tmp_path, method, ranks):
    document = capped_study() | {"solve": {"block_steps": 1, "gap": 0.002, "method": method}}
    assert piece_count(ranks, 60) == ranks
    done = cli("run", write_study(document, tmp_path), "--out", tmp_path / "run", ranks=ranks)
    assert done.returncode == 0, done.stderr
    Result(tmp_path / "run").assert_brackets(optimum_by_scip(document), 0.002)
