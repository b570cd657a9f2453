"""The arrays of a binary file, whose sizes are checked before any of them is read."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
from h5py import h5s
from numpy.typing import NDArray

from hpc_cep.case.sizes import MOST_ROWS, MOST_VALUES, require_within
from hpc_cep.errors import InputError

log = logging.getLogger(__name__)


class ArrayReader:
    """A reader that limits the total size, as a small HDF5 file may declare huge empty arrays."""

    def __init__(self, path: Path) -> None:
        self._path, self._values = path, 0

    def read(self, dataset: Any) -> NDArray[Any]:
        """Return an h5py dataset's values, or refuse it if too much would then have been read."""
        self.admit(dataset)
        return _as_stored(dataset) if dataset.dtype.names else dataset[()]

    def admit(self, dataset: Any) -> None:
        """Count a dataset as read, or refuse it if that would be too much."""
        name, width = dataset.name.lstrip("/"), max(dataset.dtype.itemsize // 8, 1)
        require_within(self._path, f"rows in {name}", max(dataset.shape, default=0), MOST_ROWS)
        self._values += dataset.size * width
        require_within(self._path, f"values up to {name}", self._values, MOST_VALUES)
        if 8 * self._values > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2:
            raise InputError(
                f"{self._path}: its {self._values:,} values up to {name} need more memory than "
                "this machine can spare"
            )
        log.debug("Reading %s, %s.", self._path, name)


def _as_stored(dataset: Any) -> NDArray[Any]:
    """Read a table's bytes with no conversion, since HDF5 may have none for PyTables' booleans."""
    stored = dataset.id.get_type()
    if dataset.dtype.hasobject or stored.get_size() != dataset.dtype.itemsize:
        return dataset[()]
    rows = np.empty(dataset.shape, dataset.dtype)
    dataset.id.read(h5s.ALL, h5s.ALL, rows, mtype=stored)
    return rows
