"""The root rank's side of a master that is solved in pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.cuts import CutBatch, Cuts, gathered
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.dissection import Dissection, Piece
from hpc_cep.solvers.fronts import Alone, Peers
from hpc_cep.solvers.master.bundle import CutRows
from hpc_cep.solvers.master.interior_point import Accuracy, MasterBarrier, PieceSolution, PieceTask
from hpc_cep.solvers.program import Program, SolverResult, certify

_MAX_COEFFICIENT = 1e3


@dataclass(frozen=True)
class CutScaling:
    """Turns cuts into rows of one master, on whichever rank they are.

    The master has the problem's variables at `place`, in units of `scale`. After them comes a cost
    column for each block, in the order of `block_place` and in units of `objective_scale`.
    """

    place: Ints
    scale: Floats
    block_place: Ints
    width: int
    objective_scale: float

    def rows(self, cuts: Cuts) -> CutRows:
        """Scale cuts, all of which must belong to the master's blocks."""
        block, slope = self.block_place[cuts.block], cuts.slope
        unit = np.where(cuts.is_feasibility, 1.0, self.objective_scale)
        starts = slope.indptr + np.arange(len(cuts) + 1)
        columns = self.place[slope.indices]
        on_cost = -unit * ~cuts.is_feasibility
        values = np.insert(slope.data * self.scale[columns], slope.indptr[1:], on_cost)
        columns = np.insert(columns, slope.indptr[1:], len(self.scale) + block)
        # A cut from a point that pays a penalty is very steep, and would swamp the tolerances.
        size = np.maximum(np.maximum.reduceat(abs(values), starts[:-1]) / _MAX_COEFFICIENT, unit)
        values /= np.repeat(-size, np.diff(starts))
        rows = sparse.csr_array((values, columns, starts.astype(np.int32)), (len(cuts), self.width))
        return CutRows(rows, cuts.intercept / size, block, unit / size * ~cuts.is_feasibility, size)


class MasterPiece(MasterBarrier):
    """One rank's piece of a master, which scales the cuts that it is sent."""

    def __init__(self, piece: Piece, peers: Peers, scaling: CutScaling) -> None:
        super().__init__(piece, peers)
        self._scaling = scaling

    def outline(self) -> list[tuple[Ints, Ints]]:
        """Return, in a list of one, the piece's `columns` and the `source` of its rows."""
        return [(self._piece.columns, self._piece.source)]

    def add_cuts(self, cuts: Cuts) -> None:
        self.add(self._scaling.rows(cuts))


class MasterRanks(Protocol):
    """`size` ranks that each hold one `MasterPiece`, and work at the same time.

    Their results stand end to end.
    """

    size: int

    def hold(self, dissection: Dissection, scaling: CutScaling) -> list[tuple[Ints, Ints]]:
        """Give each rank its piece, and return the `outline` of each."""

    def add(self, batches: Sequence[CutBatch], piece_of_block: Ints) -> None:
        """Give each piece the cuts of its blocks, with each block's in the order of the batches."""

    def descend(self, task: PieceTask, seconds: float) -> PieceSolution | None:
        """Run `MasterBarrier.descend` on every rank."""

    def centre(self, level: float, seconds: float) -> Floats | None:
        """Run `MasterBarrier.centre` on every rank."""

    def cut_duals(self) -> Floats | None:
        """Run `MasterBarrier.cut_duals` on every rank."""


class OneRank:
    """The `MasterRanks` of a master that is solved in one piece, in this process."""

    size = 1

    def hold(self, dissection: Dissection, scaling: CutScaling) -> list[tuple[Ints, Ints]]:
        self._piece = MasterPiece(dissection.piece(0), Alone(), scaling)
        self._width = len(scaling.place)
        return self._piece.outline()

    def add(self, batches: Sequence[CutBatch], piece_of_block: Ints) -> None:
        self._piece.add_cuts(gathered(batches, self._width))

    def descend(self, task: PieceTask, seconds: float) -> PieceSolution | None:
        return self._piece.descend(task, seconds)

    def centre(self, level: float, seconds: float) -> Floats | None:
        return self._piece.centre(level, seconds)

    def cut_duals(self) -> Floats | None:
        return self._piece.cut_duals()


class Pieces:
    """A master that is solved in pieces: it has cuts and tasks sent out, and joins the results."""

    def __init__(
        self, dissection: Dissection, piece_at: Ints, ranks: MasterRanks, scaling: CutScaling
    ) -> None:
        """Give the `ranks` their pieces. `piece_at` has each block's, in the master's order."""
        self._spanning, self._master_ranks = dissection.spanning, ranks
        self._waiting: list[CutBatch] = []
        self._sent: list[list[CutBatch]] = []
        self._block_place, self._piece_of_block = scaling.block_place, piece_at[scaling.block_place]
        outlines = ranks.hold(dissection, scaling)
        self._columns, self._source = map(np.concatenate, zip(*outlines, strict=True))
        self._width = int(self._columns.max()) + 1

    def add(self, batches: Sequence[CutBatch]) -> None:
        """Queue cuts, which the next `descend` has sent to the ranks that hold their blocks."""
        self._waiting += batches

    def descend(
        self, program: Program, start: Floats, accuracy: Accuracy, deadline: Deadline
    ) -> SolverResult | None:
        """Minimise `program` with all the cuts so far. The bound is certified."""
        if self._waiting:
            self._master_ranks.add(self._waiting, self._piece_of_block)
            self._sent, self._waiting = [*self._sent, self._waiting], []
        spanning, width = self._spanning, len(start)
        none, free = np.zeros(len(spanning)), np.full(len(spanning), np.inf)
        curvature = np.zeros(width) if program.quadratic is None else 2 * program.quadratic
        task = PieceTask(
            cost=np.r_[program.cost, none, none],
            curvature=np.r_[curvature, none, none],
            lower=np.r_[program.lower, program.row_lower[spanning], -free],
            upper=np.r_[program.upper, program.row_upper[spanning], free],
            start=np.r_[start, program.matrix[spanning] @ start, none],
            multipliers=np.arange(width + 2 * len(spanning)) >= width + len(spanning),
            accuracy=replace(accuracy, top=accuracy.top - program.offset),
        )
        found = self._master_ranks.descend(task, deadline.seconds)
        return None if found is None else self._certified(program, found)

    def cut_duals(self) -> Floats:
        """Return each cut's dual at the last `descend`, in the order of `add`."""
        blocks = [np.concatenate([own.block for own in batches]) for batches in self._sent]
        block = np.concatenate([np.empty(0, int), *blocks])
        turn = np.repeat(np.arange(len(blocks)), [len(own) for own in blocks])
        by_arrival = np.lexsort((self._block_place[block], turn, self._piece_of_block[block]))
        duals = np.empty(len(block))
        duals[by_arrival] = self._master_ranks.cut_duals()
        return duals

    def centre(self, level: float, deadline: Deadline) -> Floats | None:
        """Return a point near the last solve's central path that costs `level`, or None.

        `level` leaves out the program's constant offset.
        """
        if (parts := self._master_ranks.centre(level, deadline.seconds)) is None:
            return None
        return self._join_columns(parts)[: -2 * len(self._spanning) or None]

    def _certified(self, program: Program, found: PieceSolution) -> SolverResult:
        """Join the pieces' solutions, and prove a bound with the cuts dualised into the cost."""
        z, width = self._join_columns(found.z), len(program.cost)
        pull = np.bincount(self._columns, found.pull)
        own, lower = found.row_dual, self._source >= 0
        dual = np.zeros(len(program.row_lower))
        dual[self._spanning] = -z[len(z) - len(self._spanning) :]
        dual[self._source[lower]] += own[lower]
        dual[~self._source[~lower]] -= own[~lower]
        offset = program.offset + found.constant
        dualised = replace(program, cost=program.cost - pull[:width], offset=offset)
        solution = certify(dualised, z[:width].clip(program.lower, program.upper), dual)
        return replace(solution, row_dual=dual)

    def _join_columns(self, parts: Floats) -> Floats:
        joined = np.empty(self._width)
        joined[self._columns] = parts
        return joined
