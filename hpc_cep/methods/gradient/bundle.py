"""Projected gradient descent that sets its own step, on an objective with kinks.

At a kink no one gradient points downhill. So those of earlier trials are kept, and each step goes
down all that still count: a proximal bundle method. A gradient counts for less the further its
plane misses the present value, on either side, since the objective is not convex.
"""

from dataclasses import dataclass, field
from math import inf, isfinite

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.master import Box
from hpc_cep.methods.gradient.options import OPTIONS
from hpc_cep.methods.gradient.region import FeasibleRegion

_SHORTEST_STEP, _LONGEST_STEP = OPTIONS.step_range


@dataclass
class ProximalBundle:
    """The state of a proximal bundle method, which minimises over plans from `lower` to `upper`.

    `centre` is the best plan so far, and `trial` the next, with the `promised` decrease. The
    cutting planes are `points`, `slopes` and `values`, and `history` is the centre's value after
    each trial. Checkpoints store the fields by name.
    """

    lower: Floats
    upper: Floats
    centre: Floats
    trial: Floats
    points: Floats
    slopes: Floats
    slope: Floats
    values: Floats = field(default_factory=lambda: np.empty(0))
    history: Floats = field(default_factory=lambda: np.empty(0))
    value: float = inf
    promised: float = inf
    step: float = OPTIONS.first_step

    @classmethod
    def start(cls, plan: Floats, box: Box) -> "ProximalBundle":
        """Return an empty bundle whose first trial is `plan`."""
        none = np.empty((0, len(plan)))
        return cls(box.lower, box.upper, plan, plan, none, none, 0 * plan)

    def observe(self, region: FeasibleRegion, value: float, slope: Floats) -> bool:
        """Add the trial's plane, adapt the step, and say whether the trial is the new centre."""
        gain = float(self.value) - float(value)
        serious = isfinite(value) and gain >= OPTIONS.serious_share * self.promised
        if not isfinite(value):
            self.step *= 0.8 if value == inf else 0.25
        else:
            self._add_plane(self.trial, value, slope)
        if isfinite(gain):
            self._adapt_step(region, gain, slope)
        if serious:
            self.centre, self.value, self.slope = self.trial, value, slope
        self.history = np.r_[self.history, self.value][-OPTIONS.patience - 1 :]
        return serious

    def propose(self, region: FeasibleRegion, tolerance: float) -> bool:
        """Choose the next trial and return True, or return False if the descent has converged."""
        box = Box(self.lower, self.upper)
        if self.value == inf:
            trial = region.project(self.trial, box)
            if trial is None or np.array_equal(trial, self.trial) or self.step < _SHORTEST_STEP:
                return False
            self.centre = self.trial = trial
            return True
        gained = self.history[0] - self.value if len(self.history) > OPTIONS.patience else inf
        if gained < tolerance or self.step < _SHORTEST_STEP or (self.lower == self.upper).all():
            return False
        for _ in range(3):  # a short step may promise little where a longer one does not
            trial, self.promised = self._minimise_model(region, box, tolerance)
            if self.promised > tolerance / OPTIONS.patience:
                self.trial = trial
                return True
            self.step = min(10 * self.step, _LONGEST_STEP)
        return False

    def further_trials(
        self, region: FeasibleRegion, count: int, tolerance: float, random: np.random.Generator
    ) -> list[Floats]:
        """Return up to `count` plans to evaluate beside the trial.

        Each minimises the model under a proximal term with random weights, so that its plane says
        something of another direction.
        """
        box, found = Box(self.lower, self.upper), [self.trial]
        for _ in range(count if isfinite(self.value + self.promised) else 0):
            stretch = OPTIONS.further_step * random.lognormal(
                0, OPTIONS.further_spread, len(self.trial)
            )
            trial, promised = self._minimise_model(region, box, tolerance, stretch)
            if promised > 0 and not any(np.allclose(trial, own, 1e-9, 0) for own in found):
                found.append(trial)
        return found[1:]

    def observe_further(self, trial: Floats, value: float, slope: Floats) -> None:
        """Add the plane of a further trial, and move the centre there if that is better."""
        if isfinite(value):
            self._add_plane(trial, value, slope)
        if value < self.value:
            self.centre, self.value, self.slope = trial, value, slope
            self.history = np.r_[self.history[:-1], value]

    def _add_plane(self, point: Floats, value: float, slope: Floats) -> None:
        latest = slice(-OPTIONS.bundle_size, None)
        self.points = np.r_[self.points, point[None]][latest]
        self.slopes = np.r_[self.slopes, slope[None]][latest]
        self.values = np.r_[self.values, value][latest]

    def _adapt_step(self, region: FeasibleRegion, gain: float, slope: Floats) -> None:
        """Double the step after an ample gain. Shorten it after a null step that lost much, or
        whose plane would not cut off the trial."""
        ample = OPTIONS.ample_share * self.promised
        if gain >= ample:
            self.step = min(2 * self.step, _LONGEST_STEP)
        elif gain < OPTIONS.serious_share * self.promised:
            value = np.array([self.value - gain])
            (error,) = self._errors(region, self.trial[None], slope[None], value)
            if slope @ (self.trial - self.centre) - error < -ample or gain < -3 * self.promised:
                self.step /= 1.5

    def _errors(
        self, region: FeasibleRegion, points: Floats, slopes: Floats, values: Floats
    ) -> Floats:
        """Return each plane's linearisation error at the centre, or more if it is from far away."""
        away, weights = self.centre - points, region.proximal_weight / self.step
        miss = abs(self.value - values - (slopes * away).sum(axis=1))
        return np.maximum(miss, OPTIONS.locality * away**2 @ weights)

    def _minimise_model(
        self, region: FeasibleRegion, box: Box, tolerance: float, stretch: Floats | float = 1.0
    ) -> tuple[Floats, float]:
        """Minimise the planes plus the proximal term, for a trial and its predicted decrease."""
        slopes = np.r_[self.slopes, self.slope[None]]
        errors = np.r_[self._errors(region, self.points, self.slopes, self.values), 0.0]
        scale = max(tolerance, self.promised if isfinite(self.promised) else 1e-3 * abs(self.value))
        unit = np.sqrt(scale / (region.proximal_weight / (stretch * self.step)))
        trial = region.proximal_step(self.centre, box, unit, slopes / scale, errors / scale)
        if trial is None:
            return self.centre, 0.0
        return trial, float((errors - slopes @ (trial - self.centre)).min())
