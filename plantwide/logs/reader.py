"""Reading one signal from a file, from its bytes to a `Log`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from plantwide.errors import InputError, located
from plantwide.files import MOST_BYTES, decode, read_bytes
from plantwide.logs.cells import Cells, Floats, Mask, Notes, tidy
from plantwide.logs.columns import Contents, Signal, contents_of, read_signal
from plantwide.logs.delimited import read_delimited
from plantwide.logs.layout import Table
from plantwide.logs.names import matches, split_unit
from plantwide.logs.numbers import Style, read_numbers, without_unit
from plantwide.logs.samples import rising
from plantwide.logs.switches import with_states
from plantwide.logs.time_column import TimeHint
from plantwide.logs.timing import TimeOptions, Timing, read_timing
from plantwide.logs.workbook import open_workbook, unpacked_size
from plantwide.model.times import parse_span, seconds_in

_ZIP_MARK = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
}


@dataclass(frozen=True)
class Log:
    """One logged signal.

    `times` rise strictly and count from the earliest row with a valid time, in the time unit
    asked for. `values` are finite and in `unit`, which is "" if the file names none. `notes` say
    what was skipped, filled or assumed. `origin` is where `times` start on the file's own clock,
    which aligns the signals of one file. `before` differs from `values` where rows that share a
    time make a step, and holds the value from which it starts.
    """

    name: str
    times: Floats
    values: Floats
    before: Floats
    unit: str
    notes: tuple[str, ...]
    origin: float

    def corners(self) -> tuple[Floats, Floats]:
        """The times and values between which the signal is straight, with both ends of a step."""
        kept = np.c_[self.before != self.values, np.ones(len(self.times), dtype=bool)]
        return np.c_[self.times, self.times][kept], np.c_[self.before, self.values][kept]


def read_log(
    path: Path,
    column: str | int,
    time_unit: str,
    *,
    time_column: str | int | None = None,
    sample_time: float | str | None = None,
    elapsed_unit: str | None = None,
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Read `column` from a text table or an Excel workbook, with times in `time_unit`.

    A column goes by its name or its number, from 1. The keywords settle what a file leaves open:
    the `time_column` or, without one, the `sample_time` between rows, the `elapsed_unit` of
    numbers in it, whether 01/02 has the `day_first`, the `decimal` mark, the IANA `timezone` of
    stamps without an offset, the text's `encoding` and the workbook's `sheet`.
    """
    _check(elapsed_unit, decimal)
    unit_length = seconds_in(time_unit)
    with located("sample_time"):
        step = None if sample_time is None else parse_span(sample_time, time_unit) * unit_length
    options = TimeOptions(time_unit, elapsed_unit, day_first, timezone, step)
    notes = Notes()
    with _open_table(path, str(column), encoding, sheet, notes) as table:
        signal = read_signal(table, str(column), _hint(time_column, sample_time), notes)
        nearby = tuple(tidy(cell) for _, row in table.sample for cell in row)
        style = Style(decimal, nearby, table.separator)
        timing = read_timing(signal, options, style, notes)
        cells, suffix = without_unit(signal.value.cells)
        values = with_states(cells, read_numbers(cells, style, notes), notes)
        stamps = (signal.time or signal.value).cells
        usable = _usable(signal, stamps, timing, ~np.isnan(values), notes)
        rows = timing.rows[usable]
        seconds, values, before = rising(stamps[rows], timing.seconds[usable], values[rows], notes)
    unit = suffix or split_unit(signal.value.name)[1] or signal.value.unit
    times, origin = seconds / unit_length, timing.origin / unit_length
    return Log(signal.name, times, values, before, unit, tuple(notes), origin)


def read_contents(
    path: Path,
    column: str = "",
    *,
    time_column: str | int | None = None,
    sample_time: float | str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Contents:
    """What a file holds, by preference in the table that has `column`."""
    with _open_table(path, column, encoding, sheet, Notes()) as table:
        return contents_of(table, _hint(time_column, sample_time))


def _hint(time_column: str | int | None, sample_time: float | str | None) -> TimeHint:
    return TimeHint(None if time_column is None else str(time_column), sample_time is not None)


def _check(elapsed_unit: str | None, decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    if elapsed_unit is not None:
        with located("elapsed_unit"):
            seconds_in(elapsed_unit)


@contextmanager
def _open_table(
    path: Path, column: str, encoding: str | None, sheet: str | None, notes: Notes
) -> Iterator[Table]:
    """The table, while errors are put down to its file."""
    mark = read_bytes(path, len(_ZIP_MARK))
    with located(path):
        _check_size(path.stat().st_size)
        for start, kind in _OTHER_FORMATS.items():
            if mark.startswith(start):
                raise InputError(f"it is {kind}; save it as plain .xlsx or CSV")
        if mark == _ZIP_MARK:
            _check_size(unpacked_size(path))
            opened = open_workbook(path, column, sheet, notes)
        elif sheet is not None:
            raise InputError("it is text and has no sheets; remove sheet")
        else:
            opened = _open_text(path, column, encoding, notes)
        with opened as table:
            yield table


@contextmanager
def _open_text(path: Path, column: str, encoding: str | None, notes: Notes) -> Iterator[Table]:
    text, guess = decode(read_bytes(path), "it", encoding)
    table = read_delimited(text, column)
    doubt = f'the encoding {guess} is a guess; if names look wrong, add e.g. encoding = "cp1250"'
    try:
        yield table
    except InputError as error:
        if guess and not matches(column, table.header):
            raise InputError(f"{error} ({doubt})") from None
        raise
    if guess and not "".join(table.header).isascii():
        notes.append(f"{doubt.capitalize()}.")


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"it holds {size / 2**30:.1f} GiB, and the limit is {MOST_BYTES / 2**30:g} GiB; "
            "export fewer tags or a shorter period"
        )


def _usable(signal: Signal, stamps: Cells, timing: Timing, numeric: Mask, notes: Notes) -> Mask:
    """Which of the rows with a time have a good value."""
    cells = signal.value.cells
    timed = np.zeros(len(cells), dtype=bool)
    timed[timing.rows] = True
    if (numeric & ~timed).sum() > timed.sum():
        problem = "is not a time, nor are most others; write times like 2024-01-31 08:30:00"
        stamps.refuse(numeric & ~timed, problem)
    notes.tally(stamps, ~timed, "Skipped {} without a valid time")
    notes.tally(cells, timed & ~numeric, "Skipped {} without a number")
    usable = timed & numeric
    if signal.quality is not None:
        bad = usable & _is_bad(signal.quality.cells)
        notes.tally(signal.quality.cells, bad, "Skipped {} of bad quality")
        usable &= ~bad
    if not len(cells):
        raise InputError(f"there are no values below {signal.name!r}")
    if not usable.any():
        cells.refuse(timed, f"is not a good number, nor is any other in {signal.value.name!r}")
    return usable[timing.rows]


def _is_bad(quality: Cells) -> Mask:
    return np.array([text[:3].casefold() == "bad" for text in quality.texts], dtype=bool)
