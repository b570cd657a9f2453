"""Reading any input, with the user's overrides, as a checked study."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from hpc_cep.case import checks
from hpc_cep.case.case import CheckedStudy
from hpc_cep.case.cautions import cautions
from hpc_cep.case.draft import Draft
from hpc_cep.case.schema import TABLES
from hpc_cep.case.settings import RoutingSettings
from hpc_cep.errors import InputError, gathering, refuse, suggestion
from hpc_cep.formats import frames, profiles, rts_gmlc, study_file
from hpc_cep.formats.changes import apply_change, set_cell, split_override
from hpc_cep.formats.matpower.read import read as read_matpower
from hpc_cep.formats.pypsa.read import is_network
from hpc_cep.formats.pypsa.read import read as read_pypsa
from hpc_cep.formats.readers import Readers
from hpc_cep.formats.sheet import Header, Sheet, fold, read_sheet
from hpc_cep.formats.text import read_text
from hpc_cep.formats.time_settings import full_series, in_time
from hpc_cep.formats.times import timeline
from hpc_cep.settings import SolveSettings

_PATHS = "base", "routing.elevation", "routing.land_cover", "routing.no_go_areas"


def read_study(
    path: Path, overrides: Sequence[str] = (), readers: Readers | None = None
) -> CheckedStudy:
    """Read a study.toml, or a MATPOWER, PyPSA or RTS-GMLC input, as a checked study.

    `overrides` are `KEY=VALUE`: a study key, or a cell as `TABLE.ROW.COLUMN`. Any `readers`
    help to decompress a large file.
    """
    notes: list[str] = []
    if path.is_dir() and (path / "study.toml").is_file():
        path = path / "study.toml"
    if path.suffix.lower() != ".toml":
        return build_study({"base": path.name or "."}, path, overrides, readers=readers)
    try:
        document = tomllib.loads(read_text(path, notes))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}") from None
    return build_study(document, path, overrides, notes, readers)


def build_study(
    document: dict[str, Any],
    path: Path,
    overrides: Sequence[str] = (),
    notes: Sequence[str] = (),
    readers: Readers | None = None,
) -> CheckedStudy:
    """Build and check the study that `document` describes. Its files are found beside `path`."""
    document, cell_edits = _apply_overrides(document, overrides)
    spec = study_file.validate(document, str(path))
    draft = Draft(str(path), notes=list(notes))
    if spec.base is not None:
        _read_base(draft, path.parent / spec.base, readers)
    draft.settings |= spec.model.model_dump(exclude_unset=True)
    for table, given in spec.tables.items():
        if table != "profiles":
            with gathering(draft.faults):
                _add_table(draft, table, given, path.parent)
    refuse(draft.faults)
    if "steps" in spec.tables:
        _note_default_hours(draft)
    for file in _table_sources(draft, "profiles", spec.tables.get("profiles", [])):
        with gathering(draft.faults):
            profiles.add_profile_sheet(draft, _read_profile_sheet(draft, file, path.parent))
        if any("name" not in step or "year" not in step for step in draft.rows["steps"]):
            refuse(draft.faults)  # other profiles cannot be placed on steps that are faulty
    for name, given in spec.profiles.items():
        with gathering(draft.faults):
            profiles.add_inline_profile(draft, name, given)
    refuse(draft.faults)
    for number, change in enumerate(spec.changes, start=1):
        with gathering(draft.faults):
            apply_change(draft, change, f"{path}, changes[{number}]")
    for key, value in cell_edits:
        with gathering(draft.faults):
            set_cell(draft, key, value)
    refuse(draft.faults)
    _check_profile_shapes(draft)
    if draft.rows["corridors"]:
        _route_corridors(draft, spec.routing, path.parent)
    if _schedules_ties(spec.solve, len(draft.rows["scenarios"])):
        draft.settings["scheduled_ties"] = True
    whole = draft.finish()
    case = in_time(whole, draft.yearly, spec.time, str(path))
    case = replace(case, notes=(*case.notes, *cautions(case)))
    about = str(path.absolute()), tuple(overrides), spec.description
    return CheckedStudy(case, spec.solve, *about, full_series(whole, draft.yearly, spec.time))


def with_solve(study: CheckedStudy, overrides: Sequence[str]) -> CheckedStudy:
    """Return the study with these `KEY=VALUE` overrides applied to its [solve] settings."""
    given = {"solve": study.solve.model_dump(exclude_defaults=True)}
    document, _ = _apply_overrides(given, overrides)
    solve, case = study_file.validate(document, "the study").solve, study.case
    if _schedules_ties(solve, case.count("scenarios")) and not case.settings.scheduled_ties:
        case = case.with_settings(scheduled_ties=True)
        checks.check(case, study.source or "the study")
    return replace(study, case=case, solve=solve, overrides=(*study.overrides, *overrides))


def _schedules_ties(solve: SolveSettings, scenarios: int) -> bool:
    """Return whether to turn on `scheduled_ties` unasked: only for ADMM with a single scenario.

    ADMM needs tie flows in the first stage, and with one scenario that leaves the optimum the same.
    """
    return solve.method == "admm" and scenarios < 2


def _route_corridors(draft: Draft, settings: RoutingSettings, folder: Path) -> None:
    try:
        from hpc_cep.formats.terrain import read_terrain
        from hpc_cep.prepare.routing import add_routes
    except ImportError as error:
        raise InputError(
            f"{draft.source}: corridors need {error.name}; run `pip install 'hpc-cep[routing]'`"
        ) from None
    add_routes(draft, read_terrain(settings, folder, draft.source), settings)


def _apply_overrides(
    document: dict[str, Any], overrides: Sequence[str]
) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """Return the document with its keys overridden, and the other overrides, which edit cells."""
    document, cell_edits = dict(document), []
    for override in overrides:
        key, text = split_override(override)
        *sections, last = key.split(".")
        if sections and sections[0] in TABLES:
            cell_edits.append((key, text))
            continue
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        if key in _PATHS or (sections == ["tables"] and isinstance(value, str)):
            value = str(Path(str(value)).expanduser().absolute())
        if sections[:1] == ["profiles"] and key.split(".")[1] not in document.get("profiles", {}):
            raise InputError(f"--set {key}: the study has no such entry under [profiles]")
        # Validated alone first, so that a fault is blamed on the flag and not on the file.
        alone: Any = value
        for part in reversed(key.split(".")):
            alone = {part: alone}
        study_file.validate(alone, "--set")
        target = document
        for section in sections:
            inner = target.get(section, {})
            if not isinstance(inner, dict):
                raise InputError(f"--set {key}: '{section}' has no keys")
            target[section] = dict(inner)
            target = target[section]
        target[last] = value
    return document, cell_edits


def _read_base(draft: Draft, path: Path, readers: Readers | None) -> None:
    """Read the RTS-GMLC, PyPSA or MATPOWER input at `path` into the draft."""
    if not path.exists():
        hint = "; name it with --set base=PATH" if draft.source.endswith(".toml") else ""
        raise InputError(f"{path}: there is no such file or folder{hint}")
    if path.is_dir() and (folder := rts_gmlc.source_folder(path)):
        rts_gmlc.read(folder, draft)
    elif is_network(path):
        read_pypsa(path, draft, readers)
    elif path.suffix.lower() == ".m":
        read_matpower(path, draft)
    else:
        raise InputError(
            f"{path}: this is not a study (.toml), a MATPOWER case (.m), a PyPSA network (.nc, "
            ".h5, .xlsx or a CSV folder) or an RTS-GMLC folder"
        )
    refuse(draft.faults)


def _table_sources(draft: Draft, table: str, given: Any) -> list[Any]:
    """Return what is given for a table as a list of file names or DataFrames, or refuse it."""
    files = [given] if isinstance(given, str | pd.DataFrame) else given
    if not isinstance(files, list) or not all(isinstance(f, str | pd.DataFrame) for f in files):
        rows = "" if table == "profiles" else ", or a list of rows"
        cause = f"give a CSV file or a workbook, a list of them{rows}"
        raise InputError(f"{draft.source}, key tables.{table}: {cause}")
    return files


def _add_table(draft: Draft, table: str, given: Any, folder: Path) -> None:
    key = f"{draft.source}, key tables.{table}"
    if table not in TABLES:
        hint = suggestion(table, [*TABLES, "profiles"])
        draft.faults.append(f"{key}: there is no such table{hint}")
    elif table in ("steps", "scenarios") and draft.rows[table]:
        draft.faults.append(f"{key}: the base already has {table}; edit them under [[changes]]")
    elif isinstance(given, list) and all(isinstance(row, dict) for row in given):
        for number, row in enumerate(given, start=1):
            if draft.accept_columns(table, f"{key}, row {number}", row):
                draft.add(table, f"{key}, row {number}", **row)
    else:
        for file in _table_sources(draft, table, given):
            with gathering(draft.faults):
                if isinstance(file, pd.DataFrame):
                    sheet = frames.table_sheet(file, TABLES[table])
                else:
                    header = Header(TABLES[table].by_name)
                    sheet = read_sheet(folder / file, header, draft.notes, sheet_name=table)
                _add_sheet(draft, table, sheet)


def _read_profile_sheet(draft: Draft, file: Any, folder: Path) -> Sheet:
    if isinstance(file, pd.DataFrame):
        return frames.profile_sheet(file, [row["name"] for row in draft.rows["steps"]])
    header = Header(profiles.ALL_AXES, labels=profiles.ALL_AXES)
    return read_sheet(folder / file, header, draft.notes, sheet_name="profiles")


def _note_default_hours(draft: Draft) -> None:
    """Note where steps of 1 h are named by times that imply another length or order."""
    steps = draft.rows["steps"]
    if not steps or any(step["hours"] != 1 for step in steps):
        return
    own = timeline([step["name"] for step in steps])
    if (own.hours != 1).any():
        draft.notes.append(
            f"{steps[0]['origin']}: the steps' names are {own.hours[0]:g} h apart, but each lasts "
            "1 h. The column hours sets their length."
        )
    if (own.order != sorted(own.order)).any():
        draft.notes.append(
            f"{steps[0]['origin']}: the steps' names are not in order of time. The steps follow "
            "one another as they are listed."
        )


def _add_sheet(draft: Draft, table: str, sheet: Sheet) -> None:
    known = TABLES[table].by_name
    header = [fold(name) if fold(name) in known else name for name in sheet.header]
    if draft.accept_columns(table, f"{sheet.path}, header row", header):
        names = {name for name, column in known.items() if column.kind not in ("text", "flag")}
        numeric = [at for at, name in enumerate(header) if name in names]
        sheet = sheet.with_decimal_points(numeric, draft.notes)
        for row, given in enumerate(sheet.rows):
            draft.add(table, sheet.origin(row), **dict(zip(header, given, strict=True)))


def _check_profile_shapes(draft: Draft) -> None:
    """Refuse profiles that no longer fit, because a change removed steps or scenarios."""
    sizes = len(draft.rows["scenarios"]), len(draft.rows["steps"])
    for values in draft.profiles.values():
        if any(have not in (1, need) for have, need in zip(values.shape, sizes, strict=True)):
            cause = "steps and scenarios that profiles use cannot be removed"
            raise InputError(f"{draft.source}: {cause}")
