"""The run that `--from` names: the copy of it that a new run keeps, and what that copy holds.

The copy is made before the new run exists, and stays until all its side runs have started. So the
earlier run is only read, and only once; it may go on, or be deleted.
"""

import logging
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpc_cep.arrays import Floats
from hpc_cep.errors import InputError, RunError
from hpc_cep.files import replacing
from hpc_cep.formats.stored import stored_digest
from hpc_cep.methods.registry import METHODS
from hpc_cep.model.assemble import COMPONENTS, external
from hpc_cep.model.component import Component
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.audit import with_cost_cap
from hpc_cep.results.reading import read_json, read_run
from hpc_cep.results.summary import Summary
from hpc_cep.results.write import write_json
from hpc_cep.runtime import checkpoint
from hpc_cep.runtime.checkpoint_copies import copy_checkpoint
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.restore import restored
from hpc_cep.runtime.roles import Hub
from hpc_cep.runtime.shard_files import ShardFiles
from hpc_cep.runtime.state import RunState
from hpc_cep.workflows.choice import compiled
from hpc_cep.workflows.old_checkpoints import migrated
from hpc_cep.workflows.robust_check import read_columns

log = logging.getLogger(__name__)
COPY, _SOURCE = "start_from.copy", "source.json"


def require_run_to_start_from(source: Path) -> None:
    """Raise InputError unless `source` is a run directory."""
    if not source.exists():
        raise InputError(f"--from {source}: there is no such directory")
    if not (source / names.CASE).is_file():
        raise InputError(f"--from {source}: this is not a run directory: it has no {names.CASE}")


def require_usable(source: Path, folder: Path) -> None:
    """Raise InputError unless `source` is a run that a new one in `folder` can start from."""
    require_run_to_start_from(source)
    if source.resolve().is_relative_to((folder / COPY).resolve()):
        raise InputError(f"--from {source}: the new run would replace it; choose another --out")
    read_run(source)
    checkpoint.read_newest(source)  # which refuses the format of a newer release


def keep_copy(source: Path | None, folder: Path) -> None:
    """Copy what a new run in `folder` needs of `source`, in place of any copy that is left over."""
    if (folder / COPY / _SOURCE).exists() or source is not None:
        shutil.rmtree(folder / COPY, ignore_errors=True)
    if source is not None:
        (folder / COPY).mkdir()
        write_json(folder / COPY / _SOURCE, {"run": str(source.absolute())})
        _copy_run(source, folder / COPY)


def remove_copy(folder: Path, summary: Summary) -> None:
    """Remove a run's copy of an earlier one, unless a side run may still have to start from it."""
    last = summary.get("firm") or summary.get(names.MYOPIC, {}).get(names.FORESIGHT, {})
    unstarted = last.get("status") == "stopped"
    if (folder / COPY / _SOURCE).exists() and not unstarted:
        shutil.rmtree(folder / COPY, ignore_errors=True)


def find_copy(folder: Path) -> tuple[Path, Path, str] | None:
    """Find what the run or side run in `folder` starts from, if anything.

    Return the main run's folder, the copy to read, and the path that the user gave. A side run
    reads the earlier side run of its name if there was one, and else the earlier main run.
    """
    main = folder
    while not (main / COPY / _SOURCE).exists():
        if not _is_side_run(main) or not (main.parent / names.CASE).exists():
            return None
        main = main.parent
    own = main / COPY / folder.relative_to(main)
    source = read_json(main / COPY / _SOURCE).get("run", "")
    return main, own if (own / names.CASE).exists() else main / COPY, source


def _copy_run(source: Path, target: Path) -> None:
    """Copy a run's case, checkpoints and plan, and those of its side runs.

    A run replaces its files whole, so each copy is complete even while it goes on.
    """
    wanted = [names.CASE, names.PLAN]
    wanted += [names.OPERATION] * (source.name == names.LEAST_COST)  # the basis of the cost cap
    target.mkdir(exist_ok=True)
    for name in wanted:
        _copy_file(source / name, target / name)
    copy_checkpoint(source, target)
    for side in filter(_is_side_run, sorted(source.iterdir())):
        if (side / names.CASE).is_file():
            _copy_run(side, target / side.name)


def _is_side_run(folder: Path) -> bool:
    first_round = f"{names.ROUND}1"  # each later one starts from the round before
    numbered = folder.name.startswith((names.WINDOW, names.PERIODS))
    return numbered or folder.name in (*names.SIDE_RUNS, first_round)


def _copy_file(source: Path, target: Path) -> None:
    """Copy a file if it is there."""
    try:
        given = source.open("rb")
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{source}: it cannot be read: {error.strerror}") from None
    with given, replacing(target) as scratch, scratch.open("wb") as copy:
        shutil.copyfileobj(given, copy)


@dataclass(frozen=True)
class EarlierRun:
    """An earlier run's model, compiled again from its case, with its best point and its state.

    The `point` may be the first stage alone. Without a `state`, `why_no_state` says why.
    """

    model: ExpansionModel
    hub: type[Hub]
    point: Floats | None
    state: RunState | None
    why_no_state: str = ""

    @classmethod
    def read(
        cls, comm: Communicator, folder: Path, components: Sequence[Component]
    ) -> "EarlierRun":
        """Read a run from its checkpoint, or failing that from its plan.csv.

        `components` are the new run's, which the earlier one may have had too.
        """
        study, content = read_run(folder), checkpoint.read_newest(folder)
        digest = stored_digest(folder / names.CASE)
        with_own = digest + "".join(sorted(external(components)))
        if (
            external(components)
            and content
            and content["identity"] == checkpoint.identity(with_own)
        ):
            digest = with_own
        else:
            components = COMPONENTS
        case = study.case if content is None else with_cost_cap(study.case, folder)
        model = compiled(case, study.solve, components)
        hub = METHODS[study.solve.method].hub(model.problem)
        state = _restored(comm, folder, content, model, digest, hub)
        if isinstance(state, str):
            return cls(model, hub, _written_plan(model, folder), None, state)
        points = state.incumbent, state.relaxed_incumbent, state.start
        return cls(model, hub, next((own for own in points if own is not None), None), state)


def _restored(
    comm: Communicator,
    folder: Path,
    content: State | None,
    model: ExpansionModel,
    digest: str,
    hub: type[Hub],
) -> RunState | str:
    """Return the state in a checkpoint's content, or else why it cannot be trusted."""
    if content is None:
        return "it has no checkpoint that can be read"
    try:
        if content["format"] < checkpoint.FIRST_NAMED_FORMAT:
            content = migrated(model, digest, hub, content)
        if content["identity"] != checkpoint.identity(digest):
            return "its checkpoint is of another case, or of other components"
        labels = checkpoint.Labels.of(model.problem, hub.subproblem_names(model.problem))
        content = checkpoint.with_shards(content, ShardFiles(comm, folder))
        if content["lost"]:
            log.warning("The earlier run's %s is missing or damaged.", content["lost"])
        return restored(comm, content, labels, model.problem.objective_scale)
    except checkpoint.SupersededError as what:
        return f"its checkpoint was written before {what} was corrected"
    except InputError:
        return "its checkpoint does not have the variables and blocks of its case"


def _written_plan(model: ExpansionModel, folder: Path) -> Floats | None:
    """Return the first stage in a run's plan.csv, if that is there and can be read."""
    with suppress(RunError, OSError, KeyError):
        return read_columns(model, folder / names.PLAN)
    return None
