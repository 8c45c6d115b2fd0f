"""Dates as days since 1970, with the order of day and month settled."""

import numpy as np

from plantwide.logs.cells import Cells, Floats, Notes
from plantwide.logs.stamps import Fields

DAY = 86400.0
_ORDERS = {True: "day/month", False: "month/day"}


def read_days(cells: Cells, parts: Fields, day_first: bool | None, notes: Notes) -> Floats:
    """The days since 1970 of each cell, or NaN where it is no date."""
    unordered = ~np.isnan(parts.left)
    days = _days(parts.year, parts.month, parts.day)
    if not unordered.any():
        return days
    readings = {
        True: np.where(unordered, _days(parts.year, parts.right, parts.left), days),
        False: np.where(unordered, _days(parts.year, parts.left, parts.right), days),
    }
    if day_first is None:
        year_first = _days(parts.left, parts.right, parts.year)
        if _is_far_shorter(year_first, readings):
            notes.tally(cells, unordered, "Read the dates of {} as year/month/day")
            return year_first
        day_first = _inferred_order(cells, readings, parts.clock, notes)
    cells.refuse(
        np.isnan(readings[day_first]) & ~np.isnan(readings[not day_first]),
        f"is not a {_ORDERS[day_first]} date; write every date in one order, "
        f"and add day_first = {str(not day_first).lower()} if that is {_ORDERS[not day_first]}",
    )
    return readings[day_first]


def _days(year: Floats, month: Floats, day: Floats) -> Floats:
    year = np.where(year < 100, 1970 + (year + 30) % 100, year)
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype(np.int64)
    start, end = ((months + n).astype("M8[M]").astype("M8[D]").astype(float) for n in (0, 1))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    # Historians write the years 1 and 9999 for "no time".
    return np.where(exists & (year >= 1900) & (year < 2200), start + day - 1, np.nan)


def _is_far_shorter(days: Floats, others: dict[bool, Floats]) -> bool:
    """Whether `days` fit every row that the others do, in a far shorter span."""
    rivals = [other[~np.isnan(other)] for other in others.values()]
    own = days[~np.isnan(days)]
    if not len(own) or len(own) < max(map(len, rivals)):
        return False
    return all(10 * np.ptp(own) < np.ptp(rival) for rival in rivals if len(rival) == len(own))


def _inferred_order(
    cells: Cells, readings: dict[bool, Floats], clock: Floats, notes: Notes
) -> bool:
    fits = {order: ~np.isnan(days) for order, days in readings.items()}
    if (fits[True] != fits[False]).any():
        return bool(fits[True].sum() >= fits[False].sum())
    differ = fits[True] & (readings[True] != readings[False])
    if not differ.any() or "." in cells.texts[differ][0][:3]:
        return True  # No country writes month.day.year with points.
    rows = fits[True] & ~np.isnan(clock)
    if len(np.unique(readings[True][rows] - readings[False][rows])) <= 1:
        return True  # Either order gives the same elapsed times.
    unbroken = [order for order, days in readings.items() if _is_unbroken(days[rows], clock[rows])]
    if len(unbroken) != 1:
        fix = "add day_first = true or day_first = false"
        cells.refuse(differ, f"may be day/month or month/day; {fix}")
    order = unbroken[0]
    notes.append(f"Read the dates as {_ORDERS[order]}: only then do they run on over midnight.")
    return order


def _is_unbroken(days: Floats, clock: Floats) -> bool:
    """Whether the log passes midnight in steps like those within a day."""
    steps = np.abs(np.diff(days * DAY + clock))
    same_day = np.diff(days) == 0
    return bool(steps[~same_day].max(initial=0) <= 2 * steps[same_day].max(initial=0))
