"""Levelised cost against emissions over a folder of runs, as a table and a plot."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from math import nan
from pathlib import Path

import pandas as pd

from hpc_cep.case import market
from hpc_cep.case.years import years
from hpc_cep.files import replacing
from hpc_cep.formats.text import write_csv
from hpc_cep.results import names
from hpc_cep.results.audit import operated, read_result
from hpc_cep.results.audit.plan import read_plan
from hpc_cep.results.audit.totals import scenario_totals
from hpc_cep.results.colours import BLUE, GREEN, ORANGE
from hpc_cep.results.reading import read_json

PENALTY, TAX = "penalty", "tax"
_FIGURES = (
    "emissions_t", "highest_emissions_t", "levelised_cost", "levelised_cost_without_payments",
    "investment", "operation", "payments", "generation_mwh", "gap",
)  # fmt: skip


@dataclass(frozen=True)
class Curve:
    """The points of one `policy`, against one of the table's columns of `cost`."""

    policy: str
    cost: str
    label: str
    colour: str

    @property
    def dashed(self) -> bool:
        return self.cost != "levelised_cost"


_CURVES = (
    Curve(PENALTY, "levelised_cost", "Penalty in the plan", BLUE),
    Curve(PENALTY, "levelised_cost_without_payments", "Penalty, without payments", BLUE),
    Curve(TAX, "levelised_cost", "Tax, with its payments", ORANGE),
    Curve(TAX, "levelised_cost_without_payments", "Tax, without its payments", GREEN),
)


@dataclass(frozen=True)
class Point:
    policy: str
    price: float

    @property
    def name(self) -> str:
        return f"{self.policy}-{self.price:g}"


def write_frontier(folder: Path, points: list[Point]) -> pd.DataFrame:
    rows = (asdict(point) | {"run": point.name} | _row(folder / point.name) for point in points)
    table = pd.DataFrame(rows, columns=["policy", "price", "run", "status", *_FIGURES])
    cells = table.astype(object).where(table.notna(), None)
    write_csv(folder / names.FRONTIER_TABLE, list(table), cells.to_numpy().tolist())
    _plot(table.dropna(subset="levelised_cost"), folder / names.FRONTIER_PLOT)
    return table


def curves(solved: pd.DataFrame) -> Iterator[tuple[Curve, pd.DataFrame]]:
    """Those that have points, and differ from the others."""
    for curve in _CURVES:
        own = solved[solved.policy == curve.policy]
        if len(own) and (not curve.dashed or own.payments.any()):
            yield curve, own


def _row(run: Path) -> dict[str, object]:
    """Generation is discounted as costs are. The penalty is no cost, since nobody pays it."""
    if read_json(run / names.SUMMARY).get("objective") is None:
        return {"status": "unfinished" if (run / names.CASE).exists() else "not started"}
    case, summary = read_result(run)
    each = operated(case, read_plan(case, run / names.PLAN)[0], run)
    by_year = case.column("scenarios", "probability") @ [
        scenario_totals(o).generation_mwh for o in each
    ]
    mwh, costs = float(case.derived(years).weight @ by_year), summary["costs"]
    cost, payments = summary["objective"] - costs.get(market.PENALTY, 0.0), costs.get("co2", 0.0)
    figures = (
        summary["emissions_t"], summary.get("market", {}).get("highest_emissions_t"),
        cost / (mwh or nan), (cost - payments) / (mwh or nan),
        costs["investment"], cost - payments - costs["investment"], payments, mwh, summary["gap"],
    )  # fmt: skip
    return {"status": summary["status"], **dict(zip(_FIGURES, figures, strict=True))}


def _plot(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for curve, own in curves(table):
        cost, colour, style = own[curve.cost], curve.colour, "o--" if curve.dashed else "o-"
        axes.plot(cost, own.emissions_t, style, color=colour, label=curve.label, markersize=4)
        end, price = (cost.iloc[-1], own.emissions_t.iloc[-1]), f"{own.price.iloc[-1]:g} \\$/t"
        axes.annotate(price, end, (0, -14), textcoords="offset points", ha="center", color=colour)
    axes.set(xlabel="Levelised cost, \\$/MWh", ylabel="Emissions")
    axes.yaxis.set_major_formatter(EngFormatter("t"))
    axes.grid(alpha=0.3)
    axes.margins(0.08)
    if axes.lines:
        axes.legend()
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=120)
