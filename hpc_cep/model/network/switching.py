"""Transmission switching. A branch that is open carries nothing, whatever angle lies across it.

It comes before the network, whose voltage laws give way by these variables.
"""

import numpy as np
import pyomo.core as pyo

from hpc_cep.case.transmission_switching import most_open, switchable
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, Component
from hpc_cep.model.layout import Output
from hpc_cep.model.network import topology


class TransmissionSwitching(Component):
    outputs = Output("lines/open", "line_open"), Output("circuits/open", "circuit_open")

    def equations(self, b: BlockBuilder) -> None:
        """Add a binary that opens each switchable branch, and the limit on how many are open."""
        m, switches = b.m, []
        for table, name in (("lines", "line_open"), ("circuits", "circuit_open")):
            rows = switchable(b.case, table).tolist()
            own = b.variable(name, b.case.count(table) * bool(rows), lower=0)
            switches += [(own, row) for row in rows]
        if not switches:
            return
        for own, row in switches:
            for t in b.steps:
                own[t, row].domain = pyo.Integers
        b.variable("opened", b.case.count("lines"))
        absent, lines = b.coefficients["absent"], switchable(b.case, "lines")
        b.rows("line_to_open", "lines", lines, lambda t, k: m.line_open[t, k] <= int(not absent[k]))
        b.rows("circuit_to_open", "circuits", switchable(b.case, "circuits"),
               lambda t, c: m.circuit_open[t, c] <= m.closed[0, c])  # fmt: skip
        if (most := most_open(b.case)) < len(switches):
            b.rows("max_open", "", [0], lambda t, _: sum(v[t, k] for v, k in switches) <= most)


class SwitchingBigM(Component):
    """The big-M rows of transmission switching: |flow| ≤ F · (1 − open), and |opened| ≤ M · open.

    `open` is a branch's binary, and `opened` is the slack in a line's voltage law.
    """

    def equations(self, b: BlockBuilder) -> None:
        """Add big-M rows: an open branch has no flow, and a closed line obeys the voltage law."""
        m, case = b.m, b.case
        if len(lines := switchable(case, "lines")):
            most, widest = case.derived(topology.switched_line_bounds)
            x = abs(topology.reactance(case, "lines"))
            flow, gap = most.tolist(), (widest / np.where(x == 0, 1, x)).tolist()
            b.rows_within(
                "flow_when_open",
                "lines",
                lines,
                value=lambda t, k: m.line_flow[t, k],
                most=lambda t, k: flow[k] * (1 - m.line_open[t, k]),
                role=Role.LAZY,
            )
            b.rows_within(
                "angle_when_closed",
                "lines",
                lines,
                value=lambda t, k: m.opened[t, k],
                most=lambda t, k: gap[k] * m.line_open[t, k],
            )
        if len(circuits := switchable(case, "circuits")):
            rated = case.derived(topology.circuit_bounds)[0].tolist()
            b.rows_within(
                "circuit_flow_when_open",
                "circuits",
                circuits,
                value=lambda t, c: m.circuit_flow[t, c],
                most=lambda t, c: rated[c] * (m.closed[0, c] - m.circuit_open[t, c]),
                role=Role.ELASTIC,
            )
