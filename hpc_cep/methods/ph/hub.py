"""The hedging hub: each scenario plans alone, and prices draw the plans together."""

from dataclasses import asdict, dataclass
from math import inf, isfinite, sqrt
from typing import ClassVar

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.settings import SolveSettings
from hpc_cep.methods.band import Band
from hpc_cep.methods.committing import Committer, WholeLagrangianSpoke
from hpc_cep.methods.ph.adapter import HedgingService, Solved, Subproblem
from hpc_cep.methods.ph.orbit import Orbit
from hpc_cep.methods.spokes import CutSpoke, IncumbentSpoke, LagrangianSpoke
from hpc_cep.model.layout import PLAN
from hpc_cep.parallel.blocks import Query
from hpc_cep.parallel.board import START, State
from hpc_cep.parallel.roles import Context, Spoke, Work
from hpc_cep.parallel.team import Call
from hpc_cep.solve.problem import Problem

_CONVERGED = 1e-6
_EXACT = 1e-2
_MOST_FUTILE, _MOST_FAILED_STARTS = 600, 3
_IMBALANCE = 3.0
_TRUSTED_ERROR = 30.0
_RHO_RANGE = 1e3
_OFFER_EVERY = 10


@dataclass
class Iterate:
    """x and w by scenario, λ, and a point whose allowances are each scenario's own.

    ρ and β are `scale` times the problem's stiffness. `residual` is in typical steps.
    """

    plans: Floats
    weights: Floats
    prices: Floats
    point: Floats
    scale: float = 1.5
    steps: int = 0
    cost: float = inf
    residual: float = inf
    least_residual: float = inf
    futile: int = 0


class Hedging:
    spreads: ClassVar = Work.BLOCKS

    def __init__(self, context: Context, state: State) -> None:
        self._context, self._problem, self._mark = context, context.problem, 0
        problem, team, self._failed_starts = context.problem, context.team, 0
        scenarios = len(problem.probability)
        self._probability = problem.probability / problem.probability.sum()
        ranks = range(min(context.pool.ranks, scenarios))
        team.install(ranks, "hedging", HedgingService, len(ranks))
        self._owned = team.call([Call(rank, "hedging", "scenarios") for rank in ranks])
        scenario_of = problem.layout.scenario_of
        self._columns = [np.flatnonzero(np.isin(scenario_of, [PLAN, s])) for s in range(scenarios)]
        self._committer = Committer(context)
        self._orbit = Orbit(**state["orbit"]) if "orbit" in state else None
        self._band = Band(**state["band"]) if state else Band.first(problem)
        if state:
            self.iterate = Iterate(**state["iterate"])
        else:
            start = (
                context.board.posts[START].copy()
                if START in context.board.posts
                else problem.start()
            )
            plans = np.tile(start[: problem.plan_size], (scenarios, 1))
            self.iterate = Iterate(plans, 0 * plans, np.zeros(len(problem.layout.expected)), start)

    @staticmethod
    def spokes(problem: Problem, settings: SolveSettings) -> list[type[Spoke]]:
        lagrangian = WholeLagrangianSpoke if problem.commits else LagrangianSpoke
        every: list[type[Spoke]] = [CutSpoke, IncumbentSpoke, lagrangian]
        return [spoke for spoke in every if spoke.name in settings.spokes]

    def state(self) -> State:
        orbit = {} if self._orbit is None else {"orbit": asdict(self._orbit)}
        return {"iterate": asdict(self.iterate), "band": asdict(self._band), **orbit}

    def step(self) -> str:
        """One iteration of augmented progressive hedging."""
        context, now = self._context, self.iterate
        resting = self._reason_to_rest()
        context.board.posts["hub_resting"] = bool(resting)
        searching = IncumbentSpoke.name in context.settings.spokes
        exhausted = context.board.posts.get("exhausted", False) if searching else bool(resting)
        if reason := self._committer.step(exhausted) or resting:
            return reason
        modelled, previous = -inf, self._mean_and_excess()
        if now.steps:
            # λ += β E[r] here; mpi-sppy does w += ρ (x − x̄), and solves each scenario.
            excess, stiffness = self._problem.layout.excess, now.scale * self._problem.stiffness
            mean_excess = self._probability @ now.point[excess]
            now.prices = now.prices + stiffness[excess[0]] * mean_excess
            centre = now.point.copy()
            centre[excess] -= mean_excess
            modelled = self._solve_scenarios(centre, stiffness)
        # Each scenario's blocks are priced at its own point, which refines its subproblem there.
        priced = context.price([Query(now.point, self._band.ends, now.plans)])[0]
        costs = priced.costs + priced.traded
        if np.isfinite(costs).all() or now.steps:
            self._adapt(previous, modelled, costs)
            self._post()
            self._leave_orbit(abs(now.cost - modelled))
        elif priced.failed.any():
            self._failed_starts += 1
        return ""

    def _reason_to_rest(self) -> str:
        if self._context.board.posts.get("relaxation_solved", False):
            return "the relaxation is solved, and the spokes can improve neither bound"
        if self._failed_starts >= _MOST_FAILED_STARTS:
            return "the solver keeps failing at the first point"
        if self.iterate.residual <= _CONVERGED:
            return "the scenarios agree, and no spoke can improve a bound"
        if self.iterate.futile > _MOST_FUTILE:
            return "the scenarios come no closer, and no spoke can improve a bound"
        return ""

    def _solve_scenarios(self, centre: Floats, stiffness: Floats) -> float:
        """Move every scenario to its subproblem's optimum, and return their modelled cost."""
        problem, now, board = self._problem, self.iterate, self._context.board
        cuts, self._mark = board.cuts.since(self._mark), board.cuts.mark
        scenario_of_cut, size = problem.scenario_of_block[cuts.block], problem.plan_size
        prices = np.zeros(problem.width)
        prices[problem.layout.excess] = now.prices

        accuracy = 1e4 * problem.money * np.clip(1e-2 * now.residual**2, 1e-11, 1e-5)

        def subproblem(s: int) -> Subproblem:
            own = self._columns[s]
            return Subproblem(
                cuts.take(scenario_of_cut == s), np.r_[now.plans[s], now.point[own[size:]]],
                centre[own], np.r_[now.weights[s], prices[own[size:]]], stiffness[own],
                accuracy,
            )  # fmt: skip

        seconds = self._context.deadline.seconds
        answers = self._context.team.call([
            Call(rank, "hedging", "iterate", ([subproblem(s) for s in scenarios], seconds))
            for rank, scenarios in enumerate(self._owned)
        ])  # fmt: skip
        solved: dict[int, Solved] = {}
        for scenarios, each in zip(self._owned, answers, strict=True):
            solved |= zip(scenarios, each, strict=True)
        for s, answer in solved.items():
            now.plans[s], now.weights[s] = answer.point[:size], answer.weights
            now.point[self._columns[s][size:]] = answer.point[size:]
            if answer.infeasible:
                board.prove(inf)
        found = [self._probability[s] * a.prices for s, a in solved.items() if a.prices is not None]
        if len(found) == len(solved):
            self._band = self._band.following(problem, np.sum(found, axis=0))
        now.point[:size] = self._probability @ now.plans
        return float(sum(self._probability[s] * answer.value for s, answer in solved.items()))

    def _mean_and_excess(self) -> Floats:
        """The hedged part of the iterate, moved onto x_s = x̄ and E[r] = 0."""
        now = self.iterate
        excess = now.point[self._problem.layout.excess]
        mean = np.tile(self._probability @ now.plans, (len(excess), 1))
        return np.c_[mean, excess - self._probability @ excess]

    def _adapt(self, previous: Floats, modelled: float, costs: Floats) -> None:
        """Raise ρ while the scenarios disagree, and lower it while they drift together.

        ρ also keeps a subproblem near its cuts, so it is not lowered while they are far out.
        """
        problem, now, size = self._problem, self.iterate, 1e4 * self._problem.money
        hedged = np.r_[np.arange(problem.plan_size), problem.layout.excess[0]]

        def norm(difference: Floats) -> float:
            return sqrt(self._probability @ (difference**2 @ problem.stiffness[hedged]) / size)

        agreed = self._mean_and_excess()
        disagreement = norm(np.c_[now.plans, now.point[problem.layout.excess]] - agreed)
        drift = norm(agreed - previous)
        cost = problem.objective(now.point, costs)
        error = abs(cost - modelled) / size
        # Changes shrink as the iterations go on, because hedging converges only once ρ settles.
        change = 1 + 0.2 / (1 + now.steps / 300) ** 1.5
        if disagreement > _IMBALANCE * drift:
            now.scale = min(now.scale * change, _RHO_RANGE)
        elif drift > 2 * disagreement and error < _TRUSTED_ERROR * now.scale * drift**2:
            now.scale = max(now.scale / change, 1 / _RHO_RANGE)
        moved = abs(cost - now.cost) / size if isfinite(cost) else inf
        now.residual = max(disagreement, drift, error, moved)
        now.steps, now.futile, now.cost = now.steps + 1, now.futile + 1, cost
        if now.residual < 0.9 * now.least_residual:
            now.least_residual, now.futile = now.residual, 0

    def _leave_orbit(self, model_error: float) -> None:
        """Once the cuts are exact, iterates that go round in a loop restart from their mean."""
        problem, now = self._problem, self.iterate
        if not model_error < _EXACT * problem.money or self._reason_to_rest():
            self._orbit = None
            return
        parts = now.plans, now.weights, now.prices, now.point
        iterate = np.concatenate([part.ravel() for part in parts])
        if self._orbit is None or self._orbit.stale:
            self._orbit = Orbit.at(iterate)
            return
        primal = problem.stiffness**-0.5
        dual, plan = now.scale / primal, slice(problem.plan_size)
        scales = primal[plan], dual[plan], dual[problem.layout.excess[0]], primal
        scale = [
            np.broadcast_to(s, part.shape).ravel() for s, part in zip(scales, parts, strict=True)
        ]
        if (mean := self._orbit.follow(iterate, np.concatenate(scale))) is not None:
            for part, own in zip(
                parts, np.split(mean, np.cumsum([p.size for p in parts])), strict=False
            ):
                part[...] = own.reshape(part.shape)
            self._orbit = None

    def _post(self) -> None:
        context, now = self._context, self.iterate
        context.board.posts |= {
            "consensus": now.point.copy(),
            "weights": now.weights.copy(),
            "prices": now.prices.copy(),
        }
        resting = bool(self._reason_to_rest())
        context.board.posts["hub_resting"] = resting
        alone = IncumbentSpoke.name not in context.settings.spokes
        if alone and (resting or now.steps % _OFFER_EVERY == 0):
            context.evaluate([Query(self._problem.nearest_holding(now.point))])
