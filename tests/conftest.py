import gc
import os
import time
from itertools import count
from pathlib import Path

import pytest
from cluster import obstacle, private_slurm
from selection import SLICES, chosen_slice, is_marked, mark_further_combinations, mark_slice
from support import ROOT, Result, solve_study

from hpc_cep.formats.study import read_study
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.workflows.runs import start

os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
# The tests may themselves be running in a Slurm job.
for variable in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
    del os.environ[variable]


@pytest.hookimpl(tryfirst=True)  # before `-m` reads the marks
def pytest_collection_modifyitems(items):
    mark_further_combinations(items)
    if (number := chosen_slice()) is not None:
        mark_slice(items, number)


def pytest_collection_finish():
    # The libraries' objects live to the end, and searching them for garbage is slow.
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_terminal_summary(terminalreporter):
    if (number := chosen_slice()) is not None:
        terminalreporter.write_line(
            f"This run took slice {number} of the {SLICES} slices of the thorough tests. "
            f"Repeat it by `HPC_CEP_TEST_SLICE={number} jobs/test.sh -m in_slice`."
        )


@pytest.fixture
def solve(tmp_path, request):
    """Solve a study document in this process. Every run also passes through the audit."""
    numbers = count()
    full = any(is_marked(request.node, name) for name in ("full_run", "thorough", "in_slice"))
    return lambda document, method="extensive", **settings: solve_study(
        document, tmp_path / f"run{next(numbers)}", method, full=full, **settings
    )


@pytest.fixture
def run_example(tmp_path):
    numbers = count()

    def run(name, *overrides):
        study, folder = (
            read_study(ROOT / "configs" / name, overrides),
            tmp_path / f"{name}{next(numbers)}",
        )
        start(Communicator(), study, folder, RunLimits(time.monotonic()))
        return Result(folder)

    return run


@pytest.fixture(params=["extensive", "barrier", "benders", "ph"])
def method(request):
    """Those that solve any study."""
    return request.param


@pytest.fixture(scope="session")
def data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("HPC_CEP_TEST_DATA", default))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"the public test data is not at {folder}; set HPC_CEP_TEST_DATA"
        )
    return folder


@pytest.fixture(scope="module")
def start_slurm():
    if reason := obstacle():
        (pytest.fail if os.environ.get("HPC_CEP_TEST_SLURM") else pytest.skip)(reason)
    return private_slurm


@pytest.fixture(scope="module")
def slurm(start_slurm):
    with start_slurm() as cluster:
        yield cluster
