"""The blocks, spread over ranks and kept there between evaluations."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.errors import InfeasibleError, RunError
from hpc_cep.parallel.team import Call, Host, Team
from hpc_cep.solve.block import TOLERANCE_MW, Block, Outcome
from hpc_cep.solve.clock import Deadline
from hpc_cep.solve.cuts import Cut, Cuts
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.program import Status

log = logging.getLogger(__name__)
_REBALANCE_EVERY = 8
_BLOCKS_PER_GATHER = 8


@dataclass(frozen=True)
class Query:
    """A point to price. With `plans`, each scenario is priced on its own row of them."""

    point: Floats
    plans: Floats | None = None


@dataclass(frozen=True)
class Priced:
    """Each block's cost, which is infinite where its solve did not finish."""

    costs: Floats
    feasible: bool
    cuts: Cuts


@dataclass(frozen=True)
class Operation:
    block: int
    variables: dict[str, Floats]
    cost_parts: dict[str, float]
    emissions_t: float


class BlockService:
    """The blocks of one rank."""

    def __init__(self, host: Host, folder: Path) -> None:
        self._host, self._folder = host, folder
        self._problem: Problem = host.services["problem"]
        self._blocks: dict[int, Block] = {}

    def open(self, blocks: list[int], point: Floats) -> list[tuple[Ints, list[Cut]]]:
        """Each block's columns, and the cuts that need no solve."""
        own = [self._block(block) for block in blocks]
        return [(b.instance.columns, b.floors(point[b.instance.columns])) for b in own]

    def release(self, blocks: list[int]) -> None:
        for block in blocks:
            self._blocks.pop(block, None)

    def evaluate(
        self, tasks: list[tuple[int, Floats]], seconds: float
    ) -> list[tuple[Outcome, float]]:
        deadline, results = self._host.deadline(seconds), []
        for number, point in tasks:
            if deadline.passed():
                results.append((Outcome(Status.STOPPED), 0.0))
                continue
            block, began = self._block(number), time.process_time()
            outcome = block.evaluate(point, deadline)
            if outcome.status in (Status.FAILED, Status.UNBOUNDED):
                block.dump(str(self._folder / f"failed-block-{number}.mps"))
            results.append((outcome, time.process_time() - began))
        return results

    def spare(self, number: int, point: Floats) -> Floats:
        block = self._operated(number, point)
        return block.instance.spare(block.operation())

    def operate(self, number: int, point: Floats) -> Operation:
        block = self._operated(number, point)
        instance, values = block.instance, block.operation()
        return Operation(
            number,
            instance.shape.arrays(values),
            instance.cost_parts(values),
            instance.emissions_t(values),
        )

    def _operated(self, number: int, point: Floats) -> Block:
        block = self._block(number)
        block.evaluate(point)
        # The point has passed once already; another basis may round a little differently.
        if block.slack_mw > 10 * TOLERANCE_MW:
            where = self._problem.layout.describe(number)
            raise RunError(f"the best plan could not be operated again in {where}")
        return block

    def _block(self, block: int) -> Block:
        if block not in self._blocks:
            self._blocks[block] = self._problem.block(block)
        return self._blocks[block]


class BlockPool:
    """The leader's view of the blocks on the first `ranks` ranks."""

    def __init__(self, team: Team, ranks: int, problem: Problem, folder: Path) -> None:
        self._team, self._problem, self._folder, self.ranks = team, problem, folder, ranks
        self._owner: Ints = np.arange(problem.blocks) % ranks
        self._seconds, self._rounds = np.zeros(problem.blocks), 0
        self.round_seconds = 0.0
        """About how long it takes to price one point."""
        team.install(range(ranks), "blocks", BlockService, folder)
        start = problem.start()
        calls = [Call(r, "blocks", "open", (self._owned(r), start)) for r in range(ranks)]
        opened = {
            block: answer
            for call, answers in zip(calls, team.call(calls), strict=True)
            for block, answer in zip(call.arguments[0], answers, strict=True)
        }
        self._columns = [opened[block][0] for block in range(problem.blocks)]
        floors = [cut for block in range(problem.blocks) for cut in opened[block][1]]
        self.floors = Cuts.of(floors, problem.width)

    def evaluate(self, queries: Sequence[Query], deadline: Deadline) -> list[Priced]:
        owned = [self._owned(rank) for rank in range(self.ranks)]
        calls = [
            Call(
                rank,
                "blocks",
                "evaluate",
                (
                    [(b, self._local(query, b)) for query in queries for b in blocks],
                    deadline.seconds,
                ),
            )
            for rank, blocks in enumerate(owned)
        ]
        began = time.monotonic()
        outcomes: list[dict[int, Outcome]] = [{} for _ in queries]
        for blocks, answers in zip(owned, self._team.call(calls), strict=True):
            for task, (outcome, seconds) in enumerate(answers):
                query, at = divmod(task, len(blocks))
                outcomes[query][blocks[at]] = outcome
                self._seconds[blocks[at]] += seconds
                self._check(blocks[at], outcome)
        if not deadline.passed():
            self.round_seconds = (time.monotonic() - began) / len(queries)
        self._rounds += 1
        if self._rounds % _REBALANCE_EVERY == 0:
            self._rebalance()
        return [self._priced([each[b] for b in sorted(each)]) for each in outcomes]

    def operate(self, point: Floats) -> Iterator[Operation]:
        """Each block's operation, a few at a time so that no rank holds them all."""
        owned, query = [self._owned(rank) for rank in range(self.ranks)], Query(point)
        for start in range(0, max(map(len, owned)), _BLOCKS_PER_GATHER):
            yield from self._team.call([
                Call(rank, "blocks", "operate", (block, self._local(query, block)))
                for rank, blocks in enumerate(owned)
                for block in blocks[start : start + _BLOCKS_PER_GATHER]
            ])  # fmt: skip

    def spare(self, point: Floats) -> Floats:
        """How far each column could fall, with every block operated as it is at `point`."""
        calls = [
            Call(int(rank), "blocks", "spare", (block, self._local(Query(point), block)))
            for block, rank in enumerate(self._owner)
        ]
        spare = np.full(len(point), np.inf)
        for columns, own in zip(self._columns, self._team.call(calls), strict=True):
            spare[columns] = np.minimum(spare[columns], own)
        return spare

    def _owned(self, rank: int) -> list[int]:
        return [int(block) for block in np.flatnonzero(self._owner == rank)]

    def _local(self, query: Query, block: int) -> Floats:
        columns = self._columns[block]
        local = query.point[columns]
        if query.plans is not None:
            plan = columns < self._problem.plan_size
            local[plan] = query.plans[self._problem.scenario_of_block[block], columns[plan]]
        return local

    def _priced(self, outcomes: list[Outcome]) -> Priced:
        return Priced(
            np.array([outcome.cost for outcome in outcomes]),
            all(outcome.feasible for outcome in outcomes),
            Cuts.of([cut for outcome in outcomes for cut in outcome.cuts], self._problem.width),
        )

    def _check(self, block: int, outcome: Outcome) -> None:
        if outcome.status is Status.INFEASIBLE:
            raise InfeasibleError(
                f"no plan can be operated in {self._problem.layout.describe(block)}: "
                "look for a phase shifter in a loop of lines with no reactance"
            )
        if outcome.status in (Status.FAILED, Status.UNBOUNDED):
            log.warning(
                "The solver failed on %s, so that point proves nothing. Its model is in %s; "
                "extreme numbers in the input are the usual cause.",
                self._problem.layout.describe(block),
                self._folder / f"failed-block-{block}.mps",
            )

    def _rebalance(self) -> None:
        owner = balanced(self._owner, self._seconds, self.ranks)
        moved = np.flatnonzero(owner != self._owner).tolist()
        self._team.call([Call(int(self._owner[b]), "blocks", "release", ([b],)) for b in moved])
        self._owner, self._seconds = owner, self._seconds / 4


def balanced(owner: Ints, seconds: Floats, ranks: int) -> Ints:
    """Move blocks from the busiest rank to the idlest. Few, as each costs a cold start."""
    owner, load = owner.copy(), np.bincount(owner, seconds, ranks)
    for _ in range(len(owner)):
        busiest, idlest = int(load.argmax()), int(load.argmin())
        own, spread = np.flatnonzero(owner == busiest), load[busiest] - load[idlest]
        gain = np.minimum(seconds[own], spread - seconds[own])
        if load[busiest] <= 1.05 * load.mean() or gain.max() <= 0.1 * spread:
            break
        block = own[gain.argmax()]
        owner[block] = idlest
        load[busiest] -= seconds[block]
        load[idlest] += seconds[block]
    return owner
