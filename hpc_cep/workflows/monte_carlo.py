"""Monte Carlo over the ranks. As a hub, it stops and resumes as any run does."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from hpc_cep.arrays import Ints
from hpc_cep.case.case import Case
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.reliability.experiments import Experiment, Procedure
from hpc_cep.reliability.simulator import Simulator
from hpc_cep.reliability.strata import strata, zones
from hpc_cep.reliability.tally import Losses, Tally
from hpc_cep.reliability.variant import Variant
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.roles import Granularity, Hub
from hpc_cep.runtime.scheduler import Task, share_out, task_count
from hpc_cep.runtime.services import Call, R, Remote
from hpc_cep.solvers.clock import Deadline

BATCH = 100
"""Samples are summed in batches of this size and in order, so no result depends on the ranks."""
# A step gives each rank up to about this many slots to simulate, which takes a few seconds.
_SLOTS_IN_A_STEP = 1e9
_MOST_BATCHES = 20
Batch = tuple[int, Sequence[Variant], Ints]
"""A stratum, its variants, and the numbers of some samples."""
_SERVICE = "adequacy"
ANY_SIMULATOR = Remote[Simulator](0, _SERVICE)


class Simulators:
    """A simulator of one case on every rank."""

    def __init__(self, comm: Communicator, case: Case) -> None:
        self._comm, self.task_count = comm, task_count(comm.size)
        bare = replace(case)  # without what a model has cached in it
        bare.assume(strata, case.derived(strata))  # for which each rank would read every series
        comm.install(range(comm.size), _SERVICE, Simulator, bare)

    def losses(
        self, batches: Sequence[Batch], seed: int, deadline: Deadline
    ) -> list[Losses | None]:
        """Simulate the batches. One that is cut short gives None."""
        return self.share_out(
            [
                (k, ANY_SIMULATOR.call(Simulator.losses, deadline, k, variants, seed, own))
                for k, variants, own in batches
            ]
        )

    def share_out(self, calls: Sequence[tuple[int, Call[R]]]) -> list[R]:
        """Make calls, each given with its stratum, on whichever ranks have time.

        Each rank is first dealt a run of them, so that it prepares few strata.
        """
        ranks = self._comm.size
        tasks = [
            Task(replace(call, rank=at * ranks // len(calls)), call.method.__name__, (_SERVICE, k))
            for at, (k, call) in enumerate(calls)
        ]
        return share_out(self._comm, ranks, tasks)


class MonteCarloHub(Hub):
    """Carries out a procedure's experiments. Its state is their sums, from which it is replayed."""

    granularity: ClassVar = Granularity.SAMPLES

    def __init__(self, context: HubContext, state: State) -> None:
        self._context, self._saved = context, state
        self._tallies: list[Tally] = []
        self.result: Any = None
        """What the procedure has returned."""

    @staticmethod
    def subproblem_names(problem: DecomposedProgram) -> list[str]:
        return []

    def begin(self, case: Case, procedure: Procedure[Any], seed: int) -> None:
        """Start a procedure, and give it the sums of the experiments that a checkpoint has."""
        self._case, self._procedure, self._seed = case, procedure, seed
        self._simulators = Simulators(self._context.comm, case)
        self._start(next(procedure))
        for number in range(len(self._saved)):
            if self._is_complete:
                self._start(procedure.send(self._tallies[-1]))
            self._tallies[-1] = Tally(**self._saved[str(number)])
        if self._is_complete:
            self._advance()

    @property
    def progress(self) -> str:
        """How far the present experiment has come, in words."""
        own, done = self._experiment, self._tallies[-1].count.mean()
        what = "samples" if len(own.variants[0]) == 1 else "samples of a round for ELCC"
        return f"{own.samples.start + done:,.0f} of {own.samples.stop:,} {what}"

    def state(self) -> State:
        return {str(number): dict(vars(own)) for number, own in enumerate(self._tallies)}

    def step(self) -> str:
        """Simulate the next few batches on every rank, and add them up in their order."""
        tally, own = self._tallies[-1], self._experiment
        batches = (
            (stratum, variants, np.arange(start, min(start + BATCH, own.samples.stop)))
            for stratum, variants in enumerate(own.variants)
            for start in own.samples[int(tally.count[stratum]) :: BATCH]
        )
        slots = (
            BATCH * self._case.count("steps") * len(own.variants[0]) * len(own.variants[0][0].sizes)
        )
        each = int(np.clip(_SLOTS_IN_A_STEP * len(own.variants) / max(slots, 1), 1, _MOST_BATCHES))
        some = list(
            islice(batches, max(each * self._context.comm.size, self._simulators.task_count))
        )
        found = self._simulators.losses(some, self._seed, self._context.deadline)
        for (stratum, *_), losses in zip(some, found, strict=True):
            if losses is None:
                return ""
            tally.add(stratum, losses)
        if self._is_complete:
            self._advance()
        return ""

    @property
    def _is_complete(self) -> bool:
        return bool((self._tallies[-1].count == len(self._experiment.samples)).all())

    def _advance(self) -> None:
        """Give the procedure the finished experiment, and start its next one or end the run."""
        try:
            self._start(self._procedure.send(self._tallies[-1]))
        except StopIteration as end:
            self.result, self._context.out_of_time = end.value, True

    def _start(self, experiment: Experiment) -> None:
        self._experiment, shape = (
            experiment,
            (len(experiment.variants), len(experiment.variants[0])),
        )
        self._tallies.append(Tally.empty(*shape, len(self._case.derived(zones))))
