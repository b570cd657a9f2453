"""Proofs about a direction that solve no block: its bound by the cuts, or that it has none."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats
from hpc_cep.decomposition.cuts import CutStore
from hpc_cep.decomposition.extensive import block_program
from hpc_cep.decomposition.master import Master
from hpc_cep.decomposition.master_pieces import MasterRanks
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.alternatives.options import OPTIONS
from hpc_cep.methods.alternatives.ranges import Ranges
from hpc_cep.settings import Solver
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program


class RangeMaster(Master):
    """The master problem with its modelled cost as a row, and a direction as its objective.

    Cuts underestimate the cost, so this is a relaxation, and one set of cuts serves all directions.
    """

    def __init__(
        self, problem: DecomposedProgram, solver: Solver, ranges: Ranges, cuts: CutStore
    ) -> None:
        super().__init__(problem, solver)
        self._ranges, self._cuts, self._mark, base = ranges, cuts, 0, self._base
        self._base = replace(
            base,
            matrix=sparse.vstack([base.matrix, base.cost[None, :]], format="csr"),
            row_lower=np.r_[base.row_lower, -np.inf],
            row_upper=np.r_[base.row_upper, ranges.limit / self._objective_scale - base.offset],
            offset=0.0,
        )

    def tighten(self, direction: int, deadline: Deadline, integer_gap: float | None = None) -> None:
        """Bound a direction by all the cuts so far: with integrality if `integer_gap` is given."""
        self.add(self._cuts.since(self._mark))
        self._mark, ranges, price = self._cuts.mark, self._ranges, self._ranges.price[direction]
        cost = price * ranges.weights[direction] * self._scale / self._objective_scale
        self._base = replace(self._base, cost=np.pad(cost, (0, len(self.blocks))))
        solution = self.minimise(self.box, deadline=deadline.within_work(OPTIONS.master_work))
        ranges.prove(direction, solution.bound / price)
        if integer_gap is not None and self._integer.any():
            limited = deadline.within_work(OPTIONS.master_work)
            solution = self.minimise_integer(self.box, integer_gap, limited)
            ranges.prove(direction, solution.bound / price)

    def _barrier_pieces(self, problem: DecomposedProgram, ranks: MasterRanks) -> None:
        """Leave every solve to the simplex method, which goes from one direction to the next."""


def unbounded_directions(problem: DecomposedProgram, weights: Floats, deadline: Deadline) -> Flags:
    """Flag the directions in which one variable can rise for ever, at no cost.

    The proof is arithmetic: the variable tightens no row, so any plan's operation stays feasible.
    """
    master = problem.master
    free = (weights < 0).any(axis=0) & np.isinf(master.upper) & ~_tightens(master, master.matrix)
    cost = master.cost.copy()
    free &= cost <= 0
    for block in range(problem.blocks):
        if deadline.passed() or not free.any():
            return np.zeros(len(weights), bool)
        own = block_program(problem.subproblem_data(block), problem)
        free[own.links] &= ~_tightens(own.program, own.coupling)
        cost[own.links] += own.link_cost
    return np.asarray(((weights < 0) & free & (cost <= 0)).any(axis=1))


def _tightens(rows: Program, matrix: sparse.csr_array) -> Flags:
    """Flag the columns whose rise takes some row towards a finite side."""
    towards = (matrix > 0).T @ np.isfinite(rows.row_upper).astype(float)
    return np.asarray(towards + (matrix < 0).T @ np.isfinite(rows.row_lower).astype(float) > 0)
