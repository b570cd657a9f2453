"""Read a run's operation.h5: any steps of any scenario, and only the datasets that are used."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.uncertainty import is_robust
from hpc_cep.case.years import years
from hpc_cep.errors import RunError
from hpc_cep.results import names
from hpc_cep.results.audit.operation import LazyDatasets, ScenarioOperation
from hpc_cep.results.audit.plan import Plan
from hpc_cep.results.audit.realisation import read_realisation
from hpc_cep.results.reading import operation_file


class StoredDatasets:
    """The datasets of an open operation.h5."""

    def __init__(self, case: Case, file: Any, folder: Path) -> None:
        self._case, self.file, self._path = case, file, folder / names.OPERATION
        self._found: dict[str, Any] = {}

    def read(self, name: str, scenario: int, steps: slice = slice(None)) -> Floats:
        """Return a dataset by step and row. One along the calendar is returned whole."""
        if name not in self._found:
            self._found[name] = self._find(name)
        if name in names.CALENDAR_DATASETS:
            return np.asarray(self._found[name][scenario])
        return np.asarray(self._found[name][scenario, steps])

    def _find(self, name: str) -> Any:
        """Return a dataset, or zeros for one that a sound file may lack."""
        case = self._case
        if name in names.CALENDAR_DATASETS:
            return self.file[name]
        shape = case.count("scenarios"), case.count("steps"), len(names.row_names(case, name))
        # An older result has no dataset for a table that did not exist yet.
        if not shape[2] or (name in names.OCCASIONAL and name not in self.file):
            return np.broadcast_to(0.0, shape)
        if (found := self.file[name]).shape != shape:
            raise RunError(f"{self._path}: {name} has the shape {found.shape}, and not {shape}")
        return found


class StoredOperation:
    """A plan's stored operation, under the worst case if the study is robust."""

    def __init__(self, case: Case, plan: Plan, file: Any, folder: Path) -> None:
        self._case, self._plan, self.datasets = case, plan, StoredDatasets(case, file, folder)
        path = folder / names.OPERATION
        self._trajectory = read_realisation(case, path) if is_robust(case) else None

    def read(self, scenario: int, steps: slice = slice(None)) -> ScenarioOperation:
        """Return the operation of some steps, which reads its datasets while the file is open."""
        case, plan = self._case, self._plan.in_scenario(scenario)
        if len(own := case.derived(years)) > 1:
            plan = plan.in_year(own.of_step[steps])
        datasets = LazyDatasets(lambda name: self.datasets.read(name, scenario, steps))
        return ScenarioOperation(case, scenario, plan, datasets, self._trajectory, steps, self.read)


@contextmanager
def stored_operation(case: Case, plan: Plan, folder: Path) -> Iterator[StoredOperation]:
    """Open a run's operation.h5, and turn any failure to read it into a RunError."""
    with operation_file(folder) as file:
        yield StoredOperation(case, plan, file, folder)


def read_operations(case: Case, folder: Path, *wanted: str) -> Iterator[dict[str, Floats]]:
    """Yield the `wanted` datasets of operation.h5, or else all, for one scenario at a time."""
    every = [*names.DATASETS, *names.OCCASIONAL]
    every += names.CALENDAR_DATASETS if case.count("calendar") else ()
    with operation_file(folder) as file:
        stored = StoredDatasets(case, file, folder)
        for scenario in range(case.count("scenarios")):
            yield {name: stored.read(name, scenario) for name in wanted or every}


def read_scenario_operations(
    case: Case, plan: Plan, folder: Path, *wanted: str
) -> Iterator[ScenarioOperation]:
    """Yield each scenario's whole operation, with all its datasets or the `wanted` ones read."""
    trajectory = read_realisation(case, folder / names.OPERATION) if is_robust(case) else None
    for scenario, operation in enumerate(read_operations(case, folder, *wanted)):
        yield ScenarioOperation(case, scenario, plan.in_scenario(scenario), operation, trajectory)
