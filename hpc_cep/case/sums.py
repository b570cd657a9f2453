"""The user's own limits, with their terms looked up."""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.years import by_year, years

CAPACITIES = "capacity", "installed"


@dataclass(frozen=True)
class Term:
    """Row `number` of `limit_terms`, which is about `row` of `table`."""

    number: int
    quantity: str
    table: str
    row: int


@dataclass(frozen=True)
class Side:
    """`sign * sum ≤ bound`, over these `years`, by scenario. `name` is for messages."""

    limit: str
    name: str
    years: slice
    sign: int
    bound: Floats
    terms: list[Term]

    @property
    def of_capacity(self) -> bool:
        return self.terms[0].quantity in CAPACITIES


def sides(case: Case) -> list[Side]:
    terms: dict[str, list[Term]] = {name: [] for name in case.names("limits")}
    tables = set(case.column("limit_terms", "table"))
    row_of = {table: {name: row for row, name in enumerate(case.names(table))} for table in tables}
    for number, t in enumerate(case.tables["limit_terms"].itertuples()):
        terms[t.limit].append(Term(number, t.quantity, t.table, row_of[t.table][t.name]))
    found, within, per = [], case.derived(years).within, case.column("limits", "per")
    for sign, column in ((1, "at_most"), (-1, "at_least")):
        for year, bounds in enumerate(by_year(case, "limits", column)):
            for name, bound, yearly in zip(terms, bounds.T, per == "year", strict=True):
                if (yearly or year == 0) and not np.isnan(bound).any():
                    span = slice(year, year + 1) if yearly else slice(None)
                    said = f"limit '{name}'{within(year) * bool(yearly)}"
                    found.append(Side(name, said, span, sign, sign * bound, terms[name]))
    return found


def counted_hours(case: Case, side: Side) -> Floats:
    """What a MW of output in each step adds to the side's sum."""
    own = case.derived(years)
    times = np.zeros(len(own))
    times[side.years] = own.length if side.years == slice(None) else 1.0
    return case.column("steps", "policy_hours") * times[own.of_step]
