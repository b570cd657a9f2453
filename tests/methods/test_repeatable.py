"""A seeded run on one rank repeats, however fast the clock goes, and records its options."""

import json
import re
import time
from dataclasses import asdict
from math import inf
from pathlib import Path

import pytest
from committed_cases import committed_study
from random_cases import suited_to
from support import cases, cli, solve_study

from hpc_cep.methods.registry import METHODS
from hpc_cep.settings import METHOD_NAMES

COMMITTED = {"committed-benders": "plain", "committed-ccg": "deviations"}


@pytest.mark.parametrize(
    "name", cases([*METHODS, *COMMITTED], thorough={*METHODS, "committed-ccg"} - {"benders", "ccg"})
)
def test_the_speed_of_the_machine_changes_no_bound(tmp_path, monkeypatch, name):
    method = name.removeprefix("committed-")
    document = committed_study(COMMITTED[name], 1) if name in COMMITTED else suited_to(name)[0]
    settings = document.get("solve", {}) | {"method": method, "gap": 0.001, "seconds": inf}
    first = solve_study(document, tmp_path / "first", **settings)
    for clock in ("monotonic", "process_time", "perf_counter"):
        real = getattr(time, clock)
        monkeypatch.setattr(time, clock, lambda real=real: 300 * real())
    slow = solve_study(document, tmp_path / "slow", **settings)
    assert slow.progress.seconds.iloc[-1] > 10 * first.progress.seconds.iloc[-1]
    assert slow.progress.drop(columns="seconds").equals(first.progress.drop(columns="seconds"))
    assert slow.plan.equals(first.plan)
    (invocation,) = json.loads((first.folder / "run.json").read_text())["invocations"]
    options = json.loads(json.dumps(asdict(METHODS[method].options)))
    assert options and invocation["options"][method] == options


@pytest.mark.mpi
@pytest.mark.thorough
def test_a_slow_rank_changes_no_bound_of_a_worst_case(tmp_path):
    """The program compares two runs of each study, and each with the optimum of enumeration."""
    program = (Path(__file__).with_name("slowed_worst_cases.py"),)
    done = cli(tmp_path, "deviations:1", "linked:2", ranks=3, program=program)
    assert done.returncode == 0, done.stderr
    jobs = [sum(map(int, own)) for own in re.findall(r"\[(\d+), (\d+), (\d+)\]", done.stdout)]
    assert len(jobs) == 4 and all(jobs)  # so the nodes of both proofs were subdivided


def test_a_study_can_name_every_registered_method():
    assert ("auto", *METHODS) == METHOD_NAMES
