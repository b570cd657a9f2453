"""The tables on more ranks: two against one, what each of 16 needs, and thousands, simulated."""

import json
from dataclasses import replace

from measure import Bench, Case, Input
from replay import PARTS, Record, Records, simulate
from shapes import ZONAL
from speed_tables import table, verdict

YEAR, WEATHER_YEARS = Case(364), 20
_ON_CUTS = "--set", "solve.relaxation='cuts'"
METHODS = {"barrier": ("--method", "barrier"), "benders": ("--method", "benders", *_ON_CUTS)}
_TARGETS = {1024: 0.7, 4096: 0.4}


def two_against_one(bench: Bench, pairs: int) -> str:
    """Return the table of default runs on two ranks and on one. Each row is its median pair."""
    rows = []
    for label, case in (("`zonal`, hourly", replace(ZONAL, hours=1)), ("RTS-GMLC's year", YEAR)):
        runs = [
            [bench.ours(case, 0.005, ranks=n, again=k, priced=True).seconds for n in (1, 2)]
            for k in range(pairs)
        ]
        runs.sort(key=lambda pair: pair[0] / pair[1])
        (one, two), ratios = runs[(pairs - 1) // 2], ", ".join(f"{a / b:.2f}" for a, b in runs)
        met = f"1.7×: {verdict(one / two >= 1.7)}"
        rows.append((label, f"{one:.0f} s", f"{two:.0f} s", f"{one / two:.2f}×", ratios, met))
    return table(("Case", "1 rank", "2 ranks", "Ratio", "All pairs", "Target"), rows)


def weather_years(bench: Bench) -> str:
    """Return the table of the largest rank's needs in real runs, beside the simulated seconds."""
    case, rows, first = replace(ZONAL, weather_years=WEATHER_YEARS), [], None
    records = _records(bench, replace(ZONAL, days=28), ZONAL, case, 8, ())
    for ranks in (1, 4, 16):
        files = sorted(bench.observed("usage.py", case, ranks).glob("*.json"))
        used = [json.loads(path.read_bytes()) for path in files]
        imports = [bench.imports_mb(path) for path in files[:2]]
        mb = max(own["mb"] - imports[min(rank, 1)] for rank, own in enumerate(used))
        seconds, simulated = max(own["seconds"] for own in used), simulate(records, ranks).total()
        first = first or (mb, seconds)
        rows.append((
            str(ranks), f"{mb:,.0f} MB", f"{first[0] / mb:.1f}×", f"{seconds:.0f} s",
            f"{first[1] / seconds:.1f}×", f"{simulated:.0f} s", f"{simulated / seconds - 1:+.0%}",
        ))  # fmt: skip
    header = "Ranks", "Memory beyond imports", "Fall", "CPU", "Fall", "Simulated", "Error"
    return table(header, rows)


def simulated(bench: Bench) -> str:
    """Return the table of simulated runs of RTS-GMLC's year in 50 scenarios."""
    rows = []
    for method, options in METHODS.items():
        records = _records(bench, Case(28), YEAR, replace(YEAR, scenarios=50), 20, options)
        alone = simulate(records, 1).total()
        for ranks in (1, 64, 256, 1024, 4096):
            seconds = simulate(records, ranks)
            efficiency, target = alone / ranks / seconds.total(), _TARGETS.get(ranks)
            rows.append((
                f"`{method}`", f"{ranks:,}", *(f"{seconds[part]:,.1f}" for part in PARTS),
                f"{seconds.total():,.0f}", f"{efficiency:.0%}",
                "" if target is None else f"{target:.0%}: {verdict(efficiency >= target)}",
            ))  # fmt: skip
    parts = (part.replace("_", " ").capitalize() for part in PARTS)
    return table(("Method", "Ranks", *parts, "All, s", "Simulated efficiency", "Target"), rows)


def _records(
    bench: Bench, short: Input, one: Input, full: Input, ranks: int, options: tuple[str, ...]
) -> Records:
    runs = (short, ranks, ()), (one, 1, ()), (one, ranks, ()), (full, 2, ("--only-reading",))
    return Records(*(Record.read(bench.observed("record.py", *run, options)) for run in runs))
