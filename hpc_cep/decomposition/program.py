"""`DecomposedProgram`: named variables and rows on a scenario tree, and the subproblems below."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.affine import NO_COLUMN
from hpc_cep.decomposition.areas import AreaSplit
from hpc_cep.decomposition.bilevel import LowerLevel
from hpc_cep.decomposition.chains import CondensedMaster
from hpc_cep.decomposition.coupling import Coupling
from hpc_cep.decomposition.elimination import VariableElimination
from hpc_cep.decomposition.names import JoinedNames
from hpc_cep.decomposition.recourse.uncertainty import Uncertainty
from hpc_cep.decomposition.risk import Cvar
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.decomposition.step_form import StepForm
from hpc_cep.decomposition.step_subproblem import StepSubproblem
from hpc_cep.decomposition.subproblem import Subproblem
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.decomposition.template import MatrixTemplate
from hpc_cep.decomposition.terms import SubproblemTerms
from hpc_cep.decomposition.tree import ROOT, ScenarioTree
from hpc_cep.solvers.program import Program

# A row of the master holds if it is met to this share of its columns' scale.
_ROW_TOLERANCE = 1e-8
_INTEGER_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Variables:
    """The master's variables: the plan, with the root's part first, and then the linking variables.

    Names are made only when needed.
    """

    names: Callable[[], list[str]]
    kind: Sequence[str]
    node: Ints
    in_plan: Flags
    """Whether the variable is decided at its node, ahead of operation, or else links blocks."""
    integer: Flags
    cost: Floats
    """What a unit adds to the objective once the variable's node is reached."""
    size: Floats
    """How many units of a subproblem's variable one unit stands for."""
    start: Floats
    """How far above its least value a search starts the variable, in column scales."""
    previous: Ints
    """The variable on its path that last added to the same quantity before this one, or −1."""


@dataclass(frozen=True)
class Constraints:
    """The master's own rows with their names and units, and the bounds of its variables."""

    names: Sequence[str]
    units: list[str]
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    coupling_rows: Ints = field(default_factory=lambda: np.empty(0, int))
    """The row for each coupling row and scenario, in that order."""
    expectation_rows: Ints = field(default_factory=lambda: np.empty(0, int))
    """The row that averages the excesses, for each coupling row that holds in expectation."""
    tail_rows: Ints = field(default_factory=lambda: np.empty(0, int))
    """The row that defines each scenario's CVaR tail."""


@dataclass(frozen=True)
class Scales:
    """Typical magnitudes. They condition the solves and size first steps; no bound needs them."""

    objective: float
    """A ten-thousandth of a typical objective."""
    variable: float
    total: float
    """A typical value of a subproblem's variable, and of the sum of those in one step."""


class Subproblems(Protocol):
    """A program's blocks, which a rank builds only when it needs them."""

    members: sparse.csr_array
    """By block, a 1 for each scenario that is operated by it."""
    steps: Sequence[range]
    """Each block's time steps."""
    has_integers: bool
    size: int
    """Roughly how many variables all the blocks have."""

    def name(self, block: int) -> str:
        """Return the block's name, which messages show and checkpoints file its cuts under."""

    def links(self, blocks: Ints) -> Ints:
        """Return, by block, the linking variables that it may depend on, or else NO_COLUMN."""

    def terms(self, block: int, steps: slice | None = None) -> SubproblemTerms:
        """Return a block's numbers, or those of some of its steps if it has a `step_template`."""

    def template(self, terms: Any) -> MatrixTemplate:
        """Return the matrix for what `terms` gave, without screened rows. Like blocks share one."""

    def step_template(self, block: int) -> MatrixTemplate | None:
        """Return the matrix of one step, if a block's steps are independent and all share it."""


@dataclass(eq=False)
class DecomposedProgram:
    """Minimise `master.objective(point) + Σ weight · block cost(point)` within the master's rows.

    With a `risk` measure, the blocks' costs count by `mean_share`. A block depends only on the part
    of the `plan` that all its scenarios share. So the program can also be seen as one of two
    stages, whose first stage is the whole plan.
    """

    tree: ScenarioTree
    variables: Variables
    build_constraints: Callable[[], Constraints]
    subproblems: Subproblems
    scales: Scales
    coupling: Coupling
    risk: Cvar | None = None
    constant_cost: float = 0.0
    uncertainty: Uncertainty | None = None
    areas: AreaSplit | None = None
    lower_level: LowerLevel | None = None
    """Further structure, which the robust, consensus and bilevel methods need, in that order."""

    def __post_init__(self) -> None:
        """Derive sizes, stages, weights and scales, and check that root variables come first."""
        tree, variables, self.members = self.tree, self.variables, self.subproblems.members
        self.width, self.blocks = len(variables.node), self.members.shape[0]
        self.plan, self.linking_variables = (
            np.flatnonzero(side) for side in (variables.in_plan, ~variables.in_plan)
        )
        if (np.diff(1 * variables.in_plan + (variables.node == ROOT)) > 0).any():
            raise ValueError("the plan must come first, and begin with the root's variables")
        self.probability = tree.probability[tree.leaves]
        self.weight: Floats = self.members @ self.probability
        self.scenario_of_block: Ints = self.members.indices[self.members.indptr[:-1]].astype(int)
        """The first of each block's `members`."""
        self.integer, self.steps = variables.integer, sum(map(len, self.subproblems.steps))
        self.cost = variables.cost * tree.probability[variables.node]
        self.has_integer_recourse = self.subproblems.has_integers
        self.mean_share = 1.0 if self.risk is None else 1 - self.risk.weight
        self.objective_scale = self.scales.objective
        self.column_scale = self.scales.variable / variables.size
        self._eliminations: dict[MatrixTemplate, VariableElimination] = {}
        self._step_forms: dict[MatrixTemplate, StepForm] = {}

    @cached_property
    def constraints(self) -> Constraints:
        return self.build_constraints()

    @cached_property
    def master(self) -> Program:
        """The master problem without cuts: its variables' costs and bounds, and its own rows."""
        own, risk = self.constraints, 0.0 if self.risk is None else self.risk.costs(self.width)
        return Program(
            cost=self.cost + risk * self.tree.probability[self.variables.node],
            matrix=own.matrix,
            row_lower=own.row_lower,
            row_upper=own.row_upper,
            lower=own.lower,
            upper=own.upper,
            integer=self.integer,
            offset=self.constant_cost,
        )

    @cached_property
    def condensed(self) -> CondensedMaster:
        """The `master` without the variables that only add up others, as a calendar's levels do."""
        untouched = ~self.variables.in_plan & ~self.integer
        untouched[self.linking.indices] = False
        return CondensedMaster.of(self.master, untouched)

    @property
    def coupling_rows(self) -> Ints:
        """The master's row for each coupling row and scenario."""
        return self.constraints.coupling_rows.reshape(-1, len(self.probability))

    @property
    def priced_rows(self) -> Ints:
        """The `coupling_rows`, followed by the CVaR tail rows: those whose duals steer a search."""
        tail = self.constraints.tail_rows.reshape(-1, len(self.probability))
        return np.r_[self.coupling_rows, tail]

    @cached_property
    def linking(self) -> sparse.csr_array:
        """By block, a 1 for each linking variable that it may depend on."""
        own = np.sort(self.subproblems.links(np.arange(self.blocks)), axis=1)
        distinct = np.diff(own, axis=1, prepend=NO_COLUMN) > 0
        starts, shape = np.r_[0, distinct.sum(axis=1).cumsum()], (self.blocks, self.width)
        return sparse.csr_array((np.ones(starts[-1]), own[distinct], starts), shape)

    @cached_property
    def proximal_weight(self) -> Floats:
        """A proximal weight for each variable, at which a typical step doubles what it costs.

        A linking variable within a scenario counts for its block's part of the time.
        """
        worth = 1e4 * self.objective_scale / self.scales.total * self.variables.size
        share = np.full(self.width, 1.5 * len(self.probability) / self.members.nnz)
        share[self.coupling.excess] = 1.0
        cost = self.master.cost / self.tree.probability[self.variables.node]
        share[self.plan] = np.maximum(abs(cost) / worth, 0.02)[self.plan]
        return share * worth / self.column_scale

    def with_rows(
        self, names: list[str], units: list[str], matrix: sparse.csr_array, upper: Floats
    ) -> "DecomposedProgram":
        """Return a variant whose master also has the rows `matrix @ point ≤ upper`.

        Its variables and subproblems are this program's, so each one's cuts hold for the other.
        """
        own = self.constraints
        constraints = replace(
            own,
            names=JoinedNames([own.names, names]),
            units=own.units + units,
            matrix=sparse.vstack([own.matrix, matrix], format="csr"),
            row_lower=np.r_[own.row_lower, np.full(len(upper), -np.inf)],
            row_upper=np.r_[own.row_upper, upper],
        )
        return replace(self, build_constraints=lambda: constraints)

    def objective(self, point: Floats, block_costs: Floats) -> float:
        """Return the objective at a point where the blocks have these costs."""
        if not np.isfinite(block_costs).all():
            return np.inf
        return self.master.objective(point) + self.mean_share * float(self.weight @ block_costs)

    def variables_of(self, scenario: int) -> Ints:
        """Return the variables on the path to a scenario's leaf, and those that link its blocks."""
        path = self.tree.path(int(self.tree.leaves[scenario]))
        on_path = np.flatnonzero(np.isin(self.variables.node, path))
        return np.union1d(on_path, self.linking[self.blocks_of(scenario)].indices)

    def blocks_of(self, scenario: int) -> Ints:
        """Return the blocks by which a scenario is operated, some of which others may share."""
        return np.flatnonzero(self.members[:, [scenario]].toarray())

    def rows_within(self, columns: Ints) -> Ints:
        """Return the master's rows that hold no variable but these."""
        others = np.setdiff1d(np.arange(self.width), columns)
        return np.flatnonzero(np.diff(sparse.csr_array(self.master.matrix[:, others]).indptr) == 0)

    def subproblem_data(self, block: int, screened: Ints | None = None) -> SubproblemData:
        """Return a block's own numbers, laid out on its matrix template.

        The template has all the screened rows written out, unless it is told which.
        """
        terms = self.subproblems.terms(block)
        return SubproblemData(terms, self.subproblems.template(terms).with_rows(screened))

    def subproblem(self, block: int) -> Subproblem | StepSubproblem:
        """Build a block's solver: one that batches its steps if they allow that."""
        own = self.subproblems
        if (template := own.step_template(block)) is not None:
            if template not in self._step_forms:
                self._step_forms[template] = StepForm(self.elimination(template))
            if (form := self._step_forms[template]).is_boxed:
                terms = partial(own.terms, block)
                return StepSubproblem(block, terms, own.steps[block], form, self.width)
        data = self.subproblem_data(block, NO_ROWS)
        return Subproblem(data, self.elimination(data.template))

    def elimination(self, template: MatrixTemplate) -> VariableElimination:
        """Return the template with its derived variables eliminated, which is worked out once."""
        if template not in self._eliminations:
            activities = len(self.coupling.activities)
            self._eliminations[template] = VariableElimination(template, activities)
        return self._eliminations[template]

    def free_caches(self) -> None:
        """Drop the rows that the variable eliminations remember, to save memory."""
        for elimination in self._eliminations.values():
            elimination.forget()

    def commitment_of(self, block: int, commitment: Floats) -> Floats:
        """Return one block's part of all the blocks' integer values, which lie end to end."""
        by_step = commitment.reshape(self._step_starts[-1], -1)
        return by_step[self._step_starts[block] : self._step_starts[block + 1]].ravel()

    def tidy(self, point: Floats) -> Floats:
        """Remove a solver's rounding error from `point`. Do so before evaluating it, not after."""
        master, nearest = self.master, point.round()
        point = np.where(self.integer & (abs(point - nearest) < _INTEGER_TOLERANCE), nearest, point)
        point = point.clip(master.lower, master.upper)
        rows, columns, factors = self._variable_upper_bounds
        over = (master.matrix[rows] @ point - master.row_upper[rows]).clip(min=0)
        np.subtract.at(point, columns, over / factors)
        return point.clip(master.lower, master.upper) + 0.0

    def violated_rows(self, point: Floats) -> Ints:
        """Return the master's rows that a tidy point does not meet."""
        activity = self.master.matrix @ point
        over = np.maximum(self.master.row_lower - activity, activity - self.master.row_upper)
        return np.flatnonzero(~(over <= self._row_tolerance))

    def is_integer(self, point: Floats) -> bool:
        """Say whether every integer variable has an integer value at `point`."""
        return bool((point[self.integer] == point[self.integer].round()).all())

    @cached_property
    def _step_starts(self) -> Ints:
        return np.cumsum([0, *map(len, self.subproblems.steps)])

    @cached_property
    def _row_tolerance(self) -> Floats:
        return _ROW_TOLERANCE * (abs(self.master.matrix) @ self.column_scale)

    @cached_property
    def _variable_upper_bounds(self) -> tuple[Ints, Ints, Floats]:
        """The rows that bound one linking variable by the plan, with its column and entry."""
        own = sparse.csr_array(self.master.matrix[:, self.linking_variables])
        rows = np.flatnonzero((np.diff(own.indptr) == 1) & np.isinf(self.master.row_lower))
        # A search may violate a coupling row on purpose, even where one block has all of it.
        rows = np.setdiff1d(rows, self.priced_rows)
        return (
            rows,
            self.linking_variables[own.indices[own.indptr[rows]]],
            own.data[own.indptr[rows]],
        )
