"""Benders decomposition, stabilised by the level method."""

from typing import ClassVar

from hpc_cep.case.settings import SolveSettings
from hpc_cep.methods.committing import Committer, WholeLagrangianSpoke
from hpc_cep.methods.search import PlanSearch, Stage, best_anywhere
from hpc_cep.parallel.blocks import Query
from hpc_cep.parallel.board import START, State
from hpc_cep.parallel.crew import RankCrew
from hpc_cep.parallel.roles import Context, Spoke, Work
from hpc_cep.solve.master import Master
from hpc_cep.solve.problem import Problem


class Benders:
    spreads: ClassVar = Work.BLOCKS

    def __init__(self, context: Context, state: State) -> None:
        self._context, self._mark = context, 0
        crew = RankCrew(context.team, "master", context.pool.ranks, context.problem.blocks)
        settings = context.settings
        self._master = Master(
            context.problem, settings.chosen_solver, crew=crew, seed=settings.seed
        )
        self._search = PlanSearch(context.problem, self._master, state)
        self._started, self._committer = bool(state), Committer(context)
        if not state and START in context.board.posts:
            self._search.start_from(context.board.posts[START])

    @staticmethod
    def spokes(problem: Problem, settings: SolveSettings) -> list[type[Spoke]]:
        return [WholeLagrangianSpoke] * (problem.commits and "lagrangian" in settings.spokes)

    def state(self) -> State:
        return self._search.state() if self._started else {}

    def step(self) -> str:
        """Bound the cost with the cuts so far, choose a point, and have the blocks cut there."""
        context, board, search = self._context, self._context.board, self._search
        if reason := self._committer.step(exhausted=search.stage is Stage.EXHAUSTED):
            return reason
        aim = context.aim
        self._master.add(board.cuts.since(self._mark))
        self._mark = board.cuts.mark
        if search.stage is Stage.WAITING:
            answer, final = best_anywhere(
                self._master, search.asked, aim.point, aim.gap, context.deadline
            )
            board.prove(answer.bound)
            search.take(answer.point, final)
        query: Query | None = Query(search.descent.centre, search.descent.band.ends)
        if self._started:
            query = search.propose(aim, context.deadline)
            board.prove(search.lower)
        if query is not None and not board.closed:
            search.observe(context.evaluate([query])[0])
            self._started = self._started or not context.deadline.passed()
        if search.stage is Stage.EXHAUSTED and not context.problem.commits:
            return "new points no longer move either bound, within the solvers' tolerances"
        return ""
