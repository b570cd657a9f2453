"""Profiles that stay in a file give the same numbers, and are read only where they are needed."""

import gc
import pickle
import weakref
from pathlib import Path

import numpy as np
import pytest
from random_cases import every_link_study, seasonal_study
from support import load, study, unit

from hpc_cep.case import profiles
from hpc_cep.errors import InputError, RunError
from hpc_cep.formats.stored import case_digest, read_stored, stored_digest, write_stored
from hpc_cep.formats.study import build_study
from hpc_cep.model.expansion import ExpansionModel

NEED = {"low": [10, 20, 30, 40, 50, 60], "high": [15, 25, 35, 45, 55, 95]}


@pytest.fixture(autouse=True)
def all_profiles_are_large(monkeypatch):
    monkeypatch.setattr(profiles, "KEPT_BYTES", 0)


@pytest.fixture
def values_read(monkeypatch):
    counts, read = [], profiles.ProfileFile.read
    monkeypatch.setattr(
        profiles.ProfileFile, "read", lambda own, at, n: counts.append(n) or read(own, at, n)
    )
    return counts


def checked(document=None, sun=(0, 0.5, 1, 1, 0.5, 0)):
    document = document or study(
        profiles={"need": NEED, "sun": list(sun)},
        scenarios=[{"name": name, "probability": 0.5} for name in NEED],
        loads=[load("a", "100 - need"), load("a", "need * sun", name="cooling")],
        generators=[unit("a", 200, 10)],
    )
    return build_study(document, Path("study.toml"))


def share(case):
    for own in profiles.sources(case.profiles).values():
        if isinstance(own, profiles.StoredProfile):
            own.file.is_shared = True


def test_a_stored_case_reads_only_the_steps_that_are_asked_for(tmp_path, values_read):
    original = checked()
    digest, held = case_digest(original.case), weakref.ref(original.case.profiles["need"])
    written = write_stored(tmp_path / "case.h5", original).case
    del original
    gc.collect()
    assert held() is None and stored_digest(tmp_path / "case.h5") == digest
    values_read.clear()
    for case in (written, read_stored(tmp_path / "case.h5", verify=False).case):
        assert case.series("loads", "demand_mw", 1, slice(1, 3)).tolist() == [[75, 12.5], [65, 35]]
        assert set(values_read) == {2}
    assert case.series("loads", "demand_mw", 0, np.array([4, 2]))[:, 0].tolist() == [50, 70]
    assert np.array(case.extremes("loads", "demand_mw")).tolist() == [[5, 0], [90, 45]]
    assert case_digest(case) == digest


def test_a_case_outlasts_its_file_and_then_travels_with_its_values(tmp_path):
    path = tmp_path / "case.h5"
    case = write_stored(path, checked()).case
    share(case)
    by_place = pickle.dumps(case)
    assert pickle.loads(by_place).profiles["need"].tolist() == list(NEED.values())
    write_stored(path, checked(sun=range(6)))
    with pytest.raises(RunError, match="not the file that rank 0 has read"):
        pickle.loads(by_place)
    for own in (case, pickle.loads(pickle.dumps(case))):
        assert own.profiles["sun"].tolist() == [[0, 0.5, 1, 1, 0.5, 0]]


def test_damage_to_a_profile_that_stays_in_the_file_is_found(tmp_path):
    path = tmp_path / "case.h5"
    case = write_stored(path, checked()).case
    with path.open("r+b") as file:
        file.seek(offset := profiles.sources(case.profiles)["need"].offset)
        file.write(np.float64(11).tobytes())
    with pytest.raises(InputError, match="checksum does not match"):
        read_stored(path)
    with path.open("r+b") as file:
        file.truncate(offset + 8)
    with pytest.raises(RunError, match="cut short"):
        case.series("loads", "demand_mw", 0)


@pytest.mark.parametrize("document", [every_link_study, seasonal_study])
def test_another_rank_reads_no_more_than_its_block(tmp_path, values_read, document):
    whole = ExpansionModel((original := checked(document())).case, 2).problem
    write_stored(tmp_path / "case.h5", original)
    share(case := read_stored(tmp_path / "case.h5").case)
    sent = pickle.dumps(ExpansionModel(case, 2))
    values_read.clear()
    own = pickle.loads(sent).problem
    assert not values_read
    terms, expected = own.subproblems.terms(1), whole.subproblems.terms(1)
    own.subproblem(1)
    assert 0 < max(values_read) <= 2
    for name, values in expected.inputs.items():
        assert np.array_equal(terms.inputs[name].constant, values.constant)
