"""A study in one HDF5 file: the copy that a run directory keeps."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_cep.case import formula
from hpc_cep.case.case import Case, Study
from hpc_cep.case.draft import frame
from hpc_cep.case.schema import TABLES, Column
from hpc_cep.case.settings import ModelSettings, SolveSettings
from hpc_cep.errors import InputError
from hpc_cep.files import replacing

FORMAT = 1


def write_stored(path: Path, study: Study) -> None:
    case = study.case
    with replacing(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs["format"] = FORMAT
        file["model"] = case.settings.model_dump_json()
        file["solve"] = study.solve.model_dump_json()
        file["notes"] = json.dumps(case.notes)
        for table in TABLES.values():
            for column in table.columns:
                values = case.column(table.name, column.name)
                if column.kind in ("text", "series"):
                    values = np.array([str(v) for v in values], dtype=h5py.string_dtype())
                file[f"tables/{table.name}/{column.name}"] = values
        group = file.create_group("profiles")
        for name, values in case.profiles.items():
            group[name] = values


def read_stored(path: Path) -> Study:
    """Tables and columns that the file lacks take their defaults, so older files stay readable."""
    try:
        with h5py.File(path, "r") as file:
            if file.attrs["format"] > FORMAT:
                raise InputError(f"{path}: it was written by a newer release of hpc-cep")
            tables = {name: frame(table, _rows(file, name, path)) for name, table in TABLES.items()}
            profiles = {name: values[()] for name, values in file["profiles"].items()}
            model = ModelSettings.model_validate_json(file["model"][()])
            case = Case(tables, profiles, model, tuple(json.loads(file["notes"][()])))
            return Study(case, SolveSettings.model_validate_json(file["solve"][()]))
    except (OSError, KeyError) as error:
        raise InputError(f"{path}: the run's case cannot be read: {error}") from None


def _rows(file: Any, table: str, path: Path) -> list[dict[str, Any]]:
    group = file["tables"].get(table)
    if group is None:
        return []
    count = len(group[TABLES[table].key[0]])
    columns = {c.name: _values(group, c, count) for c in TABLES[table].columns}
    columns["origin"] = [f"{path}, table {table}, row {row + 1}" for row in range(count)]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _values(group: Any, column: Column, count: int) -> list[Any]:
    if column.name not in group:
        return [column.default] * count
    if column.kind not in ("text", "series"):
        return list(group[column.name][()])
    texts = list(group[column.name].asstr()[()])
    return (
        texts
        if column.kind == "text"
        else [np.nan if t == "nan" else formula.parse(t) for t in texts]
    )
