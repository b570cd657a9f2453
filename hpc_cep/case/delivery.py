"""How much credited capacity can be delivered to demand at the peak, for a reserve margin.

Storage counts only as far as its energy lasts through the peak step. Capacity behind links or
radial lines counts only as far as they can carry it. That is a maximum flow problem. It is stated
here as a linear program in the *deliveries* x ≥ 0, whose right-hand sides are linear in the plan.
Where nothing of the kind can bind, there are no deliveries, and the credit is a plain sum.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csgraph, csr_array

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.adequacy import Peak, peaks
from hpc_cep.case.case import Case
from hpc_cep.case.years import ever_absent


@dataclass
class LinearSum:
    """`constant + Σ factor · size + Σ factor · delivery`.

    A size is named by a table and a row. That of a circuit is 1 if it is built, and that of
    `storage_energy` is in MWh.
    """

    constant: float = 0.0
    sizes: dict[tuple[str, int], float] = field(default_factory=lambda: defaultdict(float))
    deliveries: dict[int, float] = field(default_factory=lambda: defaultdict(float))


@dataclass
class Delivery:
    """One year's `credit` is maximised over deliveries from 0 to `most_mw`, with all `rows` ≥ 0."""

    credit: LinearSum = field(default_factory=LinearSum)
    rows: list[LinearSum] = field(default_factory=list)
    most_mw: list[float] = field(default_factory=list)

    def add(self, most_mw: float) -> int:
        """Add a delivery, and return its number."""
        self.most_mw.append(most_mw)
        return len(self.most_mw) - 1

    def limit(self, delivery: int, table: str, row: int, factor: float, more: float = 0.0) -> None:
        """delivery ≤ factor · size + more"""
        self.rows.append(LinearSum(more, {(table, row): factor}, {delivery: -1.0}))


def deliveries(case: Case) -> list[Delivery]:
    """By year. Without a reserve margin, there are none."""
    is_margin = case.column("policies", "kind") == "reserve_margin"
    if not is_margin.any():
        return []
    # A margin is for the whole system, so a bus may take up much more of it than its own share.
    absorbed = 1 + case.extremes("policies", "value")[1][is_margin].max(initial=1.0)
    return [_delivery(case, peak, absorbed) for peak in case.derived(peaks)]


def _delivery(case: Case, peak: Peak, absorbed: float) -> Delivery:
    own, zone = Delivery(), _zones(case, peak, absorbed)
    surplus = [LinearSum() for _ in range(zone.max() + 1)]
    ample = 10 * absorbed * max(peak.bus_mw.sum(), 1.0)
    for table, credit in peak.credits.items():
        for row in np.flatnonzero(credit).tolist():
            surplus[zone[case.buses_of(table)[row]]].sizes[table, row] = credit[row]
    _limit_storage(case, peak, own, [surplus[at] for at in zone[case.buses_of("storage")]], ample)
    if len(surplus) == 1:
        own.credit = surplus[0]
        return own
    for table in ("lines", "circuits", "links"):
        starts, stops = (zone[case.positions(table, end)] for end in ("from_bus", "to_bus"))
        shares, kept = _carried(case, peak, table)
        for way, row in np.argwhere((starts != stops) & (shares > 0)).tolist():
            sent, (start, stop) = own.add(ample), (starts[row], stops[row])[:: -1 if way else 1]
            surplus[start].deliveries[sent], surplus[stop].deliveries[sent] = -1.0, kept[row]
            own.limit(sent, table, row, min(shares[way, row], ample))
    for at, demand in enumerate(np.bincount(zone, peak.bus_mw).tolist()):
        if demand > 0:
            taken = own.add(absorbed * demand)
            surplus[at].deliveries[taken], own.credit.deliveries[taken] = -1.0, 1.0
    own.rows += [row for row in surplus if row.deliveries]
    return own


def _limit_storage(
    case: Case, peak: Peak, own: Delivery, surplus: list[LinearSum], ample: float
) -> None:
    """Limit each unit's credit in its zone's `surplus` to what its energy and inflow sustain.

    A capacity_credit that is given for a fixed duration already allows for that.
    """
    table, credit = "storage", peak.credits["storage"]
    efficiency, duration = (
        peak.value(case, table, "discharge_efficiency"),
        case.column(table, "duration_hours"),
    )
    hours = case.column("steps", "hours")[peak.step] or 1.0
    per_mwh = efficiency * peak.value(case, table, "max_level") / hours
    inflow = efficiency * peak.value(case, table, "inflow_mw").clip(min=0)
    apart = case.column(table, "energy_mwh") + case.column(table, "max_new_mwh") + inflow > 0
    given = ~np.isnan(case.column(table, "capacity_credit")) & (duration > 0)
    for row in np.flatnonzero(~given & (per_mwh * duration < credit)).tolist():
        surplus[row].sizes[table, row] = 0.0 if apart[row] else per_mwh[row] * duration[row]
        if apart[row]:
            surplus[row].deliveries[sustained := own.add(ample)] = 1.0
            own.limit(sustained, table, row, credit[row])
            own.limit(sustained, "storage_energy", row, per_mwh[row], inflow[row])


def _carried(case: Case, peak: Peak, table: str) -> tuple[Floats, Floats]:
    """The MW that a unit of each row's size carries each way, and the share that arrives."""
    if table == "links":
        shares = np.array(
            [peak.value(case, table, "max_flow"), -peak.value(case, table, "min_flow")]
        )
        return shares, peak.value(case, table, "efficiency").clip(0, 1)
    share = peak.value(case, table, "max_loading")
    if table == "circuits":
        rating = case.column(table, "rating_mw")
        share = rating * np.where(np.isinf(rating), 1.0, share)
    return np.array([share, share]), np.ones(len(share))


def _zones(case: Case, peak: Peak, absorbed: float) -> Ints:
    """Label the groups of buses within which no rating is counted.

    Those are joined by unrated lines, by a mesh of existing lines, or by radial lines that can
    carry all that lies behind them.
    """
    ends = np.c_[case.positions("lines", "from_bus"), case.positions("lines", "to_bus")]
    rating = case.column("lines", "rating_mw")
    sure_mw = (rating + case.column("lines", "min_new_mw").clip(max=0)) * np.where(
        np.isinf(rating), 1.0, peak.value(case, "lines", "max_loading")
    )
    sure = (sure_mw > 0) & ~case.derived(ever_absent)
    neighbours: list[dict[int, float]] = [defaultdict(float) for _ in range(case.count("buses"))]
    for (start, stop), mw in zip(ends[sure].tolist(), sure_mw[sure].tolist(), strict=True):
        neighbours[start][stop] += mw
        neighbours[stop][start] += mw
    behind = _most_exchanged(case, peak, absorbed, ends[~sure])
    joined = ends[np.isinf(rating)].tolist()
    leaves = [bus for bus, own in enumerate(neighbours) if len(own) == 1]
    for leaf in leaves:
        for other, mw in list(neighbours[leaf].items()):
            joined += [[leaf, other]] * bool(mw >= behind[leaf])
            behind[other] += behind[leaf] if mw >= behind[leaf] else np.inf
            del neighbours[leaf][other], neighbours[other][leaf]
            leaves += [other] * (len(neighbours[other]) == 1)
    joined += [[bus, other] for bus, own in enumerate(neighbours) for other in own]
    pairs, count = np.array(joined, int).reshape(-1, 2), len(neighbours)
    graph = csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _most_exchanged(case: Case, peak: Peak, absorbed: float, other_lines: Ints) -> Floats:
    """By bus, the most that it could send or take. Further connections leave that open."""
    most = absorbed * peak.bus_mw
    for table, credit in peak.credits.items():
        size = case.column(table, "capacity_mw") + case.column(table, "max_new_mw").clip(min=0)
        np.add.at(most, case.buses_of(table), credit * np.where(credit > 0, size, 0.0))
    most[other_lines] = np.inf
    for table in ("circuits", "links"):
        most[case.positions(table, "from_bus")] = most[case.positions(table, "to_bus")] = np.inf
    return most
