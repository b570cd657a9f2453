"""One rank's part in a barrier solve: a run of blocks that are neighbours in the tree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.block_duals import entries_of, joined
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.extensive import first_rows
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.methods.barrier import iterates
from hpc_cep.methods.barrier.blocks import Setting, StackedBlocks, screens
from hpc_cep.methods.barrier.iterates import SavedIterate, Scattered
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.runtime.held_duals import dual_shards
from hpc_cep.runtime.master_ranks import RankPeers
from hpc_cep.runtime.services import Shard, Worker
from hpc_cep.runtime.shards import held
from hpc_cep.runtime.waiting import busy_seconds
from hpc_cep.solvers.barrier import certificates, warm
from hpc_cep.solvers.barrier.cholesky import Orderings
from hpc_cep.solvers.barrier.growth import carried, parts_of
from hpc_cep.solvers.barrier.linking import DissectedProgram, LinkingRows
from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual
from hpc_cep.solvers.barrier.path import CentralPath, Measures, own_objective, starting_point
from hpc_cep.solvers.barrier.presolve import Units
from hpc_cep.solvers.clock import Deadline, work_done
from hpc_cep.solvers.fronts import Alone


@dataclass(frozen=True)
class BuiltBlocks:
    """The bearing that some blocks' standard form has on the linking variables."""

    link_counts: Ints
    links: Ints
    """Those that the blocks use beside the root's, end to end, with so many for each block."""
    narrowed: Ints
    implied: Floats
    """Those whose bounds the blocks narrow, which may repeat, and their lower and upper bounds."""
    may_grow: bool

    @classmethod
    def joined(cls, parts: Sequence["BuiltBlocks | None"]) -> "BuiltBlocks | None":
        """Combine consecutive blocks, unless any have not been built."""
        if len(built := [own for own in parts if own is not None]) < len(parts):
            return None
        arrays = zip(*((b.link_counts, b.links, b.narrowed, b.implied) for b in built), strict=True)
        link_counts, links, narrowed, implied = map(np.hstack, arrays)
        return cls(link_counts, links, narrowed, implied, any(own.may_grow for own in built))


class BarrierWorker:
    """One rank's blocks. All ranks must get the same calls in the same order."""

    def __init__(
        self, worker: Worker, order: Ints, starts: Ints, restriction: Restriction | None
    ) -> None:
        """Take the run of the blocks in `order` that begins at this rank's entry of `starts`."""
        self._peers = RankPeers(worker, len(starts) - 1) if len(starts) > 2 else Alone()
        self._worker, self._problem, self._restriction = worker, worker.problem, restriction
        self._blocks: list[int] = order[starts[worker.rank] : starts[worker.rank + 1]].tolist()
        self._stacked: list[StackedBlocks] = []
        self._proof: tuple[Floats, Floats] | sparse.csr_array | None = None
        """The x and the row duals that gave the best bound, `_proven`, or their packed form."""
        self._proven, self._load = -np.inf, np.zeros(2)
        self._near_optimum: PrimalDual | None = None
        self._earlier: list[PrimalDual] = []
        """Another program's last and early iterate, until a warm start has been made of them."""

    def build(
        self,
        box: Floats,
        units: Units,
        border: int,
        screened: bool,
        like: int | None,
        deadline: Deadline,
    ) -> BuiltBlocks | None:
        """Presolve and analyse the blocks, or return None if out of time.

        If rows are `screened`, they start with those in the shards of the iterate numbered `like`.
        The first `border` linking variables are the root's.
        """
        setting, orderings = Setting(self._problem, self._restriction, box, units), Orderings()
        waiting, self._stacked, self._cost_unit = list[SubproblemData](), [], units.cost
        shards = {} if like is None else held(self._worker, like)
        for block in self._blocks:
            if deadline.passed():
                return None
            written = shards[block]["written"] if shards else NO_ROWS
            waiting.append(self._block(block, written if screened else None))
            columns = sum(data.live.sum() for data in waiting)
            most = OPTIONS.screening.stack_columns if screens(waiting[0]) else OPTIONS.stack_columns
            if block == self._blocks[-1] or columns >= most:
                self._stacked.append(StackedBlocks(waiting, setting, orderings))
                waiting = []
        return BuiltBlocks.joined([_built(own, border) for own in self._stacked])

    def _block(self, block: int, written: Ints | None) -> SubproblemData:
        """Return a block with the screened rows that it starts with. None stands for all."""
        if written is None:
            return self._problem.subproblem_data(block)
        data = first_rows(self._problem.subproblem_data(block, NO_ROWS))
        own = written[written < len(data.template.screened)]
        return data if len(data.template.written) else data.with_rows(own)

    def sizes(self) -> Ints:
        """Return the number of variables and of rows that each block's standard form has now."""
        starts = (np.c_[own.stack.column_start, own.stack.row_start] for own in self._stacked)
        return np.vstack([np.diff(own, axis=0) for own in starts])

    def fits(self, number: int) -> bool:
        """Say whether the shards of the iterate with this number have the blocks' sizes."""
        sizes = [(len(own["x"]), len(own["row_dual"])) for own in self._shards(number)]
        return np.array_equal(sizes, self.sizes())

    def _shards(self, number: int) -> list[Shard]:
        return [held(self._worker, number)[block] for block in self._blocks]

    def _loaded(self, system: NewtonSystem, saved: SavedIterate) -> PrimalDual:
        return saved.loaded(system, self._shards(saved.number), self._places)

    def start(self, whole: DissectedProgram, saved: SavedIterate | None, is_warm: bool) -> Measures:
        """Set up this rank's part of the Newton system, and begin at an iterate or else afresh."""
        vars(self).pop("_path", None)  # which frees its arrays before the new ones are made
        linking = LinkingRows(whole.part(self._worker.rank), self._peers)
        self._places = whole.places(linking)
        system = NewtonSystem([own.stack for own in self._stacked], linking, self._peers)
        self._screens = bool(system.maxima(any(own.screens for own in self._stacked))[0])
        is_costly = system.solves_per_factorisation() > OPTIONS.costly_from
        self._usual = OPTIONS.costly_path if is_costly else OPTIONS.path
        point = (
            starting_point(system, OPTIONS.path) if saved is None else self._loaded(system, saved)
        )
        self._path = CentralPath(system, point, OPTIONS.warm.path if is_warm else self._usual)
        self._near_optimum, self._earlier = None, []
        return self._path.measures

    def load_earlier(self, *saved: SavedIterate) -> tuple[float, float]:
        """Take another program's last and early iterate.

        Return the size of the change between the programs, and the objective of the first.
        """
        system = self._path.system
        last, early = self._earlier = [self._loaded(system, own) for own in saved]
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
        self._load -= busy_seconds(), work_done()
        in_time = self._path.advance(deadline, self._add_rows)
        self._load += busy_seconds(), work_done()
        if not in_time:
            return None
        if _is_far(before) and not _is_far(self._path.measures) and self._near_optimum is None:
            self._near_optimum = self._path.point.copy()
        return self._path.measures

    def load(self) -> Floats:
        """Return a row with the busy seconds and the counted work of the steps since last asked."""
        load, self._load = self._load, np.zeros(2)
        return load[None]

    def _add_rows(self, point: PrimalDual) -> PrimalDual | None:
        """Have the blocks take in the screened rows that are due; see `path.RowAdder`."""
        if not self._screens:
            return None
        system, kept = self._path.system, self._near_optimum
        self._proof = self.block_duals()
        points = [point] if kept is None else [point, kept]
        parts = [parts_of(system, own) for own in points]
        products = [warm.complementarity(system, own) / self._path.count for own in points]
        on_links = [point.y[own.links] for own in system.segments]
        system.segments.clear()  # which frees each stack as it is replaced
        each = zip(self._stacked, parts[0], on_links, strict=False)
        growths = [own.add_near_rows(part.x, y) for own, part, y in each]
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

    def feasible_point(self, unit: float) -> Scattered:
        """Return this rank's entries of `y` and the blocks' `costs` at a feasible point, if any."""
        if (found := certificates.feasible_point(self._path, unit)) is None:
            return {}
        pairs = zip(self._stacked, self._path.system.segments, strict=True)
        violation = max(
            own.violation(found.x[at.variables], found.y[at.links]) for own, at in pairs
        )
        if self._screens and self._path.system.maxima(violation)[0] > certificates.FEASIBLE_WITHIN:
            return {}
        return self._owned(found.y) | {"costs": (np.array(self._blocks), found.costs)}

    def lower_bound(self) -> float:
        """Return the Lagrangian bound near the iterate, which may be −∞, and keep its cuts."""
        if (found := certificates.lower_bound(self._path)) is None:
            return -np.inf
        self._planes = found[0].planes
        if found[0].value > self._proven:
            self._proof, self._proven = (found[1].x, found[1].row_dual), found[0].value
        return found[0].value

    def cuts(self) -> Cuts:
        """Return the cuts of the last finite `lower_bound`, for the blocks that have weight."""
        own, blocks, weight = self._planes, np.array(self._blocks), self._problem.weight
        counted = weight[blocks] > 0
        weight = np.where(counted, weight[blocks], 1.0)
        units = np.concatenate([stacked.slope_units for stacked in self._stacked])
        entries = own.slope * units / weight.repeat(np.diff(own.start)), own.links, own.start
        slope = sparse.csr_array(entries, (len(blocks), self._problem.width))
        cuts = Cuts(blocks, own.intercept * self._cost_unit / weight, slope, np.zeros_like(counted))
        cuts = cuts.take(counted)
        cuts.slope.eliminate_zeros()
        return cuts

    def held_duals(self) -> dict[int, Shard]:
        """Return the `block_duals` as shards, by block."""
        if (duals := self.block_duals()) is None:
            return {}
        return dual_shards({block: entries_of(duals, at) for at, block in enumerate(self._blocks)})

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

    def linking_values(self) -> Scattered:
        """Return this rank's entries of the iterate's `y`."""
        return self._owned(self._path.point.y)

    def _owned(self, y: Floats) -> Scattered:
        part = self._path.system.linking.part
        return {"y": (part.columns[part.owned], y[part.owned])}

    def linking_entries(self, kind: DTypeLike) -> Scattered:
        """Return this rank's entries in the linking part of the iterate."""
        return iterates.linking_entries(self._path.system, self._path.point, self._places, kind)

    def block_shards(self, kind: DTypeLike) -> dict[int, Shard]:
        """Return a copy of each block's part of the iterate."""
        written = [rows for own in self._stacked for rows in own.written]
        shards = iterates.block_shards(self._path.system, self._path.point, written, kind)
        return dict(zip(self._blocks, shards, strict=True))


def _built(own: StackedBlocks, border: int) -> BuiltBlocks:
    """Return the bearing of one stack's blocks on the linking variables."""
    beyond = own.stack.links >= border
    counts = np.diff(np.r_[0, beyond.cumsum()][own.stack.link_start])
    return BuiltBlocks(counts, own.stack.links[beyond], *own.implied, own.screens)


def _is_far(measures: Measures) -> bool:
    """Say whether an iterate is further from the optimum than the one that is kept for prices."""
    return measures.complementarity > OPTIONS.near_optimum * max(abs(measures.objective), 1.0)
