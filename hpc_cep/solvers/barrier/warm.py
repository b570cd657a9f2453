"""A starting point from the iterates of an earlier solve, whose program had other numbers.

The last iterate is too close to its bounds to absorb a change, so the start lies further back. As
in Skajaa, Andersen and Ye (2013), it is a convex combination of that iterate and a well-centred
point. Here that point is an early iterate of the same solve, as in Gondzio (1998), so that the
combination still meets the rows that have not changed.
"""

import numpy as np

from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual


def complementarity(system: NewtonSystem, point: PrimalDual) -> float:
    """Return the sum of each slack times its dual, over all ranks."""
    return float(system.sums(point.slack[system.counted] @ point.dual[system.counted])[0])


def fit_to_bounds(system: NewtonSystem, point: PrimalDual) -> None:
    """Give each finite bound that has no dual a centred one, and take those of infinite bounds."""
    floors = [*(own.stack.floor for own in system.segments), system.linking.floor]
    system.weight[:] = bounded = np.isfinite(np.concatenate(floors))
    count = system.sums(np.count_nonzero(point.dual[system.counted]))[0]
    product = complementarity(system, point) / max(count, 1.0) or 1.0
    new, residuals = bounded & ~((point.dual > 0) & (point.slack > 0)), system.zero_residuals()
    system.primal_residuals(point, residuals)
    point.slack[new] = (point.slack + residuals.bounds)[new].clip(min=np.sqrt(product))
    point.dual[new] = product / point.slack[new]
    point.slack[~bounded], point.dual[~bounded] = 1.0, 0.0


def perturbation(system: NewtonSystem, last: PrimalDual, early: PrimalDual) -> float:
    """Estimate by how much the change in the program can move the objective, to first order.

    It sums the residuals at the `last` iterate, each times its variable or its dual. Those are
    taken from the `early` iterate where they are larger, since what is zero may not stay so.
    """
    size = PrimalDual(*map(np.maximum, *(map(abs, own.arrays()) for own in (last, early))))
    residuals = system.zero_residuals()
    system.weight[:] = last.dual > 0
    system.primal_residuals(last, residuals)
    system.dual_residuals(last, residuals)
    total = abs(residuals.x) @ size.x + abs(system.linking.total(residuals.y)) @ size.y
    total += abs(residuals.rows) @ size.row_dual + abs(residuals.bounds) @ size.dual
    return float(system.sums(total)[0])


def point_at(
    system: NewtonSystem, last: PrimalDual, early: PrimalDual, wanted: float
) -> PrimalDual:
    """Return a point between two iterates with about the `wanted` complementarity.

    If the `early` one has less than half of that, its small slacks and duals are raised instead.
    """
    low, high = complementarity(system, last), complementarity(system, early)
    if wanted > 2 * high:
        return _smoothed(system, early, wanted)
    share = min(max(wanted - low, 0.0) / (high - low), 1.0) if high > low else 0.0
    pairs = zip(last.arrays(), early.arrays(), strict=True)
    return PrimalDual(*((1 - share) * one + share * other for one, other in pairs))


def _smoothed(system: NewtonSystem, point: PrimalDual, wanted: float) -> PrimalDual:
    """Raise each slack and its dual by one amount, until their product is its share of `wanted`."""
    point, bounded = point.copy(), point.dual > 0
    count = system.sums(np.count_nonzero(bounded[system.counted]))[0]
    slack, dual = point.slack[bounded], point.dual[bounded]
    product, excess = np.maximum(wanted / max(count, 1.0), slack * dual), slack - dual
    larger = (abs(excess) + np.sqrt(excess**2 + 4 * product)) / 2
    point.slack[bounded] = np.where(excess > 0, larger, product / larger)
    point.dual[bounded] = product / point.slack[bounded]
    return point
