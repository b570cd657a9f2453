"""Compile Pyomo constraints to a sparse matrix, in a column order of our choosing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy.sparse import csr_array

from hpc_cep.arrays import Floats


@dataclass(frozen=True)
class Compiled:
    """A model's rows and bounds in matrix form, with the Pyomo constraint behind each row."""

    matrix: csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    constraints: list[Any]


def compile_rows(model: Any, variables: dict[int, Any], width: int) -> Compiled:
    """Return a Pyomo model's constraints as a matrix over `variables`, which are keyed by column.

    A column with no variable, or with an unused one, stays empty.
    """
    bounds = np.full((width, 2), np.nan)
    bounds[list(variables)] = np.array([v.bounds for v in variables.values()], float).reshape(-1, 2)
    lower = np.nan_to_num(bounds[:, 0], nan=-np.inf, neginf=-np.inf)
    upper = np.nan_to_num(bounds[:, 1], nan=np.inf, posinf=np.inf)
    if next(model.component_data_objects(pyo.Constraint), None) is None:
        return Compiled(csr_array((0, width)), np.empty(0), np.empty(0), lower, upper, [])
    form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    position = {id(variable): at for at, variable in variables.items()}
    columns = np.array([position[id(variable)] for variable in form.columns], dtype=int)
    entries = form.A.tocoo()
    matrix = csr_array(
        (entries.data.astype(float), (entries.row, columns[entries.col])),
        shape=(len(form.rows), width),
    )
    matrix.eliminate_zeros()
    sense, rhs = np.array([int(row[1]) for row in form.rows]), np.array(form.rhs, dtype=float)
    row_lower, row_upper = np.where(sense > 0, -np.inf, rhs), np.where(sense < 0, np.inf, rhs)
    return Compiled(matrix, row_lower, row_upper, lower, upper, [row[0] for row in form.rows])
