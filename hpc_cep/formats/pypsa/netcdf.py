"""The reader of PyPSA's netCDF files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hpc_cep import hdf5
from hpc_cep.arrays import Floats
from hpc_cep.case.sizes import require_size
from hpc_cep.errors import InputError
from hpc_cep.formats.pypsa.arrays import ArrayReader
from hpc_cep.formats.pypsa.attributes import INPUTS, WEIGHTINGS, is_input
from hpc_cep.formats.pypsa.netcdf_series import read_series, unpacked
from hpc_cep.formats.pypsa.network import Periods, PypsaComponent, PypsaNetwork
from hpc_cep.formats.readers import Readers

_TIME_UNITS = {"days": "D", "hours": "h", "minutes": "min", "seconds": "s"}


def read_netcdf(path: Path, notes: list[str], readers: Readers | None = None) -> PypsaNetwork:
    try:
        with hdf5.reading(path) as file:
            return _NetcdfReader(file, path, readers).network(notes)
    except (*hdf5.DAMAGE, AttributeError, OverflowError) as error:
        raise InputError(f"{path}: this cannot be read as a PyPSA netCDF-4 file: {error}") from None


class _NetcdfReader:
    """A reader of the file's input variables, each only once its shape is known to fit."""

    def __init__(self, file: Any, path: Path, readers: Readers | None) -> None:
        self._file, self._path, self._arrays = file, path, ArrayReader(path)
        self._unread, self._readers = set(file), readers
        labels = (name for name in ("snapshots_timestep", "snapshots_snapshot") if name in file)
        self._label = next(labels, "snapshots")
        self._steps = file[self._label].size
        self._scenarios = file["scenario"].size if "scenario" in file else 1
        require_size(path, self._scenarios, self._steps, 1)

    def network(self, notes: list[str]) -> PypsaNetwork:
        """Read the whole file as a network, and note the variables that PyPSA does not know."""
        file, path = self._file, self._path
        components = {kind: self._read_component(kind) for kind in INPUTS if f"{kind}_i" in file}
        scenarios = {}
        if "scenario" in file:
            names, weights = self._take("scenario"), self._take("scenario_weight")
            scenarios = dict(zip(map(str, names), weights, strict=True))
        periods = self._read_investment_periods() if "snapshots_period" in file else None
        steps = _step_names(self._take(self._label), file[self._label].attrs.get("units"))
        weightings = {
            name: self._take(f"snapshots_{name}", (self._steps,))
            for name in WEIGHTINGS
            if f"snapshots_{name}" in file
        }
        left = {name for name in self._unread - {"snapshots"} if getattr(file[name], "size", 1)}
        if strange := sorted(name for name in left if not name.startswith("investment_periods")):
            notes.append(f"{path}: PyPSA does not know {', '.join(strange)}, so that is ignored.")
        meta = hdf5.as_text(file.attrs.get("meta", "{}"))
        other = left | set(file.attrs)
        return PypsaNetwork(path, steps, weightings, scenarios, components, other, meta, periods)

    def _read_component(self, kind: str) -> PypsaComponent:
        component = PypsaComponent([str(name) for name in self._take(f"{kind}_i")])
        count, scenarios = len(component.names), self._scenarios
        for name in sorted(n for n in self._unread if n.startswith(f"{kind}_t_")):
            if f"{name}_i" not in self._file:
                continue
            if not is_input(kind, attribute := name[len(kind) + 3 :]):
                component.unread_series.add(attribute)
                self._unread -= {name, f"{name}_i"}
                continue
            rows = self._take(f"{name}_i")
            series = self._take_series(name, len(rows))
            component.series[attribute] = dict(zip(map(str, rows), series, strict=True))
        for name in sorted(n for n in self._unread if n.startswith(f"{kind}_") and "_pw" not in n):
            if kind == "shapes":
                self._unread.discard(name)
                continue
            values = self._take(name, (count,), (scenarios, count))
            component.static[name[len(kind) + 1 :]] = np.atleast_2d(values)
        return component

    def _read_investment_periods(self) -> Periods:
        file = self._file
        listed = self._take("investment_periods").tolist() if "investment_periods" in file else []
        given = {
            name: dict(zip(listed, self._take(f"investment_periods_{name}"), strict=True))
            for name in ("objective", "years")
            if f"investment_periods_{name}" in file
        }
        return Periods.of(self._path, self._take("snapshots_period", (self._steps,)), given)

    def _take(self, name: str, *shapes: tuple[int, ...]) -> NDArray[Any]:
        """Read and unpack a variable that has one of these shapes, or by default one axis."""
        data = self._variable(name, shapes)
        return unpacked(data, self._arrays.read(data))

    def _take_series(self, name: str, count: int) -> list[Floats]:
        """Read a time-varying attribute, as one array of (scenarios or 1, steps) for each row."""
        data = self._variable(name, ((self._steps, count), (self._steps, self._scenarios, count)))
        self._arrays.admit(data)
        return read_series(self._path, data, self._readers)

    def _variable(self, name: str, shapes: tuple[tuple[int, ...], ...]) -> Any:
        self._unread.discard(name)
        data = self._file[name]
        if data.shape not in shapes if shapes else data.ndim != 1:
            raise ValueError(f"{name} has the shape {data.shape}, which does not fit the network")
        return data


def _step_names(values: NDArray[Any], units: Any) -> list[str]:
    """Return the snapshots' names, with offsets such as "hours since 2030" decoded to times."""
    unit, _, start = hdf5.as_text(units or "").partition(" since ")
    if unit in _TIME_UNITS:
        times = pd.Timestamp(start) + pd.to_timedelta(values, unit=_TIME_UNITS[unit])
        if times.tz is None and not (times.hasnans or (times != times.floor("s")).any()):
            return list(times.strftime("%Y-%m-%d %H:%M:%S"))  # the same, and far quicker
        return [str(time) for time in times]
    return [str(value) for value in values]
