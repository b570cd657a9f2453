"""Duals from the barrier method, which goes on well beyond the run's own gap for them."""

import logging
from math import inf

from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.methods.barrier.hub import BarrierHub, assess_plan, evaluate_iterate
from hpc_cep.methods.barrier.progress import SolveProgress
from hpc_cep.methods.pricing.options import OPTIONS
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.roles import Hub
from hpc_cep.runtime.shards import Sharded

log = logging.getLogger(__name__)


class BarrierDuals:
    """Barrier solves of restricted problems. Each returns the blocks' packed duals, or None."""

    def __init__(self, context: HubContext) -> None:
        self._context = context
        self.last_solve: DistributedSolve | None = None

    def solve(self, hub: Hub, restriction: Restriction) -> Sharded | None:
        """Solve a restricted problem, by carrying on the hub's own solve if that is of the same.

        A plan or a bound that holds for the run is passed on to it.
        """
        context, problem = self._context, self._context.problem
        solve = hub.solve_under(restriction) if isinstance(hub, BarrierHub) else None
        if solve is None:
            context.save()
            solve, self.last_solve = DistributedSolve(context.comm, problem, restriction), None
            if not solve.build(context.deadline) or solve.start(None) is None:
                return None
        if restriction.demand_share < 1:
            self._converge(solve, OPTIONS.barrier_plan_gap)
        elif (bound := self._converge(solve, OPTIONS.barrier_gap, restriction)) > -inf:
            self.last_solve = solve
            relaxed = restriction.commitment is None and not problem.integer.any()
            if relaxed and self._differ(bound, context.run.lower):
                context.run.update_lower_bound(bound)
        return None if context.deadline.passed() else solve.block_duals()

    def with_plan_fixed(self, hub: Hub) -> Sharded | None:
        """Carry on the last solve from a plan near its optimum, with that plan fixed.

        At the optimum itself, every price from the cost of the last unit up to the long-run price
        is a dual, and the limits that the plan just meets leave the method no interior.
        """
        if (solve := self.last_solve) is None:
            return None
        if isinstance(hub, BarrierHub):
            hub.release_solve()
        if not solve.fix_first_stage() or self._converge(solve, OPTIONS.barrier_plan_gap) == -inf:
            return None
        return solve.block_duals()

    def _converge(
        self, solve: DistributedSolve, gap: float, plans_of: Restriction | None = None
    ) -> float:
        """Take Newton steps until the gap is reached, and return the best bound that was proven.

        The last step may be too long for rounding error, so those before it are certified too. If
        the solve's restriction is given as `plans_of`, its plans are offered to the run.
        """
        context, progress, steps = self._context, SolveProgress(), 0
        before = context.run.upper
        wanted = gap * max(abs(before), context.run.objective_scale) / solve.units.cost
        while (measures := solve.advance(context.deadline)) is not None:
            if not measures.is_finite:
                break
            steps, stuck = steps + 1, progress.is_stuck_after(measures)
            if not stuck and measures.complementarity > OPTIONS.certify_within * wanted:
                continue
            progress.lower = max(progress.lower, solve.bound())
            if plans_of and self._differ(before, progress.lower) and (plan := solve.plan()):
                assess_plan(context, plan, plans_of.commitment)
            if stuck or (measures.complementarity <= wanted and progress.lower > -inf):
                break
        is_sound = measures is not None and measures.is_finite and solve.may_grow
        is_relaxed = plans_of is not None and plans_of.commitment is None
        if is_sound and is_relaxed and self._differ(context.run.upper, progress.lower):
            evaluate_iterate(context, solve)
        log.debug("The duals took %d further steps of the barrier method.", steps)
        return progress.lower

    def _differ(self, high: float, low: float) -> bool:
        """Say whether two costs differ enough to change the run, which a second resume must not."""
        return high - low > OPTIONS.least_change * max(abs(high), self._context.run.objective_scale)
