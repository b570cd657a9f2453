"""Run `hpc-cep`, and write down where each rank's CPU time goes, for `replay.py`.

Times leave out waiting, so ranks may share cores. Only the first and the last checkpoints are
written, since the driver holds the others to a fixed share of any run's time.
"""

import argparse
import atexit
import json
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any

from hpc_cep import cli
from hpc_cep.errors import NoPlanError
from hpc_cep.runtime import launcher, waiting


@dataclass
class Recorder:
    """What one rank has done. `tasks` are its calls, and `calls` those that the root rank made."""

    tasks: list[dict[str, Any]] = field(default_factory=list)
    calls: list[dict[str, Any]] = field(default_factory=list)
    phase: str = "reading"
    start_up: float = 0.0
    blocks: int = 0
    _idle: float = 0.0
    _since: float = 0.0
    _depth: int = 0
    _collectives: list[int] = field(default_factory=list)

    def clock(self) -> float:
        """Return this thread's CPU seconds, without those of waiting and of recording."""
        return time.thread_time() - self._idle

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        before = self.clock()
        try:
            yield
        finally:
            self._idle += self.clock() - before

    def begin(self) -> None:
        """End the start-up, which is all that comes before the command's own work."""
        self.start_up = self._since = self.clock()

    def enter(self, phase: str) -> None:
        """Note the root rank's own work since its last call, and go on to another phase."""
        self._note("", 0, False, self.clock(), time.monotonic(), (), ())
        self.phase = phase

    def task(self, answer: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
        """Wrap `Worker.answer`, to note the time and the collectives of its outermost calls."""

        def timed(worker: Any, calls: Sequence[Any]) -> list[Any]:
            if self._depth or not calls:
                return answer(worker, calls)
            at, began, self._depth, self._collectives = time.monotonic(), self.clock(), 1, []
            try:
                return answer(worker, calls)
            finally:
                self._depth, sizes = 0, self._collectives
                own = {"seconds": self.clock() - began, "sums": len(sizes), "bytes": sum(sizes)}
                self.tasks.append({"at": at, **own})

        return timed

    def call(self, method: Callable[..., Any], is_common: bool) -> Callable[..., Any]:
        """Wrap the communicator's `reduce` if `is_common`, or else its `call`."""

        def timed(comm: Any, *arguments: Any) -> Any:
            calls = [arguments[1]] if is_common else arguments[0]
            if self._depth or not calls:
                return method(comm, *arguments)
            began, at = self.clock(), time.monotonic()
            found = method(comm, *arguments)
            ranks = arguments[0] if is_common else len({call.rank for call in calls})
            self._note(_name(calls[0]), ranks, is_common, began, at, calls, found)
            return found

        return timed

    def counting(self, comm: Any) -> Any:
        """Return an MPI communicator that notes the bytes of each of its reductions."""
        recorder = self

        class Counting(type(comm)):
            def Iallreduce(self, own: Any, *more: Any, **keys: Any) -> Any:
                recorder._collectives.append(own.nbytes)
                return super().Iallreduce(own, *more, **keys)

        return Counting(comm)

    def _note(
        self, kind: str, ranks: int, is_common: bool, began: float, at: float, sent: Any, came: Any
    ) -> None:
        with self.uncounted():
            own = {"phase": self.phase, "kind": kind, "ranks": ranks, "is_common": is_common}
            own |= {"at": at, "until": time.monotonic(), "root": began - self._since}
            self.calls.append(own | {"sent": _size(sent), "came": _size(came)})
        self._since = self.clock()


def _name(call: Any) -> str:
    """Return the service and the method of a call, or of the one that it wraps."""
    inner = [own for own in call.arguments if isinstance(own, type(call))]
    return _name(inner[0]) if inner else f"{call.service}.{call.method.__name__}"


def _size(message: Any) -> int:
    with suppress(TypeError, AttributeError, pickle.PicklingError):  # for the root rank alone
        return len(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    return 0


def install(recorder: Recorder, only_reading: bool) -> None:
    """Have the package report to the recorder. With `only_reading`, end before any iteration."""
    from hpc_cep.runtime import checkpointer
    from hpc_cep.runtime.communicator import Communicator
    from hpc_cep.runtime.driver import Driver
    from hpc_cep.runtime.services import Worker

    solve, communicator, serve = Driver.solve, Worker.communicator, Communicator.serve

    def in_phases(driver: Driver, *arguments: Any) -> Any:
        recorder.blocks = driver.context.problem.blocks
        recorder.enter("solving")
        if only_reading:
            raise NoPlanError("only the reading was to be recorded")
        ending = solve(driver, *arguments)
        recorder.enter("writing")
        return ending

    def limits(*arguments: Any, plain: Any = cli._limits) -> Any:
        found = plain(*arguments)
        recorder.begin()
        return found

    checkpointer._APART_SECONDS, cli._limits = inf, limits
    Driver.solve, Worker.answer = in_phases, recorder.task(Worker.answer)
    Worker.communicator = lambda worker, ranks: recorder.counting(communicator(worker, ranks))
    Communicator.serve = lambda comm: (recorder.begin(), serve(comm))[1]
    Communicator.call = recorder.call(Communicator.call, is_common=False)
    Communicator.reduce = recorder.call(Communicator.reduce, is_common=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where each rank writes a JSON file")
    parser.add_argument("--only-reading", action="store_true")
    parser.add_argument("command", nargs=argparse.REMAINDER, help="as for hpc-cep")
    given, recorder = parser.parse_args(), Recorder()
    waiting.wait = recorder.uncounted()(waiting.wait)
    cli._import_pyomo_lightly()
    install(recorder, given.only_reading)

    def write() -> None:
        recorder.enter("")
        content = {name: own for name, own in vars(recorder).items() if not name.startswith("_")}
        path = given.folder / f"{launcher.launch().task}.json"
        path.write_text(json.dumps(content), encoding="utf-8")

    given.folder.mkdir(parents=True, exist_ok=True)
    atexit.register(write)
    sys.argv[1:] = given.command
    cli.main()


if __name__ == "__main__":
    main()
