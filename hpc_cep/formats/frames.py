"""A study as Python objects. DataFrames become sheets, and pass the same checks as CSV files."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.formula import Formula
from hpc_cep.case.schema import TABLES, Schema
from hpc_cep.errors import InputError
from hpc_cep.formats.profiles import ALL_AXES, AXES, GAP
from hpc_cep.formats.sheet import Sheet, fold
from hpc_cep.formats.study_writer import as_given, profile_files


def document_of(tables: Any, profiles: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the dict that study.toml would be read as, with DataFrames in place of files."""
    profiles = () if profiles is None else profiles
    profiles = list(profiles) if isinstance(profiles, list | tuple) else [profiles]
    if not isinstance(tables, Mapping):
        raise InputError(f"tables: give DataFrames by name, not a {type(tables).__name__}")
    for name, frame in (*tables.items(), *(("profiles", each) for each in profiles)):
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{name}: give a DataFrame, not a {type(frame).__name__}")
    if "profiles" in tables:
        profiles.append(tables["profiles"])
    tables = {name: frame for name, frame in tables.items() if frame.shape != (0, 0)}
    given = {key: _toml_value(value) for key, value in keys.items() if value is not None}
    return {**given, "tables": {**tables, "profiles": profiles}}


def override_texts(overrides: Mapping[str, Any]) -> list[str]:
    """Return a dict of overrides as the `KEY=VALUE` texts that would follow --set."""
    if not isinstance(overrides, Mapping):
        raise InputError("overrides: give a dict, such as {'solve.gap': 0.01}")
    return [f"{key}={_override_text(key, _toml_value(value))}" for key, value in overrides.items()]


def table_sheet(frame: pd.DataFrame, table: Schema) -> Sheet:
    """Convert a table's DataFrame to a sheet. Its index gives the key, if no column does."""
    given = {fold(str(name)) for name in (*frame.columns, *frame.index.names)}
    lacks_key = len(table.key) == 1 == frame.index.nlevels and table.key[0] not in given
    if lacks_key and (table.key == ("name",) or not _has_default_index(frame)):
        frame = frame.rename_axis(index=table.key[0])
    return _as_sheet(frame, f"DataFrame {table.name}", "")


def profile_sheet(frame: pd.DataFrame, steps: Sequence[str]) -> Sheet:
    """Convert a DataFrame of profiles to a sheet, with steps from its index if no column has them.

    If the index is pandas' default and its numbers are not the names of the known `steps`, the rows
    are taken to be those steps in order.
    """
    levels = [fold(str(name)) for name in frame.index.names]
    given = {*levels, *(fold(str(name)) for name in frame.columns)}
    others = [at for at, name in enumerate(levels) if name not in ALL_AXES]
    keys = [name for name in frame.columns if fold(str(name)) in ALL_AXES]
    is_keyed = bool(keys) and pd.api.types.is_integer_dtype(frame.index) and not frame.index.name
    if "step" not in given and len(others) == 1 and not is_keyed:
        if _has_default_index(frame) and steps and set(steps) != set(map(str, frame.index)):
            if len(steps) != len(frame):
                raise InputError(f"DataFrame profiles: {len(frame)} rows for {len(steps)} steps")
            frame = frame.set_axis(steps)
        names = ["step" if at in others else name for at, name in enumerate(frame.index.names)]
        frame = frame.rename_axis(index=names)
    flags = frame.select_dtypes(["bool", "boolean"]).columns
    return _as_sheet(frame.astype(dict.fromkeys(flags, float)), "DataFrame profiles", GAP, ALL_AXES)


def table_frame(case: Case, table: str) -> pd.DataFrame:
    """Return a table with every column as an editable DataFrame, with formulas as text.

    A column by year of entry, such as `capital_cost`, is of floats unless it has a formula.
    """
    columns = as_given(case, table)
    for column in (column for column in TABLES[table].columns if column.kind == "series"):
        cells = [str(cell) if isinstance(cell, Formula) else cell for cell in columns[column.name]]
        is_numeric = column.by_entry and not case.has_formulas(table, column.name)
        columns[column.name] = pd.Series(cells, dtype=float if is_numeric else object)
    return pd.DataFrame(columns, copy=True)


def profile_frames(case: Case) -> list[pd.DataFrame]:
    """Return the profiles in use as up to three DataFrames: by step, by scenario, and by both."""
    frames = (
        pd.DataFrame(rows, columns=header).set_index([axis for axis in AXES if axis in header])
        for _, (header, rows) in profile_files(case)
    )
    return [frame.mask(frame == GAP).astype(float) for frame in frames]


def _has_default_index(frame: pd.DataFrame) -> bool:
    return frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))


def _toml_value(value: Any) -> Any:
    """Return `value` with NumPy's types, tuples and paths, which TOML lacks, as plain Python."""
    if isinstance(value, Mapping):
        return {str(key): _toml_value(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_toml_value(each) for each in value]
    if isinstance(value, np.generic | np.ndarray | pd.Series | pd.Index):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _override_text(key: str, value: Any, inner: bool = False) -> str:
    """Return a value as it is typed after `--set KEY=`: TOML, but with a cell's text unquoted."""
    if isinstance(value, str):
        is_cell = key.partition(".")[0] in TABLES and not inner
        return value if is_cell else json.dumps(value, ensure_ascii=False)
    if isinstance(value, list):
        return f"[{', '.join(_override_text(key, each, True) for each in value)}]"
    if isinstance(value, dict):
        pairs = (f"{json.dumps(k)} = {_override_text(key, v, True)}" for k, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    if not isinstance(value, bool | int | float):
        raise InputError(f"overrides, key {key}: {value!r} is no number, text, flag or list")
    return str(value).lower()


def _as_sheet(frame: pd.DataFrame, origin: str, blank: str, labels: Sequence[str] = ()) -> Sheet:
    """Convert a DataFrame to a sheet of text, with `blank` for NaN and `iloc` row numbers.

    If it is a table of series, with columns of `labels`, its last columns may stay numbers.
    """
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    header = [str(name).strip() for name in frame.columns]
    if twice := [name for name in header if header.count(name) > 1]:
        raise InputError(f"{origin}, column {twice[0]}: the column appears twice")
    numbers: dict[int, Floats] = {}
    for at in range(len(header) - 1, 0, -1) if labels else ():
        own = frame.iloc[:, at]
        if fold(header[at]) in labels or own.dtype != np.float64 or not np.isfinite(own).all():
            break
        numbers[at] = own.to_numpy()
    frame = frame.iloc[:, : len(header) - len(numbers)]
    cells = frame.astype(object).where(frame.notna(), blank).to_numpy().tolist()
    rows = [[_cell_text(cell) for cell in row] for row in cells]
    return Sheet(origin, header, rows, list(range(len(rows))), ",", numbers)


def _cell_text(cell: Any) -> str:
    """Return a cell as text with no final `.0`: pandas makes bus 1 into 1.0 in a gapped column."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()
