"""The master problem's rows and cuts as one program, for the general-purpose solvers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.cuts import CutBatch
from hpc_cep.decomposition.master_pieces import CutScaling
from hpc_cep.settings import Solver
from hpc_cep.solvers import interior
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.general import WarmStartedLp
from hpc_cep.solvers.master.bundle import IDLE_SOLVES, CutRows
from hpc_cep.solvers.program import Program, SolverResult, Status

_VIOLATION = 1e-7


class CutModel:
    """A master's cuts, and solves of them with a `base` program: its own rows, cost and bounds.

    A solve starts with only the cuts that were tight lately, and adds others as it violates them.
    """

    def __init__(self, scaling: CutScaling, solver: Solver) -> None:
        self._scaling, self._width, self._solver = scaling, scaling.width, solver
        self._cuts, self._age = CutRows.joined([], self._width), np.empty(0, int)
        self._pending: list[CutBatch] = []
        self._lp: WarmStartedLp | None = None
        self._in_lp = np.empty(0, int)

    def add(self, batches: Sequence[CutBatch]) -> None:
        """Note new cuts, which stay where they are until a solve needs them."""
        self._pending += batches

    @property
    def divisors(self) -> Floats:
        """What each cut has been divided by."""
        return self._all_cuts().divisor

    def vertex(self, base: Program, deadline: Deadline) -> SolverResult:
        """Minimise `base` under the cuts by the simplex method, from the last basis.

        The result's row duals are those of the rows of `base`, and then those of all the cuts.
        """
        lp = self._lp = self._lp or WarmStartedLp(replace(base), self._solver)
        cuts = self._all_cuts()
        lp.set_cost(base.cost)
        lp.set_bounds(base.lower, base.upper)
        kept = self._age[self._in_lp] <= IDLE_SOLVES
        if (~kept).sum() > 0.2 * len(kept):
            lp.keep_rows(np.r_[np.ones(len(base.row_lower), bool), kept])
            self._in_lp = self._in_lp[kept]
        new: Ints = np.setdiff1d(np.flatnonzero(self._age == 0), self._in_lp)
        while True:
            lp.add_rows(cuts.rows[new], cuts.floor[new], np.full(len(new), np.inf))
            self._in_lp = np.r_[self._in_lp, new]
            solution = lp.solve(deadline)
            if not len(new := self._cuts_to_add(solution, self._in_lp)):
                break
        self._update_ages(solution)
        if solution.row_dual is None:
            return solution
        own, held = np.split(solution.row_dual, [len(base.row_lower)])
        return replace(
            solution, row_dual=np.r_[own, np.bincount(self._in_lp, held, len(self._age))]
        )

    def quadratic(self, base: Program, deadline: Deadline) -> SolverResult:
        """Minimise a quadratic `base` under the cuts, by an interior-point method."""
        self._all_cuts()
        included = np.flatnonzero(self._age <= IDLE_SOLVES)
        while True:
            solution = interior.solve(self.program(base, included), deadline, proof=False)
            if not len(new := self._cuts_to_add(solution, included)):
                break
            included = np.r_[included, new]
        self._update_ages(solution)
        return solution

    def inside(self, base: Program, level: float, deadline: Deadline) -> Floats | None:
        """Find an interior point of the set where `base` under the cuts costs at most `level`.

        With no objective, an interior-point method stops at its first feasible iterate.
        """
        program = self.program(base)
        program.matrix = sparse.vstack([program.matrix, program.cost[None, :]], format="csr")
        program.row_lower = np.r_[program.row_lower, -np.inf]
        program.row_upper = np.r_[program.row_upper, level - program.offset]
        program.cost = 0 * program.cost
        return interior.by_piqp(
            program, deadline, eps_abs=1e-8, eps_rel=1e-11, check_duality_gap=False
        ).x

    def program(self, base: Program, chosen: Ints | None = None) -> Program:
        """Return `base` with the `chosen` cuts, or all of them, as further rows."""
        cuts = self._all_cuts() if chosen is None else self._all_cuts().take(chosen)
        return replace(
            base,
            matrix=sparse.vstack([base.matrix, cuts.rows], format="csr"),
            row_lower=np.r_[base.row_lower, cuts.floor],
            row_upper=np.r_[base.row_upper, np.full(len(cuts.floor), np.inf)],
        )

    def with_block_costs(self, x: Floats) -> Floats:
        """Return `x`, followed by each block's cost by its highest optimality cut there."""
        highest, cuts = np.full(self._width - len(x), -np.inf), self._all_cuts()
        cuts = cuts.take(np.flatnonzero(cuts.lift))
        shortfall = cuts.floor - cuts.rows @ np.r_[x, np.zeros(len(highest))]
        np.maximum.at(highest, cuts.block, shortfall / cuts.lift)
        return np.r_[x, highest]

    def _all_cuts(self) -> CutRows:
        """Return every cut, after appending the pending ones with an age of zero."""
        if self._pending:
            new = [self._scaling.rows(own.gathered()) for own in self._pending]
            self._cuts = CutRows.joined([self._cuts, *new], self._width)
            self._pending = []
            self._age = np.r_[self._age, np.zeros(len(self._cuts.floor) - len(self._age), int)]
        return self._cuts

    def _cuts_to_add(self, solution: SolverResult, included: Ints) -> Ints:
        """Return the omitted cuts that a solution violates; all, if it was unbounded or failed."""
        outside: Flags = np.ones(len(self._age), bool)
        outside[included] = False
        if solution.x is None:
            hopeless = solution.status in (Status.INFEASIBLE, Status.STOPPED)
            return np.flatnonzero(outside & (not hopeless))
        violation = self._cuts.floor - self._cuts.rows @ solution.x
        return np.flatnonzero(outside & (violation > _VIOLATION))

    def _update_ages(self, solution: SolverResult) -> None:
        """Reset the age of the cuts that are tight at a solution, and add one to the others'."""
        if solution.x is not None:
            tight = self._cuts.rows @ solution.x - self._cuts.floor < 1e-3
            self._age = np.where(tight, 0, self._age + 1)
