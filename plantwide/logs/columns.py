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

    value: Column
    time: Column
    clock: Column | None
    quality: Column | None


@dataclass(frozen=True)
class Contents:
    """The names of a table's numeric `signals`, and the `time_unit` that it states, or ""."""

    signals: list[str]
    time_unit: str


def contents_of(table: Table, time_column: str | None) -> Contents:
    """What `read_signal` can be asked for."""
    kinds = {n: kind for n in range(len(table.header)) if (kind := _kind(table.sampled(n)))}
    if time_column is None:
        time = _time_column(table.header, kinds, len(table.header), Notes())
    else:
        time = names.find(time_column, table.header, "time_column")
    unit = _unit(cell_at(_units_row(table, time, time)[1], time))
    unit = unit or names.time_unit_in(table.header[time])
    if listed := _list_columns(table.header):
        cells = table.read([*listed, time], time)
        return Contents(_tags(*(cells[n] for n in listed)), unit)
    numeric = (table.header[n] for n in kinds if kinds[n] is Kind.NUMBER and n != time)
    signals = [n for n in numeric if n and names.time_likeness(n) < 2 and not _QUALITY.search(n)]
    return Contents(signals, unit)


def read_signal(table: Table, column: str, time_column: str | None, notes: Notes) -> Signal:
    """The columns for `column`, which is a name in the header or a tag in a list of values."""
    tag, value = _tag_and_value(table, column)
    kinds = [_kind(table.sampled(n)) for n in range(len(table.header))]
    others = {n: kind for n, kind in enumerate(kinds) if kind and n != value}
    if time_column is None:
        time = _time_column(table.header, others, value, notes)
    else:
        time = names.find(time_column, table.header, "time_column")
    if time == value:
        raise InputError(f"{column!r} cannot be both the column and the time_column")
    time, clock = _date_and_clock(table.header, others, time)
    quality = _quality_column(table.header, value)
    units_line, units = _units_row(table, time, value)
    cells = table.read([n for n in (value, time, clock, quality, tag) if n is not None], time)
    rows = cells[value].lines != units_line
    if tag is not None:
        rows &= _rows_of_tag(table, column, cells[tag], cells[value])

    def picked(n: int) -> Column:
        return Column(table.header[n], _unit(cell_at(units, n)), kinds[n], cells[n][rows])

    optional = (None if n is None else picked(n) for n in (clock, quality))
    return Signal(picked(value), picked(time), *optional)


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


def _tags(tags: Cells, values: Cells) -> list[str]:
    numeric = np.zeros(len(values), dtype=bool)
    for shape, rows in values.by_shape():
        numeric[rows] = is_number(shape)
    return [tag for tag in dict.fromkeys(tags.texts[numeric]) if tag]


def _rows_of_tag(table: Table, column: str, tags: Cells, values: Cells) -> Mask:
    known = _tags(tags, values)
    if not names.matches(column, table.header):
        return np.asarray(tags.texts == known[names.find(column, known)])
    if len(known) > 1:
        raise InputError(f'{column!r} mixes several tags; name one, as in column = "{known[0]}"')
    return np.ones(len(tags), dtype=bool)


def _time_column(header: list[str], kinds: dict[int, Kind], value: int, notes: Notes) -> int:
    def merit(n: int) -> tuple[int, int]:
        likeness = names.time_likeness(header[n])
        if kinds[n] is Kind.STAMP or (kinds[n] is Kind.DATE and Kind.CLOCK in kinds.values()):
            return 3, bool(likeness)
        if kinds[n] is Kind.CLOCK and likeness:
            return 2, likeness
        if kinds[n] is not Kind.NUMBER:
            return 1, likeness
        return likeness, 1 if likeness else 0

    best = max(map(merit, kinds), default=(0, 0))
    if best == (0, 0):
        example = next((header[n] for n in kinds if header[n]), "Time")
        raise InputError(f'no column looks like time; name it, as in time_column = "{example}"')
    rivals = [n for n in kinds if merit(n) == best]
    # Where every tag has its own time column, that stands to the left of it.
    time = max((n for n in rivals if n < value), default=rivals[0])
    ignores_dates = kinds[time] is Kind.NUMBER and Kind.DATE in kinds.values()
    if len(rivals) > 1 or best == (1, 1) or ignores_dates:
        place = f"column {time + 1}, {header[time]!r}"
        notes.append(f"Took the time from {place}; add time_column to choose another.")
    return time


def _date_and_clock(header: list[str], kinds: dict[int, Kind], time: int) -> tuple[int, int | None]:
    """The columns of the date and the time of day if they are apart, else `time` and None."""

    def nearest(kind: Kind, place: int) -> int | None:
        found = (n for n in kinds if kinds[n] is kind)
        return min(found, key=lambda n: abs(n - place), default=None)

    if kinds.get(time) is Kind.DATE:
        return time, nearest(Kind.CLOCK, time + 1)
    if kinds.get(time) is not Kind.CLOCK:
        return time, None
    date = nearest(Kind.DATE, time - 1)
    if date is None:  # Excel writes a date without a format as a number.
        date = next((n for n in kinds if n != time and _is_named_date(header[n], kinds[n])), None)
    return (time, None) if date is None else (date, time)


def _is_named_date(name: str, kind: Kind) -> bool:
    return kind is Kind.NUMBER and names.folded(name) in ("date", "datum")


def _quality_column(header: list[str], value: int) -> int | None:
    """The next column, if it is named like "Quality" or "FI-101 status"."""
    name = cell_at(header, value + 1)
    subject = names.folded(_QUALITY.sub("", name)).strip(".:")
    return value + 1 if _QUALITY.search(name) and subject in names.folded(header[value]) else None


def _units_row(table: Table, time: int, value: int) -> Row:
    """The row of units between the header and the data, or no cells on line 0."""
    found: Row = (0, [])
    for line, row in table.sample:
        when, what = (tidy(cell_at(row, n)) for n in (time, value))
        if kind_of(when):
            break
        if _UNITS_LABEL.search(row[0]) or names.seconds_per(_unit(when)):
            return line, row
        could_be = len(what) <= _LONGEST_UNIT and not is_number(what)
        if could_be and len(row) > 1 and not row[0].startswith("#") and (what or not found[0]):
            found = line, row
    return found


def _unit(cell: str) -> str:
    name, unit = names.split_unit(cell.strip())
    unit = cell.strip() if name else unit
    is_label = _UNITS_LABEL.search(unit) or unit.casefold() in _VALUE_NAMES
    return unit if unit.strip("-=") and not is_label else ""
