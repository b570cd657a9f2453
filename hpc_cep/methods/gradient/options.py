"""The tuning constants of `gradient`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GradientOptions:
    curvature: float = 1e-6
    tie_tax: float = 1e-4
    """The shares of a typical price that smoothing adds: for a typical value of a follower's
    variable, and for a typical rate of the externality."""
    kink_offset: float = 1e-4
    """Followers see a variable with a kink at its lower bound this many column scales above it."""
    first_step: float = 0.3
    step_range: tuple[float, float] = (1e-9, 1e3)
    """A step's length is the inverse of its proximal weight, as a multiple of the program's."""
    most_trials: int = 16
    variables_per_trial: int = 1000
    """Spare ranks evaluate up to so many trials of a descent at once. The root rank must choose
    each, so there is at most one for so many variables of an average part."""
    further_step: float = 4.0
    further_spread: float = 1.5
    """In a further trial, each variable's step is a log-normal multiple of the descent's, with this
    median and this standard deviation of its logarithm."""
    serious_share: float = 0.01
    ample_share: float = 0.5
    """Gaining these shares of the predicted decrease has a trial accepted, and doubles the step."""
    locality: float = 0.02
    """A plane's linearisation error counts as at least this share of its squared distance."""
    bundle_size: int = 100
    feasibility_cuts: int = 500
    """How many of the latest planes and cuts are kept."""
    patience: int = 25
    gap_share: float = 0.1
    tolerance_range: tuple[float, float] = (1e-7, 5e-4)
    """A descent has converged when `patience` trials together gain less than `gap_share` of the
    target gap, taken within this range."""
    least_batches: int = 4
    """With fewer in all, a mini-batch saves nothing."""
    batch_steps: int = 12
    batch_gain_share: float = 0.25
    """A batch takes at most so many steps, and doubles unless this share of its gain is real."""
    start_variables: int = 8000
    most_starts: int = 12
    """By default, all descents together have about so many lower-level variables, up to a count."""
    rounding_offsets: tuple[float, ...] = (1e-3, 0.5, 1 - 1e-3)
    """A promising relaxed plan is also rounded down, to the nearest and up."""
    least_swaps: int = 60
    swaps_looked_at: int = 20_000
    """Local search takes this many allowed swaps, or one for each variable, of those looked at."""
    hopeless_after: int = 10
    """A neighbour is given up when it is this many predicted decreases behind the incumbent."""
    most_repairs: int = 30
    """How often an infeasible plan is projected onto its feasibility cuts and evaluated again."""
    evaluation_ratio: float = 20.0
    evaluation_work: float = 10.0
    """The best descent is evaluated exactly after so many times the work of that, or this much."""


OPTIONS = GradientOptions()
