"""One block's terms, laid out as vectors over the columns of its matrix template."""

from collections import defaultdict
from collections.abc import Iterable
from copy import copy

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.template import MatrixTemplate
from hpc_cep.decomposition.terms import Account, ScaledInput, SubproblemTerms


class SubproblemData:
    """A block's costs, activities and inputs, where `inputs = constant + map @ point[columns]`.

    The block's budgets are the last inputs, after the template's own. Each of `activity_rows` says
    `activity − budget ≤ 0`, scaled so that its slack has the size of a variable, like any other.
    """

    def __init__(self, terms: SubproblemTerms, template: MatrixTemplate) -> None:
        """Lay out `terms` on the template's columns: the input map, the costs and the budget rows.

        It also flags the inputs that can vary, and the `live` columns, which can be nonzero.
        """
        self.template, self.block = template, terms.block
        budgets = np.array(list(terms.budgets.values()), int)
        self.size = template.matrix.shape[1] + len(budgets)
        inputs = [
            (template.columns[name][0].start - template.width, a)
            for name, a in terms.inputs.items()
        ]
        self.constant = np.concatenate([*(a.constant.ravel() for _, a in inputs), 0.0 * budgets])
        budget_inputs = len(self.constant) - len(budgets) + np.arange(len(budgets))
        entries: list[tuple[Ints, Ints, Floats]] = [(budget_inputs, budgets, np.ones(len(budgets)))]
        for start, affine in inputs:
            rows, columns, values = affine.entries()
            entries.append((start + rows, columns, values))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        self.columns, local = np.unique(columns, return_inverse=True)
        self.map = sparse.csr_array(
            (values, (rows, local)), shape=(len(self.constant), len(self.columns))
        )

        self._costs = [account for account in terms.costs if account.coefficients.any()]
        self._constant_costs = terms.constant_costs
        self.constant_cost = sum(terms.constant_costs.values())
        self.cost = self._coefficients([a for a in self._costs if not a.squared])
        self.quadratic = self._coefficients([a for a in self._costs if a.squared])[: template.width]
        self._activities = terms.activities
        activities = np.zeros((len(budgets), self.size))
        self.budgets = slice(self.size - len(budgets), None)
        self.activity_scale = np.ones(len(budgets))
        for row, name in enumerate(terms.budgets):
            activities[row] = self._coefficients([a for a in terms.activities if a.name == name])
            self.activity_scale[row] = abs(activities[row]).max() or 1.0
            activities[row, template.width + budget_inputs[row]] = -1.0
        self.highest_prices = np.array([terms.highest_prices.get(n, np.inf) for n in terms.budgets])
        self.activity_rows = sparse.csr_array(activities / self.activity_scale[:, None])

        self.deviating, self.failing = map(self._scaled_entries, (terms.deviating, terms.failing))
        self.varies = np.diff(self.map.indptr) > 0
        scaled = np.r_[self.deviating[0], self.failing[0]]
        self.varies[scaled] |= self.constant[scaled] != 0

        # Columns that nothing can move from zero (solar output at night, say) are not live.
        lower, upper, own = template.lower, template.upper, slice(len(self.constant) - len(budgets))
        moves = (abs(lower.on_inputs) + abs(upper.on_inputs)) @ self.varies[own] > 0
        zero = (lower.at(self.constant[own]) == 0) & (upper.at(self.constant[own]) == 0)
        self.live = template.used & (moves | ~zero)
        self.live[template.cones] = True

    def with_rows(self, screened: Ints | None) -> "SubproblemData":
        """Return the block with just these screened rows in its template, or for None with all."""
        data = copy(self)
        data.template = self.template.with_rows(screened)
        return data

    def inputs(self, local_point: Floats) -> Floats:
        """Return the block's inputs, from the values of the master's variables in `columns`."""
        return self.constant + self.map @ local_point

    def widen(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Pad rows over the template's last columns with an empty column for each budget."""
        extra = self.size - self.template.matrix.shape[1]
        size = rows.shape[0], rows.shape[1] + extra
        return sparse.csr_array((rows.data, rows.indices, rows.indptr), shape=size)

    def spare(self, values: Floats) -> Floats:
        """Return how far the master's `columns` may all fall at once with `values` feasible.

        Of each group of screened rows, only the tightest counts. If the others depend on the master
        in another way, they may allow less.
        """
        own = values[: self.template.matrix.shape[1]]
        template = self.template.with_rows(self.template.screened.tightest(own)[0].ravel())
        operation, inputs = own[: template.width], own[template.width :]
        activity, on_inputs = template.matrix @ own, template.matrix[:, template.width :]
        # Each constraint as `slack + change @ (rise in inputs) ≥ 0`.
        lower, upper = template.lower, template.upper
        row_slack = np.r_[template.row_upper - activity, activity - template.row_lower]
        slack = np.r_[row_slack, upper.at(inputs) - operation, operation - lower.at(inputs)]
        change = sparse.vstack([-on_inputs, on_inputs, upper.on_inputs, -lower.on_inputs], "csr")
        used = (self.widen(change) @ self.map).tocoo()
        row, column, rate = (part[used.data > 0] for part in (used.row, used.col, used.data))
        spare = np.full(len(self.columns), np.inf)
        np.minimum.at(spare, column, slack[row].clip(min=0) / rate / np.bincount(row)[row])
        return spare

    def budget_excess(self, values: Floats) -> Floats:
        """Return each activity less its budget, at these column values."""
        return self.activity_scale * (self.activity_rows @ values)

    def total_cost(self, values: Floats) -> float:
        squares = self.quadratic @ values[: self.template.width] ** 2
        return float(self.constant_cost + self.cost @ values + squares)

    def cost_parts(self, values: Floats) -> dict[str, float]:
        """Return the block's cost at these column values, split by the name of each part."""
        return self._totals(self._costs, values, self._constant_costs)

    def activity_totals(self, values: Floats) -> dict[str, float]:
        """Return each activity's total at these column values, whether a row limits it or not."""
        return self._totals(self._activities, values, {})

    def activity_rates(self, name: str) -> Floats:
        """Return the coefficient of each column in the linear part of an activity."""
        return self._coefficients([a for a in self._activities if a.name == name and not a.squared])

    def input_entries(self, name: str) -> Ints:
        """Return the positions of the input `name` in the vector of inputs, by step and row."""
        at, size = self.template.columns[name]
        return np.arange(at.start, at.stop).reshape(size) - self.template.width

    def _scaled_entries(self, scaled: Iterable[ScaledInput]) -> Ints:
        """List the input entries that uncertainty scales.

        The result's three rows are their positions, their steps and their uncertain parameters.
        """
        found = [np.empty((3, 0), int)]
        for name, rows, owners in scaled:
            entries = self.input_entries(name)[:, rows]
            steps = np.arange(len(entries))[:, None]
            found.append(np.reshape(np.broadcast_arrays(entries, steps, owners), (3, -1)))
        return np.hstack(found)

    def _totals(
        self, accounts: list[Account], values: Floats, constants: dict[str, float]
    ) -> dict[str, float]:
        """Sum cost or activity terms by name at the column `values`, on top of `constants`."""
        totals = defaultdict(float, constants)
        for account in accounts:
            at, size = self.template.columns[account.variable]
            totals[account.name] += account.total(values[at].reshape(size))
        return dict(totals)

    def _coefficients(self, accounts: list[Account]) -> Floats:
        """Sum these cost or activity terms' coefficients into a vector over the block's columns."""
        vector = np.zeros(self.size)
        for account in accounts:
            at, size = self.template.columns[account.variable]
            vector[at] += np.broadcast_to(account.coefficients, size).ravel()
        return vector
