"""Carry an iterate over to blocks that have gained rows, so that the path goes on from there.

Both presolved forms come from the same columns, so their variables and rows are matched by where
they came from. A row that is added while it is still slack disturbs the iterate little.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.solvers.barrier import kernels
from hpc_cep.solvers.barrier.newton import NewtonSystem, PrimalDual, Segment
from hpc_cep.solvers.barrier.postsolve import Postsolve

# A new slack is so large that its dual is at most the inverse of this, where a typical cost is 1.
_LEAST_SLACK = 1.0


@dataclass(frozen=True)
class Sources:
    """For each entry of a new array, its `place` in the old one and the `factor` on its value.

    An entry that had no place has the factor 0.
    """

    place: Ints
    factor: Floats

    @classmethod
    def between(cls, old: Ints, new: Ints, old_unit: Floats, new_unit: Floats) -> "Sources":
        """Match entries by their keys `old` and `new`, and convert them between these units."""
        place = np.full(max(old.max(initial=0), new.max(initial=0)) + 1, -1)
        place[old] = np.arange(len(old))
        return cls(place[new], np.append(old_unit, 0.0)[place[new]] / new_unit)

    def of(self, old: Floats, inverse: bool = False) -> Floats:
        """Return the new array. The values of duals take the `inverse` factors."""
        factor = self.factor
        if inverse:
            factor = np.divide(1.0, factor, out=np.zeros(len(factor)), where=factor != 0)
        return np.append(old, 0.0)[self.place] * factor


@dataclass(frozen=True)
class Growth:
    """Where a stack's `variables` and `rows` were before it gained rows."""

    variables: Sources
    rows: Sources

    @classmethod
    def between(cls, old: Postsolve, new: Postsolve, moved: Ints) -> "Growth":
        """Match two presolves. `moved` has the new number of each row that `old` was given."""
        given = np.arange(len(old.cost))
        before = np.r_[given, len(given) + moved[old.slack_rows]][old.columns]
        after = np.r_[given, len(given) + new.slack_rows][new.columns]
        dual_units = old.dual_unit[old.rows], new.dual_unit[new.rows]
        return cls(
            Sources.between(before, after, old.column_unit, new.column_unit),
            Sources.between(moved[old.rows], new.rows, *dual_units),
        )


def parts_of(system: NewtonSystem, point: PrimalDual) -> list[PrimalDual]:
    """Split a point into each stack's part, and last that of the linking rows."""
    parts = [(own.variables, own.bounds, own.rows) for own in system.segments]
    parts.append((slice(0), system.sides, system.equations))
    return [
        PrimalDual(
            point.x[at], point.y, point.slack[sides], point.dual[sides], point.row_dual[rows]
        )
        for at, sides, rows in parts
    ]


def carried(
    system: NewtonSystem,
    parts: Sequence[PrimalDual],
    growths: Sequence[Growth | None],
    product: float,
) -> PrimalDual:
    """Join the `parts` of an old point into one of the grown `system`.

    Each new bound gets this `product` of slack and dual.
    """
    grown = [
        part if growth is None else _grown(own, part, growth, product)
        for own, part, growth in zip(system.segments, parts, growths, strict=False)
    ]
    x, _, *others = map(
        np.concatenate, zip(*(p.arrays() for p in (*grown, parts[-1])), strict=True)
    )
    return PrimalDual(x, parts[-1].y, *others)


def _grown(own: Segment, old: PrimalDual, growth: Growth, product: float) -> PrimalDual:
    """Return one stack's part of a point, with values for what is new in it."""
    stack, sources, links = own.stack, growth.variables, own.copies(old.y)
    x = sources.of(old.x)
    _solve_for(sources.factor == 0, own, links, x)
    slack = np.concatenate([sources.of(side) for side in old.slack.reshape(2, -1)])
    dual = np.concatenate([sources.of(side, inverse=True) for side in old.dual.reshape(2, -1)])
    bounded, room = np.isfinite(stack.floor), np.empty(len(slack))
    kernels.bound_activity(stack.moving, x, links, room)
    new = bounded & (dual == 0)
    slack[new] = np.maximum(abs(room - stack.floor)[new], _LEAST_SLACK * product)
    dual[new] = product / slack[new]
    slack[~bounded], dual[~bounded] = 1.0, 0.0
    return PrimalDual(x, old.y, slack, dual, growth.rows.of(old.row_dual))


def _solve_for(new: Flags, own: Segment, links: Floats, x: Floats) -> None:
    """Give each `new` variable the value that best meets its rows, as a slack meets its one."""
    residual, (row, column, value) = np.empty(len(own.stack.rhs)), own.stack.matrix
    own.stack.row_residual(x, links, residual)
    at = new[column]
    pull = np.bincount(column[at], value[at] * residual[row[at]], len(x))
    x[new] = (pull / np.bincount(column[at], value[at] ** 2, len(x)).clip(min=1e-300))[new]
