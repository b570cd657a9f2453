"""The tail of the scenarios' operating costs."""

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case


def value_at_risk(case: Case, costs: Floats, probability: Floats | None = None) -> float:
    """The least cost that is exceeded with a probability of at most 1 − `risk_level`."""
    order = np.argsort(-costs)
    beyond = np.cumsum(_or_scenarios(case, probability)[order])
    allowed = 1 - case.settings.risk_level + 1e-12
    return float(costs[order][np.searchsorted(beyond[:-1], allowed, side="right")])


def cvar(case: Case, costs: Floats, probability: Floats | None = None) -> float:
    threshold = value_at_risk(case, costs, probability)
    tail = _or_scenarios(case, probability) @ (costs - threshold).clip(min=0)
    return float(threshold + tail / (1 - case.settings.risk_level))


def _or_scenarios(case: Case, probability: Floats | None) -> Floats:
    return case.column("scenarios", "probability") if probability is None else probability


def premium(case: Case, costs: Floats) -> float:
    """What the risk setting adds to the expected cost."""
    mean = case.column("scenarios", "probability") @ costs
    return float(case.settings.risk_weight * (cvar(case, costs) - mean))
