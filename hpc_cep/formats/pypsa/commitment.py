"""A committable PyPSA generator's columns."""

from math import inf, isnan, nan
from typing import Any

import numpy as np

from hpc_cep.formats.pypsa.network import Row
from hpc_cep.formats.pypsa.target import Target

_RAMPS = {"up": ("start_ramp", "start_up"), "down": ("stop_ramp", "shut_down")}


def committed(target: Target, row: Row) -> dict[str, Any]:
    """PyPSA counts the modules that are on, and lets the count pass from period to period."""
    target.draft.settings |= {"commitment": "clustered", "pypsa_ramps": True}
    module, extendable = row.fixed("p_nom_mod", 0.0), row.fixed("p_nom_extendable", False)
    if extendable and not module:
        raise row.fault("committable", "an extendable unit needs a p_nom_mod")
    size = row.values("p_nom_max", inf).min() if extendable else row.fixed("p_nom", 0.0)
    modules = size / module if module else 1.0
    up, down = (int(row.fixed(f"min_{way}_time", 0.0)) for way in _RAMPS)
    if down and modules >= 2:
        raise row.fault("min_down_time", "with it, PyPSA would run only one of the modules")
    if not size or modules < 1:
        return {"availability": 0.0, "min_output": 0.0}
    costs = {
        column: target.cell(_recurring(target, row, attribute), f"{row.name}_{attribute}")
        for column, attribute in (("start_cost", "start_up_cost"), ("stop_cost", "shut_down_cost"))
    }
    remembers = max(up, down) > 1 or any(cost != 0 for cost in costs.values())
    return {
        "committable": True, "unit_mw": module, "min_up_steps": up, "min_down_steps": down,
        "across_periods": remembers and target.network.serves(row).sum() > 1,
        **target.series(row, no_load_cost=("stand_by_cost", 0.0)), **costs,
        **_ramps(target, row, 1.0 if extendable else modules),
        **_history(target, row, up, down),
    }  # fmt: skip


def _recurring(target: Target, row: Row, attribute: str) -> Any:
    """PyPSA counts a start once, and we as often as its step recurs."""
    network, cost = target.network, row.values(attribute, 0.0)
    hours = network.weighting("stores")
    times = network.weighting("objective") / np.where(hours > 0, hours, 1.0)
    if network.periods is not None:
        times = times * network.periods.objective[network.periods.of_step]
    if ((cost != 0) & (times == 0)).any():
        raise row.fault(attribute, "it needs objective weightings above 0")
    return cost / np.where(times > 0, times, 1.0)


def _ramps(target: Target, row: Row, modules: float) -> dict[str, Any]:
    """One limit brings the other of its pair, at 1. None holds as a later period begins."""
    periods, ramps = target.network.periods, {}
    free = periods is not None and np.diff(periods.of_step, prepend=0) > 0
    for way, (column, event) in _RAMPS.items():
        running, switching = (row.values(f"ramp_limit_{name}", nan) for name in (way, event))
        blank = (np.isnan(running) & np.isnan(switching)) | free
        for name, share in ((f"ramp_{way}", running), (column, switching)):
            if np.isinf(share).any():
                raise row.fault(f"ramp_limit_{way}", "leave a limit blank rather than infinite")
            share = np.where(blank, nan, np.nan_to_num(share, nan=1.0) * modules)
            ramps[name] = target.cell(share, f"{row.name}_{name}")
    return ramps


def _history(target: Target, row: Row, up: int, down: int) -> dict[str, Any]:
    """One module has been on, unless it has been off. What serves later begins off."""
    on, off = (int(row.fixed(f"{way}_time_before", 1.0 * (way == "up"))) for way in _RAMPS)
    if waits := int(np.argmax(target.network.serves_in_steps(row))):
        if waits < (down - off if off else up - on if on else 0):
            raise row.fault("build_year", "its time before the first snapshot still binds then")
        on = off = 0
    if off or not on:
        return {"initial_steps": -(off or max(down, 1))}
    power = {} if isnan(before := row.fixed("p_init", nan)) else {"initial_mw": before}
    return {"initial_steps": on, "initial_units": 1, **power}
