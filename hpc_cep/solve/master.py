"""The cut model of a problem: the point's own rows, with each block's cost held up by its cuts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.model.layout import PLAN
from hpc_cep.solve import interior
from hpc_cep.solve.clock import NO_DEADLINE, Deadline
from hpc_cep.solve.cuts import Cuts
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.program import Program, Solution, Status
from hpc_cep.solve.solvers import Resident, solve

_VIOLATION = 1e-7
_STEEPEST = 1e3
_IDLE_SOLVES = 10


@dataclass(frozen=True)
class Box:
    lower: Floats
    upper: Floats

    def around(self, centre: Floats, reach: Floats) -> "Box":
        """The part of the box within `reach` of `centre`, or of its nearest point to it."""
        centre = centre.clip(self.lower, self.upper)
        return Box(np.maximum(self.lower, centre - reach), np.minimum(self.upper, centre + reach))


@dataclass(frozen=True)
class Answer:
    """A point and its modelled cost. `bound` is proven for the box: infinite if that is empty."""

    status: Status
    point: Floats | None = None
    value: float = np.inf
    bound: float = -np.inf


class Master:
    """Of the whole problem, or of one scenario as if it were certain.

    Points are over `columns`. Inside, they are scaled to their typical size, and followed by one
    cost column for each block, in units of `problem.money`. All cuts are kept, but a solve sees
    only those that mattered lately, and takes in others when it violates them.
    """

    def __init__(
        self, problem: Problem, solver: str = "highs", scenario: int | None = None
    ) -> None:
        first, self._solver, self._money = problem.first, solver, problem.money
        rows = np.arange(len(first.row_lower))
        self.columns, self.blocks = np.arange(problem.width), np.arange(problem.blocks)
        weight = problem.weight
        if scenario is not None:
            own = np.isin(problem.layout.scenario_of, [PLAN, scenario])
            foreign = abs(first.matrix) @ ~own > 0
            foreign[problem.expectation_rows] = True
            rows, self.columns = rows[~foreign], np.flatnonzero(own)
            self.blocks = np.flatnonzero(problem.scenario_of_block == scenario)
            weight = np.ones(len(self.blocks))
        self.box = Box(first.lower[self.columns], first.upper[self.columns])
        self._whole = problem.whole[self.columns]
        self._scale = np.where(self._whole, 1.0, problem.typical[self.columns])
        self._scaled = sparse.csr_array(
            (self._scale, (self.columns, np.arange(len(self.columns)))),
            shape=(problem.width, len(self.columns) + len(self.blocks)),
        )
        matrix = first.matrix[rows] @ self._scaled
        size = np.maximum(abs(matrix).max(axis=1).toarray(), 1e-12) if len(rows) else np.empty(0)
        self._base = Program(
            np.r_[first.cost[self.columns] * self._scale / self._money, weight],
            sparse.csr_array(sparse.diags_array(1 / size) @ matrix),
            first.row_lower[rows] / size, first.row_upper[rows] / size,
            *self._bounds(self.box), offset=first.offset / self._money,
        )  # fmt: skip
        self._cuts = sparse.csr_array((0, len(self._base.cost)))
        self._floor, self._group = np.empty(0), np.empty(0, int)
        self._age, self._shrink = np.empty(0, int), np.empty(0)
        self._lp, self._in_lp = Resident(self._base, solver), np.empty(0, int)

    def add(self, cuts: Cuts) -> None:
        """Take in cuts, all of which belong to this master's blocks."""
        if not len(cuts):
            return
        block, costs = np.searchsorted(self.blocks, cuts.block), np.flatnonzero(~cuts.wall)
        unit = np.where(cuts.wall, 1.0, self._money)
        cost_column = sparse.csr_array(
            (np.ones(len(costs)), (costs, len(self.columns) + block[costs])),
            shape=(len(cuts), len(self._base.cost)),
        )
        rows = cost_column - sparse.diags_array(1 / unit) @ cuts.slope @ self._scaled
        # A cut from a point that sheds load is very steep, and would swamp the solver's tolerances.
        shrink = 1 / np.maximum(abs(rows).max(axis=1).toarray() / _STEEPEST, 1.0)
        self._cuts = sparse.vstack([self._cuts, sparse.diags_array(shrink) @ rows], format="csr")
        self._floor = np.r_[self._floor, shrink * cuts.intercept / unit]
        self._shrink = np.r_[self._shrink, shrink]
        self._group = np.r_[self._group, 2 * block + cuts.wall]
        self._age = np.r_[self._age, np.zeros(len(cuts), int)]

    def minimise(
        self, box: Box, extra_cost: Floats | None = None, deadline: Deadline = NO_DEADLINE
    ) -> Answer:
        """The least modelled cost in `box`, whole numbers aside."""
        lp, own_rows = self._lp, len(self._base.row_lower)
        lp.set_cost(self._cost(extra_cost))
        lp.set_bounds(*self._bounds(box))
        kept = self._age[self._in_lp] <= _IDLE_SOLVES
        if (~kept).sum() > 0.2 * len(kept):
            lp.keep_rows(np.r_[np.ones(own_rows, bool), kept])
            self._in_lp = self._in_lp[kept]
        wanted: Ints = np.setdiff1d(np.flatnonzero(self._age == 0), self._in_lp)
        while True:
            lp.add_rows(self._cuts[wanted], self._floor[wanted], np.full(len(wanted), np.inf))
            self._in_lp = np.r_[self._in_lp, wanted]
            solution = lp.solve(deadline)
            wanted = self._missing(solution, self._in_lp)
            if not len(wanted):
                break
        self._note_use(solution)
        return self._answer(solution, lp.program)

    def minimise_whole(
        self, box: Box, gap: float, deadline: Deadline, start: Floats | None = None
    ) -> Answer:
        """The least modelled cost in `box` with whole numbers, to a relative `gap`."""
        program = self._program(np.arange(len(self._floor)), box)
        program.whole = np.r_[self._whole, np.zeros(len(self.blocks), bool)]
        solution = solve(
            program, self._solver, deadline, gap, None if start is None else self._lift(start)
        )
        if solution.x is not None:
            solution.x[program.whole] = solution.x[program.whole].round()
        return self._answer(solution, program)

    def nearest(
        self, centre: Floats, stiffness: Floats, box: Box, extra_cost: Floats | None = None
    ) -> Answer:
        """Minimise the modelled cost plus `½ Σ stiffness · (point − centre)²`."""
        curvature = stiffness * self._scale**2 / self._money
        cost = self._cost(extra_cost)
        cost[: len(centre)] -= curvature * centre / self._scale
        held = np.flatnonzero(self._age <= _IDLE_SOLVES)
        while True:
            program = self._program(held, box)
            program.cost, program.quadratic = cost, np.r_[curvature / 2, np.zeros(len(self.blocks))]
            solution = interior.solve(program, NO_DEADLINE, proof=False)
            if not len(wanted := self._missing(solution, held)):
                break
            held = np.r_[held, wanted]
        self._note_use(solution)
        return replace(self._answer(solution, self._base), bound=-np.inf)

    def inside(self, level: float, box: Box) -> Floats | None:
        """A point well inside the set where the modelled cost is at most `level`.

        With no objective, an interior-point method stops at its first feasible iterate.
        """
        program = self._program(np.arange(len(self._floor)), box)
        program.matrix = sparse.vstack([program.matrix, program.cost[None, :]], format="csr")
        program.row_lower = np.r_[program.row_lower, -np.inf]
        program.row_upper = np.r_[program.row_upper, level / self._money - program.offset]
        program.cost = 0 * program.cost
        x = interior.by_piqp(program, eps_abs=1e-8, eps_rel=1e-11, check_duality_gap=False).x
        return None if x is None else x[: len(self.columns)] * self._scale

    def _lift(self, point: Floats) -> Floats:
        """`point` scaled, with each block's cost at its highest cut."""
        x = np.r_[point / self._scale, np.zeros(len(self.blocks))]
        highest = np.full(2 * len(self.blocks), -np.inf)
        np.maximum.at(highest, self._group, (self._floor - self._cuts @ x) / self._shrink)
        x[len(point) :] = highest[::2]
        return x

    def _missing(self, solution: Solution, held: Ints) -> Ints:
        """Cuts to take in: those that are violated, or all if the solve was not bounded."""
        outside: Flags = np.ones(len(self._floor), bool)
        outside[held] = False
        if solution.x is None:
            hopeless = solution.status in (Status.INFEASIBLE, Status.STOPPED)
            return np.flatnonzero(outside & (not hopeless))
        violation = self._floor - self._cuts @ solution.x
        return np.flatnonzero(outside & (violation > _VIOLATION))

    def _note_use(self, solution: Solution) -> None:
        if solution.x is not None:
            tight = self._cuts @ solution.x - self._floor < 1e-3
            self._age = np.where(tight, 0, self._age + 1)

    def _program(self, cuts: Ints, box: Box) -> Program:
        base = self._base
        return Program(
            base.cost,
            sparse.vstack([base.matrix, self._cuts[cuts]], format="csr"),
            np.r_[base.row_lower, self._floor[cuts]],
            np.r_[base.row_upper, np.full(len(cuts), np.inf)],
            *self._bounds(box),
            offset=base.offset,
        )

    def _cost(self, extra: Floats | None) -> Floats:
        cost = self._base.cost.copy()
        if extra is not None:
            cost[: len(extra)] += extra * self._scale / self._money
        return cost

    def _bounds(self, box: Box) -> tuple[Floats, Floats]:
        free = np.full(len(self.blocks), np.inf)
        return np.r_[box.lower / self._scale, -free], np.r_[box.upper / self._scale, free]

    def _answer(self, solution: Solution, program: Program) -> Answer:
        bound = np.inf if solution.status is Status.INFEASIBLE else solution.bound * self._money
        if solution.x is None:
            return Answer(solution.status, bound=bound)
        point = solution.x[: len(self.columns)] * self._scale
        return Answer(solution.status, point, program.objective(solution.x) * self._money, bound)
