"""The areas on the ranks: a small one on one rank, and a large one on a group of them."""

import logging
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Concatenate, cast

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.areas import AreaSplit
from hpc_cep.decomposition.master import Box
from hpc_cep.methods.admm.area import Area, AreaTask
from hpc_cep.methods.admm.options import OPTIONS
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.services import Call, P, R, Remote

log = logging.getLogger(__name__)


def is_large(size: int, steps: int) -> bool:
    """Say whether the barrier method solves an area of this `AreaSplit.size`."""
    return size >= OPTIONS.barrier_size and steps > OPTIONS.block_steps


def most_ranks(size: int, steps: int) -> int:
    """Return how many ranks an area of this `AreaSplit.size` can use: one for each block."""
    return steps // OPTIONS.block_steps if is_large(size, steps) else 1


def rank_groups(sizes: Sequence[tuple[int, int]], ranks: int) -> list[range]:
    """Return the ranks of each area. A further rank goes to the area with most work for each."""
    if ranks <= len(sizes):
        return [range(at % ranks, at % ranks + 1) for at in range(1, len(sizes) + 1)]
    work, most = np.array([size for size, _ in sizes]), [most_ranks(*own) for own in sizes]
    counts = np.ones(len(sizes), int)
    for _ in range(min(ranks, sum(most)) - len(sizes)):
        counts[np.where(counts < most, work / counts, -1).argmax()] += 1
    # The root rank coordinates, so it is the first to be spared.
    ends = np.cumsum([int(counts.sum() < ranks), *counts]).tolist()
    return [range(*own) for own in pairwise(ends)]


def barrier_gap(context: HubContext) -> float:
    return max(OPTIONS.barrier_gap_share * context.run.target, OPTIONS.least_barrier_gap)


class Areas:
    """The root rank's view of the areas, each of which `holds` some of the shared variables."""

    def __init__(self, context: HubContext, split: AreaSplit) -> None:
        """Build each area on its ranks, and ask it which variables it shares."""
        self._comm, self._keys, sizes = context.comm, split.keys, list(map(split.size, split.names))
        groups, large = rank_groups(sizes, context.comm.size), [is_large(*own) for own in sizes]
        self._groups = [[Remote[Area](r, f"area {k}") for r in own] for k, own in enumerate(groups)]
        self.any_is_large, calls = any(large), []
        for at, name in enumerate(split.names):
            steps, gap = (OPTIONS.block_steps, barrier_gap(context)) if large[at] else (None, None)
            solver = context.settings.chosen_solver
            task = AreaTask(*split.builders(name, steps), groups[at], solver, gap)
            calls += [own.create(Area, task) for own in self._groups[at]]
        context.comm.call(calls)
        if any(len(own) > 1 for own in groups):
            log.info("The areas have %s ranks.", ", ".join(str(len(own)) for own in groups))
        place = {split.keys[column]: at for at, column in enumerate(split.shared)}
        self.own = [np.array([place[k] for k in keys], int) for keys in self.ask(Area.shared_keys)]
        """By area, where its own shared variables stand among all."""
        self.holds = np.array([np.isin(np.arange(len(place)), own) for own in self.own])

    def ask(
        self, method: Callable[Concatenate[Area, P], R], *arguments: P.args, **_: P.kwargs
    ) -> list[R]:
        """Call a method of every area, giving each only its own entries of arrays and boxes."""
        calls, firsts = list[Call[Any]](), list[int]()
        for area, group in enumerate(self._groups):
            entries = [self._entries_for(area, own) for own in arguments]
            firsts.append(len(calls))
            calls += [own.call(Area.answer, method, *entries) for own in group]
        answers = self._comm.call(calls)
        return [cast(R, answers[at]) for at in firsts]

    def table(self, values: Sequence[Floats]) -> Floats:
        """Lay out the areas' own values by area and shared variable, with zero elsewhere."""
        table = np.zeros(self.holds.shape)
        for row, own, each in zip(table, self.own, values, strict=True):
            row[own] = each
        return table

    def joint_plan(self) -> Floats:
        """Join the areas' latest plans into the first stage of the whole program."""
        values = {key: value for own in self.ask(Area.plan) for key, value in own.items()}
        return np.array([values[key] for key in self._keys])

    def _entries_for(self, area: int, value: Any) -> Any:
        """Cut a box, or an array by shared variable and perhaps by area, to one area's entries."""
        if isinstance(value, Box):
            return Box(value.lower[self.own[area]], value.upper[self.own[area]])
        if isinstance(value, np.ndarray):
            return (value[area] if value.ndim > 1 else value)[self.own[area]]
        return value
