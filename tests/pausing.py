"""The program, but it waits after iteration 8, so that a signal never races the run's end.

Only the first iteration is saved in the usual way. With STUCK=RANK, that rank then goes into work
that heeds no signal. With SLOW=SECONDS, the ranks take that long to act on a signal, as if they had
much to save. A requeued job does not wait. With UNSHARED=1, rank 0 writes all shards.
"""

import os
import socket
import time
from dataclasses import replace
from pathlib import Path

from hpc_cep import cli
from hpc_cep.results.progress import Progress
from hpc_cep.runtime import checkpointer, launcher, shard_files, signals
from hpc_cep.runtime.services import ANY_WORKER

report, next_signal, iterations = Progress.iteration, signals.next_signal, []


def hang(*_):
    Path("paused").touch()
    time.sleep(1000)


def late_signal(seconds):
    if name := next_signal(seconds):
        time.sleep(float(os.environ["SLOW"]))
    return name


def pause(self, run_state):
    report(self, run_state)
    iterations.append(run_state.iteration)
    if len(iterations) == 8:
        (comm,) = cli._communicators
        if "STUCK" in os.environ:
            comm.call([replace(ANY_WORKER, rank=int(os.environ["STUCK"])).call(hang)])
        Path("paused").touch()
        while not comm.watchdog.reason:
            time.sleep(0.02)


if __name__ == "__main__":
    Path(f"pid{launcher.launch().task}").write_text(str(os.getpid()))
    Path(f"host{launcher.launch().task}").write_text(socket.gethostname())
    if "SLOW" in os.environ:
        signals.next_signal = late_signal
    if "SLURM_RESTART_COUNT" not in os.environ:
        checkpointer._APART_SECONDS, Progress.iteration = 1000, pause
    if "UNSHARED" in os.environ:
        shard_files.is_shared = lambda *_: False
    cli.main()
