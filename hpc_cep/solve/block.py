"""A block that stays in its solver, and prices points."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.model.feature import Role
from hpc_cep.solve.clock import NO_DEADLINE, Deadline
from hpc_cep.solve.columns import Columns
from hpc_cep.solve.cuts import Cut
from hpc_cep.solve.instance import Instance
from hpc_cep.solve.program import Program, Solution, Status, certify
from hpc_cep.solve.reduction import Reduction
from hpc_cep.solve.solvers import Resident

TOLERANCE_MW = 1e-6
"""Slack up to this much is rounding error."""
_PRICE_RISES = 8
_IDLE_SOLVES = 5
_ROWS_PER_STEP = 6


@dataclass(frozen=True)
class Outcome:
    """What a block makes of a point. `cost` includes priced slack unless it is `feasible`."""

    status: Status
    cost: float = np.inf
    feasible: bool = False
    cuts: list[Cut] = field(default_factory=list)


class Block:
    """Columns are the live operating variables, then slacks. Rows are standing, then lazy.

    Each elastic row has its own slack. The lazy rows of one step share one.
    """

    def __init__(self, instance: Instance, reduction: Reduction) -> None:
        self.instance, self._reduction = instance, reduction
        shape = instance.shape
        self._columns = Columns(instance, reduction.derived)
        self._live = self._columns.leaders
        rows, lower, upper = reduction.standing_rows
        tallies = instance.tally_rows.shape[0]
        rows = sparse.vstack([instance.widen(rows), instance.tally_rows], format="csr")
        self._row_lower = np.r_[lower, np.full(tallies, -np.inf)]
        self._row_upper = np.r_[upper, np.zeros(tallies)]
        self._on_inputs = rows[:, shape.width :]
        elastic = np.r_[shape.role[reduction.standing] != Role.HARD, np.ones(tallies, bool)]
        slacks = slack_columns(elastic, self._row_lower, self._row_upper)
        self._step_slacks = len(self._live) + slacks.shape[1]
        self._slacks = slacks.shape[1] + shape.steps
        matrix = sparse.hstack(
            [rows[:, self._live], slacks, sparse.csr_array((len(elastic), shape.steps))], "csr"
        )
        zeros = np.zeros(matrix.shape[1])
        self._solver = Resident(
            Program(zeros, matrix, self._row_lower, self._row_upper, zeros, zeros)
        )
        self._lazy, self._idle = np.empty(0, int), np.empty(0, int)

        cost, quadratic = instance.cost[self._live], instance.quadratic[self._live]
        largest = np.nan_to_num(self._columns.bounds(instance.constant)[1], posinf=0)
        marginal = abs(cost) + 2 * quadratic * largest
        self._money = float(np.median(marginal[marginal > 0])) if marginal.any() else 1.0
        self._price = 2 * max(marginal.max(initial=0) / self._money, 1.0)
        self._cost = cost / self._money
        self._quadratic = np.r_[quadratic / self._money, np.zeros(self._slacks)]
        self._values = self._cheapest = np.empty(0)
        self.slack_mw = np.inf
        """The slack in the last point's cheapest operation."""

    def evaluate(self, point: Floats, deadline: Deadline = NO_DEADLINE) -> Outcome:
        """Price `point`, given over the instance's columns.

        If slack is used, a second solve finds the least that is needed. Either that gives a wall,
        or none is needed and the price of slack was too low.
        """
        inputs = self.instance.inputs(point)
        self._move_to(inputs)
        self.slack_mw = np.inf
        for _ in range(_PRICE_RISES):
            priced = self._solve(np.r_[self._cost, np.full(self._slacks, self._price)],
                                 self._quadratic, inputs, deadline)  # fmt: skip
            if priced.x is None:
                return Outcome(priced.status)
            cuts = self._cuts(priced, point, inputs, wall=False)
            slack = priced.x[len(self._live) :].sum()
            self._cheapest, self.slack_mw = self._values, slack
            cost = sum(self.instance.cost_parts(self._values).values())
            if slack <= TOLERANCE_MW:
                return Outcome(priced.status, cost, True, cuts)
            cost += self._money * self._price * slack
            least = self._solve(
                np.r_[0 * self._cost, np.ones(self._slacks)], None, inputs, deadline
            )
            if least.x is None:
                break
            if least.x[len(self._live) :].sum() > TOLERANCE_MW / 2:
                cuts += self._cuts(least, point, inputs, wall=True)
                break
            self._price *= 10
        return Outcome(Status.OPTIMAL, cost, False, cuts)

    def operation(self) -> Floats:
        """The last point's cheapest operation and its inputs, over the instance's columns."""
        return self._columns.share_out(self._cheapest)

    def floors(self, point: Floats) -> list[Cut]:
        """The cuts that column bounds alone prove: one below the cost, one below each tally."""
        inputs = self.instance.inputs(point)
        self._move_to(inputs)
        program, standing = self._solver.program, len(self._row_lower) - len(self._lazy)
        nothing, duals = np.zeros(len(program.cost)), np.zeros(len(self._row_lower))
        self._solver.set_cost(np.r_[self._cost, np.zeros(self._slacks)])
        cuts = self._cuts(certify(program, nothing, duals), point, inputs, wall=False)
        self._solver.set_cost(np.r_[0 * self._cost, np.ones(self._slacks)])
        for row in range(standing - self.instance.tally_rows.shape[0], standing):
            duals = np.where(np.arange(len(duals)) == row, -1.0, 0.0)
            cuts += self._cuts(certify(program, nothing, duals), point, inputs, wall=True)
        return cuts

    def dump(self, path: str) -> None:
        self._solver.dump(path)

    def _bounds(self, inputs: Floats) -> tuple[Floats, Floats]:
        lower, upper = self._columns.bounds(inputs)
        return np.r_[lower, np.zeros(self._slacks)], np.r_[upper, np.full(self._slacks, np.inf)]

    def _move_to(self, inputs: Floats) -> None:
        stale = self._idle > _IDLE_SOLVES
        if stale.sum() > 0.2 * len(stale):
            kept = np.r_[np.ones(len(self._row_lower) - len(stale), bool), ~stale]
            self._solver.keep_rows(kept)
            self._row_lower, self._row_upper = self._row_lower[kept], self._row_upper[kept]
            self._on_inputs = self._on_inputs[kept]
            self._lazy, self._idle = self._lazy[~stale], self._idle[~stale]
        taken = self._on_inputs @ inputs
        self._solver.set_bounds(*self._bounds(inputs))
        self._solver.set_row_bounds(self._row_lower - taken, self._row_upper - taken)

    def _solve(
        self, cost: Floats, quadratic: Floats | None, inputs: Floats, deadline: Deadline
    ) -> Solution:
        """Solve, and add the lazy rows that are violated, until none is."""
        shape, reduction = self.instance.shape, self._reduction
        self._solver.set_cost(
            cost, quadratic if quadratic is not None and quadratic.any() else None
        )
        while (solution := self._solver.solve(deadline)).x is not None:
            self._values = np.concatenate([np.zeros(shape.width), inputs])
            self._values[self._live] = solution.x[: len(self._live)]
            own = self._values[: shape.matrix.shape[1]]
            reduction.complete(own)
            over = reduction.violations(own)
            held = over[self._lazy]
            over -= solution.x[self._step_slacks + shape.step[reduction.lazy]]
            over[self._lazy] = 0
            violated = np.flatnonzero(over > TOLERANCE_MW / 10)
            if not len(violated):
                self._idle = np.where(held < -1e-3, self._idle + 1, 0)
                break
            worst = violated[np.argsort(-over[violated])[: _ROWS_PER_STEP * shape.steps]]
            self._add_lazy(worst, inputs)
        return solution

    def _add_lazy(self, lazy: Ints, inputs: Floats) -> None:
        shape, numbers = self.instance.shape, self._reduction.lazy[lazy]
        rows, lower, upper = self._reduction.lazy_rows(numbers)
        on_inputs = self.instance.widen(rows[:, shape.width :])
        at = np.arange(len(lazy)), self._step_slacks - len(self._live) + shape.step[numbers]
        slack = sparse.csr_array(
            (np.where(np.isfinite(upper), -1.0, 1.0), at), shape=(len(lazy), self._slacks)
        )
        taken = on_inputs @ inputs
        self._solver.add_rows(
            sparse.hstack([rows[:, self._live], slack], "csr"), lower - taken, upper - taken
        )
        self._row_lower, self._row_upper = (
            np.r_[self._row_lower, lower],
            np.r_[self._row_upper, upper],
        )
        self._on_inputs = sparse.vstack([self._on_inputs, on_inputs], format="csr")
        self._lazy, self._idle = np.r_[self._lazy, lazy], np.r_[self._idle, 0 * lazy]

    def _cuts(self, solution: Solution, point: Floats, inputs: Floats, wall: bool) -> list[Cut]:
        """The dual objective as a function of the point, if the solution has duals."""
        if solution.row_dual is None or solution.column_dual is None:
            return []
        instance, dual = self.instance, solution.column_dual[: len(self._live)]
        on_lower, on_upper = self._columns.on_inputs
        slope = dual.clip(min=0) @ on_lower + dual.clip(max=0) @ on_upper
        slope -= solution.row_dual @ self._on_inputs
        value = solution.bound
        if not wall:
            input_cost = instance.cost[instance.shape.width :]
            value = self._money * value + float(input_cost @ inputs) + instance.constant_cost
            slope = self._money * slope + input_cost
        slope = slope @ instance.map
        # What is left of terms that cancel is rounding error, and would only fill the master.
        used = abs(slope) > 1e-11 * (1.0 if wall else self._money)
        intercept = float(value - slope[used] @ point[used])
        return [Cut(instance.block, intercept, instance.columns[used], slope[used], wall)]


def slack_columns(elastic: np.ndarray, lower: Floats, upper: Floats) -> sparse.csr_array:
    """A column that relaxes each finite side of each elastic row."""
    short, over = (np.flatnonzero(elastic & np.isfinite(side)) for side in (lower, upper))
    rows, signs = np.r_[short, over], np.r_[np.ones(len(short)), -np.ones(len(over))]
    return sparse.csr_array((signs, (rows, np.arange(len(rows)))), shape=(len(lower), len(rows)))
