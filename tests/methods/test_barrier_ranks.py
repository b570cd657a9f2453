"""The barrier method on many ranks: what each holds, and that its iterates are those of one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from random_cases import (
    capped_study,
    every_link_study,
    optimum_by_scip,
    random_study,
    seasonal_study,
)
from support import Result, cases, cli, problem_of, write_study
from thread_ranks import ThreadRanks, ThreadWorker
from tree_cases import random_tree

from hpc_cep.decomposition.master import Box
from hpc_cep.methods.barrier import worker
from hpc_cep.methods.barrier.balance import Balance
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.methods.barrier.nodes import NodeSolve
from hpc_cep.solvers.clock import NO_DEADLINE


@pytest.fixture(autouse=True)
def peers_are_threads(monkeypatch):
    monkeypatch.setattr(worker, "RankPeers", ThreadWorker.peers)


@pytest.fixture
def well_conditioned(monkeypatch):
    """The usual regularisation magnifies rounding errors ten billion times."""
    path = replace(worker.OPTIONS.path, primal_regularisation=1e-4, dual_regularisation=1e-4)
    monkeypatch.setattr(worker, "OPTIONS", replace(worker.OPTIONS, path=path, costly_path=path))


def started(comm, problem, saved=None):
    solve = DistributedSolve(comm, problem, Box(problem.master.lower, problem.master.upper))
    assert solve.build(NO_DEADLINE, saved)
    assert solve.start(saved and solve.fitted(saved)) is not None
    return solve


def flat(state):
    """Return all the numbers of a saved iterate."""
    shards = state["blocks"].fetch().values()
    linking = [values for name, values in state.items() if name != "blocks"]
    return np.concatenate([*linking, *(values for own in shards for values in own.values())])


def assert_same_iterates(problem, ranks):
    alone, shared = (started(ThreadRanks(size, problem), problem) for size in (1, ranks))
    for _ in range(3):
        one, other = (solve.advance(NO_DEADLINE) for solve in (alone, shared))
        assert other.objective == approx(one.objective, rel=1e-8)
        assert other.complementarity == approx(one.complementarity, rel=1e-8)
    assert flat(shared.state()) == approx(flat(alone.state()), rel=1e-6, abs=1e-6)
    return shared


@pytest.mark.parametrize("ranks", cases([3, 5, 10], thorough=[5, 10]))
def test_ranks_that_share_the_linking_rows_prove_the_optimum(ranks):
    problem = problem_of(document := capped_study(), block_steps=5)
    solve, optimum = started(ThreadRanks(ranks, problem), problem), optimum_by_scip(document)
    while (now := solve.advance(NO_DEADLINE)).complementarity > 1e-5 * now.objective:
        pass
    plan, bound, cuts = solve.plan(), solve.bound(), solve.cuts().gathered()
    cost = problem.master.objective(plan.point) + plan.weighted_costs.sum()
    assert not len(problem.violated_rows(plan.point))
    assert optimum * (1 - 1e-4) <= bound <= optimum * (1 + 1e-8) <= cost * (1 + 2e-8)
    assert cost <= optimum * (1 + 1e-4)
    planes = problem.weight * (cuts.intercept + cuts.slope @ plan.point)
    assert planes == approx(plan.weighted_costs, abs=1e-4 * cost)


@pytest.mark.thorough
@pytest.mark.parametrize("ranks", [3, 5, 20])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [random_tree, lambda seed: random_study(seed, whole=False)])
def test_random_studies_give_the_iterates_of_one_rank(well_conditioned, kind, seed, ranks):
    assert_same_iterates(problem_of(kind(seed), block_steps=1), ranks)


@pytest.mark.thorough
def test_a_rank_in_a_deep_tree_holds_few_linking_variables(well_conditioned):
    problem = problem_of(capped_study(70), block_steps=1)
    solve = assert_same_iterates(problem, 70)
    held = [w.services["barrier"]._path.point.y for w in solve._comm.workers]
    assert max(map(len, held)) < problem.width / 4


def test_an_iterate_stays_on_its_ranks_and_passes_to_other_ranks(well_conditioned):
    problem = problem_of(every_link_study(), block_steps=1)
    comm = ThreadRanks(5, problem)
    solve = assert_same_iterates(problem, 10)
    saved = solve.state()
    assert saved["blocks"].index.ranks.tolist() == sorted(solve.rank_of_block)
    moved = saved | {"blocks": comm.shards.of(saved["blocks"].fetch())}
    resumed = started(comm, problem, moved)
    assert all(len(own.shards[moved["blocks"].number]) for own in comm.workers)
    assert (flat(resumed.state()) == flat(saved)).all()
    assert resumed.advance(NO_DEADLINE).objective == approx(solve.advance(NO_DEADLINE).objective)


def test_a_node_has_the_same_result_on_any_number_of_ranks():
    problem, found = problem_of(seasonal_study(12, unit_mw=40), block_steps=2), []
    for ranks in (1, 3):
        solve = NodeSolve(ThreadRanks(ranks, problem), problem)
        assert solve.build(NO_DEADLINE)
        bounds = np.array([[3.0], [np.inf]]).repeat(problem.integer.sum(), axis=1)
        found.append(solve.solve(bounds, 1e-5, np.inf, NO_DEADLINE))
    assert found[0].cost < np.inf and (found[0].totals > 2.99).all()
    for name, value in vars(found[0]).items():
        assert getattr(found[1], name) == approx(value, rel=1e-3)


def reviews(seconds, work=(1, 1, 1), starts=(0, 10, 20, 30), set_up_seconds=3):
    """Return what each review gives, for these busy seconds of the ranks."""
    balance = Balance(np.array(starts), set_up_seconds)
    found = (balance.review(np.c_[own, work].astype(float)) for own in seconds)
    return [None if own is None else own.tolist() for own in found]


def test_a_rank_that_stays_slow_gets_blocks_in_proportion_to_its_speed():
    assert reviews([[2, 4, 2]] * 2) == [None, [0, 12, 18, 30]]
    assert reviews([[2, 2000, 2]] * 2)[-1] == [0, 15, 16, 30]


def test_blocks_with_more_work_are_spread_over_more_ranks():
    assert reviews([[8, 2, 2]] * 2, work=(8, 2, 2))[-1] == [0, 5, 10, 30]


def test_a_new_deal_waits_until_it_would_have_paid():
    # Each review would have saved 1.6 s of 4, and setting up would take 0.6 times 10 s.
    assert reviews([[2, 4, 2]] * 4, set_up_seconds=10) == [None] * 3 + [[0, 12, 18, 30]]
    assert reviews([[2, 4, 2], [4, 2, 2]] * 5) == [None] * 10
    assert reviews([[20, 26, 20]] * 10) == [None] * 10
    assert reviews([[2, 9, 2]] * 3, starts=(0, 1, 2, 3)) == [None] * 3


@pytest.mark.mpi
@pytest.mark.thorough
def test_a_solve_goes_on_after_a_slow_rank_has_given_up_blocks(tmp_path):
    document = capped_study(40) | {"solve": {"method": "barrier", "gap": 1e-6, "block_steps": 1}}
    result, program = Result(tmp_path / "run"), (Path(__file__).with_name("slow_rank.py"),)
    done = cli(
        "run", write_study(document, tmp_path), "--out", result.folder, ranks=2, program=program
    )
    assert done.returncode == 0, done.stderr
    assert "Rank 1 takes" in result.log and "afresh" not in result.log
    result.assert_brackets(optimum_by_scip(capped_study(40)), 1e-6)
