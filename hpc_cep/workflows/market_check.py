"""The part of `verify` that clears the market again, to check a plan's dispatch."""

from functools import partial
from pathlib import Path

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.market import PENALTY, has_market
from hpc_cep.case.years import constant_costs
from hpc_cep.decomposition.recourse.parts import Part, parts
from hpc_cep.methods.gradient.follower import Follower
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.audit import read_result
from hpc_cep.results.audit.shares import ALONE, Readers, Share
from hpc_cep.workflows.robust_check import read_columns

_RELATIVE = 1e-6


def market_faults(folder: Path, readers: Readers = ALONE) -> list[str] | None:
    """Clear the market again, and list how a result's dispatch differs. With no market, give None.

    The audit has shown that the dispatch is feasible, and has the cost and emissions claimed. The
    market's duals prove, by arithmetic, that no dispatch is cheaper.
    """
    case, summary = read_result(folder, readers=readers)
    if not (has_market(case) or "market" in summary):
        return None
    model = ExpansionModel(case, None)
    if model.problem.lower_level is None:
        return ["the summary reports a market, which the study cannot have"]
    every = parts(model.problem, apart=True)
    work = partial(_clear_share, model, every, read_columns(model, folder / names.PLAN))
    unfound, least, value, highest = readers.share(case, len(every), work, partial(np.sum, axis=0))
    if unfound:
        return ["no dispatch was found for the plan"]
    costs = {k: v for k, v in summary["costs"].items() if k not in constant_costs(case)}
    penalty, _ = costs.pop(PENALTY, 0.0), costs.pop("investment")
    cost, rounding = sum(costs.values()), _RELATIVE * (1 + sum(map(abs, summary["costs"].values())))
    claimed = summary.get("market", {}).get("highest_emissions_t")
    if cost > least + rounding:
        return [f"its operation costs {cost:.10g}, and the market's own {least:.10g}"]
    if cost + penalty > value + rounding:
        return ["a dispatch of the same cost emits less"]
    if claimed is not None and abs(claimed - highest) > 100 * _RELATIVE * (1 + abs(highest)):
        return [f"highest_emissions_t is {claimed:.10g}, but the market gives {highest:.10g}"]
    return []


def _clear_share(
    model: ExpansionModel, every: list[Part], plan: Floats, _: Case, share: Share
) -> Floats:
    """Clear one rank's parts, and return four sums over them.

    Those are the parts with no dispatch, the least cost, the value and the highest emissions.
    """
    sums = np.zeros(4)
    for part in (every[at] for at in share.among(len(every))):
        if (own := Follower(model.problem, part).full_response(plan)) is None:
            return np.array([1.0, 0, 0, 0])
        sums += 0, own.least_cost, own.value, own.highest_externality
    return sums
