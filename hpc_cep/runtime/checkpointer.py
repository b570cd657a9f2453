"""When a run's checkpoint is written."""

import logging
import threading
import time
from copy import copy, deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.runtime import checkpoint
from hpc_cep.runtime.lock import Guard
from hpc_cep.runtime.messages import Messages, State
from hpc_cep.runtime.state import RunState

log = logging.getLogger(__name__)
# Checkpoints are at least this far apart, and take at most this share of the time.
_APART_SECONDS = 1.0
CHECKPOINT_SHARE = 0.015
_OVERDUE_SECONDS = 30.0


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
        self.saves, self.seconds = 0, 0.0

    def load(self, problem: DecomposedProgram, labels: checkpoint.Labels) -> RunState | None:
        """Return the saved state of the run, if it has one. Later saves carry these `labels`."""
        self._labels = labels
        if (content := checkpoint.load(self.folder, self._identity, self._migrate)) is None:
            return None
        run = checkpoint.restored(content, labels, problem.objective_scale)
        self._states, self._messages = _copied(run.states), deepcopy(run.messages)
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
            self._states, self._messages = _copied(run.states), deepcopy(run.messages)
            self._write(run)
            self._due = self._rescue_due - _OVERDUE_SECONDS

    def note(self, run: RunState) -> None:
        """Take a cheap snapshot of the run's state, for `rescue` to write."""
        with self._writing:
            self._unsaved = replace(
                run, cuts=copy(run.cuts), history=run.history.copy(), states=self._states,
                messages=self._messages,
            )  # fmt: skip

    def rescue(self) -> bool:
        """Write the last snapshot if it is unsaved, and say whether the checkpoint is current."""
        with self._writing:
            try:
                if self._unsaved is not None:
                    self._write(self._unsaved)
            except Exception as error:  # the driver's own next save reports it
                log.debug("The checkpoint could not be brought up to date: %s", error)
                self._rescue_due = time.monotonic() + _OVERDUE_SECONDS
            return self._unsaved is None

    def _write(self, run: RunState) -> None:
        """Write the file if this job still holds the lock, and schedule the next save."""
        began = time.monotonic()
        self.guard()
        checkpoint.save(self.folder, run, self._identity, self._labels)
        took, self._unsaved = time.monotonic() - began, None
        self.saves, self.seconds = self.saves + 1, self.seconds + took
        pause = max(_APART_SECONDS, took / CHECKPOINT_SHARE)
        self._rescue_due = time.monotonic() + pause + _OVERDUE_SECONDS


def _copied(state: Any) -> Any:
    """Return a deep copy of a state that shares its read-only arrays, which may be large."""
    if isinstance(state, dict):
        return {key: _copied(value) for key, value in state.items()}
    is_fixed = isinstance(state, np.ndarray) and not state.flags.writeable and state.base is None
    return state if is_fixed else deepcopy(state)
