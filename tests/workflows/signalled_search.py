"""`hpc-cep`, with a signal after so many steps of a search for alternatives as the first word."""

import signal
import sys
import time
from itertools import count

from hpc_cep import cli
from hpc_cep.methods.alternatives.hub import AlternativesHub

if __name__ == "__main__":
    last, steps, step = int(sys.argv.pop(1)), count(1), AlternativesHub.step

    def step_then_signal(hub):
        idle = step(hub)
        if next(steps) == last:
            signal.raise_signal(signal.SIGTERM)
            while not hub._context.comm.watchdog.reason:
                time.sleep(0.01)
        return idle

    AlternativesHub.step = step_then_signal
    cli.main()
