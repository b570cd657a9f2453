"""Time hpc_cep against PyPSA and stock mpi-sppy, for the tables and plot of docs/speed.md.

Run it with nothing else on the machine. If it is interrupted, the same command goes on.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import hard
import on_trees
import ranks
import shapes
from matplotlib.figure import Figure
from measure import Bench, Case, Run
from speed_tables import PAST, Row, reached, require_bracket, table, took, verdict

MONTH, QUARTER, YEAR = Case(28), Case(91), Case(364)
FOUR, MODULAR, FORTY = Case(7, 4), Case(7, 4, modular=True), Case(7, 40)


def race(label: str, ours: Run, name: str, peer: Run, target: float | None) -> Row:
    ratio, exact = peer.seconds / ours.seconds, name == "PyPSA"
    how = (
        ("to optimality" if peer.finished else "on the way to optimality")
        if exact
        else reached(peer)
    )
    if exact:
        require_bracket(label, ours, peer)
    return (
        label, took(ours), f"{name} {took(peer, exact)}, {how}",
        f"{'' if peer.finished else 'more than '}{ratio:.1f}×",
        "" if target is None else f"{target:g}×: {verdict(ours.finished and ratio >= target)}",
    )  # fmt: skip


def against_peers(bench: Bench) -> Iterator[Row]:
    yield race("28 days, to 0.5%", bench.ours(MONTH, 0.005), "PyPSA", bench.pypsa(MONTH), 5)
    yield race("28 days, to 0.1%", bench.ours(MONTH, 0.001), "PyPSA", bench.pypsa(MONTH), 4)

    ours = bench.ours(QUARTER, 0.005)
    peer = bench.pypsa(QUARTER, 20 * PAST * ours.seconds)
    yield race("91 days, to 0.5%", ours, "PyPSA", peer, 20)
    share = ours.peak_mb / peer.peak_mb
    yield (
        "The same, memory",
        "",
        "",
        f"{share:.2f} of PyPSA's",
        f"a third: {verdict(share <= 1 / 3)}",
    )
    yield race("91 days, to 0.1%", bench.ours(QUARTER, 0.001), "PyPSA", peer, None)

    ours = bench.ours(YEAR, 0.005)
    met = ours.finished and ours.seconds <= 600 and ours.peak_mb <= 4096
    yield "364 days, to 0.5%", took(ours), "", "", f"10 minutes, 4 GB: {verdict(met)}"


def with_scenarios(bench: Bench) -> Iterator[Row]:
    four, forty = bench.ours(FOUR, 0.01, "ph"), bench.ours(FORTY, 0.01, "ph")
    yield race("7 days × 4 scenarios, `ph` to 1%", four, "PyPSA", bench.pypsa(FOUR), 4)
    stock = bench.stock_mpi_sppy(FOUR, 0.01, 10 * PAST * four.seconds)
    yield race("The same", four, "Stock mpi-sppy", stock, 10)
    yield race(
        "The same, `ph` to 0.1%", bench.ours(FOUR, 0.001, "ph"), "PyPSA", bench.pypsa(FOUR), None
    )
    yield race(
        "The same, `benders` to 0.5%",
        bench.ours(FOUR, 0.005, "benders"),
        "PyPSA",
        bench.pypsa(FOUR),
        None,
    )

    ours, other = (bench.ours(MODULAR, 0.02, method, seconds=1200) for method in ("ph", "benders"))
    peer = bench.pypsa(MODULAR, 10 * ours.seconds)
    met = ours.finished and ours.seconds <= 300 and (peer.gap is None or ours.gap < peer.gap)
    yield (
        "The same in whole units, `ph` to 2%", f"{took(ours)}, {reached(ours)}",
        f"PyPSA {took(peer)}, {reached(peer)}", "",
        f"5 minutes, and the smaller gap: {verdict(met)}",
    )  # fmt: skip
    yield "The same, `benders` to 2%", f"{took(other)}, {reached(other)}", "", "", ""

    time, memory = forty.seconds / four.seconds, forty.peak_mb / four.peak_mb
    yield (
        "7 days × 40 scenarios, `ph` to 1%", took(forty), "Ours with 4 scenarios",
        f"{time:.1f}× the time, {memory:.1f}× the memory",
        f"at most 12×: {verdict(forty.finished and max(time, memory) <= 12)}",
    )  # fmt: skip


def plot(bench: Bench, path: Path) -> None:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.subplots()
    for label, run, peer in (
        ("28 days", bench.ours(MONTH, 0.001), bench.pypsa(MONTH)),
        ("91 days", bench.ours(QUARTER, 0.001), bench.pypsa(QUARTER)),
        ("364 days", bench.ours(YEAR, 0.005), None),
        ("4 scenarios, ph", bench.ours(FOUR, 0.001, "ph"), bench.pypsa(FOUR)),
        ("4 scenarios in whole units, ph", bench.ours(MODULAR, 0.02, "ph"), None),
        ("40 scenarios, ph", bench.ours(FORTY, 0.01, "ph"), None),
    ):
        gaps = [(at, 100 * (1 - low / up)) for at, low, up in run.progress if low and up]
        (line,) = axes.step(*zip(*gaps, strict=True), where="post", label=label)
        if peer is not None:
            axes.plot(peer.seconds, 0.03, "o" if peer.finished else ">", color=line.get_color())
    axes.plot([], [], "ko", label="PyPSA reaches the optimum")
    axes.plot([], [], "k>", label="PyPSA is stopped")
    axes.set(xscale="log", yscale="log", xlabel="Wall time, s", ylabel="Proven gap, %")
    axes.set_ylim(0.02, 60)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, fontsize="small", frameon=False)
    figure.savefig(path, dpi=110)


def on_rts_gmlc(bench: Bench) -> str:
    rows = [*against_peers(bench), *with_scenarios(bench)]
    plot(bench, bench.folder / "gaps.png")
    return table(("Case", "hpc_cep", "Peer", "Ratio", "Target"), rows)


SECTIONS: dict[str, Callable[[Bench, argparse.Namespace], str]] = {
    "shapes": lambda bench, given: shapes.against_pypsa(bench, given.networks),
    "prices": lambda bench, given: shapes.cost_of_prices(bench, given.networks),
    "growth": lambda bench, _: shapes.growth(bench),
    "cuts": lambda bench, _: shapes.by_benders(bench),
    "rts": lambda bench, _: on_rts_gmlc(bench),
    "grids": hard.large_grids,
    "secure": hard.secure_grid,
    "integers": hard.whole_numbers,
    "ten-years": hard.ten_years,
    "tree-target": on_trees.target,
    "trees": on_trees.by_method,
    "two-ranks": lambda bench, given: ranks.two_against_one(bench, given.pairs),
    "weather-years": lambda bench, _: ranks.weather_years(bench),
    "ranks": lambda bench, _: ranks.simulated(bench),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rts_gmlc", type=Path, help="the folder that holds RTS_Data")
    parser.add_argument("out", type=Path, help="a folder for the cases, the runs and the results")
    parser.add_argument("--networks", type=Path, help="a folder with the real networks")
    parser.add_argument("--only", choices=SECTIONS, action="append", help="one of the tables")
    parser.add_argument("--pairs", type=int, default=3, help="of runs on one rank and on two")
    on_trees.add_arguments(parser)
    hard.add_arguments(parser)
    given = parser.parse_args()
    if not (given.rts_gmlc / "RTS_Data").is_dir():
        parser.error(f"{given.rts_gmlc} has no RTS_Data; name a copy of the RTS-GMLC repository")
    if any(count < 1 or count.bit_count() != 1 for count in given.leaves):
        parser.error("--leaves must be powers of two")
    if given.networks is None:
        if {"shapes", "prices"} & set(given.only or SECTIONS):
            print("Without --networks, the real networks are left out.")
    elif missing := [name for name in shapes.REAL if not (given.networks / name).exists()]:
        parser.error(f"{given.networks} lacks {', '.join(missing)}")
    bench, tables = Bench(given.rts_gmlc, given.out), []
    for section in given.only or SECTIONS:
        tables.append(SECTIONS[section](bench, given))
        (given.out / "tables.md").write_text("\n".join(tables), encoding="utf-8")
        print(tables[-1], flush=True)


if __name__ == "__main__":
    main()
