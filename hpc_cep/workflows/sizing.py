"""How many ranks a study can use, how much memory each needs, and how long it may take.

The constants come from real runs on up to four ranks (docs/cluster.md), and from the network that
the benchmark's simulation assumes (docs/speed.md).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import log2

import numpy as np

from hpc_cep.decomposition.plan_tree import links_per_block
from hpc_cep.decomposition.recourse.parts import parts
from hpc_cep.methods.admm import areas as admm
from hpc_cep.methods.gradient.hub import most_trials
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.settings import SolveSettings
from hpc_cep.workflows import choice, estimates
from hpc_cep.workflows.estimates import BARRIER_LIBRARIES_MB, LIBRARIES_MB, largest_share

_BYTES_PER_DECISION, _EXTENSIVE_BYTES_PER_DECISION = 100, 8000
_DUAL_BYTES_PER_DECISION = 100  # behind the cuts, for the shadow prices
_MARKET_BYTES_PER_DECISION = 2500
_AREA_DECISIONS_PER_RANK = 10_000
_LEAST_STARTS, _WORTHWHILE_TRIALS, _RANKS_PER_PART = 2, 4, 4
# A rank keeps two copies of each entry of its blocks' cuts.
_BYTES_PER_CUT_ENTRY, _ITERATIONS = 24, 30
# The root rank reads all series, and knows which variables each block depends on.
_COPIES_WHILE_READING, _ROOT_BYTES_PER_CUT_ENTRY = 3, 200
# In one iteration: shared work, the root rank's own, the collectives, which grow with each doubling
# of the ranks, and the wait for the last rank, in blocks.
_SECONDS_PER_DECISION = 2e-6
_SECONDS_PER_CUT_ENTRY, _SECONDS_PER_DOUBLING = 7e-8, 6e-3
_BLOCKS_BEHIND = 4
_EFFICIENT = 0.7
_WHY_EFFICIENT = f"the most at which the iterations are estimated to be {_EFFICIENT:.0%} efficient"
_MOST_UNMODELLED = 32
"""The most ranks to advise for a method whose efficiency is not estimated."""


@dataclass(frozen=True)
class Sizing:
    """What a study's run is estimated to need."""

    lines: list[str]
    """The advice on ranks and memory, as `check` prints it."""
    ranks: int
    why_ranks: str
    largest_mb: Callable[[int], float]
    """The memory of the rank that needs the most, for a number of ranks."""
    memory_holds: str
    seconds: Callable[[int], float] | None = None
    """The time of one solve with integrality relaxed, for a number of ranks, if it is known."""
    has_integers: bool = False
    threads: int = 1

    def duration_line(self) -> str:
        """Return a line on the time that a run takes on the advised ranks."""
        ranks = self.ranks
        if self.seconds is None:
            return "Duration: there is no estimate for this method."
        line = (
            f"Duration: about {max(self.seconds(ranks), 1):,.0f} s on {ranks:,} "
            f"rank{'s' * (ranks > 1)} for one solve, without start-up and prices "
            "(a rough estimate)."
        )
        return line + " That is the relaxation; whole numbers take longer." * self.has_integers


def estimate(model: ExpansionModel, asked: SolveSettings, method: str) -> Sizing:
    """Estimate what it takes to solve a model by the method that was chosen for it."""
    problem, settings = model.problem, choice.settled(model, asked, method, 1)
    if method == "ph" and settings.relaxation == "scenarios":
        found = replace(
            _barrier(model, problem.members.nnz, "block of each scenario"), seconds=None
        )
    elif method == "barrier":
        found = _barrier(model, problem.blocks, "block")
    elif choice.starts_with_barrier(model, settings):
        found = _barrier(model, problem.blocks, "block")
        first = "The barrier method solves the relaxation first, and sets the memory."
        found = replace(found, lines=[first, *found.lines])
    else:
        by_method = {
            "extensive": _extensive, "admm": _areas, "gradient": _market,
            "ccg": _worst_cases, "surrogate": _worst_cases,
        }  # fmt: skip
        found = by_method.get(method, partial(_cuts, settings=settings))(model)
    has_integers = bool(problem.integer.any() or problem.has_integer_recourse)
    return replace(found, has_integers=has_integers, threads=settings.threads)


def _extensive(model: ExpansionModel) -> Sizing:
    total = _fixed_mb(model) + _decisions_mb(model, _EXTENSIVE_BYTES_PER_DECISION)
    return Sizing(
        [f"Ranks: 1, with about {total:,.0f} MB (an estimate)."],
        1, "the extensive form is one solver call",
        lambda _: total, "the whole problem",
        lambda _: estimates.extensive_seconds(model),
    )  # fmt: skip


def _areas(model: ExpansionModel) -> Sizing:
    split = model.problem.areas
    assert split is not None
    sizes = list(map(split.size, split.names))
    most = [admm.most_ranks(*own) for own in sizes]
    worthwhile = [max(size // _AREA_DECISIONS_PER_RANK, 1) for size, _ in sizes]
    advised = max(int(np.minimum(most, worthwhile).sum()), len(sizes) + 1)
    fixed_mb = _fixed_mb(model) + BARRIER_LIBRARIES_MB * any(admm.is_large(*own) for own in sizes)
    # An area falls back on its extensive form for integers, or if the barrier method fails.
    own_mb = np.array([size for size, _ in sizes]) * _EXTENSIVE_BYTES_PER_DECISION / 2**20

    def largest_mb(ranks: int) -> float:
        firsts = [own[0] for own in admm.rank_groups(sizes, ranks)]
        return fixed_mb + float(np.bincount(firsts, own_mb).max())

    line = (
        f"Ranks: about {advised:,} would be well used, and up to {sum(most) + 1:,} can be, by "
        f"{len(sizes):,} areas and one to coordinate. The first rank of the largest area needs up "
        f"to {largest_mb(advised):,.0f} MB (an estimate)."
    )
    why = f"one for each area, and for each {_AREA_DECISIONS_PER_RANK:,} decisions of a large one"
    return Sizing([line], advised, why, largest_mb, "its areas' extensive forms")


def _market(model: ExpansionModel) -> Sizing:
    groups, fixed_mb = parts(model.problem, apart=True), _fixed_mb(model)
    largest = max(len(part.windows) * len(np.asarray(part.scenarios)) for part in groups)
    own = _decisions_mb(model, _MARKET_BYTES_PER_DECISION) * largest / model.problem.blocks
    trials = most_trials(model.problem, len(groups))
    line = (
        f"Ranks: up to {len(groups) * trials:,} for each start: {trials} for each group of linked "
        f"blocks, of which there are {len(groups):,}. The largest needs about "
        f"{fixed_mb + own:,.0f} MB (an estimate)."
    )
    each = _LEAST_STARTS * min(trials, _WORTHWHILE_TRIALS)
    return Sizing(
        [line], min(each * len(groups), _MOST_UNMODELLED),
        f"{each} for each group of linked blocks, up to {_MOST_UNMODELLED}",
        lambda ranks: fixed_mb + own * len(groups) * largest_share(len(groups), ranks),
        "its groups of linked blocks",
    )  # fmt: skip


def _worst_cases(model: ExpansionModel) -> Sizing:
    count = len(parts(model.problem))
    total = _fixed_mb(model) + _decisions_mb(model, _EXTENSIVE_BYTES_PER_DECISION)
    line = (
        f"Ranks: any number. Parts with a worst case of their own: {count:,}. Further ranks "
        "share their searches and proofs, but not the master."
    )
    return Sizing(
        [line], min(_RANKS_PER_PART * count, _MOST_UNMODELLED),
        f"{_RANKS_PER_PART} for each part with a worst case of its own, up to {_MOST_UNMODELLED}",
        lambda _: total, "a master with one worst case, which grows with each further one",
    )  # fmt: skip


def _barrier(model: ExpansionModel, blocks: int, each: str) -> Sizing:
    """Size the barrier method on so many of the model's average blocks."""
    fixed_mb = _fixed_mb(model) + BARRIER_LIBRARIES_MB
    shared_mb = estimates.barrier_mb(model) * blocks / model.problem.blocks
    seconds = partial(estimates.barrier_iteration_seconds, model)
    advised = _advised({ranks: seconds(1) / seconds(ranks) / ranks for ranks in _counts(model)})
    line = (
        f"Ranks: about {advised:,} would be well used, and up to {blocks:,} can be, one for each "
        f"{each}. Each needs about {LIBRARIES_MB + BARRIER_LIBRARIES_MB:,} MB and rank 0 "
        f"{fixed_mb:,.0f} MB, and they share another {shared_mb:,.0f} MB (an estimate)."
    )
    return Sizing(
        [line], advised, _WHY_EFFICIENT,
        lambda ranks: fixed_mb + shared_mb * largest_share(blocks, ranks),
        "its share of the barrier method's blocks", partial(estimates.barrier_seconds, model),
    )  # fmt: skip


def _cuts(model: ExpansionModel, settings: SolveSettings) -> Sizing:
    """Size a method of cuts, with a table of efficiency and memory."""
    blocks, root_mb, counts = model.problem.blocks, _root_mb(model), _counts(model)
    efficiency = partial(_parallel_efficiency, model)
    advised = _advised({ranks: efficiency(ranks) for ranks in counts})
    bytes_each = _BYTES_PER_DECISION + _DUAL_BYTES_PER_DECISION * settings.shadow_prices
    held_mb = 0 if model.layout.batched else _decisions_mb(model, bytes_each)
    held_mb += _BYTES_PER_CUT_ENTRY * _ITERATIONS * _cut_entries(model) / 2**20

    def own_mb(ranks: int) -> float:
        return LIBRARIES_MB + held_mb * largest_share(blocks, ranks)

    def largest_mb(ranks: int) -> float:
        may_switch = choice.barrier_start(model, settings, ranks) is not None
        barrier_mb = BARRIER_LIBRARIES_MB + estimates.barrier_mb(model) * largest_share(
            blocks, ranks
        )
        return own_mb(ranks) + root_mb + may_switch * barrier_mb

    def seconds(ranks: int) -> float:
        used = min(ranks, blocks)
        return estimates.cut_seconds(model) / (used * efficiency(used))

    def lines() -> Iterator[str]:
        yield (
            f"Ranks: about {advised:,} would be well used, and up to "
            f"{blocks + _spokes(model, settings):,} can be. Estimates:"
        )
        yield "   ranks  efficiency  MB per rank  MB on rank 0"
        for ranks in (r for r in counts if r == 1 or advised / 4 <= r <= 4 * advised):
            own = own_mb(ranks)
            yield f"{ranks:8,}{efficiency(ranks):12.0%}{own:13,.0f}{own + root_mb:14,.0f}"

    return Sizing(
        list(lines()), advised, _WHY_EFFICIENT, largest_mb,
        f"its blocks, their cuts of {_ITERATIONS} iterations, and the barrier method if that may "
        "take over from the cuts",
        seconds if settings.method == "benders" else None,
    )  # fmt: skip


def _spokes(model: ExpansionModel, settings: SolveSettings) -> int:
    """Count the spokes that can each have a rank of their own."""
    named = {"ph": {"cut", "incumbent"}, "mcts": {"cut"}}.get(settings.method, set())
    if settings.method in ("benders", "ph") and model.problem.has_integer_recourse:
        named = named | {"lagrangian"}
    return len(named.intersection(settings.spokes))


def _counts(model: ExpansionModel) -> list[int]:
    """Return the rank counts to consider: the powers of two, and one rank for each block."""
    blocks = model.problem.blocks
    return sorted({*(2**power for power in range(blocks.bit_length())), blocks})


def _advised(efficiency: dict[int, float]) -> int:
    return max(ranks for ranks, own in efficiency.items() if own >= _EFFICIENT)


def _parallel_efficiency(model: ExpansionModel, ranks: int) -> float:
    """Estimate the speed-up per rank of the iterations of cuts, leaving out reading and writing."""
    work = _SECONDS_PER_DECISION * model.problem.subproblems.size
    serial = _SECONDS_PER_CUT_ENTRY * _cut_entries(model)
    waiting = _BLOCKS_BEHIND * work / model.problem.blocks * (1 - 1 / ranks)
    seconds = work / ranks + serial + _SECONDS_PER_DOUBLING * log2(ranks) + waiting
    return (work + serial) / ranks / seconds


def _fixed_mb(model: ExpansionModel) -> float:
    """Estimate what the root rank needs before it has any share of the work."""
    return LIBRARIES_MB + _root_mb(model)


def _root_mb(model: ExpansionModel) -> float:
    """Estimate what the root rank needs beyond what any other rank does."""
    series = sum(own.nbytes for own in model.case.profiles.values())
    links = _ROOT_BYTES_PER_CUT_ENTRY * _cut_entries(model)
    return (_COPIES_WHILE_READING * series + links) / 2**20


def _decisions_mb(model: ExpansionModel, bytes_each: int) -> float:
    return bytes_each * model.problem.subproblems.size / 2**20


def _cut_entries(model: ExpansionModel) -> int:
    """Count the coefficients in one iteration's cuts, at one cut for each block."""
    return int(model.problem.blocks * links_per_block(model.problem))
