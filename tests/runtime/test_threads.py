"""Several threads on a rank: how many it gets, and that they change no result."""

import threading
from dataclasses import replace

import pytest
from random_cases import suited_to
from support import solve_study

from hpc_cep.errors import InputError
from hpc_cep.methods.barrier import worker
from hpc_cep.runtime import threads as on_ranks
from hpc_cep.solvers import highs, threads
from hpc_cep.solvers.barrier.stack import Stack


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(on_ranks, "_cores", lambda _: ("here", {0, 1}))
    yield
    threads.set_count(1)


@pytest.mark.parametrize(
    ("ranks", "expected"),
    [
        ([("a", {0, 1, 2, 3})], 4),
        ([("a", {0, 1, 2, 3})] * 2, 2),
        ([("a", {0, 1})] * 3, 1),
        ([("a", {0, 1, 2}), ("a", {3, 4, 5}), ("b", {0, 1})], 2),
        ([("a", {0, 1, 2, 3})] * 2 + [("a", set(range(4, 12)))], 2),
    ],
)
def test_ranks_share_the_cores_that_they_may_run_on(ranks, expected):
    assert on_ranks.cores_for_each(ranks) == expected


@pytest.mark.parametrize("text", ["0", "-2", "1.5", "many"])
def test_a_bad_count_is_refused(monkeypatch, text):
    monkeypatch.setenv(on_ranks.VARIABLE, text)
    with pytest.raises(InputError, match=f"HPC_CEP_THREADS: '{text}' is not a number of threads"):
        on_ranks.asked()


def test_the_barrier_method_takes_the_same_steps(tmp_path, monkeypatch, two_cores):
    monkeypatch.setattr(worker, "OPTIONS", replace(worker.OPTIONS, stack_columns=1))
    monkeypatch.setattr(threads, "_WIDE_COLUMNS", 1)
    plain, used, results = Stack.condense, set(), []

    def noted(*arguments, **more):
        used.add(threading.current_thread())
        return plain(*arguments, **more)

    monkeypatch.setattr(Stack, "condense", noted)
    for count in ("1", "3"):
        monkeypatch.setenv(on_ranks.VARIABLE, count)
        document, folder = suited_to("barrier")[0], tmp_path / count
        results.append(
            solve_study(document, folder, "barrier", full=False, gap=1e-3, block_steps=2)
        )
        assert (len(used) > 1) == (count == "3")
    one, other = (own.progress.drop(columns="seconds") for own in results)
    assert one.equals(other) and results[0].plan.equals(results[1].plan)
    log = (tmp_path / "3" / "run.log").read_text()
    assert "some rank has only 2 cores" in log and "up to 2 threads" in log


def test_highs_goes_from_several_threads_back_to_one(tmp_path, monkeypatch, two_cores):
    monkeypatch.setenv(on_ranks.VARIABLE, "2")
    monkeypatch.setitem(highs._ALGORITHMS, "hipo", 0)
    document, optimum = suited_to("extensive")
    solve_study(document, tmp_path, "extensive", full=False).assert_brackets(optimum, 1e-6)
