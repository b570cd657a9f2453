"""One scenario of a program, as a program of its own that the barrier method can solve."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Ints
from hpc_cep.decomposition.affine import NO_COLUMN
from hpc_cep.decomposition.coupling import Coupling
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.program import Constraints, DecomposedProgram, Variables
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.decomposition.template import MatrixTemplate
from hpc_cep.decomposition.terms import SubproblemTerms
from hpc_cep.decomposition.tree import ScenarioTree


class SomeBlocks:
    """These `blocks` of a program, numbered from 0 and linked by positions in `columns`."""

    def __init__(
        self, whole: DecomposedProgram, blocks: Ints, columns: Ints, members: sparse.csr_array
    ) -> None:
        self._all, self._blocks, self._columns = whole.subproblems, blocks.tolist(), columns
        self.members = members
        self.steps: Sequence[range] = [self._all.steps[block] for block in self._blocks]
        self.has_integers = self._all.has_integers
        self.size = self._all.size * len(blocks) // whole.blocks

    def name(self, block: int) -> str:
        return self._all.name(self._blocks[block])

    def links(self, blocks: Ints) -> Ints:
        own = self._all.links(np.array(self._blocks)[blocks])
        return np.where(own == NO_COLUMN, own, np.searchsorted(self._columns, own))

    def terms(self, block: int, steps: slice | None = None) -> SubproblemTerms:
        return self._all.terms(self._blocks[block], steps)

    def template(self, terms: Any) -> MatrixTemplate:
        return self._all.template(terms)

    def step_template(self, block: int) -> None:
        return None


class OneScenario(DecomposedProgram):
    """A scenario as if it were certain, without the rows that hold in expectation.

    Its variables are the `columns` of the whole program. Its coupling rows are plain rows of the
    master, so its blocks can be part of an extensive form, but cannot be evaluated for cuts.
    """

    def __init__(self, whole: DecomposedProgram, scenario: int) -> None:
        self._whole, self.columns = whole, whole.variables_of(scenario)
        self.whole_blocks = whole.blocks_of(scenario)
        """Each block's number in the whole program."""
        path, risk = whole.tree.path(int(whole.tree.leaves[scenario])), whole.risk
        if risk is not None:
            plan = self.columns[self.columns < len(risk.uncertain_cost)]
            risk = replace(
                risk,
                threshold=int(np.searchsorted(self.columns, risk.threshold)),
                spending=np.searchsorted(self.columns, risk.spending[self.whole_blocks]),
                tail=np.searchsorted(self.columns, risk.tail[[scenario]]),
                on_plan=risk.on_plan[[scenario]][:, plan],
                uncertain_cost=risk.uncertain_cost[plan],
            )
        members = sparse.csr_array(np.ones((len(self.whole_blocks), 1)))
        super().__init__(
            tree=ScenarioTree(np.arange(len(path)) - 1, np.ones(len(path))),
            variables=self._own_variables(path),
            build_constraints=self._own_constraints,
            subproblems=SomeBlocks(whole, self.whole_blocks, self.columns, members),
            scales=whole.scales,
            coupling=Coupling.none(len(self.whole_blocks), 1),
            risk=risk,
            constant_cost=whole.constant_cost,
        )

    def subproblem_data(self, block: int, screened: Ints | None = None) -> SubproblemData:
        data = super().subproblem_data(block, screened)
        data.block, data.columns = block, np.searchsorted(self.columns, data.columns)
        return data

    def for_whole(self, cuts: Cuts) -> Cuts:
        """Return cuts of this program as cuts of the whole one."""
        entries = cuts.slope.data, self.columns[cuts.slope.indices], cuts.slope.indptr
        slope = sparse.csr_array(entries, (len(cuts), self._whole.width))
        return replace(cuts, block=self.whole_blocks[cuts.block], slope=slope)

    def _own_variables(self, path: list[int]) -> Variables:
        """Return the scenario's variables, each at the place that its node has on the `path`."""
        every, own = self._whole.variables, self.columns
        place, previous = np.full(len(self._whole.tree.parent), len(path) - 1), every.previous[own]
        place[path] = np.arange(len(path))
        return Variables(
            names=lambda: np.array(every.names())[own].tolist(),
            kind=[every.kind[column] for column in own.tolist()],
            node=place[every.node[own]],
            in_plan=every.in_plan[own],
            integer=every.integer[own],
            cost=every.cost[own],
            size=every.size[own],
            start=every.start[own],
            previous=np.where(previous < 0, -1, np.searchsorted(own, previous)),
        )

    def _own_constraints(self) -> Constraints:
        every, own = self._whole.constraints, self.columns
        rows = np.setdiff1d(self._whole.rows_within(own), every.expectation_rows)
        return Constraints(
            names=[every.names[row] for row in rows.tolist()],
            units=[every.units[row] for row in rows.tolist()],
            matrix=every.matrix[rows][:, own],
            row_lower=every.row_lower[rows],
            row_upper=every.row_upper[rows],
            lower=every.lower[own],
            upper=every.upper[own],
        )
