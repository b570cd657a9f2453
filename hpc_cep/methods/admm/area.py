"""One area's own program, as a function of the variables that it shares with its neighbours."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.areas import ProgramBuilder
from hpc_cep.decomposition.extensive import ExtensiveForm, extensive_form
from hpc_cep.decomposition.integer_recourse import MipSettings, with_fixed_columns
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.admm.by_barrier import SplitProgram
from hpc_cep.runtime.services import R, Worker
from hpc_cep.settings import Solver
from hpc_cep.solvers import interior
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.general import WarmStartedLp, solve
from hpc_cep.solvers.program import Program, SolverResult, Status


@dataclass(frozen=True)
class Offer:
    """An area's values for its shared variables, and its own cost at those."""

    values: Floats
    cost: float


@dataclass(frozen=True)
class AreaTask:
    """What the `ranks` of an area are told: how to build its programs, and how to solve them.

    In the `coupled` program the area has its ties, and in the `isolated` one it is on its own.
    Without a `barrier_gap`, it has one rank and only the general solvers.
    """

    coupled: ProgramBuilder
    isolated: ProgramBuilder
    ranks: range
    solver: Solver
    barrier_gap: float | None


class Area:
    """An area on one of its ranks, all of which get the same calls. Only the first's answers count.

    That rank also solves the extensive form, where there are integers or the barrier method fails.
    Arrays and boxes are over the shared variables x, and costs are in the objective's own units.
    """

    def __init__(self, worker: Worker, task: AreaTask) -> None:
        self._worker, self._task, self._problem = worker, task, task.coupled()
        assert self._problem.areas is not None
        self._keys, self._shared = self._problem.areas.keys, self._problem.areas.shared
        self._is_first = worker.rank == task.ranks[0]
        self._split = self._split_program(self._problem, self._shared)
        self._plan: Floats = np.zeros(len(self._keys))

    def answer(self, method: Callable[..., R], *arguments: Any) -> R | None:
        """Call a method, and return its result on the area's first rank alone."""
        result = method(self, *arguments)
        return result if self._is_first else None

    def shared_keys(self) -> list[Hashable]:
        """Return the keys by which the whole program knows this area's shared variables."""
        return [self._keys[column] for column in self._shared]

    def offer(
        self,
        prices: Floats,
        centre: Floats,
        penalty: Floats,
        box: Box,
        warm: bool,
        deadline: Deadline,
    ) -> Offer | None:
        """Minimise cost + prices · x + ½ penalty · (x − centre)², with integrality relaxed.

        A `warm` offer is one of a sequence that converges, so it need not be exact.
        """
        given = prices, centre, penalty, box, warm, deadline
        if self._split and (found := self._split.minimise(*given)):
            return Offer(*found)
        if not self._is_first:
            return None
        return self._proximal(self._within(box, prices), centre, penalty / self._scale, deadline)

    def project(
        self, centre: Floats, weights: Floats, box: Box, deadline: Deadline
    ) -> Offer | None:
        """Return the area's feasible x nearest to `centre` by weighted squares, ignoring cost.

        Integrality is relaxed. Return None if the solver finds no such x.
        """
        if not self._is_first:
            return None
        return self._proximal(_costless(self._within(box)), centre, weights, deadline)

    def bound(self, prices: Floats, box: Box, gap: float | None, deadline: Deadline) -> float:
        """Return a proven lower bound on cost + prices · x: with no `gap`, the relaxation's."""
        is_mip = gap is not None and self._has_integers_in(box)
        value = None if is_mip or not self._split else self._split.bound(prices, box, deadline)
        if value is not None or not self._is_first:
            return -inf if value is None else value
        program = self._within(box, prices)
        if gap is not None and is_mip:
            found = MipSettings(gap, self._task.solver, deadline).solve(program)
        else:
            found = self._solve_relaxation(program, deadline)
        return inf if found.status is Status.INFEASIBLE else found.bound * self._scale

    def support(self, direction: Floats, box: Box, deadline: Deadline) -> float:
        """Return a proven lower bound on direction · x over the schedules that it could keep."""
        if not self._is_first:
            return -inf
        program = _costless(self._within(box))
        program.cost[self._shared] = direction
        found = solve(replace(program, integer=None), deadline=deadline)
        return inf if found.status is Status.INFEASIBLE else found.bound

    def plan_under(self, schedule: Floats, gap: float, deadline: Deadline) -> float:
        """Find and keep the area's best plan under a fixed schedule. Return its cost, or inf."""
        is_mip = self._has_integers_in(Box(schedule, schedule))
        if self._split and not is_mip and (best := self._split.best_point(schedule, deadline)):
            self._plan = best[0][: len(self._plan)] if best[1] < inf else self._plan
            return best[1]
        if not self._is_first:
            return inf
        program = with_fixed_columns(self._program, self._shared, schedule)
        if is_mip:
            if (x := MipSettings(gap, self._task.solver, deadline).solve(program).x) is None:
                return inf
            integer = np.flatnonzero(np.asarray(program.integer))
            program = with_fixed_columns(program, integer, x[integer].round())
        if (x := solve(replace(program, integer=None), deadline=deadline).x) is None:
            return inf
        self._plan = x[: len(self._plan)]
        return program.objective(x) * self._scale

    def plan(self) -> dict[Hashable, float]:
        """Return the first stage that `plan_under` last found, by the whole program's keys."""
        return dict(zip(self._keys, self._plan.tolist(), strict=True))

    def cost_alone(self, gap: float, deadline: Deadline) -> float:
        """Return the area's least cost in isolation, or inf if no plan is found."""
        problem, none = self._task.isolated(), np.empty(0, int)
        split = None if problem.integer.any() else self._split_program(problem, none)
        if split and (best := split.best_point(0.0 * none, deadline)):
            return best[1]
        if not self._is_first:
            return inf
        form = extensive_form(problem)
        x = solve(form.program, self._task.solver, deadline, gap).x
        return inf if x is None else form.program.objective(x) * form.objective_scale

    @cached_property
    def _form(self) -> ExtensiveForm:
        return extensive_form(self._problem)

    @property
    def _program(self) -> Program:
        return self._form.program

    @property
    def _scale(self) -> float:
        return self._form.objective_scale

    @cached_property
    def _relaxed(self) -> WarmStartedLp:
        return WarmStartedLp(replace(self._program, integer=None), presolve="on")

    def _split_program(self, problem: DecomposedProgram, columns: Ints) -> SplitProgram | None:
        """Return a program of this area as the barrier method solves it, if the area is large."""
        if (gap := self._task.barrier_gap) is None:
            return None
        return SplitProgram(self._worker, self._task.ranks, problem, columns, gap)

    def _has_integers_in(self, box: Box) -> bool:
        """Say whether the area has integer variables that `box` does not fix."""
        free = self._problem.integer.copy()
        free[self._shared] &= box.lower < box.upper
        return bool(free.any())

    def _within(self, box: Box, prices: Floats | float = 0.0) -> Program:
        """Return a copy of the program with x held in `box`, and prices · x added to its cost."""
        own = self._program
        own = replace(own, cost=own.cost.copy(), lower=own.lower.copy(), upper=own.upper.copy())
        own.cost[self._shared] += prices / self._scale
        own.lower[self._shared], own.upper[self._shared] = box.lower, box.upper
        return own

    def _solve_relaxation(self, program: Program, deadline: Deadline) -> SolverResult:
        """Solve the continuous relaxation from the last basis, or from scratch if that fails.

        Only the solve from scratch can prove it infeasible. A quadratic program always gets that.
        """
        if not program.is_quadratic:
            self._relaxed.set_cost(program.cost)
            self._relaxed.set_bounds(program.lower, program.upper)
            if (found := self._relaxed.solve(deadline, sure=False)).x is not None:
                return found
        return solve(replace(program, integer=None), deadline=deadline)

    def _proximal(
        self, program: Program, centre: Floats, weights: Floats, deadline: Deadline
    ) -> Offer | None:
        """Minimise the relaxed program's objective plus ½ weights · (x − centre)²."""
        squares = np.zeros(len(program.cost))
        squares[self._shared] = weights / 2
        squares += 0.0 if program.quadratic is None else program.quadratic
        program.cost[self._shared] -= weights * centre
        proximal = replace(program, quadratic=squares, integer=None)
        if (x := interior.solve(proximal, deadline, proof=False).x) is None:
            return None
        return Offer(x[self._shared], self._program.objective(x) * self._scale)


def _costless(program: Program) -> Program:
    return replace(program, cost=0 * program.cost, quadratic=None, offset=0.0)
