"""The user's own limits, with their terms looked up."""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case


@dataclass(frozen=True)
class Term:
    """Row `number` of `limit_terms`, which is about `row` of `table`."""

    number: int
    quantity: str
    table: str
    row: int


@dataclass(frozen=True)
class Side:
    """`sign * sum ≤ bound`, by scenario."""

    limit: str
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
    found, scenarios = [], range(case.count("scenarios"))
    for sign, column in ((1, "at_most"), (-1, "at_least")):
        bounds = np.array([case.series("limits", column, s, slice(1))[0] for s in scenarios]).T
        for name, bound in zip(terms, bounds, strict=True):
            if not np.isnan(bound).any():
                found.append(Side(name, sign, sign * bound, terms[name]))
    return found
