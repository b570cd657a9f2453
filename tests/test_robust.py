"""`ccg` and `surrogate` against enumeration of plans, vertices and outages on another model."""

from math import inf

import pytest
from robust_cases import KINDS, plan_costs, robust_study
from support import cases, solve_study

from hpc_cep.errors import InfeasibleError
from hpc_cep.results.trials import try_every_outage


@pytest.mark.parametrize("method", ["ccg", "surrogate"])
@pytest.mark.parametrize("seed", cases(range(12), thorough=range(1, 12)))
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_enumeration(kind, seed, method, tmp_path):
    document, costs = robust_study(kind, seed), plan_costs(kind, seed)
    if min(costs.values()) == inf:
        with pytest.raises(InfeasibleError):
            solve_study(document, tmp_path, method)
        return
    result = solve_study(document, tmp_path, method)
    result.assert_brackets(min(costs.values()), 1e-7)
    built = frozenset(name for name, amount in result.built.items() if amount)
    assert result.objective == pytest.approx(costs[built], rel=1e-6)
    if trials := try_every_outage(tmp_path):
        assert trials.faults == []
        assert trials.worst_cost == pytest.approx(costs[built], rel=1e-6)
