"""The signals that stop a run, caught so that a thread sees them while a solver is at work."""

import os
import select
import signal
from functools import cache

_NAMES: dict[int, str] = {
    signal.SIGUSR1: "SIGUSR1",
    signal.SIGTERM: "SIGTERM",
    signal.SIGINT: "Ctrl-C",
}


def catch() -> None:
    """From now on they only queue up. Call it again after loading a library that takes them."""
    signal.set_wakeup_fd(_pipe()[1], warn_on_full_buffer=False)
    for number in _NAMES:
        signal.signal(number, lambda *_: None)
        signal.siginterrupt(number, False)


def ignore() -> None:
    """As it exits, Python drops its handlers, and a late signal would change the exit code."""
    for number in _NAMES:
        signal.signal(number, signal.SIG_IGN)


def wake() -> None:
    """End the wait in `next_signal`."""
    os.write(_pipe()[1], b"\0")


def next_signal(seconds: float) -> str:
    """The name of a signal that has come or comes within this time, or else nothing."""
    waiting = select.poll()
    waiting.register(_pipe()[0], select.POLLIN)
    if not waiting.poll(1000 * seconds):
        return ""
    return _NAMES.get(os.read(_pipe()[0], 1)[0], "")


@cache
def _pipe() -> tuple[int, int]:
    ends = os.pipe()
    os.set_blocking(ends[1], False)
    return ends
