"""Integer recourse in `benders` and `ph`, whose cuts and searches see only its relaxation.

Solving the subproblems as MIPs at the relaxation's best points gives the upper bound. Once the
relaxation has given what it can, the search stops, and Lagrangian cuts raise the lower bound.
"""

from dataclasses import asdict, dataclass
from math import inf
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.master import Master
from hpc_cep.decomposition.master_pieces import MasterRanks
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.benders.options import OPTIONS
from hpc_cep.methods.benders.search import FixedIntegerSearch, solve_integer_master
from hpc_cep.runtime.context import HubContext, SearchTarget
from hpc_cep.runtime.messages import Message, State
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.roles import SpokeInput, SpokeResult
from hpc_cep.runtime.state import relative_gap
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline

_RESOLUTION = 1e-8


@dataclass(frozen=True)
class RelaxationSpent(Message):
    """Whether the search on the relaxation has given what it can, so Lagrangian cuts take over."""

    key: ClassVar[str] = "relaxation_spent"
    spent: bool = False


class RecourseHeuristic:
    """Finds incumbents with integer recourse at the best points of a hub's relaxation."""

    def __init__(self, context: HubContext) -> None:
        self._context = context
        self._cost, self._gap = inf, inf
        """The relaxation's cost and gap when the subproblems were last solved as MIPs."""
        self._adjusted: set[bytes] = set()

    def step(self, exhausted: bool) -> str:
        """Solve the subproblems as MIPs at the relaxation's best point, if that is due.

        Return why the hub should stop, if its search is `exhausted` or no longer of use, or "".
        """
        context, run, aim = self._context, self._context.run, self._context.aim
        if not context.problem.has_integer_recourse:
            return ""
        gap = relative_gap(run.lower, aim.cost, run.objective_scale)
        gap, rise = inf if gap is None else gap, (run.upper - self._cost) / (abs(aim.cost) or 1.0)
        # If integrality alone adds more than the gap allows, a finer relaxation is of little use.
        useless = run.target < rise < inf and gap < OPTIONS.negligible_gap_share * rise
        done = exhausted or useless or gap <= max(aim.gap, _RESOLUTION)
        narrowed = gap < self._gap / OPTIONS.evaluation_ratio or gap + rise < run.target
        if (
            aim.point is not None
            and aim.cost < self._cost
            and (done or narrowed or self._cost == inf)
        ):
            context.evaluate_integer(aim.point)
            self._cost, self._gap = aim.cost, gap
        if context.committed is not None and (done or run.incumbent is None) and not run.closed:
            self._fit_to_commitment(*context.committed)
        if run.messages.current(RelaxationSpent).spent != done:
            run.messages.post(RelaxationSpent(done), wake_spokes=True)
        if done or run.closed:
            return "cuts can close no more of the gap of integer commitment; try `extensive`"
        return ""

    def _fit_to_commitment(self, point: Floats, commitment: Floats) -> None:
        """Optimise the continuous variables of `point`, with the subproblems' integers fixed.

        The relaxation leaves no slack in a coupling row, and integer recourse usually needs some.
        """
        context, run, problem = self._context, self._context.run, self._context.problem
        context.committed = None
        promising = run.commitment is None or np.array_equal(commitment, run.commitment)
        if problem.integer.all() or not promising or commitment.tobytes() in self._adjusted:
            return
        self._adjusted.add(commitment.tobytes())
        master = Master(problem, context.settings.chosen_solver, seed=context.settings.seed)
        master.add(run.cuts.since(0))
        search, deadline = FixedIntegerSearch(problem, master, point), context.deadline
        request: Request | None = search.bundle.request_at(point)
        for _ in range(OPTIONS.adjustment_steps):
            if request is None or run.closed:
                break
            request = Request(problem.tidy(request.point), request.dual_box, commitment=commitment)
            (evaluation,) = context.pool.evaluate([request], deadline)
            master.add(evaluation.cuts)
            search.bundle.observe(context.assess(request.point, evaluation, commitment))
            aim = SearchTarget(run.upper, run.incumbent, run.target)
            request = search.trial_point(search.solve_master(aim, deadline), aim, deadline)


@dataclass
class _LagrangianProgress:
    """The spoke's rounds in all and since it last made progress, and the bound and gap then."""

    rounds: int = 0
    idle_iterations: int = 0
    lower: float = -inf
    gap: float = inf


class IntegerLagrangianSpoke:
    """Raises the lower bound by Lagrangian cuts, which respect the subproblems' integrality."""

    name: ClassVar[str] = "lagrangian"
    uses_master_ranks: ClassVar[bool] = False

    def __init__(
        self,
        problem: DecomposedProgram,
        settings: SolveSettings,
        state: State,
        master_ranks: MasterRanks | None = None,
    ) -> None:
        """Build a master on this rank, ignoring `master_ranks`, and restore the round count."""
        self._master = Master(problem, settings.chosen_solver, seed=settings.seed)
        self._progress = _LagrangianProgress(rounds=state.get("rounds", 0))

    def state(self) -> State:
        return asdict(self._progress)

    def work(self, spoke_input: SpokeInput, deadline: Deadline) -> SpokeResult:
        """Solve the integer master for a bound, and ask for Lagrangian cuts at its solution.

        This begins once the relaxation is spent, with cuts at the relaxation's best point.
        """
        self._master.add(*spoke_input.cuts)
        now, aim, patience = self._progress, spoke_input.aim, OPTIONS.lagrangian_patience
        if (
            not spoke_input.messages.current(RelaxationSpent).spent
            or now.idle_iterations > patience
        ):
            return SpokeResult()
        now.rounds += 1
        if now.rounds == 1 and aim.point is not None:
            return SpokeResult(busy=True, lagrangian_cuts_at=aim.point)
        solution, _ = solve_integer_master(self._master, now.rounds, aim, deadline)
        lower, upper = max(spoke_input.lower, solution.bound), spoke_input.upper
        # Without an incumbent, a bound that keeps rising is the only sign of progress.
        rising = upper == inf and lower > now.lower and now.rounds < 10 * patience
        if rising or upper - lower < OPTIONS.lagrangian_progress * now.gap:
            now.idle_iterations, now.lower, now.gap = 0, lower, upper - lower
        now.idle_iterations += 1
        return SpokeResult(solution.bound, busy=True, lagrangian_cuts_at=solution.point)
