"""Check reserves against each asset's headroom and against the requirements."""

import numpy as np

from hpc_cep.case.patterns import matching
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.levels import max_storage_mwh
from hpc_cep.results.audit.operation import ScenarioOperation


def reserve_faults(o: ScenarioOperation) -> Faults:
    """Yield the reserves that an asset cannot provide, and the requirements that are not met."""
    case, d = o.case, o.datasets
    if not case.count("reserves"):
        return
    running, output = o.running_mw("generators"), d["generators/output_mw"]
    power, given = o.running_mw("storage"), d["storage/discharge_mw"] - d["storage/charge_mw"]
    level, hours = d["storage/level_mwh"], o.hours()[:, None]
    for dataset, spare in (
        ("generators/reserve_up_mw", running * o.series("generators", "availability") - output),
        ("generators/reserve_down_mw", output - running * o.series("generators", "min_output")),
        ("storage/reserve_up_mw", power * o.series("storage", "max_discharge") - given),
        ("storage/reserve_down_mw", power * o.series("storage", "max_charge") + given),
    ):
        table = dataset.split("/")[0]
        most = o.running_mw(table) * case.column(table, "reserve_share")
        yield from o.outside(dataset, 0, np.minimum(most, spare))
    needed = hours * d["storage/reserve_up_mw"] / o.series("storage", "discharge_efficiency")
    taken = hours * d["storage/reserve_down_mw"] * o.series("storage", "charge_efficiency")
    excess = np.maximum(needed - level, level + taken - max_storage_mwh(o))
    yield from o.beyond("storage cannot sustain its reserve", case.names("storage"), excess)

    may_fall_short = ~np.isnan(case.column("reserves", "shortfall_cost"))
    yield from o.outside("reserves/short_mw", 0, np.where(may_fall_short, np.inf, 0))
    missing = o.series("reserves", "requirement_mw") - d["reserves/short_mw"]
    for row, own in enumerate(case.tables["reserves"].itertuples()):
        inside = matching(own.zone, case.column("buses", "area"))
        for table in ("generators", "storage"):
            provided = d[f"{table}/reserve_{own.direction}_mw"]
            missing[:, row] -= provided @ inside[case.buses_of(table)]
    yield from o.beyond("a reserve is short", case.names("reserves"), missing)
