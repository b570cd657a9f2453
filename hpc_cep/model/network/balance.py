"""Lines, and the balance of every bus. It comes after the components that inject power."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.transmission_switching import switchable, taken_out
from hpc_cep.case.uncertainty import outages
from hpc_cep.case.years import all_standing
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, BlockData, Component, expansions
from hpc_cep.model.layout import Investment, Output
from hpc_cep.model.network import topology

BALANCES = "balance", "island_balance"
"""The families of rows whose duals are nodal prices."""


class LineFlows(Component):
    outputs = (Output("lines/flow_mw", "line_flow", always=True),)

    def investments(self, case: Case) -> Iterable[Investment]:
        return expansions(case, "lines")

    def fill(self, data: BlockData) -> None:
        """Give a block the lines' ratings, and flag those absent in its year or scenario."""
        data.input("line_ceiling", data.power_limit("lines", data.series("lines", "max_loading")))
        gone = data.case.derived(all_standing)["lines"][data.span.year] == 0
        data.coefficients["absent"] = gone | data.case.derived(taken_out)[data.span.scenario]

    def equations(self, b: BlockBuilder) -> None:
        """Add each line's flow to the balances at its ends, with its rating unless under AC."""
        dc = b.case.settings.flow == "dc"
        flow = b.variable("line_flow", b.case.count("lines"), derived=dc)
        b.add_branch_flows("lines", flow)
        if not is_ac(b.case):
            _add_line_ratings(b, Role.LAZY if dc else Role.HARD)


class BusBalance(Component):
    def equations(self, b: BlockBuilder) -> None:
        """Add each bus's power balance, and under DC flow the angles and the voltage law."""
        if b.case.settings.flow == "dc":
            # Each island's other buses and its lines determine its angles and flows.
            first = topology.is_first(topology.islands(b.case, "lines"))
            b.variable("angle", len(first), derived=True)
            b.variable("island_angle", len(first))
            _add_voltage_law(b)
            _add_angle_limits(b, Role.LAZY)
            _add_bus_balances(b, "island_balance", np.flatnonzero(first), Role.ELASTIC)
            _add_bus_balances(b, "balance", np.flatnonzero(~first), Role.DEFINING)
        else:
            if not is_ac(b.case):
                _add_angle_limits(b, Role.HARD)
            _add_bus_balances(b, "balance", range(b.case.count("buses")), Role.ELASTIC)


def bus_angle(b: BlockBuilder) -> Callable[[int, int, bool], Any]:
    """Return the function `angle(step, bus, across_islands)`, which gives a bus's voltage angle.

    An angle is measured from the first bus of its island of existing lines. `across_islands` adds
    that island's own offset. Among islands that candidates may join, one has an offset of zero.
    """
    island = topology.islands(b.case, "lines").tolist()
    held = topology.is_first(topology.islands(b.case, "lines", "circuits"))

    def angle(t: int, bus: int, across_islands: bool) -> Any:
        own = 0.0 if island[bus] == bus else b.m.angle[t, bus]
        if across_islands and not held[island[bus]]:
            return own + b.m.island_angle[t, island[bus]]
        return own

    return angle


def angle_drop(b: BlockBuilder, table: str) -> Callable[[int, int], Any]:
    """Return θ_from − θ_to − shift, as a function of the step and a branch of `table`."""
    island, angle = topology.islands(b.case, "lines").tolist(), bus_angle(b)
    starts, stops = (end.tolist() for end in topology.ends(b.case, table))
    shift = topology.shift(b.case, table).tolist()

    def drop(t: int, k: int) -> Any:
        across = island[starts[k]] != island[stops[k]]
        return angle(t, starts[k], across) - angle(t, stops[k], across) - shift[k]

    return drop


def _add_voltage_law(b: BlockBuilder) -> None:
    """Add reactance · tap · flow = θ_from − θ_to − shift, but for lines out, open or absent."""
    m, x, drop = b.m, topology.reactance(b.case, "lines").tolist(), angle_drop(b, "lines")
    fallible = set(b.case.derived(outages).rows("lines").tolist())
    fallible |= set(switchable(b.case, "lines").tolist())
    absent = b.coefficients["absent"]
    parted = b.variable("parted", len(x) * bool(absent.any()))

    def law(t: int, k: int) -> Any:
        if absent[k]:
            return (abs(x[k]) or 1.0) * (m.line_flow[t, k] + parted[t, k]) == drop(t, k)
        opened = (abs(x[k]) or 1.0) * m.opened[t, k] if k in fallible else 0
        return x[k] * m.line_flow[t, k] + opened == drop(t, k)

    b.rows("voltage_law", "lines", range(len(x)), law, Role.DEFINING)


def _add_angle_limits(b: BlockBuilder, role: Role) -> None:
    """Add the lines' angle limits as limits on flow, where the rating does not imply them.

    If lines can fail, unrated ones get a proven bound, which an outage takes to zero.
    """
    case, flow = b.case, b.m.line_flow
    least, most = topology.flows_within_angles(case, "lines")
    rating, switched = topology.highest_rating(case, "lines"), switchable(case, "lines")
    if len(fallible := case.derived(outages).rows("lines")):
        proven = np.where(np.isinf(rating), case.derived(topology.line_bounds)[0], np.inf)
        least, most = np.maximum(least, -proven), np.minimum(most, proven)

    def limit(mw: Floats, t: int, k: int) -> Any:
        if b.coefficients["absent"][k]:
            return 0.0
        if k in switched:
            return float(mw[k]) * (1 - b.m.line_open[t, k])
        return float(mw[k]) * (b.m.line_live[0, k] if len(fallible) else 1)

    b.rows("greatest_angle", "lines", np.flatnonzero(most < rating),
           lambda t, k: flow[t, k] <= limit(most, t, k), role)  # fmt: skip
    b.rows("least_angle", "lines", np.flatnonzero(least > -rating),
           lambda t, k: flow[t, k] >= limit(least, t, k), role)  # fmt: skip


def _add_line_ratings(b: BlockBuilder, role: Role) -> None:
    """Keep each rated line's flow within its rating both ways, and an absent line's at zero."""
    m, flow, absent = b.m, b.m.line_flow, b.coefficients["absent"]
    rated = np.flatnonzero(np.isfinite(b.case.column("lines", "rating_mw")) | absent)

    def ceiling(t: int, k: int) -> Any:
        return 0.0 if absent[k] else m.line_ceiling[t, k]

    b.rows("forward_rating", "lines", rated, lambda t, k: flow[t, k] <= ceiling(t, k), role)
    b.rows("backward_rating", "lines", rated, lambda t, k: flow[t, k] >= -ceiling(t, k), role)


def _add_bus_balances(b: BlockBuilder, name: str, buses: Iterable[int], role: Role) -> None:
    """Add the rows that sum each bus's injections to zero. A bus with nothing attached has none."""
    used = [bus for bus in buses if b.injections[0, bus]]
    b.rows(name, "buses", used, lambda t, n: pyo.quicksum(b.injections[t, n]) == 0, role)
