"""How a proof has the independent jobs within one node done."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from hpc_cep.decomposition.recourse.recourse import Recourse
from hpc_cep.solvers.clock import Deadline

R = TypeVar("R")
Items = Sequence[tuple[Any, ...]]
"""The further arguments of each job."""


class Helpers:
    """Does jobs one after another, as their results are asked for.

    A subclass may have about `count` ranks do them at once. A job is a function in a module, which
    changes nothing but its recourse's solver.
    """

    count = 1

    def map(self, job: Callable[..., R], deadline: Deadline, items: Items) -> Iterator[R]:
        """Yield `job(deadline, *item)` for each item."""
        return (job(deadline, *item) for item in items)

    def on_part(
        self, job: Callable[..., R], recourse: Recourse, deadline: Deadline, items: Items
    ) -> Iterator[R]:
        """Yield `job(recourse, deadline, *item)` for each item."""
        return (job(recourse, deadline, *item) for item in items)

    def on_windows(
        self, job: Callable[..., R], windows: list[Recourse], deadline: Deadline, items: Items
    ) -> Iterator[R]:
        """Yield `job(window, deadline, *item)` for each of the part's windows and its item."""
        return (job(own, deadline, *item) for own, item in zip(windows, items, strict=True))


ALONE = Helpers()
