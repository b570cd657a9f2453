"""The level method, on one box of plans."""

from dataclasses import dataclass
from math import inf, isfinite

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.errors import InputError
from hpc_cep.methods.extensive import UNBOUNDED
from hpc_cep.parallel.roles import Trial
from hpc_cep.solve.clock import Deadline
from hpc_cep.solve.master import Answer, Box, Master
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.program import Status

_LEVEL = 0.5
# The trust region grows until it promises this share of what the whole box does.
_PROMISE = 0.1
_HINT_RADIUS, _HINT_TOP = 0.15, 0.1
_WIDEST_RADIUS = 1e6
_STREAK = 3
_VERTEX_EVERY = 5
_MOST_FUTILE = 100
_FELT = 1e-6


@dataclass
class Descent:
    """`centre` is the best feasible point in the box and `value` its cost, once there is one.

    Until then, the level stands `room` above the model's minimum, and rises with each failure.
    `radius` is in typical steps. `bound` is proven for the box. A step is futile if the gap stays.
    """

    lower: Floats
    upper: Floats
    centre: Floats
    room: float
    value: float = inf
    bound: float = -inf
    radius: float = 1.0
    level: float = -inf
    streak: int = 0
    steps: int = 0
    futile: int = 0
    least_gap: float = inf

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper)

    @property
    def stalled(self) -> bool:
        return self.futile > _MOST_FUTILE

    def within(self, box: Box, centre: Floats) -> "Descent":
        """A new descent that starts where this one has got to."""
        return Descent(box.lower, box.upper, centre, self.room)

    def raise_bound(self, master: Master, deadline: Deadline) -> None:
        bound = master.minimise(self.box, deadline=deadline).bound
        if self.value == inf and isfinite(bound) and bound - self.bound > _FELT * abs(bound):
            self.futile = 0
        self.bound = max(self.bound, bound)

    def propose(
        self,
        problem: Problem,
        master: Master,
        ceiling: float,
        deadline: Deadline,
        hint: Floats | None = None,
    ) -> Floats | None:
        """A point inside the level set that might beat `ceiling`: near `hint` or the centre."""
        top = min(self.value, ceiling)
        self._count_step(top)
        lowest = None
        if hint is not None:
            region = self._around(problem, hint, _HINT_RADIUS)
            lowest = master.minimise(region, deadline=deadline)
            if lowest.value < top - self._promise(problem, top):
                top = min(top, lowest.value + _HINT_TOP * max(abs(lowest.value), problem.money))
            else:
                lowest = None
        if lowest is None:
            region, lowest = self._trust_region(problem, master, top, deadline)
        if lowest.point is None or self.futile % _VERTEX_EVERY == _VERTEX_EVERY - 1:
            # Interior points never land on an optimum that is a corner of what is feasible.
            return lowest.point
        to_top = _LEVEL * (top - lowest.value)
        self.room = to_top if isfinite(self.value) else min(self.room, to_top)
        self.level = lowest.value + self.room
        point = master.inside(self.level, region)
        return lowest.point if point is None else point

    def observe(self, trial: Trial) -> None:
        if (trial.point < self.lower).any() or (trial.point > self.upper).any():
            return
        # Steps that keep the model's promise earn a wider region; one that fails gives some back.
        self.streak = self.streak + 1 if trial.feasible and trial.cost <= self.level else 0
        if self.streak >= _STREAK:
            self.radius = min(2 * self.radius, 2 * _WIDEST_RADIUS)
        elif not trial.cost < self.value:
            self.radius = max(self.radius / 2, 1.0)
        if trial.feasible and trial.cost < self.value:
            self.centre, self.value = trial.point, trial.cost
            self.futile = self.futile if isfinite(self.bound) else 0
        elif self.value == inf and isfinite(trial.cost):
            self.centre, self.room = trial.point, min(2 * self.room, abs(trial.cost) + self.room)

    def _count_step(self, top: float) -> None:
        self.steps, self.futile = self.steps + 1, self.futile + 1
        if top - self.bound < 0.999 * self.least_gap:
            self.least_gap, self.futile = top - self.bound, 0

    def _promise(self, problem: Problem, top: float) -> float:
        """How far below `top` a region must reach to be worth a step."""
        size = max(abs(top), problem.money) if isfinite(top) else 0.0
        return _PROMISE * min(top - self.bound, size if isfinite(self.bound) else size / 10)

    def _around(self, problem: Problem, centre: Floats, radius: float) -> Box:
        reach = np.full(problem.width, inf)
        reach[: problem.plan_size] = radius * problem.typical[: problem.plan_size]
        return self.box.around(centre, reach)

    def _trust_region(
        self, problem: Problem, master: Master, top: float, deadline: Deadline
    ) -> tuple[Box, Answer]:
        if self.bound == -inf and self.value < inf:
            travelled = abs(self.centre / problem.typical)[: problem.plan_size].max(initial=0)
            if travelled > _WIDEST_RADIUS:
                raise InputError(UNBOUNDED)
        before = inf
        while True:
            region = self._around(problem, self.centre, self.radius)
            lowest = master.minimise(region, deadline=deadline)
            # The model is convex, so once a wider region gains nothing, none will.
            too_tight = lowest.status is Status.INFEASIBLE or (
                top - self._promise(problem, top) < lowest.value < before
            )
            everything = (region.lower == self.lower).all() and (region.upper == self.upper).all()
            if everything or not too_tight or self.radius > _WIDEST_RADIUS:
                return region, lowest
            self.radius, before = 2 * self.radius, lowest.value
