"""Fingerprints of a program's numbers, which say whether two programs share a subproblem."""

import hashlib
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hpc_cep.arrays import Ints
from hpc_cep.decomposition.affine import NO_COLUMN
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.decomposition.template import MatrixTemplate

Numbers: TypeAlias = ArrayLike | sparse.csr_array


@dataclass(frozen=True)
class BlockFingerprint:
    """A hash of all of a block's numbers apart from its budgets, and the variables that it sees.

    Two blocks with one `digest` have the same cost, as a function of their `links` in order.
    `budgets` has each budget's variable by a hash of its row. A further budget only adds to the
    cost. `uncertain` is a hash of the inputs that deviations and failures scale.
    """

    digest: bytes
    links: Ints
    budgets: list[tuple[bytes, int]]
    uncertain: bytes


def block_fingerprints(problem: DecomposedProgram) -> list[BlockFingerprint]:
    """Return the fingerprint of every block. No name and no column number enters a hash."""
    found, templates = [], dict[MatrixTemplate, bytes]()
    for block in range(problem.blocks):
        terms = problem.subproblems.terms(block)
        data = SubproblemData(terms, template := problem.subproblems.template(terms))
        if template not in templates:
            templates[template] = _template_digest(template)
        width, budgets = template.matrix.shape[1], list(terms.budgets.values())
        inputs, is_link = slice(width - template.width), ~np.isin(data.columns, budgets)
        # A cut may rely on a switch being binary, and Lagrangian cuts need integer recourse.
        switches = np.concatenate([np.empty(0, int), *terms.switches.values()])
        is_switched = switches != NO_COLUMN
        binary = [problem.master.lower, problem.master.upper, problem.integer]
        own = digest(
            data.constant[inputs], data.map[inputs][:, np.flatnonzero(is_link)], data.cost[:width],
            data.quadratic, data.constant_cost, problem.has_integer_recourse,
            is_switched, *(values[switches[is_switched]] for values in binary),
        )  # fmt: skip
        rows = [
            (digest(data.activity_rows[[row]][:, :width], data.activity_scale[row]), column)
            for row, column in enumerate(budgets)
        ]
        uncertain = digest(data.deviating, data.failing)
        links = data.columns[is_link]
        found.append(BlockFingerprint(templates[template] + own, links, rows, uncertain))
    return found


def worst_case_digest(problem: DecomposedProgram, blocks: list[BlockFingerprint]) -> bytes:
    """Return a hash of all that the worst-case cost of a plan depends on.

    That is the whole program with its uncertainty set, apart from the cost of the first stage.
    """
    master, own, steps = problem.master, problem.uncertainty, problem.subproblems.steps
    assert own is not None
    numbers: list[Numbers] = [
        master.matrix, master.row_lower, master.row_upper, master.lower, master.upper,
        problem.integer, master.cost[problem.linking_variables], problem.weight, own.leader,
        own.budget_set, own.harmful, own.budget_start, own.failure_class, own.class_limits,
        own.most_failures, list(repr(dict(own.carried_over)).encode()),
    ]  # fmt: skip
    for block, scenario, span in zip(blocks, problem.scenario_of_block, steps, strict=True):
        window, rows = slice(span.start, span.stop), b"".join(row for row, _ in block.budgets)
        numbers += [block.links, list(block.digest + block.uncertain + rows), own.budget(window)]
        numbers += [own.largest_deviation(way, int(scenario), window) for way in ("up", "down")]
    return digest(*numbers)


def digest(*numbers: Numbers) -> bytes:
    """Return the SHA-256 of these arrays' shapes and values, however they are stored."""
    running = hashlib.sha256()
    for each in numbers:
        if isinstance(each, sparse.csr_array):
            matrix = each.copy()
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
            running.update(digest(matrix.shape, matrix.indptr, matrix.indices, matrix.data))
        else:
            values = np.asarray(each, float) + 0.0
            running.update(repr(values.shape).encode() + values.tobytes())
    return running.digest()


def _template_digest(own: MatrixTemplate) -> bytes:
    bounds = own.lower.constant, own.lower.on_inputs, own.upper.constant, own.upper.on_inputs
    rows, screened = (own.matrix, own.row_lower, own.row_upper), own.screened
    by_step = screened.matrix, screened.most, screened.columns
    return digest(*rows, *by_step, *bounds, own.integer, own.cones)
