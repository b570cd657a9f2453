"""Aggregate a run's result for its report, from the sums of the ranks that read it."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.case import Case
from hpc_cep.case.tree import decision_times
from hpc_cep.case.years import RETIREMENT, TABLE_OF, real_hours, years
from hpc_cep.errors import RunError
from hpc_cep.results import names
from hpc_cep.results.audit import with_cost_cap
from hpc_cep.results.audit.plan import AT_BUSES, read_plan
from hpc_cep.results.audit.shares import Readers, useful_ranks
from hpc_cep.results.reading import operation_file, read_table
from hpc_cep.results.report import sums
from hpc_cep.results.report.days import DispatchSample
from hpc_cep.results.report.grid import GridDrawing
from hpc_cep.results.report.nodes import ROOT, ShownTree, mean_plan
from hpc_cep.results.report.sums import NOTHING
from hpc_cep.results.report.technologies import SUPPLY, Technologies


@dataclass(frozen=True)
class Built:
    """A decision of plan.csv that is not zero, with the `row` of its `table` in the case.

    It `starts` building at a `node` of the scenario tree. `cost` is its part of the expected cost.
    """

    kind: str
    name: str
    year: str
    amount: float
    unit: str
    cost: float
    table: str
    row: int
    starts: float
    node: int

    @property
    def closes(self) -> bool:
        """Return whether the row takes capacity away: a retirement, or a negative amount."""
        return self.kind == RETIREMENT or self.amount < 0


class ReportData:
    """A run's plan and its aggregated operation, from which the report's sections are made.

    `total` has expected sums over all the time that the steps stand for, and `lowest` and `highest`
    the extremes, all by row. `built` has the decisions of all branches, and `built_at` each node's.
    """

    def __init__(self, folder: Path, case: Case, summary: dict[str, Any], readers: Readers) -> None:
        """Read a run's plan, have the `readers` aggregate its operation, and lay out its grid.

        Raise RunError if plan.csv does not fit the case.
        """
        self.folder, self.case, self.summary = folder, with_cost_cap(case, folder, readers), summary
        self.plan, faults = read_plan(self.case, folder / names.PLAN)
        if faults:
            raise RunError(f"{folder / names.PLAN} is not the plan of this run: {faults[0]}")
        self.tree = ShownTree(self.case)
        self.built = self._read_built()
        self.built_at: dict[int, list[Built]] = {node: [] for node in self.tree.nodes}
        for built in self.built:
            self.built_at[built.node].append(built)
        self.mean_plan = mean_plan(self.case, self.plan)
        self.technologies = Technologies(self.case, self.mean_plan)
        self.hours, self.unit = float(real_hours(self.case).sum()), objective_unit(self.case)
        with operation_file(folder) as file:
            self.priced_by_block = bool(file[names.PRICES].attrs[names.BY_BLOCK])
        run = folder.absolute(), self.plan
        self.days = DispatchSample(self.case, self.technologies, *run, readers)
        work = partial(sums.sum_share, *run, self.days)
        found = readers.share(self.case, useful_ranks(self.case), work, sums.joined)
        self.total, self.lowest, self.highest = found.total, found.lowest, found.highest
        self.emitted, self.sampled = found.emitted, found.sampled
        plans = [self.plan.in_scenario(leaf.scenarios[0]) for leaf in self.tree.leaves]
        drawn = {
            "lines": np.ones(case.count("lines"), bool),
            "circuits": self.is_ever_built("circuit"),
            "links": np.max([plan.installed(case, "links") for plan in plans], axis=0) > NOTHING,
        }
        self.grid = GridDrawing(self.case, drawn)

    def is_ever_built(self, kind: str) -> Flags:
        """Flag the circuits, or the sites for shiftable load, that any scenario's plan has."""
        return np.asarray(self.plan.every[kind].sum(axis=2).max(axis=0) > 0.5)

    @property
    def costs(self) -> dict[str, float]:
        """The costs by part, with the upkeep that retirements save taken out of investment."""
        costs = dict(self.summary["costs"])  # which counts that saving as a negative investment
        if saved := -sum(built.cost for built in self.built if built.kind == RETIREMENT):
            costs["investment"] += saved
            costs["upkeep"] = costs.get("upkeep", 0.0) - saved
        return costs

    def time_share(self, key: str) -> Floats:
        """Return the expected share of the time for which the flag `key` holds, by row."""
        return np.asarray(self.total[key] / (self.hours or 1.0))

    def located(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the decisions of a result's table with their `row`, `starts` and `node`."""
        case, table = self.case, table.assign(year=table["year"].astype("string").fillna(""))
        rows = {kind: _positions(case.names(TABLE_OF[kind])) for kind in set(table["kind"])}
        times = {kind: decision_times(case, kind) for kind in rows}
        entry, scenarios = map(_positions, (case.derived(years).labels, case.names("scenarios")))
        found = []
        for own in table.itertuples():
            row = rows[own.kind][f"{own.name}/{own.bus}" if own.kind in AT_BUSES else own.name]
            starts = float(times[own.kind][row, entry[own.year]])
            name = getattr(own, "scenario", "")  # older results have no such column
            node = self.tree.node_at(scenarios[name], starts) if name else ROOT
            found.append((row, starts, node))
        return table.join(pd.DataFrame(found, table.index, ["row", "starts", "node"]))

    def _read_built(self) -> list[Built]:
        """Read the rows of plan.csv that are not zero, and join those of each node's scenarios."""
        table, costs = read_table(self.folder, "plan"), defaultdict[Built, float](float)
        for own in self.located(table[table["built"].abs() > NOTHING]).itertuples():
            place = TABLE_OF[own.kind], own.row, own.starts, own.node
            costs[Built(own.kind, own.name, own.year, own.built, own.unit, 0.0, *place)] += own.cost
        return [replace(built, cost=cost) for built, cost in costs.items()]

    def expires(self, built: Built) -> bool:
        """Return whether what is built reaches the end of its life by the study's last year."""
        rows, last = self.case.tables[built.table], self.case.derived(years).number[-1]
        lifetime = rows["lifetime_years"].iloc[built.row] if "lifetime_years" in rows else np.inf
        return not built.closes and bool(int(built.year) + lifetime <= last)

    def technology(self, built: Built) -> str:
        """Return the technology of what is built, or "" if it supplies no power."""
        return self.technologies.of[built.table][built.row] if built.table in SUPPLY else ""


def objective_unit(case: Case) -> str:
    return "$" if case.settings.objective == "cost" else "t"


def _positions(labels: list[str]) -> dict[str, int]:
    return {label: at for at, label in enumerate(labels)}
