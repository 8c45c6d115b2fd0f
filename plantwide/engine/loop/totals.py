"""What a run adds up on its way: loss and violations, and when and why it ended early."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import reduce

import casadi as ca
import numpy as np

from plantwide.engine.program import Program
from plantwide.model.algebra import Array, Expr, clip, column, entries
from plantwide.model.plant import Plant, Variable, names, sizes

_ROUNDING = 1e-4  # of a constraint's tolerance: a smaller excess does not count as time violated
_NARROW = 1e6  # of a state's size: its distance from the middle of such bounds is still accurate


class Fault(IntEnum):
    """Why a run ended early. A code of zero or more numbers a block output that is not finite."""

    DIVERGED = -1
    STEP_TOO_SMALL = -2
    NO_SOLUTION = -3
    TRIPPED = -4
    """By the plant's first trip. The codes of the others count down from here."""


class RunTotals:
    """The slots of a run's totals. Integrals are over the plant's time unit."""

    def __init__(self, program: Program, plant: Plant, tolerances: list[float]) -> None:
        zeros = dict.fromkeys(names(plant.constraints), 0.0)
        self.raw_loss, self.charge = program.slot("raw_loss"), program.slot("charge")
        self.integral = program.slots("integral", zeros)
        self.violation = program.slots("violation", zeros)
        self.time_violated = program.slots("time_violated", zeros)
        self.peak = program.never_nan(program.slots("peak", zeros))
        self.failed_at, self.fault = program.slot("failed_at", math.inf), program.slot("fault")
        self.alive = self.failed_at == math.inf
        self._equality = [constraint.equality for constraint in plant.constraints]
        self._rounding = program.slots(
            "rounding", {name: _ROUNDING * t for name, t in zip(zeros, tolerances, strict=True)}
        )

    def excess(self, g: Expr) -> Expr:
        """How far each constraint is broken: max(g, 0), or |g| for an equality."""
        return ca.fmax(self._signed_excess(g), 0)

    def violated(self, g: Expr) -> Expr:
        """1 for each constraint that is broken by more than rounding, and else 0."""
        return self._signed_excess(g) > self._rounding

    def peak_with(self, *gs: Expr) -> Expr:
        """The peaks, once the constraints have also had these values."""
        return reduce(ca.fmax, map(self._signed_excess, gs), self.peak)

    def along_line(self, mean: Expr, rise: Expr) -> tuple[Expr, Expr]:
        """The mean excess and the share of time violated, if g is a straight line."""
        excesses, shares = [], []
        columns = map(entries, (mean, rise, self._rounding))
        for middle, change, rounding, equality in zip(*columns, self._equality, strict=True):
            half_change = 0.5 * ca.fabs(change)
            per_change = 1 / (ca.fabs(change) + 1e-150)

            def above(level: Expr, per_change: Expr = per_change) -> Expr:
                return clip(0.5 + level * per_change, 0, 1)

            positive = above(middle) ** 2 * half_change + ca.fmax(middle - half_change, 0)
            excesses.append(2 * positive - middle if equality else positive)
            shares.append(above(middle - rounding) + (above(-middle - rounding) if equality else 0))
        return column(excesses), column(shares)

    def fail(self, condition: Expr, time: Expr, fault: Expr) -> list[tuple[Expr, Expr]]:
        """The updates that end a run where `condition` holds. The first failure or trip stands."""
        now = ca.logic_and(self.alive, condition)
        return [
            (self.failed_at, ca.if_else(now, time, self.failed_at)),
            (self.fault, ca.if_else(now, fault, self.fault)),
        ]

    def _signed_excess(self, g: Expr) -> Expr:
        pairs = zip(entries(g), self._equality, strict=True)
        return column(ca.fabs(value) if equality else value for value, equality in pairs)


class StateBounds:
    """Nothing holds a state within its bounds, so each tick updates its extremes.

    These are in the `slots`, each of which belongs to one of `states`.
    """

    def __init__(self, program: Program, states: Sequence[Variable], x: Expr) -> None:
        self.states: list[Variable] = []
        updates: list[tuple[Expr, Expr]] = []

        def watch(state: Variable, extreme: Callable[..., Expr], value: Expr, limit: float) -> None:
            if math.isfinite(limit):
                slot = program.never_nan(program.slot(f"extreme.{len(updates)}", limit))
                updates.append((slot, extreme(value, slot)))
                self.states.append(state)

        for state, value in zip(states, entries(x), strict=True):
            half = (state.upper - state.lower) / 2
            if half < _NARROW * state.size:  # One slot for both bounds is quicker than two.
                watch(state, ca.fmax, ca.fabs(value - (state.lower + half)), half)
            else:
                watch(state, ca.fmin, value, state.lower)
                watch(state, ca.fmax, value, state.upper)
        program.assign(updates)
        self.slots = [program.position(slot) for slot, _ in updates]
        self._limits, self._sizes = np.array(program.defaults)[self.slots], sizes(self.states)

    def excess(self, extremes: Array) -> Array:
        """From the values of `slots`, how far their states left their bounds, in their sizes."""
        return np.asarray(np.abs(extremes - self._limits) / self._sizes)
