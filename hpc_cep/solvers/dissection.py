"""A master cut into pieces for several ranks, with the order in which to eliminate its columns.

Every cut touches the plan and one block's few linking variables. So neighbouring blocks form a leaf
of an elimination tree, and each column is eliminated at the lowest node that covers all its leaves.
That tree follows the scenario tree, so a front holds the plan of one path and of no other. The plan
of the root, which is the border of every node, comes last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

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
class _ByPiece:
    """Some `items`, sorted by their piece, and the leaf of the elimination tree that has each."""

    items: Ints
    leaf: Ints
    start: Ints

    @classmethod
    def of(cls, items: Ints, leaf: Ints, piece_of_leaf: Ints) -> "_ByPiece":
        order = np.argsort(piece := piece_of_leaf[leaf], kind="stable")
        start = np.searchsorted(piece[order], np.arange(piece_of_leaf[-1] + 2))
        return cls(items[order], leaf[order], start)

    def within(self, piece: int) -> tuple[Ints, Ints]:
        """Return one piece's items and their leaves."""
        own = slice(self.start[piece], self.start[piece + 1])
        return self.items[own], self.leaf[own]


@dataclass(frozen=True)
class Dissection:
    """How a master is split. Each `spanning` row adds a slack column; their multipliers come last.

    `widest_front` is the most columns that a front has beside those of the plan. All is held in
    a few flat arrays, so it is cheap to send, and each rank can cut out its own `piece`.
    """

    spanning: Ints
    widest_front: int
    program: Program
    border: int
    _tree: "_EliminationTree"
    _owner: Ints
    _dense: Ints
    _blocks: _ByPiece
    _isolated: _ByPiece
    _sources: _ByPiece
    _entries: _ByPiece
    """The multiplier, the column and the position in `_values` of each entry of a spanning row."""
    _values: Floats

    def piece(self, number: int) -> Piece:
        """Return one piece, at a cost that depends only on its own size."""
        program, ahead = self.program, self._isolated.within(number)[0]
        numbers = self._tree.chain(number)
        columns = np.concatenate([ahead, *map(self._tree.gone, numbers), np.arange(self.border)])
        order, size = np.argsort(columns), len(columns)
        in_order = columns[order]

        def position(wanted: Ints) -> Ints:
            return order[np.searchsorted(in_order, wanted)]

        blocks, leaf_of_block = self._blocks.within(number)
        source, leaf_of_row = self._sources.within(number)
        row, sign = np.where(source < 0, ~source, source), np.where(source < 0, -1.0, 1.0)
        rows = program.matrix[row]
        signed = rows.data * sign.repeat(np.diff(rows.indptr))
        entries, leaf_of_entry = self._entries.within(number)
        ends = position(entries[:, 0]), position(entries[:, 1])
        both_ways = np.tile(self._values[entries[:, 2]], 2), (np.r_[ends], np.r_[ends[::-1]])
        return Piece(
            number=number,
            columns=columns,
            owns=self._owner[columns] == number,
            border=self.border,
            width=program.matrix.shape[1],
            nodes=self._tree.nodes(numbers, position),
            blocks=range(blocks[0], blocks[-1] + 1),
            leaf_of_block=leaf_of_block - leaf_of_block[0],
            rows=sparse.csr_array((signed, position(rows.indices), rows.indptr), (len(row), size)),
            floor=np.where(source < 0, -program.row_upper[row], program.row_lower[row]),
            leaf_of_row=leaf_of_row - leaf_of_block[0],
            source=source,
            coupling=sparse.coo_array(both_ways, shape=(size, size)),
            leaf_of_coupling=np.tile(leaf_of_entry - leaf_of_block[0], 2),
            group_of_row=self._dense[row],
            isolated=len(ahead),
        )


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
    width, border = touches.shape[1], plan.border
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

    local = np.delete(np.arange(len(leaf_of_row)), spanning)
    below, above = (local[np.isfinite(s[local])] for s in (program.row_lower, program.row_upper))
    rows, count = np.r_[below, above], len(spanning)
    spread = sparse.hstack([program.matrix[spanning], -sparse.eye_array(count)], "coo")
    home = np.r_[home, leaf_of_row[spanning], leaf_of_row[spanning]]
    multiplier = width + count + spread.row
    on_path = plan.leads_to(spread.col, node_of_leaf[home[multiplier]])
    entry_leaf = home[np.where(on_path, multiplier, spread.col)]
    entries, size = program.matrix[rows].tocoo(), width + 2 * count
    row_leaf = leaf_of_row[rows]
    leaf = np.r_[leaf_of_block[touched.row], row_leaf[entries.row], entry_leaf, entry_leaf, home]
    column = np.r_[touched.col, entries.col, multiplier, spread.col, np.arange(size)]
    inner = (column >= border) & ~np.pad(isolated, (0, 2 * count))[column]
    ones = np.ones(inner.sum(), bool)
    incidence = sparse.csr_array((ones, (leaf[inner], column[inner])), (leaves, size))
    tree = _EliminationTree(incidence, piece_of_leaf, node_of_leaf, plan)
    by_piece, alone = partial(_ByPiece.of, piece_of_leaf=piece_of_leaf), np.flatnonzero(isolated)
    return Dissection(
        spanning=spanning,
        widest_front=tree.widest_front(len(plan.of_column)),
        program=program,
        border=border,
        _tree=tree,
        _owner=piece_of_leaf[home],
        _dense=groups.dense,
        _blocks=by_piece(np.arange(len(leaf_of_block)), leaf_of_block),
        _isolated=by_piece(alone, home[alone]),
        _sources=by_piece(np.r_[below, ~above], row_leaf),
        _entries=by_piece(np.c_[multiplier, spread.col, np.arange(spread.nnz)], entry_leaf),
        _values=spread.data,
    )


def _leaf_of_blocks(touches: sparse.csr_array, piece_of_block: Ints, plan: PlanTree) -> Ints:
    """Group the blocks of each piece and node into even runs: the elimination tree's leaves.

    A run has about `_LEAF_COLUMNS` linking variables, or as many as the plan adds to its front.
    """
    begins = np.r_[True, (np.diff(piece_of_block) != 0) | (np.diff(plan.of_block) != 0)]
    group, linking = begins.cumsum() - 1, touches.indices[touches.indices >= len(plan.of_column)]
    columns = np.maximum(_LEAF_COLUMNS, plan.path_columns[plan.of_block[begins]])
    distinct = max(np.count_nonzero(np.bincount(linking)), 1)
    most = np.maximum(columns * touches.shape[0] // distinct, 1)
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
    """Return `home` with each `untouched` column in the last leaf of its short rows.

    One that has only long rows goes by those. So a scenario's excess over a cap stays in that
    scenario, and no front collects the multipliers of all scenarios' caps.
    """
    entries, of_row = matrix.tocoo(), np.full(matrix.shape[0], -1)
    np.maximum.at(of_row, entries.row, np.where(untouched, -1, home)[entries.col])
    is_long = (np.diff(matrix.indptr) > _LONGEST_LOCAL_ROW) & (groups.dense < 0)
    at, found = untouched[entries.col], np.full((2, len(home)), -1)
    np.maximum.at(found, (1 * is_long[entries.row[at]], entries.col[at]), of_row[entries.row[at]])
    return np.where(found[0] >= 0, found[0], np.where(found[1] >= 0, found[1], home))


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
        shape = _Shape(piece_of_leaf, node_of_leaf, plan)
        self._parent, self._level = np.array(shape.parent), np.array(shape.level)
        self._group, self._leaves = np.array(shape.group), len(piece_of_leaf)
        node, column, is_gone = _fronts(incidence, self._parent, np.array(shape.height))
        order = np.argsort(2 * node + ~is_gone, kind="stable")
        self._columns = column[order]
        """The fronts end to end, each of which begins with the columns that it eliminates."""
        self._start = np.searchsorted(node[order], np.arange(len(self._parent) + 1))
        self._gone = np.bincount(node[is_gone], minlength=len(self._parent))

    def widest_front(self, plan_columns: int) -> int:
        """Return the most columns that a front has beside the first `plan_columns`."""
        return int(np.diff(np.r_[0, (self._columns >= plan_columns).cumsum()][self._start]).max())

    def chain(self, piece: int) -> list[int]:
        """Return the numbers of a piece's own nodes, and of those that it shares."""
        return list(np.flatnonzero(self._group == piece // FAN_OUT**self._level).tolist())

    def gone(self, number: int) -> Ints:
        """Return the columns that a node eliminates."""
        return self._front(number)[: self._gone[number]]

    def nodes(self, chain: list[int], position: Callable[[Ints], Ints]) -> list[Node]:
        """Return the nodes of a `chain`, with each column at its `position` in the piece."""
        place, nodes = {-1: -1} | {number: at for at, number in enumerate(chain)}, []
        for number in chain:
            front, gone, parent = self._front(number), self._gone[number], self._parent[number]
            into = _positions(self._front(max(parent, 0)), front[gone:])
            level = int(self._level[number])
            nodes.append(Node(position(front), int(gone), place[parent], into, level))
        return nodes

    def _front(self, number: int) -> Ints:
        return self._columns[self._start[number] : self._start[number + 1]]


class _Shape:
    """The `parent` of each node of the elimination tree, and its `height` above the leaves.

    A node belongs to one `group` of `FAN_OUT ** level` consecutive pieces.
    """

    def __init__(self, piece_of_leaf: Ints, node_of_leaf: Ints, plan: PlanTree) -> None:
        leaves, self._plan = len(piece_of_leaf), plan
        self.parent, self.level, self.height = [-1] * leaves, [0] * leaves, [0] * leaves
        self.group: list[int] = piece_of_leaf.tolist()
        subtrees = np.searchsorted(node_of_leaf, [np.arange(len(plan.end)), plan.end])
        self._pieces_below = piece_of_leaf[(subtrees - [[0], [1]]).clip(0, leaves - 1)].T.tolist()
        """The first and the last piece of each subtree of the scenario tree."""
        tops: list[_Tops] = [{} for _ in range(self.group[-1] + 1)]
        for leaf, (piece, node) in enumerate(zip(self.group, node_of_leaf.tolist(), strict=True)):
            tops[piece].setdefault(node, []).append(leaf)
        tops, level = [self._join([own], piece, 0) for piece, own in enumerate(tops)], 1
        while len(tops) > 1:
            groups = enumerate(range(0, len(tops), FAN_OUT))
            tops = [self._join(tops[at : at + FAN_OUT], group, level) for group, at in groups]
            level += 1

    def _join(self, parts: list[_Tops], group: int, level: int) -> _Tops:
        """Join the fronts of one `group` of `FAN_OUT ** level` pieces, up the scenario tree.

        A front stays at a node whose subtree reaches beyond the group. Its columns cannot be
        eliminated yet, and would only widen the fronts of other paths.
        """
        tops: _Tops = {}
        for part in parts:
            for node, fronts in part.items():
                tops.setdefault(node, []).extend(fronts)
        size, left = FAN_OUT**level, {}
        while tops:
            fronts = tops.pop(node := max(tops))
            while len(fronts) > 1:
                runs = (fronts[at : at + FAN_OUT] for at in range(0, len(fronts), FAN_OUT))
                fronts = [self._add_parent(run, group, level) for run in runs]
            if node and all(piece // size == group for piece in self._pieces_below[node]):
                tops.setdefault(int(self._plan.parent[node]), []).extend(fronts)
            else:
                left[node] = fronts
        return left

    def _add_parent(self, children: list[int], group: int, level: int) -> int:
        """Give these nodes a parent, and return its number."""
        for child in children:
            self.parent[child] = len(self.parent)
        self.height.append(1 + max(self.height[child] for child in children))
        self.parent.append(-1)
        self.level.append(level)
        self.group.append(group)
        return len(self.parent) - 1


def _fronts(incidence: sparse.csr_array, parent: Ints, height: Ints) -> tuple[Ints, Ints, Flags]:
    """List each node's columns, and flag those that it eliminates as it covers all their leaves.

    The columns of one node are in order. All nodes of one height are worked out at once.
    """
    size, column = incidence.shape[1], incidence.indices.astype(int)
    node = np.arange(incidence.shape[0]).repeat(np.diff(incidence.indptr))
    leaves, covered = np.bincount(column, minlength=size), np.ones(len(column), int)
    found, waiting = [], np.empty((3, 0), int)
    for above in range(1, height.max() + 2):
        kept = covered < leaves[column]
        found.append((node, column, ~kept))
        waiting = np.hstack([waiting, [parent[node[kept]], column[kept], covered[kept]]])
        is_due = height[waiting[0]] == above
        due, waiting = waiting[:, is_due], waiting[:, ~is_due]
        pairs, pair = np.unique(due[0] * size + due[1], return_inverse=True)
        (node, column), covered = np.divmod(pairs, size), np.bincount(pair, due[2]).astype(int)
    node, column, is_gone = map(np.concatenate, zip(*found, strict=True))
    return node, column, is_gone


def _positions(among: Ints, wanted: Ints) -> Ints:
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]
