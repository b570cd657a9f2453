"""One world and one job to a run directory; and many runs in one table."""

import fcntl
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from math import inf

import pandas as pd
import pytest
from pytest import approx
from random_cases import mixed_study
from support import QUICKSTART, Result, cli, load, resume_here, saved_cuts, study, unit, write_study

from hpc_cep.errors import InputError, RunError
from hpc_cep.formats.study import read_study
from hpc_cep.results.progress import Progress
from hpc_cep.results.sweep import gather
from hpc_cep.runtime import launcher, lock
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.runtime.launcher import Launch
from hpc_cep.workflows.runs import start

STEP = "SLURM_NTASKS=8 SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("", Launch()),
        ("SLURM_NTASKS=8 SLURM_PROCID=0", Launch()),
        ("SLURM_NTASKS=8 SLURM_PROCID=3", Launch(3, 8)),
        (STEP, Launch(1, 2, by_srun=True)),
        (f"{STEP} PMI_RANK=1 PMI_SIZE=2", Launch(1, 2, by_srun=True)),
        (f"{STEP} PMI_RANK=5 PMI_SIZE=8 MPI_LOCALNRANKS=4", Launch(5, 8)),
        (f"{STEP} OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=1", Launch()),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1", Launch()),
        (f"{STEP} SLURM_PTY_PORT=1", Launch(1, 2, by_srun=True)),
    ],
)
def test_what_each_launcher_says(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    monkeypatch.setattr(os, "isatty", lambda _: True)
    assert launcher.launch() == expected


def test_a_world_smaller_than_the_launchers_count_writes_nothing(tmp_path):
    env = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "3"}
    done = cli("run", QUICKSTART, "--out", tmp_path / "run", env=env)
    assert (done.returncode, done.stderr.count("the launcher started 3 tasks")) == (2, 1)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("answer", "seconds"),
    [("1-02:00:00", 93_600 - 180), ("10:00", 540), ("0:20", 10), ("UNLIMITED", inf), ("", inf)],
)
def test_the_time_that_squeue_leaves(tmp_path, monkeypatch, answer, seconds):
    (tmp_path / "squeue").write_text(f'#!/bin/sh\n[ "$3" = --jobs=7_2 ] && echo {answer}\n')
    (tmp_path / "squeue").chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2"}
    for name, value in {**job, "PATH": str(tmp_path)}.items():
        monkeypatch.setenv(name, value)
    assert launcher.seconds_left()[0] == seconds


WATCHING = """
import sys
from pathlib import Path
from hpc_cep import cli
from hpc_cep.runtime import shared_folder
from hpc_cep.runtime.launcher import launch

def note(event, arguments):
    if event == "open" and ("quickstart" in str(arguments[0]) or "RUN" in str(arguments[0])):
        print(f"rank {launch().task} opens", arguments[0], file=sys.stderr)

if launch().task:
    exists, shared_folder._PATIENCE_SECONDS = Path.exists, 0
    Path.exists = lambda path: "RUN" not in str(path) and exists(path)
sys.addaudithook(note)
cli.main()
"""


@pytest.mark.mpi
def test_only_rank_0_needs_to_see_the_inputs_and_the_run_directory(tmp_path):
    few = "--set", "time.days=[1]", "--set", "solve.compare_firm=false", "--gap", 0.2
    done = cli(
        "run", QUICKSTART, "--out", tmp_path / "RUN", *few, ranks=2, program=("-c", WATCHING)
    )
    assert done.returncode == 0
    assert f"rank 0 opens {QUICKSTART}" in done.stderr
    assert "rank 1 opens" not in done.stderr
    assert "So rank 0 reads and writes for all ranks" in done.stdout + done.stderr
    assert len(set(saved_cuts(tmp_path / "RUN")["block"])) == 3


@pytest.fixture(params=["with locks", "without locks"])
def any_file_system(request, monkeypatch):
    def unsupported(*_):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.02)
    monkeypatch.setattr(lock, "_SILENT_SECONDS", 1.0)
    if request.param == "without locks":
        monkeypatch.setattr(fcntl, "flock", unsupported)


def test_a_living_holder_keeps_the_lock_however_long(tmp_path, any_file_system):
    with lock.locked(tmp_path) as guard:
        with pytest.raises(InputError, match="in use by"), lock.locked(tmp_path, patience=1.5):
            pass
        guard()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("text", ["", json.dumps({"host": "node7", "pid": 1, "kernel": "other"})])
def test_the_lock_of_a_dead_node_is_taken_over(tmp_path, any_file_system, text):
    (tmp_path / "run.lock").write_text(text)
    with lock.locked(tmp_path, patience=0) as guard:
        guard()


def test_rivals_take_turns(tmp_path, any_file_system):
    inside = []

    def enter(_):
        with lock.locked(tmp_path, patience=60):
            inside.append(1)
            time.sleep(0.01)
            return len(inside), inside.pop()

    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(enter, range(18))) == {(1, 1)}


def test_a_job_that_has_lost_its_lock_saves_nothing(solve, monkeypatch):
    folder = solve(mixed_study(), "benders", gap=0.2, block_steps=2).folder
    before = [(folder / name).read_bytes() for name in ("checkpoint.h5", "summary.json")]
    monkeypatch.setattr(Progress, "begin", lambda *_: (folder / "run.lock").write_text("theirs"))
    with pytest.raises(RunError, match="another job has taken it over"):
        resume_here(folder, gap=0.001)
    assert [(folder / name).read_bytes() for name in ("checkpoint.h5", "summary.json")] == before
    assert (folder / "run.lock").read_text() == "theirs"


def test_runs_gather_into_one_table(tmp_path):
    units = [unit("a", 0, 2, name="=new", max_new_mw=9, capital_cost=10), unit("a", 9, 50)]
    path = write_study(study(generators=units, loads=[load("a", 5)]), tmp_path)
    sweep = tmp_path / "sweep"
    for name, cost in (("10", "-3"), ("2", "4")):
        given = read_study(path, [f"model.constant_cost={cost}", "solve.gap=0"])
        start(Communicator(), given, sweep / name, RunLimits(time.monotonic()))
    assert gather(sweep) == ["optimal"] * 2
    table = pd.read_csv(sweep / "sweep.csv")
    assert f"<td>{table.objective[0]:,.0f}</td>" in (sweep / "sweep.html").read_text()
    assert list(table.columns[:3]) == ["run", "model.constant_cost", "status"]
    assert table[["run", "model.constant_cost"]].to_numpy().tolist() == [[2, 4], [10, -3]]
    assert list(table.objective) == approx([5 * 12 + 4, 5 * 12 - 3])
    assert list(table["built.generator.=new"]) == approx([5, 5])
    assert Result(sweep / "2").summary["costs"]["investment"] == table["costs.investment"][0]

    (sweep / "sweep.txt").write_text("model.constant_cost==1+1\nmodel.constant_cost=4\n")
    (sweep / "10" / "summary.json").unlink()
    assert gather(sweep) == ["not started", "optimal", "unfinished"]
    assert "\n1,'=1+1," in (sweep / "sweep.csv").read_text()
    for wrong in (sweep / "2", tmp_path, tmp_path / "nowhere"):
        with pytest.raises(InputError, match="run directories"):
            gather(wrong)
