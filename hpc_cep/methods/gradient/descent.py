"""One start's descent, with mini-batches where there are many parts.

A full evaluation solves every part at one plan. The descent then follows an unbiased estimate: each
part's tangent there, plus what a random batch really adds to theirs. Parts that have strayed most
from their tangents are drawn most often. Only the next full evaluation accepts the result, and if
that disappoints, the batch doubles. So the last steps, and the test of convergence, use all parts.
"""

from copy import copy
from dataclasses import asdict, dataclass
from math import inf

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.master import Box
from hpc_cep.methods.gradient.bundle import ProximalBundle
from hpc_cep.methods.gradient.options import OPTIONS
from hpc_cep.methods.gradient.region import FeasibleRegion
from hpc_cep.runtime.messages import State


@dataclass
class MiniBatchDescent:
    """A descent on the `full` objective, at whose centre the parts have `values` and `slopes`.

    Between full evaluations, `inner` descends on a `batch` of about `size` parts, which had this
    `chance` each. Checkpoints store the fields by name.
    """

    full: ProximalBundle
    size: int
    values: Floats
    slopes: Floats
    strayed: Floats
    batch: Ints
    chance: Floats
    inner: ProximalBundle | None = None
    steps_left: int = 0

    @classmethod
    def start(cls, bundle: ProximalBundle, parts: int, size: int) -> "MiniBatchDescent":
        none = np.empty(0)
        return cls(bundle, size, none, none, np.ones(parts), np.empty(0, int), none)

    @classmethod
    def from_state(cls, state: State) -> "MiniBatchDescent":
        bundles: State = {k: ProximalBundle(**state[k]) for k in ("full", "inner") if k in state}
        return cls(**state | bundles)

    def state(self) -> State:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def trial(self) -> tuple[Floats, Ints]:
        """Return the plan to evaluate next, and the parts to evaluate it in."""
        if self.inner is None:
            return self.full.trial, np.arange(len(self.strayed))
        return self.inner.trial, self.batch

    def observe(
        self, region: FeasibleRegion, own: tuple[float, Floats], values: Floats, slopes: Floats
    ) -> None:
        """Update the descent from the trial's investment cost and slope, `own`, and its parts'.

        On a batch, `values` and `slopes` correct the tangents into an unbiased estimate for
        `inner`. On all parts they update `full`, and the batch doubles if the gain fell short.
        """
        full, value, slope = self.full, own[0] + values.sum(), own[1] + slopes.sum(axis=0)
        if self.inner is not None:
            tangents = self._tangents(self.inner.trial)
            value = own[0] + tangents.sum() + ((values - tangents[self.batch]) / self.chance).sum()
            slope = own[1] + self.slopes.sum(axis=0)
            slope += (1 / self.chance) @ (slopes - self.slopes[self.batch])
            self.inner.observe(region, value, slope)
            self.steps_left -= 1
            return
        if self.is_batching and full.value < inf:
            if value < inf:
                self.strayed = self.strayed / 2 + abs(values - self._tangents(full.trial))
            if not full.value - value > OPTIONS.batch_gain_share * full.promised:
                self.size *= 2
        if full.observe(region, value, slope) and self.is_batching:
            self.values, self.slopes = values, slopes

    def propose(
        self, region: FeasibleRegion, tolerance: float, random: np.random.Generator
    ) -> bool:
        """Choose the next trial and return True, or return False if the descent has converged."""
        full = self.full
        while self.is_batching and full.value < inf:
            inner = self.inner or self._draw_batch(random)
            if self.steps_left and inner.propose(region, tolerance):
                return True
            self.inner = None
            if full.value - inner.value > tolerance:
                full.trial, full.promised = inner.centre, full.value - inner.value
                full.step = inner.step
                return True
            self.size *= 2
        if len(self.values):  # an estimate's short steps and stray trials would end it too soon
            self.full = ProximalBundle.start(full.centre, Box(full.lower, full.upper))
            self.full.observe(region, full.value, full.slope)
            self.values = self.slopes = np.empty(0)
        return self.full.propose(region, tolerance)

    @property
    def is_batching(self) -> bool:
        """Whether a batch is still small enough, beside all the parts, to save work."""
        return OPTIONS.least_batches * self.size <= len(self.strayed)

    def _tangents(self, plan: Floats) -> Floats:
        """Return each part's value at `plan`, as its tangent at the centre predicts it."""
        return self.values + self.slopes @ (plan - self.full.centre)

    def _draw_batch(self, random: np.random.Generator) -> ProximalBundle:
        """Draw a batch, and start the inner descent on it."""
        count, weight = len(self.strayed), self.strayed + self.strayed.mean() + 1e-30
        chance, order = (self.size * weight / weight.sum()).clip(max=1), random.permutation(count)
        # Systematic sampling, in a random order, gives each part exactly its chance.
        marks = np.floor(random.random() + np.r_[0, chance[order].cumsum()])
        self.batch = np.sort(order[np.diff(marks) > 0])
        self.chance, self.inner = chance[self.batch], copy(self.full)
        self.steps_left = min(2 * count // self.size, OPTIONS.batch_steps)
        return self.inner
