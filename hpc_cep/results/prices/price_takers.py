"""Tighten the reduced costs of candidates that are not built, by operating each as a price taker.

The rows of an asset of size zero are degenerate. Their duals, such as the water value of a battery
that is not built, are all but arbitrary, and may leave its reduced cost anywhere down to zero. The
best choice for them is the dual of a small LP: the most that one unit of the asset earns, with its
own rows kept and every other row priced at its dual. That is column generation's pricing problem.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.schema import EXPANDABLE
from hpc_cep.decomposition.block_duals import BlockDual, with_dual
from hpc_cep.decomposition.duals import Duals
from hpc_cep.decomposition.screened import NO_ROWS
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.results.prices.owners import Owners
from hpc_cep.runtime.services import ANY_WORKER, Call, Ranks, Remote, Worker
from hpc_cep.solvers import highs
from hpc_cep.solvers.clock import NO_DEADLINE
from hpc_cep.solvers.program import Program

# HiGHS solves LPs of this kind with so many columns in all in about a second.
_MOST_COLUMNS = 100_000
# The barrier method leaves a trace of every candidate. Up to this share of a typical size is one.
_TRACE = 1e-3


@dataclass(frozen=True)
class _Rows:
    """Rows `lower ≤ matrix @ x ≤ upper`, with their duals."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    duals: Floats

    def take(self, rows: Ints) -> "_Rows":
        return _Rows(self.matrix[rows], self.lower[rows], self.upper[rows], self.duals[rows])


@dataclass(frozen=True)
class _Part:
    """An asset's own rows in one block, over its operating columns and then the master's `links`.

    `reduced_costs` are those of the operating columns.
    """

    rows: _Rows
    reduced_costs: Floats
    links: Ints


OwnRows = dict[int, _Part]
"""One block's part of each chosen asset."""


@dataclass(frozen=True)
class Takers:
    """The chosen `assets`, each master's variable's asset, and whether a commitment is fixed."""

    assets: list[int]
    master_owner: Ints
    committed: bool

    def own_rows(self, owners: Owners, data: SubproblemData, dual: BlockDual) -> OwnRows:
        """Return each chosen asset's own rows in a block."""
        width, found = data.template.width, {}
        owner = np.r_[owners.of_columns(data.template)[:width], self.master_owner[data.columns]]
        rows, reduced = _with_bounds(data, dual, self.committed)
        row_owner = _sole_owners(rows.matrix, owner, owners.count)
        for asset in self.assets:
            own, columns = (
                rows.take(np.flatnonzero(row_owner == asset)),
                np.flatnonzero(owner == asset),
            )
            own = _Rows(own.matrix[:, columns], own.lower, own.upper, own.duals)
            mine, links = np.split(columns, [np.searchsorted(columns, width)])
            found[asset] = _Part(own, reduced[mine], data.columns[links - width])
        return found


class PriceTakers:
    """Chooses among the assets that neither exist nor are built, and solves their LPs."""

    def __init__(self, model: ExpansionModel, point: Floats, duals: Duals) -> None:
        self._model, self._duals, self._owners = model, duals, (owners := Owners(model.layout))
        self._master_owner = owners.of_master()
        self._plan_owner = self._master_owner[: len(model.layout.investments)]
        plan = slice(len(self._plan_owner))
        self._chosen = np.isin(np.arange(owners.count + 1), self._plan_owner)
        built = (
            abs(point[plan])
            > _TRACE * np.where(model.problem.integer, 1, model.problem.column_scale)[plan]
        )
        self._chosen[[*self._plan_owner[built], owners.count]] = False
        for table, own in EXPANDABLE.items():
            self._chosen[owners.of_table[table]] &= model.case.column(table, own.existing) == 0
        self._chosen[owners.of_table["storage"]] &= model.case.column("storage", "energy_mwh") == 0

    def choose(self) -> Takers | None:
        """Return the assets whose rows the ranks must collect, if any. The first block decides."""
        if not self._chosen.any() or self._model.case.settings.objective != "cost":
            return None
        data = self._model.problem.subproblem_data(0, NO_ROWS)
        data, dual = with_dual(data, (np.empty(0, int), np.empty(0)))
        template, committed = data.template, self._duals.restriction.commitment is not None
        operating = self._owners.of_columns(template)[: template.width]
        owner = np.r_[operating, self._master_owner[data.columns]]
        row_owner = _sole_owners(
            _with_bounds(data, dual, committed)[0].matrix, owner, self._owners.count
        )
        self._narrow(operating, np.r_[row_owner[: len(dual.rows)], operating[template.integer]])
        assets = np.flatnonzero(self._chosen).tolist()
        return Takers(assets, self._master_owner, committed) if assets else None

    def reduced_costs(self, comm: Ranks, by_block: dict[int, OwnRows]) -> Floats:
        """Return the reduced cost of each of the master's variables, tightened where it can be."""
        master, reduced = self._model.problem.master, self._duals.bound.reduced_costs.copy()
        if not by_block:
            return reduced
        rows = _Rows(master.matrix, master.row_lower, master.row_upper, self._duals.master)
        row_owner = _sole_owners(master.matrix, self._master_owner, self._owners.count)
        calls: dict[int, Call[float]] = {}
        for asset in by_block[0]:
            parts = [by_block[block][asset] for block in sorted(by_block)]
            columns = np.flatnonzero(self._master_owner == asset)
            program = self._program(columns, rows.take(np.flatnonzero(row_owner == asset)), parts)
            for at, column in enumerate(columns[columns < len(self._plan_owner)].tolist()):
                worker = Remote[Worker](len(calls) % comm.size, ANY_WORKER.name)
                calls[column] = worker.call(_cost_of_one_unit, program, at)
        for column, cost in zip(calls, comm.call(list(calls.values())), strict=True):
            reduced[column] = max(reduced[column], cost)
        return reduced

    def _narrow(self, operating: Ints, constrained: Ints) -> None:
        """Keep the `constrained` assets, those nearest to being built first, as far as size allows.

        An asset with nothing but bounds has a reduced cost that is tight already.
        """
        problem, count = self._model.problem, len(self._chosen)
        self._chosen &= np.isin(np.arange(count), constrained)
        plan, distance = slice(len(self._plan_owner)), np.full(count, np.inf)
        share = self._duals.bound.reduced_costs[plan] / problem.cost[plan].clip(min=1e-9)
        np.minimum.at(distance, self._plan_owner, share)
        solves = np.bincount(self._plan_owner, minlength=count) * self._chosen
        size = np.bincount(operating, minlength=count) * problem.blocks * solves
        order = np.argsort(distance, kind="stable")
        self._chosen[order] &= np.cumsum(size[order]) <= _MOST_COLUMNS

    def _program(self, columns: Ints, own: _Rows, parts: list[_Part]) -> Program:
        """Return an asset's LP, over these `columns` of the master and then its operation."""
        master, links, operating = self._model.problem.master, [own.matrix[:, columns]], []
        for part in parts:
            matrix, width = part.rows.matrix, len(part.reduced_costs)
            placed = sparse.eye_array(len(columns), format="csr")[
                np.searchsorted(columns, part.links)
            ]
            links.append(matrix[:, width:] @ placed)
            operating.append(matrix[:, :width])
        diagonal = sparse.block_diag([sparse.csr_array((len(own.duals), 0)), *operating])
        matrix = sparse.hstack([sparse.vstack(links), diagonal], format="csr")
        lower, upper, duals = (
            np.concatenate([getattr(rows, name) for rows in (own, *(p.rows for p in parts))])
            for name in ("lower", "upper", "duals")
        )
        left = [self._duals.bound.reduced_costs[columns], *(p.reduced_costs for p in parts)]
        free = np.full(diagonal.shape[1], np.inf)
        bounds = np.r_[master.lower[columns], -free], np.r_[master.upper[columns], free]
        return Program(np.concatenate(left) + duals @ matrix, matrix, lower, upper, *bounds)


def _with_bounds(data: SubproblemData, dual: BlockDual, committed: bool) -> tuple[_Rows, Floats]:
    """Return a block's rows and bounds, over its operating columns and the master's `columns`.

    Also return what is left of the operating columns' reduced costs beyond the bounds' duals,
    which is something only for integer variables that are fixed.
    """
    template, width = data.template, data.template.width
    reduced, left = dual.reduced_costs(data)[:width] * data.live, np.zeros(width)
    if committed:
        left[template.commitment], reduced[template.commitment] = reduced[template.commitment], 0.0
    one, infinite = sparse.eye_array(width), np.full(width, np.inf)
    sides = template.lower, template.upper
    bounds = (sparse.hstack([one, -side.on_inputs]) for side in sides)
    matrix = data.widen(sparse.vstack([template.matrix, *bounds], format="csr"))
    shift = matrix[:, width:] @ data.constant
    lower = np.r_[template.row_lower, sides[0].constant, -infinite] - shift
    upper = np.r_[template.row_upper, infinite, sides[1].constant] - shift
    duals = np.r_[dual.rows, reduced.clip(min=0), reduced.clip(max=0)]
    matrix = sparse.hstack([matrix[:, :width], matrix[:, width:] @ data.map], format="csr")
    rows = _Rows(matrix, lower, upper, duals)
    return rows.take(np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))), left


def _sole_owners(matrix: sparse.csr_array, owner: Ints, none: int) -> Ints:
    """Return for each row the asset that owns all its columns, or `none`."""
    entries = matrix.tocoo()
    row, own = entries.row[entries.data != 0], owner[entries.col[entries.data != 0]]
    least, most = np.full(matrix.shape[0], none), np.full(matrix.shape[0], -1)
    np.minimum.at(least, row, own)
    np.maximum.at(most, row, own)
    return np.where(least == most, least, none)


def _cost_of_one_unit(_: Worker, program: Program, column: int) -> float:
    """Return the LP's minimum per unit with one unit of an investment, or -inf if it has none."""
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[column] = upper[column] = amount = min(1.0, upper[column])
    if amount <= 0:
        return -np.inf
    found = highs.try_once(replace(program, lower=lower, upper=upper), NO_DEADLINE)
    return (
        -np.inf
        if found.row_dual is None or found.x is None
        else float(program.cost @ found.x / amount)
    )
