"""Linear algebra as a table of operations on sparse rows, which a few small loops execute.

It takes no machine code of its own, where a tape takes some for each shape of expression.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, count
from typing import NamedTuple, TypeAlias

WIDEST = 6
"""The most entries of a row that are summed at once. They have to fit the registers."""
PIVOT, POSITIVE_PIVOT = 0, WIDEST + 1
"""In place of a width: −1/value, and −1/max(|value|, LEAST_PIVOT)."""
LEAST_PIVOT = 1e-10

Row: TypeAlias = dict[int, int]
"""The number of the value in each column that has one."""
Term: TypeAlias = tuple[int, Row]
"""The number of a factor, and the row that it multiplies."""


class Layout(NamedTuple):
    """The operations on cells, of which the first hold the inputs, then 0 and then 1.

    `heads` has each operation's width and its number of terms, and `cells` what they work on in
    turn: the entries to start from, then each term's factor and entries, and then the targets.
    A pivot has one entry, no terms and one target.
    """

    heads: list[tuple[int, int]]
    cells: list[int]
    results: list[int]
    n_cells: int


class _Operation(NamedTuple):
    """For each of the `targets`, `entries` has the value to start from and one for each factor."""

    targets: Sequence[int]
    factors: Sequence[int]
    entries: Sequence[Sequence[int]]
    pivot: int | None = None

    @property
    def head(self) -> tuple[int, int]:
        return len(self.targets) if self.pivot is None else self.pivot, len(self.factors)

    def reads(self) -> set[int]:
        return set(self.factors).union(*self.entries)


class RowOperations:
    """Collects operations on numbered values. The inputs come first, and no value ever changes."""

    def __init__(self, n_inputs: int) -> None:
        self.zero, self.one = n_inputs, n_inputs + 1
        self.results: list[int] = []
        self._numbers, self._operations = count(n_inputs + 2), list[_Operation]()

    def combination(self, terms: Sequence[Term], start: Row | None = None) -> Row:
        """`start` plus the rows, each times its factor."""
        if not start and len(terms) == 1 and terms[0][0] == self.one:
            return terms[0][1]
        total, having = dict(start or {}), defaultdict(list)
        for number, (_, row) in enumerate(terms):
            for column in row:
                having[column].append(number)
        alike = defaultdict(list)
        for column, numbers in having.items():
            alike[tuple(numbers)].append(column)
        for shared, columns in alike.items():
            factors, rows = zip(*(terms[number] for number in shared), strict=True)
            entries = [[total.get(c, self.zero), *[row[c] for row in rows]] for c in columns]
            targets = [next(self._numbers) for _ in columns]
            self._operations.append(_Operation(targets, factors, entries))
            total.update(zip(columns, targets, strict=True))
        return total

    def dot(self, pairs: Sequence[tuple[int, int]], start: int | None = None) -> int:
        """`start` plus the products of some pairs of values."""
        start = self.zero if start is None else start
        if not pairs:
            return start
        target, (factors, values) = next(self._numbers), zip(*pairs, strict=True)
        self._operations.append(_Operation([target], factors, [[start, *values]]))
        return target

    def pivot(self, value: int, kind: int = PIVOT) -> int:
        """Minus one over a pivot."""
        target = next(self._numbers)
        self._operations.append(_Operation([target], [], [[value]], kind))
        return target

    def layout(self) -> Layout:
        """What the results need. A cell is reused once it is free, so that few leave the cache."""
        cell = {value: value for value in range(self.one + 1)}
        heads, cells, free, fresh = [], list[int](), list[int](), count(len(cell))
        for operation, last_read in self._with_last_reads():
            targets, factors, entries, _ = operation
            starts, *terms = zip(*entries, strict=True)
            read = chain(starts, *((f, *term) for f, term in zip(factors, terms, strict=True)))
            cells += map(cell.__getitem__, read)
            free += map(cell.pop, last_read)
            for target in targets:
                cell[target] = free.pop() if free else next(fresh)
                cells.append(cell[target])
            heads.append(operation.head)
        return Layout(heads, cells, [cell[value] for value in self.results], next(fresh))

    def _with_last_reads(self) -> list[tuple[_Operation, list[int]]]:
        """The operations in their order, each with the values that no later one reads."""
        needed, found = set(self.results), []
        for operation in reversed(_by_level(self._needed())):
            last_read = operation.reads() - needed
            needed |= last_read
            found.append((operation, sorted(last_read)))
        return found[::-1]

    def _needed(self) -> list[_Operation]:
        """Those that the results depend on, in parts no wider than `WIDEST`."""
        needed, found = set(self.results), []
        for targets, factors, entries, pivot in reversed(self._operations):
            kept = [pair for pair in zip(targets, entries, strict=True) if pair[0] in needed]
            for first in range(0, len(kept), WIDEST):
                own_targets, own_entries = zip(*kept[first : first + WIDEST], strict=True)
                found.append(_Operation(own_targets, factors, own_entries, pivot))
                needed |= found[-1].reads()
        return found[::-1]


def _by_level(operations: list[_Operation]) -> list[_Operation]:
    """Independent ones side by side, so that they overlap, and among those the same loops."""
    levels, keys = defaultdict[int, int](int), []
    for operation in operations:
        level = 1 + max(map(levels.__getitem__, operation.reads()))
        levels.update(dict.fromkeys(operation.targets, level))
        keys.append((level, operation.head))
    return [operations[i] for i in sorted(range(len(keys)), key=keys.__getitem__)]
