"""Check that a plan keeps the case's `decisions`."""

from collections.abc import Iterator

from hpc_cep.case.case import Case
from hpc_cep.case.decisions import UNKNOWN, located_decisions
from hpc_cep.case.years import years
from hpc_cep.results.audit.plan import Plan

_TOLERANCE = 2e-6


def broken_decisions(case: Case, plan: Plan) -> Iterator[str]:
    """Yield a message for each decision that the plan does not keep, in the first such scenario."""
    rows, scenarios = case.rows("decisions"), case.names("scenarios")
    for own, asset, entry, named in zip(rows, *case.derived(located_decisions), strict=True):
        for scenario in range(len(scenarios)) if named == UNKNOWN else [int(named)]:
            built = plan.in_scenario(scenario).enters[own.kind][asset, entry]
            if abs(built - own.built) > _TOLERANCE * (1 + abs(own.built)):
                when = case.derived(years).within(entry)
                when += f" in scenario '{scenarios[scenario]}'" * (len(scenarios) > 1)
                yield (
                    f"{own.kind} '{own.name}'{when}: {built:.10g} is built, and the table "
                    f"decisions fixes {own.built:.10g}"
                )
                break
