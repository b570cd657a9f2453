"""Preventive N-1, against PyPSA and against a whole network for each contingency."""

import h5py
import numpy as np
import pypsa
import pytest
from oracle import Oracle
from pypower.case30 import case30
from pytest import approx
from random_cases import optimum_by_scip
from robust_cases import plan_costs, robust_study
from support import branch, cases, load, problem_of, study, unit

from hpc_cep.decomposition.points import starting_point
from hpc_cep.errors import InfeasibleError, InputError
from hpc_cep.results.audit import audit

pytestmark = pytest.mark.filterwarnings("ignore")


def two_lines_and_a_spur(*contingencies):
    return study(
        "abc",
        generators=[unit("a", 200, 10), unit("b", 200, 50)],
        loads=[load("b", 80), load("c", 5, lost_load_cost=1000)],
        lines=[*[branch("a", "b", rating_mw=60)] * 2, branch("b", "c", name="spur")],
        contingencies=list(contingencies),
    )


@pytest.mark.parametrize(
    ("row", "cost"),
    [
        ({"branch": "lines0"}, 60 * 10 + 25 * 50),
        ({"branch": "lines0", "overload": 1.25}, 75 * 10 + 10 * 50),
        ({"branch": "*"}, 60 * 10 + 25 * 50),
        ({"branch": "spur"}, 80 * 10 + 5 * 1000),
    ],
)
def test_one_line_must_carry_all_and_a_spur_nothing(solve, method, row, cost):
    result = solve(two_lines_and_a_spur(row), method)
    assert result.objective == approx(cost)
    assert ("left out as radial: spur" in result.log) == (row["branch"] == "*")


@pytest.mark.parametrize("seed", cases(range(24), thorough=range(3, 24)))
def test_candidate_circuits_change_the_outage_factors(solve, method, seed):
    document, optimum = robust_study("secure", seed), min(plan_costs("secure", seed).values())
    if optimum == float("inf"):
        with pytest.raises(InfeasibleError):
            solve(document, method)
    else:
        solve(document, method, gap=1e-5, block_steps=1 + seed % 2).assert_brackets(optimum, 1e-5)


@pytest.mark.parametrize("seed", cases(range(24), thorough=range(2, 24)))
def test_rows_that_an_emergency_rating_covers_are_not_missed(solve, seed):
    document = robust_study("secure", seed)
    tables, document["model"]["lost_load_cost"] = document["tables"], 500
    tables["circuits"], tables["generators"][0]["min_output"] = [], 0
    tables["contingencies"] = [
        {"branch": row["name"], "overload": 1.1 + 0.3 * (seed % 4)} for row in tables["lines"][:3]
    ]
    assert solve(document).objective == approx(min(Oracle(document).costs().values()))


def test_the_rows_reach_stock_pyomo_too():
    optimum = min(plan_costs("secure", 1).values())
    assert optimum_by_scip(robust_study("secure", 1)) == approx(optimum)


def ieee_30(seed):
    rng, n, source = np.random.default_rng(seed), pypsa.Network(), case30()
    n.set_snapshots(range(4))
    for bus, demand in source["bus"][:, [0, 2]]:
        n.add("Bus", f"{bus:g}")
        n.add("Load", f"{bus:g}", bus=f"{bus:g}", p_set=demand * rng.uniform(0.6, 1.4, 4))
        n.add("Generator", f"peaker {bus:g}", bus=f"{bus:g}", p_nom=50, marginal_cost=300)
    for bus, size in source["gen"][:, [0, 8]]:
        n.add("Generator", f"{bus:g}", bus=f"{bus:g}", p_nom=size, marginal_cost=rng.uniform(9, 60),
              p_nom_extendable=True, p_nom_min=size, capital_cost=40)  # fmt: skip
    for k, (start, stop, x, rating) in enumerate(source["branch"][:, [0, 1, 3, 5]]):
        growing = {"s_nom_extendable": k % 3 == 0, "s_nom_min": rating, "capital_cost": 20}
        n.add("Line", f"line {k}", bus0=f"{start:g}", bus1=f"{stop:g}", x=x / 100, s_nom=rating,
              s_max_pu=0.8, **growing)  # fmt: skip
    n.add("StorageUnit", "battery", bus="8", p_nom=10, max_hours=2, cyclic_state_of_charge=True)
    return n


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_that_of_pypsa(solve, tmp_path, seed):
    n, radial = ieee_30(seed), ["line 12", "line 15", "line 33"]
    n.export_to_netcdf(tmp_path / "grid.nc")
    n.optimize.optimize_security_constrained(branch_outages=n.lines.index.difference(radial))
    document = {"base": str(tmp_path / "grid.nc"), "tables": {"contingencies": [{"branch": "*"}]}}
    assert solve(document).objective == approx(n.objective, rel=1e-6)
    solve(document, "benders", gap=1e-4, block_steps=2).assert_brackets(n.objective, 1e-4)
    solve(document, "barrier", gap=1e-4, block_steps=2).assert_brackets(n.objective, 1e-4)
    assert solve({"base": document["base"]}).objective < 0.99 * n.objective

    problem = problem_of(document)
    block = problem.subproblem(0)
    assert block.evaluate(starting_point(problem)[block.columns]).feasible
    assert len(block.warm.lazy) < 0.05 * len(block.data.template.screened)


def test_the_audit_sees_a_dispatch_that_is_not_secure(solve):
    folder = solve(two_lines_and_a_spur({"branch": "lines0"})).folder
    with h5py.File(folder / "operation.h5", "r+") as file:
        file["generators/output_mw"][0, 0] = 70, 15
        file["lines/flow_mw"][0, 0, :2] = 35
    assert "without 'lines0', a rating is exceeded by 10 at 'lines1'" in audit(folder).violations[0]


@pytest.mark.parametrize(
    ("row", "model", "message"),
    [
        ("line0", {}, "no line or circuit matches 'line0'.*lines0"),
        ("*", {"flow": "transport"}, "need model.flow = 'dc'"),
        ("*", {"outages": 1}, "cannot be combined with outages of lines"),
    ],
)
def test_bad_lists_are_refused(solve, row, model, message):
    with pytest.raises(InputError, match=message):
        solve(two_lines_and_a_spur({"branch": row}) | {"model": model})


@pytest.mark.parametrize("column", ["first_year", "retire_year"])
def test_a_dated_line_is_refused_by_the_column_that_dates_it(column):
    document = two_lines_and_a_spur({"branch": "*"})
    document["tables"]["years"] = [{"year": 2030}, {"year": 2040}]
    document["tables"]["lines"][0][column] = 2035
    with pytest.raises(InputError, match=f"{column}.*a line stands in all years"):
        problem_of(document)
