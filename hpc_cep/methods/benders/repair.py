"""Repair heuristics: points that meet the coupling rows, from good ones that exceeded them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.points import within_rows
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.benders.dual_box import DualBox
from hpc_cep.methods.benders.options import OPTIONS
from hpc_cep.runtime.context import TrialPoint
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.solvers.general import solve
from hpc_cep.solvers.program import Program


def boosted(
    problem: DecomposedProgram,
    point: Floats,
    box: Box,
    dual_box: DualBox,
    over: Floats,
    attempt: int,
) -> Request:
    """Return a request at `point` with a little more of each investment, and at higher prices.

    This is to meet the coupling rows, which `point` exceeds by `over`. The prices are those at
    which blocks trade their budgets. Later attempts go further. Near the optimum, whatever lowers a
    coupling row's activity costs about the row's dual, so any way will do.
    """
    power, coupling = 1 + (attempt - 1) % OPTIONS.boost_attempts, problem.coupling
    shape = len(problem.probability), coupling.years, len(coupling.activities)
    years = [row.years.start or 0 for row in coupling.rows]
    activities = [coupling.activities.index(row.activity) for row in coupling.rows]
    prices = dual_box.prices.reshape(shape)[:, years, activities].T
    penalty = problem.probability @ (prices * over.clip(min=0)).sum(axis=0)
    built = np.where((problem.cost > 0) & (point < box.upper), point.clip(min=0), 0.0)
    share = min(OPTIONS.boost_growth**power * penalty / (problem.cost @ built or np.inf), 1.0)
    more = within_rows(problem, point, (point + share * built).clip(max=box.upper))
    return Request(more, np.array([dual_box.prices] * 2) * OPTIONS.boost_price_growth**power)


@dataclass(frozen=True)
class TrialHistory:
    """Trial points at which all subproblems were feasible, with their costs and violations."""

    points: Floats
    costs: Floats
    over: Floats

    @classmethod
    def empty(cls) -> "TrialHistory":
        return cls(np.empty((0, 0)), np.empty(0), np.empty((0, 0)))

    def with_trial(self, trial: TrialPoint) -> "TrialHistory":
        """Return the history plus this trial, less the old ones that `mixture` does not need."""
        kept = np.arange(len(self.costs)) > len(self.costs) - OPTIONS.recent_trials
        if not kept.all() and (weights := self._weights()) is not None:
            kept |= weights > 0
        return TrialHistory(
            np.array([*self.points[kept], trial.point]),
            np.r_[self.costs[kept], trial.cost],
            np.array([*self.over[kept], trial.over.ravel()]),
        )

    def mixture(self) -> tuple[Floats, float]:
        """Return the cheapest convex combination that meets the coupling rows, and a cost bound.

        By convexity, its activities and its cost are at most the same combination of the trials'.
        If there is none, the bound is infinite.
        """
        if (weights := self._weights()) is None:
            return np.empty(0), np.inf
        # Taken from one of the points, the mean is exact in the columns where all agree.
        base = self.points[weights.argmax()]
        return base + weights @ (self.points - base), float(weights @ self.costs)

    def _weights(self) -> Floats | None:
        """Solve the LP for the weights of the cheapest combination that meets the coupling rows."""
        if not (count := len(self.costs)):
            return None
        over = self.over[:, self.over.max(axis=0) > 0].T
        rows = np.vstack([over / abs(over).max(axis=1, keepdims=True), np.ones(count)])
        extra = self.costs - self.costs.min()
        program = Program(
            cost=extra / (np.median(extra) or 1.0),
            matrix=sparse.csr_array(rows),
            row_lower=np.r_[np.full(len(over), -np.inf), 1],
            row_upper=np.r_[np.zeros(len(over)), 1],
            lower=np.zeros(count),
            upper=np.ones(count),
        )
        return solve(program).x
