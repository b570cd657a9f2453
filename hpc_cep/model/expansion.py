"""`ExpansionModel`: a case with its components, compiled to a `DecomposedProgram`."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.commitment import has_integer_operation
from hpc_cep.case.contingencies import BRANCHES
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.transmission_switching import switchable
from hpc_cep.case.uncertainty import Trajectory
from hpc_cep.case.usable import most_placed_mw
from hpc_cep.case.years import TABLE_OF, constant_costs, cost_hours
from hpc_cep.decomposition.program import DecomposedProgram, Scales, Variables
from hpc_cep.decomposition.risk import Cvar
from hpc_cep.decomposition.template import MatrixTemplate
from hpc_cep.model.areas import area_split
from hpc_cep.model.assemble import COMPONENTS, block_data, lay_out
from hpc_cep.model.component import BlockData, Component
from hpc_cep.model.equations import CompiledEquations, template_key
from hpc_cep.model.layout import Layout
from hpc_cep.model.market import lower_level
from hpc_cep.model.master import PricedRows, compile_master
from hpc_cep.model.uncertainty.realisations import deviating_inputs, failing_inputs, realise
from hpc_cep.model.uncertainty.risk import risk_measure
from hpc_cep.model.uncertainty.sets import uncertainty_of

_State = tuple[Layout, Trajectory | None, Cvar | None]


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
        layout = lay_out(case, block_steps, components, share)
        self.__setstate__((layout, realisation, risk_measure(layout)))

    def __getstate__(self) -> _State:
        """Pickle what takes work of the whole study's size, so that no other rank repeats it."""
        return self.layout, self._realisation, self.problem.risk

    def __setstate__(self, state: _State) -> None:
        self.layout, self._realisation, risk = state
        self.case = case = self.layout.case
        variables = _master_variables(self.layout)
        self._master = master = cache(partial(compile_master, self.layout))
        self.problem = DecomposedProgram(
            tree=self.layout.tree,
            variables=variables,
            build_constraints=lambda: master()[0],
            subproblems=OperatingBlocks(self.layout, self._realisation),
            scales=_scales(case, variables),
            coupling=self.layout.coupling,
            risk=risk,
            constant_cost=sum(constant_costs(case).values(), 0.0),
            uncertainty=uncertainty_of(self.layout),
            areas=area_split(self.layout),
            lower_level=lower_level(self.layout),
        )

    def priced_rows(self) -> PricedRows:
        """Return each labelled row on the plan alone, with its number unless it has no variable."""
        return self._master()[1]


class OperatingBlocks:
    """The model's `Subproblems`: the grid's operation over runs of steps, scenario by scenario."""

    def __init__(self, layout: Layout, realisation: Trajectory | None) -> None:
        self._layout, self._realisation = layout, realisation
        self.members = layout.members
        self.steps: Sequence[range] = layout.spans.ranges()
        self.has_integers = has_integer_operation(layout.case)
        self.size = operating_size(layout.case) * sum(map(len, self.steps))
        self._equations: dict[tuple[object, ...], CompiledEquations] = {}
        self._templates: dict[tuple[object, ...], MatrixTemplate] = {}

    def name(self, block: int) -> str:
        """Return the words that name a block by its scenario and steps."""
        return self._layout.describe(block)

    def links(self, blocks: Ints) -> Ints:
        """Return, by block, the linking variables that it may depend on, or else NO_COLUMN."""
        return self._layout.linking(blocks)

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
