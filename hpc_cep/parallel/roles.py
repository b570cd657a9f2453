"""What a method gives the driver: a hub, and perhaps spokes. And what they get in return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf
from typing import ClassVar, Protocol

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.settings import ROBUST, SolveSettings
from hpc_cep.parallel.blocks import Order, Priced, Query
from hpc_cep.parallel.board import Board, State
from hpc_cep.parallel.pool import BlockPool
from hpc_cep.parallel.team import Team
from hpc_cep.solve.cuts import Cuts
from hpc_cep.solve.pieces import Crew
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.risk import with_spending
from hpc_cep.solve.tallies import overshoot, with_room_shared, with_tallies
from hpc_cep.solvers.clock import Deadline

# Shares of the gap that is asked for: of the search on the relaxation, and of each commitment.
_RELAXED_SHARE, _WHOLE_SHARE = 0.2, 0.1
_WHOLE_TIME_SHARE, _LEAST_SECONDS = 0.8, 30.0


@dataclass(frozen=True)
class Trial:
    """A point that the blocks have priced, with their shares set to what they used.

    If `operable`, it needs no slack and meets every row but the limits, which it may be `over`.
    If `feasible`, it meets those too.
    """

    point: Floats
    cost: float
    over: Floats
    operable: bool
    feasible: bool


@dataclass(frozen=True)
class Aim:
    """What a search on cuts works against: the best `point` that it knows, and the `gap` to reach.

    With whole operation those are the relaxation's, and the gap leaves room for whole numbers.
    """

    cost: float
    point: Floats | None
    gap: float


@dataclass
class Context:
    """The hub's view of a run."""

    problem: Problem
    settings: SolveSettings
    board: Board
    team: Team
    pool: BlockPool
    deadline: Deadline
    save: Callable[[], None]
    """Writes a checkpoint now, for a step that has done much and still has much to do."""
    out_of_time: bool = False
    """Set by a hub that can make no use of what time is left."""
    committed: tuple[Floats, Floats] | None = None
    """The last point for which every block chose a commitment, and that, feasible or not."""

    def price(self, queries: Sequence[Query]) -> list[Priced]:
        """Have the blocks price these, and keep their cuts."""
        results = self.pool.evaluate(queries, self.deadline)
        for priced in results:
            self.board.cuts.add(priced.cuts)
        return results

    def evaluate(self, queries: Sequence[Query]) -> list[Trial]:
        """Price whole points."""
        queries = [Query(self.problem.tidy(query.point), query.band) for query in queries]
        return list(map(self.judge, queries, self.price(queries)))

    def commit(self, point: Floats, commitment: Floats | None = None) -> Priced:
        """Operate a point with whole numbers: these, or else the best that the blocks find."""
        point = with_room_shared(self.problem, self.problem.tidy(point))
        priced, found = self.pool.commit(point, self._order(commitment))
        if found is not None:
            self.judge(Query(point), priced, found)
            self.committed = point, found
        return priced

    def tighten(self, point: Floats) -> None:
        """Price a point, commit it, and have the blocks cut there with their whole numbers."""
        (trial,) = self.evaluate([Query(with_room_shared(self.problem, point))])
        if trial.feasible:
            costs = self.commit(point).costs
            if not self.board.closed:
                point = with_room_shared(self.problem, self.problem.tidy(point))
                self.board.cuts.add(self.pool.tighten(point, self._order(), costs))

    def judge(self, query: Query, priced: Priced, commitment: Floats | None = None) -> Trial:
        """This is the only way in which a plan becomes the best."""
        problem = self.problem
        point = with_tallies(problem, query.point, priced.tallies)
        point = with_spending(problem, point, priced.costs)
        cost = problem.objective(point, priced.costs)
        broken = problem.broken_rows(point)
        operable = bool(priced.feasible.all() and np.isin(broken, problem.limit_rows).all())
        feasible = operable and not len(broken)
        if feasible and problem.is_whole(point):
            if commitment is not None or not problem.commits:
                self.board.offer(point, cost, commitment)
            elif cost < self.aim.cost:
                self.board.posts["relaxed"] = {"cost": cost, "point": point}
        return Trial(point, cost, overshoot(problem, point), operable, feasible)

    @property
    def aim(self) -> Aim:
        board = self.board
        if not self.problem.commits or self.settings.method in ROBUST:
            return Aim(board.upper, board.best, board.target)
        relaxed = board.posts.get("relaxed", {})
        return Aim(relaxed.get("cost", inf), relaxed.get("point"), _RELAXED_SHARE * board.target)

    def trim(self) -> None:
        """Try the best plan without the capacity that it never uses.

        Trial points lie inside the feasible set, so they build a little of everything.
        """
        problem, best, commitment = self.problem, self.board.best, self.board.commitment
        if best is None or not (bought := (problem.cost > 0) & (best > problem.first.lower)).any():
            return
        fall = np.minimum(self.pool.spare(best, commitment), best - problem.first.lower)
        fall = np.where(bought, np.where(problem.whole, np.floor(fall), fall), 0.0)
        if problem.cost @ fall <= 1e-6 * problem.money:
            return
        if commitment is None:
            self.evaluate([Query(best - fall)])
        else:
            self.commit(best - fall, commitment)

    def _order(self, commitment: Floats | None = None) -> Order:
        """With a plan in hand, no search over whole numbers takes longer than the run so far."""
        seconds = _WHOLE_TIME_SHARE * self.deadline.seconds
        if self.board.best is not None:
            seconds = min(seconds, max(self.board.seconds, _LEAST_SECONDS))
        return Order(
            _WHOLE_SHARE * self.board.target, self.settings.chosen_solver, seconds, commitment
        )


@dataclass(frozen=True)
class News:
    """The board as a spoke sees it, with the cuts and its own trials since it last looked."""

    cuts: Cuts
    trials: list[Trial]
    lower: float
    upper: float
    aim: Aim
    iteration: int
    posts: State


@dataclass(frozen=True)
class Finding:
    """A proven bound, points to evaluate, and posts. `busy` if it would go on without news."""

    lower: float = -inf
    queries: list[Query] = field(default_factory=list)
    posts: State = field(default_factory=dict)
    busy: bool = False
    to_tighten: Floats | None = None


class Spoke(Protocol):
    """It may run on any rank. An empty `state` is a fresh start."""

    name: ClassVar[str]
    uses_crew: ClassVar[bool]
    """Whether it has a master over all blocks. Between hub steps, the hub's ranks share that."""

    def __init__(
        self, problem: Problem, settings: SolveSettings, state: State, crew: Crew | None = None
    ) -> None: ...

    def work(self, news: News, deadline: Deadline) -> Finding: ...

    def state(self) -> State: ...


class Work(Enum):
    """What a hub spreads over the ranks."""

    BLOCKS = auto()
    PARTS = auto()
    """Linked blocks together, for many events, plans or samples. Any number of ranks can help."""
    AREAS = auto()
    """Each is given its own case, so only the leader knows the whole."""


class Hub(Protocol):
    """It runs on the leader. An empty `state` is a fresh start."""

    spreads: ClassVar[Work]

    def __init__(self, context: Context, state: State) -> None: ...

    @staticmethod
    def spokes(problem: Problem, settings: SolveSettings) -> list[type[Spoke]]:
        """The spokes to run, those that gain most from a rank of their own first."""

    def step(self) -> str:
        """Do one iteration. If there is none to do, say why."""

    def state(self) -> State: ...


@dataclass(frozen=True)
class Relaxation:
    """A hub that solves the whole relaxation at once, in place of a method's own hub and spokes.

    It runs from when it first `is_due` until it has no more to do. Its state then has
    `finished` set, and the method's own hub starts afresh from the cuts and the point that it left.
    """

    hub: type[Hub]
    is_due: Callable[[Board], bool]
