"""The blocks of one rank, and what it tells the leader about them."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case.settings import Solver
from hpc_cep.errors import InfeasibleError, RunError
from hpc_cep.parallel.team import Host
from hpc_cep.solve.block import Block, Operation, Outcome, WarmStart
from hpc_cep.solve.commitment import Effort
from hpc_cep.solve.cuts import Cut, Cuts
from hpc_cep.solve.lagrangian import Lagrangian
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.risk import risk_cuts
from hpc_cep.solve.step_block import StepBlock
from hpc_cep.solvers.program import Status

# Shares of the memory budget: blocks are kept up to the first, and are all gone by the second.
_KEEP_UNTIL, _GONE_BY = 0.8, 0.9
# Where a block cannot be committed, its cut aims this high, in units of the problem's money.
_HOPELESS = 1e5


@dataclass(frozen=True)
class Query:
    """A point to price. With `plans`, each scenario is priced on its own row of them.

    A `band` has, as `tally_prices`, the prices at which blocks may sell and buy shares.
    With `only`, the other blocks are left unpriced. Cuts under a `commitment` hold for it alone.
    """

    point: Floats
    band: Floats | None = None
    plans: Floats | None = None
    only: Flags | None = None
    commitment: Floats | None = None


@dataclass(frozen=True)
class Order:
    """How closely blocks search over whole numbers, and for how long. Or a `commitment` to keep."""

    gap: float
    solver: Solver
    seconds: float
    commitment: Floats | None = None


@dataclass(frozen=True)
class Priced:
    """By block. A cost is infinite where the solve did not finish."""

    costs: Floats
    traded: Floats
    tallies: Floats
    feasible: Flags
    failed: Flags
    seconds: Floats
    cuts: Cuts

    @classmethod
    def joined(cls, parts: Sequence["Priced"], order: Ints) -> "Priced":
        *arrays, cuts = zip(*(vars(part).values() for part in parts), strict=True)
        costs, traded, tallies, feasible, failed, seconds = (
            np.concatenate(a)[order] for a in arrays
        )
        return cls(costs, traded, tallies, feasible, failed, seconds, Cuts.joined(cuts).by_block())

    def updated(self, other: "Priced", blocks: Flags) -> "Priced":
        """With what `other` has found for these blocks. The cuts are the other's alone."""
        *arrays, _ = zip(vars(self).values(), vars(other).values(), strict=True)
        costs, traded, tallies, feasible, failed, seconds = (
            np.where(blocks, new.T, old.T).T for old, new in arrays
        )
        return Priced(costs, traded, tallies, feasible, failed, seconds, other.cuts)


class BlockService:
    """Points arrive as their values in the `columns` that this rank last reported.

    A block that does not fit in `budget_mb` is built again whenever it is needed. Its warm start
    is always kept.
    """

    def __init__(self, host: Host, folder: Path, budget_mb: float) -> None:
        self._host, self._folder, self._budget_mb = host, folder, budget_mb
        self._problem: Problem = host.services["problem"]
        self._kept: dict[int, Block | StepBlock] = {}
        self._warm: dict[tuple[int, bool], WarmStart] = defaultdict(WarmStart)
        self._lagrangians: dict[int, Lagrangian] = {}
        self._most_kept, self._columns = 0, np.empty(0, int)

    def floors(self, blocks: list[int], start: Floats, seconds: float) -> Cuts | None:
        """The cuts that need no solve, unless the time runs out."""
        point, deadline, cuts = self._widened(start), self._host.deadline(seconds), list[Cut]()
        for number in blocks:
            if deadline.passed():
                return None
            block = self._block(number)
            cuts += block.floors(point[block.columns])
        return self._gathered(cuts)

    def release(self, blocks: list[int]) -> dict[tuple[int, bool], WarmStart]:
        for block in blocks:
            self._kept.pop(block, None)
            self._lagrangians.pop(block, None)
        return {key: self._warm.pop(key) for key in list(self._warm) if key[0] in blocks}

    def take(self, columns: Ints, warm: dict[tuple[int, bool], WarmStart]) -> None:
        self._columns = columns
        self._warm |= warm

    def evaluate(self, blocks: list[int], query: Query, seconds: float) -> Priced:
        deadline, problem = self._host.deadline(seconds), self._problem
        query = replace(query, point=self._widened(query.point))
        outcomes, times = [Outcome(Status.STOPPED)] * len(blocks), np.zeros(len(blocks))
        for at, number in enumerate(blocks):
            if deadline.passed():
                break
            if query.only is not None and not query.only[number]:
                continue
            began, scenario = time.process_time(), problem.scenario_of_block[number]
            # Scenarios' own plans lie far from the common ones, so each kind has its warm start.
            block = self._block(number, apart=query.plans is not None)
            point = query.point[block.columns]
            if query.plans is not None:
                plan = block.columns < problem.plan_size
                point[plan] = query.plans[scenario, block.columns[plan]]
            own = scenario * len(problem.layout.years) + problem.layout.year_of_block[number]
            band = None if query.band is None else query.band[:, own]
            if (held := self._commitment(number, query.commitment)) is None:
                outcomes[at] = block.evaluate(point, deadline, band)
            else:
                outcomes[at] = self._whole_block(number).evaluate(point, deadline, band, held)
            if outcomes[at].status in (Status.FAILED, Status.UNBOUNDED):
                block.dump(point, str(failure_file(self._folder, number)))
            times[at] = time.process_time() - began
        return self._priced(blocks, outcomes, times)

    def commit(
        self, blocks: list[int], point: Floats, order: Order
    ) -> tuple[Priced, list[Floats | None]]:
        point, outcomes = self._widened(point), []
        for number, effort in self._efforts(blocks, order):
            block, given = self._whole_block(number), self._commitment(number, order.commitment)
            outcomes.append(block.commit(point[block.columns], effort, given))
        priced = self._priced(blocks, outcomes, np.zeros(len(blocks)))
        return priced, [outcome.commitment for outcome in outcomes]

    def tighten(self, blocks: list[int], point: Floats, order: Order, costs: Floats) -> Cuts:
        """Lagrangian cuts at a point where the blocks have these `costs` with whole numbers."""
        point, cuts = self._widened(point), list[Cut]()
        for number, effort in self._efforts(blocks, order):
            block = self._whole_block(number)
            own, relaxed = (
                point[block.columns],
                block.evaluate(point[block.columns], effort.deadline),
            )
            if not (relaxed.feasible and relaxed.cuts):
                continue
            if number not in self._lagrangians:
                self._lagrangians[number] = Lagrangian(self._problem, block.instance)
            goal = (
                costs[number]
                if costs[number] < np.inf
                else relaxed.cost + _HOPELESS * self._problem.money
            )
            cuts += self._lagrangians[number].cuts(own, relaxed.cuts[0], goal, effort)
        return self._gathered(cuts)

    def spare(self, blocks: list[int], point: Floats, commitment: Floats | None) -> Floats:
        point, spare = self._widened(point), np.full(self._problem.width, np.inf)
        for number in blocks:
            block, own = self._block(number), self._commitment(number, commitment)
            np.minimum.at(spare, block.columns, block.spare(point[block.columns], own))
        return spare[self._columns]

    def operate(
        self, blocks: list[int], point: Floats, commitment: Floats | None
    ) -> list[Operation]:
        point = self._widened(point)
        return [self._operation(n, point, self._commitment(n, commitment)) for n in blocks]

    def _efforts(self, blocks: list[int], order: Order) -> Iterator[tuple[int, Effort]]:
        """A block may take twice its part of the time that is left."""
        deadline = self._host.deadline(order.seconds)
        for at, number in enumerate(blocks):
            share = min(2 / (len(blocks) - at + 1), 1.0)
            yield number, Effort(order.gap, order.solver, deadline.within(share * deadline.seconds))

    def _commitment(self, number: int, commitment: Floats | None) -> Floats | None:
        return None if commitment is None else self._problem.commitment_of(number, commitment)

    def _whole_block(self, number: int) -> Block:
        block = self._block(number)
        assert isinstance(block, Block)  # steps are never batched with commitment
        return block

    def _gathered(self, cuts: list[Cut]) -> Cuts:
        return risk_cuts(self._problem, Cuts.of(cuts, self._problem.width))

    def _widened(self, values: Floats) -> Floats:
        point = np.zeros(self._problem.width)
        point[self._columns] = values
        return point

    def _priced(self, blocks: list[int], outcomes: list[Outcome], seconds: Floats) -> Priced:
        layout = self._problem.layout
        tallies = np.zeros((len(blocks), len(layout.tallies)))
        for at, outcome in enumerate(outcomes):
            if outcome.status is Status.INFEASIBLE:
                raise InfeasibleError(
                    f"no plan can be operated in {layout.describe(blocks[at])}: "
                    "look for a phase shifter in a loop of lines with no reactance"
                )
            if outcome.tallies is not None:
                tallies[at] = outcome.tallies
        return Priced(
            np.array([outcome.cost for outcome in outcomes]),
            np.array([outcome.traded for outcome in outcomes]),
            tallies,
            np.array([outcome.feasible for outcome in outcomes]),
            np.array([outcome.status in (Status.FAILED, Status.UNBOUNDED) for outcome in outcomes]),
            seconds,
            self._gathered([cut for outcome in outcomes for cut in outcome.cuts]),
        )

    def _operation(self, number: int, point: Floats, commitment: Floats | None) -> Operation:
        block = self._block(number)
        if (operation := block.operated(point[block.columns], commitment)) is None:
            where = self._problem.layout.describe(number)
            raise RunError(f"the best plan could not be operated again in {where}")
        return operation

    def _block(self, number: int, apart: bool = False) -> Block | StepBlock:
        room = (_GONE_BY - self._host.peak_mb() / self._budget_mb) / (_GONE_BY - _KEEP_UNTIL)
        while len(self._kept) > max(room, 0) * self._most_kept:
            self._kept.popitem()
        if room < 0:
            self._problem.forget()
            self._lagrangians.clear()
        block = self._kept.get(number) or self._problem.block(number)
        if room >= 1:
            self._kept[number] = block
            self._most_kept = max(self._most_kept, len(self._kept))
        block.warm = self._warm[number, apart]
        return block


def failure_file(folder: Path, block: int) -> Path:
    return folder / f"failed-block-{block}.mps"
