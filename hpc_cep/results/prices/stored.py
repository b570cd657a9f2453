"""duals.h5: a run's dual solution, by position in the rows and columns of its compiled model."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep import hdf5
from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.block_duals import Entries
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.template import MatrixTemplate
from hpc_cep.errors import RunError
from hpc_cep.results import names

ENTRIES = {"at": "<i4", "value": "<f8"}
"""The datasets that hold the blocks' packed duals end to end, with their types."""


@dataclass(frozen=True)
class StoredDuals:
    """Where each block's dual starts, the master's row duals, and the integer variables' values.

    `signatures` has one number for each block and a last for the master, which say what the
    positions stood for.
    """

    start: Ints
    master: Floats
    integers: Floats
    commitment: Floats | None
    signatures: Ints


def block_signature(template: MatrixTemplate) -> int:
    """Return a checksum of the order of a template's rows and columns."""
    rows = np.array([template.family, template.step, template.member], np.int64)
    order = repr(
        [list(template.families), [(n, list(s)) for n, (_, s) in template.columns.items()]]
    )
    return zlib.crc32(rows.tobytes(), zlib.crc32(order.encode()))


def master_signature(problem: DecomposedProgram) -> int:
    """Return a checksum of the order of the master's variables, and of the pattern of its rows."""
    pattern = np.array(problem.master.matrix.sorted_indices().indices, np.int64)
    return zlib.crc32(pattern.tobytes(), zlib.crc32("\n".join(problem.variables.names()).encode()))


def write_duals(file: Any, duals: StoredDuals) -> None:
    """Write all of duals.h5 but the blocks' own entries."""
    file.attrs["format"] = names.FORMAT
    for name, values in vars(duals).items():
        if values is not None:
            file[name] = values


def read_duals(folder: Path) -> StoredDuals:
    """Read all of duals.h5 but the blocks' own entries."""
    with _opened(folder) as file:
        start, master, integers = (file[name][()] for name in ("start", "master", "integers"))
        lengths = {len(file[name]) for name in ENTRIES}
        if not len(start) or start[0] or (np.diff(start) < 0).any() or lengths != {start[-1]}:
            raise ValueError("the blocks' entries do not lie end to end")
        commitment = file["commitment"][()] if "commitment" in file else None
        return StoredDuals(start, master, integers, commitment, file["signatures"][()])


def read_block_duals(folder: Path, start: Ints, blocks: range) -> Iterator[Entries]:
    """Yield the packed duals of these blocks."""
    with _opened(folder) as file:
        datasets = [file[name] for name in ENTRIES]
        for block in blocks:
            at, values = (own[start[block] : start[block + 1]] for own in datasets)
            if (at < 0).any():
                raise ValueError("an entry has a negative position")
            yield at, values


@contextmanager
def _opened(folder: Path) -> Iterator[Any]:
    """Open duals.h5, and raise RunError if it is missing or damaged."""
    try:
        with hdf5.reading(path := folder / names.DUALS) as file:
            yield file
    except hdf5.DAMAGE as error:
        raise RunError(f"{path}: it cannot be read ({error})") from None
