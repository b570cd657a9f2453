"""Add up the sums that limits and policies bound, and compare them with their bounds."""

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.limit import Limit
from hpc_cep.case.quantities import QUANTITIES, step_weights, windows
from hpc_cep.case.sums import window_words
from hpc_cep.results.audit.faults import Excess, Faults
from hpc_cep.results.audit.operation import TOLERANCE_MW, ScenarioOperation
from hpc_cep.results.audit.quantities import operating_quantity, plan_quantity

_RELATIVE = 1e-8
# Capacities and costs are checked to this share of their size, as in plan.csv and summary.json.
_RELATIVE_ON_LARGE = 1e-6


def window_sums(o: ScenarioOperation, limit: Limit) -> Floats:
    """Return what the operation's steps add to three sums for each of a limit's windows.

    They are the limit's sum less its bound, the tolerance on that, and the size of the bound, which
    is NaN if there is none. Slack that is paid for counts towards the bound.
    """
    case, span = o.case, o.span
    total, tolerance = np.zeros((2, len(span)))
    for (quantity, table), factors in limit.factors(case, o.scenario, o.steps).items():
        if QUANTITIES[quantity].of_plan:
            values = plan_quantity(o, quantity, table)[o.year]
        else:
            values = operating_quantity(o, quantity, table)
        weights = step_weights(case, quantity, limit.per)[o.steps]
        terms = factors * np.where(factors == 0, 0.0, values)  # an unrated line is infinite
        total += weights * terms.sum(axis=1)
        largest = abs(factors).max(axis=1).clip(min=limit.table == "policies")
        own = TOLERANCE_MW * largest * (10 if QUANTITIES[quantity].of_plan else 1)
        if QUANTITIES[quantity].of_plan or quantity == "operating_cost":
            own += _RELATIVE_ON_LARGE * abs(terms).sum(axis=1)
        tolerance = np.maximum(tolerance, weights * own)
    if limit.slack:
        total -= limit.slack_weights(case)[o.steps] * o.datasets[limit.slack][:, limit.row]
    starts = np.arange(case.count("steps"))
    if limit.per != "step":
        starts = np.array([window.start for window in windows(case, limit.per)])
    window, sums = np.searchsorted(starts, span, "right") - 1, np.zeros((3, len(starts)))
    sums[:2] = [np.bincount(window, own, len(starts)) for own in (total, tolerance)]
    begun = np.arange(*np.searchsorted(starts, [span.start, span.stop]))
    bounds = limit.bounds(case, o.scenario, o.steps)[starts[begun] - span.start]
    sums[0, begun] -= bounds
    sums[2, begun] = abs(bounds)
    if any(term.quantity == "drawdown" for term in limit.terms):
        spans = windows(case, limit.per)
        sums[0, begun] += [limit.initial_mwh(case, spans[at]) for at in begun]
    return sums


def excess(sums: Floats) -> Floats:
    """Return two rows from whole `window_sums`: how far each passes its bound, and the tolerance.

    Where there is no bound, the excess is 0.
    """
    over, tolerance, size = sums
    return np.where(
        np.isnan(size), 0.0, [over, tolerance.clip(min=TOLERANCE_MW) + _RELATIVE * size]
    )


def missed(case: Case, limit: Limit, over: Floats, where: str) -> Faults:
    """Yield the windows in which a limit's `excess` is beyond its tolerance."""
    amounts = np.where(over[0] <= over[1], 0.0, np.nan_to_num(over[0], nan=np.inf))
    if not (count := int(np.count_nonzero(amounts))):
        yield Excess()
        return
    worst, unit = int(amounts.argmax()), f" {limit.unit}" * (limit.table == "policies")
    when = window_words(case, limit.per, window := windows(case, limit.per)[worst])
    words = f"{limit.title} is missed by {amounts[worst]:.6g}{unit} in {where}{when}"
    yield Excess(words, amounts[worst], window.start, count, f"{limit.per}s")
