"""A study's reliability targets, one for each policy, year and branch."""

from dataclasses import dataclass

import numpy as np

from hpc_cep.arrays import Floats
from hpc_cep.case.case import Case
from hpc_cep.case.reliability_targets import MAX_LOLE, TARGET_UNITS, is_target
from hpc_cep.case.tree import year_nodes
from hpc_cep.case.years import by_year
from hpc_cep.reliability.strata import weights, zones
from hpc_cep.reliability.tally import EUE, LOLE


@dataclass(frozen=True, eq=False)
class Target:
    """A `limit` on an `index` of a `zone`, in one of the `year_nodes`.

    The index is the mean over the node's scenarios, in which the strata have these `weights`.
    """

    policy: int
    title: str
    unit: str
    node: int
    zone: int
    index: int
    limit: float
    weights: Floats

    @property
    def strata(self) -> list[int]:
        return list(map(int, np.flatnonzero(self.weights)))


def targets(case: Case) -> list[Target]:
    """Return the targets. Each has the strictest limit of the scenarios that its node has."""
    if not is_target(case).any():
        return []
    values, names = by_year(case, "policies", "value"), [own.name for own in case.derived(zones)]
    return [
        Target(
            row, f"'{policy.name}'{node.words}", TARGET_UNITS[policy.kind], at,
            names.index(policy.zone), LOLE if policy.kind == MAX_LOLE else EUE,
            float(values[node.year, list(node.scenarios), row].min()),
            weights(case, node.year, node.scenarios),
        )
        for row, policy in enumerate(case.rows("policies"))
        for at, node in enumerate(case.derived(year_nodes) if is_target(case)[row] else ())
    ]  # fmt: skip
