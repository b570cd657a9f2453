"""A primal-dual interior-point method for masters, which each rank runs on its own piece.

It stops as early as its caller can use, and then finds a well-centred point of any higher cost in
a step or two. No general solver offers that, or shares one solve among ranks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.solvers.clock import NO_DEADLINE, count_work
from hpc_cep.solvers.dissection import Piece
from hpc_cep.solvers.fronts import Fronts, Peers
from hpc_cep.solvers.master.bundle import Bundle, CutRows

_MOST_STEPS, _MOST_CENTRING_STEPS = 50, 15
_PRIMAL_ERROR, _DUAL_ERROR = 1e-9, 1e-7
_LEAST_GAP = 1e-8
_DIVERGED = 1e14
_REGULAR, _FIXED_CURVATURE = 1e-10, 1e30
_MARGIN = 0.1
_CORRECTORS, _LONG_STEP, _FURTHER = 2, 0.7, 0.3


@dataclass(frozen=True)
class Accuracy:
    """The duality gap at which a master's solve may stop: the larger of two allowances.

    One is `share` of the distance from the minimum up to `top`, a cost such as the incumbent's.
    The other is the absolute gap `enough`.
    """

    top: float = np.inf
    share: float = 0.0
    enough: float = 0.0

    def wanted_gap(self, value: float) -> float:
        return max(self.share * min(abs(self.top - value), abs(value) + 1e3), self.enough)


@dataclass(frozen=True)
class PieceTask:
    """Minimise `cost·z + ½ curvature·z²` within bounds, from `start`."""

    cost: Floats
    curvature: Floats
    lower: Floats
    upper: Floats
    start: Floats
    multipliers: Flags
    accuracy: Accuracy

    def over(self, columns: Ints) -> "PieceTask":
        """Return the task restricted to these columns."""
        arrays = {name: own[columns] for name, own in vars(self).items() if name != "accuracy"}
        return PieceTask(**arrays, accuracy=self.accuracy)


@dataclass(frozen=True)
class PieceSolution:
    """One rank's part of a master's solution.

    `pull` and `constant` are the coefficients and the right side of its cuts' dual-weighted sum.
    """

    z: Floats
    pull: Floats
    constant: float
    row_dual: Floats

    @classmethod
    def joined(cls, parts: list["PieceSolution | None"]) -> "PieceSolution | None":
        """Put consecutive pieces' solutions end to end. All pieces fail together, if any does."""
        if not (found := [own for own in parts if own is not None]):
            return None
        z, pull, row_dual = (
            np.concatenate([getattr(own, name) for own in found])
            for name in ("z", "pull", "row_dual")
        )
        return cls(z, pull, sum(own.constant for own in found), row_dual)


@dataclass(frozen=True)
class _Iterate:
    """A primal-dual point. `residual` is `A z − floor − slack`; the errors bound residuals."""

    z: Floats
    slack: Floats
    dual: Floats
    residual: Floats
    value: float
    gap: float
    primal_error: float
    dual_error: float
    lengths: Floats
    """Of the primal and dual steps that led here."""


_Direction = tuple[Floats, Floats, Floats]
"""Changes in z, the slacks and the duals."""


class MasterBarrier:
    """The interior-point solver of one rank's piece of a Benders master.

    Its rows are the active cuts, the piece's own rows, then the bounds of the columns that it owns.
    """

    def __init__(self, piece: Piece, peers: Peers) -> None:
        self._piece, self._peers, self._fronts = piece, peers, Fronts(piece, peers)
        self._bundle, self._coupling = Bundle(piece, self._fronts), piece.coupling.tocsr()
        self._path: list[_Iterate] = []

    def add(self, cuts: CutRows) -> None:
        """Take in cuts of this piece's blocks, in the order of those blocks."""
        self._bundle.add(cuts.take(np.argsort(cuts.block, kind="stable")))

    def cut_duals(self) -> Floats:
        """Return the duals of the cuts at the last `descend`, in the order in which they came."""
        return self._cut_duals

    def descend(self, task: PieceTask, seconds: float) -> PieceSolution | None:
        """Minimise the whole master's `task`, again if inactive cuts turn out to be much violated.

        Return None after `seconds`, or if the solve fails, as it does on an unbounded master.
        """
        self._deadline = NO_DEADLINE.within(seconds)
        task = task.over(self._piece.columns)
        self._bundle.reactivate_highest(task.start)
        with np.errstate(all="ignore"):
            while (now := self._follow_path(task)) is not None:
                missed = self._bundle.reactivate_highest(now.z) @ (task.cost * self._piece.owns)
                if self._total(missed)[0] <= 4 * task.accuracy.wanted_gap(now.value):
                    return self._finish_descent(now)
        return None

    def centre(self, level: float, seconds: float) -> Floats | None:
        """Return the point on the last descent's central path that costs `level`, if found."""
        least = self._path[-1].value - self._path[-1].gap
        self._deadline = NO_DEADLINE.within(seconds)
        with np.errstate(all="ignore"):
            rise = np.array([max(past.value - least, 0) for past in self._path]) / (level - least)
            now = self._path[int(abs(np.log(rise)).argmin())]
            for _ in self._steps_in_time(_MOST_CENTRING_STEPS):
                self._factorise(now)
                affine, central = (self._direction(now, aim) for aim in (0, now.gap / self._count))
                low, high = self._total(self._cost @ affine[0], self._cost @ central[0])
                # Newton's step is linear in its aim, so one mix of the two lands on the level.
                wanted = level - now.value - low
                mix = np.clip(wanted / (high - low), 0.1, 10) if high > low else 1
                z, slack, dual = (a + mix * (c - a) for a, c in zip(affine, central, strict=True))
                now = self._advance(now, (z, slack, dual), 0.95)
                if not now.gap < _DIVERGED:
                    break
                on_level = abs(now.value - level) < (level - least) / 10
                if on_level and now.primal_error < _PRIMAL_ERROR:
                    self._bundle.reactivate_highest(now.z)
                    self._bundle.mark_binding(now.dual)
                    return now.z
        return None

    def _follow_path(self, task: PieceTask) -> _Iterate | None:
        """Iterate on the active cuts until the task's gap is met. Return None on failure."""
        now = self._starting_iterate(task)
        self._path = [now]
        for _ in self._steps_in_time(_MOST_STEPS):
            self._factorise(now)
            now = self._predictor_corrector(now)
            self._path.append(now)
            feasible = now.primal_error < 100 * _PRIMAL_ERROR and now.dual_error < _DUAL_ERROR
            if feasible and now.gap <= task.accuracy.wanted_gap(now.value):
                return now
            if not (_LEAST_GAP * feasible < now.gap < _DIVERGED and abs(now.value) < _DIVERGED):
                break
        return None

    def _steps_in_time(self, steps: int) -> Iterator[int]:
        """Count steps until the deadline has passed for some piece, so that all stop together."""
        unlimited = self._deadline.at == np.inf
        passed = self._deadline.passed
        return takewhile(lambda _: unlimited or not self._total(passed())[0], range(steps))

    def _predictor_corrector(self, now: _Iterate) -> _Iterate:
        """Return the next iterate, by Mehrotra's step and Gondzio's correctors while they help."""
        affine = self._direction(now, 0.0)
        mean = (self._advance(now, affine, 1.0).gap / now.gap) ** 3 * now.gap / self._count
        aim = mean - affine[1] * affine[2]
        direction = self._direction(now, aim)
        best = self._advance(now, direction, 0.995)
        for _ in range(_CORRECTORS):
            if best.lengths.min() > _LONG_STEP:
                break
            forward, backward = np.minimum(best.lengths + _FURTHER, 1.0)
            products = (now.slack + forward * direction[1]) * (now.dual + backward * direction[2])
            aim = aim + np.maximum(products.clip(mean / 10, 10 * mean) - products, -10 * mean)
            direction = self._direction(now, aim)
            trial = self._advance(now, direction, 0.995)
            if not trial.lengths.sum() > 1.01 * best.lengths.sum():
                break
            best = trial
        return best

    def _starting_iterate(self, task: PieceTask) -> _Iterate:
        """Set up the task, and return a point a little inside its bounds and above its cuts."""
        owns, fixed, bundle = self._piece.owns, task.lower >= task.upper, self._bundle
        self._task, self._cost, self._curvature = task, task.cost * owns, task.curvature * owns
        regular = np.where(task.multipliers, -_REGULAR, _REGULAR)
        self._diagonal = owns * (task.curvature + np.where(fixed, _FIXED_CURVATURE, regular))
        below, above = (
            np.flatnonzero(owns & ~fixed & np.isfinite(side)) for side in (task.lower, task.upper)
        )
        self._bounded, self._sign = np.r_[below, above], np.r_[below * 0 + 1.0, above * 0 - 1.0]
        cut_floor, cut_size = bundle.select()
        floor = np.r_[cut_floor, self._piece.floor, task.lower[below], -task.upper[above]]

        margin = _MARGIN * np.minimum(task.upper - task.lower, 1.0)
        z = bundle.raise_to_cuts(task.start.clip(task.lower + margin, task.upper - margin))
        value, count = self._total(self._own_objective(z), len(floor))
        room = np.clip(abs(task.accuracy.top - value), 1.0, 1e3)
        z[bundle.cost_columns] += room / self._total(self._cost[bundle.cost_columns].sum())[0]
        true = self._row_activities(z) - floor
        least = np.r_[cut_size, np.ones(len(self._piece.floor)), 0 * self._sign]
        slack = np.maximum(abs(true), 0.03 * least)
        # Duals start large enough for each block's cuts to carry a good part of its weight.
        weighted_slack = bundle.block_weights(self._cost) @ slack[: len(cut_size)]
        carried, cuts = self._total(weighted_slack, len(cut_size))
        self._count = max(count, 1.0)
        mean = 3 * room / self._count + 0.3 * carried / max(cuts, 1.0)
        dual = mean / slack
        primal_error, dual_error, value = self._total(
            np.r_[abs(true - slack), abs(self._coupling @ z)].max(initial=0),
            abs(self._gradient(z) - self._transposed_times(dual)).max(initial=0),
            self._own_objective(z),
        )
        gap, residual = mean * self._count, true - slack
        return _Iterate(z, slack, dual, residual, value, gap, primal_error, dual_error, np.zeros(2))

    def _factorise(self, now: _Iterate) -> None:
        weights, rows = now.dual / now.slack, len(now.dual) - len(self._sign)
        on_bounds = np.bincount(self._bounded, weights[rows:], len(self._cost))
        count_work(6e-4 + 2e-7 * len(weights))  # for the whole step, beside the fronts' own
        self._fronts.assemble(weights[:rows])
        self._fronts.factorise(self._diagonal + on_bounds)

    def _direction(self, now: _Iterate, aim: Floats | float) -> _Direction:
        """Return Newton's direction towards `slack · dual = aim`."""
        pull = self._transposed_times((aim - now.dual * now.residual) / now.slack)
        z = self._fronts.solve(pull - self._gradient(now.z))
        slack = self._row_activities(z) + now.residual
        return z, slack, (aim - now.dual * slack) / now.slack - now.dual

    def _advance(self, now: _Iterate, direction: _Direction, reach: float) -> _Iterate:
        """Return the iterate after a full step, or `reach` of the way to a zero slack or dual."""
        z, slack, dual = direction
        curved = self._curvature * z
        falls = (-slack / now.slack).max(initial=0), (-dual / now.dual).max(initial=0)
        # The gap and the objective after the step are polynomials in its lengths, with these terms.
        of_gap = now.slack @ now.dual, slack @ now.dual, now.slack @ dual, slack @ dual
        of_value = self._own_objective(now.z), self._cost @ z + curved @ now.z, curved @ z / 2
        sums, most = self._peers.sums_and_maxima(
            np.array([*of_gap, *of_value]), np.array([*falls, curved.any()])
        )
        forward, backward = reach / np.maximum(most[:2], reach)
        if most[2]:
            forward = backward = min(forward, backward)
        gaps, values = sums[:4], sums[4:]
        return _Iterate(
            z=now.z + np.where(self._task.multipliers, backward, forward) * z,
            slack=now.slack + forward * slack,
            dual=now.dual + backward * dual,
            residual=(1 - forward) * now.residual,
            value=values @ [1, forward, forward**2],
            gap=gaps @ [1, forward, backward, forward * backward],
            primal_error=(1 - forward) * now.primal_error,
            dual_error=(1 - backward) * now.dual_error,
            lengths=np.array([forward, backward]),
        )

    def _finish_descent(self, now: _Iterate) -> PieceSolution:
        """Age the cuts that do not bind, and return the piece's solution at this iterate."""
        rows = len(now.dual) - len(self._sign)
        cuts = rows - len(self._piece.floor)
        pull = self._fronts.transposed_times(now.dual[:rows] * (np.arange(rows) < cuts))
        self._bundle.grow_older()
        self._bundle.mark_binding(now.dual)
        constant = self._bundle.weighted_floor(now.dual)
        self._cut_duals = self._bundle.by_arrival(now.dual)
        return PieceSolution(now.z, pull, constant, now.dual[cuts:rows])

    def _total(self, *own: float | Floats) -> Floats:
        """Return the sum of each of these values over all pieces."""
        return self._peers.total(np.array(own, dtype=float))

    def _own_objective(self, z: Floats) -> float:
        return float((self._cost + self._curvature * z / 2) @ z)

    def _gradient(self, z: Floats) -> Floats:
        return self._cost + self._curvature * z + self._coupling @ z

    def _row_activities(self, z: Floats) -> Floats:
        return np.concatenate([self._fronts.times(z), self._sign * z[self._bounded]])

    def _transposed_times(self, y: Floats) -> Floats:
        rows = len(y) - len(self._sign)
        on_bounds = np.bincount(self._bounded, self._sign * y[rows:], len(self._cost))
        return self._fronts.transposed_times(y[:rows]) + on_bounds
