"""The areas of a grid, and the ties between them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_cep.arrays import Ints
from hpc_cep.case.case import Case
from hpc_cep.case.choices import choices
from hpc_cep.case.commitment import has_integer_operation, plants
from hpc_cep.case.contingencies import BRANCHES
from hpc_cep.case.limit import Term
from hpc_cep.case.patterns import matching
from hpc_cep.case.reliability_targets import TARGET_UNITS
from hpc_cep.case.sums import all_limits

TIES = *BRANCHES, "links"


def areas(case: Case) -> list[str]:
    """Return the distinct areas of the buses, in order of first appearance."""
    return list(dict.fromkeys(case.column("buses", "area")))


def end_areas(case: Case, table: str) -> np.ndarray:
    """Return the areas of each row's two end buses, or twice that of its one bus, as (rows, 2)."""
    other = case.positions(table, "to_bus") if table in TIES else case.buses_of(table)
    return case.column("buses", "area")[np.c_[case.buses_of(table), other]]


def areas_of(case: Case, terms: list[Term]) -> set[str]:
    """Return the areas of the assets that these terms of a limit count."""
    of_assets = (term for term in terms if term.table != "policies")
    return {area for term in of_assets for area in end_areas(case, term.table)[term.rows].ravel()}


def ties(case: Case, table: str) -> Ints:
    """Return the rows of a table of branches or links whose ends lie in different areas."""
    return np.flatnonzero(np.not_equal(*end_areas(case, table).T))


def border(case: Case) -> Ints:
    """Return the end buses of AC tie lines, whose angles neighbouring areas share under DC flow."""
    ends = [case.end_buses(table)[ties(case, table)] for table in BRANCHES]
    return np.unique(np.concatenate(ends)) if case.settings.flow == "dc" else np.empty(0, int)


def obstacles_to_areas(case: Case) -> Iterator[str]:
    """Yield each reason why the case cannot be decomposed into areas coupled only by tie lines."""

    def spans_areas(table: str, rows: Any) -> bool:
        return len({frozenset(ends) for ends in end_areas(case, table)[rows]}) > 1

    for policy in case.rows("policies"):
        if policy.kind != "co2_price" and policy.zone == "*":
            yield f"the policy '{policy.name}' holds for all areas together"
        elif policy.kind in ("reserve_margin", *TARGET_UNITS):
            yield f"the policy '{policy.name}' counts what the lines of all areas can deliver"
    for table, owners in (("sites", "large_loads"), ("shift_sites", "shiftable_loads")):
        for row, name in enumerate(case.names(owners)):
            if spans_areas(table, case.positions(table, "load") == row):
                yield f"'{name}' has sites in several areas"
    for limit in case.derived(all_limits):
        if len(areas_of(case, limit.terms)) > 1:
            yield f"the {limit.title} is on assets of several areas"
    for name, zone in zip(case.names("reserves"), case.column("reserves", "zone"), strict=True):
        if matching(zone, areas(case)).sum() > 1:
            yield f"the reserve '{name}' is for several areas"
    for label, rows in choices(case).items():
        if spans_areas("circuits", rows):
            yield f"the choice '{label}' is among circuits of several areas"
    if any(spans_areas("generators", modes) for modes in plants(case)):
        yield "a plant has modes in several areas"
    if case.settings.risk_weight:
        yield "CVaR is of all areas' cost together"
    if has_integer_operation(case):
        yield "it takes no integer commitment"
