"""Write operation.h5 and the blocks' duals. Each rank writes and totals its own blocks."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case
from hpc_cep.case.market import PENALTY
from hpc_cep.case.tranches import flexible_slices
from hpc_cep.decomposition.solution import Solution
from hpc_cep.decomposition.subproblem import Operation
from hpc_cep.model.component import EMISSIONS
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.model.layout import Layout
from hpc_cep.model.spans import Span
from hpc_cep.results import names
from hpc_cep.results.block_sums import BlockSums
from hpc_cep.results.prices.series import objective_hours
from hpc_cep.results.prices.write import BlockPrices, PriceSums, PriceWriter, PricingTask
from hpc_cep.runtime import operations
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.services import Worker, first
from hpc_cep.runtime.striped_file import StripedFile, Unwritten, writing_striped

_SERVICE = "block writer"


@dataclass
class OperationTotals:
    """What some blocks add to a result's figures."""

    spent: Floats
    """By scenario, the cost of operation."""
    emissions: Floats
    running: Floats
    """By year, the expected emissions and the expected, discounted cost of operation."""
    unserved: Floats
    """By year, scenario and tranche, the MWh that are not served."""
    costs: BlockSums[str] = field(default_factory=BlockSums)
    lines: Ints | None = None
    """The lines whose limits some block needed, if the blocks worked on a reduced grid."""
    commitments: dict[int, Floats] = field(default_factory=dict)
    prices: PriceSums = field(default_factory=PriceSums)

    def keep_lines(self, lines: Ints) -> None:
        self.lines = lines if self.lines is None else np.union1d(self.lines, lines)


def _joined_totals(parts: list[OperationTotals]) -> OperationTotals:
    whole = parts[0]
    for own in parts[1:]:
        whole.spent += own.spent
        whole.emissions += own.emissions
        whole.running += own.running
        whole.unserved += own.unserved
        whole.costs.merge(own.costs)
        whole.commitments |= own.commitments
        whole.prices.merge(own.prices)
        if own.lines is not None:
            whole.keep_lines(own.lines)
    return whole


@contextmanager
def writing_operation(
    comm: Communicator,
    folder: Path,
    model: ExpansionModel,
    solution: Solution,
    with_commitments: bool,
) -> Iterator[tuple[Any, OperationTotals]]:
    """Write the solution's operation and all that follows from its duals, if it has any.

    Yield operation.h5, for the root rank to add to, and the totals of all blocks.
    """
    assert solution.operations is not None
    duals, point = solution.duals, np.asarray(solution.point)
    priced = None if duals is None else PriceWriter(model, point, duals)
    with ExitStack() as stack:
        with solution.operations as ranks:
            file, *others = (
                stack.enter_context(writing_striped(comm, ranks, folder / name))
                for name in [names.OPERATION] + [names.DUALS] * (priced is not None)
            )
            task = None if priced is None else priced.task
            writer = comm.install(range(ranks), _SERVICE, _BlockWriter, task, with_commitments)[0]
            widths, is_done = dict[str, int](), False
            while not is_done:
                call = writer.call(_BlockWriter.take_blocks, file.held_bytes)
                before, (widths, is_done) = widths, comm.reduce(ranks, call, _joined_rounds)
                if widths != before:
                    _lay_out(file, model.layout, widths)
                if priced is not None and not before:
                    priced.lay_out(others[0])
                for own in (file, *others):
                    own.flush()
            totals = comm.reduce(ranks, writer.call(_BlockWriter.totals), _joined_totals)
            comm.reduce(ranks, writer.remove(), first)
        if priced is not None:
            priced.finish(comm, folder, others[0], totals.prices)
        with file.editing() as opened:
            yield opened, totals


def nodal_prices(case: Case, span: Span, duals: Floats | None) -> Floats:
    """Return a block's bus-balance duals per MWh: NaN if it has none, and in steps of no weight."""
    hours = objective_hours(case, span.steps)
    return (
        np.full((len(hours), case.count("buses")), np.nan) if duals is None else duals / hours + 0.0
    )


class _BlockWriter:
    """Draws one rank's operations, adds them to its totals, and holds them for the files."""

    def __init__(self, worker: Worker, task: PricingTask | None, with_commitments: bool) -> None:
        self._model = model = cast(ExpansionModel, worker.model)
        self._pending, self._unwritten = operations.pending(worker), Unwritten.of(worker)
        self._with_commitments, self._widths = with_commitments, dict[str, int]()
        years, scenarios = len(model.layout.years), model.case.count("scenarios")
        spent, (emissions, running) = np.zeros(scenarios), np.zeros((2, years))
        unserved = np.zeros((years, scenarios, model.case.count("tranches")))
        self._totals = OperationTotals(spent, emissions, running, unserved)
        self._priced = task and BlockPrices(model, task, self._totals.prices, self._unwritten)

    def take_blocks(self, most_bytes: int) -> tuple[dict[str, int], bool]:
        """Take operations until so much is held.

        Return the number of rows of each dataset that has had values, and whether none is left.
        """
        for operation in self._pending:
            self._add_to_totals(operation)
            self._hold(operation)
            if self._unwritten.bytes >= most_bytes:
                return dict(self._widths), False
        return dict(self._widths), True

    def totals(self) -> OperationTotals:
        return self._totals

    def _add_to_totals(self, operation: Operation) -> None:
        model, totals, block = self._model, self._totals, operation.block
        case, span, weight = model.case, model.layout.spans[block], model.problem.weight[block]
        for part, cost in operation.cost_parts.items():
            totals.costs.add(block, part, weight * cost)
            totals.spent[list(span.scenarios)] += cost
            totals.running[span.year] += weight * cost * (part != PENALTY)
        totals.emissions[span.year] += weight * operation.activities.get(EMISSIONS, 0.0)
        mwh = case.column("steps", "policy_hours")[span.steps] @ operation.variables["unserved"]
        for scenario in span.scenarios:
            np.add.at(totals.unserved[span.year, scenario], flexible_slices(case)[1], mwh)
        if operation.active is not None:
            totals.keep_lines(operation.active.get("lines", np.empty(0, int)))
        if self._with_commitments:
            totals.commitments[block] = operation.commitment

    def _hold(self, operation: Operation) -> None:
        """Hold a block's values of every declared output and its prices, for all its scenarios."""
        case, layout = self._model.case, self._model.layout
        span, series = layout.spans[operation.block], {}
        for output in layout.outputs:
            if (values := operation.variables[output.variable]).size:
                if output.squared_pu:
                    values = np.sqrt(values.clip(min=0) / case.settings.base_mva)
                series[output.dataset] = values
        series[names.PRICES] = nodal_prices(case, span, operation.prices)
        series |= self._priced.add_block(operation) if self._priced else {}
        for dataset, values in series.items():
            self._widths[dataset] = width = values.shape[1]
            for scenario in span.scenarios:
                step = scenario * case.count("steps") + span.steps.start
                self._unwritten.put(names.OPERATION, dataset, step * width, values)


def _joined_rounds(parts: list[tuple[dict[str, int], bool]]) -> tuple[dict[str, int], bool]:
    widths = {name: width for own, _ in parts for name, width in own.items()}
    return widths, all(is_done for _, is_done in parts)


def _lay_out(file: StripedFile, layout: Layout, widths: dict[str, int]) -> None:
    """Add the axes, the datasets that every run has and those with these `widths`, if they lack."""
    case, outputs = layout.case, {output.dataset: output for output in layout.outputs}
    with file.editing() as opened:
        if names.PRICES not in file:
            opened.attrs["format"] = names.FORMAT
            for axis in ("scenarios", "steps"):
                opened[axis] = _text(case.column(axis, "name"))
        wanted = dict.fromkeys([*(name for name, own in outputs.items() if own.always), *widths])
        for dataset in (name for name in wanted if name not in file):
            own = outputs[dataset].row_names if dataset in outputs else None
            rows, group = (
                own(case) if own else names.row_names(case, dataset),
                dataset.split("/")[0],
            )
            if widths.get(dataset, len(rows)) != len(rows):
                raise ValueError(f"{dataset} has {widths[dataset]} rows, but {len(rows)} names")
            if group not in opened:
                opened[f"{group}/names"] = _text(rows)
            file.reserve(opened, dataset, (case.count("scenarios"), case.count("steps"), len(rows)))


def _text(values: Iterable[str]) -> Any:
    """Return the strings as an array that HDF5 can store."""
    return np.array(list(map(str, values)), dtype=h5py.string_dtype())
