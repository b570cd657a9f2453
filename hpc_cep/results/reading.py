"""Read the files of a run directory."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpc_cep import hdf5
from hpc_cep.case.case import CheckedStudy
from hpc_cep.errors import InputError, RunError, suggestion
from hpc_cep.formats.stored import read_stored
from hpc_cep.formats.text import unguard
from hpc_cep.results import names

_TABLES = (
    names.PLAN,
    names.PROGRESS,
    names.SERVICE,
    names.WORST_CASE,
    names.RANKING,
    *names.PRICE_TABLES,
)
# These stay text, so that bus 007 is not 7, and NA is not missing.
_TEXT = (
    "kind", "name", "bus", "unit", "load", "tranche", "scenario", "step", "event", "table",
    "policy", "run", "status", "part", "area",
)  # fmt: skip
_COUNTS = "year", "units", "iteration", "rank"


def require_run(folder: Path) -> Path:
    """Return `folder`, or raise InputError if it is not a run directory."""
    if not (folder / names.CASE).is_file():
        raise InputError(f"{folder}: this is not a run directory: it has no {names.CASE}")
    return folder


def read_run(folder: Path, lazily: bool = True, verify: bool = True) -> CheckedStudy:
    """Read the study that is stored in a run directory, as `read_stored` does."""
    return read_stored(require_run(folder) / names.CASE, lazily, verify)


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object, or return an empty dict if the file is missing or damaged."""
    try:
        return dict(json.loads(path.read_text(encoding="utf-8-sig")))
    except (OSError, ValueError, TypeError):
        return {}


def read_summary(folder: Path) -> dict[str, Any]:
    """Read a run's summary.json, or raise RunError if it is missing or damaged."""
    if "objective" not in (summary := read_json(folder / names.SUMMARY)):
        state = "is damaged" if (folder / names.SUMMARY).exists() else "is not written yet"
        raise RunError(f"{folder}: there is no result: {names.SUMMARY} {state}; resume the run")
    return summary


def read_table(folder: Path, name: str) -> pd.DataFrame:
    """Read one of a run's CSV tables by its name, such as "plan"."""
    there = [Path(file).stem for file in _TABLES if (folder / file).is_file()]
    if name not in there:
        raise InputError(f"{folder}: it has no table '{name}', only {', '.join(there) or 'a case'}")
    return read_csv(folder / f"{name}.csv")


def read_csv(path: Path) -> pd.DataFrame:
    """Read a CSV file that hpc-cep wrote, with names as text and the rest as numbers."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
        for column in table:
            if column in _TEXT:
                table[column] = table[column].map(unguard)
            else:
                numbers = pd.Series([float(cell or "nan") for cell in table[column]], dtype=float)
                table[column] = numbers.astype("Int64") if column in _COUNTS else numbers
    except (OSError, ValueError, TypeError) as error:
        raise RunError(f"{path}: it cannot be read ({error})") from None
    return table


def datasets(folder: Path) -> list[str]:
    """Return the names of the datasets in a run's operation.h5."""
    with operation_file(folder) as file:
        return _dataset_names(file)


def read_dataset(folder: Path, dataset: str, scenario: str | None) -> pd.DataFrame:
    """Read a dataset of operation.h5 as steps by assets, for one scenario or else for all."""
    with operation_file(folder) as file:
        scenarios, steps = (_read_index(file, f"{axis}s", axis) for axis in ("scenario", "step"))
        _require_known(folder, "dataset", dataset, _dataset_names(file))
        columns = _read_index(file, f"{dataset.split('/')[0]}/names", "name")
        if dataset in names.CALENDAR_DATASETS:
            steps = pd.Index([*read_run(folder).case.names("calendar"), "end"], name="step")
        if scenario is not None:
            _require_known(folder, "scenario", scenario := str(scenario), list(scenarios))
            return pd.DataFrame(file[dataset][scenarios.get_loc(scenario)], steps, columns)
        index = pd.MultiIndex.from_product([scenarios, steps])
        return pd.DataFrame(np.vstack(file[dataset][()]), index, columns)


@contextmanager
def operation_file(folder: Path) -> Iterator[Any]:
    """Open a run's operation.h5, and turn any failure to read it into a RunError."""
    if not (path := folder / names.OPERATION).exists():
        raise RunError(f"{folder}: the run has no plan")
    try:
        with hdf5.reading(path) as file:
            yield file
    except (OSError, KeyError, IndexError) as error:
        raise RunError(f"{path}: it cannot be read ({error})") from None


def _dataset_names(file: Any) -> list[str]:
    groups = (group for group in file if f"{group}/names" in file)
    return sorted(f"{group}/{name}" for group in groups for name in file[group] if name != "names")


def _read_index(file: Any, path: str, name: str) -> pd.Index:
    """Read an HDF5 dataset of strings as a pandas index called `name`."""
    return pd.Index(list(file[path].asstr()[()]), name=name)


def _require_known(folder: Path, what: str, name: str, known: list[str]) -> None:
    """Raise InputError, with a suggestion, unless `name` is among the `known`."""
    if name not in known:
        raise InputError(f"{folder}: it has no {what} '{name}'{suggestion(name, known)}")
