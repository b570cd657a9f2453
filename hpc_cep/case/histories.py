"""Which scenarios have had the same data so far, and which data give a branch away early."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.faults import place
from hpc_cep.case.formula import Formula
from hpc_cep.case.investment_costs import at_entry, credits_have_ended, tax_credit
from hpc_cep.case.production_credits import PRODUCTION_CREDIT, credited_share
from hpc_cep.case.profiles import sources
from hpc_cep.case.schema import EXPANDABLE, TABLES, Column
from hpc_cep.case.tranches import present
from hpc_cep.case.transmission_switching import taken_out
from hpc_cep.case.tree import Scenarios, has_branches, information
from hpc_cep.case.years import RETIREMENT, TABLE_OF, all_standing, service, years


@dataclass(frozen=True)
class _Varying:
    """A column that differs by scenario, and the rows of it that count, by year."""

    table: str
    column: str
    counts: Flags
    effect: Floats | None = None
    """For a column by year of entry, what it decides: by scenario, year, vintage and row."""

    def values(self, case: Case, scenario: int, year: int) -> Floats:
        """Return the values in a scenario and year, by step and row, with 0 where none counts."""
        if self.effect is not None:
            values = self.effect[scenario, year]
        elif self.column == "out_in":
            values = 1.0 * case.derived(taken_out)[[scenario]]
        else:
            steps = case.derived(years).steps[year]
            values = case.series(self.table, self.column, scenario, steps)
        return np.where(self.counts[year], np.nan_to_num(values, nan=np.inf), 0.0) + 0.0


def same_history(case: Case) -> Ints:
    """Return, by year and scenario, the first scenario whose data are the same up to that year."""
    columns, scenarios = case.derived(_varying), range(case.count("scenarios"))
    digests, found = [hashlib.sha256() for _ in scenarios], []
    for year in range(len(case.derived(years))):
        first: dict[bytes, int] = {}
        for scenario, digest in enumerate(digests):
            for own in columns:
                digest.update(own.values(case, scenario, year).tobytes())
        found.append([first.setdefault(own.digest(), s) for s, own in enumerate(digests)])
    return np.array(found)


def revealing_data(case: Case) -> Iterator[str]:
    """Yield a message for each branch whose data tell it apart before its `known_year`.

    Scenarios may differ without giving a branch away, as weather does, if every branch has the
    same ones. So a branch is revealed if its set of histories is not that of its first sibling.
    """
    nodes, number = case.derived(information).nodes, case.derived(years).number
    eldest: dict[int, Scenarios] = {}
    for node in sorted(nodes[1:], key=lambda own: own.scenarios) if has_branches(case) else ():
        other = eldest.setdefault(node.parent, node.scenarios)
        for year in np.flatnonzero(number < node.year).tolist() if node.year < np.inf else ():
            history = case.derived(same_history)[year]
            if odd := _without_twin(history, node.scenarios, other):
                yield _revelation(case, *odd, year, node.year)
                break


def _without_twin(history: Ints, one: Scenarios, other: Scenarios) -> tuple[int, Scenarios] | None:
    """Return a scenario whose history only one of two branches has, with the other branch."""
    for own, rest in ((one, other), (other, one)):
        if lone := [s for s in own if history[s] not in history[list(rest)]]:
            return lone[0], rest
    return None


def _revelation(case: Case, scenario: int, others: Scenarios, year: int, known: float) -> str:
    """Name the first cell in which a scenario differs, in a year, from the closest of `others`."""
    before = case.derived(same_history)[year - 1] if year else np.zeros(case.count("scenarios"))

    def differences(other: int) -> list[tuple[_Varying, int]]:
        return [
            (own, row)
            for own in case.derived(_varying)
            for apart in [own.values(case, scenario, year) != own.values(case, other, year)]
            for row in np.flatnonzero(apart.any(axis=0)).tolist()
        ]

    cells = {s: differences(s) for s in others if before[s] == before[scenario]}
    other = min(cells, key=lambda s: len(cells[s]))
    (own, row), names = cells[other][0], case.names("scenarios")
    return (
        f"{place(case, own.table, row, own.column)}: it differs between the scenarios "
        f"'{names[scenario]}' and '{names[other]}'{case.derived(years).within(year)}, which would "
        f"reveal the branch before its known_year, {known:.0f}. The plan does not use that"
    )


def _varying(case: Case) -> list[_Varying]:
    """Return the columns that may differ by scenario."""
    by_scenario = {name for name, own in sources(case.profiles).items() if own.shape[0] > 1}
    every_year = np.ones((len(case.derived(years)), 1), bool)
    found = [_Varying("lines", "out_in", every_year)] * bool(case.derived(taken_out).any())
    for table in TABLES.values():
        for column in (column for column in table.columns if column.kind == "series"):
            cells = case.column(table.name, column.name)
            if any(isinstance(cell, Formula) and cell.profiles & by_scenario for cell in cells):
                counts = every_year & _may_matter(case, table.name, column)
                effect = _effect(case, table.name, column) if column.by_entry else None
                found.append(_Varying(table.name, column.name, counts, effect))
    return found


def _effect(case: Case, table: str, column: Column) -> Floats:
    """Return what a column by year of entry decides, by scenario, year, vintage and row.

    A cost shows in the year in which it could be incurred, and the end of a credit when it comes.
    """
    kinds = [kind for kind, own in TABLE_OF.items() if own == table and kind != RETIREMENT]
    if not kinds:  # a corridor's costs are in its circuits
        return np.zeros((case.count("scenarios"), len(case.derived(years)), 1, 1))
    serves = np.any([service(case, kind) for kind in kinds], axis=0)
    if column.name == "tax_credit_years":
        earns = tax_credit(case, table, PRODUCTION_CREDIT)[:, None] > 0
        share = credited_share(case, np.arange(case.count(table))) * earns
        return np.asarray(share.swapaxes(2, 3) * serves.T)
    if column.name == "tax_credit_last_year":
        values = 1.0 * credits_have_ended(case, table)
    else:
        values = (tax_credit if column.name.endswith("credit") else at_entry)(
            case, table, column.name
        )
    return np.where(serves.any(axis=2), values, 0.0).swapaxes(1, 2)[:, :, None]


def _may_matter(case: Case, table: str, column: Column) -> Flags:
    """Flag, by year and row, where a column may have an effect, since its asset may be there."""
    if table == "large_loads":
        return present(case)
    always = column.by_entry or column.may_have_gaps or column.name == "inflow_mw"
    if always or table not in EXPANDABLE:
        return np.ones(1, bool)
    own = EXPANDABLE[table]
    exists = case.column(table, own.existing) > 0
    for name in {"energy_mwh", "initial_mwh"} & TABLES[table].by_name.keys():
        exists = exists | (case.column(table, name) != 0)
    stands = case.derived(all_standing)[table] > 0
    return np.asarray(stands & exists | service(case, own.kind).any(axis=1).T)
