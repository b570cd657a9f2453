"""Following the central path: Mehrotra's predictor and corrector, with Gondzio's correctors."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from hpc_cep.arrays import Floats
from hpc_cep.solvers.barrier import kernels
from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline


@dataclass(frozen=True)
class PathOptions:
    primal_regularisation: float = 1e-10
    dual_regularisation: float = 1e-10
    start_slack: float = 10.0
    start_product: float = 10.0
    step_share: float = 0.95
    correctors: int = 3
    corrector_gain: float = 1.02
    most_centring: float = 0.3
    power: float = 2.0
    reach: float = 0.2
    band: float = 10.0
    damping: float = 1.0


@dataclass(frozen=True)
class Measures:
    """An iterate's `objective` and `complementarity`, and its largest residuals. All is scaled.

    `lengths` are those of the primal and the dual step that led to it.
    """

    objective: float
    complementarity: float
    primal_error: float
    dual_error: float
    lengths: tuple[float, float]


class CentralPath:
    """The iterate `point` with its `residuals`. The system is factorised at that iterate."""

    def __init__(self, system: NewtonSystem, point: PrimalDual, options: PathOptions) -> None:
        self.system, self.point, self.options = system, point, options
        self.residuals, self._pull = system.no_residuals(), np.zeros(len(point.slack))
        self.step, self._trial = point.like(), point.like()
        curved = any(own.stack.is_curved for own in system.segments)
        count, self._curved = system.sums(np.count_nonzero(point.dual[system.counted]), curved)
        self._count = max(count, 1.0)
        self.solves = 0
        self._arrive((1.0, 1.0), NO_DEADLINE)

    def advance(self, deadline: Deadline) -> bool:
        """Take one step, and say whether there was time. If there was not, nothing may follow."""
        system, point, options, pull = self.system, self.point, self.options, self._pull
        kernels.predictor_pull(point.dual, system.weight, self.residuals.bounds, pull)
        lengths = self._direction(self.step)
        now = self.measures.complementarity
        centring = (self._complementarity_after(lengths) / now) ** options.power if now else 0.0
        target = min(max(centring, 1e-3), options.most_centring) * now / self._count
        moves = point.slack, point.dual, self.step.slack, self.step.dual
        kernels.mehrotra_pull(*moves, target, (lengths[0] * lengths[1]) ** options.damping, pull)
        lengths = self._direction(self.step)
        for _ in range(options.correctors):
            if min(lengths) > 0.9:
                break
            forward, backward = (min(1.3 * length + options.reach, 1.0) for length in lengths)
            moves = point.slack, point.dual, self.step.slack, self.step.dual
            kernels.gondzio_pull(
                *moves, (forward, backward), (target / options.band, options.band * target), pull
            )
            longer = self._direction(self._trial)
            gain = sum(np.minimum(longer, 1)) / sum(np.minimum(lengths, 1))
            if gain > 1:
                self.step, self._trial, lengths = self._trial, self.step, longer
            if not gain > options.corrector_gain:
                break
        forward, backward = (options.step_share * length for length in lengths)
        for array, step, length in zip(
            point.arrays(), self.step.arrays(), [forward] * 3 + [backward] * 2, strict=True
        ):
            add_multiple(length, step, array)
        return self._arrive((forward, backward), deadline)

    def _direction(self, step: PrimalDual) -> tuple[float, float]:
        """Solve for the present pull, and return how far the primal and dual parts may go."""
        point = self.point
        self.solves += 1
        self.system.solve(self.residuals, self._pull, step)
        falls = self.system.maxima(
            kernels.fastest_fall(point.slack, step.slack),
            kernels.fastest_fall(point.dual, step.dual),
        )
        # With squares in the cost, unequal lengths would add to the dual residual.
        forward, backward = 1 / np.maximum([falls.max()] * 2 if self._curved else falls, 1.0)
        return float(forward), float(backward)

    def _complementarity_after(self, lengths: tuple[float, float]) -> float:
        own, (forward, backward) = self.system.counted, lengths
        slack, dual = self.point.slack[own], self.point.dual[own]
        slack_step, dual_step = self.step.slack[own], self.step.dual[own]
        change = forward * (slack_step @ dual + backward * (slack_step @ dual_step))
        change += backward * (slack @ dual_step)
        return self.measures.complementarity + float(self.system.sums(change)[0])

    def _arrive(self, lengths: tuple[float, float], deadline: Deadline) -> bool:
        system, point, residuals = self.system, self.point, self.residuals
        system.weigh(point)
        system.primal_residuals(point, residuals)
        system.dual_residuals(point, residuals)
        program = system.linking.program
        objective = program.objective(point.y) if system.is_first else 0.0
        for own in system.segments:
            objective += own.stack.objective(point.x[own.variables], point.y[own.stack.links])
        products = point.slack[system.counted] @ point.dual[system.counted]
        on_y = system.peers.total(residuals.y) / (1 + abs(program.cost))
        errors = system.maxima(
            max(largest(residuals.rows), largest(residuals.bounds)),
            max(largest(residuals.x), largest(on_y)),
        )
        objective, products = system.sums(objective, products).tolist()
        self.measures = Measures(objective, products, float(errors[0]), float(errors[1]), lengths)
        options = self.options
        return system.factorise(
            options.primal_regularisation, options.dual_regularisation, deadline
        )


def starting_point(system: NewtonSystem, y: Floats, options: PathOptions) -> PrimalDual:
    """A perfectly centred point with generous slacks, which need not meet any row."""
    point, residuals, linking = system.zeros(), system.no_residuals(), system.linking
    point.y[:] = y.clip(linking.program.lower, linking.program.upper)
    floors = [*(own.stack.floor for own in system.segments), linking.floor]
    system.weight[:] = bounded = np.isfinite(np.concatenate(floors))
    system.primal_residuals(point, residuals)
    point.slack[:] = np.where(bounded, residuals.bounds.clip(min=0) + options.start_slack, 1.0)
    point.dual[:] = bounded * options.start_product / point.slack
    return point


def add_multiple(factor: float, step: Floats, array: Floats) -> None:
    if len(array):
        blas.daxpy(step, array, a=factor)


def largest(values: Floats) -> float:
    return float(abs(values[blas.idamax(values)])) if len(values) else 0.0
