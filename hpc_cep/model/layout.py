"""How a case is cut into blocks, and where each variable sits in a point of the master.

A point is one vector: the plan, node by node of the scenario tree, then each scenario's linking
variables. Those are the state at the end of each block, each block's budget of each activity, and
the scenario's excess over each coupling row that holds in expectation. With CVaR, each block's
spending and the scenario's tail follow.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.investment_costs import yearly_cost
from hpc_cep.case.tree import Scenarios, information
from hpc_cep.case.years import TABLE_OF, all_paid_for, cost_hours, years
from hpc_cep.decomposition.affine import NO_COLUMN, Affine
from hpc_cep.decomposition.coupling import Coupling, CouplingRow
from hpc_cep.decomposition.names import NameGrid
from hpc_cep.decomposition.tree import ROOT, ScenarioTree
from hpc_cep.model.spans import Spans

_Vintages = dict[str, dict[range, tuple[Any, ...]]]


@dataclass(frozen=True)
class Investment:
    """One variable of the plan. A value of 1 builds `size` of `unit`, and costs `cost`.

    Where costs differ by scenario, `cost` and `yearly_cost` are their means over its `scenarios`.
    """

    kind: str
    row: int
    name: str
    bus: str
    unit: str
    _: KW_ONLY
    upper: float
    lower: float = 0.0
    size: float = 1.0
    integer: bool = False
    cost: float = 0.0
    size_mw: float = 1.0
    """The power that a value of 1 stands for, by which columns of all kinds are compared."""
    in_service: range = range(1)
    """The years in which it counts. With several, `cost` is discounted over them."""
    yearly_cost: float = 0.0
    auxiliary: bool = False
    """Whether the variable builds nothing, and so has no row in plan.csv."""
    scenarios: Scenarios = ()
    node: int = ROOT
    """The scenarios in which it is built, which are all by default, and their node in the tree."""


@dataclass(frozen=True)
class StateVariables:
    """One kind of state, such as a storage level, that passes from each block to the next.

    `held` flags the table's rows that have it. It passes within a period. If `level`, it is stored
    energy, which also passes from period to period along the case's calendar.
    """

    kind: str
    held: Flags
    cyclic: Flags
    size_mw: Floats
    level: bool = False
    follows_on: Flags | None = None
    """By period and row, whether it also passes into that period from the one before."""


@dataclass(frozen=True)
class Output:
    """A dataset of operation.h5, named `group/quantity`, and the operating variable that it holds.

    Unless it is `always` there, it is written only if the variable has rows.
    """

    dataset: str
    variable: str
    always: bool = False
    row_names: Callable[[Case], list[str]] | None = None
    """Needed if the group is not one of the case's tables."""
    squared_pu: bool = False
    """Whether the variable is the square of the dataset's per-unit value, times the base power."""


@dataclass(frozen=True)
class Calendar:
    """The master's columns for storage levels along a calendar of representative periods.

    Each array is by scenario, period or date, and asset. A period is operated once, from the level
    `opening`. A date that it stands for begins at the level `real`, which is at most `headroom`
    above that. The last entry of `real` is the level at the very end.
    """

    opening: Ints
    headroom: Ints
    real: Ints


class Layout:
    """A case's blocks, as `spans`, and the column of each of the master's variables."""

    def __init__(
        self,
        case: Case,
        components: Sequence[Any],
        block_steps: int,
        investments: list[Investment],
        states: list[StateVariables],
        limits: list[CouplingRow],
        batched: bool,
        operated_as: Ints,
    ) -> None:
        """Cut each period into blocks of `block_steps`, and number all the master's variables.

        `operated_as` gives, by year and scenario, the first scenario whose blocks it shares.
        """
        self.tree = scenario_tree(case)
        self.spans = Spans(case, block_steps, operated_as)
        self.operated_alike, self.members = self.spans.operated_alike, self.spans.members()
        self.components, self.block_steps, self.batched = components, block_steps, batched
        """If `batched`, nothing links the steps, and a block may solve them side by side."""
        self.plan_costs = [i.cost * (case.settings.objective == "cost") for i in investments]
        """What each column of the plan adds to the objective."""
        self.case, self.investments, self.states, self.limits = case, investments, states, limits
        self.activities = list(dict.fromkeys(limit.activity for limit in limits))
        self.expected = [limit for limit in limits if limit.in_expectation]
        self.years = case.derived(years)
        self.year_of_block, self.kind = self.spans.year, [i.kind for i in investments]
        self.node = np.array([i.node for i in investments], int)
        self.size_mw = np.array([i.size_mw for i in investments], float)
        self._added: dict[int, _Vintages] = {}
        self._names: list[NameGrid] = []
        self.opens = {state.kind: self._starts_afresh(state) for state in states}
        """By kind of state, block and row, whether nothing is carried in but to close a cycle."""
        self.state_after = {state.kind: self._add_state_columns(state) for state in states}
        self.state_before = {state.kind: self._incoming_columns(state) for state in states}
        self.calendars = {
            state.kind: self._add_calendar(state)
            for state in states
            if self._follows_calendar(state)
        }
        policy_hours = case.column("steps", "policy_hours")
        per_mwh = {limit.activity: limit.rate for limit in limits}
        rates = np.array([per_mwh[activity] for activity in self.activities])
        duration = self.spans.sums(policy_hours)
        self.budgets = self._add_by_block("budget", self.activities, rates, duration)
        hours = np.bincount(self.years.of_step, policy_hours)
        rates = np.array([limit.rate * hours[limit.years].sum() for limit in self.expected])
        names = [f"{row.activity}, {row.policy}, {row.years.start}" for row in self.expected]
        self.excess = self._add_by_scenario("excess", names, rates)
        self.coupling = Coupling(
            limits, self.activities, self.budgets, self.excess, self.year_of_block, duration
        )
        risky, weight = bool(case.settings.risk_weight), case.derived(cost_hours)
        rates, cost = np.full(int(risky), hourly_cost(case) if risky else 0.0), ["cost"] * risky
        self.spending = self._add_by_block("spending", cost, rates, self.spans.sums(weight))
        self.tail = self._add_by_scenario("tail", cost, rates * weight.sum())
        self.width = len(self.node)

    @cached_property
    def outputs(self) -> list[Output]:
        """The datasets that the components add to operation.h5."""
        return [output for component in self.components for output in component.outputs]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "outputs"}

    def names(self) -> list[str]:
        """Return every variable's name. Checkpoints file cuts under these: never change one."""
        plan = (
            f"{i.kind}[{i.row}, {i.name}, {i.bus}, {i.in_service.start}{branch}]"
            for i in self.investments
            for branch in [f", scenario {i.scenarios[0]}" * (i.node != ROOT)]
        )
        return list(chain(plan, *self._names))

    def plan_of(self, scenario: int) -> Ints:
        """Return the columns of the investments that may be made in a scenario."""
        path = self.tree.path(leaf_of(scenario))
        return np.flatnonzero(np.isin(self.node[: len(self.investments)], path))

    def blocks_of(self, scenario: int) -> Ints:
        """Return the blocks by which a scenario is operated."""
        return np.flatnonzero(self.members[:, [scenario]].toarray())

    def costs_in(self, scenario: int) -> tuple[Floats, Floats]:
        """Return each investment's yearly and discounted cost in a scenario: 0 off its path."""
        costs = np.zeros((2, len(self.investments)))
        for column in self.plan_of(scenario).tolist():
            costs[:, column] = self.cost_of(self.investments[column], scenario)
        return costs[0], costs[1]

    def cost_of(self, own: Investment, scenario: int) -> tuple[float, float]:
        """Return an investment's yearly and its discounted cost in one of its scenarios."""
        if own.kind not in TABLE_OF:
            return own.yearly_cost, own.cost
        at = own.row, own.in_service.start
        yearly = float(yearly_cost(self.case, own.kind)[scenario][at]) * own.size
        return yearly, yearly * float(self.case.derived(all_paid_for)[own.kind][at])

    def added(
        self, kind: str, count: int, year: int | None, scenario: int, entering: bool = False
    ) -> Affine:
        """Return what the plan adds in a scenario to each of a table's `count` rows, in its unit.

        Only investments that serve in `year` count, or with no year, all of them. If `entering`,
        only those count whose first year it is.
        """
        total = Affine(np.zeros(count))
        for in_service, (rows, own_columns, own_sizes) in self._vintages(scenario)[kind].items():
            if year is None or year in (in_service[:1] if entering else in_service):
                columns, sizes = np.full(count, NO_COLUMN), np.zeros(count)
                columns[rows], sizes[rows] = own_columns, own_sizes
                total += Affine.columns(columns, sizes)
        return total if total.terms else Affine.columns(np.full(count, NO_COLUMN))

    def entry(self, investment: Investment) -> str:
        """Return the label of the year in which an investment enters service."""
        return self.years.labels[investment.in_service.start]

    def scenario_cells(self, investment: Investment) -> list[str]:
        """Return the `scenario` of an investment's rows in a result: one blank if it is in all."""
        names = self.case.column("scenarios", "name")
        return [""] if investment.node == ROOT else [names[s] for s in investment.scenarios]

    def year_of(self, steps: slice | Ints) -> int:
        """Return the index of the modelled year in which these steps begin."""
        return int(self.years.of_step[steps.start if isinstance(steps, slice) else steps[0]])

    def linking(self, blocks: Ints) -> Ints:
        """Return, by block, the linking variables that it may depend on, or else NO_COLUMN."""
        at = self.spans.scenario[blocks], self.spans.period[blocks]
        states = (
            c[blocks] for side in (self.state_before, self.state_after) for c in side.values()
        )
        headroom = (calendar.headroom[at] for calendar in self.calendars.values())
        return np.hstack([self.budgets[blocks], self.spending[blocks], *states, *headroom])

    def describe(self, block: int) -> str:
        """Return a block's name, by its scenario and steps. Checkpoints store it."""
        spans, steps = self.spans, self.case.column("steps", "name")
        scenario = self.case.column("scenarios", "name")[spans.scenario[block]]
        first, last = steps[spans.start[block]], steps[spans.stop[block] - 1]
        return f"scenario '{scenario}', steps '{first}' to '{last}'"

    def _vintages(self, scenario: int) -> "_Vintages":
        """Return a scenario's investments, grouped once for all that are never told from it."""
        first = int(self.case.derived(information).first_alike(np.inf)[scenario])
        if first not in self._added:
            self._added[first] = _by_vintage(self.investments, self.plan_of(first))
        return self._added[first]

    def _add_columns(
        self,
        kind: str,
        members: Sequence[object],
        when: str,
        groups: Sequence[Ints],
        per_mw: Floats,
        kept: Flags | None = None,
    ) -> Ints:
        """Add the linking variables that are `kept`, and return their columns by group and member.

        `groups` are each group's scenario, and any number that is formatted into `when`.
        `per_mw` only scales the variables: it is the value of each that corresponds to 1 MW.
        """
        kept = np.ones((len(groups[0]), len(members)), bool) if kept is None else kept
        columns, (group, _) = np.full(kept.shape, NO_COLUMN), kept.nonzero()
        if len(group):
            columns[kept] = len(self.node) + np.arange(len(group))
            per_mw = np.broadcast_to(per_mw, kept.shape)[kept]
            self.node = np.concatenate([self.node, leaf_of(0) + groups[0][group]])
            self.size_mw = np.concatenate([self.size_mw, 1 / np.where(per_mw > 0, per_mw, 1.0)])
            self.kind += [kind] * len(group)
            heads = [f"{kind}[{member}, " for member in members]
            self._names.append(NameGrid(heads, f"scenario {{}}, {when}]", groups, kept))
        return columns

    def _add_by_scenario(self, kind: str, members: list[str], per_mw: Floats) -> Ints:
        """Add a linking variable for each scenario and member, and return their columns."""
        scenarios = np.arange(self.case.count("scenarios"))
        return self._add_columns(kind, members, "all steps", [scenarios], per_mw)

    def _add_by_block(self, kind: str, members: list[str], rates: Floats, hours: Floats) -> Ints:
        """Add a linking variable for each block and member, and return their columns.

        `rates` times the block's `hours` only scales them: it corresponds to 1 MW.
        """
        blocks = self.spans.scenario, self.spans.start
        return self._add_columns(kind, members, "step {}", blocks, rates * hours[:, None])

    def _starts_afresh(self, state: StateVariables) -> Flags:
        """Flag, by block and row, where a state does not follow on from the block before."""
        opens = self.spans.first[:, None] | (state.held & False)
        return opens if state.follows_on is None else opens & ~state.follows_on[self.spans.period]

    def _add_state_columns(self, state: StateVariables) -> Ints:
        """Add and return the columns of a state at the end of each block, by block and row.

        There is none where the state ends free, or where one block closes the cycle by itself.
        """
        opens, dated = self.opens[state.kind], self._follows_calendar(state)
        kept = state.held & ((state.cyclic & ~opens) | ~np.roll(opens, -1, axis=0) | dated)
        rows, blocks = range(len(state.held)), (self.spans.scenario, self.spans.stop - 1)
        per_mw = 1 / np.where(state.held, state.size_mw, 1.0)
        return self._add_columns(state.kind, rows, "step {}", blocks, per_mw, kept)

    def _follows_calendar(self, state: StateVariables) -> bool:
        return state.level and self.case.count("calendar") > 0

    def _add_calendar(self, state: StateVariables) -> Calendar:
        """Add and return a level's columns: opening and headroom by period, and value by date.

        Each period's first block then starts from that period's opening level.
        """
        periods, rows = len(list(self.case.periods())), range(len(state.held))

        def columns(name: str, count: int) -> Ints:
            shape, kind = (self.case.count("scenarios"), count), f"{state.kind}_{name}"
            groups = list(np.indices(shape).reshape(2, -1))
            added = self._add_columns(kind, rows, "period {}", groups, 1 / state.size_mw)
            return added.reshape(*shape, len(rows))

        opening, firsts = columns("opening", periods), np.flatnonzero(self.spans.first)
        self.state_before[state.kind][firsts] = opening.reshape(len(firsts), len(rows))
        headroom = columns("headroom", periods)
        return Calendar(opening, headroom, columns("calendar", self.case.count("calendar") + 1))

    def _incoming_columns(self, state: StateVariables) -> Ints:
        """Return the column of a state at the start of each block, wrapping around in a cycle."""
        after, opens = self.state_after[state.kind], self.opens[state.kind]
        before = np.roll(after, 1, axis=0)
        before.T[opens.T] = after.T[np.roll(opens, -1, axis=0).T]
        return before


def leaf_of(scenario: int) -> int:
    """Return the leaf of the scenario tree at which a scenario ends."""
    return scenario + 1


def scenario_tree(case: Case) -> ScenarioTree:
    """Return the parent and the probability of each node of a case's scenario tree."""
    nodes, probability = case.derived(information).nodes, case.column("scenarios", "probability")
    reached = [1.0, *(probability[list(node.scenarios)].sum() for node in nodes[1:])]
    return ScenarioTree(np.array([node.parent for node in nodes]), np.array(reached))


def hourly_cost(case: Case) -> float:
    """Return roughly what 1 MW costs to run, in $/h: the median nonzero marginal cost."""
    costs = abs(case.extremes("generators", "marginal_cost")[1])
    return float(np.median(costs[costs > 0])) if costs.any() else 1.0


def _by_vintage(investments: list[Investment], columns: Ints) -> _Vintages:
    """Group some investments by kind and years in service, as arrays of rows, columns and sizes."""
    found: dict[str, dict[range, Any]] = defaultdict(dict)
    for column in columns.tolist():
        i = investments[column]
        found[i.kind].setdefault(i.in_service, []).append((i.row, column, i.size))
    for spans in found.values():
        spans |= {span: tuple(map(np.array, zip(*own, strict=True))) for span, own in spans.items()}
    return found
