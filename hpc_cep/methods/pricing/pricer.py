"""`DualPricer`: the long-run and the short-run duals of a run's incumbent."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np

from hpc_cep.decomposition.duals import Duals, dual_bound, master_duals
from hpc_cep.decomposition.prices import can_price_jointly, is_linked, joint_prices, solve_jointly
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.decomposition.solution import Solution
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.methods.barrier.hub import BarrierHub
from hpc_cep.methods.extensive.hub import ExtensiveHub
from hpc_cep.methods.pricing.barrier import BarrierDuals
from hpc_cep.methods.pricing.cuts import cut_duals
from hpc_cep.methods.pricing.options import OPTIONS
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.held_duals import CertifiedDuals, held_duals, price_shards
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.roles import Hub
from hpc_cep.runtime.shards import Sharded
from hpc_cep.runtime.state import RELAXATION, relative_gap

log = logging.getLogger(__name__)


class DualPricer:
    """Finds duals by the means that solved the problem, and keeps them only if they prove a bound.

    A small problem is solved in one call. `barrier_suits` says whether the barrier method can take
    the problem's rows within the memory, for a run that has made no cuts with duals behind them.
    """

    def __init__(self, context: HubContext, barrier_suits: bool) -> None:
        self._context, self._barrier_suits = context, barrier_suits
        self._barrier = BarrierDuals(context)
        self._duals: Duals | None = None
        self._block_duals: Sharded | None = None
        self._prices: Sharded | None = None
        self.interrupted = False
        """Whether the time ran out, or a signal came, before all the duals were found."""

    @property
    def bound(self) -> float:
        """What the long-run duals prove of the cost, with the integer variables fixed."""
        return -inf if self._duals is None else self._duals.bound.value

    @property
    def barrier_solve(self) -> DistributedSolve | None:
        """The barrier solve that gave the long-run duals, if one did. Its plan may be changed."""
        return None if self._duals is None else self._barrier.last_solve

    def long_run(self, hub: Hub) -> None:
        """Find the duals with the integer variables fixed. This may still improve the plan."""
        problem, run = self._context.problem, self._context.run
        assert run.incumbent is not None
        restriction = Restriction.of_integers(problem, run.incumbent, run.commitment)
        if (found := self._solve(hub, restriction)) is None:
            return
        self._duals, self._block_duals = found[0], found[1].duals
        plan = problem.plan
        if is_linked(problem) and (restriction.lower[plan] == restriction.upper[plan]).all():
            self._prices = None if can_price_jointly(problem) else found[1].prices

    def short_run(self, hub: Hub) -> None:
        """Find the duals with the plan fixed, unless the blocks give them alone."""
        problem, run = self._context.problem, self._context.run
        assert run.incumbent is not None
        if self._prices is not None or not is_linked(problem):
            return
        if can_price_jointly(problem) and not self._context.deadline.passed():
            joint = joint_prices(problem, run.incumbent, run.commitment)
            if joint is not None:
                self._prices = self._context.comm.shards.of(price_shards(dict(enumerate(joint))))
        if self._prices is None:
            found = self._solve(hub, Restriction.of_plan(problem, run.incumbent, run.commitment))
            self._prices = None if found is None else found[1].prices

    def without_iterating(self, hub: Hub) -> None:
        """Take the duals of the barrier method's best bound, or of the cuts, if close enough."""
        context, problem, run = self._context, self._context.problem, self._context.run
        if self._duals is not None or context.deadline.passed() or not self._is_near(run.lower):
            return
        assert run.incumbent is not None
        restriction = Restriction.of_integers(problem, run.incumbent, run.commitment)
        if not isinstance(hub, BarrierHub):
            packed = cut_duals(context, restriction, max(run.gap or 0, OPTIONS.least_gap), False)
        elif problem.integer.any() or run.commitment is not None:
            return
        else:
            packed = hub.block_duals()
        found = None if packed is None else self._certify(packed, restriction)
        if found is not None and self._is_near(found[0].bound.value):
            self._duals, self._block_duals = found[0], found[1].duals

    def with_duals(self, solution: Solution) -> Solution:
        """Return a solution with the duals. Blocks then need no solve for prices of their own."""
        context, prices = self._context, self._prices
        if solution.point is None:
            return solution
        given = context.run.commitment, self._block_duals, prices
        return replace(
            solution,
            operations=context.pool.operate(solution.point, *given),
            duals=self._duals,
            priced_jointly=None if prices is None else len(prices) == context.problem.blocks,
        )

    def _solve(self, hub: Hub, restriction: Restriction) -> tuple[Duals, CertifiedDuals] | None:
        """Return the first duals of the restricted problem that arithmetic confirms, if any."""
        deadline = self._context.deadline
        for packed in () if deadline.passed() else self._attempts(hub, restriction):
            if packed is not None and (found := self._certify(packed, restriction)) is not None:
                return found
            if deadline.passed():
                break
        self.interrupted |= deadline.passed()
        return None

    def _attempts(self, hub: Hub, restriction: Restriction) -> Iterator[Sharded | None]:
        """Yield the blocks' packed duals from each means in turn, or None where one fails."""
        context, problem = self._context, self._context.problem
        fixed_plan, in_one_call = restriction.demand_share < 1, isinstance(hub, ExtensiveHub)
        if isinstance(hub, ExtensiveHub) and hub.last_lp is not None and not fixed_plan:
            form, program, solution = hub.last_lp
            whole = form.block_duals(program, solution)
            yield None if whole is None else held_duals(context.comm, whole)
        if not fixed_plan and can_price_jointly(problem, OPTIONS.joint_share):
            yield self._joint_duals(restriction)
        gap = max(context.run.target, OPTIONS.least_gap)
        gap = max(OPTIONS.plan_gap_share * gap, OPTIONS.least_gap) if fixed_plan else gap
        batched = problem.subproblems.step_template(0) is not None
        used_barrier = RELAXATION in context.run.states or isinstance(hub, BarrierHub)
        used_barrier |= context.settings.relaxation == "scenarios"
        if self._barrier_suits and (used_barrier or in_one_call or batched):
            if fixed_plan:
                yield self._barrier.with_plan_fixed(hub)
            yield self._barrier.solve(hub, restriction)
        if in_one_call:
            yield self._joint_duals(restriction)
        elif not batched:
            yield cut_duals(context, restriction, gap)

    def _joint_duals(self, restriction: Restriction) -> Sharded | None:
        """Solve the restricted extensive form, and offer its point as the incumbent."""
        context = self._context
        if (found := solve_jointly(context.problem, restriction, context.deadline)) is None:
            return None
        if restriction.demand_share == 1 and restriction.commitment is None:
            context.evaluate([Request(found.point)])
        elif restriction.demand_share == 1:
            context.evaluate_integer(found.point, restriction.commitment)
        return held_duals(context.comm, found.duals)

    def _certify(
        self, packed: Sharded, restriction: Restriction
    ) -> tuple[Duals, CertifiedDuals] | None:
        """Add the master's duals to the blocks', and return them all if they prove a bound.

        If the blocks price a coupling row differently, they all take the highest price first.
        """
        context, problem = self._context, self._context.problem
        point, budgets = np.asarray(context.run.incumbent), problem.coupling.budgets
        change = None
        for _ in range(2):
            blocks = context.pool.certify(packed, restriction.commitment, change)
            planes, packed = blocks.planes, blocks.duals
            master = master_duals(problem, restriction, planes, point, context.deadline)
            if master is None:
                return None
            bound = dual_bound(problem, restriction, planes, master)
            log.debug("Duals prove %.9g, with errors of %.1e.", bound.value, bound.infeasibility)
            if bound.holds:
                close = restriction.demand_share == 1 or self._proves_plan(bound.value)
                duals = Duals(restriction, blocks.starts(), master, bound)
                return (duals, blocks) if close else None
            change = -bound.reduced_costs[budgets]
        return None

    def _proves_plan(self, bound: float) -> bool:
        """Say whether a bound with the plan fixed is close enough to the plan's cost."""
        run = self._context.run
        gap = relative_gap(bound, run.upper, run.objective_scale)
        return gap is not None and gap <= max(OPTIONS.widest_plan_gap, run.target, run.gap or 0)

    def _is_near(self, bound: float) -> bool:
        """Say whether a bound is close enough to the plan's cost for its duals to mean much."""
        run = self._context.run
        gap = relative_gap(bound, run.upper, run.objective_scale)
        return gap is not None and gap <= OPTIONS.widest_stopped_gap
