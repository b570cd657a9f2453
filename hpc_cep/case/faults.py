"""Where in the user's files a check has failed."""

from collections.abc import Iterator

import numpy as np

from hpc_cep.arrays import Flags
from hpc_cep.case.case import Case
from hpc_cep.case.origin import cell_place, in_users_words

Faults = Iterator[str]


def place(case: Case, table: str, row: int, column: str) -> str:
    return cell_place(case.column(table, "origin")[row], column)


def where(case: Case, table: str, column: str, wrong: Flags, cause: str) -> Faults:
    for row in np.flatnonzero(wrong).tolist():
        said = in_users_words(case.column(table, "origin")[row], cause)
        yield f"{place(case, table, row, column)}: {said}"
