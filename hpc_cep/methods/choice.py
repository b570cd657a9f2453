"""The methods by name, and which of them suits a study."""

from hpc_cep.case.settings import SolveSettings
from hpc_cep.errors import InputError
from hpc_cep.model.shifting import SITE
from hpc_cep.parallel.roles import Hub
from hpc_cep.solve import named
from hpc_cep.solve.problem import Problem

# One solver call is the quickest up to about this many operating decisions.
_SMALL, _SMALL_WITH_INTEGERS = 10_000, 3_000


def hub(method: str) -> type[Hub]:
    """Imported on demand, since only `ph` needs mpi-sppy."""
    if method == "ph":
        from hpc_cep.methods.ph.hub import Hedging

        return Hedging
    if method == "mcts":
        from hpc_cep.methods.mcts.hub import TreeSearch

        return TreeSearch
    if method == "benders":
        from hpc_cep.methods.benders import Benders

        return Benders
    from hpc_cep.methods.extensive import Extensive

    return Extensive


def operating_size(problem: Problem) -> int:
    """Roughly how many operating decisions the extensive form has."""
    count = problem.case.count
    tables = "generators", "lines", "links", "circuits", "sites", "shift_sites", "buses"
    per_step = sum(map(count, tables))
    return (
        (per_step + 3 * count("storage") + 2 * count("stores"))
        * count("steps")
        * count("scenarios")
    )


def choose(problem: Problem, settings: SolveSettings) -> tuple[str, str]:
    """The method to use and why. Raises if the settings cannot solve the study."""
    require_solver(settings)
    method, reason = best(problem) if settings.method == "auto" else (settings.method, "as asked")
    if method == "ph" and problem.whole.any() and "incumbent" not in settings.spokes:
        raise InputError(
            "solve.spokes: ph needs the incumbent spoke to build in whole units; "
            "add it, or use --method benders"
        )
    if method == "mcts" and (cause := _beyond_tree_search(problem)):
        raise InputError(f"mcts cannot solve this study: {cause}. Use --method benders")
    return method, reason


def _beyond_tree_search(problem: Problem) -> str:
    if not problem.case.count("shift_sites"):
        return "it chooses among shift_sites, and there are none"
    if others := [i for i in problem.layout.investments if i.kind != SITE]:
        return f"it chooses only shift_sites, and not how to build '{others[0].name}'"
    if not problem.layout.batched:
        return "storage, ramps, caps or limits link its steps"
    return ""


def require_solver(settings: SolveSettings) -> None:
    if settings.solver != "highs":
        named.require(settings.solver)


def best(problem: Problem) -> tuple[str, str]:
    """What `auto` picks, and why."""
    size = operating_size(problem)
    if problem.blocks == 1 and (size <= _SMALL_WITH_INTEGERS or _beyond_tree_search(problem)):
        return "extensive", "there is one block, so nothing to spread over ranks"
    if size <= (_SMALL_WITH_INTEGERS if problem.whole.any() else _SMALL):
        return "extensive", f"with about {size:,} operating decisions, one solver call is quickest"
    if not _beyond_tree_search(problem):
        return "mcts", "the plan is a choice of sites, and the steps are independent"
    return "benders", (
        f"about {size:,} operating decisions are slow in one solver call, and one master can "
        f"serve {problem.blocks} blocks"
    )
