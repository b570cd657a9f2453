"""How far a plan is from its reliability targets on fixed samples, and the cuts that say so."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, inf, log

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.reliability.cuts import Cut
from hpc_cep.reliability.planes import Plane, summed_planes, units_in
from hpc_cep.reliability.strata import peak_mw
from hpc_cep.reliability.tally import EUE, LOLH
from hpc_cep.reliability.targets import Target
from hpc_cep.reliability.variant import Variant
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.solvers.clock import Deadline
from hpc_cep.workflows.monte_carlo import ANY_SIMULATOR, BATCH, Simulators

ERRORS = 2.0
"""A plan meets a target if its index, with so many standard errors, is within the limit."""
_SEED = -1
"""No `adequacy` command has this seed, so each one draws fresh samples."""
_LEAST_SAMPLES = 200
# Firm capacity is found to this share of itself, or of the peak demand.
_SHARE, _SHARE_OF_PEAK, _MOST_TRIALS = 0.03, 2e-5, 40
_GUIDING_SAMPLES, _PLANE_BATCH = 400, 50
Indices = dict[int, Floats]
"""For some strata, each sample's indices by zone."""


class OutOfTimeError(Exception):
    """The time limit or a signal has cut a simulation short."""


@dataclass(frozen=True)
class Boundary:
    """Firm MW with which a plan just misses a limit, and with which it meets it.

    `indices` are the samples' with the first of these.
    """

    missing_mw: float
    meeting_mw: float
    indices: Indices


def estimate(target: Target, indices: Indices) -> tuple[Floats, Floats]:
    """Return the three indices of a target's zone and node, and their standard errors."""
    own = [(target.weights[k], indices[k][:, target.zone]) for k in target.strata]
    variance = sum(w**2 * values.var(axis=0, ddof=1) / len(values) for w, values in own)
    return np.sum([w * values.mean(axis=0) for w, values in own], axis=0), np.sqrt(variance)


def upper(target: Target, indices: Indices, errors: float) -> float:
    """Return a target's index, plus so many standard errors."""
    mean, error = estimate(target, indices)
    return float(mean[target.index] + errors * error[target.index])


class Separation:
    """Simulates plans on all ranks, always on the same samples."""

    def __init__(self, comm: Communicator, case: Case, ends: float) -> None:
        self._case, self._simulators = case, Simulators(comm, case)
        self._deadline = Deadline(ends, comm.worker.cancelled)
        self.samples = case.settings.adequacy_samples
        """How many samples each year and branch has, in all its strata."""

    def counts(self, targets: Sequence[Target], share: float = 1.0) -> dict[int, int]:
        """Return how many samples each of the targets' strata has, or a `share` of them."""
        return {
            k: ceil(max(share * self.samples * own.weights[k], _LEAST_SAMPLES * min(1, 4 * share)))
            for own in targets
            for k in own.strata
        }

    def simulate(self, sizes: Sequence[Floats], counts: dict[int, int]) -> Indices:
        """Return the indices of the first so many samples of some strata."""
        chosen: dict[int, Ints] = {k: np.arange(count) for k, count in counts.items()}
        return self._simulate({k: Variant(sizes[k]) for k in chosen}, chosen)

    def boundary(
        self, target: Target, sizes: Floats, indices: Indices, limit: float, errors: float
    ) -> Boundary:
        """Find the firm capacity in a target's zone with which a plan's `upper` index is `limit`.

        More capacity is only tried on the samples that are still short. Each trial supposes that
        the index falls exponentially, by the mean shortfall.
        """
        low, high, least = 0.0, inf, _SHARE_OF_PEAK * self._case.derived(peak_mw)
        for _ in range(_MOST_TRIALS):
            if high - low <= (tolerance := max(_SHARE * low, least)):
                break
            mean, value = estimate(target, indices)[0], upper(target, indices, errors)
            step = mean[EUE] / mean[LOLH] * (log(value / limit) if limit else 3.0)
            trial = low + max(step, tolerance * 0.99)
            if high < inf:
                share = (trial - low) / (high - low)
                trial = low + (high - low) * (0.5 if share >= 1 else min(max(share, 0.25), 0.75))
            short, variant = (
                _short(target, indices),
                Variant(sizes, firm_mw=trial, zone=target.zone),
            )
            found = self._simulate(dict.fromkeys(short, variant), short)
            tried: Indices = {k: np.zeros(indices[k].shape) for k in short}
            for k, samples in short.items():
                tried[k][samples] = found[k]
            if upper(target, tried, errors) > limit:
                low, indices = trial, tried
            else:
                high = trial
        return Boundary(low, high, indices)

    def guiding_cut(self, target: Target, sizes: Floats, indices: Indices) -> Cut | None:
        """Return a cut that asks for the firm capacity that a plan lacks, or None if none is found.

        Its factors are marginal ELCCs. If foresight would avoid all the shortfalls, they are taken
        with more demand.
        """
        own = self.boundary(target, sizes, indices, target.limit, ERRORS)
        short, peak = _short(target, own.indices), self._case.derived(peak_mw)
        share = min(1.0, _GUIDING_SAMPLES / sum(map(len, short.values())))
        short = {k: samples[: ceil(share * len(samples))] for k, samples in short.items()}
        for more_mw in (0.0, *(peak * 0.005 * 2.0 ** np.arange(8))):
            variant = Variant(sizes, firm_mw=own.missing_mw - more_mw, zone=target.zone)
            plane = self._plane(
                target, variant, short, own.indices, units_in(self._case, sizes), False
            )
            if plane.firm_saved > 0:
                factors, mean = (
                    plane.slopes(self._case, sizes) / plane.firm_saved,
                    estimate(target, own.indices)[0],
                )
                needed = own.missing_mw or own.meeting_mw
                # In an exponential tail, every index falls by the same share for each MW.
                per_unit = share * mean[EUE] / plane.firm_saved / mean[target.index]
                return Cut(
                    target.node, factors, float(factors @ sizes) + needed, target.policy, per_unit
                )
        return None

    def proving_plane(
        self, target: Target, sizes: Floats, most: Floats, indices: Indices, limit: float
    ) -> Plane:
        """Return a plane below a target's unserved energy, for all sizes up to `most`.

        It touches where firm capacity brings a plan that has too much down to the `limit`.
        """
        firm_mw = 0.0
        if upper(target, indices, 0.0) > limit:
            own = self.boundary(target, sizes, indices, limit, 0.0)
            firm_mw, indices = own.missing_mw, own.indices
        variant, units = (
            Variant(sizes, firm_mw=firm_mw, zone=target.zone),
            units_in(self._case, np.maximum(most, sizes)),
        )
        plane = self._plane(target, variant, _short(target, indices), indices, units, True)
        return Plane(plane.value + firm_mw * plane.firm_saved, plane.firm_saved, plane.saved, units)

    def _plane(
        self,
        target: Target,
        variant: Variant,
        chosen: dict[int, Ints],
        indices: Indices,
        units: Ints,
        proves: bool,
    ) -> Plane:
        """Return the `chosen` samples' planes, as a mean over all that `indices` has."""
        batches, total = _batches(chosen, _PLANE_BATCH), np.zeros(2 + int((units + 1).sum()))
        calls = [
            (
                k,
                ANY_SIMULATOR.call(
                    summed_planes, self._deadline, k, variant, _SEED, own, units, proves
                ),
            )
            for k, own in batches
        ]
        for (k, _), found in zip(batches, self._simulators.share_out(calls), strict=True):
            if found is None:
                raise OutOfTimeError
            total += found * target.weights[k] / len(indices[k])
        return Plane(float(total[0]), float(total[1]), total[2:], units)

    def _simulate(self, variants: dict[int, Variant], chosen: dict[int, Ints]) -> Indices:
        size = min(5 * BATCH, sum(map(len, chosen.values())) // self._simulators.task_count + 1)
        batches = [(k, [variants[k]], own) for k, own in _batches(chosen, size)]
        found: dict[int, list[Floats]] = {k: [] for k in chosen}
        for (k, *_), losses in zip(
            batches, self._simulators.losses(batches, _SEED, self._deadline), strict=True
        ):
            if losses is None:
                raise OutOfTimeError
            found[k].append(losses.indices[:, 0])
        return {k: np.concatenate(own) if own else np.zeros((0, 1, 1)) for k, own in found.items()}


def _short(target: Target, indices: Indices) -> dict[int, Ints]:
    """Return, for each of a target's strata, the samples in which its zone is short."""
    return {k: np.flatnonzero(indices[k][:, target.zone, EUE] > 0) for k in target.strata}


def _batches(chosen: dict[int, Ints], size: int) -> list[tuple[int, Ints]]:
    return [
        (k, own[at : at + size]) for k, own in chosen.items() for at in range(0, len(own), size)
    ]
