"""All blocks and the point in one program."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.solve.instance import Instance
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.program import Program


@dataclass(frozen=True)
class Extensive:
    """The point comes first, in rows and in columns. Costs are in units of `money`.

    A block's rows begin with its shape's, at its entry of `row_starts`.
    """

    program: Program
    money: float
    instances: list[Instance]
    row_starts: list[int]


def extensive_form(problem: Problem, blocks: Sequence[int] | None = None) -> Extensive:
    first = problem.first
    instances = [problem.instance(b) for b in (range(problem.blocks) if blocks is None else blocks)]
    parts, on_point = zip(*(_block_part(i, problem) for i in instances), strict=True)
    cost = np.concatenate([first.cost, *(part.cost for part in parts)])
    offset = first.offset + sum(part.offset for part in parts)
    for instance in instances:
        input_cost = problem.weight[instance.block] * instance.cost[instance.shape.width :]
        cost[instance.columns] += input_cost @ instance.map
    parts = (replace(first, quadratic=np.zeros(problem.width)), *parts)

    def stacked(name: str) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts])

    operation = sparse.block_diag([part.matrix for part in parts[1:]], format="csr")
    matrix = sparse.block_array([[first.matrix, None], [sparse.vstack(on_point), operation]])
    # HiPO stalls when costs are small beside the flows, so the middle cost is scaled to 100.
    money = float(np.median(abs(cost[cost != 0]))) / 100 if cost.any() else 1.0
    program = Program(
        cost / money, sparse.csr_array(matrix), stacked("row_lower"), stacked("row_upper"),
        stacked("lower"), stacked("upper"), stacked("quadratic") / money,
        np.r_[problem.whole, np.zeros(len(cost) - problem.width, bool)], offset / money,
    )  # fmt: skip
    starts = np.cumsum([len(part.row_lower) for part in parts])[:-1].tolist()
    return Extensive(program, money, instances, starts)


def _block_part(instance: Instance, problem: Problem) -> tuple[Program, sparse.csr_array]:
    """A block over its own columns, and its rows' coefficients on the point.

    A bound that depends on the point becomes a row again.
    """
    shape, live = instance.shape, np.flatnonzero(instance.live)
    tallies = instance.tally_rows.shape[0]
    rows = [instance.widen(shape.matrix), instance.tally_rows]
    row_lower = [shape.row_lower, np.full(tallies, -np.inf)]
    row_upper = [shape.row_upper, np.zeros(tallies)]
    bounds = []
    for side, unbounded in ((shape.lower, -np.inf), (shape.upper, np.inf)):
        on_inputs = instance.widen(side.on_inputs[live])
        moves = abs(on_inputs) @ np.diff(instance.map.indptr) > 0
        bounds.append(
            np.where(moves, unbounded, side.constant[live] + on_inputs @ instance.constant)
        )
        itself = sparse.eye_array(shape.width, format="csr")[live[moves]]
        rows.append(sparse.hstack([itself, -on_inputs[moves]]))
        constant = side.constant[live[moves]]
        row_lower.append(constant if unbounded < 0 else np.full(len(constant), -np.inf))
        row_upper.append(constant if unbounded > 0 else np.full(len(constant), np.inf))
    matrix = sparse.vstack(rows, format="csr")
    on_inputs = matrix[:, shape.width :]
    taken, local = on_inputs @ instance.constant, sparse.csr_array(on_inputs @ instance.map)
    on_point = sparse.csr_array(
        (local.data, instance.columns[local.indices], local.indptr),
        shape=(len(taken), problem.width),
    )
    weight = problem.weight[instance.block]
    program = Program(
        weight * instance.cost[live], matrix[:, live], np.concatenate(row_lower) - taken,
        np.concatenate(row_upper) - taken, bounds[0], bounds[1], weight * instance.quadratic[live],
        offset=weight * (instance.constant_cost + instance.cost[shape.width :] @ instance.constant),
    )  # fmt: skip
    return program, on_point
