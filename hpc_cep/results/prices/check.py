"""Check a run's duals by arithmetic: that they are feasible, and that the prices follow from them.

No solver is called. Unlike the audit of the plan, this uses the model's matrices.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.block_duals import Plane, entries_of, with_dual
from hpc_cep.decomposition.duals import block_plane, dual_bound
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.prices import stored, tables
from hpc_cep.results.prices.series import price_series
from hpc_cep.results.prices.write import TAX_UNIT, proves
from hpc_cep.results.reading import operation_file, read_csv
from hpc_cep.results.wording import money

_RELATIVE = 1e-9


@dataclass(frozen=True)
class DualCheck:
    """The faults in a run's duals and prices, and the sentence to print if there are none."""

    faults: list[str]
    line: str


class _OtherLayoutError(Exception):
    """The duals were stored for a model with other rows or columns."""


def check_duals(
    folder: Path, model: ExpansionModel, summary: dict[str, Any], plan: Floats
) -> DualCheck:
    """Check the duals of a run whose summary has `prices`, and whose first stage is `plan`."""
    problem, duals, claims = model.problem, stored.read_duals(folder), summary["prices"]
    limits = tables.BlockRowDuals(model)
    try:
        planes, faults = _planes_and_series(folder, model, duals, limits)
    except _OtherLayoutError:
        return DualCheck([], "The prices were not checked: another release's model gave them.")
    point = np.zeros(problem.width)
    point[problem.integer] = duals.integers
    if (abs(point[: len(plan)] - plan) > 1e-6)[problem.integer[: len(plan)]].any():
        faults.append(f"{names.DUALS}: it is for another plan than {names.PLAN}")
    restriction = Restriction.of_integers(problem, point, duals.commitment)
    bound = dual_bound(problem, restriction, planes, duals.master)
    fixed = bool(problem.integer.any() or duals.commitment is not None)
    if not bound.holds:
        faults.append(f"{names.DUALS}: the duals are infeasible by {bound.infeasibility:.2g}")
    claimed = {"prices.dual_bound": claims["dual_bound"]}
    if claims["proves_lower_bound"]:
        claimed["lower_bound"] = summary["lower_bound"] or -np.inf
    for key, value in claimed.items():
        if not proves(problem, bound.value, value):
            faults.append(
                f"{names.SUMMARY}: {key} is {value:.10g}, but the duals prove {bound.value:.10g}"
            )
    rows = [*tables.master_row_duals(model, duals.master), *limits.rows()]
    faults += _shadow_price_faults(folder, tables.shadow_prices(model, rows))
    return DualCheck(faults, _verdict(claims, fixed))


def _planes_and_series(
    folder: Path, model: ExpansionModel, duals: stored.StoredDuals, limits: tables.BlockRowDuals
) -> tuple[list[Plane], list[str]]:
    """Return the plane that each block's dual proves, and the datasets that differ from it.

    The blocks' duals are also added to `limits`.
    """
    problem, planes, faults = model.problem, [], dict[str, str]()
    *signatures, of_master = duals.signatures.tolist()
    if (len(signatures), of_master) != (problem.blocks, stored.master_signature(problem)):
        raise _OtherLayoutError
    with operation_file(folder) as file:
        for block, span in enumerate(model.layout.spans):
            data = problem.subproblem_data(block, NO_ROWS)
            if signatures[block] != stored.block_signature(data.template):
                raise _OtherLayoutError
            data, dual = with_dual(data, entries_of(duals.blocks, block))
            limits.add_block(block, data.template, dual)
            planes.append(block_plane(problem, data, dual, duals.commitment))
            for name, prices in price_series(model, block, data.template, dual).items():
                if not _agree(file[name][span.scenario, span.steps], prices):
                    where = model.layout.describe(block)
                    faults.setdefault(name, f"{name} does not follow from the duals in {where}")
    return planes, list(faults.values())


def _shadow_price_faults(folder: Path, wanted: list[tables.ShadowPrice]) -> Iterator[str]:
    """Yield a message for each row of shadow_prices.csv that the duals do not give."""
    table = read_csv(folder / names.SHADOW_PRICES)
    written = table[~table["unit"].str.endswith(TAX_UNIT)]
    if written["name"].tolist() != [name for name, *_ in wanted]:
        yield f"{names.SHADOW_PRICES}: its rows are not those of the study's policies and limits"
        return
    for said, (name, _, _, price, unit) in zip(written["price"], wanted, strict=True):
        if not _agree(said, price):
            cause = f"'{name}' has {said:.8g}, but the duals give {price:.8g} {unit}"
            yield f"{names.SHADOW_PRICES}: {cause}"


def _agree(written: Any, derived: Any) -> bool:
    return bool(np.allclose(written, derived, _RELATIVE, _RELATIVE, equal_nan=True))


def _verdict(claims: dict[str, Any], fixed: bool) -> str:
    """Return the sentence on what feasible duals have proven."""
    start, bound = (
        "The duals behind the prices are feasible, and prove",
        money(claims["dual_bound"]),
    )
    if fixed:
        return f"{start} {bound} with the integer variables fixed. The lower bound is not checked."
    if claims["proves_lower_bound"]:
        return f"{start} the lower bound."
    return f"{start} {bound}, which is less than the lower bound."
