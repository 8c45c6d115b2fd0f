"""Tables in text, with any separator."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from plantwide.errors import InputError
from plantwide.logs import names
from plantwide.logs.labview import labview_separator, read_labview
from plantwide.logs.layout import (
    HEAD_ROWS,
    Row,
    Table,
    find_header,
    find_table,
    is_all_data,
    is_data,
)

_WIDE_GAP = "  "
# Commas and spaces also stand inside numbers and times, so they are tried last.
_SEPARATORS = ("\t", ";", "|", ",", _WIDE_GAP, " ")
_DECLARED = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.I | re.M)
_LINE = re.compile(r".*\n|.+")
_SPACED_CELL = {
    _WIDE_GAP: re.compile(r"\S+(?: \S+)*"),
    # A date keeps its time, and a name its unit.
    " ": re.compile(
        r'"[^"]*"|date\s+time\b|\d+[-/.]\w+[-/.]\d+\s+\d+:\S+(?: [ap]m)?'
        r"|\S+(?: \[\S*\]| \(\D\S*\))?",
        re.I,
    ),
}


def read_delimited(text: str, column: str) -> Table:
    """The table in `text`, by preference one whose header names `column`."""
    text = text.replace("\0", "")
    if separator := labview_separator(text):
        return read_labview(_rows(text, separator), separator)
    if declared := _DECLARED.match(text):
        text, separator = "\n" * declared[0].count("\n") + text[declared.end() :], declared[1]
    else:
        separator = _separator(text, column)
    return find_table(_rows(text, separator), column, separator[0])


def _separator(text: str, column: str) -> str:
    counts = {separator: _data_rows(text, separator, column) for separator in _SEPARATORS}
    most = max(counts.values())
    return next(name for name, count in counts.items() if 2 * count > most) if most else ","


def _data_rows(text: str, separator: str, column: str) -> int:
    """How many of the first rows are data, if split at `separator`."""
    head: list[Row] = []
    with suppress(InputError):
        for row in islice(_rows(text, separator), HEAD_ROWS):
            head.append(row)
    position = find_header(head, column)
    if position is not None:
        return sum(is_data(row, column) for _, row in head[position:])
    # Below a lone name, a comma is a decimal mark.
    is_lone = any(len(row) == 1 and names.matches(column, row) for _, row in head)
    if is_lone and not names.is_position(column):
        return sum(len(row) == 1 and is_all_data(row) for _, row in head)
    return sum(len(row) > 1 and is_all_data(row) for _, row in head)


def _rows(text: str, separator: str) -> Iterator[Row]:
    lines = (match[0] for match in _LINE.finditer(text))
    if separator in _SPACED_CELL:
        return _spaced_rows(lines, _SPACED_CELL[separator])
    return _quoted_rows(lines, separator)


def _spaced_rows(lines: Iterator[str], cell: re.Pattern[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        cells = [text.strip('"') for text in cell.findall(line)]
        if cells[:1] in (["#"], ["%"]):
            cells = [" ".join(cells[:2]), *cells[2:]]
        yield number, cells


def _quoted_rows(lines: Iterator[str], separator: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if reader.line_num > start and _swallows_rows(row, separator):
                raise csv.Error
            yield start, row
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {start} opens a quote that is not closed; remove it") from None


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether the further lines of a quoted cell are rows of data rather than text."""
    inner = (line.split(separator) for cell in row for line in cell.split("\n")[1:])
    return any(len(cells) >= len(row) and is_data(cells, "") for cells in inner)
