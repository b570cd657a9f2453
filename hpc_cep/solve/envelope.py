"""All cuts so far, read at one point at a time."""

from dataclasses import dataclass
from math import inf

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.solve.block import TOLERANCE_MW
from hpc_cep.solve.cuts import Cuts
from hpc_cep.solve.problem import Problem


@dataclass(frozen=True)
class Reading:
    """`floors` are below the blocks' costs here. `plane` is below the objective everywhere.

    If `wall`, the point is infeasible, and `plane` is at most zero at every feasible one. A plane
    is its slopes and then its intercept.
    """

    floors: Floats
    bound: float
    plane: Floats
    wall: bool


class Envelope:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._parts = problem, list[Cuts]()

    def add(self, cuts: Cuts) -> None:
        self._parts += [cuts] * bool(len(cuts))

    def read(self, point: Floats) -> Reading:
        """Each block's highest cut at `point`, and their sum."""
        problem, parts = self._problem, self._parts or [Cuts.of([], len(point))]
        heights = np.concatenate([part.intercept + part.slope @ point for part in parts])
        block, is_wall = (np.concatenate([getattr(p, n) for p in parts]) for n in ("block", "wall"))
        wall = bool((heights[is_wall] > TOLERANCE_MW).any())
        eligible = np.flatnonzero(is_wall & (heights > TOLERANCE_MW) if wall else ~is_wall)
        order = eligible[np.argsort(-heights[eligible], kind="stable")]
        chosen = order[np.unique(block[order], return_index=True)[1]]
        floors, weights = np.full(problem.blocks, -inf), np.zeros(len(heights))
        floors[block[chosen]] = inf if wall else heights[chosen]
        weights[chosen] = 1.0 if wall else problem.weight[block[chosen]]
        plane = np.r_[problem.cost, problem.first.offset] * (not wall)
        ends = np.cumsum([len(part) for part in parts])
        for part, own in zip(parts, np.split(weights, ends), strict=False):
            if len(rows := np.flatnonzero(own)):
                plane += np.r_[own[rows] @ part.slope[rows], own @ part.intercept]
        if not wall and len(chosen) < problem.blocks:
            plane[-1] = -inf
        return Reading(floors, inf if wall else float(plane @ np.r_[point, 1]), plane, wall)
