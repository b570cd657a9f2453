"""Duals from cuts: the block duals behind them, weighted by their multipliers in the master.

The sum is feasible for the dual of the whole problem, and proves the master's bound. It is the
primal recovery of Dantzig-Wolfe decomposition, of which Benders decomposition is the dual.
"""

import logging

import numpy as np

from hpc_cep.decomposition.cuts import CutBatch
from hpc_cep.decomposition.master import Box, Master
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.methods.benders.search import FixedIntegerSearch
from hpc_cep.methods.pricing.options import OPTIONS
from hpc_cep.runtime.context import HubContext, SearchTarget
from hpc_cep.runtime.held_cuts import weighted_duals
from hpc_cep.runtime.master_ranks import SharedMasterRanks
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.shards import Sharded

log = logging.getLogger(__name__)


def cut_duals(
    context: HubContext, restriction: Restriction, gap: float, may_iterate: bool = True
) -> Sharded | None:
    """Return each block's packed dual in the restricted master, or None if that has none.

    If it `may_iterate`, the level method first adds cuts, for a limited number of iterations, until
    they prove the relative `gap` there. Demand is not reduced, whatever the restriction says.
    """
    problem, run, deadline = context.problem, context.run, context.deadline
    if not any(own.has_dual.any() for own in run.cuts.parts(0)):  # as after the barrier method
        if not may_iterate:
            return None
        context.pool.add_initial_cuts(deadline)
    ranks = SharedMasterRanks(context.comm, "master", context.pool.ranks, problem.blocks)
    master = Master(problem, context.settings.chosen_solver, master_ranks=ranks)
    master.box = Box(restriction.lower, restriction.upper)
    held = [own.with_duals_only() for own in run.cuts.parts(0)]
    master.add(*held)
    held += _add_cuts(context, master, restriction, gap) if may_iterate else []
    size = max(abs(run.upper), problem.objective_scale)
    if deadline.passed() or not any(map(len, held)) or run.incumbent is None:
        return None
    enough = OPTIONS.master_gap_share * gap * size
    if (weights := master.cut_multipliers(master.box, run.incumbent, enough, deadline)) is None:
        return None
    return weighted_duals(context.comm, held, weights, problem.blocks)


def _add_cuts(
    context: HubContext, master: Master, restriction: Restriction, gap: float
) -> list[CutBatch]:
    """Run the level method in the master's box from the incumbent, and return the new cuts."""
    problem, run, deadline = context.problem, context.run, context.deadline
    assert run.incumbent is not None
    search, found = FixedIntegerSearch(problem, master, run.incumbent), list[CutBatch]()
    most = max(OPTIONS.least_cut_iterations, OPTIONS.cut_iteration_share * run.iteration)
    # The run's bound may rest on cuts without duals, such as an earlier run's. Make as many again.
    lacking = sum(np.count_nonzero(~own.has_dual) for own in run.cuts.parts(0))
    most = max(most, lacking / problem.blocks)
    while len(found) < most and not deadline.passed():
        aim = SearchTarget(run.upper, run.incumbent, gap)
        minimum = search.solve_master(aim, deadline)
        if run.upper - search.bundle.bound <= gap * abs(run.upper):
            break
        if not found:
            context.save()
        first = search.bundle.request_at(run.incumbent)
        if (asked := search.trial_point(minimum, aim, deadline) if found else first) is None:
            break
        point, commitment = problem.tidy(asked.point), restriction.commitment
        request = Request(point, asked.dual_box, commitment=commitment)
        (evaluation,) = context.pool.evaluate([request], deadline)
        found.append(evaluation.cuts.with_duals_only())
        master.add(found[-1])
        search.bundle.observe(context.assess(point, evaluation, commitment))
    log.debug("The duals took %d further rounds of cuts.", len(found))
    return found
