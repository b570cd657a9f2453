"""Threads in place of ranks, whose collectives pass through shared memory."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np

from hpc_cep.decomposition.cuts import Cuts
from hpc_cep.decomposition.master_pieces import MasterPiece
from hpc_cep.runtime.services import Worker
from hpc_cep.runtime.shards import Shards
from hpc_cep.solvers.dissection import FAN_OUT
from hpc_cep.solvers.fronts import EVERYONE
from hpc_cep.solvers.master.interior_point import PieceSolution


class Threads:
    """The `MasterRanks` of so many threads."""

    def __init__(self, size):
        self.size, self._groups = size, {}

    def hold(self, dissection, scaling):
        numbers = range(self.size)
        self._pieces = [MasterPiece(dissection.piece(n), Peer(self, n), scaling) for n in numbers]
        return [own.outline()[0] for own in self._pieces]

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

    def sums_and_maxima(self, added, compared):
        every = self._threads.exchange(self._all, self._number, compared)
        return self.total(added), np.max(every, axis=0)


class ThreadWorker(Worker):
    """A worker whose parcels and sums pass among the first threads of its `ThreadRanks`."""

    def __init__(self, ranks, rank, problem):
        super().__init__(SimpleNamespace(rank=rank), None)
        self._ranks, self.problem = ranks, problem

    def peers(self, size):
        return Peer(self._ranks.first(size), self.rank)

    def exchange(self, ranks, outgoing):
        every = self._ranks.first(ranks).exchange(range(ranks), self.rank, dict(outgoing))
        return {rank: own[self.rank] for rank, own in enumerate(every) if self.rank in own}


class ThreadRanks:
    """The `Ranks` of so many threads, each of which gets its own copy of a call."""

    def __init__(self, size, problem):
        self.size, self.shards, self._first = size, Shards(self), {}
        self.available = size
        self.workers = [ThreadWorker(self, rank, problem) for rank in range(size)]

    def first(self, size):
        return self._first.setdefault(size, Threads(size))

    def reduce(self, ranks, call, combine):
        packed = pickle.dumps(call)
        answers = self.first(ranks).call(
            lambda worker: worker.answer([pickle.loads(packed)])[0], self.workers[:ranks]
        )
        return combine([answers[0], combine(answers[1:])] if ranks > 1 else answers)
