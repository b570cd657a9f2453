"""Simulate a whole run on many ranks, with many scenarios, from records of real, smaller runs.

Each scenario repeats the recorded blocks, and the run takes the recorded iterations.

- A rank's time in each kind of call is linear in its number of blocks. The line passes through the
  run on one rank and the busiest rank, call by call, of the run on several.
- The root rank's own time and its messages are linear in the number of all blocks, through a short
  and a long run on several ranks. That overstates whatever grows with the steps alone.
- Where the root rank makes a call for each rank, its time grows with their number too.
- Reading and setting up are recorded at the full size.
- The network and the file system are assumed, and have no jitter.
"""

import json
from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass
from math import ceil, log, log2
from pathlib import Path

from hpc_cep.runtime import communicator
from hpc_cep.runtime.checkpointer import CHECKPOINT_SHARE
from hpc_cep.runtime.master_ranks import piece_count
from hpc_cep.solvers import dissection

LATENCY_SECONDS, BYTES_PER_SECOND, FILE_BYTES_PER_SECOND = 5e-6, 5e9, 1e10
HOP_SECONDS, PICKLED_BYTES_PER_SECOND = 2e-4, 1e9
"""What it takes Python to pass a call down one level of the tree and its result up, and to pack."""
BLOCKS_PER_LEVEL = {True: 4, False: 1}
"""A shared level of the elimination tree is taken to cost so many blocks: in a master, or else."""
BOUNDED = "worker._cost_of_one_unit"
"""The LPs of unbuilt candidates are limited in size, so the work around this call does not grow."""
_BYTES = "sent", "came"
PARTS = "start_up", "reading", "blocks", "master", "root_rank", "messages", "writing"


@dataclass(frozen=True)
class Event:
    """One call of the root rank to some `ranks`, after `root` seconds of its own work.

    `seconds` are those of the busiest rank. `sums` counts the collectives among the ranks, which
    are `summed` bytes in all. `sent` and `came` are the bytes of the call and of its result.
    """

    phase: str
    kind: str
    ranks: int = 1
    is_common: bool = True
    root: float = 0.0
    seconds: float = 0.0
    sent: int = 0
    came: int = 0
    sums: int = 0
    summed: int = 0

    @property
    def part(self) -> str:
        """The part of the run to which the ranks' work on this call belongs."""
        if self.phase != "solving":
            return self.phase
        return "master" if self.kind.startswith("master.") else "blocks"


@dataclass(frozen=True)
class Record:
    """A real run, whose files came to `written` bytes."""

    ranks: int
    blocks: int
    start_up: float
    events: list[Event]
    written: int = 0

    @classmethod
    def read(cls, folder: Path) -> "Record":
        """Join what `record.py` wrote for each rank. The run's own directory is `run`."""
        ranks = [json.loads(path.read_bytes()) for path in sorted(folder.glob("*.json"))]
        root = ranks[0]
        starts, tasks = [call["at"] for call in root["calls"]], [[] for _ in root["calls"]]
        for rank in ranks:
            own = [Counter[str]() for _ in starts]
            for task in rank["tasks"]:
                own[bisect_right(starts, task.pop("at")) - 1].update(task)
            for every, total in zip(tasks, own, strict=True):
                every.append(total)
        events = []
        for call, every in zip(root["calls"], tasks, strict=True):
            most = {key: max(own[key] for own in every) for key in ("seconds", "sums", "bytes")}
            del call["at"], call["until"]
            events.append(Event(**call, summed=most.pop("bytes"), **most))
        written = sum(path.stat().st_size for path in folder.glob("run/*") if path.is_file())
        return cls(len(ranks), root["blocks"], root["start_up"], events, written)

    @property
    def calls(self) -> int:
        """How many calls the root rank made while solving."""
        return sum(event.phase == "solving" for event in self.events)

    def total(self, quantity: str, **where: object) -> float:
        """Sum a quantity over the events that have these values."""
        chosen = (e for e in self.events if all(getattr(e, k) == v for k, v in where.items()))
        return sum(getattr(event, quantity) for event in chosen)


@dataclass(frozen=True)
class Records:
    """One scenario `alone` on a rank and `crowded` on several, and a `short` one on as many.

    `full` has only the reading and setting up, of the study that is to be simulated.
    """

    short: Record
    alone: Record
    crowded: Record
    full: Record


def simulate(records: Records, ranks: int) -> Counter[str]:
    """Return the seconds of a simulated run of the `full` study, by part."""
    alone, full = records.alone, records.full
    seconds = Counter({"start_up": alone.start_up})
    seconds["reading"] = sum(full.total(own, phase="reading") for own in ("root", "seconds"))
    if ranks > 1:
        seconds["reading"] += _sending(sum(full.total(own, phase="reading") for own in _BYTES))
    for part in ("blocks", "master", "writing"):
        seconds[part] = _rank_seconds(records, ranks, part)
    for phase, part in (("solving", "root_rank"), ("writing", "writing")):
        further = _per_rank(records, phase) * (ranks - records.crowded.ranks)
        seconds[part] += _grown(records, phase, "root") + further
        seconds["messages"] += _messages(records, ranks, phase) if ranks > 1 else 0.0
    seconds["writing"] += alone.written * full.blocks / alone.blocks / FILE_BYTES_PER_SECOND
    solving = sum(seconds[part] for part in ("blocks", "master", "root_rank", "messages"))
    seconds["writing"] += CHECKPOINT_SHARE * solving
    return seconds


def _rank_seconds(records: Records, ranks: int, part: str) -> float:
    """Return the busiest rank's seconds in one part of the run."""
    is_master = part == "master"

    def load(blocks: int, ranks: int) -> float:
        sharing = piece_count(ranks, blocks) if is_master else min(ranks, blocks)
        has_tree = records.crowded.total("sums", part=part) > 0
        levels = _levels(sharing, dissection.FAN_OUT) * has_tree
        return ceil(blocks / sharing) + BLOCKS_PER_LEVEL[is_master] * levels

    crowded, alone = records.crowded, records.alone
    one, other = load(crowded.blocks, crowded.ranks), load(alone.blocks, 1)
    low, high = crowded.total("seconds", part=part), alone.total("seconds", part=part)
    if part == "writing":  # one rank makes no calls for its audit and its report
        high += max(alone.total("root", part=part) - crowded.total("root", part=part), 0)
    slope = max(high - low, 0) / (other - one) if other > one else 0.0
    wanted = load(records.full.blocks, ranks)
    if wanted >= other:
        slope = min(slope, high / other)  # noise must not make large runs more than proportional
        return high + slope * (wanted - other)
    return max(low + slope * (wanted - one), low * wanted / one if wanted < one else 0.0)


def _grown(records: Records, phase: str, quantity: str) -> float:
    """Return the total of one of the root rank's quantities, at the full number of blocks."""
    short, long = records.short, records.crowded
    low, high = (
        own.total(quantity, phase=phase) - own.total(quantity, phase=phase, kind=BOUNDED)
        for own in (short, long)
    )
    if phase == "solving":
        low *= long.calls / short.calls  # as their iterations differ
    slope = min(max(high - low, 0) / (long.blocks - short.blocks), high / long.blocks)
    return long.total(quantity, phase=phase) + slope * (records.full.blocks - long.blocks)


def _per_rank(records: Records, phase: str) -> float:
    """Return what one more rank costs the root rank in calls that it makes for each of them."""
    crowded, alone = records.crowded, records.alone
    kinds = {e.kind for e in crowded.events if e.phase == phase and e.ranks > 1 and not e.is_common}
    kinds.discard(BOUNDED)
    more = sum(
        max(
            crowded.total("root", phase=phase, kind=k) - alone.total("root", phase=phase, kind=k), 0
        )
        for k in kinds
    )
    return more / (crowded.ranks - 1)


def _messages(records: Records, ranks: int, phase: str) -> float:
    """Return the seconds of packing and sending calls, results and the ranks' collectives."""
    crowded, levels = records.crowded, _levels(ranks, communicator.FAN_OUT)
    calls = sum(event.phase == phase and event.ranks > 1 for event in crowded.events)
    sent, came = (_grown(records, phase, own) for own in _BYTES)
    seconds = calls * levels * HOP_SECONDS
    seconds += _sending(sent + came)
    tree, then = (1 + _levels(own, dissection.FAN_OUT) for own in (ranks, crowded.ranks))
    sums, summed = (crowded.total(own, phase=phase) * tree / then for own in ("sums", "summed"))
    return seconds + sums * 2 * ceil(log2(ranks)) * LATENCY_SECONDS + 2 * summed / BYTES_PER_SECOND


def _sending(size: float) -> float:
    """Return the seconds to pack so many bytes, to pass them through the tree, and to unpack."""
    return size * (2 / PICKLED_BYTES_PER_SECOND + 2 / BYTES_PER_SECOND)


def _levels(ranks: int, fan_out: int) -> int:
    return ceil(log(ranks, fan_out) - 1e-9)
