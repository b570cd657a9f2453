"""The spoke that gives `surrogate` a lower bound, which the network cannot."""

from typing import ClassVar

from hpc_cep.decomposition.cuts import gathered
from hpc_cep.decomposition.master_pieces import MasterRanks
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.recourse.parts import parts
from hpc_cep.methods.ccg.master import RobustMaster
from hpc_cep.runtime.messages import Message, Proposal, State
from hpc_cep.runtime.roles import SpokeInput, SpokeResult
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.clock import Deadline


class RobustCutSpoke:
    """A spoke that solves the master on cuts alone, for a lower bound and a plan to propose."""

    name: ClassVar[str] = "cut"
    uses_master_ranks: ClassVar[bool] = False

    def __init__(
        self,
        problem: DecomposedProgram,
        settings: SolveSettings,
        state: State,
        master_ranks: MasterRanks | None = None,
    ) -> None:
        """Build an empty master on this rank. `state` and `master_ranks` are unused."""
        self._width = problem.width
        self._master = RobustMaster(problem, len(parts(problem)), settings)

    def work(self, spoke_input: SpokeInput, deadline: Deadline) -> SpokeResult:
        """If there are new cuts, add them and solve the master, for its bound and its plan."""
        if not len(cuts := gathered(spoke_input.cuts, self._width)):
            return SpokeResult()
        self._master.add(cuts)
        answer = self._master.propose([], spoke_input.aim.gap, None, deadline)
        messages: list[Message] = [] if answer.point is None else [Proposal(answer.point)]
        return SpokeResult(answer.bound, messages=messages)

    def state(self) -> State:
        return {}
