"""Benders optimality and feasibility cuts, and the store that keeps a run's cuts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition import block_duals


@dataclass(frozen=True)
class Cut:
    """`intercept + slope · point[columns]` ≤ the block's cost, or ≤ 0 if `is_feasibility`."""

    block: int
    intercept: float
    columns: Ints
    slope: Floats
    is_feasibility: bool
    dual: block_duals.Entries | None = None
    """The packed `BlockDual` that proves the cut, if one does."""


class CutBatch(Protocol):
    """Cuts in some order, whose numbers may be on other ranks until they are `gathered`."""

    @property
    def block(self) -> Ints: ...

    @property
    def has_dual(self) -> Flags: ...

    def __len__(self) -> int: ...

    def with_duals_only(self) -> "CutBatch": ...

    def gathered(self) -> "Cuts": ...


@dataclass(frozen=True)
class Cuts:
    """Many cuts as arrays, with one row of the sparse `slope` for each."""

    block: Ints
    intercept: Floats
    slope: sparse.csr_array
    is_feasibility: Flags
    duals: sparse.csr_array | None = None
    """By cut, the packed `BlockDual` behind it, or an empty row. None if no cut has one."""

    @classmethod
    def of(cls, cuts: Sequence[Cut], width: int, with_duals: bool = False) -> "Cuts":
        """Stack single cuts, for a master with `width` variables."""
        none = np.empty(0, np.int32), np.empty(0)
        values = np.concatenate([np.empty(0), *(cut.slope for cut in cuts)])
        columns = np.concatenate([np.empty(0, np.int32), *(cut.columns for cut in cuts)])
        starts = np.cumsum([0, *(len(cut.slope) for cut in cuts)], dtype=np.int32)
        return cls(
            np.array([cut.block for cut in cuts], dtype=int),
            np.array([cut.intercept for cut in cuts], dtype=float),
            sparse.csr_array((values, columns.astype(np.int32), starts), shape=(len(cuts), width)),
            np.array([cut.is_feasibility for cut in cuts], dtype=bool),
            block_duals.stacked([cut.dual or none for cut in cuts]) if with_duals else None,
        )

    @classmethod
    def joined(cls, parts: Sequence["Cuts"]) -> "Cuts":
        if len(parts) == 1:
            return parts[0]
        duals = None
        if any(part.duals is not None for part in parts):
            duals = block_duals.joined(
                [sparse.csr_array((len(p), 1)) if p.duals is None else p.duals for p in parts]
            )
        return cls(
            np.concatenate([part.block for part in parts]),
            np.concatenate([part.intercept for part in parts]),
            sparse.vstack([part.slope for part in parts], format="csr"),
            np.concatenate([part.is_feasibility for part in parts]),
            duals,
        )

    def __len__(self) -> int:
        return len(self.block)

    def gathered(self) -> "Cuts":
        return self

    def by_block(self) -> "Cuts":
        """Return the cuts sorted by block."""
        return self.take(np.argsort(self.block, kind="stable"))

    def take(self, rows: Flags | Ints) -> "Cuts":
        parts = self.block[rows], self.intercept[rows], self.slope[rows], self.is_feasibility[rows]
        return Cuts(*parts, None if self.duals is None else self.duals[rows])

    def times(self, factor: float) -> "Cuts":
        """Return the cuts, and the duals behind them, multiplied by `factor`."""
        slope, duals = factor * self.slope, None if self.duals is None else factor * self.duals
        slope.eliminate_zeros()
        return Cuts(self.block, factor * self.intercept, slope, self.is_feasibility, duals)

    @property
    def has_dual(self) -> Flags:
        """Whether each cut has the dual solution behind it."""
        return (np.zeros(len(self)) if self.duals is None else np.diff(self.duals.indptr)) > 0

    def with_duals_only(self) -> "Cuts":
        """Return those of the cuts that have the dual solution behind them."""
        return self.take(self.has_dual)


def gathered(batches: Sequence[CutBatch], width: int) -> Cuts:
    """Return the cuts of these batches in one, on the calling rank."""
    return Cuts.joined([own.gathered() for own in batches] or [Cuts.of([], width)])


class CutStore:
    """A run's batches of cuts, in order. A reader keeps a mark, and asks for what came since."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._parts: tuple[CutBatch, ...] = ()  # never changed in place, so a shallow copy is safe

    @property
    def mark(self) -> int:
        """The store's present position, from which `parts` later gives the new cuts."""
        return len(self._parts)

    def add(self, *batches: CutBatch) -> None:
        self._parts += tuple(own for own in batches if len(own))

    def parts(self, mark: int) -> tuple[CutBatch, ...]:
        """Return the batches of cuts added after `mark`, and leave their numbers where they are."""
        return self._parts[mark:]

    def since(self, mark: int) -> Cuts:
        """Bring all the cuts added after `mark` to the calling rank, as one batch."""
        return gathered(self._parts[mark:], self._width)
