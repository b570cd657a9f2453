"""A PyPSA network as plain arrays, whichever kind of file it came from."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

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
class Network:
    """`other` names what the file holds beside these. `meta` is JSON."""

    path: Path
    steps: list[str]
    weightings: dict[str, NDArray[Any]]
    scenarios: dict[str, float]
    components: dict[str, Component]
    other: set[str]
    meta: str = "{}"

    def rows(self, kind: str) -> Iterator["Row"]:
        """The active rows of a component."""
        component = self.components.get(kind, Component([]))
        for position, name in enumerate(component.names):
            row = Row(component, position, f"{self.path}, {kind} '{name}'")
            if row.fixed("active", True):
                yield row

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
