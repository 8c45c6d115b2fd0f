"""How a logged signal moves: in steps, gradually or not at all."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plantwide.logs.cells import Floats, Indices, Mask
from plantwide.logs.reader import Log

FEWEST_SAMPLES = 10
_FEW_LEVELS = 3
_FEWEST_PULSES = 8
_SINGLE_STEP = 0.3  # of its size: the most that an input moves after its only step
_MOVE = 6  # standard deviations of the noise: a larger change is meant
_SPIKE = 2  # ranges of the signal: a lone sample that is further off is a fault
_ABRUPT = 0.15  # of its range: what a stepped signal typically moves in one sample


@dataclass(frozen=True)
class Moved:
    """A signal as an input: its value at `rest`, and the time of its `first_move` from there.

    `is_known_before` if the value before the first row was given or logged. Where it
    `is_pulsed`, the other fields describe its mean over each period.
    """

    log: Log
    rest: float
    first_move: float
    is_single_step: bool = False
    is_known_before: bool = False
    is_pulsed: bool = False


def as_input(log: Log, before: float | None = None) -> Moved | None:
    """The signal as an input that was at `before`, or None if it never leaves its noise."""
    if before is None and log.before[0] != log.values[0] and _moved(log.corners()[1])[1]:
        before = float(log.before[0])
    is_known, means = before is not None, _means_of_pulses(log)
    times, values = means or (log.times, log.values)
    away = _moved(values)
    if means:  # A pulse's width is rounded to whole samples.
        away = np.abs(values - values[0]) > np.ptp(values) / 4
    if before is not None and _moved(np.r_[before, values])[1]:
        first, rest = 0, before
    elif away.any() or means:
        first = int(away.argmax())
        rest = float(np.mean(values[: first or None]) if means else np.median(values[:first]))
    else:
        return None
    # The period in which the pulses change has a mean in between.
    held = values[min(first + bool(means), len(values) - 1) :]
    is_single = np.ptp(held) < _SINGLE_STEP * np.abs(values - rest).max()
    return Moved(log, rest, float(times[first]), bool(is_single), is_known, bool(means))


def is_signal(values: Floats) -> bool:
    """Whether it is neither a constant nor a count of the rows."""
    is_count = len(values) >= FEWEST_SAMPLES and (np.diff(values) == 1).all()
    return bool(np.ptp(values) > 0 and not is_count)


def _moved(values: Floats) -> Mask:
    """Where a signal is away from its starting value by more than its noise."""
    return np.asarray(np.abs(values - values[0]) > 1.5 * _MOVE * _noise(values))


def abruptness(values: Floats) -> float:
    """The share of its range that a signal moves in one sample, or 0 if it moves gradually."""
    if _pulse_starts(values) is not None:
        return 1.0
    smooth = _running_median(np.pad(values, 1, "edge"), 3)
    moves = np.abs(np.diff(smooth))
    moves = moves[moves > _MOVE * _noise(values)]
    share = float(moves @ moves / moves.sum() / np.ptp(smooth)) if len(moves) else 0.0
    return share if share > _ABRUPT else 0.0


def is_stepped(values: Floats) -> bool:
    """Whether it jumps and then holds, as an input does and the response to one does not."""
    if len(values) < FEWEST_SAMPLES or len(np.unique(values)) <= _FEW_LEVELS:
        return bool(np.ptp(values) > 0)
    moves = np.abs(np.diff(values))
    jumps = moves > max(_MOVE * _noise(values), np.ptp(values) / 100)
    padded = np.r_[False, jumps, False]
    lone = jumps & ~padded[:-2] & ~padded[2:]
    # A slow response that is rounded also has lone jumps, all of the smallest size.
    is_rounded = len(np.unique(values)) > 8 and moves.max() < _ABRUPT * np.ptp(values) / 2
    creep = np.ptp(np.cumsum(np.where(jumps, 0, np.diff(values))))
    is_held = moves[lone].sum() > 0.7 * moves[jumps].sum() and creep < 0.4 * np.ptp(values)
    return bool(is_held and not is_rounded and moves[lone].sum() > np.ptp(values) / 2)


def without_spikes(log: Log) -> Log:
    """The log without lone values far out of range, and with a note of them."""
    if len(log.values) < FEWEST_SAMPLES:
        return log
    smooth = _running_median(np.pad(log.values, 2, "reflect"), 5)
    reach = max(_SPIKE * np.ptp(smooth), _MOVE * _noise(log.values)) if np.ptp(smooth) else np.inf
    good = np.abs(log.values - smooth) <= reach
    if good.all():
        return log
    note = (
        f"Skipped {(~good).sum()} lone value(s) far out of range, first {log.values[~good][0]:g}."
    )
    times, values, before = log.times[good], log.values[good], log.before[good]
    return replace(log, times=times, values=values, before=before, notes=(*log.notes, note))


def _pulse_starts(values: Floats) -> Indices | None:
    """The rows at which it switches on, if it does so at a steady rate from the start."""
    if len(np.unique(values)) != 2:
        return None
    for edges in (np.diff(values) > 0, np.diff(values) < 0):
        starts = np.flatnonzero(edges) + 1
        if len(starts) >= _FEWEST_PULSES:
            period = np.median(np.diff(starts))
            is_steady = np.mean(np.abs(np.diff(starts) - period) <= period / 8) > 0.8
            if is_steady:
                return starts
    return None


def _means_of_pulses(log: Log) -> tuple[Floats, Floats] | None:
    """The start of each period and the mean in it, for a signal that pulses from the start."""
    starts = _pulse_starts(log.values)
    if starts is None or starts[0] > 1.2 * np.median(np.diff(starts)):
        return None
    areas = np.r_[0.0, np.cumsum(log.values[:-1] * np.diff(log.times))]
    times = log.times[starts]
    means = np.diff(areas[starts]) / np.diff(times)
    return np.r_[log.times[0], times[1:-1]], means.round(12)


def _noise(values: Floats) -> float:
    """The standard deviation of white noise, from the median change between samples."""
    # A historian may store an input only when it changes, which leaves no noise to measure.
    if len(values) < FEWEST_SAMPLES or len(np.unique(values)) <= _FEW_LEVELS:
        return 0.0
    return float(np.median(np.abs(np.diff(values))) / 0.954)


def _running_median(padded: Floats, width: int) -> Floats:
    # SciPy 1.15's median_filter corrupts memory.
    return np.asarray(np.median(sliding_window_view(padded, width), axis=1))
