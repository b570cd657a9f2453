"""A PyPSA network as plain arrays, whichever kind of file it came from."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hpc_cep.arrays import Flags, Floats, Ints
from hpc_cep.case import cells
from hpc_cep.errors import InputError

COMPONENTS = (
    "buses", "carriers", "generators", "global_constraints", "line_types", "lines", "links",
    "loads", "processes", "shapes", "shunt_impedances", "storage_units", "stores", "sub_networks",
    "transformer_types", "transformers",
)  # fmt: skip


@dataclass
class Component:
    """`static` values are (scenarios or 1, rows); `series` are (scenarios or 1, steps) by row."""

    names: list[str]
    static: dict[str, NDArray[Any]] = field(default_factory=dict)
    series: dict[str, dict[str, NDArray[Any]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Periods:
    """The investment periods, with their two weightings. `of_step` is a place among them."""

    number: Ints
    of_step: Ints
    objective: Floats
    years: Floats

    @classmethod
    def of(cls, source: Path, by_step: Any, weightings: dict[str, dict[Any, float]]) -> "Periods":
        """`weightings` are by name and period. One that is missing is 1."""
        if (by_step % 1 != 0).any() or (np.diff(by_step) < 0).any():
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
        return self.years.round().clip(min=1)


@dataclass(frozen=True)
class Network:
    """`other` names what the file holds beside these. `meta` is JSON."""

    path: Path
    steps: list[str]
    weightings: dict[str, NDArray[Any]]
    scenarios: dict[str, float]
    components: dict[str, Component]
    other: set[str]
    meta: str = "{}"
    periods: Periods | None = None

    def rows(self, kind: str, ever: bool = True) -> Iterator["Row"]:
        """The active rows of a component that serve in some period, or else those that never do."""
        component = self.components.get(kind, Component([]))
        for position, name in enumerate(component.names):
            row = Row(component, position, f"{self.path}, {kind} '{name}'")
            if row.fixed("active", True) and self.serves(row).any() == ever:
                yield row

    def serves(self, row: "Row") -> Flags:
        """By investment period."""
        if self.periods is None:
            return np.ones(1, bool)
        built, number = row.fixed("build_year", 0.0), self.periods.number
        return (built <= number) & (number < built + row.fixed("lifetime", np.inf))

    def serves_in_steps(self, row: "Row") -> Flags:
        return self.serves(row)[0 if self.periods is None else self.periods.of_step]

    def paid(self, row: "Row") -> float:
        """How many times its capital cost counts."""
        return 1.0 if self.periods is None else float(self.periods.objective @ self.serves(row))

    def weighting(self, name: str) -> NDArray[Any]:
        """Before PyPSA 0.18 there was one weighting for all three purposes."""
        return self.weightings.get(
            name, self.weightings.get("weightings", np.ones(len(self.steps)))
        )


@dataclass(frozen=True)
class Row:
    component: Component
    position: int
    origin: str

    @property
    def name(self) -> str:
        return self.component.names[self.position]

    def fixed(self, attribute: str, default: Any) -> Any:
        """An attribute that must be the same in every step and scenario."""
        values = self.values(attribute, default).ravel()
        if len(values) > 1 and len(pd.unique(values)) > 1:
            raise self.fault(attribute, "it cannot differ by step or scenario")
        return values[0].item() if isinstance(values[0], np.generic) else values[0]

    def values(self, attribute: str, default: Any) -> Any:
        """An attribute as (scenarios or 1, steps or 1), of the type of its `default`."""
        if self.name in self.component.series.get(attribute, {}):
            values = self.component.series[attribute][self.name]
            if np.isnan(values).any() and not np.isnan(default):
                raise self.fault(attribute, "NaN is not a value")
            return values
        if attribute not in self.component.static:
            return np.array([[default]])
        try:
            given = self.component.static[attribute][:, self.position]
            return np.array([[_typed(value, default)] for value in given])
        except ValueError as error:
            raise self.fault(attribute, str(error)) from None

    def fault(self, attribute: str, cause: str) -> InputError:
        return InputError(f"{self.origin}, column {attribute}: {cause}")


def _typed(value: Any, default: Any) -> Any:
    if value in ("", "nan", "NaN") if isinstance(value, str) else value != value:
        return default
    if isinstance(default, str):
        return str(value)
    if isinstance(default, bool):
        return cells.flag(value.removesuffix(".0")) if isinstance(value, str) else bool(value)
    return cells.number(value)
