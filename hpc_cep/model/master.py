"""Compile the master's own rows and bounds, from Pyomo and from the matrices that bypass it."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from hpc_cep.decomposition.names import JoinedNames
from hpc_cep.decomposition.program import Constraints
from hpc_cep.model.assemble import master_model
from hpc_cep.model.compiler import compile_rows
from hpc_cep.model.component import PricedRow
from hpc_cep.model.layout import Layout

PricedRows = list[tuple[PricedRow, int | None]]
"""Each labelled row on the plan alone, with its number unless it has no variable."""


def compile_master(layout: Layout) -> tuple[Constraints, PricedRows]:
    """Return the master's rows for all scenarios, in the order in which they were added."""
    model, master = master_model(layout)
    rows = compile_rows(model, dict(model.point.items()), layout.width)
    labels, given = [master.labels[row] for row in rows.constraints], master.matrices
    # Pyomo counts its rows from 1, and the compiler may split one or leave it out.
    indices = np.array([row.index() for row in rows.constraints], int)
    ends = np.searchsorted(indices, [before for before, _ in given], "right")
    extra = np.array([0, *accumulate(len(own.upper) for _, own in given)])
    number = (
        np.arange(len(indices)) + extra[np.searchsorted(ends, np.arange(len(indices)), "right")]
    )
    height, compiled = len(indices) + extra[-1], rows.matrix.tocoo()
    sides, entries = np.empty((2, height)), [(number[compiled.row], compiled.col, compiled.data)]
    sides[:, number] = rows.row_lower, rows.row_upper
    names: list[Sequence[str]] = []
    units: list[str] = []
    for k, (start, stop) in enumerate(pairwise([0, *ends.tolist(), len(labels)])):
        names.append([name for name, _ in labels[start:stop]])
        units += [unit for _, unit in labels[start:stop]]
        for _, own in given[k : k + 1]:
            sides[:, len(units) : len(units) + len(own.upper)] = own.lower, own.upper
            entries.append((len(units) + own.entries[0], *own.entries[1:]))
            names.append(own.names)
            units += [own.unit] * len(own.upper)
    row, column, value = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((value, (row, column)), (height, layout.width))
    matrix.eliminate_zeros()
    scenarios = len(master.scenarios)
    counts = len(layout.limits) * scenarios, len(layout.expected), layout.tail.size
    coupling, expectation, tail = np.split(
        np.arange(height - sum(counts), height), np.cumsum(counts[:2])
    )
    constraints = Constraints(
        names=JoinedNames(names),
        units=units,
        matrix=matrix,
        row_lower=sides[0],
        row_upper=sides[1],
        lower=np.maximum(rows.lower, master.lower),
        upper=np.minimum(rows.upper, master.upper),
        coupling_rows=coupling,
        expectation_rows=expectation,
        tail_rows=tail,
    )
    named = {name: at for (name, _), at in zip(labels, number.tolist(), strict=True)}
    return constraints, [(own, named.get(own.name)) for own in master.priced]
