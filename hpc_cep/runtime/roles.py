"""What a method gives the driver: a hub, which steers the search, and spokes, which help it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf
from typing import ClassVar, Protocol

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.cuts import CutBatch
from hpc_cep.decomposition.master_pieces import MasterRanks
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.solution import Solution
from hpc_cep.runtime.context import HubContext, SearchTarget, TrialPoint
from hpc_cep.runtime.messages import Message, Messages, State
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.state import Inheritance, RunState
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline


@dataclass(frozen=True)
class SpokeInput:
    """The run as a spoke sees it, with the cuts and its own trial points since it last looked."""

    cuts: Sequence[CutBatch]
    trials: list[TrialPoint]
    lower: float
    upper: float
    aim: SearchTarget
    start: Floats | None
    iteration: int
    messages: Messages


@dataclass(frozen=True)
class SpokeResult:
    """What a round of a spoke's work gives: a proven bound, points to evaluate, and messages.

    A `busy` spoke has more to do, and is called again even if there is no new input for it.
    """

    lower: float = -inf
    requests: list[Request] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)
    busy: bool = False
    lagrangian_cuts_at: Floats | None = None


class Spoke(Protocol):
    """A helper that may run on any rank. An empty `state` is a fresh start."""

    name: ClassVar[str]
    uses_master_ranks: ClassVar[bool]
    """Whether the spoke has a master over all blocks, which the hub's ranks share between steps."""

    def __init__(
        self,
        problem: DecomposedProgram,
        settings: SolveSettings,
        state: State,
        master_ranks: MasterRanks | None = None,
    ) -> None: ...

    def work(self, spoke_input: SpokeInput, deadline: Deadline) -> SpokeResult:
        """Take in what is new, and do one round of the spoke's work."""

    def state(self) -> State:
        """Return what a checkpoint must hold for the spoke to go on from here."""


class Granularity(Enum):
    """The kind of subproblem that a hub spreads over the ranks."""

    BLOCKS = auto()
    PARTS = auto()
    """Linked blocks together, for many realisations or plans. Any number of ranks can help."""
    AREAS = auto()
    """Programs of their own, each on a group of ranks. The blocks evaluate their joint plan."""
    SAMPLES = auto()
    """Simulations that need no program, so that only the root rank knows the problem."""

    @property
    def is_on_all_ranks(self) -> bool:
        """Whether every rank needs the problem."""
        return self is not Granularity.SAMPLES


class Hub(ABC):
    """A method's main iteration, which runs on the root rank. An empty `state` is a fresh start."""

    granularity: ClassVar[Granularity] = Granularity.BLOCKS
    ranks_use_master: ClassVar[bool] = False
    """Whether all ranks need the master's rows. Otherwise the few that do compile them."""

    def __init__(self, context: HubContext, state: State) -> None:
        self._context = context

    @staticmethod
    def spokes(problem: DecomposedProgram, settings: SolveSettings) -> list[type[Spoke]]:
        """Return the spokes to run, those that gain most from a rank of their own first."""
        return []

    @staticmethod
    def subproblem_names(problem: DecomposedProgram) -> list[str]:
        """Return the names of the subproblems that the hub's cuts belong to, by their numbers."""
        return [problem.subproblems.name(block) for block in range(problem.blocks)]

    def warm_start(self, inherited: Inheritance) -> None:
        """Begin from what an earlier run left: by default, offer its point as the incumbent.

        This comes before the first `step`. The run already has the cuts, and the point as `start`.
        """
        if inherited.point is not None:
            self._context.evaluate_plan(inherited.point)

    @abstractmethod
    def step(self) -> str:
        """Do one iteration and return "", or return the reason why none is left to do."""

    @abstractmethod
    def state(self) -> State:
        """Return what a checkpoint must hold for the hub to go on from here."""

    def solution(self) -> Solution:
        """Return the incumbent and the bounds, with every block's operation at the incumbent."""
        run, pool = self._context.run, self._context.pool
        operations = None if run.incumbent is None else pool.operate(run.incumbent, run.commitment)
        return Solution(run.incumbent, run.lower, run.upper, operations)


class Pricer(Protocol):
    """Finds the duals that go with the incumbent, once a run has ended."""

    def long_run(self, hub: Hub) -> None:
        """Find the duals with the integer variables fixed. This may still improve the plan."""

    def short_run(self, hub: Hub) -> None:
        """Find the duals with the final plan fixed."""

    def without_iterating(self, hub: Hub) -> None:
        """If there are no long-run duals yet, take those behind the run's own lower bound."""


class Trimmer(Protocol):
    """Rids the incumbent of what is not worth building, once a search has come to its end."""

    def trim(self, hub: Hub) -> None:
        """Remove the incumbent's small investments, and the capacity that is never used."""


@dataclass(frozen=True)
class Relaxation:
    """A hub that solves the whole relaxation at once, in place of a method's own hub and spokes.

    It runs from when it first `is_due` until it has no more to do. Its state then has
    `finished` set, and the method's own hub starts afresh from the cuts and the point that it left.
    """

    hub: type[Hub]
    is_due: Callable[[RunState], bool]
