"""Points without the small investments, in which the rest is chosen again.

Scaling up the rest is not enough where storage levels and budgets between blocks must move too.
"""

from collections.abc import Callable, Iterator

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.decomposition.master import Box, Master
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.methods.benders.search import FixedIntegerSearch
from hpc_cep.methods.trimming.options import OPTIONS
from hpc_cep.runtime.context import HubContext, SearchTarget, TrialPoint
from hpc_cep.runtime.master_ranks import SharedMasterRanks
from hpc_cep.runtime.pool_worker import Request


def by_barrier(
    context: HubContext, solve: DistributedSolve, small: Flags
) -> Iterator[tuple[Floats, Flags]]:
    """Yield the iterates of a solve in which the `small` investments have become very dear.

    Each comes with those of them that vanish there. A surcharge, unlike a bound, leaves the method
    its interior, and lets an investment stay if it is needed. The steps keep the complementarity,
    so the room in every other limit stays while the small investments shrink.
    """
    problem, lower = context.problem, context.problem.master.lower
    start, complementarity = solve.add_costs(small * OPTIONS.surcharge * abs(problem.cost))
    for step in range(1, OPTIONS.most_steps + 1):
        point = solve.centre(complementarity, context.deadline)
        if point is None or not np.isfinite(point).all():
            return
        if step >= OPTIONS.least_steps:
            vanishing = small.copy()
            vanishing[small] = (point - lower)[small] <= OPTIONS.vanishing * (start - lower)[small]
            yield point, vanishing


def by_cuts(
    context: HubContext,
    start: Floats,
    small: Flags,
    ceiling: float,
    offer: Callable[[Request], TrialPoint],
) -> None:
    """Run the level method from `start`, with the `small` investments fixed at their lower bounds.

    Each trial point goes to `offer`. The search ends at the first that is feasible and costs at
    most `ceiling`, or when the cuts prove that none does, or after a limited number of iterations.
    """
    problem, run, deadline = context.problem, context.run, context.deadline
    ranks = SharedMasterRanks(context.comm, "master", context.pool.ranks, problem.blocks)
    master = Master(problem, context.settings.chosen_solver, master_ranks=ranks)
    master.box = Box(problem.master.lower, np.where(small, problem.master.lower, master.box.upper))
    search, aim = FixedIntegerSearch(problem, master, start), SearchTarget(ceiling, start, 0.0)
    most = max(OPTIONS.least_cut_iterations, round(OPTIONS.cut_iteration_share * run.iteration))
    request: Request | None = Request(start)
    mark = 0
    for _ in range(most + 1):
        if request is None or deadline.passed():
            return
        if (trial := offer(request)).feasible and trial.cost <= ceiling:
            return
        search.bundle.observe(trial)
        master.add(*run.cuts.parts(mark))
        mark = run.cuts.mark
        request = search.trial_point(search.solve_master(aim, deadline), aim, deadline)
