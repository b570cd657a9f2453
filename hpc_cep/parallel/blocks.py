"""The blocks of one rank, and what it tells the leader about them."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.errors import InfeasibleError, RunError
from hpc_cep.parallel.team import Host
from hpc_cep.solve.block import Block, Outcome, WarmStart
from hpc_cep.solve.cuts import Cuts
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.program import Status

# Shares of the memory budget: blocks are kept up to the first, and are all gone by the second.
_KEEP_UNTIL, _GONE_BY = 0.8, 0.9


@dataclass(frozen=True)
class Query:
    """A point to price. With `plans`, each scenario is priced on its own row of them.

    A `band` has, by scenario and tally, the prices at which blocks may sell and buy shares.
    """

    point: Floats
    band: Floats | None = None
    plans: Floats | None = None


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


@dataclass(frozen=True)
class Operation:
    block: int
    variables: dict[str, Floats]
    cost_parts: dict[str, float]
    emissions_t: float


class BlockService:
    """Points arrive as their values in the `columns` that this rank last reported.

    A block that does not fit in `budget_mb` is built again whenever it is needed. Its warm start
    is always kept.
    """

    def __init__(self, host: Host, folder: Path, budget_mb: float) -> None:
        self._host, self._folder, self._budget_mb = host, folder, budget_mb
        self._problem: Problem = host.services["problem"]
        self._kept: dict[int, Block] = {}
        self._warm: dict[tuple[int, bool], WarmStart] = defaultdict(WarmStart)
        self._most_kept, self._columns = 0, np.empty(0, int)

    def floors(self, blocks: list[int], start: Floats) -> Cuts:
        """The cuts that need no solve."""
        point, own = self._widened(start), map(self._block, blocks)
        cuts = [cut for block in own for cut in block.floors(point[block.instance.columns])]
        return Cuts.of(cuts, self._problem.width)

    def release(self, blocks: list[int]) -> dict[tuple[int, bool], WarmStart]:
        for block in blocks:
            self._kept.pop(block, None)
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
            began, scenario = time.process_time(), problem.scenario_of_block[number]
            # Scenarios' own plans lie far from the common ones, so each kind has its warm start.
            block = self._block(number, apart=query.plans is not None)
            point = query.point[block.instance.columns]
            if query.plans is not None:
                plan = block.instance.columns < problem.plan_size
                point[plan] = query.plans[scenario, block.instance.columns[plan]]
            band = None if query.band is None else query.band[:, scenario]
            outcomes[at] = block.evaluate(point, deadline, band)
            if outcomes[at].status in (Status.FAILED, Status.UNBOUNDED):
                block.dump(point, str(failure_file(self._folder, number)))
            times[at] = time.process_time() - began
        return self._priced(blocks, outcomes, times)

    def spare(self, blocks: list[int], point: Floats) -> Floats:
        point, spare = self._widened(point), np.full(self._problem.width, np.inf)
        for block in map(self._block, blocks):
            values = block.operation(point[block.instance.columns])
            own = 0.0 if values is None else block.instance.spare(values)
            np.minimum.at(spare, block.instance.columns, own)
        return spare[self._columns]

    def operate(self, blocks: list[int], point: Floats) -> list[Operation]:
        point, operations = self._widened(point), []
        for block in map(self._block, blocks):
            instance, values = block.instance, self._operation(block, point)
            operations.append(Operation(
                instance.block, instance.shape.arrays(values),
                instance.cost_parts(values), instance.emissions_t(values),
            ))  # fmt: skip
        return operations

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
            Cuts.of([cut for outcome in outcomes for cut in outcome.cuts], layout.width),
        )

    def _operation(self, block: Block, point: Floats) -> Floats:
        if (values := block.operation(point[block.instance.columns])) is None:
            where = self._problem.layout.describe(block.instance.block)
            raise RunError(f"the best plan could not be operated again in {where}")
        return values

    def _block(self, number: int, apart: bool = False) -> Block:
        room = (_GONE_BY - self._host.peak_mb() / self._budget_mb) / (_GONE_BY - _KEEP_UNTIL)
        while len(self._kept) > max(room, 0) * self._most_kept:
            self._kept.popitem()
        if room < 0:
            self._problem.forget()
        block = self._kept.get(number) or self._problem.block(number)
        if room >= 1:
            self._kept[number] = block
            self._most_kept = max(self._most_kept, len(self._kept))
        block.warm = self._warm[number, apart]
        return block


def failure_file(folder: Path, block: int) -> Path:
    return folder / f"failed-block-{block}.mps"
