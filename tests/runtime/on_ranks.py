"""Calls, tasks, shards and parcels on all the ranks of a job, with trees several levels deep."""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from hpc_cep.case import profiles
from hpc_cep.case.case import Case
from hpc_cep.case.draft import frame
from hpc_cep.case.schema import TABLES
from hpc_cep.case.settings import ModelSettings
from hpc_cep.runtime import communicator
from hpc_cep.runtime.embedded import run_on_all_ranks
from hpc_cep.runtime.scheduler import Task, share_out, subdivide
from hpc_cep.runtime.services import ANY_WORKER, Remote, chained
from hpc_cep.solvers.clock import count_work, work_done
from hpc_cep.workflows.shared_profiles import shared_case


def rank_and_sum(worker, values):
    return [(worker.rank, int(values.sum()))]


def squares(worker):
    keys = range(3 * worker.rank, 3 * worker.rank + 3)
    return {key: {"square": np.full(key, key**2)} for key in keys}


def keys_held(worker):
    return sorted(key for value in worker.shards.values() for key in value)


def square_slowly(worker, number, slow_rank):
    time.sleep(0.3 if worker.rank == slow_rank else 0.002)
    count_work(number)
    return np.full(40_000, number**2), worker.rank


def square_tasks(count, slow_rank, rank_of):
    calls = (Remote(rank_of(k), "worker").call(square_slowly, k, slow_rank) for k in range(count))
    return [Task(call, f"square {slow_rank}", k % 7) for k, call in enumerate(calls)]


def squares_with_help(worker):
    return subdivide(worker, square_tasks(20, worker.rank, lambda _: worker.rank))


def check_work_stealing(comm):
    """A slow rank gives tasks away, and neither the results nor the counted work show it."""
    for slow in (0, 3):
        began, found = work_done(), share_out(comm, 5, square_tasks(100, slow, lambda k: k % 5))
        assert [own[-1] for own, _ in found] == [k**2 for k in range(100)]
        assert work_done() - began == sum(range(4, 100, 5))
        assert 0 < sum(rank == slow for _, rank in found) < 20
        assert {rank for _, rank in found} == set(range(5))
    began, whole = work_done(), Task(Remote(2, "worker").call(squares_with_help), "whole", 0)
    (found,) = share_out(comm, 3, [whole])
    assert [own[-1] for own, _ in found] == [k**2 for k in range(20)]
    assert work_done() - began == sum(range(20)) and len({rank for _, rank in found}) > 1


def profile_and_place(worker, case):
    source = profiles.sources(case.profiles)["need"]
    return [(int(source[worker.rank, :].sum()), isinstance(source, profiles.StoredProfile))]


def send_a_case(comm, folder):
    need = np.arange(comm.size)[:, None] * np.ones(profiles.KEPT_BYTES // 8)
    tables = {name: frame(table, []) for name, table in TABLES.items()}
    with shared_case(comm, Case(tables, {"need": need}, ModelSettings()), folder) as case:
        found = comm.reduce(comm.size, ANY_WORKER.call(profile_and_place, case), chained)
    assert found == [(rank * need.shape[1], True) for rank in range(comm.size)]
    assert not list(folder.iterdir())
    found = comm.reduce(comm.size, ANY_WORKER.call(profile_and_place, case), chained)
    assert found[1:] == [(rank * need.shape[1], False) for rank in range(1, comm.size)]


def lead(comm):
    check_work_stealing(comm)
    with TemporaryDirectory() as folder:
        send_a_case(comm, Path(folder))
    for ranks in range(1, comm.size + 1):
        for length in (10, communicator.BROADCAST_BYTES):
            call = ANY_WORKER.call(rank_and_sum, np.ones(length, int))
            assert comm.reduce(ranks, call, chained) == [(rank, length) for rank in range(ranks)]
    order = [3, 1, 4, 1, 0, 2, 4]
    calls = [Remote(r, "worker").call(rank_and_sum, np.arange(k)) for k, r in enumerate(order)]
    assert comm.call(calls) == [[(rank, k * (k - 1) // 2)] for k, rank in enumerate(order)]

    value = comm.shards.make(4, ANY_WORKER.call(squares))
    value.move(np.arange(12) % 5)
    assert comm.everywhere(keys_held) == [list(range(rank, 12, 5)) for rank in range(5)]
    fetched = {key: shard["square"].tolist() for key, shard in value.fetch().items()}
    assert fetched == {key: [key**2] * key for key in range(12)}
    del value
    comm.shards.drop_unused()
    assert comm.everywhere(keys_held) == [[]] * 5
    print("passed")


def rank_and_last(worker, values):
    return [(worker.rank, int(values[-1]), values)]


def lead_with_a_huge_message(comm):
    values = np.zeros(2**31 + 8, np.int8)
    values[-1] = 7
    ((found,),) = comm.call([Remote(1, "worker").call(rank_and_last, values)])
    assert (*found[:2], len(found[2]), found[2][-1]) == (1, 7, len(values), 7)
    del found
    assert comm.reduce(2, ANY_WORKER.call(rank_and_sum, values), chained) == [(0, 7), (1, 7)]
    print("passed")


if __name__ == "__main__":
    communicator.FAN_OUT = 2
    run_on_all_ranks(lead_with_a_huge_message if "huge" in sys.argv else lead)
