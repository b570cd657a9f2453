"""Running spokes: between hub steps on the hub's ranks, or at their own pace on their own ranks."""

from copy import copy
from dataclasses import asdict, dataclass, field

from hpc_cep.runtime.context import HubContext, TrialPoint
from hpc_cep.runtime.master_ranks import SharedMasterRanks, piece_count
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.roles import Spoke, SpokeInput, SpokeResult
from hpc_cep.runtime.services import Call, Remote, Worker
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline

_FEWEST_RANKS_TO_SPARE = 4
_MOST_PIECES_FORGONE = 8


def apart(kinds: list[type[Spoke]], ranks: int, blocks: int) -> list[type[Spoke]]:
    """Return the spokes that may get a rank to themselves.

    A master over all blocks may not if many ranks could share it, as one would hold every cut.
    """
    is_large = piece_count(ranks, blocks) > _MOST_PIECES_FORGONE
    return [kind for kind in kinds if not (is_large and kind.uses_master_ranks)]


def split_ranks(ranks: int, blocks: int, spokes: int) -> tuple[int, int]:
    """Return how many ranks serve the hub, and how many spokes get a rank to themselves."""
    spare = (ranks - 1) // 2 if ranks >= _FEWEST_RANKS_TO_SPARE else 0
    own = min(spokes, max(spare, ranks - blocks))
    return min(ranks - own, blocks), own


class SpokeService:
    """A spoke on the rank that runs it."""

    def __init__(
        self,
        worker: Worker,
        kind: type[Spoke],
        settings: SolveSettings,
        state: State,
        master_ranks: SharedMasterRanks | None,
    ) -> None:
        self._spoke = kind(worker.problem, settings, state, master_ranks)

    def work(self, spoke_input: SpokeInput, deadline: Deadline) -> tuple[SpokeResult, State]:
        """Run one round of the spoke, and return its result with its state for the checkpoint."""
        return self._spoke.work(spoke_input, deadline), self._spoke.state()


@dataclass
class _RunningSpoke:
    """What the root rank tracks of a spoke. One on rank 0 runs between hub steps."""

    remote: Remote[SpokeService]
    trials: list[TrialPoint] = field(default_factory=list)
    cut_mark: int = 0
    seen: object = None
    busy: bool = True
    working: bool = False


_Answer = tuple[_RunningSpoke, tuple[SpokeResult, State]]


class Spokes:
    """A run's spokes as the root rank sees them. The first take the job's last ranks, one each."""

    def __init__(self, context: HubContext, kinds: list[type[Spoke]], own_ranks: range) -> None:
        """Build each kind of spoke from its saved state, on a rank of its own or else on rank 0."""
        self._context, self._spokes = context, list[_RunningSpoke]()
        comm, hub_ranks, blocks = context.comm, context.pool.ranks, context.problem.blocks
        rank_of = dict(zip(apart(kinds, comm.size, blocks), own_ranks, strict=False))
        if rank_of:
            comm.shards.vacate(own_ranks.start)
        for kind in kinds:
            rank, shared = rank_of.get(kind, 0), None
            if kind.uses_master_ranks and not rank:
                shared = SharedMasterRanks(comm, f"{kind.name} master", hub_ranks, blocks)
            saved = context.run.states.get(kind.name, {})
            state, trials = saved.get("own", {}), saved.get("trials", {}).values()
            (remote,) = comm.install(
                [rank], kind.name, SpokeService, kind, context.settings, state, shared
            )
            self._spokes.append(_RunningSpoke(remote, [TrialPoint(**trial) for trial in trials]))

    def describe(self) -> str:
        """Return a line for the log that names each spoke and says where it runs."""
        remotes = (spoke.remote for spoke in self._spokes)
        return ", ".join(
            f"{own.name} ({f'on rank {own.rank}' if own.rank else 'between hub steps'})"
            for own in remotes
        )

    def exchange(self, wait: bool) -> bool:
        """Take in the spokes' results, send them new input, and say whether any has work left.

        A spoke on its own rank is waited for only if `wait`, which is for a hub with no work.
        """
        comm = self._context.comm
        inline = [
            spoke for spoke in self._spokes if not spoke.remote.rank and self._has_work(spoke)
        ]
        answers = [(spoke, comm.call([self._next_call(spoke)])[0]) for spoke in inline]
        working = {spoke.remote.rank: spoke for spoke in self._spokes if spoke.working}
        if wait and working and not inline:
            comm.wait_for_any(list(working), self._context.deadline)
        answers += [
            (own, comm.finish(rank)[0]) for rank, own in working.items() if comm.is_done(rank)
        ]
        self._record(answers)
        self._evaluate_requests(answers)
        for spoke in self._spokes:
            if spoke.remote.rank and not spoke.working and self._has_work(spoke):
                comm.start([self._next_call(spoke)])
                spoke.working = True
        return any(spoke.working or self._has_work(spoke) for spoke in self._spokes)

    def stop(self) -> None:
        """Cancel the spokes that are at work, and keep the bounds that they have reached."""
        comm, working = self._context.comm, [spoke for spoke in self._spokes if spoke.working]
        for spoke in working:
            comm.cancel(spoke.remote.rank)
        self._record([(spoke, comm.finish(spoke.remote.rank)[0]) for spoke in working])

    def _input_version(self) -> object:
        """Return a value that changes whenever there is something new for a spoke to act on."""
        return self._context.run.cuts.mark, self._context.run.messages.wakeups

    def _has_work(self, spoke: _RunningSpoke) -> bool:
        return not self._context.run.closed and (spoke.busy or spoke.seen != self._input_version())

    def _next_call(self, spoke: _RunningSpoke) -> Call[tuple[SpokeResult, State]]:
        """Return the call that gives a spoke what it has not seen, and note that it now has."""
        run, mark = self._context.run, spoke.cut_mark
        given = SpokeInput(
            cuts=(run.cuts.since(mark),) if spoke.remote.rank else run.cuts.parts(mark),
            trials=spoke.trials,
            lower=run.lower,
            upper=run.upper,
            aim=self._context.aim,
            start=run.start,
            iteration=run.iteration,
            messages=copy(run.messages),
        )
        spoke.cut_mark, spoke.trials, spoke.seen = run.cuts.mark, [], self._input_version()
        return spoke.remote.call(SpokeService.work, given, self._context.deadline)

    def _record(self, answers: list[_Answer]) -> None:
        """Put the spokes' bounds, messages and states into the run's state."""
        run = self._context.run
        for spoke, (result, state) in answers:
            spoke.working, spoke.busy = False, result.busy or bool(result.requests)
            run.states[spoke.remote.name] = {"own": state, "trials": {}}
            run.update_lower_bound(result.lower)
            for message in result.messages:
                run.messages.post(message, wake_spokes=True)

    def _evaluate_requests(self, answers: list[_Answer]) -> None:
        """Have the pool evaluate the points that spokes propose, and keep each one's trials."""
        context, run = self._context, self._context.run
        for _, (result, _) in answers:
            if result.lagrangian_cuts_at is not None and not run.closed:
                context.add_lagrangian_cuts(result.lagrangian_cuts_at)
        proposed = [(spoke, own) for spoke, (result, _) in answers for own in result.requests]
        if proposed and not run.closed:
            trials = context.evaluate([request for _, request in proposed])
            for (spoke, _), trial in zip(proposed, trials, strict=True):
                spoke.trials.append(trial)
                run.states[spoke.remote.name]["trials"][str(len(spoke.trials))] = asdict(trial)
