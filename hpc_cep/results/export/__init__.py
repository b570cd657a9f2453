"""Export a run's plan and operation as a PyPSA network or a MATPOWER case."""

from pathlib import Path

import numpy as np

from hpc_cep.case.production_credits import vintage_groups
from hpc_cep.case.uncertainty import is_robust
from hpc_cep.case.years import years
from hpc_cep.errors import InputError
from hpc_cep.files import replacing
from hpc_cep.results import names
from hpc_cep.results.audit import read_result
from hpc_cep.results.audit.plan import read_plan
from hpc_cep.results.audit.stored import read_scenario_operations
from hpc_cep.results.export.matpower import write_matpower
from hpc_cep.results.export.pypsa import write_pypsa


def export(folder: Path, target: Path) -> list[str]:
    """Write a run as a PyPSA .nc or MATPOWER .m file, and return notes on what it leaves out."""
    writers = {".nc": write_pypsa, ".m": write_matpower}
    if target.suffix not in writers:
        raise InputError(f"{target}: name a .nc file for PyPSA, or a .m file for MATPOWER")
    if target.exists():
        raise InputError(f"{target}: it already exists")
    case, _ = read_result(folder)
    if target.suffix == ".nc" and len(case.derived(years)) > 1:
        raise InputError(f"{target}: a plan over several years cannot be written for PyPSA")
    plan, _ = read_plan(case, folder / names.PLAN)
    if target.suffix == ".nc" and any(np.ptp(own, axis=0).any() for own in plan.every.values()):
        raise InputError(
            f"{target}: a plan that differs by scenario cannot be written for PyPSA, which builds "
            "the same in all of them"
        )
    scenarios = list(read_scenario_operations(case, plan, folder))
    with replacing(target) as scratch:
        notes = writers[target.suffix](scenarios, scratch, target.stem)
    worst = (
        f"The operation is the worst case's, as in {names.WORST_CASE}. Lines that are out in it "
        "carry nothing, but are written as in service."
    )
    if len(divided := np.unique(case.derived(vintage_groups).generator)):
        notes.append(
            "Marginal costs leave out the production tax credit of a generator whose capacity does "
            f"not all earn the same, such as '{case.names('generators')[divided[0]]}'."
        )
    return notes + [worst] * is_robust(case)
