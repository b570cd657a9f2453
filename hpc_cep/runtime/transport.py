"""Python objects between ranks, of any size, and without spinning while they travel.

mpi4py's plain `isend` counts bytes in 32 bits on libraries before MPI 4, such as Open MPI 4. Its
`pkl5` wrapper has no such limit, and sends large arrays without copying them.
"""

import time
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

from hpc_cep.runtime.waiting import wait

CALLS, ALARMS, ANSWERS, ERRORS, _PARCELS, _MAIL, GROUPS = range(7)
"""The tags of messages. Open MPI sends its own under `GROUPS` as it makes a communicator."""
_PIECE_BYTES = 2**30


def start_sending(comm: Any, message: Any, rank: int, tag: int) -> Any:
    """Begin to send a message, and return the request that `is_sent` tests."""
    return pkl5.Intracomm(comm).isend(message, rank, tag)


def is_sent(request: Any) -> bool:
    return bool(request.test()[0])


def send(comm: Any, messages: Mapping[int, Any], tag: int) -> None:
    """Send each of these ranks its message, and return once all have left."""
    requests = [start_sending(comm, message, rank, tag) for rank, message in messages.items()]
    wait(lambda: all(map(is_sent, requests)))


def receive(comm: Any, rank: int, tag: int) -> tuple[int, Any]:
    """Wait for a message from a rank, or from `MPI.ANY_SOURCE`; return its sender and itself."""
    status = MPI.Status()
    wait(lambda: comm.Iprobe(rank, tag, status))
    return status.source, pkl5.Intracomm(comm).recv(source=status.source, tag=tag)


def broadcast(comm: Any, data: bytes | bytearray) -> None:
    """Copy rank 0's bytes into every other rank's `data`, which must be as long."""
    for start in range(0, len(data), _PIECE_BYTES):
        wait(comm.Ibcast(memoryview(data)[start : start + _PIECE_BYTES]).Test)


def exchange(comm: Any, outgoing: Mapping[int, Any]) -> dict[int, Any]:
    """Send parcels to some ranks, and return those that came, by sender. All ranks must call.

    No rank needs to know who sends to it. Each enters a barrier once its synchronous sends have
    been received, so when the barrier ends, no parcel is under way.
    """
    big, status, barrier = pkl5.Intracomm(comm), MPI.Status(), list[Any]()
    came = {rank: parcel for rank, parcel in outgoing.items() if rank == comm.rank}
    sent = [big.issend(own, rank, _PARCELS) for rank, own in outgoing.items() if rank not in came]

    def is_over() -> bool:
        while comm.Iprobe(MPI.ANY_SOURCE, _PARCELS, status):
            came[status.source] = big.recv(source=status.source, tag=_PARCELS)
        if not barrier and all(map(is_sent, sent)):
            barrier.append(comm.Ibarrier())
        return bool(barrier and barrier[0].Test())

    wait(is_over)
    wait(comm.Ibarrier().Test)  # lest a quick rank's next parcel be taken for part of this round
    return dict(sorted(came.items()))


class Mailbox:
    """Messages between ranks that are mostly busy, so that neither side ever waits for the other.

    Those of one sender come in order. All ranks of `comm` must `close` it at once.
    """

    def __init__(self, comm: Any) -> None:
        self._comm, self._sent = pkl5.Intracomm(comm), list[Any]()
        self._coming: list[tuple[int, Any]] = []

    def send(self, rank: int, message: Any, patience: float = 0.0) -> None:
        """Send a message, and give it so many seconds to arrive: a large one needs both ranks."""
        request, give_up = self._comm.issend(message, rank, _MAIL), time.monotonic() + patience
        self._sent.append(request)
        wait(lambda: time.monotonic() >= give_up or is_sent(request))

    def receive(self) -> list[tuple[int, Any]]:
        """Return the messages that have come in full, each with its sender."""
        self._sent, status = [own for own in self._sent if not is_sent(own)], MPI.Status()
        # The first probe after a pause may only set the library to work.
        self._comm.Iprobe(MPI.ANY_SOURCE, _MAIL)
        while (matched := self._comm.improbe(MPI.ANY_SOURCE, _MAIL, status)) is not None:
            self._coming.append((status.source, matched.irecv()))
        coming, self._coming, came, behind = self._coming, [], [], set[int]()
        for sender, request in coming:
            is_whole, message = (False, None) if sender in behind else request.test()
            if is_whole:
                came.append((sender, message))
            else:
                behind.add(sender)
                self._coming.append((sender, request))
        return came

    def close(self) -> None:
        """Drop all messages that are still under way, as `exchange` ends."""
        wait(lambda: not self.receive() and not self._sent)
        barrier = self._comm.Ibarrier()
        wait(lambda: not self.receive() and not self._coming and barrier.Test())
