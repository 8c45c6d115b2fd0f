"""Least squares on the output, for a model whose structure is given.

Gains, zeros, the offset and the initial state enter linearly and are solved for. Time constants,
damping ratios and dead times are scanned on a grid and then refined (variable projection).
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from plantwide.analysis.identification.responses import Dynamics, HeldInput
from plantwide.model.algebra import Array, divisor, row_sizes, scaled_rows

_SCANNED_ROWS = 240
_EXACT = 2e-4  # of the output's range: fits that are this close are equally good
_ROUNDING = 0.32  # of the output's resolution: a little above the RMS error of rounding
# Responses divide by the difference of two lags, so these keep clear of critical damping.
_DAMPING_RATIOS = {"second-order": (1 + 1e-7, 50.0), "underdamped": (0.002, 1 - 1e-7)}
_GOLDEN = (math.sqrt(5) - 1) / 2

Paths = Mapping[int, Dynamics]
"""The dynamics from each input that acts, by the input's position."""


class Start(Flag):
    """What is fitted of the time before the log."""

    REST = 0
    STATE = auto()
    """The process is still settling."""
    EARLIER_INPUT = auto()
    """An input had another value until the first row."""
    DRIFT = auto()
    """The output drifts at a constant rate, as that of an integrator always may."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, with its output as `fitted` and the root mean square `error` of that.

    `weights` has one entry for each regressor. For each input, `numerators` holds the gain and,
    with a zero, the gain times the lead.
    """

    paths: Paths
    start: Start
    weights: Array
    numerators: Mapping[int, Array]
    fitted: Array
    error: float

    def gain(self, index: int = 0) -> float:
        """The steady-state gain from an input, or an integrator's slope."""
        return float(self.numerators[index][0])

    def lead(self, index: int = 0) -> float:
        """T in the factor (T s + 1), which is negative for an inverse response."""
        gain, *zero = self.numerators[index]
        return float(zero[0] / gain) if zero and gain else 0.0


class Record:
    """An output `y` at the `times`, and the `inputs` that may have moved it. The log starts at 0.

    `resolution` is the step to which the output is rounded, and `floor` the error that this and
    arithmetic leave in a perfect fit.
    """

    def __init__(self, inputs: Sequence[HeldInput], times: Array, y: Array) -> None:
        self.inputs, self.times, self.y = inputs, times, y
        self.interval = float(np.median(np.diff(times)))
        self.range = float(np.ptp(y))
        self.resolution = float(np.diff(np.unique(y)).min(initial=self.range / 20))
        self.floor = float(divisor(max(_EXACT * self.range, _ROUNDING * self.resolution)))
        self._first_row = HeldInput(np.zeros(1), np.ones(1), 0.0)
        self._regressors = lru_cache(maxsize=2 * len(inputs) + 2)(self._of_path)

    def only(self, rows: Array) -> "Record":
        """The record with some of the output's samples."""
        return Record(self.inputs, self.times[rows], self.y[rows])

    def spread_rows(self, most: int) -> Array:
        """At most `most` rows from all over the log, with no period that a pulse could share."""
        if len(self.y) <= most:
            return np.arange(len(self.y))
        return np.unique((np.arange(most) * _GOLDEN % 1 * len(self.y)).astype(int))

    def span(self, index: int = 0) -> float:
        """The time for which the response to an input is seen."""
        return max(float(self.times[-1]) - self.inputs[index].first_move, self.interval)

    def longest_delay(self, index: int, start: Start) -> float:
        """The longest dead time that the log can show."""
        source, longest = self.inputs[index], 0.9 * self.span(index)
        # With a longer one, a step at the first row could stand in for the only step logged.
        if self._has_earlier_input(index, start) and source.is_single_step:
            return min(longest, max(source.first_move - self.interval, self.interval / 2))
        return longest

    def solve(self, paths: Paths, start: Start) -> Fit:
        """The best fit with these dynamics."""
        regressors = self.regressors(paths, start)
        sizes = row_sizes(regressors)
        mean = self.y.mean()
        weights = np.linalg.lstsq((regressors / sizes).T, self.y - mean, rcond=1e-10)[0]
        weights = weights / sizes[:, 0]
        weights[-1] += mean
        fitted = weights @ regressors
        numerators = {n: weights[rows] for n, rows in self.numerator_rows(paths, start).items()}
        error = math.sqrt(np.mean((self.y - fitted) ** 2))
        return Fit(paths, start, weights, numerators, fitted, error)

    def regressors(self, paths: Paths, start: Start) -> Array:
        """A row for each signal of which the model's output is a sum; the last is constant."""
        rows = [row for n, path in paths.items() for row in self._regressors(n, path, start)]
        if Start.DRIFT in start or any(path.form == "integrating" for path in paths.values()):
            rows.append(self.times)
        return np.array([*rows, np.ones(len(self.times))])

    def numerator_rows(self, paths: Paths, start: Start) -> dict[int, slice]:
        """Which regressors are the response to each input. That to its earlier value follows."""
        rows, first = {}, 0
        for n, path in paths.items():
            rows[n] = slice(first, first + 1 + path.has_zero)
            first += len(self._regressors(n, path, start))
        return rows

    def scan(
        self, others: Paths, start: Start, index: int, shapes: Iterable[Dynamics], delays: Array
    ) -> tuple[Array, Array]:
        """The squared error and the gain of input `index`, each by shape and by dead time."""
        rows = self.spread_rows(_SCANNED_ROWS)
        times, shared = self.times[rows], self.regressors(others, start)[:, rows]
        y = (self.y[rows] - self.y.mean()) / divisor(self.range)
        errors, gains = [], []
        for shape in shapes:
            fixed = [*shared, *(shape.modes(times) if Start.STATE in start else [])]
            fixed += [times] if shape.form == "integrating" else []
            _, sizes, basis = np.linalg.svd(scaled_rows(np.array(fixed)), full_matrices=False)
            basis = basis[sizes > 1e-9 * sizes[0]]
            moved = np.stack(self._delayed(index, shape, start, times - delays[:, None]), axis=1)
            moved = scaled_rows(moved)
            moved, left = moved - moved @ basis.T @ basis, y - y @ basis.T @ basis
            normal = moved @ moved.transpose(0, 2, 1) + 1e-10 * np.eye(moved.shape[1])
            overlap = moved @ left
            weights = np.linalg.solve(normal, overlap[..., None])[..., 0]
            errors.append(left @ left - (weights * overlap).sum(axis=1))
            gains.append(weights[:, 0])
        return np.array(errors), np.array(gains)

    def refine(self, paths: Paths, start: Start, *, fully: bool = False) -> Fit:
        """The local optimum near `paths`: `fully`, or closely enough to compare structures."""
        guess, scale, low, high = self.parameters(paths, start)
        guess = np.clip(guess, low + 0.01 * scale, high - 0.01 * scale)
        size = max(self.solve(paths, start).error, self.floor) * math.sqrt(len(self.y))

        def residuals(x: Array) -> Array:
            fit = self.solve(with_parameters(paths, guess + (x - 1) * scale), start)
            return np.asarray((fit.fitted - self.y) / size)

        # The solver's first step is as long as its starting point, which is therefore all ones.
        found = least_squares(
            residuals,
            np.ones(len(guess)),
            bounds=(1 + (low - guess) / scale, 1 + (high - guess) / scale),
            method="dogbox",
            ftol=1e-8 if fully else 0.2 / len(self.y),
            xtol=1e-7 if fully else 1e-4,
            max_nfev=40 if fully else 15,
        )
        values = np.where(found.active_mask < 0, low, guess + (found.x - 1) * scale)
        return self.solve(with_parameters(paths, values), start)

    def parameters(self, paths: Paths, start: Start) -> Array:
        """Rows of values, scales, lower and upper bounds, in the order of `with_parameters`."""
        rows: list[tuple[float, ...]] = []
        for n, path in paths.items():
            longest = self.longest_delay(n, start)
            if path.delay > 1.001 * longest:  # It was put there on purpose.
                longest = self.longest_delay(n, Start.REST)
            scale = min(0.3 * (path.time_constant + path.delay) + self.interval, longest)
            rows.append((path.delay, scale, 0.0, longest))
            if path.time_constant:
                # An integrator's lag that outlasts the log would make it a double integrator.
                slowest = self.span(n) * (0.5 if path.form == "integrating" else 100)
                limits = np.log([self.interval / 50, slowest])
                rows.append((math.log(path.time_constant), 0.5, *limits))
            if path.has_two_lags:
                limits = np.log(_DAMPING_RATIOS[path.form])
                rows.append((math.log(path.damping_ratio), 0.5, *limits))
        return np.array(rows).T

    def _has_earlier_input(self, index: int, start: Start) -> bool:
        return Start.EARLIER_INPUT in start and not self.inputs[index].is_known_before

    def _of_path(self, index: int, path: Dynamics, start: Start) -> list[Array]:
        modes = path.modes(self.times) if Start.STATE in start else []
        return self._delayed(index, path, start, self.times - path.delay) + modes

    def _delayed(self, index: int, path: Dynamics, start: Start, times: Array) -> list[Array]:
        rows = self.inputs[index].responses(path, times)
        if self._has_earlier_input(index, start):
            rows += self._first_row.responses(path, times)
        return rows


def with_parameters(paths: Paths, values: Array) -> Paths:
    """For each path in turn: the dead time, and the logarithms of τ and ζ if it has them."""
    left, changed = iter(values.tolist()), {}
    for n, path in paths.items():
        changed[n] = replace(
            path,
            delay=next(left),
            time_constant=math.exp(next(left)) if path.time_constant else 0.0,
            damping_ratio=math.exp(next(left)) if path.has_two_lags else 1.0,
        )
    return changed
