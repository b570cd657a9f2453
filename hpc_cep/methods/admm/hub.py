"""The coordinator, which sends prices and schedules, and gets back offers, costs and bounds.

Shared integer variables are agreed by branch and bound: each node has its own consensus and bound.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace
from math import inf, nan
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.extensive import extensive_form
from hpc_cep.decomposition.integer_recourse import with_fixed_columns
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.solution import AreaCosts, Solution
from hpc_cep.errors import RunError
from hpc_cep.methods.admm.area import Area
from hpc_cep.methods.admm.areas import Areas, barrier_gap
from hpc_cep.methods.admm.by_barrier import completed_plan
from hpc_cep.methods.admm.consensus import ConsensusNode
from hpc_cep.methods.admm.options import OPTIONS
from hpc_cep.methods.admm.repair import ScheduleRepair
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.roles import Granularity, Hub
from hpc_cep.runtime.services import ANY_WORKER, first
from hpc_cep.runtime.state import Inheritance
from hpc_cep.solvers.general import solve

# Offers that are closer than this, in the subproblems' units, prove no infeasibility.
_APART = 1e-3


class AdmmHub(Hub):
    """Consensus ADMM between areas, within branch and bound on their shared integer variables.

    `_by_area` holds the three arrays of `AreaCosts`: each area's cost under the incumbent, its net
    payment for trade, and its cost in isolation.
    """

    granularity: ClassVar = Granularity.AREAS

    def __init__(self, context: HubContext, state: State) -> None:
        self._context, problem, split = context, context.problem, context.problem.areas
        assert split is not None
        self._split, self._areas, shared = split, Areas(context, split), split.shared
        self._penalty = split.first_penalty(problem)
        self._integer, self._size = problem.integer[shared], problem.variables.size[shared]
        self._repair = ScheduleRepair(problem, split, self._areas)
        box = Box(problem.master.lower[shared], problem.master.upper[shared])
        saved = state.get("open", {})
        self._open = [ConsensusNode(**saved[k]) for k in sorted(saved, key=int)]
        if not state:
            self._open.append(ConsensusNode.root(box, len(split.names)))
        self._by_area: Floats = state.get("by_area", np.full((3, len(split.names)), nan))
        self._least_gap, self._idle_iterations = inf, 0
        self._mip_gap = OPTIONS.mip_gap_share * context.run.target

    def state(self) -> State:
        nodes = {str(number): asdict(node) for number, node in enumerate(self._open)}
        return {"open": nodes, "by_area": self._by_area}

    def warm_start(self, inherited: Inheritance) -> None:
        """Ask the areas first about an earlier run's schedule and shared investments."""
        if inherited.point is not None:
            root = self._open[0]
            start = np.r_[[inherited.point[self._split.shared]], root.prices]
            self._open[0] = replace(root, asked=start, found=start, anchor=start)

    def solution(self) -> Solution:
        areas = AreaCosts(self._split.names, *self._by_area)
        return replace(super().solution(), used_lazy_rows=False, areas=areas)

    def step(self) -> str:
        """Run ADMM at an open node and bound it, then prune it, seek an incumbent, or branch."""
        run, deadline = self._context.run, self._context.deadline
        if np.isnan(self._by_area[2]).any():
            alone = self._areas.ask(Area.cost_alone, self._mip_gap, deadline)
            self._by_area[2] = nan if deadline.passed() else alone
        node = self._open[-1] if run.incumbent is None else min(self._open, key=lambda n: n.bound)
        solved = all(self._admm_round(node) for _ in range(OPTIONS.rounds))
        if deadline.passed():
            return ""
        self._raise_lagrangian_bound(node)
        if self._proves_infeasible(node):
            node.bound = inf
        if node.bound == inf:
            self._open.remove(node)
        elif not solved and not deadline.passed():
            raise RunError("the solver failed on an area's problem; try --method extensive")
        elif self._is_integer(node):
            self._seek_incumbent(node)
        elif node.rounds >= OPTIONS.branch_after or self._has_converged(node):
            self._branch(node)
        run.update_lower_bound(min([run.upper, *(own.bound for own in self._open)]))
        return self._stall_reason(node)

    def _admm_round(self, node: ConsensusNode) -> bool:
        """Have each area minimise its augmented Lagrangian, then update the consensus and the
        prices. Say whether every area answered, with time left."""
        areas, deadline = self._areas, self._context.deadline
        centre, prices, penalty = node.asked[0], node.asked[1:], node.scale * self._penalty
        answers = areas.ask(Area.offer, prices, centre, penalty, node.box, True, deadline)
        if len(offers := [own for own in answers if own is not None]) < len(answers):
            return False
        values = areas.table([offer.values for offer in offers])
        node.update(values, areas.holds, self._penalty, self._split.step)
        cost = self._split.constant_cost + sum(offer.cost for offer in offers)
        node.cost = cost + (node.prices * values).sum()
        return not deadline.passed()

    def _raise_lagrangian_bound(self, node: ConsensusNode) -> None:
        """Bound a node by the areas' least costs at its prices: by MIPs too, once it converges."""
        context, constant = self._context, self._split.constant_cost
        free = context.problem.integer.sum() - (self._integer & (node.lower == node.upper)).sum()
        # A MIP has one rank however large its area is, and branching will do as well.
        branches_instead = self._areas.any_is_large and not self._is_integer(node)
        for gap in (None, self._mip_gap):
            if gap is None or (free and not branches_instead and self._has_converged(node)):
                bounds = self._areas.ask(Area.bound, node.prices, node.box, gap, context.deadline)
                node.bound = inf if inf in bounds else max(node.bound, constant + sum(bounds))

    def _proves_infeasible(self, node: ConsensusNode) -> bool:
        """Say whether offers that stay apart give a direction that separates the areas' feasible
        schedules. That is tried only after many rounds, while there is no incumbent."""
        context, holds = self._context, self._areas.holds
        apart = (abs(node.apart) * self._size).max(initial=0)
        if node.rounds < OPTIONS.branch_after or context.run.upper < inf or apart <= _APART:
            return False
        direction = node.apart * self._size**2 / apart
        direction -= holds * direction.sum(axis=0) / holds.sum(axis=0)
        return sum(self._areas.ask(Area.support, direction, node.box, context.deadline)) > _APART

    def _seek_incumbent(self, node: ConsensusNode) -> None:
        """Repair a node's consensus, and evaluate the areas' joint plan if it promises a gain."""
        context, before = self._context, self._context.run.upper
        if (found := self._repair.feasible_schedule(node, self._mip_gap, context.deadline)) is None:
            return
        schedule, costs = found
        if self._split.constant_cost + costs.sum() < before:
            for point in self._with_linking_variables(self._areas.joint_plan()):
                if context.evaluate([Request(point)])[0].feasible:
                    break
            if context.run.upper < before:
                self._by_area[:2] = costs, node.prices @ schedule

    def _with_linking_variables(self, plan: Floats) -> Iterator[Floats]:
        """Extend a first stage to the best full point, which the blocks need to evaluate it.

        With large areas, all ranks try first. The next point is for when theirs is infeasible.
        """
        context, problem = self._context, self._context.problem
        if problem.width == len(plan):
            yield plan
            return
        if self._areas.any_is_large:
            ranks = min(context.comm.size, problem.blocks)
            given = ranks, plan, barrier_gap(context), context.deadline
            found = context.comm.reduce(ranks, ANY_WORKER.call(completed_plan, *given), first)
            if found is not None:
                yield found
        program = with_fixed_columns(extensive_form(problem).program, problem.plan, plan)
        if (x := solve(replace(program, integer=None), deadline=context.deadline).x) is not None:
            yield x[: problem.width]

    def _branch(self, node: ConsensusNode) -> None:
        """Split a node on its most fractional variable. The likelier child is searched first."""
        column = self._fractionality(node).argmax()
        value, chosen = node.centre[column], np.arange(len(node.centre)) == column
        down = node.child(node.lower, np.where(chosen, np.floor(value), node.upper))
        up = node.child(np.where(chosen, np.ceil(value), node.lower), node.upper)
        self._open.remove(node)
        self._open += [down, up] if value % 1 > 0.25 else [up, down]
        self._idle_iterations = 0

    def _fractionality(self, node: ConsensusNode) -> Floats:
        """Return how far each shared integer variable's consensus is from an integer."""
        centre = node.centre.clip(node.lower, node.upper)
        return abs(centre - centre.round()) * self._integer

    def _is_integer(self, node: ConsensusNode) -> bool:
        return bool(self._fractionality(node).max(initial=0) <= OPTIONS.fractional_from)

    def _has_converged(self, node: ConsensusNode) -> bool:
        """Say whether the cost of a node's latest offers is within the target gap of its bound."""
        return node.cost - node.bound <= self._context.run.target * abs(node.cost)

    def _stall_reason(self, node: ConsensusNode) -> str:
        """Count iterations in which the gap has not fallen, and return why to stop, or ""."""
        gap = min(self._context.run.upper, np.finfo(float).max) - node.bound
        self._idle_iterations += 1
        if gap < OPTIONS.progress * self._least_gap:
            self._least_gap, self._idle_iterations = gap, 0
        slow = self._idle_iterations > OPTIONS.patience * len(self._open) > 0
        return "further iterations move neither bound; try `extensive`" if slow else ""
