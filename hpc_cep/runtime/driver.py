"""The hub-and-spoke loop, which every method runs in."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from math import inf

from hpc_cep.decomposition.cuts import CutStore
from hpc_cep.runtime import threads
from hpc_cep.runtime.checkpoint import Labels
from hpc_cep.runtime.checkpointer import Checkpointer
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import Messages
from hpc_cep.runtime.pool import SubproblemPool
from hpc_cep.runtime.roles import Granularity, Hub, Pricer, Relaxation, Trimmer
from hpc_cep.runtime.services import ANY_WORKER, Model, Worker
from hpc_cep.runtime.spokes import Spokes, apart, split_ranks
from hpc_cep.runtime.state import HUB, RELAXATION, Inheritance, RunState
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline, work_done

log = logging.getLogger(__name__)


class Ending(Enum):
    CLOSED = "optimal"
    STALLED = "stalled"
    LIMIT = "stopped"
    SIGNAL = "signalled"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True)
class RunLimits:
    """When this invocation began and must end, on the monotonic clock, and any new target gap."""

    began: float
    ends: float = inf
    gap: float | None = None


@dataclass(frozen=True)
class Job:
    """The ranks that a run has, the checkpoint that it keeps, and the limits that it is under."""

    comm: Communicator
    checkpointer: Checkpointer
    limits: RunLimits
    inherit: Callable[[], Inheritance | None] | None = None
    """Works out what a run with no iteration yet takes from an earlier run."""


class Driver:
    """Runs a hub and its spokes on a model's problem, from the job's checkpoint if there is one."""

    def __init__(
        self,
        job: Job,
        model: Model,
        settings: SolveSettings,
        kind: type[Hub],
        relaxation: Relaxation | None = None,
    ) -> None:
        """Send the model to the ranks, load any checkpoint, and start the pool, hub and spokes.

        `kind` is the method's hub. If a `relaxation` is due, its hub is started instead.
        """
        self._checkpointer, self._limits, comm = job.checkpointer, job.limits, job.comm
        self._kind, self._relaxation, problem = kind, relaxation, model.problem
        self._by_blocks = kind.granularity is Granularity.BLOCKS
        comm.watchdog.checkpointer = job.checkpointer
        threads.apply(comm)
        comm.everywhere(Worker.clear)
        if not kind.granularity.is_on_all_ranks:
            ranks = 1
            comm.worker.load(model)
        else:
            ranks = comm.size
            constraints = problem.constraints if kind.ranks_use_master else None
            comm.broadcast(ANY_WORKER.call(Worker.load, model, constraints))
        labels = Labels.of(problem, kind.subproblem_names(problem))
        saved = job.checkpointer.load(comm, problem, labels)
        self.run = run = saved or RunState(
            CutStore(problem.width), problem.objective_scale, settings.gap
        )
        if saved is not None:
            log.info("Resuming after iteration %d.", saved.iteration)
        self._inherited = None if run.iteration or job.inherit is None else job.inherit()
        if self._inherited is not None:
            run.start = self._inherited.point
            if not run.cuts.mark:  # else they were saved before the first iteration
                run.cuts.add(self._inherited.cuts)
        if job.limits.gap is not None:
            run.target = job.limits.gap
        self._earlier_seconds, self._work_offset = run.seconds, run.work - work_done()
        job.checkpointer.note(run)
        has_blocks = kind.granularity in (Granularity.BLOCKS, Granularity.AREAS)
        pieces = problem.blocks if has_blocks else ranks
        spokes = len(apart(kind.spokes(problem, settings), ranks, pieces))
        hub_ranks, spoke_ranks = split_ranks(ranks, pieces, spokes)
        self._spoke_ranks = range(ranks - spoke_ranks, ranks)
        idle, folder = range(hub_ranks, ranks - spoke_ranks), job.checkpointer.folder
        memory_mb, keeps_duals = settings.rank_memory_mb, settings.shadow_prices and self._by_blocks
        self.context = HubContext(
            problem=problem,
            settings=settings,
            run=run,
            comm=comm,
            pool=SubproblemPool(comm, run.cuts, hub_ranks, idle, folder, memory_mb, keeps_duals),
            deadline=Deadline(job.limits.ends, comm.worker.cancelled),
            save=self._save,
            relaxes_recourse=problem.has_integer_recourse
            and kind.granularity is not Granularity.PARTS,
        )
        if kind.granularity.is_on_all_ranks:
            log.info("%d blocks on %d of %d ranks.", problem.blocks, hub_ranks, comm.size)
        self._start_hub(RELAXATION if self._relaxation_is_due() else HUB)

    def solve(
        self,
        on_iteration: Callable[[RunState], None],
        pricer: Pricer | None = None,
        trimmer: Trimmer | None = None,
    ) -> Ending:
        """Iterate until the run ends, and return why. On an error, save the last iteration."""
        try:
            return self._iterate(on_iteration, pricer, trimmer)
        except Exception:
            self._checkpointer.rescue()
            raise

    def seconds(self) -> float:
        """Return the wall time of the run, over all its invocations."""
        return self._earlier_seconds + time.monotonic() - self._limits.began

    def _iterate(
        self,
        on_iteration: Callable[[RunState], None],
        pricer: Pricer | None,
        trimmer: Trimmer | None,
    ) -> Ending:
        """Alternate hub steps and exchanges with the spokes until the run ends, then save."""
        run = self.run
        last = run.iteration + (self.context.settings.max_iterations or inf)
        while (ending := self._ending(last)) is None:
            if self._in_charge == HUB and not self._prepare_step():
                continue
            if (inherited := self._inherited) is not None:
                self._inherited, before = None, run.progress
                self.hub.warm_start(inherited)
                if before != run.progress:
                    self._record_iteration(on_iteration)
                continue
            before, idle = run.progress, self.hub.step()
            spokes_busy = self._ending(inf) is None and self._spokes.exchange(wait=bool(idle))
            if not idle or before != run.progress:
                self._record_iteration(on_iteration)
            if idle and self._in_charge == RELAXATION:
                log.info("%s%s; cuts go on from there.", idle[0].upper(), idle[1:])
                self._change_hub(HUB)
            elif idle and not spokes_busy and self._ending(inf) is None:
                log.info("Stalled: %s.", idle)
                ending = Ending.STALLED
                break
        before = run.progress
        self._spokes.stop()
        if ending is not Ending.SIGNAL and self._by_blocks:
            pricer = None if run.incumbent is None else pricer
            self._finish(pricer, trimmer, ending is not Ending.LIMIT)
        if before != run.progress:
            self._record_iteration(on_iteration)
        self._save()
        return Ending.CLOSED if run.closed else ending

    def _finish(self, pricer: Pricer | None, trimmer: Trimmer | None, may_iterate: bool) -> None:
        """Trim the incumbent if there is time, and have any `pricer` find its duals.

        A run that a limit has stopped only loses the capacity that it never uses.
        """
        context = self.context
        if pricer is not None and may_iterate:
            pricer.long_run(self.hub)
        if context.deadline.seconds > self._seconds_to_finish():
            if trimmer is not None and may_iterate:
                trimmer.trim(self.hub)
            else:
                context.trim_incumbent()
        if pricer is not None and may_iterate:
            pricer.short_run(self.hub)
        if pricer is not None:  # in the first third of the time that was kept back
            later = context.deadline.at + self._seconds_to_finish() / 3
            context.deadline = replace(context.deadline, at=later)
            pricer.without_iterating(self.hub)

    def _start_hub(self, name: str) -> None:
        """Start the method's own hub with its spokes, or the hub that solves its relaxation."""
        context, relaxation = self.context, self._relaxation
        kind = relaxation.hub if relaxation is not None and name == RELAXATION else self._kind
        self._in_charge, self.hub = name, kind(context, self.run.states.get(name, {}))
        spokes = kind.spokes(context.problem, context.settings)
        self._spokes = Spokes(context, spokes, self._spoke_ranks)
        if spokes:
            log.info("Spokes: %s.", self._spokes.describe())

    def _change_hub(self, name: str) -> None:
        """Hand over to or from the relaxation's hub, keeping the bounds, incumbent and cuts."""
        self._spokes.stop()
        if name == HUB:
            self.run.states[RELAXATION] = self.hub.state()
        else:
            self.run.states, self.run.messages = {}, Messages()
        self._start_hub(name)

    def _relaxation_is_due(self) -> bool:
        if self._relaxation is None:
            return False
        if (state := self.run.states.get(RELAXATION)) is not None:
            return not state["finished"]
        return self._relaxation.is_due(self.run)

    def _prepare_step(self) -> bool:
        """Change hubs, or add the cuts that need no solve, when either is due.

        Return False if the hub has changed, or if the time ran out before those cuts were made.
        """
        if self._relaxation_is_due():
            self._change_hub(RELAXATION)
            return False
        if self._by_blocks and not self.run.has_initial_cuts:
            self.run.has_initial_cuts = self.context.pool.add_initial_cuts(self.context.deadline)
            self.context.out_of_time |= not self.run.has_initial_cuts
            return self.run.has_initial_cuts
        return True

    def _seconds_to_finish(self) -> float:
        """Estimate the time to write the results, which solves every block thrice more, and exit.

        The first round's time includes building the blocks, and is too high. So until there is a
        plan or a second round, only one round's time is kept back, lest the run give up too soon.
        """
        pool = self.context.pool
        rounds = 1 if pool.rounds < 2 and self.run.incumbent is None else 3
        return 1.0 + rounds * pool.round_seconds

    def _ending(self, last_iteration: float) -> Ending | None:
        """Bring the hub's deadline up to date, and return why the run must end now, if it must."""
        context = self.context
        context.deadline = replace(
            context.deadline, at=self._limits.ends - self._seconds_to_finish()
        )
        if self.run.closed:
            return Ending.CLOSED
        if self.run.lower == inf:
            return Ending.INFEASIBLE
        late = context.out_of_time or context.deadline.passed()
        if context.comm.watchdog.reason:  # read second, since a signal also passes the deadline
            return Ending.SIGNAL
        return Ending.LIMIT if late or self.run.iteration >= last_iteration else None

    def _record_iteration(self, on_iteration: Callable[[RunState], None]) -> None:
        """Add an iteration to the history, save a checkpoint if one is due, and report it."""
        run, self.context.comm.watchdog.set_up_by = self.run, inf
        run.iteration, run.seconds = run.iteration + 1, self.seconds()
        run.work = self._work_offset + work_done()
        run.history.append((run.iteration, run.seconds, run.lower, run.upper))
        self._checkpointer.note(run)
        if self._checkpointer.is_due:
            self._save()
        on_iteration(run)

    def _save(self) -> None:
        self.context.comm.watchdog.set_up_by = inf
        self.run.seconds, self.run.states[self._in_charge] = self.seconds(), self.hub.state()
        self._checkpointer.save(self.run)
