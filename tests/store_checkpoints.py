"""Store a half-done run of each method that has none in the present format. Never edit one."""

import shutil
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from random_cases import suited_to

from hpc_cep.case.settings import METHODS, ROBUST
from hpc_cep.errors import SignalledError
from hpc_cep.formats.study import build_study
from hpc_cep.methods import extensive
from hpc_cep.methods.robust import hub
from hpc_cep.parallel import checkpoint
from hpc_cep.parallel.driver import Limits
from hpc_cep.parallel.team import Team
from hpc_cep.results.progress import Progress
from hpc_cep.runs import start


def store(method, target):
    team, solve, late = Team(), extensive.solve, 2 if method in ("mcts", "admm") else 8

    prove = hub.RobustHub._prove

    def stop_with_a_plan(_, board):
        team.watch.reason = "a test" * (
            board.best is not None and board.iteration >= late and len(board.best) > 0
        )

    def stop_within_a_proof(self, proving):
        prove(self, proving)
        bounded = self._context.board.best is not None or method == "surrogate"
        team.watch.reason = "a test" * (bounded and self._proving is not None)
        return ""

    def stop_after_solving(*arguments):
        solution = solve(*arguments)
        team.watch.reason = "a test"
        return solution

    document, optimum = suited_to(method)
    study = build_study(document, Path("/study.toml"), [f"solve.method={method}"])
    with TemporaryDirectory() as folder:
        stopping = patch.object(Progress, "iteration", stop_with_a_plan)
        if method == "extensive":
            stopping = patch.object(extensive, "solve", stop_after_solving)
        if method in ROBUST:
            stopping = patch.object(hub.RobustHub, "_prove", stop_within_a_proof)
        with (
            patch.multiple(hub, _SLICE_SECONDS=0, _STEP_SECONDS=0),
            stopping,
            suppress(SignalledError),
        ):
            start(team, study, Path(folder), Limits(time.monotonic()))
            raise SystemExit(f"{method} finished before it could be stopped")
        target.mkdir(parents=True)
        for name in ("case.h5", "checkpoint.h5"):
            shutil.copy(Path(folder) / name, target)
    (target / "optimum.txt").write_text(f"{float(optimum)!r}\n")


if __name__ == "__main__":
    for name in METHODS[1:]:
        stored = Path(__file__).parent / "checkpoints" / f"format-{checkpoint.FORMAT}" / name
        if not stored.exists():
            store(name, stored)
