"""How far one barrier solve has come, and whether it is stuck."""

from dataclasses import dataclass
from math import inf

from hpc_cep.methods.barrier.options import OPTIONS
from hpc_cep.solvers.barrier.path import Measures


@dataclass
class SolveProgress:
    """One solve's bounds, and the counts that say when to certify and when to give up."""

    lower: float = -inf
    upper: float = inf
    certified_at: float = inf
    least_residual: float = inf
    least_complementarity: float = inf
    idle_iterations: int = 0

    def is_stuck_after(self, measures: Measures) -> bool:
        """Note whether the residual or complementarity fell, and say if the solve is stuck."""
        residual = max(measures.primal_error, measures.dual_error)
        self.idle_iterations += 1
        if residual < 0.9 * self.least_residual:
            self.least_residual, self.idle_iterations = residual, 0
        if measures.complementarity < 0.9 * self.least_complementarity:
            self.least_complementarity, self.idle_iterations = measures.complementarity, 0
        spent = measures.complementarity < 1e-13 * max(abs(measures.objective), 1.0)
        return spent or self.idle_iterations > OPTIONS.patience
