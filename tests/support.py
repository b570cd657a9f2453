"""Small studies written in place, and ways to run them."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import pandas as pd
import pytest
import tomli_w

from hpc_cep.errors import NoPlanError
from hpc_cep.formats.stored import case_digest
from hpc_cep.formats.study import build_study
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results.reading import read_run
from hpc_cep.runtime import checkpoint
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.runtime.shard_files import ShardFiles
from hpc_cep.workflows.runs import resume, start

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
MPIEXEC = os.environ.get("HPC_CEP_TEST_MPIEXEC", BIN / "mpiexec")
QUICKSTART = ROOT / "configs" / "quickstart" / "study.toml"


NAMELESS = (
    "sites", "shift_sites", "cost_curves", "contingencies", "deviations", "years", "link_outputs",
)  # fmt: skip


def study(buses="a", profiles=None, model=None, **tables):
    """Rows that need a name and have none are named after their table."""
    tables["buses"] = [{"name": str(name)} for name in buses]
    for table, rows in tables.items():
        if table not in NAMELESS:
            tables[table] = [{"name": f"{table}{k}", **row} for k, row in enumerate(rows)]
    return {"tables": tables, "profiles": profiles or {}, "model": model or {}}


def cases(values, thorough):
    """The `thorough` ones among them run only when asked for, which keeps CI short."""
    return [pytest.param(v, marks=[pytest.mark.thorough] * (v in thorough)) for v in values]


def unit(bus, capacity_mw, marginal_cost=0, **more):
    return {"bus": bus, "capacity_mw": capacity_mw, "marginal_cost": marginal_cost, **more}


def load(bus, demand_mw, **more):
    return {"bus": bus, "demand_mw": demand_mw, **more}


def branch(start, stop, reactance_pu=0.1, **more):
    return {"from_bus": str(start), "to_bus": str(stop), "reactance_pu": reactance_pu, **more}


def model_of(document, block_steps=24):
    return ExpansionModel(build_study(document, Path("study.toml")).case, block_steps)


def problem_of(document, block_steps=24):
    return model_of(document, block_steps).problem


@dataclass
class Result:
    folder: Path

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    @property
    def objective(self):
        return self.summary["objective"]

    @property
    def plan(self):
        return pd.read_csv(self.folder / "plan.csv")

    @property
    def built(self):
        return dict(self.plan[["name", "built"]].to_numpy())

    @property
    def progress(self):
        return pd.read_csv(self.folder / "progress.csv")

    def table(self, name):
        return pd.read_csv(self.folder / f"{name}.csv")

    @property
    def log(self):
        return (self.folder / "run.log").read_text()

    def operation(self, dataset):
        with h5py.File(self.folder / "operation.h5") as file:
            return file[dataset][()]

    def assert_kept(self, before):
        """All that the checkpoint `before` knew."""
        after = self.progress.query(f"iteration > {before['iteration']}").iloc[0]
        assert list(self.progress.iteration) == list(range(1, len(self.progress) + 1))
        assert after.lower_bound >= before["lower"]
        assert not after.objective > before["upper"]

    def assert_brackets(self, optimum, gap):
        """At every iteration, and in the end to within `gap`."""
        rounding, progress, summary = 1e-7 * (abs(optimum) + 1), self.progress, self.summary
        # A blank is a bound that the run does not have yet. Once there, it stays to the end.
        for column in ("lower_bound", "objective"):
            known = progress[column].notna()
            assert known.any() and known.is_monotonic_increasing, f"{column} is missing"
        assert not (progress.lower_bound > optimum + rounding).any()
        assert not (progress.objective < optimum - rounding).any()
        assert not (progress.lower_bound.diff() < -rounding).any()
        assert not (progress.objective.diff() > rounding).any()
        assert summary["lower_bound"] - rounding <= optimum <= summary["objective"] + rounding
        if summary["method"] == "gradient" and summary["status"] == "stalled":
            assert summary["objective"] <= optimum * (1 + gap)
            return
        assert summary["status"] == "optimal"
        assert summary["gap"] <= gap + 1e-8


def solve_study(
    document, folder, method="extensive", seconds=120, full=True, start_from=None, **settings
):
    """Run a study in `folder`, with the audit, and with `shortcuts` unless the run is `full`.

    `benders` and `ph` get no help from the barrier method, unless the test asks for it, and no
    method looks for shadow prices unless it does.
    """
    settings = {"relaxation": "cuts"} | settings if method in ("benders", "ph") else settings
    document = {
        **document,
        "solve": {"method": method, "gap": 1e-7, "shadow_prices": False, **settings},
    }
    checked, now = build_study(document, folder / "study.toml"), time.monotonic()
    unchanging = {} if checked.full else {folder: checked}  # or else days may be added to it
    with nullcontext() if full else shortcuts(unchanging):
        start(Communicator(), checked, folder, RunLimits(now, now + seconds), start_from=start_from)
    assert (folder / "report.html").exists() == full  # a run only warns if it cannot write one
    if full and not checked.full:  # the run has audited its plan against the case in memory
        assert case_digest(read_run(folder).case) == case_digest(checked.case)
    return Result(folder)


def resume_here(folder, gap=None):
    with shortcuts({}):
        return resume(Communicator(), folder, RunLimits(time.monotonic(), gap=gap))


def resumed_until_optimal(folder, most_iterations):
    result = Result(folder)
    while result.summary["status"] != "optimal":
        assert result.summary["iterations"] < most_iterations
        with suppress(NoPlanError):
            resume_here(folder)
    return result


@contextmanager
def shortcuts(studies):
    """Write no report, wait for no disk, and audit the runs of `studies` without reading case.h5.

    That saves a third of a small run's time.
    """
    with (
        patch("hpc_cep.workflows.invocation.write_report", lambda *_: None),
        patch("hpc_cep.results.audit.read_run", lambda run: studies.get(run) or read_run(run)),
        patch("os.fsync", lambda _: None),
    ):
        yield


def saved(folder):
    with h5py.File(folder / "checkpoint.h5", locking=False) as file:
        return {key: file[key][()] for key in ("iteration", "lower", "upper")}


def saved_cuts(folder):
    """The arrays of all the shards of cuts in a checkpoint, end to end."""
    files = ShardFiles(Communicator(), folder)
    batches = checkpoint.with_shards(checkpoint.read_newest(folder), files)["batches"]
    shards = [shard for own in batches for shard in own.value.fetch().values()]
    return {name: np.concatenate([shard[name] for shard in shards]) for name in shards[0]}


def wait_for(ready, seconds=120, pause=0.05):
    give_up = time.monotonic() + seconds
    while not ready():
        assert time.monotonic() < give_up
        time.sleep(pause)


def write_study(document, folder):
    folder.mkdir(exist_ok=True)
    (folder / "study.toml").write_text(tomli_w.dumps(document))
    return folder / "study.toml"


def command(*arguments, ranks=None, program=("-m", "hpc_cep")):
    launcher = [] if ranks is None else [MPIEXEC, "-n", ranks]
    return [str(word) for word in (*launcher, sys.executable, *program, *arguments)]


def cli(*arguments, timeout=200, cwd=None, env=None, **how):
    # The launcher ends its own ranks at this limit, so a hang leaves no process behind.
    env = {**os.environ, **(env or {}), "MPIEXEC_TIMEOUT": str(timeout)}
    return subprocess.run(
        command(*arguments, **how), capture_output=True, text=True, timeout=timeout + 10, env=env,
        stdin=subprocess.DEVNULL, cwd=cwd,
    )  # fmt: skip
