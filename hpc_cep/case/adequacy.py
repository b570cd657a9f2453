"""A year's peak of firm demand, and what counts against it in a planning reserve margin."""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.commitment import leads
from hpc_cep.case.tranches import present
from hpc_cep.case.years import years

_AT_PEAK = {"generators": "availability", "storage": "max_discharge", "demand_side": "availability"}


@dataclass(frozen=True)
class Peak:
    """The highest over all scenarios. `credits` are by table and row."""

    mw: float
    credits: dict[str, Floats]


def peaks(case: Case) -> list[Peak]:
    count, shares = case.count("large_loads"), case.column("tranches", "share")
    flexible = shares * (case.column("tranches", "min_service") < 1)
    firm = 1 - np.bincount(case.positions("tranches", "load"), flexible, count)
    firm = firm * case.column("large_loads", "unit_mw") * case.column("large_loads", "units")
    found = []
    for year, steps in enumerate(case.derived(years).steps):
        demand = np.array([
            case.series("loads", "demand_mw", s, steps).sum(axis=1)
            + case.series("shift_sites", "demand_mw", s, steps).sum(axis=1)
            + case.series("large_loads", "utilisation", s, steps) @ (firm * present(case)[year])
            for s in range(case.count("scenarios"))
        ])  # fmt: skip
        scenario, step = divmod(int(demand.argmax()), demand.shape[1])
        at, credits = slice(steps.start + step, steps.start + step + 1), {}
        for table, column in _AT_PEAK.items():
            own, then = (
                case.column(table, "capacity_credit"),
                case.series(table, column, scenario, at),
            )
            if table == "generators":
                then = (then * case.column(table, "injection")).clip(min=0) * leads(case)
            credits[table] = np.where(np.isnan(own), then[0], own)
        found.append(Peak(float(demand.max()), credits))
    return found
