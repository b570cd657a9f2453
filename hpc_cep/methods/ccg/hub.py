"""Column-and-constraint generation: plan against the bad realisations so far, then seek worse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.decomposition.master import MasterSolution
from hpc_cep.decomposition.recourse.programs import Copy, with_tangents
from hpc_cep.decomposition.recourse.recourse import Recourse
from hpc_cep.decomposition.recourse.sequential import recourse_of
from hpc_cep.methods.ccg.copy_budget import CopyBudget
from hpc_cep.methods.ccg.master import RobustMaster, meets_rows, plan_program
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.ccg.robust_hub import RobustHub, SearchResults
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.state import relative_gap
from hpc_cep.solvers.clock import Deadline, work_done
from hpc_cep.solvers.program import Program, Status

NO_NEW_PLAN = "the master finds no new plan, within the solvers' tolerances"


@dataclass(frozen=True)
class MasterPlans:
    """What a solve of the master gives: a lower `bound`, and new `plans` whose worst case to seek.

    If the master has nothing more to offer, `idle` says why. Otherwise it is empty.
    """

    bound: float = -inf
    plans: Sequence[Floats] = ()
    full_search: bool = True
    """Whether the plans need a full search, as the known realisations have nothing to add."""
    idle: str = ""


class ColumnAndConstraintHub(RobustHub):
    """The hub of column-and-constraint generation, for two-stage robust problems.

    A master problem chooses plans against the known realisations. For each plan, a heuristic
    *search* finds bad realisations, and a *proof* bounds the worst case by branch and bound.
    """

    def __init__(self, context: HubContext, state: State) -> None:
        super().__init__(context, state)
        self._master = RobustMaster(context.problem, len(self._parts), context.settings)
        self._mark, self._recourses = 0, dict[int, Recourse]()
        self._copy_budget, self._full_search_gain = CopyBudget(), inf

    def step(self) -> str:
        """Do one iteration of column-and-constraint generation (Zeng and Zhao, 2013).

        The worst-case subproblem is solved heuristically for every plan. Only promising plans get
        the exact solve, a *proof*, which may go on over several iterations.
        """
        run, self._iteration_began = self._context.run, work_done()
        if self._proof is None:
            # The master problem knows only some realisations, so it gives a lower bound.
            master = self._solve_master_problem()
            run.update_lower_bound(master.bound)
            if run.closed:
                return ""

            # The worst-case subproblem finds realisations that the master has not planned for.
            for candidate, worst in self._search_worst_cases(master):
                self._add_columns_and_constraints(candidate, worst)
            if run.closed or self._context.deadline.passed():
                return ""
            self._proof = self._next_proof(bool(master.idle))
            if self._proof is None:
                return master.idle

        # Solved exactly, the subproblem bounds the plan's worst cost, and so gives an upper bound.
        candidate = self._proof.candidate
        for worst, cost_bound in self._prove_worst_case(self._proof):
            self._add_worst_cases_of_proof(candidate, worst)
            self._update_upper_bound(candidate, cost_bound)
        return self._review_proof(self._proof)

    def _solve_master_problem(self) -> MasterPlans:
        """Solve the master to ever smaller gaps, until it gives a new plan worth a search."""
        context, run, candidates = self._context, self._context.run, self._candidates
        self._pass_cuts_to_master()
        best = candidates.best()
        start, least = (None, inf) if best is None else (best.plan, best.at_least)
        # Within the target gap, few integer plans are left, and cuts rule them out sooner.
        few_left = context.problem.integer[context.problem.plan].all() and (
            least - run.lower <= run.target * abs(least) < inf
        )
        budgeted = self._is_large and not few_left and self._copy_budget.allows(run.lower, least)
        deadline = context.deadline.within_work(self._copy_budget.work if budgeted else inf)
        for gap in self._master_gaps(least, relax_first=budgeted):
            integer = gap is not None and bool(context.problem.integer.any())
            copies, exact = self._copies(integer) if budgeted or not self._is_large else ([], False)
            answer = self._master.propose(copies, gap, start, deadline)
            if integer and not copies:
                answer = self._closing(answer, deadline)
            if budgeted and answer.status is Status.STOPPED:
                self._copy_budget.work *= 2
            plan, better = answer.point, answer.value + 0.1 * run.target * abs(answer.value) < least
            if plan is not None and candidates.find(plan) is None and (better or gap == run.target):
                others = self._companions(plan, stabilise=not exact)
                return MasterPlans(answer.bound, [plan, *others], exact or best is None)
            if answer.status is Status.STOPPED or answer.value == -inf or answer.bound == inf:
                return MasterPlans(answer.bound)
            run.update_lower_bound(answer.bound)
            if run.closed or self._is_near_lower_bound(least):
                break
        return MasterPlans(idle=NO_NEW_PLAN)

    def _closing(self, answer: MasterSolution, deadline: Deadline) -> MasterSolution:
        """Solve a master on cuts again if only its own MIP gap keeps the run's gap open."""
        run = self._context.run
        if answer.status is not Status.OPTIMAL or run.upper == inf:
            return answer
        enough = run.upper - run.target * abs(run.upper)
        if not max(answer.bound, run.lower) < enough < answer.value:
            return answer
        gap = 0.9 * (answer.value - enough) / abs(answer.value or 1.0) / OPTIONS.master_gap_share
        if gap < OPTIONS.closing_gap_share * run.target:
            return answer
        again = self._master.propose([], gap, answer.point, deadline)
        bound = max(answer.bound, again.bound)
        return replace(again if again.status is Status.OPTIMAL else answer, bound=bound)

    def _search_worst_cases(self, master: MasterPlans) -> SearchResults:
        """Search the master's plans for bad realisations: quickly first, and fully if it may pay.

        The quick search only ascends from the known realisations. The best plan then gets a full
        one, unless it is already no better than an earlier plan, or its gap is far wider than what
        a full search last added to a cost. Yield each candidate with its worst results.
        """
        run, deadline, best = self._context.run, self._context.deadline, self._candidates.best()
        if master.full_search or best is None:
            yield from self._search(master.plans, deadline)
            return
        least = best.at_least
        yield from self._search(master.plans, deadline, quick=True)
        searched = filter(None, map(self._candidates.find, master.plans))
        if (candidate := min(searched, key=lambda own: own.at_least, default=None)) is not None:
            before = candidate.at_least
            reach = OPTIONS.full_search_within * self._full_search_gain
            near = self._is_near_lower_bound(before) or not before - run.lower > reach
            if before < least and near:
                yield from self._search([candidate.plan], deadline)
                self._full_search_gain = candidate.at_least - before

    def _companions(self, plan: Floats, stabilise: bool) -> list[Floats]:
        """Return up to two further plans whose worst cases to search beside the master's `plan`.

        If the last plan was infeasible, one is the elementwise maximum of `plan` and earlier ones,
        which may be feasible. With `stabilise`, one is half way from `plan` to the best plan, since
        cuts alone send the plan from one extreme to another.
        """
        candidates, first_stage, found = self._candidates, plan_program(self._context.problem), []
        if candidates.entries and candidates.entries[-1].at_least == inf:
            recent = candidates.entries[-2:] if candidates.ranked() else candidates.entries
            found.append(np.max([plan, *(entry.plan for entry in recent)], axis=0))
        best = candidates.best()
        if stabilise and best and (best.plan == plan)[first_stage.integer].all():
            found.append((best.plan + plan) / 2)
        new = [own for own in found if candidates.find(own) is None and (own != plan).any()]
        return [own for own in new if meets_rows(first_stage, own[None, :])[0]]

    def _pass_cuts_to_master(self) -> None:
        cuts = self._context.run.cuts
        self._master.add(cuts.since(self._mark))
        self._mark = cuts.mark

    @cached_property
    def _is_large(self) -> bool:
        """Whether one copy of every part is large enough to need the `CopyBudget`."""
        return self._recourse(0).program.matrix.nnz * len(self._parts) > OPTIONS.large_entries

    def _master_gaps(self, least: float, relax_first: bool) -> list[float | None]:
        """Return the MIP gaps to try in turn: None to relax, the present gap, and the target."""
        run, widest = self._context.run, OPTIONS.widest_master_gap
        if not self._context.problem.integer.any():
            return [run.target]
        gap = relative_gap(run.lower, least, run.objective_scale)
        rough = widest if gap is None else min(gap, widest)
        if self._is_large and not relax_first:  # its plan is soon cut off, and its proof is slow
            loose = min(OPTIONS.loose_gaps * rough, OPTIONS.loosest_targets * run.target, widest)
            rough = max(rough, loose)
        return [*[None] * relax_first, *[rough] * (rough > run.target), run.target]

    def _copies(self, integer: bool) -> tuple[list[Copy], bool]:
        """Return copies of the recourse for the most useful known realisations that fit the master.

        Fewer fit if it is `integer`. Also say whether the copies are exact: none was left out, and
        none had a quadratic cost to linearise.
        """
        known, copies, exact = self._candidates.known, list[Copy](), True
        room = OPTIONS.copy_entries_in_mip if integer else OPTIONS.copy_entries
        for place in range(max(map(len, known))):
            too_soon = place > len(self._candidates.entries) // 2 + 1
            for part in np.flatnonzero([len(own) > place for own in known]).tolist():
                recourse = self._recourse(part)
                size = recourse.program.matrix.nnz
                if size > room or (size > OPTIONS.large_entries and too_soon):
                    return copies, False
                copies.append(self._for_master(part, recourse.copy(known[part][place])))
                room -= copies[-1][1].matrix.nnz
                exact &= not recourse.program.is_quadratic
        return copies, exact

    def _for_master(self, part: int, copy: Program) -> Copy:
        """Linearise a copy of a part's recourse, and scale its cost to the master's units."""
        problem = self._context.problem
        unit = self._recourse(part).objective_scale / problem.objective_scale
        return part, with_tangents(copy, problem.scales.total).times(unit)

    def _recourse(self, part: int) -> Recourse:
        if part not in self._recourses:
            self._recourses[part] = recourse_of(self._context.problem, self._parts[part])
        return self._recourses[part]
