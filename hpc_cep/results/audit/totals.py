"""Recompute a scenario's costs, emissions and energy, and check the policies that limit them."""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.limit import PENALTY_PARTS, SLACKS, Limit
from hpc_cep.case.market import PENALTY
from hpc_cep.case.production_credits import PRODUCTION_CREDIT
from hpc_cep.case.sums import all_limits
from hpc_cep.case.tranches import flexible_slices, wanted_mwh
from hpc_cep.case.years import cost_hours, years
from hpc_cep.results.audit.commitment import commitment_costs
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.limits import excess, missed, window_sums
from hpc_cep.results.audit.operation import TOLERANCE_MW, ScenarioOperation
from hpc_cep.results.audit.production_credits import production_credits
from hpc_cep.results.audit.quantities import emission_rates, running_costs


@dataclass(frozen=True)
class ScenarioTotals:
    """One scenario's discounted costs, by part and by step, and its tonnes and MWh by year.

    They are those of the steps that have been read.
    """

    costs: dict[str, float]
    emissions_t: Floats
    unserved_mwh: Floats
    step_costs: Floats
    limit_sums: list[Floats]
    """The `window_sums` of each limit that one step of one scenario does not decide."""

    def joined(self, later: "ScenarioTotals") -> "ScenarioTotals":
        """Return the totals of these steps and of later ones."""
        return ScenarioTotals(
            {part: cost + later.costs[part] for part, cost in self.costs.items()},
            self.emissions_t + later.emissions_t,
            self.unserved_mwh + later.unserved_mwh,
            np.r_[self.step_costs, later.step_costs],
            [a + b for a, b in zip(self.limit_sums, later.limit_sums, strict=True)],
        )


def scenario_totals(o: ScenarioOperation) -> ScenarioTotals:
    """Recompute one scenario's operating costs, emissions and energy from its dispatch."""
    case, d = o.case, o.datasets
    weight, hours = case.derived(cost_hours)[o.steps], o.hours("policy_hours")
    unserved, tranches = d["tranches/unserved_mw"], flexible_slices(case)[1]
    running = {table: own.sum(axis=1) for table, own in running_costs(o).items()}
    emitters = {part: own.sum(axis=1) for part, own in emission_rates(o).items()}
    emitted = np.sum(list(emitters.values()), axis=0)
    own = case.derived(years)
    hourly = {
        "generation": running["generators"],
        "lost_load": running["loads"],
        "deferral": running["deferrable_loads"],
        "storage": running["storage"] + running["stores"],
        "links": running["links"],
        "unserved_tranches": running["sites"],
        "shifting": running["shift_sites"],
        "demand_side": running["demand_side"],
        "reserve_shortfall": d["reserves/short_mw"]
        @ np.nan_to_num(case.column("reserves", "shortfall_cost")),
        PRODUCTION_CREDIT: -production_credits(o),
        "co2": o.co2_price() * emitted,
    }
    if case.settings.objective == "emissions":
        hourly, weight = emitters, hours
    by_step = {part: weight * cost for part, cost in hourly.items()}
    by_step["commitment"] = commitment_costs(o)
    by_step[PENALTY] = case.settings.emissions_penalty * own.weight[o.year] * hours * emitted
    for limit in (limit for limit in case.derived(all_limits) if limit.slack):
        paid = limit.slack_costs(case, o.scenario, o.steps) * d[limit.slack][:, limit.row]
        by_step[PENALTY_PARTS[limit.table]] = by_step.get(PENALTY_PARTS[limit.table], 0) + paid
    yearly = hours * (o.year == np.arange(len(own))[:, None])
    return ScenarioTotals(
        {part: float(cost.sum()) for part, cost in by_step.items()},
        yearly @ emitted,
        yearly @ unserved @ (tranches[:, None] == np.arange(case.count("tranches"))),
        np.sum(list(by_step.values()), axis=0),
        [window_sums(o, limit) for limit in case.derived(all_limits) if not _is_stepwise(limit)],
    )


def sum_faults(o: ScenarioOperation) -> Faults:
    """Yield the limits on single steps that one scenario misses, and slack that is amiss."""
    case, where = o.case, f"scenario '{o.case.names('scenarios')[o.scenario]}'"
    for dataset in SLACKS:
        most = np.zeros(case.count(dataset.split("/")[0]))
        most[[own.row for own in case.derived(all_limits) if own.slack == dataset]] = np.inf
        yield from o.outside(dataset, 0, most)
    for limit in filter(_is_stepwise, case.derived(all_limits)):
        yield from missed(case, limit, excess(window_sums(o, limit)), where)


def limit_faults(case: Case, totals: list[ScenarioTotals]) -> Faults:
    """Yield the limits, policies and service floors that the scenarios' whole totals miss."""
    own, probability = case.derived(years), case.column("scenarios", "probability")
    for k, limit in enumerate(own for own in case.derived(all_limits) if not _is_stepwise(own)):
        over = [excess(each.limit_sums[k]) for each in totals]
        if limit.in_expectation:
            yield from missed(case, limit, np.tensordot(probability, over, 1), "expectation")
            continue
        for name, amounts in zip(case.names("scenarios"), over, strict=True):
            yield from missed(case, limit, amounts, f"scenario '{name}'")
    if not case.count("tranches"):
        return
    hours, wanted = case.column("steps", "policy_hours"), wanted_mwh(case)
    for year, steps in enumerate(own.steps):
        tolerance, when = TOLERANCE_MW * max(hours[steps].sum(), 1.0), own.within(year)
        allowed = probability @ wanted[year] * (1 - case.column("tranches", "min_service"))
        unserved = probability @ np.array([t.unserved_mwh[year] for t in totals])
        for name, amount in zip(case.names("tranches"), unserved - allowed, strict=True):
            if not amount <= tolerance:
                miss = f"{amount:.6g} MWh in expectation{when}"
                yield f"the service floor of '{name}' is missed by {miss}"


def _is_stepwise(limit: Limit) -> bool:
    """Say whether each step of each scenario must meet a limit by itself."""
    return limit.per == "step" and not limit.in_expectation
