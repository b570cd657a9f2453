"""The hub-and-spoke loop, which every method runs in."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from math import inf

from hpc_cep.case.case import Case, Study
from hpc_cep.case.settings import SolveSettings
from hpc_cep.parallel.board import HUB, RELAXATION, Board
from hpc_cep.parallel.keeper import Keeper
from hpc_cep.parallel.pool import BlockPool
from hpc_cep.parallel.roles import Context, Hub, Relaxation, Work
from hpc_cep.parallel.spokes import Spokes, share_out
from hpc_cep.parallel.team import Host, Team
from hpc_cep.solve.cuts import CutLog
from hpc_cep.solve.problem import Problem
from hpc_cep.solvers.clock import Deadline

log = logging.getLogger(__name__)
_LACKS_FLOORS = "lacks_floors"
"""This post stands until every block has given the cuts that need no solve."""
_LASTING_POSTS = {_LACKS_FLOORS, "relaxed"}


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
        relaxation: Callable[[Problem, SolveSettings, int], Relaxation | None] | None = None,
    ) -> None:
        """`relaxation` says, for a problem and a number of ranks, whether another hub helps."""
        self._keeper, self._limits, team.watch.keeper = keeper, limits, keeper
        team.everywhere("clear")
        recipe = "problem", _problem, study.case, study.solve.block_steps
        ranks = 1 if kind.spreads is Work.AREAS else team.size
        if ranks == team.size:
            team.broadcast(*recipe)
        else:
            team.install([0], *recipe)
        problem = team.host.services["problem"]
        self._kind = kind
        self._relaxation = None if relaxation is None else relaxation(problem, study.solve, ranks)
        saved = keeper.load(problem)
        spokes = kind.spokes(problem, study.solve)
        self._by_blocks = kind.spreads is Work.BLOCKS
        pieces = problem.blocks if self._by_blocks else ranks
        hub_ranks, self._spoke_ranks = share_out(ranks, pieces, len(spokes))
        idle = range(hub_ranks + self._spoke_ranks, ranks)
        pool = BlockPool(team, hub_ranks, idle, problem, keeper.folder, study.solve.rank_memory_mb)
        self.board = saved or Board(CutLog(problem.width), problem.money, study.solve.gap)
        if saved is not None:
            log.info("Resuming after iteration %d.", saved.iteration)
        if self._by_blocks and not self.board.cuts.mark:
            self.board.posts[_LACKS_FLOORS] = True
        if limits.gap is not None:
            self.board.target = limits.gap
        self._earlier_seconds = self.board.seconds
        keeper.note(self.board)
        deadline = Deadline(limits.ends, team.host.cancelled)
        self.context = Context(problem, study.solve, self.board, team, pool, deadline, self._save)
        if kind.spreads is not Work.AREAS:
            log.info("%d blocks on %d of %d ranks.", problem.blocks, hub_ranks, team.size)
        self._put_in_charge(RELAXATION if self._relaxation_is_due() else HUB)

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
            if self._in_charge == HUB and not self._prepare_step():
                continue
            before = board.cuts.mark, board.lower, board.upper
            idle = self.hub.step()
            spokes_busy = self._ending(inf) is None and self._spokes.exchange(wait=bool(idle))
            if not idle or before != (board.cuts.mark, board.lower, board.upper):
                self._record(on_iteration)
            if idle and self._in_charge == RELAXATION:
                log.info("%s%s; cuts go on from there.", idle[0].upper(), idle[1:])
                self._change_hub(HUB)
            elif idle and not spokes_busy and self._ending(inf) is None:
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

    def _put_in_charge(self, name: str) -> None:
        """Start the method's own hub with its spokes, or the hub that solves its relaxation."""
        context, relaxation = self.context, self._relaxation
        kind = relaxation.hub if relaxation is not None and name == RELAXATION else self._kind
        self._in_charge, self.hub = name, kind(context, self.board.states.get(name, {}))
        spokes = kind.spokes(context.problem, context.settings)
        self._spokes = Spokes(context, spokes, self._spoke_ranks)
        if spokes:
            log.info("Spokes: %s.", self._spokes.describe())

    def _change_hub(self, name: str) -> None:
        """Bounds, plans and cuts stay. What the method's hub and spokes were doing is dropped."""
        self._spokes.stop()
        board = self.board
        if name == HUB:
            board.states[RELAXATION] = self.hub.state()
        else:
            board.states = {}
            board.posts = {key: board.posts[key] for key in board.posts.keys() & _LASTING_POSTS}
        self._put_in_charge(name)

    def _relaxation_is_due(self) -> bool:
        if self._relaxation is None:
            return False
        if (state := self.board.states.get(RELAXATION)) is not None:
            return not state["finished"]
        return self._relaxation.is_due(self.board)

    def _prepare_step(self) -> bool:
        """Say whether the method's own hub should take the next step, and is ready to."""
        if self._relaxation_is_due():
            self._change_hub(RELAXATION)
            return False
        if _LACKS_FLOORS in self.board.posts:
            if (floors := self.context.pool.floors(self.context.deadline)) is None:
                self.context.out_of_time = True
                return False
            self.board.cuts.add(floors)
            del self.board.posts[_LACKS_FLOORS]
        return True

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
        board, self.context.team.watch.set_up_by = self.board, inf
        board.iteration, board.seconds = board.iteration + 1, self.seconds()
        board.history.append((board.iteration, board.seconds, board.lower, board.upper))
        self._keeper.note(board)
        if self._keeper.due:
            self._save()
        on_iteration(board)

    def _save(self) -> None:
        self.context.team.watch.set_up_by = inf
        self.board.seconds, self.board.states[self._in_charge] = self.seconds(), self.hub.state()
        self._keeper.save(self.board)


def _problem(_: Host, case: Case, block_steps: int | None) -> Problem:
    return Problem(case, block_steps)
