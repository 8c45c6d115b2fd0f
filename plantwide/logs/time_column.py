"""Which column of a table holds the time, if any does."""

import re
from dataclasses import dataclass

import numpy as np

from plantwide.errors import InputError
from plantwide.logs import names
from plantwide.logs.cells import Floats, Notes
from plantwide.logs.layout import Table
from plantwide.logs.stamps import Kind

_PLAIN_NUMBER = re.compile(r"-?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?", re.ASCII)
_JITTER, _UNEVEN = 1.5, 10  # ratios of the quartiles of the steps in a time column


@dataclass(frozen=True)
class TimeHint:
    """The `column` that the user named, and whether the user gave the time between rows."""

    column: str | None
    has_sample_time: bool


def find_time(
    table: Table, kinds: dict[int, Kind], value: int, hint: TimeHint, notes: Notes
) -> int | None:
    """The column among `kinds` that times column `value`, or None to go by the sample time."""
    header = table.header
    if hint.column is not None:
        return names.find(hint.column, header, "time_column")

    def merit(n: int) -> tuple[int, int]:
        likeness = names.time_likeness(header[n])
        if kinds[n] is Kind.STAMP or (kinds[n] is Kind.DATE and Kind.CLOCK in kinds.values()):
            return 3, bool(likeness)
        if kinds[n] is Kind.CLOCK and likeness:
            return 2, likeness
        if kinds[n] is not Kind.NUMBER:
            return 1, likeness
        if likeness == 2:
            return 2, 1
        is_first = not table.named and n == min(kinds) and n < value
        if hint.has_sample_time:
            is_time = (likeness or is_first) and _rises(table, n) and _is_even(table, n, _JITTER)
        elif likeness:  # T may be a temperature, and h a level.
            is_time = len(header[n]) > 1 or _is_even(table, n, _UNEVEN)
        else:
            is_time = is_first and _rises(table, n)
        return (1, 1) if is_time or _has_time_unit(table, n) else (0, 0)

    best = max(map(merit, kinds), default=(0, 0))
    if best == (0, 0):
        if hint.has_sample_time:
            return None
        rising = (n for n in kinds if _rises(table, n) and _is_even(table, n, _UNEVEN))
        raise _no_time(next((header[n] for n in rising), ""))
    rivals = [n for n in kinds if merit(n) == best]
    # Where every tag has its own time column, that stands to the left of it.
    time = max((n for n in rivals if n < value), default=rivals[0])
    ignores_dates = kinds[time] is Kind.NUMBER and Kind.DATE in kinds.values()
    if len(rivals) > 1 or best == (1, 1) or ignores_dates:
        place = f"column {time + 1}" + f", {header[time]!r}" * table.named
        notes.append(f"Took the time from {place}; add time_column to choose another.")
    return time


def _no_time(rising: str) -> InputError:
    spacing = 'give the time between rows, as in sample_time = "5 s"'
    naming = f'name it, as in time_column = "{rising}", or ' if rising else ""
    return InputError(f"no column looks like time; {naming}{spacing}")


def _steps(table: Table, column: int) -> Floats:
    texts = filter(_PLAIN_NUMBER.fullmatch, table.sampled(column))
    numbers = np.array([text.replace(",", ".") for text in texts], dtype=float)
    return np.asarray(np.diff(numbers[np.abs(numbers) < 1e150]))


def _rises(table: Table, column: int) -> bool:
    steps = _steps(table, column)
    return bool(len(steps) and steps.min() >= 0 and (steps > 0).mean() >= 0.5)


def _is_even(table: Table, column: int, ratio: float) -> bool:
    steps = _steps(table, column)
    low, high = np.sort(np.abs(np.percentile(steps, [25, 75]))) if len(steps) else (1, 1)
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    return bool(is_monotonic and 0 < high <= ratio * low)


def _has_time_unit(table: Table, column: int) -> bool:
    """Whether it rises, and its name or the row below that has a unit of time."""
    below = "".join(table.sampled(column)[:1]).strip("[]()")
    units = (below, names.split_unit(table.header[column])[1])
    return any(map(names.seconds_per, units)) and _rises(table, column)


def date_and_clock(header: list[str], kinds: dict[int, Kind], time: int) -> tuple[int, int | None]:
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
