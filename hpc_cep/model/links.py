"""Controllable flows between two buses."""

from collections.abc import Iterable

from hpc_cep.case.case import Case
from hpc_cep.model.feature import BlockData, Builder, Feature, expansions
from hpc_cep.model.layout import Investment


class ControllableLinks(Feature):
    def investments(self, case: Case) -> Iterable[Investment]:
        return expansions(case, "links")

    def fill(self, data: BlockData) -> None:
        size = data.capacity("links")
        data.input("link_ceiling", size * data.series("links", "max_flow"))
        data.input("link_floor", size * data.series("links", "min_flow"))
        data.series_factor("link_efficiency", "links", "efficiency")
        data.series_factor("further_efficiency", "link_outputs", "efficiency")
        data.cost("links", "link_flow", data.series("links", "marginal_cost"))
        data.cost("links", "link_flow", data.series("links", "quadratic_cost"), squared=True)

    def equations(self, b: Builder) -> None:
        links = range(b.case.count("links"))
        efficiency = b.coefficients["link_efficiency"].tolist()
        flow = b.variable("link_flow", len(links))
        b.limit("most_link_flow", "links", links, ("link_flow", "<=", "link_ceiling"))
        b.limit("least_link_flow", "links", links, ("link_flow", ">=", "link_floor"))
        b.inject(b.case.positions("links", "from_bus"), lambda t, k: -flow[t, k])
        b.inject(b.case.positions("links", "to_bus"), lambda t, k: efficiency[t][k] * flow[t, k])
        further, link = (
            b.coefficients["further_efficiency"].tolist(),
            b.case.positions("link_outputs", "link").tolist(),
        )
        b.inject(
            b.case.positions("link_outputs", "bus"), lambda t, k: further[t][k] * flow[t, link[k]]
        )
