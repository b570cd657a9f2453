"""`AreaSplit`: a program as a sum of areas' own programs, which share first-stage variables."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Protocol

from hpc_cep.arrays import Flags, Floats, Ints

if TYPE_CHECKING:
    from hpc_cep.decomposition.program import DecomposedProgram

ProgramBuilder = Callable[[], "DecomposedProgram"]


class AreaSplit(Protocol):
    """A program's split into areas for consensus ADMM, each with a program of its own.

    The objective is `constant_cost` plus the areas' own, once they agree on the values of the
    `shared` first-stage variables.
    """

    names: list[str]
    constant_cost: float
    keys: list[Hashable]
    """For each first-stage variable, a key that it also has in every area that holds it."""
    shared: Ints
    """The first-stage variables that several areas hold. The next two arrays are over these."""
    is_schedule: Flags
    step: Ints
    """Which are for one time step, and a number for that step. The others have one together."""

    def first_penalty(self, problem: "DecomposedProgram") -> Floats:
        """Return each shared variable's proximal weight: a typical price over a typical change."""

    def size(self, area: str) -> tuple[int, int]:
        """Return about how many variables an area's operation has, and in how many steps.

        A step counts once for each scenario that differs there.
        """

    def builders(self, area: str, block_steps: int | None) -> tuple[ProgramBuilder, ProgramBuilder]:
        """Return how to build an area's program with its shared variables, and in isolation.

        Both can be sent to another rank, and hold no data of other areas. The first program has
        an `AreaSplit` of its own. Without `block_steps`, each period is one block.
        """
