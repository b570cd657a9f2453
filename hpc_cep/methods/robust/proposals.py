"""Plans and lower bounds from the master, for `ccg` and for the cut spoke of `surrogate`."""

from collections.abc import Sequence
from math import inf
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.settings import SolveSettings
from hpc_cep.errors import InputError, RunError
from hpc_cep.methods.extensive import UNBOUNDED
from hpc_cep.methods.robust.ledger import Ledger
from hpc_cep.methods.robust.space import PlanSpace
from hpc_cep.parallel.board import State
from hpc_cep.parallel.roles import Finding, News
from hpc_cep.solve.clock import Deadline
from hpc_cep.solve.cuts import Cuts
from hpc_cep.solve.pieces import Crew
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.program import Status
from hpc_cep.solve.robust.joined import Copy
from hpc_cep.solve.robust.master import RobustMaster
from hpc_cep.solve.robust.parts import parts

_GAP_SHARE = 0.1
# Of the time that is left. The plan needs the rest for its search and its proof.
_TIME_SHARE = 0.6


class Proposer:
    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._master = RobustMaster(problem, len(parts(problem)), settings)
        self._range = (
            problem.first.lower[: problem.plan_size],
            problem.first.upper[: problem.plan_size],
        )

    def propose(
        self,
        cuts: Cuts,
        copies: Sequence[Copy],
        gap: float,
        start: Floats | None,
        deadline: Deadline,
    ) -> tuple[float, Floats | None]:
        """Take in new cuts. Return a lower bound, and a plan well within `gap` if there is one."""
        self._master.add(cuts)
        deadline = deadline.within(_TIME_SHARE * deadline.seconds)
        answer = self._master.solve(copies, _GAP_SHARE * gap, start, deadline)
        if answer.status is Status.UNBOUNDED and copies:
            raise InputError(UNBOUNDED)
        if answer.status is Status.FAILED:
            raise RunError("the solver failed on the master; look for extreme numbers in the input")
        return answer.bound, None if answer.point is None else answer.point.clip(*self._range) + 0.0


def companions(problem: Problem, ledger: Ledger, plan: Floats, calm: bool) -> list[Floats]:
    """Plans worth searching beside the master's own.

    While its plans fail, one that builds all that they did may not. And cuts alone send the plan
    from one extreme to another, so half way to the best is more `calm`.
    """
    whole, found = problem.whole[: problem.plan_size], list[Floats]()
    if ledger.entries and ledger.entries[-1].at_least == inf:
        recent = ledger.entries[-2:] if ledger.ranked() else ledger.entries
        found.append(np.max([plan, *(entry.plan for entry in recent)], axis=0))
    for best in ledger.ranked()[:calm]:
        if (best.plan == plan)[whole].all():
            found.append((best.plan + plan) / 2)
    new = [own for own in found if ledger.find(own) is None and (own != plan).any()]
    return [own for own in new if PlanSpace(problem).allows(own[None, :])[0]]


class RobustCutSpoke:
    """It posts the plan at which its bound is reached."""

    name: ClassVar[str] = "cut"
    uses_crew: ClassVar[bool] = False

    def __init__(
        self, problem: Problem, settings: SolveSettings, state: State, crew: Crew | None = None
    ) -> None:
        self._proposer = Proposer(problem, settings)

    def work(self, news: News, deadline: Deadline) -> Finding:
        if not len(news.cuts):
            return Finding()
        bound, plan = self._proposer.propose(news.cuts, [], news.target, None, deadline)
        return Finding(bound, posts={} if plan is None else {"proposed": plan})

    def state(self) -> State:
        return {}
