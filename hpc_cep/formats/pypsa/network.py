"""A PyPSA network as plain arrays, whichever kind of file it came from."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case import cells
from hpc_cep.case.faults import Origin
from hpc_cep.errors import InputError
from hpc_cep.formats.pypsa.attributes import INPUTS, our_columns

_NAMED_IN_CELLS = "buses", "carriers"
NO_LIMIT = np.nan
"""As the value of a gap: the gap stays, and the caller reads it as no limit."""


@dataclass
class PypsaComponent:
    """The table of one kind of PyPSA component, such as all the generators.

    `static` values are (scenarios or 1, rows); `series` are (scenarios or 1, steps) by row.
    `unread_series` are those that are no input. `used` are the attributes that have been asked for.
    """

    names: list[str]
    static: dict[str, NDArray[Any]] = field(default_factory=dict)
    series: dict[str, dict[str, NDArray[Any]]] = field(default_factory=dict)
    unread_series: set[str] = field(default_factory=set)
    used: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Periods:
    """The investment periods, with their two weightings. `of_step` is each step's period."""

    number: Ints
    of_step: Ints
    objective: Floats
    years: Floats

    @classmethod
    def of(cls, source: object, by_step: Any, weightings: dict[str, dict[Any, float]]) -> "Periods":
        """Build the periods from each step's year, and `weightings` by name and year, or 1."""
        are_years = np.isfinite(by_step).all() and (by_step % 1 == 0).all()
        if not are_years or (np.diff(by_step) < 0).any():
            raise InputError(f"{source}: investment periods must be whole years, in order")
        number, of_step = np.unique(by_step.astype(int), return_inverse=True)
        objective, years = (
            np.array([weightings.get(name, {}).get(year, 1.0) for year in number.tolist()], float)
            for name in ("objective", "years")
        )
        if not (years > 0).all():
            raise InputError(f"{source}: each investment period must stand for more than 0 years")
        return cls(number, of_step, objective, years)

    @property
    def length(self) -> Floats:
        """Return the years that each period stands for, rounded to an integer of at least 1."""
        return self.years.round().clip(min=1)


@dataclass(frozen=True)
class PypsaNetwork:
    """A PyPSA network as arrays. `other` names what else the file holds, and `meta` is JSON.

    `faults` gather while rows are read. So do `gaps`: by component, attribute and the value that
    stands in, the rows whose series have NaN.
    """

    path: Path
    steps: list[str]
    weightings: dict[str, NDArray[Any]]
    scenarios: dict[str, float]
    components: dict[str, PypsaComponent]
    other: set[str]
    meta: str = "{}"
    periods: Periods | None = None
    faults: list[str] = field(default_factory=list)
    gaps: dict[tuple[str, str, str], dict[str, None]] = field(default_factory=dict)

    def rows(self, kind: str, ever: bool = True) -> Iterator["Row"]:
        """Yield the active components that serve in some period, or with `ever` false, in none."""
        for row in self.all_rows(kind):
            active = "active" not in INPUTS[kind] or row.fixed("active", True)
            if active and self.serves(row).any() == ever:
                yield row

    def all_rows(self, kind: str) -> Iterator["Row"]:
        component = self.components.get(kind, PypsaComponent([]))
        for position, name in enumerate(component.names):
            yield Row(self, kind, position, self.origin(kind, name))

    def origin(self, kind: str, name: object) -> Origin:
        """Return a component's place in the file, for messages in PyPSA's attribute names."""
        return Origin.of(f"{self.path}, {kind} '{name}'", our_columns(kind))

    @cached_property
    def blanks(self) -> set[str]:
        """Return the texts that mean no value. PyPSA writes `nan`, unless that is a name."""
        named = (own.names for kind, own in self.components.items() if kind in _NAMED_IN_CELLS)
        return {"", "nan", "NaN"} - {name for names in named for name in names if name}

    def serves(self, row: "Row") -> Flags:
        """Return, by investment period, whether a component is built and within its lifetime."""
        if self.periods is None:
            return np.ones(1, bool)
        built, number = row.fixed("build_year", 0.0), self.periods.number
        return (built <= number) & (number < built + row.fixed("lifetime", np.inf))

    def serves_in_steps(self, row: "Row") -> Flags:
        """Return, by step, whether a component is in service; a scalar if there are no periods."""
        return self.serves(row)[0 if self.periods is None else self.periods.of_step]

    def paid(self, row: "Row") -> float:
        """Return the weight of a component's capital cost: that of the periods it serves in."""
        return 1.0 if self.periods is None else float(self.periods.objective @ self.serves(row))

    def weighting(self, name: str) -> NDArray[Any]:
        """Return a weighting by snapshot. Before PyPSA 0.18, one served all three purposes."""
        common = self.weightings.get("weightings", np.ones(len(self.steps)))
        return self.weightings.get(name, common)


@dataclass(frozen=True)
class Row:
    """One PyPSA component. A value that cannot be read adds a fault, and counts as its default."""

    network: PypsaNetwork
    kind: str
    position: int
    origin: str

    @property
    def component(self) -> PypsaComponent:
        return self.network.components[self.kind]

    @property
    def name(self) -> str:
        return self.component.names[self.position]

    def fixed(self, attribute: str, default: Any) -> Any:
        """Return an attribute as one value, and add a fault if it differs by step or scenario."""
        values = self.values(attribute, default).ravel()
        if len(values) > 1 and not _is_uniform(values) and len(pd.unique(values)) > 1:
            self.refuse(attribute, "it cannot differ by step or scenario")
        return values[0].item() if isinstance(values[0], np.generic) else values[0]

    def values(self, attribute: str, default: Any, gap: float = 0.0) -> Any:
        """Return an attribute as (scenarios or 1, steps or 1), of the type of its `default`.

        A NaN in a series counts as `gap`, unless NaN is the default. PyPSA drops the term or the
        row that holds a NaN, so the caller says what that comes to.
        """
        component = self.component
        component.used.add(attribute)
        if self.name in component.series.get(attribute, {}) and isinstance(default, float):
            values = component.series[attribute][self.name]
            if np.isnan(default) or not np.isnan(values).any():
                return values
            self.network.gaps.setdefault((self.kind, attribute, str(gap)), {})[self.name] = None
            return np.where(np.isnan(values), gap, values)
        if attribute not in component.static:
            return np.array([[default]])
        try:
            given = component.static[attribute][:, self.position]
            if len(given) > 1 and _is_uniform(given):  # as is usual
                return np.full((len(given), 1), self._typed(given[0], default))
            return np.array([[self._typed(value, default)] for value in given])
        except ValueError as error:
            self.refuse(attribute, str(error))
            return np.array([[default]])

    def has_gaps(self, attribute: str) -> bool:
        """Return whether this component's time series of `attribute` holds a NaN."""
        return bool(np.isnan(self.component.series.get(attribute, {}).get(self.name, 0.0)).any())

    def is_committable(self) -> bool:
        may_be = self.kind in ("generators", "links", "processes")
        return may_be and self.fixed("committable", False)

    def refuse(self, attribute: str, cause: str) -> None:
        """Record a fault in one attribute of this component, without raising it."""
        self.network.faults.append(str(self.fault(attribute, cause)))

    def fault(self, attribute: str, cause: str) -> InputError:
        """Return the error to raise for an attribute that stops the component from being read."""
        return InputError(f"{self.origin}, column {attribute}: {cause}")

    def _typed(self, value: Any, default: Any) -> Any:
        """Convert a stored value to the type of `default`, which also stands in for a blank."""
        is_text = isinstance(default, str)
        blanks = self.network.blanks if is_text else ("", "nan", "NaN")
        if value in blanks if isinstance(value, str) else value != value:
            return default
        if is_text:
            return str(value)
        if isinstance(default, bool):
            return cells.flag(value.removesuffix(".0")) if isinstance(value, str) else bool(value)
        return cells.number(value)


def _is_uniform(values: NDArray[Any]) -> bool:
    """Say whether all entries are the same, as a static attribute mostly is in all scenarios."""
    if values.dtype.kind == "O":
        return bool((values == values[0]).all())
    return values.tobytes() == values[:1].tobytes() * len(values)
