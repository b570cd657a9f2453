"""A dive towards whole units, for when the rounded relaxation leaves too wide a gap.

A relaxation builds many small fractions. Rounding one down can shed load, and rounding all up is
dear. So each round rounds the large fractions of the running totals up, and solves again with the
small ones priced nearer to the whole unit that they would need. That is dynamic slope scaling, a
heuristic for fixed charges; see Kim and Pardalos (2000), "Dynamic slope scaling and trust interval
techniques for solving concave piecewise linear network flow problems". No round forbids more
capacity, so none has to shed load. The rounds give no lower bound.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.cumulative import RunningTotals
from hpc_cep.decomposition.points import rounded
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.solvers.barrier.presolve import activity_range
from hpc_cep.solvers.program import Program


def suits_dive(problem: DecomposedProgram, point: Floats) -> bool:
    """Say whether the relaxation's `point` has so many fractions that cuts are slow to mend."""
    if not problem.integer[problem.plan].any():
        return False
    totals = integer_totals(problem)[0] @ point
    fractions = (abs(totals - totals.round()) > OPTIONS.dive.negligible).sum()
    return bool(fractions >= OPTIONS.dive.least_fractions)


@dataclass(frozen=True)
class Dive:
    """A dive that has had so many `rounds`, the last of which ended at `point`.

    `best` is the cheapest rounding so far, and `cost` an estimate of what that costs. It is
    `promising` if no plan that has been solved is as cheap. At a `point` that is `all_but_whole`,
    further rounds have nothing to gain.
    """

    rounds: int
    point: Floats
    best: Floats
    cost: float
    promising: bool = False
    all_but_whole: bool = False

    @classmethod
    def starting_at(cls, problem: DecomposedProgram, point: Floats, cost: float) -> "Dive":
        """Begin at the relaxation's `point`, which has this `cost`."""
        return cls(-1, point, point, np.inf).after(problem, point, cost)

    def after(self, problem: DecomposedProgram, point: Floats, cost: float) -> "Dive":
        """Return the dive after a round that has found `point`, which has this `cost`."""
        whole = _rounded_towards_more(problem, point, OPTIONS.dive.negligible)
        totals, holding = integer_totals(problem)
        # Where the master's rows force a total down, that is not counted as a saving.
        extra = float(holding @ abs(totals @ (whole - point)))
        close = bool(self.rounds >= 0 and extra <= OPTIONS.dive.least_gap / 10 * abs(cost))
        dive = replace(self, rounds=self.rounds + 1, point=point, all_but_whole=close)
        if problem.is_integer(whole) and cost + extra < self.cost:
            return replace(dive, best=whole, cost=cost + extra, promising=True)
        return dive

    def against(self, cost: float) -> "Dive":
        """Return the dive once another rounding has been solved, and has this `cost`."""
        return self if self.cost < cost else replace(self, cost=cost, promising=False)

    @property
    def is_spent(self) -> bool:
        """Whether the dive has no round left that is worth solving."""
        return self.all_but_whole or self.rounds >= len(OPTIONS.dive.round_up_from)

    def steered(self, problem: DecomposedProgram, master: Program) -> Program:
        """Return the `master` of the next round: with least totals, and the fractions' prices."""
        options, (totals, holding) = OPTIONS.dive, integer_totals(problem)
        whole = _rounded_towards_more(problem, self.point, options.round_up_from[self.rounds])
        least, fraction = totals @ whole, (totals @ (self.point - whole)).clip(min=0)
        markup = (options.price_share / (fraction + options.smoothing[self.rounds]) - 1).clip(min=0)
        rows = np.flatnonzero(least > activity_range(totals, master.lower, master.upper)[0])
        return replace(
            master,
            cost=master.cost + (holding * markup) @ totals,
            matrix=sparse.vstack([master.matrix, totals[rows]], format="csr"),
            row_lower=np.r_[master.row_lower, least[rows] - options.room],
            row_upper=np.r_[master.row_upper, np.full(len(rows), np.inf)],
        )


def _holding_costs(problem: DecomposedProgram) -> Floats:
    """Return what one more unit of each running total costs, with all other totals as they are."""
    previous, later = problem.variables.previous, problem.variables.previous >= 0
    return problem.cost - np.bincount(previous[later], problem.cost[later], problem.width)


def integer_totals(problem: DecomposedProgram) -> tuple[sparse.csr_array, Floats]:
    """Return the matrix that gives the plan's integer running totals, and their holding costs.

    A total that saves money, as one of retirements does, is negated. So more always costs more.
    """
    columns = np.flatnonzero(problem.integer[problem.plan])
    holding = _holding_costs(problem)[columns]
    totals = (
        sparse.diags_array(np.where(holding < 0, -1.0, 1.0)) @ RunningTotals(problem).sums[columns]
    )
    totals.resize((len(columns), problem.width))
    return sparse.csr_array(totals), abs(holding)


def _rounded_towards_more(problem: DecomposedProgram, point: Floats, beyond: float) -> Floats:
    """Round each running total to the dearer side, if it has gone `beyond` so much of the way."""
    return rounded(problem, point, np.where(_holding_costs(problem) < 0, 1 - beyond, beyond))
