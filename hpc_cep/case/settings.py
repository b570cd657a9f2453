"""A study's settings: those that define the problem, and those that steer its solution."""

from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

MethodName = Literal["auto", "extensive", "benders", "ph", "mcts"]
METHODS: tuple[str, ...] = get_args(MethodName)
SpokeName = Literal["cut", "lagrangian", "incumbent"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


class ModelSettings(Section):
    objective: Literal["cost", "emissions"] = Field(
        "cost", description="What to minimise. `emissions` sites shiftable load on a fixed grid."
    )
    cost_cap: float = Field(
        1.05,
        ge=1,
        description="With that objective, each step's linear generation cost stays within this "
        "factor of its least without shifting.",
    )
    flow: Literal["dc", "transport"] = Field(
        "dc", description="`transport` keeps line ratings and drops Kirchhoff's voltage law."
    )
    base_mva: float = Field(100.0, gt=0, description="Base of the per-unit reactances.")
    lost_load_cost: float | None = Field(
        None, ge=0, description="Price of lost load in $/MWh, for loads that give none."
    )
    constant_cost: float = Field(0.0, description="Added to the objective, in $.")


class SolveSettings(Section):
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
        "or more, for a long series of shiftable load.",
    )
    rank_memory_mb: float | None = Field(
        None,
        gt=0,
        description="Memory for each rank. Blocks that do not fit are built again when needed.",
    )
    solver: Literal["highs", "scip", "gurobi", "cplex", "xpress"] = Field(
        "highs", description="Solver of the extensive form and of masters with whole units."
    )
    seed: int = Field(0, ge=0, le=2_000_000_000, description="Seed of that solver and of `mcts`.")
    spokes: list[SpokeName] = Field(
        ["cut", "lagrangian", "incumbent"],
        description="The spokes that `ph` uses. Without `cut`, `mcts` is a plain tree search.",
    )
    exploration: float = Field(
        0.3, ge=0, description="UCT's exploration rate in `mcts`, for rewards from 0 to 1."
    )
    compare_firm: bool = Field(
        False,
        description="Also solve with every tranche firm, and report what flexibility saves.",
    )
