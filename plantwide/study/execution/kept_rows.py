"""How many rows of its trajectories a study keeps. No loss, peak or verdict is taken from them."""

import math

import numpy as np

from plantwide.errors import InputError
from plantwide.model.algebra import Array

MOST_VALUES_OF_A_RUN = 100_000_000
"""Rows times signals, in `run`, which keeps every row."""

_MOST_BYTES = 36_000_000  # of a comparison's trajectories and bands, as they are stored
_LEAST_BYTES = 4_000_000  # for the trajectories, however much the bands take
_BYTES, _BYTES_AS_TEXT = 8, 24  # of one number
_INDEX_COLUMNS, _BAND_COLUMNS = 3, 6


def stride(rows: int, signals: int, runs: int, band_rows: int) -> int:
    """A comparison keeps one row in so many.

    Its trajectories are one table of `runs` runs, summed over the structures, each of `rows` rows
    and with a column for all `signals`. `band_rows` is the length of the table of bands.
    """
    per_row = runs * (signals + _INDEX_COLUMNS) * _BYTES
    if runs == 1:  # It is also written as trajectory.csv.
        per_row += signals * _BYTES_AS_TEXT
    room = max(_MOST_BYTES - band_rows * _BAND_COLUMNS * _BYTES, _LEAST_BYTES)
    return math.ceil(rows / max(room // per_row, 1))


def thinned(rows: Array, stride: int) -> Array:
    """One in `stride` of `rows`, from the first, and the last."""
    return rows if stride == 1 else np.union1d(rows[::stride], rows[-1:])


def check_fits(rows: float, signals: int) -> None:
    """Refuse a single run of which not every row can be kept."""
    if rows * signals > MOST_VALUES_OF_A_RUN:
        raise InputError(
            f"duration: run keeps every row, and {rows:,.0f} rows of at least {signals:,} signals "
            f"are over the limit of {MOST_VALUES_OF_A_RUN:,} numbers; shorten duration, lengthen "
            "sample_time, or use compare, which keeps fewer rows"
        )
