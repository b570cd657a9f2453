"""The compiled loop that finds the most violated of very many rows, in several steps at once."""

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.solvers.barrier.compiled import SparseRows, compiled
from hpc_cep.solvers.clock import count_work


def tightest_rows(
    rows: SparseRows, most: Floats, group_start: Ints, values: Floats, depth: int
) -> tuple[Ints, Floats]:
    """Return the `depth` rows of each group with the largest `rows @ values − most`, and that.

    A group is a run of rows, and `values` has a column for each step. Both results are by group,
    then from the tightest row down, then by step. A group that has too few rows is filled with −∞.
    """
    shape = len(group_start) - 1, depth, values.shape[1]
    found, excess = np.zeros(shape, np.int64), np.full(shape, -np.inf)
    count_work(len(rows.value) * (2e-9 + 3e-10 * values.shape[1]))
    _insert_rows(rows, most, group_start, np.ascontiguousarray(values), found, excess)
    return found, excess


@compiled
def _insert_rows(
    rows: SparseRows, most: Floats, group_start: Ints, values: Floats, found: Ints, excess: Floats
) -> None:
    """Evaluate every row in every step, and insert it among its group's tightest if it is one."""
    last, steps = found.shape[1] - 1, values.shape[1]
    activity = np.empty(steps)
    for group in range(len(group_start) - 1):
        for row in range(group_start[group], group_start[group + 1]):
            for t in range(steps):
                activity[t] = -most[row]
            for p in range(rows.start[row], rows.start[row + 1]):
                entry, column = rows.value[p], rows.column[p]
                for t in range(steps):
                    activity[t] += entry * values[column, t]
            for t in range(steps):
                if activity[t] > excess[group, last, t]:
                    place = last
                    while place and activity[t] > excess[group, place - 1, t]:
                        excess[group, place, t] = excess[group, place - 1, t]
                        found[group, place, t] = found[group, place - 1, t]
                        place -= 1
                    excess[group, place, t], found[group, place, t] = activity[t], row
