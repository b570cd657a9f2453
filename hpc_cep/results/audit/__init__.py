"""Check a result against its case by plain arithmetic, independently of the optimisation model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case import cost_cap
from hpc_cep.case.case import Case
from hpc_cep.case.contingencies import contingencies
from hpc_cep.case.uncertainty import is_robust
from hpc_cep.case.years import constant_costs, years
from hpc_cep.errors import RunError
from hpc_cep.results import names
from hpc_cep.results.audit import rules
from hpc_cep.results.audit.decisions import broken_decisions
from hpc_cep.results.audit.faults import messages
from hpc_cep.results.audit.plan import Plan, read_plan
from hpc_cep.results.audit.shares import ALONE, Readers, Share, useful_ranks
from hpc_cep.results.audit.stored import StoredDatasets
from hpc_cep.results.audit.totals import ScenarioTotals, limit_faults
from hpc_cep.results.reading import operation_file, read_run, read_summary

_RELATIVE = 1e-6


@dataclass(frozen=True)
class Audit:
    """The outcome of an audit: the constraints that a result violates, and any warnings."""

    violations: list[str]
    warnings: list[str]


def read_result(
    folder: Path, case: Case | None = None, readers: Readers = ALONE
) -> tuple[Case, dict[str, Any]]:
    """Return a run's case, unless that is given, and its summary. Raise RunError without a plan."""
    case, summary = case or read_run(folder).case, read_summary(folder)
    if summary["objective"] is None:
        raise RunError(f"{folder}: the run has no plan")
    return with_cost_cap(case, folder, readers), summary


def with_cost_cap(case: Case, folder: Path, readers: Readers = ALONE) -> Case:
    """Add to the case the least cost of each step, on which its cost cap is based.

    Only the emissions objective has a cap. The costs come from a run nested in `folder`.
    """
    if case.settings.objective != "emissions" or cost_cap.LEAST_COST in case.profiles:
        return case
    work = partial(_linear_costs, folder.absolute() / names.LEAST_COST)
    least = readers.share(case, useful_ranks(case), work, np.concatenate)
    return cost_cap.with_least_costs(case, least.reshape(case.count("scenarios"), -1))


def _linear_costs(folder: Path, case: Case, share: Share) -> Floats:
    """Return the cost of a run's dispatch in each of one rank's steps."""
    costs: list[Floats] = [np.empty(0)]
    with operation_file(folder) as file:
        stored = StoredDatasets(case, file, folder)
        for scenario, steps in share.steps(case):
            output = stored.read("generators/output_mw", scenario, steps)
            costs.append(cost_cap.linear_cost(case, scenario, output, steps))
    return np.concatenate(costs)


def audit(folder: Path, readers: Readers = ALONE, case: Case | None = None) -> Audit:
    """Check a run's plan, operation and summary against the constraints and costs of its case.

    The `readers` share the work on the operation. Giving the `case` saves reading it again.
    """
    case, summary = read_result(folder, case, readers)
    if unknown := summary.get(names.UNAUDITED):
        return Audit([f"the audit has no rules for {', '.join(unknown)}"], [])
    plan, violations = read_plan(case, folder / names.PLAN)
    violations += broken_decisions(case, plan)
    ranks = useful_ranks(case, 1 + len(case.derived(contingencies).branches))
    work = partial(rules.check_share, folder.absolute(), plan)
    found = readers.share(case, ranks, work, rules.joined)
    totals = [found.totals[scenario] for scenario in range(case.count("scenarios"))]
    violations += found.violations()
    violations += messages(limit_faults(case, totals))
    violations += _summary_faults(case, summary, plan, totals)
    return Audit(violations, found.first_warnings())


def _risk_premium(case: Case, spent: Floats) -> float:
    """Return risk_weight · (CVaR − mean) of the scenarios' costs, `spent`."""
    # CVaR is the least, over all thresholds, of the threshold plus the scaled mean excess.
    probability, settings = case.column("scenarios", "probability"), case.settings
    beyond = np.array([probability @ (spent - threshold).clip(min=0) for threshold in spent])
    tail = (spent + beyond / (1 - settings.risk_level)).min()
    return float(settings.risk_weight * (tail - probability @ spent))


def _summary_faults(
    case: Case, summary: dict[str, Any], plan: Plan, totals: list[ScenarioTotals]
) -> Iterator[str]:
    """Yield a message for each cost, emission or bound in summary.json that does not add up."""
    probability = case.column("scenarios", "probability")
    investment = plan.cost * (case.settings.objective == "cost")
    costs = {"investment": investment, **constant_costs(case)}
    for part in totals[0].costs:
        costs[part] = probability @ [each.costs[part] for each in totals]
    if case.settings.risk_weight:
        costs["risk"] = _risk_premium(
            case, plan.costs + [sum(each.costs.values()) for each in totals]
        )
    claimed = summary.get("costs") or {}
    if is_robust(case):
        costs[names.MARGIN] = max(claimed.get(names.MARGIN, 0.0), 0.0)
    by_year = probability @ np.array([each.emissions_t for each in totals])
    emissions, scale = by_year @ case.derived(years).length, sum(map(abs, costs.values()))
    parts = {*costs, *claimed}
    for what, said, found, size in (
        *((f"costs.{p}", claimed.get(p, 0.0), costs.get(p, 0.0), scale) for p in parts),
        ("objective", summary["objective"], sum(costs.values()), scale),
        ("emissions_t", summary.get("emissions_t") or 0.0, emissions, abs(emissions)),
    ):
        if not abs(said - found) <= _RELATIVE * (1 + size):
            yield f"{names.SUMMARY}: {what} is {said:.10g}, but the plan gives {found:.10g}"
    lower, upper, gap = summary.get("lower_bound"), summary["objective"], summary.get("gap")
    if lower is not None and lower > upper:
        yield f"{names.SUMMARY}: lower_bound is above objective"
    if gap is not None and (
        lower is None or abs(gap * abs(upper) - (upper - lower)) > _RELATIVE * (1 + scale)
    ):
        yield f"{names.SUMMARY}: gap does not follow from the bounds"
