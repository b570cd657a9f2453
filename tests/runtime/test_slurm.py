"""The shipped templates on a real Slurm."""

import json
import re
import sys
from itertools import accumulate

import pandas as pd
import pytest
from cluster import CPUS
from pytest import approx
from random_cases import mixed_optimum, mixed_study
from support import MPIEXEC, ROOT, Result, cli, load, saved, study, unit, wait_for, write_study

from hpc_cep.workflows.job_script import write_scripts

TEMPLATE, SWEEP = ROOT / "slurm" / "study.sbatch", ROOT / "slurm" / "sweep.sh"


def stand_in(slurm, folder, script):
    """Return the environment in which jobs take this shell script for hpc-cep."""
    (folder / "hpc-cep").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "hpc-cep").chmod(0o755)
    return {"PATH": f"{folder}:{slurm.env['PATH']}"}


def submit_paused(slurm, folder, *words, **env):
    """Submit a job, and wait until its run has paused at its eighth iteration."""
    env |= stand_in(slurm, folder, f'exec "{sys.executable}" "{ROOT}/tests/pausing.py" "$@"')
    job = slurm("sbatch", "--parsable", *words, cwd=folder, env=env).stdout.strip()
    paused, output = folder / "paused", folder / f"slurm-{job}.out"
    wait_for(lambda: paused.exists() or not slurm("squeue", "-hj", job).stdout, pause=0.3)
    assert paused.exists(), output.read_text()
    paused.unlink()
    return job


@pytest.fixture
def submit(slurm, tmp_path):
    write_study(mixed_study(), tmp_path)
    words = "--ntasks=2", TEMPLATE, "study.toml", "my run"
    return lambda *options, **env: submit_paused(slurm, tmp_path, *words, *options, **env)


def test_a_signalled_job_requeues_and_reaches_the_optimum(slurm, submit, tmp_path):
    job = submit("--method", "ph")
    (tmp_path / "study.toml").unlink()
    slurm("scancel", "--batch", "--signal=USR1", job)  # as Slurm does before the time limit
    state, result = slurm.finish(job), Result(tmp_path / "my run")
    output = (tmp_path / f"slurm-{job}.out").read_text()
    assert (state["JobState"], state["Restarts"]) == ("COMPLETED", "1"), output
    for line in ("ahead of Slurm's time limit", "stopped by SIGUSR1", "Resuming after iteration 8"):
        assert line in output
    result.assert_brackets(mixed_optimum(), 0.001)
    record = json.loads((result.folder / "run.json").read_text())
    assert [(each["slurm_job"], each["ranks"]) for each in record["invocations"]] == [(job, 2)] * 2


@pytest.mark.thorough
def test_a_cancelled_job_stays_cancelled_and_requeues_are_capped(slurm, submit, tmp_path):
    job = submit("--method", "benders")
    slurm("scancel", job)
    assert slurm.finish(job)["JobState"] == "CANCELLED"
    assert saved(tmp_path / "my run")["iteration"] == 8

    job = submit("--method", "benders", STUCK="1", HPC_CEP_MOST_REQUEUES="0")
    slurm("scancel", "--signal=USR1", job)  # to the ranks alone
    state = slurm.finish(job)
    assert (state["JobState"], state["Restarts"], state["ExitCode"]) == ("FAILED", "0", "75:0")
    assert "not done after 0 requeues" in (tmp_path / f"slurm-{job}.out").read_text()
    assert saved(tmp_path / "my run")["iteration"] == 16


@pytest.mark.thorough
def test_a_killed_rank_ends_the_job_and_is_not_requeued(slurm, submit, tmp_path):
    job = submit("--method", "benders", STUCK="0")
    slurm("sh", "-c", f"kill -KILL {(tmp_path / 'pid1').read_text()}")
    state, output = slurm.finish(job), (tmp_path / f"slurm-{job}.out").read_text()
    assert (state["JobState"], state["Restarts"]) == ("FAILED", "0"), output
    assert output.count("rank 1 on node was killed") == 1, output
    assert "mpich" not in slurm("ls", "/dev/shm").stdout  # it would break a requeued job's start
    assert saved(tmp_path / "my run")["iteration"] == 8


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("tracking", "event"),
    [
        pytest.param("linuxproc", "pre-emption", marks=pytest.mark.lengthy),
        ("linuxproc", "SIGTERM to all"),
        ("pgid", "SIGTERM to all"),
    ],
)
def test_ranks_that_are_slow_to_save_outlive_a_signal_to_the_whole_job(
    start_slurm, tmp_path, tracking, event
):
    words = "--ntasks=2", TEMPLATE, write_study(mixed_study(method="benders"), tmp_path), "run"
    with start_slurm(tracking=f"proctrack/{tracking}") as slurm:
        job = submit_paused(slurm, tmp_path, *words, SLOW="2")
        if event == "pre-emption":
            slurm("srun", "--partition=urgent", f"--ntasks={CPUS}", "true")
        else:
            slurm("scancel", "--full", "--signal=TERM", job)
        wait_for(lambda: slurm.job(job)["JobState"] == "PENDING", pause=0.2)
        output = (tmp_path / f"slurm-{job}.out").read_text()
        assert saved(tmp_path / "run")["iteration"] == 8, output
        assert ("DUE TO PREEMPTION" in output) == (event == "pre-emption")
        assert "srun" not in slurm("sh", "-c", "cat /proc/[0-9]*/comm; true").stdout
        if event == "pre-emption":
            assert slurm.finish(job)["JobState"] == "COMPLETED"
            Result(tmp_path / "run").assert_brackets(mixed_optimum(), 0.001)


@pytest.mark.mpi
@pytest.mark.thorough
@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("launcher", "method", "shared"),
    [
        ("srun", "benders", True), ("srun", "barrier", False),
        ("mpiexec", "barrier", True), ("mpiexec", "benders", False),
    ],
)  # fmt: skip
def test_two_nodes_stop_and_resume_on_other_ranks(start_slurm, tmp_path, launcher, method, shared):
    with start_slurm(nodes=2) as slurm:
        folder, script = tmp_path if shared else slurm.local, tmp_path / "study.sbatch"
        path = write_study(mixed_study(method=method), folder)
        write_scripts(path, tmp_path, folder / "run", [])
        if launcher == "srun":
            slurm.require_plugin()
        else:
            script.write_text(re.sub(r"=\(srun.*?\)", f"=({MPIEXEC})", script.read_text()))
        job = submit_paused(slurm, tmp_path, "-N2", "-n2", script, HPC_CEP_MOST_REQUEUES="0")
        assert [(tmp_path / f"host{rank}").read_text() for rank in (0, 1)] == ["node", "other"]
        slurm("scancel", "--batch", "--signal=USR1", job)
        assert slurm.finish(job)["ExitCode"] == "75:0", (tmp_path / f"slurm-{job}.out").read_text()
        before = saved(folder / "run")
        assert before["iteration"] == 8

        words = "--parsable", "-N2", "-n3", "--output=resumed.out", script
        state = slurm.finish(slurm("sbatch", *words, cwd=tmp_path).stdout.strip())
        assert state["JobState"] == "COMPLETED", (tmp_path / "resumed.out").read_text()
        result = Result(folder / "run")
        result.assert_kept(before)
        result.assert_brackets(mixed_optimum(), 0.001)
        assert result.summary["ranks"] == 3
        assert cli("verify", result.folder).returncode == 0


@pytest.mark.thorough
@pytest.mark.lengthy
def test_a_sweep_gathers_into_one_table_and_can_grow(start_slurm, tmp_path):
    new = unit("a", 0, 2, name="it's $(new)", max_new_mw=9, capital_cost=10)
    path = write_study(study(generators=[new], loads=[load("a", 5)]), tmp_path)
    key = "generators.it's $(new).capital_cost"
    write_scripts(path, tmp_path / "job", tmp_path / "run", [f"{key}=99", "solve.gap=0"])

    def sweep(*costs, options=()):
        words = path, "out", *(f"{key}={cost}" for cost in costs)
        slurm(tmp_path / "job" / "sweep.sh", *words, *options, cwd=tmp_path)
        slurm.drain()
        return pd.read_csv(tmp_path / "out" / "sweep.csv")

    with start_slurm(array_size=3) as slurm:  # so the third run is in a second array
        assert list(sweep(10, "`dear`").status) == ["optimal", "not started"]
        table = sweep(30, 10, options=["--from", "out/1"]).dropna(subset="objective")
    assert list(table[key]) == ["10", "30"]
    assert list(table.objective) == approx([5 * 12, 5 * 32])
    assert "Resuming after" in (tmp_path / "out" / "1.out").read_text()
    assert "1 investments matched by name" in (tmp_path / "out" / "3.out").read_text()
    assert (tmp_path / "out" / "sweep.html").exists()


# The first job of the run with k=4 stops as if by a signal.
RECORDER = """
[ "$1" = run ] || exit 0
echo 1 >> running; sleep 1; echo -1 >> running
printf '%s|' "$@"; echo
[ "$7" != k=4 ] || [ -e stopped ] || { touch stopped; exit 75; }
"""


@pytest.mark.thorough
@pytest.mark.lengthy
@pytest.mark.parametrize("out", ["50%a it's $HOME", r"back\slash"])
def test_a_sweep_of_several_arrays_keeps_its_numbers_and_its_limit(start_slurm, tmp_path, out):
    with start_slurm(array_size=4) as slurm:
        env = stand_in(slurm, tmp_path, RECORDER) | {"AT_ONCE": "2"}
        for values in (range(1, 8), (8, 2, 7)):
            words = "--parsable", "--ntasks=1", "in", out, *(f"k={value}" for value in values)
            arrays = slurm(SWEEP, *words, cwd=tmp_path, env=env).stdout.split()
            if 4 in values:
                wait_for((tmp_path / "stopped").exists)
                assert slurm.finish(f"{arrays[1]}_1")["Restarts"] == "1"
            slurm.drain()
    for run in range(1, 9):
        said = (tmp_path / out / f"{run}.out").read_text()
        assert said.count(f"run|in|--out|{out}/{run}|--resume|--set|k={run}|\n") == 1 + (
            run in (2, 4, 7)
        )
    assert max(accumulate(map(int, (tmp_path / "running").read_text().split()))) == 2


@pytest.mark.thorough
def test_a_sweep_may_have_more_runs_than_the_default_array(start_slurm, tmp_path):
    values = [f"{key}={value}" for key in "ab" for value in range(48)]
    with start_slurm() as slurm:
        said = slurm(SWEEP, "--parsable", "--hold", "in", "out", *values, cwd=tmp_path).stdout
        indices = [slurm.job(array)["ArrayTaskId"] for array in said.split()]
    assert indices == ["1-1000", "1-1000", f"1-{48 * 48 - 2000}"]
    assert len(set((tmp_path / "out" / "sweep.txt").read_text().splitlines())) == 48 * 48


def test_srun_with_the_wrong_plugin_writes_nothing(slurm, tmp_path):
    words = "hpc-cep", "run", write_study(mixed_study(), tmp_path), "--out", tmp_path / "run"
    done = slurm("srun", "--mpi=none", "--ntasks=2", "--kill-on-bad-exit=1", *words, check=False)
    assert (done.returncode, done.stderr.count("the launcher started 2 tasks")) == (2, 1)
    assert not (tmp_path / "run").exists()


KILLED = """
import os, signal
from hpc_cep import cli
from hpc_cep.decomposition.subproblem import Subproblem

if os.environ["SLURM_PROCID"] == "0":
    Subproblem.evaluate = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
cli.main()
"""


@pytest.mark.thorough
def test_a_killed_leader_ends_a_plain_srun(slurm, tmp_path):
    program = sys.executable, "-c", KILLED
    words = "run", write_study(mixed_study(method="benders"), tmp_path), "--out", tmp_path / "run"
    done = slurm("srun", "--mpi=pmi2", "--ntasks=2", *program, *words, check=False)
    assert done.returncode not in (0, 75)
    assert done.stderr.count("error: rank 0 on node was killed") == 1, done.stderr
