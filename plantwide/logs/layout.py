"""Where the table is among titles, comments and footers."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from plantwide.errors import InputError
from plantwide.logs import names
from plantwide.logs.cells import Cells, tidy
from plantwide.logs.numbers import is_quantity
from plantwide.logs.stamps import kind_of
from plantwide.logs.switches import is_state

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""

HEAD_ROWS = 300
_COMMENT_MARKS = ("#", "//", "%")
_LONGEST_NAME = 200
_MOST_DETAILS = 5  # rows of numbers that may stand above a header
_UNIT = re.compile(
    r"[\[(].*[\])]|[-%]*|°.*|deg ?[CF]|\w{1,3}/\w{1,3}|[mc]?m|K|m?bar|k?Pa|m?[VA]|k?W"
)


@dataclass(frozen=True)
class Table:
    """A `header`, the first rows below it as a `sample`, and the `rest`, to be read once.

    `separator` is that of the columns, or "" in a workbook. Unless the table is `named`, the file
    has no header, and the columns are called by their numbers.
    """

    header: list[str]
    sample: list[Row]
    rest: Iterator[Row]
    separator: str
    named: bool = True

    def sampled(self, column: int) -> list[str]:
        """The tidy cells of one column of the sample."""
        return [tidy(cell_at(row, column)) for _, row in self.sample]

    def read(self, columns: Sequence[int], clock: int) -> dict[int, Cells]:
        """All the cells of some columns. Rows with a time in column `clock` must fit the header."""
        width = len(self.header)
        lines: list[int] = []
        texts: dict[int, list[str]] = {column: [] for column in columns}
        for line, row in chain(self.sample, self.rest):
            if len(row) != width:
                row = self._fitted(line, row, clock)
            lines.append(line)
            for column, cells in texts.items():
                cells.append(row[column])
        numbers = np.array(lines, dtype=np.intp)
        return {column: Cells.of(cells, numbers) for column, cells in texts.items()}

    def _fitted(self, line: int, row: list[str], clock: int) -> list[str]:
        width = len(self.header)
        # Extra cells shift the columns, and so do missing ones where spaces separate them.
        if self.separator == " " and len(row) < width:
            row = [cell if column == clock == 0 else "" for column, cell in enumerate(row)]
        elif self.separator and any(map(str.strip, row[width:])) and kind_of(tidy(row[clock])):
            raise InputError(
                f"line {line}: {self.separator.join(row)[:80]!r} has {len(row)} cells, but the "
                f"header has {width}; name every column, and quote cells that hold the separator"
            )
        return row + [""] * (width - len(row))


def find_table(rows: Iterable[Row], column: str, separator: str) -> Table:
    """The table among `rows`, by preference one whose header names `column`."""
    filled = (row for row in rows if "".join(row[1]).strip())
    head = list(islice(filled, HEAD_ROWS))
    if not head:
        raise InputError("it is empty")
    position = find_header(head, column)
    if position is not None:
        return Table(_names(head[position][1]), head[position + 1 :], filled, separator)
    if lone := _lone_column(head, column):
        return Table(_names(head[lone - 1][1]), head[lone:], filled, separator)
    widths = {n: len(row) for n, (_, row) in enumerate(head) if is_all_data(row)}
    if not widths:
        raise InputError(
            f"no table found from line {head[0][0]} on; it needs rows of data, best below a "
            f"header that names the time and {repr(column) if column else 'the signals'}"
        )
    width = Counter(widths.values()).most_common(1)[0][0]
    header = [f"column {n + 1}" for n in range(width)]
    first = min(n for n in widths if widths[n] == width)
    return Table(header, head[first:], filled, separator, named=False)


def _lone_column(head: Sequence[Row], column: str) -> int:
    """The position of the first row below the name of a table's only column, or 0."""
    for n, (_, row) in enumerate(head[:-1], 1):
        if len(row) == 1 and names.matches(column, row) and not is_all_data(row):
            return n
    return 0


def find_header(head: Sequence[Row], column: str) -> int | None:
    """The position of the header among the first rows, or None if none has data below it."""
    data = [is_data(row, column) for _, row in head]
    last = max((n for n, is_so in enumerate(data) if is_so), default=0)
    rows = {n: _names(head[n][1]) for n in range(last) if len(head[n][1]) > 1}
    units = {n for n in rows if n - 1 in rows and not data[n - 1] and _holds_units(rows[n])}
    named = {n for n, row in rows.items() if names.matches(column, row)}
    # A header may pass for data, as some tags are numbers.
    timed = {n: max(map(names.time_likeness, rows[n])) for n in rows if n in named or not data[n]}
    widths = {n: sum(map(bool, rows[n])) for n in timed if not data[n] or timed[n] == 2}
    widest = max((widths[n] for n in widths if timed[n] == 2 and not data[n]), default=0)

    def merit(n: int) -> tuple[int, ...]:
        # A detail such as "Tag, FI-101" above a wider table names the column but is no header.
        is_detail = not timed[n] and widths[n] + (not rows[n][0]) < widest
        is_comment = head[n][1][0].startswith(_COMMENT_MARKS)
        is_names = not data[n] and n not in units
        return n in named and not is_detail, is_names, timed[n], not is_comment, widths[n]

    best = max(widths, key=merit, default=None)
    if best is None or best in named or timed[best]:
        return best
    # Where there is no header, neither a remark amid the rows nor a padded title is one.
    above = sum(is_all_data(row) and len(row) >= widths[best] for _, row in head[:best])
    is_title = 2 * (widths[best] + (not rows[best][0])) <= sum(map(bool, head[last][1]))
    return None if above > _MOST_DETAILS or is_title else best


def _holds_units(row: Sequence[str]) -> bool:
    found = sum(bool(_UNIT.fullmatch(cell) or names.seconds_per(cell)) for cell in row)
    return 3 * found > 2 * len(row) - 1 and not any(map(_says_time, row))


def _says_time(cell: str) -> bool:
    return names.time_likeness(cell) > 0 and not names.seconds_per(cell)


def is_data(row: Sequence[str], column: str) -> bool:
    """Whether a row has several cells, with a number or a time that is not the column's name."""
    cells = (tidy(cell) for cell in row if cell != column and len(cell) < _LONGEST_NAME)
    return len(row) > 1 and (any(_is_datum(cell) for cell in cells) or _repeats(row, column))


def _repeats(row: Sequence[str], column: str) -> bool:
    """Whether a row is data that happens to hold the number by which a column is asked for."""
    return names.is_position(column) and is_all_data(row)


def is_all_data(row: Sequence[str]) -> bool:
    """Whether a row holds numbers, times or words like ON, and nothing else."""
    cells = [tidy(cell[:_LONGEST_NAME]) for cell in row if cell.strip()]
    return bool(cells) and all(_is_datum(cell) or is_state(cell) for cell in cells)


def cell_at(row: Sequence[str], column: int) -> str:
    """A cell of a row that may be too short."""
    return row[column] if column < len(row) else ""


def _is_datum(cell: str) -> bool:
    # Tags such as 20FIC101 would pass for a number with a unit.
    return kind_of(cell) is not None and (" " in cell or not is_quantity(cell))


def _names(row: Sequence[str]) -> list[str]:
    header = [" ".join(cell[:_LONGEST_NAME].split()) for cell in row]
    return [header[0].lstrip("#%/ "), *header[1:]]
