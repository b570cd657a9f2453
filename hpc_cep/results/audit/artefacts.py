"""Warn of operation that a convex model allows and real equipment does not. It is no violation."""

from collections.abc import Iterator

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.contingencies import BRANCHES
from hpc_cep.case.reactive import is_ac
from hpc_cep.results.audit.ac import excess_current
from hpc_cep.results.audit.faults import Excess
from hpc_cep.results.audit.operation import TOLERANCE_MW, ScenarioOperation

_NOTICEABLE_MW = 100 * TOLERANCE_MW
# Invented losses count from this share of the branch's flow on.
_NOTICEABLE_LOSS = 1e-3


def _simultaneous_charging(o: ScenarioOperation) -> Iterator[Excess]:
    """Warn if lossy storage charges and discharges at once, as few real units can."""
    kept = o.series("storage", "charge_efficiency") * o.series("storage", "discharge_efficiency")
    both = np.minimum(o.datasets["storage/charge_mw"], o.datasets["storage/discharge_mw"])
    warning = (
        "Storage '{}' charges and discharges at once, by {}, which burns energy "
        "in its losses. A small marginal_cost stops this, unless prices are negative."
    )
    yield _worst(o, "storage", both * (kept < 1), warning)


def _backward_link(o: ScenarioOperation) -> Iterator[Excess]:
    """Warn if a lossy link runs backwards, and so creates energy."""
    efficiency, flow = o.series("links", "efficiency"), o.datasets["links/flow_mw"]
    made = -flow.clip(max=0) * np.where(efficiency > 0, 1 - efficiency, 0.0)
    warning = (
        "Link '{}' runs backwards, where its losses become a gain: it makes {}. "
        "Give a lossy two-way link as two one-way links."
    )
    yield _worst(o, "links", made, warning)


def _slack_cone(o: ScenarioOperation) -> Iterator[Excess]:
    """Warn if a branch's cone constraint is slack, and so invents losses."""
    warning = (
        "The cone of branch '{}' is slack, so it invents losses of {}. No "
        "true AC power flow has them, and the cost may be too low; try `verify --ac`."
    )
    for table in BRANCHES if is_ac(o.case) else ():
        invented = o.case.column(table, "resistance_pu") * excess_current(o, table)
        invented *= invented > _NOTICEABLE_LOSS * abs(o.datasets[f"{table}/flow_mw"])
        yield _worst(o, table, invented, warning)


def _worst(o: ScenarioOperation, table: str, mw: Floats, warning: str) -> Excess:
    """Fill a warning with the asset that has the largest `mw`, and that value, if noticeable."""
    if mw.max(initial=0) <= _NOTICEABLE_MW:
        return Excess()
    step, row = np.unravel_index(mw.argmax(), mw.shape)
    words = warning.format(o.case.names(table)[row], f"{mw[step, row]:.4g} MW {o.when(int(step))}")
    return Excess(words, mw[step, row], o.span[step], 1)


ARTEFACT_CHECKS = _simultaneous_charging, _backward_link, _slack_cone
"""Each takes a run of steps. The user is told only of the first that it finds in any scenario."""
