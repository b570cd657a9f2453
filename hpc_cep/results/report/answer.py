"""The answer in plain words, and what the run was."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

from hpc_cep.case.case import Case, Study
from hpc_cep.case.commitment import committed
from hpc_cep.case.reactive import is_ac
from hpc_cep.case.uncertainty import is_robust
from hpc_cep.case.years import is_dated, years
from hpc_cep.results import names
from hpc_cep.results.report.grid import BRANCHES
from hpc_cep.results.report.outcome import Built, Outcome
from hpc_cep.results.report.page import (
    Figures,
    Part,
    Section,
    Table,
    amount,
    listed,
    number,
    percent,
)

_MOST_NAMED = 6
_THINGS = {
    "line": "line reinforcement", "link": "links", "store": "stores", "circuit": "circuit",
    "shift_site": "site",
}  # fmt: skip
_COUNTED = "scenarios", "steps", "buses", "lines", "circuits", "links", "generators", "storage"


def title(study: Study, folder: Path) -> str:
    source = Path(study.source or folder.absolute())
    return f"Plan for {source.parent.name if source.name == 'study.toml' else source.name}"


def answer(outcome: Outcome) -> Section:
    summary, unit = outcome.summary, outcome.unit
    figures = {_measure(outcome.case): amount(summary["objective"], unit)}
    if unit == "$":
        figures["Of which investment"] = amount(outcome.costs["investment"], unit)
    figures["Proven gap"] = "none yet" if summary["gap"] is None else _gap(summary["gap"])
    if unit == "$" and summary["emissions_t"]:
        figures["Emissions"] = amount(summary["emissions_t"], "t")
    words = [_decisions(outcome), f"{_cost(outcome)} {_proof(summary, unit)}"]
    parts: list[Part] = [*words, Figures(figures), *_caveats(outcome), _plan_table(outcome)]
    return Section("answer", "The answer", parts)


def no_plan(summary: dict[str, Any]) -> Section:
    if summary.get("status") == "infeasible":
        words = [
            "No plan can meet this study's constraints.",
            *summary.get("cause", "").split("\n"),
        ]
    elif summary.get("status") == "stalled":
        words = [f"The method stalled before it found a plan. {names.LOG} says why."]
    else:
        words = ["This run has not written a plan yet. “hpc-cep resume” goes on with it."]
    return Section("answer", "The answer", [line[:1].upper() + line[1:] for line in words if line])


def about(study: Study, summary: dict[str, Any]) -> Section:
    case = study.case
    counts = ", ".join(f"{table} {case.count(table):,}" for table in _COUNTED if case.count(table))
    parts = [f"The study has: {counts}."]
    if "method" in summary:
        parts.append(
            f"Method {summary['method']}, ranks {summary['ranks']}, iterations "
            f"{summary['iterations']:,}, {number(summary['seconds'])} s and "
            f"{summary['peak_mb']:,} MB, with hpc-cep {summary['version']}."
        )
    if study.overrides:
        parts.append(f"Set for this run: {'; '.join(study.overrides)}.")
    return Section("about", "This run", [*parts, *case.notes[:50]])


def _measure(case: Case) -> str:
    what = "emissions" if case.settings.objective == "emissions" else "cost"
    if is_robust(case):
        return "Worst-case cost"
    if case.settings.emissions_penalty or case.settings.risk_weight:
        return f"Cost with {'penalty' if case.settings.emissions_penalty else 'risk premium'}"
    return f"Expected {what}" if case.count("scenarios") > 1 else what.capitalize()


def _decisions(outcome: Outcome) -> str:
    sums: dict[str, dict[tuple[str, str], float]] = defaultdict(lambda: defaultdict(float))
    for built in outcome.built:
        verb = "give up" if built.amount < 0 else "close" if built.closes else "build"
        verb = {"large_load": "place", "shift_site": "choose"}.get(built.kind, verb)
        unit = built.unit if built.kind not in ("circuit", "shift_site") else ""
        sums[verb][_thing(outcome, built), unit] += abs(built.amount)
    if not sums:
        return "Build nothing new."
    verbs = (verb for verb in ("build", "close", "give up", "place", "choose") if verb in sums)
    return " ".join(f"{verb.capitalize()} {_quantities(sums[verb])}." for verb in verbs)


def _thing(outcome: Outcome, built: Built) -> str:
    if built.kind == "storage_energy":
        return f"{outcome.technology(built)} energy"
    if built.kind == "line" and built.closes:
        return "line capacity"
    return outcome.technology(built) or _THINGS.get(built.kind, built.name)


def _quantities(sums: dict[tuple[str, str], float]) -> str:
    """Things that are counted come last, and are never left out."""
    sized = sorted((key for key in sums if key[1]), key=lambda key: -sums[key])
    words = [f"{number(sums[key])} {key[1]} of {key[0]}" for key in sized[:_MOST_NAMED]]
    words += ["smaller amounts of others"] * (len(sized) > _MOST_NAMED)
    for (thing, unit), count in sums.items():
        if not unit:
            words.append(f"{count:,.0f} {thing}{'s' * (count > 1.5)}")
            words[-1] += " for shiftable load" * (thing == "site")
    return listed(words)


def _cost(outcome: Outcome) -> str:
    case, total = outcome.case, amount(outcome.summary["objective"], outcome.unit)
    own, hours = case.derived(years), case.column("steps", "weight_hours").sum()
    time = (
        "a year" if 8700 < hours < 8800 else "an hour" if hours == 1 else f"{number(hours)} hours"
    )
    if is_dated(case):
        time = f"the years {own.labels[0]} to {int(own.number[-1] + own.length[-1] - 1)}"
    discounted = ", discounted," * bool(is_dated(case) and case.settings.discount_rate)
    expected = ", on average over the scenarios" * (case.count("scenarios") > 1)
    if outcome.unit == "t":
        return f"Over {time}, the grid then emits {total}{expected}."
    start = f"Over {time}{discounted or ','} building and operation"
    if is_robust(case):
        return f"{start} cost at most {total}, even in the worst case."
    if penalty := case.settings.emissions_penalty:
        return f"{start}, with a penalty of {number(penalty)} $/t, come to {total}{expected}."
    if case.settings.risk_weight:
        return f"{start} cost {total}, with a premium for the dearest scenarios."
    return f"{start} cost {total}{expected}."


def _proof(summary: dict[str, Any], unit: str) -> str:
    lower, gap = summary["lower_bound"], summary["gap"]
    if lower is None:
        proof = "Nothing is proven yet about how good this plan is."
    elif gap is not None and gap < 1e-6:
        proof = "It is proven that no plan does better."
    else:
        within = "" if gap is None else f", so the best saves at most {_gap(gap)} on this one"
        proof = f"It is proven that no plan comes below {amount(_down(lower), unit)}{within}."
    target = percent(summary["target_gap"])
    return proof + {
        "stopped": f" The run was stopped short of its target of {target}, and can be resumed.",
        "stalled": f" The method stalled short of its target of {target}; {names.LOG} says why.",
    }.get(summary["status"], "")


def _gap(gap: float) -> str:
    """Rounded up, since it is a guarantee."""
    return "0%" if gap < 1e-6 else f"{-(-gap * 1e4 // 1) / 100:,.2f}%"


def _down(bound: float) -> float:
    """To the digits that are shown, and for the same reason."""
    return float(Context(4 if abs(bound) >= 1e3 else 3, ROUND_FLOOR).create_decimal(bound))


def _caveats(outcome: Outcome) -> Iterator[str]:
    case, lost = outcome.case, float(outcome.total["lost"].sum())
    if lost > 1e-3 * max(outcome.hours, 1) / 100:
        when = "In the worst case" if is_robust(case) else "At the price of lost load"
        yield f"{when}, {amount(lost, 'MWh')} of demand is not served."
    if any(built.amount < 0 and built.cost < 0 for built in outcome.built):
        yield "Capacity that is given up refunds its capital cost, so the cost can be negative."
    if is_dated(case) and any(outcome.lapses(built) for built in outcome.built):
        yield "Some of what is built reaches the end of its life, so not all of it stands at once."
    if is_ac(case):
        yield "AC flow is relaxed here. “hpc-cep verify --ac” says whether the plan truly holds."
    if len(committed(case)) and case.settings.commitment == "relaxed":
        yield "Commitment is relaxed, so true operation may cost more."


def _plan_table(outcome: Outcome) -> Table:
    case, dated = outcome.case, is_dated(outcome.case)

    def where(built: Built) -> str:
        if built.table in BRANCHES:
            ends = (case.column(built.table, end)[built.row] for end in ("from_bus", "to_bus"))
            return " – ".join(ends)
        return str(case.column("buses", "name")[case.buses_of(built.table)[built.row]])

    rows = [
        (built.name, built.kind.replace("_", " "), where(built), *[built.year] * dated,
         f"{number(built.amount)} {built.unit}", number(built.cost))
        for built in sorted(outcome.built, key=lambda built: (built.year, -abs(built.cost)))
    ]  # fmt: skip
    header = "Name", "Kind", "Where", *["Year"] * dated, "Amount", "Cost, $"
    return Table(header, rows, 3, names.PLAN)
