"""Demand, and lost load where it has a price."""

import numpy as np
import pyomo.core as pyo

from hpc_cep.model.component import BlockBuilder, BlockData, Component
from hpc_cep.model.layout import Output


class Loads(Component):
    injecting_tables = ("loads",)
    outputs = (Output("loads/lost_mw", "lost_load", always=True),)

    def fill(self, data: BlockData) -> None:
        """Give a block its demand, how much of it may be shed, and the cost of lost load."""
        demand = data.series("loads", "demand_mw")
        price = data.case.column("loads", "lost_load_cost")
        data.input("demand", demand)
        if not np.isnan(price).all():
            data.input("sheddable", demand.clip(min=0))
        data.cost("lost_load", "lost_load", np.nan_to_num(price))

    def equations(self, b: BlockBuilder) -> None:
        """Draw each load's demand from its bus, less the lost load where that has a cost."""
        m, buses = b.m, b.case.positions("loads", "bus")
        priced = np.flatnonzero(~np.isnan(b.case.column("loads", "lost_load_cost")))
        lost = b.variable("lost_load", len(buses), lower=0)
        b.limit("most_lost", "loads", priced, ("lost_load", "<=", "sheddable"))
        b.inject(buses, lambda t, i: -m.demand[t, i])
        b.inject(buses, lambda t, i: lost[t, i], priced)


class WithinDemand(Component):
    """The limit deferred + reduced + lost ≤ demand. It comes after all that relieves a load."""

    def fill(self, data: BlockData) -> None:
        """Give a block each load's positive demand, if anything but shedding can lower it."""
        if data.case.count("deferrable_loads") or data.case.count("demand_side"):
            data.input("wanted", data.series("loads", "demand_mw").clip(min=0))

    def equations(self, b: BlockBuilder) -> None:
        """Add the rows that keep what is deferred, reduced and shed within a load's demand."""
        m, priced = b.m, ~np.isnan(b.case.column("loads", "lost_load_cost"))

        def within_demand(t: int, i: int) -> object:
            taken = pyo.quicksum(variable[t, row] for variable, row in b.relief[i])
            return taken + (m.lost_load[t, i] if priced[i] else 0) <= m.wanted[t, i]

        b.rows("within_demand", "loads", sorted(b.relief), within_demand)
