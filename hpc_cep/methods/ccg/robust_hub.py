"""The steps of column-and-constraint generation that concern the worst-case subproblem.

A *search* gives a cut, and a cost that the plan has at least. Only a *proof* gives an upper bound:
a *rough* one any finite bound, and a *close* one a bound that can close the gap.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import ClassVar, NamedTuple

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.cuts import Cut, Cuts
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.decomposition.recourse.parts import parts
from hpc_cep.decomposition.recourse.realisations import RealisationSpace
from hpc_cep.decomposition.solution import RankedPlan, Solution, WorstCase
from hpc_cep.methods.ccg.adversary import Adversary, ProofTask, WorstByPart, WorstCaseOperation
from hpc_cep.methods.ccg.candidates import Candidate, CandidatePool, unpacked
from hpc_cep.methods.ccg.master import meets_rows, plan_program
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.ccg.part_states import PartStates
from hpc_cep.methods.ccg.worst_case.proof import ProofTree
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.roles import Granularity, Hub
from hpc_cep.runtime.state import Inheritance
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline, work_done

_RESOLUTION = 2e-9
SearchResults = Iterator[tuple[Candidate, WorstByPart]]


class ProofProgress(NamedTuple):
    """A proof's work, gap and number of unbounded parts when it was last checked for a stall."""

    work: float = 0.0
    left: float = inf
    unbounded: float = inf


@dataclass
class RunningProof:
    """Branch and bound under way on a `candidate` plan's worst case, with a tree for each part.

    It ends once its upper bound is within `slack` of the worst cost found. With infinite `slack`,
    any finite bound ends it. `first_cost` is the plan's worst known cost when it began.
    """

    candidate: Candidate
    trees: list[ProofTree]
    slack: float
    first_cost: float
    work: float = 0.0
    checked: ProofProgress = field(default_factory=ProofProgress)

    @property
    def rise(self) -> float:
        """How much more the plan costs than its `first_cost`, if that was known."""
        least = self.candidate.at_least
        return least - self.first_cost if isfinite(self.first_cost) or least == inf else 0.0


class RobustHub(Hub):
    """The base of the robust hubs, which finds plans' worst cases. A subclass chooses the plans.

    A *search* is a heuristic for bad realisations, and gives cuts. A *proof* is branch and bound
    over all realisations, and gives an upper bound. Searches are recorded in `_candidates` and
    proofs in `_proven`. Without integer recourse both concern the same costs, and the two pools
    are one.
    """

    granularity: ClassVar = Granularity.PARTS
    ranks_use_master: ClassVar = True

    def __init__(self, context: HubContext, state: State) -> None:
        """Set up each part's worst-case subproblem, and restore the candidates and any open proof.

        A run that has no cuts yet also solves each part for its initial cut.
        """
        super().__init__(context, state)
        self._parts = parts(context.problem)
        self._spaces = [RealisationSpace(context.problem, part.windows) for part in self._parts]
        self._adversary = Adversary(context.pool, self._parts)
        if not context.run.cuts.mark:
            self._add_initial_cuts()
        self._states = PartStates(context.problem, self._adversary.seen_totals())
        saved, most = state.get("candidates", {}), OPTIONS.realisations_per_part
        self._candidates = CandidatePool(self._spaces, self._states, saved, most)
        self._proven = self._pool_for_proofs(state)
        self._proof = self._resumed_proof(state["proving"]) if "proving" in state else None
        self._set_aside: RunningProof | None = None
        self._last_proof_work = state.get("proof_seconds", 0.0)
        self._proved_at_work, self._proved_at_time = work_done(), time.monotonic()
        self._iteration_began = work_done()

    def state(self) -> State:
        state = {"candidates": self._candidates.state(), "proof_seconds": self._last_proof_work}
        if (proof := self._proof) is not None:
            state["proving"] = {
                "plan": proof.candidate.plan,
                "slack": proof.slack,
                "began_at": proof.first_cost,
                "counts": np.array([len(tree.bounds) for tree in proof.trees]),
                "nodes": np.concatenate([tree.nodes.ravel() for tree in proof.trees]),
                "bounds": np.concatenate([tree.bounds for tree in proof.trees]),
                "closed": np.array([tree.closed for tree in proof.trees]),
            }
        return state

    def warm_start(self, inherited: Inheritance) -> None:
        """Take in an earlier run's bad realisations, and search its plan for worse ones."""
        context, point = self._context, inherited.point
        if inherited.realisations:
            self._candidates.take_known(inherited.realisations)
        if point is not None and context.problem.is_integer(point):
            plan = point[context.problem.plan]
            if meets_rows(plan_program(context.problem), plan[None, :])[0]:
                for candidate, worst in self._search([plan], context.deadline):
                    self._add_columns_and_constraints(candidate, worst)

    @staticmethod
    def subproblem_names(problem: DecomposedProgram) -> list[str]:
        """Return a name for each independent part, after its first block. Cuts belong to parts."""
        return [f"from {problem.subproblems.name(int(part.windows[0]))}" for part in parts(problem)]

    def solution(self) -> Solution:
        """Return the incumbent in its worst case, or else what made the last plan infeasible."""
        run, trajectory = self._context.run, self._spaces[0].uncertainty.nominal()
        if run.incumbent is None:
            for last in (self._proven.entries or self._candidates.entries)[-1:]:
                worst = self._candidates.by_part(last.worst)
                for part in np.flatnonzero(last.floors == inf):
                    self._spaces[part].write(worst[part], trajectory)
            return Solution(None, run.lower, run.upper, worst_case=WorstCase(trajectory, []))
        point, plan = run.incumbent.copy(), run.incumbent[self._context.problem.plan]
        shown = self._reported_candidate(plan)
        if shown is None or shown.at_most > run.upper:  # a rescued checkpoint has only the plan
            for candidate, found in self._search([plan], NO_DEADLINE):
                self._add_columns_and_constraints(candidate, found)
            shown = self._candidate(plan)
            shown.at_most = run.upper
        worst, commitments = self._candidates.by_part(shown.worst), shown.commitments

        def fill_in(outcome: WorstCaseOperation) -> None:
            self._spaces[outcome.part].write(outcome.realisation, trajectory)
            point[outcome.columns] = outcome.linking

        operations = self._adversary.operate(plan, worst, commitments, fill_in)
        ranked = self._proven.ranked()
        ranking = [RankedPlan(c.plan, c.investment, c.at_least, c.at_most) for c in ranked]
        worst_case = WorstCase(trajectory, ranking)
        return Solution(point, run.lower, run.upper, operations, worst_case=worst_case)

    def _pool_for_proofs(self, state: State) -> CandidatePool:
        """Return the pool that proofs are recorded in, restored from `state` if it is its own."""
        return self._candidates

    def _reported_candidate(self, plan: Floats) -> Candidate | None:
        """Return the incumbent plan's candidate, whose worst case the results show."""
        return self._proven.find(plan)

    def _candidate(self, plan: Floats) -> Candidate:
        """Return a plan's candidate from the pool, or a new one that is not in the pool yet."""
        master = self._context.problem.master
        return self._candidates.entry(plan, float(master.offset + master.cost[: len(plan)] @ plan))

    def _search(
        self, plans: Sequence[Floats], deadline: Deadline, quick: bool = False
    ) -> SearchResults:
        """Yield each plan's bad realisations. A `quick` search only ascends from the known ones.

        A part is left out if another plan that gives it the same state has had such a search.
        """
        context, candidates = self._context, self._candidates
        seed = None if quick else (context.settings.seed, context.run.iteration)
        wanted = [candidates.unsearched(plan, fully=not quick) for plan in plans]
        known = candidates.known
        found = self._adversary.search(plans, wanted, known, seed, deadline) if plans else []
        for plan, own, worst in zip(plans, wanted, found, strict=True):
            yield (candidate := self._candidate(plan)), worst
            if len(worst) == own.sum():  # else time ran out, and it must be searched again
                candidate.searched |= not quick
                candidates.enter(candidate)

    def _add_columns_and_constraints(self, candidate: Candidate, worst: WorstByPart) -> None:
        """Keep these realisations for the master's copies of the recourse, and add their cuts."""
        self._candidates.record(candidate, worst)
        self._candidates.share_floors(candidate)
        cuts = []
        for part, results in worst.items():
            for each in (each for each in results if isfinite(each.floor)):
                used = np.flatnonzero(abs(each.slope) > 1e-12 * (1 + abs(each.floor)))
                intercept = float(each.floor - each.slope[used] @ candidate.plan[used])
                cuts.append(Cut(part, intercept, used, each.slope[used], each.cost == inf))
        self._context.run.cuts.add(Cuts.of(cuts, self._context.problem.width))

    def _add_worst_cases_of_proof(self, candidate: Candidate, worst: WorstByPart) -> None:
        """Add columns and constraints for the parts in which a proof has met a worse case."""
        known = candidate.floors.tolist()
        worse = {
            part: results
            for part, results in worst.items()
            if results[0].severity > (False, known[part] + 1e-10 * abs(known[part]))
        }
        self._add_columns_and_constraints(candidate, worse)

    def _update_upper_bound(self, candidate: Candidate, cost: float) -> None:
        """Take in a proven bound on a plan's worst cost, and offer the plan as the incumbent."""
        if candidate.at_least < inf and cost < candidate.at_most:
            candidate.at_most = cost
        if candidate.at_most < self._context.run.upper:
            self._context.update_incumbent(candidate.plan, candidate.at_most)

    def _add_initial_cuts(self) -> None:
        """Bound each part's cost by its least nominal cost under any plan."""
        context, none, began = self._context, np.empty(0, int), time.monotonic()
        floors = self._adversary.least_costs()
        context.pool.round_seconds = time.monotonic() - began
        if inf in floors:
            context.run.update_lower_bound(inf)
        cuts = [Cut(k, f, none, 0.0 * none, False) for k, f in enumerate(floors) if isfinite(f)]
        context.run.cuts.add(Cuts.of(cuts, context.problem.width))

    def _next_proof(self, idle: bool) -> RunningProof | None:
        """Start a proof of the most promising plan's worst cost if one is due, or return None.

        It is tight enough to close the gap if the plan is near the lower bound, or if the master is
        `idle`, with no new plan. Before that, a proof now and then seeks any finite upper bound.
        """
        if (best := self._candidates.best()) is None:
            return None
        if idle or self._is_near_lower_bound(best.at_least):
            return self._start_close_proof(best)
        promising = best.at_most == inf and best.at_least < self._context.run.upper
        due = promising and self._rough_proof_is_due(best.at_least)
        return self._start_proof(best, inf) if due else None

    def _start_close_proof(self, candidate: Candidate) -> RunningProof | None:
        """Start a proof of a plan's worst cost, with a tolerance that closes the gap if any can.

        Return None if the plan has been proven that tightly already.
        """
        run, least = self._context.run, candidate.at_least
        gap = max(run.target, _RESOLUTION) * abs(least)
        left = 0.99 * gap - (least - run.lower)
        slack = max(left if left > 0 else gap / 2, _RESOLUTION * run.objective_scale)
        had = min(candidate.at_most - least, candidate.slack / 1.05) <= slack
        return None if had else self._start_proof(candidate, slack)

    def _start_proof(self, candidate: Candidate, slack: float) -> RunningProof:
        """Start branch and bound on a plan's worst cost, to the absolute tolerance `slack`.

        It begins at the root nodes, with any bound that is proven for the parts' states. Or it goes
        on from the trees of an unfinished proof of that plan.
        """
        self._proven.inherit_ceilings(candidate)
        sizes, earlier = [space.size for space in self._spaces], self._set_aside
        trees = list(map(ProofTree.root, sizes, candidate.ceilings.tolist()))
        if earlier is not None and earlier.candidate is candidate and earlier.slack <= 2 * slack:
            trees = earlier.trees
        return RunningProof(candidate, trees, slack, candidate.at_least)

    def _is_near_lower_bound(self, least: float) -> bool:
        """Say whether the cost `least` is above the lower bound by only a share of the target gap.

        The rest of the gap is then left as the tolerance of the plan's proof.
        """
        run, share = self._context.run, OPTIONS.search_gap_share
        return least - run.lower <= share * max(run.target, _RESOLUTION) * abs(least) < inf

    def _rough_proof_is_due(self, least: float) -> bool:
        """Say whether to seek a finite upper bound on a plan's worst cost now, however loose.

        That gives a run that is stopped a recent incumbent. A plan whose cost, `least`, is far
        above the lower bound waits longer.
        """
        context, last = self._context, self._last_proof_work
        seconds = max(last, time.monotonic() - self._proved_at_time)
        if context.settings.max_iterations or context.deadline.seconds < 3 * seconds:
            return True
        patience = max(4 * last, OPTIONS.step_work)
        if least - context.run.lower > OPTIONS.poor_gap * abs(least):
            patience = OPTIONS.poor_wait * max(patience, 4 * (work_done() - self._iteration_began))
        return work_done() - self._proved_at_work > patience

    def _prove_worst_case(self, proof: RunningProof) -> Iterator[tuple[WorstByPart, float]]:
        """Branch and bound for one iteration. Yield each round's worst results and cost bound."""
        context, candidate, began = self._context, proof.candidate, work_done()
        until = context.deadline.within_work(OPTIONS.step_work)
        while tasks := self._proof_tasks(proof):
            trees, worst = self._adversary.prove(candidate.plan, tasks, context.deadline)
            for part, tree in trees.items():
                proof.trees[part] = tree
            candidate.ceilings = np.array([tree.bound for tree in proof.trees])
            yield worst, candidate.investment + float(candidate.ceilings.sum())
            if context.run.closed or self._is_refuted(proof) or until.passed():
                break
        proof.work += work_done() - began

    def _review_proof(self, proof: RunningProof) -> str:
        """End a proof that has no open node, or whose plan has turned out too costly to go on with.

        Return why the run should stop if a proof that goes on has stalled, and otherwise "".
        """
        is_open = bool(self._proof_tasks(proof))
        if is_open and not self._is_refuted(proof):
            return self._why_stalled(proof)
        if proof.rise <= proof.slack / 100:
            proof.candidate.slack = proof.slack
        self._proof, self._set_aside = None, proof if is_open else None
        self._last_proof_work = proof.work
        self._proved_at_work, self._proved_at_time = work_done(), time.monotonic()
        return ""

    def _proof_tasks(self, proof: RunningProof) -> list[ProofTask]:
        """Return a task for each part with open nodes. They share the slack by their costs."""
        candidate = proof.candidate
        if candidate.at_least == inf:
            return []
        size = np.where(np.isfinite(candidate.floors), abs(candidate.floors), 1.0) + 1e-9
        worst = self._candidates.by_part(candidate.worst)
        slack = max(proof.slack - proof.rise, proof.slack / 2)
        return [
            ProofTask(part, tree, worst[part], slack * size[part] / size.sum())
            for part, tree in enumerate(proof.trees)
            if len(tree.bounds)
        ]

    def _is_refuted(self, proof: RunningProof) -> bool:
        """Say whether the plan has turned out so much worse that another may be better."""
        return proof.rise == inf or (proof.rise > proof.slack / 2 and self._context.run.upper < inf)

    def _why_stalled(self, proof: RunningProof) -> str:
        """Return a reason to stop if doubling a long proof's work has not cut its gap by a tenth.

        While the gap is infinite, the proof must bound more parts instead. Otherwise return "".
        """
        before, left = proof.checked, proof.candidate.at_most - proof.candidate.at_least
        unbounded = float(sum(tree.bound == inf for tree in proof.trees))
        # Trying every failure of single blocks gives no bound until it ends, but it does end.
        enumerates = all(not s.deviations and len(s.window_steps) == 1 for s in self._spaces)
        if proof.work > max(2 * before.work, OPTIONS.stall_work) and not enumerates:
            if before.work and not (left < 0.9 * before.left or unbounded < before.unbounded):
                return "the proof of the worst case gains too slowly; use shorter periods"
            proof.checked = ProofProgress(proof.work, left, unbounded)
        return ""

    def _resumed_proof(self, saved: State) -> RunningProof | None:
        """Rebuild the proof that a checkpoint holds, if its plan is still in the pool."""
        if (candidate := self._proven.find(saved["plan"])) is None:
            return None
        nodes = unpacked(saved["nodes"], saved["counts"], self._spaces)
        bounds = np.split(saved["bounds"], np.cumsum(saved["counts"])[:-1])
        trees = list(map(ProofTree, nodes, bounds, saved["closed"]))
        return RunningProof(candidate, trees, saved["slack"], saved["began_at"])
