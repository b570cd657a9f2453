"""The Python interface. Heavy imports wait until they are needed, and MPI until a run."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from hpc_cep.arguments import naming_arguments
from hpc_cep.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from hpc_cep.case import case
    from hpc_cep.expressions import Constraint
    from hpc_cep.runtime.communicator import Communicator

Location: TypeAlias = str | PathLike[str]
Keys: TypeAlias = Mapping[str, Any]


class Study:
    """A checked study, from `load` or `build`. It never changes: what it returns are copies."""

    def __init__(self, checked: case.CheckedStudy) -> None:
        if isinstance(checked, str | PathLike):
            raise InputError("a Study comes from hpc_cep.load or hpc_cep.build")
        self._study = checked

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The study's tables that have rows, with every column, as `build` takes them."""
        from hpc_cep.formats.frames import table_frame

        own = self._study.case
        return {name: table_frame(own, name) for name in own.tables if own.count(name)}

    @property
    def profiles(self) -> list[pd.DataFrame]:
        """The study's profiles, as up to three tables: by step, by scenario, and by both."""
        from hpc_cep.formats.frames import profile_frames

        return profile_frames(self._study.case)

    @property
    def model(self) -> dict[str, Any]:
        """The keys under [model] that differ from their defaults."""
        return self._study.case.settings.model_dump(exclude_defaults=True)

    @property
    def solve(self) -> dict[str, Any]:
        """The keys under [solve] that differ from their defaults."""
        return self._study.solve.model_dump(exclude_defaults=True)

    def with_constraints(self, constraints: Mapping[str, Constraint]) -> Study:
        """Return a study that also has these constraints, by name, as rows of its `limits`."""
        from hpc_cep.formats.constraints import with_constraints

        case = with_constraints(self._study.case, constraints)
        return Study(replace(self._study, case=case, source="", overrides=()))

    def save(self, folder: Location) -> None:
        """Write study.toml and its CSV tables. No file is overwritten."""
        from hpc_cep.formats.study_writer import write_study

        write_study(self._study, _as_path(folder))

    def __repr__(self) -> str:
        counts = (f"{name}={len(t)}" for name, t in self._study.case.tables.items() if len(t))
        return f"<Study {' '.join(counts)}>"


class Result:
    """The run in a folder. Its files are read when they are asked for."""

    def __init__(self, folder: Location) -> None:
        from hpc_cep.results.reading import require_run

        self.folder = require_run(_as_path(folder).absolute())

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json: `status`, `objective`, `lower_bound`, `gap` and more."""
        from hpc_cep.results.reading import read_summary

        return read_summary(self.folder)

    @property
    def study(self) -> Study:
        """The copy of the study that the run stored."""
        from hpc_cep.results.reading import read_run

        return Study(read_run(self.folder, lazily=False))

    @property
    def plan(self) -> pd.DataFrame:
        """The investment plan, with one row for each candidate."""
        return self.table("plan")

    @property
    def datasets(self) -> list[str]:
        """The names of the datasets that `operation` can read."""
        from hpc_cep.results.reading import datasets

        return datasets(self.folder)

    def table(self, name: str) -> pd.DataFrame:
        """Read one of the run's CSV files by its name, such as `progress` or `shadow_prices`."""
        from hpc_cep.results.reading import read_table

        return read_table(self.folder, name)

    def operation(self, dataset: str, scenario: str | None = None) -> pd.DataFrame:
        """Read a dataset, such as `generators/output_mw` or `buses/price`, with assets as columns.

        The index is (scenario, step), or the step alone if a `scenario` is named.
        """
        from hpc_cep.results.reading import read_dataset

        return read_dataset(self.folder, str(dataset), scenario)

    def __repr__(self) -> str:
        return f"Result({str(self.folder)!r})"


def load(path: Location, overrides: Keys | None = None) -> Study:
    """Read a study, a MATPOWER case, a PyPSA network or an RTS-GMLC folder.

    `overrides` are as for `--set`: {"model.lost_load_cost": 5000}.
    """
    from hpc_cep.formats.frames import override_texts
    from hpc_cep.formats.study import read_study

    with naming_arguments():
        return _log_notes_and_wrap(read_study(_as_path(path), override_texts(overrides or {})))


def build(
    tables: Mapping[str, pd.DataFrame],
    profiles: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    *,
    base: Location | None = None,
    description: str = "",
    changes: Sequence[Keys] = (),
    constraints: Mapping[str, Constraint] | None = None,
    model: Keys | None = None,
    time: Keys | None = None,
    routing: Keys | None = None,
    solve: Keys | None = None,
) -> Study:
    """Build a study from DataFrames with the CSV tables' columns, and the keys of study.toml."""
    from hpc_cep.formats.frames import document_of
    from hpc_cep.formats.study import build_study

    sections = {"model": model, "time": time, "routing": routing, "solve": solve}
    keys = {"base": base, "description": description, "changes": changes, **sections}
    with naming_arguments():
        study = build_study(document_of(tables, profiles, keys), Path("build()"))
    built = _log_notes_and_wrap(replace(study, source=""))
    return built if constraints is None else built.with_constraints(constraints)


def run(
    study: Study | Location,
    out: Location,
    *,
    method: str | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    resume: bool = False,
    start_from: Result | Location | None = None,
) -> Result:
    """Solve a study into `out`, as `hpc-cep run` does. Under mpiexec, every rank must call this.

    With `resume`, a run of the same study in `out` continues. Any other is never overwritten.
    `start_from` is an earlier run: this one starts from its plan, and its cuts that still hold.
    """
    began = time.monotonic()
    from hpc_cep.formats.study import with_solve
    from hpc_cep.runtime.embedded import run_on_all_ranks
    from hpc_cep.workflows import runs
    from hpc_cep.workflows.reading_on_ranks import read_on_ranks

    def on_root_rank(comm: Communicator) -> None:
        limits = runs.limits_of(comm, began, gap, time_limit)
        overrides = runs.solve_overrides(method, gap)
        if not isinstance(study, Study | str | PathLike):
            raise InputError(f"run takes a Study or a path, not a {type(study).__name__}")
        earlier = start_from.folder if isinstance(start_from, Result) else start_from
        source = None if earlier is None else _as_path(earlier)
        # The study has no name here, so that the run can let go of series that it has read.
        (runs.go_on if resume else runs.start)(
            comm,
            with_solve(study._study, overrides)
            if isinstance(study, Study)
            else read_on_ranks(comm, Path(study), overrides),
            _as_path(out),
            limits,
            start_from=source,
        )

    with naming_arguments():
        run_on_all_ranks(on_root_rank)
    return Result(out)


def resume(
    folder: Location, *, gap: float | None = None, time_limit: float | None = None
) -> Result:
    """Continue a run from its checkpoint, on any number of ranks. Every rank must call this."""
    began = time.monotonic()
    from hpc_cep.runtime.embedded import run_on_all_ranks
    from hpc_cep.workflows import runs

    def on_root_rank(comm: Communicator) -> None:
        runs.resume(comm, _as_path(folder), runs.limits_of(comm, began, gap, time_limit))

    with naming_arguments():
        run_on_all_ranks(on_root_rank)
    return Result(folder)


def alternatives(
    folder: Location,
    *,
    slack: float = 0.05,
    groups: str | Sequence[str] = (),
    least: str | Sequence[str] = (),
    most: str | Sequence[str] = (),
    gap: float | None = None,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Range a run's near-optimal plans, as `hpc-cep alternatives` does. Every rank must call this.

    Return ranges.csv, with each end's status and the run directory of its plan as further columns.
    """
    began = time.monotonic()
    from pandas.api.types import is_list_like

    from hpc_cep.results.ranges import ranges_frame
    from hpc_cep.runtime.embedded import run_on_all_ranks
    from hpc_cep.workflows import alternatives as workflow
    from hpc_cep.workflows.runs import limits_of

    def on_root_rank(comm: Communicator) -> None:
        given: list[Any] = [groups, least, most]
        named = [list(own) if is_list_like(own) else [own] for own in given]
        request = workflow.AlternativesRequest(_as_path(folder), slack, *named)
        workflow.alternatives(comm, request, limits_of(comm, began, gap, time_limit))

    with naming_arguments():
        run_on_all_ranks(on_root_rank)
    return ranges_frame(_as_path(folder).absolute())


def values(
    folder: Location, *, gap: float | None = None, time_limit: float | None = None
) -> dict[str, Any]:
    """Find what information is worth, as `hpc-cep values` does. Every rank must call this.

    Return values/summary.json, whose keys `vss`, `waiting` and `evpi` each have a `value`, and the
    proven `at_least` and `at_most`.
    """
    began = time.monotonic()
    from hpc_cep.results import names
    from hpc_cep.results.reading import read_json
    from hpc_cep.runtime.embedded import run_on_all_ranks
    from hpc_cep.workflows import values as workflow
    from hpc_cep.workflows.runs import limits_of

    def on_root_rank(comm: Communicator) -> None:
        workflow.values(comm, _as_path(folder), limits_of(comm, began, gap, time_limit))

    with naming_arguments():
        run_on_all_ranks(on_root_rank)
    return read_json(_as_path(folder) / names.VALUES / names.SUMMARY)


def adequacy(
    folder: Location,
    *,
    samples: int | None = None,
    seed: int = 0,
    precision: float | None = None,
    elcc: bool = False,
    network: str | None = None,
    plan: Location | None = None,
    out: Location | None = None,
    time_limit: float | None = None,
) -> dict[str, Any]:
    """Find a plan's loss-of-load indices, as `hpc-cep adequacy` does. Every rank must call this.

    Return adequacy/summary.json: `lole_days`, `lolh_hours` and `eue_mwh`, each with its standard
    error as `NAME_error`, and the same by `years` and `areas`.
    """
    began = time.monotonic()
    from hpc_cep.results import names
    from hpc_cep.results.reading import read_json
    from hpc_cep.runtime.embedded import run_on_all_ranks
    from hpc_cep.workflows import adequacy as workflow
    from hpc_cep.workflows.runs import limits_of

    def on_root_rank(comm: Communicator) -> None:
        paths = (None if own is None else _as_path(own) for own in (plan, out))
        asked = samples, seed, precision, bool(elcc), network
        request = workflow.AdequacyRequest(_as_path(folder), *asked, *paths)
        workflow.adequacy(comm, request, limits_of(comm, began, None, time_limit))

    with naming_arguments():
        run_on_all_ranks(on_root_rank)
    written = _as_path(folder) / names.ADEQUACY if out is None else _as_path(out)
    return read_json(written / names.SUMMARY)


def _log_notes_and_wrap(study: case.CheckedStudy) -> Study:
    """Log what the readers left out or assumed (on rank 0 alone), and return the `Study`."""
    from hpc_cep.case.cautions import format_note
    from hpc_cep.runtime.launcher import launch

    for note in () if launch().task else study.case.notes:
        logging.getLogger(__name__).warning("%s", format_note(note))
    return Study(study)


def _as_path(given: object) -> Path:
    """Convert an argument to a Path, or raise InputError if it is of another type."""
    if not isinstance(given, str | PathLike):
        raise InputError(f"give a path, not a {type(given).__name__}")
    return Path(given)
