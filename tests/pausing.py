"""The program, but it waits after iteration 8, so that a signal never races the run's end.

Only the first iteration is saved in the usual way. With STUCK=RANK, that rank then goes into work
that heeds no signal. A requeued job does not wait.
"""

import os
import time
from dataclasses import replace
from pathlib import Path

from hpc_cep import cli
from hpc_cep.results.progress import Progress
from hpc_cep.runtime import checkpointer, launcher
from hpc_cep.runtime.services import ANY_WORKER

report, iterations = Progress.iteration, []


def hang(*_):
    Path("paused").touch()
    time.sleep(1000)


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
    if "SLURM_RESTART_COUNT" not in os.environ:
        checkpointer._APART_SECONDS, Progress.iteration = 1000, pause
    cli.main()
