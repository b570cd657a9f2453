"""The hub-and-spoke loop, which every method runs in."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from math import inf

from hpc_cep.case.case import Case, Study
from hpc_cep.parallel.board import Board
from hpc_cep.parallel.keeper import Keeper
from hpc_cep.parallel.pool import BlockPool
from hpc_cep.parallel.roles import Context, Hub, Work
from hpc_cep.parallel.spokes import Spokes, share_out
from hpc_cep.parallel.team import Host, Team
from hpc_cep.solve.clock import Deadline
from hpc_cep.solve.cuts import CutLog
from hpc_cep.solve.problem import Problem

log = logging.getLogger(__name__)


class Ending(Enum):
    CLOSED = "optimal"
    STALLED = "stalled"
    LIMIT = "stopped"
    SIGNAL = "signalled"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True)
class Limits:
    """This invocation began at `began` and must end by `ends`, on the monotonic clock."""

    began: float
    ends: float = inf
    gap: float | None = None


class Driver:
    """Runs a hub and its spokes on a study, from the keeper's checkpoint if there is one."""

    def __init__(
        self,
        team: Team,
        study: Study,
        kind: type[Hub],
        keeper: Keeper,
        limits: Limits,
    ) -> None:
        self._keeper, self._limits, team.watch.keeper = keeper, limits, keeper
        team.everywhere("clear")
        recipe = "problem", _problem, study.case, study.solve.block_steps
        ranks = 1 if kind.spreads is Work.AREAS else team.size
        if ranks == team.size:
            team.broadcast(*recipe)
        else:
            team.install([0], *recipe)
        problem = team.host.services["problem"]
        saved = keeper.load(problem)
        spokes = kind.spokes(problem, study.solve)
        self._by_blocks = kind.spreads is Work.BLOCKS
        pieces = problem.blocks if self._by_blocks else ranks
        hub_ranks, own_ranks = share_out(ranks, pieces, len(spokes))
        idle = range(hub_ranks + own_ranks, ranks)
        pool = BlockPool(team, hub_ranks, idle, problem, keeper.folder, study.solve.rank_memory_mb)
        self.board = saved or Board(CutLog(problem.width), problem.money, study.solve.gap)
        if saved is not None:
            log.info("Resuming after iteration %d.", saved.iteration)
        elif self._by_blocks:
            self.board.cuts.add(pool.floors())
        if limits.gap is not None:
            self.board.target = limits.gap
        self._earlier_seconds = self.board.seconds
        keeper.note(self.board)
        deadline = Deadline(limits.ends, team.host.cancelled)
        self.context = Context(problem, study.solve, self.board, team, pool, deadline, self._save)
        self.hub = kind(self.context, self.board.states.get("hub", {}))
        self._spokes = Spokes(self.context, spokes, own_ranks)
        if kind.spreads is not Work.AREAS:
            log.info("%d blocks on %d of %d ranks.", problem.blocks, hub_ranks, team.size)
        if spokes:
            log.info("Spokes: %s.", self._spokes.describe())

    def run(self, on_iteration: Callable[[Board], None]) -> Ending:
        try:
            return self._run(on_iteration)
        except Exception:
            self._keeper.rescue()
            raise

    def _run(self, on_iteration: Callable[[Board], None]) -> Ending:
        board, most = self.board, self.context.settings.max_iterations
        last = board.iteration + (most or inf)
        while (ending := self._ending(last)) is None:
            before = board.cuts.mark, board.lower, board.upper
            idle = self.hub.step()
            spokes_busy = self._ending(inf) is None and self._spokes.exchange(wait=bool(idle))
            if not idle or before != (board.cuts.mark, board.lower, board.upper):
                self._record(on_iteration)
            if idle and not spokes_busy and self._ending(inf) is None:
                log.info("Stalled: %s.", idle)
                ending = Ending.STALLED
                break
        before = board.cuts.mark, board.lower, board.upper
        self._spokes.stop()
        has_time = ending is not Ending.SIGNAL and self.context.deadline.seconds > self._reserve()
        if has_time and self._by_blocks:
            self.context.trim()
        if before != (board.cuts.mark, board.lower, board.upper):
            self._record(on_iteration)
        self._save()
        return Ending.CLOSED if board.closed else ending

    def seconds(self) -> float:
        """Wall time of the run, over all its invocations."""
        return self._earlier_seconds + time.monotonic() - self._limits.began

    def _reserve(self) -> float:
        """Seconds for writing the results, which solves every block thrice more, and for exit.

        The first round also builds the blocks. With no plan to write, that is no reason to give up.
        """
        pool = self.context.pool
        return 1.0 + (1 if pool.rounds < 2 and self.board.best is None else 3) * pool.round_seconds

    def _ending(self, last_iteration: float) -> Ending | None:
        context = self.context
        context.deadline = replace(context.deadline, at=self._limits.ends - self._reserve())
        if self.board.closed:
            return Ending.CLOSED
        if self.board.lower == inf:
            return Ending.INFEASIBLE
        late = context.out_of_time or context.deadline.passed()
        if context.team.watch.reason:  # looked at second, since a signal also passes the deadline
            return Ending.SIGNAL
        return Ending.LIMIT if late or self.board.iteration >= last_iteration else None

    def _record(self, on_iteration: Callable[[Board], None]) -> None:
        board = self.board
        board.iteration, board.seconds = board.iteration + 1, self.seconds()
        board.history.append((board.iteration, board.seconds, board.lower, board.upper))
        self._keeper.note(board)
        if self._keeper.due:
            self._save()
        on_iteration(board)

    def _save(self) -> None:
        self.board.seconds, self.board.states["hub"] = self.seconds(), self.hub.state()
        self._keeper.save(self.board)


def _problem(_: Host, case: Case, block_steps: int | None) -> Problem:
    return Problem(case, block_steps)
