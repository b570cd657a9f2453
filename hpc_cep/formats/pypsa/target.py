"""The draft that a PyPSA network is read into, and what its components have in common."""

import re
from math import floor, inf, isnan, nan
from typing import Any

import numpy as np

from hpc_cep.case.draft import Draft
from hpc_cep.case.formula import Cell, Formula
from hpc_cep.formats.pypsa.network import Network, Row

BASE_MVA = 100.0


class Target:
    def __init__(self, network: Network, draft: Draft) -> None:
        self.network, self.draft = network, draft
        self._profiles: dict[tuple[tuple[int, ...], bytes], str] = {}
        self.lines_as_links: dict[str, str] = {}
        """For each branch that is read as a link, the link's name."""
        self._below_zero: list[str] = []
        draft.settings |= {"base_mva": BASE_MVA, "constant_cost": 0.0}

    def series(self, row: Row, **attributes: tuple[str, float]) -> dict[str, Cell]:
        """Our columns, each from an attribute with PyPSA's default."""
        return {
            column: self.cell(row.values(attribute, default), f"{row.name}_{attribute}")
            for column, (attribute, default) in attributes.items()
        }

    def while_serving(self, row: Row, **attributes: tuple[str, float]) -> dict[str, Cell]:
        """As `series`, for what would otherwise bind an asset that is not there."""
        there = self.network.serves_in_steps(row)
        return {
            column: self.cell(np.where(there, row.values(name, none), none), f"{row.name}_{name}")
            for column, (name, none) in attributes.items()
        }

    def cell(self, values: Any, label: str) -> Cell:
        """A number if `values` do not vary; otherwise a profile, shared with its equals."""
        values = np.asarray(values, dtype=float)
        for first in (np.s_[:1], np.s_[:, :1]) if values.size > 1 else ():
            if np.array_equal(values, np.broadcast_to(values[first], values.shape), equal_nan=True):
                values = values[first]
        if values.size == 1:
            return float(values[0, 0])
        key = values.shape, values.tobytes()
        if key not in self._profiles:
            name = "p_" + re.sub(r"\W", "_", label)
            while name in self.draft.profiles:
                name += "_"
            self.draft.profiles[name], self._profiles[key] = values.copy(), name
        return Formula.of(self._profiles[key])

    def capacity(
        self, row: Row, nominal: str, column: str = "capacity_mw", existing: float | None = None
    ) -> dict[str, float]:
        """Existing capacity and the expansion columns.

        PyPSA chooses total capacity, and its objective counts the change from `nominal`. Its
        whole units count from zero, so an odd remainder of `nominal` becomes a constant.
        """
        existing = row.fixed(nominal, 0.0) if existing is None else existing
        if not row.fixed(f"{nominal}_extendable", False):
            return {column: existing} | self._dates(row, extendable=False)
        unit, cost = row.fixed(f"{nominal}_mod", 0.0), self.capital_cost(row)
        least, most = (
            row.values(f"{nominal}_min", 0.0).max(),
            row.values(f"{nominal}_max", inf).min(),
        )
        if not isnan(chosen := row.fixed(f"{nominal}_set", nan)):
            least, most = max(least, chosen), min(most, chosen)
        if least < 0 <= most:  # PyPSA's limits on dispatch keep the capacity from going below zero
            self._below_zero.append(f"{row.origin}, column {nominal}_min")
            least = 0.0
        kept = floor(existing / unit + 1e-9) * unit if unit > 0 else existing
        self.draft.settings["constant_cost"] -= cost * (existing - kept) * self.network.paid(row)
        suffix = column.rpartition("_")[2]
        return {
            column: kept,
            f"min_new_{suffix}": least - kept,
            f"max_new_{suffix}": most - kept,
            f"unit_{suffix}": unit,
            "capital_cost": cost,
        } | self._dates(row, extendable=True)

    def note_negative_minima(self) -> None:
        if places := self._below_zero:
            others = f" So are {len(places) - 1} more." * (len(places) > 1)
            self.draft.notes.append(f"{places[0]}: a least capacity below 0 is read as 0.{others}")

    def capital_cost(self, row: Row, upkeep: bool = True) -> float:
        """Its expectation, with an overnight cost as an annuity over the time that is modelled."""
        cost = row.values("capital_cost", 0.0)
        if not isnan(overnight := row.fixed("overnight_cost", nan)):
            rate, years = row.fixed("discount_rate", nan), row.fixed("lifetime", inf)
            if isnan(rate) or years <= 0:
                raise row.fault("overnight_cost", "it needs a discount_rate and a lifetime")
            annuity = rate / (1 - (1 + rate) ** -years) if rate else 1 / years
            cost = 0 * cost + overnight * annuity * self._hours(row) / 8760
        cost = (cost + upkeep * row.values("fom_cost", 0.0)).ravel()
        return float(
            cost[0] if (cost == cost[0]).all() else cost @ list(self.network.scenarios.values())
        )

    def _hours(self, row: Row) -> float:
        """That the snapshots of one investment period stand for."""
        hours, periods = self.network.weighting("objective"), self.network.periods
        each = hours.sum(keepdims=True) if periods is None else np.bincount(periods.of_step, hours)
        if not np.allclose(each, each[0]):
            raise row.fault("overnight_cost", "it needs investment periods of equal duration")
        return float(each[0])

    def _dates(self, row: Row, extendable: bool) -> dict[str, float]:
        """What is there and what is added serve together, in the periods in which it is active."""
        if self.network.periods is None:
            return {}
        number, serves = self.network.periods.number, self.network.serves(row)
        first = int(number[serves][0])
        gone = float(min(number[~serves & (number > first)], default=inf))
        dates = {} if serves[0] else {"first_year": float(first)}
        dates |= {"retire_year": gone} if gone < inf else {}
        entry = {"earliest_year": first, "latest_year": first, "lifetime_years": gone - first}
        return dates | entry if extendable else dates
