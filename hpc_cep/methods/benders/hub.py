"""The Benders iteration: master problem, level step, subproblems."""

from hpc_cep.decomposition.master import Master
from hpc_cep.decomposition.program import DecomposedProgram
from hpc_cep.methods.benders.integer_recourse import IntegerLagrangianSpoke, RecourseHeuristic
from hpc_cep.methods.benders.search import PlanSearch, Stage, solve_integer_master
from hpc_cep.runtime.context import HubContext
from hpc_cep.runtime.master_ranks import SharedMasterRanks
from hpc_cep.runtime.messages import State
from hpc_cep.runtime.pool_worker import Request
from hpc_cep.runtime.roles import Hub, Spoke
from hpc_cep.runtime.state import Inheritance
from hpc_cep.settings import SolveSettings


class BendersHub(Hub):
    """The hub of Benders decomposition, which holds the master problem and the search on it."""

    def __init__(self, context: HubContext, state: State) -> None:
        problem, settings = context.problem, context.settings
        ranks = SharedMasterRanks(context.comm, "master", context.pool.ranks, problem.blocks)
        self._context, self._cut_mark, self._started = context, 0, bool(state)
        self._master = Master(
            problem, settings.chosen_solver, master_ranks=ranks, seed=settings.seed
        )
        self._search = PlanSearch(problem, self._master, state)
        self._integer_recourse = RecourseHeuristic(context)
        if not state and context.run.start is not None:
            self._search.bundle.centre = context.run.start

    @staticmethod
    def spokes(problem: DecomposedProgram, settings: SolveSettings) -> list[type[Spoke]]:
        wanted = problem.has_integer_recourse and IntegerLagrangianSpoke.name in settings.spokes
        return [IntegerLagrangianSpoke] if wanted else []

    def state(self) -> State:
        return self._search.state() if self._started else {}

    def warm_start(self, inherited: Inheritance) -> None:
        """Make the earlier run's point the first trial point, and so the first stability centre."""
        if inherited.point is not None:
            self._search.bundle.observe(self._context.evaluate_plan(inherited.point))
            self._started = not self._context.deadline.passed()

    def step(self) -> str:
        """Do one iteration of level-stabilised Benders decomposition, or say why none is left."""
        context, run, master, search = self._context, self._context.run, self._master, self._search
        if reason := self._integer_recourse.step(exhausted=search.stage is Stage.EXHAUSTED):
            return reason
        aim, deadline = context.aim, context.deadline

        # 1. Add the latest optimality and feasibility cuts to the master problem.
        master.add(*run.cuts.parts(self._cut_mark))
        self._cut_mark = run.cuts.mark

        # 2. Minimise the master, with integrality once the heuristics are spent: the lower bound.
        if search.stage is Stage.NEEDS_INTEGER_MASTER:
            solution, final = solve_integer_master(master, search.mip_requests, aim, deadline)
            run.update_lower_bound(solution.bound)
            search.continue_from(solution.point, final)
        request: Request | None = search.bundle.request_at(search.bundle.centre)
        if self._started:  # the first trial point is the starting point
            minimum = search.solve_master(aim, deadline)
            run.update_lower_bound(search.lower)

            # 3. Step from the stability centre towards {x: model(x) ≤ lower + λ (upper − lower)}.
            request = search.trial_point(minimum, aim, deadline)

        if request is not None and not run.closed:
            # 4. Solve the subproblems at the trial point: new cuts, and the upper bound.
            (trial,) = context.evaluate([request])

            # 5. Move the stability centre if the trial point is better; else it is a null step.
            search.bundle.observe(trial)
            self._started = self._started or not deadline.passed()

        if search.stage is Stage.EXHAUSTED and not context.problem.has_integer_recourse:
            return "new points no longer move either bound, within the solvers' tolerances"
        return ""
