"""Names in which `*` matches any text."""

import re
from collections.abc import Iterable

import numpy as np

from hpc_cep.arrays import Flags


def matches(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(re.escape(pattern).replace(r"\*", ".*"), name))


def matching(pattern: str, names: Iterable[str]) -> Flags:
    if "*" not in pattern:
        return np.asarray(names, dtype=object) == pattern
    return np.array([matches(pattern, name) for name in names], dtype=bool)
