"""One barrier solve over all ranks, as the root rank steers it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Concatenate

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.block_duals import joined
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.plan_tree import plan_tree
from hpc_cep.decomposition.points import barrier_units
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.methods.barrier.worker import BarrierWorker, BuiltBlocks, intersection
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.services import P, R, Ranks, Remote
from hpc_cep.solvers.barrier.linking import elimination_tree, scaled_program, with_implied_values
from hpc_cep.solvers.barrier.newton import PrimalDual
from hpc_cep.solvers.barrier.path import Measures
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program


@dataclass(frozen=True)
class FeasiblePlan:
    """A point, and what each block can be operated for there, weighted as in the objective."""

    point: Floats
    weighted_costs: Floats


@dataclass(frozen=True)
class CertifiedBound:
    """A proven lower bound within the box, and the cut for each block that it is made of.

    The cuts are weighted as in the objective. They hold only where the box's fixed values do.
    """

    value: float
    weighted_cuts: Cuts


class DistributedSolve:
    """A barrier solve of the continuous relaxation within `box`. Call `build`, and then `start`."""

    worker_type: ClassVar[type[BarrierWorker]] = BarrierWorker
    screens: ClassVar[bool] = True
    """Whether screened rows are taken in as `advance` comes near them, and not all at the start."""

    def __init__(self, comm: Ranks, problem: DecomposedProgram, box: Box | Restriction) -> None:
        """Deal the blocks to the ranks in the scenario tree's order, and fix what `box` implies."""
        self._comm, self._problem, self.units = comm, problem, barrier_units(problem)
        self._restriction = box if isinstance(box, Restriction) else None
        self.ranks = min(comm.size, problem.blocks)
        self._plan, self._order = plan_tree(problem)
        self._place = np.argsort(self._order)
        self._rank_in_order = np.arange(problem.blocks) * self.ranks // problem.blocks
        self.rank_of_block = self._rank_in_order[self._place]
        boxed = replace(problem.condensed.program, lower=box.lower, upper=box.upper)
        self._program = with_implied_values(boxed)
        self._workers = [Remote[BarrierWorker](rank, "barrier") for rank in range(self.ranks)]
        self._built: list[BuiltBlocks] = []
        self.may_grow = False
        """Whether some screened rows are left out of the blocks."""
        self.steer: Callable[[Program], Program] = lambda master: master
        """May change the master's costs and add rows at each `start`. Bounds are then its own."""

    def build(self, deadline: Deadline, like: State | None = None) -> bool:
        """Have each rank presolve its blocks, and say whether there was time for that.

        They start with the screened rows of the iterate that they are to be `like`, if any.
        """
        written = (like or {}).get("written", np.empty((2, 0), int)) if self.screens else None
        own = self.ranks, self._restriction
        self._comm.call([worker.create(self.worker_type, *own) for worker in self._workers])
        runs = np.split(self._order, np.searchsorted(self._rank_in_order, range(1, self.ranks)))
        before = None
        while self._program is not before:  # what the blocks imply may fix more of their links
            before, box = self._program, np.array([self._program.lower, self._program.upper])
            calls = [
                worker.call(BarrierWorker.build, run.tolist(), box, self.units, written, deadline)
                for worker, run in zip(self._workers, runs, strict=True)
            ]
            self._built = [built for built in self._comm.call(calls) if built is not None]
            if len(self._built) < self.ranks:
                return False
            implied = intersection([built.implied_box for built in self._built])
            self._program = with_implied_values(before, implied)
        self.may_grow = any(built.may_grow for built in self._built)
        return True

    def fits(self, saved: State) -> bool:
        """Say whether a saved iterate has this standard form's sizes. Any such one will do."""
        sizes = sum(b.variables for b in self._built), sum(b.rows for b in self._built)
        if np.any(saved.get("substituted", 0)) != bool(self._problem.condensed.substituted):
            return False  # an earlier release kept a calendar's equations
        return "x" in saved and (len(saved["x"]), len(saved["row_dual"])) == sizes

    def start(self, saved: State | None, is_warm: bool = False) -> Measures | None:
        """Begin at an iterate that `state` gave on any number of ranks, or else afresh.

        Return its residuals, or None if a front of linking variables is too wide. If `is_warm`,
        the iterate belongs to a solve that had a warm start.
        """
        program, plan = scaled_program(self.steer(self._program), self.units), self._plan
        touches, groups = self._link_pattern(), self._problem.condensed.groups
        tree = elimination_tree(program, plan, touches, self._rank_in_order, groups)
        if tree.widest_front + plan.border + plan.path_columns.max() > OPTIONS.widest_front:
            return None
        starts = [None] * self.ranks if saved is None else self._split_by_rank(saved)
        calls = [
            worker.call(BarrierWorker.start, piece, own, program, tree.spanning, is_warm)
            for worker, piece, own in zip(self._workers, tree.pieces, starts, strict=True)
        ]
        return self._comm.call(calls)[0]

    def load_earlier(self, last: State, early: State) -> tuple[float, float]:
        """Give the ranks two iterates of another program that `fits`, once this one has started.

        Return how much the change between the programs is worth, and the `last` one's objective.
        `start_warm` or `start` must follow.
        """
        shares = zip(self._workers, *map(self._split_by_rank, (last, early)), strict=True)
        return self._comm.call([w.call(BarrierWorker.load_earlier, a, b) for w, a, b in shares])[0]

    def start_warm(self, complementarity: float) -> Measures:
        """Begin again, at a point with this complementarity from the iterates last loaded."""
        return self._everywhere(BarrierWorker.start_warm, complementarity)[0]

    def advance(self, deadline: Deadline) -> Measures | None:
        """Take one Newton step on all ranks and return the residuals, or None if out of time."""
        return self._everywhere(BarrierWorker.advance, deadline)[0]

    def fix_first_stage(self) -> bool:
        """Go back to any iterate that was kept near the optimum, and fix its first stage."""
        return self._everywhere(BarrierWorker.fix_near_optimum, self._problem.plan)[0]

    def plan(self) -> FeasiblePlan | None:
        """Return a feasible point close to the iterate, if one is found."""
        found = self._everywhere(BarrierWorker.feasible_point, self.units.variable)
        if not (plans := [own for own in found if own is not None]):
            return None
        costs = np.concatenate([own for _, own in plans])[self._place]
        point = self._problem.condensed.completion @ (plans[0][0] * self.units.linking)
        return FeasiblePlan(point, costs * self.units.cost)

    def bound(self) -> CertifiedBound | None:
        """Return the Lagrangian bound of duals close to the iterate's, if it is finite."""
        found = [own for own in self._everywhere(BarrierWorker.lower_bound) if own is not None]
        if not found:
            return None
        problem, units, planes = self._problem, self.units, [own.planes for own in found]
        parts = [
            sparse.csr_array(
                (own.slope * units.cost / units.linking[own.links], own.links, own.start),
                shape=(len(own.intercept), problem.width),
            )
            for own in planes
        ]
        cuts = Cuts(
            block=np.arange(problem.blocks),
            intercept=np.concatenate([own.intercept for own in planes])[self._place] * units.cost,
            slope=sparse.vstack(parts, format="csr")[self._place],
            is_feasibility=np.zeros(problem.blocks, bool),
        )
        return CertifiedBound(found[0].value * units.cost, cuts)

    def block_duals(self) -> sparse.csr_array | None:
        """Return every block's packed dual behind the best `bound`, if there has been one."""
        parts = [own for own in self._everywhere(BarrierWorker.block_duals) if own is not None]
        return joined(parts)[self._place] if parts else None

    def add_costs(self, extra: Floats) -> tuple[Floats, float]:
        """Raise the master's costs; return the iterate's point and its scaled complementarity.

        Only `centre` and `fix_first_stage` may follow, and bounds are no longer the run's.
        """
        scaled = extra * self.units.linking / self.units.cost
        complementarity = self._everywhere(BarrierWorker.add_costs, scaled)[0]
        return self.point(), complementarity

    def centre(self, complementarity: float, deadline: Deadline) -> Floats | None:
        """Step towards the central point with this scaled complementarity, if there is time.

        Return the point that is reached, which need not be feasible.
        """
        in_time = self._everywhere(BarrierWorker.step_to_centre, complementarity, deadline)[0]
        return self.point() if in_time else None

    def proves_infeasible(self) -> bool:
        """Say whether arithmetic confirms that the box has no feasible point."""
        return bool(self._everywhere(BarrierWorker.proves_infeasible, self.units.variable)[0])

    def state(self) -> State:
        """Return the iterate in the tree's order of the blocks, whatever the number of ranks."""
        if self.may_grow:
            self._built = self._everywhere(BarrierWorker.built)
        parts: list[PrimalDual] = self._everywhere(BarrierWorker.iterate)
        pairs, first = list(zip(parts, self._built, strict=True)), self._built[0]
        state = {
            "x": np.concatenate([part.x for part in parts]),
            "y": parts[0].y.copy(),
            "substituted": np.array([self._problem.condensed.substituted]),
            "row_dual": np.concatenate([part.row_dual[: own.rows] for part, own in pairs]),
            "linking_row_dual": parts[0].row_dual[first.rows :].copy(),
        }
        if self.may_grow:
            state["written"] = np.hstack([own.written for own in self._built])
        for name in ("slack", "dual"):
            sides = [getattr(p, name)[: 2 * own.variables].reshape(2, -1) for p, own in pairs]
            state[name] = np.hstack(sides)
            state[f"linking_{name}"] = getattr(parts[0], name)[2 * first.variables :].copy()
        return read_only(state)

    def point(self) -> Floats:
        """Return the iterate's linking variables, which need not be feasible."""
        y = self._comm.call([self._workers[0].call(BarrierWorker.linking_values)])[0]
        return y * self.units.linking

    def close(self) -> None:
        """Free the ranks' memory."""
        self._comm.call([worker.remove() for worker in self._workers])

    def _link_pattern(self) -> sparse.csr_array:
        """Return a 1 for each block, in the tree's order, and its variables but the root's."""
        problem, links = self._problem, np.concatenate([built.links for built in self._built])
        counts = np.concatenate([built.link_counts for built in self._built])
        block = np.repeat(np.arange(problem.blocks), counts)
        beyond = links >= self._plan.border
        entries = np.ones(beyond.sum()), (block[beyond], links[beyond])
        return sparse.csr_array(entries, (problem.blocks, problem.width))

    def _split_by_rank(self, saved: State) -> list[PrimalDual]:
        """Return each rank's part of an iterate that `state` gave."""
        variables, rows = (
            [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
            for sizes in ([b.variables for b in self._built], [b.rows for b in self._built])
        )
        return [
            PrimalDual(
                x=saved["x"][own],
                y=saved["y"],
                slack=np.r_[saved["slack"][:, own].ravel(), saved["linking_slack"]],
                dual=np.r_[saved["dual"][:, own].ravel(), saved["linking_dual"]],
                row_dual=np.r_[saved["row_dual"][own_rows], saved["linking_row_dual"]],
            )
            for own, own_rows in zip(variables, rows, strict=True)
        ]

    def _everywhere(
        self,
        method: Callable[Concatenate[BarrierWorker, P], R],
        *arguments: P.args,
        **more: P.kwargs,
    ) -> list[R]:
        """Call a method of every rank's worker, all at once."""
        return self._comm.call([own.call(method, *arguments, **more) for own in self._workers])


def read_only(state: State) -> State:
    """Make the arrays of a state read-only, so that a checkpoint needs no copy of them."""
    for values in state.values():
        values.flags.writeable = False
    return state
