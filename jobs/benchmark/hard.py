"""The tables on large grids and on whole numbers. These runs have the default shadow prices."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from measure import HERE, Bench, Case, Grid, Input, Run
from speed_tables import Row, table

SEEDS = range(3)
HEADER = "Case", "Gap asked", "Runs", "First plan", "To the gap", "Whole run", "Memory", "Final gap"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--pglib", type=Path, help="the file pglib_opf_case500_goc.m")
    parser.add_argument("--scigrid", type=Path, help="PyPSA's example network scigrid-de.nc")
    parser.add_argument(
        "--study", type=Path, action="append", help="a further study for the table `integers`"
    )


def large_grids(bench: Bench, given: argparse.Namespace) -> str:
    rows = []
    for family, source in (("nodal", given.pglib), ("germany", given.scigrid)):
        if _is_given(source, family):
            grids = [Grid(family, source, seed=seed) for seed in SEEDS]
            rows.append(_row(f"`{family}`", 0.005, [_run(bench, own, 0.005) for own in grids]))
    if _is_given(given.networks, name := "france-50-days.nc"):
        rows.append(_row(f"`{name}`", 0.005, [_run(bench, given.networks / name, 0.005)]))
    return table(HEADER, rows)


def secure_grid(bench: Bench, given: argparse.Namespace) -> str:
    if not _is_given(given.pglib, "nodal with N-1"):
        return ""
    run = _run(bench, Grid("nodal", given.pglib, days=91, secure=True), 0.01, seconds=3600)
    return table(HEADER, [_row("`nodal`, 91 days, N-1", 0.01, [run])])


def whole_numbers(bench: Bench, given: argparse.Namespace) -> str:
    run = _run(bench, Case(7, 4, modular=True), 0.01, seconds=300)
    rows = [_row("RTS-GMLC, 7 days × 4 scenarios", 0.01, [run])]
    for study in given.study or ():
        runs = [_run(bench, study, 0.005, seed=seed) for seed in SEEDS]
        rows.append(_row(f"`{study.parent.name}`", 0.005, runs))
    return table(HEADER, rows)


def ten_years(bench: Bench, _: argparse.Namespace) -> str:
    free, limited = _ten_year_studies(bench.folder)
    runs = [_run(bench, free, 0.01, seed=seed) for seed in range(5)]
    rows = [_row("`multiyear-24`", 0.01, runs)]
    rows.append(_row("The same with a budget", 0.02, [_run(bench, limited, 0.02)]))
    seconds = bench.evaluation(runs[0], 1000).seconds
    return f"{table(HEADER, rows)}\n`evaluate --samples 1000` takes {seconds:,.0f} s.\n"


def _ten_year_studies(folder: Path) -> list[Path]:
    """Write the example `multiyear-24` without and with a budget, and return the study files."""
    sys.path += [str(HERE.parent), str(HERE.parent / "multiyear")]
    import decade

    from hpc_cep.formats.study import build_study
    from hpc_cep.formats.study_writer import write_study

    paths = []
    for name, document in (("decade", decade.document()), ("budget", decade.with_budget())):
        paths.append(path := folder / name / "study.toml")
        if not path.exists():
            write_study(build_study(document, path), path.parent)
    return paths


def _run(bench: Bench, case: Input, gap: float, seconds: float = 600, seed: int = 0) -> Run:
    return bench.ours(case, gap, seconds=seconds, priced=True, seed=seed)


def _is_given(path: Path | None, needed_for: str) -> bool:
    if path is None:
        print(f"{needed_for} is left out, as its source is not given.", file=sys.stderr)
    return path is not None


def _row(label: str, gap: float, runs: Sequence[Run]) -> Row:
    """Return the range over some runs of each figure."""
    first = [next((at for at, _, cost in run.progress if cost is not None), None) for run in runs]
    return (
        label, f"{100 * gap:g}%", str(len(runs)), _span(first, "{:,.0f}", " s"),
        _span([_seconds_to(gap, run) for run in runs], "{:,.0f}", " s"),
        _span([run.seconds for run in runs], "{:,.0f}", " s"),
        f"{max(run.peak_mb for run in runs) / 1024:.2f} GB",
        _span([run.gap for run in runs], "{:.2%}"),
    )  # fmt: skip


def _seconds_to(gap: float, run: Run) -> float | None:
    bounded = (row for row in run.progress if None not in row)
    return next((at for at, lower, cost in bounded if cost - lower <= gap * abs(cost)), None)


def _span(values: Sequence[float | None], form: str, unit: str = "") -> str:
    if None in values:
        return "Not reached"
    return " to ".join(dict.fromkeys(form.format(way(values)) for way in (min, max))) + unit
