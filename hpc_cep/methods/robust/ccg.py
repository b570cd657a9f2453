"""Column-and-constraint generation: plan against the bad events so far, then look for worse."""

from functools import cached_property
from math import inf

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.settings import SolveSettings
from hpc_cep.methods.robust.hub import RobustHub
from hpc_cep.methods.robust.proposals import Proposer, companions
from hpc_cep.methods.robust.rationing import Rationing
from hpc_cep.parallel.board import State, relative_gap
from hpc_cep.parallel.roles import Context, Spoke
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.robust.in_turn import recourse_of
from hpc_cep.solve.robust.joined import Copy, linear
from hpc_cep.solve.robust.recourse import Recourse
from hpc_cep.solvers.program import Program, Status

# How many matrix entries the copies in the master may have, with and without whole numbers.
_ROOM_WITH_INTEGERS, _ROOM = 120_000, 300_000
# Copies of this size come in slowly, and their master is first solved without whole numbers.
_LARGE = 30_000
_WIDEST_GAP, _FAR = 0.5, 20


class Generation(RobustHub):
    def __init__(self, context: Context, state: State) -> None:
        super().__init__(context, state)
        self._proposer, self._mark = Proposer(context.problem, context.settings), 0
        self._recourses: dict[int, Recourse] = {}
        self._rationing, self._unseen = Rationing(), inf

    @staticmethod
    def spokes(problem: Problem, settings: SolveSettings) -> list[type[Spoke]]:
        return []

    def _explore(self) -> str:
        context, board, ledger = self._context, self._context.board, self._ledger
        self._take_cuts()
        ranked = ledger.ranked()
        best, least = (ranked[0].plan, ranked[0].at_least) if ranked else (None, inf)
        rationed = self._is_large and self._rationing.allows(board.lower, least)
        deadline = context.deadline.within(self._rationing.seconds if rationed else inf)
        for gap in self._gaps(least, rationed):
            whole = gap is not None and bool(context.problem.whole.any())
            copies, exact = self._copies(whole) if rationed or not self._is_large else ([], False)
            answer = self._proposer.propose(copies, gap, best, deadline)
            if rationed and answer.status is Status.STOPPED:
                self._rationing.ran_out()
            board.prove(answer.bound)
            if board.closed or board.lower == inf:
                return ""
            plan, better = (
                answer.point,
                answer.value + 0.1 * board.target * abs(answer.value) < least,
            )
            if plan is not None and ledger.find(plan) is None and (better or gap == board.target):
                self._try([plan, *companions(context.problem, ledger, plan, not exact)], exact)
                return ""
            if answer.status is Status.STOPPED or answer.value == -inf:
                return ""
            if self._is_settled(least):
                break
        return "the master finds no new plan, within the solvers' tolerances"

    def _take_cuts(self) -> None:
        cuts = self._context.board.cuts
        self._proposer.add(cuts.since(self._mark))
        self._mark = cuts.mark

    @cached_property
    def _is_large(self) -> bool:
        return self._recourse(0).program.matrix.nnz * len(self._parts) > _LARGE

    def _gaps(self, least: float, relaxed: bool) -> list[float | None]:
        """While the bounds are far apart, a rough master will do."""
        board, problem = self._context.board, self._context.problem
        if not problem.whole.any():
            return [board.target]
        gap = relative_gap(board.lower, least, board.money)
        rough = _WIDEST_GAP if gap is None else min(gap, _WIDEST_GAP)
        return [*[None] * relaxed, *[rough] * (rough > board.target), board.target]

    def _try(self, plans: list[Floats], exact: bool) -> None:
        """Unless the master has all known events, those alone may show a plan to be no better.

        They also do while the gap is far wider than what a full search last added.
        """
        board, deadline, ranked = self._context.board, self._context.deadline, self._ledger.ranked()
        if exact or not ranked:
            self._search(plans, deadline)
            return
        least, entries = ranked[0].at_least, self._search(plans, deadline, quick=True)
        for entry in sorted(entries, key=lambda own: own.at_least)[:1]:
            before = entry.at_least
            near = max(_FAR * self._unseen, board.target * abs(before))
            if before < least and not before - board.lower > near:
                self._search([entry.plan], deadline)
                self._unseen = entry.at_least - before

    def _copies(self, whole: bool) -> tuple[list[Copy], bool]:
        """Each part's most useful event, then the next, while there is room. True if all fit."""
        known, copies = self._ledger.known, list[Copy]()
        room, exact = _ROOM_WITH_INTEGERS if whole else _ROOM, True
        for rank in range(max(map(len, known))):
            for part in np.flatnonzero([len(own) > rank for own in known]).tolist():
                recourse = self._recourse(part)
                size = recourse.program.matrix.nnz
                if size > room or (size > _LARGE and rank > len(self._ledger.entries) // 2 + 1):
                    return copies, False
                copies.append(self._for_master(part, recourse.copy(known[part][rank])))
                room -= copies[-1][1].matrix.nnz
                exact &= not recourse.program.is_quadratic
        return copies, exact

    def _for_master(self, part: int, copy: Program) -> Copy:
        problem = self._context.problem
        return part, linear(copy, problem.peak_mw).times(self._recourse(part).money / problem.money)

    def _recourse(self, part: int) -> Recourse:
        if part not in self._recourses:
            self._recourses[part] = recourse_of(self._context.problem, self._parts[part])
        return self._recourses[part]
