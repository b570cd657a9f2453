"""Put the components together: into a layout, the master, one block or one whole scenario."""

from collections.abc import Sequence
from itertools import product
from math import ceil
from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.arrays import Ints
from hpc_cep.case.case import Case
from hpc_cep.case.contingencies import rows_per_step
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.transmission_switching import most_open
from hpc_cep.case.tree import has_branches
from hpc_cep.case.uncertainty import deviates, outages
from hpc_cep.case.usable import with_injections
from hpc_cep.case.years import constant_costs, is_dated, years
from hpc_cep.decomposition.affine import NO_COLUMN
from hpc_cep.decomposition.terms import Account
from hpc_cep.errors import InputError
from hpc_cep.model.component import BlockBuilder, BlockData, Component, MasterBuilder, MatrixRows
from hpc_cep.model.components.commitment import Commitment
from hpc_cep.model.components.deferral import Deferral
from hpc_cep.model.components.demand_side import DemandSide
from hpc_cep.model.components.energy import PeriodEnergy
from hpc_cep.model.components.generators import CostCurves, Generators
from hpc_cep.model.components.large_loads import LargeLoads
from hpc_cep.model.components.links import ControllableLinks
from hpc_cep.model.components.loads import Loads, WithinDemand
from hpc_cep.model.components.modes import Modes
from hpc_cep.model.components.production_credits import ProductionCredits
from hpc_cep.model.components.ramps import Ramps
from hpc_cep.model.components.reserves import Reserves
from hpc_cep.model.components.set_points import SetPoints
from hpc_cep.model.components.shifting import Shifting
from hpc_cep.model.components.storage import Storage
from hpc_cep.model.components.stores import Stores
from hpc_cep.model.components.transitions import Transitions
from hpc_cep.model.components.vintages import Vintages
from hpc_cep.model.decisions import with_fixed_bounds
from hpc_cep.model.layout import Layout, leaf_of
from hpc_cep.model.network.ac.flow import AcFlow
from hpc_cep.model.network.balance import BusBalance, LineFlows
from hpc_cep.model.network.circuits import Circuits, CircuitVoltageLaw
from hpc_cep.model.network.contingencies import SecurityConstraints
from hpc_cep.model.network.switching import SwitchingBigM, TransmissionSwitching
from hpc_cep.model.network.ties import Ties
from hpc_cep.model.policies.emissions import EmissionsObjective
from hpc_cep.model.policies.limits import UserLimits, needs_plan_in_blocks
from hpc_cep.model.policies.standards import Policies
from hpc_cep.model.sharing import obstacle_to_sharing, operated_as
from hpc_cep.model.uncertainty.outages import Correction, OutageTerms
from hpc_cep.model.uncertainty.risk import Risk, add_tail_rows, risk_costs

COMPONENTS = (
    Loads(),
    Deferral(),
    DemandSide(),
    WithinDemand(),
    Generators(),
    Commitment(),
    Transitions(),
    Modes(),
    CostCurves(),
    PeriodEnergy(),
    Storage(),
    Stores(),
    Reserves(),
    ControllableLinks(),
    OutageTerms(),
    Correction(),
    Ramps(),
    SetPoints(),
    ProductionCredits(),
    LargeLoads(),
    Shifting(),
    Circuits(),
    TransmissionSwitching(),
    LineFlows(),
    AcFlow(),
    BusBalance(),
    CircuitVoltageLaw(),
    SwitchingBigM(),
    SecurityConstraints(),
    Ties(),
    Policies(),
    UserLimits(),
    EmissionsObjective(),
    Risk(),
)
"""The package's own components, in the order in which they are called: every model's default."""
_NO_UNIT = "factor · MWh"  # what a user's limit has
_DAY = 24
# Steps that are solved in batches gain from longer blocks, and so does the memory for cuts.
_BATCHED_BLOCKS = 64
_CONTINGENCY_ROWS_PER_BLOCK = 10**6
# Storage ties a block's steps together, which fills in its factorisation. Between blocks, the same
# elimination is dense and quick. So a day is halved, at most twice, until it has so few levels.
_LEVELS_PER_BLOCK = 1200


def lay_out(
    case: Case,
    block_steps: int | None,
    components: Sequence[Component] = COMPONENTS,
    share: bool = True,
) -> Layout:
    """Collect what the components declare, cut time into blocks, and number the variables.

    With `share`, scenarios that are operated alike before a branch have their blocks in common.
    """
    case = with_injections(case, [own for c in components for own in c.injections(case)])
    investments = with_fixed_bounds(case, Vintages(components).investments(case))
    states = [state for component in components for state in component.states(case)]
    limits = [row for component in components for row in component.coupling_rows(case)]
    carried = any(len(state.held) for state in states)
    coupled = any(component.couples_period(case) for component in components)
    apart = not (carried or coupled or limits or case.settings.risk_weight or is_dated(case))
    others = any(map(case.count, ("circuits", "reserves", "demand_side")))
    others = others or most_open(case) > 0 or is_ac(case) or case.settings.scheduled_ties
    others = others or needs_plan_in_blocks(case)
    batched = bool(case.count("shift_sites")) and apart and not (others or external(components))
    steps = _longest_period(case) if coupled else _block_length(case, block_steps, batched, carried)
    alike: Ints = np.tile(np.arange(case.count("scenarios")), (len(case.derived(years)), 1))
    if share and has_branches(case) and not obstacle_to_sharing(case, states, limits):
        alike = alike if external(components) else operated_as(case)
    return Layout(case, components, steps, investments, states, limits, batched, alike)


def external(components: Sequence[Component]) -> list[str]:
    """Return the names of the components that are defined outside the package.

    Code that works from the case's tables alone, such as the audit, knows nothing of those.
    """
    return [type(c).__name__ for c in components if not c.__module__.startswith("hpc_cep.")]


def _longest_period(case: Case) -> int:
    """Return the number of steps in the longest period, for a case whose periods are blocks.

    An outage lasts one block, so raise InputError if there are outages and `outage_steps` is less.
    """
    longest = max(period.stop - period.start for period in case.periods())
    if case.derived(outages).total and case.settings.outage_steps < longest:
        raise InputError(
            "model.outage_steps: commitment, delays, max_mean_output and limits per period link a "
            f"whole period, so an outage lasts as long; set it to {longest}, or shorten the periods"
        )
    return longest


def _block_length(case: Case, asked: int | None, batched: bool, carried: bool) -> int:
    """Choose the number of steps in a block: that of an outage, or as `asked`, or else a default.

    The default depends on whether the steps are independent and solved side by side (`batched`),
    on whether any state is `carried` from block to block, and on how much storage there is.
    """
    if case.derived(outages).total:
        if asked not in (None, case.settings.outage_steps):
            raise InputError(
                f"solve.block_steps: an outage lasts one block, so set model.outage_steps = {asked}"
            )
        return case.settings.outage_steps
    if asked:
        return asked
    # Each step may then have a worst case, an integer program or a cone program to itself.
    if (deviates(case) or most_open(case) or is_ac(case)) and not carried:
        return 1
    if batched:
        return max(_DAY, ceil(case.count("steps") / _BATCHED_BLOCKS))
    stored = case.count("storage") + case.count("stores")
    steps = next((n for n in (_DAY, _DAY // 2) if n * stored <= _LEVELS_PER_BLOCK), _DAY // 4)
    if deviates(case) or case.count("circuits"):  # the rows of all contingencies may be written out
        return min(steps, ceil(_CONTINGENCY_ROWS_PER_BLOCK / (rows_per_step(case) or 1)))
    return steps


def block_data(layout: Layout, block: int, steps: slice | None = None) -> BlockData:
    """Return a block's inputs, coefficients and costs, as all the components fill them in."""
    data = BlockData(layout, block, steps)
    for component in layout.components:
        component.fill(data)
    return data


def block_model(data: BlockData) -> BlockBuilder:
    """Build a block's equations with its inputs as variables, so that they serve any block alike.

    Each coefficient that varies with time is the mutable parameter `factor_<name>`. Those start at
    arbitrary values, so that no term vanishes or cancels by chance.
    """
    m, coefficients = pyo.ConcreteModel(), dict(data.coefficients)
    for name, values in data.inputs.items():
        m.add_component(name, pyo.Var(*map(range, values.constant.shape), dense=False))
    arbitrary = np.random.default_rng(0)
    for name, rows in data.varying.items():
        entries = product(range(data.steps), np.flatnonzero(rows).tolist())
        start = {at: arbitrary.uniform(0.5, 0.9) for at in entries}
        m.add_component(f"factor_{name}", pyo.Param(list(start), initialize=start, mutable=True))
        coefficients[name] = data.coefficients[name].astype(object)
        for at, parameter in m.component(f"factor_{name}").items():
            coefficients[name][at] = parameter
    return BlockBuilder(m, data, coefficients, for_matrix=True).add_components()


def master_model(layout: Layout, scenario: int | None = None) -> tuple[Any, MasterBuilder]:
    """Build the master for all scenarios, or for one scenario's part of the plan and its blocks.

    The last rows are each coupling row in each scenario, then those that make the excesses average
    to zero unless there is just one `scenario`, and then each scenario's CVaR tail. For all
    scenarios, Pyomo has only the plan, and those linking variables that its own rows need.
    """
    m = pyo.ConcreteModel()
    columns: Ints = np.arange(len(layout.investments))
    if scenario is None:
        scenarios = list(range(layout.case.count("scenarios")))
        m.point = pyo.Var(pyo.NonNegativeIntegers, dense=False)
    else:
        scenarios, columns = [scenario], layout.plan_of(scenario)
        on_path = np.isin(layout.node, layout.tree.path(leaf_of(scenario)))
        m.point = pyo.Var(np.flatnonzero(on_path).tolist())
    for column in columns.tolist():
        investment, variable = layout.investments[column], m.point[column]
        variable.domain = pyo.Integers if investment.integer else pyo.Reals
        variable.bounds = investment.lower, investment.upper
    m.links = pyo.ConstraintList()
    free = np.full(layout.width, np.inf)
    master = MasterBuilder(layout, m.point, m.links, scenarios, -free, free)
    for component in (*layout.components, Vintages(layout.components)):
        component.master_rows(master)
    _add_coupling_rows(master)
    if scenario is None:
        _add_expectation_rows(master)
    add_tail_rows(master)
    return m, master


def scenario_model(case: Case, scenario: int, components: Sequence[Component] = COMPONENTS) -> Any:
    """Build one scenario as a plain Pyomo model, not decomposed, with its own objective."""
    layout = lay_out(case, case.count("steps"), components, share=False)
    m, master = master_model(layout, scenario)
    master.write_out_matrices()
    m.unit_cost = (layout.plan_costs + risk_costs(layout)[: len(layout.investments)]).tolist()
    plan = layout.plan_of(scenario).tolist()
    m.investment = pyo.Expression(expr=sum(m.unit_cost[c] * m.point[c] for c in plan))
    blocks = layout.blocks_of(scenario).tolist()
    m.operation = pyo.Block(blocks)
    tail = layout.tail[scenario].tolist()
    cost = sum(constant_costs(case).values())
    cost += sum(risk_costs(layout)[c] * m.point[c] for c in tail)
    for block in blocks:
        data, part = block_data(layout, block), m.operation[block]
        for name, affine in data.inputs.items():
            steps, rows = map(range, affine.constant.shape)
            values = dict(zip(product(steps, rows), master.values(affine), strict=True))
            part.add_component(name, pyo.Expression(steps, rows, initialize=values))
        builder = BlockBuilder(part, data, data.coefficients).add_components()
        for name in list(builder.row_families):
            builder.write_out(name)
        for u, v, a, b in builder.cones:
            m.links.add(a**2 + b**2 <= u * v)
        spent = _sum_of_accounts(part, data.costs) + sum(data.constant_costs.values())
        cost += (1 - case.settings.risk_weight) * spent
        for column in layout.spending[block].tolist():
            m.links.add((spent - m.point[column]) * float(layout.size_mw[column]) <= 0)
        for activity, budget in data.budgets.items():
            used = _sum_of_accounts(part, [a for a in data.activities if a.name == activity])
            m.links.add(used <= m.point[budget])
    m.cost = pyo.Objective(expr=m.investment + cost)
    keys = ((i.kind, i.name, i.bus, layout.entry(i)) for i in layout.investments)
    m.plan = pyo.Reference(
        {key[: 3 + is_dated(case)]: m.point[c] for c, key in enumerate(keys) if c in m.point}
    )
    return m


def _add_coupling_rows(master: MasterBuilder) -> None:
    """Add Σ budgets ≤ bound + excess for each coupling row and scenario."""
    layout, scenarios = master.layout, np.array(master.scenarios)
    if not layout.limits:
        return
    excess_of = {limit.name: k for k, limit in enumerate(layout.expected)}
    block, row = layout.members[:, scenarios].nonzero()
    for own in layout.limits:
        budget, (blocks, columns) = (
            np.full(len(layout.spans), NO_COLUMN),
            layout.coupling.budgets_of(own),
        )
        budget[blocks] = columns
        counts = budget[block] != NO_COLUMN
        rows, columns, values = row[counts], budget[block[counts]], np.ones(counts.sum())
        if own.in_expectation:
            rows = np.r_[rows, np.arange(len(scenarios))]
            columns = np.r_[columns, layout.excess[scenarios, excess_of[own.name]]]
            values = np.r_[values, -np.ones(len(scenarios))]
        names = [f"{own.name} [{own.activity}, scenario {s}]" for s in master.scenarios]
        entries, bound = (rows, columns, values), own.bound[scenarios]
        master.add_matrix(MatrixRows.at_most(names, own.unit or _NO_UNIT, entries, bound))


def _add_expectation_rows(master: MasterBuilder) -> None:
    """Add E[excess] = 0 for each coupling row that holds in expectation."""
    layout, probability = master.layout, master.layout.case.column("scenarios", "probability")
    for own, excess in zip(layout.expected, layout.excess.T, strict=True):
        name, entries = f"mean excess over {own.name}", (0 * excess, excess, probability)
        master.add_matrix(MatrixRows([name], own.unit or _NO_UNIT, entries, *np.zeros((2, 1))))


def _sum_of_accounts(m: Any, accounts: list[Account]) -> Any:
    """Return the Pyomo expression that sums these cost or activity terms over a block `m`."""
    terms = []
    for account in accounts:
        variable = m.component(account.variable)
        if len(variable):
            shape = [len(axis) for axis in variable.index_set().subsets()]
            values = np.broadcast_to(account.coefficients, shape)
            for t, i in np.argwhere(values).tolist():
                term = variable[t, i] ** 2 if account.squared else variable[t, i]
                terms.append(float(values[t, i]) * term)
    return pyo.quicksum(terms)
