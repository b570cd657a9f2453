"""The tuning constants of `admm`."""

from dataclasses import dataclass, field

from hpc_cep.methods.barrier.proximal import ProximalOptions


@dataclass(frozen=True)
class AdmmOptions:
    rounds: int = 10
    """The ADMM rounds in one iteration, between two lower bounds."""
    restart_decay: float = 0.2
    restart_share: float = 0.36
    restart_rounds: int = 10
    """Halpern's iteration restarts when its residual has fallen to `restart_decay`, or after
    `restart_share` of the node's rounds, if those are at least `restart_rounds`."""
    penalty_growth: float = 3.0
    penalty_range: float = 1e4
    """The largest factors by which a penalty changes in one restart, and in all."""
    pooled_share: float = 0.01
    """A step's penalty adapts to its own movement plus this share of the mean step's."""
    fractional_from: float = 0.01
    branch_after: int = 30
    """A node branches on a value this far from an integer, after so many rounds at most."""
    mip_gap_share: float = 0.1
    """The share of the target gap that each area's MIP may use."""
    repair_weights: tuple[float, ...] = (1e2, 1e3, 1e4, 1e4, 1e5, 1e5, 1e5, 1e6, 1e6, 1e6)
    """Multiples of the penalty, under which an offer leaves a schedule only if that costs much."""
    repair_tries: int = 8
    """How many schedules the areas then try, until all can keep one."""
    barrier_size: int = 2000
    """An area with so many operating decisions is solved by the barrier method."""
    block_steps: int = 4
    """Its blocks are short, since each is dense in the schedule of all its steps."""
    barrier_gap_share: float = 0.05
    least_barrier_gap: float = 1e-8
    """Its iterate stays on the central path at this share of the target gap."""
    last_gap_share: float = 0.1
    """A solve that no other goes on from ends at this share of that gap."""
    solve: ProximalOptions = field(
        default_factory=lambda: ProximalOptions(residual_share=0.01, most_steps=10)
    )
    """A solve from the start takes about twenty steps, so an offer soon gives up following."""
    room_by_gap: float = 0.1
    """A fixed shared variable may move there by this multiple of that gap, relative to its size."""
    progress: float = 0.98
    patience: int = 25
    """The run stalls if the gap stays above this share for so many iterations per open node."""


OPTIONS = AdmmOptions()
