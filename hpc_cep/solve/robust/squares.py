"""Quadratic costs as linear rows: tangents lie below them, and chords above."""

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats
from hpc_cep.solve.program import Program


def with_lines(program: Program, starts: Floats, stops: Floats) -> Program:
    """Each squared column gets a new last column for its cost, which lies above some lines.

    By squared column and line, they meet its parabola at `starts` and `stops`.
    """
    squares = np.asarray(program.quadratic)
    curved, width = np.flatnonzero(squares), len(program.cost)
    starts, stops = (np.broadcast_to(at, (len(curved), at.shape[-1])) for at in (starts, stops))
    own = np.repeat(np.arange(len(curved)), starts.shape[1])
    rows, q = np.arange(len(own)), squares[curved][own]
    lines = sparse.csr_array(
        (
            np.r_[q * (starts + stops).ravel(), -np.ones(len(own))],
            (np.r_[rows, rows], np.r_[curved[own], width + own]),
        ),
        shape=(len(own), width + len(curved)),
    )
    matrix = sparse.hstack(
        [program.matrix, sparse.csr_array((len(program.row_lower), len(curved)))]
    )
    return Program(
        np.r_[program.cost, np.ones(len(curved))], sparse.vstack([matrix, lines], format="csr"),
        np.r_[program.row_lower, np.full(len(own), -np.inf)],
        np.r_[program.row_upper, q * (starts * stops).ravel()],
        np.r_[program.lower, np.zeros(len(curved))],
        np.r_[program.upper, np.full(len(curved), np.inf)], offset=program.offset,
    )  # fmt: skip
