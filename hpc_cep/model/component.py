"""`Component`, one kind of asset or rule, and the builders of blocks and master that it uses."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any, ClassVar, Literal

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case import policies
from hpc_cep.case.case import Case
from hpc_cep.case.checks import expansion, unit_range
from hpc_cep.case.commitment import recurrence
from hpc_cep.case.schema import EXPANDABLE
from hpc_cep.case.tree import Scenarios, YearNode, year_nodes
from hpc_cep.case.usable import InjectionBounds, table_injections
from hpc_cep.case.years import RETIREMENT, TABLE_OF, all_standing, cost_hours
from hpc_cep.decomposition.affine import NO_COLUMN, Affine
from hpc_cep.decomposition.coupling import CouplingRow, PriceLabel
from hpc_cep.decomposition.names import NameGrid
from hpc_cep.decomposition.template import Role
from hpc_cep.decomposition.terms import Account, SubproblemTerms
from hpc_cep.errors import InfeasibleError
from hpc_cep.model.layout import Investment, Layout, Output, StateVariables
from hpc_cep.model.unit_sizes import most_per_unit

EMISSIONS = policies.EMISSIONS
CO2, CERTIFICATES, CAPACITY, LIMITS = "co2", "certificates", "capacity", "limits"
"""The sources of revenue that a `PriceLabel` may name."""
TYPICAL_HOURS = 4.0
"""Energy is compared with power at this duration. It steers the search and never the optimum."""
Rule = Callable[[int, int], Any]
"""A Pyomo expression or constraint, as a function of the step and of a row of a table."""


@dataclass(frozen=True)
class RowFamily:
    """The rows `Σ terms[name] @ name[t] ≤ most` of every step, as matrices, for speed.

    Each row is about one of the `members` of a table. A term's variable may be an input.
    """

    members: Ints
    terms: dict[str, sparse.csr_array]
    most: Floats


class BlockData(SubproblemTerms):
    """The numbers of one block, which each component fills in.

    Blocks whose `coefficients` are equal, but for those that are `varying`, share one compiled
    template. All else that varies must be an input, a cost or an activity.
    """

    def __init__(self, layout: Layout, block: int, steps: slice | None = None) -> None:
        """Start a block's empty data, for all its steps or, if nothing links them, just `steps`."""
        self.layout, self.case = layout, layout.case
        self.span = replace(layout.spans[block], steps=steps or layout.spans[block].steps)
        self.hours, self.policy_weight = (
            self.case.column("steps", column)[self.span.steps, None]
            for column in ("hours", "policy_hours")
        )
        self.weight = self.case.derived(cost_hours)[self.span.steps, None]
        budgets = dict(zip(layout.activities, layout.budgets[block].tolist(), strict=True))
        super().__init__(block, len(self.hours), budgets=budgets)
        self.year_weight = layout.years.weight[self.span.year]
        self.coefficients: dict[str, Any] = {}
        self.varying: dict[str, Flags] = {}
        """For each coefficient that `factor` has given, the rows in which it changes with time."""
        self.emitters: list[Account] = []
        """Tonnes of CO2 in an hour, by part."""
        self.hourly_costs: list[Account] = []
        """The assets' costs in an hour, by part and undiscounted, for limits to use."""

    def series(self, table: str, column: str) -> Floats:
        """Return a column's values in the block's scenario and steps, by step and row."""
        return self.case.series(table, column, self.span.scenario, self.span.steps)

    def capacity(self, table: str) -> Affine:
        """Return each row's capacity in service in the block's year, as a function of the plan."""
        return capacity(self.layout, table, self.span.year, self.span.scenario)

    def power_limit(self, table: str, shares: Floats) -> Affine:
        """Return `shares` times each row's capacity, in MW, as a function of the plan.

        To tighten the limit, each built unit adds at most the MW it could use (`most_per_unit`).
        """
        limit = self.capacity(table) * shares
        if (most := self.case.derived(most_per_unit).get(table)) is None:
            return limit
        return replace(limit, terms=tuple((at, mw.clip(-most, most)) for at, mw in limit.terms))

    def added(self, kind: str) -> Affine:
        """Return the plan's investments of a kind that serve in the block's year, by row."""
        count = self.case.count(TABLE_OF[kind])
        return self.layout.added(kind, count, self.span.year, self.span.scenario)

    def input(self, name: str, values: Affine | Floats) -> None:
        """Set a right-hand side, which may depend on the master's variables, as `m.<name>`."""
        self.inputs[name] = Affine.of(values)

    def factor(self, name: str, values: Floats, varying: Flags) -> None:
        """Set a coefficient of variables, by step and asset, which never decides what rows exist.

        For the assets that are flagged as `varying` with time, the equations may be given a Pyomo
        parameter in place of a number.
        """
        self.coefficients[name] = values
        if varying.any():
            self.varying[name] = varying

    def series_factor(self, name: str, table: str, column: str) -> None:
        """Set the coefficient `name` to a column of the case, which may vary with time."""
        self.factor(name, self.series(table, column), ever_varies(self.case, table, column))

    def cost(self, part: str, variable: str, per_hour: Any, squared: bool = False) -> None:
        """Add `per_hour` times a variable, or its square, to a cost part, weighted by hours."""
        self.costs.append(Account(part, variable, self.weight * per_hour, squared))
        self.hourly_costs.append(Account(part, variable, per_hour, squared))

    def cost_each(self, part: str, variable: str, each: Floats) -> None:
        """Add a cost per event, such as a start, counted as often as its step recurs."""
        times = self.case.derived(recurrence)[self.span.steps, None]
        self.costs.append(Account(part, variable, times * self.year_weight * each))
        hours = np.where(self.hours > 0, self.hours, 1.0)
        self.hourly_costs.append(Account(part, variable, each / hours))

    def activity(self, name: str, variable: str, per_hour: Any, squared: bool = False) -> None:
        """Add `per_hour` times a variable to an activity that coupling rows may limit."""
        self.activities.append(Account(name, variable, self.policy_weight * per_hour, squared))

    def emit(self, part: str, variable: str, per_hour: Floats, squared: bool = False) -> None:
        """Record that a variable emits `per_hour` tonnes of CO2 per unit, for policies to use."""
        if per_hour.any():
            self.emitters.append(Account(part, variable, per_hour, squared))


class BlockBuilder:
    """A block's Pyomo model `m` while the components add to it. Its inputs are already there."""

    def __init__(
        self, m: Any, data: BlockData, coefficients: dict[str, Any], for_matrix: bool = False
    ) -> None:
        """Start building into the Pyomo model `m`.

        With `for_matrix`, `m` will only be compiled to a matrix, so plain limits on variables
        bypass Pyomo, for speed.
        """
        self.m, self.case, self.coefficients = m, data.case, coefficients
        self._layout, self._for_matrix = data.layout, for_matrix
        self.steps = range(data.steps)
        self.variables: dict[str, tuple[int, int]] = {}
        self.derived: list[str] = []
        self.relief: dict[int, list[tuple[Any, int]]] = defaultdict(list)
        """By load, each variable and row that takes from its demand."""
        self.families: dict[str, tuple[Role, str]] = {}
        self.row_families: dict[str, RowFamily] = {}
        self.screened: list[str] = []
        self.cones: list[tuple[Any, ...]] = []
        """Operating variables (u, v, a, b) with u · v ≥ a² + b², and u and v from 0."""
        self.injections: dict[tuple[int, int], list[Any]] = defaultdict(list)
        """The terms of the power balance, by step and bus."""

    def add_components(self) -> "BlockBuilder":
        """Let each of the layout's components add its equations in turn, and return the builder."""
        for component in self._layout.components:
            self._component = component
            component.equations(self)
        return self

    def variable(self, name: str, count: int, lower: Any = None, derived: bool = False) -> Any:
        """Add and return a variable by step and row, with a `lower` bound for all or by row.

        A `derived` variable is one that the defining rows determine, so it can be eliminated.
        """
        floors = np.broadcast_to(-np.inf if lower is None else lower, count).tolist()
        variable = pyo.Var(self.steps, range(count), bounds=lambda _, t, i: (floors[i], None))
        self.m.add_component(name, variable)
        self.variables[name] = len(self.steps), count
        if derived:
            self.derived.append(name)
        return variable

    def make_integer(self, variable: Any, members: Iterable[int]) -> None:
        """Make these rows of a variable integer in every step, unless commitment is relaxed."""
        domain = pyo.Reals if self.case.settings.commitment == "relaxed" else pyo.Integers
        for at in product(self.steps, map(int, members)):
            variable[at].domain = domain

    def rows(
        self,
        name: str,
        table: str,
        members: Iterable[int],
        rule: Rule,
        role: Role = Role.HARD,
        steps: Iterable[int] | None = None,
        where: Any = None,
    ) -> None:
        """Add the family of constraints `rule(step, member)`, for these rows of `table`.

        `where`, by step and member, leaves some out. It must come from the block's coefficients.
        """
        index = list(product(self.steps if steps is None else steps, map(int, members)))
        if where is not None:
            index = [at for at in index if where[at]]
        if index:
            self.m.add_component(name, pyo.Constraint(index, rule=lambda _, t, i: rule(t, i)))
            self.families[name] = role, table

    def limit(
        self,
        name: str,
        table: str,
        members: Iterable[int],
        inequality: tuple[str, Literal["<=", ">="], str],
        role: Role = Role.HARD,
    ) -> None:
        """Add the rows `variable ≤ input`, or ≥, for each step and each of the `members`."""
        (variable, sense, given), rows = inequality, np.array(list(members), int)
        if not self._for_matrix:
            own, limit = self.m.component(variable), self.m.component(given)
            compare = operator.le if sense == "<=" else operator.ge
            self.rows(name, table, rows, lambda t, i: compare(own[t, i], limit[t, i]), role)
        elif len(rows):
            pick = sparse.eye_array(self.variables[variable][1], format="csr")[rows]
            sign = 1.0 if sense == "<=" else -1.0
            terms = {variable: sign * pick, given: -sign * pick}
            self.row_families[name] = RowFamily(rows, terms, np.zeros(len(rows)))
            self.families[name] = role, table

    def rows_within(
        self, name: str, table: str, members: Ints, value: Rule, most: Rule, role: Role = Role.HARD
    ) -> None:
        """Add the two families of rows that make |value| ≤ most."""
        self.rows(f"most_{name}", table, members, lambda t, i: value(t, i) <= most(t, i), role)
        self.rows(f"least_{name}", table, members, lambda t, i: -value(t, i) <= most(t, i), role)

    def screened_rows(self, name: str, table: str, row_family: RowFamily) -> None:
        """Add a large family of lazy rows, which a block holds once for all of its steps.

        Only `write_out` puts it into Pyomo.
        """
        if len(row_family.most):
            self.row_families[name], self.families[name] = row_family, (Role.LAZY, table)
            self.screened.append(name)

    def write_out(self, name: str) -> None:
        """Turn a family of rows that is held as matrices into Pyomo constraints."""
        row_family = self.row_families.pop(name)

        def rule(t: int, row: int) -> Any:
            total = 0
            for variable, matrix in row_family.terms.items():
                own, at = self.m.component(variable), slice(*matrix.indptr[row : row + 2])
                columns, values = matrix.indices[at].tolist(), matrix.data[at].tolist()
                for i, value in zip(columns, values, strict=True):
                    total += value * own[t if (t, i) in own else 0, i]
            return total <= float(row_family.most[row])

        self.rows(name, self.families[name][1], range(len(row_family.most)), rule, Role.LAZY)

    def inject(self, buses: Any, power: Rule, members: Iterable[int] | None = None) -> None:
        """Add an asset's `power(step, member)` to the balance of each member's bus.

        The component must have declared bounds there, since flow limits and big-Ms rest on them.
        """
        declared = (own.reached_buses() for own in self._component.injections(self.case))
        if undeclared := set(map(int, buses)).difference(*declared):
            name, bus = type(self._component).__name__, self.case.names("buses")[min(undeclared)]
            raise ValueError(f"{name} injects at bus '{bus}', where `injections` gives no bounds")
        self.add_to_balance(buses, power, members)

    def add_to_balance(self, buses: Any, power: Rule, members: Iterable[int] | None = None) -> None:
        """Add the network's own flow or loss, `power(step, member)`, to each member's bus."""
        for i in range(len(buses)) if members is None else map(int, members):
            for t in self.steps:
                self.injections[t, buses[i]].append(power(t, i))

    def add_branch_flows(self, table: str, flow: Any) -> None:
        """Take each branch's `flow` from the balance of its from_bus, and add it at its to_bus."""
        self.add_to_balance(self.case.positions(table, "from_bus"), lambda t, k: -flow[t, k])
        self.add_to_balance(self.case.positions(table, "to_bus"), lambda t, k: flow[t, k])


@dataclass(frozen=True)
class PricedRow:
    """A row of the master whose dual is a price, and what existing assets add to its left side.

    The row holds in these `scenarios`. `existing()` yields tables, each with an amount for each of
    its rows.
    """

    name: str
    label: PriceLabel
    scenarios: Scenarios
    existing: Callable[[], Iterable[tuple[str, Floats]]] = tuple
    per_unit: float = 1.0
    """How far the row moves when its policy is tightened by one unit of the label's."""


@dataclass(frozen=True)
class MatrixRows:
    """Rows of the master that bypass Pyomo, which is slow on some for each block or date.

    `entries` are the row, the column and the value of each coefficient. Repeated ones add up.
    """

    names: Sequence[str]
    unit: str
    entries: tuple[Ints, Ints, Floats]
    lower: Floats
    upper: Floats

    @classmethod
    def at_most(
        cls, names: Sequence[str], unit: str, entries: tuple[Ints, Ints, Floats], upper: Floats
    ) -> "MatrixRows":
        """Return rows that have only an upper side."""
        return cls(names, unit, entries, np.full(len(upper), -np.inf), upper)


@dataclass(frozen=True)
class MasterBuilder:
    """The master's Pyomo variables, `point`, and the `rows` on them that components add."""

    layout: Layout
    point: Any
    rows: Any
    scenarios: list[int]
    lower: Floats
    upper: Floats
    """The bounds that bypass Pyomo, by column."""
    labels: dict[Any, tuple[str, str]] = field(default_factory=dict)
    """The name and the unit of each Pyomo row."""
    priced: list[PricedRow] = field(default_factory=list)
    matrices: list[tuple[int, MatrixRows]] = field(default_factory=list)
    """The rows that were given as matrices, each with the number of Pyomo `rows` before it."""

    def add(self, name: str, unit: str, row: Any) -> None:
        """Add a row to the master, under a name that no other row has."""
        self.labels[self.rows.add(row)] = name, unit

    def add_matrix(self, rows: MatrixRows) -> None:
        """Add many rows at once, each of which is an equation or has one finite side."""
        self.matrices.extend([(len(self.rows), rows)] if len(rows.upper) else [])

    def write_out_matrices(self) -> None:
        """Put the rows and bounds that bypass Pyomo into it, for a model that stays one."""
        for column, variable in self.point.items():
            lower, upper = float(self.lower[column]), float(self.upper[column])
            if (lower, upper) != (-np.inf, np.inf):
                variable.bounds = lower, upper
        for _, own in self.matrices:
            shape = len(own.upper), self.layout.width
            matrix = sparse.csr_array((own.entries[2], own.entries[:2]), shape)
            matrix.eliminate_zeros()
            columns, factors = matrix.indices.tolist(), matrix.data.tolist()
            sides = own.lower.tolist(), own.upper.tolist(), pairwise(matrix.indptr.tolist())
            for name, lower, upper, ends in zip(own.names, *sides, strict=True):
                total = sum(factors[at] * self.point[columns[at]] for at in range(*ends))
                self.add(
                    name, own.unit, total == lower if lower == upper else (lower, total, upper)
                )
        self.matrices.clear()

    def nodes_in(self, year: int | None = None) -> list[YearNode]:
        """Return the groups of alike scenarios in a year, or in every year, that this master has.

        A row on the plan alone is added once for each.
        """
        nodes = self.layout.case.derived(year_nodes)
        return [own for own in nodes if year in (None, own.year) and self.has(own.scenarios)]

    def has(self, scenarios: Scenarios) -> bool:
        """Say whether this master is for any of these scenarios."""
        return not set(self.scenarios).isdisjoint(scenarios)

    def values(self, affine: Affine) -> list[Any]:
        """Return each entry of `affine`, in flat order, as a number or a Pyomo expression."""
        values = affine.constant.ravel().tolist()
        for at, column, factor in zip(*(a.tolist() for a in affine.entries()), strict=True):
            values[at] = values[at] + factor * self.point[column]
        return values

    def require(self, row: str | PricedRow, unit: str, total: Any, most: float) -> None:
        """Add the row `total ≤ most`, given by its name unless its dual is a price.

        If no variable is in the row, only check that it holds.
        """
        name = row if isinstance(row, str) else row.name
        self.priced.extend([] if isinstance(row, str) else [row])
        form = generate_standard_repn(total)  # which drops the terms whose factor is zero
        if not form.is_constant():
            self.add(name, unit, total <= most)
        elif form.constant > most + 1e-6:
            raise InfeasibleError(
                f"existing capacity alone breaks {name}, and no plan changes that"
            )

    def bound_state(
        self, kind: str, unit: str, limits: Callable[[int, Ints], Iterable[Affine]]
    ) -> None:
        """Keep each block's final state within the `limits(scenario, steps)` of its last step.

        Those are asked for the last steps of one year's blocks at once, by step and row. A limit
        that depends on the plan is a row, and any other is a bound on the variable.
        """
        spans, states = self.layout.spans, self.layout.state_after[kind]
        held = np.zeros(states.shape, bool)
        constant = np.zeros((*states.shape, 2))  # by block, row, and lower or upper limit
        found: list[tuple[Any, ...]] = []
        for scenarios, blocks in spans.by_year():
            held[blocks] = self.has(scenarios) and states[blocks] != NO_COLUMN
            if not held[blocks].any():
                continue
            for side, limit in enumerate(limits(scenarios[0], spans.stop[blocks] - 1)):
                limit *= np.ones(states[blocks].shape)
                constant[blocks, :, side], (at, *terms) = limit.constant, limit.entries()
                found.append((2 * (blocks.start * states.shape[1] + at) + side, *terms))
        if not found:
            return
        place, column, factor = map(np.concatenate, zip(*found, strict=True))
        used, is_row = held.ravel()[place // 2], np.zeros(constant.shape, bool)
        place, column, factor = place[used], column[used], factor[used]
        is_row.flat[place] = True
        for side, bounds in enumerate((self.lower, self.upper)):
            plain = held & ~is_row[..., side]
            bounds[states[plain]] = constant[plain, side]
        # A row is `least − state ≤ 0` or `state − most ≤ 0`, with its constant on the right.
        places, number = np.flatnonzero(is_row), is_row.cumsum() - 1
        sign = 2.0 * (places % 2) - 1
        entries = (
            np.r_[number[places], number[place]],
            np.r_[states.ravel()[places // 2], column],
            np.r_[sign, -sign[number[place]] * factor],
        )
        rows = range(states.shape[1])
        heads = [f"{way} limit of {kind}[{row}, " for row in rows for way in ("lower", "upper")]
        fields, kept = (spans.scenario, spans.stop - 1), is_row.reshape(len(spans), -1)
        names = NameGrid(heads, "scenario {}, step {}]", fields, kept)
        self.add_matrix(MatrixRows.at_most(names, unit, entries, sign * constant[is_row] + 0.0))


class Component:
    """One kind of asset or rule in the model. A subclass overrides what it needs.

    Components are called in the order of their list, and may use the variables of earlier ones.
    """

    outputs: ClassVar[tuple[Output, ...]] = ()
    """The datasets that it adds to operation.h5."""
    injecting_tables: ClassVar[tuple[str, ...]] = ()
    """The case's tables whose bounds, in `table_injections`, cover all that it injects."""

    def injections(self, case: Case) -> Iterable[InjectionBounds]:
        """Return bounds on all the power that the component injects at buses or takes from them."""
        return [case.derived(table_injections)[table] for table in self.injecting_tables]

    def investments(self, case: Case) -> Iterable[Investment]:
        """Return the component's variables of the plan.

        Those of the kinds in `TABLE_OF` get their years, nodes and costs from `Vintages`.
        """
        return ()

    def states(self, case: Case) -> Iterable[StateVariables]:
        """Return the linking variables that the component passes from each block to the next."""
        return ()

    def couples_period(self, case: Case) -> bool:
        """Return whether a period must be one block, since no state can carry what links it."""
        return False

    def coupling_rows(self, case: Case) -> Iterable[CouplingRow]:
        """Return the component's limits on activities that are summed over many blocks."""
        return ()

    def master_rows(self, master: MasterBuilder) -> None:
        """Add the rows that hold only first-stage and linking variables."""

    def fill(self, data: BlockData) -> None:
        """Give a block its inputs, coefficients, costs and coupling-row activities."""

    def equations(self, b: BlockBuilder) -> None:
        """Add variables, constraints and injections to a block."""


def expansions(case: Case, table: str) -> Iterator[Investment]:
    """Yield an investment for each row of a table whose capacity the plan may change."""
    least, most = unit_range(case, table)
    own, unit = EXPANDABLE[table], expansion(case, table)[2]
    names = case.column(table, "name")
    bus = case.column("buses", "name")[case.buses_of(table)]
    usable = case.derived(most_per_unit).get(table, np.full(len(unit), np.inf))
    for row in np.flatnonzero((least != 0) | (most != 0)).tolist():
        size = float(unit[row]) or 1.0
        size_mw = min(size, float(usable[row])) if own.unit == "MW" else size / TYPICAL_HOURS
        yield Investment(
            own.kind, row, names[row], bus[row], own.unit, size=size, lower=least[row],
            upper=most[row], integer=bool(unit[row]), size_mw=size_mw,
        )  # fmt: skip


def capacity(layout: Layout, table: str, year: int | None, scenario: int) -> Affine:
    """Return each row's capacity in a scenario and year, or with no year, all that it ever has.

    An unlimited line counts as zero, and has no limit row.
    """
    case, own = layout.case, EXPANDABLE[table]
    existing = np.nan_to_num(case.column(table, own.existing), posinf=0.0)
    if year is None:
        return layout.added(own.kind, len(existing), None, scenario) + existing
    share = case.derived(all_standing)[table][year]
    total = layout.added(own.kind, len(existing), year, scenario) + existing * share
    if table == "generators" and case.column(table, "can_retire").any():
        total += layout.added(RETIREMENT, len(existing), year, scenario) * -share
    return total


def ever_nonzero(case: Case, table: str, column: str) -> Any:
    """Flag the rows whose value of a series is not zero in some step and scenario."""
    least, greatest = case.extremes(table, column)
    return (least != 0) | (greatest != 0)


def ever_varies(case: Case, table: str, column: str) -> Flags:
    """Flag the rows whose value of a series differs between steps or scenarios."""
    least, greatest = case.extremes(table, column)
    return least != greatest


def steps_vary(case: Case) -> bool:
    """Return whether the steps differ in duration."""
    return bool(np.ptp(case.column("steps", "hours")))


def ever_given(case: Case, table: str, column: str) -> Any:
    """Flag the rows that have a value in some step, of a series that may have gaps."""
    return ~np.isnan(case.extremes(table, column)[0])
