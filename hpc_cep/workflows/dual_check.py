"""The part of `verify` that checks a run's duals, for which it compiles the run's model."""

from pathlib import Path

from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.audit import with_cost_cap
from hpc_cep.results.audit.shares import ALONE, Readers
from hpc_cep.results.prices.check import DualCheck, check_duals
from hpc_cep.results.reading import read_run, read_summary
from hpc_cep.workflows.robust_check import read_columns


def check_prices(folder: Path, readers: Readers = ALONE) -> DualCheck | None:
    """Check a run's duals and the prices that follow from them, or return None if it has none."""
    if "prices" not in (summary := read_summary(folder)):
        return None
    # With reliability targets, the duals are those of one round, whose case has the cuts.
    study = read_run(folder / summary.get(names.RELIABILITY, {}).get("run", ""))
    model = ExpansionModel(with_cost_cap(study.case, folder, readers), study.solve.block_steps)
    return check_duals(folder, model, summary, read_columns(model, folder / names.PLAN), readers)
