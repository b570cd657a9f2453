"""Warnings about input that is valid, but that seldom means what its author wanted."""

from collections.abc import Iterator

import numpy as np

from hpc_cep.case.case import Case
from hpc_cep.case.commitment import is_sized_by_plan, unit_size, usable_unit_size
from hpc_cep.case.cost_checks import cost_doubts
from hpc_cep.case.delays import DELAYED, is_delayed
from hpc_cep.case.faults import Doubts, where
from hpc_cep.case.histories import revealing_data
from hpc_cep.case.policies import can_strand_energy, deducted_losses
from hpc_cep.case.reliability_targets import target_doubts
from hpc_cep.case.schema import EXPANDABLE
from hpc_cep.case.usable import usable
from hpc_cep.case.years import is_dated, service, years

WARNING = "Warning: "
# From this many times the demand on, a solver's tolerance on an integer is worth real power.
_HUGE = 1e4
_MOST_REVEALED = 5


def cautions(case: Case) -> Iterator[str]:
    """Yield a warning for each kind of doubtful input, naming one row and counting the others."""
    rules = _doubtful_links, _unbuildable_candidates, _huge_units, _doubtful_shares
    for rule in (*rules, _unbounded_limits, _idle_branches, cost_doubts, target_doubts):
        for table, column, doubtful, cause in rule(case):
            if count := int(doubtful.sum()):
                others = f" So it is for {count - 1} more." * (count > 1)
                yield f"{WARNING}{next(where(case, table, column, doubtful, cause))}.{others}"
    revealed = list(revealing_data(case))
    yield from (f"{WARNING}{message}." for message in revealed[:_MOST_REVEALED])
    if (count := len(revealed) - _MOST_REVEALED) > 0:
        yield f"{WARNING}Data would reveal {count} more branches before their known_year."


def format_note(note: str) -> str:
    """Return a case's note as the user sees it: prefixed with "Note: ", unless it is a warning."""
    return note if note.startswith(WARNING) else f"Note: {note}"


def _doubtful_links(case: Case) -> Doubts:
    """Flag lossy links that may run backwards, self-loops, and delays of a period or longer."""
    least, most = case.extremes("links", "efficiency")
    lossy = (least < 1) & (most > 0) & (case.extremes("links", "min_flow")[0] < 0)
    cause = (
        "run backwards, this lossy link makes energy in place of losing it; give a lossy two-way "
        "link as two one-way links"
    )
    yield "links", "min_flow", lossy, cause
    loops = case.column("links", "from_bus") == case.column("links", "to_bus")
    yield "links", "to_bus", loops & ~is_delayed(case, "links"), "both ends are the same bus"
    shortest = min(period.stop - period.start for period in case.periods())
    cause = (
        "the delay is as long as a period or longer, so it wraps around if it is cyclic, and "
        "otherwise nothing arrives"
    )
    for table in DELAYED:
        yield table, "delay_steps", case.extremes(table, "delay_steps")[1] >= shortest, cause


def _doubtful_shares(case: Case) -> Doubts:
    """Flag shares of generation that losses help to meet, and shares that bear others' losses."""
    kind, policies = case.column("policies", "kind"), case.rows("policies")
    shares = np.isin(kind, ["renewable_share", "load_share"])
    lossy = np.array(
        [s and bool(deducted_losses(case, p)) for s, p in zip(shares, policies, strict=True)], bool
    )
    cause = (
        "renewable energy that is lost in storage or links counts towards this share of "
        "generation, so wasting it can pay; a load_share deducts such losses"
    )
    yield "policies", "kind", lossy & (kind == "renewable_share"), cause
    is_partial = case.is_given("policies", "zone") | case.is_given("policies", "loads")
    is_partial &= (kind == "load_share") & ~case.is_given("policies", "losses")
    cause = (
        "this share is of part of the load, yet it deducts the losses of all storage and links "
        "that its energy can reach; choose them in this column"
    )
    yield "policies", "losses", lossy & is_partial, cause
    stranded = [p.kind == "load_share" and can_strand_energy(case, p) for p in policies]
    cause = (
        "energy that is left in storage or a delayed link as a period ends is no loss, and counts "
        "towards this share though no load gets it; make those assets cyclic"
    )
    yield "policies", "kind", np.array(stranded, bool), cause


def _unbounded_limits(case: Case) -> Doubts:
    has_bound = case.is_given("limits", "at_least") | case.is_given("limits", "at_most")
    yield "limits", "name", ~has_bound, "it has neither at_least nor at_most, so it limits nothing"


def _idle_branches(case: Case) -> Doubts:
    """Flag the years in which scenarios are told apart that can have no effect."""
    known, is_root = case.column("scenarios", "known_year"), np.arange(case.count("scenarios")) == 0
    cause = "the first scenario has no parent to be told apart from, so this is ignored"
    yield "scenarios", "known_year", is_root & ~np.isnan(known), cause
    cause = "it is after the last modelled year, so no decision can depend on this branch"
    yield "scenarios", "known_year", ~is_root & (known > case.derived(years).number[-1]), cause


def _unbuildable_candidates(case: Case) -> Doubts:
    if not is_dated(case):
        return
    cause = "no modelled year lies within the dates of this candidate, so it can never be built"
    for table, own in EXPANDABLE.items():
        candidate = case.column(table, own.column("max_new")) > 0
        if table == "storage":
            candidate |= case.column(table, "max_new_mwh") > 0
        yield table, "earliest_year", candidate & ~service(case, own.kind).any(axis=(1, 2)), cause
    yield "circuits", "earliest_year", np.asarray(~service(case, "circuit").any(axis=(1, 2))), cause


def _huge_units(case: Case) -> Doubts:
    """Flag huge sizes that multiply an integer variable and that bound propagation cannot cut."""
    demand = abs(np.array(case.extremes("loads", "demand_mw"))).max(axis=0).sum()
    huge = _HUGE * max(demand, 10.0)
    cause = (
        "this size multiplies an integer variable, and nothing in the case bounds what could be "
        "used of it. The gap may stay open; give a size nearer to what is needed"
    )
    if case.settings.commitment != "relaxed":
        size = np.where(is_sized_by_plan(case), np.inf, usable_unit_size(case))
        switched = case.column("generators", "committable")
        too_large = np.minimum(size, unit_size(case)) > huge
        yield "generators", "committable", switched & too_large, cause
    for table, own in EXPANDABLE.items():
        if own.unit == "MW" and (large := case.column(table, "unit_mw") > huge).any():
            known = case.derived(usable)
            most = known.injected_mw if table == "lines" else known.mw.get(table, np.inf)
            yield table, "unit_mw", large & (most > huge), cause
