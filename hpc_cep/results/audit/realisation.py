"""Check a robust plan's worst case against the uncertainty set, and enumerate its outages."""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np

from hpc_cep import hdf5
from hpc_cep.arrays import Flags
from hpc_cep.case.case import Case
from hpc_cep.case.uncertainty import Trajectory, budget_starts, outages, uncertain_parameters
from hpc_cep.errors import RunError
from hpc_cep.results import names
from hpc_cep.results.audit.faults import Faults
from hpc_cep.results.audit.operation import ScenarioOperation
from hpc_cep.results.audit.plan import Plan


def read_realisation(case: Case, path: Path) -> Trajectory:
    """Read the worst-case realisation (deviations and outages) from an operation.h5."""
    nominal = Trajectory.nominal(case)
    try:
        with hdf5.reading(path) as file:
            moved, failed = file[names.MOVED][()], file[names.FAILED][()].astype(int)
        return Trajectory(moved.reshape(nominal.moved.shape), failed.reshape(nominal.failed.shape))
    except (OSError, KeyError, ValueError) as error:
        raise RunError(f"{path}: its worst case cannot be read ({error})") from None


def uncertainty_set_faults(o: ScenarioOperation) -> Faults:
    """Yield the ways in which the worst-case realisation lies outside the uncertainty set."""
    if (trajectory := o.trajectory) is None or o.scenario:  # all scenarios have the same
        return
    case, own, moved = o.case, o.case.derived(outages), abs(trajectory.moved)
    sets, moving = case.names("uncertainty_sets"), case.derived(uncertain_parameters)
    used = (moved * moving.leads) @ (moving.set[:, None] == np.arange(len(sets)))
    apart = abs(trajectory.moved - trajectory.moved[:, moving.leader]).max(1, initial=0)[:, None]
    yield from o.beyond("assets that move together do not", ["any"], apart)
    shared = np.zeros(used.shape)
    np.add.at(shared, (case.derived(budget_starts), np.arange(len(sets))), used)
    over = shared - case.series("uncertainty_sets", "budget", 0)
    yield from o.beyond("the worst case exceeds a budget", sets, over)
    yield from o.beyond("a deviation goes too far", ["any"], moved.max(1, initial=0)[:, None] - 1)
    out, unit = trajectory.failed > 0, own.table == "generators"
    counts = np.c_[out.sum(axis=1), out[:, unit].sum(axis=1), out[:, ~unit].sum(axis=1)]
    over = counts - np.array([own.total, own.generators, own.branches])
    yield from o.beyond("the outages are too many", ["all", "generators", "branches"], over)


def outage_combinations(case: Case, plan: Plan) -> Iterator[tuple[int, ...]]:
    """Yield each set of assets that the outage budgets let fail at once, the empty set first."""
    own, there = case.derived(outages), _exists_in_plan(case, plan)
    unit = (own.table == "generators").tolist()
    for count in range(own.total + 1):
        for out in combinations(np.flatnonzero(there).tolist(), count):
            units = sum(unit[asset] for asset in out)
            if units <= own.generators and count - units <= own.branches:
                yield out


def correction_faults(before: ScenarioOperation, after: ScenarioOperation) -> Faults:
    """Yield the N-1-1 corrections that exceed a ramp limit or restore load that was shed."""
    case, size = after.case, after.plan.capacity(after.case, "generators")
    rise = after.datasets["generators/output_mw"] - before.datasets["generators/output_mw"]
    own = after.series("generators", "corrective_ramp")
    up, down = (
        size * np.where(np.isnan(own), after.series("generators", column), own)
        for column in ("ramp_up", "ramp_down")
    )
    excess = np.fmax(np.fmax(rise - up, -rise - down), 0) * after.in_service("generators")
    yield from after.beyond("the correction is too fast", case.names("generators"), excess)
    restored = before.datasets["loads/lost_mw"] - after.datasets["loads/lost_mw"]
    yield from after.beyond("shed load is restored", case.names("loads"), restored)


def _exists_in_plan(case: Case, plan: Plan) -> Flags:
    """Return, for each asset that may fail, whether it exists under the plan in any scenario."""
    own = case.derived(outages)
    plans = [plan.in_scenario(scenario) for scenario in range(case.count("scenarios"))]
    circuits = np.any([each.has_circuit for each in plans], axis=0)
    units = np.any([each.capacity(case, "generators") > 0 for each in plans], axis=0)
    there = np.ones(len(own.row), bool)
    there[own.table == "circuits"] = circuits[own.rows("circuits")]
    there[own.table == "generators"] = units[own.rows("generators")]
    return there
