"""What shifting does for emissions, from the result files of a run and of its two comparisons."""

from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.cost_cap import linear_cost
from hpc_cep.results import names
from hpc_cep.results.audit.plan import Plan, read_plan
from hpc_cep.results.audit.shares import Readers, Share, useful_ranks
from hpc_cep.results.audit.stored import stored_operation
from hpc_cep.results.reading import read_json


def shifting_summary(
    case: Case, folder: Path, emissions_t: float, readers: Readers
) -> dict[str, Any]:
    """Return the summary's section on load shifting: the sites, and the emissions and cost.

    The run is compared with its side runs at least cost and without shifting.
    """
    least, unshifted = (
        read_json(folder / name / names.SUMMARY)["emissions_t"]
        for name in (names.LEAST_COST, names.NO_SHIFTING)
    )
    cost, curtailed, allowed, shifted = _expected_totals(case, folder, readers)
    least_cost, curtailed_before, _, _ = _expected_totals(case, folder / names.LEAST_COST, readers)
    plan, _ = read_plan(case, folder / names.PLAN)
    chosen = np.flatnonzero(plan.built["shift_site"] > 0.5)
    return {
        "sites": [case.names("shift_sites")[row] for row in chosen],
        "site_cost": plan.cost,
        "least_cost_emissions_t": least,
        "reduction_t": least - emissions_t,
        "from_dispatch_t": least - unshifted,
        "from_shifting_t": unshifted - emissions_t,
        "generation_cost": cost,
        "cost_increase": _ratio(cost - least_cost, abs(least_cost)),
        "curtailed_mwh": curtailed,
        "least_cost_curtailed_mwh": curtailed_before,
        "allowed_mwh": allowed,
        "shifted_mwh": shifted,
        "t_per_allowed_mwh": _ratio(unshifted - emissions_t, allowed),
        "t_per_shifted_mwh": _ratio(unshifted - emissions_t, shifted),
    }


def _expected_totals(case: Case, folder: Path, readers: Readers) -> list[float]:
    """Return a run's expected linear generation cost, and three expected totals in MWh.

    Those are renewable curtailment, the chosen sites' room for more load, and Σ |shift|.
    """
    work = partial(_totals_of_share, folder.absolute(), read_plan(case, folder / names.PLAN)[0])
    return list(map(float, readers.share(case, useful_ranks(case), work, partial(np.sum, axis=0))))


def _totals_of_share(folder: Path, plan: Plan, case: Case, share: Share) -> Floats:
    totals, probability = np.zeros(4), case.column("scenarios", "probability")
    with stored_operation(case, plan, folder) as stored:
        for o in starmap(stored.read, share.steps(case)):
            hours, output = o.hours("policy_hours"), o.datasets["generators/output_mw"]
            room = o.series("shift_sites", "headroom_mw") @ o.plan.built["shift_site"]
            totals += probability[o.scenario] * np.array([
                o.hours("weight_hours") @ linear_cost(case, o.scenario, output, o.steps),
                hours @ o.unused_mw() @ case.column("generators", "renewable"),
                hours @ room,
                hours @ abs(o.datasets["shift_sites/shift_mw"]).sum(axis=1),
            ])  # fmt: skip
    return totals


def _ratio(amount: float, base: float) -> float | None:
    """Return `amount / base`, or None unless `base` is clearly positive."""
    return amount / base if base > 1e-6 else None
