"""The central path of "minimise w·y, with the program's own objective at most a limit".

The limit is one dense row. It never enters the factorisation: it borders the Newton system, which
takes one more solve in each iteration. After each step, the duals are rescaled so that the row's
own is 1. They are then those of the program with the objective `cost + multiplier · w·y`, so its
equations and its certificates serve unchanged, quadratic costs included.

The point of the program's own central path that costs the limit is the analytic centre of all
points within the limit. So it is a well-centred start for every w.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual, Residuals
from hpc_cep.solvers.barrier.path import CentralPath, Pair
from hpc_cep.solvers.clock import Deadline


class CostLimitedSystem(NewtonSystem):
    """A Newton system with one more inequality, cost ≤ limit, which is the last of the bounds."""

    def __init__(self, plain: NewtonSystem, limit: float) -> None:
        """Border the `plain` system, whose blocks and factors are shared."""
        vars(self).update(vars(plain))
        self.plain, self._limit, self.own_program = plain, limit, replace(plain.linking.program)
        self.weight = np.empty(self.sides.stop + 1)
        plain.weight = self.weight[:-1]
        self.counted = slice(len(self.weight)) if self.is_first else self.counted
        self._gradient, self._response = self.zero_residuals(), self.zeros()
        self._no_pull, self._cost_response = np.zeros(len(self.weight)), 0.0

    def zeros(self) -> PrimalDual:
        return with_pair(self.plain.zeros(), 0.0, 0.0)

    def zero_residuals(self) -> Residuals:
        return replace(self.plain.zero_residuals(), bounds=np.zeros(len(self.weight)))

    def primal_residuals(self, point: PrimalDual, out: Residuals) -> None:
        self.plain.primal_residuals(point, out)
        cost = self.own_program.objective(point.y)
        for own in self.segments:
            cost += own.stack.objective(point.x[own.variables], own.copies(point.y))
        out.bounds[-1] = self._limit - self.sums(cost)[0] - point.slack[-1]

    def linearise(self, point: PrimalDual) -> None:
        """Find how the factorised system's step responds to the dual of the cost's row."""
        gradient, linking = self._gradient, self.linking
        for own in self.segments:
            stack, x = own.stack, point.x[own.variables]
            gradient.x[own.variables] = stack.cost + stack.curvature * x
        gradient.y[:] = self.onto_links([own.stack.link_cost for own in self.segments])
        gradient.y[:] = (gradient.y + self.own_program.cost) * ~linking.fixed
        self.plain.solve(gradient, self._no_pull, self._response)
        self._cost_response = min(self._cost_change(self._response), 0.0)

    def solve(self, residuals: Residuals, pull: Floats, step: PrimalDual) -> None:
        self.plain.solve(residuals, pull, step)
        weight, change = self.weight[-1], self._cost_change(step)
        dual = (pull[-1] + weight * change) / (1 - weight * self._cost_response)
        step.add(self._response, dual, dual)
        step.slack[-1] = residuals.bounds[-1] - change - dual * self._cost_response
        step.dual[-1] = dual

    def factorise(
        self, primal_regularisation: float, dual_regularisation: float, deadline: Deadline
    ) -> bool:
        return self.plain.factorise(primal_regularisation, dual_regularisation, deadline)

    def _cost_change(self, step: PrimalDual) -> float:
        return float(self.sums(self._gradient.x @ step.x + self._gradient.y @ step.y)[0])


class CostLimitedPath(CentralPath):
    """The path on which `weights · y` is minimised, with the cost at most a limit."""

    system: CostLimitedSystem

    def __init__(
        self,
        start: CentralPath,
        weights: Floats,
        limit: float,
        multiplier: float,
        slack: float | None,
    ) -> None:
        """Go on from the iterate of `start`, which can then take no more steps of its own.

        Without a `slack` for the cost's row, it gets the one at which it is as centred as the rest.
        """
        slack = start.measures.complementarity / start.count if slack is None else slack
        self._weights, self.multiplier = start.system.linking.own_share(weights), multiplier
        system = CostLimitedSystem(start.system, limit)
        super().__init__(system, with_pair(start.point, slack, 1.0), start.options)

    def value(self) -> float:
        """Return `weights · y` at the iterate. All ranks must call."""
        return float(self.system.sums(self._weights @ self.point.y)[0])

    def lagrangian_path(self) -> CentralPath:
        """Return the iterate as one of the program with the objective cost + multiplier · w·y."""
        path: CentralPath = copy(self)
        self._set_objective(self.multiplier)
        path.system = self.system.plain
        path.point, path.corrector = (
            replace(own, slack=own.slack[:-1], dual=own.dual[:-1])
            for own in (self.point, self.corrector)
        )
        return path

    def with_projected_duals(self) -> tuple[CentralPath, float]:
        """Return the Lagrangian path and the multiplier after a projection of all the duals.

        The multiplier must move with the others. While it is above the cost of a variable that the
        direction rewards and nothing bounds, no duals prove anything.
        """
        system, path, step = self.system, self.lagrangian_path(), self.point.zeros_like()
        residuals = system.zero_residuals()
        system.dual_residuals(self.point, residuals)
        system.solve(residuals, residuals.bounds, step)
        if not (scale := 1 + float(step.dual[-1])) > 0:
            return path, self.multiplier
        dual, row_dual = path.point.dual + step.dual[:-1], path.point.row_dual + step.row_dual
        path.point = replace(path.point, dual=dual / scale, row_dual=row_dual / scale)
        self._set_objective(self.multiplier / scale)
        return path, self.multiplier / scale

    def _set_objective(self, multiplier: float) -> None:
        own = self.system.own_program
        self.system.linking.program = replace(own, cost=own.cost + multiplier * self._weights)

    def _measure_and_factorise(self, lengths: Pair, deadline: Deadline) -> bool:
        system, point, scale = self.system, self.point, float(self.point.dual[-1])
        point.dual[:], point.row_dual[:] = point.dual / scale, point.row_dual / scale
        self.multiplier /= scale
        self._set_objective(self.multiplier)
        if in_time := super()._measure_and_factorise(lengths, deadline):
            system.linearise(point)
        return in_time


def with_pair(point: PrimalDual, slack: float, dual: float) -> PrimalDual:
    """Return the point with one more inequality, which has this slack and this dual."""
    return replace(point, slack=np.r_[point.slack, slack], dual=np.r_[point.dual, dual])
