"""Column-and-constraint generation where the recourse has integer variables, its *commitment*.

Plans are first sought against the relaxation, which is quick and gives a valid lower bound. The
promising ones are proven with integers. If those add much, the cuts are raised to Lagrangian ones.
If that leaves a gap, integer L-shaped cuts hold each part to its cost in the states that have been
proven. Last, the master's copies of the recourse become integer too, which is the nested
column-and-constraint generation of Zhao and Zeng (2012).
"""

from dataclasses import replace
from math import inf

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.integer_recourse import MipSettings
from hpc_cep.methods.ccg.adversary import ProofTask, WorstByPart
from hpc_cep.methods.ccg.candidates import Candidate, CandidatePool
from hpc_cep.methods.ccg.hub import NO_NEW_PLAN, ColumnAndConstraintHub, MasterPlans
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.ccg.robust_hub import RunningProof, SearchResults
from hpc_cep.methods.ccg.worst_case.integer_proof import IntegerStart
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import State
from hpc_cep.solvers.clock import work_done
from hpc_cep.solvers.program import Status


class IntegerRecourseHub(ColumnAndConstraintHub):
    """Column-and-constraint generation where the recourse has integer variables, its commitment.

    Plans are first sought against the relaxed recourse, then with Lagrangian and integer L-shaped
    cuts, and last by the *nested* master, whose copies of the recourse are integer. A *search*
    finds bad realisations of the relaxation. A *proof* bounds a plan's worst cost, with integers,
    by branch and bound.
    """

    def __init__(self, context: HubContext, state: State) -> None:
        super().__init__(context, state)
        self._extended = not context.settings.nested
        self._nested = state.get("nested", False) or not self._extended
        self._incumbent = Candidate(**state["shown"]) if "shown" in state else None
        self._to_prove: Candidate | None = None
        self._rise = state.get("rise", 0.0)
        """What integrality has added to the incumbent's cost."""
        self._nested_work, self._next_turn = OPTIONS.nested_work, 0.0
        self._relaxation_is_idle = self._has_new_lagrangian = False
        self._l_shaped_mark: tuple[float, float] | None = None
        """The gap and the work when integer L-shaped cuts last made progress."""

    def step(self) -> str:
        """Do one iteration. A long proof and the master alternate, if either can close the gap."""
        proof, run = self._proof, self._context.run
        if proof is None:
            self._next_turn = 0.0
        elif (
            not self._nested
            and proof.work > self._next_turn
            and run.upper - proof.candidate.at_least < run.target * abs(run.upper) < inf
        ):
            began, before = work_done(), (run.lower, run.cuts.mark)
            master = self._solve_master_problem()
            run.update_lower_bound(master.bound)
            for candidate, worst in () if run.closed else self._search_worst_cases(master):
                self._add_columns_and_constraints(candidate, worst)
            gained = before != (run.lower, run.cuts.mark)
            self._next_turn = proof.work + work_done() - began if gained else inf
            return ""
        return super().step()

    def state(self) -> State:
        shown = {} if self._incumbent is None else {"shown": dict(vars(self._incumbent))}
        own = {"proven": self._proven.state(), "nested": self._nested, "rise": self._rise}
        return super().state() | own | shown

    def _pool_for_proofs(self, state: State) -> CandidatePool:
        """Return a separate pool for integer costs, since the searches' pool has relaxed ones."""
        saved = state.get("proven", {})
        return CandidatePool(self._spaces, self._states, saved, OPTIONS.nested_realisations)

    def _reported_candidate(self, plan: Floats) -> Candidate | None:
        """Return the candidate as it was when it became the incumbent, if it is for this plan."""
        own = self._incumbent
        return own if own and np.array_equal(own.plan, plan) else None

    def _solve_master_problem(self) -> MasterPlans:
        """Solve the nested master, or the relaxed one unless Lagrangian cuts must come first.

        One plan's Lagrangian cuts may close the gap, so the master sees them before the next's.
        """
        if self._nested:
            return self._solve_nested_master()
        waits = self._needs_lagrangian(False) and not self._has_new_lagrangian
        master = MasterPlans() if waits else super()._solve_master_problem()
        self._has_new_lagrangian = False
        self._relaxation_is_idle = bool(master.idle)
        return replace(master, idle="")

    def _search_worst_cases(self, master: MasterPlans) -> SearchResults:
        """Yield the plans' bad realisations of the relaxed recourse, and Lagrangian cuts if due.

        Also choose a plan for its first proof, or turn to the nested master if nothing else helps.
        """
        if self._nested:
            yield from self._search(master.plans if self._extended else [], self._context.deadline)
            for plan in master.plans:
                self._to_prove = self._candidate(plan)
            return
        began = work_done()
        yield from super()._search_worst_cases(master)
        if not self._last_proof_work:  # rough proofs are spaced by their work, so guess the first's
            self._last_proof_work = OPTIONS.first_proof_searches * (work_done() - began)
        idle, best = self._relaxation_is_idle, self._candidates.best()
        if best and self._needs_lagrangian(idle):
            yield best, self._lagrangian_cuts(best)
            best.tight, self._has_new_lagrangian = not self._context.deadline.passed(), True
            idle, best = False, self._candidates.best()
        if best and self._proven.find(best.plan) is None and not self._needs_lagrangian(False):
            self._to_prove = best if idle or self._is_worth_proving(best) else None
        if idle and self._to_prove is None and self._worthwhile_proof(False) is None:
            self._nested = True

    def _needs_lagrangian(self, idle: bool) -> bool:
        """Say whether the most promising plan now needs Lagrangian cuts, which respect integrality.

        It does if integrality adds much to the cost, and either the plan is near the lower bound
        or the relaxed master is `idle`, which is to say that it finds no new plan.
        """
        run, best = self._context.run, self._candidates.best()
        if best is None or best.tight:
            return False
        allowed = run.target * abs(best.at_least)
        near = idle or best.at_least - run.lower < max(allowed, self._rise)
        return bool(near and self._rise > OPTIONS.integrality_gap_share * allowed)

    def _lagrangian_cuts(self, candidate: Candidate) -> WorstByPart:
        """Find Lagrangian cuts in a plan's worst realisations, with a tenth of the run's work."""
        context, worst = self._context, self._candidates.by_part(candidate.worst)
        gap = OPTIONS.commitment_gap_share * context.run.target
        mip = MipSettings(gap, context.settings.chosen_solver)
        work = max(context.run.work / 10 / len(worst), OPTIONS.lagrangian_work)
        return self._adversary.lagrangian_cuts(candidate.plan, worst, mip, work, context.deadline)

    def _is_worth_proving(self, relaxed: Candidate) -> bool:
        """Say whether to bound the integer worst case of a plan that only the relaxation has seen.

        Its cost is expected to rise as the incumbent's did. It must still beat the incumbent then,
        and either close the gap or come when a periodic proof is due. With no incumbent to go by,
        it must be near the lower bound to close the gap.
        """
        run, least = self._context.run, relaxed.at_least
        rise = 0.0 if self._incumbent is None else run.upper - self._incumbent.at_least
        rise += 0.0 if relaxed.tight else self._rise
        closing = least + rise - run.lower <= run.target * abs(least)
        closing &= self._incumbent is not None or self._is_near_lower_bound(least)
        return least + rise < run.upper and (closing or self._rough_proof_is_due(least))

    def _solve_nested_master(self) -> MasterPlans:
        """Solve the master with integer copies. One that runs out of work gets twice as much.

        Integer L-shaped cuts are tried first, since their master has no copies and is far quicker.
        """
        problem = self._context.problem
        if l_shaped := self._extended and problem.integer[problem.plan].all():
            self._add_l_shaped_cuts()
        self._pass_cuts_to_master()
        start = next((candidate.plan for candidate in self._proven.ranked()), None)
        if l_shaped and (master := self._solve_l_shaped_master(start)) is not None:
            return master
        copies = [
            self._for_master(part, self._recourse(part).integer_copy(realisation))
            for part, known in enumerate(self._proven.known)
            for realisation in known
        ]
        deadline = self._context.deadline.within_work(self._nested_work)
        answer = self._master.propose(copies, self._context.run.target, start, deadline)
        idle = "" if answer.bound == inf else NO_NEW_PLAN
        if answer.status is Status.STOPPED:
            self._nested_work *= 2
            slow = self._nested_work > OPTIONS.most_nested_work
            idle = "the master with integer commitment is too slow to close the gap" if slow else ""
        if answer.point is not None and self._proven.find(answer.point) is None:
            return MasterPlans(answer.bound, [answer.point])
        return MasterPlans(answer.bound, idle=idle)

    def _add_l_shaped_cuts(self) -> None:
        """Add a cut for each proven state of a part whose integer cost the cuts do not yet reach.

        They come no sooner because they send the master to states whose only merit is that they
        have not been proven, and each of those needs a proof of its own.
        """
        store, width = self._context.run.cuts, self._context.problem.width
        for own in self._proven.entries:
            cuts = self._states.integer_cuts(own.plan, own.floors, store.since(0))
            store.add(Cuts.of(cuts, width))

    def _solve_l_shaped_master(self, start: Floats | None) -> MasterPlans | None:
        """Solve the master on cuts alone, or return None if it needs integer copies.

        It needs them if its plan has been proven already and its cuts miss that plan's cost. It
        also does once it has gone on for long without progress, as where states are very many.
        """
        run, best = self._context.run, self._proven.best()
        gap = inf if best is None else best.at_least - run.lower
        if self._l_shaped_mark is None or gap < OPTIONS.copy_progress * self._l_shaped_mark[0]:
            self._l_shaped_mark = gap, work_done()
        if work_done() - self._l_shaped_mark[1] > self._nested_work:
            return None
        answer = self._master.propose([], run.target, start, self._context.deadline)
        if answer.point is None or answer.value == -inf:
            return MasterPlans(inf) if answer.bound == inf else None
        if (known := self._proven.find(answer.point)) is None:
            return MasterPlans(answer.bound, [answer.point])
        run.update_lower_bound(answer.bound)
        exact = known.at_least - answer.value <= 1e-7 * abs(answer.value)
        return MasterPlans(answer.bound, idle=NO_NEW_PLAN) if exact else None

    def _next_proof(self, idle: bool) -> RunningProof | None:
        """Start the proof of a newly chosen plan, which ends at its first finite upper bound.

        That takes one pass: a commitment for the relaxation's worst case, and a bound under that
        commitment. With no new plan, leave it to `_worthwhile_proof`. `idle` says that the master
        finds no new plan.
        """
        if (relaxed := self._to_prove) is None:
            return self._worthwhile_proof(idle)
        candidate, self._to_prove = replace(relaxed), None
        self._proven.enter(candidate)
        for part, realisation in enumerate(self._proven.by_part(candidate.worst)):
            self._proven.remember(part, [realisation])
        return self._start_proof(candidate, inf)

    def _worthwhile_proof(self, idle: bool) -> RunningProof | None:
        """Start to prove the best plan's worst cost to within the target gap, or return None.

        That is worthwhile if it could close the gap, if it has more to gain than the nested master,
        or if the master is `idle`, which is to say that it finds no new plan.
        """
        run, best = self._context.run, self._proven.best()
        if best is None:
            return None
        below, above = best.at_least - run.lower, best.at_most - best.at_least
        closing = below < 0.7 * run.target * abs(best.at_least)
        worthwhile = idle or closing or (self._nested and above > below)
        return self._start_close_proof(best) if worthwhile else None

    def _proof_tasks(self, proof: RunningProof) -> list[ProofTask]:
        """Return the parts' tasks, each with its known commitment and a gap for its MIPs."""
        candidate, solver, tasks = proof.candidate, self._context.settings.chosen_solver, []
        gap = OPTIONS.commitment_gap_share * self._context.run.target
        if np.isfinite(proof.slack * candidate.at_least):
            gap = min(gap, proof.slack / 4 / (abs(candidate.floors).sum() or 1.0))
        for task in super()._proof_tasks(proof):
            floor, known = candidate.floors[task.part], candidate.commitments.get(str(task.part))
            start = IntegerStart(floor, known, MipSettings(gap, solver), self._extended)
            tasks.append(replace(task, integer_start=start))
        return tasks

    def _add_worst_cases_of_proof(self, candidate: Candidate, worst: WorstByPart) -> None:
        """Keep a proof's realisations and costs for the nested master, which makes their cuts."""
        self._proven.record(candidate, worst)

    def _update_upper_bound(self, candidate: Candidate, cost: float) -> None:
        """Offer a plan as the incumbent, and if it is taken, note what integrality added to it."""
        before = self._context.run.upper
        super()._update_upper_bound(candidate, cost)
        if self._context.run.upper < before:
            self._incumbent, relaxed = replace(candidate), self._candidates.find(candidate.plan)
            if relaxed is not None and not any(own.tight for own in self._candidates.entries):
                self._rise = candidate.at_least - relaxed.at_least
