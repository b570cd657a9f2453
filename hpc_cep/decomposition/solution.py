"""`Solution`: all that a method hands back, from which the result files are written."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.duals import Duals
from hpc_cep.decomposition.recourse.uncertainty import TrajectoryValues


@dataclass(frozen=True)
class RankedPlan:
    """First-stage values, their own cost, and proven bounds on their worst-case total cost."""

    plan: Floats
    investment: float
    at_least: float
    at_most: float


@dataclass(frozen=True)
class WorstCase:
    """The worst trajectory found for the incumbent, and the best plans that were tried.

    Without an incumbent, the trajectory is the one that made the last plan infeasible.
    """

    trajectory: TrajectoryValues
    ranking: list[RankedPlan]


@dataclass(frozen=True)
class MarketOutcome:
    """Further results of a bilevel solve, in which a market dispatches on cost alone.

    `start_costs` has each starting plan's objective under that dispatch. `highest_emissions` has,
    by independent part, the most that any least-cost dispatch of the incumbent emits.
    """

    start_costs: Floats
    highest_emissions: list[float]


@dataclass(frozen=True)
class AreaCosts:
    """Each area's cost under the incumbent, its net payment for trade, and its cost alone."""

    names: list[str]
    cost: Floats
    trade: Floats
    alone: Floats


@dataclass(frozen=True)
class Solution:
    """The incumbent `point` if there is one, proven bounds, and each block's operation there.

    `operations` yields a number of ranks, on which the blocks' operations are then pending. Where
    the recourse chooses the later stages, `point` and the further tables are complete only then.
    """

    point: Floats | None
    lower: float
    upper: float
    operations: AbstractContextManager[int] | None = None
    used_lazy_rows: bool = True
    """Whether the method itself left out the lazy rows that the operations do not need."""
    worst_case: WorstCase | None = None
    market: MarketOutcome | None = None
    areas: AreaCosts | None = None
    duals: Duals | None = None
    """The duals of the problem with its integer variables fixed at the incumbent's."""
    priced_jointly: bool | None = None
    """Whether all prices come from all blocks at once, or None if such have not been found."""
