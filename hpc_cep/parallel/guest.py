"""A job within someone else's program, which goes on afterwards as it was."""

from collections.abc import Callable
from functools import cache
from math import inf
from typing import Any

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from hpc_cep.errors import RunError, explained
from hpc_cep.parallel import launcher, signals
from hpc_cep.parallel.team import Team
from hpc_cep.solve import highs


def together(lead: Callable[[Team], object]) -> None:
    """All ranks call at once. The first leads and the others serve; all raise if it does."""
    with signals.borrowed(), threadpool_limits(1), highs.own_threads():
        team, failure = Team(_world()), None
        launcher.require_one_world(team.size, team.library)
        if team.size == 1:  # ending the process would take a notebook with it
            team.watch.stop_seconds = inf
        team.watch.start()
        if team.rank > 0:
            team.serve()
        else:
            failure = _led(team, lead)
        team.host.clear()
    told = _world().bcast(failure and explained(failure, "rank 0"))
    if error := failure or told:
        raise error


def _led(team: Team, lead: Callable[[Team], object]) -> Exception | None:
    try:
        lead(team)
    except Exception as error:
        if team.is_busy:  # so the job is about to be aborted
            team.watch.say(explained(error, "rank 0"))
        team.dismiss(error.exit_code if isinstance(error, RunError) else 1)
        return error
    team.dismiss(0)
    return None


@cache
def _world() -> Any:
    """A copy, so that our messages and the program's own never meet."""
    return MPI.COMM_WORLD.Dup()
