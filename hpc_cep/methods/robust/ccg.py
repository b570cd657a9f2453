"""Column-and-constraint generation: plan against the bad events so far, then look for worse."""

import numpy as np

from hpc_cep.case.settings import SolveSettings
from hpc_cep.methods.robust.hub import RobustHub
from hpc_cep.methods.robust.proposals import Proposer, companions
from hpc_cep.parallel.board import State, relative_gap
from hpc_cep.parallel.roles import Context, Spoke
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.robust.in_turn import recourse_of
from hpc_cep.solve.robust.joined import Copy, linear
from hpc_cep.solve.robust.recourse import Recourse

# How many matrix entries the copies in the master may have, with and without whole numbers.
_ROOM_WITH_INTEGERS, _ROOM = 120_000, 500_000
_WIDEST_GAP = 0.5


class Generation(RobustHub):
    def __init__(self, context: Context, state: State) -> None:
        super().__init__(context, state)
        self._proposer, self._mark = Proposer(context.problem, context.settings), 0
        self._recourses: dict[int, Recourse] = {}

    @staticmethod
    def spokes(problem: Problem, settings: SolveSettings) -> list[type[Spoke]]:
        return []

    def _explore(self) -> str:
        context, board, ledger = self._context, self._context.board, self._ledger
        cuts, self._mark = board.cuts.since(self._mark), board.cuts.mark
        copies, exact = self._copies()
        gap, best = _WIDEST_GAP, None
        for entry in ledger.ranked()[:1]:
            gap, best = relative_gap(board.lower, entry.at_least, board.money) or 0.0, entry.plan
        # While the bounds are far apart, a rough master will do. Its plan may be no news, though.
        for aim in (max(min(gap, _WIDEST_GAP), board.target), board.target):
            bound, plan = self._proposer.propose(cuts, copies, aim, best, context.deadline)
            board.prove(bound)
            if plan is None or board.closed:
                return ""
            if ledger.find(plan) is None:
                more = companions(context.problem, ledger, plan, calm=not exact)
                self._search([plan, *more], context.deadline)
                return ""
            if aim == board.target:
                break
            cuts = board.cuts.since(self._mark)
        return "the master finds no new plan, within the solvers' tolerances"

    def _copies(self) -> tuple[list[Copy], bool]:
        """Each part's most useful event, then the next, while there is room. True if all fit."""
        problem, known, copies = self._context.problem, self._ledger.known, list[Copy]()
        room, exact = _ROOM_WITH_INTEGERS if problem.whole.any() else _ROOM, True
        for rank in range(max(map(len, known))):
            for part in np.flatnonzero([len(own) > rank for own in known]).tolist():
                if room < 0:
                    return copies, False
                if part not in self._recourses:
                    self._recourses[part] = recourse_of(problem, self._parts[part])
                recourse = self._recourses[part]
                copy = linear(recourse.copy(known[part][rank]), problem.peak_mw)
                copies.append((part, copy.times(recourse.money / problem.money)))
                room -= copy.matrix.nnz
                exact &= not recourse.program.is_quadratic
        return copies, exact
