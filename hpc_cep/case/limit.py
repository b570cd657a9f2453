"""`Limit`: one linear inequality, to which the user's limits and the policies on energy compile."""

from dataclasses import dataclass
from functools import cached_property
from math import isnan

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.formula import Cell, Formula
from hpc_cep.case.quantities import QUANTITIES, step_weights, unit_of
from hpc_cep.case.series import Series
from hpc_cep.case.years import all_serving, years

EXCESS, SHORTFALL = "limits/excess", "limits/shortfall"
MISSED, UNMATCHED = "policies/missed", "policies/unmatched_mw"
SLACKS = EXCESS, SHORTFALL, MISSED, UNMATCHED
"""The datasets of operation.h5 that say by how much a limit is missed, where it may be."""
PENALTY_PARTS = {"limits": "limit_penalties", "policies": "compliance_payments"}
"""The cost part that holds the penalties, by table."""


@dataclass(frozen=True, eq=False)
class Term:
    """`factor` times the sum of a quantity over these `rows` of `table`."""

    quantity: str
    table: str
    rows: Ints
    factor: Cell


@dataclass(frozen=True, eq=False)
class Limit:
    """`sign * Σ terms ≤ sign * bound` in each window of time (`per`) where the bound is not NaN.

    It comes from `row` of `table`, which is "limits" or "policies". With a `slack` dataset, it may
    be missed at the price `penalty`. Checkpoints know its sum by the name `activity`.
    """

    table: str
    row: int
    name: str
    activity: str
    terms: list[Term]
    per: str
    bound: Cell
    sign: int = 1
    in_expectation: bool = False
    is_policy: bool = False
    slack: str = ""
    penalty: Cell = 0.0

    @property
    def title(self) -> str:
        """The words that name it in a message."""
        return f"{'limit' if self.table == 'limits' else 'policy'} '{self.name}'"

    @cached_property
    def of_plan(self) -> bool:
        """Whether the investments alone decide the sum."""
        return all(QUANTITIES[term.quantity].of_plan for term in self.terms)

    @cached_property
    def unit(self) -> str:
        """The unit of the bound: that of the terms, or of those among them that are operation."""
        own = [t for t in self.terms if self.of_plan or not QUANTITIES[t.quantity].of_plan]
        return " or ".join(sorted({unit_of(t.quantity, t.table, self.per) for t in own}))

    @cached_property
    def _factors(self) -> Series:
        return Series(term.factor for term in self.terms)

    @cached_property
    def _cells(self) -> Series:
        return Series([self.bound, self.penalty])

    def factors(self, case: Case, scenario: int, steps: slice) -> dict[tuple[str, str], Floats]:
        """Return `sign` times the terms' factors by quantity and table, each as (steps, rows)."""
        values = _in_steps(case, self._factors, scenario, steps)
        found: dict[tuple[str, str], Floats] = {}
        for term, factor in zip(self.terms, self.sign * values.T, strict=True):
            if (key := (term.quantity, term.table)) not in found:
                found[key] = np.zeros((len(factor), case.count(term.table)))
            found[key][:, term.rows] += factor[:, None]
        return found

    def bounds(self, case: Case, scenario: int, steps: slice) -> Floats:
        """Return `sign * bound` by step, with NaN where the limit does not bind."""
        return self.sign * _in_steps(case, self._cells, scenario, steps)[:, 0]

    def bounds_in(self, case: Case, window: slice) -> Floats:
        """Return `sign * bound` in one window, by scenario."""
        first, scenarios = slice(window.start, window.start + 1), range(case.count("scenarios"))
        return np.concatenate([self.bounds(case, scenario, first) for scenario in scenarios])

    def initial_mwh(self, case: Case, window: slice) -> float:
        """Return what the initial levels of its `drawdown` terms add to a window's signed sum."""
        own, total = case.derived(years), 0.0
        for term in (term for term in self.terms if term.quantity == "drawdown"):
            periods = step_weights(case, "drawdown", self.per)[window].sum()
            serving = case.derived(all_serving)[term.table][own.of_step[window.start]]
            initial = (serving * case.column(term.table, "initial_mwh"))[term.rows].sum()
            total += periods * initial * _in_steps(case, Series([term.factor]), 0, slice(1))[0, 0]
        return self.sign * total

    def slack_weights(self, case: Case) -> Floats:
        """Return, by step, how much of the sum one unit of slack forgives.

        Slack is a rate, unless the sum has none. Then it has the unit of the sum itself.
        """
        quantities = {term.quantity for term in self.terms}
        rates = (QUANTITIES[q].unit != QUANTITIES[q].unit_over_time for q in quantities)
        return step_weights(case, "output" if any(rates) else "installed", self.per)

    def slack_costs(self, case: Case, scenario: int, steps: slice) -> Floats:
        """Return, by step, what one unit of slack adds to the objective.

        A miss is paid for in each hour that its step stands for, each time that its period recurs,
        or once a year, and discounted. Over the horizon, it is paid for once and not discounted.
        """
        price = _in_steps(case, self._cells, scenario, steps)[:, 1]
        return price * case.derived(_payments)[self.per][steps] * self.slack_weights(case)[steps]


def _payments(case: Case) -> dict[str, Floats]:
    """Return, by kind of window and step, the objective's weight on a miss in that window."""
    own, weight = case.derived(years), case.column("steps", "weight_hours")
    yearly, recurs = own.weight[own.of_step], np.ones(len(weight))
    for period in case.periods():
        hours = step_weights(case, "output", "period")[period].sum()
        recurs[period] = weight[period].sum() / (hours or 1.0)
    once = np.ones(len(weight))
    return {"step": yearly * weight, "period": yearly * recurs, "year": yearly, "horizon": once}


def _in_steps(case: Case, cells: Series, scenario: int, steps: slice) -> Floats:
    return cells.at(case.profiles, scenario, range(case.count("steps"))[steps])


def values_of(case: Case, cell: Cell) -> Floats:
    """Return the value of a number or formula by scenario and step, as a read-only array."""
    values = cell.evaluate(case.profiles) if isinstance(cell, Formula) else np.asarray(cell)
    return np.broadcast_to(values, (case.count("scenarios"), case.count("steps")))


def is_given(cell: Cell) -> bool:
    """Return whether a cell of a column that may be left blank has a value."""
    return isinstance(cell, Formula) or not isnan(cell)
