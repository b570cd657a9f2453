"""Directions by the barrier method, with the cost as a constraint.

Integer variables are either relaxed, which gives bounds, or fixed as in the run, which gives plans.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite

import numpy as np

from hpc_cep.arrays import Ints
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.methods.alternatives.options import OPTIONS
from hpc_cep.methods.alternatives.paths import Certificates, DirectedSolve, Position
from hpc_cep.methods.alternatives.ranges import RangeContext
from hpc_cep.methods.barrier.hub import assess_plan
from hpc_cep.runtime.held_cuts import HeldCuts
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.services import R, Remote


@dataclass
class _Progress:
    """A path's direction and iterations, its least gap, and its own best value and bound.

    With integer variables, those two hold only for the relaxation or restriction that it solves.
    """

    direction: int = -1
    steps: int = 0
    idle_iterations: int = 0
    least_gap: float = inf
    value: float = inf
    bound: float = -inf

    def count(self, gap: float) -> bool:
        """Count an iteration that has this gap, and say whether the path is stuck."""
        self.steps, self.idle_iterations = self.steps + 1, self.idle_iterations + 1
        if gap < 0.9 * self.least_gap:
            self.least_gap, self.idle_iterations = gap, 0
        return self.idle_iterations > OPTIONS.patience or not isfinite(gap)


class BarrierSearch:
    """Takes one Newton step in each iteration: to the centre, and then in each direction.

    If `side_by_side`, each rank has all the blocks and a direction of its own. Otherwise the ranks
    share the blocks, and take one direction after another. If `fixed`, all integer variables keep
    their values in the run's own plan.
    """

    def __init__(
        self, context: RangeContext, state: State, side_by_side: bool, fixed: bool = False
    ) -> None:
        self._context, self._side_by_side, self._fixed = context, side_by_side, fixed
        problem, question = context.problem, context.ranges.question
        self._commitment = question.start.commitment if fixed and question.start else None
        self._box: Box | Restriction = Box(problem.master.lower, problem.master.upper)
        if fixed:
            best = np.pad(question.best, (0, len(problem.linking_variables))).round()
            point = best if question.start is None else question.start.point
            self._box = Restriction.of_integers(problem, point, self._commitment)
        self._centre: State = state.get("centre", {})
        self._iterates: dict[str, State] = dict(state.get("iterates", {}))
        """The saved iterates that no solve has taken up yet, by direction. -1 is to the centre."""
        self._solves: list[Remote[DirectedSolve]] = []
        self._paths: dict[int, _Progress] = {}
        """By rank, the path that its solve is on."""

    def state(self) -> State:
        pairs = zip(self._paths.values(), self._saved(list(self._paths)), strict=True)
        iterates = self._iterates | {str(path.direction): own for path, own in pairs if own}
        return {"centre": self._centre, "iterates": iterates}

    def _saved(self, ranks: list[int]) -> list[State]:
        """Return the iterate of each of these ranks' solves. Its blocks stay where they are."""
        comm = self._context.comm
        if not self._side_by_side:
            return comm.call([self._solves[rank].call(DirectedSolve.saved) for rank in ranks])
        return [
            own and own | {"blocks": comm.shards.adopt(number, own["blocks"])}
            for number, own in self._left_on(ranks, DirectedSolve.leave_saved)
        ]

    def _cuts(self, ranks: list[int]) -> list[HeldCuts]:
        """Return the cuts behind the last bound of each of these ranks' solves, where they are."""
        comm, width = self._context.comm, self._context.problem.width
        if not self._side_by_side:
            return comm.call([self._solves[rank].call(DirectedSolve.cuts) for rank in ranks])
        left = self._left_on(ranks, DirectedSolve.leave_cuts)
        return [HeldCuts.adopt(comm, number, index, width) for number, index in left]

    def _left_on(
        self, ranks: list[int], method: Callable[[DirectedSolve, int], R]
    ) -> list[tuple[int, R]]:
        """Call a method of these ranks' solves, each with the number for a new `Sharded` value."""
        comm = self._context.comm
        numbers = {rank: comm.shards.new_number() for rank in ranks}
        found = comm.call([self._solves[rank].call(method, own) for rank, own in numbers.items()])
        return list(zip(numbers.values(), found, strict=True))

    def _sent(self, saved: State, rank: int | None) -> State:
        """Return a saved iterate as the solve on one rank takes it, or for None, those on all."""
        if not self._side_by_side or (blocks := saved.get("blocks")) is None:
            return saved
        if rank is None:
            return saved | {"blocks": blocks.fetch()}
        blocks.move(np.full(len(blocks), rank))
        return saved | {"blocks": blocks.number}

    def close(self) -> None:
        calls = [own.call(DirectedSolve.close) for own in self._solves]
        self._context.comm.call(calls + [own.remove() for own in self._solves])
        self._solves, self._paths, self._iterates = [], {}, {}

    def step(self, directions: Ints, gap: float) -> list[int]:
        """Take one Newton step on every path, and now and then turn it into a plan and a bound."""
        context, began = self._context, time.monotonic()
        if self._fixed and (immovable := self._immovable(directions)):
            return immovable
        if not self._solves:
            self._build(len(directions))
            return []
        if not self._centre:
            return [] if self._approach_centre() else directions.tolist()
        self._assign(directions)
        calls = [self._solves[r].call(DirectedSolve.follow, context.deadline) for r in self._paths]
        positions = dict(zip(self._paths, context.comm.call(calls), strict=True))
        context.out_of_time |= None in positions.values()
        hurried = context.deadline.seconds < 3 * (time.monotonic() - began)
        stuck, due = set(), {}
        for rank, position in positions.items():
            if position is not None:
                stuck |= {rank} if self._paths[rank].count(position.gap) else set()
                forced = rank in stuck or hurried
                if (with_bound := self._due(self._paths[rank], position, gap, forced)) is not None:
                    due[rank] = self._solves[rank].call(DirectedSolve.certify, with_bound)
        found = dict(zip(due, context.comm.call(list(due.values())), strict=True))
        if not self._fixed:
            context.run.cuts.add(*self._cuts([r for r, own in found.items() if own.bound > -inf]))
        done = stuck | {r for r, own in found.items() if self._take(self._paths[r], own, gap)}
        return [self._paths.pop(rank).direction for rank in sorted(done)]

    def _immovable(self, directions: Ints) -> list[int]:
        """Return the directions in which no plan with the run's integer values can be sought."""
        problem, weights = self._context.problem, self._context.ranges.weights[directions]
        unknown = problem.has_integer_recourse and self._commitment is None
        return list(directions[unknown | ~weights[:, ~problem.integer].any(axis=1)].tolist())

    def _build(self, directions: int) -> None:
        """Have the ranks build their solves, from any saved iterate on the way to the centre."""
        context, comm, began = self._context, self._context.comm, time.monotonic()
        ranks = range(min(comm.size, directions) if self._side_by_side else 1)
        shared = None if self._side_by_side else comm
        own = shared, context.ranges.limit, self._box
        solves = comm.install(ranks, "directions", DirectedSolve, *own)
        given = (self._sent(own, None) for own in (self._centre, self._iterates.get("-1", {})))
        call = solves[0].call(DirectedSolve.begin, context.deadline, *given)
        if (fits := comm.reduce(len(solves), call, _unless_any_is_late)) is None:
            context.out_of_time = True
            return
        self._solves, self._centre = solves, self._centre if fits else {}
        self._paths = {} if self._centre else {0: _Progress()}
        self._iterates.pop("-1", None)
        context.pool.round_seconds = max(context.pool.round_seconds, time.monotonic() - began)

    def _approach_centre(self) -> bool:
        """Take one step towards the centre, and return False if it cannot be reached."""
        context, ranges = self._context, self._context.ranges
        least = max(ranges.question.lower, 2 * ranges.question.upper - ranges.limit)
        room = max(ranges.limit - least, OPTIONS.least_room * ranges.cost_scale)
        call = self._solves[0].call(DirectedSolve.approach_centre, context.deadline, room)
        if (found := context.comm.reduce(len(self._solves), call, _unless_any_is_late)) is None:
            context.out_of_time = True
            return True
        gap, arrived = found
        if arrived:
            (self._centre,) = self._saved([0])
            self._paths = {}
        return arrived or not self._paths[0].count(gap)

    def _assign(self, directions: Ints) -> None:
        """Leave the paths that other plans have closed, and give each free solve a direction."""
        ranges = self._context.ranges
        self._paths = {r: own for r, own in self._paths.items() if own.direction in directions}
        taken = [own.direction for own in self._paths.values()]
        waiting = [k for k in directions.tolist() if k not in taken]
        waiting.sort(key=lambda k: str(k) not in self._iterates)
        free, calls = [r for r in range(len(self._solves)) if r not in self._paths], []
        limit = ranges.limit - OPTIONS.margin * ranges.cost_scale
        for rank, k in zip(free, waiting, strict=False):
            self._paths[rank], saved = _Progress(k), self._iterates.pop(str(k), {})
            given = ranges.weights[k], float(ranges.price[k]), limit, self._sent(saved, rank)
            calls.append(self._solves[rank].call(DirectedSolve.aim, *given))
        self._context.comm.call(calls)

    def _due(self, path: _Progress, position: Position, gap: float, forced: bool) -> bool | None:
        """Say whether a bound is worth seeking as well as a plan, or return None if neither is."""
        ranges, k = self._context.ranges, path.direction
        if not isfinite(position.gap):
            return None
        tolerance = ranges.tolerance(gap, np.full(len(ranges.found), position.value))[k]
        if position.gap <= OPTIONS.certify_within * tolerance or forced:
            return True
        if position.value - max(path.bound, ranges.proven[k]) <= tolerance:
            return False
        return None if path.steps % OPTIONS.certify_every else True

    def _take(self, path: _Progress, found: Certificates, gap: float) -> bool:
        """Pass on a plan and a bound, and say whether the path has reached the gap."""
        context, ranges, k = self._context, self._context.ranges, path.direction
        path.bound = max(path.bound, found.bound)
        if found.bound > -inf and not self._fixed:
            ranges.prove(k, found.bound)
        trial = None if found.plan is None else assess_plan(context, found.plan, self._commitment)
        if trial is not None and trial.feasible:
            if ranges.is_within_limit(trial.cost):
                path.value = min(path.value, float(ranges.weights[k] @ trial.point))
            elif (nearer := ranges.within_limit(trial.point, trial.cost)) is not None:
                context.update_incumbent(nearer.point, nearer.cost, self._commitment)
                path.value = min(path.value, float(ranges.weights[k] @ nearer.point))
        value = min(path.value, ranges.found[k])
        tolerance = ranges.tolerance(gap, np.full(len(ranges.found), value))[k]
        return bool(value - max(path.bound, ranges.proven[k]) <= tolerance)


def _unless_any_is_late(results: list[R | None]) -> R | None:
    """Combine results that are the same on every rank, but None on one that is out of time."""
    return None if None in results else results[0]
