"""One plan's worst case, against enumeration of the vertices and outages on another model."""

from dataclasses import replace
from math import inf
from types import SimpleNamespace

import numpy as np
import pytest
from oracle import Oracle
from robust_cases import KINDS, robust_study, small_grid, with_sets
from support import cases, model_of, problem_of

from hpc_cep.decomposition.recourse.parts import parts
from hpc_cep.decomposition.recourse.sequential import recourse_of
from hpc_cep.methods.ccg.adversary import SearchTask, WorstCaseSubproblem
from hpc_cep.methods.ccg.memory import Memory
from hpc_cep.methods.ccg.worst_case import linked, proof
from hpc_cep.methods.ccg.worst_case.local_ascent import search
from hpc_cep.solvers.clock import NO_DEADLINE


@pytest.fixture(autouse=True)
def bound_every_set(monkeypatch):
    """Sets as small as these would otherwise just be enumerated."""
    options = replace(proof.OPTIONS, few_vertices=0, samples=2, few_failure_sets=1)
    for module in (proof, linked):
        monkeypatch.setattr(module, "OPTIONS", options)


def random_plan(document, seed):
    investments = model_of(document, None).layout.investments
    plan = 1.0 * (np.random.default_rng(seed).random(len(investments)) < 0.6)
    return plan, {i.name for i, built in zip(investments, plan, strict=True) if built}


def proofs(recourse, plan, slack):
    """The bound and the worst event's cost after each set, with no search beforehand."""
    rest = plan, np.zeros(recourse.space.size), slack, NO_DEADLINE
    own, tree = proof.Proof(recourse, *rest), proof.ProofTree.root(recourse.space.size)
    if recourse.space.elements and len(recourse.part.windows) > 1:
        own = linked.LinkedProof(recourse, linked.single_windows(recourse), *rest)
    while len(tree.bounds):
        tree = own.advance(tree, NO_DEADLINE.within(0))
        yield tree.bound, inf if own.found[0].cost == inf else own.found[0].floor


@pytest.mark.parametrize("seed", cases(range(30), thorough=range(1, 30)))
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "secure"])
def test_the_worst_case_is_that_of_enumeration(kind, seed):
    document = robust_study(kind, seed)
    problem = problem_of(document, None)
    plan, built = random_plan(document, seed)
    worst, recourses = (
        Oracle(document).worst(built),
        [recourse_of(problem, p) for p in parts(problem)],
    )
    steps = [list(proofs(recourse, plan, 1e-6)) for recourse in recourses]
    assert sum(own[-1][0] for own in steps) == pytest.approx(worst, rel=1e-7)
    assert sum(own[-1][1] for own in steps) == pytest.approx(worst, rel=1e-7)
    for own in steps:
        assert min(bound for bound, _ in own) >= own[-1][1] * (1 - 1e-7)

    slack = 0.05 * worst / len(recourses)
    if worst < inf:
        rough = sum(list(proofs(recourse, plan, slack))[-1][0] for recourse in recourses)
        assert worst * (1 - 1e-7) <= rough <= worst * 1.0500001


@pytest.mark.parametrize("seed", cases(range(12), thorough=range(1, 12)))
def test_a_cut_holds_for_every_plan(seed):
    document = robust_study(KINDS[2 + seed % 5], seed)
    document["model"]["lost_load_cost"] = 400
    problem, oracle = problem_of(document, None), Oracle(document)
    plan, random = random_plan(document, seed)[0], np.random.default_rng(seed)
    recourses = [recourse_of(problem, part) for part in parts(problem)]
    found = [
        search(own, plan, np.zeros((0, own.space.size)), slice(None), random, NO_DEADLINE)[0]
        for own in recourses
    ]
    for other, built in (random_plan(document, [seed, k]) for k in range(3)):
        heights = [each.floor + each.slope @ (other - plan) for each in found]
        walls = [h for h, each in zip(heights, found, strict=True) if each.cost == inf]
        worst = oracle.worst(built)
        assert worst == inf or (max(walls) <= 1e-6 if walls else sum(heights) <= worst * (1 + 1e-7))


@pytest.mark.parametrize("seed", cases(range(6), thorough=range(1, 6)))
def test_quadratic_costs_are_bounded_by_chords(seed):
    """The rule's bound, against each vertex priced on its own."""
    document = with_sets(small_grid(seed, steps=2), seed, "period")
    document["model"]["lost_load_cost"] = 400
    for row in document["tables"]["generators"]:
        row |= {"quadratic_cost": 0.3, "min_output": 0}
    problem = problem_of(document, None)
    plan, recourse = random_plan(document, seed)[0], recourse_of(problem, parts(problem)[0])

    def costs(node):
        if not np.isnan(node).any():
            return [recourse.evaluate(plan, node, NO_DEADLINE).cost]
        children = recourse.space.branches(node, np.isnan(node).argmax())
        return [cost for child in children for cost in costs(child)]

    every = costs(recourse.root_node(plan))
    bounds = [bound for bound, _ in proofs(recourse, plan, 1e-3 * max(every))]
    assert len(bounds) < len(every)
    assert max(every) * (1 - 1e-7) <= min(bounds) <= max(every) * 1.001


@pytest.mark.parametrize("seed", cases(range(8), thorough=range(1, 8)))
def test_a_task_with_a_memory_does_not_depend_on_earlier_tasks(seed):
    document = robust_study("period", seed)
    problem, plan = problem_of(document, None), random_plan(document, seed)[0]
    worker = SimpleNamespace(problem=problem)
    used, fresh = (WorstCaseSubproblem(parts(problem), worker, 0) for _ in range(2))

    def searched(subproblem, memory, plan):
        task = SearchTask(plan, np.empty((0, 0)), slice(0, None, 1), [seed], inf)
        return subproblem.resume(NO_DEADLINE, memory, WorstCaseSubproblem.search, task)

    cold, memory = searched(used, Memory(), plan)
    searched(used, None, 1 - plan)
    one, other = (searched(own, memory, plan)[0] for own in (used, fresh))
    assert memory.solver.basis is not None or cold[0].cost == inf
    assert one[0].floor == pytest.approx(cold[0].floor, rel=1e-7)
    assert [(own.floor, *own.slope) for own in one] == [(own.floor, *own.slope) for own in other]
