"""From a checkpoint's content to the state of a run, whose variables may have a new order."""

import json
import logging
import zlib
from dataclasses import replace
from math import inf

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Ints
from hpc_cep.decomposition.cuts import CutBatch, Cuts, CutStore, gathered
from hpc_cep.errors import InputError
from hpc_cep.runtime.checkpoint import NUMBERS, POINTS, Labels, SavedBatch
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.held_cuts import HeldCuts, unpacked
from hpc_cep.runtime.messages import Messages, State
from hpc_cep.runtime.state import RunState

log = logging.getLogger(__name__)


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
        **{name: content[name] for name in NUMBERS},
        **{name: content[name][np.argsort(column)] for name in POINTS if name in content},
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
