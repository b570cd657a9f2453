"""One barrier solve over all ranks, as the root rank steers it.

Every call is the same for all ranks, and their answers are combined on the way back. So the root
rank's work does not grow with their number.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Concatenate, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.plan_tree import plan_tree
from hpc_cep.decomposition.points import barrier_units
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.methods.barrier import iterates
from hpc_cep.methods.barrier.iterates import SavedIterate, Scattered
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.methods.barrier.worker import BarrierWorker, BuiltBlocks
from hpc_cep.runtime.held_cuts import HeldCuts
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.services import Combine, P, R, Ranks, Remote, first
from hpc_cep.runtime.shards import Sharded
from hpc_cep.solvers.barrier.linking import DissectedProgram, scaled_program, with_implied_values
from hpc_cep.solvers.barrier.path import Measures
from hpc_cep.solvers.barrier.presolve import narrow
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program

W = TypeVar("W", bound=BarrierWorker)
_WORKERS = Remote[BarrierWorker](0, "barrier")


@dataclass(frozen=True)
class FeasiblePlan:
    """A point, and what each block can be operated for there, weighted as in the objective."""

    point: Floats
    weighted_costs: Floats


class DistributedSolve:
    """A barrier solve of the continuous relaxation within `box`. Call `build`, and then `start`."""

    worker_type: ClassVar[type[BarrierWorker]] = BarrierWorker
    screens: ClassVar[bool] = True
    """Whether screened rows are taken in as `advance` comes near them, and not all at the start."""

    def __init__(
        self,
        comm: Ranks,
        problem: DecomposedProgram,
        box: Box | Restriction,
        starts: Ints | None = None,
    ) -> None:
        """Deal the blocks to the ranks in the scenario tree's order, and fix what `box` implies.

        Each rank gets those between two of the `starts`. By default, all get about as many.
        """
        self._comm, self._problem, self.units = comm, problem, barrier_units(problem)
        self._restriction = box if isinstance(box, Restriction) else None
        self.ranks = min(comm.size, problem.blocks)
        self._plan, self._order = plan_tree(problem)
        self._place = np.argsort(self._order)
        even = -(-np.arange(self.ranks + 1) * problem.blocks // self.ranks)
        self.starts = even if starts is None else starts
        self._rank_in_order = np.arange(self.ranks).repeat(np.diff(self.starts))
        self.rank_of_block = self._rank_in_order[self._place]
        boxed = replace(problem.condensed.program, lower=box.lower, upper=box.upper)
        self._program = with_implied_values(boxed)
        self.may_grow = False
        """Whether some screened rows are left out of the blocks."""
        self.steer: Callable[[Program], Program] = lambda master: master
        """May change the master's costs and add rows at each `start`. Bounds are then its own."""

    def build(self, deadline: Deadline, like: State | None = None) -> bool:
        """Have each rank presolve its blocks, and say whether there was time for that.

        They start with the screened rows of the iterate that they are to be `like`, if any.
        """
        create = _WORKERS.create(self.worker_type, self._order, self.starts, self._restriction)
        self._comm.reduce(self.ranks, create, first)
        like = self._on_their_ranks(like or {}, is_built=False) if self.screens else {}
        given = self._plan.border, self.screens, like["blocks"].number if like else None, deadline
        before = None
        while self._program is not before:  # what the blocks imply may fix more of their links
            before, box = self._program, np.array([self._program.lower, self._program.upper])
            built = self._combined(BuiltBlocks.joined, BarrierWorker.build, box, self.units, *given)
            if built is None:
                return False
            narrow(box[0], box[1], built.narrowed, built.implied)
            self._program, self.may_grow = with_implied_values(before, box), built.may_grow
            ends = np.r_[0, built.link_counts.cumsum()]
            entries = np.ones(len(built.links), bool), built.links, ends
            self._touches = sparse.csr_array(entries, (len(self._order), self._problem.width))
            """By block in the tree's order, the variables that it uses beside the root's."""
        return True

    def fitted(self, saved: State) -> State:
        """Return a saved iterate, ready to start from, or nothing if it has other sizes.

        Any iterate with this standard form's sizes will do.
        """
        if np.any(saved.get("substituted", 0)) != bool(self._problem.condensed.substituted):
            return {}  # an earlier release kept a calendar's equations
        if not (own := self._on_their_ranks(saved, is_built=True)):
            return {}
        fits: bool = self._combined(all, BarrierWorker.fits, own["blocks"].number)
        return own if fits else {}

    def _on_their_ranks(self, saved: State, is_built: bool) -> State:
        """Move an iterate's shards to their blocks' ranks, or return nothing if it has others."""
        if iterates.is_whole(saved):
            sizes = self._combined(np.vstack, BarrierWorker.sizes) if is_built else None
            saved = iterates.sharded(saved, self._comm.shards, self._order, sizes)
        if len(saved.get("blocks", ())) != self._problem.blocks:
            return {}
        saved["blocks"].move(self.rank_of_block)
        return saved

    def start(self, saved: State | None, is_warm: bool = False) -> Measures | None:
        """Begin at an iterate that has been `fitted`, or else afresh.

        Return its residuals, or None if a front of linking variables is too wide. If `is_warm`,
        the iterate belongs to a solve that had a warm start.
        """
        program, plan = scaled_program(self.steer(self._program), self.units), self._plan
        groups = self._problem.condensed.groups
        whole = DissectedProgram.of(program, plan, self._touches, self._rank_in_order, groups)
        if whole.tree.widest_front + plan.border + plan.path_columns.max() > OPTIONS.widest_front:
            return None
        iterate = SavedIterate.of(saved) if saved else None
        return self._on_all(BarrierWorker.start, whole, iterate, is_warm)

    def load_earlier(self, last: State, early: State) -> tuple[float, float]:
        """Give the ranks two `fitted` iterates of another program, once this one has started.

        Return how much the change between the programs is worth, and the `last` one's objective.
        `start_warm` or `start` must follow.
        """
        return self._on_all(BarrierWorker.load_earlier, *map(SavedIterate.of, (last, early)))

    def start_warm(self, complementarity: float) -> Measures:
        """Begin again, at a point with this complementarity from the iterates last loaded."""
        return self._on_all(BarrierWorker.start_warm, complementarity)

    def advance(self, deadline: Deadline) -> Measures | None:
        """Take one Newton step on all ranks and return the residuals, or None if out of time."""
        return self._on_all(BarrierWorker.advance, deadline)

    def loads(self) -> Floats:
        """Return each rank's busy seconds and counted work in the steps since the last call."""
        return self._combined(np.vstack, BarrierWorker.load)

    def fix_first_stage(self) -> bool:
        """Go back to any iterate that was kept near the optimum, and fix its first stage."""
        return self._on_all(BarrierWorker.fix_near_optimum, self._problem.plan)

    def plan(self) -> FeasiblePlan | None:
        """Return a feasible point close to the iterate, if one is found."""
        if not (found := self._gathered(BarrierWorker.feasible_point, self.units.variable)):
            return None
        return FeasiblePlan(self._completed(found["y"]), found["costs"] * self.units.cost)

    def bound(self) -> float:
        """Return the Lagrangian bound of duals close to the iterate's, which may be −∞."""
        return self._on_all(BarrierWorker.lower_bound) * self.units.cost

    def cuts(self) -> HeldCuts:
        """Return the blocks' cuts that the last `bound`, which must be finite, is made of.

        They stay on their ranks, and lack the scenarios' probabilities, which a master applies
        itself. They hold only where the box's fixed values do.
        """
        call = _WORKERS.call(BarrierWorker.cuts)
        return HeldCuts.make(self._comm, self.ranks, call, self._problem.width)

    def block_duals(self) -> Sharded | None:
        """Return every block's packed dual behind the best `bound`, if there has been one."""
        duals = self._comm.shards.make(self.ranks, _WORKERS.call(BarrierWorker.held_duals))
        return duals if len(duals) else None

    def add_costs(self, extra: Floats) -> tuple[Floats, float]:
        """Raise the master's costs; return the iterate's point and its scaled complementarity.

        Only `centre` and `fix_first_stage` may follow, and bounds are no longer the run's.
        """
        scaled = extra * self.units.linking / self.units.cost
        complementarity = self._on_all(BarrierWorker.add_costs, scaled)
        return self.point(), complementarity

    def centre(self, complementarity: float, deadline: Deadline) -> Floats | None:
        """Step towards the central point with this scaled complementarity, if there is time.

        Return the point that is reached, which need not be feasible.
        """
        in_time = self._on_all(BarrierWorker.step_to_centre, complementarity, deadline)
        return self.point() if in_time else None

    def proves_infeasible(self) -> bool:
        """Say whether arithmetic confirms that the box has no feasible point."""
        return bool(self._on_all(BarrierWorker.proves_infeasible, self.units.variable))

    def state(self, kind: DTypeLike = float) -> State:
        """Return the iterate as `iterates` describes it, in numbers of this `kind`."""
        linking = self._gathered(BarrierWorker.linking_entries, kind)
        for values in linking.values():
            values.flags.writeable = False  # so that a checkpoint needs no copy
        blocks = self._comm.shards.make(self.ranks, _WORKERS.call(BarrierWorker.block_shards, kind))
        substituted = np.array([self._problem.condensed.substituted])
        return {"blocks": blocks, "substituted": substituted, **linking}

    def point(self) -> Floats:
        """Return the iterate's point, which need not be feasible."""
        return self._completed(self._gathered(BarrierWorker.linking_values)["y"])

    def _completed(self, y: Floats) -> Floats:
        """Return the point of the scaled y, with the variables that the method substitutes out."""
        return np.asarray(self._problem.condensed.completion @ (y * self.units.linking))

    def close(self) -> None:
        """Free the ranks' memory."""
        self._comm.reduce(self.ranks, _WORKERS.remove(), first)

    def _combined(
        self,
        combine: Combine[R],
        method: Callable[Concatenate[W, P], R],
        *arguments: P.args,
        **more: P.kwargs,
    ) -> R:
        """Call a method of every rank's worker, all at once, and combine the results."""
        call = Remote[W](0, _WORKERS.name).call(method, *arguments, **more)
        return self._comm.reduce(self.ranks, call, combine)

    def _on_all(
        self, method: Callable[Concatenate[W, P], R], *arguments: P.args, **more: P.kwargs
    ) -> R:
        """Call a method of every rank's worker, and return the result, which they all share."""
        return self._combined(first, method, *arguments, **more)

    def _gathered(
        self, method: Callable[Concatenate[W, P], Scattered], *arguments: P.args, **more: P.kwargs
    ) -> dict[str, Floats]:
        """Call a method of every rank's worker, and return the arrays that their entries make."""
        entries = self._combined(iterates.joined_entries, method, *arguments, **more)
        return iterates.whole_arrays(entries)
