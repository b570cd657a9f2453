"""Elimination along a scenario tree, against a dense solve, and the sizes of its fronts."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from support import cases
from thread_ranks import Peer, Threads

from hpc_cep.solvers.dissection import PlanTree, dissect
from hpc_cep.solvers.duplicates import without_duplicates
from hpc_cep.solvers.fronts import Fronts
from hpc_cep.solvers.program import Program


def full_tree(branches, depth, columns, blocks):
    """Return a tree with so many plan columns and blocks at each node."""
    parent = []

    def grow(above, left):
        parent.append(above)
        own = len(parent) - 1
        for _ in range(branches if left else 0):
            grow(own, left - 1)

    grow(-1, depth - 1)
    nodes = np.arange(len(parent))
    return PlanTree(np.array(parent), nodes.repeat(columns), nodes.repeat(blocks))


def random_tree(rng):
    """Return a ragged tree, in which a node may have no columns or no blocks."""
    parent, path = [-1], [0]
    for node in range(1, 14):
        path = path[: rng.integers(1, len(path) + 1)] if rng.random() < 0.6 else path
        parent.append(path[-1])
        path.append(node)
    nodes = np.arange(14)
    shuffled = rng.permutation(nodes[1:].repeat(rng.integers(0, 4, 13)))
    of_block = nodes.repeat(rng.integers(0, 6, 14) + 12 * (nodes == rng.integers(14)))
    return PlanTree(np.array(parent), np.r_[np.zeros(rng.integers(3), int), shuffled], of_block)


def touches_of(plan):
    """Give each block the plan of its path, and one column of its own."""
    own = sparse.eye_array(len(plan.of_block))
    return sparse.hstack([plan.on_paths(len(plan.of_column)), own], format="csr")


def dissected(plan, rows, pieces):
    height, width, blocks = *rows.shape, len(plan.of_block)
    sides, box = (np.zeros(height), np.full(height, np.inf)), np.zeros(width)
    program = Program(box, sparse.csr_array(rows), *sides, box, box + 1)
    return dissect(program, plan, touches_of(plan), np.arange(blocks) * pieces // blocks)


def test_a_block_has_the_columns_of_its_path():
    plan = PlanTree(np.array([-1, 0, 1, 0]), np.array([0, 3, 1, 2]), np.array([0, 1, 2, 3]))
    assert plan.on_paths(4).toarray().tolist() == [
        [0] * 4,
        [0, 0, 1, 0],
        [0, 0, 1, 1],
        [0, 1, 0, 0],
    ]


@pytest.mark.parametrize("pieces", [1, 2, 3, 11])
@pytest.mark.parametrize("seed", cases(range(20), thorough=range(3, 20)))
def test_the_fronts_solve_what_a_dense_factorisation_does(seed, pieces):
    rng = np.random.default_rng(seed)
    plan = random_tree(rng)
    pattern = touches_of(plan).toarray()
    pattern[:, : plan.border] = 1
    blocks, width = pattern.shape
    # Rows along paths, rows across the whole tree, and two cuts for each block.
    anywhere = rng.random((6, width)) < np.linspace(0.02, 0.6, 6)[:, None]
    rows = np.vstack([pattern[rng.integers(blocks, size=8)], anywhere])
    rows, cuts = (own * rng.normal(size=own.shape) for own in (rows, pattern.repeat(2, axis=0)))
    tree, weights, rhs = (
        dissected(plan, rows, pieces),
        rng.uniform(1, 2, 14),
        rng.normal(size=width),
    )
    spanning, threads = tree.spanning, Threads(pieces)
    diagonal = np.r_[np.ones(width), weights[spanning], 0 * spanning]
    wide_cuts, wide_rhs = np.pad(cuts, ((0, 0), (0, 2 * len(spanning)))), np.zeros(len(diagonal))
    wide_rhs[:width] = rhs

    def solve(piece):
        fronts = Fronts(piece, Peer(threads, piece.number))
        own = wide_cuts[2 * piece.blocks.start : 2 * piece.blocks.stop][:, piece.columns]
        leaf = piece.leaf_of_block.repeat(2)
        fronts.set_cuts([own[leaf == k][:, columns] for k, columns in enumerate(fronts.leaves)])
        fronts.assemble(np.r_[np.ones(len(own)), weights[piece.source]])
        fronts.factorise(diagonal[piece.columns] * piece.owns)
        return fronts.solve(wide_rhs[piece.columns] * piece.owns)

    expected = np.linalg.solve(np.eye(width) + cuts.T @ cuts + rows.T * weights @ rows, rhs)
    every = [tree.piece(number) for number in range(pieces)]
    for piece, z in zip(every, threads.call(solve, every), strict=True):
        assert z[piece.columns < width] == approx(expected[piece.columns[piece.columns < width]])


@pytest.mark.parametrize("pieces", [1, 2, 7, 20])
def test_a_front_holds_the_plan_of_one_path_only(pieces):
    plan = full_tree(branches=4, depth=4, columns=10, blocks=4)
    on_paths = touches_of(plan).toarray()[::4] * (np.arange(850 + 340) < 850)
    one_asset = on_paths * (np.arange(850 + 340) % 10 == 0)
    tree = dissected(plan, np.vstack([one_asset, on_paths]), pieces)
    for piece in map(tree.piece, range(pieces)):
        assert piece.border == 10
        assert max((piece.columns[node.columns] < 850).sum() for node in piece.nodes) == 30
    assert tree.widest_front <= 4 + 2  # a node's blocks, and its long row's slack and multiplier


@pytest.mark.parametrize("pieces", [1, 100])
def test_no_front_grows_with_the_scenarios_whose_caps_hold_in_expectation(pieces):
    scenarios, blocks = 200, 20
    budgets = sparse.kron(sparse.eye_array(scenarios), np.ones((1, blocks)))
    caps_and_mean = [[budgets, -sparse.eye_array(scenarios)], [None, np.ones((1, scenarios))]]
    rows, count = sparse.block_array(caps_and_mean, format="csr"), scenarios * blocks
    box, sides = np.zeros(rows.shape[1]), np.zeros(scenarios + 1)
    touches = sparse.eye_array(count, rows.shape[1], format="csr")
    program, plan = Program(box, rows, sides, sides, box, box + 1), PlanTree.root_only(0, count)
    tree = dissect(program, plan, touches, np.arange(count) * pieces // count)
    # A leaf has 56 budgets, of four scenarios at most. Each of those and the mean add 3 or fewer.
    assert tree.widest_front <= 56 + 3 * 5


def test_duplicate_columns_of_cuts_are_held_once():
    distinct = np.random.default_rng(0).normal(size=(5, 40))
    matrix = np.hstack([distinct] * 4)
    matrix[0, -1] = np.nextafter(matrix[0, -1], 9)
    held, copy_of = without_duplicates(matrix)
    assert held.shape == (5, 41)
    assert (held[:, copy_of] == matrix).all()
