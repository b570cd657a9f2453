"""Check that scheduled ties operate alike in all the scenarios that cannot be told apart."""

import numpy as np

from hpc_cep.case.areas import TIES, border, ties
from hpc_cep.case.tree import year_nodes
from hpc_cep.results.audit.angles import bus_angles
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.operation import ScenarioOperation


def schedule_faults(o: ScenarioOperation) -> Faults:
    """Yield the tie flows and border angles that differ from the first alike scenario's."""
    years_with: dict[int, list[int]] = {}
    for node in o.case.derived(year_nodes) if o.case.settings.scheduled_ties else ():
        if o.scenario in node.scenarios and o.scenario != node.first:
            years_with.setdefault(node.first, []).append(node.year)
    for first, own in years_with.items():
        assert o.read is not None
        yield from _differences(o, o.read(first, o.steps), own)


def _differences(o: ScenarioOperation, first: ScenarioOperation, in_years: list[int]) -> Faults:
    """Yield the tie flows and border angles that differ from `first`'s in these years."""
    case, counts = o.case, np.isin(o.year, in_years)[:, None]
    for table in TIES:
        rows, flow = ties(case, table), f"{table}/flow_mw"
        off = abs(o.datasets[flow] - first.datasets[flow])[:, rows] * counts
        yield from o.beyond("a tie leaves its schedule", case.column(table, "name")[rows], off)
    if len(buses := border(case)):
        own, root, other, other_root = (a[:, buses] for a in (*bus_angles(o), *bus_angles(first)))
        moved, part = own - other, root * case.count("buses") + other_root
        # Only buses that are joined in both scenarios have an angle between them.
        joined = part[:, :, None] == part[:, None, :]
        off = (abs(moved[:, :, None] - moved[:, None, :]) * joined).max(axis=2) * counts
        names = case.column("buses", "name")[buses]
        yield from o.beyond("a border angle leaves its schedule", names, off)
