"""A script on a timeline, without repeating the ticks in which nothing moves."""

import numpy as np

from plantwide.engine.loop.timeline import Ticks, Timeline
from plantwide.model.algebra import Array
from plantwide.study.scenario.script import Script

_TICKS_AT_ONCE = 2**15


class Stretches:
    """A stretch is one tick, or consecutive ticks over which all disturbances stay constant.

    `ticks` are the first of each, `starts` their numbers, and `repeats` the length of each.
    """

    def __init__(self, script: Script, timeline: Timeline) -> None:
        opens, self.jumps = np.ones((2, len(timeline)), dtype=bool)
        """For each tick, whether a level jumps at its start."""
        for first in range(0, len(timeline) - 1, _TICKS_AT_ONCE):
            ticks = timeline.ticks(slice(first, first + _TICKS_AT_ONCE + 1))
            levels = [level for signal in script.signals for level in signal.on(ticks)]
            rows = np.reshape(levels, (-1, 3, len(ticks.times)))
            before, after = rows[..., :-1], rows[..., 1:]
            later = slice(first + 1, first + len(ticks.times))
            self.jumps[later] = (after[:, 0] != before[:, 2]).any(axis=0)
            opens[later] = self.jumps[later] | (after != before).any(axis=(0, 1))
        self.starts = np.flatnonzero(opens)
        self.ticks: Ticks = timeline.ticks(self.starts)
        self.repeats = np.diff(self.starts, append=len(timeline))

    def of(self, ticks: Array) -> Array:
        """The stretch that each of these ticks lies in."""
        return np.asarray(np.searchsorted(self.starts, ticks, side="right") - 1)
