"""Blocks: their cuts, their state between solves, and how they are spread."""

import resource
import weakref

import numpy as np
import pytest
from pytest import approx
from random_cases import capped_study, optimum_by_scip, random_study
from support import problem_of

from hpc_cep.decomposition.cuts import CutStore
from hpc_cep.decomposition.points import starting_point
from hpc_cep.runtime.balance import balanced, marked
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.pool import SubproblemPool
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.spokes import split_ranks
from hpc_cep.solvers.clock import NO_DEADLINE


def points(problem, block, count, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        point = starting_point(problem) + problem.column_scale * rng.normal(size=problem.width)
        yield problem.tidy(point)[block.data.columns]


def height(block, cut, point):
    return cut.intercept + cut.slope @ point[np.searchsorted(block.data.columns, cut.columns)]


@pytest.mark.parametrize("seed", range(12))
def test_a_cut_holds_at_every_other_point(seed):
    problem = problem_of(random_study(seed), 2)
    block = problem.subproblem(0)
    tried = [(point, block.evaluate(point)) for point in points(problem, block, 25)]
    cuts = [
        *block.initial_cuts(tried[0][0]),
        *(cut for _, outcome in tried for cut in outcome.cuts),
    ]

    for point, outcome in tried:
        assert height(block, outcome.cuts[0], point) == approx(outcome.cost, rel=1e-5)
        if not outcome.feasible:
            assert height(block, outcome.cuts[1], point) > 0
            continue
        for cut in cuts:
            assert height(block, cut, point) <= (
                1e-5 if cut.is_feasibility else outcome.cost + 1e-3 * problem.objective_scale
            )


@pytest.mark.thorough
def test_a_warm_block_agrees_with_a_new_one_and_does_not_grow():
    problem = problem_of(random_study(0, quadratic=False) | {"model": {"lost_load_cost": 900}})
    block, peaks = problem.subproblem(0), []
    first, second = points(problem, block, 2)
    for point in (first, second, first):
        assert block.evaluate(point).cost == approx(problem.subproblem(0).evaluate(point).cost)
    for number, point in enumerate(points(problem, block, 2000)):
        outcome = block.evaluate(point)
        if number % 500 == 499:
            fresh = problem.subproblem(0).evaluate(point)
            assert outcome.feasible == fresh.feasible
            assert not fresh.feasible or outcome.cost == approx(fresh.cost)
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    assert peaks[-1] <= 1.02 * peaks[0]


@pytest.mark.parametrize("ends", [(0, 20), (15, 40), (60, 60), (300, np.inf)])
def test_a_cut_from_trading_holds_for_a_block_that_may_not_trade(ends):
    problem = problem_of(capped_study(), 4)
    trading, held, band = (
        problem.subproblem(0),
        problem.subproblem(0),
        np.array(ends, float)[:, None],
    )
    tried = [(point, held.evaluate(point)) for point in points(problem, held, 30)]
    tried = [(point, outcome.cost) for point, outcome in tried if outcome.feasible]
    traded = [trading.evaluate(point, dual_box=band) for point, _ in tried]
    assert len(tried) >= 5
    assert any(abs(outcome.traded) > 1 for outcome in traded)
    for (at, _), outcome in zip(tried, traded, strict=True):
        assert height(held, outcome.cuts[0], at) == approx(outcome.cost + outcome.traded)
        assert all(height(held, outcome.cuts[0], point) <= cost + 1e-3 for point, cost in tried)


def test_blocks_beyond_the_memory_budget_are_rebuilt_and_keep_their_warm_starts(tmp_path):
    problem, used = problem_of(capped_study(), 2), {"mb": 0.0}
    built, build = weakref.WeakSet(), problem.subproblem

    def block(number):
        built.add(new := build(number))
        return new

    def priced(budget_mb):
        comm = Communicator()
        comm.worker.problem, comm.worker.peak_mb = problem, lambda: used["mb"]
        pool = SubproblemPool(comm, CutStore(problem.width), 1, range(0), tmp_path, budget_mb)
        for used["mb"] in (500, 850, 950):
            point = problem.tidy(starting_point(problem) * used["mb"] / 500)
            yield pool.evaluate([Request(point)], NO_DEADLINE)[0], len(built)
        comm.worker.clear()

    problem.subproblem = block
    (free, all_kept), (tight, kept) = (zip(*priced(mb), strict=True) for mb in (np.inf, 1000))
    assert (all_kept, kept) == ((30, 30, 30), (30, approx(15, abs=1), 0))
    for one, other in zip(free, tight, strict=True):
        # The same duals, where many are optimal, show that the solves began from the same bases.
        assert one.cuts.gathered().slope.toarray() == approx(other.cuts.gathered().slope.toarray())
        assert one.costs == approx(other.costs)


def test_a_budget_that_cannot_hold_is_reported_and_changes_no_result(solve):
    result = solve(capped_study(6), "benders", gap=0.001, block_steps=2, rank_memory_mb=1)
    result.assert_brackets(optimum_by_scip(capped_study(6)), 0.001)
    assert "more than solve.rank_memory_mb" in result.log


def test_blocks_move_only_to_even_out_the_time():
    owner = np.array([0, 0, 0, 0, 1, 1])
    assert list(balanced(owner, np.array([1.0, 1, 1, 1, 2, 2]), np.ones(2))) == list(owner)
    moved = balanced(owner, np.array([3.0, 3, 1, 1, 1, 1]), np.ones(2))
    assert list(np.bincount(moved, [3, 3, 1, 1, 1, 1])) == [5, 5]
    assert (moved != owner).sum() == 1


def test_a_slow_rank_gets_fewer_blocks():
    slowness = marked(np.array([2.0, 6.0, 2.2, 2.0]))
    assert list(slowness) == [1, 3, 1, 1]
    assert list(np.bincount(balanced(np.arange(40) % 4, np.ones(40), slowness))) == [12, 4, 12, 12]


@pytest.mark.parametrize(
    ("ranks", "blocks", "shares"),
    [
        (1, 9, (1, 0)),
        (3, 9, (3, 0)),
        (5, 9, (3, 2)),
        (64, 999, (61, 3)),
        (3, 1, (1, 2)),
        (9, 2, (2, 3)),
    ],
)
def test_spokes_get_ranks_when_there_are_enough(ranks, blocks, shares):
    assert split_ranks(ranks, blocks, 3) == shares
