"""Store a half-done run of each method that has none in the present format. Never edit one."""

import shutil
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from random_cases import suited_to

from hpc_cep.errors import SignalledError
from hpc_cep.formats.study import build_study
from hpc_cep.methods.ccg import adversary, robust_hub
from hpc_cep.methods.extensive import hub
from hpc_cep.results.progress import Progress
from hpc_cep.runtime import checkpoint
from hpc_cep.runtime.checkpoint_copies import copy_checkpoint
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.settings import METHOD_NAMES
from hpc_cep.workflows.runs import start


def store(method, target):
    comm, solve, late = Communicator(), hub.solve, 2 if method in ("mcts", "admm") else 8

    prove = robust_hub.RobustHub._review_proof
    brief = replace(robust_hub.OPTIONS, round_work=0, step_work=0)

    def stop_with_a_plan(_, run_state):
        comm.watchdog.reason = "a test" * (
            run_state.incumbent is not None
            and run_state.iteration >= late
            and len(run_state.incumbent) > 0
        )

    def stop_within_a_proof(self, proving):
        prove(self, proving)
        bounded = self._context.run.incumbent is not None or method == "surrogate"
        comm.watchdog.reason = "a test" * (bounded and self._proof is not None)
        return ""

    def stop_after_solving(*arguments):
        solution = solve(*arguments)
        comm.watchdog.reason = "a test"
        return solution

    document, optimum = suited_to(method)
    study = build_study(document, Path("/study.toml"), [f"solve.method={method}"])
    with TemporaryDirectory() as folder:
        stopping = patch.object(Progress, "iteration", stop_with_a_plan)
        if method == "extensive":
            stopping = patch.object(hub, "solve", stop_after_solving)
        if method in ("ccg", "surrogate"):
            stopping = patch.object(robust_hub.RobustHub, "_review_proof", stop_within_a_proof)
        with (
            patch.object(robust_hub, "OPTIONS", brief),
            patch.object(adversary, "OPTIONS", brief),
            stopping,
            suppress(SignalledError),
        ):
            start(comm, study, Path(folder), RunLimits(time.monotonic()))
            raise SystemExit(f"{method} finished before it could be stopped")
        target.mkdir(parents=True)
        shutil.copy(Path(folder) / "case.h5", target)
        copy_checkpoint(Path(folder), target)
    (target / "optimum.txt").write_text(f"{float(optimum)!r}\n")


if __name__ == "__main__":
    for name in METHOD_NAMES[1:]:
        stored = Path(__file__).parent / "checkpoints" / f"format-{checkpoint.FORMAT}" / name
        if not stored.exists():
            store(name, stored)
