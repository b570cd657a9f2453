"""The scenario tree as the elimination of the plan sees it: only the nodes that invest."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from hpc_cep.arrays import Ints
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.tree import ROOT
from hpc_cep.solvers.dissection import PlanTree


def plan_tree(
    problem: DecomposedProgram, columns: Ints | None = None, blocks: Ints | None = None
) -> tuple[PlanTree, Ints]:
    """Return the tree of the plan among these `columns`, and the `blocks` in its preorder.

    A block belongs to the last node that invests and that all its scenarios pass through. By
    default, all columns and blocks are taken.
    """
    blocks = np.arange(problem.blocks) if blocks is None else blocks
    plan = problem.plan if columns is None else columns[columns < len(problem.plan)]
    parent, node = problem.tree.parent, problem.variables.node[plan]
    below = np.flatnonzero(parent >= 0)
    edges = sparse.csr_array((np.ones(len(below)), (parent[below], below)), (len(parent),) * 2)
    invests = np.isin(np.arange(len(parent)), node)
    number, parents = np.zeros(len(parent), int), [-1]
    for own in depth_first_order(edges, ROOT, return_predecessors=False)[1:]:
        number[own] = len(parents) if invests[own] else number[parent[own]]
        parents += [number[parent[own]]] * int(invests[own])
    tree, members = PlanTree(np.array(parents), number[node], blocks[:0]), problem.members[blocks]
    reached = number[problem.tree.leaves[members.indices]]
    of_block, last = (
        way.reduceat(reached, members.indptr[:-1]) for way in (np.minimum, np.maximum)
    )
    while (apart := tree.end[of_block] <= last).any():
        of_block[apart] = tree.parent[of_block[apart]]
    order = np.argsort(of_block, kind="stable")
    return replace(tree, of_block=of_block[order]), blocks[order]


def links_per_block(problem: DecomposedProgram) -> float:
    """Return how many of the master's variables a block depends on, on average."""
    plan, _ = plan_tree(problem)
    on_path = plan.border + plan.path_columns[plan.of_block].mean()
    return float(on_path + problem.linking.nnz / problem.blocks)
