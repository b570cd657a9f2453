"""Which cuts of an earlier program still hold in another, and what they are there.

A Benders cut is a statement about one block, and holds wherever that block has the same numbers.
Other cuts also rest on the program around the block. A cut with its dual solution behind it is a
Benders cut. Any other must pass the test of every kind that it could be:

- The barrier method's cuts hold only where the variables that its presolve fixed keep their values.
  They have no slope in those, so a cut is dropped if it has none in a variable that is now free.
- Lagrangian cuts hold only within the master's bounds, rows and integrality on the block's
  variables. With integer recourse, a block's cuts are dropped if any of those is now looser.
- Under CVaR, a cut is on a share of the cost, or on the block's `spending`. It is scaled to the new
  share, and dropped if there is no such variable any more.
- A robust cut comes from an admissible realisation of linked blocks, under the master's rows. Those
  are kept only if nothing but the cost of the first stage has changed.

A cut that passes meets the same conditions in the new program, so it can be passed on again.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.decomposition.affine import NO_COLUMN
from hpc_cep.decomposition.block_duals import FIRST_BUDGET
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.extensive import block_program, first_rows
from hpc_cep.decomposition.fingerprint import (
    BlockFingerprint,
    block_fingerprints,
    digest,
    worst_case_digest,
)
from hpc_cep.decomposition.points import barrier_units, master_within
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.solvers.barrier.linking import with_implied_values
from hpc_cep.solvers.barrier.presolve import PresolvedForm
from hpc_cep.solvers.program import Program


class Dropped(Enum):
    """Why a cut is not reused."""

    BLOCK = "no block has the same costs, inputs and equations as theirs"
    FIXED = "they may rest on a variable that was fixed and no longer is"
    REGION = "with integer operation they may rest on limits that have been loosened"
    RISK = "they are in terms of another risk measure"
    WORST_CASE = "worst-case cuts hold only if nothing but capital costs has changed"
    OTHER_KIND = "the two methods have different kinds of subproblem"
    UNKNOWN_MODEL = "the equations that they came from cannot be rebuilt"


@dataclass(frozen=True)
class ReusedCuts:
    """The `cuts` for the new program, and how many earlier ones were `dropped`, by reason."""

    cuts: Cuts
    dropped: Counter[Dropped]

    @classmethod
    def none(cls, earlier: Cuts, problem: DecomposedProgram, reason: Dropped) -> "ReusedCuts":
        return cls(Cuts.of([], problem.width), +Counter({reason: len(earlier)}))


def has_same_worst_cases(old: DecomposedProgram, new: DecomposedProgram) -> bool:
    """Say whether two robust programs have the same realisations, and the same costs in each."""
    return len({worst_case_digest(own, block_fingerprints(own)) for own in (old, new)}) == 1


class CutTransfer:
    """Carries cuts on the blocks of the `old` program over to equal blocks of the `new` one."""

    def __init__(self, old: DecomposedProgram, new: DecomposedProgram) -> None:
        self._old, self._new = old, new
        self._before, self._after = block_fingerprints(old), block_fingerprints(new)

    def carry(self, cuts: Cuts) -> ReusedCuts:
        """Return those of the old program's cuts that hold in the new one, in its variables."""
        reasons = np.full(len(cuts), Dropped.BLOCK, object)
        reused, parts = np.zeros(len(cuts), bool), [Cuts.of([], self._new.width)]
        for block, (source, column) in self._matches().items():
            if not len(rows := np.flatnonzero(cuts.block == source)):
                continue
            own, holds = cuts.take(rows), np.ones(len(rows), bool)
            for reason, fails in self._tests(own, source, column).items():
                reasons[rows[fails]] = reason
                holds &= ~fails
            reused[rows[holds]] = True
            parts.append(self._moved(own.take(holds), source, block, column))
        return ReusedCuts(self._under_new_risk(Cuts.joined(parts)), Counter(reasons[~reused]))

    def _matches(self) -> dict[int, tuple[int, dict[int, int]]]:
        """Return, by new block, an old one with the same numbers and where its variables are now.

        The old block with the same name is preferred.
        """
        old, new, alike, found = self._old, self._new, dict[bytes, list[int]](), {}
        for source, before in enumerate(self._before):
            alike.setdefault(before.digest, []).append(source)
        named = {old.subproblems.name(source): source for source in range(old.blocks)}
        for block, after in enumerate(self._after):
            if not (sources := alike.get(after.digest)):
                continue
            source = named.get(new.subproblems.name(block), -1)
            source = source if source in sources else sources[0]
            if (column := _paired_columns(self._before[source], after)) is not None:
                if old.risk is not None and new.risk is not None:
                    column[int(old.risk.spending[source])] = int(new.risk.spending[block])
                found[block] = source, column
        return found

    def _tests(self, cuts: Cuts, source: int, column: dict[int, int]) -> dict[Dropped, Flags]:
        """Flag an old block's cuts that fail each test. `column` has its variables' new places."""
        old, new = self._old, self._new
        before, after = np.array(sorted(column.items()), int).reshape(-1, 2).T
        entries = np.asarray((cuts.slope != 0).sum(axis=1))
        unproven = ~cuts.has_dual
        slopes = cuts.slope[:, before].toarray() != 0
        # At a risk weight of 1, the optimality cuts have been multiplied by zero.
        erased = ~cuts.is_feasibility & (old.mean_share == 0 < new.mean_share)
        wider = old.has_integer_recourse and not _lies_within(
            *(master_within(*own) for own in ((new, after), (old, before)))
        )
        released = self._released(before, after) if unproven.any() else np.zeros(len(before), bool)
        return {
            Dropped.FIXED: unproven & ~slopes[:, released].all(axis=1),
            Dropped.REGION: unproven & wider,
            Dropped.RISK: erased | (slopes.sum(axis=1) < entries),
        }

    def _released(self, before: Ints, after: Ints) -> Flags:
        """Flag the variables that the old program fixes and the new one does not fix alike."""
        if self._has_same_feasible_set or np.isnan(values := self._old_values[before]).all():
            return np.zeros(len(before), bool)
        return ~np.isnan(values) & (values != self._new_values[after])

    @cached_property
    def _has_same_feasible_set(self) -> bool:
        """Whether the programs have the same rows and bounds, which saves presolving them."""

        def summed_up(own: Program, blocks: list[BlockFingerprint]) -> list[object]:
            rows = digest(own.matrix, own.row_lower, own.row_upper, own.lower, own.upper)
            return [rows, *((b.digest, b.links.tolist(), b.budgets) for b in blocks)]

        return summed_up(self._old.master, self._before) == summed_up(self._new.master, self._after)

    @cached_property
    def _old_values(self) -> Floats:
        return fixed_values(self._old)

    @cached_property
    def _new_values(self) -> Floats:
        return fixed_values(self._new)

    def _moved(self, cuts: Cuts, source: int, block: int, column: dict[int, int]) -> Cuts:
        """Return the cuts of the old block `source` as those of a new `block`, in its variables."""
        slope, place = cuts.slope.copy(), np.full(self._old.width, NO_COLUMN, np.int32)
        slope.eliminate_zeros()
        place[list(column)] = list(column.values())
        duals = cuts.duals
        if duals is not None:
            now = [budget for _, budget in self._after[block].budgets]
            places = [now.index(column[budget]) for _, budget in self._before[source].budgets]
            duals = _with_budgets_at(duals, places, len(now))
        slope = _renumbered(slope, place, self._new.width)
        return replace(cuts, block=np.full(len(cuts), block), slope=slope, duals=duals)

    def _under_new_risk(self, cuts: Cuts) -> Cuts:
        """Scale the optimality cuts to the share of the cost that the new objective has as mean."""
        old, new = self._old, self._new
        if old.risk is None and new.risk is not None:
            return new.risk.split_cuts(cuts, new.objective_scale).by_block()
        if old.mean_share in (0, new.mean_share):
            return cuts
        scaled = cuts.take(~cuts.is_feasibility).times(new.mean_share / old.mean_share)
        return Cuts.joined([cuts.take(cuts.is_feasibility), scaled]).by_block()


def fixed_values(problem: DecomposedProgram) -> Floats:
    """Return the value that the barrier method's presolve fixes each variable at, or NaN."""
    program, before, units = with_implied_values(problem.master), None, barrier_units(problem)
    while program is not before:
        before, box = program, np.array([program.lower, program.upper])
        lower, upper = box
        for block in range(problem.blocks):
            own = block_program(first_rows(problem.subproblem_data(block, NO_ROWS)), problem)
            least, most = PresolvedForm([own], box, units).implied_box
            lower, upper = np.maximum(lower, least), np.minimum(upper, most)
        program = with_implied_values(before, np.array([lower, upper]))
    return np.where(program.lower >= program.upper, program.lower, np.nan)


def _paired_columns(before: BlockFingerprint, after: BlockFingerprint) -> dict[int, int] | None:
    """Return the new column of each variable of an old block; None if it has lost a budget."""
    column = dict(zip(before.links.tolist(), after.links.tolist(), strict=True))
    left = list(after.budgets)
    for row, budget in before.budgets:
        if (same := next((own for own in left if own[0] == row), None)) is None:
            return None
        left.remove(same)
        column[budget] = same[1]
    return column


def _with_budgets_at(duals: sparse.csr_array, places: list[int], count: int) -> sparse.csr_array:
    """Repack `BlockDual`s for a block with `count` budgets, of which theirs are at `places`."""
    rest = FIRST_BUDGET + count + np.arange(duals.shape[1])
    place = np.r_[np.arange(FIRST_BUDGET), FIRST_BUDGET + np.array(places, int), rest]
    return _renumbered(duals, place, duals.shape[1] + FIRST_BUDGET + count)


def _renumbered(matrix: sparse.csr_array, place: Ints, width: int) -> sparse.csr_array:
    """Return a matrix of this `width`, with each column of the given one in its new `place`."""
    entries = matrix.data, place[matrix.indices].astype(np.int32), matrix.indptr
    return sparse.csr_array(entries, (matrix.shape[0], width)).sorted_indices()


def _lies_within(inner: Program, outer: Program) -> bool:
    """Say whether `inner` has each bound, row and integrality of `outer`, at least as tightly."""
    sides = dict[bytes, tuple[float, float]]()
    for row, lower, upper in _rows(inner):
        least, most = sides.get(row, (-np.inf, np.inf))
        sides[row] = max(least, lower), min(most, upper)
    return bool(
        (inner.lower >= outer.lower).all()
        and (inner.upper <= outer.upper).all()
        and (np.asarray(inner.integer) >= np.asarray(outer.integer)).all()
        and all(
            row in sides and sides[row][0] >= lower and sides[row][1] <= upper
            for row, lower, upper in _rows(outer)
        )
    )


def _rows(program: Program) -> Iterator[tuple[bytes, float, float]]:
    """Yield a hash of each row's coefficients, with its two sides."""
    for row, lower in enumerate(program.row_lower):
        yield digest(program.matrix[[row]]), lower, program.row_upper[row]
