"""The responses of low-order models to an input that is held between its samples.

They are exact at any time, so no signal needs even sampling.
"""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from plantwide.model.algebra import Array

Form: TypeAlias = Literal["first-order", "second-order", "underdamped", "integrating"]


@dataclass(frozen=True)
class Dynamics:
    """The way from one input to the output, but for the gain and the place of any zero.

    With τ the `time_constant` and ζ the `damping_ratio`, it is e^(−delay s) over

        first-order                 τ s + 1
        second-order, underdamped   τ² s² + 2 ζ τ s + 1, with ζ above or below 1
        integrating                 s (τ s + 1), where τ may be zero
    """

    form: Form
    time_constant: float
    delay: float
    damping_ratio: float = 1.0
    has_zero: bool = False

    @property
    def has_two_lags(self) -> bool:
        """Whether the damping ratio matters."""
        return self.form in ("second-order", "underdamped")

    @property
    def total_lag(self) -> float:
        """The sum of the time constants."""
        return self.time_constant * (2 * self.damping_ratio if self.has_two_lags else 1)

    def lags(self) -> tuple[complex, complex]:
        """The two time constants, the larger first. They are complex where it oscillates."""
        spread = self.damping_ratio + cmath.sqrt(self.damping_ratio**2 - 1)
        return self.time_constant * spread, self.time_constant / spread

    def modes(self, times: Array) -> list[Array]:
        """What the output may do at `times` with no input, from any state at time zero."""
        if self.form == "underdamped":
            spiral = np.exp(-times / self.lags()[0])
            return [spiral.real, spiral.imag]
        if self.form == "second-order":
            slow, fast = (np.exp(-times / lag.real) for lag in self.lags())
            return [slow, slow - fast]
        return [np.exp(-times / self.time_constant)] if self.time_constant else []


class HeldInput:
    """An input that is zero before the first of the `times`, and then takes the `levels`.

    `first_move` is when it first leaves zero by more than its noise, and `is_single_step` if it
    then holds. Unless `is_known_before`, that zero is only a guess from the first samples.
    """

    def __init__(
        self,
        times: Array,
        levels: Array,
        first_move: float,
        *,
        is_single_step: bool = False,
        is_known_before: bool = False,
    ) -> None:
        self.first_move, self.is_single_step = first_move, is_single_step
        self.is_known_before = is_known_before
        changed = np.diff(levels, prepend=0.0) != 0
        self._switches, self._levels = times[changed], levels[changed]
        self._areas = np.r_[0.0, np.cumsum(self._levels[:-1] * np.diff(self._switches))]
        self._lag_states = lru_cache(maxsize=16)(self._states)

    def responses(self, dynamics: Dynamics, times: Array) -> list[Array]:
        """The output for unit gain and no dead time and, if it has a zero, the output's slope.

        The gain and the zero so enter a fit linearly. `times` may have any shape.
        """
        last = np.maximum(np.searchsorted(self._switches, times, "right") - 1, 0)
        since, level = np.maximum(times - self._switches[last], 0), self._levels[last]

        def lagged(lag: complex) -> Array:
            return np.asarray(level + (self._lag_states(lag)[last] - level) * np.exp(-since / lag))

        tau = dynamics.time_constant
        if dynamics.form == "first-order":
            return [lagged(tau)]
        if dynamics.form == "integrating":
            slope = lagged(tau) if tau else level
            output = self._areas[last] + level * since - tau * slope
        elif dynamics.form == "underdamped":
            lag = dynamics.lags()[0]
            spiral = lagged(lag)
            output, slope = (lag * spiral).imag / lag.imag, -spiral.imag / lag.imag
        else:
            long, short = (lag.real for lag in dynamics.lags())
            slow, fast = lagged(long), lagged(short)
            output = (long * slow - short * fast) / (long - short)
            slope = (fast - slow) / (long - short)
        return [output, slope] if dynamics.has_zero else [output]

    def _states(self, lag: complex) -> Array:
        """A lag's output at each switch: x ← a x + b, composed over spans that double."""
        a = np.exp(-np.diff(self._switches) / lag)
        b = (1 - a) * self._levels[:-1]
        reach = 1
        while reach < len(a) and np.abs(a[reach:]).max() > math.ulp(1.0):
            b[reach:] = b[reach:] + a[reach:] * b[:-reach]
            a[reach:] = a[reach:] * a[:-reach]
            reach *= 2
        return np.asarray(np.r_[0.0, b])
