"""The tuning constants of `barrier`."""

from dataclasses import dataclass, field

from hpc_cep.solvers.barrier.path import PathOptions


@dataclass(frozen=True)
class WarmStartOptions:
    """The constants of a solve that starts from an earlier run's iterates.

    A gap here is complementarity, and the change is `solvers.barrier.warm.perturbation`.
    """

    path: PathOptions = field(
        default_factory=lambda: PathOptions(correctors=20, gain=1.01, retries=3)
    )
    """A few bounds block the steps from a warm start, and centrality correctors unblock them."""
    usual_steps_from: float = 1e-3
    """From this gap on, so many correctors cost more time than the steps that they save."""
    early_gap: float = 0.6
    """The first iterate with a gap below this share of the objective is kept for later runs."""
    usual_gap: float = 0.4
    """The gap to start at, as a share of the objective. From much less, the steps are short."""
    small_change_factor: float = 1000.0
    least_gap: float = 2e-3
    """After a tiny change, the solve starts at that multiple of it, but not below this gap."""
    large_change_factor: float = 4.0
    largest_change: float = 2.0
    """After a large one, it starts at that multiple; and beyond so many objectives, afresh."""
    window: int = 8
    absorbed: float = 0.02
    """So many steps must halve the residuals until this share is left, or it starts afresh."""


@dataclass(frozen=True)
class DiveOptions:
    """The constants of the dive towards whole units. The tuples have an entry for each round."""

    least_fractions: int = 10
    """With fewer fractional totals there is no dive, as Benders soon settles so few."""
    round_up_from: tuple[float, ...] = (0.6, 0.35, 0.15, 0.05)
    """A running total is rounded up if its fraction is larger than this."""
    price_share: float = 0.7
    smoothing: tuple[float, ...] = (0.1, 0.05, 0.03, 0.03)
    """A smaller fraction f is priced at `price_share / (f + smoothing)` times its cost."""
    room: float = 0.01
    """A total may stay this far below its rounded value, as the method needs an interior."""
    negligible: float = 0.005
    """In the end, every larger fraction is rounded up."""
    gap_share: float = 0.3
    least_gap: float = 2e-3
    """A round is solved to this share of the run's gap, but not more closely than that."""
    enough: float = 0.9
    """The dive ends once its plan is estimated to be within this share of the run's gap."""
    time_factor: float = 2.5
    """It also ends if the time left is less than this many times that of its last solve."""


@dataclass(frozen=True)
class ScreeningOptions:
    """When a block takes in screened rows, and which."""

    steps_ahead: float = 1.0
    """Rows are added once a missing one would be violated after so many steps like the last."""
    depth: int = 2
    within: float = 0.1
    """Each group then gives its `depth` tightest rows, if within this share of their terms."""
    evaluate_ratio: float = 10.0
    """If an iterate gives no plan, the blocks solve its point once its gap is this many times less
    than the proven one. That costs about as much as five steps."""
    stack_columns: int = 10_000
    """A stack is presolved again as a whole, so it is smaller than usual."""


@dataclass(frozen=True)
class BranchingOptions:
    """The constants of branch and bound, in which each node is a barrier solve."""

    least_links: float = 50.0
    """If a block depends on no more variables than this, cuts learn it and Benders is quicker."""
    room: float = 2e-3
    nearly_integer: float = 0.01
    """A total may exceed its bounds by the first, and counts as whole within the second."""
    gap_share: float = 0.02
    gap_range: tuple[float, float] = (1e-7, 1e-3)
    """A node is solved to this share of the run's present gap, within this range."""
    residual: float = 1e-3
    """It has converged only with a scaled primal residual of at most this."""
    usual_steps: int = 20
    """From this step on, a solve is checked now and then for being infeasible or cut off."""
    reference_gap: float = 0.3
    reference_residual: float = 0.1
    """Every solve starts from the relaxation's first iterate within this gap and this residual."""
    first_slack: float = 0.05
    first_dual: float = 0.25
    """A violated bound starts with this slack, and with this share of a unit's cost as dual."""
    probe_gap: float = 0.02
    most_probed: int = 100
    """At the first iterate within this gap, the steepness of so many totals is measured. Nearer to
    the optimum, it would show only the next kink of the cost."""
    steepness: float = 4.0
    steepness_range: tuple[float, float] = (0.01, 1e3)
    """The guess for a steepness that is not measured, and the range of one that is."""
    rounded_share: float = 0.3
    least_rounded: int = 4
    most_rounds: int = 40
    """Each round of a dive rounds this share of the fractions, and at least so many."""
    dive_allowance: float = 3.0
    """A round is cut off at a cost so many times the present gap above the incumbent's."""
    least_saving: float = 0.03
    """A plan is solved exactly only if it promises to close this share of the present gap."""
    most_failures: int = 3
    """Dropping units ends after so many in a row that save nothing."""
    first_review: int = 32
    review_growth: int = 3
    least_progress: float = 0.97
    """After so many nodes, and whenever their number has grown by this factor, a new dive starts.
    Unless the gap has fallen to this share since the last time, the search ends instead."""


@dataclass(frozen=True)
class BalanceOptions:
    """When the blocks are dealt out anew."""

    review_every: int = 4
    """The ranks' loads are compared once in so many steps."""
    least_saving: float = 0.3
    """A new deal must have saved this share of the time at each of two or more reviews in a row."""
    least_seconds: float = 2.0
    """It must also have saved this much in all, and more than it costs."""
    nearly_done: float = 5.0
    """There is none once complementarity is within this factor of the gap."""


@dataclass(frozen=True)
class BarrierOptions:
    path: PathOptions = field(default_factory=PathOptions)
    costly_path: PathOptions = field(
        default_factory=lambda: PathOptions(correctors=15, gain=1.01, retries=3)
    )
    costly_from: float = 15.0
    """If a factorisation costs so many solves, as with many candidates, more correctors pay."""
    warm: WarmStartOptions = field(default_factory=WarmStartOptions)
    dive: DiveOptions = field(default_factory=DiveOptions)
    screening: ScreeningOptions = field(default_factory=ScreeningOptions)
    branching: BranchingOptions = field(default_factory=BranchingOptions)
    balance: BalanceOptions = field(default_factory=BalanceOptions)
    certify_ratio: float = 4.0
    """A plan and a bound are sought whenever complementarity has fallen by this factor."""
    certify_within: float = 1.5
    """Both are sought in every iteration once complementarity is within this factor of the gap."""
    feasible_within: float = 1e-3
    """While there is no plan, one is sought in every iteration with a smaller primal residual."""
    certify_every: int = 5
    """Both are also sought once in so many iterations without progress."""
    patience: int = 25
    """The method gives up after so many iterations with neither residual nor gap a tenth lower."""
    relaxed_share: float = 0.1
    """With integer variables, each solve goes on to this share of the gap."""
    near_optimum: float = 1e-4
    """The first iterate within this gap is kept. Its plan is all but optimal, and has enough room
    in every limit for the prices under that plan to be free of scarcity rent."""
    widest_front: int = 10_000
    """Dense algebra is too slow for a front with more linking variables than this."""
    stack_columns: int = 50_000
    """Blocks are stacked up to so many columns, so that a stack's vectors stay in the cache."""


OPTIONS = BarrierOptions()
