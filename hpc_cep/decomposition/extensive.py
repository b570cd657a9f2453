"""The extensive form (deterministic equivalent): the master and all blocks in one program."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.block_duals import BlockDual, stacked
from hpc_cep.decomposition.elimination import VariableElimination
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.solvers.program import BlockProgram, Program, SolverResult, squares_gradient

SCREENED_FROM = 2
"""The barrier method screens rows that are over this many times as many as a block's others."""


@dataclass(frozen=True)
class ExtensiveForm:
    """One program with the master's rows and columns first, and costs in `objective_scale`."""

    program: Program
    objective_scale: float
    block_data: list[SubproblemData]
    layouts: list["BlockLayout"]

    @cached_property
    def row_starts(self) -> list[int]:
        """Where each block's rows begin, with those of its template."""
        heights = np.array([own.height for own in self.layouts], int)
        return list((len(self.program.row_lower) - heights[::-1].cumsum()[::-1]).tolist())

    def commitment(self, x: Floats) -> Floats:
        """Return all the blocks' integer values in a solution `x`, rounded and end to end."""
        return np.append(x, 0.0)[self.commitment_columns()].round()

    def block_duals(self, program: Program, solution: SolverResult) -> sparse.csr_array | None:
        """Return each block's packed dual in a solution of `program`, if that has duals.

        `program` is the form's own, perhaps with other bounds.
        """
        if solution.row_dual is None:
            return None
        gradient, scale = squares_gradient(program, solution), self.objective_scale
        cones = None if solution.cone_dual is None else scale * solution.cone_dual
        return packed_duals(self.layouts, scale * solution.row_dual, scale * gradient, cones)

    def commitment_columns(self) -> Ints:
        """Return the program's column for each block's integer variables; -1 if always zero."""
        start, found = len(self.program.cost) - sum(d.live.sum() for d in self.block_data), []
        for data in self.block_data:
            columns = np.where(data.live, start + np.cumsum(data.live) - 1, -1)
            found.append(columns[data.template.commitment])
            start += data.live.sum()
        return np.concatenate(found)


def extensive_form(
    problem: DecomposedProgram,
    blocks: Sequence[int] | None = None,
    restriction: Restriction | None = None,
) -> ExtensiveForm:
    """Build the deterministic equivalent of the master with these `blocks`, or with all."""
    blocks = range(problem.blocks) if blocks is None else blocks
    data = [problem.subproblem_data(block) for block in blocks]
    parts, master = [block_program(own, problem, restriction) for own in data], problem.master
    if restriction is not None:
        master = replace(master, lower=restriction.lower, upper=restriction.upper)
    program = joined_program(master, parts)
    program.integer = program.integer if restriction is None else None
    # HiPO stalls when costs are small beside the variables, so the median cost is scaled to 100.
    cost, squares = program.cost, np.asarray(program.quadratic)
    scale = float(np.median(abs(cost[cost != 0]))) / 100 if cost.any() else 1.0
    program.cost, program.quadratic = cost / scale, squares / scale
    program.offset /= scale
    layouts = [BlockLayout.of(own, part, problem) for own, part in zip(data, parts, strict=True)]
    return ExtensiveForm(program, scale, data, layouts)


def joined_program(master: Program, blocks: Sequence[BlockProgram]) -> Program:
    """Join a linear master and its blocks into one program, the master's rows and columns first."""
    width, own = len(master.cost), [block.program for block in blocks]
    parts = [replace(master, quadratic=np.zeros(width)), *own]

    def end_to_end(name: str) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts])

    cost, on_point = end_to_end("cost"), []
    for block in blocks:
        cost[block.links] += block.link_cost
        local = block.coupling
        entries = local.data, block.links[local.indices], local.indptr
        on_point.append(sparse.csr_array(entries, (local.shape[0], width)))
    operation = sparse.block_diag([part.matrix for part in own], format="csr")
    matrix = sparse.block_array([[master.matrix, None], [sparse.vstack(on_point), operation]])
    return Program(
        cost=cost,
        matrix=sparse.csr_array(matrix),
        integer=end_to_end("integer").astype(bool),
        offset=master.offset + sum(part.offset for part in own),
        cones=joined_cones(parts),
        **{
            key: end_to_end(key)
            for key in ("row_lower", "row_upper", "lower", "upper", "quadratic")
        },
    )


def joined_cones(parts: Sequence[Program], start: int = 0) -> Ints:
    """Return the cones of programs whose columns follow one another, numbered from `start`."""
    starts = np.cumsum([start, *(len(part.lower) for part in parts)])
    return np.concatenate([part.cones + at for part, at in zip(parts, starts, strict=False)])


def first_rows(data: SubproblemData) -> SubproblemData:
    """Return a block with the screened rows that the barrier method starts with: all, or none.

    It takes all if they are few beside the others. It also does if they have variables of their
    own, since it could then not tell from a solution without them which rows are violated.
    """
    own = data.template.unwritten
    few = len(own.screened) <= SCREENED_FROM * len(own.role)
    return data.with_rows(None if few or own.has_screened_variables else NO_ROWS)


def block_rows(data: SubproblemData, elimination: VariableElimination | None = None) -> Program:
    """Return a block as a program over its live columns and then its inputs, which lack bounds.

    The rows are the template's, the budgets', and then each bound that depends on a varying input.
    With an `elimination`, derived columns and the rows that define them are empty.
    """
    template, live = data.template, np.flatnonzero(data.live)
    activities = data.activity_rows.shape[0]
    matrix, lower, upper = template.matrix, template.row_lower, template.row_upper
    if elimination is not None:
        matrix, lower, upper = elimination.reduced(np.arange(len(lower)))
    rows = [data.widen(matrix), data.activity_rows]
    row_lower, row_upper = [lower, np.full(activities, -np.inf)], [upper, np.zeros(activities)]
    bounds = []
    for side, unbounded in ((template.lower, -np.inf), (template.upper, np.inf)):
        on_inputs = data.widen(side.on_inputs[live])
        moves = abs(on_inputs) @ data.varies > 0
        bounds.append(np.where(moves, unbounded, side.constant[live] + on_inputs @ data.constant))
        itself = sparse.eye_array(template.width, format="csr")[live[moves]]
        rows.append(sparse.hstack([itself, -on_inputs[moves]]))
        constant = side.constant[live[moves]]
        row_lower.append(constant if unbounded < 0 else np.full(len(constant), -np.inf))
        row_upper.append(constant if unbounded > 0 else np.full(len(constant), np.inf))
    columns = np.r_[live, template.width : data.size]
    return Program(
        cost=data.cost[columns],
        matrix=sparse.vstack(rows, format="csr")[:, columns],
        row_lower=np.concatenate(row_lower),
        row_upper=np.concatenate(row_upper),
        lower=bounds[0],
        upper=bounds[1],
        quadratic=data.quadratic[live],
        integer=template.integer[live],
        offset=data.constant_cost,
        cones=np.searchsorted(live, template.cones),
    )


def substitute_inputs(rows: Program, data: SubproblemData, weight: float = 1.0) -> BlockProgram:
    """Write the inputs of `block_rows` in the master's variables, and weight the objective."""
    width = len(rows.lower)
    on_inputs, input_cost = rows.matrix[:, width:], rows.cost[width:]
    constant = on_inputs @ data.constant
    program = replace(
        rows,
        cost=weight * rows.cost[:width],
        matrix=rows.matrix[:, :width],
        row_lower=rows.row_lower - constant,
        row_upper=rows.row_upper - constant,
        quadratic=weight * np.asarray(rows.quadratic),
        offset=float(weight * (rows.offset + input_cost @ data.constant)),
    )
    coupling = sparse.csr_array(on_inputs @ data.map)
    return BlockProgram(program, coupling, data.columns, weight * input_cost @ data.map)


def block_program(
    data: SubproblemData, problem: DecomposedProgram, restriction: Restriction | None = None
) -> BlockProgram:
    """Return a block's part of the extensive form, with its costs weighted as they count there."""
    block, template = _weighted_block(data, problem), data.template
    if restriction is None:
        return block
    program, share = block.program, np.ones(len(block.program.row_lower))
    share[template.balances] = restriction.demand_share
    program.row_lower, program.row_upper = share * program.row_lower, share * program.row_upper
    if restriction.commitment is not None:
        live = data.live[template.commitment]
        columns = (np.cumsum(data.live) - 1)[template.commitment[live]]
        values = problem.commitment_of(data.block, restriction.commitment)[live]
        program.lower[columns] = program.upper[columns] = values
    return block


def _weighted_block(data: SubproblemData, problem: DecomposedProgram) -> BlockProgram:
    """Return a block in the master's variables, under the problem's risk measure."""
    rows, weight = block_rows(data), problem.mean_share * problem.weight[data.block]
    if problem.risk is None:
        return substitute_inputs(rows, data, weight)
    # CVaR needs one more row: cost ≤ spending.
    scale, last = problem.objective_scale, len(rows.row_lower)
    rows.matrix = sparse.vstack([rows.matrix, rows.cost[None, :] / scale], format="csr")
    rows.row_lower = np.r_[rows.row_lower, -np.inf]
    rows.row_upper = np.r_[rows.row_upper, -rows.offset / scale]
    block = substitute_inputs(rows, data, weight)
    on_spending = sparse.csr_array(([-1 / scale], ([last], [0])), (last + 1, 1))
    coupling = sparse.hstack([block.coupling, on_spending], format="csr")
    links = np.r_[block.links, problem.risk.spending[data.block]]
    return BlockProgram(block.program, coupling, links, np.r_[block.link_cost, 0.0])


@dataclass(frozen=True)
class BlockLayout:
    """What is needed to read a `BlockDual` from the `height` rows of a `block_program`."""

    height: int
    template_rows: int
    written: Ints
    activity_scale: Floats
    live: Flags
    cones: int
    weight: float
    spending_scale: float | None
    """What the last row, if it is CVaR's, has been divided by."""

    @classmethod
    def of(
        cls, data: SubproblemData, block: BlockProgram, problem: DecomposedProgram
    ) -> "BlockLayout":
        rows = len(block.program.row_lower), len(data.template.role), data.template.written
        weight = problem.mean_share * problem.weight[data.block]
        scale = None if problem.risk is None else problem.objective_scale
        return cls(*rows, data.activity_scale, data.live, len(data.template.cones), weight, scale)

    def dual(self, row_dual: Floats, live_gradient: Floats, cones: Floats) -> BlockDual:
        """Return the block's dual, less those of the rows that stand for columns' bounds."""
        rows, others = np.split(row_dual, [self.template_rows])
        budgets = others[: len(self.activity_scale)] / self.activity_scale
        in_tail = 0.0 if self.spending_scale is None else -row_dual[-1] / self.spending_scale
        gradient = np.zeros(len(self.live))
        gradient[self.live] = live_gradient
        weight = self.weight + max(in_tail, 0.0)
        return BlockDual(weight, budgets, rows, gradient, cones, self.written)


def packed_duals(
    layouts: Sequence[BlockLayout],
    row_dual: Floats,
    gradient: Floats,
    cone_dual: Floats | None = None,
) -> sparse.csr_array:
    """Return the packed dual of each block, whose rows and columns are the last in a program."""
    rows, columns = [own.height for own in layouts], [own.live.sum() for own in layouts]
    cones = [own.cones for own in layouts]
    cone_dual = np.zeros((sum(cones), 4)) if cone_dual is None else cone_dual
    by_block = (
        np.split(values[len(values) - sum(sizes) :], np.cumsum(sizes)[:-1])
        for values, sizes in ((row_dual, rows), (gradient, columns), (cone_dual, cones))
    )
    return stacked(
        [own.dual(*parts).packed() for own, *parts in zip(layouts, *by_block, strict=True)]
    )
