"""One year's steps, repeated in every year of a study."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hpc_cep.arrays import Floats
from hpc_cep.case import checks, formula
from hpc_cep.case.case import Case
from hpc_cep.case.schema import MOST_SCENARIO_STEPS
from hpc_cep.case.years import is_dated, years
from hpc_cep.errors import InputError

_NAMED = {
    "steps": ("name", "period"),
    "calendar": ("name", "period"),
    "transitions": ("from_step", "to_step"),
}


def over_years(case: Case, yearly: Mapping[str, Floats], growth: float, source: str) -> Case:
    """The case with a year for every step, its `yearly` profiles by step, and its loads grown."""
    if not case.count("years"):
        if growth:
            raise InputError(f"{source}, key time.load_growth: it needs the table years")
        return case
    if any(len(values) != case.count("years") for values in yearly.values()):
        raise InputError(f"{source}: years that profiles use cannot be removed")
    case = case if is_dated(case) else _repeated(case, source)
    own, tables, yearly = years(case), dict(case.tables), dict(yearly)
    if growth:
        name = "growth"
        while name in case.profiles:
            name += "_"
        yearly[name] = (1 + growth) ** (own.number - own.number[0])
        grown = [
            formula.multiply(c, formula.parse(name)) for c in case.column("loads", "demand_mw")
        ]
        tables["loads"] = tables["loads"].assign(demand_mw=pd.Series(grown, dtype=object))
    by_step = {name: values[None, own.of_step] for name, values in yearly.items()}
    case = replace(case, tables=tables, profiles={**case.profiles, **by_step})
    checks.check(case, source)
    return case


def _repeated(case: Case, source: str) -> Case:
    labels, tables = case.names("years"), dict(case.tables)
    if len(labels) * case.count("steps") * case.count("scenarios") > MOST_SCENARIO_STEPS:
        raise InputError(
            f"{source}: all years and scenarios have over {MOST_SCENARIO_STEPS:,} steps"
        )
    for table, columns in _NAMED.items():
        rows, year = pd.concat([tables[table]] * len(labels)), np.repeat(labels, case.count(table))
        tables[table] = rows = rows.reset_index(drop=True)
        for column in columns:
            dated = [f"{y} {text}".strip() for y, text in zip(year, rows[column], strict=True)]
            rows[column] = pd.Series(dated, dtype=object)
    tables["steps"]["year"] = np.repeat(case.column("years", "year"), case.count("steps"))
    profiles = {
        name: np.tile(values, len(labels)) if values.shape[1] > 1 else values
        for name, values in case.profiles.items()
    }
    return replace(case, tables=tables, profiles=profiles)
