"""The benchmarks: their cases, recorder, simulation and peers. Nothing here is timed."""

import sys
from argparse import Namespace

import numpy as np
import pytest
from pytest import approx
from random_cases import capped_study
from support import ROOT, Result, cases, cli, write_study

JOBS = ROOT / "jobs" / "benchmark"
sys.path.insert(0, str(JOBS))

import on_trees  # noqa: E402
import replay  # noqa: E402
from measure import Bench, Run, RunFailed  # noqa: E402
from replay import Event, Record, Records, simulate  # noqa: E402


def record(blocks, ranks=1):
    """A block takes 1 s, and 0.1 s in the master. The root rank has 0.01 s for each, and 1 s more.

    Each further rank costs the root rank 0.1 s. Every rank has a fixed 2 s in the master.
    """
    own, root = -(-blocks // ranks), 1 + blocks / 100 + (ranks - 1) / 10
    events = [
        Event("reading", "worker.load", root=blocks / 50, seconds=1),
        Event("solving", "pool.evaluate", ranks, is_common=False, root=root, seconds=own),
        Event("solving", "master.descend", ranks, seconds=2 + own / 10, came=1000 * blocks),
        Event("writing", "pool.operate", ranks, root=0.5, seconds=own / 2),
    ]
    return Record(ranks, blocks, 3.0, events)


def test_the_simulation_adds_up_by_hand(monkeypatch):
    assumed = {"CHECKPOINT_SHARE": 0, "HOP_SECONDS": 0.5, "BYTES_PER_SECOND": np.inf}
    for name, value in (assumed | {"PICKLED_BYTES_PER_SECOND": 1e6}).items():
        monkeypatch.setattr(replay, name, value)
    records = Records(record(10, ranks=5), record(120), record(120, ranks=5), full=record(600))
    assert simulate(records, 1).total() == approx(3 + 13 + 600 + 62 + 7 + 300.5)
    # On 16 ranks, the busiest has 38 blocks, and the tree of calls has two levels.
    expected = {
        "start_up": 3, "reading": 13, "blocks": 38, "master": 2 + 3.8, "root_rank": 7 + 1.5,
        "messages": 3 * 2 * 0.5 + 2 * 0.6, "writing": 19 + 0.5,
    }  # fmt: skip
    assert simulate(records, 16) == approx(expected)


def test_a_run_is_recorded_call_by_call(tmp_path):
    solve = {"block_steps": 2, "method": "benders", "relaxation": "cuts", "gap": 0.05}
    path = write_study(capped_study(8) | {"solve": solve}, tmp_path)
    folder = tmp_path / "record"
    done = cli(folder, "run", path, "--out", folder / "run", program=[JOBS / "record.py"])
    assert done.returncode == 0, done.stderr
    found = Record.read(folder)
    assert found.blocks == 12
    rounds = sum(event.kind == "pool.evaluate" for event in found.events)
    assert rounds >= Result(folder / "run").summary["iterations"] - 1
    assert {e.part for e in found.events if e.seconds} == {"reading", "blocks", "master", "writing"}
    assert all(e.sent and e.came for e in found.events if e.kind == "master.descend")


@pytest.mark.filterwarnings("ignore")
def test_the_cases_are_as_described(data):
    from cases import expansion

    network = expansion(data / "rts-gmlc", 2, 3, modular=True)
    generators = network.generators.loc["s2"]
    assert network.snapshot_weightings["objective"].sum() == approx(8760)
    assert "Coal" not in set(generators["carrier"])
    assert generators.loc["107 new CC", "marginal_cost"] == approx(3 + 6.4 * 3.887 * 0.9124)
    assert generators.loc["107 new CC", "p_nom_mod"] == 350
    assert (network.lines["s_nom_mod"] == network.lines["s_nom"]).all()


def test_a_method_goes_on_to_larger_trees_until_it_misses_the_gap(monkeypatch):
    def slow(bench, tree, gap, seconds):
        return Run(10 * tree.leaves, 1024, tree.leaves < 4, 100 - tree.leaves / 2, 100)

    def broken(bench, tree, gap, seconds):
        raise RunFailed("no solver")

    def wrong(bench, tree, gap, seconds):
        return Run(1, 1, True, 101, 102)

    methods = {own.__name__: (own.__name__, own) for own in (slow, broken, wrong)}
    monkeypatch.setattr(on_trees, "METHODS", methods)
    given = Namespace(units=["continuous"], leaves=[16, 2, 4], days=1, seconds=40)
    given.methods = ["slow", "broken"]
    assert on_trees.by_method(None, given).splitlines()[2:] == [
        "| slow | 20 s, 1.00 GB, gap 1.00% | stopped at 40 s, 1.00 GB, gap 2.00% | not run |",
        "| broken | **failed** | not run | not run |",
    ]
    given.methods = ["slow", "wrong"]
    with pytest.raises(SystemExit, match="a bound of 101 exceeds a cost of 100"):
        on_trees.by_method(None, given)


@pytest.mark.parametrize(("finished", "repeats"), [(True, 1), (False, 2)])
def test_a_kept_run_is_repeated_only_if_more_time_may_finish_it(tmp_path, finished, repeats):
    bench, names = Bench(tmp_path, tmp_path), []

    def measure(name):
        names.append(name)
        return Run(1, 1, finished)

    for seconds in (10, 10, 5, 20, 20):
        assert bench._once("run", measure, seconds).finished == finished
    assert len(names) == repeats


@pytest.mark.thorough
def test_the_siting_job_compares_a_step_with_clarabel(tmp_path):
    script = (
        "import sys, main\n"
        "folder = main.Bench(main.Path(sys.argv[1]), None).run(14, 30, 0.01)['folder']\n"
        "print(main.compare_step_times(folder))"
    )
    done = cli(tmp_path, program=["-c", script], cwd=ROOT / "jobs" / "siting")
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) < 1e-6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", cases(["zonal", "sector", "pathway"], ["sector", "pathway"]))
def test_the_families_have_the_same_optimum_in_both_tools(solve, data, tmp_path, family):
    from families import FAMILIES, Study
    from pypsa_peer import existing_cost

    network = FAMILIES[family](Study(data / "rts-gmlc", size=2, days=3, hours=6, seed=1))
    network.export_to_netcdf(tmp_path / "case.nc")
    result = solve({"base": str(tmp_path / "case.nc")}, "barrier", gap=1e-6, block_steps=4)
    network.optimize(multi_investment_periods=network.has_periods, include_objective_constant=False)
    result.assert_brackets(network.objective - existing_cost(network), 1e-6)
