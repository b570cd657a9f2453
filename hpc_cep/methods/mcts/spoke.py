"""The tree search's cut spoke.

Every cut has an entry for every site, so a master with a row for each would be too dense to solve.
This one has a few sums of them, and adds the sum that is highest wherever its own optimum falls.
It reads `LatestRollouts`, and sends its `AggregateCuts` and the `Proposal` that they favour.
"""

from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import ClassVar

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Flags, Floats
from hpc_cep.decomposition.cuts import gathered
from hpc_cep.decomposition.master_pieces import MasterRanks
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.mcts.envelope import Envelope
from hpc_cep.methods.mcts.options import OPTIONS
from hpc_cep.runtime.messages import Message, Proposal, State
from hpc_cep.runtime.roles import SpokeInput, SpokeResult
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.general import solve
from hpc_cep.solvers.program import Program, SolverResult, Status


@dataclass(frozen=True)
class LatestRollouts(Message):
    """The points that the hub has last rolled out, a row each."""

    key: ClassVar[str] = "rollouts"
    points: Floats


@dataclass(frozen=True)
class AggregateCuts(Message):
    """Sums of the blocks' cuts, each as its slopes and then its intercept."""

    key: ClassVar[str] = "aggregate_cuts"
    planes: Floats
    is_feasibility: Flags


class SiteCutSpoke:
    """Proves lower bounds and proposes sets of sites, by a single-cut Benders master."""

    name: ClassVar[str] = "cut"
    uses_master_ranks: ClassVar[bool] = False

    def __init__(
        self,
        problem: DecomposedProgram,
        settings: SolveSettings,
        state: State,
        master_ranks: MasterRanks | None = None,
    ) -> None:
        """Start with no cuts, and restore the master's work limit. `master_ranks` is unused."""
        self._problem, self._settings, self._envelope = problem, settings, Envelope(problem)
        self._planes: Floats = np.empty((0, problem.width + 1))
        self._is_feasibility = np.empty(0, bool)
        self._work_limit = state.get("seconds", OPTIONS.first_mip_work)
        self._saved_work, self._unfinished = 0.0, False

    def state(self) -> State:
        return {"seconds": self._work_limit}

    def work(self, spoke_input: SpokeInput, deadline: Deadline) -> SpokeResult:
        """Add aggregate cuts at the rollouts, and solve the master for a bound and a proposal."""
        self._envelope.add(cuts := gathered(spoke_input.cuts, self._problem.width))
        tried = spoke_input.messages.latest(LatestRollouts)
        if not (len(cuts) or self._unfinished) or tried is None:
            return SpokeResult()
        if (known := spoke_input.messages.latest(AggregateCuts)) is not None:
            self._planes, self._is_feasibility = known.planes, known.is_feasibility
        for point in tried.points:
            self._add_aggregate_cut(point)
        work = self._work_in_turn() if len(cuts) else self._work_limit
        bound, messages, deadline = -inf, list[Message](), deadline.within_work(work)
        for attempt in range(OPTIONS.most_mips):
            solution = self._solve_master(OPTIONS.mip_gap_share * spoke_input.aim.gap, deadline)
            found = inf if solution.status is Status.INFEASIBLE else solution.bound
            bound = max(bound, found * self._problem.objective_scale)
            self._unfinished = solution.status is Status.STOPPED
            if self._unfinished and not attempt and work == self._work_limit:
                self._work_limit *= OPTIONS.mip_work_growth
            if solution.x is not None:
                messages = [Proposal(candidate := solution.x[:-1].round())]
                self._unfinished |= self._add_aggregate_cut(candidate)
            if not self._unfinished or deadline.passed():
                break
        messages.append(AggregateCuts(self._planes, self._is_feasibility))
        return SpokeResult(bound, messages=messages, busy=self._unfinished)

    def _work_in_turn(self) -> float:
        """Return this turn's work limit while rollouts still bring cuts, and so come first.

        That is the first work limit, and one that has grown to n times as much once in n turns.
        """
        self._saved_work += OPTIONS.first_mip_work
        if self._saved_work < self._work_limit:
            return OPTIONS.first_mip_work
        self._saved_work = 0.0
        return self._work_limit

    def _add_aggregate_cut(self, point: Floats) -> bool:
        """Add the sum of the highest cuts at `point` if it is new there, and say whether it is."""
        cut, at = self._envelope.linearise(point), np.r_[point, 1]
        known = (self._planes[self._is_feasibility == cut.is_feasibility] @ at).max(initial=-inf)
        height = cut.plane @ at
        if not (isfinite(height) and height > known + 1e-10 * abs(height)):
            return False
        self._planes = np.vstack([self._planes, cut.plane])
        self._is_feasibility = np.r_[self._is_feasibility, cut.is_feasibility]
        return True

    def _solve_master(self, gap: float, deadline: Deadline) -> SolverResult:
        """Solve the MIP over the sites and the aggregate cuts.

        Its last column is the scaled objective, less the highest intercept of an optimality cut.
        """
        master, settings, optimality = self._problem.master, self._settings, ~self._is_feasibility
        rows = self._planes / np.where(optimality, self._problem.objective_scale, 1.0)[:, None]
        offset = rows[optimality, -1].max() if optimality.any() else 0.0
        own = sparse.hstack([master.matrix, sparse.csr_array((len(master.row_lower), 1))])
        cuts = sparse.csr_array(np.c_[rows[:, :-1], -1.0 * optimality])
        program = Program(
            cost=np.r_[np.zeros(len(master.cost)), optimality.any()],
            matrix=sparse.vstack([own, cuts], format="csr"),
            row_lower=np.r_[master.row_lower, np.full(len(rows), -inf)],
            row_upper=np.r_[master.row_upper, offset * optimality - rows[:, -1]],
            lower=np.r_[master.lower, -inf],
            upper=np.r_[master.upper, inf],
            integer=np.r_[self._problem.integer, False],
            offset=offset,
        )
        solution = solve(program, settings.chosen_solver, deadline, gap, seed=settings.seed)
        return solution if optimality.any() else replace(solution, bound=-inf)
