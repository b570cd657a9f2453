"""Signals, faults and kills end a job soon, with one message and with its work saved."""

import os
import signal
import subprocess
import time
from math import inf

import numpy as np
import pytest
from pytest import approx
from random_cases import mixed_optimum, mixed_study
from scipy import sparse
from support import (
    QUICKSTART,
    ROOT,
    Result,
    cli,
    command,
    resume_here,
    saved,
    saved_cuts,
    wait_for,
    write_study,
)

from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.errors import NoPlanError, RunError, SignalledError
from hpc_cep.formats.study import build_study
from hpc_cep.methods.extensive import hub
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.settings import Solver
from hpc_cep.solvers import helper_process
from hpc_cep.solvers.clock import Deadline
from hpc_cep.solvers.general import solve
from hpc_cep.solvers.program import Program, Status
from hpc_cep.workflows.runs import start

PAUSING = (ROOT / "tests" / "pausing.py",)


def paused(folder, method, ranks, **env):
    path = write_study(mixed_study(method=method), folder)
    job = subprocess.Popen(
        command("run", path, "--out", "run", ranks=ranks, program=PAUSING), cwd=folder, text=True,
        env={**os.environ, **env, "MPIEXEC_TIMEOUT": "150"}, stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL, stderr=subprocess.PIPE,
    )  # fmt: skip
    wait_for(lambda: (folder / "paused").exists() or job.poll() is not None)
    assert job.poll() is None, job.stderr.read()
    return job


def ended(job):
    try:
        said = job.communicate(timeout=160)[1]
    finally:
        job.kill()
    return job.returncode, said


def send(folder, rank, number):
    os.kill(int((folder / f"pid{rank}").read_text()), number)


def assert_resumes(folder):
    before = saved(folder)
    assert before["iteration"] >= 8
    resume_here(folder)
    Result(folder).assert_kept(before)
    Result(folder).assert_brackets(mixed_optimum(), 0.001)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "ranks", "victim", "name", "env"),
    [
        ("ph", 2, 1, "SIGUSR1", {}),
        pytest.param("benders", 2, 0, "SIGTERM", {"STUCK": "1"}, marks=pytest.mark.thorough),
        ("benders", 2, 1, "SIGTERM", {"STUCK": "0"}),
        pytest.param(
            "benders", 3, 0, "SIGTERM", {"STUCK": "1", "UNSHARED": "1"}, marks=pytest.mark.thorough
        ),
        pytest.param("barrier", 2, 1, "SIGTERM", {}, marks=pytest.mark.thorough),
        pytest.param("benders", None, 0, "SIGINT", {"STUCK": "0"}, marks=pytest.mark.thorough),
    ],
)
def test_a_signal_to_any_rank_exits_75(tmp_path, method, ranks, victim, name, env):
    job = paused(tmp_path, method, ranks, **env)
    send(tmp_path, victim, getattr(signal, name))
    exit_code, said = ended(job)
    message = f"stopped by {name.replace('SIGINT', 'Ctrl-C')}; go on with `hpc-cep resume run`"
    assert (exit_code, said.count(message)) == (75, 1), said
    assert message in Result(tmp_path / "run").log
    if method == "benders":  # each of the 9 blocks has given a cut in each of the 8 iterations
        assert np.bincount(saved_cuts(tmp_path / "run")["block"], minlength=9).min() >= 8
    assert_resumes(tmp_path / "run")


@pytest.mark.thorough
def test_a_run_stops_ahead_of_slurms_end_time(tmp_path):
    path, ends = write_study(mixed_study(method="benders"), tmp_path), int(time.time()) + 14
    done = cli("run", path, "--out", "run", program=PAUSING, cwd=tmp_path,
               env={"SLURM_JOB_END_TIME": str(ends)})  # fmt: skip
    assert (done.returncode, done.stderr.count("Slurm's time limit")) == (75, 1)
    assert resume_here(tmp_path / "run")["status"] == "optimal"


@pytest.mark.mpi
@pytest.mark.thorough
def test_a_directory_in_use_is_refused_until_its_job_is_killed(tmp_path):
    job = paused(tmp_path, "ph", 2)
    second = cli("resume", tmp_path / "run")
    send(tmp_path, 0, signal.SIGKILL)
    assert ended(job)[0] not in (0, 75)
    assert second.returncode == 2
    assert f"in use by process {(tmp_path / 'pid0').read_text()} on" in second.stderr

    (tmp_path / "study.toml").unlink()
    folder = (tmp_path / "run").rename(tmp_path / "moved")
    before = saved(folder)
    assert (folder / "run.lock").exists()
    assert cli("resume", folder, ranks=3).returncode == 0
    Result(folder).assert_kept(before)
    Result(folder).assert_brackets(mixed_optimum(), 0.001)
    assert not (folder / "run.lock").exists()


FAULTY = """
import time
from hpc_cep import cli
from hpc_cep.runtime.launcher import launch
from {module} import {owner}

def fail(*_):
    raise ZeroDivisionError("planted")

if launch().task in {ranks}:
    {owner}.{function} = fail
elif {others_busy}:
    {owner}.{function} = lambda *_: time.sleep(1000)
cli.main()
"""


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("ranks", "module", "owner", "function", "others_busy"),
    [
        ([1, 2], "hpc_cep.decomposition.subproblem", "Subproblem", "evaluate", True),
        pytest.param(
            [0], "hpc_cep.decomposition.subproblem", "Subproblem", "evaluate", True,
            marks=pytest.mark.thorough,
        ),
        ([1], "hpc_cep.methods.ph.on_cuts", "ScenarioMasters", "apply", False),
    ],
)  # fmt: skip
def test_a_fault_on_any_rank_ends_the_job(tmp_path, ranks, module, owner, function, others_busy):
    program = "-c", FAULTY.format(**locals())
    out, size = tmp_path / "run", max(*ranks, 1) + 1
    done = cli("run", QUICKSTART, "--out", out, ranks=size, program=program, timeout=90)
    assert (done.returncode, done.stderr.count("ZeroDivisionError: planted")) == (1, 1)
    assert any(f"error: rank {rank} " in done.stderr for rank in ranks)
    assert Result(out).log.count("ZeroDivisionError: planted") == 1
    assert (out / "checkpoint.h5").exists()


@pytest.mark.mpi
def test_a_fault_in_the_barrier_methods_lockstep_ends_the_job(tmp_path):
    where = {
        "module": "hpc_cep.solvers.barrier.path",
        "owner": "CentralPath",
        "function": "advance",
    }
    program = "-c", FAULTY.format(ranks=[1], others_busy=False, **where)
    options = "--out", tmp_path, "--method", "barrier"
    done = cli("run", QUICKSTART, *options, ranks=2, program=program, timeout=90)
    assert (done.returncode, done.stderr.count("ZeroDivisionError: planted")) == (1, 1)


@pytest.mark.parametrize("method", ["barrier", "benders"])
def test_the_time_limit_ends_the_building_of_blocks(tmp_path, monkeypatch, method):
    built, build = [], DecomposedProgram.subproblem_data

    def counted(problem, block, *rows):
        built.append(block)
        return build(problem, block, *rows)

    monkeypatch.setattr(DecomposedProgram, "subproblem_data", counted)
    monkeypatch.setattr(Deadline, "seconds", property(lambda _: 0.0 if len(built) > 2 else 99.0))
    study = build_study(mixed_study(method=method), tmp_path / "study.toml")
    with pytest.raises(NoPlanError, match="the limit was reached"):
        start(Communicator(), study, tmp_path, RunLimits(time.monotonic()))
    assert len(built) == 3 < ExpansionModel(study.case, 2).problem.blocks
    monkeypatch.undo()
    resume_here(tmp_path)
    Result(tmp_path).assert_brackets(mixed_optimum(), 0.001)


@pytest.mark.thorough
def test_the_time_limit_ends_a_set_up_that_heeds_nothing(tmp_path):
    where = {
        "module": "hpc_cep.decomposition.program",
        "owner": "DecomposedProgram",
        "function": "subproblem_data",
    }
    program = "-c", FAULTY.format(ranks=[], others_busy=True, **where)
    done = cli("run", QUICKSTART, "--out", tmp_path, "--time-limit", 6, program=program, timeout=60)
    assert (done.returncode, done.stderr.count("the limit was reached with no plan yet")) == (1, 1)


def market_split(rows=6, columns=50):
    """Split each row's weights in half, as nearly as can be. A proof takes days."""
    weights = np.random.default_rng(0).integers(100, size=(rows, columns))
    matrix = sparse.csr_array(np.c_[weights, np.eye(rows), -np.eye(rows)])
    half, whole = (weights.sum(axis=1) // 2).astype(float), np.arange(matrix.shape[1]) < columns
    upper = np.where(whole, 1.0, inf)
    return Program(1.0 * ~whole, matrix, half, half, np.zeros(len(whole)), upper, integer=whole)


@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_a_long_search_is_called_off_and_keeps_its_plan(solver):
    solver = Solver(solver)
    assert solve(market_split(1, 4), solver).status is Status.OPTIMAL  # loads the solver
    program, at = market_split(), time.monotonic() + 1.5
    solution = solve(program, solver, Deadline(inf, lambda: time.monotonic() > at))
    assert solution.status is Status.STOPPED
    assert program.matrix @ solution.x == approx(program.row_lower, abs=1e-3)


def test_a_solver_that_heeds_nothing_is_ended_and_the_next_one_works(monkeypatch):
    assert (
        helper_process.call(Deadline(time.monotonic() + 0.5), time.sleep, 1000).status
        is Status.STOPPED
    )
    with pytest.raises(RunError, match="the solver's process was killed"):
        helper_process.call(Deadline(), signal.raise_signal, signal.SIGKILL)
    # min x² + y² with x + y = 2, as if it were large.
    monkeypatch.setattr(helper_process, "_LARGE_ENTRIES", 0)
    two, free = np.array([2.0]), np.full(2, 9.0)
    program = Program(np.zeros(2), sparse.csr_array([[1.0, 1]]), two, two, -free, free, np.ones(2))
    assert solve(program).bound == approx(2)


def test_the_extensive_form_keeps_the_plan_that_a_signal_left_unpriced(tmp_path, monkeypatch):
    comm = Communicator()

    def interrupted(*arguments, **more):
        solution = solve(*arguments, **more)
        comm.watchdog.reason = "SIGTERM"
        return solution

    monkeypatch.setattr(hub, "solve", interrupted)
    study = build_study(mixed_study(method="extensive"), tmp_path / "study.toml")
    with pytest.raises(SignalledError):
        start(comm, study, tmp_path, RunLimits(time.monotonic()))
    assert saved(tmp_path)["upper"] == inf
    monkeypatch.setattr(hub, "solve", None)
    resume_here(tmp_path)
    Result(tmp_path).assert_brackets(mixed_optimum(), 0.001)
