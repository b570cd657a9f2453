"""`alternatives`, against arithmetic, enumeration, PyPSA, and SCIP on the uncompiled model."""

import json
import signal
import time
from itertools import product
from math import inf
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from committed_cases import committed_study
from market_cases import two_decisions
from pytest import approx
from random_cases import (
    capped_study,
    every_link_study,
    optimum_by_scip,
    random_study,
    seasonal_study,
    suited_to,
    whole_model,
)
from robust_cases import robust_study
from support import Result, branch, cases, cli, load, model_of, resume_here, study, unit

import hpc_cep
from hpc_cep.errors import InputError, SignalledError
from hpc_cep.methods.alternatives.hub import AlternativesHub
from hpc_cep.results.audit import audit
from hpc_cep.results.ranges import ranges_frame
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import RunLimits
from hpc_cep.workflows import alternatives as workflow

SEARCHES = {"extensive": "auto", "barrier": "barrier", "bisection": "cuts"}
"""The `solve.relaxation` that leads to each search on a small study."""
ENDS = ["least_proven", "least_found", "most_found", "most_proven"]


def solved(solve, document, search="extensive", **settings):
    method = "extensive" if search == "extensive" else "benders"
    return solve(document, method, relaxation=SEARCHES[search], **settings)


def ranged(result, slack=0.05, gap=None, seconds=100, **groups):
    now, request = time.monotonic(), workflow.AlternativesRequest(result.folder, slack, **groups)
    workflow.alternatives(Communicator(), request, RunLimits(now, now + seconds, gap))
    return ranges_frame(result.folder).set_index("group")


def assert_encloses(row, least, most, within):
    """Each true end lies between the found and the proven one, which are this close."""
    noise = 1e-5 * max(abs(least), abs(most), 1)
    assert row.least_proven - noise <= least <= row.least_found + noise
    assert row.most_found - noise <= most <= row.most_proven + noise
    assert row[ENDS].tolist() == approx([least, least, most, most], abs=within + noise)


def assert_plans_hold(row, chosen, limit):
    """Each end's run passes the audit, is within the limit, and builds what was found."""
    for side in ("least", "most"):
        run = hpc_cep.Result(row[f"{side}_plan"])
        assert not audit(run.folder).violations
        assert run.summary["objective"] <= limit + 1e-9 * abs(limit)
        assert run.plan.query(chosen).built.sum() == approx(row[f"{side}_found"], abs=1e-9)


def by_scip(document, chosen, limit):
    """The least and the most of the plan's rows for which `chosen(kind, name)` holds."""
    m, ends = whole_model(document), []
    investments = model_of(document).layout.investments
    total = sum(
        own.size * m.scenario0.point[column]
        for column, own in enumerate(investments)
        if chosen(own.kind, own.name)
    )
    m.limit = pyo.Constraint(expr=m.cost.expr / 1e4 <= limit / 1e4)
    for sign in (1, -1):
        m.cost.expr = sign * total
        options = {"limits/gap": 1e-9, "numerics/feastol": 1e-8, "limits/time": 60}
        results = pyo.SolverFactory("scip_direct").solve(m, options=options, load_solutions=False)
        ends.append(sign * results.problem.upper_bound)
    return ends


def two_plants(model=None, **more):
    """100 MW for an hour: 10 $/MW by wind, or 12 $/MW by gas. So the best plan costs 1,000."""
    return study(
        model=model,
        generators=[
            unit("a", 0, 0, carrier="wind", max_new_mw=500, capital_cost=10, **more),
            unit("a", 0, 4, carrier="gas", max_new_mw=500, capital_cost=8),
        ],
        loads=[load("a", 100)],
    )


@pytest.mark.parametrize("search", cases(SEARCHES, thorough=["bisection"]))
def test_the_ranges_of_two_plants(solve, tmp_path, search):
    result = solved(solve, two_plants(), search)
    before = {path: path.read_bytes() for path in result.folder.iterdir()}
    before.pop(result.folder / "report.html", None)
    ranges = ranged(result, gap=0.002)
    # 50 $ buy 5 MW of idle wind, or move 25 MW to gas.
    assert_encloses(ranges.loc["wind"], 75, 105, within=0.22)
    assert_encloses(ranges.loc["gas"], 0, 25, within=0.05)
    assert ranges.best.tolist() == approx([100, 0], abs=1e-3)
    assert set(ranges.least_status) == set(ranges.most_status) == {"optimal"}
    assert_plans_hold(ranges.loc["wind"], "name == 'generators0'", 1.05 * result.objective)
    table = pd.read_csv(result.folder / "alternatives" / "ranges.csv")
    assert list(table) == ["group", "unit", "best", *ENDS]
    assert table[ENDS].to_numpy() == approx(ranges[ENDS].to_numpy())
    assert {path: path.read_bytes() for path in before} == before


def test_the_slack_of_a_negative_objective_is_a_share_of_its_size(solve):
    result = solve(two_plants({"constant_cost": -1500}))
    assert result.objective == approx(-500)
    assert_encloses(ranged(result, 0.1).loc["gas"], 0, 25, within=0)


@pytest.mark.parametrize("search", cases(SEARCHES, thorough=list(SEARCHES)))
def test_a_slack_of_zero_leaves_only_equally_good_plans(solve, search):
    assert_encloses(ranged(solved(solve, two_plants(), search), 0).loc["wind"], 100, 100, within=2)


@pytest.mark.parametrize("search", cases(SEARCHES, thorough=["extensive", "barrier"]))
def test_whole_units_match_enumeration(solve, search):
    need, plants = [60, 100, 130], {"a": (30, 45, 5), "b": (20, 25, 14), "c": (50, 8, 30)}
    document = study(
        profiles={"need": need},
        model={"lost_load_cost": 200},
        generators=[
            unit("a", 0, running, carrier=name, max_new_mw=4 * mw, unit_mw=mw, capital_cost=capital)
            for name, (mw, capital, running) in plants.items()
        ],
        loads=[load("a", "need")],
    )

    def cost(built):
        total, left = 0.0, np.array(need, float)
        for mw, (_, capital, running) in zip(built, plants.values(), strict=True):  # merit order
            total += capital * mw + running * left.clip(max=mw).sum()
            left -= left.clip(max=mw)
        return total + 200 * left.sum()

    costs = {
        own: cost(own) for own in product(*(range(0, 5 * mw, mw) for mw, *_ in plants.values()))
    }
    near = np.array([own for own in costs if costs[own] <= 1.08 * min(costs.values())])
    assert len(near) > 5
    ranges = ranged(solved(solve, document, search, block_steps=1), 0.08)
    assert ranges[ENDS].to_numpy() == approx(
        np.c_[near.min(0), near.min(0), near.max(0), near.max(0)]
    )


@pytest.mark.parametrize("search", cases(SEARCHES, thorough=list(SEARCHES)))
def test_the_ranges_enclose_those_of_pypsa(tmp_path, search):
    import pypsa

    rng, n = np.random.default_rng(1), pypsa.Network()
    n.set_snapshots(range(12))
    n.snapshot_weightings.loc[:, ["objective", "generators"]] = 730.0
    n.add("Carrier", ["AC", "wind", "gas", "battery"], co2_emissions=[0, 0, 0.4, 0])
    n.add("Bus", ["a", "b"])
    n.add("Load", "town", bus="a", p_set=rng.uniform(50, 100, 12))
    new = {"p_nom_extendable": True}
    for bus in "ab":
        wind = {"carrier": "wind", "p_max_pu": rng.uniform(0, 0.9, 12), "capital_cost": 1.2e5}
        n.add("Generator", f"wind {bus}", bus=bus, **wind, **new)
    n.add("Generator", "gas", bus="a", carrier="gas", capital_cost=5e4, marginal_cost=60, **new)
    stored = {"max_hours": 3, "cyclic_state_of_charge": True, "capital_cost": 6e4}
    n.add("StorageUnit", "battery", bus="a", carrier="battery", **stored, **new)
    n.add("Line", "ab", bus0="a", bus1="b", x=0.1, s_nom_extendable=True, capital_cost=1e4)
    n.add("GlobalConstraint", "co2", sense="<=", constant=4e4)
    n.export_to_netcdf(tmp_path / "grid.nc")
    overrides = {"solve.relaxation": SEARCHES[search], "solve.block_steps": 4}
    method = "extensive" if search == "extensive" else "benders"
    run = hpc_cep.run(
        hpc_cep.load(tmp_path / "grid.nc", overrides), tmp_path / "run", method=method, gap=1e-6
    )
    ranges = hpc_cep.alternatives(run.folder, groups=["wind", "transmission"], gap=0.01)
    quiet = {"solver_options": {"output_flag": False, "threads": 1}}
    n.optimize(include_objective_constant=False, **quiet)
    groups = ("Generator", "p_nom", ["wind a", "wind b"]), ("Line", "s_nom", ["ab"])
    for (_, row), (kind, size, members) in zip(ranges.iterrows(), groups, strict=True):
        ends = []
        for sense in ("min", "max"):
            n.model.solver_model = None
            own, weights = n.copy(), {kind: {size: dict.fromkeys(members, 1.0)}}
            own.optimize.optimize_mga(weights=weights, sense=sense, slack=0.05, **quiet)
            ends.append(own.c[kind].static.loc[members, f"{size}_opt"].sum())
        assert ends[1] > 1.2 * ends[0]
        assert_encloses(row, *ends, within=0.01 * ends[1])
        assert_plans_hold(row, f"name in {members}", 1.05 * run.summary["objective"])


def over_years():
    document = two_plants({"discount_rate": 0.05}, lifetime_years=5)
    document["tables"]["years"] = [{"year": 2030}, {"year": 2035}]
    document["tables"]["steps"] = [{"name": "first", "year": 2030}, {"name": "then", "year": 2035}]
    return document


STUDIES = {
    "cvar and calendar": every_link_study,
    "seasonal": lambda: seasonal_study(24),
    "seasonal in units": lambda: seasonal_study(24, unit_mw=20),
    "scenarios": lambda: capped_study(6),
    "years": over_years,
    "commitment": lambda: committed_study("plain", 1),
    "quadratic": lambda: random_study(2, whole=False, quadratic=True),
} | {f"random {seed}": lambda seed=seed: random_study(seed) for seed in range(6)}
QUICK = ("cvar and calendar", "barrier"), ("quadratic", "extensive")
PAIRS = list(product(STUDIES, SEARCHES))


@pytest.mark.parametrize("pair", cases(PAIRS, set(PAIRS) - set(QUICK)), ids=" by ".join)
def test_the_ranges_enclose_those_of_scip(solve, pair):
    document = STUDIES[pair[0]]()
    if optimum_by_scip(document) is None:
        pytest.skip("this random study is infeasible")
    result = solved(solve, document, pair[1], gap=1e-4, block_steps=4)
    kind = result.plan.kind[0]
    row = ranged(result, gap=0.01, groups=[kind]).iloc[0]
    limit = result.objective + 0.05 * abs(result.objective)
    least, most = by_scip(document, lambda own, _: own == kind, limit)
    # Cuts from relaxed commitment need not close a gap.
    closes = pair[0] != "commitment" or pair[1] == "extensive"
    assert_encloses(row, least, most, within=0.015 * max(most, 1) if closes else inf)
    assert_plans_hold(row, f"kind == '{kind}'", limit)


@pytest.mark.parametrize("search", cases(SEARCHES, thorough=["extensive", "bisection"]))
def test_an_unbounded_end_is_said_to_be_so(solve, search):
    document = two_plants()
    document["tables"]["generators"].append(
        unit("a", 0, 15, name="oil", carrier="oil", max_new_mw=inf)
    )
    row = ranged(solved(solve, document, search), groups=["oil"]).loc["oil"]
    assert (row.most_status, row.most_proven, row.least_status) == ("unbounded", inf, "optimal")


@pytest.mark.parametrize("search", cases(SEARCHES, thorough=["extensive", "bisection"]))
def test_free_capacity_that_must_run_is_not_unbounded(solve, search):
    document = two_plants()
    oil = unit("a", 0, 15, name="oil", carrier="oil", max_new_mw=inf, min_output=0.5)
    document["tables"]["generators"].append(oil)
    # Each MWh from oil adds 5 $, so 10 MWh fit, from at most 20 MW.
    assert_encloses(ranged(solved(solve, document, search), groups=["oil"]).loc["oil"], 0, 20, 0.4)


def test_plans_with_the_runs_integer_decisions_prove_nothing(solve):
    document = two_plants()
    block = unit("a", 0, 0, name="block", max_new_mw=100, unit_mw=100, capital_cost=10.2)
    document["tables"]["generators"].append(block)
    # With the run's decision against the block, the least wind is 75 MW. With the block, it is 0.
    row = ranged(solved(solve, document, "barrier"), least=["wind"]).loc["wind"]
    assert (row.least_proven, row.least_found) == approx((0, 0), abs=2)


def test_a_group_can_be_confined_to_a_year(solve):
    row = ranged(solve(over_years()), 0, groups=["late: carrier=wind & year=2035"]).loc["late"]
    # The first 100 MW last five years, and are built again.
    assert_encloses(row, 100, 100, within=0.01)


@pytest.fixture
def mixed(solve):
    new = {"max_new_mw": 10, "capital_cost": 1}
    document = study(
        "ab",
        generators=[
            unit("a", 100, 10),
            unit("a", 0, 20, name="CCGT a", carrier="CCGT", **new),
            unit("b", 0, 20, name="=OCGT b", carrier="=OCGT", **new),
        ],
        stores=[{"bus": "a", "carrier": "battery", "max_new_mwh": 7, "capital_cost": 1}],
        storage=[{"bus": "a", "carrier": "battery", "duration_hours": 2, **new}],
        lines=[branch("a", "b", rating_mw=5, **new)],
        links=[{"from_bus": "a", "to_bus": "b", "carrier": own, **new} for own in ("DC", "heat")],
        loads=[load("a", 100)],
    )
    return solve(document)


def test_groups_are_chosen_by_carrier_kind_and_name_and_never_mix_units(mixed):
    groups = ["gas: carrier=CCGT|*OCGT", "battery", "east:bus!=a & kind=generator", "=OCGT"]
    ranges = ranged(mixed, groups=groups, most=["transmission"], least=["link"])
    # Every candidate costs 1 $ for each unit and saves nothing, so all of any group fits in 50 $.
    assert ranges.set_index("unit", append=True).most_proven.to_dict() == {
        ("gas", "MW"): 20, ("east", "MW"): 10, ("battery", "MW"): 10, ("battery", "MWh"): 7,
        ("=OCGT", "MW"): 10, ("link", "MW"): 20, ("transmission", "MW"): 20,
    }  # fmt: skip
    assert ranges.most_status.tolist() == ["optimal"] * 5 + ["not sought", "optimal"]
    assert "\n'=OCGT," in (mixed.folder / "alternatives" / "ranges.csv").read_text()
    # Of the plans with the most gas, the one that is saved builds nothing else.
    assert Result(ranges.most_plan["gas"]).objective == approx(1020)


def test_bad_arguments_are_refused_before_anything_is_written(mixed):
    for arguments, message in (
        ({"slack": -0.1}, "slack=-0.1: give a share from 0"),
        ({"slack": float("nan")}, "slack=nan: give a share from 0"),
        ({"least": "batery"}, "least=batery: there is no such group; did you mean 'battery'"),
        ({"groups": "x:colour=red"}, "cannot be chosen by 'colour'"),
        ({"groups": "x:bus=a & kind=genrator"}, "kind 'genrator'; did you mean 'generator'"),
        ({"groups": "x:red & bus=a"}, "'red ' is no condition"),
        ({"groups": ":bus=a"}, "the group has no name"),
        ({"groups": "x:carrier=CCGT|nuclear"}, "none of the .* has the carrier 'nuclear'"),
        ({"groups": "x:carrier=CCGT & bus=b"}, "no candidate meets these conditions"),
        ({"groups": ["x:bus=a", "x:bus=b"]}, "another group is called 'x' too"),
        ({"most": [3]}, "give text, not a int"),
    ):
        with pytest.raises(InputError, match=message):
            hpc_cep.alternatives(mixed.folder, **arguments)
    assert not (mixed.folder / "alternatives").exists()


@pytest.mark.parametrize(
    ("document", "method", "reason"),
    [
        (robust_study("hybrid", 1), "ccg", "maximum over the uncertainty set"),
        pytest.param(two_decisions(), "gradient", "not convex", marks=pytest.mark.thorough),
    ],
    ids=["robust", "market"],
)
def test_what_has_no_valid_range_is_refused(solve, document, method, reason):
    with pytest.raises(InputError, match=reason):
        ranged(solve(document, method, gap=0.5))


@pytest.mark.thorough
def test_earlier_alternatives_are_kept(solve):
    result = solve(two_plants())
    first = ranged(result)
    kept = {path: path.read_bytes() for path in first.most_plan["gas"].parent.rglob("*.*")}
    assert ranged(result, 0.1).most_found["gas"] == approx(50)
    assert ranged(result, most=["gas"]).index.tolist() == ["gas"]
    assert {path: path.read_bytes() for path in kept} == kept
    assert ranged(result).equals(first)
    with pytest.raises(InputError, match="near-optimal alternative"):
        resume_here(first.most_plan["gas"])


@pytest.mark.parametrize("search", cases(SEARCHES, thorough=["extensive", "bisection"]))
def test_a_search_goes_on_from_wherever_a_signal_stopped_it(solve, monkeypatch, search):
    document, step, steps = seasonal_study(12), AlternativesHub.step, []
    result = solved(solve, document, search, gap=1e-4, block_steps=4)
    least, most = by_scip(document, lambda kind, _: kind == "line", 1.05 * result.objective)

    def step_then_signal(hub):
        steps.append(idle := step(hub))
        if len(steps) % {"extensive": 2, "barrier": 7, "bisection": 12}[search] == 0:
            signal.raise_signal(signal.SIGTERM)
            while not hub._context.comm.watchdog.reason:
                time.sleep(0.01)
        return idle

    monkeypatch.setattr(AlternativesHub, "step", step_then_signal)
    widths = [inf]
    while len(widths) < 30:
        try:
            row = hpc_cep.alternatives(result.folder, groups="line").iloc[0]
            break
        except SignalledError:
            row = ranges_frame(result.folder).iloc[0]
        assert_encloses(row, least, most, within=inf)
        widths.append(row.most_proven - row.most_found + row.least_found - row.least_proven)
    assert len(widths) > 1 and widths == sorted(widths, reverse=True)
    assert_encloses(row, least, most, within=0.02 * most)


def test_a_search_without_time_has_the_runs_plan_and_valid_bounds(solve):
    row = ranged(solve(two_plants()), seconds=1e-3).loc["wind"]
    assert_encloses(row, 75, 105, within=inf)
    assert (row.least_status, row.least_found) == ("stopped", approx(100))
    assert_plans_hold(row, "name == 'generators0'", 1000)


def test_the_runs_cuts_bound_the_ends_that_are_not_sought(solve):
    result = solved(solve, two_plants(), "bisection")
    row = ranged(result, least=["gas"]).loc["gas"]
    # Capital costs alone would allow 131 MW.
    assert row.most_status == "not sought" and 25 - 1e-6 <= row.most_proven < 100


def test_a_run_whose_checkpoint_is_damaged_is_left_as_it_is(solve):
    result = solve(two_plants())
    for name in ("checkpoint.h5", "checkpoint.previous.h5"):
        (result.folder / name).write_text("damaged")
    assert_encloses(ranged(result).loc["gas"], 0, 25, within=0)
    assert (result.folder / "checkpoint.h5").read_text() == "damaged"
    assert "its cuts are not used" in (result.folder / "alternatives" / "run.log").read_text()


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["ph", "mcts", "admm"])
def test_a_run_of_any_method_has_alternatives(solve, method):
    document = suited_to(method)[0]
    if method == "mcts":
        document = document | {"model": document["model"] | {"objective": "cost"}}
        document["model"].pop("cost_cap", None)
    result = solve(document, method, **document["solve"])
    row = ranged(result, groups=[kind := result.plan.kind[0]]).iloc[0]
    assert row.least_status == row.most_status == "optimal"
    assert_plans_hold(row, f"kind == '{kind}'", 1.05 * result.objective)


@pytest.mark.mpi
@pytest.mark.parametrize("search", cases(SEARCHES, thorough=list(SEARCHES)))
def test_the_command_on_two_ranks(solve, tmp_path, search):
    document = seasonal_study(12)
    result = solved(solve, document, search, gap=1e-4, block_steps=4)
    done = cli("alternatives", result.folder, "--slack", 0.1, "--group", "storage", ranks=2)
    assert done.returncode == 0, done.stderr
    row = ranges_frame(result.folder).iloc[0]
    least, most = by_scip(document, lambda kind, _: kind == "storage", 1.1 * result.objective)
    assert_encloses(row, least, most, within=0.02 * most)
    for words in (["verify"], ["report"], ["export", tmp_path / "plan.nc"]):
        assert cli(words[0], row.most_plan, *words[1:]).returncode == 0
    assert "prices" not in json.loads((row.most_plan / "summary.json").read_text())


@pytest.mark.mpi
@pytest.mark.thorough
def test_barrier_paths_go_on_whether_the_ranks_share_them_or_have_one_each(solve):
    document, program = seasonal_study(12), (Path(__file__).with_name("signalled_search.py"),)
    result = solved(solve, document, "barrier", gap=1e-4, block_steps=4)
    words = "alternatives", result.folder, "--slack", 0.1, "--group", "storage"
    # Two ranks take one of the two directions each, and three share the blocks.
    for ranks, steps in ((2, 5), (3, 7), (2, 2), (3, 2)):
        done = cli(steps, *words, ranks=ranks, program=program)
        assert done.returncode == SignalledError.exit_code, done.stderr
    assert cli(*words).returncode == 0
    least, most = by_scip(document, lambda kind, _: kind == "storage", 1.1 * result.objective)
    assert_encloses(ranges_frame(result.folder).iloc[0], least, most, within=0.02 * most)


@pytest.mark.parametrize("search", cases(SEARCHES, thorough=list(SEARCHES)))
def test_free_candidates_that_can_only_grow_together_get_no_bound(solve, search):
    document = two_plants()
    for name in ("oil", "coal"):
        free = unit("a", 0, 15, name=name, carrier=name, max_new_mw=inf)
        document["tables"]["generators"].append(free)
    document["tables"]["limits"] = [{"name": "pair", "at_most": 0}]
    term = {"limit": "pair", "quantity": "capacity", "table": "generators"}
    terms = term | {"name": "oil", "factor": 1}, term | {"name": "coal", "factor": -1}
    document["tables"]["limit_terms"] = list(terms)
    row = ranged(solved(solve, document, search), most=["oil"]).loc["oil"]
    assert row.most_status in ("unbounded", "stalled") and row.most_proven == inf
