"""A run's state in HDF5, with cuts and other large values in `shard_files` beside it.

Cuts and points are filed under names, and a run resumes on any number of ranks.
"""

import io
import json
import logging
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_cep import hdf5
from hpc_cep.arrays import Ints
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.errors import InputError, RunError
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.shard_files import Place, ShardFiles
from hpc_cep.runtime.shards import Sharded
from hpc_cep.runtime.state import RunState

log = logging.getLogger(__name__)

FORMAT = 4
FIRST_NAMED_FORMAT = 3
"""Older formats know variables by position, and need a `Migration`."""
CURRENT, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"
DAMAGED, SUPERSEDED = "checkpoint.damaged.h5", "checkpoint.superseded.h5"
NUMBERS = "target lower upper relaxed_upper has_initial_cuts iteration seconds work".split()
_SHARDED = "$sharded"
"""The one key of a state that stands for a `Sharded` value, and has its number among the places."""
POINTS = "incumbent", "relaxed_incumbent", "start"

Migration = Callable[[State], State]
"""Turns the content of a checkpoint in an older format into that of format 3."""


class SupersededError(Exception):
    """Raised by a migration, to name a correction after which a checkpoint no longer holds."""


@dataclass(frozen=True)
class Labels:
    """The names, in order, of what a checkpoint's numbers stand for."""

    variables: list[str]
    subproblems: list[str]
    integers: list[str]
    """The subproblems' variables that have integer columns, which make up a commitment."""

    @classmethod
    def of(cls, problem: DecomposedProgram, subproblems: list[str]) -> "Labels":
        """Return the labels of a problem whose cuts belong to these named subproblems."""
        integers = []
        if problem.has_integer_recourse:
            own = problem.subproblems.template(problem.subproblems.terms(0))
            integers = [name for name in own.variables if own.integer[own.columns[name][0]].any()]
        return cls(problem.variables.names(), subproblems, integers)

    @cached_property
    def packed(self) -> Ints:
        """The labels as the bytes of compressed JSON."""
        text = json.dumps([self.variables, self.subproblems, self.integers])
        return np.frombuffer(zlib.compress(text.encode(), 1), np.uint8)


def identity(digest: str) -> int:
    """Return the number by which a checkpoint is tied to the problem that has this digest."""
    return zlib.crc32(digest.encode())


@dataclass(frozen=True)
class SavedBatch:
    """A batch of cuts as a checkpoint has it. One that the root rank made goes back there."""

    value: Sharded
    is_on_root: bool


def save(
    folder: Path,
    run: RunState,
    identity: int,
    labels: Labels,
    batches: Sequence[SavedBatch],
    files: ShardFiles,
) -> set[str]:
    """Write the checkpoint beside the last one, then put it in that one's place.

    The `batches` of the run's cuts, and the sharded values of its states, must be in the `files`
    already. Return the names of those files.
    """
    values = [own.value for own in batches]

    def referring(value: Sharded) -> State:
        values.append(value)
        return {_SHARDED: len(values) - 1}

    content: State = {
        name: value
        for name in (*NUMBERS, *POINTS, "commitment")
        if (value := getattr(run, name)) is not None
    }
    content |= {
        "identity": identity,
        "labels": labels.packed,
        "history": np.array(run.history, dtype=float).reshape(-1, 4),
        "batch_is_on_root": np.array([own.is_on_root for own in batches], bool),
        "messages": run.messages.stored,
        "states": _replaced(run.states, lambda own: isinstance(own, Sharded), referring),
    }
    places = [files.places[own] for own in values]
    text = json.dumps([asdict(own) for own in places]).encode()
    content["places"] = np.frombuffer(zlib.compress(text, 1), np.uint8)
    with hdf5.writing(folder / CURRENT, keep_as=folder / PREVIOUS) as file:
        file.attrs["format"], file.attrs["checksum"] = FORMAT, _checksum(content)
        _write_group(file, content)
    return {own.file for own in places}


def sharded_values(state: Any) -> Iterator[Sharded]:
    """Yield the sharded values in a state, at any depth."""
    if isinstance(state, Sharded):
        yield state
    for own in state.values() if isinstance(state, dict) else ():
        yield from sharded_values(own)


def places_of(content: State) -> list[Place]:
    """Return where a checkpoint's sharded values are: first its cuts, and then those of states."""
    if "places" not in content:
        return []
    return [Place(**own) for own in json.loads(zlib.decompress(content["places"].tobytes()))]


def load(folder: Path, identity: int, migrate: Migration | None, files: ShardFiles) -> State | None:
    """Return the content of the newest undamaged checkpoint, or None if the run must start anew.

    If none has all its shards, the newest that can be read gives what is left of it.
    """
    found = [folder / name for name in (CURRENT, PREVIOUS) if (folder / name).exists()]
    lacking: list[tuple[Path, State]] = []
    for path in found:
        try:
            if (content := _read_own(path, identity, migrate)) is None:
                continue
        except SupersededError as what:
            log.warning(
                "%s was written before %s was corrected, so its plan and bounds do not hold. It "
                "is kept as %s, and the run starts again.", path, what, SUPERSEDED,
            )  # fmt: skip
            for old in sorted(found, key=path.__eq__):
                old.replace(folder / SUPERSEDED)
            return None
        if not (content := with_shards(content, files))["lost"]:
            break
        log.warning("%s needs %s, which is missing or damaged.", path, content["lost"])
        lacking.append((path, content))
    else:
        if found and not lacking:
            raise RunError(f"{folder}: every checkpoint is damaged; remove them to start again")
        if not found:
            return None
        path, content = lacking[0]
        log.warning("The run keeps its plan, bounds and undamaged cuts, and searches afresh.")
    if path.name == PREVIOUS:
        log.warning("Going on from the checkpoint before it, %s.", path)
        # Left in place, the damaged file would displace the good one at the next save.
        if found[0] != path:
            found[0].replace(folder / DAMAGED)
    return content


def _read_own(path: Path, identity: int, migrate: Migration | None) -> State | None:
    """Read a checkpoint of the problem with this identity, or warn that it is damaged."""
    try:
        content = read_file(path)
    except hdf5.DAMAGE as error:
        if code := getattr(error, "errno", None):  # the file system failed, and not the file
            raise RunError(f"{path}: it cannot be read: {os.strerror(code)}") from None
        log.warning("%s is damaged (%s).", path, error)
        return None
    if content["format"] < FIRST_NAMED_FORMAT and migrate is not None:
        content = migrate(content)
    if content["identity"] != identity:
        raise InputError(f"{path}: it belongs to another case than the one beside it")
    return content


def with_shards(content: State, files: ShardFiles) -> State:
    """Have the ranks read a checkpoint's shards, and return its content with those in place.

    It gains the `batches` of cuts, and under `lost` the name of any file that is missing or
    damaged. The cuts from there on are then left out, as are all states of hub and spokes.
    """
    places, on_root = places_of(content), content.get("batch_is_on_root", np.empty(0)).tolist()
    values = files.read(places, on_root + [False] * (len(places) - len(on_root)))
    sound = [*values, None].index(None)
    pairs = zip(values[:sound], on_root, strict=False)
    content = content | {"batches": [SavedBatch(v, own) for v, own in pairs if v is not None]}
    if sound < len(places):
        afresh = {"states": {}, "messages": {}, "has_initial_cuts": False}
        return content | afresh | {"lost": places[sound].file}
    states = _replaced(
        content["states"],
        lambda own: isinstance(own, dict) and _SHARDED in own,
        lambda own: values[own[_SHARDED]],
    )
    return content | {"states": states, "lost": ""}


def read_newest(folder: Path) -> State | None:
    """Return the newest checkpoint of any run that can be read, without its shards, or None."""
    for name in (CURRENT, PREVIOUS):
        with suppress(*hdf5.DAMAGE):
            return read_file(folder / name)
    return None


def _replaced(state: Any, is_wanted: Callable[[Any], bool], by: Callable[[Any], Any]) -> Any:
    """Return a state in which the wanted values, at any depth, are replaced."""
    if is_wanted(state):
        return by(state)
    if isinstance(state, dict):
        return {name: _replaced(own, is_wanted, by) for name, own in state.items()}
    return state


def read_file(path: Path, data: bytes | None = None) -> State:
    """Read one checkpoint file, or its `data`, with its format number, and verify its checksum."""
    with hdf5.reading(path) if data is None else h5py.File(io.BytesIO(data), "r") as file:
        if file.attrs["format"] > FORMAT:
            raise InputError(
                f"{path}: it has format {file.attrs['format']}, and this release reads up to "
                f"{FORMAT}; resume it with a newer hpc-cep"
            )
        content = _read_group(file)
        if _checksum(content) != file.attrs["checksum"]:
            raise ValueError("its checksum does not match")
        return content | {"format": int(file.attrs["format"])}


def _write_group(group: Any, state: State) -> None:
    for name, value in state.items():
        if isinstance(value, dict):
            _write_group(group.create_group(name), value)
        else:
            group[name] = value


def _read_group(group: Any) -> State:
    state: State = {}
    for name in group:
        if isinstance(item := group[name], h5py.Group):
            state[name] = _read_group(item)
        else:
            state[name] = item[()] if item.shape else item[()].item()
    return state


def _checksum(state: State, running: int = 0) -> int:
    """Return the CRC-32 of a nested state's names and numbers."""
    for name, value in sorted(state.items()):
        running = zlib.crc32(name.encode(), running)
        if isinstance(value, dict):
            running = _checksum(value, running)
        else:
            running = zlib.crc32(np.asarray(value).tobytes(), running)
    return running
