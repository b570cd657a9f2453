"""The hub of `ph`: when to hedge, to prove a bound, and to turn the consensus into a plan."""

import logging
from dataclasses import asdict
from math import inf
from typing import ClassVar

from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.benders.integer_recourse import IntegerLagrangianSpoke, RecourseHeuristic
from hpc_cep.methods.ph.adapter import Consensus
from hpc_cep.methods.ph.backoff import Backoff
from hpc_cep.methods.ph.by_barrier import ScenariosByBarrier
from hpc_cep.methods.ph.copies import ScenarioCopies
from hpc_cep.methods.ph.iteration import Iterate, ProgressiveHedging
from hpc_cep.methods.ph.lagrangian import lagrangian_bound
from hpc_cep.methods.ph.messages import HedgingConsensus, HubStatus, SearchStatus
from hpc_cep.methods.ph.on_cuts import IntegerHulls, ScenariosOnCuts
from hpc_cep.methods.ph.options import OPTIONS
from hpc_cep.methods.ph.scenarios import Scenarios
from hpc_cep.methods.ph.spokes import CutSpoke, IncumbentSpoke
from hpc_cep.methods.ph.whole_units import WholeUnits
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.roles import Hub, Spoke
from hpc_cep.settings import SolveSettings

log = logging.getLogger(__name__)


class HedgingHub(Hub):
    """The hub of augmented progressive hedging.

    It hedges the continuous relaxation. Plans come from the incumbent spoke if there is one, and
    otherwise from the consensus and from `WholeUnits`. The Lagrangian bound needs every scenario's
    subproblem, so the ranks that hold those prove it between iterations.
    """

    ranks_use_master: ClassVar = True

    def __init__(self, context: HubContext, state: State) -> None:
        self._context, problem, spokes = context, context.problem, context.settings.spokes
        copies = ScenarioCopies(problem)
        consensus = Consensus(problem, copies, context.comm.worker.communicator(range(1)))
        self._on_cuts = ScenariosOnCuts(context, copies, state)
        scenarios: Scenarios = self._on_cuts
        if context.settings.relaxation == "scenarios":
            scenarios = ScenariosByBarrier(context, copies)
        start = state or {"iterate": asdict(Iterate.first(context, scenarios))}
        self._relaxed = ProgressiveHedging(context, scenarios, consensus, start)
        self._finds_plans = IncumbentSpoke.name not in spokes
        self._proves_bounds = "lagrangian" in spokes
        self._bound_pace, self._failed_starts = (
            Backoff(**state.get("pace", {"next": scenarios.least_pause})),
            0,
        )
        self._integer_recourse = RecourseHeuristic(context)
        self._whole_units: WholeUnits | None = None
        if self._finds_plans and problem.integer.any():
            hulls, saved = IntegerHulls(context, self._on_cuts), state.get("whole_units", {})
            self._whole_units = WholeUnits(context, self._relaxed, hulls, consensus, saved)
        if self._proves_bounds:
            log.info("The lagrangian spoke runs on the scenarios' own ranks, between hub steps.")
        if self._relaxed.now.steps:
            context.run.messages.post(HedgingConsensus(self._relaxed.now.point.copy()))

    @staticmethod
    def spokes(problem: DecomposedProgram, settings: SolveSettings) -> list[type[Spoke]]:
        every: list[type[Spoke]] = [CutSpoke, IncumbentSpoke]
        every += [IntegerLagrangianSpoke] * problem.has_integer_recourse
        return [spoke for spoke in every if spoke.name in settings.spokes]

    def state(self) -> State:
        whole = {} if self._whole_units is None else {"whole_units": self._whole_units.state()}
        pace = {"pace": asdict(self._bound_pace)}
        return self._relaxed.state() | self._on_cuts.state() | pace | whole

    def step(self) -> str:
        """Do one iteration of hedging, or say why none is left."""
        reason = self._post_status()
        if reason := self._integer_recourse.step(self._search_is_exhausted()) or reason:
            return reason
        if self._whole_units is not None and self._whole_units.is_in_charge:
            self._whole_units.step()
        elif self._whole_units is not None and self._why_relaxation_has_stopped():
            self._whole_units.take_over_if_due(inf, relaxation_has_stopped=True)
        else:
            self._hedge_relaxation()
        return ""

    def _hedge_relaxation(self) -> None:
        """Iterate once on the relaxation. Then prove a bound and operate the consensus, if due."""
        context, run, hedging, now = (
            self._context,
            self._context.run,
            self._relaxed,
            self._relaxed.now,
        )
        if not hedging.iterate():
            run.update_lower_bound(inf)
            return
        if not now.steps or context.deadline.passed():
            self._failed_starts += not context.deadline.passed()
            return
        run.messages.post(HedgingConsensus(now.point.copy()))
        self._post_status()
        is_last = bool(self._why_relaxation_has_stopped())
        if self._proves_bounds and (is_last or now.steps >= self._bound_pace.next):
            bound = lagrangian_bound(context.problem, hedging)
            self._bound_pace.schedule_next(
                now.steps, bound > run.lower, hedging.scenarios.least_pause
            )
            run.update_lower_bound(bound)
        due = is_last or now.steps % max(OPTIONS.evaluate_every, hedging.scenarios.least_pause) == 0
        if self._finds_plans and due and not run.closed and run.lower < inf:
            cost = hedging.operate()
            if self._whole_units is not None:
                self._whole_units.take_over_if_due(cost, relaxation_has_stopped=False)

    def _why_relaxation_has_stopped(self) -> str:
        """Return why further iterations on the relaxation are of no use, or "" if they are."""
        if self._context.run.messages.current(SearchStatus).relaxation_solved:
            return "the relaxation is solved, and the spokes can improve neither bound"
        if self._relaxed.now.converged:
            return "the scenarios agree, and no spoke can improve a bound"
        if self._relaxed.now.idle_iterations > OPTIONS.patience:
            return "the scenarios come no closer, and no spoke can improve a bound"
        return ""

    def _reason_to_stop(self) -> str:
        """Return why further iterations of the hub are of no use, or "" if they are."""
        if self._failed_starts >= OPTIONS.most_failed_starts:
            return "the solver keeps failing at the first point"
        if self._whole_units is None:
            return self._why_relaxation_has_stopped()
        if self._whole_units.is_exhausted:
            return "hedging of whole units improves neither bound; `benders` can branch on the rest"
        return ""

    def _post_status(self) -> str:
        """Tell the spokes whether the hub has stopped iterating, and return its reason or ""."""
        reason = self._reason_to_stop()
        self._context.run.messages.post(HubStatus(idle=bool(reason)))
        return reason

    def _search_is_exhausted(self) -> bool:
        """Say whether the incumbent spoke, or the hub if it has none, can find no better point."""
        status = self._context.run.messages.current(SearchStatus)
        return bool(self._reason_to_stop()) if self._finds_plans else status.exhausted
