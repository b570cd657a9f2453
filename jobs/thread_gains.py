"""Time the kernels that can use several threads, on one thread and on more. Use an idle machine.

    python jobs/thread_gains.py STUDY [--small STUDY] [--threads N]

STUDY is for the barrier method, and the small one for the extensive form. Each takes a few steps.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from hpc_cep.decomposition.extensive import extensive_form
from hpc_cep.decomposition.master import Box
from hpc_cep.formats.study import read_study
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.solvers import highs, threads
from hpc_cep.solvers.clock import NO_DEADLINE

Kernel = tuple[str, Callable[[], object]]
_STEPS = 4


def dense_fronts() -> Iterator[Kernel]:
    """Yield the elimination of half of a dense front, with BLAS's threads whatever its width."""

    def eliminate(front: np.ndarray, times: int) -> None:
        half = len(front) // 2
        with threadpool_limits(threads.count()):
            for _ in range(times):
                factors = lapack.dgetrf(front[:half, :half])[:2]
                front[half:, :half] @ lapack.dgetrs(*factors, front[:half, half:])[0]

    for width, times in ((200, 20), (800, 20), (1500, 6), (3000, 2)):
        front = np.random.default_rng(0).random((width, width))
        yield f"{times} dense fronts of {width:,} columns", partial(eliminate, front, times)


def barrier_steps(path: Path) -> Kernel:
    model, comm = ExpansionModel(read_study(path).case, None), Communicator()
    comm.worker.load(model)
    master = model.problem.master
    solve = DistributedSolve(comm, model.problem, Box(master.lower, master.upper))
    solve.build(NO_DEADLINE)
    solve.start(None)
    solve.advance(NO_DEADLINE)  # which loads the compiled loops

    def steps() -> None:
        solve.start(None)
        for _ in range(_STEPS):
            solve.advance(NO_DEADLINE)

    return f"{_STEPS} steps of `barrier` on {path.name}", steps


def highs_steps(path: Path) -> Kernel:
    form = extensive_form(ExpansionModel(read_study(path).case, None).problem)
    options = {"solver": "hipo", "ipm_iteration_limit": 2 * _STEPS, "run_crossover": "off"}
    run = partial(highs.try_once, replace(form.program, integer=None), NO_DEADLINE, **options)
    return f"{2 * _STEPS} steps of HiPO on {path.name}", run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("--small", type=Path)
    parser.add_argument("--threads", type=int, default=2)
    given = parser.parse_args()
    threadpool_limits(1)
    kernels = [*dense_fronts(), barrier_steps(given.study)]
    kernels += [highs_steps(given.small)] if given.small else []
    print(f"| Kernel | 1 thread | {given.threads} | Gain | CPU time on further threads |")
    print("| --- |" + " ---: |" * 4)
    for name, run in kernels:
        seconds = []
        for count in (1, given.threads):
            threads.set_count(count)
            clocks = time.perf_counter, time.thread_time, time.process_time
            began = np.array([clock() for clock in clocks])
            run()
            seconds.append([clock() for clock in clocks] - began)
        (one, *_), (more, own, every) = seconds
        print(
            f"| {name} | {one:.2f} s | {more:.2f} s | {one / more:.2f}× | {1 - own / every:.0%} |"
        )


if __name__ == "__main__":
    main()
