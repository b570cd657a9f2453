"""`BlockSums`: sums over the blocks of several ranks, in an order that does not depend on those."""

from collections.abc import Hashable
from typing import Any, Generic, TypeVar

K = TypeVar("K", bound=Hashable)


class BlockSums(Generic[K]):
    """Numbers or arrays, summed by key. The keys stand as the blocks, in order, first gave them."""

    def __init__(self) -> None:
        self._sums: dict[K, Any] = {}
        self._first: dict[K, tuple[int, int]] = {}

    def add(self, block: int, key: K, amount: Any) -> None:
        self._put(key, amount, (block, len(self._sums)))

    def merge(self, other: "BlockSums[K]") -> None:
        """Add the sums over other blocks."""
        for key, amount in other._sums.items():
            self._put(key, amount, other._first[key])

    def ordered(self) -> dict[K, Any]:
        return {key: self._sums[key] for key in sorted(self._sums, key=self._first.__getitem__)}

    def _put(self, key: K, amount: Any, place: tuple[int, int]) -> None:
        self._sums[key] = self._sums.get(key, 0.0) + amount
        self._first[key] = min(self._first.get(key, place), place)
