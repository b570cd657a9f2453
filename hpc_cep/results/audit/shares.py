"""How the work on a stored operation is shared among the ranks that read it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import Protocol, TypeVar

from hpc_cep.case.case import Case

R = TypeVar("R")
MOST_VALUES = 2**21
"""A rank holds about this many values of an operation at a time: its steps times its assets."""
LEAST_VALUES = 2**16
"""A further rank is called only if each then has so many values to work on."""
_TABLES = "buses", "generators", "loads", "lines", "circuits", "links", "storage", "stores", "sites"


@dataclass(frozen=True)
class Share:
    """The part of some work that falls to one of so many `ranks`."""

    rank: int = 0
    ranks: int = 1

    def among(self, items: int) -> range:
        """Deal out so many items in order, and return this rank's."""
        return range(items * self.rank // self.ranks, items * (self.rank + 1) // self.ranks)

    def of(self, groups: int, items: int) -> Iterator[tuple[int, range]]:
        """Deal out `groups` of as many `items` in order, and yield this rank's by group."""
        own = self.among(groups * items)
        start, stop = own.start, own.stop
        for group in range(start // items, (stop - 1) // items + 1) if start < stop else ():
            yield group, range(max(start - group * items, 0), min(stop - group * items, items))

    def steps(self, case: Case, scenarios: int | None = None) -> Iterator[tuple[int, slice]]:
        """Yield this rank's runs of steps by scenario, among the case's or among so many."""
        for scenario, own in self.of(scenarios or case.count("scenarios"), case.count("steps")):
            yield from ((scenario, steps) for steps in runs_of_steps(case, own))


class Readers(Protocol):
    """The ranks that can read a run's files."""

    def share(
        self,
        case: Case,
        most_ranks: int,
        work: Callable[[Case, Share], R],
        combine: Callable[[list[R]], R],
    ) -> R:
        """Have some ranks each do their share of the `work`, and combine the results in order."""


class OneReader:
    """The `Readers` of a process that works alone."""

    def share(
        self,
        case: Case,
        most_ranks: int,
        work: Callable[[Case, Share], R],
        combine: Callable[[list[R]], R],
    ) -> R:
        return combine([work(case, Share())])


ALONE = OneReader()


def useful_ranks(case: Case, passes: int = 1) -> int:
    """Return how many ranks have enough to do in so many passes over the whole operation."""
    return ceil(
        passes * case.count("scenarios") * case.count("steps") * _width(case) / LEAST_VALUES
    )


def runs_of_steps(case: Case, steps: range) -> list[slice]:
    """Cut some steps into the fewest equal runs that a rank can hold."""
    count = min(ceil(len(steps) * _width(case) / MOST_VALUES), len(steps))
    ends = (steps.start + len(steps) * run // count for run in range(count + 1))
    return [slice(*own) for own in pairwise(ends)]


def _width(case: Case) -> int:
    return sum(map(case.count, _TABLES))
