"""A scenario's costs and sums, and the policies and floors that limit them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.curves import curves
from hpc_cep.case.tranches import flexible_slices, wanted_mwh
from hpc_cep.results.audit.operation import TOLERANCE_MW, Operated


@dataclass(frozen=True)
class Totals:
    costs: dict[str, float]
    emissions_t: float
    generation_mwh: float
    renewable_mwh: float
    unserved_mwh: Floats


def scenario_totals(o: Operated) -> Totals:
    case, d = o.case, o.datasets
    weight, hours = case.column("steps", "weight_hours"), case.column("steps", "policy_hours")
    output, unserved = d["generators/output_mw"], d["tranches/unserved_mw"]
    sites, tranches = flexible_slices(case)
    site_co2 = case.column("large_loads", "co2_t_per_mwh")[case.positions("sites", "load")]
    emitted = (output * o.series("generators", "co2_t_per_mwh")).sum(axis=1)
    emitted += o.site_demand() @ site_co2 - unserved @ site_co2[sites]
    co2_price = o.series("policies", "value") @ (case.column("policies", "kind") == "co2_price")
    running = output * (
        o.series("generators", "marginal_cost") + output * o.series("generators", "quadratic_cost")
    )
    running += case.column("generators", "constant_cost")
    for curve in curves(case):
        running[:, curve.generator] += curve.at(output[:, curve.generator])
    hourly = {
        "generation": running.sum(axis=1),
        "lost_load": d["loads/lost_mw"] @ np.nan_to_num(case.column("loads", "lost_load_cost")),
        "storage": (d["storage/discharge_mw"] * o.series("storage", "marginal_cost")).sum(axis=1),
        "links": (d["links/flow_mw"] * o.series("links", "marginal_cost")).sum(axis=1),
        "unserved_tranches": unserved @ case.column("tranches", "unserved_cost")[tranches],
        "co2": co2_price * emitted,
    }
    kept = o.series("storage", "inflow_mw") - d["storage/spill_mw"]
    generated = hours @ np.c_[output, kept * o.series("storage", "discharge_efficiency")]
    renewable = np.r_[case.column("generators", "renewable"), case.column("storage", "renewable")]
    return Totals(
        {part: float(weight @ cost) for part, cost in hourly.items()},
        float(hours @ emitted),
        float(generated.sum()),
        float(generated @ renewable),
        np.bincount(tranches, hours @ unserved, case.count("tranches")).astype(float),
    )


def limit_faults(case: Case, totals: list[Totals]) -> Iterator[str]:
    probability = case.column("scenarios", "probability")
    tolerance = TOLERANCE_MW * max(case.column("steps", "policy_hours").sum(), 1.0)
    values = np.array(
        [case.series("policies", "value", s, slice(1))[0] for s in range(len(totals))]
    )
    for policy, value in zip(case.tables["policies"].itertuples(), values.T, strict=True):
        if policy.kind == "co2_cap":
            unit, over = "t", np.array([t.emissions_t for t in totals]) - value
        elif policy.kind == "renewable_share":
            unit, over = (
                "MWh",
                value * [t.generation_mwh for t in totals] - [t.renewable_mwh for t in totals],
            )
        else:
            continue
        misses = {f"scenario '{s}'": o for s, o in zip(case.names("scenarios"), over, strict=True)}
        if policy.scope == "expectation":
            misses = {"expectation": probability @ over}
        for where, amount in misses.items():
            if not amount <= tolerance:
                yield f"policy '{policy.name}' is missed by {amount:.6g} {unit} in {where}"
    allowed = probability @ wanted_mwh(case) * (1 - case.column("tranches", "min_service"))
    unserved = probability @ np.array([t.unserved_mwh for t in totals])
    for name, amount in zip(case.names("tranches"), unserved - allowed, strict=True):
        if not amount <= tolerance:
            yield f"the service floor of '{name}' is missed by {amount:.6g} MWh in expectation"
