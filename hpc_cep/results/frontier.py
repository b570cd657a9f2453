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
from hpc_cep.results.audit import read_result
from hpc_cep.results.audit.plan import read_plan
from hpc_cep.results.audit.quantities import generation
from hpc_cep.results.audit.stored import read_scenario_operations
from hpc_cep.results.colours import BLUE, GREEN, ORANGE
from hpc_cep.results.reading import read_json

PENALTY, TAX = "penalty", "tax"
_FIGURES = (
    "emissions_t", "highest_emissions_t", "levelised_cost", "levelised_cost_without_payments",
    "investment", "operation", "payments", "generation_mwh", "gap",
)  # fmt: skip


@dataclass(frozen=True)
class FrontierCurve:
    """One line of the plot: the runs of one `policy`, against the table's column `cost`."""

    policy: str
    cost: str
    label: str
    colour: str

    @property
    def dashed(self) -> bool:
        """Return whether the line is dashed, as it is for any cost but `levelised_cost`."""
        return self.cost != "levelised_cost"


_CURVES = (
    FrontierCurve(PENALTY, "levelised_cost", "Penalty in the plan", BLUE),
    FrontierCurve(PENALTY, "levelised_cost_without_payments", "Penalty, without payments", BLUE),
    FrontierCurve(TAX, "levelised_cost", "Tax, with its payments", ORANGE),
    FrontierCurve(TAX, "levelised_cost_without_payments", "Tax, without its payments", GREEN),
)


@dataclass(frozen=True)
class FrontierPoint:
    """One run of the frontier: an emissions penalty or tax of `price` $/t."""

    policy: str
    price: float

    @property
    def name(self) -> str:
        return f"{self.policy}-{self.price:g}"


def write_frontier(folder: Path, points: list[FrontierPoint]) -> pd.DataFrame:
    """Write frontier.csv and frontier.png from the runs in `folder`, and return the table."""
    rows = (asdict(p) | {"run": p.name} | _table_row(folder / p.name) for p in points)
    table = pd.DataFrame(rows, columns=["policy", "price", "run", "status", *_FIGURES])
    cells = table.astype(object).where(table.notna(), None)
    write_csv(folder / names.FRONTIER_TABLE, list(table), cells.to_numpy().tolist())
    _write_png_plot(table.dropna(subset="levelised_cost"), folder / names.FRONTIER_PLOT)
    return table


def curves(solved: pd.DataFrame) -> Iterator[tuple[FrontierCurve, pd.DataFrame]]:
    """Yield each curve that has points and differs from the others, with its rows of `solved`."""
    for curve in _CURVES:
        own = solved[solved.policy == curve.policy]
        if len(own) and (not curve.dashed or own.payments.any()):
            yield curve, own


def _table_row(run: Path) -> dict[str, object]:
    """Return one run's status, emissions and levelised costs for the frontier's table.

    Generation is discounted as costs are. The penalty is no cost, since nobody pays it.
    """
    if read_json(run / names.SUMMARY).get("objective") is None:
        return {"status": "unfinished" if (run / names.CASE).exists() else "not started"}
    case, summary = read_result(run)
    plan, wanted = (
        read_plan(case, run / names.PLAN)[0],
        ("generators/output_mw", "storage/spill_mw"),
    )
    own = case.derived(years)
    weight = own.weight[own.of_step] * case.column("steps", "policy_hours")
    generated = [
        sum(weight @ generation(o, table).sum(axis=1) for table in ("generators", "storage"))
        for o in read_scenario_operations(case, plan, run, *wanted)
    ]
    mwh, costs = float(case.column("scenarios", "probability") @ generated), summary["costs"]
    cost, payments = summary["objective"] - costs.get(market.PENALTY, 0.0), costs.get("co2", 0.0)
    return {key: summary[key] for key in ("status", "emissions_t", "gap")} | {
        "highest_emissions_t": summary.get("market", {}).get("highest_emissions_t"),
        "levelised_cost": cost / (mwh or nan),
        "levelised_cost_without_payments": (cost - payments) / (mwh or nan),
        "investment": costs["investment"],
        "operation": cost - payments - costs["investment"],
        "payments": payments,
        "generation_mwh": mwh,
    }


def _write_png_plot(table: pd.DataFrame, path: Path) -> None:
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
