"""Run `benders` on a study, and write down what each call from the root rank to its ranks took.

On one rank, that gives the work and the messages. On many, with a piece of the master on each,
it gives what a further rank costs the root rank. Times are CPU seconds, so ranks may share cores.
"""

import argparse
import json
import pickle
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mpi4py import MPI
from replay import Event
from threadpoolctl import threadpool_limits

from hpc_cep.formats.study import read_study
from hpc_cep.runtime import checkpoint, master_ranks
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.runtime.services import Call, Worker
from hpc_cep.workflows.runs import start


@dataclass
class Counting:
    """A communicator that notes the bytes of each collective, in the list of its kind."""

    comm: Any
    sums: list[int]
    gathers: list[int]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.comm, name)

    def Iallreduce(self, own: Any, total: Any) -> Any:
        self.sums.append(own.nbytes)
        return self.comm.Iallreduce(own, total)

    def Iallgather(self, own: Any, every: Any) -> Any:
        self.gathers.append(own.nbytes)
        return self.comm.Iallgather(own, every)


class RecordingCommunicator(Communicator):
    def __init__(self) -> None:
        super().__init__(MPI.COMM_WORLD)
        self.events: list[Event] = []
        self._sums: list[int] = []
        self._gathers: list[int] = []
        self._since = 0.0
        plain = self.worker.communicator
        self.worker.communicator = lambda ranks: Counting(plain(ranks), self._sums, self._gathers)

    def call(self, calls: Sequence[Call]) -> list[Any]:
        if not calls:
            return []
        began = time.thread_time()
        results = super().call(calls)
        self._note(calls, results, began)
        return results

    def stream(self, calls: Sequence[Call]) -> Iterator[Any]:
        yield from self.call(calls)

    def _note(self, calls: Sequence[Call], results: list[Any], began: float) -> None:
        ended, kind = time.thread_time(), f"{calls[0].service}.{calls[0].method.__name__}"
        size = packing = 0
        if not kind.startswith("worker."):  # the root rank's own arguments cannot be pickled
            answers = [pickle.dumps([result], 5) for result in results]
            packing = -time.thread_time()
            size = sum(len(pickle.dumps([call], 5)) for call in calls) + sum(map(len, answers))
            for answer in answers:
                pickle.loads(answer)
            packing += time.thread_time()
        blocks = [s for r in results for s in r.seconds.tolist()] if kind == "pool.evaluate" else []
        self.events.append(Event(
            kind, began - self._since, ended - began, packing, size, blocks,
            self._sums.copy(), self._gathers.copy(),
        ))  # fmt: skip
        self._sums.clear()
        self._gathers.clear()
        self._since = time.thread_time()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("out", type=Path, help="a JSON file")
    given, comm = parser.parse_args(), RecordingCommunicator()
    threadpool_limits(1)
    if comm.rank:
        sys.exit(comm.serve())
    # Checkpoints are left out, since the driver holds them to a fixed share of any run's time.
    checkpoint.save = lambda *_: None
    master_ranks.BLOCKS_PER_PIECE, exit_code = 1, 1
    try:
        with TemporaryDirectory() as folder:
            chosen = "method='benders'", "relaxation='cuts'", "shadow_prices=false"
            study = read_study(given.study, [f"solve.{own}" for own in chosen])
            start(comm, study, Path(folder), RunLimits(time.monotonic()))
        comm.everywhere(Worker.peak_mb)  # so that the audit's time is on record too
        events = [asdict(event) for event in comm.events]
        given.out.write_text(json.dumps({"ranks": comm.size, "events": events}), encoding="utf-8")
        exit_code = 0
    finally:
        comm.dismiss(exit_code)


if __name__ == "__main__":
    main()
