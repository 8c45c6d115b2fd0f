"""What a scenario does: disturbances and setpoints over time, and what is drawn per run."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from plantwide.engine import noise
from plantwide.engine.loop.timeline import Ticks
from plantwide.errors import InputError, located
from plantwide.model.algebra import Array
from plantwide.model.plant import Plant, Variable
from plantwide.model.schedule import Schedule
from plantwide.model.signals import SETPOINT
from plantwide.study.scenario.random_waves import RandomWave
from plantwide.study.scenario.schema import Disturbance, Document, Event, LogFile, Random

# Within a tick a signal is a parabola, and the loss is summed by a two-point rule.
_TICKS_PER_SINE, _TICKS_PER_RAMP, _TICKS_PER_WAVE = 64, 16, 8
_MOST_SINE_TICKS = 2_000_000
_FINEST = 1e-12  # of a sample
_UNKNOWN = 1.234e100  # stands for a setpoint's default, and equals no level that is stated


@dataclass(frozen=True)
class Draw:
    """A number drawn for each run: `mean` plus `spread` times a standard variate."""

    name: str
    mean: float
    spread: float
    normal: bool
    """If not, the variate is uniform from -1 to 1."""

    @classmethod
    def of(cls, name: str, table: Random) -> "Draw":
        """The draw that a scenario's table describes."""
        if table.normal is not None:
            return cls(name, *table.normal, normal=True)
        low, high = table.uniform or (0.0, 0.0)
        return cls(name, (low + high) / 2, (high - low) / 2, normal=False)

    @property
    def slot(self) -> str:
        """Where a run holds its deviation. Structures may scale one setpoint's draw differently."""
        return f"{self.name}.{self.spread}.{self.normal}"

    def deviations(self, seed: int, runs: Array) -> Array:
        """Each run's distance from the mean."""
        key = noise.keys(seed, runs, self.name)
        if self.normal:
            return self.spread * noise.normal(key)
        return np.asarray(self.spread * (2 * noise.uniform(key) - 1))


class Signal:
    """A disturbance or a setpoint: lines between knots, plus sines, drifts and random waves.

    A knot's level is a vector: the mean, then the weight of each of `draws`.
    """

    def __init__(self, variable: Variable, events: list[Event], duration: float) -> None:
        self.variable, self.events = variable, sorted(events, key=lambda event: event.at)
        self.sines = [event for event in events if event.sine]
        self.drifts = [event for event in events if event.drift]
        self.waves = [
            RandomWave(f"wave.{variable.name}.{number}", event)
            for number, event in enumerate(e for e in events if e.wander or e.pulses)
        ]
        self.draws: list[Draw] = []
        self._duration, self.logged = duration, False
        moves = [e for e in self.events if e.step_to is not None or e.ramp_to is not None]
        width = 1 + sum(isinstance(e.step_to or e.ramp_to, Random) for e in moves)
        self.times, self.levels = np.zeros(1), variable.value * np.eye(1, width)
        for event in moves:
            self._move(event)

    def follow(self, times: Array, values: Array) -> None:
        """Take the knots from a log."""
        self.times, self.levels = times, values[:, None]
        self.logged = True

    def starting_from(self, value: float) -> "Signal":
        """The same events from another nominal value."""
        variable = replace(self.variable, value=value)
        return self if self.logged else Signal(variable, self.events, self._duration)

    @property
    def random(self) -> bool:
        """Whether it differs between runs."""
        return bool(self.draws or self.drifts or self.waves)

    def instants(self) -> Array:
        """The times at which a tick must start for the signal to be followed exactly."""
        return np.append(self.times, [(event.at, event.until) for event in self.events])

    def fine_instants(self, sample_time: float) -> Array:
        """More ticks, where a ramp, a sine or a wave is fast against the samples."""
        spans = [(e.at, e.at + e.over, e.over / _TICKS_PER_RAMP) for e in self.events if e.over]
        spans += [(e.at, e.until, e.period / _TICKS_PER_SINE) for e in self.sines if e.period]
        spans += [(w.event.at, w.event.until, w.quickest / _TICKS_PER_WAVE) for w in self.waves]
        parts: list[Array] = [np.zeros(0)]
        for start, end, longest in (span for span in spans if span[0] < self._duration):
            # Whole fractions of a sample keep the added ticks on the samples' own grid.
            step = sample_time / math.ceil(sample_time / max(longest, _FINEST * sample_time))
            first, last = math.ceil(start / step), math.floor(min(end, self._duration) / step)
            if last - first > _MOST_SINE_TICKS and step < sample_time:
                table = "" if self.variable.name.startswith(SETPOINT) else "disturbances."
                raise InputError(
                    f"{table}{self.variable.name}: "
                    "the period is far too short for the duration; lengthen it"
                )
            parts.append(np.arange(first, last + 1) * step)
        return np.concatenate(parts)

    def on(self, timeline: Ticks) -> Array:
        """The level at the start, middle and end of each tick; shape (1 + draws, 3, ticks)."""
        times = timeline.times + np.outer([0.0, 0.5, 1.0], timeline.lengths)
        inside = np.maximum(times[1], timeline.times + timeline.slack)
        left = np.searchsorted(self.times, inside, side="right") - 1
        right = np.minimum(left + 1, len(self.times) - 1)
        span = self.times[right] - self.times[left]
        share = (times - self.times[left]) / np.where(span > 0, span, np.inf)
        start, change = self.levels[left].T, (self.levels[right] - self.levels[left]).T
        levels = start[:, None] + change[:, None] * np.clip(share, 0, 1)
        for event in self.sines:
            wave = np.sin(2 * np.pi * (times - event.at) / (event.period or 1.0))
            levels[0] += (event.sine or 0.0) * wave * ((inside > event.at) & (inside < event.until))
        return np.asarray(levels)

    def limits(self, timeline: Ticks) -> tuple[float, float]:
        """Where chance is cut off: the declared range, widened to hold what is stated outright."""
        mean, *weights = self.on(timeline)
        pairs = zip(self.draws, weights, strict=True)
        half_range = sum(draw.spread * weight for draw, weight in pairs if not draw.normal)
        lower, upper = self.variable.lower, self.variable.upper
        below, above = (sum(wave.reach[side] for wave in self.waves) for side in (0, 1))
        lowest, highest = (mean - half_range).min() + below, (mean + half_range).max() + above
        return min(lower, lowest), max(upper, highest)

    def _move(self, event: Event) -> None:
        """A step or a ramp. It cuts short a ramp that is still under way."""
        amount = event.ramp_to if event.step_to is None else event.step_to
        target = np.zeros(self.levels.shape[1])
        if isinstance(amount, Random):
            self.draws.append(Draw.of(f"draw.{self.variable.name}.{len(self.draws)}", amount))
            target[0], target[len(self.draws)] = self.draws[-1].mean, 1.0
        else:
            target[0] = amount
        kept = self.times <= event.at
        now = self.levels[-1]
        if not kept.all():  # the event cuts a ramp short
            now = [np.interp(event.at, self.times, weights) for weights in self.levels.T]
        self.times = np.r_[self.times[kept], event.at, event.at + (event.over or 0.0)]
        self.levels = np.vstack([self.levels[kept], now, target])


class Script:
    """The disturbances' `signals`, the scheduled setpoints, and the true plant's parameters."""

    def __init__(self, plant: Plant, document: Document, folder: Path) -> None:
        self.notes: list[str] = []
        self._document, self._folder, self._time_unit = document, folder, plant.time_unit
        self.signals = [
            self._signal(v, document.disturbances.get(v.name, []), f"disturbances.{v.name}")
            for v in plant.disturbances
        ]
        self._setpoints: dict[tuple[str, str], Signal] = {}
        self.parameter_draws = {
            name: Draw.of(f"draw.{name}", amount)
            for name, amount in document.mismatch.items()
            if isinstance(amount, Random)
        }
        self.true_parameters = {
            name: self.parameter_draws[name].mean if isinstance(amount, Random) else amount
            for name, amount in document.mismatch.items()
        }

    @property
    def random_optimum(self) -> bool:
        """Whether the optimum differs between runs."""
        return bool(self.parameter_draws) or any(signal.random for signal in self.signals)

    @property
    def random(self) -> bool:
        """Whether it differs between runs."""
        return self.random_optimum or any(signal.random for signal in self._setpoints.values())

    @property
    def all_signals(self) -> list[Signal]:
        """The disturbances, then the scheduled setpoints of all structures."""
        return [*self.signals, *self._setpoints.values()]

    def setpoint(self, schedule: Schedule) -> Signal:
        """The signal of a schedule, as yet without its default."""
        key = str(schedule), repr(schedule.events)
        if key not in self._setpoints:
            variable = Variable(str(schedule), _UNKNOWN)
            self._setpoints[key] = self._signal(variable, schedule.events, "setpoint")
        return self._setpoints[key]

    def segment_starts(self) -> list[float]:
        """The times at which something new begins."""
        starts = {event.at for signal in self.all_signals for event in signal.events}
        return sorted(time for time in starts | {0.0} if time < self._document.duration)

    def restless(self, time: float) -> bool:
        """Whether a log, a sine, a drift or a random wave is moving a signal at `time`."""
        logged = any(signal.logged for signal in self.all_signals)
        events = (event for signal in self.all_signals for event in signal.events)
        lasting = (e for e in events if e.sine or e.drift or e.wander or e.pulses)
        return logged or any(event.at < time < event.until for event in lasting)

    def ramping(self, time: float) -> bool:
        """Whether a signal is between two knots of different levels at `time`."""
        return any(
            np.any(signal.levels[after] != signal.levels[after - 1])
            for signal in self.all_signals
            if 0 < (after := np.searchsorted(signal.times, time)) < len(signal.times)
        )

    def _signal(self, variable: Variable, given: Disturbance, field: str) -> Signal:
        duration = self._document.duration
        if isinstance(given, LogFile):
            with located(field):
                return self._logged(variable, given)
        if isinstance(given, float | Random):
            given = Event.model_construct(step_to=given)
        events = given if isinstance(given, list) else [given]
        for at in (event.at for event in events if event.at > duration):
            self.notes.append(f"{variable.name}: the event at {at:g} is after the end of the run")
        return Signal(variable, events, duration)

    def _logged(self, variable: Variable, table: LogFile) -> Signal:
        from plantwide.logs import read_log

        options = table.model_dump(exclude={"file", "column"})
        path = self._folder / table.file.replace("\\", "/")
        log = read_log(path, table.column, self._time_unit, **options)
        notes = list(log.notes)
        if log.times[-1] < self._document.duration - self._document.sample_time:
            notes.append(f"it ends at {log.times[-1]:g} {self._time_unit}; its last value is held")
        if log.unit and variable.unit and log.unit.casefold() != variable.unit.casefold():
            notes.append(
                f"its unit is {log.unit} and that of {variable.name} is {variable.unit}; "
                "nothing is converted"
            )
        self.notes += [f"{table.file}: {note}" for note in notes]
        signal = Signal(variable, [], self._document.duration)
        times, values = log.corners()
        signal.follow(np.r_[0.0, times], np.r_[values[0], values])
        return signal
