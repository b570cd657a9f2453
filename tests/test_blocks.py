"""Resident blocks: their cuts, their state between solves, and how they are spread."""

import resource

import numpy as np
import pytest
from pytest import approx
from random_cases import random_study
from support import problem_of

from hpc_cep.parallel.pool import balanced
from hpc_cep.parallel.spokes import share_out


def points(problem, block, count, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        point = problem.start() + problem.typical * rng.normal(size=problem.width)
        yield problem.tidy(point)[block.instance.columns]


@pytest.mark.parametrize("seed", range(12))
def test_a_cut_holds_at_every_other_point(seed):
    problem = problem_of(random_study(seed), 2)
    block = problem.block(0)
    tried = [(point, block.evaluate(point)) for point in points(problem, block, 25)]
    cuts = [*block.floors(tried[0][0]), *(cut for _, outcome in tried for cut in outcome.cuts)]

    def height(cut, point):
        return (
            cut.intercept + cut.slope @ point[np.searchsorted(block.instance.columns, cut.columns)]
        )

    for point, outcome in tried:
        assert height(outcome.cuts[0], point) == approx(outcome.cost, rel=1e-5)
        if not outcome.feasible:
            assert height(outcome.cuts[1], point) > 0
            continue
        for cut in cuts:
            assert height(cut, point) <= (1e-5 if cut.wall else outcome.cost + 1e-3 * problem.money)


def test_a_resident_block_forgets_nothing_and_keeps_nothing():
    problem = problem_of(random_study(0, quadratic=False) | {"model": {"lost_load_cost": 900}})
    block, peaks = problem.block(0), []
    first, second = points(problem, block, 2)
    for point in (first, second, first):
        assert block.evaluate(point).cost == approx(problem.block(0).evaluate(point).cost)
    for number, point in enumerate(points(problem, block, 2000)):
        outcome = block.evaluate(point)
        if number % 500 == 499:
            fresh = problem.block(0).evaluate(point)
            assert outcome.feasible == fresh.feasible
            assert not fresh.feasible or outcome.cost == approx(fresh.cost)
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    assert peaks[-1] <= 1.02 * peaks[0]


def test_blocks_move_only_to_even_out_the_time():
    owner = np.array([0, 0, 0, 0, 1, 1])
    assert list(balanced(owner, np.array([1.0, 1, 1, 1, 2, 2]), 2)) == list(owner)
    moved = balanced(owner, np.array([3.0, 3, 1, 1, 1, 1]), 2)
    assert list(np.bincount(moved, [3, 3, 1, 1, 1, 1])) == [5, 5]
    assert (moved != owner).sum() == 1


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
    assert share_out(ranks, blocks, 3) == shares
