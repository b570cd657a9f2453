"""A study in one HDF5 file: the copy that a run directory keeps."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_cep import hdf5
from hpc_cep.case import formula
from hpc_cep.case.case import Case, CheckedStudy, FullSeries, TargetCuts
from hpc_cep.case.draft import frame
from hpc_cep.case.profiles import (
    ProfileFile,
    Profiles,
    StoredProfile,
    sources,
    whole,
    worth_leaving,
)
from hpc_cep.case.schema import TABLES, Column, Schema
from hpc_cep.case.settings import ModelSettings
from hpc_cep.errors import InputError
from hpc_cep.settings import SolveSettings

FORMAT = 1
_FULL = "full/"
"""The group that holds the full series. It has a checksum of its own, as it is not the problem."""
_PROFILES = "profiles/"
Content = dict[str, Any]
"""The datasets that define the problem, by their paths: arrays, or profiles that are in a file."""


def write_stored(path: Path, study: CheckedStudy) -> CheckedStudy:
    """Write a study, and return it with its large profiles left in the new file."""
    content, full = _case_datasets(study.case), study.full
    about = {"notes": study.case.notes, "source": study.source, "overrides": study.overrides}
    about["description"] = study.description
    with hdf5.writing(path) as file:
        file.attrs["format"], file.attrs["sha256"] = FORMAT, np.bytes_(_sha256(content))
        file["solve"] = _encoded([study.solve.model_dump_json()])
        file["about"] = _encoded([json.dumps(about)])
        offsets = _write_datasets(file, "", content)
        if full is not None:
            keys = {"yearly": full.yearly, "time": full.time, "method": full.method}
            content = _case_datasets(full.case) | {"keys": _encoded([json.dumps(keys)])}
            offsets |= _write_datasets(file, _FULL, content)
            file[_FULL].attrs["sha256"] = np.bytes_(_sha256(content))
    opened = ProfileFile(path)

    def left_in_file(case: Case, group: str) -> Case:
        given = sources(case.profiles)
        left = {
            name: StoredProfile(opened, offsets[group + name], given[name].shape[:2])
            for name in worth_leaving(given)
            if given[name].dtype == StoredProfile.dtype
        }
        return case.with_same_profiles(Profiles({**given, **left})) if left else case

    full = full and replace(full, case=left_in_file(full.case, _FULL + _PROFILES))
    return replace(study, case=left_in_file(study.case, _PROFILES), full=full)


def _write_datasets(file: Any, group: str, content: Content) -> dict[str, int]:
    """Write datasets into a group, and return the byte at which each profile begins."""
    offsets = {}
    for name, values in content.items():
        dataset = file.create_dataset(group + name, data=whole(values))
        if name.startswith(_PROFILES):
            offsets[group + name] = dataset.id.get_offset()
            hdf5.require_room(file)
    return offsets


def read_stored(path: Path, lazily: bool = True, verify: bool = True) -> CheckedStudy:
    """Read a stored study. Missing tables and columns take defaults, for older files.

    If it is read `lazily`, large profiles stay in the file. To `verify` the checksums, each is read
    once, which a rank may leave out if another has done it.
    """
    try:
        with hdf5.reading(path) as file:
            if file.attrs["format"] > FORMAT:
                raise InputError(f"{path}: it was written by a newer release of hpc-cep")
            content = _read_all_datasets(file, ProfileFile(path) if lazily else None)
            digest = file.attrs["sha256"].decode()
            full_digest = file[_FULL].attrs["sha256"].decode() if _FULL in file else ""
        solve, about = content.pop("solve")[0], json.loads(content.pop("about")[0])
        paths, full = [name for name in content if name.startswith(_FULL)], None
        if other := {name.removeprefix(_FULL): content.pop(name) for name in paths}:
            case = _case(other, full_digest if verify else None, path)
            full = FullSeries(case, **json.loads(other["keys"][0]))
        case = replace(_case(content, digest if verify else None, path), notes=(*about["notes"],))
        given = about["source"], (*about["overrides"],), about.get("description", "")
        return CheckedStudy(case, SolveSettings.model_validate_json(solve), *given, full)
    except hdf5.DAMAGE as error:
        raise InputError(f"{path}: the run's case cannot be read: {error}") from None


def _case(content: Content, digest: str | None, path: Path) -> Case:
    """Return the case that these datasets hold, or raise ValueError if they fail their checksum."""
    if digest is not None and _sha256(content) != digest:
        raise ValueError("its checksum does not match")
    tables = {
        name: frame(table, _table_rows(content, table, path)) for name, table in TABLES.items()
    }
    profiles = Profiles({
        name.removeprefix(_PROFILES): values
        for name, values in content.items()
        if name.startswith(_PROFILES)
    })  # fmt: skip
    cuts = (
        TargetCuts(content["cuts/rows"], content["cuts/terms"]) if "cuts/rows" in content else None
    )
    return Case(tables, profiles, ModelSettings.model_validate_json(content["model"][0]), cuts=cuts)


def stored_digest(path: Path) -> str:
    """Return the SHA-256 of the case as it was stored, which a larger schema does not change."""
    with hdf5.reading(path) as file:
        return str(file.attrs["sha256"].decode())


def case_digest(case: Case) -> str:
    return _sha256(_case_datasets(case))


def _case_datasets(case: Case) -> Content:
    """Return a case's settings, columns and profiles as arrays, by their paths in the file."""
    content: Content = {"model": _encoded([case.settings.model_dump_json()])}
    for table in (table for table in TABLES.values() if case.count(table.name)):
        for column in table.columns:
            values = case.column(table.name, column.name)
            is_text = column.kind in ("text", "series")
            content[f"tables/{table.name}/{column.name}"] = _encoded(values) if is_text else values
    if case.cuts is not None:
        content |= {"cuts/rows": case.cuts.rows, "cuts/terms": case.cuts.terms}
    return content | {_PROFILES + name: own for name, own in sources(case.profiles).items()}


def _encoded(values: Any) -> NDArray[Any]:
    """Encode values as fixed-length text, since HDF5 keeps other text in an unchecked heap."""
    return np.array([str(value).encode() for value in values], dtype=bytes)


def _sha256(content: Content) -> str:
    digest = hashlib.sha256()
    for name, values in sorted(content.items()):
        digest.update(f"{name} {values.dtype.str} {values.shape}".encode())
        digest.update(np.ascontiguousarray(whole(values)).data)
    return digest.hexdigest()


def _read_all_datasets(group: Any, opened: ProfileFile | None) -> Content:
    """Read a group's datasets at any depth. If the file is `opened`, large profiles stay in it."""
    items = {name: group[name] for name in group}  # `items` hides what it cannot open
    content: Content = {}
    if opened is not None and f"{group.name}/".endswith(f"/{_PROFILES}"):
        plain = {name: own for name, own in items.items() if _is_plain(own, opened)}
        for own in map(items.pop, worth_leaving(plain)):
            content[own.name[1:]] = StoredProfile(opened, own.id.get_offset(), own.shape)
    for own in items.values():
        is_group = isinstance(own, h5py.Group)
        content |= _read_all_datasets(own, opened) if is_group else {own.name[1:]: own[()]}
    return dict(sorted(content.items()))


def _is_plain(dataset: Any, opened: ProfileFile) -> bool:
    """Say whether a profile lies in the file in one piece, just as it would in memory."""
    fits = isinstance(dataset, h5py.Dataset) and dataset.dtype == StoredProfile.dtype
    offset = dataset.id.get_offset() if fits and dataset.ndim == 2 else None
    return offset is not None and offset + dataset.nbytes <= opened.mark[0]


def _table_rows(content: Content, table: Schema, path: Path) -> list[dict[str, Any]]:
    count = len(content.get(f"tables/{table.name}/{table.key[0]}", ()))
    columns = {
        c.name: _decoded_column(content.get(f"tables/{table.name}/{c.name}"), c, count)
        for c in table.columns
    }
    columns["origin"] = [f"{path}, table {table.name}, row {row + 1}" for row in range(count)]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _decoded_column(stored: NDArray[Any] | None, column: Column, count: int) -> list[Any]:
    """Decode a stored column to numbers, text or formulas; to its default if the file lacks it.

    An older file has numbers for the columns that have since become series.
    """
    if stored is None:
        return [column.default] * count
    if stored.dtype.kind != "S":
        return stored.tolist()
    texts = [text.decode() for text in stored.tolist()]
    if column.kind == "text":
        return texts
    return [float(text) if text in ("nan", "inf") else formula.parse(text) for text in texts]
