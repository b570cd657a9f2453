"""The spokes: two that prove bounds, and one that turns a hub's consensus into plans.

They read these posts. From the hub: `consensus`, a point that the scenarios roughly agree on;
`weights`, a price on each scenario's plan; `prices`, one on each expectation row.
"""

from dataclasses import asdict, dataclass
from math import inf

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.settings import SolveSettings
from hpc_cep.methods.search import PlanSearch, Stage, best_anywhere
from hpc_cep.parallel.board import State
from hpc_cep.parallel.roles import Finding, News
from hpc_cep.solve.clock import Deadline
from hpc_cep.solve.master import Box, Master
from hpc_cep.solve.problem import Problem

_LONGEST_PAUSE = 16


@dataclass
class _Pace:
    """Work that does not pay is tried again after a pause that doubles."""

    next: int = 0
    pause: int = 1

    def note(self, iteration: int, paid: bool) -> None:
        self.pause = 1 if paid else min(2 * self.pause, _LONGEST_PAUSE)
        self.next = iteration + self.pause


class CutSpoke:
    """Minimises the master over all cuts: relaxed, or whole when the incumbent spoke asks."""

    name = "cut"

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

    name = "lagrangian"

    def __init__(self, problem: Problem, settings: SolveSettings, state: State) -> None:
        self._problem, self._pace = problem, _Pace(**state)
        self._masters = [
            Master(problem, settings.solver, s) for s in range(len(problem.probability))
        ]

    def state(self) -> State:
        return asdict(self._pace)

    def work(self, news: News, deadline: Deadline) -> Finding:
        scenario_of_cut = self._problem.scenario_of_block[news.cuts.block]
        for scenario, master in enumerate(self._masters):
            master.add(news.cuts.take(scenario_of_cut == scenario))
        due = news.iteration >= self._pace.next or news.posts.get("hub_resting", False)
        if "weights" not in news.posts or not due or news.posts.get("relaxation_solved", False):
            return Finding()
        bound = self._bound(news.posts["weights"], news.posts["prices"], deadline)
        self._pace.note(news.iteration, bound > news.lower)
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
    """Tries the consensus plan as it is, and in between repairs and rounds it by a plan search."""

    name = "incumbent"

    def __init__(self, problem: Problem, settings: SolveSettings, state: State) -> None:
        self._problem, self._master = problem, Master(problem, settings.solver)
        self._search = PlanSearch(problem, self._master, state.get("search", {}))
        self._pace, self._tried_consensus = _Pace(**state.get("pace", {})), False

    def state(self) -> State:
        return {"search": self._search.state(), "pace": asdict(self._pace)}

    def work(self, news: News, deadline: Deadline) -> Finding:
        search, before = self._search, self._search.descent.value
        self._master.add(news.cuts)
        for trial in news.trials:
            search.observe(trial)
        if self._tried_consensus:
            self._pace.note(news.iteration, search.descent.value < before)
        if "consensus" not in news.posts:
            return Finding()
        point = None
        if search.stage is Stage.RELAXED and news.iteration >= self._pace.next:
            point = self._operable(news.posts["consensus"])
            self._pace.next = news.iteration + self._pace.pause
        self._tried_consensus = point is not None
        if point is None:
            answer = news.posts.get("answer", {})
            if search.stage is Stage.WAITING and answer.get("to") == search.asked:
                search.take(answer.get("candidate"), answer["final"])
            point = search.propose(news.upper, news.best, news.target, deadline)
        posts = {"asked": search.asked, "relaxation_solved": search.stage is not Stage.RELAXED}
        changed = {name: value for name, value in posts.items() if news.posts.get(name) != value}
        return Finding(search.lower, [] if point is None else [point], changed)

    def _operable(self, consensus: Floats) -> Floats | None:
        """The consensus plan, with allowances near the scenarios' own that meet the coupling rows."""
        problem, box = self._problem, self._master.box
        consensus = consensus.clip(box.lower, box.upper)
        plan = np.arange(problem.width) < problem.plan_size
        fixed = Box(np.where(plan, consensus, box.lower), np.where(plan, consensus, box.upper))
        return self._master.nearest(consensus, problem.stiffness, fixed).point
