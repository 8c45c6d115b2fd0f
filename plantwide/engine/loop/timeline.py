"""The ticks of a run: the samples, and the instants between them at which something happens."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plantwide.model.algebra import Array
from plantwide.model.plant import Sensor

_SAME_INSTANT = 1e-7  # of a sample


class Ticks(NamedTuple):
    """Some ticks of a `Timeline`."""

    times: Array
    lengths: Array
    slack: float


class Timeline:
    """Tick k runs from `times[k]` to `times[k + 1]`. The last tick, at the duration, is empty."""

    def __init__(self, duration: float, sample_time: float, instants: Iterable[float] = ()) -> None:
        self.duration, self.sample_time = duration, sample_time
        self.slack = _SAME_INSTANT * sample_time
        samples = sample_times(duration, sample_time)
        extra = np.sort(np.r_[np.fromiter(instants, float), duration])
        extra = extra[(extra > 0) & (extra <= duration)]
        extra = extra[np.abs(extra - np.round(extra / sample_time) * sample_time) > self.slack]
        self.times = np.union1d(samples, extra[np.diff(extra, append=np.inf) > self.slack])
        self.lengths = np.diff(self.times, append=self.times[-1])
        self.times.flags.writeable = self.lengths.flags.writeable = False  # Programs share them.
        self.is_sample = np.zeros(len(self.times), dtype=bool)
        self.is_sample[np.searchsorted(self.times, samples)] = True
        self.sample_number = np.cumsum(self.is_sample, dtype=np.int32) - 1
        self.is_first = self.times == 0
        self.rows = np.flatnonzero(self.is_sample | (self.lengths == 0))
        """The ticks that make the rows of a trajectory."""

    def __len__(self) -> int:
        return len(self.times)

    def ticks(self, numbers: Array | slice) -> Ticks:
        """Those with these numbers."""
        return Ticks(self.times[numbers], self.lengths[numbers], self.slack)

    def tick_at(self, times: Array | float) -> Array:
        """The ticks that start at the given instants."""
        return np.asarray(np.searchsorted(self.times, np.asarray(times) - 2 * self.slack))


def sample_times(duration: float, sample_time: float) -> Array:
    """The instants at which the controllers act, from 0 to the duration."""
    times = np.arange(math.floor(duration / sample_time + _SAME_INSTANT) + 1) * sample_time
    if abs(times[-1] - duration) <= _SAME_INSTANT * sample_time:
        times[-1] = duration
    return times


@dataclass(frozen=True)
class Sticking:
    """A sensor's reading freezes from `start` to `end`, and ignores changes within `deadband`."""

    start: float = math.inf
    end: float = math.inf
    deadband: float = 0.0


def capture_times(sensor: Sensor, samples: Array) -> Array:
    """For each sample, when the value that the sensor then shows was taken from the plant."""
    times = samples - sensor.delay
    if sensor.period:
        times = np.floor(times / sensor.period + _SAME_INSTANT) * sensor.period
    return times


@dataclass(frozen=True)
class SensorSchedule:
    """For each tick: whether a new value arrives, and its ring buffer's places if it is late."""

    fresh: Array
    ring: tuple[Array, Array] | None


def sensor_schedule(sensor: Sensor, sticking: Sticking, timeline: Timeline) -> SensorSchedule:
    """When a sensor takes and delivers its samples. The plant was at steady state before time 0."""
    if not sensor.delay and sensor.period is None and math.isinf(sticking.start):
        return SensorSchedule(timeline.is_sample, None)
    ticks = np.flatnonzero(timeline.is_sample)
    samples = timeline.times[ticks]
    taken = capture_times(sensor, samples)
    stuck = (samples > sticking.start + timeline.slack) & (samples < sticking.end - timeline.slack)
    delivers = (np.diff(taken, prepend=-np.inf) > timeline.slack) & ~stuck
    fresh = np.zeros(len(timeline), dtype=bool)
    fresh[ticks[delivers]] = True
    sources = timeline.tick_at(taken[delivers])
    if np.array_equal(sources, ticks[delivers]):
        return SensorSchedule(fresh, None)
    captures, number = np.unique(sources, return_inverse=True)
    depth = int((np.searchsorted(captures, ticks[delivers], side="right") - number).max())
    write, read = np.full(len(timeline), -1), np.zeros(len(timeline), dtype=int)
    write[captures], read[ticks[delivers]] = np.arange(len(captures)) % depth, number % depth
    return SensorSchedule(fresh, (write, read))
