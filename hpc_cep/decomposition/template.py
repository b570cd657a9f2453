"""A subproblem's equations as a matrix, which all subproblems with those coefficients share."""

from copy import copy
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from itertools import pairwise
from math import prod

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.screened import NO_ROWS, ScreenedRows
from hpc_cep.solvers.program import Program

Sizes = dict[str, tuple[int, ...]]
"""The steps and the rows of each variable or input."""


class Role(IntEnum):
    """How a block treats a family of rows. The extensive form holds them all as they are."""

    HARD = 0
    """Can always be met. With one operating variable, it becomes a bound."""
    ELASTIC = 1
    """Some points cannot meet it, so it gets a penalised slack."""
    LAZY = 2
    """Elastic, and left out until it is violated."""
    DEFINING = 3
    """Determines the derived variables, which are then substituted away."""


@dataclass(frozen=True)
class Balances:
    """The row families whose duals are prices, their number of members, and their demand input."""

    families: tuple[str, ...] = ()
    members: int = 0
    demand: str = ""


@dataclass(frozen=True)
class Equations:
    """A subproblem's `rows`, over the columns of its `variables` and then of its `inputs`.

    Each family of rows has a role, and the name of the set that its members come from. `labels`
    has each row's family number, step and member. `derived` variables can be eliminated. The
    `screened` rows come in addition.
    """

    variables: Sizes
    inputs: Sizes
    rows: Program
    families: dict[str, tuple[Role, str]]
    labels: Ints
    derived: list[str] = field(default_factory=list)
    balances: Balances = field(default_factory=Balances)
    screened: ScreenedRows = field(default_factory=ScreenedRows.none)


def column_ranges(sizes: Sizes) -> dict[str, tuple[slice, tuple[int, ...]]]:
    """Lay arrays of these sizes end to end, and return each one's columns and size."""
    ends = np.cumsum([prod(size) for size in sizes.values()]).tolist()
    pairs = zip(sizes.items(), ends, strict=True)
    return {name: (slice(end - prod(size), end), size) for (name, size), end in pairs}


@dataclass(frozen=True)
class Bound:
    """One side of the operating columns' bounds: `constant + on_inputs @ inputs`."""

    constant: Floats
    on_inputs: sparse.csr_array

    def at(self, inputs: Floats) -> Floats:
        return self.constant + self.on_inputs @ inputs


class MatrixTemplate:
    """Rows `row_lower ≤ matrix @ (operation, inputs) ≤ row_upper`, and the operation's bounds.

    A row's family, step and member (a row of the family's table) say what it stands for. Of the
    `screened` rows, only those that are `written` are in `matrix`, at its end.
    """

    def __init__(self, equations: Equations) -> None:
        """Turn hard rows on one operating variable into bounds, and index the other rows."""
        given, sizes = equations.rows, equations.variables.values()
        self.columns = column_ranges(equations.variables | equations.inputs)
        self.variables, self.families = list(equations.variables), equations.families
        self.width, self.steps = sum(map(prod, sizes)), max(steps for steps, _ in sizes)
        self.cones, self.integer = given.cones, np.zeros(self.width, bool)
        if given.integer is not None:
            self.integer = given.integer[: self.width]
        role = np.array([role for role, _ in self.families.values()], int)[equations.labels[:, 0]]
        self.lower, self.upper, rows = split_bounds(given, self.width, role == Role.HARD)
        self.matrix, self.role = given.matrix[rows], role[rows]
        self.row_lower, self.row_upper = given.row_lower[rows], given.row_upper[rows]
        self.family, self.step, self.member = equations.labels[rows].T
        self.demand, self._members = equations.balances.demand, equations.balances.members
        is_balance = np.isin(list(self.families), equations.balances.families)
        self.balances = np.flatnonzero(is_balance[self.family])
        self.screened, self.written = equations.screened, NO_ROWS
        self.unwritten = self
        """The template without any screened row in its matrix."""
        self.used = np.bincount(given.matrix.indices, minlength=self.width)[: self.width] > 0
        self.used[self.cones] = True
        screened = self.screened.used_columns[self.screened.used_columns < self.width]
        self.has_screened_variables = not self.used[screened].all()
        """Whether some variable is in screened rows alone."""
        self.used[screened] = True
        self.column_step = np.concatenate([np.repeat(np.arange(steps), n) for steps, n in sizes])
        integer = np.flatnonzero(self.integer)
        self.commitment = integer[np.argsort(self.column_step[integer], kind="stable")]
        """The integer columns, step by step."""
        self.derived = np.zeros(self.width, dtype=bool)
        for name in equations.derived:
            self.derived[self.columns[name][0]] = True

    def with_rows(self, numbers: Ints | None) -> "MatrixTemplate":
        """Return the template with just these screened rows written, or for None with all."""
        base = self.unwritten
        if numbers is None:
            return base._in_full
        if not len(numbers):
            return base
        own, (rows, most) = copy(base), base.screened.rows(numbers, base.matrix.shape[1])
        own.written, own.matrix = numbers, sparse.vstack([base.matrix, rows], format="csr")
        own.role = np.r_[base.role, np.full(len(numbers), Role.LAZY)]
        own.row_lower = np.r_[base.row_lower, np.full(len(numbers), -np.inf)]
        own.row_upper = np.r_[base.row_upper, most]
        labels = [base.family, base.step, base.member], base.screened.labels(numbers)
        own.family, own.step, own.member = np.hstack(labels)
        return own

    @cached_property
    def _in_full(self) -> "MatrixTemplate":
        return self.with_rows(np.arange(len(self.screened)))

    @cached_property
    def pattern(self) -> Ints:
        """A label for each operating column, which is equal for columns with the same entries."""
        matrix = sparse.csc_array(self.unwritten.matrix[:, : self.width]).sorted_indices()
        seen: dict[tuple[bytes, bytes], int] = {}
        entries = (slice(*ends) for ends in pairwise(matrix.indptr.tolist()))
        keys = ((matrix.indices[own].tobytes(), matrix.data[own].tobytes()) for own in entries)
        labels = np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=int)
        columns = np.arange(self.width)
        return np.where(np.isin(columns, self.screened.used_columns), len(seen) + columns, labels)

    def arrays(self, operation: Floats) -> dict[str, Floats]:
        """Split a vector of operating values into arrays by variable name, each (steps, rows)."""
        own = {name: self.columns[name] for name in self.variables}
        return {name: operation[at].reshape(size) for name, (at, size) in own.items()}

    def at_balances(self, by_row: Floats) -> Floats:
        """Pick the balance rows from the last axis, as (steps, members); NaN where none exists."""
        rows = self.balances
        values = np.full((*by_row.shape[:-1], self.steps, self._members), np.nan)
        values[..., self.step[rows], self.member[rows]] = by_row[..., rows]
        return values


def split_bounds(compiled: Program, width: int, eligible: Flags) -> tuple[Bound, Bound, Flags]:
    """Turn `eligible` rows with one operating variable into its bounds; flag the rows left."""
    operating, inputs = compiled.matrix[:, :width], compiled.matrix[:, width:]
    one_sided = np.isinf(compiled.row_lower) | np.isinf(compiled.row_upper)
    rows = np.flatnonzero(eligible & one_sided & (np.diff(operating.indptr) == 1))
    first = operating.indptr[rows]
    columns, factor = operating.indices[first], operating.data[first]
    from_above = np.isfinite(compiled.row_upper[rows])
    rhs = np.where(from_above, compiled.row_upper[rows], compiled.row_lower[rows])
    remaining = np.ones(len(eligible), dtype=bool)

    def side(constant: Floats, candidates: Flags) -> Bound:
        """Give each column that is unbounded on this side its first candidate row as a bound."""
        free: Ints = np.flatnonzero(candidates & np.isinf(constant[columns]))
        chosen = free[np.unique(columns[free], return_index=True)[1]]
        remaining[rows[chosen]] = False
        constant[columns[chosen]] = rhs[chosen] / factor[chosen]
        pick = sparse.csr_array(
            (-1 / factor[chosen], (columns[chosen], rows[chosen])), shape=(width, len(eligible))
        )
        return Bound(constant, pick @ inputs)

    is_upper = from_above == (factor > 0)
    lower = side(compiled.lower[:width].copy(), ~is_upper)
    return lower, side(compiled.upper[:width].copy(), is_upper), remaining
