"""Write a `Solution` as result files, and gather the sections of summary.json."""

from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.risk import cvar, value_at_risk
from hpc_cep.decomposition.solution import AreaCosts, MarketOutcome, Solution
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.prices.write import prices_section
from hpc_cep.results.worst_case import write_robust_plan
from hpc_cep.results.write import finite, write_plan
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.state import relative_gap, uncrossed

Summary = dict[str, Any]


def write_solution(
    comm: Communicator,
    folder: Path,
    model: ExpansionModel,
    solution: Solution,
    status: str,
    target_gap: float,
) -> Summary:
    """Write the files of the solution's plan if it has one, and return what the summary says."""
    outcome: Summary = {"costs": {}, "emissions_t": None}
    if solution.point is not None:
        outcome = _write_plan_files(comm, folder, model, solution)
    objective = inf if solution.point is None else sum(outcome["costs"].values())
    lower = uncrossed(solution.lower, objective, model.problem.objective_scale)
    if solution.duals is not None:
        outcome["prices"] = prices_section(model.problem, solution.duals, lower, objective)
    return {
        "format": names.FORMAT,
        "status": status,
        "objective": finite(objective),
        "lower_bound": finite(lower),
        "gap": relative_gap(lower, objective, model.problem.objective_scale),
        "target_gap": target_gap,
        **outcome,
    }


def _write_plan_files(
    comm: Communicator, folder: Path, model: ExpansionModel, solution: Solution
) -> Summary:
    """Write the plan and its operation, and return their costs with each section that applies."""
    if solution.worst_case is None:
        totals, more = write_plan(comm, folder, model, solution), Summary()
    else:
        totals, more = write_robust_plan(comm, folder, model, solution, solution.worst_case)
    if solution.market is not None:
        more["market"] = _market_section(solution.market, totals.emissions_t)
    if solution.areas is not None:
        more["areas"] = _areas_section(solution.areas)
    if solution.used_lazy_rows and totals.lines_kept is not None:
        more["network"] = _network_section(model.case, totals.lines_kept)
    more |= {"tranches": totals.tranches} if totals.tranches else {}
    more |= {"years": totals.years} if totals.years else {}
    if model.case.settings.risk_weight:
        more["risk"] = _risk_section(model.case, totals.spent)
    return {"costs": totals.costs, "emissions_t": totals.emissions_t} | more


def _market_section(market: MarketOutcome, emissions_t: float) -> Summary:
    """Return the summary's highest market emissions, and the two reference plans' objectives."""
    return {
        "highest_emissions_t": finite(np.maximum(sum(market.highest_emissions), emissions_t)),
        "cost_only_objective": finite(market.start_costs[0]),
        "central_plan_objective": finite(market.start_costs[-1]),
    }


def _areas_section(areas: AreaCosts) -> list[Summary]:
    """Return the summary's cost of each area: its own, with its trade, and in isolation."""
    return [
        {
            "area": name,
            "cost": finite(areas.cost[at]),
            "cost_with_trade": finite(areas.cost[at] + areas.trade[at]),
            "cost_alone": finite(areas.alone[at]),
        }
        for at, name in enumerate(areas.names)
    ]


def _network_section(case: Case, kept: Ints) -> Summary:
    """Return the summary's count of lines, and the lines whose limits the solve needed."""
    names = case.column("lines", "name")[kept].tolist()
    return {"lines": case.count("lines"), "lines_kept": len(names), "kept": names}


def _risk_section(case: Case, spent: Floats) -> Summary:
    """Return the summary's mean, value at risk and CVaR of the scenarios' costs `spent`."""
    mean = float(case.column("scenarios", "probability") @ spent)
    return {"mean": mean, "value_at_risk": value_at_risk(case, spent), "cvar": cvar(case, spent)}
