"""`adequacy`: a plan's loss-of-load indices under drawn outages, and its resources' ELCC."""

import hashlib
import logging
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.case import Case, CheckedStudy
from hpc_cep.errors import InputError, RunError, refuse
from hpc_cep.formats.stored import stored_digest
from hpc_cep.formats.time_settings import over_full_series
from hpc_cep.reliability.assumptions import assumption_lines
from hpc_cep.reliability.elcc import elcc
from hpc_cep.reliability.experiments import Procedure, measure
from hpc_cep.reliability.fleet import ENERGY, fleet
from hpc_cep.reliability.strata import strata, weights
from hpc_cep.results import names
from hpc_cep.results.adequacy import Adequacy, adequacy_lines, write_adequacy
from hpc_cep.results.audit.plan import read_plan
from hpc_cep.results.progress import reporting
from hpc_cep.results.reading import read_run, read_summary
from hpc_cep.results.report.technologies import SUPPLY, technology_labels
from hpc_cep.results.summary import Summary
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import Driver, Ending, RunLimits
from hpc_cep.runtime.services import Worker
from hpc_cep.workflows.invocation import Invocation, holding, say
from hpc_cep.workflows.monte_carlo import MonteCarloHub
from hpc_cep.workflows.shared_profiles import shared_case

log = logging.getLogger(__name__)
SAMPLES, SAMPLES_FOR_PRECISION, _MOST_SAMPLES = 1000, 10**6, 10**9
_AGAIN = "the same command"


@dataclass(frozen=True)
class AdequacyRequest:
    """The arguments of the `adequacy` command. What is None takes its default."""

    folder: Path
    samples: int | None = None
    seed: int = 0
    precision: float | None = None
    elcc: bool = False
    network: str | None = None
    plan: Path | None = None
    out: Path | None = None


def adequacy(comm: Communicator, request: AdequacyRequest, limits: RunLimits) -> Summary:
    """Simulate a run's plan, write and print the results, and add them to the run's report."""
    study, out = _read_validated_study(request), request.out or request.folder / names.ADEQUACY
    case = over_full_series(study)
    case = case.with_settings(adequacy_network=request.network) if request.network else case
    refuse(read_plan(study.case, request.plan or request.folder / names.PLAN, edited=True)[1])
    with holding(out) as guard, threadpool_limits(1):
        comm.watchdog.run_folder, comm.watchdog.again = out, _AGAIN
        invocation = Invocation(comm, guard, limits)
        if (summary := assess(invocation, study, case, request, out)) is None:
            raise RunError(f"the limit was reached; go on with {_AGAIN}")
        if out == request.folder / names.ADEQUACY:
            invocation.try_report(request.folder, study)
        say(out, [*adequacy_lines(summary), f"The results are in {out}."])
    return summary


def assess(
    invocation: Invocation,
    study: CheckedStudy,
    case: Case,
    request: AdequacyRequest,
    out: Path,
    quietly: bool = False,
) -> Summary | None:
    """Simulate a plan over the full `case`, and write the results; or return None at the limit.

    The checkpoint lies in a folder that is named by a hash of all that the results depend on.
    """
    path = request.plan or request.folder / names.PLAN
    sizes, notes = sizes_of(study.case, case, path), list(assumption_lines(case))
    if study.full is not None:
        notes.insert(
            0, f"All {case.count('steps'):,} steps are simulated, and not only the plan's."
        )
    elif case.count("calendar"):
        notes.insert(
            0, "The run has no full series, so its periods are simulated along its calendar."
        )
    asked = request.samples, request.seed, request.precision, request.elcc, request.network
    key = (
        repr((stored_digest(request.folder / names.CASE), asked)).encode()
        + np.array(sizes).tobytes()
    )
    work = out / f"work-{(digest := hashlib.sha256(key).hexdigest())[:12]}"
    work.mkdir(parents=True, exist_ok=True)
    say(out, [] if quietly else notes)
    with (
        reporting(out) as progress,
        shared_case(invocation.comm, study.case, work) as planned,
        shared_case(invocation.comm, case, work, "full-profiles") as case,
    ):
        study = replace(study, case=planned)
        settings = study.solve.model_copy(update={"max_iterations": None})
        job = invocation.job(work, digest, model := invocation.model(study), MonteCarloHub)
        driver = Driver(job, model, settings, MonteCarloHub)
        hub = driver.hub
        assert isinstance(hub, MonteCarloHub)
        hub.begin(case, _procedure(case, sizes, request), request.seed)
        if driver.solve(lambda _: progress.show(hub.progress)) is Ending.SIGNAL:
            raise invocation.comm.watchdog.stopped()
    if hub.result is None:
        return None
    invocation.guard()
    about = {"seed": request.seed, "precision": request.precision, "ranks": invocation.comm.size}
    about["peak_mb"] = round(sum(invocation.comm.everywhere(Worker.peak_mb)))
    summary = write_adequacy(out, case, hub.result, path, about | {"assumptions": notes})
    shutil.rmtree(work, ignore_errors=True)
    return summary


def sizes_of(planned: Case, case: Case, path: Path) -> list[Floats]:
    """Return the groups' sizes in each stratum of `case`, under a plan for the case `planned`."""
    plan, found = read_plan(planned, path, edited=True)[0], []
    for own in case.derived(strata):
        in_service = plan.in_scenario(own.scenarios[0]).in_year(own.year).built
        found.append(case.derived(fleet).sizes(own.year, in_service))
    return found


def _procedure(case: Case, sizes: list[Floats], request: AdequacyRequest) -> Procedure[Adequacy]:
    most = request.samples or (SAMPLES if request.precision is None else SAMPLES_FOR_PRECISION)
    tally = yield from measure(sizes, weights(case), most, request.precision)
    if not (request.elcc and (classes := _classes(case))):
        return Adequacy(tally)
    found = yield from elcc(case, sizes, classes, range(int(tally.count[0])))
    return Adequacy(tally, list(classes), found)


def _classes(case: Case) -> Mapping[str, Flags]:
    """Flag the groups of each resource class, which is a technology as the report names it."""
    own = case.derived(fleet)
    labels = np.full(len(own.row), "", object)
    for table, of in (*zip(SUPPLY, SUPPLY, strict=True), (ENERGY, "storage")):
        labels[own.of(table)] = np.array(technology_labels(case, of), object)[
            own.row[own.of(table)]
        ]
    return {name: labels == name for name in dict.fromkeys(labels) if name}


def _read_validated_study(request: AdequacyRequest) -> CheckedStudy:
    """Check the command's arguments, and return the study that the run has stored."""
    samples, precision, out = request.samples, request.precision, request.out
    for flag, right, cause in (
        (f"--samples {samples}",
         samples is None or (isinstance(samples, Integral) and 2 <= int(samples) <= _MOST_SAMPLES),
         f"give a whole number from 2 to {_MOST_SAMPLES:,}"),
        (f"--seed {request.seed}", isinstance(request.seed, Integral) and request.seed >= 0,
         "give a whole number from 0"),
        (f"--precision {precision}",
         precision is None or (isinstance(precision, Real) and 0 < precision < 1),
         "give a share between 0 and 1; 0.05 is 5%"),
        (f"--network {request.network}", request.network in (None, "areas", "buses"),
         "choose areas or buses"),
        (f"--out {out}", not (out and (out / names.CASE).exists()),
         "it holds a run; choose another folder"),
    ):  # fmt: skip
        if not right:
            raise InputError(f"{flag}: {cause}")
    study = read_run(request.folder)
    summary = read_summary(request.folder) if request.plan is None else {"objective": 0.0}
    if summary["objective"] is None:
        raise InputError(f"{request.folder}: the run has no plan; resume it, or give one by --plan")
    if unknown := summary.get(names.UNAUDITED):
        raise InputError(f"{request.folder}: adequacy does not know {unknown}")
    return study
