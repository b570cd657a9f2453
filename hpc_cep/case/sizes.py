"""Limits on size. They lie far above real use, so that a wrong file does not fill the memory."""

from hpc_cep.errors import InputError

MOST_TEXT_BYTES = 2 * 10**9
MOST_VALUES = 10**9
"""The most values in the arrays that are read from one binary file."""
MOST_ROWS = 5 * 10**6
MOST_YEARS = 200
MOST_SCENARIO_STEPS = 10**8
MOST_CELLS = 10**12
"""The most scenarios times steps times assets."""


def require_within(source: object, what: str, count: int, most: int) -> None:
    """Refuse a size beyond its limit. Call this before anything of that size is allocated."""
    if count > most:
        raise InputError(f"{source}: it has {count:,} {what}, and the limit is {most:,}")


def require_size(source: object, scenarios: int, steps: int, assets: int) -> None:
    """Refuse a study whose steps, scenarios or cells are beyond their limits."""
    require_within(source, "steps", steps, MOST_ROWS)
    require_within(source, "scenarios times steps", scenarios * steps, MOST_SCENARIO_STEPS)
    cells = scenarios * steps * assets
    require_within(source, "scenarios times steps times assets", cells, MOST_CELLS)
