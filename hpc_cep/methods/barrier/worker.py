"""One rank's part in a barrier solve: a run of blocks that are neighbours in the tree."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.block_duals import joined
from hpc_cep.decomposition.extensive import first_rows
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.methods.barrier.blocks import Setting, StackedBlocks, screens
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.runtime.master_ranks import RankPeers
from hpc_cep.runtime.services import Worker
from hpc_cep.solvers.barrier import certificates, warm
from hpc_cep.solvers.barrier.cholesky import Orderings
from hpc_cep.solvers.barrier.growth import carried, parts_of
from hpc_cep.solvers.barrier.linking import LinkingRows
from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual
from hpc_cep.solvers.barrier.path import CentralPath, Measures, own_objective, starting_point
from hpc_cep.solvers.barrier.presolve import Units
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.dissection import Piece
from hpc_cep.solvers.fronts import Alone
from hpc_cep.solvers.program import Program


@dataclass(frozen=True)
class BuiltBlocks:
    """The size of a rank's standard form, and its bearing on the linking variables."""

    variables: int
    rows: int
    link_counts: Ints
    links: Ints
    """The linking variables that the blocks use, end to end, with so many for each block."""
    implied_box: Floats
    """The lower and upper bounds on the linking variables that the rank's blocks imply."""
    may_grow: bool
    written: Ints
    """A column for each screened row that has been taken in, with its block and its number."""


class BarrierWorker:
    """One rank's blocks. After `build`, all ranks must get the same calls in the same order."""

    def __init__(self, worker: Worker, ranks: int, restriction: Restriction | None) -> None:
        self._peers = RankPeers(worker, ranks) if ranks > 1 else Alone()
        self._problem, self._restriction = worker.problem, restriction
        self._stacked: list[StackedBlocks] = []
        self._proof: tuple[Floats, Floats] | sparse.csr_array | None = None
        """The x and the row duals that gave the best bound, `_proven`, or their packed form."""
        self._proven = -np.inf
        self._near_optimum: PrimalDual | None = None
        self._earlier: list[PrimalDual] = []
        """Another program's last and early iterate, until a warm start has been made of them."""

    def build(
        self,
        blocks: Sequence[int],
        box: Floats,
        units: Units,
        written: Ints | None,
        deadline: Deadline,
    ) -> BuiltBlocks | None:
        """Presolve and analyse these blocks, and return their sizes, or None if out of time.

        `written` has screened rows to start with, as `BuiltBlocks` lists them. None stands for all.
        """
        setting, orderings = Setting(self._problem, self._restriction, box, units), Orderings()
        waiting, self._stacked = list[SubproblemData](), []
        for block in blocks:
            if deadline.passed():
                return None
            waiting.append(self._block(block, written))
            columns = sum(data.live.sum() for data in waiting)
            most = OPTIONS.screening.stack_columns if screens(waiting[0]) else OPTIONS.stack_columns
            if block == blocks[-1] or columns >= most:
                self._stacked.append(StackedBlocks(waiting, setting, orderings))
                waiting = []
        return self.built()

    def _block(self, block: int, written: Ints | None) -> SubproblemData:
        """Return a block with the screened rows that it starts with."""
        if written is None:
            return self._problem.subproblem_data(block)
        data = first_rows(self._problem.subproblem_data(block, NO_ROWS))
        own = written[1, (written[0] == block) & (written[1] < len(data.template.screened))]
        return data if len(data.template.written) else data.with_rows(own)

    def built(self) -> BuiltBlocks:
        """Return the sizes that the standard form has now."""
        stacks = [own.stack for own in self._stacked]
        written = [
            [np.full(len(rows), block), rows]
            for own in self._stacked
            for block, rows in zip(own.numbers, own.written, strict=True)
        ]
        return BuiltBlocks(
            variables=sum(len(stack.cost) for stack in stacks),
            rows=sum(len(stack.rhs) for stack in stacks),
            link_counts=np.concatenate([np.diff(stack.link_start) for stack in stacks]),
            links=np.concatenate([stack.links for stack in stacks]),
            implied_box=intersection([own.implied_box for own in self._stacked]),
            may_grow=any(own.screens for own in self._stacked),
            written=np.hstack(written),
        )

    def start(
        self,
        piece: Piece,
        start: PrimalDual | None,
        program: Program,
        spanning: Ints,
        is_warm: bool,
    ) -> Measures:
        """Set up the Newton system, and begin at a point that `iterate` gave, or else afresh."""
        linking = LinkingRows(program, piece, spanning, self._peers)
        system = NewtonSystem([own.stack for own in self._stacked], linking, self._peers)
        self._screens = bool(system.maxima(any(own.screens for own in self._stacked))[0])
        is_costly = system.solves_per_factorisation() > OPTIONS.costly_from
        self._usual = OPTIONS.costly_path if is_costly else OPTIONS.path
        point = starting_point(system, OPTIONS.path) if start is None else _loaded(system, start)
        self._path = CentralPath(system, point, OPTIONS.warm.path if is_warm else self._usual)
        self._near_optimum, self._earlier = None, []
        return self._path.measures

    def load_earlier(self, last: PrimalDual, early: PrimalDual) -> tuple[float, float]:
        """Take another program's iterates. Return the size of the change, and their objective."""
        system = self._path.system
        last, early = self._earlier = [_loaded(system, last), _loaded(system, early)]
        for point in self._earlier:
            warm.fit_to_bounds(system, point)
        change = warm.perturbation(system, last, early)
        return change, float(system.sums(own_objective(system, last))[0])

    def start_warm(self, complementarity: float) -> Measures:
        """Begin again, at a point with this complementarity from the iterates last loaded."""
        (last, early), self._earlier = self._earlier, []
        point = warm.point_at(self._path.system, last, early, complementarity)
        self._path = CentralPath(self._path.system, point, OPTIONS.warm.path)
        return self._path.measures

    def advance(self, deadline: Deadline) -> Measures | None:
        """Take one Newton step and return the residuals, or None if any rank is out of time."""
        before = self._path.measures
        if before.complementarity < OPTIONS.warm.usual_steps_from * abs(before.objective):
            self._path.options = self._usual
        if not self._path.advance(deadline, self._add_rows):
            return None
        if _is_far(before) and not _is_far(self._path.measures) and self._near_optimum is None:
            self._near_optimum = self._path.point.copy()
        return self._path.measures

    def _add_rows(self, point: PrimalDual) -> PrimalDual | None:
        """Have the blocks take in the screened rows that are due; see `path.RowAdder`."""
        if not self._screens:
            return None
        system, kept = self._path.system, self._near_optimum
        self._proof = self.block_duals()
        points = [point] if kept is None else [point, kept]
        parts = [parts_of(system, own) for own in points]
        products = [warm.complementarity(system, own) / self._path.count for own in points]
        system.segments.clear()  # which frees each stack as it is replaced
        pairs = zip(self._stacked, parts[0], strict=False)
        growths = [own.add_near_rows(part.x, part.y) for own, part in pairs]
        system.lay_out([own.stack for own in self._stacked])
        if not system.maxima(any(growths))[0]:
            return None
        point, *others = (
            carried(system, own, growths, mean) for own, mean in zip(parts, products, strict=True)
        )
        self._near_optimum = others[0] if others else None
        return point

    def fix_near_optimum(self, columns: Ints) -> bool:
        """Fix these linking variables at the iterate that was kept near the optimum, if one was."""
        if self._near_optimum is None:
            return False
        self._path.fix(self._near_optimum, columns)
        self._proof, self._proven = None, -np.inf
        return True

    def feasible_point(self, unit: float) -> tuple[Floats, Floats] | None:
        """Return the linking variables and this rank's block costs at a feasible point, if any."""
        if (found := certificates.feasible_point(self._path, unit)) is None:
            return None
        pairs = zip(self._stacked, self._path.system.segments, strict=True)
        violation = max(own.violation(found.x[at.variables], found.y) for own, at in pairs)
        if self._screens and self._path.system.maxima(violation)[0] > certificates.FEASIBLE_WITHIN:
            return None
        return found.y, found.costs

    def lower_bound(self) -> certificates.DualBound | None:
        """Return the Lagrangian bound near the iterate, with this rank's cuts, if it is finite."""
        if (found := certificates.lower_bound(self._path)) is None:
            return None
        if found[0].value > self._proven:
            self._proof, self._proven = (found[1].x, found[1].row_dual), found[0].value
        return found[0]

    def block_duals(self) -> sparse.csr_array | None:
        """Return the packed duals of this rank's blocks that gave the best bound, if any did."""
        if not isinstance(self._proof, tuple):
            return self._proof
        (x, row_dual), pairs = (
            self._proof,
            zip(self._stacked, self._path.system.segments, strict=True),
        )
        return joined([own.packed_duals(x[at.variables], row_dual[at.rows]) for own, at in pairs])

    def add_costs(self, extra: Floats) -> float:
        """Raise the linking variables' costs, and return the last complementarity."""
        self._path.add_costs(extra)
        return self._path.measures.complementarity

    def step_to_centre(self, complementarity: float, deadline: Deadline) -> bool:
        """Take a centring step, and say whether there was time for it."""
        return self._path.centre(complementarity, deadline, self._add_rows) is not None

    def proves_infeasible(self, unit: float) -> bool:
        """Say whether the duals give a Farkas proof of infeasibility. `unit` is the scale of x."""
        return certificates.proves_infeasible(self._path, unit)

    def linking_values(self) -> Floats:
        return self._path.point.y

    def iterate(self) -> PrimalDual:
        """Return the iterate, with the slacks and duals of the blocks' lower bounds first."""
        system, point = self._path.system, self._path.point
        slack, dual = point.slack.copy(), point.dual.copy()
        for own, saved in ((point.slack, slack), (point.dual, dual)):
            for by_stack, by_side in _bound_views(system, own, saved):
                by_side[:] = by_stack
        return PrimalDual(point.x, point.y, slack, dual, point.row_dual)


def _is_far(measures: Measures) -> bool:
    """Say whether an iterate is further from the optimum than the one that is kept for prices."""
    return measures.complementarity > OPTIONS.near_optimum * max(abs(measures.objective), 1.0)


def intersection(boxes: list[Floats]) -> Floats:
    """Intersect boxes, each of which is a row of lower and a row of upper bounds."""
    return np.array([np.max(boxes, axis=0)[0], np.min(boxes, axis=0)[1]])


def _loaded(system: NewtonSystem, saved: PrimalDual) -> PrimalDual:
    """Lay out a point that `iterate` gave. Linking rows that differ in number get no duals."""
    point = system.zeros()
    point.x[:], point.y[:] = saved.x, saved.y
    rows = slice(None if len(saved.row_dual) == len(point.row_dual) else system.equations.start)
    point.row_dual[rows] = saved.row_dual[rows]
    for own, given in ((point.slack, saved.slack), (point.dual, saved.dual)):
        if len(given) == len(own):
            own[system.sides] = given[system.sides]
        for by_stack, by_side in _bound_views(system, own, given):
            by_stack[:] = by_side
    return point


def _bound_views(
    system: NewtonSystem, by_stack: Floats, by_side: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield matching views of two arrays over the variables' bounds, for each stack of blocks.

    `by_stack` is ordered stack by stack. `by_side` has all lower bounds and then all upper ones.
    Each view has a row for the lower and one for the upper bounds, and a column for each variable.
    """
    sides = np.reshape(by_side[: system.sides.start], (2, -1))
    for own in system.segments:
        yield by_stack[own.bounds].reshape(2, -1), sides[:, own.variables]
