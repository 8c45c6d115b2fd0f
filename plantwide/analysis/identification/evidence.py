"""How far a record bears a fit out: its residuals, standard errors, and signs of feedback."""

import math
from dataclasses import dataclass

import numpy as np

from plantwide.analysis.identification.regression import Fit, Record, with_parameters
from plantwide.model.algebra import Array, divisor, row_sizes, scaled_rows

_PLAIN = 0.3  # the most that an obvious response leaves of the error without it
_SIGNIFICANT = 25.0
_MEMORY = 3  # samples: enough for a PID controller
_FEWEST_FOR_FEEDBACK, _FEWEST_STEADY = 30, 8
_STEADY = 0.15  # of the output's range: the most that a steady start would drift in the whole log


@dataclass(frozen=True)
class StandardErrors:
    """Of one input's gain, of the sum of its time constants, and of its dead time."""

    gain: float
    total_lag: float
    delay: float


def correlation_time(residuals: Array) -> float:
    """How many samples make one that is independent: the integrated autocorrelation time."""
    power = np.abs(np.fft.rfft(scaled_rows(residuals), 2 * len(residuals))) ** 2
    covariances = np.fft.irfft(power)[: len(residuals)]
    correlations = covariances[1:] / divisor(covariances[0])
    return 1 + 2 * float(correlations[: np.argmax(correlations <= 0)].sum())


def systematic_error(record: Record, fit: Fit) -> float:
    """The RMS of the part of the residuals that is neither white noise nor rounding."""
    residuals = record.y - fit.fitted
    shared = float(np.mean(residuals[1:] * residuals[:-1]))
    chance = 3.5 * fit.error**2 / math.sqrt(len(residuals))
    return math.sqrt(shared) if shared > max(chance, record.floor**2) else 0.0


def steady_until(record: Record) -> float:
    """The time of the first move of any input if the output is plainly steady until then, or 0."""
    end = min(source.first_move for source in record.inputs)
    times, y = (values[record.times < end] for values in (record.times, record.y))
    if len(y) < _FEWEST_STEADY:
        return 0.0
    noise = max(float(np.std(np.diff(y))) / math.sqrt(2), record.floor)
    centred = times - times.mean()
    slope = abs(centred @ (y - y.mean())) / (centred @ centred)
    slope += 2 * noise / math.sqrt(centred @ centred)
    is_steady = np.std(y) < 1.5 * noise and slope * record.span() < _STEADY * record.range
    return end if is_steady else 0.0


def standard_errors(record: Record, fit: Fit) -> dict[int, StandardErrors]:
    """For each input, from the linearised model, and widened for correlated residuals."""
    values, scales, _, high = record.parameters(fit.paths, fit.start)
    # Past its bound, a damping ratio would belong to another form.
    steps = 1e-4 * scales * np.where(values + 1e-4 * scales > high, -1, 1)
    nudged = [with_parameters(fit.paths, values + step) for step in np.diag(steps)]
    slopes = [fit.weights @ record.regressors(paths, fit.start) - fit.fitted for paths in nudged]
    jacobian = np.vstack([record.regressors(fit.paths, fit.start), *slopes])
    sizes = row_sizes(jacobian)
    directions, strengths, _ = np.linalg.svd(jacobian / sizes, full_matrices=False)
    spare = max(len(record.y) - len(jacobian), 1) / len(record.y)
    noise = fit.error * math.sqrt(correlation_time(record.y - fit.fitted) / spare)
    # Each column is one independent error of all parameters, the nonlinear ones in nudges.
    errors = noise * directions / np.maximum(strengths, 1e-9) / np.maximum(sizes, 1e-100)
    nudges, found = errors[len(fit.weights) :], {}
    for n, rows in record.numerator_rows(fit.paths, fit.start).items():
        lag = np.array([paths[n].total_lag - fit.paths[n].total_lag for paths in nudged])
        delay = np.array([paths[n].delay - fit.paths[n].delay for paths in nudged])
        spreads = errors[rows.start], lag @ nudges, delay @ nudges
        found[n] = StandardErrors(*(math.hypot(*spread) for spread in spreads))
    return found


def responds(record: Record, fit: Fit) -> bool:
    """Whether input 0 explains more than the rest of the model, a drift and chance would.

    The F test is on what each residual does not inherit from the one before, since a model can
    follow a slow disturbance by chance.
    """
    if not record.range:
        return False
    own = record.numerator_rows(fit.paths, fit.start)[0]
    rest = np.vstack([np.delete(record.regressors(fit.paths, fit.start), own, 0), record.times])
    without = unexplained(record.y - record.y.mean(), rest)
    if max(fit.error, record.floor) < _PLAIN * np.std(without):
        return True
    before, after = _novelty(without), _novelty(record.y - fit.fitted)
    return bool(len(without) * (before - after) > _SIGNIFICANT * max(after, record.floor**2))


def distinct_share(record: Record, fit: Fit) -> float:
    """The share of the response to input 0 that the rest of the model cannot imitate."""
    regressors = record.regressors(fit.paths, fit.start)
    own = record.numerator_rows(fit.paths, fit.start)[0]
    left = unexplained(regressors[own.start], np.delete(regressors, own, 0))
    return float(np.std(left) / divisor(np.std(regressors[own.start])))


def unexplained(signal: Array, regressors: Array) -> Array:
    """What is left of `signal` after least squares on the rows of `regressors`."""
    columns = scaled_rows(regressors).T
    return np.asarray(signal - columns @ np.linalg.lstsq(columns, signal, rcond=1e-10)[0])


def follows_output(u: Array, y: Array) -> bool:
    """Whether the input's moves follow from the output's, as under a controller (Granger's test).

    Both are sampled at the same times. The largest surprises, as of setpoint steps, are left out.
    """
    moves, changes = np.diff(u), np.diff(y)
    if len(moves) < _FEWEST_FOR_FEEDBACK or np.mean(moves != 0) < 0.3 or len(np.unique(u)) < 6:
        return False
    pasts = [np.lib.stride_tricks.sliding_window_view(s, _MEMORY + 1).T for s in (moves, changes)]
    own, move = pasts[0][:-1], pasts[0][-1]
    both = np.vstack([own, pasts[1]])
    usual = np.ones(len(move), dtype=bool)
    for _ in range(3):
        columns = scaled_rows(both).T
        surprise = np.abs(move - columns @ np.linalg.lstsq(columns[usual], move[usual])[0])
        usual = surprise <= np.quantile(surprise, 0.85)
    alone, informed = (np.std(unexplained(move[usual], rows[:, usual])) for rows in (own, both))
    return bool(informed < 0.5 * alone and alone > 1e-4 * np.ptp(u))


def _novelty(residual: Array) -> float:
    """The mean square of what a first-order autoregression leaves of a residual."""
    memory = max(float(residual[1:] @ residual[:-1]), 0.0) / (residual @ residual or 1.0)
    return float(np.mean((residual[1:] - memory * residual[:-1]) ** 2))
