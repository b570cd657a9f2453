"""Check the energy levels of storage and stores, within each period and along the calendar."""

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.chains import chains
from hpc_cep.case.years import all_serving, years
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.operation import TOLERANCE_MW, ScenarioOperation


def max_storage_mwh(o: ScenarioOperation) -> Floats:
    """Return the highest level that each storage unit may reach, by step."""
    return o.plan.storage_mwh(o.case) * o.series("storage", "max_level")


def level_faults(o: ScenarioOperation) -> Faults:
    """Yield the violations of the energy balances and level limits of storage and stores."""
    case, d = o.case, o.datasets
    filling = d["storage/charge_mw"] * o.series("storage", "charge_efficiency")
    filling -= d["storage/discharge_mw"] / o.series("storage", "discharge_efficiency")
    filling += o.series("storage", "inflow_mw") - d["storage/spill_mw"]
    yield from _table_faults(o, "storage", filling, 0 * filling, max_storage_mwh(o))
    size = o.plan.capacity(case, "stores")
    least, most = (size * o.series("stores", column) for column in ("min_level", "max_level"))
    yield from _table_faults(o, "stores", -d["stores/output_mw"], least, most)


def _table_faults(
    o: ScenarioOperation, table: str, filling: Floats, least: Floats, most: Floats
) -> Faults:
    """Yield one table's violated energy balances and level limits. `filling` is net MW stored."""
    case, level = o.case, o.datasets[f"{table}/level_mwh"]
    hours = case.column("steps", "hours")[:, None]
    kept = (1 - o.series(table, "standing_loss")) ** hours
    cyclic, initial = case.column(table, "cyclic"), case.column(table, "initial_mwh")
    error = level - hours * filling - kept * np.roll(level, 1, axis=0)
    initial = initial * case.derived(all_serving)[table][case.derived(years).of_step]
    for row, steps in chains(case, table):
        first = steps.start, row
        carried = kept[first] * level[steps.stop - 1, row] if cyclic[row] else initial[first]
        opening_error = level[first] - hours[steps.start, 0] * filling[first] - carried
        error[first] = 0 if case.count("calendar") else opening_error
    yield from o.outside(f"{table}/level_mwh", least, most)
    yield from o.beyond(f"the {table} balance is out", case.names(table), abs(error))
    if case.count("calendar"):
        yield from _calendar_faults(o, table, hours * filling, kept, least, most)


def _calendar_faults(
    o: ScenarioOperation, table: str, gained: Floats, kept: Floats, least: Floats, most: Floats
) -> Faults:
    """Yield level violations, running each date from its own level with its period's charging."""
    case, real = o.case, o.datasets[f"{table}/calendar_mwh"]
    periods, excess = list(case.periods()), np.zeros(gained.shape)
    for date, number in enumerate(case.calendar()):
        level = real[date]
        for step in range(periods[number].start, periods[number].stop):
            level = kept[step] * level + gained[step]
            excess[step] = np.max([excess[step], least[step] - level, level - most[step]], axis=0)
        excess[step] = np.maximum(excess[step], abs(level - real[date + 1]))
    yield from o.beyond("a level along the calendar is out", case.names(table), excess)
    start = np.where(case.column(table, "cyclic"), real[-1], case.column(table, "initial_mwh"))
    year = case.derived(years).of_step[[periods[number].start for number in case.calendar()]]
    drift = abs(real[1 + np.flatnonzero(np.diff(year))] - start) * case.column(table, "cyclic")
    for row in np.flatnonzero(~(abs(real[0] - start) + drift.sum(axis=0) <= TOLERANCE_MW)):
        yield f"'{case.names(table)[row]}' does not begin the calendar at the level it must"
