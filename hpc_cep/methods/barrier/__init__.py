"""`barrier`: an interior-point method on the whole convex problem, split along time.

Cuts learn a function of many linking variables one plane at a time, which is slow where seasonal
stores and a tight cap link every block. The number of interior-point iterations hardly depends on
that. The numerical method is `solvers.barrier`, after Gondzio and Grothey (2009), "Exploiting
structure in parallel implementation of interior point methods for optimization", and Rehfeldt et
al. (2022), "A massively parallel interior-point solver for LPs with generalized arrowhead
structure, and applications to energy system models".

| Module | Job |
| --- | --- |
| `hub` | The iteration as the driver sees it: bounds, plans, cuts, and when to hand over |
| `distributed` | One solve over all ranks, from the root rank |
| `proximal` | One solve on a group of ranks, whose objective changes, for hedging and `admm` |
| `worker` | One rank's blocks in that solve |
| `iterates` | The form in which an iterate is saved, with each block's part on its rank |
| `balance` | When a slow rank should get fewer blocks |
| `dive` | Rounds that lead from the relaxation to whole units |
| `warm` | A start from an earlier run's iterates, and the iterates kept for later runs |
"""

from hpc_cep.decomposition.features import Feature
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.barrier.hub import BarrierHub
from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.methods.method import CONTINUOUS_STATE, EXPECTED_COST, LINEAR_TAIL, Method
from hpc_cep.runtime.roles import Hub, Relaxation


def _load_hub(problem: DecomposedProgram) -> type[Hub]:
    """Return the Benders hub, which goes on by cuts where the barrier method stops short."""
    from hpc_cep.methods.benders.hub import BendersHub

    return BendersHub


METHOD = Method(
    "barrier",
    _load_hub,
    OPTIONS,
    refuses=EXPECTED_COST
    | {Feature.CONES: "AC flow has cones, and it takes only linear rows"}
    | LINEAR_TAIL
    | CONTINUOUS_STATE,
    builds_on=("benders",),
    relaxation=Relaxation(BarrierHub, is_due=lambda _: True),
    gives_duals=True,
)
