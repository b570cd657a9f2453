"""Plans and lower bounds from the master, for `ccg` and for the cut spoke of `surrogate`."""

from collections.abc import Sequence
from typing import ClassVar

from hpc_cep.arrays import Floats
from hpc_cep.case.settings import SolveSettings
from hpc_cep.errors import InputError, RunError
from hpc_cep.methods.extensive import UNBOUNDED
from hpc_cep.methods.robust.ledger import Ledger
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

_MASTER_SHARE = 0.1


class Proposer:
    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._master = RobustMaster(problem, len(parts(problem)), settings)
        self._range = (
            problem.first.lower[: problem.plan_size],
            problem.first.upper[: problem.plan_size],
        )

    def propose(
        self, cuts: Cuts, copies: Sequence[Copy], target: float, deadline: Deadline
    ) -> tuple[float, Floats | None]:
        """Take in new cuts. Return a lower bound, and the master's plan if it has one."""
        self._master.add(cuts)
        answer = self._master.solve(copies, _MASTER_SHARE * target, deadline)
        if answer.status is Status.UNBOUNDED and copies:
            raise InputError(UNBOUNDED)
        if answer.status is Status.FAILED:
            raise RunError("the solver failed on the master; look for extreme numbers in the input")
        return answer.bound, None if answer.point is None else answer.point.clip(*self._range) + 0.0


def towards(problem: Problem, ledger: Ledger, plan: Floats) -> list[Floats]:
    """Cuts alone send the plan from one extreme to another. Half way to the best is calmer."""
    whole, halves = problem.whole[: problem.plan_size], list[Floats]()
    for best in ledger.ranked()[:1]:
        if (best.plan == plan)[whole].all() and ledger.find((best.plan + plan) / 2) is None:
            halves.append((best.plan + plan) / 2)
    return halves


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
        bound, plan = self._proposer.propose(news.cuts, [], news.target, deadline)
        return Finding(bound, posts={} if plan is None else {"proposed": plan})

    def state(self) -> State:
        return {}
