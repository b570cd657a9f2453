"""The commitment of one part of the grid under a fixed plan, in one future after another."""

from dataclasses import replace
from functools import partial

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.integer_recourse import MipSettings
from hpc_cep.decomposition.recourse.elastic import in_time
from hpc_cep.decomposition.recourse.recourse import Recourse, RecourseResult
from hpc_cep.solvers.lazy_lp import LazyLp
from hpc_cep.solvers.program import Status
from hpc_cep.solvers.similar_mips import Node, Relax, SimilarMips

SHED_MW = 1e-4
"""Lost load up to this much is rounding error."""
_MOST_DENSE = 5e7
"""Flows are written by shift factors, unless dense rows in each step would have more entries."""


class CommitmentSearch:
    """Solves a part's integer recourse to the gap of `mip`, each future from those before.

    A short branch and bound on the warm relaxation comes first, and the MIP solver takes what that
    leaves unproven. After n such failures in a row, 2ⁿ⁻¹ − 1 futures go without the branching.
    """

    def __init__(self, recourse: Recourse, plan: Floats, mip: MipSettings) -> None:
        self._plan, self._mip = plan, mip
        self._recourse, self._held = recourse.with_new_solver(), recourse.with_new_solver()
        self._mips = SimilarMips(recourse.program.cost[recourse.integer])
        self._lp: LazyLp | None = None
        self._failures = self._pause = 0
        self._lost = recourse.columns_of("lost_load")
        steps = sum(data.template.steps for data in recourse.blocks)
        self._uses_shift_factors = np.prod(recourse.program.matrix.shape) <= _MOST_DENSE * steps

    def solve(self, realisation: Floats) -> RecourseResult:
        """Return the operation in one realisation, with a proven floor under its cost."""
        plan, mip, may_branch = self._plan, self._mip, not self._pause
        commitment, bound = self._mips.solve(*self._relaxation(realisation), mip.gap, may_branch)
        own = self._recourse if commitment is None else self._held.with_commitment(commitment)
        found = own.evaluate(plan, realisation, mip.deadline)
        if commitment is None and found.x is None:
            return found
        floor = min(bound * self._recourse.objective_scale, found.cost)
        is_proven = commitment is not None and found.x is not None
        if is_proven := is_proven and found.cost - floor <= mip.gap * abs(found.cost):
            found = replace(found, floor=floor, commitment=commitment)
        else:
            found = self._held.evaluate_integer(plan, realisation, mip, commitment)
        if may_branch:
            self._failures = 0 if is_proven else self._failures + 1
        self._pause = max(2**self._failures // 2 - 1 if may_branch else self._pause - 1, 0)
        if found.commitment is not None:
            self._mips.remember(found.commitment)
        return found

    def _relaxation(self, realisation: Floats) -> tuple[Relax, Floats]:
        """Return the solver of the relaxation in a realisation, and its integer columns' bounds."""
        program, integer = self._recourse.fixed_at(self._plan, realisation), self._recourse.integer
        box = np.array([program.lower[integer], program.upper[integer]])
        if program.is_quadratic or program.is_conic:
            return partial(self._solve_curved, realisation), box
        if self._uses_shift_factors:
            program = replace(self._recourse.reduced, lower=program.lower, upper=program.upper)
        lp = self._lp = self._lp or LazyLp(program)
        bounds, free = lp.load(program), np.isin(integer, lp.columns)
        at = np.searchsorted(lp.columns, integer[free])
        box[:, free], lost = bounds[:, at], np.flatnonzero(np.isin(lp.columns, self._lost))

        def relax(box: Floats, sure: bool) -> Node:
            within = bounds.copy()
            within[:, at] = box[:, free]
            found, cost = lp.solve(within, self._mip.deadline, sure)
            if (x := in_time(found).x) is None:
                return Node(np.inf if sure and found.status is Status.INFEASIBLE else -np.inf, box)
            values = box[0].copy()
            values[free] = x[at]
            return Node(found.bound, box, cost, values, x[lost].max(initial=0) > SHED_MW)

        return relax, box

    def _solve_curved(self, realisation: Floats, box: Floats, _: bool) -> Node:
        """Solve a relaxation that has quadratic costs or cones, with its integers in a box."""
        recourse, scale = self._recourse, self._recourse.objective_scale
        found = recourse.with_commitment(*box).evaluate(self._plan, realisation, self._mip.deadline)
        if found.x is None:
            return Node(np.inf if found.cost == np.inf else -np.inf, box)
        values, sheds = found.x[recourse.integer], found.x[self._lost].max(initial=0) > SHED_MW
        return Node(found.floor / scale, box, found.cost / scale, values, sheds)
