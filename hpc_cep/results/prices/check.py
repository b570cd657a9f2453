"""Check a run's duals by arithmetic: that they are feasible, and that the prices follow from them.

No solver is called. Unlike the audit of the plan, this uses the model's matrices.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.decomposition.block_duals import with_dual
from hpc_cep.decomposition.duals import Planes, block_plane, dual_bound
from hpc_cep.decomposition.restriction import Restriction
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results import names
from hpc_cep.results.audit.shares import Readers, Share, useful_ranks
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


@dataclass(frozen=True)
class _CheckedBlocks:
    """What some blocks' duals prove, and by dataset, the first place that differs from them."""

    planes: Planes
    limits: tables.LimitDuals
    faults: dict[str, str]


def check_duals(
    folder: Path, model: ExpansionModel, summary: dict[str, Any], plan: Floats, readers: Readers
) -> DualCheck:
    """Check the duals of a run whose summary has `prices`, and whose first stage is `plan`."""
    problem, duals, claims = model.problem, stored.read_duals(folder), summary["prices"]
    *signatures, of_master = duals.signatures.tolist()
    found, ranks = None, min(useful_ranks(model.case), problem.blocks)
    if (len(signatures), of_master) == (problem.blocks, stored.master_signature(problem)):
        work = partial(_check_share, folder.absolute(), model, duals)
        found = readers.share(model.case, ranks, work, _joined)
    if found is None:
        return DualCheck([], "The prices were not checked: another release's model gave them.")
    planes, faults = found.planes, list(found.faults.values())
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
    rows = [*tables.master_row_duals(model, duals.master), *tables.limit_rows(found.limits)]
    faults += _shadow_price_faults(folder, tables.shadow_prices(model, rows))
    return DualCheck(faults, _verdict(claims, fixed))


def _check_share(
    folder: Path, model: ExpansionModel, duals: stored.StoredDuals, _: Case, share: Share
) -> _CheckedBlocks | None:
    """Check one rank's blocks, or return None if their duals are of other rows or columns."""
    problem, planes, faults, limits = model.problem, {}, dict[str, str](), tables.LimitDuals()
    blocks = share.among(problem.blocks)
    every = stored.read_block_duals(folder, duals.start, blocks)
    with operation_file(folder) as file:
        dataset = cache(file.__getitem__)
        for block, entries in zip(blocks, every, strict=True):
            data, span = problem.subproblem_data(block, NO_ROWS), model.layout.spans[block]
            if duals.signatures[block] != stored.block_signature(data.template):
                return None
            data, dual = with_dual(data, entries)
            tables.add_limit_duals(limits, model, block, data.template, dual)
            planes[block] = block_plane(problem, data, dual, duals.commitment)
            for name, prices in price_series(model, block, data.template, dual).items():
                if not _agree(dataset(name)[span.scenario, span.steps], prices):
                    where = model.layout.describe(block)
                    faults.setdefault(name, f"{name} does not follow from the duals in {where}")
    return _CheckedBlocks(Planes.of(planes), limits, faults)


def _joined(parts: list[_CheckedBlocks | None]) -> _CheckedBlocks | None:
    found, limits, faults = [own for own in parts if own], tables.LimitDuals(), dict[str, str]()
    if len(found) < len(parts):
        return None
    for own in found:
        limits.merge(own.limits)
        faults |= {name: fault for name, fault in own.faults.items() if name not in faults}
    return _CheckedBlocks(Planes.joined([own.planes for own in found]), limits, faults)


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
