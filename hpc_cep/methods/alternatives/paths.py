"""A barrier solve that finds the centre of the near-optimal set, and follows directions from it."""

from dataclasses import dataclass
from math import inf, isfinite
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.methods.alternatives.options import OPTIONS
from hpc_cep.methods.barrier.distributed import DistributedSolve, FeasiblePlan
from hpc_cep.methods.barrier.worker import BarrierWorker
from hpc_cep.runtime import held_cuts
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.held_cuts import CutIndex
from hpc_cep.runtime.lockstep import Lockstep
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.services import Worker
from hpc_cep.runtime.shards import held, keep
from hpc_cep.solvers.barrier.cost_limit import CostLimitedPath
from hpc_cep.solvers.barrier.path import Measures
from hpc_cep.solvers.clock import Deadline


@dataclass(frozen=True)
class Position:
    """An iterate's `value` in its direction, and how far complementarity puts it from the least."""

    value: float
    gap: float


@dataclass(frozen=True)
class Certificates:
    """What an iterate proves: a feasible `plan`, and a `bound` on its direction."""

    plan: FeasiblePlan | None
    bound: float = -inf


class DirectedWorker(BarrierWorker):
    """One rank's blocks, on a path that has the cost as a constraint."""

    _directed: CostLimitedPath

    def aim(self, weights: Floats, limit: float, multiplier: float, slack: float | None) -> None:
        """Turn the path that `start` began into that of a direction."""
        self._directed = CostLimitedPath(self._path, weights, limit, multiplier, slack)

    def follow(self, deadline: Deadline) -> tuple[Measures, float, float, float] | None:
        """Take one Newton step; return the residuals, value, multiplier and cost's slack."""
        path = self._directed
        if not path.advance(deadline):
            return None
        self._path = path.lagrangian_path()
        return path.measures, path.value(), path.multiplier, float(path.point.slack[-1])

    def project_duals(self) -> float:
        """Move the duals to where they may prove a bound, and return their multiplier."""
        self._path, multiplier = self._directed.with_projected_duals()
        return multiplier

    def restore_duals(self) -> None:
        self._path = self._directed.lagrangian_path()


class DirectedSolve(DistributedSolve):
    """A barrier solve that can be started again and again, in one direction after another."""

    worker_type: ClassVar = DirectedWorker
    screens: ClassVar = False

    def __init__(
        self, worker: Worker, comm: Communicator | None, limit: float, box: Box | Restriction
    ) -> None:
        """Set up a solve over all ranks of `comm`, or without one, on the worker's rank alone."""
        alone = range(worker.rank, worker.rank + 1)
        super().__init__(comm or Lockstep(worker, alone, worker.problem), worker.problem, box)
        self._host, self._limit, self._aimed = worker, limit, False

    def begin(self, deadline: Deadline, centre: State, iterate: State) -> bool | None:
        """Build the blocks, and begin at `iterate` unless there is a `centre` already.

        Return None if out of time, and else whether the centre fits this standard form.
        """
        if not self.build(deadline):
            return None
        self._centre = self._taken_over(centre)
        self._usable = bool(self._centre) or bool(self.start(self._taken_over(iterate)))
        return bool(self._centre)

    def _taken_over(self, saved: State) -> State:
        """Return a saved iterate if it fits.

        A solve on one rank is given the `blocks` themselves, or their number on its `Worker`.
        """
        if isinstance(blocks := saved.get("blocks"), int):
            blocks = held(self._host, blocks)
        own = {"blocks": self._comm.shards.of(blocks)} if isinstance(blocks, dict) else {}
        return self.fitted(saved | own)

    def approach_centre(self, deadline: Deadline, room: float) -> tuple[float, bool] | None:
        """Take a step on the least-cost path, and return its complementarity and if it is there.

        `room` is about how far the limit lies above the least cost. None means out of time.
        """
        if not self._usable:
            return inf, False
        if (measures := self.advance(deadline)) is None:
            return None
        gap = measures.complementarity * self.units.cost
        if arrived := gap <= OPTIONS.centre_ratio * room:
            self._centre = self.state()
        return gap, arrived

    def aim(self, weights: Floats, price: float, limit: float, saved: State) -> None:
        """Set out from the centre with the multiplier `price`, or go on from a `saved` iterate."""
        saved, units = self._taken_over(saved), self.units
        self.start(saved or self._centre)
        self._weights, self._aimed = weights * units.linking, True
        self._multiplier, self._slack = saved.get("multiplier", price), saved.get("cost_slack")
        scaled = self._weights / units.cost, limit / units.cost
        self._on_all(DirectedWorker.aim, *scaled, self._multiplier, self._slack)

    def follow(self, deadline: Deadline) -> Position | None:
        """Take one Newton step in the present direction, or return None if out of time."""
        if (found := self._on_all(DirectedWorker.follow, deadline)) is None:
            return None
        measures, value, self._multiplier, self._slack = found
        gap = measures.complementarity * self.units.cost / self._multiplier
        sound = isfinite(gap + measures.primal_error + measures.dual_error)
        return Position(value * self.units.cost, gap if sound else inf)

    def certify(self, with_bound: bool) -> Certificates:
        """Return a plan near the iterate, and if asked the bound that its duals prove.

        If cost + m · value ≥ b for all plans, then value ≥ (b − limit) / m for those in the limit.
        """
        if not with_bound:
            return Certificates(self.plan())
        multiplier = self._on_all(DirectedWorker.project_duals)
        endless = (self._weights < 0) & np.isinf(self._problem.master.upper)
        rewards = -multiplier * self._weights[endless] / self.units.cost
        bound = self.bound() if (rewards >= OPTIONS.least_reward).all() else -inf
        self._on_all(DirectedWorker.restore_duals)
        if bound == -inf:
            return Certificates(self.plan())
        return Certificates(self.plan(), (bound - self._limit) / multiplier)

    def saved(self) -> State:
        """Return the iterate, with what `aim` needs to go on from it, or nothing if it has none."""
        if not self._aimed:
            return self.state() if self._usable and not self._centre else self._centre
        if self._slack is None:
            return {}
        return self.state() | {"multiplier": self._multiplier, "cost_slack": self._slack}

    def leave_saved(self, number: int) -> State:
        """Return `saved` from a solve on one rank, with the index in place of the `blocks`.

        Those stay on that rank, as a value with this `number`.
        """
        if not (saved := self.saved()):
            return {}
        return saved | {"blocks": keep(self._host, number, saved["blocks"].fetch())}

    def leave_cuts(self, number: int) -> CutIndex:
        """Leave the `cuts` of a solve on one rank there, as a batch with this `number`."""
        return held_cuts.keep(self._host, number, self.cuts().gathered())
