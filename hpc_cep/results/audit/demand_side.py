"""Check demand-side measures: deferral, demand response, efficiency and local generation."""

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.commitment import has_call_limit
from hpc_cep.case.years import years
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.operation import TOLERANCE_MW, ScenarioOperation

_DEFERRED, _RECOVERED = "deferrable_loads/deferred_mw", "deferrable_loads/recovered_mw"
_REDUCED = "demand_side/reduced_mw"


def deferral_faults(o: ScenarioOperation) -> Faults:
    """Yield the cases of demand deferred beyond its limits, or served too early or too late."""
    case, table = o.case, "deferrable_loads"
    if not (names := case.names(table)):
        return
    deferred, recovered = o.datasets[_DEFERRED], o.datasets[_RECOVERED]
    most = o.plan.capacity(case, table) * o.series(table, "availability")
    yield from o.outside(_DEFERRED, 0, most)
    yield from o.outside(_RECOVERED, 0, np.inf)
    over = _taken_beyond_demand(o, _DEFERRED)
    yield from o.beyond("deferred and lost load exceed demand", case.names("loads"), over)

    early, late = np.zeros((2, *deferred.shape))
    for period in case.periods():
        hours = case.column("steps", "hours")[period]
        ends = np.cumsum(hours)
        put_off = np.cumsum(hours[:, None] * deferred[period], axis=0)
        served = np.cumsum(hours[:, None] * recovered[period], axis=0)
        early[period] = served - put_off
        for row, delay in enumerate(case.column(table, "max_delay_hours")):
            # These steps began too long before the next one to be served in it.
            due = np.searchsorted(ends - hours + delay + 1e-6, ends)
            due[-1] = len(ends)
            late[period, row] = np.r_[0, put_off[:, row]][due] - served[:, row]
    yield from o.beyond("demand is served before it is deferred", names, early)
    yield from o.beyond("deferred demand is overdue", names, late)


def demand_side_faults(o: ScenarioOperation) -> Faults:
    """Yield the reductions of demand that break their limits, their load or their max_hours."""
    case, table = o.case, "demand_side"
    if not case.count(table):
        return
    reduced = o.datasets[_REDUCED]
    most = o.plan.capacity(case, table) * o.series(table, "availability")
    least = most * (case.column(table, "kind") == "efficiency")
    yield from o.outside(_REDUCED, least, most)
    over = _taken_beyond_demand(o, _REDUCED, _DEFERRED)
    yield from o.beyond("more is taken off a load than it has", case.names("loads"), over)

    used = reduced > TOLERANCE_MW
    relaxed = case.settings.commitment == "relaxed"
    called = used * reduced / most.clip(min=TOLERANCE_MW) if relaxed else used
    hours, own = case.column("steps", "policy_hours"), case.derived(years)
    for year, steps in enumerate(own.steps):
        total = hours[steps] @ called[steps]
        over = total - case.column(table, "max_hours") > 1e-5 * (1 + hours[steps].sum())
        for row in np.flatnonzero(over & has_call_limit(case)):
            name, scenario = case.names(table)[row], case.names("scenarios")[o.scenario]
            when = f"{own.within(year)} in scenario '{scenario}'"
            yield f"'{name}' is called for {total[row]:.6g} hours{when}, above its max_hours"


def _taken_beyond_demand(o: ScenarioOperation, *datasets: str) -> Floats:
    """Return the MW by which lost load and these datasets exceed each load's demand, by step."""
    taken = o.datasets["loads/lost_mw"].copy()
    for dataset in datasets:
        np.add.at(taken.T, o.case.positions(dataset.split("/")[0], "load"), o.datasets[dataset].T)
    return taken - o.series("loads", "demand_mw").clip(min=0)
