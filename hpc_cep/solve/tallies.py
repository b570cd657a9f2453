"""The limits on tallies, as they bear on points: what a point uses, and what that is worth."""

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.solve.problem import Problem


def with_tallies(problem: Problem, point: Floats, tallies: Floats) -> Floats:
    """`point` with each block's shares set to what it used, and excesses that average to zero."""
    layout, point = problem.layout, point.copy()
    point[layout.shares] = tallies
    for number, limit in enumerate(layout.expected):
        blocks, shares = layout.shares_of(limit)
        used = np.bincount(problem.scenario_of_block[blocks], point[shares])
        excess = used - limit.bound
        point[layout.excess[:, number]] = excess - np.average(excess, weights=problem.probability)
    return point


def overshoot(problem: Problem, point: Floats) -> Floats:
    """By limit and scenario, how far `point` is over; below zero where it has room."""
    rows = problem.limit_rows.ravel()
    over = problem.first.matrix[rows] @ point - problem.first.row_upper[rows]
    return over.reshape(problem.limit_rows.shape)


def with_room_shared(problem: Problem, point: Floats) -> Floats:
    """`point` with all that its limits leave unused given to the blocks."""
    more = np.full(problem.width, np.inf)
    for limit, over in zip(problem.layout.limits, overshoot(problem, point), strict=True):
        np.minimum.at(more, *problem.shared_out(limit, -over.clip(max=0)))
    return point + np.where(np.isfinite(more), more, 0.0)


def tally_prices(problem: Problem, limit_prices: Floats) -> Floats:
    """By scenario and year together, and by tally, what a unit costs the scenario that uses it."""
    layout = problem.layout
    prices = np.zeros((len(problem.probability), len(layout.years), len(layout.tallies)))
    for limit, own in zip(layout.limits, limit_prices, strict=True):
        own = own / problem.probability
        prices[:, limit.years, layout.tallies.index(limit.tally)] += own[:, None]
    return prices.reshape(prices.shape[0] * prices.shape[1], -1 if prices.size else 0)


def typical_prices(problem: Problem) -> Floats:
    """For each tally, the price at which it would make up a typical cost."""
    layout = problem.layout
    per_mw = (1 / layout.size_mw[layout.shares[problem.scenario_of_block == 0]]).sum(axis=0)
    return 1e4 * problem.money / problem.peak_mw / per_mw
