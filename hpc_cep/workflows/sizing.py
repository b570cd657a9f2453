"""How many ranks a study can use, and how much memory each needs.

The constants are those of the benchmark and its simulation; see docs/speed.md.
"""

from collections.abc import Iterator

import numpy as np

from hpc_cep.case.areas import areas
from hpc_cep.decomposition.plan_tree import links_per_block
from hpc_cep.decomposition.recourse.parts import parts
from hpc_cep.model.expansion import ExpansionModel
from hpc_cep.workflows.estimates import (
    BARRIER_LIBRARIES_MB,
    LIBRARIES_MB,
    barrier_mb,
)

_BYTES_PER_DECISION, _EXTENSIVE_BYTES_PER_DECISION = 100, 8000
_MARKET_BYTES_PER_DECISION = 2500
# The root rank keeps two copies of each entry of each cut.
_BYTES_PER_CUT_ENTRY, _ITERATIONS = 24, 30
# In one iteration: shared work, the root rank's own, and the wait for the last rank, in blocks.
_SECONDS_PER_DECISION = 2e-6
_SECONDS_PER_CUT_ENTRY, _SECONDS_PER_RANK = 7e-8, 4e-4
_BLOCKS_BEHIND = 4
_EFFICIENT = 0.7


def _parallel_efficiency(model: ExpansionModel, ranks: int) -> float:
    """Estimate the iterations' speed-up per rank, leaving out reading and writing."""
    work = _SECONDS_PER_DECISION * model.problem.subproblems.size
    serial = _SECONDS_PER_CUT_ENTRY * _cut_entries(model)
    waiting = _BLOCKS_BEHIND * work / model.problem.blocks * (1 - 1 / ranks)
    seconds = work / ranks + serial + _SECONDS_PER_RANK * (ranks - 1) + waiting
    return (work + serial) / ranks / seconds


def rank_lines(model: ExpansionModel, method: str, spokes: int) -> Iterator[str]:
    """Yield the lines in which `check` advises how many ranks and how much memory to use."""
    decisions, blocks = model.problem.subproblems.size, model.problem.blocks
    fixed_mb = _fixed_mb(model)
    if method == "extensive":
        total = fixed_mb + _EXTENSIVE_BYTES_PER_DECISION * decisions / 2**20
        yield f"Ranks: 1, with about {total:,.0f} MB (an estimate)."
    elif method == "barrier":
        yield _barrier_line(model, blocks, "block")
    elif method == "admm":
        count = len(areas(model.case))
        own = _EXTENSIVE_BYTES_PER_DECISION * decisions / count / 2**20
        yield (
            f"Ranks: {count + 1}, one for each area and one to coordinate; fewer will do. An area "
            f"of average size needs up to {fixed_mb + own:,.0f} MB (an estimate)."
        )
    elif method == "gradient":
        groups = parts(model.problem, apart=True)
        largest = max(len(part.windows) * len(np.asarray(part.scenarios)) for part in groups)
        own = _MARKET_BYTES_PER_DECISION * decisions * largest / blocks / 2**20
        yield (
            f"Ranks: one for each start and group of linked blocks, of which there are "
            f"{len(groups):,}. The largest needs about {fixed_mb + own:,.0f} MB (an estimate)."
        )
    elif method in ("ccg", "surrogate"):
        count = len(parts(model.problem))
        yield (
            f"Ranks: any number. Parts with a worst case of their own: {count:,}. Further ranks "
            "share their searches and proofs, but not the master."
        )
    else:
        yield from _scaling_table(model, spokes, fixed_mb)


def whole_scenarios_line(model: ExpansionModel) -> str:
    """Return the advice for hedging by the barrier method, in which no block is shared."""
    return _barrier_line(model, model.problem.members.nnz, "block of each scenario")


def _barrier_line(model: ExpansionModel, blocks: int, each: str) -> str:
    """Return the advice for the barrier method on so many of the model's average blocks."""
    return (
        f"Ranks: up to {blocks:,}, one for each {each}. Each needs about "
        f"{_fixed_mb(model) + BARRIER_LIBRARIES_MB:,.0f} MB, and they share another "
        f"{barrier_mb(model) * blocks / model.problem.blocks:,.0f} MB (an estimate)."
    )


def _fixed_mb(model: ExpansionModel) -> float:
    """Estimate what the libraries and the case take on every rank."""
    return LIBRARIES_MB + sum(own.nbytes for own in model.case.profiles.values()) / 2**20


def _scaling_table(model: ExpansionModel, spokes: int, fixed_mb: float) -> Iterator[str]:
    """Yield the advised ranks for a method of cuts, and a table of efficiency and memory."""
    decisions, blocks = model.problem.subproblems.size, model.problem.blocks
    counts = sorted({*(2**power for power in range(blocks.bit_length())), blocks})
    efficiency = {ranks: _parallel_efficiency(model, ranks) for ranks in counts}
    advised = max(ranks for ranks in counts if efficiency[ranks] >= _EFFICIENT)
    cuts_mb = _BYTES_PER_CUT_ENTRY * _ITERATIONS * _cut_entries(model) / 2**20
    yield (
        f"Ranks: about {advised:,} would be well used, and up to {blocks + spokes:,} can be. "
        "Estimates from a simulation:"
    )
    yield "   ranks  efficiency  MB per rank  MB on rank 0"
    for ranks in (r for r in counts if r == 1 or advised / 4 <= r <= 4 * advised):
        held = 0 if model.layout.batched else _BYTES_PER_DECISION * decisions
        own = fixed_mb + held / ranks / 2**20
        yield f"{ranks:8,}{efficiency[ranks]:12.0%}{own:13,.0f}{own + cuts_mb:14,.0f}"


def _cut_entries(model: ExpansionModel) -> int:
    """Count the coefficients in one iteration's cuts, at one cut for each block."""
    return int(model.problem.blocks * links_per_block(model.problem))
