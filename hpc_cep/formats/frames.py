"""A study as Python objects. DataFrames become sheets, and pass the same checks as CSV files."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hpc_cep.case.case import Case
from hpc_cep.case.formula import Formula
from hpc_cep.case.schema import TABLES, Table
from hpc_cep.errors import InputError
from hpc_cep.formats.profiles import ALL_AXES, AXES, GAP
from hpc_cep.formats.sheet import Sheet, fold
from hpc_cep.formats.study_writer import as_given, profile_files


def document_of(tables: Any, profiles: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    """As study.toml would be read, with DataFrames in place of files."""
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
    given = {key: _plain(value) for key, value in keys.items() if value is not None}
    return {**given, "tables": {**tables, "profiles": profiles}}


def override_texts(overrides: Mapping[str, Any]) -> list[str]:
    """As they would be typed after --set."""
    if not isinstance(overrides, Mapping):
        raise InputError("overrides: give a dict, such as {'solve.gap': 0.01}")
    return [f"{key}={_typed(key, _plain(value))}" for key, value in overrides.items()]


def table_sheet(frame: pd.DataFrame, table: Table) -> Sheet:
    """An index gives the key, if no column does."""
    given = {fold(str(name)) for name in (*frame.columns, *frame.index.names)}
    lacks_key = len(table.key) == 1 == frame.index.nlevels and table.key[0] not in given
    if lacks_key and (table.key == ("name",) or not _is_numbered(frame)):
        frame = frame.rename_axis(index=table.key[0])
    return _sheet(frame, f"DataFrame {table.name}", "")


def profile_sheet(frame: pd.DataFrame, steps: Sequence[str]) -> Sheet:
    """The level of the index that is no scenario or year gives the steps, if no column does.

    Rows that are merely numbered, and not as the `steps` are, stand for those in order.
    """
    levels = [fold(str(name)) for name in frame.index.names]
    given = {*levels, *(fold(str(name)) for name in frame.columns)}
    others = [at for at, name in enumerate(levels) if name not in ALL_AXES]
    keys = [name for name in frame.columns if fold(str(name)) in ALL_AXES]
    is_keyed = bool(keys) and pd.api.types.is_integer_dtype(frame.index) and not frame.index.name
    if "step" not in given and len(others) == 1 and not is_keyed:
        if _is_numbered(frame) and steps and set(steps) != set(map(str, frame.index)):
            if len(steps) != len(frame):
                raise InputError(f"DataFrame profiles: {len(frame)} rows for {len(steps)} steps")
            frame = frame.set_axis(steps)
        names = ["step" if at in others else name for at, name in enumerate(frame.index.names)]
        frame = frame.rename_axis(index=names)
    flags = frame.select_dtypes(["bool", "boolean"]).columns
    return _sheet(frame.astype(dict.fromkeys(flags, float)), "DataFrame profiles", GAP)


def table_frame(case: Case, table: str) -> pd.DataFrame:
    """With every column. A series holds objects, so that it takes a number or a formula."""
    columns = as_given(case, table)
    for name in (column.name for column in TABLES[table].columns if column.kind == "series"):
        cells = [str(cell) if isinstance(cell, Formula) else cell for cell in columns[name]]
        columns[name] = pd.Series(cells, dtype=object)
    return pd.DataFrame(columns, copy=True)


def profile_frames(case: Case) -> list[pd.DataFrame]:
    frames = (
        pd.DataFrame(rows, columns=header).set_index([axis for axis in AXES if axis in header])
        for _, (header, rows) in profile_files(case)
    )
    return [frame.mask(frame == GAP).astype(float) for frame in frames]


def _is_numbered(frame: pd.DataFrame) -> bool:
    return frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))


def _plain(value: Any) -> Any:
    """Without NumPy's types, tuples and paths, which TOML lacks."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    if isinstance(value, np.generic | np.ndarray | pd.Series | pd.Index):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _typed(key: str, value: Any, inner: bool = False) -> str:
    if isinstance(value, str):
        is_cell = key.partition(".")[0] in TABLES and not inner
        return value if is_cell else json.dumps(value, ensure_ascii=False)
    if isinstance(value, list):
        return f"[{', '.join(_typed(key, each, True) for each in value)}]"
    if isinstance(value, dict):
        pairs = (f"{json.dumps(k)} = {_typed(key, v, True)}" for k, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    if not isinstance(value, bool | int | float):
        raise InputError(f"overrides, key {key}: {value!r} is no number, text, flag or list")
    return str(value).lower()


def _sheet(frame: pd.DataFrame, origin: str, blank: str) -> Sheet:
    """Rows are counted as `iloc` counts them."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    header = [str(name).strip() for name in frame.columns]
    if twice := [name for name in header if header.count(name) > 1]:
        raise InputError(f"{origin}, column {twice[0]}: the column appears twice")
    cells = frame.astype(object).where(frame.notna(), blank).to_numpy().tolist()
    rows = [[_text(cell) for cell in row] for row in cells]
    return Sheet(origin, header, rows, list(range(len(rows))), ",")


def _text(cell: Any) -> str:
    """pandas makes bus 1 into 1.0 as soon as its column has a gap."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()
