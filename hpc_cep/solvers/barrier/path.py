"""Following the central path: Mehrotra's predictor and corrector, with Gondzio's correctors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from hpc_cep.arrays import Floats, Ints
from hpc_cep.solvers.barrier import kernels
from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline

Pair = tuple[float, float]
"""A primal and a dual value."""
RowAdder = Callable[[PrimalDual], PrimalDual | None]
"""May add rows to the system at an iterate. If any rank has, all return the iterate for that."""


@dataclass(frozen=True)
class PathOptions:
    """The constants of the path-following iteration.

    They apply to the scaled program, in which a typical variable and a typical cost are near 1.
    """

    primal_regularisation: float = 1e-10
    dual_regularisation: float = 1e-10
    blocked_step: float = 0.01
    near_gap: float = 1e-4
    most_regularisation: float = 1e4
    """Within `near_gap`, a predictor shorter than `blocked_step` shows that rounding has spoilt the
    factorisation. It is redone with a hundred times the regularisation, up to this multiple."""
    start_slack: float = 2.0
    start_product: float = 300.0
    """The product of each slack and its dual at the start. A high one builds ample capacity, and is
    feasible in a few steps. That costs some iterations, and gives an early stop a plan."""
    step_share: float = 0.95
    """The share of the way to the nearest bound that a step takes."""
    most_centring: float = 0.5
    correctors: int = 3
    """The most centrality correctors in one iteration. Each aims `reach` further than the step
    goes, at products within a factor `spread` of the target, and must lengthen it by `gain`."""
    reach: float = 0.3
    spread: float = 10.0
    gain: float = 1.02
    retries: int = 0
    """After so many correctors that gain too little, another is tried that aims less far."""
    weights: int = 6
    """How many weights are tried for each corrector."""
    least_weight: float = 0.4
    """The least weight of Mehrotra's corrector, which holds the centring term."""


@dataclass(frozen=True)
class Measures:
    """An iterate's `objective` and `complementarity`, and its largest residuals. All is scaled.

    `lengths` are those of the primal and the dual step that led to it.
    """

    objective: float
    complementarity: float
    primal_error: float
    dual_error: float
    lengths: Pair

    @property
    def is_finite(self) -> bool:
        """Whether the iterate is free of a numerical failure."""
        return bool(np.isfinite(self.complementarity + self.primal_error + self.dual_error))


class CentralPath:
    """The iterate `point` with its `residuals`. The system is factorised at that iterate."""

    def __init__(self, system: NewtonSystem, point: PrimalDual, options: PathOptions) -> None:
        """Start at `point`: compute its residuals and measures, and factorise the system there."""
        self.system, self.options, self._regularisation = system, options, 1.0
        self._go_to(point)
        self._measure_and_factorise((1.0, 1.0), NO_DEADLINE)

    def _go_to(self, point: PrimalDual) -> None:
        """Make `point` the iterate, with work arrays of the sizes that the system now has."""
        system, self.point = self.system, point
        self.residuals, self._pull = system.zero_residuals(), np.zeros(len(point.slack))
        self.step, self.corrector = point.zeros_like(), point.zeros_like()
        """The last step, and room for one that is free to use between steps."""
        self._no_residuals = system.zero_residuals()
        curved = any(own.stack.is_curved for own in system.segments)
        count, self._curved = system.sums(np.count_nonzero(point.dual[system.counted]), curved)
        self.count = max(count, 1.0)
        """The number of finite bounds on all ranks."""

    def advance(self, deadline: Deadline, add_rows: RowAdder | None = None) -> bool:
        """Take one predictor-corrector step, and factorise at the new iterate.

        Return False if the deadline stopped that factorisation, after which no step can follow.
        """
        lengths = self._predict()
        while self._is_spoilt(lengths):
            self._regularisation *= 100
            if not self._measure_and_factorise(self.measures.lengths, deadline):
                return False
            lengths = self._predict()
        lengths = self._correct(lengths)
        self._grow(add_rows)
        return self._measure_and_factorise(lengths, deadline)

    def _grow(self, add_rows: RowAdder | None) -> None:
        if add_rows is not None and (point := add_rows(self.point)) is not None:
            self._go_to(point)

    def _predict(self) -> Pair:
        """Put the affine-scaling step into `step`, and return the lengths that it could have."""
        system, pull = self.system, self._pull
        kernels.predictor_pull(self.point.dual, system.weight, self.residuals.bounds, pull)
        system.solve(self.residuals, pull, self.step)
        return self._line_search(np.zeros(1), self.step, must_be_finite=True)[1]

    def _is_spoilt(self, lengths: Pair) -> bool:
        """Say whether a predictor of these lengths calls for more regularisation."""
        own, options = self.measures, self.options
        is_near = own.complementarity < options.near_gap * abs(own.objective)
        is_blocked = max(lengths) < options.blocked_step
        return is_near and is_blocked and self._regularisation < options.most_regularisation

    def _correct(self, lengths: Pair) -> Pair:
        """Correct a predictor of these lengths, take the step, and return the lengths it had."""
        point, options, pull = self.point, self.options, self._pull
        now = self.measures.complementarity
        centring = (self._complementarity_after(lengths) / now) ** 2 if now else 0.0
        target = min(max(centring, 1e-3), options.most_centring) * now / self.count
        moves = point.slack, point.dual, self.step.slack, self.step.dual
        kernels.mehrotra_pull(*moves, target, pull)
        lengths = self._add_corrector(max(lengths[0] * lengths[1], options.least_weight))
        return self._correct_and_move(lengths, target)

    def centre(
        self, complementarity: float, deadline: Deadline, add_rows: RowAdder | None = None
    ) -> Pair | None:
        """Step towards the central point with this complementarity, and return the step's lengths.

        The objective of the linking variables may have changed since the last step. So this
        factorises first, and `measures` are left as they were before the step.
        """
        self._grow(add_rows)
        if not self._measure_and_factorise((1.0, 1.0), deadline):
            return None
        system, point, target = self.system, self.point, complementarity / self.count
        kernels.predictor_pull(point.dual, system.weight, self.residuals.bounds, self._pull)
        self._pull += (point.dual > 0) * target / point.slack
        system.solve(self.residuals, self._pull, self.step)
        return self._correct_and_move(self._line_search(np.zeros(1), self.step)[1], target)

    def _correct_and_move(self, lengths: Pair, target: float) -> Pair:
        """Add centrality correctors to `step`, take it, and return the lengths that it had."""
        point, options, pull, failures = self.point, self.options, self._pull, 0
        moves = point.slack, point.dual, self.step.slack, self.step.dual
        for _ in range(options.correctors):
            if min(lengths) > 0.9 or failures > options.retries:
                break
            share = 0.4**failures
            forward, backward = (
                min((1 + 0.3 * share) * length + share * options.reach, 1.0) for length in lengths
            )
            band = target / options.spread, options.spread * target
            kernels.gondzio_pull(*moves, (forward, backward), band, pull)
            before, lengths = lengths, self._add_corrector(0.0)
            failures += not sum(lengths) > options.gain * sum(before)
        forward, backward = (options.step_share * length for length in lengths)
        point.add(self.step, forward, backward)
        return forward, backward

    def fix(self, point: PrimalDual, columns: Ints) -> None:
        """Go back to an earlier `point`, and fix these linking variables at its values.

        A point on the central path is on that of the program with those variables fixed, too.
        """
        self.point, linking = point, self.system.linking
        own = np.isin(linking.part.columns, columns)
        linking.fixed[own] = True
        linking.program.lower[own] = linking.program.upper[own] = point.y[own]
        self._measure_and_factorise((1.0, 1.0), NO_DEADLINE)

    def add_costs(self, extra: Floats) -> None:
        """Raise the linking variables' costs, and the duals of their lower bounds as much.

        So the dual equations still hold. `centre` must take the next step, as it factorises first.
        """
        linking = self.system.linking
        extra = linking.own_share(extra)
        linking.program.cost = linking.program.cost + extra
        by_activity = np.r_[np.zeros(linking.height), extra]
        self.point.dual[self.system.sides] += by_activity[linking.side] * (linking.sign > 0)

    def _add_corrector(self, least_weight: float) -> Pair:
        """Solve for the corrector whose right side is in `_pull`, and add a multiple to `step`.

        The primal and dual weights, from `least_weight` to 1, are those that allow the longest
        steps. This is the line search of Colombo and Gondzio (2008). It returns those lengths.
        """
        self.system.solve(self._no_residuals, self._pull, self.corrector)
        weights = np.linspace(1.0, least_weight, self.options.weights)
        (primal, dual), lengths = self._line_search(weights, self.corrector)
        self.step.add(self.corrector, primal, dual)
        return lengths

    def _line_search(
        self, weights: Floats, corrector: PrimalDual, must_be_finite: bool = False
    ) -> tuple[Pair, Pair]:
        """Return the weights at which `step + weight · corrector` goes furthest, and how far.

        A step that `must_be_finite` in the linking variables, and is not, goes nowhere.
        """
        point, step, falls = self.point, self.step, np.ones((2, len(weights)))
        kernels.fastest_falls(point.slack, step.slack, corrector.slack, weights, falls[0])
        kernels.fastest_falls(point.dual, step.dual, corrector.dual, weights, falls[1])
        if must_be_finite and not np.isfinite(step.y).all():
            falls[:] = np.inf
        found = self.system.maxima(self.system.linking.program.is_quadratic, *falls.ravel())
        falls[:] = found[1:].reshape(2, -1)
        # With squares in the objective, unequal steps would add to the dual residual.
        if self._curved or found[0]:
            falls[:] = falls.max(axis=0)
        primal, dual = weights[falls.argmin(axis=1)].tolist()
        forward, backward = (1 / falls.min(axis=1)).tolist()
        return (primal, dual), (forward, backward)

    def _complementarity_after(self, lengths: Pair) -> float:
        own, (forward, backward) = self.system.counted, lengths
        slack, dual = self.point.slack[own], self.point.dual[own]
        slack_step, dual_step = self.step.slack[own], self.step.dual[own]
        change = forward * (slack_step @ dual + backward * (slack_step @ dual_step))
        change += backward * (slack @ dual_step)
        return self.measures.complementarity + float(self.system.sums(change)[0])

    def _measure_and_factorise(self, lengths: Pair, deadline: Deadline) -> bool:
        system, point, residuals = self.system, self.point, self.residuals
        point.y[:] = system.linking.agreed(point.y)  # as unlike processors may round differently
        np.divide(point.dual, point.slack, out=system.weight)
        system.primal_residuals(point, residuals)
        system.dual_residuals(point, residuals)
        program, objective = system.linking.program, own_objective(system, point)
        products = point.slack[system.counted] @ point.dual[system.counted]
        on_y = system.linking.total(residuals.y) / (1 + abs(program.cost))
        errors = (
            max(largest(residuals.rows), largest(residuals.bounds)),
            max(largest(residuals.x), largest(on_y)),
        )
        sums, maxima = system.sums_and_maxima((objective, products), errors)
        (objective, products), (primal_error, dual_error) = sums.tolist(), maxima.tolist()
        self.measures = Measures(objective, products, primal_error, dual_error, lengths)
        primal, dual = self.options.primal_regularisation, self.options.dual_regularisation
        return system.factorise(
            self._regularisation * primal, self._regularisation * dual, deadline
        )


def own_objective(system: NewtonSystem, point: PrimalDual) -> float:
    """Return this rank's term of the objective at a point."""
    objective = system.linking.program.objective(point.y)
    for own in system.segments:
        objective += own.stack.objective(point.x[own.variables], own.copies(point.y))
    return objective


def starting_point(system: NewtonSystem, options: PathOptions) -> PrimalDual:
    """Return a perfectly centred point with generous slacks, which need not meet any row.

    A variable that costs far more than the rest, such as lost load, starts at its bound instead.
    """
    point, residuals, linking = system.zeros(), system.zero_residuals(), system.linking
    point.y[:] = np.clip(0.0, linking.program.lower, linking.program.upper)
    floors = [*(own.stack.floor for own in system.segments), linking.floor]
    system.weight[:] = bounded = np.isfinite(np.concatenate(floors))
    system.primal_residuals(point, residuals)
    point.slack[:] = np.where(bounded, residuals.bounds.clip(min=0) + options.start_slack, 1.0)
    point.dual[:] = bounded * options.start_product / point.slack
    system.dual_residuals(point, residuals)
    on_y = np.r_[np.zeros(linking.height), linking.total(residuals.y)]
    on_x = (side * residuals.x[own.variables] for own in system.segments for side in (1, -1))
    unpaid = np.concatenate([*on_x, linking.sign * on_y[linking.side]])
    expensive = bounded & (unpaid > point.dual) & (point.slack <= 2 * options.start_slack)
    point.dual[expensive] += unpaid[expensive]
    point.slack[expensive] = options.start_product / point.dual[expensive]
    return point


def largest(values: Floats) -> float:
    """Return the largest absolute value, or 0 if there is none."""
    return float(abs(values[blas.idamax(values)])) if len(values) else 0.0
