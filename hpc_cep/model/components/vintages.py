"""When to build and when to close: each investment has a column for each year in which it may.

On a scenario tree, it has one for each year and each node at which its building may then start.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from math import floor

import numpy as np

from hpc_cep.case.case import Case
from hpc_cep.case.investment_costs import most_built, yearly_cost
from hpc_cep.case.tree import branch_words, decision_times, information
from hpc_cep.case.years import RETIREMENT, TABLE_OF, all_paid_for, must_close_mw, service
from hpc_cep.model.component import Component, MasterBuilder
from hpc_cep.model.layout import Investment


class Vintages(Component):
    """Splits the other components' investments by year of entry and node, and adds retirements."""

    def __init__(self, components: Iterable[Component]) -> None:
        self._components = tuple(components)

    def investments(self, case: Case) -> list[Investment]:
        """Return a copy of each investment for each year of entry and node, node by node."""
        known, everywhere = case.derived(information), tuple(range(case.count("scenarios")))
        placed = (
            replace(own, scenarios=scenarios, node=known.node_of(scenarios))
            for own in self._dated(case)
            for scenarios in [own.scenarios or everywhere]
        )
        return sorted(placed, key=lambda own: (known.nodes[own.node].year, own.node))

    def master_rows(self, master: MasterBuilder) -> None:
        """Add the rows for phase-outs, and for each investment's bounds across its years of entry.

        Its upper bound caps what is in service at once, and its lower bound applies to all built.
        Branches in which such a row has the same variables share it.
        """
        _add_phase_out_rows(master)
        layout, added = master.layout, set[tuple[str, tuple[int, ...]]]()
        undated = list(self._undated(layout.case)) if len(layout.years) > 1 else []
        for node in master.nodes_in(len(layout.years) - 1):
            columns = defaultdict[tuple[str, int], dict[int, Investment]](dict)
            for column in layout.plan_of(node.first).tolist():
                own = layout.investments[column]
                columns[own.kind, own.row][column] = own
            for own in (own for own in undated if own.kind in TABLE_OF):
                for what, group, year in _bounded_sums(own, columns[own.kind, own.row]):
                    if (what, group) not in added:
                        added.add((what, group))
                        _add_bound(master, own, what, group, year)

    def _dated(self, case: Case) -> Iterator[Investment]:
        """Yield each investment, with its cost and its build rate, by year of entry and branch."""
        serves, times = (cache(partial(each, case)) for each in (service, decision_times))
        allowed = cache(partial(most_built, case))
        known, probability = case.derived(information), case.column("scenarios", "probability")
        for own in self._undated(case):
            if own.kind not in TABLE_OF:
                yield own
                continue
            entries = np.flatnonzero(serves(own.kind)[own.row].any(axis=1)).tolist()
            for year in entries:
                in_service = range(year, year + int(serves(own.kind)[own.row, year].sum()))
                paid = float(case.derived(all_paid_for)[own.kind][own.row, year])
                for group in known.groups(times(own.kind)[own.row, year]):
                    each = yearly_cost(case, own.kind)[list(group), own.row, year]
                    # Written so that equal costs have exactly that mean.
                    mean = each[0] + np.average(each - each[0], weights=probability[list(group)])
                    yearly = float(mean) * own.size
                    most = float(allowed(own.kind)[list(group), own.row, year].min()) / own.size
                    most = float(np.floor(most + 1e-9)) if own.integer else most
                    yield replace(
                        own, lower=own.lower if len(entries) == 1 else 0.0, yearly_cost=yearly,
                        cost=yearly * paid, in_service=in_service, scenarios=group,
                        upper=min(own.upper, most),
                    )  # fmt: skip

    def _undated(self, case: Case) -> Iterator[Investment]:
        """Yield the retirements and every component's investments, before they are dated."""
        yield from _retirements(case)
        for component in self._components:
            yield from component.investments(case)


_LEAST, _MOST = "least built", "most in service"


def _bounded_sums(
    own: Investment, vintages: dict[int, Investment]
) -> Iterator[tuple[str, tuple[int, ...], int | None]]:
    """Yield each bound on a sum of an asset's `vintages`, with the sum's columns and year."""
    if len(vintages) > 1 and own.lower > 0:
        yield _LEAST, tuple(vintages), None
    serving = {
        year: {column for column, each in vintages.items() if year in each.in_service}
        for year in (each.in_service.start for each in vintages.values())
    }
    for year, group in serving.items() if np.isfinite(own.upper) else ():
        if len(group) > 1 and not any(group < other for other in serving.values()):
            yield _MOST, tuple(sorted(group)), year


def _add_bound(
    master: MasterBuilder, own: Investment, what: str, columns: tuple[int, ...], year: int | None
) -> None:
    """Add one of the `_bounded_sums` to the master."""
    layout, total = master.layout, sum(master.point[column] for column in columns)
    when = "" if year is None else layout.years.within(year)
    branch = branch_words(layout.case, layout.investments[columns[-1]].scenarios)
    row = total >= own.lower if what == _LEAST else total <= own.upper
    unit = "units" if own.integer else own.unit
    master.add(f"{what} of {own.kind} '{own.name}'{when}{branch}", unit, row)


def _add_phase_out_rows(master: MasterBuilder) -> None:
    """Require that the plan has retired, by each year, at least what a phase-out takes by then."""
    layout, must_close = master.layout, must_close_mw(master.layout.case)
    for node in (node for node in master.nodes_in() if must_close[node.year].any()):
        least = must_close[node.year]
        closed = master.values(layout.added(RETIREMENT, len(least), node.year, node.first))
        for row in np.flatnonzero(least).tolist():
            name = f"phase-out of '{layout.case.column('generators', 'name')[row]}'{node.words}"
            master.add(name, "MW", closed[row] >= float(least[row]))


def _retirements(case: Case) -> Iterator[Investment]:
    """Yield a variable for each generator that may retire."""
    for row, own in enumerate(case.rows("generators")):
        if own.can_retire:
            size = own.unit_mw or 1.0
            most = floor(own.capacity_mw / size + 1e-9) if own.unit_mw else own.capacity_mw
            yield Investment(
                RETIREMENT, row, own.name, own.bus, "MW", size=size, upper=most,
                integer=bool(own.unit_mw), size_mw=size,
            )  # fmt: skip
