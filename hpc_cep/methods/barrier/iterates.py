"""The form in which an iterate is saved, which does not depend on the number of ranks.

Its `blocks` are a `Sharded` value with a shard for each block, which stays on that block's rank. A
shard has the block's `x`, the `slack` and `dual` of its lower and then its upper bounds, its
`row_dual`, and the screened rows that it has `written`. The linking part is a few times as large
as a point, and is gathered on the root rank. An iterate from another run also has the `factors`
that put its primal and its dual values into this run's units.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from hpc_cep.arrays import Floats, Ints
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.services import Shard
from hpc_cep.runtime.shards import Shards
from hpc_cep.solvers.barrier.linking import Places
from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual
from hpc_cep.solvers.barrier.presolve import Units

_OF_BLOCKS = "x", "slack", "dual", "row_dual", "written"

Scattered = dict[str, tuple[Ints, Floats]]
"""By name, the places and the values of the entries that some ranks have of an array."""


def joined_entries(parts: list[Scattered]) -> Scattered:
    """Combine the ranks' entries."""
    return {
        name: (
            np.concatenate([part[name][0] for part in parts]),
            np.concatenate([part[name][1] for part in parts]),
        )
        for name in parts[0]
    }


def whole_arrays(entries: Scattered) -> dict[str, Floats]:
    """Put all ranks' entries in their places."""
    arrays = {name: np.empty_like(values) for name, (_, values) in entries.items()}
    for name, (places, values) in entries.items():
        arrays[name][places] = values
    return arrays


def linking_entries(
    system: NewtonSystem, point: PrimalDual, places: Places, kind: DTypeLike
) -> Scattered:
    """Return a rank's entries in the linking part of a point, as numbers of this `kind`."""
    part = system.linking.part
    return {
        "y": (part.columns[part.owned], point.y[part.owned].astype(kind)),
        "linking_slack": (places.sides, point.slack[system.sides].astype(kind)),
        "linking_dual": (places.sides, point.dual[system.sides].astype(kind)),
        "linking_row_dual": (places.equations, point.row_dual[system.equations].astype(kind)),
    }


def block_shards(
    system: NewtonSystem, point: PrimalDual, written: Sequence[Ints], kind: DTypeLike
) -> list[Shard]:
    """Return a copy of each block's part of a point, as numbers of this `kind`."""
    return [
        {name: view.astype(kind).ravel() for name, view in views.items()}
        | {"written": rows.astype(int)}
        for views, rows in zip(_block_views(system, point), written, strict=True)
    ]


@dataclass(frozen=True)
class SavedIterate:
    """What the ranks are told of a saved iterate: the `number` of its shards, and all else."""

    number: int
    linking: State

    @classmethod
    def of(cls, saved: State) -> "SavedIterate":
        return cls(saved["blocks"].number, {k: v for k, v in saved.items() if k != "blocks"})

    def loaded(self, system: NewtonSystem, shards: Sequence[Shard], places: Places) -> PrimalDual:
        """Lay out a rank's part. Linking rows that differ in number get no duals."""
        point, saved, linking = system.zeros(), self.linking, system.linking
        for views, shard in zip(_block_views(system, point), shards, strict=True):
            for name, view in views.items():
                view[:] = shard[name].reshape(view.shape)
        given = saved["y"][linking.part.columns]
        point.y[:] = np.where(linking.fixed, linking.program.upper, given)
        if len(saved["linking_slack"]) == places.all_sides:
            point.slack[system.sides] = saved["linking_slack"][places.sides]
            point.dual[system.sides] = saved["linking_dual"][places.sides]
        if len(saved["linking_row_dual"]) == places.all_equations:
            point.row_dual[system.equations] = saved["linking_row_dual"][places.equations]
        primal, dual = saved.get("factors", (1.0, 1.0))
        for values, factor in zip(point.arrays(), (primal, 1.0, primal, dual, dual), strict=True):
            values *= factor
        return point


def _block_views(system: NewtonSystem, point: PrimalDual) -> Iterator[dict[str, Floats]]:
    """Yield each block's part of a point. That of its bounds has a row for each side."""
    for own in system.segments:
        x, row_dual = point.x[own.variables], point.row_dual[own.rows]
        slack, dual = (values[own.bounds].reshape(2, -1) for values in (point.slack, point.dual))
        arrays = {"x": x, "slack": slack, "dual": dual, "row_dual": row_dual}
        yield from _by_block(arrays, own.stack.column_start, own.stack.row_start)


def _by_block(
    arrays: Mapping[str, Floats], column_start: Ints, row_start: Ints
) -> Iterator[dict[str, Floats]]:
    """Split the arrays of some blocks, whose variables and rows begin at these places."""
    for columns, rows in zip(pairwise(column_start), pairwise(row_start), strict=True):
        on_columns = {name: arrays[name][..., slice(*columns)] for name in ("x", "slack", "dual")}
        yield on_columns | {"row_dual": arrays["row_dual"][slice(*rows)]}


def in_units(saved: State, old: Units, new: Units) -> State:
    """Return a saved iterate of a program with the `old` units, for one with the `new`."""
    primal = old.variable / new.variable
    factors = np.multiply(saved.get("factors", 1.0), [primal, old.cost / new.cost / primal])
    return saved | {"y": saved["y"] * (old.linking / new.linking), "factors": factors}


def is_whole(saved: State) -> bool:
    """Say whether an iterate has all its blocks end to end, as earlier releases saved it."""
    return "x" in saved


def sharded(saved: State, shards: Shards, order: Ints, sizes: Ints | None = None) -> State:
    """Split an iterate that `is_whole` among the blocks, or return nothing if it does not fit.

    `sizes` has the numbers of variables and rows of each block in its `order`. Those are known only
    once the blocks have their screened rows, so without them, the shards have only those rows.
    """
    of_block, rows = saved.get("written", np.empty((2, 0), int))
    by_block = np.argsort(of_block, kind="stable")
    written = np.split(rows[by_block], np.searchsorted(of_block[by_block], range(1, len(order))))
    parts = {block: {"written": written[block]} for block in order.tolist()}
    if sizes is not None:
        starts = np.pad(sizes, ((1, 0), (0, 0))).cumsum(axis=0)
        if (len(saved["x"]), len(saved["row_dual"])) != tuple(starts[-1]):
            return {}
        for part, own in zip(parts.values(), _by_block(saved, *starts.T), strict=True):
            part |= {name: values.flatten() for name, values in own.items()}
    rest = {name: own for name, own in saved.items() if name not in _OF_BLOCKS}
    return rest | {"blocks": shards.of(parts)}
