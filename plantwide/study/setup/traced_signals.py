"""The signals of a script inside a program: disturbances with chance in them, and setpoints."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from plantwide.engine.loop.timeline import Timeline
from plantwide.engine.program import Profile, Program
from plantwide.model.algebra import Array, Expr
from plantwide.model.schedule import Schedule
from plantwide.study.scenario.script import Script, Signal


class ScriptedSetpoints:
    """`Setpoints` that follow the events of a script."""

    def __init__(self, script: Script, timeline: Timeline) -> None:
        self._script, self._timeline = script, timeline

    def completed(self, schedule: Schedule, default: float) -> Schedule:
        """See `Setpoints`."""
        done = copy.copy(schedule)
        done.default = default
        done.first = float(self._signal(done).on(self._timeline.ticks(slice(1)))[0, 0, 0])
        return done

    def attach(self, program: Program, schedule: Schedule) -> Expr:
        """See `Setpoints`."""
        signal, timeline = self._signal(schedule), self._timeline
        return traced(program, timeline, signal, computed_levels(program, timeline, signal))(0)

    def _signal(self, schedule: Schedule) -> Signal:
        return self._script.setpoint(schedule).starting_from(schedule.default)


def computed_levels(program: Program, timeline: Timeline, signal: Signal) -> list[Profile]:
    """A signal's mean and the weight of each of its draws, worked out as the ticks are run."""

    def level(number: int, ticks: Array) -> Array:
        return np.asarray(signal.on(timeline.ticks(ticks))[number])

    numbers = range(1 + len(signal.draws))
    return [program.computed_profile(partial(level, number)) for number in numbers]


def traced(
    program: Program, timeline: Timeline, signal: Signal, levels: Sequence[Profile]
) -> Profile:
    """A signal with all its chance, given its mean and the weight of each of its draws."""
    factors = [1.0, *(program.slot(draw.slot) for draw in signal.draws)]
    offset = 0.0
    for number, event in enumerate(signal.drifts):
        # An Ornstein-Uhlenbeck process, exact at the samples and held in between.
        memory = np.exp(-timeline.sample_time / (event.time_constant or 1.0))
        stream = f"drift.{signal.variable.name}.{number}"
        during = (timeline.times > event.at) & (timeline.times <= event.until)
        moving = timeline.is_sample & during
        kick = program.normal(stream, timeline.sample_number, moving)
        kept = program.slot(f"{stream}.kept", memory)
        added = program.slot(f"{stream}.added", (event.drift or 0.0) * np.sqrt(1 - memory**2))
        drift = program.slot(stream)
        program.assign([(drift, kept * drift + added * kick)], moving)
        offset += drift
    waves = [wave.attach(program, timeline) for wave in signal.waves]

    def value(s: Expr) -> Expr:
        terms = (factor * level(s) for factor, level in zip(factors, levels, strict=True))
        return offset + sum(terms) + sum(wave(s) for wave in waves)

    return value
