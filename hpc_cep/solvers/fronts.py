"""One piece's part in a multifrontal solve of `(diagonal + coupling + Aᵀ D A) z = rhs`.

Matrices and right-hand sides are sums over the pieces, and solutions are the same on all of them.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.solvers import threads
from hpc_cep.solvers.clock import count_work
from hpc_cep.solvers.dissection import FAN_OUT, Piece
from hpc_cep.solvers.duplicates import without_duplicates

EVERYONE = -1


class Peers(Protocol):
    """The pieces of one master, all of which make the same calls in the same order."""

    def total(self, values: Floats, level: int = EVERYONE) -> Floats:
        """Return the sum over the pieces that share a node of this level with the caller."""

    def sums_and_maxima(self, added: Floats, compared: Floats) -> tuple[Floats, Floats]:
        """Return the sums of some values over all pieces, and the maxima of others, at once."""


class Alone:
    """The `Peers` of a piece that is the only one."""

    def total(self, values: Floats, level: int = EVERYONE) -> Floats:
        return values

    def sums_and_maxima(self, added: Floats, compared: Floats) -> tuple[Floats, Floats]:
        return added, compared


class SharedColumns:
    """Some of a piece's columns, whose values are summed among just the pieces that hold them."""

    def __init__(self, piece: Piece, positions: Ints, peers: Peers) -> None:
        """Take the columns at these `positions`, which all pieces must list in the same order."""
        level = np.zeros(len(piece.columns), int)
        level[len(level) - piece.border :] = EVERYONE
        for node in piece.nodes:
            level[node.columns[: node.gone]] = node.level
        level, self._peers = level[positions], peers
        shared = np.unique(level[level != 0]).tolist()
        self._by_level = [(own, np.flatnonzero(level == own)) for own in shared]

    def total(self, values: Floats) -> Floats:
        """Return, for each of the columns, the sum of its `values` over the pieces."""
        total = values.copy()
        for level, at in self._by_level:
            total[at] = self._peers.total(values[at], level)
        return total


class Fronts:
    """One rank's frontal matrices in the multifrontal solve of the master's Newton system.

    The constraint matrix `A` has each leaf's dense cuts, then the sparse rows. A node's front has a
    row for each of its columns, and entries for those and for the border: the root's plan.
    """

    def __init__(self, piece: Piece, peers: Peers) -> None:
        """Lay out all fronts in one `buffer`, and work out where rows and children add to them."""
        self._piece, self._peers, self._size = piece, peers, len(piece.columns)
        self._border = slice(self._size - piece.border, self._size)
        border = np.arange(self._size)[self._border]
        self._wide = [np.r_[node.columns, border] for node in piece.nodes]
        self.leaves = leaves = self._wide[: piece.leaf_of_block[-1] + 1]
        """Each leaf's columns, and then the border's."""
        self._cuts: list[Floats] = [np.empty((0, len(columns))) for columns in leaves]
        self._copy_of: list[Ints | None] = [None] * len(leaves)
        """For a leaf whose cuts are held without duplicate columns, where each column is held."""
        self._ends = np.zeros(len(leaves) + 1, int)
        keys = np.concatenate([leaf * self._size + columns for leaf, columns in enumerate(leaves)])
        order = np.argsort(keys)
        self._keys = keys[order]
        self._places = np.concatenate([np.arange(len(columns)) for columns in leaves])[order]

        shapes = [(len(n.columns), len(w)) for n, w in zip(piece.nodes, self._wide, strict=True)]
        shapes.append((piece.border, piece.border))
        self._starts = np.cumsum([0, *(rows * columns for rows, columns in shapes)])
        self.buffer = np.empty(self._starts[-1])
        *self._fronts, self._corner = (
            self.buffer[slice(*ends)].reshape(shape)
            for ends, shape in zip(pairwise(self._starts), shapes, strict=True)
        )
        self._into = [self._parent_slots(number) for number in range(len(piece.nodes))]
        self._groups = self._dense_groups()
        self._slots, self._products, self._constants = self._sparse_entries()
        self._transposed = piece.rows.T
        self._factors: list[tuple[Any, Floats]] = []

    def set_cuts(self, cuts: list[Floats]) -> None:
        self._ends = np.cumsum([0, *map(len, cuts)])
        for leaf, held in enumerate(cuts):
            self._cuts[leaf], self._copy_of[leaf] = without_duplicates(held)

    def place(self, leaf: Ints | int, column: Ints) -> Ints:
        """Return each column's position among those of its leaf."""
        return self._places[np.searchsorted(self._keys, leaf * self._size + column)]

    def times(self, z: Floats) -> Floats:
        """Return `A @ z`: the activities of the cuts, then of the sparse rows."""
        parts = [
            held @ (z[wide] if copy_of is None else np.bincount(copy_of, z[wide]))
            for held, wide, copy_of in zip(self._cuts, self.leaves, self._copy_of, strict=True)
        ]
        return np.concatenate([*parts, self._piece.rows @ z])

    def transposed_times(self, y: Floats) -> Floats:
        total = self._transposed @ y[self._ends[-1] :]
        for leaf, own in enumerate(self._cut_slices()):
            pull, copy_of = self._cuts[leaf].T @ y[own], self._copy_of[leaf]
            total[self.leaves[leaf]] += pull if copy_of is None else pull[copy_of]
        return total

    def addresses(self, leaf: int, columns: Ints) -> tuple[Ints, Ints, Ints]:
        """Return where in `buffer` to add a symmetric matrix over some of a leaf's columns.

        Entry (a, b) goes to `row_start[a] + place[b]`, and is not stored if `place[b] < shift[a]`.
        """
        place, (height, width) = self.place(leaf, columns), self._fronts[leaf].shape
        in_corner = self._starts[-2] + (place - height) * self._piece.border - height
        row_start = np.where(place < height, self._starts[leaf] + place * width, in_corner)
        return row_start, place, np.where(place < height, 0, height)

    def factorise(self, diagonal: Floats) -> None:
        """Factorise what has been assembled, with this added to its diagonal."""
        with threads.dense_algebra(self._widest):
            self._eliminate(diagonal)

    @cached_property
    def _widest(self) -> int:
        return self._piece.border + max((len(own.columns) for own in self._piece.nodes), default=0)

    def _eliminate(self, diagonal: Floats) -> None:
        corner, self._factors = self._corner, []
        self._isolated = diagonal[: self._piece.isolated]
        for node, front, into in zip(self._piece.nodes, self._fronts, self._into, strict=True):
            gone, kept = node.gone, len(node.columns) - node.gone
            count_work(1e-4 + front.size * (1e-8 + 1e-10 * gone))
            head = front[:gone]
            head.flat[:: front.shape[1] + 1] += diagonal[node.columns[:gone]]
            if node.level:
                head = self._peers.total(head, node.level)
            factors = _lu_factorise(head[:, :gone])
            solved = _lu_solve(factors, head[:, gone:])
            self._factors.append((factors, solved))
            rest = front[gone:, gone:]
            if self._is_first_of_node(node.level):
                rest = rest - head[:, gone : gone + kept].T @ solved
                corner -= head[:, gone + kept :].T @ solved[:, kept:]
            self.buffer[into] += rest
        corner.flat[:: len(corner) + 1] += diagonal[self._border]
        self._factors.append((_lu_factorise(self._peers.total(corner)), corner))

    @np.errstate(invalid="ignore", over="ignore")
    def solve(self, rhs: Floats) -> Floats:
        """Solve the factorised system, by substitution up the tree and back down.

        Factors that rounding has spoilt give values that are not finite, which callers check for.
        """
        z, steps = rhs.copy(), list(zip(self._piece.nodes, self._wide, self._factors, strict=False))
        z[: len(self._isolated)] /= self._isolated
        for node, wide, (factors, solved) in steps:
            own = z[wide[: node.gone]]
            if node.level:
                own = self._peers.total(own, node.level)
            if self._is_first_of_node(node.level):
                z[wide[node.gone :]] -= solved.T @ own
            z[wide[: node.gone]] = _lu_solve(factors, own)
        z[self._border] = _lu_solve(self._factors[-1][0], self._peers.total(z[self._border]))
        for node, wide, (_, solved) in reversed(steps):
            z[wide[: node.gone]] -= solved @ z[wide[node.gone :]]
        return z

    def _is_first_of_node(self, level: int) -> bool:
        """Return whether this piece is the first of those that share a tree node at this `level`.

        They all compute the same update there, so only the first adds it to the sums.
        """
        return self._piece.number % FAN_OUT**level == 0

    def _cut_slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self._ends.tolist())]

    def assemble(self, weights: Floats) -> None:
        """Fill the fronts with the coupling and `Aᵀ D A`, where `weights` are D."""
        self.buffer[self._starts[len(self._cuts)] :] = 0
        root = np.sqrt(weights[: self._ends[-1], None])
        for leaf, own in enumerate(self._cut_slices()):
            held, front, copy_of = self._cuts[leaf], self._fronts[leaf], self._copy_of[leaf]
            count_work(held.size * (2e-8 + 5e-11 * held.shape[1]))
            scaled = held * root[own]
            if copy_of is None:
                np.matmul(scaled[:, : len(front)].T, scaled, out=front)
                on_border = scaled[:, len(front) :]
                self._corner += on_border.T @ on_border
            else:
                squares = (scaled.T @ scaled).take(copy_of, axis=1)
                squares.take(copy_of[: len(front)], axis=0, out=front, mode="clip")
                self._corner += squares[copy_of[len(front) :], len(front) :]
        weights = weights[self._ends[-1] :]
        self.buffer[self._slots] += self._products @ weights + self._constants
        for rows, held, stored, slots in self._groups:
            count_work(held.size * (2e-8 + 5e-11 * held.shape[1]))
            scaled = held * np.sqrt(weights[rows, None])
            self.buffer[slots] += (scaled.T @ scaled)[stored]

    def _dense_groups(self) -> list[tuple[Ints, Floats, Flags, Ints]]:
        """Return each dense group's rows and their matrix, and which products go to which slots."""
        piece, found = self._piece, list[tuple[Ints, Floats, Flags, Ints]]()
        for group in np.unique(piece.group_of_row[piece.group_of_row >= 0]).tolist():
            own = piece.rows[rows := np.flatnonzero(piece.group_of_row == group)]
            columns = np.unique(own.indices)
            row_start, place, shift = self.addresses(piece.leaf_of_row[rows[0]], columns)
            stored = place >= shift[:, None]
            slots = (row_start[:, None] + place)[stored]
            found.append((rows, own[:, columns].toarray(), stored, slots))
        return found

    def _parent_slots(self, number: int) -> Ints:
        """Return where in `buffer` a node's Schur complement is added to its parent's front."""
        node = self._piece.nodes[number]
        rows, width = self._fronts[node.parent].shape
        across = np.r_[node.into, np.arange(rows, width)]
        slots = self._starts[node.parent] + node.into[:, None] * width + across
        return slots.astype(np.int32) if self._starts[-1] < 2**31 else slots

    def _sparse_entries(self) -> tuple[Ints, sparse.csr_array, Floats]:
        """Return the slots of `buffer` that the sparse rows' weights and the coupling add to.

        With them come the matrix that maps the weights to the slots, and the coupling's constants.
        """
        piece = self._piece
        entries = sparse.coo_array(piece.rows.multiply(piece.group_of_row[:, None] < 0))
        entries.eliminate_zeros()
        of_row = sparse.csr_array(
            (np.ones(entries.nnz), (np.arange(entries.nnz), entries.row)),
            shape=(entries.nnz, len(piece.floor)),
        )
        one, other = (of_row @ of_row.T).nonzero()
        row = entries.row[one]
        leaf = np.r_[piece.leaf_of_row[row], piece.leaf_of_coupling]
        down = np.r_[entries.col[one], piece.coupling.row]
        across = np.r_[entries.col[other], piece.coupling.col]
        value = np.r_[entries.data[one] * entries.data[other], piece.coupling.data]
        row = np.r_[row, np.full(piece.coupling.nnz, len(piece.floor))]
        widths, first = np.array([len(wide) for wide in self._wide]), self._border.start
        slot = np.where(
            down < first,
            self._starts[leaf] + self.place(leaf, down) * widths[leaf] + self.place(leaf, across),
            self._starts[-2] + (down - first) * piece.border + across - first,
        )
        stored = (down < first) | (across >= first)
        slots, at = np.unique(slot[stored], return_inverse=True)
        adds = sparse.csr_array(
            (value[stored], (at, row[stored])), shape=(len(slots), len(piece.floor) + 1)
        )
        return slots, adds[:, :-1], adds[:, [-1]].toarray().ravel()


def _lu_factorise(matrix: Floats) -> Any:
    """Return pivoted LU factors, since multipliers among the columns make `matrix` indefinite.

    A pivot that has cancelled to exactly zero is given the size of its rounding error.
    """
    if not len(matrix):
        return None
    factors, order, singular = lapack.dgetrf(matrix)
    if singular:
        at = np.flatnonzero(factors.diagonal() == 0)
        factors[at, at] = np.finfo(float).eps * abs(matrix[:, at]).max(axis=0)
    return factors, order


def _lu_solve(factors: Any, rhs: Floats) -> Floats:
    return lapack.dgetrs(*factors, rhs)[0] if rhs.size else rhs
