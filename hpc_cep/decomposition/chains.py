"""The master with its chains substituted out: variables that only add up others, one by one.

A storage level along a calendar is such a chain. It has a column for each date, which no block
touches and an equation defines. Substituting those leaves the dates' inequalities as dense rows on
a few variables of the representative periods, so no solver has to eliminate a column for each date.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.csgraph import connected_components

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.solvers.dissection import RowGroups
from hpc_cep.solvers.program import Program

_SHORTEST = 8
_Entries = tuple[Floats, Ints, Ints]


@dataclass(frozen=True)
class CondensedMaster:
    """An equivalent master `program`, in which the chains' columns and equations are empty.

    Rows and columns keep their numbers. Any point of it is `completion @ point` in the original.
    """

    program: Program
    completion: sparse.csr_array
    groups: RowGroups
    substituted: int = 0
    """How many columns the chains have."""

    @classmethod
    def of(cls, master: Program, untouched: Flags) -> "CondensedMaster":
        """Substitute the chains among the `untouched` columns that have no cost and no bounds."""
        free = untouched & np.isinf(master.lower) & np.isinf(master.upper) & (master.cost == 0)
        (height, width), by_column = master.matrix.shape, master.matrix.tocsc()
        is_equation, kept = master.row_lower == master.row_upper, np.ones(width)
        entries: list[_Entries] = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        groups, defining = RowGroups(np.full(height, -1), np.zeros(height, bool)), np.zeros(height)
        for number, columns in enumerate(_chains(master.matrix, free)):
            rows = np.unique(by_column[:, columns].indices)
            equations = rows[is_equation[rows]][: len(columns)]
            if (found := _substitution(master, equations, columns)) is not None:
                entries.append(found)
                kept[columns], defining[equations] = 0, 1
                groups.dense[rows[~is_equation[rows]]] = number
                groups.spanning[np.setdiff1d(rows[is_equation[rows]], equations)] = True
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        completion = sparse.csr_array((values, (rows, columns)), (width, width))
        completion = sparse.csr_array(completion + sparse.diags_array(kept))
        if kept.all():
            return cls(master, completion, groups)
        matrix = sparse.csr_array(sparse.diags_array(1 - defining) @ master.matrix @ completion)
        matrix.sort_indices()
        lower, upper = np.where(
            defining, [[-np.inf], [np.inf]], [master.row_lower, master.row_upper]
        )
        program = replace(master, matrix=matrix, row_lower=lower, row_upper=upper)
        return cls(program, completion, groups, int(defining.sum()))


def _substitution(master: Program, equations: Ints, columns: Ints) -> _Entries | None:
    """Solve the `equations` for the `columns`; return the values, rows and columns of the result.

    Return None unless each equation gives one column from the one before it, with no constant.
    """
    rows = master.matrix[equations]
    own, others = rows[:, columns], np.setdiff1d(rows.indices, columns)
    bands = np.array([own.diagonal(), np.append(own.diagonal(-1), 0)[: len(equations)]])
    in_turn = len(equations) == len(columns) and np.count_nonzero(bands) == own.count_nonzero()
    if not (in_turn and bands[0].all()) or master.row_lower[equations].any():
        return None
    solved = solve_banded((1, 0), bands, -rows[:, others].toarray())
    row, column = solved.nonzero()
    return solved[row, column], columns[row], others[column]


def _chains(matrix: sparse.csr_array, candidates: Flags) -> list[Ints]:
    """Return the runs of `candidates` in which only neighbours share a row.

    A run ends wherever no other column is needed on both sides, as between two years. The column
    at that place stays, so that the rows of one year do not come to hold the variables of all.
    """
    columns = np.flatnonzero(candidates)
    if len(columns) < _SHORTEST:
        return []
    pattern = sparse.csr_array(matrix != 0).astype(float)
    own = pattern[:, columns]
    component = connected_components(own.T @ own, directed=False)[1]
    columns = columns[np.argsort(component, kind="stable")]
    inner = _is_inner(pattern, columns, np.sort(component))
    ends = np.flatnonzero(np.diff(np.r_[0, inner, 0])).reshape(-1, 2)
    return [columns[start:stop] for start, stop in ends.tolist() if stop - start >= _SHORTEST]


def _is_inner(pattern: sparse.csr_array, columns: Ints, component: Ints) -> Flags:
    """Flag the `columns` that share rows only with their neighbours, and at which no chain ends."""
    own, count = pattern[:, columns], len(columns)
    one, other = (own.T @ own).nonzero()
    outside = pattern @ sparse.diags_array(1.0 * ~np.isin(np.arange(pattern.shape[1]), columns))
    place, column = (own.T @ outside).nonzero()
    use = np.unique(component[place] * np.int64(pattern.shape[1]) + column, return_inverse=True)[1]
    first, last = np.full(use.max(initial=-1) + 1, count), np.zeros(use.max(initial=-1) + 1, int)
    np.minimum.at(first, use, place)
    np.maximum.at(last, use, place)
    opened, closed = (np.bincount(at[first < last], minlength=count) for at in (first + 1, last))
    inner: Flags = (opened - closed).cumsum() > 0
    inner[one[abs(one - other) > 1]] = False
    return inner
