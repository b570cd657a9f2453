"""run.json: what a run was given, and what each of its invocations ran on."""

import platform
import socket
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from hpc_cep.case.case import CheckedStudy
from hpc_cep.formats.stored import stored_digest
from hpc_cep.methods.pricing.options import OPTIONS as PRICING
from hpc_cep.methods.registry import METHODS
from hpc_cep.methods.trimming.options import OPTIONS as TRIMMING
from hpc_cep.results import names
from hpc_cep.results.reading import read_json
from hpc_cep.results.write import write_json
from hpc_cep.runtime import context
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.launcher import slurm_job

_START_FROM = "start_from"
_PACKAGES = (
    "hpc-cep", "numpy", "scipy", "pandas", "pyomo", "mpi-sppy", "mpi4py", "h5py", "highspy",
    "piqp", "clarabel", "pyscipopt", "gurobipy", "cplex", "xpress",
)  # fmt: skip


def record_invocation(
    folder: Path, study: CheckedStudy, comm: Communicator, gap: float | None
) -> None:
    """Write run.json, adding this invocation's host, ranks, options and versions to the list."""
    invocation = {
        "started": datetime.now().astimezone().isoformat(timespec="seconds"),
        "host": socket.gethostname(),
        "slurm_job": slurm_job(),
        "ranks": comm.size,
        "gap": gap,
        "options": _tuning_options(study.solve.method),
        "versions": {
            "python": platform.python_version(),
            "mpi": comm.library,
            **_installed_versions(),
        },
    }
    record = {
        "format": names.FORMAT,
        "input": study.source,
        "overrides": study.overrides,
        "input_sha256": stored_digest(folder / names.CASE),
        "seed": study.solve.seed,
        "settings": {"model": study.case.settings.model_dump(), "solve": study.solve.model_dump()},
        "invocations": [*read_json(folder / names.RECORD).get("invocations", []), invocation],
    }
    if earlier := read_json(folder / names.RECORD).get(_START_FROM):
        record[_START_FROM] = earlier
    write_json(folder / names.RECORD, record)


def last_gap(folder: Path, default: float) -> float:
    """Return the gap of the run's latest invocation that was given one, or else `default`."""
    gaps = [own["gap"] for own in read_json(folder / names.RECORD).get("invocations", [])]
    return next((float(gap) for gap in reversed(gaps) if gap is not None), default)


def record_reuse(folder: Path, side_run: str, entries: dict[str, Any]) -> None:
    """Add to run.json what the run, or the side run with this path, took from an earlier run."""
    record = read_json(folder / names.RECORD)
    own = record.setdefault(_START_FROM, {})
    own = own.setdefault("side_runs", {}).setdefault(side_run, {}) if side_run else own
    own |= entries
    write_json(folder / names.RECORD, record)


def _tuning_options(name: str) -> dict[str, Any]:
    """Return the tuning constants of a method, and of the parts of the engine that it may use."""
    used = name, *METHODS[name].builds_on
    options = {own: METHODS[own].options for own in used} | {"integer_recourse": context.OPTIONS}
    options |= {"prices": PRICING, "trimming": TRIMMING} if METHODS[name].gives_duals else {}
    return {own: asdict(values) for own, values in options.items()}


@cache
def _installed_versions() -> dict[str, str]:
    found = {}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found
