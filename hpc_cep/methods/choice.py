"""The methods by name, and which of them suits a study."""

from hpc_cep.case.settings import SolveSettings
from hpc_cep.errors import InputError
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
    if method == "benders":
        from hpc_cep.methods.benders import Benders

        return Benders
    from hpc_cep.methods.extensive import Extensive

    return Extensive


def operating_size(problem: Problem) -> int:
    """Roughly how many operating decisions the extensive form has."""
    count = problem.case.count
    per_step = sum(count(t) for t in ("generators", "lines", "links", "circuits", "sites", "buses"))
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
    return method, reason


def require_solver(settings: SolveSettings) -> None:
    if settings.solver != "highs":
        named.require(settings.solver)


def best(problem: Problem) -> tuple[str, str]:
    """What `auto` picks, and why."""
    size = operating_size(problem)
    if problem.blocks == 1:
        return "extensive", "there is one block, so nothing to spread over ranks"
    if size <= (_SMALL_WITH_INTEGERS if problem.whole.any() else _SMALL):
        return "extensive", f"with about {size:,} operating decisions, one solver call is quickest"
    return "benders", (
        f"about {size:,} operating decisions are slow in one solver call, and one master can "
        f"serve {problem.blocks} blocks"
    )
