"""Whole operation in `benders` and `ph`, whose cuts and searches see only its relaxation.

The relaxation's best plans are committed, which gives the upper bound. Once the relaxation has
given what it can, the post `committing` sets the search aside, and the Lagrangian spoke to work.
"""

from dataclasses import asdict, dataclass
from math import inf
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.settings import SolveSettings
from hpc_cep.methods.search import Polish, best_anywhere
from hpc_cep.parallel.blocks import Query
from hpc_cep.parallel.board import State, relative_gap
from hpc_cep.parallel.roles import Aim, Context, Finding, News
from hpc_cep.solve.master import Master
from hpc_cep.solve.pieces import Crew
from hpc_cep.solve.problem import Problem
from hpc_cep.solvers.clock import Deadline

_SPACING = 4.0
_NEGLIGIBLE = 0.1
_RESOLUTION = 1e-8
_PROGRESS, _PATIENCE = 0.97, 10
_ADJUSTMENTS = 40


class Committer:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._cost, self._gap = inf, inf
        """The relaxation's cost and gap when its best plan was last committed."""
        self._adjusted: set[bytes] = set()

    def step(self, exhausted: bool) -> str:
        """Commit if that is due. If the hub has nothing left to do, say why."""
        context, board, aim = self._context, self._context.board, self._context.aim
        if not context.problem.commits:
            return ""
        gap = relative_gap(board.lower, aim.cost, board.money)
        gap, rise = inf if gap is None else gap, (board.upper - self._cost) / (abs(aim.cost) or 1.0)
        # If whole numbers alone add more than the gap allows, a finer relaxation is of little use.
        useless = board.target < rise < inf and gap < _NEGLIGIBLE * rise
        done = exhausted or useless or gap <= max(aim.gap, _RESOLUTION)
        due = done or self._cost == inf or gap < self._gap / _SPACING or gap + rise < board.target
        if aim.point is not None and aim.cost < self._cost and due:
            context.commit(aim.point)
            self._cost, self._gap = aim.cost, gap
        if context.committed is not None and (done or board.best is None) and not board.closed:
            self._adjust(*context.committed)
        board.posts["committing"] = done
        if done or board.closed:
            return "cuts can close no more of the gap that whole commitment leaves; try `extensive`"
        return ""

    def _adjust(self, point: Floats, commitment: Floats) -> None:
        """Hold a commitment, and fit the rest of the point to it.

        The relaxation leaves no room under a limit, and whole units usually need a little.
        """
        context, board, problem = self._context, self._context.board, self._context.problem
        context.committed = None
        promising = board.commitment is None or np.array_equal(commitment, board.commitment)
        if problem.whole.all() or not promising or commitment.tobytes() in self._adjusted:
            return
        self._adjusted.add(commitment.tobytes())
        master = Master(problem, context.settings.chosen_solver, seed=context.settings.seed)
        master.add(board.cuts.since(0))
        search = Polish(problem, master, point)
        query: Query | None = Query(point, search.descent.band.ends)
        for _ in range(_ADJUSTMENTS):
            if query is None or board.closed:
                break
            query = Query(problem.tidy(query.point), query.band, commitment=commitment)
            (priced,) = context.pool.evaluate([query], context.deadline)
            master.add(priced.cuts)
            search.observe(context.judge(query, priced, commitment))
            query = search.propose(Aim(board.upper, board.best, board.target), context.deadline)


@dataclass
class _Progress:
    rounds: int = 0
    futile: int = 0
    lower: float = -inf
    gap: float = inf


class WholeLagrangianSpoke:
    """Has the blocks cut with whole numbers: at the relaxation's best, then at the master's."""

    name: ClassVar[str] = "lagrangian"
    uses_crew: ClassVar[bool] = False

    def __init__(
        self, problem: Problem, settings: SolveSettings, state: State, crew: Crew | None = None
    ) -> None:
        self._master = Master(problem, settings.chosen_solver, seed=settings.seed)
        self._progress = _Progress(rounds=state.get("rounds", 0))

    def state(self) -> State:
        return asdict(self._progress)

    def work(self, news: News, deadline: Deadline) -> Finding:
        self._master.add(news.cuts)
        now, aim = self._progress, news.aim
        if not news.posts.get("committing") or now.futile > _PATIENCE:
            return Finding()
        now.rounds += 1
        if now.rounds == 1 and aim.point is not None:
            return Finding(busy=True, to_tighten=aim.point)
        answer, _ = best_anywhere(self._master, now.rounds, aim.point, aim.gap, deadline)
        lower = max(news.lower, answer.bound)
        # Without a plan, a bound that keeps rising is the only sign of progress.
        rising = news.upper == inf and lower > now.lower and now.rounds < 10 * _PATIENCE
        if rising or news.upper - lower < _PROGRESS * now.gap:
            now.futile, now.lower, now.gap = 0, lower, news.upper - lower
        now.futile += 1
        return Finding(answer.bound, busy=True, to_tighten=answer.point)
