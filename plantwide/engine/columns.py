"""The columns of a program, held so that a long run of several structures takes little memory."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

import numpy as np

from plantwide.model.algebra import Array

_WHOLE_VALUES = 2**21  # a table of up to so many numbers is laid out once
_FEW_CHANGES = 1 / 16  # of the ticks; a column with fewer is held as its changes


@dataclass(frozen=True)
class Column:
    """A number for each tick. Columns are equal if their numbers are, bit for bit."""

    digest: bytes
    cells: Array = field(compare=False)
    starts: Array = field(compare=False)
    """The tick from which each cell holds; empty if there is a cell for each tick."""

    @classmethod
    def of(cls, values: Array | float, n_ticks: int) -> "Column":
        """The column of these numbers. Programs share equal ones, and a read-only array too."""
        cells = np.broadcast_to(np.asarray(values, dtype=float), n_ticks)
        bits, starts = cells.view(np.int64), np.zeros(0, dtype=np.int64)
        changes = bits[1:] != bits[:-1]
        if np.count_nonzero(changes) < _FEW_CHANGES * n_ticks:
            starts = np.append(0, np.flatnonzero(changes) + 1)
            cells = cells[starts]
        cells = np.ascontiguousarray(cells)
        # Without the count, the cells (0, x) would have the digest of x from the start 0.
        digest = hashlib.sha256(np.append(len(starts), starts).data)
        digest.update(cells.data)
        if not isinstance(values, np.ndarray) or values.flags.writeable:
            cells = _narrow_copy(cells)
        column = cls(digest.digest(), cells, starts)
        return _SHARED.setdefault(column.digest, column)

    def between(self, first: int, last: int) -> Array:
        """Its numbers from tick `first` to `last`, exclusive."""
        if not len(self.starts):
            return self.cells[first:last]
        low, high = self.starts.searchsorted([first + 1, last])
        edges = np.concatenate([[first], self.starts[low:high], [last]])
        return self.cells[low - 1 : high].repeat(edges[1:] - edges[:-1])

    def at(self, ticks: Array) -> Array:
        """Its numbers at some ticks."""
        places = np.searchsorted(self.starts, ticks, "right") - 1 if len(self.starts) else ticks
        return np.asarray(self.cells[places], dtype=float)


_SHARED: WeakValueDictionary[bytes, Column] = WeakValueDictionary()


def _narrow_copy(cells: Array) -> Array:
    """Flags and counters in the smallest type that holds them."""
    if np.signbit(cells).any() or not cells.max() < 2**32:
        return cells.copy()
    whole = cells.astype(np.min_scalar_type(int(cells.max())))
    return whole if np.array_equal(whole, cells) else cells.copy()


@dataclass(frozen=True, eq=False)
class ComputedColumn:
    """A column that is not held at all. `at` gives its numbers at some ticks."""

    at: Callable[[Array], Array]

    def between(self, first: int, last: int) -> Array:
        """Its numbers from tick `first` to `last`, exclusive."""
        return self.at(np.arange(first, last))


class Table:
    """Columns side by side. It is sliced as an array is, but a long one is never laid out whole."""

    def __init__(self, columns: Sequence[Column | ComputedColumn], n_ticks: int) -> None:
        self._columns, self.shape = columns, (n_ticks, len(columns))
        self._whole: Array | None = None
        still = [isinstance(c, Column) and len(c.starts) == 1 for c in columns]
        self._standing = [
            c.at(np.zeros(1, int))[0] if s else 0.0 for c, s in zip(columns, still, strict=True)
        ]
        self._moving = np.flatnonzero(np.logical_not(still)).tolist()

    @property
    def is_long(self) -> bool:
        """Whether its rows are laid out anew whenever they are run."""
        return self.shape[0] * self.shape[1] > _WHOLE_VALUES

    def __getitem__(self, ticks: slice) -> Array:
        """Consecutive rows, as a contiguous array of doubles."""
        n_ticks = self.shape[0]
        if self._whole is None:
            if self.is_long:
                return self._rows(*ticks.indices(n_ticks)[:2])
            self._whole = self._rows(0, n_ticks)
        return self._whole[ticks]

    def at(self, ticks: Array) -> Array:
        """A copy of the rows of some ticks."""
        if self._whole is not None:
            return np.asarray(self._whole[ticks])
        return np.column_stack([column.at(ticks) for column in self._columns])

    def column(self, number: int) -> Array:
        """One column, whole."""
        return np.asarray(self._columns[number].between(0, self.shape[0]), dtype=float)

    def _rows(self, first: int, last: int) -> Array:
        rows = np.empty((last - first, len(self._columns)))
        # Most columns stand still, and whole rows are filled far faster than single columns.
        rows[:] = self._standing
        for number in self._moving:
            rows[:, number] = self._columns[number].between(first, last)
        return rows
