"""Studies with every kind of rule and dataset, and ways to have their results cut up finely.

As a program on several ranks, it solves them, and saves their audits before and after damage.
Then the last rank meets a full disk.
"""

import errno
import json
import shutil
import sys
import time
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
from limit_cases import random_limits
from market_cases import congested
from random_cases import every_link_study
from robust_cases import robust_study
from tree_examples import boom

from hpc_cep.errors import RunError
from hpc_cep.formats.study import build_study
from hpc_cep.results.audit import audit, shares
from hpc_cep.results.power_flow import run_power_flows
from hpc_cep.results.readers import RankReaders
from hpc_cep.runtime import striped_file
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.runtime.embedded import run_on_all_ranks
from hpc_cep.runtime.services import Remote
from hpc_cep.workflows.dual_check import check_prices
from hpc_cep.workflows.market_check import market_faults
from hpc_cep.workflows.robust_check import try_every_outage
from hpc_cep.workflows.runs import resume, start

STUDIES = {
    "linked": lambda: (every_link_study(), "extensive"),
    "limits": lambda: (random_limits(1)[0], "extensive"),
    "tree": lambda: (boom(), "extensive"),
    "robust": lambda: (robust_study("period", 1), "ccg"),
    "outages": lambda: (robust_study("both", 1), "ccg"),
    "market": lambda: (congested(1, days=2, steps=2), "gradient"),
}


def solve_on(comm, name, folder):
    document, method = STUDIES[name]()
    solve = {"method": method, "gap": 1e-7, "block_steps": None if name == "outages" else 2}
    study = build_study({**document, "solve": solve}, folder / "study.toml")
    start(comm, study, folder, RunLimits(time.monotonic()))
    return folder


def finely():
    """Have ranks write each block at once, in stripes that cut values, and read single steps."""
    return (
        patch.multiple(striped_file, STRIPE_BYTES=100, HELD_BYTES=1),
        patch.multiple(shares, MOST_VALUES=1, LEAST_VALUES=1),
    )


def damaged(folder):
    """Return a copy of a run in which a third of the operation's values are wrong."""
    copy, rng = shutil.copytree(folder, f"{folder}-damaged"), np.random.default_rng(0)
    with h5py.File(Path(copy) / "operation.h5", "r+") as file:
        for group in (file[name] for name in file if f"{name}/names" in file):
            for own in (group[name] for name in group if name != "names"):
                own[()] += rng.normal(0, 20, own.shape) * (rng.random(own.shape) < 1 / 3)
    return Path(copy)


def findings(folder, readers):
    found, prices = audit(folder, readers), check_prices(folder, readers)
    return [sorted(found.violations), found.warnings, prices and prices.faults]


def further_checks(folder, readers):
    """Return what the parts of `verify` that solve again have to say of a sound run."""
    trials, flows = try_every_outage(folder, readers), run_power_flows(folder, readers)
    lines = trials and [*trials.faults, *trials.lines()]
    return [lines, market_faults(folder, readers), flows.faults(), flows.line()]


def fill_the_disk(_):
    full = OSError(errno.ENOSPC, "No space left on device")
    patch.object(striped_file, "_write", side_effect=full).start()


def lead(comm):
    for name in STUDIES:
        folder = solve_on(comm, name, Path(sys.argv[1]) / name)
        found = [findings(own, RankReaders(comm, own)) for own in (folder, damaged(folder))]
        found.append(further_checks(folder, RankReaders(comm, folder)))
        folder.with_suffix(".json").write_text(json.dumps(found))
    comm.call([Remote(comm.size - 1, "worker").call(fill_the_disk)])
    again = shutil.copytree(Path(sys.argv[1]) / "linked", Path(sys.argv[1]) / "again")
    try:
        resume(comm, again, RunLimits(time.monotonic()))
    except RunError as error:
        print(error)


if __name__ == "__main__":
    for change in finely():
        change.start()
    run_on_all_ranks(lead)
