"""Plants that run in one of several modes, each of which is a committable generator."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from hpc_cep.case.commitment import OFF, mode_ends, plants, unit_size
from hpc_cep.decomposition.template import Role
from hpc_cep.model.component import BlockBuilder, BlockData, Component, MasterBuilder, capacity
from hpc_cep.model.layout import Output


class Modes(Component):
    """Plants that run in one of several modes, such as a combined cycle's configurations.

    Each mode is a committable generator, which starts and stops by the listed changes of mode.
    """

    outputs = (Output("mode_changes/count", "changed"),)

    def master_rows(self, master: MasterBuilder) -> None:
        """Require that a plant has equally many units of each of its modes."""
        layout, case = master.layout, master.layout.case
        for node in master.nodes_in() if case.derived(plants) else ():
            sizes = capacity(layout, "generators", node.year, node.first)
            units = master.values(sizes * (1 / unit_size(case)))
            for first, *others in case.derived(plants):
                for other in others:
                    if not isinstance(difference := units[other] - units[first], float):
                        mode = f"'{case.column('generators', 'name')[other]}'"
                        name = f"units of mode {mode}{node.words}"
                        master.add(name, "units", difference == 0)

    def fill(self, data: BlockData) -> None:
        """Give a block the cost of each change of mode."""
        data.cost_each("commitment", "changed", data.case.column("mode_changes", "cost"))

    def equations(self, b: BlockBuilder) -> None:
        """Keep each unit in one mode at a time, and count starts and stops as mode changes."""
        m, (leaves, enters) = b.m, mode_ends(b.case)
        modes = {int(own[0]): own for own in b.case.derived(plants)}
        size = unit_size(b.case).tolist()
        changed = b.variable("changed", len(leaves), lower=0)

        def total(t: int, chosen: Any) -> Any:
            return pyo.quicksum(changed[t, c] for c in np.flatnonzero(chosen).tolist())

        def one_at_a_time(t: int, first: int) -> Any:
            """Limit a plant's running units. One that has just gone off cannot also start."""
            resting = total(t, np.isin(leaves, modes[first]) & (enters == OFF))
            running = pyo.quicksum(m.on[t, g] for g in modes[first].tolist())
            return size[first] * (running + resting - m.units[t, first]) <= 0

        b.rows("one_mode", "generators", modes, one_at_a_time, Role.ELASTIC)
        listed = [g for own in modes.values() if np.isin(own, [leaves, enters]).any() for g in own]
        b.rows("way_in", "generators", listed, lambda t, g: m.start[t, g] == total(t, enters == g))
        b.rows("way_out", "generators", listed, lambda t, g: m.stop[t, g] == total(t, leaves == g))
