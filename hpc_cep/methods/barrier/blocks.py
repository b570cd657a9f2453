"""Some blocks that a rank presolves together, and the screened rows that they take in as needed.

The barrier method solves a relaxation that has few of the screened rows, such as N-1 limits. So its
bounds hold, and a plan counts once it meets the other rows too. After each step, a block takes in
the rows that its iterate has come near, as an interior-point cutting-plane method does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.extensive import BlockLayout, block_program, packed_duals
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.decomposition.screened import ScreenedRows
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.solvers.barrier.cholesky import Orderings
from hpc_cep.solvers.barrier.growth import Growth
from hpc_cep.solvers.barrier.presolve import PresolvedForm, Units
from hpc_cep.solvers.barrier.stack import Stack
from hpc_cep.solvers.program import BlockProgram


@dataclass(frozen=True)
class Setting:
    """What a presolve needs besides its blocks. `box` has the lower and upper bounds on y."""

    problem: DecomposedProgram
    restriction: Restriction | None
    box: Floats
    units: Units

    def on(self, columns: Ints) -> "Setting":
        """Return the setting of blocks that number only these linking variables."""
        units = replace(self.units, linking=self.units.linking[columns])
        return replace(self, box=self.box[:, columns], units=units)


def screens(data: SubproblemData) -> bool:
    """Say whether a block has screened rows that it has not written."""
    return len(data.template.written) < len(data.template.screened)


@dataclass(frozen=True)
class _Screened:
    """A block's screened `rows`, and the part of its `SubproblemData` that their values need."""

    rows: ScreenedRows
    live: Flags
    constant: Floats
    map: sparse.csr_array
    columns: Ints

    @classmethod
    def of(cls, data: SubproblemData, among: Ints) -> "_Screened":
        """Take them from a block, for points that have only the variables `among`."""
        columns = np.searchsorted(among, data.columns)
        return cls(data.template.screened, data.live, data.constant, data.map, columns)

    def values(self, live: Floats, point: Floats) -> Floats:
        """Return the values of all columns, from those that are `live` and the master's point."""
        operation = np.zeros(len(self.live))
        operation[self.live] = live
        return np.r_[operation, self.constant + self.map @ point[self.columns]]


class StackedBlocks:
    """Blocks in one `stack`, with what is needed to read their solution and to add rows to them.

    It holds nothing of the linking variables that they do not use. Where its methods take the
    scaled y, that has an entry for each of the stack's links.
    """

    def __init__(
        self, blocks: Sequence[SubproblemData], setting: Setting, orderings: Orderings
    ) -> None:
        """Presolve and analyse the blocks, with the screened rows that they have written."""
        programs = [block_program(data, setting.problem, setting.restriction) for data in blocks]
        self._columns = np.unique(np.concatenate([program.links for program in programs]))
        self._setting, self.numbers = setting.on(self._columns), [data.block for data in blocks]
        self.screens = any(map(screens, blocks))
        self._blocks = [_Screened.of(data, self._columns) for data in blocks if self.screens]
        self._last_values: list[Floats] = []
        self._build(blocks, programs, orderings)

    def _build(
        self, blocks: Sequence[SubproblemData], programs: list[BlockProgram], orderings: Orderings
    ) -> None:
        own, pairs = self._setting, zip(blocks, programs, strict=True)
        self._layouts = [BlockLayout.of(data, program, own.problem) for data, program in pairs]
        programs = [replace(p, links=np.searchsorted(self._columns, p.links)) for p in programs]
        form = PresolvedForm(programs, own.box, own.units, may_grow=self.screens)
        self._links, form.links = form.links, self._columns[form.links]
        self.stack, self._postsolve = Stack(form, orderings), form.postsolve
        narrowed = (form.implied_box != own.box).any(axis=0)
        self.implied = self._columns[narrowed], form.implied_box[:, narrowed]
        """The linking variables whose bounds the blocks' rows narrow, and those bounds."""

    @property
    def slope_units(self) -> Floats:
        """What a scaled slope of 1 in each of the stack's links stands for."""
        units = self._setting.units
        return units.cost / units.linking[self._links]

    @property
    def written(self) -> list[Ints]:
        """The screened rows that each block has taken in. A stack that has them all lists none."""
        return [own.written if self.screens else own.written[:0] for own in self._layouts]

    def packed_duals(self, x: Floats, row_dual: Floats) -> sparse.csr_array:
        """Return each block's packed dual, from the stack's row duals at its variables x."""
        undo = self._postsolve
        solution = undo.solution(x)
        duals = undo.row_duals(row_dual, solution)
        return packed_duals(self._layouts, duals, 2 * undo.quadratic * solution)

    def violation(self, x: Floats, y: Floats) -> float:
        """Return the most by which a screened row is violated at the scaled x and y."""
        pairs = zip(self._blocks, self._values(x, y), strict=True)
        excesses = (own.rows.tightest(values)[1] for own, values in pairs)
        return max((float(excess.max(initial=0)) for excess in excesses), default=0.0)

    def add_near_rows(self, x: Floats, y: Floats) -> Growth | None:
        """Take in the screened rows that the scaled x and y are near, if any are due."""
        earlier, now = self._last_values, self._values(x, y)
        self._last_values = [values.astype(np.float32) for values in now]
        own = zip(self._blocks, self.written, now, earlier or now, strict=False)
        added = [_rows_due(*block) for block in own]
        if not any(map(len, added)):
            return None
        moved, start = [], 0
        for layout, new in zip(self._layouts, added, strict=True):
            rows = np.arange(layout.height)
            moved.append(start + rows + len(new) * (rows >= layout.template_rows))
            start += layout.height + len(new)
        before, grown = self._postsolve, zip(self.numbers, self.written, added, strict=True)
        problem, restriction = self._setting.problem, self._setting.restriction
        blocks = [problem.subproblem_data(block, np.r_[old, new]) for block, old, new in grown]
        self._build(blocks, [block_program(data, problem, restriction) for data in blocks], {})
        return Growth.between(before, self._postsolve, np.concatenate(moved))

    def _values(self, x: Floats, y: Floats) -> list[Floats]:
        """Return, for each block that is screened, the values of its template's columns."""
        if not self.screens:
            return []
        point = self._setting.box[0].copy()  # which has the fixed ones, and all others are links
        point[self._links] = y * self._setting.units.linking[self._links]
        ends = np.cumsum([own.live.sum() for own in self._blocks])
        parts = zip(self._blocks, np.split(self._postsolve.solution(x, point), ends), strict=False)
        return [own.values(live, point) for own, live in parts]


def _rows_due(block: _Screened, written: Ints, values: Floats, earlier: Floats) -> Ints:
    """Return the screened rows that a block should add at these `values`, beyond the `written`.

    Presolving costs more than a step. So a block adds rows only when the tightest of some group is
    missing, and would soon be violated if the values went on as they came from the `earlier` ones.
    It then adds those that may bind later, too.
    """
    options, screened = OPTIONS.screening, block.rows
    numbers, excess = screened.tightest(values, options.depth)
    tightest, most = screened.rows(numbers[:, 0], len(values))
    missing, rise = ~np.isin(numbers, written), (tightest @ (values - earlier)).clip(min=0)
    if not (missing[:, 0] & (excess[:, 0] + options.steps_ahead * rise > 0)).any():
        return written[:0]
    size = abs(tightest) @ abs(values) + abs(most)
    reach = np.maximum(options.within * size, options.steps_ahead * rise)
    return np.sort(numbers[missing & (excess > -reach[:, None])])
