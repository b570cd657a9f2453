"""Robust studies on all the ranks of a job, each solved twice with another rank slowed down."""

import sys
import time
from dataclasses import replace
from math import inf
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from committed_cases import committed_study
from robust_cases import plan_costs, robust_study
from support import Result

from hpc_cep.formats.study import build_study
from hpc_cep.methods.ccg.worst_case import linked, proof
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.runtime.embedded import run_on_all_ranks
from hpc_cep.runtime.pool_worker import PoolWorker
from hpc_cep.runtime.services import ANY_WORKER, chained
from hpc_cep.workflows.runs import start

plain, delay, done = PoolWorker.apply, [0.0], []


def apply(self, group, number, method, *arguments):
    time.sleep(delay[0])
    done.append(method.__name__.startswith("do_job"))
    return plain(self, group, number, method, *arguments)


def slow_down(worker, rank):
    """Return how many jobs within nodes this rank has done since the last call."""
    delay[0], jobs, done[:] = 0.03 * (worker.rank == rank), sum(done), []
    return [jobs]


def lead(comm):
    for name in sys.argv[2:]:
        kind, seed = name.split(":")
        if is_committed := kind == "committed":
            document = committed_study("deviations", int(seed))
        else:
            document = robust_study(kind, int(seed))
        document["solve"] = {"method": "ccg", "gap": 1e-3 if is_committed else 1e-7}
        results, jobs = [], []
        for slow in (0, 1):
            folder = Path(sys.argv[1], f"{kind}-{seed}-{slow}")
            comm.reduce(comm.size, ANY_WORKER.call(slow_down, slow), chained)
            study = build_study(document, folder / "study.toml")
            start(comm, study, folder, RunLimits(time.monotonic()))
            jobs.append(comm.reduce(comm.size, ANY_WORKER.call(slow_down, -1), chained))
            results.append(Result(folder))
        if not is_committed:
            results[0].assert_brackets(min(plan_costs(kind, int(seed)).values()), 1e-7)
        one, other = (own.progress.drop(columns="seconds") for own in results)
        assert one.equals(other) and sum(jobs[0]) == sum(jobs[1])
        print("jobs:", name, *jobs)


if __name__ == "__main__":
    # So that even tiny parts are bounded step by step, and window by window.
    proof.OPTIONS = replace(proof.OPTIONS, few_steps=1, few_vertices=1, rows_per_vertex=inf)
    linked.OPTIONS = replace(linked.OPTIONS, few_failure_sets=1)
    apply.__module__, apply.__qualname__ = plain.__module__, plain.__qualname__
    PoolWorker.apply = apply
    run_on_all_ranks(lead)
