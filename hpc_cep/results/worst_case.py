"""A robust plan's files: its operation in the worst case, that case as a table, and its rivals."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.case.case import Case
from hpc_cep.case.uncertainty import (
    QUANTITIES,
    Trajectory,
    is_robust,
    outages,
    uncertain_parameters,
)
from hpc_cep.case.years import real_hours
from hpc_cep.decomposition.solution import RankedPlan, Solution, WorstCase
from hpc_cep.formats.text import write_csv
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.audit.operation import TOLERANCE_MW, ScenarioOperation
from hpc_cep.results.audit.plan import read_plan
from hpc_cep.results.audit.stored import read_scenario_operations
from hpc_cep.results.write import PlanTotals, finite, write_plan
from hpc_cep.runtime.communicator import Communicator

_RANKED = 5
_HEADER = "step", "scenario", "event", "table", "name", "bus", "budget_used", "mw"
Row = tuple[int, str, str, str, str, Any, Any]
"""A step's number, and the rest of a row of the table but its scenario."""


def write_robust_plan(
    comm: Communicator,
    folder: Path,
    model: ExpansionModel,
    solution: Solution,
    worst_case: WorstCase,
) -> tuple[PlanTotals, dict[str, Any]]:
    """Write a robust plan's files, and return its totals and the summary's `worst_case` section.

    The costs are those of the worst case found, plus a margin that brings them up to the proven
    bound. A case with no uncertainty gets neither the margin nor the section.
    """
    # The arrays are shared, and are filled once `write_plan` has read the operations.
    trajectory = Trajectory(worst_case.trajectory.moved, worst_case.trajectory.failed)
    robust = is_robust(model.case)
    totals = write_plan(comm, folder, model, solution, trajectory if robust else None)
    _write_ranking(folder / names.RANKING, model, worst_case.ranking, np.asarray(solution.point))
    if not robust:
        return totals, {}
    found = sum(totals.costs.values())
    margin = solution.upper - found
    costs = totals.costs | {names.MARGIN: margin if margin > 1e-12 * abs(found) else 0.0}
    about = {"cost": found, **_write_worst_case(folder, model.case, trajectory)}
    return replace(totals, costs=costs), {"worst_case": about}


def _write_worst_case(folder: Path, case: Case, trajectory: Trajectory) -> dict[str, Any]:
    """Write the worst case's outages, deviations and lost load, and return its summary."""
    out, lost_mwh = list(_outage_rows(case, trajectory)), 0.0
    rows: list[tuple[Any, ...]] = [(step, "", *rest) for step, *rest in out]
    steps, hours = case.names("steps"), real_hours(case)
    plan, _ = read_plan(case, folder / names.PLAN)
    operations = read_scenario_operations(case, plan, folder, "loads/lost_mw")
    for o, scenario in zip(operations, case.tables["scenarios"].itertuples(), strict=True):
        lost = list(_lost_load_rows(o))
        lost_mwh += scenario.probability * sum(hours[step] * mw for step, *_, mw in lost)
        own = *_deviation_rows(o, trajectory), *lost
        rows += [(step, scenario.name, *rest) for step, *rest in own]
    rows.sort(key=lambda row: row[0])
    write_csv(folder / names.WORST_CASE, _HEADER, ((steps[t], *rest) for t, *rest in rows))
    return {"lost_mwh": float(lost_mwh), "outages": list(dict.fromkeys(row[3] for row in out))}


def _outage_rows(case: Case, trajectory: Trajectory) -> Iterator[Row]:
    own, failed = case.derived(outages), trajectory.failed
    for step, asset in np.argwhere(failed).tolist():
        table, row = own.table[asset], own.row[asset]
        bus = case.column(table, "bus" if table == "generators" else "from_bus")[row]
        event = "outage" if failed[step, asset] == 1 else "second outage"
        yield step, event, table, case.column(table, "name")[row], bus, "", ""


def _deviation_rows(o: ScenarioOperation, trajectory: Trajectory) -> Iterator[Row]:
    case, own, moved = o.case, o.case.derived(uncertain_parameters), trajectory.moved
    for quantity, (table, column) in QUANTITIES.items():
        usual = case.series(table, column, o.scenario)
        usual *= 1 if table == "loads" else o.plan.capacity(case, table)
        change = usual * (trajectory.factors(case, quantity, o.scenario) - 1)
        buses = case.column("buses", "name")[case.buses_of(table)]
        for step, parameter in np.argwhere(moved * (own.quantity == quantity)).tolist():
            row, used = own.row[parameter], abs(moved[step, parameter]) * own.leads[parameter]
            name = case.column(table, "name")[row]
            yield step, quantity, table, name, buses[row], used, change[step, row]


def _lost_load_rows(o: ScenarioOperation) -> Iterator[Row]:
    lost, loads = o.datasets["loads/lost_mw"], o.case.names("loads")
    buses = o.case.column("loads", "bus")
    for step, row in np.argwhere(lost > TOLERANCE_MW).tolist():
        yield step, "lost load", "loads", loads[row], buses[row], "", lost[step, row]


def _write_ranking(
    path: Path, model: ExpansionModel, ranked: list[RankedPlan], best: np.ndarray
) -> None:
    """Write the best few plans, the chosen one first, with a row for each thing that one builds."""
    investments, rows = model.layout.investments, []
    ranked = sorted(ranked, key=lambda own: not np.array_equal(own.plan, best[: len(own.plan)]))
    for rank, entry in enumerate(ranked[:_RANKED], 1):
        costs = rank, min(entry.at_least, entry.at_most), finite(entry.at_most), entry.investment
        built = [
            (i.kind, i.name, i.bus, model.layout.entry(i), value * i.size, i.unit, scenario)
            for i, value in zip(investments, entry.plan.tolist(), strict=True)
            if value
            for scenario in model.layout.scenario_cells(i)
        ]
        rows += [(*costs, *each) for each in built or [("",) * 7]]
    about = "rank", "at_least", "at_most", "investment"
    write_csv(path, (*about, "kind", "name", "bus", "year", "built", "unit", "scenario"), rows)
