"""A grid as areas that share only their ties: the schedule, and what is built on them."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.areas import TIES, areas, border, obstacles_to_areas, ties
from hpc_cep.case.case import Case
from hpc_cep.case.years import TABLE_OF, cost_hours
from hpc_cep.decomposition.areas import AreaSplit, ProgramBuilder
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.model.component import Component
from hpc_cep.model.layout import Layout, hourly_cost
from hpc_cep.model.network import topology
from hpc_cep.model.network.ties import SCHEDULE, Entries, entries
from hpc_cep.prepare.areas import case_of_area


def area_split(layout: Layout) -> AreaSplit | None:
    """Return the split into areas, or None unless scheduled ties are all that joins them."""
    separable = layout.case.settings.scheduled_ties and not any(obstacles_to_areas(layout.case))
    return SplitAtTies(layout) if separable else None


class SplitAtTies:
    """The model's `AreaSplit`, in which each area is an ordinary case of its own."""

    def __init__(self, layout: Layout) -> None:
        """Find the plan's columns that areas share: the tie schedule, and investments in ties."""
        self._layout, case, investments = layout, layout.case, layout.investments
        self.names, self.constant_cost = areas(case), case.settings.constant_cost
        rows = {table: set(ties(case, table).tolist()) for table in TIES}
        on_tie = np.array([i.row in rows.get(TABLE_OF.get(i.kind, ""), ()) for i in investments])
        scheduled = np.array([i.kind == SCHEDULE for i in investments], bool)
        self.shared: Ints = np.flatnonzero(np.logical_or(scheduled, on_tie))
        self.is_schedule: Flags = scheduled[self.shared]
        steps = np.array([i.bus if i.kind == SCHEDULE else "" for i in investments], str)
        self.step: Ints = np.unique(steps[self.shared], return_inverse=True)[1]
        keys = ((i.kind, i.name, i.bus, i.in_service.start, i.node) for i in investments)
        self.keys: list[Hashable] = list(keys)

    def first_penalty(self, problem: DecomposedProgram) -> Floats:
        """Return ADMM's initial penalty ρ for each column that areas share.

        It is scaled so that a typical flow's deviation from the consensus moves a price by about a
        typical price. An investment in a tie keeps the problem's proximal weight.
        """
        case, penalty = self._layout.case, problem.proximal_weight.copy()
        weight, per_mw = case.derived(cost_hours), hourly_cost(case) / problem.scales.variable
        floored = weight.clip(min=1e-3 * weight.max() or 1)
        hours = dict(zip(case.names("steps"), floored, strict=True))
        for column in self.shared[self.is_schedule]:
            entry = self._layout.investments[column]
            penalty[column] = per_mw * hours[entry.bus] * entry.size_mw**2
        return penalty[self.shared]

    def size(self, area: str) -> tuple[int, int]:
        """Return about how many operating decisions an area has, and in how many steps."""
        from hpc_cep.model.expansion import operating_size  # which imports this module

        own = case_of_area(self._layout.case, area, tied=True)
        steps = own.count("steps") * own.count("scenarios")
        return operating_size(own) * steps, steps

    def builders(self, area: str, block_steps: int | None) -> tuple[ProgramBuilder, ProgramBuilder]:
        """Return functions that compile an area's own case, with its ties and without them."""
        case = self._layout.case
        build = partial(_compile, self._layout.components, block_steps or case.count("steps"))
        alone = case_of_area(case, area, tied=False)
        return partial(build, tied_case(case, area)), partial(build, alone)


def tied_case(case: Case, area: str) -> Case:
    """Return an area's case with its ties, under the whole grid's bounds on angles and flows."""
    own = case_of_area(case, area, tied=True)

    def places(table: str, rows: Ints, among: Ints) -> Ints:
        """Return where these rows of the area's table stand `among` rows of the whole grid's."""
        known = {name: at for at, name in enumerate(case.column(table, "name")[among])}
        return np.array([known[name] for name in own.column(table, "name")[rows]], int)

    if count := own.count("circuits"):
        at = places("circuits", np.arange(count), np.arange(case.count("circuits")))
        most, widest = case.derived(topology.circuit_bounds)
        own.assume(topology.circuit_bounds, (most[at], widest[at]))
    shared = {}
    for table, everywhere in case.derived(entries).items():
        rows = border(own) if table == "buses" else ties(own, table)
        at = places(table, rows, everywhere.rows)
        shared[table] = Entries(rows, everywhere.most[at], everywhere.size_mw[at])
    own.assume(entries, shared)
    return own


def _compile(components: Sequence[Component], block_steps: int, case: Case) -> DecomposedProgram:
    """Compile an area's case to a program with blocks of so many steps."""
    from hpc_cep.model.expansion import ExpansionModel  # which imports this module

    return ExpansionModel(case, block_steps, components).problem
