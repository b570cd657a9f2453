"""A netCDF variable by snapshot, scenario and row, read chunk by chunk as one array for each row.

So no second copy of a large one is ever held, and other processes can decompress some chunks.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from math import ceil
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_cep import hdf5
from hpc_cep.arrays import Floats
from hpc_cep.formats.readers import Readers, stamp

_SLAB_VALUES = 2**18
# Transposing is several times as quick in pieces that fit the processor's cache.
_CACHED_VALUES = 2**17
# Other processes help with variables from the first size on, and read up to the second at a time.
_SHARED_VALUES, _VALUES_AT_ONCE = 2**21, 2**25
_Slab = tuple[slice, slice]
"""The snapshots and the rows of some whole chunks."""


def read_series(path: Path, data: Any, readers: Readers | None) -> list[Floats]:
    """Return an array of (scenarios or 1, steps) for each row of a variable of this file."""
    shape = data.shape[1] if data.ndim > 2 else 1, len(data)
    series: list[Floats] = [np.empty(shape) for _ in range(data.shape[-1])]
    for (steps, rows), values in _read_slabs(path, data, readers) if data.size else ():
        for own, part in zip(series[rows], values, strict=True):
            own[:, steps] = part
    return series


def unpacked(data: Any, values: NDArray[Any]) -> NDArray[Any]:
    """Return a variable's stored `values` as text, or as scaled numbers with NaN for gaps."""
    if h5py.check_string_dtype(data.dtype):
        texts = [hdf5.as_text(text) for text in values.ravel()]
        return np.array(texts, object).reshape(values.shape)
    for fill in np.ravel(data.attrs.get("_FillValue", [])):
        if fill == fill and (gaps := values == fill).any():
            values = np.where(gaps, np.nan, values)
    if "scale_factor" in data.attrs or "add_offset" in data.attrs:
        scale, offset = data.attrs.get("scale_factor", 1.0), data.attrs.get("add_offset", 0.0)
        values = values * scale + offset
    return values


def _read_slabs(path: Path, data: Any, readers: Readers | None) -> Iterator[tuple[_Slab, Floats]]:
    """Yield each slab with its values. What another process cannot read is read here."""
    (length, *_, width), chunks = data.shape, data.chunks or (1, data.shape[-1])
    scenarios = data.size // (length * width)
    wide = min(chunks[-1] * ceil(_SLAB_VALUES / (chunks[0] * scenarios * chunks[-1])), width)
    long = chunks[0] * ceil(_SLAB_VALUES / (chunks[0] * scenarios * wide))
    slabs = [
        (slice(top, min(top + long, length)), slice(left, min(left + wide, width)))
        for left, top in product(range(0, width, wide), range(0, length, long))
    ]
    if readers is None or not data.compression or data.size < _SHARED_VALUES:
        yield from ((slab, _by_row(data, slab)) for slab in slabs)
        return
    at_once = min(readers.count, ceil(_VALUES_AT_ONCE / (long * scenarios * wide)))
    variable = path.absolute(), stamp(path), data.name
    for start in range(0, len(slabs), at_once):
        some = slabs[start : start + at_once]
        found = readers.each(_read_if_seen, [(*variable, slab) for slab in some])[::-1]
        for slab in some:
            yield slab, _by_row(data, slab) if (values := found.pop()) is None else values


def _read_if_seen(path: Path, expected: object, name: str, slab: _Slab) -> Floats | None:
    """Return a slab's values, or None unless this process finds the file with this stamp whole."""
    with suppress(*hdf5.DAMAGE, AttributeError, OverflowError):
        if stamp(path) == expected:
            with hdf5.reading(path) as file:
                return _by_row(file[name], slab)
    return None


def _by_row(data: Any, slab: _Slab) -> Floats:
    """Return a slab's values by row, scenario and snapshot."""
    stored = unpacked(data, data[slab[0], ..., slab[1]])
    stored = stored.reshape(len(stored), -1, stored.shape[-1])
    values, length = np.empty(stored.shape[::-1]), max(_CACHED_VALUES // stored[0].size, 64)
    for start in range(0, len(stored), length):
        values[..., start : start + length] = stored[start : start + length].T
    return values
