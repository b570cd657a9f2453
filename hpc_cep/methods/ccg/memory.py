"""What a part remembers from one task to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.recourse.elastic import COLD, SolverState
from hpc_cep.decomposition.recourse.recourse import RecourseResult
from hpc_cep.methods.ccg.options import OPTIONS


@dataclass(frozen=True)
class Memory:
    """A part's warm start, and the costs, commitments and Lagrangian cuts that it has found.

    On several ranks it goes with each task and comes back with the result, so that the result does
    not depend on the rank. No bound depends on it, and no checkpoint holds it.
    """

    solver: SolverState = COLD
    searched: dict[bytes, float] = field(default_factory=dict)
    commitments: list[Floats] = field(default_factory=list)
    lagrangian: dict[bytes, RecourseResult] = field(default_factory=dict)

    @classmethod
    def merged(cls, memories: Sequence["Memory"]) -> "Memory":
        """Join what several tasks have left. The first gives the warm start."""
        commitments = {each.tobytes(): each for own in memories for each in own.commitments}
        cuts = {key: cut for own in memories for key, cut in own.lagrangian.items()}
        return cls(
            solver=memories[0].solver,
            searched={key: cost for own in memories for key, cost in own.searched.items()},
            commitments=list(commitments.values())[: OPTIONS.commitments_kept],
            lagrangian=dict(list(cuts.items())[-OPTIONS.lagrangian_cuts_kept :]),
        )
