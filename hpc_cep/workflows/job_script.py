"""Write the Slurm templates into a folder, filled in for one study."""

import os
import re
import shlex
import sysconfig
import textwrap
from collections.abc import Sequence
from math import ceil
from pathlib import Path

from hpc_cep.errors import InputError
from hpc_cep.files import shipped
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.workflows.runs import examine
from hpc_cep.workflows.sizing import Sizing

JOB, SWEEP = "study.sbatch", "sweep.sh"
_MEMORY_MARGIN, _MB_STEP = 1.5, 100
_TIME_MARGIN, _MINUTES_STEP = 4, 30
_UNKNOWN_MINUTES, _MOST_MINUTES = 4 * 60, 24 * 60


def write_scripts(
    path: Path,
    folder: Path,
    out: Path,
    overrides: Sequence[str],
    ranks: int | None = None,
    start_from: Path | None = None,
) -> list[str]:
    """Write a job that runs the input at `path` in `out`, and the script for sweeps beside it.

    Nothing is overwritten. Return lines on the study, and on the job that is asked for.
    """
    if ranks is not None and ranks < 1:
        raise InputError(f"--ranks {ranks}: give a whole number above 0")
    if taken := [name for name in (JOB, SWEEP) if os.path.lexists(folder / name)]:
        raise InputError(f"{folder / taken[0]}: it already exists; choose another folder")
    lines, needs = examine(path, overrides)
    requests = _requests(needs, ranks)
    options = [word for override in overrides for word in ("--set", override)]
    options += [] if start_from is None else ["--from", str(start_from.absolute())]
    job, sweep = ((shipped("slurm") / name).read_text(encoding="utf-8") for name in (JOB, SWEEP))
    job = _with_study(_with_requests(job, requests), path, out, options)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in ((JOB, job), (SWEEP, sweep)):
            with open(folder / name, "xb", opener=_open_executable) as file:
                file.write(os.fsencode(text))
    except OSError as error:
        raise InputError(f"{folder}: it cannot be written: {error.strerror}") from None
    return [
        *lines,
        *(f"{option}: {reason}" for option, reason in requests.items()),
        f"Wrote {folder / JOB} and {SWEEP}. Check the site settings in the first, and then:",
        f"sbatch {quoted(str(folder / JOB))}",
    ]


def quoted(text: str) -> str:
    """Return a word that bash reads as this very text.

    It has no line break, since sbatch takes some lines for directives even within quotes.
    """
    if text.isprintable():
        return shlex.quote(text)
    plain = re.compile(rb"[\w ./=,:+-]")
    pieces = (bytes([byte]) for byte in os.fsencode(text))
    return "$'" + "".join(b.decode() if plain.match(b) else f"\\x{b.hex()}" for b in pieces) + "'"


def _requests(needs: Sizing, asked_ranks: int | None) -> dict[str, str]:
    """Return sbatch's options for the size of the job, each with what it rests on."""
    ranks = asked_ranks or needs.ranks
    advice = f"The estimate of useful ranks is {needs.ranks:,}: {needs.why_ranks}."
    requests = {f"--ntasks={ranks}": f"As asked. {advice}" if asked_ranks else advice}
    if needs.threads > 1:
        requests[f"--cpus-per-task={needs.threads}"] = "As many as solve.threads."
    mb = needs.largest_mb(ranks)
    requests[f"--mem-per-cpu={_rounded_up(_MEMORY_MARGIN * mb / needs.threads, _MB_STEP)}M"] = (
        f"Each rank gets {_MEMORY_MARGIN} times the estimate of {mb:,.0f} MB for the largest of "
        f"{ranks:,}. Besides the libraries and the input, that holds {needs.memory_holds}."
    )
    minutes, reason = _minutes(needs, ranks)
    requests[f"--time={minutes // 60:02}:{minutes % 60:02}:00"] = (
        f"{reason} A job that runs out of time requeues itself."
    )
    return requests


def _minutes(needs: Sizing, ranks: int) -> tuple[int, str]:
    """Return the time limit of one job, and what it rests on."""
    if needs.seconds is None:
        return _UNKNOWN_MINUTES, "This is a default, as there is no estimate for this method."
    seconds = max(needs.seconds(ranks), 1)
    least = _UNKNOWN_MINUTES if needs.has_integers else _MINUTES_STEP
    minutes = max(_rounded_up(_TIME_MARGIN * seconds / 60, _MINUTES_STEP), least)
    reason = (
        f"The study's size gives a rough estimate of {seconds:,.0f} s for one solve. This is "
        f"{_TIME_MARGIN} times that, but at least {least} minutes and at most a day."
    )
    reason += " The estimate leaves out the search for whole numbers." * needs.has_integers
    return min(minutes, _MOST_MINUTES), reason


def _with_requests(template: str, requests: dict[str, str]) -> str:
    """Put these requests in place of the template's own, and suit its launcher to our MPI."""
    lines = ["# The size of the job is estimated. Edit it, or give sbatch the same options."]
    for option, reason in requests.items():
        lines += textwrap.wrap(reason, 100, initial_indent="# ", subsequent_indent="# ")
        lines.append(f"#SBATCH {option}")
    text = re.sub(r"(?m)^##?SBATCH --(ntasks|time|mem-per-cpu)=.*\n", "", template)
    text = _replaced(text, r"\n(?=# ===== Site settings)", "\n".join(["", *lines, "", ""]))
    plugin = "pmix" if Communicator().library.startswith("Open MPI") else "pmi2"
    return _replaced(text, r"(?<=launcher=\(srun )--mpi=pmi2", f"--mpi={plugin}")


def _with_study(template: str, path: Path, out: Path, options: Sequence[str]) -> str:
    """Give the script its study. No text of the user's goes into a comment or a directive."""
    usage = (
        "# Usage: sbatch [sbatch options] study.sbatch [INPUT DIR] [options of `hpc-cep run`]\n"
        '# INPUT and DIR replace those under "The study", and options are added to those there.'
    )
    paths = " ".join(quoted(str(own.absolute())) for own in (path, out))
    lines = [
        "", "# The study.",
        f'[[ ${{1:--}} != -* ]] || set -- {paths} "$@"',
        " ".join(['set -- "${@:1:2}"', *map(quoted, options), '"${@:3}"']),
        f"PATH+=:{quoted(sysconfig.get_path('scripts'))}", "", "",
    ]  # fmt: skip
    text = _replaced(template, r"# Usage: .*", usage)
    return _replaced(text, r"\n(?=set -uo pipefail)", "\n".join(lines))


def _replaced(text: str, pattern: str, new: str) -> str:
    """Put `new`, as plain text, in place of the one match that the template has."""
    (match,) = re.finditer(pattern, text)
    return text[: match.start()] + new + text[match.end() :]


def _rounded_up(value: float, step: int) -> int:
    return step * ceil(value / step)


def _open_executable(path: str, flags: int) -> int:
    return os.open(path, flags, 0o777)
