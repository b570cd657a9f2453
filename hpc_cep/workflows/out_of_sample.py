"""Out-of-sample evaluation of one plan. It is a hub, so it stops and resumes as any run does."""

from functools import partial
from itertools import groupby
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.uncertainty import uncertain_parameters
from hpc_cep.case.years import years
from hpc_cep.decomposition.integer_recourse import MipSettings
from hpc_cep.decomposition.recourse.parts import Part, parts
from hpc_cep.decomposition.recourse.recourse import Recourse
from hpc_cep.results.evaluation import measure_count
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.pool_worker import Retention
from hpc_cep.runtime.roles import Granularity, Hub
from hpc_cep.runtime.scheduler import task_count
from hpc_cep.runtime.services import Worker
from hpc_cep.solvers.clock import Deadline, work_done
from hpc_cep.workflows.simulation import Futures, Simulation, SimulationInputs

# A batch is solved in a row, each future from the one before. Its size depends on no rank count.
_BATCHES, _SMALLEST, _LARGEST = 16, 4, 100
_ROUND_WORK = 5.0


class OutOfSampleSubproblem:
    """One part's recourse on one rank, which is simulated in batches of futures."""

    def __init__(self, apart: list[Part], inputs: SimulationInputs, worker: Worker, k: int) -> None:
        """Build the recourse problem of part number `k` among the independent parts `apart`."""
        self._inputs, self._recourse = inputs, Recourse(worker.problem, apart[k])

    def measure(self, deadline: Deadline, batch: Ints) -> Floats | None:
        """Operate the part in each future of a batch; return its cost, shortage and other figures.

        The result has a row for each future, or is None if the time runs out.
        """
        futures, found = self._inputs.futures, list[Floats]()
        simulation = Simulation(self._recourse, self._inputs, deadline)
        for sample, together in groupby(batch.tolist(), lambda k: k if futures.sampler else 0):
            own = futures.scenario[list(together)]
            found.extend(simulation.measure(simulation.draw(sample, int(own[0])))[own])
        # A search for a commitment may have been cut short.
        return None if deadline.passed() else np.array(found)


class OutOfSampleHub(Hub):
    """The hub of `evaluate`, which operates a fixed plan in each future, in batches over the ranks.

    `measures` has each future's cost, shortage and other figures, summed over the independent
    parts. They are complete once `done` is 1.
    """

    granularity: ClassVar = Granularity.PARTS
    ranks_use_master: ClassVar = True

    def __init__(self, context: HubContext, state: State) -> None:
        self._context, self._saved, self._at_once = context, state, task_count(context.comm.size)

    def begin(self, case: Case, plan: Floats, futures: Futures) -> None:
        """Set the plan and the futures to evaluate, and keep any batches that a checkpoint has."""
        context, apart = self._context, parts(self._context.problem, apart=True)
        self._batches = _batches(apart, futures)
        self._open = self._saved.get("open", np.ones(len(self._batches), bool)).astype(bool)
        none = np.zeros((len(futures.scenario), measure_count(context.problem.coupling)))
        self.measures = self._saved.get("measures", none)
        mip = MipSettings(context.settings.gap, context.settings.chosen_solver)
        hours, lengths = case.column("steps", "policy_hours"), case.derived(years).length
        parameters = case.derived(uncertain_parameters)
        inputs = SimulationInputs(plan, futures, mip, parameters, hours, lengths)
        build = partial(OutOfSampleSubproblem, apart, inputs)
        self._group = context.pool.register("out of sample", build, Retention.UNTIL_NEXT)

    @property
    def done(self) -> float:
        """The share of the batches that has been evaluated."""
        return float(1 - self._open.mean())

    def state(self) -> State:
        return {"open": self._open, "measures": self.measures}

    def step(self) -> str:
        """Evaluate some open batches on every rank: twice as many next time, if that was quick."""
        context, began, method = self._context, work_done(), OutOfSampleSubproblem.measure
        some, tasks = np.flatnonzero(self._open)[: self._at_once], []
        for rank, own in enumerate(np.array_split(some, context.comm.size)):
            for part, batch in (self._batches[number] for number in own):
                tasks.append(self._group.shared_task(rank, part, method, context.deadline, batch))
        for number, measures in zip(some, context.pool.share_out(tasks), strict=True):
            if measures is not None:
                self.measures[self._batches[number][1]] += measures
                self._open[number] = False
        self._at_once *= 1 + (work_done() - began < _ROUND_WORK / 2)
        context.out_of_time = not self._open.any()
        return ""


def _batches(apart: list[Part], futures: Futures) -> list[tuple[int, Ints]]:
    """Split each part's futures into batches, and return each with its part's number."""
    count, batches = len(futures.scenario), list[tuple[int, Ints]]()
    size = int(np.clip(count // _BATCHES, _SMALLEST, _LARGEST)) if futures.sampler else count
    for number, part in enumerate(apart):
        own = np.flatnonzero(np.isin(futures.scenario, np.asarray(part.scenarios)))
        batches += [(number, own[start : start + size]) for start in range(0, len(own), size)]
    return batches
