"""The cap on each step's generation cost, under the emissions objective."""

from dataclasses import replace

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.curves import curves
from hpc_cep.case.profiles import Profiles, sources

LEAST_COST = "least cost"
"""The profile of each step's least cost in $/h. No profile of the user's can have this name."""


def linear_cost(case: Case, scenario: int, output_mw: Floats, steps: slice = slice(None)) -> Floats:
    """Return a dispatch's cost in $/h by step, from marginal costs and cost curves alone."""
    cost = (output_mw * case.series("generators", "marginal_cost", scenario, steps)).sum(axis=1)
    return cost + sum(curve.at(output_mw[:, curve.generator]) for curve in curves(case))


def with_least_costs(case: Case, least: Floats) -> Case:
    """Return the case with a profile of the `linear_cost` of its cost-optimal dispatches."""
    return replace(case, profiles=Profiles({**sources(case.profiles), LEAST_COST: least}))


def cap(case: Case, scenario: int, steps: slice = slice(None)) -> Floats:
    """Return each step's cap on generation cost in $/h: its least cost plus the allowed margin."""
    least = sources(case.profiles)[LEAST_COST][scenario, steps]
    return least + (case.settings.cost_cap - 1) * abs(least)


def largest_marginal_cost(case: Case) -> float:
    """Return the largest absolute marginal cost in $/MWh, which scales a cost in $/h to MW."""
    slopes = [abs(curve.slopes).max() for curve in curves(case)]
    linear = np.abs(case.extremes("generators", "marginal_cost")).ravel()
    return float(np.r_[linear, slopes, 0].max())
