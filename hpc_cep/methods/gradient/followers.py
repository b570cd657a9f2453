"""The followers as subproblems of the pool, which evaluates several plans at once."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import islice

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.recourse.parts import Part, parts
from hpc_cep.errors import RunError
from hpc_cep.methods.gradient.follower import Follower, FullResponse, UpperValue
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.services import Worker
from hpc_cep.solvers.clock import Deadline

# With fewer parts for each rank, a part's rank depends on the plan, or some ranks would idle.
_FEW_PARTS = 8


class Followers:
    """The root rank's handle on the lower-level problems, one for each part, which the ranks solve.

    Ranks beyond the number of parts hold copies, so that several plans are evaluated at once.
    """

    def __init__(self, context: HubContext) -> None:
        self._pool, self._ranks = context.pool, context.comm.size
        own = parts(context.problem, apart=True)
        self._group = context.pool.register("followers", partial(_build_follower, own))
        self.every, self.plans_at_once = np.arange(len(own)), max(self._ranks // len(own), 1)

    def evaluate(
        self,
        method: Callable[[Follower, Deadline, Floats], UpperValue],
        trials: Sequence[tuple[Floats, Ints]],
        deadline: Deadline,
    ) -> list[list[UpperValue]] | None:
        """Return each plan's value in each of the parts given with it, or None if time ran out."""
        ranks, count = self._ranks, len(self.every)
        shift = count if count < _FEW_PARTS * ranks else 0
        tasks = [
            self._group.shared_task((number * shift + part) % ranks, part, method, deadline, plan)
            for number, (plan, some) in enumerate(trials)
            for part in some.tolist()
        ]
        found = [own for own in self._pool.share_out(tasks) if own is not None]
        if len(found) < len(tasks):
            return None
        in_order = iter(found)
        return [list(islice(in_order, len(some))) for _, some in trials]

    def operate(
        self, plan: Floats, take: Callable[[FullResponse], None]
    ) -> AbstractContextManager[int]:
        """Offer the operations of every part's response to a plan, and have `take` see the rest."""

        def require(response: FullResponse | None) -> None:
            if response is None:
                raise RunError("the best plan could not be dispatched again")
            take(response)

        task, numbers = self._group.task, range(len(self.every))
        tasks = [task(part % self._ranks, part, Follower.full_response, plan) for part in numbers]
        return self._pool.operate_parts(tasks, require)


def _build_follower(every: list[Part], worker: Worker, number: int) -> Follower:
    return Follower(worker.problem, every[number])
