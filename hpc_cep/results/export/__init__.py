"""A result in another tool's format."""

from pathlib import Path

from hpc_cep.errors import InputError
from hpc_cep.files import replacing
from hpc_cep.results import names
from hpc_cep.results.audit import read_operations, read_result
from hpc_cep.results.audit.operation import Operated
from hpc_cep.results.audit.plan import read_plan
from hpc_cep.results.export.matpower import write_matpower
from hpc_cep.results.export.pypsa import write_pypsa


def export(folder: Path, target: Path) -> list[str]:
    """Write the file, and return notes on what its format could not hold."""
    writers = {".nc": write_pypsa, ".m": write_matpower}
    if target.suffix not in writers:
        raise InputError(f"{target}: name a .nc file for PyPSA, or a .m file for MATPOWER")
    if target.exists():
        raise InputError(f"{target}: it already exists")
    case, _ = read_result(folder)
    plan, _ = read_plan(case, folder / names.PLAN)
    operations = read_operations(case, folder / names.OPERATION)
    scenarios = [Operated(case, s, plan, operation) for s, operation in enumerate(operations)]
    with replacing(target) as scratch:
        return writers[target.suffix](scenarios, scratch, target.stem)
