"""A script on a timeline, without repeating the ticks in which nothing moves."""

from functools import cached_property

import numpy as np

from plantwide.engine.loop.timeline import Ticks, Timeline
from plantwide.model.algebra import Array
from plantwide.study.scenario.script import Script, Signal

_TICKS_AT_ONCE = 2**15


class Stretches:
    """A stretch is one tick, or consecutive ticks over which all disturbances stay constant."""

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
        self._opens, self._timeline = opens, timeline

    def __len__(self) -> int:
        return int(np.count_nonzero(self._opens))

    @cached_property
    def ticks(self) -> Ticks:
        """The first tick of each."""
        return self._timeline.ticks(self._opens)

    @cached_property
    def repeats(self) -> Array:
        """The length of each, in ticks."""
        return np.diff(np.flatnonzero(self._opens), append=len(self._opens))

    def limits(self, signal: Signal) -> tuple[float, float]:
        """`Signal.limits` over the whole run."""
        found = []
        for first in range(0, len(self._opens), _TICKS_AT_ONCE):
            starts = first + np.flatnonzero(self._opens[first : first + _TICKS_AT_ONCE])
            if starts.size:
                found.append(signal.limits(self._timeline.ticks(starts)))
        lowers, uppers = zip(*found, strict=True)
        return min(lowers), max(uppers)
