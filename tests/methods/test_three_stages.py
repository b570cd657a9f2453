"""A three-stage program with no power system in it, whose optimum is worked out by hand.

A bakery buys ovens now at 6 each, and at 3 each once it has seen the second stage's demand. An oven
serves one unit of demand in every later stage, and each unit that is not served costs 5. All
branches are equally likely, and the demands are:

    now ─┬─ low 2 ──┬─ 3
         │          └─ 5
         └─ high 6 ─┬─ 7
                    └─ 11

In the second stage, an oven saves 5 up to the smaller final demand and 2.5 beyond it, so the bakery
wants 3 ovens after "low" and 7 after "high", where its floor has room for only 6. An oven bought
now saves 3 on those, and 5 in the second stage up to 2 ovens, but only 2.5 beyond. So it buys 2
now, then 1 or 4, for 12 + (3 + 12) / 2 = 19.5. Shortages cost 5 · 4 / 2 in the second stage and
5 · (2 + 1 + 5) / 4 in the third, which makes 39.5 in all.
"""

import time
from dataclasses import dataclass, field

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from hpc_cep.decomposition.affine import Affine
from hpc_cep.decomposition.coupling import Coupling
from hpc_cep.decomposition.features import structural_features
from hpc_cep.decomposition.program import Constraints, DecomposedProgram, Scales, Variables
from hpc_cep.decomposition.template import Equations, MatrixTemplate, Role
from hpc_cep.decomposition.terms import Account, SubproblemTerms
from hpc_cep.decomposition.tree import ScenarioTree
from hpc_cep.methods.registry import METHODS
from hpc_cep.runtime.checkpointer import Checkpointer
from hpc_cep.runtime.communicator import Communicator
from hpc_cep.runtime.driver import Ending, Job, RunLimits
from hpc_cep.runtime.operations import pending
from hpc_cep.settings import SolveSettings
from hpc_cep.solvers.program import Program

TREE = ScenarioTree(np.array([-1, 0, 0, 1, 1, 2, 2]), np.array([4, 2, 2, 1, 1, 1, 1]) / 4)
DEMAND = {1: 2.0, 2: 6.0, 3: 3.0, 4: 5.0, 5: 7.0, 6: 11.0}
OVENS = {0: "ovens now", 1: "ovens after low", 2: "ovens after high"}
OPTIMUM, PURCHASES = 39.5, {"ovens now": 2, "ovens after low": 1, "ovens after high": 4}

# served + short − demand = 0, and served − ovens ≤ 0
BAKING = MatrixTemplate(
    Equations(
        variables={"served": (1, 1), "short": (1, 1)},
        inputs={"demand": (1, 1), "ovens": (1, 1)},
        rows=Program(
            cost=np.zeros(4),
            matrix=sparse.csr_array([[1.0, 1, -1, 0], [1, 0, 0, -1]]),
            row_lower=np.array([0, -np.inf]),
            row_upper=np.zeros(2),
            lower=np.array([0, 0, -np.inf, -np.inf]),
            upper=np.full(4, np.inf),
        ),
        families={"demand": (Role.HARD, "bakery"), "ovens": (Role.HARD, "bakery")},
        labels=np.array([[0, 0, 0], [1, 0, 0]]),
    )
)


@dataclass
class Baking:
    """One subproblem at each `node`, which uses the ovens bought at the nodes before it."""

    node: np.ndarray
    buying: np.ndarray
    steps: list = field(default_factory=lambda: [range(1)] * len(DEMAND))
    has_integers: bool = False
    size: int = 2 * len(DEMAND)

    def name(self, block):
        return f"baking at node {self.node[block]}"

    @property
    def members(self):
        paths = [TREE.path(leaf) for leaf in TREE.leaves]
        return sparse.csr_array([[1.0 * (node in path) for path in paths] for node in self.node])

    def links(self, blocks):
        return np.empty((len(blocks), 0), int)

    def terms(self, block, steps=None):
        inputs = {
            "demand": Affine.of([[DEMAND[self.node[block]]]]),
            "ovens": sum(Affine.columns(np.array([[own]])) for own in self._ovens(block)),
        }
        return SubproblemTerms(block, 1, inputs, [Account("shortage", "short", np.array([[5.0]]))])

    def template(self, terms):
        return BAKING

    def step_template(self, block):
        return None

    def _ovens(self, block):
        return np.flatnonzero(np.isin(self.buying, TREE.path(self.node[block])[:-1]))


class Bakery:
    """With integer ovens the floor has room for 6.5, which leaves the optimum as it is."""

    def __init__(self, integer=False, buying=(0, 1, 2), baking=tuple(DEMAND)):
        buying = np.array(buying)
        floor = Constraints(
            names=["floor after high"],
            units=["ovens"],
            matrix=sparse.csr_array(1.0 * (buying != 1)[None, :]),
            row_lower=np.array([-np.inf]),
            row_upper=np.array([6.5 if integer else 6.0]),
            lower=np.zeros(3),
            upper=np.full(3, 20.0),
        )
        variables = Variables(
            names=lambda: [OVENS[node] for node in buying],
            kind=["ovens"] * 3,
            node=buying,
            in_plan=np.ones(3, bool),
            integer=np.full(3, integer),
            cost=np.where(buying == 0, 6.0, 3.0),
            size=np.ones(3),
            start=np.zeros(3),
            previous=np.full(3, -1),
        )
        self.problem = DecomposedProgram(
            tree=TREE,
            variables=variables,
            build_constraints=lambda: floor,
            subproblems=Baking(np.array(baking), buying),
            scales=Scales(objective=40 / 1e4, variable=4.0, total=8.0),
            coupling=Coupling.none(len(DEMAND), len(TREE.leaves)),
        )


def started(method, bakery, folder, **settings):
    checkpointer = Checkpointer(folder, "bakery", guard=lambda: None)
    job = Job(Communicator(), checkpointer, RunLimits(time.monotonic()))
    return METHODS[method].start(job, bakery, SolveSettings(gap=1e-6, **settings))


def assert_solves(driver):
    assert driver.solve(lambda _: None) is Ending.CLOSED
    solution, names = driver.hub.solution(), driver.context.problem.variables.names()
    assert (solution.lower, solution.upper) == approx((OPTIMUM, OPTIMUM), rel=2e-6)
    assert dict(zip(names, solution.point, strict=True)) == approx(PURCHASES, abs=1e-3)
    for *_, lower, upper in driver.run.history:
        assert lower <= OPTIMUM + 1e-7 and upper >= OPTIMUM - 1e-7
    return solution


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("method", ["extensive", "benders", "barrier", "ph"])
def test_three_stages_give_the_optimum_by_hand(tmp_path, method, integer):
    bakery = Bakery(integer)
    assert not METHODS[method].why_not(structural_features(bakery.problem))
    with assert_solves(driver := started(method, bakery, tmp_path)).operations:
        found = pending(driver.context.comm.worker)
        short = {own.block: own.variables["short"].item() for own in found}
    assert short == approx({0: 0, 1: 4, 2: 0, 3: 2, 4: 1, 5: 5}, abs=1e-3)


def test_cuts_follow_their_names_when_variables_and_subproblems_are_reordered(tmp_path):
    first = started("benders", Bakery(), tmp_path, max_iterations=2)
    assert first.solve(lambda _: None) is Ending.LIMIT
    resumed = started("benders", Bakery(buying=(0, 2, 1), baking=(6, 1, 2, 5, 4, 3)), tmp_path)
    before, after = first.run.cuts.since(0), resumed.run.cuts.since(0)
    assert before.slope[:, 1:].nnz > 0
    assert after.slope.toarray() == approx(before.slope.toarray()[:, [0, 2, 1]])
    assert np.array([6, 1, 2, 5, 4, 3])[after.block].tolist() == (before.block + 1).tolist()
    assert resumed.run.incumbent == approx(first.run.incumbent[[0, 2, 1]])
    assert_solves(resumed)
