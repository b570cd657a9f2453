"""`evaluate`: a plan's cost on sampled or supplied futures, and what modelling them is worth."""

import hashlib
import logging
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.case import Case, CheckedStudy
from hpc_cep.case.market import has_market, with_penalty
from hpc_cep.case.reliability_targets import has_open_targets
from hpc_cep.case.tree import information
from hpc_cep.case.uncertainty import is_robust, outages
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.recourse.parts import plan_rows
from hpc_cep.errors import InputError, RunError, refuse
from hpc_cep.formats.stored import case_digest, read_stored
from hpc_cep.formats.study import read_study
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.model.policies.standards import DELIVERY
from hpc_cep.prepare.sampling import DEVIATIONS_PER_SIGMA, Sampler, for_evaluation
from hpc_cep.results import names
from hpc_cep.results.audit.decisions import broken_decisions
from hpc_cep.results.audit.plan import Plan, policy_faults, read_plan
from hpc_cep.results.audit.plan import plan_rows as read_rows
from hpc_cep.results.evaluation import (
    Figures,
    OutOfSampleResult,
    evaluation_lines,
    write_evaluation,
)
from hpc_cep.results.foresight import value_lines
from hpc_cep.results.progress import reporting
from hpc_cep.results.reading import read_json, require_run
from hpc_cep.results.summary import Summary
from hpc_cep.results.wording import abridged_list
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import Driver, Ending, RunLimits
from hpc_cep.workflows.invocation import Invocation, holding, say
from hpc_cep.workflows.out_of_sample import OutOfSampleHub
from hpc_cep.workflows.robust_check import plan_columns
from hpc_cep.workflows.shared_profiles import shared_case
from hpc_cep.workflows.simulation import Futures
from hpc_cep.workflows.values import Comparisons

log = logging.getLogger(__name__)
SAMPLES, SPREAD, LOST_LOAD_COST = 100, 0.05, 10_000.0
_MOST_SAMPLES = 10**6
_WINDOW_STEPS = 24
_AGAIN = "the same command"


@dataclass(frozen=True)
class EvaluationRequest:
    """The arguments of the `evaluate` command. What is None takes its default."""

    folder: Path
    samples: int | None = None
    seed: int = 0
    spread: float | None = None
    plan: Path | None = None
    scenarios: Path | None = None
    out: Path | None = None
    values: bool = True


def evaluate(comm: Communicator, request: EvaluationRequest, limits: RunLimits) -> Figures:
    """Evaluate a run's plan out of sample, write and print the results, and return the figures."""
    study, out = _read_validated_study(request), request.out or request.folder / names.EVALUATION
    case = study.case if request.scenarios is None else read_study(request.scenarios).case
    if case.settings.objective != "cost":
        raise InputError("evaluate reports a plan's cost, and this study minimises emissions")
    case = with_penalty(case, 0.0) if has_market(case) else case
    futures, path = _futures(case, request), request.plan or request.folder / names.PLAN
    followers = {} if request.scenarios is None else _followers(case, study.case, path)
    plan, faults = read_plan(case, path, edited=True, followers=followers)
    refuse(faults)
    gap = study.solve.gap if limits.gap is None else limits.gap
    settings = study.solve.model_copy(update={"gap": gap, "max_iterations": None})
    with holding(out) as guard, threadpool_limits(1):
        comm.watchdog.run_folder, comm.watchdog.again = out, _AGAIN
        run = _Evaluation(Invocation(comm, guard, limits), replace(study, solve=settings), out)
        say(out, [*_assumption_lines(case, futures), *_branch_lines(case, followers)])
        if has_market(study.case):
            say(out, ["Costs leave out the emissions penalty, which nobody pays."])
        if case.settings.scheduled_ties:
            say(out, ["The ties keep to no schedule here: each future is dispatched as one area."])
        result = run.out_of_sample(case, plan, futures)
        figures = result.figures() | {"plan": str(path), "seed": request.seed, "ranks": comm.size}
        write_evaluation(out, result, figures)
        say(out, list(evaluation_lines(figures)))
        if request.values and _is_stochastic(study.case):
            figures |= run.values(read_json(request.folder / names.SUMMARY))
            write_evaluation(out, result, figures)
            say(out, list(value_lines(figures)))
        run.remove_checkpoints()
        say(out, [f"The results are in {out}."])
    return figures


class _Evaluation:
    """The runs behind one `evaluate` command, which keep their checkpoints in `out`."""

    def __init__(self, invocation: Invocation, study: CheckedStudy, out: Path) -> None:
        self._invocation, self._study, self._out = invocation, study, out
        self._work: list[Path] = []

    def out_of_sample(self, case: Case, plan: Plan, futures: Futures) -> OutOfSampleResult:
        """Operate in every future, a sample or a scenario as it is, what its branch has built.

        The checkpoint lies in a folder that is named by a hash of all that the results depend on.
        """
        invocation, sampler = self._invocation, futures.sampler
        settings = self._study.solve.model_copy(update={"block_steps": _WINDOW_STEPS})
        study = CheckedStudy(for_evaluation(case, sampler, LOST_LOAD_COST), settings)
        drawn = sampler and (sampler.seed, sampler.spread, len(futures.scenario))
        amounts = map(bytes, plan.every.values())
        key = [case_digest(case), drawn, LOST_LOAD_COST, settings.gap, *amounts]
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        self._work.append(self._out / f"work-{digest[:12]}")
        self._work[-1].mkdir(exist_ok=True)
        sharing = shared_case(invocation.comm, study.case, self._work[-1])
        with reporting(self._out) as progress, sharing as shared:
            model = ExpansionModel(shared, settings.block_steps, share=False)
            job = invocation.job(self._work[-1], digest, model, OutOfSampleHub)
            driver = Driver(job, model, settings, OutOfSampleHub)
            hub, problem = driver.hub, driver.context.problem
            assert isinstance(hub, OutOfSampleHub)
            point = problem.tidy(
                np.pad(plan_columns(model, plan), (0, len(problem.linking_variables)))
            )
            missed = [*policy_faults(case, plan)] or _first_stage_faults(problem, point)
            for fault in (missed := [*missed, *broken_decisions(case, plan)]):
                log.warning("%s", fault)
            hub.begin(study.case, point[problem.plan], futures)
            if driver.solve(lambda _: progress.show(f"{hub.done:.0%} evaluated")) is Ending.SIGNAL:
                raise invocation.comm.watchdog.stopped()
            if hub.done < 1:
                raise RunError(f"the limit was reached at {hub.done:.0%}; go on with {_AGAIN}")
        drawn_from = futures.scenario, sampler is not None
        return OutOfSampleResult(case, model.layout, plan.costs, *drawn_from, hub.measures, missed)

    def values(self, summary: Summary) -> Figures:
        """Return the values of the stochastic solution and of information, with proven ranges."""
        keys = "vss", "evpi"
        if summary.get("objective") is None or summary.get("lower_bound") is None:
            unknown = dict.fromkeys(("value", "at_least", "at_most"))
            return dict.fromkeys(keys, unknown | {"reason": "it needs both bounds of the run"})
        found = Comparisons(self._invocation, self._study, summary, self._out).values(keys)
        if any(own["status"] == "stopped" for own in found.values()):
            raise RunError(f"the limit was reached in {self._out}; go on with {_AGAIN}")
        return found

    def remove_checkpoints(self) -> None:
        for folder in self._work:
            shutil.rmtree(folder, ignore_errors=True)


def _read_validated_study(request: EvaluationRequest) -> CheckedStudy:
    """Check the command's arguments, and return the study that the run has stored."""
    if unknown := read_json(require_run(request.folder) / names.SUMMARY).get(names.UNAUDITED):
        raise InputError(f"{request.folder}: evaluate does not know {', '.join(unknown)}")
    samples = SAMPLES if request.samples is None else request.samples
    for flag, wrong, cause in (
        (f"--samples {request.samples}", not 0 < samples <= _MOST_SAMPLES,
         f"give a number from 1 to {_MOST_SAMPLES:,}"),
        (f"--seed {request.seed}", request.seed < 0, "give a whole number from 0"),
        (f"--spread {request.spread}", not 0 <= (request.spread or 0) <= 0.5,
         "give a share from 0 to 0.5"),
        (f"--out {request.out}", request.out and (request.out / names.CASE).exists(),
         "it holds a run; choose another folder"),
    ):  # fmt: skip
        if wrong:
            raise InputError(f"{flag}: {cause}")
    return read_stored(request.folder / names.CASE)


def _futures(case: Case, request: EvaluationRequest) -> Futures:
    """Return the futures to evaluate: the supplied scenarios as they are, or else samples."""
    if request.scenarios is not None and request.samples is None and request.spread is None:
        return Futures(np.arange(case.count("scenarios")), None)
    if request.spread is not None and case.count("deviations"):
        raise InputError("--spread: this study's deviations say how far samples spread")
    sampler = Sampler(case, request.seed, SPREAD if request.spread is None else request.spread)
    return Futures(np.array([*map(sampler.scenario, range(request.samples or SAMPLES))]), sampler)


def _followers(case: Case, planned: Case, path: Path) -> dict[str, Ints]:
    """Return, for each scenario that the plan was made for, the scenarios of `case` that follow it.

    A scenario follows its namesake, or else one that it is never told apart from. There are no
    followers if the plan is one schedule for all.
    """
    named, own = {row.scenario for row in read_rows(path, edited=True)}, case.names("scenarios")
    if not named - {""}:
        return {}
    known = [*planned.names("scenarios"), *(name for name in own if name in named)]
    followed = np.array(own, object)
    for group in case.derived(information).groups(np.inf):
        alike = [own[s] for s in group if own[s] in known]
        if not alike:
            raise InputError(
                f"--scenarios: the plan differs by branch, and has none for the scenario "
                f"'{own[group[0]]}'. Give it the name of one of the run's scenarios, or such a "
                "parent and no known_year"
            )
        followed[[s for s in group if own[s] not in known]] = alike[0]
    return {name: np.flatnonzero(followed == name) for name in known}


def _branch_lines(case: Case, followers: dict[str, Ints]) -> list[str]:
    """Return the lines that say which of a plan's branches the supplied scenarios follow."""
    own, lines = case.names("scenarios"), []
    for name, scenarios in followers.items():
        if others := [f"'{own[s]}'" for s in scenarios if own[s] != name]:
            lines.append(f"The plan for '{name}' also serves {abridged_list(others)}.")
    if unused := [f"'{name}'" for name, scenarios in followers.items() if not len(scenarios)]:
        lines.append(f"The supplied study lacks {abridged_list(unused)}, whose rows are left out.")
    return lines


def _assumption_lines(case: Case, futures: Futures) -> list[str]:
    """Return the lines that tell the user what the evaluation assumes."""
    lines, sampler = [], futures.sampler
    if sampler is not None:
        noise = (
            f"each deviation is normal, with 1/{DEVIATIONS_PER_SIGMA} of its range"
            if case.count("deviations")
            else f"demand and each variable generator are scaled, with {sampler.spread:.1%}"
        )
        lines.append(f"Samples are synthetic: in a drawn scenario, {noise} as standard deviation.")
    if np.isnan(case.column("loads", "lost_load_cost")).any():
        lines.append(f"Lost load costs {LOST_LOAD_COST:,.0f} $/MWh where the study gives no price.")
    if case.derived(outages).total:
        lines.append("Outages have no probabilities, so none is drawn.")
    return lines


def _first_stage_faults(problem: DecomposedProgram, point: Floats) -> list[str]:
    """Return a message if the plan breaks a first-stage row other than those on deliveries."""
    carries = np.array(problem.variables.kind) == DELIVERY
    rows = np.intersect1d(problem.violated_rows(point), plan_rows(problem))
    broken = (abs(problem.master.matrix[rows]) @ carries == 0).any()
    return ["the plan breaks a limit on capacity, or builds a plant's modes apart"] * bool(broken)


def _is_stochastic(case: Case) -> bool:
    """Say whether a case has several scenarios and is planned for their mean cost."""
    otherwise = is_robust(case) or case.settings.risk_weight or has_market(case)
    otherwise = otherwise or case.settings.scheduled_ties or has_open_targets(case)
    return case.count("scenarios") > 1 and not otherwise
