"""What hedging asks of the scenarios' subproblems, whichever way those are solved."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.master import Box
from hpc_cep.methods.barrier.proximal import ProximalTerm
from hpc_cep.methods.ph.copies import ScenarioCopies
from hpc_cep.methods.ph.options import OPTIONS
from hpc_cep.runtime.context import HubContext, TrialPoint


@dataclass(frozen=True)
class Task:
    """Minimise a scenario's cost + `prices`·x + ½ Σ `rho` (x − `centre`)² within `box`.

    `last` is the scenario's solution of the task before, and `residual` says how far hedging is
    from converged: a typical step is 1, and it is infinite at first. `gap` is the run's target,
    relative to a cost of this `size`. A task for one scenario is over its columns. In a task for
    all of them, `prices` and `last` are vectors of copies, and the rest is over the master's.
    """

    prices: Floats
    last: Floats
    centre: Floats
    rho: Floats
    box: Box
    residual: float
    gap: float
    size: float
    is_first: bool

    @property
    def term(self) -> ProximalTerm:
        return ProximalTerm(self.prices, self.centre, self.rho)

    def by_scenario(self, copies: ScenarioCopies) -> list["Task"]:
        """Split a task for all scenarios into one for each."""
        parts = zip(copies.split(self.prices), copies.split(self.last), copies.columns, strict=True)
        return [self._over(*own) for own in parts]

    def _over(self, prices: Floats, last: Floats, columns: Ints) -> "Task":
        box = Box(self.box.lower[columns], self.box.upper[columns])
        centre, rho = self.centre[columns], self.rho[columns]
        return replace(self, prices=prices, last=last, centre=centre, rho=rho, box=box)


@dataclass(frozen=True)
class Solved:
    """A scenario's solution `x`, and what that costs without the task's own terms.

    The `cost` is +∞ if the box is proven to have no feasible point, and −∞ if the solve failed. In
    both cases `x` is the task's `last`. `row_prices` are the duals of the coupling rows.
    """

    x: Floats
    cost: float
    row_prices: Floats | None = None


class Scenarios(ABC):
    """All the scenarios' subproblems, as the root rank sees them."""

    least_pause: ClassVar[int] = 1
    """A bound is worth its cost at most once in so many iterations."""
    first_rho_scale: ClassVar[float] = OPTIONS.first_rho_scale

    def __init__(self, context: HubContext, copies: ScenarioCopies) -> None:
        self._context, self._problem, self.copies = context, context.problem, copies

    @abstractmethod
    def solve(self, task: Task) -> list[Solved]:
        """Solve each scenario's proximal problem."""

    @abstractmethod
    def bounds(self, task: Task) -> Floats:
        """Return a proven lower bound for each scenario, on the task without its proximal term."""

    @abstractmethod
    def operate(self, point: Floats, task: Task) -> TrialPoint | None:
        """Operate the plan of `point` in every scenario, and offer it as the incumbent."""

    def true_cost(self, values: Floats, modelled: float, turn: int) -> float:
        """Return the expected cost of the scenarios' own points, which `solve` has `modelled`."""
        return modelled if np.isfinite(modelled) else np.inf

    def expected(self, values: list[float] | Floats) -> float:
        """Return the mean of a value over the scenarios, which is +∞ if any one is."""
        if np.inf in values:
            return np.inf
        return float(np.average(values, weights=self._problem.probability))
