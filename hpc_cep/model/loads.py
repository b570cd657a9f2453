"""Demand, and lost load where it has a price."""

import numpy as np

from hpc_cep.model.feature import BlockData, Builder, Feature


class Loads(Feature):
    def fill(self, data: BlockData) -> None:
        demand, price = (
            data.series("loads", "demand_mw"),
            data.case.column("loads", "lost_load_cost"),
        )
        data.input("demand", demand)
        if not np.isnan(price).all():
            data.input("sheddable", demand.clip(min=0))
        data.cost("lost_load", "lost_load", np.nan_to_num(price))

    def equations(self, b: Builder) -> None:
        m, buses = b.m, b.case.positions("loads", "bus")
        priced = np.flatnonzero(~np.isnan(b.case.column("loads", "lost_load_cost")))
        lost = b.variable("lost_load", len(buses), lower=0)
        b.rows("most_lost", "loads", priced, lambda t, i: lost[t, i] <= m.sheddable[t, i])
        b.inject(buses, lambda t, i: -m.demand[t, i])
        b.inject(buses, lambda t, i: lost[t, i], priced)
