"""No work is lost: stops, kills, damaged files, full disks and old formats."""

import json
import os
import pickle
import resource
import runpy
import shutil
import time
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np
import pytest
from pytest import approx
from random_cases import mixed_optimum, mixed_study, random_study, suited_to
from support import (
    ROOT,
    Result,
    cases,
    cli,
    resume_here,
    resumed_until_optimal,
    saved,
    saved_cuts,
    solve_study,
    write_study,
)

from hpc_cep import hdf5
from hpc_cep.errors import InputError, NoPlanError, RunError
from hpc_cep.formats.stored import case_digest, read_stored
from hpc_cep.results import summary
from hpc_cep.results.audit import audit
from hpc_cep.runtime import checkpoint, shard_files
from hpc_cep.runtime.checkpoint_copies import copy_checkpoint
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.runtime.shard_files import PATTERN, ShardFiles
from hpc_cep.settings import METHOD_NAMES
from hpc_cep.workflows.runs import start_or_resume

CASE = mixed_study()
FIXTURES = ROOT / "tests" / "checkpoints"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return solve_study(CASE, tmp_path_factory.mktemp("run"), "benders", gap=0.05, block_steps=2)


@pytest.fixture
def rough(original, tmp_path):
    """A run that has reached 5%."""
    return Result(shutil.copytree(original.folder, tmp_path / "rough"))


def contents(folder, *names):
    return [(folder / name).read_bytes() for name in names]


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["benders", "ph"])
def test_a_run_may_stop_after_every_iteration(solve, tmp_path, method):
    with pytest.raises(NoPlanError):
        solve(CASE, method, gap=0.001, block_steps=2, max_iterations=1)
    result = Result(tmp_path / "run0")
    for _ in range(150):
        with suppress(NoPlanError):
            if resume_here(result.folder)["status"] == "optimal":
                break
    result.assert_brackets(mixed_optimum(), 0.001)


def test_a_finished_run_goes_on_to_a_smaller_gap(solve, method):
    result = solve(CASE, method, gap=0.2, block_steps=2)
    resume_here(result.folder, gap=1e-5)
    result.assert_brackets(mixed_optimum(), 1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "method", cases(METHOD_NAMES[1:], thorough=set(METHOD_NAMES) - {"benders"})
)
def test_random_kills_lose_nothing(tmp_path, method, capsys):
    faults, (document, optimum) = runpy.run_path(ROOT / "jobs" / "faults.py"), suited_to(method)
    options = f"--methods {method} --kills 2 --most-ranks 3 --seed 1"
    faults["main"](
        [str(tmp_path / "out"), f"--study={write_study(document, tmp_path)}", *options.split()]
    )
    assert "nothing lost" in capsys.readouterr().out
    Result(tmp_path / "out" / method / "run1").assert_brackets(optimum, 0.001)


@pytest.mark.parametrize("version", range(1, checkpoint.FORMAT + 1))
def test_every_format_has_a_stored_run(version):
    stored = list((FIXTURES / f"format-{version}").glob("*/checkpoint.h5"))
    assert stored, "run tests/store_checkpoints.py"
    for path in stored:
        with h5py.File(path) as file:
            assert file.attrs["format"] == version


STORED = sorted(FIXTURES.glob("format-*/*/"))
# Every run resumes each method's oldest stored run, and that of `benders` in every format.
LATER = [p for p in STORED if p.name != "benders" and p != min(FIXTURES.glob(f"*/{p.name}"))]


@pytest.mark.parametrize(
    "stored", cases(STORED, thorough=LATER), ids=lambda p: f"{p.parent.name}-{p.name}"
)
def test_a_stored_run_resumes(tmp_path, stored):
    result = Result(shutil.copytree(stored, tmp_path / "run"))
    before = saved(result.folder)
    resume_here(result.folder)
    assert f"Resuming after iteration {before['iteration']}." in result.log
    assert stored.name != "barrier" or "afresh" not in result.log
    result.assert_kept(before)
    result.assert_brackets(float((stored / "optimum.txt").read_text()), 0.001)


@pytest.mark.parametrize("damage", cases(["torn", "altered", "empty", "gone"], ["torn", "empty"]))
def test_a_damaged_checkpoint_falls_back(rough, damage):
    path = rough.folder / "checkpoint.h5"
    if damage == "altered":
        with h5py.File(path, "r+") as file:
            file["incumbent"][-1] += 1
    elif damage == "gone":
        path.unlink()
    else:
        os.truncate(path, path.stat().st_size // 2 * (damage == "torn"))
    resume_here(rough.folder, gap=0.01)
    assert "Going on from the checkpoint before it" in rough.log
    assert (rough.folder / "checkpoint.damaged.h5").exists() == (damage != "gone")
    rough.assert_brackets(mixed_optimum(), 0.01)


def test_a_save_writes_only_the_new_cuts(rough):
    before = {path: path.read_bytes() for path in rough.folder.glob(PATTERN)}
    earlier = saved_cuts(rough.folder)
    resume_here(rough.folder, gap=0.001)
    assert {path: path.read_bytes() for path in before} == before
    (new,) = set(rough.folder.glob(PATTERN)) - set(before)
    cuts, (old,) = saved_cuts(rough.folder), before
    assert list(cuts["intercept"][: len(earlier["intercept"])]) == list(earlier["intercept"])
    assert earlier["intercept"][-3:].tobytes() in old.read_bytes()
    assert earlier["intercept"][-3:].tobytes() not in new.read_bytes()
    assert cuts["intercept"][-3:].tobytes() in new.read_bytes()


@pytest.mark.thorough
def test_many_restarts_leave_few_files(solve, tmp_path, monkeypatch):
    monkeypatch.setattr(shard_files, "_MOST_SHARED_FILES", 1)
    with suppress(NoPlanError):
        solve(CASE, "benders", gap=0.001, block_steps=2, max_iterations=1)
    for _ in range(4):
        earlier = list(saved_cuts(tmp_path / "run0")["intercept"])
        with suppress(NoPlanError):
            resume_here(tmp_path / "run0")
        assert list(saved_cuts(tmp_path / "run0")["intercept"][: len(earlier)]) == earlier
        assert len(list((tmp_path / "run0").glob(PATTERN))) <= 3


@pytest.mark.parametrize("damage", cases(["altered", "torn", "gone"], ["torn", "gone"]))
def test_damaged_shards_cost_no_plan_or_bound(rough, damage):
    before, (path,) = saved(rough.folder), rough.folder.glob(PATTERN)
    content = bytearray(path.read_bytes())
    content[content.index(saved_cuts(rough.folder)["intercept"][:3].tobytes()) + 3] ^= 1
    path.unlink()
    if damage != "gone":
        path.write_bytes(content[: 40 if damage == "torn" else None])
    resume_here(rough.folder, gap=0.001)
    assert f"needs {path.name}, which is missing or damaged" in rough.log
    rough.assert_kept(before)
    rough.assert_brackets(mixed_optimum(), 0.001)


def test_a_copy_takes_only_the_shards_that_it_needs(rough, tmp_path):
    (tmp_path / "checkpoint.older.shards").touch()
    copy_checkpoint(rough.folder, tmp_path)
    (own,), (copied,) = rough.folder.glob(PATTERN), tmp_path.glob(PATTERN)
    assert (copied.name, copied.read_bytes()) == (own.name, own.read_bytes())


def test_no_flipped_bit_goes_unseen(rough):
    """Either the file is refused, or the bit was padding."""
    case = read_stored(rough.folder / "case.h5").case
    state = pickle.dumps(checkpoint.read_file(rough.folder / "checkpoint.h5"))
    for name, unchanged, flips in (
        ("checkpoint.h5", lambda path: pickle.dumps(checkpoint.read_file(path)) == state, 150),
        ("case.h5", lambda path: case_digest(read_stored(path).case) == case_digest(case), 40),
    ):
        whole, rng, refused = (rough.folder / name).read_bytes(), np.random.default_rng(0), 0
        for at in rng.integers(len(whole), size=flips):
            flipped = bytearray(whole)
            flipped[at] ^= 1 << int(rng.integers(8))
            (path := rough.folder / f"{at}.h5").write_bytes(flipped)
            try:
                assert unchanged(path)
            except (*hdf5.DAMAGE, InputError) as error:
                assert "newer" not in str(error)
                refused += 1
        assert refused > flips / 2


def test_with_every_checkpoint_damaged_nothing_is_overwritten(rough):
    names = "checkpoint.h5", "checkpoint.previous.h5"
    for name in names:
        (rough.folder / name).write_bytes(b"torn")
    with pytest.raises(RunError, match="every checkpoint is damaged"):
        resume_here(rough.folder)
    assert contents(rough.folder, *names) == [b"torn"] * 2


def test_a_checkpoint_that_is_not_ours_to_read(rough, solve):
    dearer = CASE | {"model": {**CASE["model"], "constant_cost": 1.0}}
    other = solve(dearer, "benders", gap=0.5, block_steps=2).folder
    shutil.copy(other / "checkpoint.h5", rough.folder)
    with pytest.raises(InputError, match="belongs to another case"):
        resume_here(rough.folder)
    for name in ("checkpoint.h5", "case.h5"):
        with h5py.File(other / name, "r+") as file:
            file.attrs["format"] = 99
        before = contents(other, name)
        with pytest.raises(InputError, match=f"{name}.* newer"):
            resume_here(other)
        assert contents(other, name) == before


@contextmanager
def no_room_beyond(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("size", [0, 5000])
@pytest.mark.parametrize(
    ("module", "function", "file"),
    [
        (checkpoint, "save", "checkpoint.h5"),
        pytest.param(ShardFiles, "write", "shards", marks=pytest.mark.thorough),
        (summary, "write_plan", "operation.h5"),
    ],
)
def test_a_full_disk_harms_nothing(rough, monkeypatch, module, function, file, size):
    kept = ["operation.h5", "plan.csv", "summary.json"]
    kept += ["checkpoint.h5", "checkpoint.previous.h5"] * (module in (checkpoint, ShardFiles))
    before = contents(rough.folder, *kept)
    with monkeypatch.context() as patch:
        room = no_room_beyond(size // 25 if module is ShardFiles else size)
        patch.setattr(module, function, room(getattr(module, function)))
        with pytest.raises(RunError, match=f"{file}: it cannot be written: File too large"):
            resume_here(rough.folder, gap=0.001)
    assert contents(rough.folder, *kept) == before
    assert not list(rough.folder.glob("*.part"))
    resume_here(rough.folder, gap=0.01)
    rough.assert_brackets(mixed_optimum(), 0.01)


def test_a_summary_never_stands_beside_results_of_another_plan(rough, monkeypatch):
    rename, states = Path.replace, []

    def watched(source, target):
        rename(source, target)
        has_summary = (rough.folder / "summary.json").exists()
        assert not (has_summary and audit(rough.folder).violations)
        states.append(has_summary)

    before = rough.objective
    monkeypatch.setattr(Path, "replace", watched)
    resume_here(rough.folder, gap=0.001)
    assert rough.objective < before
    assert states[0] and not all(states) and states[-1]


def again(path, folder, *overrides):
    return start_or_resume(Communicator(), path, overrides, folder, RunLimits(time.monotonic()))


def test_the_same_command_resumes_the_same_study_and_no_other(tmp_path):
    path, out = write_study(random_study(7), tmp_path), tmp_path / "run"
    first = again(path, out, "solve.seed=3", "solve.gap=0.01")
    for other in (["solve.seed=4"], ["solve.seed=3", "model.constant_cost=1"]):
        with pytest.raises(InputError, match="another study or with other settings"):
            again(path, out, *other)
    assert again(path, out, "solve.seed=3", "solve.gap=0")["objective"] == approx(mixed_optimum())
    path.unlink()
    with pytest.raises(InputError, match="cannot be read"):
        again(path, out, "solve.seed=4")
    assert again(path, out, "solve.seed=3")["seconds"] > first["seconds"]

    record = json.loads((out / "run.json").read_text())
    assert (record["input"], record["seed"]) == (str(path), 3)
    assert record["settings"]["solve"]["method"] == "extensive"
    assert [each["versions"]["pyomo"] for each in record["invocations"]] == [version("pyomo")] * 3


def test_the_input_hash_follows_the_case_and_not_its_place_or_method(original, solve):
    dearer = CASE | {"model": {**CASE["model"], "constant_cost": 1.0}}
    one, same, other = (
        json.loads((result.folder / "run.json").read_text())["input_sha256"]
        for result in (original, solve(CASE, gap=0.1), solve(dearer, gap=0.1))
    )
    assert one == same != other


@pytest.mark.mpi
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "relaxation"), [("benders", "cuts"), ("ph", "cuts"), ("ph", "barrier")]
)
def test_cuts_follow_a_run_from_one_number_of_ranks_to_another(tmp_path, method, relaxation):
    """On five ranks, two serve the spokes of `ph`, and so pass on the shards they have read."""
    document = mixed_study(method=method, relaxation=relaxation, max_iterations=12)
    words = "run", write_study(document, tmp_path), "--out", tmp_path / "run", "--resume"
    earlier = []
    for ranks in (3, 5, 2):
        assert cli(*words, ranks=ranks).returncode in (0, 1)
        cuts = list(saved_cuts(tmp_path / "run")["intercept"])
        assert cuts[: len(earlier)] == earlier and cuts
        earlier = cuts
    result = resumed_until_optimal(tmp_path / "run", 300)
    result.assert_brackets(mixed_optimum(), 0.001)
    assert "damaged" not in result.log
