"""The scripts that `hpc-cep slurm` writes. tests/runtime/test_slurm.py submits them to a Slurm."""

import logging
import os
import re
import subprocess
from dataclasses import replace

import pytest
from support import load, study, unit, write_study

from hpc_cep.errors import InputError
from hpc_cep.workflows import job_script
from hpc_cep.workflows.job_script import write_scripts
from hpc_cep.workflows.sizing import Sizing

PLAIN = """it's "$(touch x)" `touch x` $HOME \\1 %j é!"""
BROKEN = PLAIN + "\r\n#SBATCH --hold\n#PBS -h\t\udcff"
NEEDS = Sizing([], 8, "a reason", lambda ranks: 300 + 8000 / ranks, "a load", lambda n: 16000 / n)


@pytest.mark.parametrize("text", [PLAIN, BROKEN], ids=["plain", "broken"])
def test_paths_and_values_stay_text(tmp_path, monkeypatch, text):
    # pytest-xdist cannot pass on a captured log that names a path which is not UTF-8.
    monkeypatch.setattr(logging.getLogger("hpc_cep"), "propagate", False)
    path = write_study(study(generators=[unit("a", 9)], loads=[load("a", 5)]), tmp_path / text)
    value = f"description={text[:-1]}"
    write_scripts(path, tmp_path, tmp_path / f"{text}2", [value], start_from=tmp_path / f"{text}3")
    script = (tmp_path / "study.sbatch").read_bytes()
    assert b"\r" not in script
    assert not [line for line in script.splitlines() if re.match(rb"#.*(touch|--hold|PBS)", line)]
    (tmp_path / "srun").write_text("#!/bin/sh\nshift 3; printf '%s\\0' \"$@\"\n")
    (tmp_path / "srun").chmod(0o755)

    def words(*given):
        env = {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_JOB_ID": "1"}
        done = subprocess.run(["./study.sbatch", *given], cwd=tmp_path, env=env, stdout=-1)
        return done.returncode, os.fsdecode(done.stdout).split("\0")[:-1]

    own = "--resume", "--set", value, "--from", f"{tmp_path}/{text}3"
    expected = ["run", str(path), "--out", f"{tmp_path}/{text}2", *own]
    assert words() == (0, expected)
    assert words("--gap", "0") == (0, [*expected, "--gap", "0"])
    assert words("a", "b", "--gap=0") == (0, ["run", "a", "--out", "b", *own, "--gap=0"])
    assert words("a") == (2, [])
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize(
    ("changes", "ranks", "expected"),
    [
        # 1.5 · 1,300 MB, and 4 · 2,000 s, both rounded up.
        ({}, None, "--ntasks=8 --mem-per-cpu=2000M --time=02:30:00"),
        ({}, 80, "--ntasks=80 --mem-per-cpu=600M --time=00:30:00"),
        ({"has_integers": True}, 80, "--ntasks=80 --mem-per-cpu=600M --time=04:00:00"),
        ({"seconds": lambda _: 1e6}, 80, "--ntasks=80 --mem-per-cpu=600M --time=24:00:00"),
        (
            {"seconds": None, "threads": 2}, 80,
            "--ntasks=80 --cpus-per-task=2 --mem-per-cpu=300M --time=04:00:00",
        ),
    ],
)  # fmt: skip
def test_the_requests_follow_the_estimate(tmp_path, monkeypatch, changes, ranks, expected):
    monkeypatch.setattr(job_script, "examine", lambda *_: ([], replace(NEEDS, **changes)))
    write_scripts(tmp_path, tmp_path, tmp_path, [], ranks)
    script = (tmp_path / "study.sbatch").read_text()
    asked = re.findall(r"SBATCH (--(?:ntasks|cpus|mem|time)\S*)", script)
    assert " ".join(asked) == expected
    assert "estimate of useful ranks is 8: a reason" in script


@pytest.mark.parametrize("name", ["study.sbatch", "sweep.sh"])
def test_nothing_is_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name}: it already exists"):
        write_scripts(tmp_path / "study.toml", tmp_path, tmp_path, [])
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "mine")]


@pytest.mark.parametrize(("ranks", "message"), [(0, "--ranks 0"), (None, "missing.toml")])
def test_bad_input_writes_nothing(tmp_path, ranks, message):
    with pytest.raises(InputError, match=message):
        write_scripts(tmp_path / "missing.toml", tmp_path / "job", tmp_path, [], ranks)
    assert not (tmp_path / "job").exists()
