"""What an iterate proves: a feasible point, a lower bound, or that there is no feasible point.

An iterate by itself meets neither the primal nor the dual equations. It is projected onto them in
the metric of the last factorisation, and what comes out is then checked by arithmetic alone.
"""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.solvers.barrier import kernels
from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual, Segment
from hpc_cep.solvers.barrier.path import CentralPath, largest
from hpc_cep.solvers.barrier.stack import block_sums

# Infeasibility is proven only of a violation this large, in the units that the rows came in.
_INFEASIBLE_BY = 1e-5
# A feasible point meets every row within this much in those units, and this much once scaled.
FEASIBLE_WITHIN, _FEASIBLE_SCALED = 1e-7, 1e-9
_MOST_PROJECTIONS = 6
# A reduced cost that points at an infinite bound proves nothing, unless it is rounding error. It
# is then charged as if its variable could move this many times its own size.
_DUAL_NOISE, _NOISE_REACH = 1e-7, 10.0
# A ray must rule out every point within this many units of zero, with this much to spare over the
# rounding error of its terms.
_RAY_REACH, _RAY_ROUNDING = 1e7, 1e-11


@dataclass(frozen=True)
class FeasiblePoint:
    """A rank's linking variables `y`, and an `x` that solves each of its blocks for its `costs`."""

    x: Floats
    y: Floats
    costs: Floats


@dataclass(frozen=True)
class Planes:
    """A plane below the cost of each of this rank's blocks, as a function of its links.

    A block's `links` and `slope` begin at its entry of `start`.
    """

    intercept: Floats
    start: Ints
    links: Ints
    slope: Floats


@dataclass(frozen=True)
class DualBound:
    """A Lagrangian bound `value`, its cuts by block, and measures of how far it can be trusted.

    Each variable is at the bound that minimises the Lagrangian, or if that is infinite, well
    beyond its present value. Of the reduced costs that point at an infinite bound, `worst_open` is
    the largest, and `total_open` the sum. `magnitude` sums the sizes of the terms in `value`.
    """

    value: float
    worst_open: float
    total_open: float
    magnitude: float
    planes: Planes


def feasible_point(path: CentralPath, unit: float) -> FeasiblePoint | None:
    """Project the iterate onto the rows, and return it if it is then feasible, or else None.

    `unit` is what 1 of the scaled x stands for, and converts the tolerance.
    """
    tolerance = min(FEASIBLE_WITHIN / unit, _FEASIBLE_SCALED)
    if _contradiction(path.system) > FEASIBLE_WITHIN:
        return None
    system, point, step = path.system, path.point.copy(), path.corrector
    residuals, before = system.zero_residuals(), np.inf
    for _ in range(_MOST_PROJECTIONS):
        system.primal_residuals(point, residuals)
        system.solve(residuals, -system.weight * residuals.bounds, step)
        point.add(step, primal=1.0, dual=0.0)
        program = system.linking.program
        y = system.linking.agreed(point.y.clip(program.lower, program.upper))
        x = point.x.copy()
        checked = [_clip_to_bounds(own, x[own.variables], y) for own in system.segments]
        errors = (error for error, _ in checked)
        own_error = max(system.linking.violation(y), *errors)
        error, outside = system.maxima(own_error, -point.slack.min(initial=0))
        if error <= tolerance:
            return FeasiblePoint(x, y, np.concatenate([costs for _, costs in checked]))
        if not error < before / 2 or outside > 1e3 * tolerance:
            break
        before = error
    return None


def lower_bound(path: CentralPath) -> tuple[DualBound, PrimalDual] | None:
    """Project the duals onto the dual equations; return any bound that they prove, with them."""
    system, point, step = path.system, path.point.copy(), path.corrector
    residuals, before = system.zero_residuals(), np.inf
    for _ in range(_MOST_PROJECTIONS):
        system.dual_residuals(point, residuals)
        system.solve(residuals, residuals.bounds, step)
        point.add(step, primal=0.0, dual=1.0)
        found = lagrangian(system, point, point, cost_share=1.0)
        if found.worst_open <= _DUAL_NOISE:
            for own in system.segments:
                point.row_dual[own.rows] = point.row_dual[own.rows].clip(*own.stack.dual_range)
            return found, point
        if not found.worst_open < before / 2:
            break
        before = found.worst_open
    return None


def proves_infeasible(path: CentralPath, unit: float) -> bool:
    """Return whether the duals, or their last step, are a Farkas ray, or presolve found a conflict.

    `unit` is what 1 of the scaled x stands for, and converts the tolerance.
    """
    system, tolerance = path.system, _INFEASIBLE_BY / unit
    if _contradiction(system) > _INFEASIBLE_BY:
        return True
    for ray in (path.point, path.step):
        found = lagrangian(system, path.point, ray, cost_share=0.0)
        size = system.maxima(max(largest(ray.row_dual), largest(ray.dual[system.sides])))[0]
        doubt = _RAY_REACH * found.total_open + _RAY_ROUNDING * found.magnitude
        if found.value > doubt + tolerance * size:
            return True
    return False


def lagrangian(
    system: NewtonSystem, primal: PrimalDual, duals: PrimalDual, cost_share: float
) -> DualBound:
    """Return the Lagrangian bound of any row `duals`, with squares linearised at `primal`.

    The objective is multiplied by `cost_share`, so 0 tests a Farkas ray.
    """
    linking, program = system.linking, system.linking.program
    intercepts, slopes, worst, total, magnitude = [], [], 0.0, 0.0, 0.0
    for own in system.segments:
        stack, x = own.stack, primal.x[own.variables]
        row_dual = duals.row_dual[own.rows].clip(*stack.dual_range)
        reduced = cost_share * (stack.cost + stack.curvature * x)
        slopes.append(cost_share * stack.link_cost)
        stack.subtract_row_duals(row_dual, reduced, slopes[-1])
        lower, upper = stack.floor.reshape(2, -1)
        terms, open_ended = _least_terms(reduced, lower, -upper, x)
        # Where a link can close a variable's range, as a retirement does, the duals of its two
        # bounds also price the limit on that link. So what they have in common must not cancel.
        common, at = np.zeros(len(x)), stack.narrowing
        common[at] = duals.dual[own.bounds].reshape(2, -1)[:, at].min(axis=0).clip(min=0)
        terms[at] += common[at] * (lower + upper)[at]
        stack.add_bound_duals(
            common + reduced.clip(min=0), common - reduced.clip(max=0), slopes[-1]
        )
        terms -= cost_share / 2 * stack.curvature * x**2
        on_rows = row_dual * stack.rhs
        intercepts.append(
            cost_share * stack.offset
            + block_sums(terms, stack.column_start)
            + block_sums(on_rows, stack.row_start)
        )
        worst, total = max(worst, largest(open_ended)), total + open_ended.sum()
        magnitude += abs(terms).sum() + abs(on_rows).sum()

    of_rows = (linking.side < linking.height) * duals.dual[system.sides].clip(min=0)
    on_rows = np.r_[of_rows * linking.floor, duals.row_dual[system.equations] * linking.rhs]
    by_activity = linking.by_activity(linking.sign * of_rows, duals.row_dual[system.equations])
    own_term = cost_share * linking.gradient(primal.y) - linking.transposed_times(by_activity)
    on_y = linking.total(own_term + system.onto_links(slopes))
    terms, open_ended = _least_terms(on_y, program.lower, program.upper, primal.y)
    terms -= cost_share / 2 * linking.curvature * primal.y**2
    intercept = np.concatenate(intercepts)
    value = intercept.sum() + (cost_share * program.offset + terms.sum() + on_rows.sum())
    total += open_ended.sum()
    magnitude += abs(terms).sum() + abs(on_rows).sum()
    worst = max(worst, largest(open_ended / (1 + abs(program.cost))))
    widths = [np.diff(own.stack.link_start) for own in system.segments]
    planes = Planes(
        intercept,
        np.cumsum(np.concatenate([[0], *widths])),
        np.concatenate([own.stack.links for own in system.segments]),
        system.by_link(slopes),
    )
    sums, maxima = system.sums_and_maxima((value, total, magnitude), (worst,))
    value, total, magnitude = sums.tolist()
    return DualBound(value, float(maxima[0]), total, magnitude, planes)


def _contradiction(system: NewtonSystem) -> float:
    """Return the largest violation of a row that presolve has left with no variable."""
    return float(system.maxima(max(own.stack.contradiction for own in system.segments))[0])


def _least_terms(reduced: Floats, lower: Floats, upper: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Return each `reduced · x` minimised within bounds, and `|reduced|` where it is unbounded."""
    best = np.where(reduced > 0, lower, upper)
    at = np.flatnonzero(np.isinf(best))
    best[at] = x[at] + np.sign(best[at]) * _NOISE_REACH * (abs(x[at]) + 1)
    open_ended = np.zeros(len(x))
    open_ended[at] = abs(reduced[at])
    return reduced * best, open_ended


def _clip_to_bounds(own: Segment, x: Floats, y: Floats) -> tuple[float, Floats]:
    """Put `x` within its bounds, and return the largest violation and the blocks' costs there."""
    stack, links = own.stack, own.copies(y)
    room, residual = np.empty(2 * len(x)), np.empty(len(stack.rhs))
    kernels.bound_activity(stack.moving, x, links, room)
    above, below = (room - stack.floor).reshape(2, -1)
    x[:] = x - above.clip(max=0) + below.clip(max=0)
    stack.row_residual(x, links, residual)
    error = max(largest(residual), -(above + below).min(initial=0))
    costs = stack.offset + block_sums(stack.link_cost * links, stack.copy_start)
    costs += block_sums((stack.cost + stack.curvature * x / 2) * x, stack.column_start)
    return (error if np.isfinite(costs).all() else np.inf), costs
