"""The user's own limits, with their terms looked up."""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.years import by_year


@dataclass(frozen=True)
class Term:
    """Row `number` of `limit_terms`, which is about `row` of `table`."""

    number: int
    quantity: str
    table: str
    row: int


@dataclass(frozen=True)
class Side:
    """`sign * sum ≤ bound`, in one `year`, by scenario."""

    limit: str
    year: int
    sign: int
    bound: Floats
    terms: list[Term]

    @property
    def of_capacity(self) -> bool:
        return self.terms[0].quantity == "capacity"


def sides(case: Case) -> list[Side]:
    terms: dict[str, list[Term]] = {name: [] for name in case.names("limits")}
    tables = set(case.column("limit_terms", "table"))
    row_of = {table: {name: row for row, name in enumerate(case.names(table))} for table in tables}
    for number, t in enumerate(case.tables["limit_terms"].itertuples()):
        terms[t.limit].append(Term(number, t.quantity, t.table, row_of[t.table][t.name]))
    return [
        Side(name, year, sign, sign * bound, terms[name])
        for sign, column in ((1, "at_most"), (-1, "at_least"))
        for year, bounds in enumerate(by_year(case, "limits", column))
        for name, bound in zip(terms, bounds.T, strict=True)
        if not np.isnan(bound).any()
    ]
