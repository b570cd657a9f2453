"""What the audit's rules yield, in a form in which the findings for runs of steps can be joined."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Excess:
    """The `count` of places in which a condition fails, and the `words` on the worst of them.

    It is false if there is none.
    """

    words: str = ""
    amount: float = 0.0
    step: int = 0
    count: int = 0
    places: str = "places"

    def __bool__(self) -> bool:
        return self.count > 0

    def __str__(self) -> str:
        return self.words + f", and in {self.count - 1} other {self.places}" * (self.count > 1)

    def joined(self, other: "Excess") -> "Excess":
        """Return the excess over the steps of both. Of equal amounts, the earlier is the worst."""
        worst = max(self, other, key=lambda own: (own.amount, -own.step))
        return replace(worst, count=self.count + other.count)


Faults = Iterator[str | Excess]
"""What a rule yields: an `Excess` for each condition, or a message for each violation.

A rule that takes a run of steps yields the same conditions in the same order for every run.
"""


def messages(faults: Iterable[str | Excess]) -> Iterator[str]:
    """Yield the message of each violation."""
    return map(str, filter(None, faults))
