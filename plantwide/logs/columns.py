"""Which columns of a table hold the signal and its time, and in which units."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from plantwide.errors import InputError
from plantwide.logs import names
from plantwide.logs.cells import Cells, Mask, Notes, tidy
from plantwide.logs.layout import Row, Table, cell_at
from plantwide.logs.numbers import is_number
from plantwide.logs.stamps import Kind, kind_of
from plantwide.logs.switches import is_state
from plantwide.logs.time_column import TimeHint, date_and_clock, find_time

_TAG_NAMES = {"tag", "tagname", "name", "item", "point", "signal", "variable", "varname", "sensor"}
_VALUE_NAMES = {"value", "val", "varvalue", "wert"}
_QUALITY = re.compile(r"quality|status", re.I)
_UNITS_LABEL = re.compile(r"\b(units?|uom|engunits|einheit)\b", re.I)
_LONGEST_UNIT = 12


@dataclass(frozen=True, eq=False)
class Column:
    """A column's `name`, the `unit` from a units row, and its `cells`."""

    name: str
    unit: str
    kind: Kind | None
    cells: Cells


@dataclass(frozen=True, eq=False)
class Signal:
    """The columns that make up a log. `clock` is the time of day if `time` has only dates."""

    name: str
    value: Column
    time: Column | None
    clock: Column | None
    quality: Column | None


@dataclass(frozen=True)
class Contents:
    """What a table holds.

    `signals` are called by name or, where names repeat, by number. The `switches` among them are
    logged in words. `time_unit` is the one that the table states, or "", or None without a time.
    """

    signals: list[str]
    switches: list[str]
    time_unit: str | None


def contents_of(table: Table, hint: TimeHint) -> Contents:
    """What `read_signal` can be asked for."""
    header = table.header
    kinds = {n: kind for n in range(len(header)) if (kind := _kind(table.sampled(n)))}
    time, unit = find_time(table, kinds, len(header), hint, Notes()), None
    if time is not None:
        unit = _unit(cell_at(_units_row(table, time, time)[1], time))
        unit = unit or names.time_unit_in(header[time])
    if listed := _list_columns(header):
        cells = table.read(listed, listed[1] if time is None else time)
        tags, values = (cells[n] for n in listed)
        numeric = _tags(tags, values, words=False)
        every = _tags(tags, values)
        return Contents(every, [tag for tag in every if tag not in numeric], unit)
    signals, switches = [], []
    for n, name in enumerate(header):
        called = name if len(names.matches(name, header)) == 1 else str(n + 1)
        if n == time or not name or names.time_likeness(name) == 2:
            continue
        if kinds.get(n) is Kind.NUMBER and not _QUALITY.search(name):
            signals.append(called)
        elif n not in kinds and 2 * sum(map(is_state, table.sampled(n))) > len(table.sample):
            signals.append(called)
            switches.append(called)
    return Contents(signals, switches, unit)


def read_signal(table: Table, column: str, hint: TimeHint, notes: Notes) -> Signal:
    """The columns for `column`: a name in the header, its number, or a tag in a list of values."""
    if not table.named:
        notes.append(f"Found no header, so the columns go by number, 1 to {len(table.header)}.")
    tag, value = _tag_and_value(table, column)
    kinds = [_kind(table.sampled(n)) for n in range(len(table.header))]
    others = {n: kind for n, kind in enumerate(kinds) if kind and n != value}
    time, clock = find_time(table, others, value, hint, notes), None
    if time == value:
        raise InputError(f"{column!r} cannot be both the column and the time_column")
    if time is not None:
        time, clock = date_and_clock(table.header, others, time)
    quality = _quality_column(table.header, value)
    leading = value if time is None else time
    units_line, units = _units_row(table, leading, value)
    cells = table.read([n for n in (value, time, clock, quality, tag) if n is not None], leading)
    rows = cells[value].lines != units_line
    name = table.header[value] or f"column {value + 1}"
    if tag is not None:
        name, of_tag = _rows_of_tag(table, column, cells[tag], cells[value])
        rows &= of_tag

    def picked(n: int) -> Column:
        return Column(table.header[n], _unit(cell_at(units, n)), kinds[n], cells[n][rows])

    optional = (None if n is None else picked(n) for n in (time, clock, quality))
    return Signal(name, picked(value), *optional)


def _kind(texts: list[str]) -> Kind | None:
    kinds = Counter(filter(None, map(kind_of, texts)))
    kind = kinds.most_common(1)[0][0] if kinds else None
    return Kind.STAMP if kind is Kind.DATE and Kind.STAMP in kinds else kind


def _tag_and_value(table: Table, column: str) -> tuple[int | None, int]:
    """The column of tags, if the table has one row for each tag and time, and that of values."""
    if (listed := _list_columns(table.header)) is None:
        return None, names.find(column, table.header)
    tag, value = listed
    return tag, names.find(column, table.header) if names.matches(column, table.header) else value


def _list_columns(header: list[str]) -> tuple[int, int] | None:
    plain = [names.folded(names.split_unit(name)[0]) for name in header]
    tag = next((n for n, name in enumerate(plain) if name in _TAG_NAMES), None)
    value = next((n for n, name in enumerate(plain) if name in _VALUE_NAMES), None)
    return None if tag is None or value is None else (tag, value)


def _tags(tags: Cells, values: Cells, *, words: bool = True) -> list[str]:
    numeric = np.zeros(len(values), dtype=bool)
    for shape, rows in values.by_shape():
        numeric[rows] = is_number(shape) or (words and is_state(shape))
    return [tag for tag in dict.fromkeys(tags.texts[numeric]) if tag]


def _rows_of_tag(table: Table, column: str, tags: Cells, values: Cells) -> tuple[str, Mask]:
    known = _tags(tags, values)
    if not names.matches(column, table.header):
        tag = known[names.find(column, known)]
        return tag, np.asarray(tags.texts == tag)
    if len(known) > 1:
        raise InputError(f'{column!r} mixes several tags; name one, as in column = "{known[0]}"')
    return column, np.ones(len(tags), dtype=bool)


def _quality_column(header: list[str], value: int) -> int | None:
    """The next column, if it is named like "Quality" or "FI-101 status"."""
    name = cell_at(header, value + 1)
    subject = names.folded(_QUALITY.sub("", name)).strip(".:")
    return value + 1 if _QUALITY.search(name) and subject in names.folded(header[value]) else None


def _units_row(table: Table, time: int, value: int) -> Row:
    """The row of units between the header and the data, or no cells on line 0."""
    found: Row = (0, [])
    for line, row in table.sample:
        # Without a time column, only the other cells tell a missing value from a unit.
        if time == value and any(is_number(tidy(cell)) for cell in row):
            break
        when, what = (tidy(cell_at(row, n)) for n in (time, value))
        if kind_of(when) or is_state(when):
            break
        if _UNITS_LABEL.search(row[0]) or names.seconds_per(_unit(when)):
            return line, row
        could_be = len(what) <= _LONGEST_UNIT and not is_number(what)
        is_whole = len(row) > 1 or len(table.header) == 1
        if could_be and is_whole and not row[0].startswith("#") and (what or not found[0]):
            found = line, row
    return found


def _unit(cell: str) -> str:
    name, unit = names.split_unit(cell.strip())
    unit = cell.strip() if name else unit
    is_label = _UNITS_LABEL.search(unit) or unit.casefold() in _VALUE_NAMES
    return unit if unit.strip("-=") and not is_label else ""
