"""A run's state in HDF5, with cuts and other large values in `shard_files` beside it.

Cuts and points are filed under names, and a run resumes on any number of ranks.
"""

import io
import json
import logging
import os
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from math import inf
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from hpc_cep import hdf5
from hpc_cep.arrays import Ints
from hpc_cep.decomposition.cuts import CutBatch, Cuts, CutStore, gathered
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.errors import InputError, RunError
from hpc_cep.files import replacing
from hpc_cep.runtime import shard_files
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.held_cuts import HeldCuts, unpacked
from hpc_cep.runtime.messages import Messages, State
from hpc_cep.runtime.shard_files import Place, ShardFiles
from hpc_cep.runtime.shards import Sharded
from hpc_cep.runtime.state import RunState

log = logging.getLogger(__name__)

FORMAT = 4
FIRST_NAMED_FORMAT = 3
"""Older formats know variables by position, and need a `Migration`."""
CURRENT, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"
DAMAGED, SUPERSEDED = "checkpoint.damaged.h5", "checkpoint.superseded.h5"
_NUMBERS = "target lower upper relaxed_upper has_initial_cuts iteration seconds work".split()
_SHARDED = "$sharded"
"""The one key of a state that stands for a `Sharded` value, and has its number among the places."""
_POINTS = "incumbent", "relaxed_incumbent", "start"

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
        for name in (*_NUMBERS, *_POINTS, "commitment")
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


def copy(source: Path, target: Path) -> None:
    """Give the folder `target` the newest checkpoint of `source`, whose run may be going on.

    What is written of a file of shards never changes, so a hard link serves where one can be made.
    """
    for _ in range(3):  # the run may remove shards before they are copied
        for name in (CURRENT, PREVIOUS):
            if (gone := _copy_with_shards(source / name, target)) is not None:
                break
        if not gone:
            return


def _copy_with_shards(path: Path, target: Path) -> set[str] | None:
    """Copy a checkpoint unless it cannot be read, and return the files of shards that were gone."""
    try:
        data = path.read_bytes()
        needed = {own.file for own in places_of(read_file(path, data))}
    except hdf5.DAMAGE:
        return None
    gone = {name for name in needed if not _link(path.with_name(name), target / name)}
    with replacing(target / CURRENT) as scratch:
        scratch.write_bytes(data)
    return gone


def remove(folder: Path) -> None:
    """Remove a run's checkpoints."""
    for path in (folder / PREVIOUS, folder / CURRENT, *folder.glob(shard_files.PATTERN)):
        path.unlink(missing_ok=True)


def restored(
    comm: Communicator, content: State, labels: Labels, objective_scale: float
) -> RunState:
    """Build a run's state from what `with_shards` gave, with cuts and points put in place by name.

    The states of hub and spokes are by position, so they are dropped if any order has changed.
    """
    stored = _stored_labels(content, labels)
    column = _positions(stored.variables, labels.variables)
    block, width = _positions(stored.subproblems, labels.subproblems), len(column)
    run = RunState(
        cuts=CutStore(width),
        objective_scale=objective_scale,
        commitment=content.get("commitment"),
        history=[(int(n), at, low, up) for n, at, low, up in content["history"].tolist()],
        **{name: content[name] for name in _NUMBERS},
        **{name: content[name][np.argsort(column)] for name in _POINTS if name in content},
    )
    batches = _cut_batches(comm, content, width)
    if stored == labels:
        run.cuts.add(*batches)
        run.messages, run.states = Messages(content["messages"]), content["states"]
        return run
    log.warning("The variables have a new order, so the search starts afresh from the saved cuts.")
    cuts = gathered(batches, width)
    entries = cuts.slope.data, column[cuts.slope.indices].astype(np.int32), cuts.slope.indptr
    slope = sparse.csr_array(entries, cuts.slope.shape)
    run.cuts.add(replace(cuts, block=block[cuts.block], slope=slope, duals=None))
    same_commitment = (stored.subproblems, stored.integers) == (labels.subproblems, labels.integers)
    if run.commitment is not None and not same_commitment:
        log.warning("The saved plan's commitment must be found again.")
        run.upper, run.incumbent, run.commitment = inf, None, None
    return run


def has_labels(content: State, labels: Labels) -> bool:
    """Say whether a checkpoint's variables and subproblems are these, in this order."""
    return _stored_labels(content, labels) == labels


def _stored_labels(content: State, likely: Labels) -> Labels:
    if np.array_equal(content["labels"], likely.packed):
        return likely
    return Labels(*json.loads(zlib.decompress(content["labels"].tobytes())))


def _cut_batches(comm: Communicator, content: State, width: int) -> list[CutBatch]:
    """Return a checkpoint's cuts. Up to format 3, they are all in the checkpoint's own file."""
    if (own := content.get("cuts")) is not None:
        slope = sparse.csr_array(
            (own["slope"], own["column"].astype(np.int32), own["start"]), (len(own["block"]), width)
        )
        duals = None
        if (saved := content.get("cut_duals")) is not None:
            shape = len(saved["start"]) - 1, int(saved["at"].max(initial=0)) + 1
            duals = sparse.csr_array((saved["value"], saved["at"], saved["start"]), shape)
        return [Cuts(own["block"], own["intercept"], slope, own["is_feasibility"], duals)]
    batches: list[SavedBatch] = content["batches"]
    held = iter(HeldCuts.loaded(comm, [b.value for b in batches if not b.is_on_root], width))
    return [unpacked(b.value.fetch()[0], width) if b.is_on_root else next(held) for b in batches]


def _replaced(state: Any, is_wanted: Callable[[Any], bool], by: Callable[[Any], Any]) -> Any:
    """Return a state in which the wanted values, at any depth, are replaced."""
    if is_wanted(state):
        return by(state)
    if isinstance(state, dict):
        return {name: _replaced(own, is_wanted, by) for name, own in state.items()}
    return state


def _link(source: Path, target: Path) -> bool:
    """Give a file a second name, or else copy it, and say whether it was there."""
    try:
        with replacing(target) as scratch:
            scratch.unlink(missing_ok=True)
            try:
                scratch.hardlink_to(source)
            except OSError:
                shutil.copyfile(source, scratch)
    except FileNotFoundError:
        return False
    return True


def _positions(stored: list[str], present: list[str]) -> Ints:
    """Return where each stored name stands among the present ones, which must be the same set."""
    if stored == present:
        return np.arange(len(present))
    position = {name: at for at, name in enumerate(present)}
    if sorted(stored) != sorted(position):
        raise InputError(
            "the checkpoint's variables or blocks are not those of the case beside it; resume it "
            "with the release that wrote it"
        )
    return np.array([position[name] for name in stored], int)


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
