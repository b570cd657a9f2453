"""Threads in place of ranks, whose collectives pass through shared memory."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.master_pieces import MasterPiece
from hpc_cep.solvers.dissection import FAN_OUT
from hpc_cep.solvers.fronts import EVERYONE
from hpc_cep.solvers.master.interior_point import PieceSolution


class Threads:
    """The `MasterRanks` of so many threads."""

    def __init__(self, size):
        self.size, self._groups = size, {}

    def hold(self, pieces, scaling):
        self._pieces = [MasterPiece(piece, Peer(self, piece.number), scaling) for piece in pieces]

    def add(self, batches, piece_of_block):
        cuts = Cuts.joined(batches)
        for number in np.unique(piece_of_block[cuts.block]):
            self._pieces[number].add_cuts(cuts.take(piece_of_block[cuts.block] == number))

    def descend(self, task, seconds):
        return PieceSolution.joined(self.call(lambda own: own.descend(task, seconds), self._pieces))

    def centre(self, level, seconds):
        parts = self.call(lambda own: own.centre(level, seconds), self._pieces)
        return None if parts[0] is None else np.concatenate(parts)

    def cut_duals(self):
        return np.concatenate([own.cut_duals() for own in self._pieces])

    def call(self, function, *arguments):
        with ThreadPoolExecutor(self.size) as threads:
            return list(threads.map(function, *arguments))

    def exchange(self, group, number, values):
        """Return the values of all the threads in a `group`, which must all call."""
        posted, gate = self._groups.setdefault(group, ({}, threading.Barrier(len(group))))
        posted[number] = values.copy()
        gate.wait(30)
        every = [posted[own] for own in group]
        gate.wait(30)
        return every


class Peer:
    def __init__(self, threads, number):
        self._threads, self._number, self._all = threads, number, range(threads.size)

    def total(self, values, level=EVERYONE):
        span = len(self._all) if level == EVERYONE else FAN_OUT**level
        first = self._number // span * span
        return sum(self._threads.exchange(self._all[first : first + span], self._number, values))

    def gather(self, values):
        return np.array(self._threads.exchange(self._all, self._number, values))
