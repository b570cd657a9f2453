"""The tuning constants of the removal of small investments."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrimmingOptions:
    small_share: float = 0.01
    """A small investment is under this share of a typical size. Or it costs less than the median
    of those, or than its even share of the gap to the best bound with the plan's integers fixed."""
    hidden_within: float = 10.0
    least_hidden: float = 1e-7
    """It must also cost less than the gap hides: that many gaps, or this share of the plan's cost.
    A removal adds at most as much to the cost."""
    boosts: tuple[float, ...] = (1.0, 4.0)
    """The other investments grow by each of these multiples of what the removed ones cost."""
    fallbacks: tuple[float, ...] = (0.3, 0.03, 1e-3)
    """A smaller removal takes the investments under each of these shares of the dearest one."""
    enough: float = 0.9
    trace_share: float = 1e-4
    """The attempts end once that share of the small investments is gone, with all those that are
    under this share of a typical size."""
    surcharge: float = 30.0
    """The barrier method adds this multiple of its cost to each small investment."""
    vanishing: float = 0.2
    """One that falls to this share of its amount is then removed. The others are needed."""
    least_steps: int = 2
    most_steps: int = 6
    """A plan is tried after each of the barrier method's steps, from the least to the most."""
    least_cut_iterations: int = 5
    cut_iteration_share: float = 0.15
    """Further cuts may take this share of the run's own iterations, or the least number."""


OPTIONS = TrimmingOptions()
