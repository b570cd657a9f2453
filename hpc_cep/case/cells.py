"""Conversion of one input cell to the type and range that its column asks for."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from hpc_cep.case import formula
from hpc_cep.case.schema import Column
from hpc_cep.errors import suggestion

_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)
_PERCENTAGE = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))\s*%")


def convert(column: Column, cell: Any) -> Any:
    """Return a cell's typed value, or the default for a blank. Raise ValueError if invalid."""
    if type(cell) is float and column.kind == "number" and not range_fault(column, cell):
        return cell  # as nearly all cells of a long table are
    if isinstance(cell, str):
        cell = cell.strip()
    if cell is None or (isinstance(cell, str) and not cell):
        if column.default is None:
            raise ValueError("a value is required")
        return column.default
    if isinstance(cell, list | dict):
        raise ValueError("one value is expected here; a series goes under [profiles]")
    if column.kind == "text":
        return _validated_text(column, str(cell))
    if column.kind == "flag":
        return flag(cell)
    is_ratio = not column.unit and column.kind != "integer"
    if isinstance(cell, str) and is_ratio and (share := _PERCENTAGE.fullmatch(cell)):
        cell = float(f"{share[1]}e-2")
    if column.kind == "series":
        if isinstance(cell, str) and not _NUMBER.fullmatch(cell):
            cell = formula.parse(cell)
        if isinstance(cell, formula.Formula):
            return cell
    value = number(cell)
    if math.isnan(value) and column.may_have_gaps and not isinstance(cell, str):
        return value
    if fault := range_fault(column, value):
        raise ValueError(fault)
    return value


def number(cell: Any) -> float:
    """Return the cell as a float, or raise ValueError. Unlike `float`, refuse `1_000` and true."""
    if isinstance(cell, str) and _NUMBER.fullmatch(cell.strip()):
        return float(cell)
    if isinstance(cell, int | float | np.number) and not isinstance(cell, bool):
        with suppress(OverflowError):
            return float(cell)
    raise ValueError(f"'{cell}' is not a number")


def range_fault(column: Column, value: float) -> str:
    """Return why `value` is outside the column's valid range, or "" if it is valid."""
    if math.isnan(value):
        return "NaN is not a value"
    if math.isinf(value) and not (column.may_be_infinite and value > 0):
        return "the value must be finite"
    if column.positive and value <= 0:
        return f"{value:g} must be above 0"
    if value < column.low:
        return f"{value:g} must be at least {column.low:g}"
    if value > column.high:
        return f"{value:g} must be at most {column.high:g}"
    if column.kind == "integer" and math.isfinite(value) and value != round(value):
        return f"{value:g} must be a whole number"
    return ""


def _validated_text(column: Column, text: str) -> str:
    if "\0" in text:
        raise ValueError("the text holds a NUL character")
    if column.choices and text not in column.choices:
        hint = suggestion(text, column.choices)
        raise ValueError(f"'{text}' is not one of {', '.join(column.choices)}{hint}")
    return text


def flag(cell: Any) -> bool:
    """Return the boolean that a cell spells (true, yes, 1; false, no, 0), or raise ValueError."""
    if (value := _FLAGS.get(str(cell).lower())) is None:
        raise ValueError(f"'{cell}' is neither true nor false")
    return value
