"""What the driver gives a hub: the problem, the pool, the run's state, and the incumbent's gate."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.budgets import violations, with_activities, with_slack_allocated
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.pool import SubproblemPool
from hpc_cep.runtime.pool_worker import Evaluation, IntegerRequest, Request
from hpc_cep.runtime.state import RunState, uncrossed
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline


@dataclass(frozen=True)
class IntegerRecourseOptions:
    """How the gap and the effort are shared out when subproblems have integer variables."""

    relaxed_gap_share: float = 0.2
    mip_gap_share: float = 0.1
    """The shares of the target gap for the search on the relaxation, and for each block's MIP."""
    time_share: float = 0.8
    """The MIPs at one point may take this share of the time that is left."""
    least_work: float = 30.0
    """With an incumbent, they may also do no more work than the run so far, or than this."""


OPTIONS = IntegerRecourseOptions()


@dataclass(frozen=True)
class TrialPoint:
    """An evaluated point, with its budgets set to the activities that the blocks had there.

    `over` is how far it exceeds each coupling row. If `operable`, its blocks need no slack and it
    meets all other rows. If `feasible`, it meets the coupling rows too.
    """

    point: Floats
    cost: float
    over: Floats
    operable: bool
    feasible: bool


@dataclass(frozen=True)
class SearchTarget:
    """The best `point` known to a search on cuts, its `cost`, and the `gap` that it must reach.

    With integer recourse those are the relaxation's, and the gap leaves room for integrality.
    """

    cost: float
    point: Floats | None
    gap: float


@dataclass
class HubContext:
    """A hub's view of a run."""

    problem: DecomposedProgram
    settings: SolveSettings
    run: RunState
    comm: Communicator
    pool: SubproblemPool
    deadline: Deadline
    save: Callable[[], None]
    """Writes a checkpoint now, for a step that has done much and still has much to do."""
    relaxes_recourse: bool
    """Whether the hub's cuts see only a relaxation of the subproblems' integer variables."""
    out_of_time: bool = False
    """Set by a hub that can make no use of what time is left."""
    committed: tuple[Floats, Floats] | None = None
    """The last point at which every block chose integer values, feasible or not, and those."""
    _ceiling: float = -inf

    @property
    def aim(self) -> SearchTarget:
        """The incumbent that a search on cuts must beat, and the gap that it must reach."""
        run = self.run
        if self.relaxes_recourse:
            gap = OPTIONS.relaxed_gap_share * run.target
            return SearchTarget(run.relaxed_upper, run.relaxed_incumbent, gap)
        return SearchTarget(run.upper, run.incumbent, run.target)

    def update_incumbent(
        self, point: Floats, cost: float, commitment: Floats | None = None
    ) -> bool:
        """Make `point` the incumbent if it is feasible and cheapest. Say whether it is feasible.

        This is the only gate to the incumbent. `cost` must be proven achievable. Where the recourse
        chooses the later stages, and has met their rows, `point` is the first stage alone.
        """
        problem, run, given = self.problem, self.run, np.arange(len(point))
        point = np.pad(point, (0, problem.width - len(point)))
        violated = problem.violated_rows(point)
        if len(violated) and len(given) < problem.width:
            violated = np.intersect1d(violated, problem.rows_within(given))
        if len(violated) or not (cost < inf and problem.is_integer(point)):
            return False
        if self.relaxes_recourse and commitment is None:
            if cost < run.relaxed_upper:
                run.relaxed_upper, run.relaxed_incumbent = cost, point
        elif cost < run.upper or cost <= self._ceiling:
            run.lower, run.upper = uncrossed(run.lower, cost, run.objective_scale), cost
            run.incumbent, run.commitment = point, commitment
        return True

    @contextmanager
    def accepting(self, ceiling: float) -> Iterator[None]:
        """Meanwhile let a feasible point replace a cheaper incumbent, if it costs at most this."""
        self._ceiling = ceiling
        try:
            yield
        finally:
            self._ceiling = -inf

    def evaluate(self, requests: Sequence[Request]) -> list[TrialPoint]:
        """Solve every subproblem at each point, keep the cuts, and update the incumbent."""
        tidy = [Request(self.problem.tidy(own.point), own.dual_box) for own in requests]
        evaluations = self.pool.evaluate(tidy, self.deadline)
        return [self.assess(own.point, found) for own, found in zip(tidy, evaluations, strict=True)]

    def assess(
        self, point: Floats, evaluation: Evaluation, commitment: Floats | None = None
    ) -> TrialPoint:
        """Work out an evaluated point's cost and feasibility, and offer it as the incumbent."""
        problem, costs = self.problem, evaluation.costs
        point = with_activities(problem, point, evaluation.activities)
        if problem.risk is not None and np.isfinite(costs).all():
            point = problem.risk.at_costs(point, costs, problem.members, problem.probability)
        cost, violated = problem.objective(point, costs), problem.violated_rows(point)
        operable = bool(
            evaluation.feasible.all() and np.isin(violated, problem.coupling_rows).all()
        )
        if feasible := operable and not len(violated):
            self.update_incumbent(point, cost, commitment)
        return TrialPoint(point, cost, violations(problem, point), operable, feasible)

    def evaluate_integer(self, point: Floats, commitment: Floats | None = None) -> Evaluation:
        """Solve the subproblems at a point as MIPs, or with integers fixed at `commitment`."""
        point = with_slack_allocated(self.problem, self.problem.tidy(point))
        evaluation, found = self.pool.evaluate_integer(point, *self._mip_limits(commitment))
        if found is not None:
            self.assess(point, evaluation, found)
            self.committed = point, found
        return evaluation

    def evaluate_plan(self, point: Floats) -> TrialPoint:
        """Evaluate a point that may be a good incumbent, with the coupling rows' slack shared out.

        If the subproblems have integer variables and their relaxation is feasible, solve those too.
        """
        (trial,) = self.evaluate([Request(with_slack_allocated(self.problem, point))])
        if trial.feasible and self.relaxes_recourse and self.problem.is_integer(trial.point):
            self.evaluate_integer(trial.point)
        return trial

    def add_lagrangian_cuts(self, point: Floats) -> None:
        """Add Lagrangian cuts at a point, which respect the integrality of the blocks' variables.

        The blocks are first solved there relaxed and then as MIPs, which may give an incumbent. No
        such cut is added if the relaxation is infeasible there, or the gap has closed.
        """
        (trial,) = self.evaluate([Request(with_slack_allocated(self.problem, point))])
        if trial.feasible:
            costs = self.evaluate_integer(point).costs
            if not self.run.closed:
                point = with_slack_allocated(self.problem, self.problem.tidy(point))
                self.pool.add_lagrangian_cuts(point, costs, *self._mip_limits())

    def trim_incumbent(self) -> None:
        """Evaluate the incumbent without the amounts that it pays for and no subproblem uses.

        Trial points lie inside the feasible set, so they have a little of everything.
        """
        problem, best, commitment = self.problem, self.run.incumbent, self.run.commitment
        if best is None or not (bought := (problem.cost > 0) & (best > problem.master.lower)).any():
            return
        fall = np.minimum(self.pool.unused(best, commitment), best - problem.master.lower)
        fall = np.where(bought, np.where(problem.integer, np.floor(fall), fall), 0.0)
        if problem.cost @ fall <= 1e-6 * problem.objective_scale:
            return
        if commitment is None:
            self.evaluate([Request(best - fall)])
        else:
            self.evaluate_integer(best - fall, commitment)

    def _mip_limits(self, commitment: Floats | None = None) -> tuple[IntegerRequest, Deadline]:
        """Return the gap and the deadline for solving all blocks as MIPs at one point."""
        deadline = self.deadline.share(OPTIONS.time_share)
        gap = OPTIONS.mip_gap_share * self.run.target
        if self.run.incumbent is not None:
            deadline = deadline.within_work(max(self.run.work, OPTIONS.least_work))
        return IntegerRequest(gap, self.settings.chosen_solver, commitment), deadline
