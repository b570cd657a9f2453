"""The tuning constants of `ccg`. Work is counted as in `solvers.clock`, in about seconds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ColumnAndConstraintOptions:
    # The master problem
    master_gap_share: float = 0.1  # of the gap that a plan must be within
    master_time_share: float = 0.6  # of what is left; the plan's search and proof need the rest
    loose_gaps: float = 3  # a large master on cuts alone first takes so many times that gap,
    loosest_targets: float = 4  # but no more than so many times the target
    closing_gap_share: float = 0.2  # of its usual gap: the least to which a master is solved again
    widest_master_gap: float = 0.5
    idle_solves: int = 5  # a cut that is slack for longer is left out until it is violated,
    few_cuts: int = 400  # unless there are no more cuts than this,
    few_cuts_per_part: int = 4  # or than this for each part,
    few_cuts_in_mip: int = 3000  # or than this in a MIP, which a violated cut starts anew
    furthest_reach: float = 1e6  # in column scales, before a master counts as unbounded

    # Copies of the recourse in the master
    copy_entries: int = 300_000  # the matrix entries of all copies
    copy_entries_in_mip: int = 120_000
    large_entries: int = 30_000  # larger copies come in slowly, under a `CopyBudget`
    copy_progress: float = 0.9  # an iteration makes progress if it cuts the gap to this share
    copy_patience: int = 4  # iterations without progress before large copies are used
    copy_work: float = 10.0  # for the first master with large copies
    copy_rest: float = 3.0  # how many times its work must pass after such a master fails
    realisations_per_part: int = 16  # kept for copies, and as starts for the search
    head_start: int = 8  # rounds for which a plan's worst realisation outlasts its others

    # The search for bad realisations
    search_gap_share: float = 0.3  # of the target gap; the proof has the rest
    search_work: float = 10.0  # for each rank and plan
    full_search_within: float = 20  # times what the last full search added, from the lower bound
    search_results: int = 8  # kept during a search
    results_per_round: int = 4  # returned for each part
    ascent_steps: int = 12
    probes: int = 48
    probe_extents: tuple[float, ...] = (1.5, 3.0)  # in multiples of a parameter's range
    beam_width: int = 3
    failures_tried: int = 200  # beside each realisation of the beam

    # When to prove, and for how long
    round_work: float = 2.0  # between two exchanges of open nodes among the ranks
    step_work: float = 10.0  # in one iteration, and at least between two rough proofs
    stall_work: float = 300.0  # before a proof's progress is first checked
    poor_gap: float = 0.05  # a plan that is further above the lower bound
    poor_wait: float = 12  # waits so many times longer for a rough proof

    # The proof. An affine rule's cost grows much faster with the rows than a vertex's does.
    few_vertices: float = 16  # so many vertices are enumerated,
    rows_per_vertex: float = 4  # or one for so many rows of a step
    samples: int = 12  # realisations that show which rows and columns a rule needs
    few_steps: int = 4  # branching clears these quickly; more are worth a richer first rule
    widenings: int = 2  # rounds in which that rule lets deviations reach further:
    reach_steps: int = 4  # by so many steps,
    widened_share: float = 0.9  # for those that have this share of the branching scores
    optional_rule_work: float = 4.0  # for a rule under a fixed commitment
    branches_per_step: int = 3  # when steps are bounded one by one
    few_failure_sets: int = 64  # with more, linked windows are first bounded apart,
    linked_rounds: int = 12  # for at most so many choices of the linking variables
    proof_results: int = 3  # kept during a proof

    # Integer recourse
    commitment_gap_share: float = 0.1  # of the target gap, for each MIP of the recourse
    integrality_gap_share: float = 0.3  # if integrality adds more, cuts become Lagrangian
    first_proof_searches: float = 6  # the work expected of a first proof, in full searches
    lagrangian_work: float = 5.0  # at least, for each such cut
    lagrangian_cuts_kept: int = 64  # by each part
    nested_work: float = 30.0  # for the first master with integer copies
    most_nested_work: float = 1000.0
    nested_realisations: int = 200  # by part; they leave no cut, so one that is dropped is lost
    commitment_rounds: int = 5  # commitments that are sought for one node
    commitments_kept: int = 64
    commitments_tried: int = 8  # on a realisation, before its MIP is solved


OPTIONS = ColumnAndConstraintOptions()
