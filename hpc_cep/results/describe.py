"""A case and a result in a few lines of plain text."""

from collections.abc import Iterator
from typing import Any

from hpc_cep.case.areas import TIES, areas, ties
from hpc_cep.case.commitment import committed
from hpc_cep.case.contingencies import branch_names, contingencies
from hpc_cep.case.openings import most_open
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.uncertainty import deviates, members, outages
from hpc_cep.case.years import TABLE_OF, is_dated
from hpc_cep.methods.choice import operating_size
from hpc_cep.results.names import WORST_CASE
from hpc_cep.results.progress import money
from hpc_cep.solve.problem import Problem

_TABLES = (
    "buses",
    "lines",
    "circuits",
    "links",
    "generators",
    "storage",
    "stores",
    "loads",
    "deferrable_loads",
    "demand_side",
    "large_loads",
    "shift_sites",
)


def case_lines(problem: Problem) -> Iterator[str]:
    case = problem.case
    counts = (f"{t.replace('_', ' ')} {case.count(t):,}" for t in _TABLES if case.count(t))
    yield f"Grid: {', '.join(counts)}."
    yield (
        f"Time: scenarios {case.count('scenarios'):,}, steps {case.count('steps'):,}, standing "
        f"for {case.column('steps', 'weight_hours').sum():,.6g} hours."
    )
    if is_dated(case):
        labels = problem.layout.years.labels
        yield f"Years: {len(labels)}, from {labels[0]} to {labels[-1]}."
    if count := len(committed(case)):
        yield f"Commitment: {case.settings.commitment}, of {count:,} generators."
    if is_ac(case):
        yield "Flow: a relaxation of AC. `verify --ac` puts the plan to a true AC power flow."
    if most := most_open(case):
        yield f"Switching: up to {most:,} branches may be open in a step."
    if case.count("contingencies"):
        own, names = case.derived(contingencies), branch_names(case)
        radial = f"; left out as radial: {_some([names[k] for k in own.radial])}"
        yield f"Contingencies: {len(own.branches):,}{radial if len(own.radial) else ''}."
    if deviates(case):
        sets, count = case.count("uncertainty_sets"), len(case.derived(members).row)
        yield f"Uncertainty: sets {sets:,}, quantities that may deviate {count:,}."
    if (out := case.derived(outages)).total:
        kind = "N-1-1" if case.settings.outages_in_turn else f"N-{out.total}"
        units = len(out.rows("generators"))
        yield (
            f"Outages: {kind} in each block of {case.settings.outage_steps:,} steps, with up to "
            f"{out.generators} of {units:,} generators and {out.branches} of "
            f"{len(out.row) - units:,} branches."
        )
    if case.settings.scheduled_ties:
        count = sum(len(ties(case, table)) for table in TIES)
        yield f"Areas: {len(areas(case)):,}, with {count:,} scheduled ties."
    investments = sum(own.kind in TABLE_OF for own in problem.layout.investments)
    yield (
        f"Decisions: investments {investments:,} ({int(problem.whole.sum()):,} in whole "
        f"units), operating about {operating_size(problem):,}, blocks {problem.blocks:,}."
    )


def result_lines(summary: dict[str, Any], objective: str) -> Iterator[str]:
    gap = "unknown" if summary["gap"] is None else f"{summary['gap']:.3%}"
    yield (
        f"{summary['status'].capitalize()}: {objective} {money(summary['objective'])}, lower bound "
        f"{money(summary['lower_bound'])}, gap {gap}, after {summary['seconds']:.1f} s."
    )
    for part, cost in summary["costs"].items():
        yield f"  {part.replace('_', ' '):20}{money(cost):>18}"
    if worst := summary.get("worst_case"):
        out = f", and has outages of {_some(worst['outages'])}" if worst["outages"] else ""
        yield f"The worst case sheds {money(worst['lost_mwh'])} MWh{out}; see {WORST_CASE}."
    if market := summary.get("market"):
        low, high = money(summary["emissions_t"]), money(market["highest_emissions_t"])
        yield f"Emissions are {low} t, or {high} t if every tie in cost goes the other way."
        alone, central = (money(market[f"{k}_objective"]) for k in ("cost_only", "central_plan"))
        yield f"In this market the cost-only plan comes to {alone}, and the central to {central}."
    for area in summary.get("areas", []):
        yield (
            f"Area {area['area']} spends {money(area['cost'])}, or with its trade "
            f"{money(area['cost_with_trade'])}. Alone: {money(area['cost_alone'])}."
        )
    if network := summary.get("network"):
        yield (
            f"The reduced grid has {network['lines_kept']:,} of {network['lines']:,} line limits. "
            "The plan meets the others too."
        )
    for tranche in summary.get("tranches", []):
        when = f" in {tranche['year']}" if "year" in tranche else ""
        yield (
            f"  {tranche['load']}/{tranche['tranche']}{when}: expected service "
            f"{tranche['expected_service']:.2%}, floor {tranche['min_service']:.2%}"
        )


def saving_line(firm: dict[str, Any]) -> str:
    if firm["status"] == "infeasible":
        return "With every tranche firm, no plan exists."
    if firm["saving"] is None:
        return "The study with every tranche firm has no plan yet; resume the run to go on."
    return (
        f"Flexible tranches save {money(firm['saving'])} over firm load: proven to lie between "
        f"{money(firm['saving_at_least'])} and {money(firm['saving_at_most'])}."
    )


def shifting_lines(shifting: dict[str, Any]) -> Iterator[str]:
    before, increase = shifting["least_cost_emissions_t"], shifting["cost_increase"] or 0.0

    def tonnes(key: str) -> str:
        return f"{money(shifting[key])} t" + (f" ({shifting[key] / before:.2%})" if before else "")

    yield f"Sites: {', '.join(shifting['sites']) or 'none'}."
    yield f"Emissions fall by {tonnes('reduction_t')}, for {increase:+.2%} in generation cost."
    yield f"  A dearer dispatch alone gives {tonnes('from_dispatch_t')}."
    yield f"  Shifting gives a further {tonnes('from_shifting_t')}."


def _some(names: list[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")
