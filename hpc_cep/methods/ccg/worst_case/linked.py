"""A proof for failures in windows that share linking variables, such as storage levels.

If the linking variables are chosen before any failure is known, each window has a worst case of its
own. That takes a choice from the recourse, so the sum is an upper bound.
"""

from collections.abc import Iterator
from math import inf

import numpy as np

from hpc_cep.arrays import Floats, Ints
from hpc_cep.decomposition.recourse.elastic import ElasticSolver
from hpc_cep.decomposition.recourse.parts import Part
from hpc_cep.decomposition.recourse.programs import Copy, joined, restricted, with_tangents
from hpc_cep.decomposition.recourse.recourse import Recourse, RecourseResult
from hpc_cep.methods.ccg.options import OPTIONS
from hpc_cep.methods.ccg.worst_case.helpers import ALONE, Helpers
from hpc_cep.methods.ccg.worst_case.local_ascent import ascend
from hpc_cep.methods.ccg.worst_case.proof import Proof, ProofTree
from hpc_cep.solvers.clock import NO_DEADLINE, Deadline
from hpc_cep.solvers.program import Program


def single_windows(recourse: Recourse) -> list[Recourse]:
    """Return a recourse for each window of a part, given the plan and the linking variables."""
    none, given = np.empty(0, int), np.r_[recourse.given, recourse.part.linking]
    windows = recourse.part.windows[:, None]
    return [Recourse(recourse.problem, Part(window, none, none), given) for window in windows]


class LinkedProof(Proof):
    """Branch and bound on the worst outages in several blocks, or *windows*, that are linked.

    Before it branches on their failures, it tries to close a node by fixing the linking variables
    and summing each window's own worst cost.
    """

    def __init__(
        self,
        recourse: Recourse,
        windows: list[Recourse],
        plan: Floats,
        worst: Floats,
        slack: float,
        deadline: Deadline,
        helpers: Helpers = ALONE,
    ) -> None:
        super().__init__(recourse, plan, worst, slack, deadline, helpers)
        self._windows = windows

    def _branch_on_failures(self, node: Floats, windows: Ints) -> Iterator[Floats]:
        """Yield the children by failure, unless bounding the windows apart closes the node."""
        out = self._space.failures(node)
        many = np.log1p(np.isnan(out).sum(axis=1)).sum() > np.log(OPTIONS.few_failure_sets)
        if len(windows) > 1 and many and not (out[windows[0]] == 1).any():
            self._bound_windows_apart(node)
            if self.found[0].cost == inf or self._try_to_close():
                return
        yield from super()._branch_on_failures(node, windows)

    def _bound_windows_apart(self, node: Floats) -> None:
        """Bound a node by its windows' worst costs, with linking variables chosen against those."""
        space, plan, copies = self._space, self._plan, list[Copy]()
        scale = self._recourse.objective_scale
        realisation = np.where(np.isnan(node), self.found[0].realisation, node)
        for out, own in zip(space.failures(realisation), space.failures(node), strict=True):
            out[np.isnan(own) & (own == 1).any()] = 0
        x = self._record(self._recourse.evaluate(plan, realisation, self._deadline)).x
        for _ in range(OPTIONS.linked_rounds):
            if x is None:
                return
            given = np.r_[plan, self._recourse.linking(x)]
            items = [
                (given, out, self._slack / len(self._windows) / 2) for out in space.failures(node)
            ]
            alone = self._helpers.on_windows(_prove_window, self._windows, self._deadline, items)
            bounds, found = zip(*alone, strict=True)
            self._bound = min(self._bound, sum(bounds))
            realisation = realisation.copy()
            for w, (window, worst) in enumerate(zip(self._windows, found, strict=True)):
                space.failures(realisation)[w] = window.space.failures(worst[0].realisation)[0]
                unit, largest = window.objective_scale / scale, window.problem.scales.total
                for copy in (window.copy(each.realisation) for each in worst):
                    copies.append((w, with_tangents(copy, largest).times(unit)))
            self._record(ascend(self._recourse, plan, realisation, node, self._deadline))
            if self.found[0].cost == inf or self._is_low_enough:
                return
            program = joined(self._linking_program(), len(self._windows), copies)
            best = ElasticSolver(program).solve(plan, np.empty(0), self._deadline)
            least, x = best.cost * scale, best.x
            if self._bound - least <= 0.1 * (least - self._level) + 1e-9 * abs(least) < inf:
                return

    def _linking_program(self) -> Program:
        """Return the part's rows on the plan and the linking variables, with no cost."""
        rows, columns = slice(len(self._recourse.part.rows)), slice(len(self._windows[0].given))
        return restricted(self._recourse.program, rows, columns).times(0.0)


def _prove_window(
    window: Recourse, deadline: Deadline, given: Floats, failures: Floats, slack: float
) -> tuple[float, list[RecourseResult]]:
    """Return a bound on a window's worst cost with these failures open, and its worst results."""
    own = np.r_[np.full(window.space.deviations, np.nan), failures]
    proof = Proof(window, given, np.nan_to_num(own), slack, deadline)
    tree = proof.advance(ProofTree(own[None, :], np.array([inf])), NO_DEADLINE)
    return tree.bound, proof.found
