"""From rows as logged to samples that rise strictly in time."""

import numpy as np

from plantwide.logs.cells import Cells, Floats, Notes

_STEPS_IN_A_GAP = 10


def rising(
    stamps: Cells, seconds: Floats, values: Floats, notes: Notes
) -> tuple[Floats, Floats, Floats]:
    """The times in order, with the last and the first value logged for each."""
    late = seconds < np.maximum.accumulate(seconds)
    order = np.argsort(seconds, kind="stable")
    stamps, seconds, values, late = stamps[order], seconds[order], values[order], late[order]
    again = np.diff(seconds, prepend=np.nan) == 0
    changed = again & (values != np.roll(values, 1))
    stamps.refuse(
        changed & late,
        "goes back to a time that already has another value; keep one signal and one run in "
        'the file or, if the clock changed, add the zone, such as timezone = "Europe/Oslo"',
    )
    notes.tally(stamps, late & ~again, "Sorted {} that came out of order")
    notes.tally(stamps, again & ~changed, "Skipped {} with a duplicate time and value")
    notes.tally(
        stamps, changed, "Made a step by letting {} with a duplicate time replace the value before"
    )
    last = ~np.roll(again, -1)
    _note_gaps(stamps[last], seconds[last], notes)
    return seconds[last], values[last], values[~again]


def _note_gaps(stamps: Cells, seconds: Floats, notes: Notes) -> None:
    steps = np.diff(seconds)
    if len(steps):
        usual = np.median(steps)
        sizes = f"of up to {steps.max():g} s, where the usual step is {usual:g} s"
        gaps = steps > _STEPS_IN_A_GAP * usual
        notes.tally(stamps[:-1], gaps, f"A straight line fills {{}} {sizes}", "gap")
