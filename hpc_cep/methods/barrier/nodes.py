"""Barrier solves of the relaxation under bounds on the integer totals, each from a warm start.

Every solve starts from one early iterate of the relaxation itself. That is far enough from its
bounds to absorb new ones, and saves about half the steps. The blocks are built only once.
"""

from dataclasses import dataclass, replace
from itertools import count
from math import inf
from typing import ClassVar

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.methods.barrier.dive import integer_totals
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.methods.barrier.progress import SolveProgress
from hpc_cep.methods.barrier.worker import BarrierWorker
from hpc_cep.runtime.services import Ranks
from hpc_cep.solvers.barrier.linking import LinkingRows
from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual
from hpc_cep.solvers.barrier.path import CentralPath, Measures
from hpc_cep.solvers.barrier.presolve import power_of_two, row_maxima
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program


@dataclass(frozen=True)
class NodeResult:
    """Where a solve has ended: the integer `totals` of its point, and a proven `bound`.

    `slopes` are what the cost gains for each unit by which a total's bounds rise. The point costs
    about `cost` if the solve has converged, and `cost` is infinite otherwise. `steepness` is the
    cost's curvature in each total, with all else free to adapt, over what one unit costs.
    """

    totals: Floats
    slopes: Floats
    steepness: Floats
    bound: float
    cost: float


def priced_totals(problem: DecomposedProgram) -> tuple[sparse.csr_array, Floats]:
    """Return the `integer_totals`, with a small cost for those that are free."""
    totals, holding = integer_totals(problem)
    return totals, np.maximum(holding, 1e-3 * (holding.mean() or problem.objective_scale))


@dataclass(frozen=True)
class NewSides:
    """The scaled lower and upper `bounds` of the rows from `first_row` on, which had none.

    A new side starts with at least its row's entry of `slacks`, and if it is violated, of `duals`.
    Its slack and its dual have at least this `product`.
    """

    first_row: int
    bounds: Floats
    slacks: Floats
    duals: Floats
    product: float


class NodeWorker(BarrierWorker):
    """One rank's blocks, with the iterate from which every node's solve starts."""

    _reference: tuple[PrimalDual, LinkingRows]

    def keep_reference(self) -> Floats:
        """Keep the iterate, and return the product of slack and dual in each linking inequality."""
        point, system = self._path.point, self._path.system
        self._reference = point.copy(), system.linking
        return point.slack[system.sides] * point.dual[system.sides]

    def restart(self, new: NewSides) -> bool:
        """Go back to the reference, with `new` sides on the last rows.

        Return False if the blocks have taken in rows since the reference was kept.
        """
        (kept, before), old = self._reference, self._path.system
        if old.maxima(len(kept.row_dual) != old.equations.stop)[0]:
            return False
        part, program = before.part, before.part.program
        sides, own = np.array([program.row_lower, program.row_upper]), part.rows >= new.first_row
        own &= part.holds
        sides[:, own] = new.bounds[:, part.rows[own] - new.first_row] - part.taken[own]
        program = replace(program, row_lower=sides[0], row_upper=sides[1])
        linking = LinkingRows(replace(part, program=program), old.peers)
        system = NewtonSystem([own.stack for own in old.segments], linking, old.peers)
        row = np.r_[part.rows - new.first_row, np.full(linking.width, -1)][linking.side]
        is_new = row >= 0
        room = (linking.sign * linking.activity(kept.y)[linking.side] - linking.floor)[is_new]
        slack = np.maximum(room, new.slacks[row[is_new]])
        dual = np.maximum(new.product / slack, new.duals[row[is_new]] * (room < 0))
        at = system.sides.start + np.flatnonzero(is_new) - np.arange(len(room))
        pairs = np.insert(kept.slack, at, slack), np.insert(kept.dual, at, dual)
        point = PrimalDual(kept.x.copy(), kept.y.copy(), *pairs, kept.row_dual.copy())
        self._path = CentralPath(system, point, self._path.options)
        return True

    def curvatures(self, rows: Ints) -> Floats:
        """Return the barrier function's curvature in these rows' activities, with all else free.

        That is the reciprocal of how far a unit pull moves the activity. The blocks are already
        eliminated, so each takes only a solve with the linking variables' fronts.
        """
        system = self._path.system
        part, none = system.linking.part, np.zeros(system.linking.width)
        pulls = (np.r_[part.holds & (part.rows == row), none] for row in rows)
        moves = [system.linking.solve(none, pull)[pull > 0].sum() for pull in pulls]
        return 1 / system.sums(*moves).clip(min=1e-30)

    def row_duals(self, first_row: int, count: int) -> Floats:
        """Return the duals of the last `count` rows, which begin at `first_row`."""
        system, point = self._path.system, self._path.point
        linking, rows = system.linking, system.linking.part.rows
        duals = linking.sign * point.dual[system.sides], point.row_dual[system.equations]
        own = linking.by_activity(*duals)[: linking.height][rows >= first_row]
        return system.sums(*np.bincount(rows[rows >= first_row] - first_row, own, count))


class NodeSolve(DistributedSolve):
    """Solves the nodes of a search tree, one after another, on all ranks. Call `build` first."""

    worker_type: ClassVar[type[BarrierWorker]] = NodeWorker

    def __init__(self, comm: Ranks, problem: DecomposedProgram) -> None:
        super().__init__(comm, problem, Box(problem.master.lower, problem.master.upper))
        self._totals, self._holding = priced_totals(problem)
        self._row_size = power_of_two(
            row_maxima(self._totals @ sparse.diags_array(self.units.linking))
        )
        self._first_row = len(self._program.row_lower)
        self._product: float | None = None
        """The median product of slack and dual in the reference's linking rows, if there is one."""
        self._least_size = 1e3 * problem.objective_scale

    def solve(
        self, bounds: Floats, gap: float, cutoff: float, deadline: Deadline
    ) -> NodeResult | None:
        """Solve within the lower and upper `bounds` on the totals, or return None if out of time.

        The solve ends at the relative `gap`, or once its bound reaches `cutoff`.
        """
        bound = -inf
        if self._start_warm(bounds, deadline):
            found = self._converge(gap, cutoff, deadline)
            if found is None or found.cost < inf or found.bound >= cutoff:
                return found
            bound = found.bound
        self._start_cold(bounds)
        found = None if deadline.passed() else self._converge(gap, cutoff, deadline)
        return None if found is None else replace(found, bound=max(bound, found.bound))

    def _with_bounds(self, master: Program, bounds: Floats) -> Program:
        """Return the master with a row for each total. A little room leaves it an interior."""
        room = OPTIONS.branching.room
        return replace(
            master,
            matrix=sparse.vstack([master.matrix, self._totals], format="csr"),
            row_lower=np.r_[master.row_lower, bounds[0] - room],
            row_upper=np.r_[master.row_upper, bounds[1] + room],
        )

    def _start_cold(self, bounds: Floats) -> None:
        self.steer = lambda master: self._with_bounds(master, bounds)
        self.start(None)

    def _start_warm(self, bounds: Floats, deadline: Deadline) -> bool:
        """Start from the reference, which is found first if none fits. Say whether that worked."""
        options = OPTIONS.branching
        sides = (bounds + np.array([[-options.room], [options.room]])) / self._row_size
        slacks = options.first_slack / self._row_size
        duals = options.first_dual * self._holding * self._row_size / self.units.cost
        for _ in range(2):
            if self._product is not None and self._on_all(
                NodeWorker.restart, NewSides(self._first_row, sides, slacks, duals, self._product)
            ):
                return True
            if not self._find_reference(deadline):
                break
        return False

    def _find_reference(self, deadline: Deadline) -> bool:
        """Follow the relaxation's own path to the reference, and say whether it was reached."""
        self._start_cold(np.array([[-inf], [inf]]).repeat(len(self._holding), axis=1))
        options, progress, self._product = OPTIONS.branching, SolveProgress(), None
        while (measures := self.advance(deadline)) is not None and measures.is_finite:
            if self._is_within(measures, options.reference_gap, options.reference_residual):
                products = self._combined(np.concatenate, NodeWorker.keep_reference)
                self._product = float(np.median(products))
                return True
            if progress.is_stuck_after(measures):
                break
        return False

    def _is_within(self, measures: Measures, gap: float, residual: float) -> bool:
        size = max(abs(measures.objective), self._least_size / self.units.cost)
        return measures.complementarity <= gap * size and measures.primal_error <= residual

    def _converge(self, gap: float, cutoff: float, deadline: Deadline) -> NodeResult | None:
        """Take Newton steps until the solve has converged, is cut off or is stuck."""
        options, progress, bound, cost = OPTIONS.branching, SolveProgress(), -inf, inf
        steepness = None
        for step in count(1):
            if (measures := self.advance(deadline)) is None:
                return None
            if not measures.is_finite:
                break
            objective, stuck = (
                measures.objective * self.units.cost,
                progress.is_stuck_after(measures),
            )
            if steepness is None and self._is_within(measures, options.probe_gap, options.residual):
                steepness = self._steepness()
            close = self._is_within(measures, gap, options.residual)
            beyond = objective - measures.complementarity * self.units.cost >= cutoff
            slow = step >= options.usual_steps and step % OPTIONS.certify_every == 0
            if close or stuck or slow or (beyond and measures.primal_error <= options.residual):
                bound = max(bound, self.bound())
                bound = inf if not close and self.proves_infeasible() else bound
            if close and objective - bound <= 2 * gap * max(abs(objective), self._least_size):
                cost = objective
            if cost < inf or bound >= cutoff or stuck:
                break
        if steepness is None:
            steepness = np.full(len(self._holding), options.steepness)
        return NodeResult(*self._totals_and_slopes(), steepness, bound, cost)

    def _totals_and_slopes(self) -> tuple[Floats, Floats]:
        duals = self._on_all(NodeWorker.row_duals, self._first_row, len(self._holding))
        return self._totals @ self.point(), duals * self.units.cost / self._row_size

    def _steepness(self) -> Floats:
        """Measure the steepness of the dearest fractions at the iterate, and guess the others'."""
        options, totals = OPTIONS.branching, self._totals @ self.point()
        stake = np.nan_to_num(self._holding * abs(totals - totals.round()))
        chosen = np.argsort(-stake, kind="stable")[: options.most_probed]
        found = self._on_all(NodeWorker.curvatures, self._first_row + chosen)
        steepness = np.full(len(totals), options.steepness)
        found *= self.units.cost / self._row_size[chosen] ** 2 / self._holding[chosen]
        steepness[chosen] = np.nan_to_num(found, nan=options.steepness).clip(
            *options.steepness_range
        )
        return steepness
