"""The methods by name, and which of them suits a study."""

from hpc_cep.case.areas import beyond_ties
from hpc_cep.case.case import Case
from hpc_cep.case.chains import follows_on
from hpc_cep.case.commitment import is_whole
from hpc_cep.case.contingencies import BRANCHES, rows_per_step
from hpc_cep.case.market import beyond_market, has_market
from hpc_cep.case.openings import switchable
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.risk_checks import has_squares
from hpc_cep.case.settings import ROBUST, SolveSettings
from hpc_cep.case.uncertainty import is_robust
from hpc_cep.errors import InputError
from hpc_cep.model.shifting import SITE
from hpc_cep.parallel.roles import Hub, Relaxation
from hpc_cep.solve import named
from hpc_cep.solve.problem import Problem
from hpc_cep.solve.robust.parts import parts

# One solver call is the quickest up to about this many operating decisions.
_SMALL, _SMALL_WITH_INTEGERS = 10_000, 3_000


def hub(method: str, case: Case) -> type[Hub]:
    """Imported on demand, since only `ph` needs mpi-sppy, and `surrogate` scikit-learn."""
    if method == "ccg":
        from hpc_cep.methods.robust.ccg import Generation
        from hpc_cep.methods.robust.extended import Extended

        return Extended if is_whole(case) else Generation
    if method == "surrogate":
        from hpc_cep.methods.robust.surrogate import Surrogate

        return Surrogate
    if method == "gradient":
        from hpc_cep.methods.gradient.hub import Gradient

        return Gradient
    if method == "admm":
        from hpc_cep.methods.admm.hub import Coordinator

        return Coordinator
    if method == "ph":
        from hpc_cep.methods.ph.hub import Hedging

        return Hedging
    if method == "mcts":
        from hpc_cep.methods.mcts.hub import TreeSearch

        return TreeSearch
    if method in ("benders", "barrier"):  # the second goes on by cuts if it fails
        from hpc_cep.methods.benders import Benders

        return Benders
    from hpc_cep.methods.extensive import Extensive

    return Extensive


def relaxation(problem: Problem, settings: SolveSettings) -> Relaxation | None:
    """When the barrier method takes the place of a method's own hub, if it ever does."""
    if settings.method != "barrier":
        return None
    from hpc_cep.methods.barrier.hub import Barrier

    return Relaxation(Barrier, lambda _: "x")


def operating_size(problem: Problem) -> int:
    """Roughly how many operating decisions the extensive form has."""
    case, count = problem.case, problem.case.count
    tables = "generators", "lines", "links", "circuits", "sites", "shift_sites", "buses"
    switched = int(problem.case.column("generators", "committable").sum())
    per_step = sum(map(count, tables)) + 3 * (count("deferrable_loads") + switched)
    per_step += 6 * (count("lines") + count("circuits")) * is_ac(case)
    per_step += 2 * count("demand_side") + 2 * sum(len(switchable(case, t)) for t in BRANCHES)
    return (
        (per_step + 3 * count("storage") + 2 * count("stores"))
        * count("steps")
        * count("scenarios")
    )


def choose(problem: Problem, settings: SolveSettings) -> tuple[str, str]:
    """The method to use and why. Raises if the settings cannot solve the study."""
    require_solver(settings)
    method, reason = best(problem) if settings.method == "auto" else (settings.method, "as asked")
    if problem.case.settings.outages_in_turn and any(len(p.windows) > 1 for p in parts(problem)):
        raise InputError(
            "model.outages_in_turn: storage, deferral, ramps or limits link the blocks, so the "
            "redispatch would have to know later outages. Make model.outage_steps a whole period, "
            "or leave those out"
        )
    if method == "ph" and problem.whole.any() and "incumbent" not in settings.spokes:
        raise InputError(
            "solve.spokes: ph needs the incumbent spoke to build in whole units; "
            "add it, or use --method benders"
        )
    if settings.compare_firm and method == "gradient":
        raise InputError("solve.compare_firm: gradient cannot compare; run the firm study apart")
    if cause := _beyond(method, problem):
        raise InputError(
            f"{method} cannot solve this study: {cause}. Use --method {_able(problem)}"
        )
    return method, reason


def _able(problem: Problem) -> str:
    if has_market(problem.case):
        return "gradient"
    if is_robust(problem.case):
        return "ccg"
    return (
        "extensive" if _is_chained(problem) or problem.case.settings.scheduled_ties else "benders"
    )


def _beyond(method: str, problem: Problem) -> str:
    case = problem.case
    if method == "gradient":
        if case.settings.central_dispatch:
            return "it plans for a market, and not for central_dispatch"
        return (
            f"it cannot differentiate a dispatch with {what}"
            if (what := beyond_market(case))
            else ""
        )
    if has_market(case):
        return "the market does not dispatch by the planner's emissions_penalty"
    if method == "admm":
        unscheduled = "it needs model.scheduled_ties = true"
        return next(beyond_ties(case), "") if case.settings.scheduled_ties else unscheduled
    if method == "surrogate" and problem.commits:
        return "it takes no whole commitment or switching"
    if method in ROBUST and (is_ac(case) or case.settings.scheduled_ties):
        return "it takes no AC flow or scheduled ties"
    if method in ROBUST:
        return _beyond_worst_cases(problem)
    if is_robust(case):
        return "it does not search for a worst case"
    if method == "extensive" and case.settings.risk_weight and has_squares(case):
        return "with quadratic costs, the tail of the cost is no linear row"
    if method != "extensive" and _is_chained(problem):
        return "whole commitment passes from period to period"
    return _beyond_tree_search(problem) if method == "mcts" else ""


def _is_chained(problem: Problem) -> bool:
    return problem.commits and bool(follows_on(problem.case, "generators").any())


def _beyond_worst_cases(problem: Problem) -> str:
    if problem.case.settings.risk_weight:
        return "it plans for a worst case, and not for CVaR"
    return "it minimises cost" if problem.case.settings.objective != "cost" else ""


def _beyond_tree_search(problem: Problem) -> str:
    if not problem.case.count("shift_sites"):
        return "it chooses among shift_sites, and there are none"
    if others := [i for i in problem.layout.investments if i.kind != SITE]:
        return f"it chooses only shift_sites, and not how to build '{others[0].name}'"
    if not problem.layout.batched:
        return (
            "years, storage, commitment, the demand side, ramps, limits or CVaR link its steps, or "
            "its grid has switching or AC flow"
        )
    return ""


def require_solver(settings: SolveSettings) -> None:
    if settings.solver != "highs":
        named.require(settings.solver)


def best(problem: Problem) -> tuple[str, str]:
    """What `auto` picks, and why."""
    size = operating_size(problem)
    if has_market(problem.case):
        return "gradient", "the planner counts emissions, and the market does not"
    if is_robust(problem.case):
        return "ccg", "the plan is for a worst case"
    if cause := _beyond("benders", problem):
        return "extensive", cause
    if cause := _beyond("extensive", problem):
        return "benders", cause
    if is_ac(problem.case) and problem.whole.any():
        return "benders", "one solver call is slow on cones with whole units"
    if problem.case.settings.scheduled_ties:
        if size > _SMALL and not _beyond("admm", problem):
            return "admm", "only their ties join the areas"
        return "extensive", "a schedule is too many columns for a master"
    if rows_per_step(problem.case) > _SMALL:
        return "benders", "it adds a contingency's rows only when they are violated"
    if problem.blocks == 1 and (size <= _SMALL_WITH_INTEGERS or _beyond_tree_search(problem)):
        return "extensive", "there is one block, so nothing to spread over ranks"
    rows = rows_per_step(problem.case) * problem.case.count("steps") * len(problem.probability)
    if size + rows <= (_SMALL_WITH_INTEGERS if problem.whole.any() or problem.commits else _SMALL):
        return "extensive", f"with about {size:,} operating decisions, one solver call is quickest"
    if not _beyond_tree_search(problem):
        return "mcts", "the plan is a choice of sites, and the steps are independent"
    return "benders", (
        f"about {size:,} operating decisions are slow in one solver call, and one master can "
        f"serve {problem.blocks} blocks"
    )
