"""The barrier method with N-1 rows that it adds as needed, against a solve that has them all."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from support import (
    Result,
    branch,
    cases,
    cli,
    load,
    problem_of,
    resume_here,
    solve_study,
    study,
    unit,
    write_study,
)

from hpc_cep.decomposition.screened import ScreenedRows
from hpc_cep.runtime import checkpoint
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.shard_files import ShardFiles
from hpc_cep.workflows.dual_check import check_prices

BUSES, STEPS = "abcdefghij", 4


def secure_mesh(seed):
    """A ring with chords. Some seeds have unrated lines, whole units, or two scenarios and CVaR."""
    rng = np.random.default_rng(seed)
    ends = [(BUSES[k], BUSES[(k + far) % 10]) for far in (1, 3) for k in range(0, 10, 1 + far // 2)]
    growth = {"max_new_mw": 60} | ({"unit_mw": 20} if seed % 4 == 2 else {})
    lines = [
        branch(*pair, rng.uniform(0.05, 0.3), rating_mw=rng.uniform(15, 40),
               capital_cost=rng.uniform(20, 90), **growth)
        for pair in ends
    ]  # fmt: skip
    if seed % 4 == 1:
        lines[:2] = [branch(*pair) for pair in ends[:2]]
    document = study(
        BUSES,
        profiles={bus: rng.uniform(5, 40, STEPS).tolist() for bus in BUSES},
        generators=[
            unit(b, 50, rng.uniform(5, 80), max_new_mw=90, capital_cost=40) for b in "adg"
        ],
        loads=[load(bus, bus, lost_load_cost=400) for bus in BUSES],
        storage=[{"name": "battery", "bus": "e", "capacity_mw": 15, "energy_mwh": 30}],
        lines=lines,
        contingencies=[{"branch": "*", "overload": 1 + 0.1 * (seed % 3)}],
    )  # fmt: skip
    if seed % 4 == 3:
        document["tables"]["scenarios"] = [{"name": name, "probability": 0.5} for name in "xy"]
        document["model"] = {"risk_weight": 0.3}
    return document


def rows_taken_in(folder):
    content = checkpoint.with_shards(
        checkpoint.read_newest(folder), ShardFiles(Communicator(), folder)
    )
    iterates = checkpoint.sharded_values(content["states"])
    return max(sum(len(own["written"]) for own in value.fetch().values()) for value in iterates)


@pytest.mark.parametrize("seed", range(3))
def test_the_tightest_rows_of_each_group_are_found(seed):
    rng = np.random.default_rng(seed)
    matrix, member = (
        rng.normal(size=(9, 3)) * (rng.random((9, 3)) < 0.7),
        np.repeat([0, 1, 2], [5, 1, 3]),
    )
    columns, values = rng.permutation(6).reshape(2, 3), rng.normal(size=6)
    rows = ScreenedRows(sparse.csr_array(matrix), rng.random(9), columns, 0 * member, member)
    numbers, excess = (own.reshape(3, 2, 2) for own in rows.tightest(values, depth=2))
    for group in range(3):
        for step in range(2):
            every = np.where(member == group, matrix @ values[columns[step]] - rows.most, -np.inf)
            assert excess[group, step] == approx(np.sort(every)[:-3:-1])
            assert numbers[group, step, 0] == 9 * step + every.argmax()


@pytest.mark.parametrize("seed", cases(range(24), range(1, 24)))
def test_a_run_that_is_stopped_goes_on_with_its_rows_to_the_optimum(tmp_path, seed):
    document, folder = secure_mesh(seed), tmp_path / "barrier"
    optimum = solve_study(document, tmp_path / "whole", full=False).objective
    settings = {"gap": 1e-4, "block_steps": 2, "shadow_prices": True}
    settings |= {} if seed % 4 == 2 else {"max_iterations": 9}  # whole units come later than that
    solve_study(document, folder, "barrier", full=False, **settings)
    problem = problem_of(document, block_steps=2)
    rows = problem.blocks * len(problem.subproblem_data(0).template.screened)
    assert 0 < rows_taken_in(folder) < rows / 3
    for _ in range(40):
        if Result(folder).summary["status"] == "stopped":
            resume_here(folder)
    Result(folder).assert_brackets(optimum, 1e-4)
    assert "afresh" not in Result(folder).log
    assert Result(folder).summary["prices"]["gap"] <= 1e-4
    assert not check_prices(folder).faults


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_ranks_that_add_rows_at_different_times_stay_in_step(tmp_path, seed):
    document, out = secure_mesh(seed) | {"solve": {"block_steps": 1}}, tmp_path / "run"
    optimum = solve_study(document, tmp_path / "whole", full=False).objective
    words = "run", write_study(document, tmp_path / "study"), "--out", out, "--method", "barrier"
    assert cli(*words, "--gap", 1e-5, ranks=3).returncode == 0
    Result(out).assert_brackets(optimum, 1e-5)
    assert cli("verify", out).returncode == 0


@pytest.mark.thorough
def test_a_later_run_starts_from_the_rows_and_the_iterate(tmp_path):
    document, settings = secure_mesh(0), {"gap": 1e-4, "block_steps": 2}
    cold = solve_study(document, tmp_path / "cold", "barrier", **settings)
    document["tables"]["generators"][0]["capital_cost"] = 41
    optimum = solve_study(document, tmp_path / "whole").objective
    warm = solve_study(document, tmp_path / "warm", "barrier", start_from=cold.folder, **settings)
    warm.assert_brackets(optimum, 1e-4)
    assert warm.summary["iterations"] < cold.summary["iterations"]
