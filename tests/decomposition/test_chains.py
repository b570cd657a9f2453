"""Long calendars, whose levels the masters substitute out, against SCIP on the plain equations."""

from unittest.mock import patch

import numpy as np
import pytest
from pytest import approx
from random_cases import optimum_by_scip
from support import branch, cases, load, problem_of, study, unit
from thread_ranks import ThreadRanks

from hpc_cep.decomposition.master import Box, Master
from hpc_cep.methods.barrier.distributed import DistributedSolve
from hpc_cep.model.components.empty_levels import empty_levels
from hpc_cep.model.components.levels import Levels
from hpc_cep.solvers.clock import NO_DEADLINE

_BY_CUTS = "benders", "ph"


def long_calendar(seed, dates=14):
    """Two years of three days each, with a circuit, and stores that serve in one or both."""
    rng, days, years = np.random.default_rng(seed), list("ABC"), (2030, 2031)
    order = [*days, *rng.choice(days, dates - 3).tolist()]
    stored = {"max_new_mw": 30, "capital_cost": 40, "duration_hours": 3, "charge_efficiency": 0.9}
    document = study(
        buses="ab",
        profiles={"price": rng.uniform(5, 90, 6).tolist(), "mw": rng.uniform(10, 60, 6).tolist()},
        model={"lost_load_cost": 500},
        steps=[{"period": day} for day in days for _ in range(2)],
        calendar=[{"period": day} for day in rng.permutation(order).tolist()],
        years=[{"year": year} for year in years],
        loads=[load("b", "mw")],
        generators=[unit("a", 90, "price"), unit("b", 25, 120)],
        lines=[branch("a", "b", rating_mw=30)],
        circuits=[branch("a", "b", rating_mw=30, cost=float(rng.uniform(2e3, 3e4)))],
        storage=[
            stored | {"bus": "b", "earliest_year": 2031},
            stored | {"bus": "a", "standing_loss": 0.02 * (seed % 2), "cyclic": seed % 3 > 0},
            {"bus": "b", "capacity_mw": 5, "duration_hours": 8, "retire_year": 2031},
        ],
    )
    return document | {"time": {"load_growth": 0.1}}


def plain_optimum(document):
    """Return SCIP's optimum with no level fixed, and no row left out."""

    def fix_nothing(self, master, *_):
        return np.zeros(master.layout.calendars[self.table].real[0, 1:].shape, bool)

    with patch.object(Levels, "_fix_empty_levels", fix_nothing):
        return optimum_by_scip(document)


@pytest.mark.parametrize("method", ["barrier", *cases(_BY_CUTS, thorough=_BY_CUTS)])
@pytest.mark.parametrize("seed", cases(range(12), thorough=range(1, 12)))
def test_a_long_calendar_keeps_its_optimum(solve, method, seed):
    document = long_calendar(seed)
    assert problem_of(document).condensed.substituted >= 2 * 8
    solve(document, method, gap=1e-4).assert_brackets(plain_optimum(document), 1e-4)


def test_a_completed_point_meets_the_rows_as_the_condensed_one_does():
    problem = problem_of(long_calendar(1))
    condensed, point = problem.condensed, np.random.default_rng(0).normal(size=problem.width)
    original = problem.master.matrix @ (condensed.completion @ point)
    assert original == approx(condensed.program.matrix @ point)
    defining = np.isinf(condensed.program.row_lower) & np.isinf(condensed.program.row_upper)
    assert defining.sum() == condensed.substituted
    assert original[defining] == approx(0)


def test_the_point_of_a_barrier_iterate_has_its_calendars_levels():
    problem = problem_of(long_calendar(1))
    master, comm = problem.master, ThreadRanks(1, problem)
    solve = DistributedSolve(comm, problem, Box(master.lower, master.upper))
    assert solve.build(NO_DEADLINE) and solve.start(None)
    while solve.advance(NO_DEADLINE).primal_error > 1e-8:
        pass
    assert master.row_violation(solve.point()) < 1e-5


def test_a_master_of_many_dates_is_not_left_to_a_general_solver(caplog):
    problem = problem_of(long_calendar(1, dates=365))
    caplog.set_level("INFO")
    master = Master(problem)
    assert "general solver" not in caplog.text
    point = master.inside(np.inf, master.box, NO_DEADLINE)
    assert not len(problem.violated_rows(problem.tidy(point)))


def test_an_idle_year_empties_the_periods_at_the_turns_of_the_next():
    # Period 0 is the idle year. The next begins and ends with period 1, and has 3 before the end.
    dates, turns, every = np.array([0, 1, 2, 2, 3, 1]), np.array([0, 1, 6]), np.ones((4, 2), bool)
    closed = (np.arange(4) == 0)[:, None] & every
    found = empty_levels(dates, turns, np.array([True, False]), every, closed)
    assert found.closing[:, 0].tolist() == [True, True, False, True]
    assert found.opening[1:, 0].tolist() == [True, False, False]
    assert found.no_surplus[:, 0].tolist() == [False, True, False, False, True, True]
    assert not found.closing[1:, 1].any()  # which is not cyclic, and may end the year full
