"""Candidate circuits: Kirchhoff's voltage law holds on those that are built."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.choices import choices
from hpc_cep.case.contingencies import contingencies
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.sums import all_limits
from hpc_cep.case.transmission_switching import switchable
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, BlockData, Component, MasterBuilder
from hpc_cep.model.layout import Investment, Output
from hpc_cep.model.network import topology
from hpc_cep.model.network.balance import angle_drop

# Rows on angles are scaled to MW, but no further than for a branch of this reactance.
_SHORT_PU = 1e-3


def _uses_in_limits(case: Case) -> list[str]:
    """Describe how the limits count each circuit. Two that they count differently are no twins."""
    uses: list[list[str]] = [[] for _ in range(case.count("circuits"))]
    for number, limit in enumerate(case.derived(all_limits)):
        for term in (term for term in limit.terms if term.table == "circuits"):
            for row in term.rows:
                uses[row].append(f"{number} {term.quantity} {term.factor}")
    return [str(sorted(own)) for own in uses]


class Circuits(Component):
    outputs = (Output("circuits/flow_mw", "circuit_flow", always=True),)

    def investments(self, case: Case) -> Iterator[Investment]:
        """Yield a binary for each candidate circuit, which is 1 if it is built."""
        if case.count("circuits"):
            most_mw, _ = case.derived(topology.circuit_bounds)
            for row, circuit in enumerate(case.rows("circuits")):
                yield Investment(
                    "circuit", row, circuit.name, circuit.from_bus, "circuit", upper=1.0,
                    integer=True, size_mw=most_mw[row] or 1.0,
                )  # fmt: skip

    def master_rows(self, master: MasterBuilder) -> None:
        """Build identical circuits in their listed order, and at most one of each choice.

        The order breaks the symmetry between them, which spares the search their swaps.
        """
        if not (case := master.layout.case).count("circuits"):
            return
        table = case.tables["circuits"].drop(columns=["name", "origin"])
        own, names = case.derived(contingencies), case.names("circuits")
        overload = np.zeros(case.count("lines") + len(table))
        overload[own.branches] = own.overload
        table["overload"] = overload[case.count("lines") :]
        table["limits"] = _uses_in_limits(case)
        previous: dict[tuple[Any, ...], int] = {}
        twins = []
        for row, cells in enumerate(table.itertuples(index=False, name=None)):
            key = tuple(map(str, cells))  # as text, so that blanks are equal
            twins += [(previous[key], row)] if key in previous else []
            previous[key] = row
        # With a lifetime, a circuit cannot always take over from the one listed after it.
        lasting = np.isinf(case.column("circuits", "lifetime_years"))
        for node in master.nodes_in():
            built = master.values(master.layout.added("circuit", len(table), node.year, node.first))
            when = node.words
            for first, second in twins:
                if lasting[first] and not isinstance(built[second], float):
                    name = f"build order of circuit '{names[second]}'{when}"
                    master.add(name, "circuits", built[second] <= built[first])
            for label, rows in choices(case).items():
                name = f"the choice of circuits '{label}'{when}"
                master.require(name, "circuits", sum(built[row] for row in rows), 1)

    def fill(self, data: BlockData) -> None:
        """Give a block each circuit's flow limits, which are zero unless it is built."""
        if count := data.case.count("circuits"):
            most_mw, _ = data.case.derived(topology.circuit_bounds)
            built, usable = data.added("circuit"), np.minimum(circuit_ratings(data), most_mw)
            least, most = topology.flows_within_angles(data.case, "circuits")
            data.input("circuit_ceiling", built * np.minimum(usable, most))
            data.input("circuit_floor", built * np.maximum(-usable, least))
            data.input("closed", built * np.ones((1, count)))

    def equations(self, b: BlockBuilder) -> None:
        """Add each circuit's flow to the balances at its ends, with its limits unless under AC."""
        m, circuits = b.m, range(b.case.count("circuits"))
        flow = b.variable("circuit_flow", len(circuits))
        bounded = () if is_ac(b.case) else circuits
        b.rows("most_circuit_flow", "circuits", bounded,
               lambda t, c: flow[t, c] <= m.circuit_ceiling[t, c])  # fmt: skip
        b.rows("least_circuit_flow", "circuits", bounded,
               lambda t, c: flow[t, c] >= m.circuit_floor[t, c])  # fmt: skip
        b.add_branch_flows("circuits", flow)


def circuit_ratings(data: BlockData) -> Floats:
    """Return the MW that each circuit's rating allows once it is built, by step."""
    rating = data.case.column("circuits", "rating_mw")
    return rating * np.where(np.isinf(rating), 1.0, data.series("circuits", "max_loading"))


class CircuitVoltageLaw(Component):
    """|angle drop − reactance · flow| ≤ M · (1 − closed). It comes after the network's angles."""

    def equations(self, b: BlockBuilder) -> None:
        """Add each circuit's big-M voltage law, which binds while it is built and closed."""
        m, circuits = b.m, range(b.case.count("circuits"))
        if not circuits or b.case.settings.flow != "dc":
            return
        x = topology.reactance(b.case, "circuits")
        to_mw = (1 / np.where(x == 0, 1.0, abs(x).clip(min=_SHORT_PU))).tolist()
        big_m = b.case.derived(topology.circuit_bounds)[1].tolist()
        drop, x = angle_drop(b, "circuits"), x.tolist()

        switched = set(switchable(b.case, "circuits").tolist())

        def apart(t: int, c: int) -> Any:
            return 1 - m.closed[0, c] + (m.circuit_open[t, c] if c in switched else 0)

        def within(sign: int) -> Any:
            return lambda t, c: (
                to_mw[c] * sign * (drop(t, c) - x[c] * m.circuit_flow[t, c])
                <= to_mw[c] * big_m[c] * apart(t, c)
            )

        b.rows("circuit_angle_above", "circuits", circuits, within(1), Role.LAZY)
        b.rows("circuit_angle_below", "circuits", circuits, within(-1), Role.LAZY)
