"""A PyPSA netCDF file."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hpc_cep.case.schema import MOST_VALUES
from hpc_cep.errors import InputError
from hpc_cep.formats import hdf5
from hpc_cep.formats.pypsa.network import COMPONENTS, Component, Network, Periods

_TIME_UNITS = {"days": "D", "hours": "h", "minutes": "min", "seconds": "s"}


def read_netcdf(path: Path) -> Network:
    try:
        with hdf5.reading(path) as file:
            return _network(file, path)
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{path}: this cannot be read as a PyPSA netCDF-4 file: {error}") from None


def _network(file: Any, path: Path) -> Network:
    unread = set(file)

    def take(name: str) -> NDArray[Any]:
        unread.discard(name)
        data = file[name]
        if data.size > MOST_VALUES:
            raise InputError(f"{path}: {name} holds more than the limit of {MOST_VALUES:,} values")
        return data.asstr()[()] if h5py.check_string_dtype(data.dtype) else data[()]

    components = {}
    for kind in (kind for kind in COMPONENTS if f"{kind}_i" in file):
        component = components[kind] = Component([str(name) for name in take(f"{kind}_i")])
        for name in sorted(n for n in unread if n.startswith(f"{kind}_t_") and f"{n}_i" in file):
            rows, values = take(f"{name}_i"), take(name)
            values = values.reshape(len(values), -1, len(rows)).transpose(2, 1, 0)
            component.series[name[len(kind) + 3 :]] = dict(zip(map(str, rows), values, strict=True))
        for name in sorted(n for n in unread if n.startswith(f"{kind}_") and "_pw" not in n):
            component.static[name[len(kind) + 1 :]] = np.atleast_2d(take(name))
    scenarios = {}
    if "scenario" in file:
        scenarios = dict(zip(map(str, take("scenario")), take("scenario_weight"), strict=True))
    periods = None
    if "snapshots_period" in file:
        listed = take("investment_periods").tolist() if "investment_periods" in file else []
        given = {
            name: dict(zip(listed, take(f"investment_periods_{name}"), strict=True))
            for name in ("objective", "years")
            if f"investment_periods_{name}" in file
        }
        periods = Periods.of(path, take("snapshots_period"), given)
    labels = (name for name in ("snapshots_timestep", "snapshots_snapshot") if name in file)
    label = next(labels, "snapshots")
    steps = _step_names(take(label), file[label].attrs.get("units"))
    weightings = {n[10:]: take(n) for n in sorted(unread) if n.startswith("snapshots_")}
    other = {name for name in unread - {"snapshots"} if file[name].size} | set(file.attrs)
    meta = file.attrs.get("meta", "{}")
    meta = meta.decode() if isinstance(meta, bytes) else str(meta)
    return Network(path, steps, weightings, scenarios, components, other, meta, periods)


def _step_names(values: NDArray[Any], units: Any) -> list[str]:
    unit, _, start = (units.decode() if isinstance(units, bytes) else units or "").partition(
        " since "
    )
    if unit in _TIME_UNITS:
        times = pd.Timestamp(start) + pd.to_timedelta(values, unit=_TIME_UNITS[unit])
        return [str(time) for time in times]
    return [str(value) for value in values]
