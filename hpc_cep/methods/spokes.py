"""The spokes: two that prove bounds, and one that turns a hub's consensus into plans.

They read these posts. From the hub: `consensus`, a point that the scenarios roughly agree on;
`weights`, a price on each scenario's plan; `prices`, one on each expectation row.
"""

from math import inf
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.settings import SolveSettings
from hpc_cep.methods.search import PlanSearch, Stage, best_anywhere
from hpc_cep.parallel.board import State
from hpc_cep.parallel.roles import Finding, News
from hpc_cep.solve.clock import Deadline
from hpc_cep.solve.master import Master
from hpc_cep.solve.problem import Problem

_LONGEST_PAUSE = 16
_REPAIR_EVERY = 3


class CutSpoke:
    """Minimises the master over all cuts: relaxed, or whole when the incumbent spoke asks."""

    name: ClassVar[str] = "cut"

    def __init__(self, problem: Problem, settings: SolveSettings, state: State) -> None:
        self._master = Master(problem, settings.solver)

    def state(self) -> State:
        return {}

    def work(self, news: News, deadline: Deadline) -> Finding:
        master, asked = self._master, news.posts.get("asked", 0)
        master.add(news.cuts)
        if asked > news.posts.get("answer", {}).get("to", 0):
            answer, final = best_anywhere(master, asked, news.best, news.target, deadline)
            found = {} if answer.point is None else {"candidate": answer.point}
            return Finding(answer.bound, posts={"answer": {"to": asked, "final": final, **found}})
        if news.posts.get("relaxation_solved", False):
            return Finding()
        return Finding(master.minimise(master.box, deadline=deadline).bound)


class LagrangianSpoke:
    """E[min (scenario's cut model + w·plan + λ·excess)], with no master over all scenarios."""

    name: ClassVar[str] = "lagrangian"

    def __init__(self, problem: Problem, settings: SolveSettings, state: State) -> None:
        self._problem = problem
        self._next, self._pause = state.get("next", 0), state.get("pause", 1)
        self._masters = [
            Master(problem, settings.solver, s) for s in range(len(problem.probability))
        ]

    def state(self) -> State:
        return {"next": self._next, "pause": self._pause}

    def work(self, news: News, deadline: Deadline) -> Finding:
        scenario_of_cut = self._problem.scenario_of_block[news.cuts.block]
        for scenario, master in enumerate(self._masters):
            master.add(news.cuts.take(scenario_of_cut == scenario))
        due = news.iteration >= self._next or news.posts.get("hub_resting", False)
        if "weights" not in news.posts or not due or news.posts.get("relaxation_solved", False):
            return Finding()
        bound = self._bound(news.posts["weights"], news.posts["prices"], deadline)
        # While another spoke's bound is the better, this one is tried less and less often.
        self._pause = 1 if bound > news.lower else min(2 * self._pause, _LONGEST_PAUSE)
        self._next = news.iteration + self._pause
        return Finding(bound)

    def _bound(self, weights: Floats, prices: Floats, deadline: Deadline) -> float:
        """It needs E[w] = 0 and one λ for all. One scenario without a bound leaves none at all."""
        problem = self._problem
        total = problem.probability.sum()
        weights = weights - problem.probability @ weights / total
        bounds = []
        for scenario, master in enumerate(self._masters):
            extra = np.zeros(problem.width)
            # Probabilities sum to 1 only roughly, and the plan must be paid for exactly once.
            extra[: problem.plan_size] = weights[scenario]
            extra += problem.cost * (1 / total - 1)
            extra[problem.layout.excess[scenario]] = prices.clip(min=0)
            bounds.append(master.minimise(master.box, extra[master.columns], deadline).bound)
        if inf in bounds:
            return inf
        return float(problem.probability @ bounds + (1 - total) * problem.first.offset)


class IncumbentSpoke:
    """Repairs the consensus into a point that can be operated, then rounds it and searches on."""

    name: ClassVar[str] = "incumbent"

    def __init__(self, problem: Problem, settings: SolveSettings, state: State) -> None:
        self._master = Master(problem, settings.solver)
        self._search = PlanSearch(problem, self._master, state.get("search", {}))
        self._next = state.get("next", 0)

    def state(self) -> State:
        return {"search": self._search.state(), "next": self._next}

    def work(self, news: News, deadline: Deadline) -> Finding:
        search, posts = self._search, news.posts
        self._master.add(news.cuts)
        for trial in news.trials:
            search.observe(trial)
        hedging = search.stage is Stage.RELAXED and not posts.get("hub_resting", False)
        if "consensus" not in posts or (hedging and news.iteration < self._next):
            return Finding()
        self._next, answer = news.iteration + _REPAIR_EVERY, posts.get("answer", {})
        if search.stage is Stage.WAITING and answer.get("to") == search.asked:
            search.take(answer.get("candidate"), answer["final"])
        hint = posts["consensus"] if hedging else None
        point = search.propose(news.upper, news.best, news.target, deadline, hint)
        own = {"asked": search.asked, "relaxation_solved": search.stage is not Stage.RELAXED}
        changed = {name: value for name, value in own.items() if posts.get(name) != value}
        return Finding(search.lower, [] if point is None else [point], changed)
