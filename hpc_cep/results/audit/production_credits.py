"""Check the operation of each group of vintages, and recompute the production tax credits."""

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.commitment import unit_size
from hpc_cep.case.production_credits import VINTAGES, group_names, vintage_groups
from hpc_cep.case.years import years
from hpc_cep.results.audit.commitment import UnitGroup, group_faults, units_with_initial_state
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.operation import ScenarioOperation, beyond_mean, beyond_ramps

TABLE = "generators"
OUTPUT, UNITS_ON = f"{VINTAGES}/output_mw", f"{VINTAGES}/units_on"


def production_credits(o: ScenarioOperation) -> Floats:
    """Return what all the generators earn in each step, in $/h."""
    groups, at = o.case.derived(vintage_groups), (o.scenario, o.year)
    undivided = o.datasets["generators/output_mw"] * groups.undivided_credit[at]
    return undivided.sum(axis=1) + (o.datasets[OUTPUT] * groups.credit[at]).sum(axis=1)


def vintage_faults(o: ScenarioOperation) -> Faults:
    """Yield the groups of vintages that break their generator's limits, or miss its totals."""
    case, d, owner = o.case, o.datasets, o.case.derived(vintage_groups).generator
    if not len(owner):
        return
    names, switched = group_names(case), case.column(TABLE, "committable")[owner]
    size = _capacity_mw(o)
    running = np.where(switched, d[UNITS_ON] * unit_size(case)[owner], size)
    least, most = (running * o.series(TABLE, c)[:, owner] for c in ("min_output", "availability"))
    yield from o.outside(OUTPUT, least, most, names)
    over = beyond_ramps(o, TABLE, d[OUTPUT], size, owner)
    yield from o.beyond("a ramp limit is exceeded", names, over)
    yield from o.beyond(
        "max_mean_output is exceeded", names, beyond_mean(o, d[OUTPUT], size, owner)
    )
    divided = np.unique(owner)
    member, rows = owner[:, None] == divided, np.array(case.names(TABLE), object)[divided]
    for total in ("output_mw", "units_on", "starts", "stops"):
        error = d[f"{VINTAGES}/{total}"] @ member - d[f"{TABLE}/{total}"][:, divided]
        yield from o.beyond(f"the vintages do not add up to {total}", rows, abs(error))
    for way, room in (("up", most - d[OUTPUT]), ("down", d[OUTPUT] - least)):
        able = np.minimum(running * case.column(TABLE, "reserve_share")[owner], room.clip(min=0))
        over = d[f"{TABLE}/reserve_{way}_mw"][:, divided] - able @ member
        yield from o.beyond("the vintages fall short of their reserve", rows, over)
    yield from _commitment_faults(o, (size / unit_size(case)[owner]) * switched, names)


def _capacity_mw(o: ScenarioOperation) -> Floats:
    """Return each group's capacity by step. The first has what the later ones do not."""
    groups, of_step = o.case.derived(vintage_groups), o.case.derived(years).of_step
    belongs = groups.of_vintage[o.scenario] == groups.number[:, None]
    added = (belongs * o.plan.enters["generator"][groups.generator]).sum(axis=2)[of_step]
    existing = o.plan.capacity(o.case, TABLE) - o.plan.built["generator"]
    return added + existing[..., groups.generator] * (groups.number == 0)


def _commitment_faults(o: ScenarioOperation, units: Floats, names: list[str]) -> Faults:
    """Yield the violations of commitment by groups that have these `units`, by step."""
    case, d, groups = o.case, o.datasets, o.case.derived(vintage_groups)
    units = units * o.in_service(TABLE)[:, groups.generator]
    yield from o.outside(UNITS_ON, 0, units, names)
    switched = np.flatnonzero(case.column(TABLE, "committable")[groups.generator])
    if case.count("transitions") or not len(switched):
        return
    for dataset in (f"{VINTAGES}/starts", f"{VINTAGES}/stops"):
        yield from o.outside(dataset, 0, np.inf, names)
    known = units_with_initial_state(o)[:, groups.generator] * (groups.number == 0)
    schedule = (d[f"{VINTAGES}/{name}"] for name in ("units_on", "output_mw", "starts", "stops"))
    columns = units, known, 1.0 * (known > 0), *schedule
    clusters = [
        UnitGroup(int(groups.generator[k]), names[k], *(own[:, k] for own in columns))
        for k in switched.tolist()
    ]
    yield from group_faults(o, clusters)
