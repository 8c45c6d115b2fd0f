"""From wall-clock times to true times, across daylight-saving changes.

Times are in seconds since 1970 and in the order they were logged.
"""

from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
import pandas as pd

from plantwide.errors import unknown
from plantwide.logs.cells import Cells, Floats, Mask, Notes

_HOUR = 3600.0
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_SUNDAY = 6
_FIX = 'add the plant\'s zone, such as timezone = "Europe/Oslo"'


def true_times(
    cells: Cells, wall: Floats, offset: Floats, timezone: str | None, notes: Notes
) -> Floats:
    """Times that run evenly. `offset` is each stamp's own lead over UTC in seconds, or NaN."""
    naive = np.isnan(offset)
    if not naive.any():
        return wall - offset
    if timezone is not None:
        offset = offset.copy()
        offset[naive] = _offsets(cells[naive], wall[naive], _zone(timezone), notes)
        return wall - offset
    if not naive.all():
        cells.refuse(naive, f"has no UTC offset, but other times have one; {_FIX}")
    return _unfolded(cells, wall, notes)


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise unknown("timezone", name, sorted(available_timezones())) from None


def _calendar(wall: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.floor(wall).astype(np.int64).astype("M8[s]"))


def _offsets(cells: Cells, wall: Floats, zone: ZoneInfo, notes: Notes) -> Floats:
    one, other = (_offsets_if(summer, wall, zone) for summer in (True, False))
    before, after = np.maximum(one, other), np.minimum(one, other)
    cells.refuse(np.isnan(before), f"never showed on clocks in {zone.key}; check the timezone")
    twice = np.flatnonzero(before != after)
    for day in np.unique(wall[twice] // 86400):
        rows = twice[wall[twice] // 86400 == day]
        late = rows[_second_pass(cells[rows], wall[rows], notes)]
        before[late] = after[late]
    return before


def _offsets_if(summer: bool, wall: Floats, zone: ZoneInfo) -> Floats:
    # Clocks change on a quarter of an hour, so one look-up serves all the stamps in a quarter.
    rows, quarters = pd.factorize(wall // 900 * 900)
    naive = _calendar(quarters)
    local = naive.tz_localize(zone, ambiguous=np.full(len(naive), summer), nonexistent="NaT")
    return np.asarray((naive - local.tz_convert(None)).total_seconds(), dtype=float)[rows]


def _second_pass(cells: Cells, wall: Floats, notes: Notes) -> Mask:
    """Which stamps of an hour that came twice were logged after the clock went back."""
    steps = np.diff(wall, prepend=wall[0])
    if steps.min() < 0:
        return np.arange(len(wall)) >= steps.argmin()
    # An export that is sorted by wall time interleaves the two passes.
    if (np.unique(wall, return_counts=True)[1] == 2).all():
        return pd.Index(wall).duplicated()
    everywhere = np.ones(len(wall), dtype=bool)
    notes.tally(cells, everywhere, "Put {} in the first pass of an hour that came twice")
    return ~everywhere


def _unfolded(cells: Cells, wall: Floats, notes: Notes) -> Floats:
    """The times with each repeated hour laid end to end, for want of a time zone."""
    steps = np.diff(wall, prepend=np.nan)
    forward = steps[steps > 0]
    if not len(forward):
        return wall
    usual, night = np.median(forward), _in_change_night(wall)
    went_back = (steps < 0) & (steps + _HOUR <= max(forward.max(), 2 * usual))
    stood_still = (steps == 0) & (usual == _HOUR)
    repeated = night & (steps >= -_HOUR) & (went_back | stood_still)
    unsure = night & (steps <= 0) & ~repeated
    skipped = night & (steps > _HOUR) & (steps - _HOUR <= 2 * usual) & (steps > 1.25 * usual)
    for where, sentence in (
        (repeated, "Took {} for the end of daylight saving and moved later times on by an hour"),
        (unsure, "Found {} that may belong to the hour repeated when daylight saving ends"),
        (skipped, "Kept a gap before {} that may be the hour skipped for daylight saving"),
    ):
        notes.tally(cells, where, f"{sentence}; to be exact, {_FIX}", "time")
    return np.asarray(wall + _HOUR * np.cumsum(repeated))


def _in_change_night(wall: Floats) -> Mask:
    """Whether it is between 23:00 and 05:00 before a Sunday in spring or autumn."""
    shifted = _calendar(wall + _HOUR)
    sunday_night = (shifted.day_of_week == _SUNDAY) & (shifted.hour < 6)
    return np.asarray(sunday_night & shifted.month.isin(_CHANGE_MONTHS))
