"""A program that a group of ranks solves again and again, with a changing proximal term.

The iterate stays on the central path, well short of its end, where a few Newton steps absorb such a
change. Hedging's scenarios and the areas of `admm` are solved in this way.
"""

from dataclasses import dataclass
from math import inf, isfinite

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.barrier.distributed import DistributedSolve, FeasiblePlan
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.methods.barrier.progress import SolveProgress
from hpc_cep.methods.barrier.worker import BarrierWorker
from hpc_cep.runtime.lockstep import Lockstep
from hpc_cep.runtime.services import Worker
from hpc_cep.solvers.barrier import warm
from hpc_cep.solvers.barrier.path import CentralPath, own_objective
from hpc_cep.solvers.clock import Deadline


@dataclass(frozen=True)
class ProximalOptions:
    """The constants of a `ProximalSolve`. A gap is complementarity."""

    fastest_fall: float = 0.3
    """One centring step changes the gap by at most this factor."""
    residual_share: float = 0.15
    most_steps: int = 20
    """Steps go on until this share of a change is left, or else the solve starts afresh."""
    short_step: float = 0.1
    """After a step shorter than this, a proof of infeasibility is sought."""
    steps_to_plan: int = 5
    """With the plan fixed, so many further steps may be taken to find a feasible point."""


@dataclass(frozen=True)
class ProximalTerm:
    """`prices` · x + ½ Σ `rho` (x − `centre`)², over all the variables of a master."""

    prices: Floats
    centre: Floats
    rho: Floats


class _CentringWorker(BarrierWorker):
    """A rank's blocks in a solve whose objective on the linking variables changes."""

    def set_objective(
        self, cost: Floats, quadratic: Floats, offset: float, factorise: bool
    ) -> None:
        """Change the objective, and `factorise` anew if a predictor-corrector step is to follow."""
        path, linking = self._path, self._path.system.linking
        program = linking.program
        program.cost, program.quadratic = linking.own_share(cost), linking.own_share(quadratic)
        program.offset = offset * path.system.is_first
        if factorise:
            self._path = CentralPath(path.system, path.point, path.options)

    def centre(self, wanted: float, deadline: Deadline, options: ProximalOptions) -> bool | None:
        """Move to near the central point with the `wanted` complementarity, and say if that worked.

        Return None if no factorisation is left to go on with.
        """
        path, left = self._path, 1.0
        for _ in range(options.most_steps):
            now = warm.complementarity(path.system, path.point)
            target = min(max(wanted, options.fastest_fall * now), now / options.fastest_fall)
            if not isfinite(now) or (lengths := path.centre(target, deadline)) is None:
                return None
            left *= 1 - min(lengths)
            if left <= options.residual_share and target <= 2 * wanted:
                return True
        return False

    def objective(self) -> float:
        system = self._path.system
        return float(system.sums(own_objective(system, self._path.point))[0])

    def branch_off(self) -> None:
        """Keep the iterate for `go_back`."""
        self._kept = self._path.point.copy()

    def go_back(self) -> None:
        self._path.point = self._kept
        del self._kept


class ProximalSolve(DistributedSolve):
    """A barrier solve within a `box`, on `ranks` that must all get the same calls."""

    worker_type = _CentringWorker
    screens = False

    def __init__(
        self,
        worker: Worker,
        ranks: range,
        problem: DecomposedProgram,
        box: Box,
        options: ProximalOptions,
    ) -> None:
        super().__init__(Lockstep(worker, ranks, problem), problem, box)
        self._options, self.has_started = options, False
        self.box, self.is_infeasible, self._is_built = box, False, False

    def is_within(self, box: Box) -> bool:
        return np.array_equal([box.lower, box.upper], [self.box.lower, self.box.upper])

    def solve_afresh(self, term: ProximalTerm, gap: float, deadline: Deadline) -> bool:
        """Follow the central path from its start to a relative `gap`, and say if it got there."""
        self._is_built = self._is_built or self.build(deadline)
        self.has_started = self._is_built and self.start(None) is not None
        if not self.has_started:
            return False
        self._set_objective(term, factorise=True)
        progress, least = SolveProgress(), self._problem.objective_scale / self.units.cost
        while (now := self.advance(deadline)) is not None:
            error = max(now.primal_error, now.dual_error)
            if not now.is_finite:
                return False
            near = now.complementarity <= gap * max(abs(now.objective), least)
            if near and error <= OPTIONS.feasible_within:
                return True
            stuck = progress.is_stuck_after(now)
            if stuck or min(now.lengths) < self._options.short_step:
                self.is_infeasible = self.proves_infeasible()
            if stuck or self.is_infeasible:
                return stuck and near and not self.is_infeasible
        return False

    def feasible_plan(
        self, term: ProximalTerm, gap: float, deadline: Deadline
    ) -> FeasiblePlan | None:
        """Solve afresh to a relative `gap`, and return a feasible point if one is found there."""
        if not self.solve_afresh(term, gap, deadline):
            return None
        for _ in range(self._options.steps_to_plan):
            if (plan := self.plan()) is not None or self.advance(deadline) is None:
                break
        return plan

    def follow(self, term: ProximalTerm, gap: float, deadline: Deadline) -> bool | None:
        """Go from the last iterate to the term's solution within an absolute `gap`, if possible."""
        self._set_objective(term)
        return self._on_all(_CentringWorker.centre, gap / self.units.cost, deadline, self._options)

    def solved(self, term: ProximalTerm) -> tuple[Floats, float]:
        """Return the iterate's point, and its cost without the term."""
        x, objective = self.point(), self._on_all(_CentringWorker.objective)
        terms = float(term.prices @ x + term.rho @ (x - term.centre) ** 2 / 2)
        return x.clip(self.box.lower, self.box.upper), objective * self.units.cost - terms

    def bound_aside(
        self, term: ProximalTerm, gap: float, deadline: Deadline
    ) -> tuple[float, Cuts | None]:
        """Return a bound for a term and its cuts, and leave the iterate as it is."""
        self._on_all(_CentringWorker.branch_off)
        found = -inf if self.follow(term, gap, deadline) is None else self.bound()
        self._on_all(_CentringWorker.go_back)
        return found, self.cuts().gathered() if found > -inf else None

    def _set_objective(self, term: ProximalTerm, factorise: bool = False) -> None:
        master, unit, scale = self._problem.master, self.units.cost, self.units.linking
        cost = (master.cost + term.prices - term.rho * term.centre) * scale / unit
        offset = float(master.offset + term.rho @ term.centre**2 / 2) / unit
        squares = term.rho / 2 * scale**2 / unit
        self._on_all(_CentringWorker.set_objective, cost, squares, offset, factorise)
