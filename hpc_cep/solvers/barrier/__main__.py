"""Compile the barrier method's loops ahead of their first use, by solving a tiny program."""

import numpy as np
from scipy import sparse

from hpc_cep.solvers.barrier import single
from hpc_cep.solvers.barrier.compiled import sparse_rows
from hpc_cep.solvers.barrier.presolve import Units
from hpc_cep.solvers.clock import NO_DEADLINE
from hpc_cep.solvers.program import Program
from hpc_cep.solvers.screening import tightest_rows

if __name__ == "__main__":
    # It is just hard enough to need the centrality correctors.
    random = np.random.default_rng(0)
    rows, cost = sparse.csr_array(random.normal(size=(20, 40))), random.random(40)
    sides = rows @ (100 * random.random(40))
    program = Program(cost, rows, sides, sides, np.zeros(40), np.full(40, 100.0))
    single.solve(program, Units(1.0, 1.0, np.empty(0)), 1e-6, NO_DEADLINE, {})
    tightest_rows(sparse_rows(rows), sides, np.array([0, 20]), np.ones((40, 2)), 1)
