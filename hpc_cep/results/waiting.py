"""Signs of life from a command that has nothing else to say for a while."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

EVERY_SECONDS = 5.0


class _Latest(logging.Handler):
    message = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.message = record.getMessage()


@contextmanager
def showing_progress(activity: str) -> Iterator[None]:
    """Every few seconds, say on standard error what the package has last logged."""
    logger, latest, done = logging.getLogger("hpc_cep"), _Latest(), threading.Event()
    level, began = logger.level, time.monotonic()

    def show() -> None:
        while not done.wait(EVERY_SECONDS):
            seconds = time.monotonic() - began
            print(f"Still {activity} after {seconds:.0f} s. {latest.message}", file=sys.stderr)

    logger.addHandler(latest)
    logger.setLevel(logging.DEBUG)
    threading.Thread(target=show, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        logger.removeHandler(latest)
        logger.setLevel(level)
