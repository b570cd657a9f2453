"""When a run's checkpoint is written."""

import logging
import threading
import time
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.runtime import checkpoint
from hpc_cep.runtime.checkpoint import SavedBatch
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.held_cuts import HeldCuts
from hpc_cep.runtime.lock import Guard
from hpc_cep.runtime.messages import Messages, State
from hpc_cep.runtime.restore import has_labels, restored
from hpc_cep.runtime.shard_files import ShardFiles
from hpc_cep.runtime.state import RunState

log = logging.getLogger(__name__)
# Checkpoints are at least this far apart, and take at most this share of the time.
_APART_SECONDS = 1.0
CHECKPOINT_SHARE = 0.015
_OVERDUE_SECONDS = 30.0
# A rescue waits for the other ranks twice as long as the last save took, and at least this long.
_LEAST_PATIENCE = 2.0


class Checkpointer:
    """Writes a run's checkpoint: between iterations, or from another thread by `rescue`.

    Bounds, plans and cuts hold whatever the hub and spokes are doing. So a rescue needs no copy
    of their states from every iteration, and takes those of the last save.
    """

    def __init__(
        self, folder: Path, digest: str, guard: Guard, migrate: checkpoint.Migration | None = None
    ) -> None:
        """Keep a checkpoint in `folder` for the problem that has this `digest`, and no other."""
        self.folder, self.guard, self._migrate = folder, guard, migrate
        self._identity = checkpoint.identity(digest)
        self._writing, self._due = threading.RLock(), time.monotonic()
        self._rescue_due = self._due + _OVERDUE_SECONDS
        self._unsaved: RunState | None = None
        self._states, self._messages = dict[str, State](), Messages()
        self._batches: list[SavedBatch] = []
        """The first of the run's batches of cuts, as far as a save has come to them."""
        self._files_in_use: set[str] = set()
        self.saves, self.seconds, self._patience = 0, 0.0, _LEAST_PATIENCE

    def load(
        self, comm: Communicator, problem: DecomposedProgram, labels: checkpoint.Labels
    ) -> RunState | None:
        """Return the saved state of the run, if it has one. Later saves carry these `labels`."""
        self._comm, self._labels, self._files = comm, labels, ShardFiles(comm, self.folder)
        content = checkpoint.load(self.folder, self._identity, self._migrate, self._files)
        if content is None:
            return None
        run = restored(comm, content, labels, problem.objective_scale)
        self._states, self._messages = _copied(run.states), deepcopy(run.messages)
        self._files_in_use = {place.file for place in checkpoint.places_of(content)}
        if has_labels(content, labels):
            self._batches = content["batches"]
            self._files.gather_if_scattered([own.value for own in self._batches])
        return run

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @property
    def is_overdue(self) -> bool:
        """Whether a save is so late, as in a long iteration, that the watchdog should `rescue`."""
        return time.monotonic() >= self._rescue_due

    def save(self, run: RunState) -> None:
        """Write a checkpoint now, with the present states of hub and spokes."""
        with self._writing:
            states, messages = _copied(run.states), deepcopy(run.messages)
            before = self.seconds
            self._write(replace(run, states=states), patience=None)
            self._patience = max(2 * (self.seconds - before), _LEAST_PATIENCE)
            self._states, self._messages = states, messages
            self._due = self._rescue_due - _OVERDUE_SECONDS

    def note(self, run: RunState) -> None:
        """Take a cheap snapshot of the run's state, for `rescue` to write."""
        with self._writing:
            self._unsaved = replace(
                run, cuts=copy(run.cuts), history=run.history.copy(), states=self._states,
                messages=self._messages,
            )  # fmt: skip

    def rescue(self, gives_up: Callable[[], bool] = lambda: False) -> bool:
        """Write the last snapshot if it is unsaved, and say whether its plan and bounds are safe.

        A save that is under way waits for other ranks. It is awaited until the caller `gives_up`.
        """
        while not self._writing.acquire(timeout=0.1):
            if gives_up():
                return False
        try:
            if self._unsaved is not None:
                self._write(self._unsaved, self._patience)
            return True
        except Exception as error:  # the driver's own next save reports it
            log.debug("The checkpoint could not be brought up to date: %s", error)
            self._rescue_due = time.monotonic() + _OVERDUE_SECONDS
            return False
        finally:
            self._writing.release()

    def _write(self, run: RunState, patience: float | None) -> None:
        """Write what is new if this job still holds the lock, and schedule the next save.

        With a `patience`, the cuts end before the first batch that some rank is too late with.
        The snapshot then counts as unsaved, so that the next rescue tries again.
        """
        began, files = time.monotonic(), self._files
        self.guard()
        self._batches += [
            SavedBatch(HeldCuts.of(self._comm, own).value, not isinstance(own, HeldCuts))
            for own in run.cuts.parts(len(self._batches))
        ]
        cuts = [own.value for own in self._batches]
        files.write(cuts, list(checkpoint.sharded_values(run.states)), patience)
        self.guard()
        batches = list(takewhile(lambda own: own.value in files.places, self._batches))
        if is_partial := len(batches) < len(cuts):
            log.warning("Some rank did not answer in time, so this checkpoint lacks the last cuts.")
        saved = replace(run, has_initial_cuts=run.has_initial_cuts and not is_partial)
        in_use = checkpoint.save(self.folder, saved, self._identity, self._labels, batches, files)
        files.remove_all_but(in_use | self._files_in_use)
        self._files_in_use = in_use
        took, self._unsaved = time.monotonic() - began, run if is_partial else None
        self.saves, self.seconds = self.saves + 1, self.seconds + took
        pause = max(_APART_SECONDS, took / CHECKPOINT_SHARE)
        self._rescue_due = time.monotonic() + pause + _OVERDUE_SECONDS


def _copied(state: Any) -> Any:
    """Return a deep copy of a state that shares its read-only arrays, which may be large."""
    if isinstance(state, dict):
        return {key: _copied(value) for key, value in state.items()}
    is_fixed = isinstance(state, np.ndarray) and not state.flags.writeable and state.base is None
    return state if is_fixed else deepcopy(state)
