"""A primal heuristic: from offers that nearly agree, to a schedule that all areas keep cheaply."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.areas import AreaSplit
from hpc_cep.decomposition.master import Box
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.admm.area import Area, Offer
from hpc_cep.methods.admm.areas import Areas
from hpc_cep.methods.admm.consensus import ConsensusNode
from hpc_cep.methods.admm.options import OPTIONS
from hpc_cep.solvers import interior
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.program import Program

# In the subproblems' units: the least distance that gives a cut, and the room that is kept from it.
_NOTICEABLE, _MARGIN = 1e-6, 1e-3


class _ElasticCuts(NamedTuple):
    """`rows @ schedule ≤ upper`, in the subproblems' units, and the `price` of going beyond."""

    rows: sparse.csr_array
    upper: Floats
    price: Floats


class ScheduleRepair:
    """A primal heuristic that turns ADMM's consensus into a schedule that all areas can keep.

    A schedule gives a value to every shared variable. One that is off by a little may be very
    expensive, or infeasible. Each area names the nearest schedule that suits it, and in each time
    step a cut keeps the next try on that side. Such cuts prove nothing where the steps are linked,
    so they serve one repair only.
    """

    def __init__(self, problem: DecomposedProgram, split: AreaSplit, areas: Areas) -> None:
        self._areas, self._split, self._penalty = areas, split, split.first_penalty(problem)
        master, shared, rows = problem.master, split.shared, problem.rows_within(split.shared)
        self._rows = master.matrix[rows][:, shared], master.row_lower[rows], master.row_upper[rows]
        self._size, self._integer = problem.variables.size[shared], problem.integer[shared]

    def feasible_schedule(
        self, node: ConsensusNode, gap: float, deadline: Deadline
    ) -> tuple[Floats, Floats] | None:
        """Find a schedule near a node's consensus that all areas can keep, and each one's cost."""
        centre = np.where(self._integer, node.centre.round(), node.centre)
        centre, areas, cuts = centre.clip(node.lower, node.upper), self._areas, list[_ElasticCuts]()
        box = Box(*(np.where(self._split.is_schedule, b, centre) for b in (node.lower, node.upper)))
        for factor in OPTIONS.repair_weights:
            if (schedule := self._project(centre, box, cuts, deadline)) is None:
                return None
            weights = factor * (node.scale * self._penalty)
            offers = areas.ask(Area.offer, node.prices, schedule, weights, box, False, deadline)
            cuts += self._separating_cuts(schedule, offers, weights)
        for _ in range(OPTIONS.repair_tries):
            if (schedule := self._project(centre, box, cuts, deadline)) is None:
                return None
            costs = np.array(areas.ask(Area.plan_under, schedule, gap, deadline))
            if (costs < inf).all():
                return schedule, costs
            offers = areas.ask(Area.project, schedule, self._size**2, box, deadline)
            failed = [own if cost == inf else None for own, cost in zip(offers, costs, strict=True)]
            cuts += self._separating_cuts(schedule, failed, None)
        return None

    def _separating_cuts(
        self, schedule: Floats, offers: list[Offer | None], weights: Floats | None
    ) -> Iterator[_ElasticCuts]:
        """Yield each area's cuts: one for each time step in which its offer is not `schedule`.

        A cut passes through the offer and excludes `schedule`. With the offers' proximal `weights`,
        it may be violated at a price. Without them it is a hard constraint.
        """
        step, size = self._split.step, self._size
        for offer, own in zip(offers, self._areas.own, strict=True):
            if offer is None or not len(own):
                continue
            nearest = schedule.copy()
            nearest[own] = offer.values
            excess = (schedule - nearest) * self._split.is_schedule
            slope = excess * (size**2 if weights is None else weights)
            away, price = (np.sqrt(np.bincount(step, v**2)) for v in (excess * size, slope / size))
            kept = away > max(_NOTICEABLE, 1e-3 * away.max())
            normal = slope / price.clip(min=1e-30)[step]
            rows = sparse.csr_array((normal, (step, np.arange(len(normal)))))[kept]
            yield _ElasticCuts(rows, rows @ nearest, price[kept] * (inf if weights is None else 1))

    def _project(
        self, centre: Floats, box: Box, cuts: list[_ElasticCuts], deadline: Deadline
    ) -> Floats | None:
        """Project `centre` onto the box and the master's rows, paying for each violated cut."""
        if not len(centre):
            return centre
        matrix, lower, upper = self._rows
        rows = sparse.vstack([matrix, *(own.rows for own in cuts)], "csr")
        most = np.concatenate([[], *(own.upper for own in cuts)])
        price = np.concatenate([[], *(own.price for own in cuts)])
        weights = self._penalty / self._size**2
        scale, hard, taken = np.median(weights), np.isinf(price), rows @ centre
        # The columns are the change in the subproblems' units, and then each cut's violation.
        beyond = sparse.eye_array(rows.shape[0], len(most), k=-len(lower))
        for margin in (_MARGIN, 0.0):
            program = Program(
                cost=np.r_[0 * centre, np.where(hard, 0, price / scale)],
                matrix=sparse.hstack([rows @ sparse.diags_array(1 / self._size), -beyond], "csr"),
                row_lower=np.r_[lower, np.full(len(most), -inf)] - taken,
                row_upper=np.r_[upper, most - margin] - taken,
                lower=np.r_[(box.lower - centre) * self._size, 0 * most],
                upper=np.r_[(box.upper - centre) * self._size, np.where(hard, 0, inf)],
                quadratic=np.r_[weights / scale / 2, 0 * most],
            )
            if (x := interior.solve(program, deadline, proof=False).x) is not None:
                return centre + x[: len(centre)] / self._size
        return None
