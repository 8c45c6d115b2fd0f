"""The time of each row in seconds, from stamps, clock readings or numbers."""

import re
from dataclasses import dataclass, replace

import numpy as np

from plantwide.errors import InputError
from plantwide.logs import names
from plantwide.logs.cells import Cells, Floats, Indices, Notes
from plantwide.logs.clock_changes import true_times
from plantwide.logs.columns import Column, Signal
from plantwide.logs.dates import DAY, read_days
from plantwide.logs.numbers import Style, read_numbers, without_unit
from plantwide.logs.stamps import Kind, split_clocks, split_stamps
from plantwide.model.times import seconds_in

_EXCEL_DAYS_IN_1970 = 25569
_EXCEL_DAYS = (32874, 73051)  # 1990 to 2100
_UNIX_SECONDS = (6.3e8, 4.1e9)  # The same years
_ANY_TIME = (-1e20, 1e20)  # Larger numbers stand for a missing one.
_UNIX_UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class TimeOptions:
    """What the user says about time. Bare numbers are in `time_unit` if nothing says otherwise.

    `sample_time` is the seconds between the rows of a table without a time column.
    """

    time_unit: str
    elapsed_unit: str | None
    day_first: bool | None
    timezone: str | None
    sample_time: float | None


@dataclass(frozen=True, eq=False)
class Timing:
    """The `rows` that have a time, in the order logged, and their `seconds` since the earliest.

    `origin` is the earliest, in seconds on the file's own clock.
    """

    rows: Indices
    seconds: Floats
    origin: float


def read_timing(signal: Signal, options: TimeOptions, style: Style, notes: Notes) -> Timing:
    """The times of a signal's rows."""
    time = signal.time
    if time is None:
        return _from_row_numbers(len(signal.value.cells), options, notes)
    if options.sample_time is not None:
        notes.append(f"Took the time from {time.name!r}, and not from sample_time.")
    if time.kind is Kind.CLOCK:
        return _from_clocks(time, options, notes)
    # A count such as 20240131 looks like a date, unless it is said to be elapsed time.
    is_count = options.elapsed_unit is not None and time.cells.texts[0].isdigit()
    if signal.clock is None and (time.kind is Kind.NUMBER or is_count):
        return _from_numbers(time, options, style, notes)
    return _from_stamps(time, signal.clock, options, style, notes)


def _from_row_numbers(count: int, options: TimeOptions, notes: Notes) -> Timing:
    assert options.sample_time is not None
    notes.append(f"Found no time column, and took the rows to be {options.sample_time:g} s apart.")
    rows = np.arange(count)
    return Timing(rows, np.asarray(rows * options.sample_time, dtype=float), 0.0)


def _from_stamps(
    time: Column, clock: Column | None, options: TimeOptions, style: Style, notes: Notes
) -> Timing:
    cells = time.cells
    parts = split_stamps(cells)
    if clock is not None:
        clocks = split_clocks(clock.cells)
        parts = replace(parts, clock=clocks.clock, offset=clocks.offset)
    if time.kind is Kind.NUMBER:
        days = _within(_EXCEL_DAYS, read_numbers(cells, style, notes)) - _EXCEL_DAYS_IN_1970
    else:
        days = read_days(cells, parts, options.day_first, notes)
    return _from_wall_times(time, days * DAY + parts.clock, parts.offset, options, notes)


def _from_wall_times(
    time: Column, wall: Floats, offset: Floats, options: TimeOptions, notes: Notes
) -> Timing:
    if {"utc", "gmt"} & {*names.words(f"{time.name} {time.unit}")}:
        offset = np.nan_to_num(offset)
    rows = _in_logged_order(time.cells, wall - np.nan_to_num(offset))
    seconds = true_times(time.cells[rows], wall[rows], offset[rows], options.timezone, notes)
    # Seconds since 1970 carry rounding errors below a microsecond.
    return Timing(rows, np.round(seconds - seconds.min(), 6), seconds.min())


def _from_clocks(time: Column, options: TimeOptions, notes: Notes) -> Timing:
    clock = split_clocks(time.cells).clock
    rows = _in_logged_order(time.cells, clock, period=DAY)
    cells, seconds = time.cells[rows], clock[rows]
    if all(shape.count(":") == 1 for shape, _ in cells.by_shape()):
        seconds = seconds * _first_part(time, cells, options, notes) / 3600
    if seconds.max() <= DAY:
        midnight = np.diff(seconds, prepend=seconds[0]) < -DAY / 2
        notes.tally(cells, midnight, "Took {} for the start of a new day")
        seconds = seconds + DAY * np.cumsum(midnight)
    return _elapsed(cells, rows, seconds)


def _first_part(time: Column, cells: Cells, options: TimeOptions, notes: Notes) -> float:
    """The seconds in the unit before the colon of 12:30: an hour or a minute."""
    said = f"{time.name} {time.unit}".casefold()
    if options.elapsed_unit is not None:
        return 3600 if seconds_in(options.elapsed_unit) >= 3600 else 60
    if re.search(r"h:m|\[h\]|\(h\)", said) or cells.texts[0].casefold().endswith("m"):
        return 3600
    if re.search(r"m:s|min:s|\bmin\b", said) or re.search(r"[.,]\d+$", cells.texts[0]):
        return 60
    first = cells.texts[0]
    notes.append(f'Read times like {first!r} as h:mm; add elapsed_unit = "min" for mm:ss.')
    return 3600


def _from_numbers(time: Column, options: TimeOptions, style: Style, notes: Notes) -> Timing:
    cells, suffix = without_unit(time.cells)
    numbers = _within(_ANY_TIME, read_numbers(cells, style, notes))
    rows = _in_logged_order(cells, numbers)
    unit = options.elapsed_unit or suffix or time.unit or names.time_unit_in(time.name)
    size = names.seconds_per(unit)
    if size is None and _EXCEL_DAYS[0] <= numbers[rows[0]] < _EXCEL_DAYS[1]:
        wall = _excel_dates(time, numbers, options, notes)
        return _from_wall_times(time, wall, np.full(len(wall), np.nan), options, notes)
    size = size or _unix_unit(numbers[rows[0]], notes)
    if size is None and unit:
        raise InputError(
            f"the unit {unit!r} of {time.name!r} is not a known unit of time; "
            'add the right one, as in elapsed_unit = "min"'
        )
    if size is None:
        other = "min" if seconds_in(options.time_unit) == 1 else "s"
        notes.append(
            f"Assumed that {time.name!r} is in {options.time_unit}, as it names no unit; "
            f'if it is not, add the unit, as in elapsed_unit = "{other}".'
        )
    first, size = numbers[rows[0]], size or seconds_in(options.time_unit)
    return replace(_elapsed(cells[rows], rows, (numbers[rows] - first) * size), origin=first * size)


def _excel_dates(time: Column, days: Floats, options: TimeOptions, notes: Notes) -> Floats:
    if not re.search(r"dat[eu]|stamp|stempel", time.name, re.I):
        time.cells.refuse(
            ~np.isnan(days),
            'may be an Excel date or elapsed time; add elapsed_unit = "d" for a date, '
            f'or the unit of the elapsed time, as in elapsed_unit = "{options.time_unit}"',
        )
    notes.append(f"Read {time.name!r} as Excel dates; add elapsed_unit if it is elapsed time.")
    wall = (_within(_EXCEL_DAYS, days) - _EXCEL_DAYS_IN_1970) * DAY
    # A fraction of a day is cut short in a file, so slow samples are put back on whole seconds.
    steps = np.abs(np.diff(wall[~np.isnan(wall)]))
    return np.round(wall, 0 if (steps[steps > 0] >= 5).all() else 3)


def _within(limits: tuple[float, float], numbers: Floats) -> Floats:
    return np.where((numbers >= limits[0]) & (numbers < limits[1]), numbers, np.nan)


def _unix_unit(start: float, notes: Notes) -> float | None:
    for unit, size in _UNIX_UNITS.items():
        if _UNIX_SECONDS[0] <= start * size < _UNIX_SECONDS[1]:
            notes.append(f"Read the times as {unit} since 1970; add elapsed_unit if they are not.")
            return size
    return None


def _in_logged_order(cells: Cells, times: Floats, period: float | None = None) -> Indices:
    """The rows that have a time, reversed if the file has the newest first."""
    rows = np.flatnonzero(~np.isnan(times))
    if not len(rows):
        problem = "is not a time; write times like 2024-01-31 08:30:00, or add time_column"
        cells.refuse(np.isnan(times), problem)
    steps = np.diff(times[rows])
    if period and times[rows].max() <= period:
        steps = (steps + period / 2) % period - period / 2
    return rows[::-1] if (steps < 0).sum() > (steps > 0).sum() else rows


def _elapsed(cells: Cells, rows: Indices, seconds: Floats) -> Timing:
    backward = np.diff(seconds, prepend=seconds[0]) < 0
    cells.refuse(backward, "goes back in time; keep one run in the file, sorted by time")
    return Timing(rows, seconds - seconds[0], seconds[0])
