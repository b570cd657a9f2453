"""The jobs on plans over years. Each prints its tables. The last two go on where they stopped."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import decade
import pandas as pd
import west

sys.path.append(str(Path(__file__).parents[1]))
from launch import Jobs, plan, summary_of, timed, written

EXAMPLE = Path(__file__).parents[2] / "configs" / "multiyear-24"
# Levels of demand response and of uncertainty. The example has 1 and 0.5.
_EXPERIMENTS = (0, 0.5), (1, 0.5), (2, 0.5), (1, 0), (1, 0.25), (1, 0.75), (1, 1)
_DECADE_SECONDS, _WEST_SECONDS, _DAY_SECONDS = 600, 3600, 86400


def bounds(summary: dict[str, Any]) -> str:
    """Return table cells of the bounds, in millions, and of the gap."""
    lower, upper = (
        "none" if summary[key] is None else f"{summary[key] / 1e6:,.1f}"
        for key in ("lower_bound", "objective")
    )
    return f"{lower} | {upper} | {'' if summary['gap'] is None else format(summary['gap'], '.2%')}"


def benchmark(given: argparse.Namespace) -> Iterator[str]:
    yield "| Scheme | Time | Lower bound, \\$M | Cost, \\$M | Gap |"
    yield "| --- | ---: | ---: | ---: | ---: |"
    for name, more in (("extended", []), ("nested", ["--set=solve.nested=true"])):
        run = given.out / name
        seconds = plan(EXAMPLE, run, _DECADE_SECONDS, *more)
        yield f"| {name} | {seconds:.0f} s | {bounds(summary_of(run))} |"


def experiments(given: argparse.Namespace) -> Iterator[str]:
    yield (
        "| Response | Uncertainty | Lower bound | Worst case | Gap | Investment | Expected cost | "
        "Unserved MWh | Units, by year | Lines |\n| ---: | ---: |" + " ---: |" * 6 + " --- | --- |"
    )
    for response, uncertainty in _EXPERIMENTS:
        run = given.out / f"response-{response}-uncertainty-{uncertainty}"
        document = decade.document(response, uncertainty)
        if not (run / "plan.csv").exists():
            plan(written(document, run / "study.toml"), run, _DECADE_SECONDS, "--resume")
        if not (run / "plan.csv").exists():
            yield f"| {response} | {uncertainty:g} | {bounds(summary_of(run))} |" + " |" * 5
            continue
        document["model"]["commitment"] = "relaxed"
        relaxed = written(document, run / "relaxed.toml")
        for name, more in (
            ("relaxed", ["--scenarios", relaxed, "--samples", given.samples]),
            ("binary", ["--samples", given.binary, "--gap", 0.002]),
        ):
            if not (run / name / "summary.json").exists():
                timed("evaluate", run, "--out", run / name, *more, seconds=_DAY_SECONDS)
        summary, (cost, unserved) = summary_of(run), _expected(run)
        yield (
            f"| {response} | {uncertainty:g} | {bounds(summary)} | "
            f"{summary['costs']['investment'] / 1e6:,.1f} | {cost} | {unserved:,.0f} | "
            f"{_built(run, 'generator')} | {_built(run, 'circuit')} |"
        )


def _expected(run: Path) -> tuple[str, float]:
    """Return the mean cost, plus what binary commitment adds to a few samples, and unserved MWh."""
    relaxed, binary = (pd.read_csv(run / name / "samples.csv") for name in ("relaxed", "binary"))
    added = (binary.cost - relaxed.cost).dropna()
    half = 1.96 * (relaxed.cost.sem() ** 2 + added.sem() ** 2) ** 0.5
    cost = f"{(relaxed.cost.mean() + added.mean()) / 1e6:,.1f} ± {half / 1e6:.1f}"
    return cost, relaxed.unserved_mwh.mean()


def _built(run: Path, kind: str) -> str:
    rows = pd.read_csv(run / "plan.csv").query("built > 0").sort_values("year")
    rows = rows[rows.kind == kind]
    names = rows.name.str.removeprefix("new ").str.replace(r" \d+$", "", regex=True)
    return ", ".join(names + " " + (rows.year % 100).astype(str)) or "none"


def western(given: argparse.Namespace) -> Iterator[str]:
    run = given.out / "run"
    study = written(west.document(given.case, given.days), given.out / "study.toml")
    plan(study, run, _WEST_SECONDS, "--resume")
    summary = summary_of(run)
    yield "| Time | Lower bound, \\$M | Cost, \\$M | Gap | Memory |\n|" + " ---: |" * 5
    yield f"| {summary['seconds']:,.0f} s | {bounds(summary)} | {summary['peak_mb']:,} MB |\n"
    if summary["objective"] is None:
        return
    rows = pd.read_csv(run / "plan.csv")
    kinds = rows.name.str.split().str[1].where(rows.kind == "generator", "lines")
    added = rows.pivot_table("built", kinds, "year", "sum").cumsum(axis=1) / 1e3
    yield (
        "| GW built by | "
        + " | ".join(map(str, added))
        + " |\n| --- |"
        + " ---: |" * added.shape[1]
    )
    for kind, own in added.iterrows():
        yield f"| {kind} | " + " | ".join(f"{gw:.1f}" for gw in own) + " |"


def main() -> None:
    jobs = Jobs(__doc__)
    jobs.add(benchmark)
    own = jobs.add(experiments)
    own.add_argument("--samples", type=int, default=1000)
    own.add_argument("--binary", type=int, default=10, help="with binary commitment")
    own = jobs.add(western, "west")
    own.add_argument("case", type=Path, help="pglib_opf_case240_pserc.m")
    own.add_argument("--days", type=int, default=3, help="typical days in a year")
    jobs.run()


if __name__ == "__main__":
    main()
