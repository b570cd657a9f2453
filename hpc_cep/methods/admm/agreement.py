"""From offers that nearly agree to one schedule that every area can keep."""

from math import inf

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.model.ties import SCHEDULE
from hpc_cep.parallel.areas import Areas
from hpc_cep.solve import interior
from hpc_cep.solve.clock import Deadline
from hpc_cep.solve.master import Box
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.program import Program

_ROUNDS = 12
_NOTICEABLE_MW, _MARGIN_MW = 1e-6, 1e-3


class Agreement:
    """An area that cannot keep a schedule names the nearest that it can.

    In each step, the next try then stays on that side. Such walls prove nothing where storage links
    the steps, so they serve one search only.
    """

    def __init__(self, problem: Problem, areas: Areas) -> None:
        self._areas, columns, first = areas, areas.columns, problem.first
        others = ~np.isin(np.arange(problem.width), columns)
        rows = np.flatnonzero(abs(first.matrix) @ others == 0)
        self._rows = first.matrix[rows][:, columns], first.row_lower[rows], first.row_upper[rows]
        own = [problem.layout.investments[column] for column in columns]
        self._built = np.array([each.kind != SCHEDULE for each in own], bool)
        self._step = np.unique([each.bus for each in own], return_inverse=True)[1]
        self._size, self._whole = problem.layout.size_mw[columns], problem.whole[columns]

    def reach(
        self, centre: Floats, box: Box, gap: float, deadline: Deadline
    ) -> tuple[Floats, Floats] | None:
        """A schedule near `centre`, and what each area spends under it."""
        centre = np.where(self._whole, centre.round(), centre).clip(box.lower, box.upper)
        box = Box(*(np.where(self._built, centre, side) for side in (box.lower, box.upper)))
        walls, most = sparse.csr_array((0, len(centre))), np.empty(0)
        for _ in range(_ROUNDS):
            if (values := self._projected(centre, box, walls, most, deadline)) is None:
                return None
            costs = np.array(self._areas.ask("follow", deadline, values, gap))
            if (costs < inf).all():
                return values, costs
            offers = self._areas.ask("nearest", deadline, values, self._size**2, box)
            if any(offer is None for offer in offers):
                return None
            nearest = self._areas.spread([offer.values for offer in offers])
            for area in np.flatnonzero(costs == inf):
                own = self._walls(self._areas.holds[area] * (values - nearest[area]))
                walls, most = sparse.vstack([walls, own], "csr"), np.r_[most, own @ nearest[area]]
        return None

    def _walls(self, excess: Floats) -> sparse.csr_array:
        """One for each step that is out of reach, in MW."""
        mw = excess * self._size * ~self._built
        length = np.sqrt(np.bincount(self._step, mw**2))
        normal = mw * self._size / length.clip(min=_NOTICEABLE_MW)[self._step]
        walls = sparse.csr_array((normal, (self._step, np.arange(len(mw)))))
        return walls[length > max(_NOTICEABLE_MW, 1e-3 * length.max())]

    def _projected(
        self, centre: Floats, box: Box, walls: sparse.csr_array, most: Floats, deadline: Deadline
    ) -> Floats | None:
        matrix, lower, upper = self._rows
        if not len(centre):
            return centre
        for margin in (_MARGIN_MW, 0.0):
            program = Program(
                -2 * self._size**2 * centre, sparse.vstack([matrix, walls], "csr"),
                np.r_[lower, np.full(len(most), -inf)], np.r_[upper, most - margin],
                box.lower, box.upper, self._size**2,
            )  # fmt: skip
            if (x := interior.solve(program, deadline, proof=False).x) is not None:
                return x
        return None
