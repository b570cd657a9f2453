"""The program, but it waits after iteration 8, so that a signal never races the run's end.

Only the first iteration is saved in the usual way. With STUCK=RANK, that rank then goes into work
that heeds no signal. A requeued job does not wait.
"""

import os
import time
from pathlib import Path

from hpc_cep import cli
from hpc_cep.parallel import keeper, launcher
from hpc_cep.parallel.team import Call, Host
from hpc_cep.results.progress import Progress

report, iterations = Progress.iteration, []


def hang(*_):
    Path("paused").touch()
    time.sleep(1000)


def pause(self, board):
    report(self, board)
    iterations.append(board.iteration)
    if len(iterations) == 8:
        (team,) = cli._teams
        if "STUCK" in os.environ:
            team.call([Call(int(os.environ["STUCK"]), "host", "hang")])
        Path("paused").touch()
        while not team.watch.reason:
            time.sleep(0.02)


if __name__ == "__main__":
    Path(f"pid{launcher.launch().task}").write_text(str(os.getpid()))
    if "SLURM_RESTART_COUNT" not in os.environ:
        keeper._APART_SECONDS, Progress.iteration, Host.hang = 1000, pause, hang
    cli.main()
