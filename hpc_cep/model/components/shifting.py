"""Load that moves between chosen sites within each step."""

from collections.abc import Iterator

import numpy as np
import pyomo.core as pyo

from hpc_cep.case.case import Case
from hpc_cep.case.tree import YearNode, branch_words
from hpc_cep.model.component import BlockBuilder, BlockData, Component, MasterBuilder
from hpc_cep.model.layout import Investment, Output

SITE = "shift_site"


class Shifting(Component):
    """Load shifts: −chosen · demand ≤ shift ≤ chosen · headroom, summing to zero for each load."""

    injecting_tables = ("shift_sites",)
    outputs = (Output("shift_sites/shift_mw", "shift", always=True),)

    def investments(self, case: Case) -> Iterator[Investment]:
        """Yield a binary for each site, which is 1 if it is chosen to take part in shifting."""
        most = case.column("shiftable_loads", "max_sites")[case.positions("shift_sites", "load")]
        size = np.maximum(
            *(case.extremes("shift_sites", c)[1] for c in ("demand_mw", "headroom_mw"))
        )
        for row, site in enumerate(case.rows("shift_sites")):
            if most[row]:
                yield Investment(
                    SITE, row, site.load, site.bus, "site", upper=1.0, integer=True,
                    size_mw=float(size[row]) or 1.0,
                )  # fmt: skip

    def master_rows(self, master: MasterBuilder) -> None:
        for node in master.nodes_in(0):
            self._add_site_limits(master, node)

    def _add_site_limits(self, master: MasterBuilder, node: YearNode) -> None:
        """Keep each load's chosen sites within its max_sites and its budget."""
        case = master.layout.case
        chosen = master.values(master.layout.added(SITE, case.count("shift_sites"), 0, node.first))
        cost, branch = (
            case.column("shift_sites", "cost").tolist(),
            branch_words(case, node.scenarios),
        )
        for load, sites in zip(case.rows("shiftable_loads"), _sites_by_load(case), strict=True):
            if 0 < load.max_sites < len(sites):
                count = pyo.quicksum(chosen[k] for k in sites)
                master.add(f"max_sites of '{load.name}'{branch}", "sites", count <= load.max_sites)
            if load.max_sites and load.budget < sum(cost[k] for k in sites):
                spent = pyo.quicksum(cost[k] * chosen[k] for k in sites)
                master.add(f"site budget of '{load.name}'{branch}", "$", spent <= load.budget)

    def fill(self, data: BlockData) -> None:
        """Give a block each site's demand and limits, and the cost and emissions of a shift."""
        chosen = data.added(SITE)
        demand = data.series("shift_sites", "demand_mw")
        data.input("shift_demand", demand)
        data.input("shift_floor", chosen * -demand)
        data.input("shift_ceiling", chosen * data.series("shift_sites", "headroom_mw"))
        data.switches["shift"] = chosen.terms[0][0]
        data.cost("shifting", "shift", data.series("shift_sites", "quadratic_cost"), squared=True)
        data.emit("shifting", "shift", data.series("shift_sites", "co2_t_per_mwh"))
        data.emit("shifting", "shift", data.series("shift_sites", "quadratic_co2"), squared=True)

    def equations(self, b: BlockBuilder) -> None:
        """Add each site's shift within its limits, and draw the shifted demand from its bus."""
        m, buses, own = b.m, b.case.positions("shift_sites", "bus"), _sites_by_load(b.case)
        shift, sites = b.variable("shift", len(buses)), range(len(buses))
        b.rows("most_given", "shift_sites", sites, lambda t, k: shift[t, k] >= m.shift_floor[t, k])
        b.rows("most_taken", "shift_sites", sites,
               lambda t, k: shift[t, k] <= m.shift_ceiling[t, k])  # fmt: skip
        b.rows("shifts_cancel", "shiftable_loads", [n for n, each in enumerate(own) if each],
               lambda t, n: pyo.quicksum(shift[t, k] for k in own[n]) == 0)  # fmt: skip
        b.inject(buses, lambda t, k: -m.shift_demand[t, k] - shift[t, k])


def _sites_by_load(case: Case) -> list[list[int]]:
    owner = case.positions("shift_sites", "load")
    return [np.flatnonzero(owner == n).tolist() for n in range(case.count("shiftable_loads"))]
