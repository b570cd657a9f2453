"""`Method`: one entry of the registry, and common reasons for refusing a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from hpc_cep.decomposition.features import Feature, Features
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.runtime.driver import Driver, Job
from hpc_cep.runtime.roles import Hub, Relaxation
from hpc_cep.runtime.services import Model
from hpc_cep.settings import SolveSettings

Refusals = Mapping[Feature, str]
"""Why a method cannot have each feature, in order. An empty reason stands for the model's words."""

ONE_LEVEL = {Feature.BILEVEL: "the market does not dispatch by the planner's emissions_penalty"}
EXPECTED_COST = ONE_LEVEL | {Feature.WORST_CASE: "it does not search for a worst case"}
LINEAR_TAIL = {
    Feature.QUADRATIC_CVAR: "with quadratic costs, CVaR cannot be written as linear rows"
}
CONTINUOUS_STATE = {Feature.INTEGER_STATE: "integer commitment passes from period to period"}


@dataclass(frozen=True)
class Method:
    """A solution method as the registry lists it: its hub, its options, and what it refuses."""

    name: str
    hub: Callable[[DecomposedProgram], type[Hub]]
    """Imports the hub only when it is needed, since every rank pays for each import."""
    options: Any
    """A frozen dataclass of the method's tuning constants, which run.json records."""
    refuses: Refusals
    builds_on: tuple[str, ...] = ()
    """The methods whose code, and so whose options, it may also use."""
    relaxation: Relaxation | None = None
    """A hub that always runs before the method's own."""
    may_use_barrier: bool = False
    """Whether `solve.relaxation` may have the barrier method solve the relaxation for it."""

    gives_duals: bool = False
    """Whether the method minimises over all blocks at once, so that its solution has duals."""
    shares_blocks: bool = True
    """Whether one block may serve several scenarios. A method that works on parts needs all."""

    def why_not(self, features: Features) -> str:
        """Return why the method cannot solve a problem with these features, or "" if it can."""
        reasons = (why or features[key] for key, why in self.refuses.items() if key in features)
        return next(reasons, "")

    def start(
        self, job: Job, model: Model, settings: SolveSettings, relaxation: Relaxation | None = None
    ) -> Driver:
        """Return a driver that is ready to run this method, from the job's checkpoint if any."""
        return Driver(job, model, settings, self.hub(model.problem), relaxation or self.relaxation)
