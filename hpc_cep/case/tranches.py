"""What follows from the tables of large loads, whatever the plan."""

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case


def flexible_slices(case: Case) -> tuple[Ints, Ints]:
    """The site and the tranche of each part of a large load that may go unserved."""
    same_load = case.positions("sites", "load")[:, None] == case.positions("tranches", "load")
    sites, tranches = np.nonzero(same_load & (case.column("tranches", "min_service") < 1))
    return sites, tranches


def wanted_mwh(case: Case) -> Floats:
    """Each tranche's demand over all steps, as (scenarios, tranches)."""
    size = case.column("large_loads", "unit_mw") * case.column("large_loads", "units")
    hours = case.column("steps", "policy_hours")
    by_load = np.array(
        [
            hours @ case.series("large_loads", "utilisation", s)
            for s in range(case.count("scenarios"))
        ]
    )
    return (by_load * size)[:, case.positions("tranches", "load")] * case.column(
        "tranches", "share"
    )
