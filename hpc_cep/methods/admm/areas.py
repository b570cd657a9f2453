"""The areas as subproblems of the pool, each on a rank that is given nothing of the others."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Concatenate

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.areas import AreaSplit, ProgramBuilder
from hpc_cep.decomposition.master import Box
from hpc_cep.methods.admm.area import Area
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.pool_worker import Retention
from hpc_cep.runtime.services import P, R
from hpc_cep.settings import Solver


class Areas:
    """The root rank's view of the areas, each of which `holds` some of the shared variables.

    The root rank has the whole program, so it takes an area only if ranks are few.
    """

    def __init__(self, context: HubContext, split: AreaSplit) -> None:
        """Build each area on a rank, in turn from rank 1, and ask it which variables it shares."""
        self._pool, self._keys, self._groups = context.pool, split.keys, []
        for number, name in enumerate(split.names):
            rank = (number + 1) % context.comm.size
            build = partial(_build_area, split.builders(name), context.settings.chosen_solver)
            group = context.pool.register(f"area {number}", build, Retention.ALWAYS, rank)
            self._groups.append((group, rank))
        place = {split.keys[column]: at for at, column in enumerate(split.shared)}
        self.own = [np.array([place[k] for k in keys], int) for keys in self.ask(Area.shared_keys)]
        """By area, where its own shared variables stand among all."""
        self.holds = np.array([np.isin(np.arange(len(place)), own) for own in self.own])

    def ask(
        self, method: Callable[Concatenate[Area, P], R], *arguments: P.args, **_: P.kwargs
    ) -> list[R]:
        """Call a method of every area, giving each only its own entries of arrays and boxes."""
        call: Callable[..., R] = method
        tasks = [
            group.task(rank, area, call, *(self._entries_for(area, a) for a in arguments))
            for area, (group, rank) in enumerate(self._groups)
        ]
        return self._pool.run(tasks)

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


def _build_area(builders: tuple[ProgramBuilder, ProgramBuilder], solver: Solver, *_: Any) -> Area:
    return Area(*builders, solver)
