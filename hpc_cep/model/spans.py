"""The steps and scenarios of each block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, overload

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.tree import Scenarios, grouped
from hpc_cep.case.years import years


@dataclass(frozen=True)
class Span:
    """The steps of one block, and whether it opens or closes its period."""

    scenarios: Scenarios
    """Those that it operates: more than one where they are alike before a branch."""
    period: int
    steps: slice
    first: bool
    last: bool
    year: int

    @property
    def scenario(self) -> int:
        """The first of the scenarios, whose data and plan stand for those of all."""
        return self.scenarios[0]


class Spans(Sequence[Span]):
    """Every block's `Span`, by its first scenario and then by time. Each field is also an array."""

    def __init__(self, case: Case, block_steps: int, operated_as: Ints) -> None:
        """Cut each period into blocks of `block_steps`.

        `operated_as` gives, by year and scenario, the first scenario whose blocks it shares.
        """
        self.operated_alike = [grouped(first) for first in operated_as]
        """By year, the groups of scenarios that share their blocks."""
        self._operated_as = operated_as
        self._alike = [{own[0]: own for own in groups} for groups in self.operated_alike]
        periods = list(case.periods())
        starts = [np.arange(own.start, own.stop, block_steps) for own in periods]
        self._edges = np.r_[np.concatenate(starts), periods[-1].stop]
        period = np.repeat(np.arange(len(periods)), list(map(len, starts)))
        year = case.derived(years).of_step[self._edges[:-1]]
        leads = operated_as == np.arange(operated_as.shape[1])
        self.scenario, self._piece = np.nonzero(leads[year].T)
        self.period: Ints = period[self._piece]
        self.year: Ints = year[self._piece]
        self.start: Ints = self._edges[self._piece]
        self.stop: Ints = self._edges[self._piece + 1]
        self.first: Flags = (np.diff(period, prepend=-1) > 0)[self._piece]
        self.last: Flags = (np.diff(period, append=len(periods)) > 0)[self._piece]

    def __len__(self) -> int:
        return len(self._piece)

    @overload
    def __getitem__(self, block: int) -> Span: ...
    @overload
    def __getitem__(self, block: slice) -> list[Span]: ...
    def __getitem__(self, block: Any) -> Any:
        if isinstance(block, slice):
            return [self[at] for at in range(len(self))[block]]
        return self._span(*(own[block].item() for own in self._fields()))

    def __iter__(self) -> Iterator[Span]:
        return map(self._span, *(own.tolist() for own in self._fields()))

    def ranges(self) -> list[range]:
        """Return each block's steps."""
        pieces = [range(*ends) for ends in pairwise(self._edges.tolist())]
        return list(map(pieces.__getitem__, self._piece.tolist()))

    def sums(self, by_step: Floats) -> Floats:
        """Return each block's sum of a value that all scenarios share."""
        pieces = pairwise(self._edges.tolist())
        return np.array([by_step[start:stop].sum() for start, stop in pieces])[self._piece]

    def members(self) -> sparse.csr_array:
        """Return, by block, a 1 for each scenario that it operates."""
        count, scenarios = self._operated_as.shape
        group = (scenarios * np.arange(count)[:, None] + self._operated_as).ravel()
        entries = np.ones(len(group)), (group, np.tile(np.arange(scenarios), count))
        by_group = sparse.csr_array(entries, (len(group), scenarios))
        return sparse.csr_array(by_group[scenarios * self.year + self.scenario])

    def by_year(self) -> Iterator[tuple[Scenarios, slice]]:
        """Yield the scenarios and the blocks of each year that is operated."""
        changes = (np.diff(self.scenario) != 0) | (np.diff(self.year) != 0)
        for start, stop in pairwise([0, *(1 + np.flatnonzero(changes)).tolist(), len(self)]):
            yield self[start].scenarios, slice(start, stop)

    def _fields(self) -> tuple[Any, ...]:
        return self.scenario, self.period, self.start, self.stop, self.first, self.last, self.year

    def _span(
        self, scenario: int, period: int, start: int, stop: int, first: bool, last: bool, year: int
    ) -> Span:
        return Span(self._alike[year][scenario], period, slice(start, stop), first, last, year)
