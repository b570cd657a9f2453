"""Check unit commitment (minimum times, ramps and plants' modes), and recompute its costs."""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case import commitment
from hpc_cep.case.chains import chains
from hpc_cep.case.commitment import RAMPS, committed, unit_size
from hpc_cep.case.years import RETIREMENT, all_serving, cost_hours, years
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.operation import ScenarioOperation

TABLE = "generators"
_SCHEDULE = "units_on", "output_mw", "starts", "stops"


@dataclass(frozen=True)
class UnitGroup:
    """The commitment and output, by step, of some or all `units` of the generator in `row`.

    `known` is how many of them are in the initial on/off state that `initial_steps` gives, and
    `share` is their part of the generator's `initial_mw`.
    """

    row: int
    name: str
    units: Floats
    known: Floats
    share: Floats
    on: Floats
    output: Floats
    starts: Floats | None = None
    stops: Floats | None = None


def commitment_faults(o: ScenarioOperation) -> Faults:
    """Yield the violations of unit commitment: counts, minimum times, ramps and plant modes."""
    case, d = o.case, o.datasets
    if not len(committed(case)):
        return
    every, names = np.ones(d["generators/units_on"].shape), case.names(TABLE)
    sized, there = commitment.is_sized_by_plan(case), case.derived(all_serving)[TABLE][o.plan.year]
    units = np.where(sized, there, o.plan.capacity(case, TABLE) / unit_size(case))
    units = units * o.in_service(TABLE)
    yield from o.outside("generators/units_on", 0, units * case.column(TABLE, "committable"))
    yield from _plant_mode_faults(o, units)
    if case.count("transitions"):
        return
    for dataset in ("generators/starts", "generators/stops", "mode_changes/count"):
        yield from o.outside(dataset, 0, np.inf)
    known = units_with_initial_state(o)
    columns = (units, known, every * (known > 0), *(d[f"{TABLE}/{n}"] for n in _SCHEDULE))
    groups = [UnitGroup(g, names[g], *(c[:, g] for c in columns)) for g in committed(case).tolist()]
    yield from _single_unit_faults(o)
    own = case.derived(commitment.individual_units)
    for k, (g, number) in enumerate(zip(own.generator, own.number, strict=True)):
        among = 1.0 * (number < known[:, g].round())
        unit = UnitGroup(
            row=g,
            name=f"{names[g]}/{number + 1}",
            units=every[:, g],
            known=among,
            share=among / known[:, g].clip(min=1),
            on=d["units/on"][:, k],
            output=d["units/output_mw"][:, k],
        )
        groups.append(unit)
    yield from group_faults(o, groups)


def units_with_initial_state(o: ScenarioOperation) -> Floats:
    """Return, by step and generator, how many units are in the state that `initial_steps` gives."""
    case = o.case
    existing = commitment.existing_units(case) - o.plan.built[RETIREMENT] / unit_size(case)
    stands, given = o.plan.standing(case, TABLE), case.column(TABLE, "initial_units")
    return np.where(np.isnan(given), existing * stands, given * (stands > 0)) * o.in_service(TABLE)


def group_faults(o: ScenarioOperation, groups: list[UnitGroup]) -> Faults:
    """Yield these groups' violations of start and stop logic, minimum times and ramps."""
    linked: dict[int, list[slice]] = {}
    for row, steps in chains(o.case, TABLE):
        linked.setdefault(row, []).append(steps)
    series = {column: o.series(TABLE, column) for pair in RAMPS.values() for column in pair}
    for group in groups:
        yield from _faults_of_group(o, group, linked[group.row], series)


def commitment_costs(o: ScenarioOperation) -> Floats:
    """Return each step's start, stop, mode-change and no-load costs, weighted for the objective."""
    case, d, dates = o.case, o.datasets, o.case.derived(years)
    if not len(committed(case)):
        return np.zeros(len(o.span))
    if case.count("transitions") and len(o.span) < case.count("steps"):
        return commitment_costs(o.over())[o.steps]
    on = d["generators/units_on"]
    up, down = o.series(TABLE, "start_cost"), o.series(TABLE, "stop_cost")
    each = (d["generators/starts"] * up + d["generators/stops"] * down).sum(axis=1)
    each += d["mode_changes/count"] @ case.column("mode_changes", "cost")
    yearly = each * commitment.recurrence(case)[o.steps]
    start, stop = (case.positions("transitions", end) for end in ("from_step", "to_step"))
    rise = on[stop] - on[start]
    switched = (rise.clip(min=0) * up[stop] - rise.clip(max=0) * down[stop]).sum(axis=1)
    np.add.at(yearly, stop, switched * case.column("transitions", "count"))
    idling = (on * o.series(TABLE, "no_load_cost")).sum(axis=1)
    return yearly * dates.weight[o.year] + idling * case.derived(cost_hours)[o.steps]


def _faults_of_group(
    o: ScenarioOperation, group: UnitGroup, linked: list[slice], series: dict[str, Floats]
) -> Faults:
    """Yield a group's violations of start and stop logic, minimum up and down times and ramps.

    `linked` are the runs of steps through which its commitment carries on.
    """
    case, g = o.case, group.row
    since, initial_mw = (case.column(TABLE, f"initial_{c}")[g] for c in ("steps", "mw"))
    on_before, output_before = np.roll(group.on, 1), np.roll(group.output, 1)
    output_before[[period.start for period in case.periods()]] = np.nan
    for steps in linked:
        first, last = steps.start, steps.stop - 1
        on_before[first] = group.on[last] if np.isnan(since) else group.known[first] * (since > 0)
        given = initial_mw * group.share[first] if since > 0 else 0.0
        output_before[first] = group.output[last] if np.isnan(since) else given
    rise = group.on - on_before
    starts = rise.clip(min=0) if group.starts is None else group.starts
    stops = (-rise).clip(min=0) if group.stops is None else group.stops

    def held_by(switches: Floats, column: str, age: float) -> Floats:
        """Count by step the units held in their state by the minimum time in `column`.

        They switched within the steps, or `age` steps before the first.
        """
        length, held = max(int(case.column(TABLE, column)[g]), 1), np.zeros(len(switches))
        for steps in linked:
            own = switches[steps]
            before: Floats = np.zeros(length - 1)
            if np.isnan(since):
                before = own[np.arange(1 - length, 0) % len(own)]
            elif 0 < age < length:
                before[-int(age)] = group.known[steps.start]
            held[steps] = np.convolve(np.r_[before, own], np.ones(length), "valid")
        return held

    held_on = held_by(starts, "min_up_steps", since)
    held_off = held_by(stops, "min_down_steps", -since)
    excess = {
        "starts and stops disagree with units_on": abs(rise - starts + stops),
        "a minimum up time is broken": held_on - group.on,
        "a minimum down time is broken": held_off + group.on - group.units,
    }
    widest = max(case.extremes(TABLE, "availability")[1][g], 1)
    widest -= min(case.extremes(TABLE, "min_output")[0][g], 0)
    size = o.unit_mw()[..., g]
    as_in_pypsa = case.settings.pypsa_ramps and not case.derived(commitment.is_sized_by_plan)[g]
    for way, sign, own, other in (("up", 1, starts, stops), ("down", -1, stops, starts)):
        shares = np.array([series[column][:, g] for column in RAMPS[way]])
        running, switching = np.nan_to_num(shares, nan=widest) * size
        most = running * (group.on - starts) + switching * own
        most -= as_in_pypsa * (switching - running) * other
        over = np.nan_to_num(sign * (group.output - output_before) - most)
        excess[f"a unit's ramp {way} is exceeded"] = over * ~np.isnan(shares).all(axis=0)
    for what, amounts in excess.items():
        yield from o.beyond(what, [group.name], amounts[:, None])


def _single_unit_faults(o: ScenarioOperation) -> Faults:
    """Yield the units modelled one by one that break their limits or miss their row's totals."""
    case, d, rows = o.case, o.datasets, o.case.derived(commitment.individual_units).generator
    names, on = np.array(case.names(TABLE), object), d["units/on"]
    yield from o.outside("units/on", 0, 1, names[rows])
    least, most = (
        (o.series(TABLE, column) * unit_size(case))[:, rows] * on
        for column in ("min_output", "availability")
    )
    yield from o.outside("units/output_mw", least, most, names[rows])
    split = np.unique(rows)
    for part, total in (("on", "units_on"), ("output_mw", "output_mw")):
        error = d[f"units/{part}"] @ (rows[:, None] == split) - d[f"{TABLE}/{total}"][:, split]
        yield from o.beyond(f"the units do not add up to {total}", names[split], abs(error))


def _plant_mode_faults(o: ScenarioOperation, units: Floats) -> Faults:
    """Yield the plants whose modes are built unequally, run at once or make a forbidden change."""
    case, d = o.case, o.datasets
    (leaves, enters), changed = commitment.mode_ends(case), d["mode_changes/count"]
    for modes in commitment.plants(case):
        name, own = [case.column(TABLE, "plant")[modes[0]]], units[:, modes]
        yield from o.beyond("the modes are not built alike", name, np.ptp(own, axis=1)[:, None])
        resting = changed @ (np.isin(leaves, modes) & (enters == commitment.OFF))
        over = d["generators/units_on"][:, modes].sum(axis=1) + resting - own[:, 0]
        yield from o.beyond("a plant is in several modes", name, over[:, None])
        for ends, dataset in ((enters, "starts"), (leaves, "stops")):
            if np.isin(modes, [leaves, enters]).any():
                error = changed @ (ends[:, None] == modes) - d[f"{TABLE}/{dataset}"][:, modes]
                worst = abs(error).max(1)[:, None]
                yield from o.beyond("a change of mode is not allowed", name, worst)
