"""The command line. Heavy imports wait until a command needs them."""

import gc
import io
import os
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated

import typer

from hpc_cep.errors import InputError, RunError, exit_message, explained
from hpc_cep.runtime import launcher, signals

if TYPE_CHECKING:
    from hpc_cep.results.audit.shares import Readers
    from hpc_cep.runtime.communicator import Communicator
    from hpc_cep.runtime.driver import RunLimits

# Reading and compiling cannot be interrupted, so this long after the limit the process is ended.
_SET_UP_GRACE_SECONDS = 4.0
_BEGAN = time.monotonic()
_communicators: list["Communicator"] = []

app = typer.Typer(
    help="Plan a power grid under uncertainty. Run it alone, under mpiexec or under srun.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Input = Annotated[
    Path,
    typer.Argument(
        metavar="INPUT",
        help="A study (.toml), a MATPOWER case (.m), a PyPSA network or an RTS-GMLC folder.",
    ),
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The run directory.")]
Method = Annotated[
    str | None,
    typer.Option(
        help="auto, extensive, barrier, benders, ph, mcts, ccg, surrogate, gradient or admm."
    ),
]
Gap = Annotated[float | None, typer.Option(help="Relative gap to stop at: 0.005 is 0.5%.")]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Wall time for this invocation.")
]
Prices = Annotated[
    str, typer.Option(metavar="PRICES", help="In $/t, as 0,50,200 or as FIRST:LAST:COUNT.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a study key, or TABLE.ROW.COLUMN."),
]
StartFrom = Annotated[
    Path | None,
    typer.Option(
        "--from", metavar="RUN", help="Start from this run's plan, and its cuts that still hold."
    ),
]


@app.command()
def run(
    path: Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new run directory.")],
    method: Method = None,
    gap: Gap = None,
    time_limit: TimeLimit = None,
    overrides: Overrides = None,
    resume_existing: Annotated[
        bool, typer.Option("--resume", help="If DIR holds a run of this study, continue it.")
    ] = False,
    start_from: StartFrom = None,
) -> None:
    """Find a plan, and prove how close to optimal it is."""
    comm = _join_job()
    limits = _limits(comm, gap, time_limit)
    from hpc_cep.workflows.reading_on_ranks import read_on_ranks
    from hpc_cep.workflows.runs import solve_overrides, start, start_or_resume

    overrides = [*(overrides or []), *solve_overrides(method, gap)]
    if not (resume_existing and out.exists()):  # a run that is resumed may have a plan to write
        comm.watchdog.set_up_by = limits.ends + _SET_UP_GRACE_SECONDS
    if resume_existing:
        start_or_resume(comm, path, overrides, out, limits, start_from)
    else:
        start(comm, read_on_ranks(comm, path, overrides), out, limits, start_from=start_from)


@app.command()
def resume(folder: Folder, gap: Gap = None, time_limit: TimeLimit = None) -> None:
    """Continue a run from its checkpoint, on any number of ranks."""
    comm = _join_job()
    from hpc_cep.workflows.runs import resume

    resume(comm, folder, _limits(comm, gap, time_limit))


@app.command()
def check(path: Input, overrides: Overrides = None) -> None:
    """Validate an input, and say how large it is and how to run it."""
    from hpc_cep.workflows.runs import check

    print("\n".join(check(path, overrides or [])))


@app.command()
def slurm(
    path: Input,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write the scripts.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run directory; FOLDER/run by default.")
    ] = None,
    ranks: Annotated[
        int | None, typer.Option(metavar="N", help="Size the job for so many ranks.")
    ] = None,
    method: Method = None,
    gap: Gap = None,
    overrides: Overrides = None,
    start_from: StartFrom = None,
) -> None:
    """Write a Slurm job for a study, with estimated ranks, memory and time, and a sweep script."""
    from hpc_cep.workflows.job_script import write_scripts
    from hpc_cep.workflows.runs import solve_overrides

    overrides = [*(overrides or []), *solve_overrides(method, gap)]
    lines = write_scripts(path, folder, out or folder / "run", overrides, ranks, start_from)
    print("\n".join(lines))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None,
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]")] = None,
) -> None:
    """List the shipped studies, or write one as DIR/study.toml."""
    from hpc_cep import examples

    if name is None:
        for each, description in examples.descriptions().items():
            print(f"{each:16} {description}")
    elif folder is None:
        raise InputError(f"say where to write it: hpc-cep example {name} DIR")
    else:
        examples.write(name, folder)
        print(f"Wrote {folder / 'study.toml'}.")


@app.command()
def convert(
    path: Input, folder: Annotated[Path, typer.Argument(metavar="DIR")], overrides: Overrides = None
) -> None:
    """Write any input as an editable study: DIR/study.toml and CSV tables."""
    from hpc_cep.case.cautions import format_note
    from hpc_cep.formats.study import read_study
    from hpc_cep.formats.study_writer import write_study

    write_study(study := read_study(path, overrides or []), folder)
    for note in study.case.notes:
        print(format_note(note))
    print(f"Wrote {folder / 'study.toml'}.")


@app.command()
def export(
    folder: Folder,
    target: Annotated[Path, typer.Argument(metavar="FILE", help="A new .nc or .m file.")],
) -> None:
    """Write a result as a PyPSA network (.nc) or a MATPOWER case (.m)."""
    from hpc_cep.results.export import export

    for note in export(folder, target):
        print(f"Note: {note}")
    print(f"Wrote {target}.")


@app.command()
def report(folder: Folder) -> None:
    """Write a run's report, DIR/report.html, again."""
    from hpc_cep.results.report import write_report

    print(f"Wrote {write_report(folder, None, _readers(folder))}.")


@app.command()
def verify(
    folder: Folder,
    ac: Annotated[
        bool, typer.Option("--ac", help="Also run a true AC power flow in every step.")
    ] = False,
) -> None:
    """Audit a result against its case, without the optimisation model.

    Then check the duals, try every outage, or clear the market again, where the run has those.
    """
    from hpc_cep.results.audit import audit
    from hpc_cep.workflows.dual_check import check_prices
    from hpc_cep.workflows.market_check import market_faults
    from hpc_cep.workflows.robust_check import try_every_outage

    findings = audit(folder, readers := _readers(folder))
    for warning in findings.warnings:
        print(f"Warning: {warning}")
    _raise_faults(f"{folder} fails its audit", findings.violations)
    if (trials := try_every_outage(folder, readers)) is not None:
        _raise_faults(f"{folder} does not survive every outage", trials.faults)
    if (prices := check_prices(folder, readers)) is not None:
        _raise_faults(f"{folder} has prices or a bound that its duals do not prove", prices.faults)
    market = market_faults(folder, readers)
    _raise_faults(f"{folder} is not dispatched as the market would", market or [])
    print(f"{folder} passes: the plan, its operation and its costs agree with the case.")
    if prices is not None:
        print(prices.line)
    if market is not None:
        print("The dispatch is the market's own: none costs less, and none as cheap emits less.")
    if trials is not None:
        print(*trials.lines(), sep="\n")
    if ac:
        from hpc_cep.results.power_flow import run_power_flows

        flows = run_power_flows(folder, readers)
        _raise_faults(f"{folder} fails under AC power flow", flows.faults())
        print(flows.line())


@app.command()
def evaluate(
    folder: Folder,
    samples: Annotated[int | None, typer.Option(metavar="N", help="100 by default.")] = None,
    seed: Annotated[int, typer.Option(help="Random seed of the samples.")] = 0,
    spread: Annotated[
        float | None,
        typer.Option(help="Standard deviation, if the study has no deviations; 0.05 by default."),
    ] = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Evaluate this plan, not DIR/plan.csv.")
    ] = None,
    scenarios: Annotated[
        Path | None,
        typer.Option(metavar="INPUT", help="Evaluate it on the scenarios of this study instead."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write here, not to DIR/evaluation.")
    ] = None,
    values: Annotated[
        bool, typer.Option(help="With scenarios, also solve for the value of modelling them.")
    ] = True,
    gap: Gap = None,
    time_limit: TimeLimit = None,
) -> None:
    """Evaluate a fixed plan out of sample, on futures that it has not seen."""
    comm = _join_job()
    from hpc_cep.workflows.evaluation import EvaluationRequest, evaluate

    request = EvaluationRequest(folder, samples, seed, spread, plan, scenarios, out, values)
    evaluate(comm, request, _limits(comm, gap, time_limit))


@app.command()
def alternatives(
    folder: Folder,
    slack: Annotated[
        float, typer.Option(metavar="S", help="Plans may cost this share more than the run's.")
    ] = 0.05,
    groups: Annotated[
        list[str] | None,
        typer.Option(
            "--group",
            metavar="GROUP",
            help="Seek both ends of this group: a carrier, a kind, transmission, or "
            "NAME:CONDITIONS, as in 'gas: carrier=CCGT|OCGT & area=north'. Without any group, "
            "those of every carrier are sought.",
        ),
    ] = None,
    least: Annotated[
        list[str] | None, typer.Option(metavar="GROUP", help="Seek the least of this group.")
    ] = None,
    most: Annotated[
        list[str] | None, typer.Option(metavar="GROUP", help="Seek the most of this group.")
    ] = None,
    gap: Annotated[
        float | None,
        typer.Option(help="Relative gap between each found and proven end; 0.02 by default."),
    ] = None,
    time_limit: TimeLimit = None,
) -> None:
    """Find and prove the least and the most that near-optimal plans build."""
    comm = _join_job()
    from hpc_cep.workflows.alternatives import AlternativesRequest, alternatives

    request = AlternativesRequest(folder, slack, groups or (), least or (), most or ())
    alternatives(comm, request, _limits(comm, gap, time_limit))


@app.command()
def values(folder: Folder, gap: Gap = None, time_limit: TimeLimit = None) -> None:
    """Find and prove the values of the stochastic solution, of waiting and of information."""
    comm = _join_job()
    from hpc_cep.workflows.values import values

    values(comm, folder, _limits(comm, gap, time_limit))


@app.command()
def adequacy(
    folder: Folder,
    samples: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Passes through the steps: 1,000, or the most for a precision."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="Random seed of the outages.")] = 0,
    precision: Annotated[
        float | None,
        typer.Option(help="Stop once the standard errors are this share of the indices."),
    ] = None,
    elcc: Annotated[
        bool,
        typer.Option("--elcc", help="Also find each resource class's marginal and average ELCC."),
    ] = False,
    network: Annotated[
        str | None, typer.Option(help="Heed the ratings between `areas`, or between all `buses`.")
    ] = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Simulate this plan, not DIR/plan.csv.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write here, not to DIR/adequacy.")
    ] = None,
    time_limit: TimeLimit = None,
) -> None:
    """Find a plan's loss-of-load indices, by Monte Carlo over forced outages and weather."""
    comm = _join_job()
    from hpc_cep.workflows.adequacy import AdequacyRequest, adequacy

    request = AdequacyRequest(folder, samples, seed, precision, elcc, network, plan, out)
    adequacy(comm, request, _limits(comm, None, time_limit))


@app.command()
def frontier(
    path: Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A folder for the runs.")],
    penalties: Prices = "0:2000:20",
    taxes: Prices = "0:500:20",
    gap: Gap = None,
    time_limit: TimeLimit = None,
    overrides: Overrides = None,
    start_from: StartFrom = None,
) -> None:
    """Trace cost against emissions, under penalties on the plan and under taxes in the market."""
    comm = _join_job()
    limits = _limits(comm, gap, time_limit)
    from hpc_cep.formats.study import read_study
    from hpc_cep.workflows.frontier import frontier, parse_prices
    from hpc_cep.workflows.runs import solve_overrides

    swept = parse_prices("--penalties", penalties), parse_prices("--taxes", taxes)
    study = read_study(path, [*(overrides or []), *solve_overrides(None, gap)])
    frontier(comm, study, *swept, out, limits, start_from)


@app.command()
def gather(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of run directories.")],
) -> None:
    """Write DIR/sweep.csv, with one row for each run, and DIR/sweep.html, which compares them."""
    from hpc_cep.results import names, sweep

    counts = Counter(sweep.gather(folder))
    statuses = ", ".join(f"{count} {status}" for status, count in counts.items())
    print(f"Wrote {folder / names.SWEEP_TABLE} and {names.SWEEP_PAGE}: {statuses}.")


def main() -> None:
    """Run `hpc-cep` and exit. Only rank 0 reads the command line, so nothing is printed twice."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not end a run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    exit_code = _run_command()
    with suppress(OSError):
        sys.stdout.flush()
    for comm in _communicators:
        comm.dismiss(exit_code)
    sys.exit(exit_code)


def _run_command() -> int:
    """Run the command on the command line, print any error, and return the exit code."""
    try:
        if launcher.is_launched():
            _join_job()
        app(prog_name="hpc-cep")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 0
    except Exception as raised:
        error = explained(raised, f"rank {launcher.launch().task}")
        if _communicators:
            _communicators[0].watchdog.say(error)
        else:
            print(exit_message(error), file=sys.stderr, flush=True)
            if launcher.is_launched():
                os._exit(error.exit_code)  # a tidy exit would wait for the other ranks
        return error.exit_code
    return 0


def _join_job() -> "Communicator":
    """Join the MPI job, and return rank 0's communicator. Other ranks serve here, then exit."""
    if not _communicators:
        signals.catch()
        # The libraries' objects live to the end. Searching them for garbage costs about a second.
        gc.disable()
        _import_pyomo_lightly()
        import hpc_cep.model.expansion
        import hpc_cep.runtime.driver  # noqa: F401
        from hpc_cep.runtime import threads
        from hpc_cep.runtime.communicator import Communicator

        gc.freeze()
        gc.enable()
        comm = Communicator()
        launcher.require_one_world(comm.size, comm.library)
        comm.watchdog.start()
        if comm.rank > 0:
            sys.exit(comm.serve())
        _communicators.append(comm)
        threads.asked()  # so that a bad value is refused before any work
    return _communicators[0]


def _import_pyomo_lightly() -> None:
    """Import Pyomo without three large parts of SciPy, which would take 0.7 s on every rank.

    SciPy imports each of them when it is first used, so Pyomo is shown placeholders meanwhile.
    """
    import scipy  # noqa: F401

    unused = {"scipy.stats", "scipy.integrate", "scipy.spatial"} - sys.modules.keys()
    sys.modules.update({name: ModuleType(name) for name in unused})
    try:
        import pyomo.common.dependencies  # noqa: F401
    finally:
        for name in unused:
            del sys.modules[name]


def _readers(folder: Path) -> "Readers":
    """Return the ranks that read a run: those of the job if there is one, or else this process."""
    if not _communicators:
        from hpc_cep.results.audit.shares import ALONE

        return ALONE
    from hpc_cep.results.readers import RankReaders

    return RankReaders(_communicators[0], folder)


def _raise_faults(headline: str, faults: list[str]) -> None:
    """Raise a RunError that lists `faults` under `headline`, if there are any."""
    if faults:
        raise RunError("\n  ".join([f"{headline}:", *faults]))


def _limits(comm: "Communicator", gap: float | None, time_limit: float | None) -> "RunLimits":
    """Return the gap and the time limit of this invocation, timed from the program's start."""
    from hpc_cep.workflows.runs import limits_of

    return limits_of(comm, _BEGAN, gap, time_limit)
