"""The spokes: two that prove bounds, and one that turns a hub's consensus into plans.

They read these posts. From the hub: `consensus`, a point that the scenarios roughly agree on;
`weights`, a price on each scenario's plan; `prices`, one on each expectation row.
"""

from dataclasses import asdict, dataclass
from math import inf
from typing import ClassVar

import numpy as np

from hpc_cep.case.settings import SolveSettings
from hpc_cep.methods.search import PlanSearch, Stage, best_anywhere
from hpc_cep.parallel.blocks import Query
from hpc_cep.parallel.board import START, State
from hpc_cep.parallel.roles import Finding, News
from hpc_cep.solve.master import Master
from hpc_cep.solve.pieces import Crew
from hpc_cep.solve.problem import Problem
from hpc_cep.solvers.clock import Deadline

_LONGEST_PAUSE = 16
# As a share of the gap that is asked for.
_ACCURACY = 0.01


@dataclass
class _Pace:
    """What does not pay is tried less and less often."""

    next: int = 0
    pause: int = 1

    def due(self, news: News) -> bool:
        return news.iteration >= self.next or news.posts.get("hub_resting", False)

    def note(self, news: News, paid: bool) -> None:
        self.pause = 1 if paid else min(2 * self.pause, _LONGEST_PAUSE)
        self.next = news.iteration + self.pause


class CutSpoke:
    """Minimises the master over all cuts: relaxed, or whole when the incumbent spoke asks."""

    name: ClassVar[str] = "cut"
    uses_crew: ClassVar[bool] = True

    def __init__(
        self, problem: Problem, settings: SolveSettings, state: State, crew: Crew | None = None
    ) -> None:
        self._master = Master(problem, settings.chosen_solver, crew=crew, seed=settings.seed)
        self._pace = _Pace(**state)
        self._only = IncumbentSpoke.name not in settings.spokes

    def state(self) -> State:
        return asdict(self._pace)

    def work(self, news: News, deadline: Deadline) -> Finding:
        master, asked = self._master, news.posts.get("asked", 0)
        master.add(news.cuts)
        if news.posts.get("committing"):
            return Finding()
        if asked > news.posts.get("answer", {}).get("to", 0):
            answer, final = best_anywhere(master, asked, news.aim.point, news.aim.gap, deadline)
            found = {} if answer.point is None else {"candidate": answer.point}
            return Finding(answer.bound, posts={"answer": {"to": asked, "final": final, **found}})
        if not (_hedging(news) and self._pace.due(news)):
            return Finding()
        if news.posts["hub_resting"]:
            return Finding(master.minimise(master.box, deadline=deadline).bound)
        # The incumbent spoke's search finds the same bound on its way.
        self._pace.note(news, paid=self._only)
        start = news.posts["consensus"]
        return Finding(master.estimate(master.box, start, news.aim.cost, deadline).bound)


class LagrangianSpoke:
    """E[min (scenario's cut model + w·plan + λ·excess)], with no master over all scenarios."""

    name: ClassVar[str] = "lagrangian"
    uses_crew: ClassVar[bool] = False

    def __init__(
        self, problem: Problem, settings: SolveSettings, state: State, crew: Crew | None = None
    ) -> None:
        self._problem = problem
        self._pace = _Pace(**state)
        self._masters = [
            Master(problem, settings.chosen_solver, s) for s in range(len(problem.probability))
        ]

    def state(self) -> State:
        return asdict(self._pace)

    def work(self, news: News, deadline: Deadline) -> Finding:
        scenario_of_cut = self._problem.scenario_of_block[news.cuts.block]
        for scenario, master in enumerate(self._masters):
            master.add(news.cuts.take(scenario_of_cut == scenario))
        if not (_hedging(news) and self._pace.due(news)):
            return Finding()
        bound = self._bound(news, deadline)
        self._pace.note(news, paid=bound > news.lower)
        return Finding(bound)

    def _bound(self, news: News, deadline: Deadline) -> float:
        """It needs E[w] = 0 and one λ for all. One scenario without a bound leaves none at all."""
        problem, weights, prices = self._problem, news.posts["weights"], news.posts["prices"]
        start, enough = news.posts["consensus"], _ACCURACY * news.aim.gap * 1e4 * problem.money
        total = problem.probability.sum()
        weights = weights - problem.probability @ weights / total
        bounds = []
        for scenario, master in enumerate(self._masters):
            extra = np.zeros(problem.width)
            # Probabilities sum to 1 only roughly, and the plan must be paid for exactly once.
            plan = slice(problem.plan_size)
            extra[plan] = weights[scenario] + problem.first.cost[plan] * (1 / total - 1)
            extra[problem.layout.excess[scenario]] = prices.clip(min=0)
            own = master.columns
            bounds.append(master.bound(extra[own], start[own], enough, deadline))
        if inf in bounds:
            return inf
        return float(problem.probability @ bounds + (1 - total) * problem.first.offset)


class IncumbentSpoke:
    """Descends on the hub's cuts, close to the consensus when that is promising, and rounds."""

    name: ClassVar[str] = "incumbent"
    uses_crew: ClassVar[bool] = True

    def __init__(
        self, problem: Problem, settings: SolveSettings, state: State, crew: Crew | None = None
    ) -> None:
        self._master = Master(problem, settings.chosen_solver, crew=crew, seed=settings.seed)
        self._search = PlanSearch(problem, self._master, state.get("search", {}))
        self._pace, self._fresh = _Pace(**state.get("pace", {})), not state

    def state(self) -> State:
        return {"search": self._search.state(), "pace": asdict(self._pace)}

    def work(self, news: News, deadline: Deadline) -> Finding:
        search, posts = self._search, news.posts
        self._master.add(news.cuts)
        for trial in news.trials:
            search.observe(trial)
        if self._fresh and START in posts:
            self._fresh = False
            search.start_from(posts[START])
            return Finding(queries=[Query(posts[START])])
        if "consensus" not in posts or posts.get("committing"):
            return Finding()
        answer = posts.get("answer", {})
        if search.stage is Stage.WAITING and answer.get("to") == search.asked:
            search.take(answer.get("candidate"), answer["final"])
        follow = search.stage is Stage.RELAXED and self._pace.due(news) and not posts["hub_resting"]
        hint = posts["consensus"] if follow else None
        query = search.propose(news.aim, deadline, hint)
        if follow:
            self._pace.note(news, paid=search.descent.followed)
        own = {"asked": search.asked, "relaxation_solved": search.stage is not Stage.RELAXED}
        own["exhausted"] = search.stage is Stage.EXHAUSTED
        changed = {name: value for name, value in own.items() if posts.get(name) != value}
        return Finding(search.lower, [] if query is None else [query], changed)


def _hedging(news: News) -> bool:
    return "consensus" in news.posts and not news.posts.get("relaxation_solved", False)
