"""The side runs in which a study is solved with cuts in place of its reliability targets."""

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf, isfinite
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep import hdf5
from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case, CheckedStudy
from hpc_cep.case.schema import EXPANDABLE
from hpc_cep.reliability.cuts import Cut, with_cuts
from hpc_cep.results import names
from hpc_cep.results.adequacy import plan_digest
from hpc_cep.results.reading import read_json
from hpc_cep.results.summary import Summary
from hpc_cep.workflows import earlier_run
from hpc_cep.workflows.adequacy import sizes_of
from hpc_cep.workflows.invocation import Invocation
from hpc_cep.workflows.separation import OutOfTimeError, Separation
from hpc_cep.workflows.variants import discard_outdated, solve_variant

# A round is solved to this share of the run's gap, which must also cover the round of the bound.
_GAP_SHARE, _INTEGER_GAP_SHARE = 1 / 3, 1 / 2
_TIME_SHARE = 1 / 3
_KEPT = "simulated-*.h5"
Arrays = dict[str, Any]


@dataclass(frozen=True)
class Round:
    """A side run, its summary, and its plan's sizes in each stratum if it has a plan."""

    folder: Path
    summary: Summary
    sizes: list[Floats]

    @property
    def lower(self) -> float:
        """The round's proven lower bound on the cost: inf if it is infeasible, −inf if unknown."""
        bound = inf if self.summary["status"] == "infeasible" else self.summary["lower_bound"]
        return -inf if bound is None else float(bound)


class Rounds:
    """Solves the rounds of one run in order. A resumed run passes through its finished ones."""

    def __init__(
        self, invocation: Invocation, study: CheckedStudy, case: Case, folder: Path, gap: float
    ) -> None:
        """Prepare the rounds of a study, whose `case` over the full series is simulated."""
        self.invocation, self.study, self.folder, self.gap = invocation, study, folder, gap
        self.case, self.solved = case, list[Round]()
        self.samples = study.case.settings.adequacy_samples
        self._continuous = _in_any_amount(study.case)
        self.has_whole_units = self._continuous is not study.case
        self._separation: Separation | None = None
        earlier = read_json(folder / names.SUMMARY).get(names.RELIABILITY, {})
        self._was_checked = earlier.get("holds") is not None
        self.seconds = 0.0
        """The wall time of the simulations so far, those of earlier invocations included."""

    def solve(self, cuts: Sequence[Cut], heading: str, whole: bool) -> Round:
        """Solve the study with these cuts, from the round before. Unless `whole`, in any amounts.

        Under a time limit, a round that has a plan after a share of the time left is used as it is.
        """
        invocation, number, study = self.invocation, len(self.solved) + 1, self.study
        case = with_cuts(study.case if whole else self._continuous, cuts)
        share = _INTEGER_GAP_SHARE if whole and self.has_whole_units else _GAP_SHARE
        settings = {"gap": share * self.gap, "shadow_prices": whole and study.solve.shadow_prices}
        own = replace(study, case=case, solve=study.solve.model_copy(update=settings))
        discard_outdated(side := self.folder / f"{names.ROUND}{number}", case)
        summary = read_json(side / names.SUMMARY)
        if not any(side.glob(_KEPT)) or self._can_improve(summary, own.solve.gap):
            self._separation, heading = None, f"Round {number}: {heading}"
            if self.solved and not (side / names.CASE).exists():
                side.mkdir(exist_ok=True)
                earlier_run.keep_copy(self.solved[-1].folder, side)
            now, ends = time.monotonic(), invocation.limits.ends
            limits = replace(invocation.limits, ends=now + _TIME_SHARE * (ends - now))
            for each in (replace(invocation, limits=limits),) * isfinite(ends) + (invocation,):
                summary = solve_variant(each, own, side, heading, prices=True)
                if summary["objective"] is not None or summary["status"] != "stopped":
                    break
            earlier_run.keep_copy(None, side)
        if summary["objective"] is None and summary["status"] == "stopped":
            raise OutOfTimeError
        has_plan = summary["objective"] is not None
        sizes = sizes_of(case, self.case, side / names.PLAN) if has_plan else []
        self.solved.append(Round(side, summary, sizes))
        return self.solved[-1]

    def _can_improve(self, summary: Summary, gap: float) -> bool:
        """Say whether a round that has been used is to be solved further.

        That may change all later rounds, so a stopped one waits until the run has come through.
        """
        is_stopped = summary["status"] == "stopped" and self._was_checked
        return bool(is_stopped or summary["target_gap"] > gap)

    def simulated(
        self, own: Round, question: object, compute: Callable[[Separation], Arrays]
    ) -> Arrays:
        """Return what `compute` finds about a round's plan, which is kept in the round's folder."""
        key = repr((plan_digest(own.folder / names.PLAN), self.samples, question))
        path = own.folder / _KEPT.replace("*", hashlib.sha256(key.encode()).hexdigest()[:12])
        try:
            with hdf5.reading(path) as file:
                found = {name: file[name][()] for name in file}
        except hdf5.DAMAGE:
            found = self._simulate(path, compute)
        self.seconds += float(found["seconds"][0])
        return found

    def _simulate(self, path: Path, compute: Callable[[Separation], Arrays]) -> Arrays:
        invocation, began = self.invocation, time.monotonic()
        if self._separation is None:  # a side run has cleared the ranks' services
            self._separation = Separation(invocation.comm, self.case, invocation.limits.ends)
        self._separation.samples = self.samples
        found = compute(self._separation) | {"seconds": time.monotonic() - began}
        invocation.guard()
        with hdf5.writing(path) as file:
            for name, values in found.items():
                file.create_dataset(
                    name, data=np.atleast_1d(values), fletcher32=bool(np.size(values))
                )
        return {name: np.atleast_1d(values) for name, values in found.items()}


def _in_any_amount(case: Case) -> Case:
    """Return the case without whole units where they only restrict the plan, or else itself."""
    for table, own in EXPANDABLE.items():
        unit = case.column(table, own.column("unit"))
        grows = case.column(table, own.column("max_new")) > 0
        if table == "generators":
            grows &= ~case.column(table, "committable") & ~case.column(table, "can_retire")
        if (grows & (unit > 0)).any():
            case = case.with_columns(table, **{own.column("unit"): np.where(grows, 0.0, unit)})
    return case
