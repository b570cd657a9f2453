"""The draft that a PyPSA network is read into, and what its components have in common."""

import re
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from math import floor, inf, isnan, nan
from typing import Any

import numpy as np

from hpc_cep.arrays import Flags, Floats
from hpc_cep.case.cautions import WARNING
from hpc_cep.case.draft import Draft
from hpc_cep.case.formula import Cell, Formula
from hpc_cep.formats.pypsa.network import NO_LIMIT, PypsaNetwork, Row

BASE_MVA = 100.0
COSTS = {
    "marginal_cost": ("marginal_cost", 0.0),
    "quadratic_cost": ("marginal_cost_quadratic", 0.0),
}
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Size:
    """An asset's columns of capacity and expansion, and the `existing` capacity that they give.

    `ratio` is PyPSA's capacity in each scenario divided by `existing`, and scales the asset's
    per-unit limits. An `unlimited` asset has an infinite capacity in PyPSA, and is read as a
    candidate that costs nothing.
    """

    columns: dict[str, float]
    existing: float
    ratio: Floats = field(default_factory=lambda: np.ones((1, 1)))
    unlimited: bool = False


class Target:
    """The draft that a network is read into, with the conversions that all components share."""

    def __init__(self, network: PypsaNetwork, draft: Draft) -> None:
        """Look up the buses' carriers, and set the draft's base power and a constant cost of 0."""
        self.network, self.draft = network, draft
        self._profiles: dict[tuple[tuple[int, ...], int], list[str]] = {}
        """The names of the profiles, by shape and checksum."""
        self.renamed: dict[tuple[str, str], tuple[str, str]] = {}
        """By component and name, the table and name of what is not read as its own kind."""
        self._remarks: dict[str, dict[str, None]] = {}
        self._bus_carrier = {row.name: row.fixed("carrier", "AC") for row in network.rows("buses")}
        draft.settings |= {"base_mva": BASE_MVA, "constant_cost": 0.0}

    @cached_property
    def peak_mw(self) -> float:
        """Return the highest total load of any step and scenario."""
        loads = (row.values("p_set", 0.0) for row in self.network.all_rows("loads"))
        return float(abs(np.nan_to_num(sum(loads, np.zeros((1, 1))), posinf=0, neginf=0)).max())

    @cached_property
    def no_limit_mw(self) -> float:
        """Return a power of ten far above the demand, to stand for no limit in some steps only."""
        loads = (abs(row.values("p_set", 0.0)).max() for row in self.network.rows("loads"))
        return float(10 ** np.ceil(np.log10(np.clip(sum(loads), 10.0, 1e9)) + 3))

    def remark(self, row: Row, attribute: str, text: str) -> None:
        """Note how a cell is read. All cells with the same `text` share one note."""
        self._remarks.setdefault(text, {})[f"{row.origin}, column {attribute}"] = None

    def warn_of_infinite_limit(self, row: Row, attribute: str) -> None:
        self.remark(row, attribute, f"{WARNING}an infinite limit is read as {self.no_limit_mw:g}")

    def remarks(self) -> list[str]:
        """Return one note for each distinct remark, naming its first cell and counting others."""
        notes = []
        for text, (first, *others) in self._remarks.items():
            more = f" So it is for {len(others)} more." * bool(others)
            prefix = WARNING * text.startswith(WARNING)
            notes.append(f"{prefix}{first}: {text.removeprefix(WARNING)}.{more}")
        return notes

    def carrier(self, row: Row) -> str:
        """Return a component's carrier. A line, link or store without one has that of its bus."""
        inherited = self._bus_carrier.get(self.bus(row), "")
        inherits = row.kind in ("lines", "links", "stores")
        return str(row.fixed("carrier", "") or inherited * inherits)

    @staticmethod
    def bus(row: Row) -> str:
        """Return the name of a component's bus, or of a branch's `bus0`."""
        return str(row.fixed("bus" if "bus0" not in row.component.static else "bus0", ""))

    def series(
        self, row: Row, gap: float = 0.0, /, **attributes: tuple[str, float]
    ) -> dict[str, Cell]:
        """Return a cell for each `column=(PyPSA attribute, default)`. A NaN counts as `gap`."""
        return {
            column: self.cell(row.values(attribute, default, gap), f"{row.name}_{attribute}")
            for column, (attribute, default) in attributes.items()
        }

    def share(self, row: Row, size: Size, attribute: str, default: float) -> Floats:
        """Return a per-unit limit such as `p_max_pu`, as a share of the capacity in `size`.

        As in PyPSA, a NaN in its series means no limit if the capacity is fixed, and a share of 0
        if the asset is extendable or committable.
        """
        way = -1.0 if "_min_" in attribute else 1.0
        is_variable = "capital_cost" in size.columns and not size.unlimited
        switched = row.is_committable()
        shares = row.values(attribute, default, 0.0 if is_variable or switched else NO_LIMIT)
        if size.unlimited:
            if (way * shares < 0).any():
                cause = "with an infinite capacity, this would force infinite power"
                raise row.fault(attribute, cause)
            return np.asarray(np.nan_to_num(shares, nan=way))
        if shares.shape[1] > 1 and (size.ratio == 1).all() and np.isfinite(shares).all():
            return np.asarray(shares)  # and no copy of a long series
        shares = shares * np.where(shares == 0, 1.0, size.ratio)
        endless = np.isnan(shares) | (np.isinf(shares) & (way * shares > 0) & (not is_variable))
        if np.isinf(shares[endless]).any():
            self.warn_of_infinite_limit(row, attribute)
        return np.where(endless, way * self.no_limit_mw / (size.existing or 1.0), shares)

    def shares(self, row: Row, size: Size, **attributes: tuple[str, float]) -> dict[str, Cell]:
        """Return a cell for each `column=(per-unit limit, default)`, as a share of the `size`."""
        return {
            column: self.cell(self.share(row, size, *own), f"{row.name}_{own[0]}")
            for column, own in attributes.items()
        }

    def while_serving(self, row: Row, **attributes: tuple[str, float]) -> dict[str, Cell]:
        """Return a cell for each `column=(PyPSA attribute, default)`.

        It has the attribute's values in the steps in which the asset serves, and else the default.
        """
        there = self.network.serves_in_steps(row)
        return {
            column: self.cell(unless(~there, none, row.values(name, none)), f"{row.name}_{name}")
            for column, (name, none) in attributes.items()
        }

    def cell(self, values: Any, label: str) -> Cell:
        """Return a number if `values` are constant, or else a formula of a new or equal profile."""
        values = np.asarray(values, dtype=float)
        for axis in (0, 1):
            values = values.take([0], axis) if _is_constant_along(values, axis) else values
        if values.size == 1:
            return float(values[0, 0])
        values = np.require(values, requirements=["C_CONTIGUOUS", "OWNDATA"])
        alike = self._profiles.setdefault((values.shape, zlib.crc32(values.data)), [])
        for name in alike:
            if np.array_equal(values.view(np.int64), self.draft.profiles[name].view(np.int64)):
                return Formula.of(name)
        name = "p_" + re.sub(r"\W", "_", label)
        while name in self.draft.profiles:
            name += "_"
        self.draft.profiles[name] = values
        alike.append(name)
        return Formula.of(name)

    def size(
        self, row: Row, nominal: str, column: str = "capacity_mw", given: float | None = None
    ) -> Size:
        """Return a component's capacity and expansion, from a `nominal` such as `p_nom`.

        `column` is our name for the capacity. A standard type's rating, if `given`, replaces it.
        """
        nominals = row.values(nominal, 0.0) if given is None else np.array([[given]])
        if nominals.shape[1] > 1:
            nominals = np.array([[row.fixed(nominal, 0.0)]])
        if row.fixed(f"{nominal}_extendable", False):
            return self._extendable_size(row, nominal, column, nominals)
        if (nominals < -_ROUNDING).any():
            raise row.fault(nominal, f"{nominals.min():g} must be at least 0")
        if np.isinf(nominals).all():
            note = (
                "an infinite capacity is read as a candidate with no cost or limit, so the amount "
                "that a plan builds of it means nothing"
            )
            self.remark(row, nominal, note)
            ample, more = self.no_limit_mw / 100, f"max_new_{column.rpartition('_')[2]}"
            columns = {column: ample, more: inf, "capital_cost": 0.0}
            return Size(columns | self.dates(row, extendable=True), ample, unlimited=True)
        size = max(float(nominals[np.isfinite(nominals)].max()), 0.0)
        if not size and (np.isinf(nominals).any() or self._matters_without_capacity(row)):
            size = 1.0
        ratio = nominals.clip(min=0) / size if size else np.ones((1, 1))
        return Size({column: size} | self.dates(row, extendable=False), size, ratio)

    def _matters_without_capacity(self, row: Row) -> bool:
        """Return whether an asset of zero capacity can still affect the result.

        It can if it is committable, or if a per-unit limit has a NaN, which lifts that limit.
        """
        limits = (name for name in row.component.series if name.endswith("_pu"))
        return any(map(row.has_gaps, limits)) or row.is_committable()

    def _extendable_size(self, row: Row, nominal: str, column: str, nominals: Floats) -> Size:
        """Return an extendable asset's existing capacity and expansion; adjust the constant cost.

        PyPSA chooses total capacity, and its objective counts the change from `nominal`. Its
        modules count from zero, so an odd remainder of `nominal` becomes a constant. So does
        whatever a scenario has beyond the least of them.
        """
        if not np.isfinite(nominals).all():
            raise row.fault(nominal, "it must be finite where the capacity is extendable")
        unit, costs = row.fixed(f"{nominal}_mod", 0.0), self.capital_costs(row)
        least = row.values(f"{nominal}_min", 0.0).max()
        most = row.values(f"{nominal}_max", inf).min()
        if least > most + _ROUNDING:
            raise row.fault(f"{nominal}_min", f"{least:g} exceeds {nominal}_max, which is {most:g}")
        if not isnan(chosen := row.fixed(f"{nominal}_set", nan)):
            if not least - _ROUNDING <= chosen <= most + _ROUNDING:
                raise row.fault(f"{nominal}_set", f"it lies outside {nominal}_min to {nominal}_max")
            least = most = chosen
        if most < -_ROUNDING:
            raise row.fault(f"{nominal}_max", "it is below 0; write inf for no limit")
        if least < 0:  # PyPSA's limits on dispatch keep the capacity from going below zero
            self.remark(row, f"{nominal}_min", "a least capacity below 0 is read as 0")
        least, kept = max(least, 0.0), max(float(nominals.min()), 0.0)
        most = max(most, least)
        if 0 < unit < inf:
            kept = floor(kept / unit + 1e-9) * unit
        elif least == most == kept and row.fixed("committable", False):
            kept = 0.0  # it still has the ramp rows of an extendable unit
        constant = self.expected(costs * (nominals - kept)) * self.network.paid(row)
        self.draft.settings["constant_cost"] -= constant if np.isfinite(constant) else 0.0
        suffix = column.rpartition("_")[2]
        columns = {
            column: kept,
            f"min_new_{suffix}": least - kept,
            f"max_new_{suffix}": most - kept,
            f"unit_{suffix}": unit,
            "capital_cost": self.expected(costs),
        }
        return Size(columns | self.dates(row, extendable=True), kept)

    def capital_costs(self, row: Row, upkeep: bool = True) -> Floats:
        """Return the capital cost by scenario, with overnight cost as an annuity, plus upkeep."""
        cost, overnight = row.values("capital_cost", 0.0), row.values("overnight_cost", nan)
        if not np.isnan(overnight).all():
            rate, years = row.values("discount_rate", nan), row.values("lifetime", inf)
            if np.isnan(rate).any() or (years <= 0).any() or (rate <= -1).any():
                raise row.fault("overnight_cost", "it needs a discount_rate and a lifetime")
            with np.errstate(all="ignore"):
                annuity = np.where(rate == 0, 1 / years, rate / (1 - (1 + rate) ** -years))
            annualised = overnight * annuity * self._period_hours(row) / 8760
            cost = np.where(np.isnan(overnight), cost, annualised)
        if cost.shape[1] > 1:
            raise row.fault("capital_cost", "it cannot differ by step")
        return np.asarray(cost + upkeep * row.values("fom_cost", 0.0))

    def expected(self, by_scenario: Floats) -> float:
        """Return the probability-weighted mean of values by scenario."""
        values = by_scenario.ravel()
        same = (values == values[0]).all()
        return float(values[0] if same else values @ list(self.network.scenarios.values()))

    def _period_hours(self, row: Row) -> float:
        """Return the hours that an investment period's snapshots stand for, the same in all."""
        hours, periods = self.network.weighting("objective"), self.network.periods
        each = hours.sum(keepdims=True) if periods is None else np.bincount(periods.of_step, hours)
        if not np.allclose(each, each[0]):
            raise row.fault("overnight_cost", "it needs investment periods of equal duration")
        return float(each[0])

    def dates(self, row: Row, extendable: bool) -> dict[str, float]:
        """Return the year columns that make an asset serve in the same periods as it does in PyPSA.

        They date its existing capacity and, if it is `extendable`, what is added to it.
        """
        if self.network.periods is None:
            return {}
        number, serves = self.network.periods.number, self.network.serves(row)
        first = int(number[serves][0])
        gone = float(min(number[~serves & (number > first)], default=inf))
        dates = {} if serves[0] else {"first_year": float(first)}
        dates |= {"retire_year": gone} if gone < inf else {}
        entry = {"earliest_year": first, "latest_year": first, "lifetime_years": gone - first}
        return dates | entry if extendable else dates


def unless(flags: Flags, other: float, values: Floats) -> Floats:
    """Return the `values` with `other` where they are flagged, and no copy if none is."""
    return np.where(flags, other, values) if flags.any() else values


def _is_constant_along(values: Floats, axis: int) -> bool:
    """Say whether an axis has several entries, which are all the same. Most series differ soon."""
    return values.shape[axis] > 1 and all(
        ((own == (first := own.take([0], axis))) | (np.isnan(own) & np.isnan(first))).all()
        for own in ([values[:2], values] if values.size > 1000 else [values])
    )
