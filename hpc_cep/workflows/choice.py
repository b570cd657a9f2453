"""Which method solves a study: the one that is asked for if it can, or the one that suits it."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from math import ceil, inf

from hpc_cep.case.case import Case
from hpc_cep.decomposition.features import Feature, Features
from hpc_cep.decomposition.plan_tree import links_per_block
from hpc_cep.decomposition.recourse.parts import parts
from hpc_cep.errors import InputError
from hpc_cep.methods.registry import METHODS
from hpc_cep.model.assemble import COMPONENTS
from hpc_cep.model.component import Component
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.model.features import features_of
from hpc_cep.runtime.roles import Relaxation
from hpc_cep.runtime.state import HUB, RunState, relative_gap
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers import named
from hpc_cep.workflows import estimates

log = logging.getLogger(__name__)

# Cuts give way to the barrier method at once if they are estimated to take this many times as long,
# and later if a gap this wide has not halved in so many iterations.
_FAR_SLOWER, _WIDE_GAP, _PATIENCE = 4.0, 0.05, 10
# An exact answer in this many seconds is better than a slightly earlier one within the gap.
_QUICK_SECONDS = 2.0
# With integers or areas, one solver call suits about this many decisions.
_SMALL, _SMALL_WITH_INTEGERS = 10_000, 3_000
# A MILP for each scenario beats one for the tree from so many leaves on, if cuts learn a block
# quickly because it depends on at most so many variables.
_MANY_LEAVES, _FEW_LINKS = 16, 50
_HEDGING_OF_UNITS = {"relaxation": "barrier", "spokes": ["lagrangian"]}


def compiled(
    case: Case, settings: SolveSettings, components: Sequence[Component] = COMPONENTS
) -> ExpansionModel:
    """Compile a case into the blocks that the method of these settings works on."""
    share = settings.method == "auto" or METHODS[settings.method].shares_blocks
    return ExpansionModel(case, settings.block_steps, components, share=share)


def choose(model: ExpansionModel, settings: SolveSettings) -> tuple[str, str]:
    """Return the method to use, and why. Raise if the settings cannot solve the study."""
    require_solver(settings)
    problem, features, asked = model.problem, features_of(model), settings.method != "auto"
    method, reason = (settings.method, "as asked") if asked else automatic(model, settings)
    if settings.relaxation != "auto" and asked and not METHODS[method].may_use_barrier:
        raise InputError(f"solve.relaxation: it steers only benders and ph, and not {method}")
    if settings.relaxation == "scenarios" and method != "ph":
        raise InputError(f"solve.relaxation: scenarios is for --method ph, and not {method}")
    if settings.relaxation in ("barrier", "scenarios") and (
        cause := _why_no_barrier_start(features)
    ):
        raise InputError(f"solve.relaxation: barrier cannot solve this study: {cause}")
    if model.case.settings.outages_in_turn and any(len(p.windows) > 1 for p in parts(problem)):
        raise InputError(
            "model.outages_in_turn: storage, deferral, ramps or limits link the blocks, so the "
            "redispatch would have to know later outages. Make model.outage_steps a whole period, "
            "or leave those out"
        )
    if settings.compare_firm and method == "gradient":
        raise InputError("solve.compare_firm: gradient cannot compare; run the firm study apart")
    if settings.compare_firm and model.case.settings.foresight_years:
        raise InputError(
            "solve.compare_firm: it compares two optima, and with model.foresight_years the plan "
            "is none; run the firm study apart"
        )
    if cause := METHODS[method].why_not(features):
        raise InputError(
            f"{method} cannot solve this study: {cause}. Use --method {_able(features)}"
        )
    return method, reason


def require_solver(settings: SolveSettings) -> None:
    """Raise unless the solver that the settings name is installed and takes their threads."""
    if settings.solver != "highs":
        named.require(settings.solver)
    elif settings.threads > 1:
        raise InputError(
            "solve.threads: it is for a solver other than highs; use more ranks, or set "
            "HPC_CEP_THREADS in the environment"
        )


def automatic(model: ExpansionModel, settings: SolveSettings) -> tuple[str, str]:
    """Return the method that `auto` picks, and why."""
    problem, features, size = model.problem, features_of(model), model.problem.subproblems.size
    if Feature.BILEVEL in features:
        return "gradient", "the planner counts emissions, and the market does not"
    if Feature.WORST_CASE in features:
        return "ccg", "the plan is for a worst case"
    if cause := METHODS["benders"].why_not(features):
        return "extensive", cause
    if settings.relaxation == "scenarios":
        return "ph", "solve.relaxation asks for whole scenarios"
    if cause := METHODS["extensive"].why_not(features):
        return "benders", cause
    if Feature.CONES in features and problem.integer.any():
        return "benders", "one solver call is slow on cones with integer variables"
    if Feature.FIRST_STAGE_BY_STEP in features:
        if size > _SMALL and not METHODS["admm"].why_not(features):
            return "admm", "only their ties join the areas"
        return "extensive", "the ties' schedule has too many variables for a master"
    if estimates.has_many_contingency_rows(model) and not _barrier_screens(model, features):
        return "benders", "it adds a contingency's rows only when they are violated"
    if not METHODS["mcts"].why_not(features) and size > _SMALL_WITH_INTEGERS:
        return "mcts", "the plan is a choice of sites, and the steps are independent"
    if not (problem.integer.any() or problem.has_integer_recourse):
        return _quickest_convex_method(model, settings, features)
    if estimates.extensive_size(model) <= _SMALL_WITH_INTEGERS:
        return "extensive", f"with about {size:,} operating decisions, one solver call is quickest"
    if problem.blocks == 1:
        return "extensive", "there is one block, so nothing to spread over ranks"
    if _hedging_of_units_suits(model, settings, features):
        return "ph", (
            f"with whole units on a tree of {len(problem.probability)} small scenarios, a MILP for "
            "each is quicker than one for all, so it has only the lagrangian spoke"
        )
    return "benders", (
        f"about {size:,} operating decisions with integers are slow in one solver call, and "
        f"one master can serve {problem.blocks} blocks"
    )


def _barrier_screens(model: ExpansionModel, features: Features) -> bool:
    """Say whether the barrier method can solve the study alone, with few contingency rows."""
    problem = model.problem
    is_convex = not (problem.integer.any() or problem.has_integer_recourse)
    return is_convex and not METHODS["barrier"].why_not(features)


def settled(
    model: ExpansionModel, settings: SolveSettings, method: str, ranks: int
) -> SolveSettings:
    """Return the settings with the choices made that a resumed run must keep."""
    made: dict[str, object] = {"method": method, "block_steps": model.layout.block_steps}
    if settings.method == settings.relaxation == "auto" and method == "ph":
        made |= _HEDGING_OF_UNITS
    settings = settings.model_copy(update=made)
    suits = not estimates.has_many_contingency_rows(model) and barrier_suits(model, settings, ranks)
    if _hedges_alone(model, settings) and suits:
        copies = model.problem.members.nnz / model.problem.blocks
        slow = estimates.cut_seconds(model) > copies * estimates.barrier_seconds(model)
        if slow and barrier_fits(model, settings, ranks, copies=copies):
            return settings.model_copy(update={"relaxation": "scenarios"})
    return settings


def _hedging_of_units_suits(
    model: ExpansionModel, settings: SolveSettings, features: Features
) -> bool:
    """Say whether hedging is quickest on whole units, and the settings leave it free to be."""
    problem, usual = model.problem, SolveSettings.model_validate({})
    return (
        (settings.relaxation, settings.spokes) == (usual.relaxation, usual.spokes)
        and Feature.MULTISTAGE in features
        and not (problem.has_integer_recourse or _why_no_barrier_start(features))
        and len(problem.probability) >= _MANY_LEAVES
        and links_per_block(problem) <= _FEW_LINKS
        and barrier_fits(model, settings, 1)
    )


def _hedges_alone(model: ExpansionModel, settings: SolveSettings) -> bool:
    """Say whether hedging is to find the plans itself, and `auto` to choose its subproblems."""
    alone = settings.method == "ph" and "incumbent" not in settings.spokes
    return alone and settings.relaxation == "auto" and len(model.problem.probability) > 1


def barrier_start(model: ExpansionModel, settings: SolveSettings, ranks: int) -> Relaxation | None:
    """Return the rule for when the barrier method solves the relaxation for Benders or hedging.

    It may be due at the start, or once the gap is stuck. None means that it is never used.
    """
    problem, always = model.problem, METHODS["barrier"].relaxation
    if not METHODS[settings.method].may_use_barrier or settings.relaxation == "cuts":
        return None
    if settings.method == "ph" and settings.relaxation == "scenarios":
        return None
    if always is None or _why_no_barrier_start(features_of(model)):
        return None
    if settings.relaxation == "barrier":
        return always
    if not barrier_fits(model, settings, ranks):
        return None
    if _hedges_alone(model, settings) and problem.integer.any():
        return None  # its gap is wide until the first dive, and that is no sign of trouble
    seconds, first = estimates.barrier_seconds(model), _cuts_are_slow(model)
    patience = max(_PATIENCE, ceil(seconds / estimates.cut_iteration_seconds(model) / 2))

    def is_due(run: RunState) -> bool:
        if first and HUB not in run.states:
            log.info("Cuts are slow on this study, so the barrier method solves the relaxation.")
            return True
        if stuck := _gap_is_stuck(run, patience):
            log.info("Cuts make little progress, so the barrier method solves the relaxation.")
        return stuck

    return replace(always, is_due=is_due)


def starts_with_barrier(model: ExpansionModel, settings: SolveSettings) -> bool:
    """Say whether Benders or hedging would have the barrier method solve the relaxation at once."""
    is_due = settings.relaxation == "barrier" or _cuts_are_slow(model)
    return is_due and barrier_start(model, settings, 1) is not None


def _cuts_are_slow(model: ExpansionModel) -> bool:
    """Say whether cuts are estimated to be so slow that they give way to the barrier method."""
    # Without integers, the barrier method would leave the method that was asked for no work.
    integer = model.problem.integer.any() or model.problem.has_integer_recourse
    factor = 1 if integer else _FAR_SLOWER
    return estimates.cut_seconds(model) > factor * estimates.barrier_seconds(model)


def barrier_suits(model: ExpansionModel, settings: SolveSettings, ranks: int) -> bool:
    """Say whether the barrier method may, and can within the memory, solve the relaxation."""
    if settings.method == "barrier" or settings.relaxation == "barrier":
        return True
    able = settings.relaxation != "cuts" and not _why_no_barrier_start(features_of(model))
    return able and barrier_fits(model, settings, ranks)


def _why_no_barrier_start(features: Features) -> str:
    """Return why the barrier method cannot take the problem's rows, or "" if it can."""
    rows = features.keys() & {Feature.CONES, Feature.QUADRATIC_CVAR}
    return METHODS["barrier"].why_not(dict.fromkeys(rows, ""))


def barrier_fits(
    model: ExpansionModel,
    settings: SolveSettings,
    ranks: int,
    whole: bool = False,
    copies: float = 1.0,
) -> bool:
    """Say whether the barrier method's estimated memory is within each rank's budget.

    Without `solve.rank_memory_mb`, the ranks on a machine like this one share its memory. If
    `whole`, each rank holds all the blocks. There are so many `copies` of the average block.
    """
    machine_mb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**20
    budget_mb = settings.rank_memory_mb or 0.8 * machine_mb / min(ranks, os.cpu_count() or 1)
    shared_mb = estimates.barrier_mb(model) / (1 if whole else min(ranks, model.problem.blocks))
    return estimates.LIBRARIES_MB + estimates.BARRIER_LIBRARIES_MB + copies * shared_mb <= budget_mb


def _gap_is_stuck(run: RunState, patience: int) -> bool:
    """Say whether the gap is wide, and has not halved in this many iterations."""
    if len(run.history) <= patience:
        return False
    before, now = (
        relative_gap(lower, upper, run.objective_scale)
        for _, _, lower, upper in (run.history[-1 - patience], run.history[-1])
    )
    return now is None or now > max(_WIDE_GAP, (before or inf) / 2)


def _able(features: Features) -> str:
    """Return a method to recommend, in place of one that cannot solve a problem."""
    if Feature.BILEVEL in features:
        return "gradient"
    if Feature.WORST_CASE in features:
        return "ccg"
    undivided = features.keys() & {Feature.INTEGER_STATE, Feature.FIRST_STAGE_BY_STEP}
    return "extensive" if undivided else "benders"


def _quickest_convex_method(
    model: ExpansionModel, settings: SolveSettings, features: Features
) -> tuple[str, str]:
    """Return the method with the least estimated time on a convex problem, and the estimates."""
    seconds = {"extensive": estimates.extensive_seconds(model)}
    slow = seconds["extensive"] > _QUICK_SECONDS
    if slow and model.problem.blocks > 1:  # cuts need several blocks to spread
        if settings.relaxation == "cuts":
            return "benders", "solve.relaxation asks for cuts"
        if not barrier_fits(model, settings, 1):
            return "benders", "the barrier method needs more memory than one rank has"
        seconds["benders"] = estimates.cut_seconds(model)
    if slow and not METHODS["barrier"].why_not(features):
        seconds["barrier"] = estimates.barrier_seconds(model)
    first, *others = sorted(seconds, key=seconds.__getitem__)
    size = f"on about {model.problem.subproblems.size:,} operating decisions"
    if first == "extensive":
        return first, f"{size}, one solver call is quickest"
    rivals = (
        f"{seconds[other] / seconds[first]:,.1f} times as long by {other}" for other in others
    )
    return first, f"{size}, the solve is estimated to take {' and '.join(rivals)}"
