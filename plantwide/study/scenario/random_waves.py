"""Bounded random signals in cycles of random length: one that wanders, and one that pulses.

These are the random disturbances of the Tennessee Eastman problem (Downs and Vogel, 1993).
Each run starts its cycles at its own times, which the shared counters of `noise` cannot follow.
So each carries Lehmer generators, seeded by `noise`, whose arithmetic is exact in doubles.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.engine import noise
from plantwide.engine.loop.timeline import Timeline
from plantwide.engine.program import Profile, Program, Role
from plantwide.model.algebra import Array, Expr, column, entries
from plantwide.study.scenario.schema import Event

_MODULUS, _MULTIPLIER = 2**31 - 1, 48271  # those of C++'s minstd_rand
_FALL = 0.05  # of the period


class _Cycle(NamedTuple):
    """Where a run is in its cycle. A pulse rises for the time `length`, and has no target."""

    age: Expr
    length: Expr
    origin: Expr
    target: Expr
    length_bits: Expr
    target_bits: Expr


class RandomWave:
    """What an event with `wander` or `pulses` adds to a level. `name` is that of its stream."""

    def __init__(self, name: str, event: Event) -> None:
        assert event.period is not None
        self.name, self.event, self._period = name, event, event.period
        self._fall = (event.fall_time or _FALL * event.period) if event.pulses else 0.0

    @property
    def quickest(self) -> float:
        """The shortest time in which it can rise or fall."""
        return min(self._period - self.event.jitter, self._fall or np.inf)

    @property
    def reach(self) -> tuple[float, float]:
        """Its lowest and its highest value."""
        if self.event.wander:
            return -self.event.wander, self.event.wander
        # A pulse is still rising as its fall begins.
        slope = 2 * self._fall / (self._period - self.event.jitter)
        peak = (self.event.pulses or 0.0) * _falling(slope / (6 + 3 * slope), slope)
        return min(peak, 0.0), max(peak, 0.0)

    def seeds(self, seed: int, runs: Array) -> dict[str, Array]:
        """Each run's first state of the generators, by slot."""
        slots = (f"{self.name}.length_bits", f"{self.name}.target_bits")
        shares = {slot: noise.uniform(noise.keys(seed, runs, slot)) for slot in slots}
        return {slot: np.ceil(share * (_MODULUS - 1)) for slot, share in shares.items()}

    def attach(self, program: Program, timeline: Timeline) -> Profile:
        """Add it to a program whose ticks are shorter than `quickest`."""
        event, middles = self.event, timeline.times + timeline.lengths / 2
        during = (middles > event.at) & (middles < event.until)
        # As a slope, this is zero where a segment is prolonged, and the wave then stands still.
        dt = program.column(timeline.lengths * during, Role.SLOPE)
        numbers = {"size": event.wander or event.pulses or 0.0, "fall": self._fall}
        numbers |= {"period": self._period, "jitter": event.jitter}
        size, fall, period, jitter = entries(program.slots(self.name, numbers))
        ended = _Cycle(self._period + self._fall, self._period, 0.0, 0.0, 1.0, 1.0)
        now = _Cycle(*entries(program.slots(self.name, ended._asdict())))
        length_bits, target_bits = _next(now.length_bits), _next(now.target_bits)
        length, target = period + jitter * _signed(length_bits), _signed(target_bits)
        age = now.age - now.length - fall
        new = _Cycle(age, length, now.target, target, length_bits, target_bits)
        if event.pulses:
            new = new._replace(origin=now.origin, target=now.target, target_bits=now.target_bits)

        def after(time: Expr) -> _Cycle:
            over = ca.logic_and(time > 0, age + time > 0)
            cycle = _Cycle(*(ca.if_else(over, *pair) for pair in zip(new, now, strict=True)))
            return cycle._replace(age=cycle.age + time)

        terms = program.slots(self.name, dict.fromkeys(("level", "slope", "curve", "end"), 0.0))
        level, slope, curve, start = entries(terms)
        last = after(dt)
        middle, end = (size * self._shape(cycle, fall) for cycle in (after(dt / 2), last))
        bend = 2 * ((start - middle) + (end - middle))
        parabola = column([start, end - start - bend, bend, end])
        program.assign([(column(now), column(last)), (terms, parabola)])
        return lambda s: level + s * (slope + s * curve)

    def _shape(self, cycle: _Cycle, fall: Expr) -> Expr:
        """Its value for a size of 1."""
        share = cycle.age / cycle.length
        if self.event.wander:
            return cycle.origin + (cycle.target - cycle.origin) * share**2 * (3 - 2 * share)
        fallen = _falling((cycle.age - cycle.length) / fall, 2 * fall / cycle.length)
        return ca.if_else(share < 1, share**2, fallen)


def _falling(share: Expr, slope: Expr) -> Expr:
    """The cubic from 1, with this slope, to a flat end at 0."""
    return (1 - share) ** 2 * (1 + (2 + slope) * share)


def _next(bits: Expr) -> Expr:
    product = _MULTIPLIER * bits
    return product - _MODULUS * ca.floor(product / _MODULUS)


def _signed(bits: Expr) -> Expr:
    """A generator's state as a number that is uniform from -1 to 1."""
    return bits * (2 / _MODULUS) - 1
