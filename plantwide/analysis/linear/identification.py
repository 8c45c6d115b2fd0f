"""Least-squares fits of low-order models with dead time to an input and a response.

The input is held between its samples, and a model's response to it is exact at any time, so
neither signal needs even sampling. Gain and offset enter linearly and are solved for; the lags
and the delay are searched on a grid and then refined.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Literal, TypeAlias

import numpy as np
from scipy.optimize import least_squares

from plantwide.model.algebra import Array

Form: TypeAlias = Literal["first-order", "second-order", "integrating"]

_GRID_ROWS = 600
_DISTINCT = 0.999  # the largest ratio of two lags, as the response divides by their difference
_EXACT = 1e-4  # of the output's range: fits that are this close are equally good
_BETTER = 0.95  # the most that a richer model may leave of the error
_PLAIN = 0.3  # the most that an obvious response leaves of a straight line's error
_TIED = 1.02  # a ratio of errors that noise may cause
_SIGNIFICANT = 25.0


@dataclass(frozen=True)
class Fit:
    """gain e^(−delay s) / ((lag s + 1)(second_lag s + 1)), or gain e^(−delay s) / s.

    The integrator has an infinite `lag`. `fitted` is the model's output at the times of the
    samples, and `error` its root mean square distance from them.
    """

    form: Form
    gain: float
    lag: float
    second_lag: float
    delay: float
    fitted: Array
    error: float


class Experiment:
    """An output `y` at the `times`, and an input that takes the `levels` at the `switches`.

    Before the first switch the input is zero. A process that settles is then at rest, and one
    that integrates may drift at any constant rate.
    """

    def __init__(self, switches: Array, levels: Array, times: Array, y: Array) -> None:
        changed = np.diff(levels, prepend=0.0) != 0
        self._switches, self._levels = switches[changed], levels[changed]
        self._times, self._y = times, y
        self._dt = float(np.median(np.diff(times)))
        self._span = float(times[-1] - self._switches[0])
        self._areas = np.r_[0.0, np.cumsum(self._levels[:-1] * np.diff(self._switches))]
        self._lag_states = lru_cache(maxsize=4)(self._states)

    def fits(self) -> dict[Form, Fit]:
        """The best model of each form."""
        longest = 0.8 * self._span
        delays = np.r_[np.linspace(0, longest, 20), np.geomspace(self._dt / 2, longest, 30)]
        lags = np.geomspace(self._dt / 2, 3 * self._span, 14)
        first = self._best("first-order", [(lag, 0.0, d) for lag, d in product(lags, delays)])
        # By the half rule, a second lag hides in the first lag and in the delay.
        starts = [
            (first.lag * scale, ratio, first.delay * share)
            for scale, ratio, share in product(
                (0.6, 0.8, 1), (0.05, 0.2, 0.5, 0.9), (0.1, 0.5, 0.9)
            )
        ]
        second = self._best("second-order", starts)
        integrating = self._best("integrating", [(self._span, 0.0, delay) for delay in delays])
        return {fit.form: fit for fit in (first, second, integrating)}

    def simplest(self, fits: dict[Form, Fit]) -> Fit:
        """The fit of the simplest form that no other clearly improves on."""
        best, first, second = fits["integrating"], fits["first-order"], fits["second-order"]
        # In noise, a response that levels off passes for a drifting integrator of the wrong sign.
        settles = first.lag < self._span / 2 and first.error < _TIED * best.error
        if settles or self._improves(first, best.fitted, _BETTER):
            best = first
        return second if self._improves(second, best.fitted, _BETTER) else best

    def responds(self, fit: Fit) -> bool:
        """Whether the model explains more than a straight line and chance would."""
        line = np.polynomial.Polynomial.fit(self._times, self._y, 1)(self._times)
        return self._improves(fit, line, _PLAIN)

    def _improves(self, fit: Fit, other: Array, share: float) -> bool:
        """Whether `fit` leaves under a `share` of the other's error, or wins an F test.

        The test is on what each residual does not inherit from the one before, since a model
        can follow a slow disturbance by chance.
        """
        floor = _EXACT * np.ptp(self._y)
        if not floor:
            return False
        if fit.error + floor < share * np.std(self._y - other):
            return True
        before, after = (_novelty(self._y - fitted) for fitted in (other, fit.fitted))
        return bool(len(other) * (before - after) > _SIGNIFICANT * (after + floor**2))

    def _best(self, form: Form, starts: Sequence[tuple[float, float, float]]) -> Fit:
        """The fit from the best of the `starts`, each a lag, a ratio of lags and a delay."""
        rows = slice(None, None, math.ceil(len(self._y) / _GRID_ROWS))
        start = min(starts, key=lambda start: self._fit(form, *start, rows=rows).error)
        free = {"first-order": [0, 2], "second-order": [0, 1, 2], "integrating": [2]}[form]
        low = np.array([math.log(self._dt / 50 / self._span), 1e-4, 0.0])[free]
        high = np.array([math.log(100), _DISTINCT, 0.9])[free]
        point = np.array([math.log(start[0] / self._span), start[1], start[2] / self._span])

        def fit_at(values: Array) -> Fit:
            point[free] = values
            return self._fit(form, self._span * math.exp(point[0]), point[1], self._span * point[2])

        size = np.ptp(self._y) or 1.0
        inside = np.clip(point[free], low + 1e-4, high - 1e-4)
        found = least_squares(
            lambda v: (fit_at(v).fitted - self._y) / size, inside, bounds=(low, high), max_nfev=40
        )
        return fit_at(np.where(found.active_mask < 0, low, found.x))

    def _fit(
        self, form: Form, lag: float, ratio: float, delay: float, *, rows: slice = slice(None)
    ) -> Fit:
        times, y = self._times[rows], self._y[rows]
        response = self._responses(times - delay)
        if form == "integrating":
            lag, columns = math.inf, [response(math.inf), times]
        elif ratio:
            columns = [(response(lag) - ratio * response(lag * ratio)) / (1 - ratio)]
        else:
            columns = [response(lag)]
        centred = np.column_stack([column - column.mean() for column in columns])
        sizes = np.maximum(np.abs(centred).max(axis=0), 1e-300)
        weights = np.linalg.lstsq(centred / sizes, y - y.mean())[0] / sizes
        fitted = y.mean() + centred @ weights
        error = math.sqrt(np.mean((y - fitted) ** 2))
        second_lag = float(lag * ratio) if ratio else 0.0
        return Fit(form, float(weights[0]), float(lag), second_lag, float(delay), fitted, error)

    def _responses(self, times: Array) -> Callable[[float], Array]:
        """The output at `times` of a lag with unit gain, or of an integrator, for any lag."""
        last = np.maximum(np.searchsorted(self._switches, times, "right") - 1, 0)
        since, level = np.maximum(times - self._switches[last], 0), self._levels[last]

        def response(lag: float) -> Array:
            if math.isinf(lag):
                return np.asarray(self._areas[last] + level * since)
            return np.asarray(level + (self._lag_states(lag)[last] - level) * np.exp(-since / lag))

        return response

    def _states(self, lag: float) -> Array:
        """A lag's output at each switch: x ← a x + b, composed over spans that double."""
        a = np.exp(-np.diff(self._switches) / lag)
        b = (1 - a) * self._levels[:-1]
        reach = 1
        while reach < len(a):
            b[reach:] = b[reach:] + a[reach:] * b[:-reach]
            a[reach:] = a[reach:] * a[:-reach]
            reach *= 2
        return np.asarray(np.r_[0.0, b])


def _novelty(residual: Array) -> float:
    """The mean square of what a first-order autoregression leaves of a residual."""
    memory = max(float(residual[1:] @ residual[:-1]), 0.0) / (residual @ residual or 1.0)
    return float(np.mean((residual[1:] - memory * residual[:-1]) ** 2))
