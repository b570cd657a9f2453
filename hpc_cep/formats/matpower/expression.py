"""MATLAB arithmetic on numbers and matrices. It is parsed and worked out, and never executed."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpc_cep.arrays import Floats, Ints

_TOKEN = re.compile(
    r"\s*((?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|[-+*/^(),:\[\]])"
)
_NAMED = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos,
    "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
MOST_ENTRIES = 2 * 10**7


class Expression:
    """Every value is a matrix. Whatever is not understood raises ValueError."""

    def __init__(self, text: str, variables: Mapping[str, Floats]) -> None:
        self._tokens = _TOKEN.findall(text)
        if "".join(self._tokens) != "".join(text.split()):
            raise ValueError(f"'{text.strip()}' is not plain arithmetic")
        self._tokens.reverse()
        self._variables, self._ends = variables, [0]

    def value(self) -> Floats:
        with np.errstate(all="ignore"):
            value = self._range()
        self._expect(None)
        return value

    def target(self) -> tuple[str, tuple[Ints, ...] | None]:
        """The left of an assignment: a name, and perhaps the cells that it picks."""
        name = self._next()
        cells = self._cells(self._lookup(name)) if self._take("(") else None
        self._expect(None)
        return name, cells

    def _range(self) -> Floats:
        first = self._sum()
        if not self._take(":"):
            return first
        start, stop = first.item(), self._sum().item()
        if not stop - start < MOST_ENTRIES / 10:
            raise ValueError("the range is too long")
        return np.arange(start, stop + 0.5)[None, :]

    def _sum(self) -> Floats:
        value = self._product()
        while sign := self._take("+", "-"):
            value = value + self._product() * (1 if sign == "+" else -1)
        return value

    def _product(self) -> Floats:
        value = self._signed(self._power)
        while operator := self._take("*", "/", ".*", "./"):
            other = self._signed(self._power)
            if other.size > 1 and (operator == "/" or (operator == "*" and value.size > 1)):
                raise ValueError("matrix products are not supported")
            value = value * other if operator[-1] == "*" else value / other
        return value

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        sign = self._take("+", "-")
        return self._signed(operand) * (1 if sign == "+" else -1) if sign else operand()

    def _power(self) -> Floats:
        value = self._atom()
        while operator := self._take("^", ".^"):
            exponent = self._signed(self._atom)
            if operator == "^" and value.size * exponent.size > 1:
                raise ValueError("matrix powers are not supported")
            value = value**exponent
        return value

    def _atom(self) -> Floats:
        token = self._next()
        if token == "(":
            value = self._range()
            self._expect(")")
            return value
        if token == "[":
            return self._list()
        if token[0].isdigit() or (token[0] == "." and token[1].isdigit()):
            return np.array([[float(token.lower().replace("d", "e"))]])
        if token == "end":
            return np.array([[float(self._ends[-1])]])
        if token in _FUNCTIONS and token not in self._variables:
            return np.asarray(_FUNCTIONS[token](self._atom()))
        value = self._lookup(token)
        return value[self._cells(value)] if self._take("(") else value

    def _list(self) -> Floats:
        """Inside an expression only plain entries are taken, since there `[1 -2]` has two."""
        entries = []
        while not self._take("]"):
            entry = self._atom()
            if self._take(":"):
                entry = Expression(f"{entry.item()}:{self._atom().item()}", {}).value()
            entries.append(entry.ravel())
            self._take(",")
        return np.concatenate([np.empty(0), *entries])[None, :]

    def _cells(self, matrix: Floats) -> tuple[Ints, ...]:
        picked = []
        for size, closer in zip(matrix.shape, ",)", strict=True):
            self._ends.append(size)
            at = np.arange(1.0, size + 1) if self._take(":") else self._range().ravel()
            if ((at < 1) | (at > size) | (at != at.round())).any():
                raise ValueError("an index is outside the table")
            picked.append(at.astype(int) - 1)
            self._ends.pop()
            self._expect(closer)
        return np.ix_(*picked)

    def _lookup(self, name: str) -> Floats:
        if name in self._variables:
            return self._variables[name]
        if name not in _NAMED:
            raise ValueError(f"'{name}' is not known")
        return np.array([[_NAMED[name]]])

    def _next(self) -> str:
        if not self._tokens:
            raise ValueError("it ends too early")
        return str(self._tokens.pop())

    def _take(self, *wanted: str) -> str:
        return self._next() if self._tokens and self._tokens[-1] in wanted else ""

    def _expect(self, wanted: str | None) -> None:
        if (found := self._tokens.pop() if self._tokens else None) != wanted:
            raise ValueError(f"'{found}' is not expected" if found else "it ends too early")
