"""Compile the barrier method's loops ahead of their first use, by solving a tiny program."""

import numpy as np
from scipy import sparse

from hpc_cep.solvers.barrier import single
from hpc_cep.solvers.barrier.presolve import Units
from hpc_cep.solvers.clock import NO_DEADLINE
from hpc_cep.solvers.program import Program

if __name__ == "__main__":
    one, cost, row = np.ones(1), np.array([1.0, 2.0]), sparse.csr_array([[1.0, 1.0]])
    program = Program(cost, row, one, one, np.zeros(2), np.full(2, 2.0))
    single.solve(program, Units(1.0, 1.0, np.empty(0)), 1e-6, NO_DEADLINE, {})
