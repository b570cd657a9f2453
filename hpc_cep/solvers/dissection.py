"""A master cut into pieces for several ranks, with the order in which to eliminate its columns.

Every cut touches the plan and one block's few linking variables. So neighbouring blocks form a leaf
of an elimination tree, and each column is eliminated at the lowest node that covers all its leaves.
That tree follows the scenario tree, so a front holds the plan of one path and of no other. The plan
of the root, which is the border of every node, comes last.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.solvers.program import Program

FAN_OUT = 8
_LEAF_COLUMNS = 56
_LONGEST_LOCAL_ROW = 16


@dataclass(frozen=True)
class PlanTree:
    """A scenario tree that is numbered in preorder, with the node of each plan column and block.

    The plan is the leading columns, the root's first. The blocks are in the order of their nodes.
    """

    parent: Ints
    of_column: Ints
    of_block: Ints

    @classmethod
    def root_only(cls, border: int, blocks: int) -> "PlanTree":
        """Return the tree of a program whose whole plan, `border` columns, is at the root."""
        return cls(np.array([-1]), np.zeros(border, int), np.zeros(blocks, int))

    @cached_property
    def border(self) -> int:
        """The number of the root's columns."""
        return int(np.count_nonzero(self.of_column == 0))

    @cached_property
    def end(self) -> Ints:
        """For each node, the first one after its subtree."""
        end = np.arange(1, len(self.parent) + 1)
        for node in range(len(end) - 1, 0, -1):
            end[self.parent[node]] = max(end[self.parent[node]], end[node])
        return end

    @cached_property
    def path_columns(self) -> Ints:
        """For each node, the number of columns on its path, without the root's."""
        count = np.bincount(self.of_column[self.border :], minlength=len(self.parent))
        for node in range(1, len(count)):
            count[node] += count[self.parent[node]]
        return count

    def on_paths(self, width: int) -> sparse.csr_array:
        """Return, by block, a 1 for each column on its path but the root's."""
        first, last = np.searchsorted(self.of_block, [self.of_column, self.end[self.of_column]])
        counts = np.where(self.of_column > 0, last - first, 0)
        column = np.repeat(np.arange(len(counts)), counts)
        block = np.arange(len(column)) + (first + counts - counts.cumsum())[column]
        entries = np.ones(len(block)), (block, column)
        return sparse.csr_array(entries, (len(self.of_block), width))

    def leads_to(self, column: Ints, node: Ints) -> Flags:
        """Flag the columns that are in the plan of the path to their `node`."""
        own = np.r_[self.of_column, len(self.parent)][np.minimum(column, len(self.of_column))]
        return (own <= node) & (node < np.r_[self.end, 0][own])


@dataclass(frozen=True)
class RowGroups:
    """What is known of a master's rows beyond their pattern, with an entry for each row."""

    dense: Ints
    """The number of the row's group, or −1. A group is many rows on the same few columns, which
    stay together in one leaf however long they are."""
    spanning: Flags
    """Whether the row gets a multiplier of its own even if it fits in a leaf."""

    def take(self, rows: Ints) -> "RowGroups":
        """Return what is known of these rows, of which any past the last are ordinary ones."""
        rows = rows.clip(max=len(self.dense))
        return RowGroups(np.append(self.dense, -1)[rows], np.append(self.spanning, False)[rows])


NO_GROUPS = RowGroups(np.empty(0, int), np.empty(0, bool))


@dataclass(frozen=True)
class Node:
    """A node of the elimination tree, which eliminates the first `gone` of its `columns`.

    The rest sit at `into` in its parent. It is shared by `FAN_OUT ** level` consecutive pieces.
    """

    columns: Ints
    gone: int
    parent: int
    into: Ints
    level: int


@dataclass(frozen=True)
class Piece:
    """One rank's part of a master. Its columns are in elimination order, with the border last.

    `columns` are their numbers in the master; from the master's `width` on, they are the slacks
    and multipliers of rows that span leaves. Such rows are in `coupling`, as `[[0, Eᵀ], [E, 0]]`,
    and the others are `rows @ z ≥ floor`. Of all pieces, exactly one `owns` each column.
    """

    number: int
    columns: Ints
    owns: Flags
    border: int
    width: int
    nodes: list[Node]
    blocks: range
    leaf_of_block: Ints
    rows: sparse.csr_array
    floor: Floats
    leaf_of_row: Ints
    source: Ints
    """Each row's number in the master, and its complement if it stands for the upper side."""
    coupling: sparse.coo_array
    leaf_of_coupling: Ints
    group_of_row: Ints
    """Each row's dense group, or −1."""
    isolated: int
    """So many columns come first that are in no row and no block, and so in no front."""

    def position(self, columns: Ints) -> Ints:
        """Return where these columns of the master stand among the piece's."""
        return self._order[np.searchsorted(self.columns, columns, sorter=self._order)]

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.columns)


@dataclass(frozen=True)
class Dissection:
    """A master's pieces. Each `spanning` row adds a slack column; their multipliers come last.

    `widest_front` is the most columns that a front has beside those of the plan.
    """

    pieces: list[Piece]
    spanning: Ints
    widest_front: int


def dissect(
    program: Program,
    plan: PlanTree,
    touches: sparse.csr_array,
    piece_of_block: Ints,
    groups: RowGroups = NO_GROUPS,
) -> Dissection:
    """Split a master into a piece per rank, each with a run of consecutive blocks.

    Any block may touch the root's columns, and `touches` has each block's others.
    """
    width, pieces, border = touches.shape[1], int(piece_of_block[-1]) + 1, plan.border
    leaf_of_block = _leaf_of_blocks(touches, piece_of_block, plan)
    leaves = int(leaf_of_block[-1]) + 1
    first_block = np.searchsorted(leaf_of_block, np.arange(leaves))
    piece_of_leaf, node_of_leaf = piece_of_block[first_block], plan.of_block[first_block]
    touched = touches.tocoo()
    of_plan = np.searchsorted(node_of_leaf, plan.of_column).clip(max=leaves - 1)
    home = _leaf_of_columns(leaf_of_block[touched.row], touched.col, width, of_plan)
    untouched = np.arange(width) >= len(plan.of_column)
    untouched[touched.col] = False
    groups = groups.take(np.arange(program.matrix.shape[0]))
    home = _beside_their_rows(program.matrix, home, untouched, groups)
    leaf_of_row, spanning = _place_rows(program.matrix, home, plan, node_of_leaf, groups)
    isolated = untouched & (np.bincount(program.matrix.indices, minlength=width) == 0)

    local = np.setdiff1d(np.arange(len(leaf_of_row)), spanning)
    below, above = (local[np.isfinite(s[local])] for s in (program.row_lower, program.row_upper))
    rows = sparse.vstack([program.matrix[below], -program.matrix[above]], format="csr")
    floor = np.r_[program.row_lower[below], -program.row_upper[above]]
    source, row_leaf = np.r_[below, ~above], leaf_of_row[np.r_[below, above]]
    size, count = width + 2 * len(spanning), len(spanning)
    rows.resize((len(floor), size))

    spread = sparse.hstack([program.matrix[spanning], -sparse.eye_array(count)], "coo")
    home = np.r_[home, leaf_of_row[spanning], leaf_of_row[spanning]]
    multiplier = width + count + spread.row
    on_path = plan.leads_to(spread.col, node_of_leaf[home[multiplier]])
    entry_leaf = home[np.where(on_path, multiplier, spread.col)]
    entries = rows.tocoo()
    leaf = np.r_[leaf_of_block[touched.row], row_leaf[entries.row], entry_leaf, entry_leaf, home]
    column = np.r_[touched.col, entries.col, multiplier, spread.col, np.arange(size)]
    inner = (column >= border) & ~np.pad(isolated, (0, 2 * count))[column]
    ones = np.ones(inner.sum())
    incidence = sparse.csr_array((ones, (leaf[inner], column[inner])), (leaves, size))
    tree = _EliminationTree(incidence, piece_of_leaf, node_of_leaf, plan)

    def piece(number: int) -> Piece:
        columns, nodes = tree.chain(number)
        ahead = np.flatnonzero(isolated & (piece_of_leaf[home[:width]] == number))
        nodes = [replace(node, columns=node.columns + len(ahead)) for node in nodes]
        columns = np.r_[ahead, columns, np.arange(border)]
        position = np.empty(size, int)
        position[columns] = np.arange(len(columns))
        first_leaf = np.searchsorted(piece_of_leaf, number)
        own = range(*np.searchsorted(piece_of_block, [number, number + 1]))
        mine, held = (np.flatnonzero(piece_of_leaf[at] == number) for at in (row_leaf, entry_leaf))
        ends = position[multiplier[held]], position[spread.col[held]]
        both_ways = np.tile(spread.data[held], 2), (np.r_[ends], np.r_[ends[::-1]])
        return Piece(
            number=number,
            columns=columns,
            owns=piece_of_leaf[home[columns]] == number,
            border=border,
            width=width,
            nodes=nodes,
            blocks=own,
            leaf_of_block=leaf_of_block[own] - first_leaf,
            rows=rows[mine][:, columns],
            floor=floor[mine],
            leaf_of_row=row_leaf[mine] - first_leaf,
            source=source[mine],
            coupling=sparse.coo_array(both_ways, shape=(len(columns), len(columns))),
            leaf_of_coupling=np.tile(entry_leaf[held] - first_leaf, 2),
            group_of_row=groups.dense[np.r_[below, above][mine]],
            isolated=len(ahead),
        )

    widest = max(int((front >= len(plan.of_column)).sum()) for front in tree.fronts)
    return Dissection([piece(number) for number in range(pieces)], spanning, widest)


def _leaf_of_blocks(touches: sparse.csr_array, piece_of_block: Ints, plan: PlanTree) -> Ints:
    """Group the blocks of each piece and node into even runs: the elimination tree's leaves.

    A run has about `_LEAF_COLUMNS` linking variables, or as many as the plan adds to its front.
    """
    begins = np.r_[True, (np.diff(piece_of_block) != 0) | (np.diff(plan.of_block) != 0)]
    group, linking = begins.cumsum() - 1, touches.indices[touches.indices >= len(plan.of_column)]
    columns = np.maximum(_LEAF_COLUMNS, plan.path_columns[plan.of_block[begins]])
    most = np.maximum(columns * touches.shape[0] // max(len(np.unique(linking)), 1), 1)
    counts = np.bincount(group)
    runs = -(-counts // most)
    within = np.arange(len(group)) - (counts.cumsum() - counts)[group]
    return (runs.cumsum() - runs)[group] + within * runs[group] // counts[group]


def _leaf_of_columns(leaf: Ints, column: Ints, width: int, of_plan: Ints) -> Ints:
    """Return the first leaf of the elimination tree that touches each column.

    `leaf` and `column` list the pairs that touch. An untouched column gets the leaf of the column
    before it, and the leading columns get the leaves `of_plan`.
    """
    last = max(leaf.max(initial=0), of_plan.max(initial=0))
    home = np.full(width, last + 1)
    np.minimum.at(home, column, leaf)
    home[:1] = 0
    home[: len(of_plan)] = of_plan
    return home[np.maximum.accumulate(np.where(home <= last, np.arange(width), 0))]


def _beside_their_rows(
    matrix: sparse.csr_array, home: Ints, untouched: Flags, groups: RowGroups
) -> Ints:
    """Return `home` with each `untouched` column in the last leaf of its short rows."""
    entries, of_row, found = matrix.tocoo(), np.full(matrix.shape[0], -1), np.full(len(home), -1)
    np.maximum.at(of_row, entries.row, np.where(untouched, -1, home)[entries.col])
    of_row[(np.diff(matrix.indptr) > _LONGEST_LOCAL_ROW) & (groups.dense < 0)] = -1
    np.maximum.at(found, entries.col, of_row[entries.row])
    return np.where(untouched & (found >= 0), found, home)


def _place_rows(
    matrix: sparse.csr_array, home: Ints, plan: PlanTree, node_of_leaf: Ints, groups: RowGroups
) -> tuple[Ints, Ints]:
    """Return a leaf for each row, and the rows that are too long or spread out to stay in it.

    A leaf has the columns that are at `home` there, and the plan of its path. It also takes in
    all the columns of its dense groups.
    """
    entries, last = matrix.tocoo(), np.zeros(matrix.shape[0], int)
    np.maximum.at(last, entries.row, home[entries.col])
    leaf = last[entries.row]
    away = (home[entries.col] != leaf) & ~plan.leads_to(entries.col, node_of_leaf[leaf])
    spanning = groups.spanning | (np.diff(matrix.indptr) > _LONGEST_LOCAL_ROW)
    spanning[entries.row[away]] = True
    grouped, of_group = groups.dense >= 0, np.zeros(groups.dense.max(initial=0) + 1, int)
    np.maximum.at(of_group, groups.dense[grouped], last[grouped])
    return np.where(grouped, of_group[groups.dense], last), np.flatnonzero(spanning & ~grouped)


_Tops = dict[int, list[int]]
"""By node of the scenario tree, the fronts there that have no parent yet."""


class _EliminationTree:
    """Fronts numbered upward: all leaves, then each piece's own nodes, then the shared ones."""

    def __init__(
        self, incidence: sparse.csr_array, piece_of_leaf: Ints, node_of_leaf: Ints, plan: PlanTree
    ) -> None:
        """Build the tree upward from the leaves. `incidence` marks each leaf's columns."""
        self._waiting = np.bincount(incidence.indices, minlength=incidence.shape[1])
        """For each column, how many nodes with no parent yet hold it."""
        self.fronts: list[Ints] = []
        self._gone: list[int] = []
        self._parent: list[int] = []
        self._level: list[int] = []
        for columns in np.split(incidence.indices, incidence.indptr[1:-1]):
            self._add_node(columns, 0)
        pieces, self._plan = int(piece_of_leaf[-1]) + 1, plan
        subtrees = np.searchsorted(node_of_leaf, [np.arange(len(plan.end)), plan.end])
        self._pieces_below = piece_of_leaf[(subtrees - [[0], [1]]).clip(0, len(piece_of_leaf) - 1)]
        """The first and the last piece of each subtree of the scenario tree."""
        self._held: list[list[int]] = [[] for _ in range(pieces)]
        tops: list[_Tops] = [{} for _ in range(pieces)]
        for leaf, piece in enumerate(piece_of_leaf.tolist()):
            self._held[piece].append(leaf)
            tops[piece].setdefault(int(node_of_leaf[leaf]), []).append(leaf)
        tops, level = [self._join([own], piece, 0) for piece, own in enumerate(tops)], 1
        while len(tops) > 1:
            groups = enumerate(range(0, len(tops), FAN_OUT))
            tops = [self._join(tops[at : at + FAN_OUT], group, level) for group, at in groups]
            level += 1

    def chain(self, piece: int) -> tuple[Ints, list[Node]]:
        """Return a piece's columns in elimination order, and its own and its groups' nodes."""
        numbers = self._held[piece]
        place = {-1: -1} | {n: at for at, n in enumerate(numbers)}
        columns = np.concatenate([self.fronts[n][: self._gone[n]] for n in numbers])
        position = np.empty(len(self._waiting), int)
        position[columns] = np.arange(len(columns))
        nodes = []
        for n in numbers:
            front, gone, parent = self.fronts[n], self._gone[n], self._parent[n]
            into = _positions(self.fronts[parent], front[gone:])
            nodes.append(Node(position[front], gone, place[parent], into, self._level[n]))
        return columns, nodes

    def _join(self, parts: list[_Tops], group: int, level: int) -> _Tops:
        """Join the fronts of one `group` of `FAN_OUT ** level` pieces, up the scenario tree.

        A front stays at a node whose subtree reaches beyond the group. Its columns cannot be
        eliminated yet, and would only widen the fronts of other paths.
        """
        tops: _Tops = {}
        for part in parts:
            for node, fronts in part.items():
                tops.setdefault(node, []).extend(fronts)
        before, size, left = len(self.fronts), FAN_OUT**level, {}
        while tops:
            fronts = tops.pop(node := max(tops))
            while len(fronts) > 1:
                fronts = self._add_parents(fronts, level)
            if node and (self._pieces_below[:, node] // size == group).all():
                tops.setdefault(int(self._plan.parent[node]), []).extend(fronts)
            else:
                left[node] = fronts
        for held in self._held[group * size : (group + 1) * size]:
            held.extend(range(before, len(self.fronts)))
        return left

    def _add_node(self, columns: Ints, level: int) -> int:
        """Add a front that eliminates those `columns` that no other needs; return its number."""
        alone = self._waiting[columns] == 1
        self.fronts.append(np.r_[columns[alone], columns[~alone]])
        self._gone.append(int(alone.sum()))
        self._parent.append(-1)
        self._level.append(level)
        return len(self.fronts) - 1

    def _add_parents(self, nodes: list[int], level: int) -> list[int]:
        """Give each run of `FAN_OUT` nodes a parent on their remaining columns; return those."""
        parents = []
        for start in range(0, len(nodes), FAN_OUT):
            children = nodes[start : start + FAN_OUT]
            kept = np.concatenate([self.fronts[n][self._gone[n] :] for n in children])
            columns, holders = np.unique(kept, return_counts=True)
            self._waiting[columns] -= holders - 1
            parents.append(self._add_node(columns, level))
            for child in children:
                self._parent[child] = parents[-1]
        return parents


def _positions(among: Ints, wanted: Ints) -> Ints:
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]
