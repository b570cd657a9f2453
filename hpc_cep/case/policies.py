"""CO2 caps, shares and hourly matching, stated as limits on sums."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from hpc_cep.arrays import Flags, Ints
from hpc_cep.case import formula
from hpc_cep.case.case import Case
from hpc_cep.case.delays import is_delayed
from hpc_cep.case.formula import Cell
from hpc_cep.case.graphs import adjacency
from hpc_cep.case.limit import MISSED, UNMATCHED, Limit, Term, is_given, values_of
from hpc_cep.case.quantities import QUANTITIES
from hpc_cep.case.selection import both, in_zone, selected

EMISSIONS = "emissions"
"""The activity that sums all emissions. Every cap on just that shares it."""
SHARES = "renewable_share", "load_share", "hourly_matching"


def policy_limits(case: Case) -> Iterator[Limit]:
    """Yield the limits that the CO2 caps, the shares and hourly matching amount to."""
    for row, policy in enumerate(case.rows("policies")):
        is_soft = is_given(policy.penalty)
        yearly = Limit(
            "policies", row, policy.name, f"shortfall {policy.name}", [], "year", 0.0,
            in_expectation=policy.scope == "expectation", is_policy=True, slack=MISSED * is_soft,
            penalty=policy.penalty if is_soft else 0.0,
        )  # fmt: skip
        zone = in_zone(policy.zone)
        if policy.kind == "co2_cap":
            activity = f"{EMISSIONS} {policy.name}" if zone or is_soft else EMISSIONS
            terms = _terms(case, "emissions", 1.0, zone)
            yield replace(yearly, activity=activity, terms=terms, bound=policy.value)
        elif policy.kind == "renewable_share":
            terms = _terms(case, "generation", policy.value, zone)
            yield replace(yearly, terms=terms + _terms(case, "generation", -1.0, eligible(policy)))
        elif policy.kind == "load_share":
            terms = _terms(case, "generation", -1.0, eligible(policy))
            terms += served(case, policy, policy.value) + deducted_losses(case, policy)
            yield replace(yearly, terms=terms)
        elif policy.kind == "hourly_matching":
            yield from _hourly_matching(case, policy, yearly)


def eligible(policy: Any) -> str:
    """Return the conditions that choose the resources which count towards a share."""
    if policy.eligible and policy.kind != "renewable_share":
        return str(policy.eligible)
    return both(policy.eligible or "renewable=true", in_zone(policy.zone))


def eligible_tables(policy: Any) -> tuple[str, ...]:
    """Return the tables from which a share's resources come."""
    return ("generators", "storage", *["stores"] * (policy.kind == "hourly_matching"))


def served(case: Case, policy: Any, factor: Cell) -> list[Term]:
    """Return `factor` times the served demand of the loads to which a share applies."""
    return _terms(case, "served", factor, both(policy.loads, in_zone(policy.zone)))


def deducted_losses(case: Case, policy: Any) -> list[Term]:
    """Return the losses that a share of load takes off its eligible generation."""
    terms = [replace(t, rows=t.rows[is_lossy(case, t.table)[t.rows]]) for t in _sinks(case, policy)]
    return [term for term in terms if len(term.rows)]


def can_strand_energy(case: Case, policy: Any) -> bool:
    """Return whether a share's energy can be left in storage, or on its way, as a period ends."""
    stranding = {table: ~case.column(table, "cyclic") for table in ("storage", "stores")}
    stranding["storage"] &= case.extremes("storage", "max_charge")[1] > 0
    stranding["links"] = is_delayed(case, "links") & ~case.column("links", "cyclic_delay")
    return any(stranding[term.table][term.rows].any() for term in _sinks(case, policy))


def _sinks(case: Case, policy: Any) -> list[Term]:
    """Return the losses of the assets that a policy chooses, or else of all its energy reaches."""
    terms = _terms(case, "losses", 1.0, policy.losses)
    if not policy.losses:
        sources = _terms(case, "generation", 1.0, eligible(policy))
        reached = _reached(case, [case.buses_of(t.table)[t.rows] for t in sources])
        terms = [replace(t, rows=t.rows[reached[case.buses_of(t.table)[t.rows]]]) for t in terms]
    return terms


def is_lossy(case: Case, table: str) -> Flags:
    """Flag the storage, stores or links that lose energy in some step."""
    if table == "links":
        further = case.extremes("link_outputs", "efficiency")[0]
        owner = case.positions("link_outputs", "link")
        kept = case.extremes(table, "efficiency")[0] + np.bincount(
            owner, further, case.count(table)
        )
        return kept < 1
    lossy = case.is_given(table, "standing_loss")
    for way in ("charge", "discharge") if table == "storage" else ():
        lossy |= case.is_given(table, f"{way}_efficiency") & (
            case.extremes(table, "max_charge")[1] > 0
        )
    return lossy


def _hourly_matching(case: Case, policy: Any, yearly: Limit) -> Iterator[Limit]:
    """Yield served ≤ generation + discharge − charge + unmatched in each step, and a yearly limit.

    That is Σ unmatched ≤ (1 − share) · Σ served. With a share of 1, the steps' rows say it all.
    """
    chosen = eligible(policy)
    terms = [t for t in _terms(case, "generation", -1.0, chosen) if t.table == "generators"]
    terms += [t for t in _terms(case, "output", -1.0, chosen) if t.table == "stores"]
    terms += _terms(case, "discharge", -1.0, chosen) + _terms(case, "charge", 1.0, chosen)
    hourly = replace(
        yearly, terms=terms + served(case, policy, 1.0), per="step", in_expectation=False,
        slack=UNMATCHED * bool(yearly.slack),
    )  # fmt: skip
    if (values_of(case, policy.value) == 1).all():
        yield hourly
        return
    yield replace(hourly, name=f"{policy.name} (hourly)", slack=UNMATCHED, penalty=0.0)
    unmatched = Term("unmatched", "policies", np.array([yearly.row]), 1.0)
    yield replace(yearly, terms=[unmatched, *served(case, policy, formula.add(policy.value, -1.0))])


def _terms(case: Case, quantity: str, factor: Cell, where: str) -> list[Term]:
    """Return `factor` times a quantity of all the assets that have it and meet the conditions."""
    chosen = {table: selected(case, table, "*", where) for table in QUANTITIES[quantity].tables}
    return [Term(quantity, table, rows, factor) for table, rows in chosen.items() if len(rows)]


def _reached(case: Case, sources: list[Ints]) -> Flags:
    """Flag the buses to which power can flow from any of these buses."""
    count, links = case.count("buses"), case.end_buses("links")
    outlets = np.c_[links[case.positions("link_outputs", "link"), 0], case.buses_of("link_outputs")]
    backward = case.extremes("links", "min_flow")[0] < 0
    drawing = case.extremes("link_outputs", "efficiency")[0] < 0
    branches = np.r_[case.end_buses("lines"), case.end_buses("circuits")]
    reverse = np.r_[branches, links[backward], outlets[drawing]][:, ::-1]
    starts = [np.c_[np.full(len(buses), count), buses] for buses in sources]
    graph = adjacency(np.concatenate([branches, links, outlets, reverse, *starts]), count + 1)
    order = csgraph.breadth_first_order(graph, count, return_predecessors=False)
    return np.isin(np.arange(count), order)
