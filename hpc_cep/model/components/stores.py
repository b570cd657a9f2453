"""Stores: energy held at a bus, filled and emptied at any rate."""

from collections.abc import Iterable

from hpc_cep.arrays import Ints
from hpc_cep.case.case import Case
from hpc_cep.decomposition.affine import Affine
from hpc_cep.model.component import BlockBuilder, BlockData, capacity, expansions
from hpc_cep.model.components.levels import Levels
from hpc_cep.model.layout import Investment, Layout, Output


class Stores(Levels):
    table = "stores"
    injecting_tables = ("stores",)
    outputs = (
        Output("stores/output_mw", "store_output", always=True),
        Output("stores/level_mwh", "stores_level", always=True),
    )

    def investments(self, case: Case) -> Iterable[Investment]:
        return expansions(case, "stores")

    def limits_mwh(
        self, layout: Layout, scenario: int, steps: slice | Ints
    ) -> tuple[Affine, Affine]:
        size, series = (
            capacity(layout, "stores", layout.year_of(steps), scenario),
            layout.case.series,
        )
        low, high = (series("stores", c, scenario, steps) for c in ("min_level", "max_level"))
        return size * low, size * high

    def fill(self, data: BlockData) -> None:
        """Give a block the stores' levels, and the cost of their output."""
        super().fill(data)
        data.cost("storage", "store_output", data.series("stores", "marginal_cost"))

    def equations(self, b: BlockBuilder) -> None:
        """Add each store's output to its bus, which may have either sign, and its level."""
        output = b.variable("store_output", b.case.count("stores"))
        b.inject(b.case.positions("stores", "bus"), lambda t, s: output[t, s])
        self.add_levels(b, lambda t, s: -output[t, s], signed=True)
