"""Typed remote calls. The root rank calls methods of *services*, objects that any rank holds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

from numpy.typing import NDArray

from hpc_cep.decomposition.program import Constraints, DecomposedProgram
from hpc_cep.runtime import transport
from hpc_cep.solvers import helper_process
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline

if TYPE_CHECKING:
    from hpc_cep.runtime.shards import Shards
    from hpc_cep.runtime.watchdog import Watchdog

_WORKER = "worker"
# MPI has only so many, and one process may solve any number of studies.
_communicators: dict[tuple[int, range], Any] = {}

Shard = dict[str, NDArray[Any]]
"""Flat arrays of numbers, by name: the unit in which large values stay on the ranks."""
S = TypeVar("S")
R = TypeVar("R")
P = ParamSpec("P")
Combine = Callable[[list[R]], R]
"""Joins the results of consecutive ranks, some of which it may have joined before.

It must be associative, and be found by its name in a module, so that it can be sent to other ranks.
"""


def first(results: list[R]) -> R:
    """Combine results that are the same on every rank, or of which only the first is wanted."""
    return results[0]


def chained(results: list[list[R]]) -> list[R]:
    """Combine lists by putting them end to end."""
    return [item for part in results for item in part]


@dataclass(frozen=True)
class Call(Generic[R]):
    """A method to run on one rank's service. A deadline among the arguments is `cancellable`."""

    rank: int
    service: str
    method: Callable[..., R]
    arguments: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)
    cancellable: bool = False


@dataclass(frozen=True)
class Remote(Generic[S]):
    """The address of a service of type S: its rank, and its name there."""

    rank: int
    name: str

    def call(
        self, method: Callable[Concatenate[S, P], R], *arguments: P.args, **keywords: P.kwargs
    ) -> Call[R]:
        """Describe a call of the service's `method`, for the communicator to make."""
        limited = any(isinstance(a, Deadline) and a is not NO_DEADLINE for a in arguments)
        return Call(self.rank, self.name, method, arguments, keywords, limited)

    def create(
        self, factory: Callable[Concatenate["Worker", P], S], *arguments: P.args, **more: P.kwargs
    ) -> Call[None]:
        """Describe the call that puts `factory(worker, *arguments)` at this address."""
        return Call(self.rank, _WORKER, Worker.install, (self.name, factory, *arguments), more)

    def remove(self) -> Call[None]:
        """Describe the call that drops the service, and so frees its memory."""
        return Call(self.rank, _WORKER, Worker.remove, (self.name,))


class Model(Protocol):
    """Whatever holds a `problem`, and can be sent to other ranks cheaply."""

    problem: DecomposedProgram


class Ranks(Protocol):
    """Some ranks, numbered from 0, whose services can be called."""

    size: int
    shards: "Shards"

    @property
    def available(self) -> int:
        """How many ranks, from rank 0 on, are not busy with an earlier call."""

    def call(self, calls: Sequence[Call[R]]) -> list[R]:
        """Make the calls, each rank's in order and all ranks at once, and return their results."""

    def reduce(self, ranks: int, call: Call[R], combine: Combine[R]) -> R:
        """Make the same call on the first `ranks` ranks, and return their combined results."""


class Worker:
    """One rank's services, and the problem that they work on. It is itself a service."""

    problem: DecomposedProgram
    model: Model | None = None

    def __init__(self, comm: Any, watchdog: "Watchdog") -> None:
        self._comm, self._world, self._watchdog = comm, comm, watchdog
        self.rank: int = comm.rank
        self.services: dict[str, Any] = {_WORKER: self}
        self.shards: dict[int, dict[int, Shard]] = {}
        """This rank's shards of each `Sharded` value, by the value's number and then by key."""

    def load(self, model: Model, constraints: Constraints | None = None) -> None:
        """Make the model's problem the one that this rank's services work on.

        The master's `constraints` may be given, to save compiling them.
        """
        self.model, self.problem = model, model.problem
        if constraints is not None:
            self.problem.constraints = constraints

    def install(self, name: str, factory: Callable[..., Any], *arguments: Any, **more: Any) -> None:
        """Build `factory(self, *arguments)`, and keep it as the service `name`."""
        self.services[name] = factory(self, *arguments, **more)

    def remove(self, name: str) -> None:
        del self.services[name]

    def clear(self) -> None:
        """Drop the problem and every service."""
        self.services, self.model = {_WORKER: self}, None
        vars(self).pop("problem", None)

    def peak_mb(self) -> float:
        return helper_process.peak_mb()

    def communicator(self, ranks: range) -> Any:
        """Return an MPI communicator of these ranks, all of which must ask at once."""
        key = self._comm.py2f(), ranks
        if key not in _communicators:
            group = self._comm.group.Incl(ranks)
            _communicators[key] = self._comm.Create_group(group, transport.GROUPS)
        return _communicators[key]

    def exchange(self, ranks: int, outgoing: Mapping[int, R]) -> dict[int, R]:
        """Send parcels to other ranks, and return those that came, by sender.

        All of the first `ranks` ranks must call at once, and nothing passes through the root rank.
        """
        if ranks == 1:
            return dict(outgoing)
        return transport.exchange(self.communicator(range(ranks)), outgoing)

    def within(self, ranks: range) -> "Worker":
        """Return a new worker whose world is these ranks, all of which must ask at once."""
        worker = Worker(self.communicator(ranks), self._watchdog)
        worker._world = self._world
        return worker

    def cancelled(self) -> bool:
        """Say whether a signal has come, or the root rank has cancelled this rank's calls."""
        world = self._world
        return bool(self._watchdog.reason or (world.rank > 0 and world.Iprobe(0, transport.CALLS)))

    def answer(self, calls: Sequence[Call[Any]]) -> list[Any]:
        """Make these calls on this rank's services, in order."""
        results = []
        for call in calls:
            arguments = (
                replace(a, cancelled=self.cancelled)
                if call.cancellable and isinstance(a, Deadline)
                else a
                for a in call.arguments
            )
            results.append(call.method(self.services[call.service], *arguments, **call.keywords))
        return results


ANY_WORKER = Remote[Worker](0, _WORKER)
"""The address of a rank's worker in a call for `Ranks.reduce`, which ignores the rank."""
