"""`ExpansionModel`: a case with its components, compiled to a `DecomposedProgram`."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.commitment import has_integer_operation
from hpc_cep.case.contingencies import BRANCHES
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.transmission_switching import switchable
from hpc_cep.case.uncertainty import Trajectory
from hpc_cep.case.usable import most_placed_mw
from hpc_cep.case.years import TABLE_OF, constant_costs, cost_hours
from hpc_cep.decomposition.program import Constraints, DecomposedProgram, Scales, Variables
from hpc_cep.decomposition.template import MatrixTemplate
from hpc_cep.model.areas import area_split
from hpc_cep.model.assemble import COMPONENTS, block_data, lay_out, master_model
from hpc_cep.model.compiler import compile_rows
from hpc_cep.model.component import BlockData, Component, PricedRow
from hpc_cep.model.equations import CompiledEquations, template_key
from hpc_cep.model.layout import Layout
from hpc_cep.model.market import lower_level
from hpc_cep.model.uncertainty.realisations import deviating_inputs, failing_inputs, realise
from hpc_cep.model.uncertainty.risk import risk_measure
from hpc_cep.model.uncertainty.sets import uncertainty_of


class ExpansionModel:
    """The `problem` that a method solves, and the `layout` that says what its variables mean."""

    def __init__(
        self,
        case: Case,
        block_steps: int | None,
        components: Sequence[Component] = COMPONENTS,
        realisation: Trajectory | None = None,
        share: bool = True,
    ) -> None:
        """Compile a case. A `realisation` replaces the blocks' nominal inputs by its own.

        Without `share`, every scenario has blocks of its own, even where they are like another's.
        """
        self._arguments = case, block_steps, components, realisation, share
        self.layout = lay_out(case, block_steps, components, share)
        self.case = case = self.layout.case
        variables = _master_variables(self.layout)
        self.problem = DecomposedProgram(
            tree=self.layout.tree,
            variables=variables,
            build_constraints=self._master_constraints,
            subproblems=OperatingBlocks(self.layout, realisation),
            scales=_scales(case, variables),
            coupling=self.layout.coupling,
            risk=risk_measure(self.layout),
            constant_cost=sum(constant_costs(case).values(), 0.0),
            uncertainty=uncertainty_of(self.layout),
            areas=area_split(self.layout),
            lower_level=lower_level(self.layout),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the arguments, from which another rank compiles its own copy."""
        return ExpansionModel, self._arguments

    def priced_rows(self) -> list[tuple[PricedRow, int | None]]:
        """Return each labelled row on the plan alone, with its number unless it has no variable."""
        number = {name: row for row, name in enumerate(self.problem.constraints.names)}
        return [(own, number.get(own.name)) for own in self._priced]

    def _master_constraints(self) -> Constraints:
        """Compile the master's own rows for all scenarios, each with its name and unit."""
        model, master = master_model(self.layout, range(self.case.count("scenarios")))
        self._priced = master.priced
        rows = compile_rows(model, dict(model.point.items()), self.layout.width)
        given = [own for _, own in master.matrices]
        labels = [master.labels[row] for row in rows.constraints]
        labels += [(name, own.unit) for own in given for name in own.names]
        # All rows stand in the order in which they were added, however they were given.
        added = [
            r.index() if r.parent_component() is master.rows else inf for r in rows.constraints
        ]
        added += [before + 0.5 for before, own in master.matrices for _ in own.names]
        order = np.argsort(added, kind="stable")
        coupling, expectation, tail = (
            np.argsort(order)[
                np.flatnonzero([r.parent_component() is own for r in rows.constraints])
            ]
            for own in (model.limit, model.expectation, model.tail)
        )
        return Constraints(
            names=[labels[row][0] for row in order.tolist()],
            units=[labels[row][1] for row in order.tolist()],
            matrix=sparse.vstack([rows.matrix, *(own.matrix for own in given)], "csr")[order],
            row_lower=np.concatenate([rows.row_lower, *(own.lower for own in given)])[order],
            row_upper=np.concatenate([rows.row_upper, *(own.upper for own in given)])[order],
            lower=rows.lower,
            upper=rows.upper,
            coupling_rows=coupling,
            expectation_rows=expectation,
            tail_rows=tail,
        )


class OperatingBlocks:
    """The model's `Subproblems`: the grid's operation over runs of steps, scenario by scenario."""

    def __init__(self, layout: Layout, realisation: Trajectory | None) -> None:
        self._layout, self._realisation = layout, realisation
        self.members = layout.members
        self.steps: Sequence[range] = [range(s.steps.start, s.steps.stop) for s in layout.spans]
        self.has_integers = has_integer_operation(layout.case)
        self.size = operating_size(layout.case) * sum(map(len, self.steps))
        self._equations: dict[tuple[object, ...], CompiledEquations] = {}
        self._templates: dict[tuple[object, ...], MatrixTemplate] = {}

    def name(self, block: int) -> str:
        """Return the words that name a block by its scenario and steps."""
        return self._layout.describe(block)

    def links(self, block: int) -> Ints:
        """Return the linking variables that a block may depend on."""
        return self._layout.linking(block)

    def terms(self, block: int, steps: slice | None = None) -> BlockData:
        """Return a block's inputs, costs and activities, with the inputs that are uncertain."""
        data = block_data(self._layout, block, steps)
        data.deviating, data.failing = list(deviating_inputs(data)), list(failing_inputs(data))
        if self._realisation is not None:
            realise(data, self._realisation)
        return data

    def template(self, terms: BlockData) -> MatrixTemplate:
        """Return a block's matrix, which is compiled once for all with equal coefficients."""
        key = terms.steps, *(np.asarray(v).tobytes() for v in terms.coefficients.values())
        if key not in self._templates:
            if (common := template_key(terms)) not in self._equations:
                self._equations[common] = CompiledEquations(terms)
            self._templates[key] = MatrixTemplate(self._equations[common].of_block(terms))
        return self._templates[key]

    def step_template(self, block: int) -> MatrixTemplate | None:
        """Return the matrix of one step, if a block's steps are independent and all share it."""
        if not self._layout.batched:
            return None
        first = self.terms(block, slice(self.steps[block].start, self.steps[block].start + 1))
        for name, values in self.terms(block).coefficients.items():
            if np.size(values) and (values != first.coefficients[name]).any():
                return None
        return self.template(first).with_rows(None)


def _master_variables(layout: Layout) -> Variables:
    """Describe the master's variables: the investments, and then the linking variables."""
    investments, later = layout.investments, (0, layout.width - len(layout.investments))
    return Variables(
        names=layout.names,
        kind=layout.kind,
        node=layout.node,
        in_plan=np.arange(layout.width) < len(investments),
        integer=np.pad(np.array([investment.integer for investment in investments], bool), later),
        cost=np.pad(np.array(layout.plan_costs, float), later),
        size=layout.size_mw,
        start=np.pad(np.full(len(investments), 1 / 2 / len(layout.years)), later),
        previous=np.pad(_previous_vintages(layout), later, constant_values=-1),
    )


def _previous_vintages(layout: Layout) -> Ints:
    """Return, for each investment, the column of the same asset's last earlier one, or −1."""
    latest: dict[tuple[str, int], Ints] = {}
    previous = np.full(len(layout.investments), -1)
    for column, own in enumerate(layout.investments):  # those of a node come after its parent's
        if own.kind in TABLE_OF:
            by_scenario = latest.setdefault(
                (own.kind, own.row), np.full(layout.members.shape[1], -1)
            )
            previous[column] = by_scenario[own.scenarios[0]]
            by_scenario[list(own.scenarios)] = column
    return previous


def _scales(case: Case, variables: Variables) -> Scales:
    """Estimate the peak demand, a typical flow and a typical objective."""

    def nonzero_median(values: Floats) -> float:
        return float(np.median(abs(values[values != 0]))) if values.any() else 0.0

    demand = abs(case.extremes("loads", "demand_mw")[1]).sum() + most_placed_mw(case).sum()
    demand += case.extremes("shift_sites", "demand_mw")[1].sum()
    peak_mw = float(demand or case.column("generators", "capacity_mw").sum() or 1.0)
    if case.settings.objective == "emissions":
        rate = nonzero_median(case.extremes("generators", "co2_t_per_mwh")[1])
        objective = peak_mw * rate * case.column("steps", "policy_hours").sum() / 2
    else:
        running = nonzero_median(case.extremes("generators", "marginal_cost")[1])
        running *= case.derived(cost_hours).sum() / 2
        objective = peak_mw * (running + nonzero_median(variables.cost / variables.size) / 4)
    return Scales((objective or 1e4) / 1e4, peak_mw / (2 + case.count("buses") ** 0.75), peak_mw)


def operating_size(case: Case) -> int:
    """Estimate how many operating decisions one step has."""
    count, switched = case.count, int(case.column("generators", "committable").sum())
    tables = "generators", "lines", "links", "circuits", "sites", "shift_sites", "buses"
    per_step = sum(map(count, tables)) + 3 * (count("deferrable_loads") + switched)
    per_step += 6 * (count("lines") + count("circuits")) * is_ac(case)
    per_step += 2 * count("demand_side") + 2 * sum(len(switchable(case, t)) for t in BRANCHES)
    per_step += 3 * count("storage") + 2 * count("stores")
    return per_step
