"""Long lists of names, which are spelled out only when they are asked for."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import Any

import numpy as np

from hpc_cep.arrays import Flags, Ints


class NameGrid(Sequence[str]):
    """Names that each join one of some `heads` to a tail. The heads change fastest.

    A tail is `pattern`, formatted with one entry of each of the `fields`. `kept` flags the names
    that there are, by tail and head.
    """

    def __init__(
        self, heads: list[str], pattern: str, fields: Sequence[Ints], kept: Flags | None = None
    ) -> None:
        self._heads, self._pattern, self._fields = heads, pattern, fields
        self._kept = np.ones((len(fields[0]), len(heads)), bool) if kept is None else kept
        self._count = int(self._kept.sum())

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return list(self)[at]
        tail, head = divmod(int(self._places[at]), len(self._heads))
        return self._heads[head] + self._pattern.format(*(own[tail] for own in self._fields))

    def __iter__(self) -> Iterator[str]:
        if not self._count:
            return iter(())
        tails = list(map(self._pattern.format, *(own.tolist() for own in self._fields)))
        tail, head = self._kept.nonzero()
        return iter((np.array(self._heads, object)[head] + np.array(tails, object)[tail]).tolist())

    @cached_property
    def _places(self) -> Ints:
        return np.flatnonzero(self._kept)


class JoinedNames(Sequence[str]):
    """Lists of names, end to end."""

    def __init__(self, parts: Sequence[Sequence[str]]) -> None:
        self._parts, self._starts = parts, [0, *accumulate(map(len, parts))]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return list(self)[at]
        part = bisect_right(self._starts, at := range(len(self))[at]) - 1
        return self._parts[part][at - self._starts[part]]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self._parts)
