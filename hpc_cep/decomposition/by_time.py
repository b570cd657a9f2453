"""A program with a first stage for every time step, laid out for the barrier method."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hpc_cep.arrays import Ints
from hpc_cep.decomposition.chains import CondensedMaster
from hpc_cep.decomposition.coupling import Coupling
from hpc_cep.decomposition.one_scenario import SomeBlocks
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.subproblem_data import SubproblemData
from hpc_cep.decomposition.tree import ROOT


class ByTime(DecomposedProgram):
    """The `whole` program, with any schedule among its linking variables and its blocks by time.

    The barrier method eliminates the plan last, as one dense front. But only the blocks of one time
    depend on its schedule. Here they are neighbours, so it is eliminated right after them. The
    variables keep their numbers, and the blocks cannot be evaluated for cuts.
    """

    def __init__(self, whole: DecomposedProgram) -> None:
        self._whole, own, every = whole, whole.variables, np.arange(whole.width)
        leading = own.in_plan & (own.node == ROOT)
        if whole.areas is not None:
            leading[whole.areas.shared[whole.areas.is_schedule]] = False
        order = np.argsort([steps.start for steps in whole.subproblems.steps], kind="stable")
        super().__init__(
            tree=whole.tree,
            variables=replace(own, in_plan=np.logical_and.accumulate(leading)),
            build_constraints=lambda: whole.constraints,
            subproblems=SomeBlocks(whole, order, every, whole.members[order]),
            scales=whole.scales,
            coupling=Coupling.none(whole.blocks, len(whole.probability)),
            constant_cost=whole.constant_cost,
        )

    @cached_property
    def condensed(self) -> CondensedMaster:
        return self._whole.condensed

    def subproblem_data(self, block: int, screened: Ints | None = None) -> SubproblemData:
        data = super().subproblem_data(block, screened)
        data.block = block
        return data
