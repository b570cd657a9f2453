"""The tuning constants of `ph`."""

from dataclasses import dataclass, field

from hpc_cep.methods.barrier.proximal import ProximalOptions


@dataclass(frozen=True)
class ScenarioBarrierOptions:
    """The constants of whole scenarios, solved by the barrier method. A gap is complementarity."""

    first_rho_scale: float = 0.3
    """ρ starts lower than on cuts, where it must also keep a scenario near those."""
    first_rho_share: float = 0.03
    """The first iteration has so little of ρ that the scenarios all but plan alone."""
    first_gap: float = 0.1
    gap_by_residual: float = 0.1
    gap_share: float = 0.2
    least_gap: float = 1e-9
    """The gap falls with hedging's residual, from the first down to that share of the target."""
    solve: ProximalOptions = field(default_factory=ProximalOptions)
    check_every: int = 10
    """A bound and a plan each cost several iterations, and are sought once in so many."""


@dataclass(frozen=True)
class HedgingOptions:
    barrier: ScenarioBarrierOptions = field(default_factory=ScenarioBarrierOptions)
    first_rho_scale: float = 1.5
    rho_range: float = 1e3
    """ρ starts at this multiple of the proximal weights, and stays within this factor of them."""
    rho_change: float = 0.2
    rho_settling_steps: int = 300
    """ρ changes by this share at first, and by ever less over about so many iterations."""
    raise_rho_ratio: float = 3.0
    lower_rho_ratio: float = 2.0
    """ρ rises at this ratio of primal to dual residual, and falls at this one of dual to primal."""
    trusted_error: float = 30.0
    """ρ falls only if the cuts' error is below this multiple of ρ · (dual residual)²."""
    patience: int = 600
    most_failed_starts: int = 3
    """The hub stops after so many iterations without progress, or failures at its first point."""
    balance_ratio: float = 10.0
    factor_range: float = 10.0
    """A variable's own ρ changes where one of its residuals is that multiple of the other, and
    stays within this factor of the rest."""
    evaluate_every: int = 5
    """Without the incumbent spoke, the hub operates its consensus once in so many iterations."""
    cautions: tuple[float, ...] = (0.0, 1.0, 3.0)
    """Until it is feasible, that plan is raised by these multiples of the way to the maximum."""
    shortest_cycle: int = 30
    longest_cycle: int = 300
    cycle_closure: float = 0.15
    """So many iterates form a cycle if its ends are within this share of its length."""
    longest_pause: int = 16
    """A spoke skips at most so many iterations of work that has not paid."""
    bound_gap_share: float = 0.03
    """The Lagrangian bound is computed to this share of the target gap."""
    first_dive_gap: float = 0.01
    """With integer variables, the first dive starts once the relaxation is solved to this gap."""
    relaxed_share: float = 0.25
    """The relaxation is left for good once its gap is this share of the whole gap."""
    slam_shares: tuple[float, ...] = (0.3, 0.5, 1.0)
    """The share of the fractional quantities that each round of a dive fixes."""
    roundings: tuple[tuple[str, float], ...] = (
        ("anywhere", 0.45),
        ("anywhere", 0.0),
        ("anywhere", 0.1),
        ("max", 0.45),
    )
    """The direction and bias with which the dives slam, in turn. The first starts from the
    relaxation, and rounds all but the least fractions up, since one rounded down can shed load."""
    nearly_integer: float = 0.02
    """A mean that is this near to a whole number does not count as fractional."""
    dive_every: int = 3
    """A dive that has paid is followed by another after so many iterations over the hulls."""
    dive_patience: int = 3
    """A dive ends after so many evaluations without progress."""
    infeasible_patience: int = 15
    """With no feasible plan, it ends after so many iterations in which the residual has stayed."""
    settled_residual: float = 0.01
    """Below this residual, what the scenarios pay is taken as an estimate of the optimum."""
    least_progress: float = 0.03
    """Progress closes at least this share of the gap."""
    hull_patience: int = 30
    """Hedging over the integer hulls ends after so many iterations without progress."""
    hull_rho_scale: float = 0.05
    """It starts with this low ρ, since integer plans lie far apart."""
    most_vertices: int = 20
    newest_vertices: int = 4
    """A scenario keeps so many vertices that have weight, and so many new ones that have none."""
    mip_work: float = 5.0
    """The most work for one scenario's MILP."""


OPTIONS = HedgingOptions()
