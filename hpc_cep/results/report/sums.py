"""Sum one rank's share of a run's operation for its report, and join the ranks' sums."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.years import real_hours
from hpc_cep.results import names
from hpc_cep.results.audit.operation import ScenarioOperation
from hpc_cep.results.audit.plan import Plan
from hpc_cep.results.audit.quantities import emission_rates
from hpc_cep.results.audit.shares import Share
from hpc_cep.results.audit.stored import stored_operation
from hpc_cep.results.report.days import DispatchSample, SampledSteps
from hpc_cep.results.report.grid import BRANCHES

NOTHING = 1e-6
_AT_LIMIT = 0.999
_PRICES = {"price": names.PRICES, "long_run_price": names.LONG_RUN_PRICES}
_zeros = partial(defaultdict[str, Any], float)
_blanks = partial(defaultdict[str, Any], partial(float, "nan"))


@dataclass
class OperationSums:
    """Expected sums over the time that some steps stand for, and extremes, all by row."""

    total: dict[str, Any] = field(default_factory=_zeros)
    emitted: dict[str, Any] = field(default_factory=_zeros)
    lowest: dict[str, Any] = field(default_factory=_blanks)
    highest: dict[str, Any] = field(default_factory=_blanks)
    sampled: list[SampledSteps] = field(default_factory=list)

    def add(self, later: "OperationSums") -> None:
        for own, more, join in (
            (self.total, later.total, np.add),
            (self.emitted, later.emitted, np.add),
            (self.lowest, later.lowest, np.fmin),
            (self.highest, later.highest, np.fmax),
        ):
            own |= {key: join(own[key], values) for key, values in more.items()}
        self.sampled += later.sampled


def joined(parts: list[OperationSums]) -> OperationSums:
    """Combine the sums of consecutive ranks."""
    for later in parts[1:]:
        parts[0].add(later)
    return parts[0]


def sum_share(
    folder: Path, plan: Plan, days: DispatchSample, case: Case, share: Share
) -> OperationSums:
    """Sum one rank's steps, and take those that the dispatch chart shows."""
    sums = OperationSums()
    with stored_operation(case, plan, folder) as stored:
        kinds = {key: name for key, name in _PRICES.items() if name in stored.datasets.file}
        for scenario, steps in share.steps(case):
            o = stored.read(scenario, steps)
            prices = {key: o.datasets[name] for key, name in kinds.items()}
            sums.add(_sums(o, prices))
            sums.sampled += days.take(o, prices["price"])
    return sums


def _sums(o: ScenarioOperation, prices: dict[str, Floats]) -> OperationSums:
    case, d = o.case, o.datasets
    weight = case.column("scenarios", "probability")[o.scenario] * real_hours(case)[o.steps]
    sums = {
        "output": d["generators/output_mw"] * case.column("generators", "injection"),
        "lost": d["loads/lost_mw"],
        "taken": d["shift_sites/shift_mw"].clip(min=0),
        "given": d["shift_sites/shift_mw"].clip(max=0),
    } | {f"{table}/open": d[f"{table}/open"] for table in BRANCHES[:2]}
    for key, own in prices.items():
        sums |= {key: np.nan_to_num(own), f"{key}/hours": np.isfinite(own)}
    ranges = prices | ({"voltage": o.voltage_pu()} if is_ac(case) else {})
    for table in BRANCHES:
        ranges[table] = _loading(o, table)
        sums[f"{table}/at_limit"] = ranges[table] >= _AT_LIMIT
    return OperationSums(
        {key: weight @ values for key, values in sums.items()},
        {part: weight @ rates for part, rates in emission_rates(o).items()},
        {key: np.fmin.reduce(values, axis=0) for key, values in ranges.items()},
        {key: np.fmax.reduce(values, axis=0) for key, values in ranges.items()},
    )


def _loading(o: ScenarioOperation, table: str) -> Floats:
    """Return each flow as a share of its limit in that direction, or NaN if it has no limit."""
    d, flow = o.datasets, o.datasets[f"{table}/flow_mw"]
    if table == "links":
        shares = np.where(flow < 0, -o.series(table, "min_flow"), o.series(table, "max_flow"))
        limit = shares * o.plan.capacity(o.case, table)
    else:
        limit = o.branch_limits(table)
    if table != "links" and is_ac(o.case):
        ends = "flow", "delivered"
        flow = np.maximum(*(np.hypot(d[f"{table}/{e}_mw"], d[f"{table}/{e}_mvar"]) for e in ends))
    return abs(flow) / np.where((limit > NOTHING) & np.isfinite(limit), limit, np.nan)
