"""Estimates of each general method's work on a model, from which `auto` picks.

They are seconds on one core, beyond start-up, and only their ratios matter. The constants were
fitted by least squares on 24 studies of 2,500 to 350,000 operating decisions: zonal,
sector-coupled, multi-year and nodal ones, and real networks. On those, an iteration of the barrier
method is within a factor of two of its estimate. The other estimates are rougher.
"""

from math import ceil, log2, sqrt

import numpy as np

from hpc_cep.case.contingencies import rows_per_step
from hpc_cep.decomposition.plan_tree import links_per_block, plan_tree
from hpc_cep.model.expansion import ExpansionModel

_BARRIER_ITERATIONS = 25
_FEW_CONTINGENCY_ROWS = 10_000
LIBRARIES_MB, BARRIER_LIBRARIES_MB = 280, 110
"""What the libraries take on each rank, and what the barrier method's kernels add to that."""


def extensive_size(model: ExpansionModel) -> int:
    """Count the operating variables and the contingency rows, which cuts add only as needed."""
    return model.problem.subproblems.size + rows_per_step(model.case) * _total_steps(model)


def barrier_rows(model: ExpansionModel) -> int:
    """Estimate how many contingency rows the barrier method holds for each step.

    That is about one for two lines, unless candidate circuits make it hold all.
    """
    case, rows = model.case, rows_per_step(model.case)
    return rows if case.count("circuits") else min(rows, case.count("lines") // 2)


def has_many_contingency_rows(model: ExpansionModel) -> bool:
    """Say whether a solver that holds the rows of all contingencies would be slow."""
    return rows_per_step(model.case) > _FEW_CONTINGENCY_ROWS


def extensive_seconds(model: ExpansionModel) -> float:
    """Estimate the time to solve the extensive form in one call, with integrality relaxed."""
    return (extensive_size(model) / 6000) ** 1.4


def barrier_seconds(model: ExpansionModel, ranks: int = 1) -> float:
    """Estimate the time of our barrier method: its set-up, and a typical count of iterations."""
    blocks, size = model.problem.blocks, _barrier_size(model)
    set_up = 0.7 + (1e-5 * size + 0.025 * blocks) * largest_share(blocks, ranks)
    set_up += 1e-4 * size / blocks
    return set_up + _BARRIER_ITERATIONS * barrier_iteration_seconds(model, ranks)


def barrier_iteration_seconds(model: ExpansionModel, ranks: int) -> float:
    """Estimate the time of one iteration, in which the ranks' ends are eliminated up a tree."""
    count, blocks, secured = model.case.count, model.problem.blocks, barrier_rows(model)
    stored = count("storage") + count("stores")
    rows = max(count("buses"), count("lines")) + stored + secured
    factorisation = rows * _total_steps(model) * (4.6e-10 * stored**2 + 4.3e-9 * count("lines"))
    factorisation += 1e-9 * secured**2 * _total_steps(model)  # those rows fill in densely
    front = 7e-11 * _distinct_links(model) ** 3
    shared = 3e-7 * _barrier_size(model) + factorisation + blocks * front
    serial = 0.004 + _calendar_step_seconds(model) + 7e-11 * _plan_fronts(model)[1]
    return serial + shared * largest_share(blocks, ranks) + log2(min(ranks, blocks)) * front


def largest_share(pieces: int, ranks: int) -> float:
    """Return the share of so many equal pieces that the rank with the most of them gets."""
    return ceil(pieces / ranks) / pieces


def barrier_mb(model: ExpansionModel) -> float:
    """Estimate the barrier method's memory for blocks and fronts, summed over all ranks."""
    entries = model.problem.blocks * _distinct_links(model) ** 2
    return 6e-4 * _barrier_size(model) + 2e-5 * entries + 5e-5 * _plan_fronts(model)[0]


def cut_iteration_seconds(model: ExpansionModel) -> float:
    """Estimate the time of one Benders iteration: every subproblem, and the master."""
    links, blocks = links_per_block(model.problem), model.problem.blocks
    master = 4e-7 * blocks * links**2 + 2e-10 * links**3
    master += _BARRIER_ITERATIONS * _calendar_step_seconds(model)
    size = model.problem.subproblems.size + 0.01 * rows_per_step(model.case) * _total_steps(model)
    return 0.013 + 0.0044 * blocks + 1e-6 * size + master


def cut_seconds(model: ExpansionModel) -> float:
    """Estimate the time of Benders decomposition.

    Iterations grow with a block's linking variables, and much more if few points are feasible.
    """
    iterations = 1 + 2.5 * sqrt(links_per_block(model.problem))
    if _is_tightly_linked(model):
        iterations *= 1 + sqrt(model.problem.members.nnz / len(model.problem.probability))
    return iterations * cut_iteration_seconds(model)


def least_seconds(model: ExpansionModel) -> float:
    """Estimate the time of the quickest method, with a calendar's rows in the extensive form."""
    rows = 3 * sum(own.real.size for own in model.layout.calendars.values())
    extensive = extensive_seconds(model) * (1 + rows / max(extensive_size(model), 1)) ** 1.4
    return min(extensive, barrier_seconds(model), cut_seconds(model))


def _is_tightly_linked(model: ExpansionModel) -> bool:
    """Return whether storage levels at its ends can make a block infeasible, or reach far.

    Levels reach far if there are stores, or storage that lasts longer than a block.
    """
    case = model.case
    if not any(own.size for own in model.layout.state_after.values()):
        return False
    hours = (
        case.column("steps", "hours").sum() * case.count("scenarios") / model.problem.members.nnz
    )
    if case.count("stores") or (case.column("storage", "duration_hours") > hours).any():
        return True
    # A generator that stands for lost load is known by its price.
    highest_cost = case.extremes("generators", "marginal_cost")[1].max(initial=0)
    return bool(np.isnan(case.column("loads", "lost_load_cost")).any() and highest_cost < 1000)


def _barrier_size(model: ExpansionModel) -> int:
    """Count the operating variables, and the contingency rows that the barrier method holds."""
    return model.problem.subproblems.size + barrier_rows(model) * _total_steps(model)


def _total_steps(model: ExpansionModel) -> int:
    """Count the time steps of all blocks together."""
    return model.problem.steps


def _distinct_links(model: ExpansionModel) -> float:
    """Return `links_per_block` with each asset's years of entry as one, as a block sees them."""
    problem = model.problem
    first = problem.plan[problem.variables.previous[problem.plan] < 0]
    assets = problem.tree.probability[problem.variables.node[first]].sum()
    return float(min(assets + problem.linking.nnz / problem.blocks, links_per_block(model.problem)))


def _plan_fronts(model: ExpansionModel) -> tuple[float, float]:
    """Return the entries in the fronts that eliminate the plan, and the work to factorise them."""
    plan, _ = plan_tree(model.problem)
    entries = (plan.border + plan.path_columns) ** 2.0
    return entries.sum(), float(np.bincount(plan.of_column, minlength=len(entries)) @ entries)


def _calendar_step_seconds(model: ExpansionModel) -> float:
    """Estimate what a calendar adds to one Newton step: its rows, and a dense front for each year.

    That front has an opening level, a closing level and a headroom for each period and asset.
    """
    own, years = model.layout.calendars.values(), len(model.layout.years)
    fronts = years * model.case.count("scenarios")
    width = 3 * sum(calendar.opening.size for calendar in own) / fronts
    return float(2e-6 * sum(calendar.real.size for calendar in own) + 1e-10 * fronts * width**3)
