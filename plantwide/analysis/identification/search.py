"""Candidate fits for one input, with the paths from the other inputs as a starting point."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from plantwide.analysis.identification.criterion import PENALTY, best_of, is_exact
from plantwide.analysis.identification.evidence import responds, steady_until, systematic_error
from plantwide.analysis.identification.regression import Fit, Paths, Record, Start
from plantwide.analysis.identification.responses import Dynamics, Form
from plantwide.model.algebra import Array

MISFIT = 0.004  # of the output's range: a fit that is further off may be a local optimum
UNKNOWN_START = Start.STATE | Start.EARLIER_INPUT
_SMALL_LEAD = 0.05  # of the lags


def structures(record: Record, others: Paths, index: int) -> list[Fit]:
    """Fits with every form for input `index` and every start, as far as they are promising."""
    fits = _forms(record, others, Start.REST, index)
    at_rest = best_of(record, fits)
    is_plain = not at_rest.paths[index].has_zero
    if is_exact(record, fits) and is_plain:
        return fits
    fits += [
        _restarted(record, fit, Start.DRIFT, index) for fit in dict.fromkeys((at_rest, fits[0]))
    ]
    if not is_plain or systematic_error(record, at_rest) > MISFIT * record.range:
        fits += _after_earlier_step(record, others, index)
    # A free start would only soak up what else the model misses.
    if steady_until(record):
        return fits
    unknown = _forms(record, others, UNKNOWN_START, index)
    unsettled = best_of(record, unknown)
    # The unknown start includes the simpler ones, which can do no better.
    if unsettled.error < max(at_rest.error * (1 - PENALTY / 4 / len(record.y)), record.floor):
        for fit in dict.fromkeys((unsettled, unknown[0])):
            starts = (Start.REST, Start.STATE, Start.EARLIER_INPUT)
            fits += [_restarted(record, fit, start, index) for start in starts]
    return fits + unknown


def other_delays(record: Record, fit: Fit) -> list[Fit]:
    """Fits from the other local optima in the dead time of input 0, for either sign of its gain.

    Pulses and oscillations repeat, and so fit at several dead times.
    """
    others, path = without(fit.paths, 0), fit.paths[0]
    delays = _delays(record, 0, fit.start, 240)
    (errors,), (gains,) = record.scan(others, fit.start, 0, [path], delays)
    optima, tried = _local_minima(errors), set()
    optima = optima[np.abs(delays[optima] - path.delay) > record.interval]
    for found in (optima[gains[optima] > 0], optima[gains[optima] < 0]):
        if len(found):
            tried |= {found[0], found[errors[found].argmin()]}
    starts = (replace(path, delay=float(delays[n])) for n in sorted(tried))
    return [record.refine({**others, 0: start}, fit.start) for start in starts]


def second_search(record: Record, fits: Sequence[Fit]) -> list[Fit]:
    """Fits with two lags, with and without a zero, from dead times around that of the best.

    A dead time that is too long hides an inverse response or further lags, and the ripple from
    pulses walls it in.
    """
    best = best_of(record, fits)
    path, others, found = best.paths[0], without(best.paths, 0), []
    total = min(path.total_lag + path.delay / 2, record.span() / 3) + record.interval
    is_free = not steady_until(record)
    for start in dict.fromkeys(
        (best.start, Start.REST, UNKNOWN_START) if is_free else (Start.REST,)
    ):
        delays = np.linspace(0, min(path.delay + total, record.longest_delay(0, start)), 60)
        for has_zero in (False, True):
            shapes = [
                Dynamics("second-order", total * share / 2.2, 0.0, 1.1, has_zero)
                for share in (0.3, 0.45, 0.7, 1.0)
            ]
            errors = record.scan(others, start, 0, shapes, delays)[0]
            optima = _local_minima(errors.min(axis=0))
            for n in sorted(optima, key=lambda n: errors[:, n].min())[:2]:
                shape = replace(shapes[errors[:, n].argmin()], delay=float(delays[n]))
                found.append(record.refine({**others, 0: shape}, start))
    closest = best_of(record, found)
    for start in (Start.REST, Start.STATE, Start.EARLIER_INPUT) if is_free else (Start.REST,):
        found += _across_critical_damping(record, record.refine(closest.paths, start), 0)
    return found


def first_order_fit(record: Record, others: Paths, start: Start, index: int) -> Fit:
    """The best fit with a lag and a dead time from input `index`, beside the `others`."""
    return searched(record, others, start, index, grid(record, index, "first-order"))


def grid(record: Record, index: int, form: Form, first: Dynamics | None = None) -> list[Dynamics]:
    """Shapes to start from. Those of second order split the lag of the `first`-order fit."""
    span, interval = record.span(index), record.interval
    if form == "integrating":
        return [Dynamics(form, 0.0, 0.0)]
    if form == "first-order":
        return [Dynamics(form, lag, 0.0) for lag in np.geomspace(interval / 2, 3 * span, 10)]
    if form == "underdamped":
        taus = np.geomspace(interval / 2, span / 3, 16)
        return [Dynamics(form, tau, 0.0, (0.2, 0.45)[n % 2]) for n, tau in enumerate(taus)]
    assert first is not None
    total = min(first.time_constant, span)
    return [
        Dynamics(form, total * share / (2 * ratio), 0.0, ratio)
        for share, ratio in ((1.0, 2.5), (1.1, 1.4), (0.7, 1.05), (1.2, 1.05))
    ]


def searched(
    record: Record,
    others: Paths,
    start: Start,
    index: int,
    shapes: Sequence[Dynamics],
    delays: Array | None = None,
) -> Fit:
    """The fit from the best of the `shapes` at the best dead time."""
    if delays is None:
        delays = _delays(record, index, start, 24 if len(shapes) > 1 else 80)
    errors = record.scan(others, start, index, shapes, delays)[0]
    shape, delay = np.unravel_index(errors.argmin(), errors.shape)
    path = replace(shapes[int(shape)], delay=float(delays[delay]))
    return record.refine({**others, index: path}, start)


def without(paths: Paths, index: int) -> Paths:
    """The paths from the other inputs."""
    return {n: path for n, path in paths.items() if n != index}


def _restarted(record: Record, fit: Fit, start: Start, index: int) -> Fit:
    return searched(record, without(fit.paths, index), start, index, [fit.paths[index]])


def _after_earlier_step(record: Record, others: Paths, index: int) -> list[Fit]:
    """Fits in which a step at the first row shows little or nothing before the next one."""
    first_move, start = record.inputs[index].first_move, Start.EARLIER_INPUT
    delays = _delays(record, index, Start.REST, 60)
    delays = delays[delays > first_move / 2]
    if not len(delays) or record.inputs[index].is_known_before:
        return []
    shapes = grid(record, index, "first-order") + grid(record, index, "integrating")
    first = searched(record, others, start, index, shapes, delays)
    shapes = grid(record, index, "underdamped")
    if first.paths[index].time_constant:
        shapes += grid(record, index, "second-order", first.paths[index])
    fits = [first, searched(record, others, start, index, shapes, delays)]
    # Otherwise the step at the first row only stands in for the one that is logged.
    return [fit for fit in fits if responds(record, fit)]


def _forms(record: Record, others: Paths, start: Start, index: int) -> list[Fit]:
    """A fit of each form, the first-order one first."""

    def among(shapes: Sequence[Dynamics]) -> Fit:
        return searched(record, others, start, index, shapes)

    first = among(grid(record, index, "first-order"))
    fits = [first, among(grid(record, index, "integrating"))]
    if is_exact(record, fits):
        return fits
    two_lags = [
        *grid(record, index, "second-order", first.paths[index]),
        *grid(record, index, "underdamped"),
    ]
    lags = np.geomspace(record.interval, record.span(index) / 3, 4)
    lagging = [Dynamics("integrating", lag, 0.0) for lag in lags]
    fits += _across_critical_damping(record, among(two_lags), index)
    # An integrator is of no use where the output plainly settles.
    may_integrate = first.paths[index].time_constant > record.span(index) / 5
    fits += [among(lagging)] if may_integrate else []
    if is_exact(record, fits):
        return fits
    shapes = [fit.paths[index] for fit in fits[2:]] + two_lags[::2] + lagging * may_integrate
    with_zero = among([replace(shape, has_zero=True) for shape in shapes])
    path = with_zero.paths[index]
    if path.form == "integrating" and abs(with_zero.lead(index)) > 3 * record.span(index):
        # So large a zero cancels the integrator.
        path = replace(path, form="first-order", has_zero=False)
        with_zero = record.refine({**with_zero.paths, index: path}, start)
    elif abs(with_zero.lead(index)) < _SMALL_LEAD * path.total_lag:
        # So small a zero passes for dead time.
        delay = max(path.delay - with_zero.lead(index), 0.0)
        path = replace(path, has_zero=False, delay=delay)
        with_zero = record.refine({**with_zero.paths, index: path}, start)
    return fits + _across_critical_damping(record, with_zero, index)


def _across_critical_damping(record: Record, fit: Fit, index: int) -> list[Fit]:
    """The fit and, if its damping ratio is near 1, the best on the other side."""
    path = fit.paths[index]
    if path.form == "underdamped" and path.damping_ratio > 0.7:
        path = replace(path, form="second-order", damping_ratio=1.05)
    elif path.form == "second-order" and path.damping_ratio < 1.01:
        path = replace(path, form="underdamped", damping_ratio=0.9)
    else:
        return [fit]
    return [fit, record.refine({**fit.paths, index: path}, fit.start)]


def _delays(record: Record, index: int, start: Start, count: int) -> Array:
    longest = record.longest_delay(index, start)
    short = np.geomspace(min(record.interval / 2, longest), longest, count)
    return np.union1d(short, np.linspace(0, longest, count // 2))


def _local_minima(errors: Array) -> Array:
    walled = np.r_[np.inf, errors, np.inf]
    return np.flatnonzero((errors < walled[:-2]) & (errors <= walled[2:]))
