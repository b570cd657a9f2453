"""A cut of the relaxation, raised until it touches the cost with whole commitment."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.solve.commitment import Effort
from hpc_cep.solve.cumulative import Cumulative
from hpc_cep.solve.robust.joined import linear
from hpc_cep.solve.robust.master import plan_program
from hpc_cep.solve.robust.recourse import Priced, Recourse


def tightened(recourse: Recourse, plan: Floats, relaxed: Priced, effort: Effort) -> Priced:
    """A Lagrangian cut: the part chooses a plan of its own, and pays the slope for it."""
    problem, slope = recourse.problem, relaxed.slope / recourse.money
    own, first = linear(recourse.whole_copy(relaxed.event), problem.peak_mw), plan_program(problem)
    rows, whole = first.matrix.copy(), np.zeros(len(own.cost), bool)
    rows.resize(rows.shape[0], len(own.cost))
    whole[recourse.whole], whole[: len(plan)] = True, first.whole
    program = replace(
        own, cost=own.cost - np.pad(slope, (0, len(own.cost) - len(plan))), whole=whole,
        offset=float(own.offset + slope @ plan), matrix=sparse.vstack([own.matrix, rows], "csr"),
        row_lower=np.r_[own.row_lower, first.row_lower],
        row_upper=np.r_[own.row_upper, first.row_upper],
    )  # fmt: skip
    bound = effort.solve(Cumulative(problem.layout).program(program)).bound * recourse.money
    return replace(relaxed, floor=max(relaxed.floor, bound))
