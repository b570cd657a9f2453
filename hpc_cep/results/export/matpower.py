"""The built grid as a MATPOWER case, in the step with the highest load."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.commitment import unit_size
from hpc_cep.case.curves import curves
from hpc_cep.case.years import years
from hpc_cep.model.topology import is_first, islands
from hpc_cep.results.audit.operation import Operated


def write_matpower(scenarios: list[Operated], path: Path, name: str) -> list[str]:
    case = scenarios[0].case
    demand = np.array([o.series("loads", "demand_mw").sum(axis=1) for o in scenarios])
    scenario, step = map(int, np.unravel_index(demand.argmax(), demand.shape))
    o, names = scenarios[scenario], case.names("buses")
    o = replace(o, plan=o.plan.in_year(case.derived(years).of_step[step]))
    numbered = all(re.fullmatch(r"[1-9][0-9]{0,8}", bus) for bus in names)
    number = np.array([int(bus) for bus in names]) if numbered else np.arange(1, len(names) + 1)
    tables = {
        "bus": _buses(o, step, number),
        "gen": _generators(o, step, number),
        "branch": np.r_[
            _branches(o, step, number, "lines"), _branches(o, step, number, "circuits")
        ],
        "gencost": _costs(o, step),
    }
    lines = [
        f"function mpc = {re.sub(r'^(?=[^A-Za-z])|[^A-Za-z0-9]', 'x', name)}",
        "% Written by hpc-cep: the planned grid, with the dispatch of its highest load.",
        "mpc.version = '2';",
        f"mpc.baseMVA = {case.settings.base_mva!r};",
    ]
    for table, rows in tables.items():
        lines += [
            f"mpc.{table} = [",
            *("\t" + "\t".join(f"{v + 0:.15g}" for v in row) + ";" for row in rows),
            "];",
        ]
    for field, table in (("bus_name", "buses"), ("gen_name", "generators")):
        lines += [f"mpc.{field} = {{", *(f"\t{_quoted(text)};" for text in case.names(table)), "};"]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return [
        f"The case is the operating point {o.when(step)}.",
        "Storage, links, large loads and lost load are in the buses' demand.",
        "It holds DC data only: no resistance, charging, reactive power or policies.",
    ]


def _quoted(text: str) -> str:
    return "'" + " ".join(text.split()).replace("'", "''") + "'"


def _buses(o: Operated, step: int, number: Any) -> Floats:
    """A bus's demand is whatever its generators and branches leave there."""
    case, d = o.case, o.datasets
    demand = np.zeros(len(number))
    output = d["generators/output_mw"][step] * case.column("generators", "injection")
    np.add.at(demand, case.positions("generators", "bus"), output)
    for table in ("lines", "circuits"):
        np.add.at(demand, case.positions(table, "from_bus"), -d[f"{table}/flow_mw"][step])
        np.add.at(demand, case.positions(table, "to_bus"), d[f"{table}/flow_mw"][step])
    generating = np.isin(np.arange(len(number)), case.positions("generators", "bus"))
    built = case.with_rows("circuits", o.plan.has_circuit)
    island = islands(built, "lines", "circuits")
    # Each island's reference is its first bus with a generator, if it has one.
    reference = np.flatnonzero(is_first(island))
    for bus in np.flatnonzero(generating)[::-1]:
        reference[island[reference] == island[bus]] = bus
    rows = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9], (len(number), 1))
    rows[:, 0], rows[:, 1], rows[:, 2] = number, 1 + generating, demand.round(9)
    rows[reference, 1], rows[:, 9] = 3, np.nan_to_num(case.column("buses", "voltage_kv"))
    return rows


def _generators(o: Operated, step: int, number: Any) -> Floats:
    case, rows = o.case, np.zeros((o.case.count("generators"), 21))
    injection = case.column("generators", "injection")
    size = o.plan.capacity(case, "generators") * injection
    if (switched := case.column("generators", "committable")).any():
        running = o.datasets["generators/units_on"][step] * unit_size(case) * injection
        size = np.where(switched, running, size)
    limits = [size * o.series("generators", c)[step] for c in ("min_output", "availability")]
    rows[:, 0] = number[case.positions("generators", "bus")]
    rows[:, 1] = o.datasets["generators/output_mw"][step] * injection
    rows[:, 5:8] = 1, case.settings.base_mva, 1
    rows[:, 8], rows[:, 9] = np.max(limits, axis=0), np.min(limits, axis=0)
    return rows


def _branches(o: Operated, step: int, number: Any, table: str) -> Floats:
    case, rows = o.case, np.zeros((o.case.count(table), 13))
    rating = o.plan.capacity(case, table) if table == "lines" else case.column(table, "rating_mw")
    usable = np.nan_to_num(rating, posinf=0) * o.series(table, "max_loading")[step]
    rows[:, 0], rows[:, 1] = (number[case.positions(table, end)] for end in ("from_bus", "to_bus"))
    # To MATPOWER, a rating of 0 is no limit.
    rows[:, 3], rows[:, 5] = (
        case.column(table, "reactance_pu"),
        np.where(np.isinf(rating), 0, usable.clip(1e-9)),
    )
    rows[:, 8], rows[:, 9], rows[:, 10] = (
        case.column(table, "tap"),
        case.column(table, "shift_deg"),
        1,
    )
    rows[rows[:, 8] == 1, 8] = 0
    rows[:, 11] = np.nan_to_num(case.column(table, "min_angle_deg"), nan=-360)
    rows[:, 12] = np.nan_to_num(case.column(table, "max_angle_deg"), nan=360)
    return rows if table == "lines" else rows[o.plan.has_circuit]


def _costs(o: Operated, step: int) -> Floats:
    rows = list(_cost_rows(o, step))
    width = max(map(len, rows), default=7)
    return np.array([row + [0.0] * (width - len(row)) for row in rows])


def _cost_rows(o: Operated, step: int) -> Iterator[list[float]]:
    case, curve_of = o.case, {curve.generator: curve for curve in curves(o.case)}
    squared, linear = (o.series("generators", c)[step] for c in ("quadratic_cost", "marginal_cost"))
    for g, unit in enumerate(case.tables["generators"].itertuples()):
        per = unit.injection or 1.0
        if g not in curve_of:
            yield [2, 0, 0, 3, squared[g] / per**2, linear[g] / per, unit.constant_cost]
            continue
        mw = curve_of[g].output_mw
        cost = curve_of[g].cost + (squared[g] * mw + linear[g]) * mw + unit.constant_cost
        yield [1, 0, 0, len(mw), *np.c_[mw * per, cost][:: 1 if per > 0 else -1].ravel()]
