"""Linear algebra as a table of operations on rows of cells, which one small loop executes.

Its size grows with the nonzeros of a matrix, where that of a tape grows with the arithmetic.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plantwide.model.algebra import Array

PIVOT, POSITIVE_PIVOT = -1, -2
"""In place of a length: target = −1/factor, and target = −1/max(|factor|, LEAST_PIVOT)."""
LEAST_PIVOT = 1e-10


class Row(NamedTuple):
    """A sparse row. Its entries lie side by side from `first`; `columns` has a bit for each."""

    first: int
    columns: int = 1

    def cells(self) -> Iterable[tuple[int, int]]:
        """Each entry's column and cell."""
        columns = _bits(self.columns)
        return zip(columns, range(self.first, self.first + len(columns)), strict=True)


class RowOperations:
    """Collects rows (target, factor, source, length): so many targets += factor × sources.

    The inputs are in the first cells, the next one holds `one`, and all others start at zero.
    """

    def __init__(self, n_inputs: int) -> None:
        self.one, self.n_cells = n_inputs, n_inputs + 1
        self.results: list[int] = []
        self._table: list[int] = []

    @property
    def table(self) -> Array:
        """Shape (operations, 4)."""
        return np.array(self._table, dtype=np.int32).reshape(-1, 4)

    def zeros(self, columns: int = 1) -> Row:
        """A new row."""
        self.n_cells += columns.bit_count()
        return Row(self.n_cells - columns.bit_count(), columns)

    def add(self, target: Row, factor: int, source: Row) -> None:
        """target += factor × source, in the columns that the target has."""
        for into, out_of, length in _overlaps(target.columns, source.columns):
            self._table += target.first + into, factor, source.first + out_of, length

    def combination(self, terms: list[tuple[int, Row]]) -> Row:
        """The sum of rows, each times its factor."""
        if len(terms) == 1 and terms[0][0] == self.one:
            return terms[0][1]
        columns = 0
        for _, row in terms:
            columns |= row.columns
        total = self.zeros(columns)
        for factor, row in terms:
            self.add(total, factor, row)
        return total

    def product(self, a: int, b: int) -> int:
        """The cell of a × b."""
        return self.combination([(a, Row(b))]).first

    def pivot(self, cell: int, kind: int = PIVOT) -> int:
        """The cell of minus one over a pivot."""
        target = self.zeros().first
        self._table += target, cell, cell, kind
        return target


@lru_cache(maxsize=4096)
def _bits(columns: int) -> list[int]:
    return [bit for bit in range(columns.bit_length()) if columns >> bit & 1]


@lru_cache(maxsize=4096)
def _overlaps(target: int, source: int) -> list[list[int]]:
    """The stretches of shared columns: where each begins in both rows, and its length."""
    found: list[list[int]] = []
    for bit in _bits(target & source):
        into, out_of = ((row & (1 << bit) - 1).bit_count() for row in (target, source))
        if found and into - found[-1][0] == out_of - found[-1][1] == found[-1][2]:
            found[-1][2] += 1
        else:
            found.append([into, out_of, 1])
    return found
