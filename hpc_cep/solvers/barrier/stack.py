"""The part that some consecutive blocks play in the Newton system.

With E the blocks' rows, D the diagonal Hessian and T how the variables follow their moving bounds,
the change in the rows' duals solves `E D⁻¹ Eᵀ Δλ = h − K Δv`, where `K = coupling + E T`. So a
capacity limit costs no row of the normal equations.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.solvers.barrier import cholesky, kernels
from hpc_cep.solvers.barrier.compiled import SparseRows, indices, sparse_rows
from hpc_cep.solvers.barrier.kernels import MovingBounds, Triplets
from hpc_cep.solvers.barrier.presolve import PresolvedForm
from hpc_cep.solvers.clock import count_work


class Stack:
    """The standard form of some blocks, laid out for the kernels, with its factorisation.

    A bound's slack is its activity less its `floor`. The `*_start` arrays say where each block's
    variables, rows, links and copies of links begin. Equal links share one copy, as their sum, and
    all the values on links that the methods take and return are by copy.
    """

    def __init__(self, form: PresolvedForm, orderings: cholesky.Orderings) -> None:
        """Factorise the blocks' normal equations symbolically, and lay out the kernels' arrays.

        This puts the rows of `form` in elimination order, in place. `orderings` caches the orders.
        """
        edges = np.arange(len(form.offset) + 1)
        self.column_start, self.row_start, self.link_start, self.copy_start = (
            np.searchsorted(block, edges)
            for block in (form.column_block, form.row_block, form.link_block, form.copy_block)
        )
        order, self._factor = cholesky.analyse(form.matrix, self.row_start, orderings)
        form.keep_rows(order)
        self.cost, self.curvature, self.offset = form.cost, 2 * form.quadratic, form.offset
        self.links, self.link_cost, self.rhs = form.links, form.link_cost, form.rhs
        self.copy_of = form.copy_of
        self.floor, self.contradiction = np.r_[form.lower, -form.upper], form.contradiction
        self.is_curved = bool(self.curvature.any())
        self._rows = sparse_rows(form.matrix)
        self._columns = sparse_rows(sparse.csr_array(form.matrix.T))
        variable = np.repeat(np.arange(len(self.cost)), np.diff(self._columns.start))
        self.matrix = Triplets(self._columns.column, indices(variable), self._columns.value)
        self.dual_range = self._dual_range(form)
        """The least and the greatest dual of each row that its slack allows."""
        coupling = form.coupling.tocoo()
        self.coupling = Triplets(indices(coupling.row), indices(coupling.col), coupling.data)
        both = sparse.csr_array(form.on_lower + 1j * form.on_upper)
        both.sort_indices()
        moves = both.tocoo()
        self.moving = MovingBounds(
            indices(moves.row), indices(moves.col), moves.data.real.copy(), moves.data.imag.copy()
        )
        narrows = np.unique(moves.row[moves.data.imag < moves.data.real])
        self.narrowing: Ints = narrows[np.isfinite(form.upper - form.lower)[narrows]]
        """The variables whose range shrinks as one of the links grows."""
        self._moving_start = np.searchsorted(moves.row, self.column_start).tolist()
        self._lay_out_border(form)
        self._scaling = np.empty(len(self.cost))
        fill = np.diff(self._factor.column_start).astype(float)
        dense = self._dense_rows @ np.diff(self.copy_start) ** 2.0
        self.factorisation_work = 1e-9 * (fill @ fill) + 5e-11 * dense
        self.solve_work = 2e-4 + 1e-8 * (form.matrix.nnz + fill.sum() + 2 * len(self.cost))
        count_work(0.01 + 1e-6 * form.matrix.nnz)  # for the presolve and the ordering

    def _dual_range(self, form: PresolvedForm) -> Floats:
        """Return the signs of the duals that variables without cost, in one row alone, imply."""
        row, column, value = self.matrix
        alone = (np.diff(self._columns.start) == 1) & (self.cost == 0) & (self.curvature == 0)
        limits = np.outer([-np.inf, np.inf], np.ones(len(self.rhs)))
        for sign, bound in ((1, form.upper), (-1, form.lower)):
            at = (alone & np.isinf(bound))[column]
            limits[1 * (sign * value[at] > 0), row[at]] = 0
        return limits

    def _lay_out_border(self, form: PresolvedForm) -> None:
        """Lay out K, the linking variables' columns in the normal equations, and L⁻¹ K's pattern.

        K holds the coupling entries and the effect of the moving bounds. Each entry is `_factors`
        times one of `_follows`, whose last stays 1.
        """
        count = len(self.moving.link)
        through = sparse.csc_array(form.matrix)[:, self.moving.variable.astype(int)].tocoo()
        row = np.r_[through.row, self.coupling.row]
        order = np.argsort(row, kind="stable")
        row, link = row[order], np.r_[self.moving.link[through.col], self.coupling.column][order]
        self._source = indices(np.r_[through.col, np.full(len(self.coupling.row), count)][order])
        self._factors = np.r_[through.data, self.coupling.value][order]
        self._follows = np.ones(count + 1)
        self._k = Triplets(indices(row), indices(link), np.empty(len(row)))
        self._k_by_block = SparseRows(
            indices(np.searchsorted(row, np.arange(len(self.rhs) + 1))),
            indices(link - self.copy_start[form.copy_block[link]]),
            self._k.value,
        )
        widths = np.diff(self.copy_start)
        self._border = cholesky.border_pattern(self._factor, self._k_by_block, widths)
        self._dense_rows = block_sums(self._border.dense_row >= 0, self.row_start).astype(int)

    def objective(self, x: Floats, links: Floats) -> float:
        squares = (self.curvature * x) @ x / 2 if self.is_curved else 0.0
        return float(self.offset.sum() + self.link_cost @ links + self.cost @ x + squares)

    def row_residual(self, x: Floats, links: Floats, residual: Floats) -> None:
        """Write `rhs − matrix @ x − coupling @ links` into `residual`."""
        residual[:] = self.rhs
        kernels.add_product(*self.matrix, -1.0, x, residual)
        kernels.add_product(*self.coupling, -1.0, links, residual)

    def subtract_row_duals(self, row_dual: Floats, gradient: Floats, on_links: Floats) -> None:
        """Subtract the rows, weighted by their duals, from the gradients of x and of the links."""
        for (row, column, value), total in ((self.matrix, gradient), (self.coupling, on_links)):
            kernels.add_product(column, row, value, -1.0, row_dual, total)

    def add_bound_duals(self, lower_dual: Floats, upper_dual: Floats, on_links: Floats) -> None:
        """Add to the links' gradient the duals of the bounds that they move."""
        own = self.moving
        kernels.add_product(own.link, own.variable, own.lower, 1.0, lower_dual, on_links)
        kernels.add_product(own.link, own.variable, own.upper, -1.0, upper_dual, on_links)

    def factorise(self, weight: Floats, primal: float, dual: float) -> Iterator[Floats]:
        """Factorise with `primal` and `dual` regularisation; yield each block's Schur complement.

        Only the lower triangle of each is filled.
        """
        count_work(self.factorisation_work + self.solve_work)
        factor, moving, scaling = self._factor, self.moving, self._scaling
        curvature, border = self.curvature, self._border
        kernels.scale(moving, weight, curvature, primal, scaling, self._follows)
        np.multiply(self._factors, self._follows[self._source], out=self._k.value)
        size = np.diff(factor.column_start[self.row_start]).max()
        scratch = SparseRows(
            np.empty(len(self.rhs), np.uint32), np.empty(size, np.uint32), np.empty(size)
        )
        work = np.zeros(len(self.rhs))
        cholesky.factorise(factor, self._rows, self._columns, scaling, dual, work, scratch)
        sparse_values = np.empty(np.diff(border.start[self.row_start]).max())
        room = np.empty(((self._dense_rows + 1) * np.diff(self.copy_start)).max())
        for block, (first, last) in enumerate(pairwise(self.copy_start.tolist())):
            width, height = last - first, int(self._dense_rows[block])
            schur, dense = np.zeros((width, width)), room[: (height + 1) * width]
            dense = dense.reshape(height + 1, width)
            own = self._moving_start[block], self._moving_start[block + 1]
            kernels.bound_hessian(moving, *own, first, weight, curvature, primal, scaling, schur)
            cholesky.eliminate(factor, block, self._k_by_block, border, sparse_values, dense, schur)
            if width and height:
                blas.dsyrk(1.0, dense[:-1].T, beta=1.0, c=schur.T, overwrite_c=True)
            yield schur

    def condense(
        self, pull: Floats, dual_residual: Floats, row_residual: Floats, x: Floats, row_dual: Floats
    ) -> Floats:
        """Eliminate the blocks from a Newton right side, and return its part on the links.

        `pull` is the bounds' right side. Partial steps are left in `x` and `row_dual` for `expand`.
        """
        count_work(self.solve_work)
        on_links = np.zeros(len(self.link_cost))
        moving, scaling = self.moving, self._scaling
        kernels.condense(moving, self._follows, scaling, pull, dual_residual, x, on_links)
        row_dual[:] = row_residual
        kernels.add_product(*self.matrix, -1.0, x, row_dual)
        if len(on_links):
            solved, k = row_dual.copy(), self._k
            cholesky.solve(self._factor, solved)
            kernels.add_product(k.column, k.row, k.value, 1.0, solved, on_links)
        return on_links

    def expand(self, links: Floats, x: Floats, row_dual: Floats, activity: Floats) -> None:
        """Finish the Newton steps that `condense` began, given the step of the `links`."""
        own = self.moving
        kernels.add_product(*self._k, -1.0, links, row_dual)
        cholesky.solve(self._factor, row_dual)
        kernels.expand(self._columns, self._scaling, row_dual, x)
        kernels.add_product(own.variable, own.link, self._follows[:-1], 1.0, links, x)
        kernels.bound_activity(own, x, links, activity)


def block_sums(values: Floats | Flags, starts: Ints) -> Floats:
    """Return the sum of each block's values, where a block may have none."""
    sums, filled = np.zeros(len(starts) - 1), np.diff(starts) > 0
    sums[filled] = np.add.reduceat(values, starts[:-1][filled], dtype=float)
    return sums
