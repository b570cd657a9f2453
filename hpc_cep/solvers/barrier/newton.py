"""The optimality conditions of the whole program, and their Newton system, on one rank.

All ranks make the same calls in the same order, and exchange only sums over what they share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise, starmap
from typing import Any

import numpy as np
from scipy.linalg import blas

from hpc_cep.arrays import Floats, Ints
from hpc_cep.solvers import threads
from hpc_cep.solvers.barrier import kernels
from hpc_cep.solvers.barrier.linking import LinkingRows
from hpc_cep.solvers.barrier.stack import Stack
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.fronts import Peers


@dataclass(frozen=True)
class PrimalDual:
    """An iterate, or a step from one.

    `x` has this rank's blocks' variables, and `y` its linking variables. `slack` and `dual` have
    the blocks' bounds, and `row_dual` their rows; each ends with those of the rank's linking rows.
    """

    x: Floats
    y: Floats
    slack: Floats
    dual: Floats
    row_dual: Floats

    def arrays(self) -> list[Floats]:
        return [getattr(self, field.name) for field in fields(self)]

    def add(self, step: "PrimalDual", primal: float, dual: float) -> None:
        """Add these multiples of the primal and of the dual part of `step`."""
        factors = primal, primal, primal, dual, dual
        for own, change, factor in zip(self.arrays(), step.arrays(), factors, strict=True):
            if factor and len(own):
                blas.daxpy(change, own, a=factor)

    def zeros_like(self) -> "PrimalDual":
        return PrimalDual(*(np.zeros(len(array)) for array in self.arrays()))

    def copy(self) -> "PrimalDual":
        return PrimalDual(*(array.copy() for array in self.arrays()))


@dataclass(frozen=True)
class Residuals:
    """How far an iterate is from meeting `rows` and `bounds`, and from stationarity in x and y.

    The gradient in y is a sum over the ranks, of which `y` is this rank's term.
    """

    rows: Floats
    bounds: Floats
    x: Floats
    y: Floats


@dataclass(frozen=True)
class Segment:
    """A stack, and where its `variables`, `bounds`, `rows` and `links` are in a rank's arrays."""

    stack: Stack
    variables: slice
    bounds: slice
    rows: slice
    links: Ints

    def copies(self, y: Floats) -> Floats:
        """Return the blocks' copies of the rank's linking variables y."""
        stack = self.stack
        return np.bincount(stack.copy_of, y[self.links], len(stack.link_cost)).astype(float)


class NewtonSystem:
    """One rank's part of the Newton system: its stacks of blocks, and the linking rows.

    `sides` and `equations` are where the linking rows stand among the bounds and the rows. A sum
    over the ranks takes the `counted` bounds, which are all but any that every rank has.
    """

    def __init__(self, stacks: Sequence[Stack], linking: LinkingRows, peers: Peers) -> None:
        self.linking, self.peers, self.is_first = linking, peers, not linking.part.piece.number
        self._dual_regularisation = 0.0
        self.lay_out(stacks)

    def lay_out(self, stacks: Sequence[Stack]) -> None:
        """Make these the system's stacks. Any that replace others must have the same links."""
        linking = self.linking
        self.segments, columns, rows = list[Segment](), 0, 0
        for stack in stacks:
            ends = columns + len(stack.cost), rows + len(stack.rhs)
            variables, bounds = slice(columns, ends[0]), slice(2 * columns, 2 * ends[0])
            links = np.searchsorted(linking.part.columns, stack.links)
            self.segments.append(Segment(stack, variables, bounds, slice(rows, ends[1]), links))
            columns, rows = ends
        self.variables = columns
        self.sides = slice(2 * columns, 2 * columns + len(linking.side))
        self.equations = slice(rows, rows + len(linking.equations))
        self.counted = slice(self.sides.stop)
        self._links = np.concatenate([own.links for own in self.segments])
        piece, leaves = linking.part.piece, iter(linking.part.piece.leaf_of_block.tolist())
        self._addresses = [
            [
                (
                    stack.copy_of[own] - first,
                    *linking.fronts.addresses(next(leaves), piece.position(stack.links[own])),
                )
                for own, first in zip(
                    starmap(slice, pairwise(stack.link_start)), stack.copy_start, strict=False
                )
            ]
            for stack in stacks
        ]
        self.weight = np.empty(self.sides.stop)

    def zeros(self) -> PrimalDual:
        sizes = self.variables, self.linking.width, *[self.sides.stop] * 2, self.equations.stop
        return PrimalDual(*map(np.zeros, sizes))

    def sums(self, *own: Any) -> Floats:
        """Return the sum of each of these values over all ranks."""
        return self.sums_and_maxima(own, ())[0]

    def maxima(self, *own: float) -> Floats:
        """Return the maximum of each of these values over all ranks."""
        return self.sums_and_maxima((), own)[1]

    def sums_and_maxima(
        self, added: Sequence[Any], compared: Sequence[Any]
    ) -> tuple[Floats, Floats]:
        """Return the sums of some values over all ranks, and the maxima of others, at once."""
        return self.peers.sums_and_maxima(np.array(added, float), np.array(compared, float))

    def solves_per_factorisation(self) -> float:
        """Estimate how many solves take as long as one factorisation of all ranks' blocks."""
        stacks = [own.stack for own in self.segments]
        work = self.sums(
            sum(s.factorisation_work for s in stacks), sum(s.solve_work for s in stacks)
        )
        return float(work[0] / work[1])

    def by_link(self, by_stack: list[Floats]) -> Floats:
        """Give each of the blocks' links the value that is on its copy."""
        pairs = zip(by_stack, self.segments, strict=True)
        return np.concatenate([values[own.stack.copy_of] for values, own in pairs])

    def onto_links(self, by_stack: list[Floats]) -> Floats:
        """Sum values on the blocks' copies of the linking variables into one for each variable."""
        return np.bincount(self._links, self.by_link(by_stack), self.linking.width).astype(float)

    def primal_residuals(self, point: PrimalDual, out: Residuals) -> None:
        linking = self.linking
        for own in self.segments:
            x, links, bounds = point.x[own.variables], own.copies(point.y), own.bounds
            own.stack.row_residual(x, links, out.rows[own.rows])
            kernels.bound_activity(own.stack.moving, x, links, out.bounds[bounds])
            kernels.bound_residual(
                out.bounds[bounds], own.stack.floor, point.slack[bounds], self.weight[bounds]
            )
        activity = linking.activity(point.y)
        out.rows[self.equations] = linking.rhs - activity[linking.equations]
        sides = linking.sign * activity[linking.side]
        out.bounds[self.sides] = sides - linking.floor - point.slack[self.sides]

    def dual_residuals(self, point: PrimalDual, out: Residuals) -> None:
        linking, on_links = self.linking, []
        for own in self.segments:
            stack, x, gradient = own.stack, point.x[own.variables], out.x[own.variables]
            lower, upper = point.dual[own.bounds].reshape(2, -1)
            kernels.gradient(stack.cost, stack.curvature, x, lower, upper, gradient)
            on_links.append(stack.link_cost.copy())
            stack.subtract_row_duals(point.row_dual[own.rows], gradient, on_links[-1])
            stack.add_bound_duals(lower, upper, on_links[-1])
        duals = linking.sign * point.dual[self.sides], point.row_dual[self.equations]
        on_rows = linking.gradient(point.y) - linking.transposed_times(linking.by_activity(*duals))
        out.y[:] = self.onto_links(on_links) + on_rows
        out.y[linking.fixed] = 0

    def zero_residuals(self) -> Residuals:
        sizes = self.equations.stop, self.sides.stop, self.variables, self.linking.width
        return Residuals(*map(np.zeros, sizes))

    def factorise(
        self, primal_regularisation: float, dual_regularisation: float, deadline: Deadline
    ) -> bool:
        """Factorise at the present weights, and return whether all ranks met the deadline."""
        regularisation = primal_regularisation, dual_regularisation
        self._dual_regularisation, linking = dual_regularisation, self.linking
        linking.assemble(self.weight[self.sides], *regularisation)
        # Alone, a stack yields its complements one by one. A thread must work out all at once.
        collected = iter if threads.count() == 1 else list
        by_stack = threads.mapped(
            lambda own: collected(own.stack.factorise(self.weight[own.bounds], *regularisation)),
            self.segments,
        )
        for complements, addresses in zip(by_stack, self._addresses, strict=True):
            if late := deadline.passed():
                break
            for schur, address in zip(complements, addresses, strict=True):
                kernels.add_to_fronts(schur, *address, linking.fronts.buffer)
        del by_stack  # which waits for any thread that is still at work
        if self.maxima(late)[0]:
            return False
        linking.factorise()
        return True

    def solve(self, residuals: Residuals, pull: Floats, step: PrimalDual) -> None:
        """Solve the factorised Newton system, and write the `step` that removes the `residuals`.

        `pull` is each bound's complementarity right side: its dual's step if its activity stays.
        """
        linking, sides, equations = self.linking, self.sides, self.equations

        def condense(own: Segment) -> Floats:
            return own.stack.condense(
                pull[own.bounds],
                residuals.x[own.variables],
                residuals.rows[own.rows],
                x=step.x[own.variables],
                row_dual=step.row_dual[own.rows],
            )

        def expand(own: Segment) -> None:
            own.stack.expand(
                own.copies(step.y),
                x=step.x[own.variables],
                row_dual=step.row_dual[own.rows],
                activity=step.slack[own.bounds],
            )
            complete(own.bounds)

        def complete(at: slice) -> None:
            steps = step.slack[at], step.dual[at]
            kernels.complete(self.weight[at], residuals.bounds[at], pull[at], *steps)

        on_links = list(threads.mapped(condense, self.segments))
        shortfall, regularisation = residuals.rows[equations], self._dual_regularisation
        pulls = linking.by_activity(linking.sign * pull[sides], shortfall / regularisation)
        activity = linking.solve(self.onto_links(on_links) - residuals.y, pulls)
        step.y[:] = activity[linking.height :]
        step.row_dual[equations] = (shortfall - activity[linking.equations]) / regularisation
        step.slack[sides] = linking.sign * activity[linking.side]
        list(threads.mapped(expand, self.segments))
        complete(sides)
