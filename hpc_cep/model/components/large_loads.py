"""Large loads: integer units to place at sites, served by tranche."""

from collections import defaultdict
from collections.abc import Iterator

from hpc_cep.case.case import Case
from hpc_cep.case.tranches import flexible_slices, unit_counts, wanted_mwh
from hpc_cep.case.tree import branch_words
from hpc_cep.case.years import years
from hpc_cep.decomposition.coupling import CouplingRow, PriceLabel
from hpc_cep.model.component import LIMITS, BlockBuilder, BlockData, Component, MasterBuilder
from hpc_cep.model.layout import Investment, Output


class LargeLoads(Component):
    injecting_tables = ("sites",)
    outputs = (Output("tranches/unserved_mw", "unserved", always=True),)

    def investments(self, case: Case) -> Iterator[Investment]:
        """Yield the integer number of a load's units to place at each of its sites."""
        loads = map(case.rows("large_loads").__getitem__, case.positions("sites", "load"))
        most = case.extremes("large_loads", "units")[1][case.positions("sites", "load")]
        for row, (site, load) in enumerate(zip(case.rows("sites"), loads, strict=True)):
            yield Investment(
                "large_load", row, load.name, site.bus, "MW", size=load.unit_mw, integer=True,
                upper=min(site.max_units, float(most[row])), size_mw=load.unit_mw,
            )  # fmt: skip

    def coupling_rows(self, case: Case) -> Iterator[CouplingRow]:
        """Yield each tranche's service floor: E[unserved] ≤ (1 − floor) · E[wanted energy]."""
        floor, own = case.column("tranches", "min_service"), case.derived(years)
        for year, wanted in enumerate(wanted_mwh(case)):
            for tranche, name in enumerate(case.names("tranches")):
                if 0 < floor[tranche] < 1:
                    bound = (1 - floor[tranche]) * wanted[:, tranche]
                    about = f"the service floor of '{name}'{own.within(year)}"
                    span, label = slice(year, year + 1), PriceLabel(name, year, "MWh", LIMITS)
                    yield CouplingRow(
                        about, f"unserved {name}", bound, True, "MWh", 1.0, span, label=label
                    )

    def master_rows(self, master: MasterBuilder) -> None:
        """Require that all of each load's units are placed, at each node where it is sited."""
        layout, case = master.layout, master.layout.case
        owner, sites = case.positions("sites", "load"), defaultdict(list)
        for column, own in enumerate(layout.investments):
            if own.kind == "large_load" and master.has(own.scenarios):
                sites[owner[own.row], own.scenarios].append(master.point[column])
        for (load, scenarios), placed in sorted(sites.items(), key=lambda item: item[0]):
            name = (
                f"placement of '{case.names('large_loads')[load]}'{branch_words(case, scenarios)}"
            )
            units = float(case.derived(unit_counts)[scenarios[0], load])
            master.add(name, "units", sum(placed) == units)

    def fill(self, data: BlockData) -> None:
        """Give a block the placed demand, and the cost and activity of unserved tranches."""
        case, loads = data.case, data.case.positions("sites", "load")
        sites, tranches = flexible_slices(case)
        placed = data.added("large_load")
        demand = placed * data.series("large_loads", "utilisation")[:, loads]
        data.input("site_demand", demand)
        data.input("slice_demand", demand.take(sites) * case.column("tranches", "share")[tranches])
        cost = case.column("tranches", "unserved_cost")[tranches]
        data.cost("unserved_tranches", "unserved", cost)
        co2 = case.column("large_loads", "co2_t_per_mwh")[loads]
        data.emit("large_loads", "site_demand", co2)
        data.emit("large_loads", "unserved", -co2[sites])
        for tranche, name in enumerate(case.names("tranches")):
            data.activity(f"unserved {name}", "unserved", tranches == tranche)

    def equations(self, b: BlockBuilder) -> None:
        """Draw each site's demand from its bus, less what its flexible tranches go without."""
        m, buses = b.m, b.case.positions("sites", "bus")
        sites, _ = flexible_slices(b.case)
        unserved = b.variable("unserved", len(sites), lower=0)
        b.rows("most_unserved", "", range(len(sites)),
               lambda t, k: unserved[t, k] <= m.slice_demand[t, k])  # fmt: skip
        b.inject(buses, lambda t, site: -m.site_demand[t, site])
        b.inject(buses[sites], lambda t, k: unserved[t, k])
