"""No work is lost: stops, kills and damaged checkpoints."""

import os
import shutil
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest
from random_cases import optimum_by_scip, random_study
from support import Result, cli, command, write_study

from hpc_cep.errors import InputError, NoPlanError
from hpc_cep.parallel.driver import Limits
from hpc_cep.parallel.team import Team
from hpc_cep.run import resume

CASE = random_study(7)


@pytest.fixture(scope="module")
def optimum():
    return optimum_by_scip(CASE)


def saved(folder, name="checkpoint.h5"):
    with h5py.File(folder / name, locking=False) as file:
        return {key: file[key][()] for key in ("iteration", "lower", "upper")}


def assert_nothing_lost(result, before):
    after = result.progress.query(f"iteration > {before['iteration']}").iloc[0]
    assert list(result.progress.iteration) == list(range(1, len(result.progress) + 1))
    assert after.lower_bound >= before["lower"]
    assert not after.objective > before["upper"]


def resume_here(folder, gap=None):
    return resume(Team(), folder, Limits(time.monotonic(), gap=gap))


@pytest.mark.parametrize("method", ["benders", "ph"])
def test_a_run_may_stop_after_every_iteration(solve, tmp_path, method, optimum):
    with pytest.raises(NoPlanError):
        solve(CASE, method, gap=0.001, block_steps=2, max_iterations=1)
    result = Result(tmp_path / "run0")
    for _ in range(150):
        try:
            if resume_here(result.folder)["status"] == "optimal":
                break
        except NoPlanError:
            continue
    result.assert_brackets(optimum, 0.001)


# The run waits at a known point, so that the signal never races its end.
PAUSING = """
import os, pathlib, time
from hpc_cep import cli
from hpc_cep.parallel import driver
from hpc_cep.results.progress import Progress

driver._CHECKPOINT_SECONDS, driver._CHECKPOINT_SHARE = 0, float("inf")
pathlib.Path(f"pid{os.environ['PMI_RANK']}").write_text(str(os.getpid()))
report = Progress.iteration

def pause(self, board):
    report(self, board)
    if board.iteration == 8:
        pathlib.Path("paused").touch()
        while not pathlib.Path("signalled").exists():
            time.sleep(0.05)

Progress.iteration = pause
cli.main()
"""


def interrupted(folder, method, ranks, victim, number):
    """The exit code of a run whose rank `victim` gets this signal."""
    arguments = "run", write_study(CASE, folder), "--out", "run", "--method", method, "--gap", 0.001
    job = subprocess.Popen(
        command(*arguments, "--set", "solve.block_steps=2", ranks=ranks, program=("-c", PAUSING)),
        cwd=folder, env={**os.environ, "MPIEXEC_TIMEOUT": "150"}, stdin=subprocess.DEVNULL,
    )  # fmt: skip
    while not (folder / "paused").exists():
        assert job.poll() is None
        time.sleep(0.05)
    os.kill(int((folder / f"pid{victim}").read_text()), number)
    if number != signal.SIGKILL:
        (folder / "signalled").touch()
    return job.wait(160)


@pytest.mark.parametrize(
    ("method", "ranks", "victim", "then"), [("ph", 2, 0, 3), ("ph", 3, 1, 1), ("benders", 2, 0, 3)]
)
def test_a_killed_run_resumes_on_other_ranks(tmp_path, optimum, method, ranks, victim, then):
    assert interrupted(tmp_path, method, ranks, victim, signal.SIGKILL) != 0
    (tmp_path / "study.toml").unlink()
    folder = (tmp_path / "run").rename(tmp_path / "moved")
    before = saved(folder)
    assert before["iteration"] == 8
    assert np.isfinite([before["lower"], before["upper"]]).all()
    assert cli("resume", folder, ranks=then).returncode == 0
    assert_nothing_lost(Result(folder), before)
    Result(folder).assert_brackets(optimum, 0.001)


def test_a_signal_to_any_rank_exits_75_with_a_checkpoint(tmp_path, optimum):
    assert interrupted(tmp_path, "ph", 2, 1, signal.SIGUSR1) == 75
    before = saved(tmp_path / "run")
    resume_here(tmp_path / "run")
    assert_nothing_lost(Result(tmp_path / "run"), before)
    Result(tmp_path / "run").assert_brackets(optimum, 0.001)


def test_a_finished_run_goes_on_to_a_smaller_gap(solve, method, optimum):
    result = solve(CASE, method, gap=0.2, block_steps=2)
    resume_here(result.folder, gap=1e-5)
    result.assert_brackets(optimum, 1e-5)


@pytest.mark.parametrize("damage", ["torn", "altered"])
def test_a_damaged_checkpoint_falls_back(solve, optimum, damage):
    result = solve(CASE, "benders", gap=0.05, block_steps=2)
    path = result.folder / "checkpoint.h5"
    if damage == "torn":
        os.truncate(path, path.stat().st_size // 2)
    else:
        with h5py.File(path, "r+") as file:
            file["cuts/intercept"][-1] *= 2
    resume_here(result.folder, gap=0.001)
    assert "Going on from the checkpoint before it" in result.log
    result.assert_brackets(optimum, 0.001)


def test_a_checkpoint_that_is_not_ours_to_read(solve):
    ours, other = (solve(random_study(seed), gap=0.1).folder for seed in (7, 8))
    shutil.copy(other / "checkpoint.h5", ours)
    with pytest.raises(InputError, match="belongs to another case"):
        resume_here(ours)
    with h5py.File(other / "checkpoint.h5", "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(InputError, match="resume it with a newer hpc-cep"):
        resume_here(other)
