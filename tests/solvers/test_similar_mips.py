"""The branch and bound for runs of similar programs, and its lazy relaxation, against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, sparse
from support import cases

from hpc_cep.solvers.clock import NO_DEADLINE
from hpc_cep.solvers.lazy_lp import LazyLp
from hpc_cep.solvers.program import Program, Status
from hpc_cep.solvers.similar_mips import Node, SimilarMips

UNITS = 5


def commitments(seed, count):
    """Yield programs over units on, their outputs, lost load, and a fixed column for the demand."""
    rng, eye = np.random.default_rng(seed), np.eye(UNITS)
    size, nothing = rng.uniform(10, 50, UNITS), np.zeros((UNITS, 2))
    matrix = np.block([
        [-eye * size, eye, nothing],
        [0.7 * eye * size, -eye, nothing],
        [np.zeros(UNITS), np.ones(UNITS), 1, -1],
        [np.zeros(2 * UNITS), -1, 0.02],
    ])  # fmt: skip
    cost = np.r_[size * rng.uniform(5, 20, UNITS), rng.uniform(10, 30, UNITS), 300, 0]
    row_lower, row_upper = (
        np.r_[[-np.inf] * 2 * UNITS, 0, 0],
        np.r_[np.zeros(2 * UNITS + 1), np.inf],
    )
    for demand in rng.uniform(40, 150, count):
        lower = np.r_[np.zeros(2 * UNITS + 1), demand]
        upper = np.r_[np.full(UNITS, 2), np.full(UNITS + 1, np.inf), demand]
        yield Program(cost, sparse.csr_array(matrix), row_lower, row_upper, lower, upper, offset=7)


def optimum(program, integer=True):
    rows = optimize.LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    found = optimize.milp(
        program.cost,
        constraints=rows,
        bounds=optimize.Bounds(program.lower, program.upper),
        integrality=integer * (np.arange(len(program.cost)) < UNITS),
        options={"mip_rel_gap": 0},
    )
    return found.fun + program.offset


def relaxation(lp, program):
    bounds = lp.load(program)

    def relax(box, sure):
        found, cost = lp.solve(np.hstack([box, bounds[:, UNITS:]]), NO_DEADLINE, sure)
        if found.x is None:
            return Node(np.inf if sure else -np.inf, box)
        return Node(found.bound, box, cost, found.x[:UNITS], found.x[-1] > 1e-6)

    return relax, bounds[:, :UNITS]


@pytest.mark.parametrize("seed", cases(range(20), thorough=range(1, 20)))
@pytest.mark.parametrize("gap", [1e-6, 0.03])
def test_each_program_of_a_run_is_bracketed_within_the_gap(seed, gap):
    programs = list(commitments(seed, 4))
    lp, mips = LazyLp(programs[0]), SimilarMips(programs[0].cost[:UNITS])
    for program in programs:
        relax, box = relaxation(lp, program)
        assert relax(box, True).cost == approx(optimum(program, integer=False))
        values, bound = mips.solve(relax, box, gap)
        lower, upper = (np.r_[values, side[UNITS:]] for side in (program.lower, program.upper))
        cost = optimum(replace(program, lower=lower, upper=upper))
        assert bound <= optimum(program) + 1e-6
        assert cost - bound <= gap * cost + 1e-6
        mips.remember(values)


def test_rows_that_alone_bound_the_cost_are_added():
    """Maximise x + y with x + 2y ≤ 4 and 2x + y ≤ 5: the vertex is (2, 1)."""
    matrix, free = sparse.csr_array([[1.0, 2], [2, 1]]), np.full(2, np.inf)
    program = Program(-np.ones(2), matrix, -free, np.array([4.0, 5]), np.zeros(2), free)
    lp = LazyLp(program)
    found, cost = lp.solve(lp.load(program), NO_DEADLINE, True)
    assert (found.status, cost, found.bound) == (Status.OPTIMAL, approx(-3), approx(-3))
