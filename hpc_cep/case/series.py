"""A series column, arranged so that all its rows are evaluated at once."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse

from hpc_cep.arrays import Floats, Ints
from hpc_cep.case.formula import Cell, Formula
from hpc_cep.case.profiles import sources


class Series:
    """A column's cells, each as a constant plus a weighted sum of shared products of profiles."""

    def __init__(self, cells: Iterable[Cell]) -> None:
        cells = list(cells)
        self.formulas = [(row, cell) for row, cell in enumerate(cells) if isinstance(cell, Formula)]
        self.numbers = np.array([0.0 if isinstance(c, Formula) else c for c in cells], dtype=float)
        self._products: dict[tuple[str, ...], int] = {}
        terms = [
            (row, self._products.setdefault(names, len(self._products)), coefficient)
            for row, formula in self.formulas
            for coefficient, names in formula.terms
        ]
        if terms:  # most columns have none, and SciPy is slow to make even an empty matrix
            rows, products, weights = zip(*terms, strict=True)
            shape = len(cells), len(self._products)
            self._weights = sparse.csr_array((weights, (rows, products)), shape, dtype=float)

    def at(self, profiles: Mapping[str, Floats], scenario: int, steps: range | Ints) -> Floats:
        """Evaluate the column in one scenario and these steps, as (steps, rows)."""
        values = self.numbers[None, :].repeat(len(steps), axis=0)
        if self._products:
            products, unread = np.ones((len(self._products), len(steps))), sources(profiles)
            at = slice(steps.start, steps.stop, steps.step) if isinstance(steps, range) else steps
            for product, names in zip(products, self._products, strict=True):
                for profile in map(unread.__getitem__, names):
                    scenarios, length = profile.shape
                    product *= profile[scenario * (scenarios > 1), at if length > 1 else slice(1)]
            values += (self._weights @ products).T
        return values
