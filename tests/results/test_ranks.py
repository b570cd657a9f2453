"""Results must not depend on how the ranks share the work of writing and reading them."""

import json

import h5py
import pandas as pd
import pytest
from pytest import approx
from shared_results import STUDIES, damaged, findings, finely, further_checks, solve_on
from support import ROOT, branch, cases, cli, load, study, unit

from hpc_cep.errors import RunError
from hpc_cep.files import scratch_folder
from hpc_cep.results.audit import audit
from hpc_cep.results.audit.shares import ALONE, Share
from hpc_cep.results.prices.write import BlockPrices
from hpc_cep.results.report import write_report
from hpc_cep.runtime.communicator import Communicator


class InTurn:
    """Three readers, of which one works after another."""

    def share(self, case, most_ranks, work, combine):
        ranks = min(most_ranks, 3)
        first, *others = (work(case, Share(rank, ranks)) for rank in range(ranks))
        return combine([first, *([combine(others)] if others else [])])


def arrays(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


def assert_same_results(one, other):
    for path in (path for path in one.glob("*.csv") if path.name != "progress.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(other / path.name), atol=1e-5)
    for path in (one / name for name in ("operation.h5", "duals.h5") if (one / name).exists()):
        wanted, found = arrays(path), arrays(other / path.name)
        assert wanted.keys() == found.keys()
        for name, values in wanted.items():
            assert found[name] == approx(values, abs=1e-7, nan_ok=True), name
    wanted, found = (json.loads((own / "summary.json").read_text()) for own in (one, other))
    assert list(found["costs"]) == list(wanted["costs"])
    assert found["costs"] == approx(wanted["costs"])
    assert found["emissions_t"] == approx(wanted["emissions_t"])
    assert not list(other.glob("*.part"))


@pytest.mark.parametrize("name", cases(STUDIES, thorough=list(STUDIES)[1:]))
def test_results_in_small_pieces_are_those_in_one(tmp_path, name):
    whole = solve_on(Communicator(), name, tmp_path / "whole")
    page, wrong = (whole / "report.html").read_text(), damaged(whole)
    faults = findings(wrong, ALONE)
    assert any("the power balance is out" in fault for fault in faults[0])
    writing, reading = finely()
    with writing:
        assert_same_results(whole, solve_on(Communicator(), name, tmp_path / "pieces"))
    with reading:
        assert findings(wrong, InTurn()) == faults
        assert write_report(whole, None, InTurn()).read_text() == page
    with h5py.File(wrong / "operation.h5", "r+") as file:
        file["loads/lost_mw"] = file.pop("loads/lost_mw")[:, 1:]
    with pytest.raises(RunError, match="loads/lost_mw has the shape"):
        audit(wrong)


@pytest.mark.mpi
@pytest.mark.thorough
def test_three_ranks_write_and_find_what_one_does(tmp_path):
    done = cli(tmp_path, ranks=3, program=(ROOT / "tests" / "shared_results.py",))
    assert done.returncode == 0, done.stderr
    assert f"{tmp_path}/again/operation.h5: it cannot be written: No space left" in done.stdout
    assert_same_results(tmp_path / "linked", tmp_path / "again")
    for name in STUDIES:
        three = tmp_path / name
        sound, wrong, further = json.loads(three.with_suffix(".json").read_text())
        assert further == further_checks(three, ALONE)
        assert not sound[0] and not sound[2]
        assert wrong[0] and wrong == findings(tmp_path / f"{name}-damaged", ALONE)
        assert (three / "report.html").read_text() == write_report(three).read_text()
        if STUDIES[name]()[1] == "extensive":  # the other methods' paths depend on the ranks
            assert_same_results(solve_on(Communicator(), name, tmp_path / "one" / name), three)


def test_each_ranks_contingencies_and_steps_add_up_to_one_message(solve):
    lines = [branch("a", "b", rating_mw=30)] * 3
    plants, demand = [unit("a", 200, 10), unit("b", 200, 50)], [load("b", "demand")]
    tables = {"generators": plants, "loads": demand, "contingencies": [{"branch": "*"}]}
    folder = solve(study("ab", {"demand": [90] * 4}, lines=lines, **tables)).folder
    with h5py.File(folder / "operation.h5", "r+") as file:
        for step, sent in ((0, 66), (3, 78)):  # two lines then carry 33 and 39 MW
            file["generators/output_mw"][0, step] = sent, 90 - sent
            file["lines/flow_mw"][0, step] = sent / 3
        last = file["steps"].asstr()[3]
    with finely()[1]:
        found = audit(folder, InTurn()).violations
    secure = [fault for fault in found if fault.startswith("without")]
    assert len(secure) == 3
    for lost, fault in enumerate(secure):
        assert fault.startswith(f"without 'lines{lost}', a rating is exceeded by 9 at")
        assert f"step '{last}'" in fault and fault.endswith(", and in 3 other places")


@pytest.mark.thorough
def test_a_dataset_may_begin_after_the_first_blocks_are_written(tmp_path, monkeypatch):
    wanted = arrays(solve_on(Communicator(), "linked", tmp_path / "whole") / "operation.h5")
    late, add_block = "buses/long_run_price", BlockPrices.add_block

    def without_the_first(self, operation):
        series = add_block(self, operation)
        return {name: own for name, own in series.items() if operation.block or name != late}

    monkeypatch.setattr(BlockPrices, "add_block", without_the_first)
    with finely()[0]:
        found = arrays(solve_on(Communicator(), "linked", tmp_path / "late") / "operation.h5")
    wanted[late][0, :2] = 0
    assert all(found[name] == approx(values, nan_ok=True) for name, values in wanted.items())


def test_a_job_that_was_suspended_cannot_touch_the_next_ones_scratch_files(tmp_path):
    suspended = scratch_folder(tmp_path / "results.part")
    old = suspended.__enter__()
    with scratch_folder(tmp_path / "results.part") as new:
        (new / "plan.csv").write_text("new")
        with pytest.raises(FileNotFoundError):
            (old / "plan.csv").write_text("old")
        suspended.__exit__(None, None, None)
        assert (new / "plan.csv").read_text() == "new"
    assert not list(tmp_path.iterdir())
