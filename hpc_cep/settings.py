"""The settings that steer how a study is solved, and never change its optimum."""

from dataclasses import dataclass
from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

MethodName = Literal[
    "auto", "extensive", "barrier", "benders", "ph", "mcts", "ccg", "surrogate", "gradient", "admm"
]
METHOD_NAMES: tuple[str, ...] = get_args(MethodName)
SpokeName = Literal["cut", "lagrangian", "incumbent"]


@dataclass(frozen=True)
class Solver:
    """A solver by its name, and how many threads each of its calls may use."""

    name: str
    threads: int = 1


HIGHS = Solver("highs")
"""The default, which stands for all the open solvers, each on the programs that suit it."""


class Section(BaseModel):
    """A section of study.toml: immutable, strictly typed, and with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


class SolveSettings(Section):
    """The keys under [solve] in study.toml."""

    method: MethodName = Field(
        "auto", description="How to solve the study. `--method` overrides it."
    )
    gap: float = Field(
        0.005, ge=0, lt=1, description="Relative gap at which to stop. `--gap` overrides it."
    )
    max_iterations: int | None = Field(
        None, ge=1, description="Stop after this many iterations of one invocation."
    )
    block_steps: int | None = Field(
        None,
        ge=1,
        description="Steps in a block. It changes speed and never the optimum. Without it, 24; "
        "or what suits much storage, shiftable load, contingencies, uncertainty, switching or AC "
        "flow. Outages fix it, and with commitment, delays or `max_mean_output` a block is a "
        "whole period.",
    )
    rank_memory_mb: float | None = Field(
        None,
        gt=0,
        description="Memory for each rank. Blocks that do not fit are built again when needed.",
    )
    solver: Literal["highs", "scip", "gurobi", "cplex", "xpress"] = Field(
        "highs",
        description="Solver of the extensive form, and of every mixed-integer program: in "
        "masters, in blocks and in `evaluate`.",
    )
    threads: int = Field(
        1, ge=1, le=1024, description="Threads of each call to a `solver` other than `highs`."
    )
    seed: int = Field(
        0, ge=0, le=2_000_000_000, description="Seed of the `solver` and of every random search."
    )
    spokes: list[SpokeName] = Field(
        ["cut", "lagrangian", "incumbent"],
        description="The spokes that `ph` uses. Without `cut`, `mcts` is a plain tree search, and "
        "`surrogate` goes by its network alone. With integer commitment, `benders` uses "
        "`lagrangian`.",
    )
    relaxation: Literal["auto", "barrier", "cuts", "scenarios"] = Field(
        "auto",
        description="How `benders` and `ph` solve the continuous relaxation: by the "
        "`barrier` method, from whose cuts and point they go on, or by their own `cuts` alone. "
        "With `auto`, by whichever is estimated to be quicker, and by the barrier method if cuts "
        "make no progress. With `scenarios`, `ph` has the barrier method solve each scenario "
        "whole, on its own ranks. Without the `incumbent` spoke, `auto` chooses between that and "
        "`cuts`.",
    )
    shadow_prices: bool = Field(
        True,
        description="Once the gap is reached, find the long-run prices, shadow prices and profits, "
        "and solve a large study's linked blocks together for `buses/price`. Turning it off saves "
        "time and memory.",
    )
    nested: bool = Field(
        False,
        description="With integer commitment, `ccg` is nested from its first round, and takes no "
        "guidance from the relaxation. This is slower, and is there to compare with.",
    )
    exploration: float = Field(
        0.3, ge=0, description="UCT's exploration rate in `mcts`, for rewards from 0 to 1."
    )
    starts: int | None = Field(
        None,
        ge=2,
        le=1000,
        description="Descents of `gradient`: one from the cost-only plan, one from the centrally "
        "dispatched plan, and the rest from random plans. Without it, 2, or up to 12 where a "
        "dispatch is quick.",
    )
    batch: int = Field(
        16,
        ge=1,
        description="Groups of linked blocks in the first mini-batch of `gradient`. With fewer "
        "than four times as many, or with two ranks for each, every step uses them all.",
    )
    compare_firm: bool = Field(
        False,
        description="Also solve with every tranche firm, and report what flexibility saves.",
    )

    @property
    def chosen_solver(self) -> Solver:
        return Solver(self.solver, self.threads)
