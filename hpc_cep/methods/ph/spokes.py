"""The spokes of `ph` that work on the Benders master: one for bounds, and one for incumbents."""

from dataclasses import asdict
from typing import ClassVar

from hpc_cep.decomposition.master import Master
from hpc_cep.decomposition.master_pieces import MasterRanks
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.benders.integer_recourse import RelaxationSpent
from hpc_cep.methods.benders.search import PlanSearch, Stage, solve_integer_master
from hpc_cep.methods.ph.backoff import Backoff
from hpc_cep.methods.ph.messages import (
    HedgingConsensus,
    HubStatus,
    IntegerMasterResult,
    SearchStatus,
)
from hpc_cep.runtime.messages import Message, State
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.roles import SpokeInput, SpokeResult
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline


class CutSpoke:
    """Proves lower bounds from the Benders master over all scenarios' cuts."""

    name: ClassVar[str] = "cut"
    uses_master_ranks: ClassVar[bool] = True

    def __init__(
        self,
        problem: DecomposedProgram,
        settings: SolveSettings,
        state: State,
        master_ranks: MasterRanks | None = None,
    ) -> None:
        self._master = Master(
            problem, settings.chosen_solver, master_ranks=master_ranks, seed=settings.seed
        )
        self._backoff = Backoff(**state)
        self._alone = IncumbentSpoke.name not in settings.spokes

    def state(self) -> State:
        return asdict(self._backoff)

    def work(self, spoke_input: SpokeInput, deadline: Deadline) -> SpokeResult:
        """Minimise the master for a bound: relaxed, or as a MIP if the incumbent spoke asks."""
        master, messages, aim = self._master, spoke_input.messages, spoke_input.aim
        master.add(*spoke_input.cuts)
        if messages.current(RelaxationSpent).spent:
            return SpokeResult()
        asked = messages.current(SearchStatus).asked
        if asked > messages.current(IntegerMasterResult).to:
            found, final = solve_integer_master(master, asked, aim, deadline)
            answer = IntegerMasterResult(asked, final, found.point)
            return SpokeResult(found.bound, messages=[answer])
        if (consensus := _consensus(spoke_input)) is None or not _is_due(
            self._backoff, spoke_input
        ):
            return SpokeResult()
        if messages.current(HubStatus).idle:
            return SpokeResult(master.minimise(master.box, deadline=deadline).bound)
        # The incumbent spoke's search finds the same bound on its way.
        self._backoff.schedule_next(spoke_input.iteration, paid=self._alone)
        return SpokeResult(master.estimate(master.box, consensus.point, aim.cost, deadline).bound)


class IncumbentSpoke:
    """Finds incumbents by the search of `benders`, on the hub's cuts and its own."""

    name: ClassVar[str] = "incumbent"
    uses_master_ranks: ClassVar[bool] = True

    def __init__(
        self,
        problem: DecomposedProgram,
        settings: SolveSettings,
        state: State,
        master_ranks: MasterRanks | None = None,
    ) -> None:
        self._master = Master(
            problem, settings.chosen_solver, master_ranks=master_ranks, seed=settings.seed
        )
        self._search = PlanSearch(problem, self._master, state.get("search", {}))
        self._backoff, self._fresh = Backoff(**state.get("pace", {})), not state

    def state(self) -> State:
        return {"search": self._search.state(), "pace": asdict(self._backoff)}

    def work(self, spoke_input: SpokeInput, deadline: Deadline) -> SpokeResult:
        """Ask for the search's next trial point: near the hub's consensus, if that is promising."""
        search, messages, aim = self._search, spoke_input.messages, spoke_input.aim
        self._master.add(*spoke_input.cuts)
        for trial in spoke_input.trials:
            search.bundle.observe(trial)
        if self._fresh and spoke_input.start is not None:
            self._fresh, search.bundle.centre = False, spoke_input.start
            return SpokeResult(requests=[Request(spoke_input.start)])
        consensus, answer = messages.latest(HedgingConsensus), messages.current(IntegerMasterResult)
        if consensus is None or messages.current(RelaxationSpent).spent:
            return SpokeResult()
        if search.stage is Stage.NEEDS_INTEGER_MASTER and answer.to == search.mip_requests:
            search.continue_from(answer.candidate, answer.final)
        hedging = search.stage is Stage.RELAXED and not messages.current(HubStatus).idle
        hint = consensus.point if hedging and _is_due(self._backoff, spoke_input) else None
        request = search.trial_point(search.solve_master(aim, deadline), aim, deadline, hint)
        if hint is not None:
            self._backoff.schedule_next(spoke_input.iteration, paid=search.bundle.followed)
        solved, exhausted = search.stage is not Stage.RELAXED, search.stage is Stage.EXHAUSTED
        status = SearchStatus(search.mip_requests, solved, exhausted)
        changed: list[Message] = [] if status == messages.latest(SearchStatus) else [status]
        return SpokeResult(search.lower, [] if request is None else [request], changed)


def _consensus(spoke_input: SpokeInput) -> HedgingConsensus | None:
    """Return the hub's iterate, unless it has none yet or the relaxation is already solved."""
    solved = spoke_input.messages.current(SearchStatus).relaxation_solved
    return None if solved else spoke_input.messages.latest(HedgingConsensus)


def _is_due(backoff: Backoff, spoke_input: SpokeInput) -> bool:
    """Say whether a spoke's pause is over, or the hub has stopped and will not end it."""
    return spoke_input.iteration >= backoff.next or spoke_input.messages.current(HubStatus).idle
