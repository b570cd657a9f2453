"""A block's equations, compiled once for all blocks that differ only in time-varying factors."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.repn import generate_standard_repn
from scipy import sparse

from hpc_cep.case.commitment import has_integer_operation
from hpc_cep.decomposition.screened import ScreenedRows
from hpc_cep.decomposition.template import Balances, Equations, Sizes, column_ranges
from hpc_cep.model.assemble import block_model
from hpc_cep.model.compiler import Compiled, compile_rows
from hpc_cep.model.component import BlockData, RowFamily
from hpc_cep.model.network.balance import BALANCES
from hpc_cep.solvers.program import Program


class CompiledEquations:
    """A block's equations as a sparse matrix, with symbolic entries for time-varying factors.

    The `columns` are the operating variables, `width` in all, and then the inputs. Each row is
    labelled with its family, step and member (a row of the family's table). Nothing of the Pyomo
    model is kept but its parameters and the expressions that hold them.
    """

    def __init__(self, data: BlockData) -> None:
        """Compile a block. Raise ValueError on integer variables if the case declares none."""
        with PauseGC():
            self._compile(data)
        if self.integer.any() and not has_integer_operation(data.case):
            raise ValueError("a component has integer variables that `has_integer_operation` omits")

    def of_block(self, data: BlockData) -> Equations:
        """Return the equations with this block's values of the time-varying coefficients."""
        for name, parameters in self._parameters.items():
            values = data.coefficients[name][:, data.varying[name]].ravel().tolist()
            for parameter, value in zip(parameters.values(), values, strict=True):
                parameter.set_value(value)
        fixed, order, matrix = self._fixed, self._order, self._fixed.matrix
        if self._expressions:
            values = list(map(pyo.value, self._expressions))
            varying = sparse.csr_array((values, self._places), matrix.shape)
            matrix = sparse.csr_array(matrix + varying)
        rows = Program(
            cost=np.zeros(matrix.shape[1]),
            matrix=matrix[order],
            row_lower=fixed.row_lower[order],
            row_upper=fixed.row_upper[order],
            lower=fixed.lower,
            upper=fixed.upper,
            integer=self.integer,
            cones=self.cones,
        )
        balances = Balances(BALANCES, data.case.count("buses"), "demand")
        named = self.families, self._labels, self.derived, balances
        return Equations(self.variables, self._inputs, rows, *named, self._screened)

    def _compile(self, data: BlockData) -> None:
        """Build the block's Pyomo model, and keep its matrix, row labels and column ranges."""
        builder = block_model(data)
        self.variables: Sizes = dict(builder.variables)
        self._inputs: Sizes = {name: a.constant.shape for name, a in data.inputs.items()}
        self.columns, self.steps = column_ranges(self.variables | self._inputs), data.steps
        self.derived, self.families = builder.derived, builder.families
        self.width = sum(map(prod, self.variables.values()))
        variables = {
            at.start + step * count + row: variable
            for name, (at, (_, count)) in self.columns.items()
            for (step, row), variable in builder.m.component(name).items()
        }
        self.integer = np.array([variables[at].is_integer() for at in range(self.width)], bool)
        place = {id(v): at for at, v in variables.items() if builder.cones or data.varying}
        self.cones = np.array([[place[id(v)] for v in own] for own in builder.cones], int)
        self.cones = self.cones.reshape(-1, 4)

        width = max(at.stop for at, _ in self.columns.values())
        compiled = compile_rows(builder.m, variables, width)
        number = {name: at for at, name in enumerate(self.families)}
        labels = [
            (number[c.parent_component().local_name], *c.index()) for c in compiled.constraints
        ]
        parts = [np.array(labels, dtype=int).reshape(-1, 3)]
        self._parameters = {name: builder.m.component(f"factor_{name}") for name in data.varying}
        self._expressions: list[Any] = []
        if data.varying:
            compiled = self._without_varying_entries(compiled, place)
        screened = {number[name]: builder.row_families.pop(name) for name in builder.screened}
        self._screened = self._screened_rows(screened)
        for name, row_family in builder.row_families.items():
            compiled = self._with_row_family(compiled, row_family)
            steps, members = np.meshgrid(range(self.steps), row_family.members, indexing="ij")
            parts.append(np.c_[np.full(steps.size, number[name]), steps.ravel(), members.ravel()])
        every = np.concatenate(parts)
        self._order = np.argsort(every[:, 0], kind="stable")
        self._labels = every[self._order]
        self._fixed = replace(compiled, constraints=[])

    def _without_varying_entries(self, compiled: Compiled, place: dict[int, int]) -> Compiled:
        """Return the matrix less its time-varying entries, and keep those for `of_block`."""
        places = []
        for row, constraint in enumerate(compiled.constraints):
            terms = generate_standard_repn(constraint.body, compute_values=False, quadratic=False)
            plain = pyo.is_constant(terms.constant) or pyo.value(terms.constant) == 0
            assert plain, f"{constraint} has a factor with no variable"
            for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True):
                if not pyo.is_constant(coefficient):
                    places.append((row, place[id(variable)]))
                    self._expressions.append(coefficient)
        self._places = tuple(np.array(places, int).reshape(-1, 2).T)
        varies = sparse.csr_array((np.ones(len(places)), self._places), compiled.matrix.shape)
        fixed = sparse.csr_array(compiled.matrix - compiled.matrix * varies)
        return replace(compiled, matrix=fixed)

    def _screened_rows(self, by_number: dict[int, RowFamily]) -> ScreenedRows:
        """Return these families, by their numbers, as one step's rows in the order of members."""
        if not (families := list(by_number.values())):
            return ScreenedRows.none()
        names = [name for name in self.columns if any(name in own.terms for own in families)]
        columns = [
            np.broadcast_to(np.arange(at.start, at.stop).reshape(size), (self.steps, size[1]))
            for at, size in map(self.columns.__getitem__, names)
        ]
        terms = [[own.terms.get(name) for name in names] for own in families]
        family = np.repeat(list(by_number), [len(own.most) for own in families])
        member = np.concatenate([own.members for own in families])
        order, most = np.lexsort((member, family)), np.concatenate([own.most for own in families])
        matrix = sparse.block_array(terms, format="csr")[order]
        matrix.indices, matrix.indptr = (
            at.astype(np.int32) for at in (matrix.indices, matrix.indptr)
        )
        labels = (own[order].astype(np.int32) for own in (family, member))
        return ScreenedRows(matrix, most[order], np.hstack(columns), *labels)

    def _with_row_family(self, compiled: Compiled, row_family: RowFamily) -> Compiled:
        """Return the compiled rows with a matrix family appended, once for each step."""
        count = self.steps * len(row_family.most)
        rows = sparse.csr_array((count, compiled.matrix.shape[1]))
        for name, term in row_family.terms.items():
            at, (steps, _) = self.columns[name]
            each = sparse.eye_array(steps) if steps > 1 else np.ones((self.steps, 1))
            own = sparse.csr_array(sparse.kron(each, term, format="csr"))
            rows += sparse.csr_array((own.data, own.indices + at.start, own.indptr), rows.shape)
        return replace(
            compiled,
            matrix=sparse.vstack([compiled.matrix, rows], format="csr"),
            row_lower=np.r_[compiled.row_lower, np.full(count, -np.inf)],
            row_upper=np.r_[compiled.row_upper, np.tile(row_family.most, self.steps)],
        )


def template_key(data: BlockData) -> tuple[object, ...]:
    """Return a key that is equal for blocks that differ only in time-varying factors."""
    fixed = (
        values[:, ~data.varying[name]] if name in data.varying else values
        for name, values in data.coefficients.items()
    )
    return data.steps, *(np.asarray(values).tobytes() for values in fixed)
