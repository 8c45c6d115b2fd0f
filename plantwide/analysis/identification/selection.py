"""Which model a record supports: its form, its start and the inputs that act.

Structures are compared by an information criterion, in which samples with correlated residuals
count as fewer. Input 0 is the one of interest, and is in every model.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from plantwide.analysis.identification.evidence import (
    correlation_time,
    responds,
    steady_until,
    systematic_error,
)
from plantwide.analysis.identification.regression import Fit, Paths, Record, Start
from plantwide.analysis.identification.responses import Dynamics, Form
from plantwide.model.algebra import Array

_PENALTY = 10.0  # for a parameter: chance lowers the criterion by as much once in 600 tries
_TIE = 6.0  # a smaller lead in the criterion leaves the choice open
_FEWEST_INDEPENDENT = 10
_SEARCHED_ROWS = 1500
_MISFIT = 0.004  # of the output's range: a fit that is further off may be a local optimum
_SMALL_LEAD = 0.05  # of the lags
_UNKNOWN = Start.STATE | Start.EARLIER_INPUT


@dataclass(frozen=True)
class Choice:
    """The `best` model, and the `rivals` that the record supports about as well."""

    best: Fit
    rivals: Sequence[Fit]


def choose(record: Record) -> Choice:
    """The simplest model that no other clearly improves on."""
    thinned = record.only(record.spread_rows(_SEARCHED_ROWS))
    fits = _structures(thinned, {}, 0)
    if len(record.inputs) > 1 and not _is_exact(thinned, fits):
        fits += _with_other_inputs(thinned, _best(thinned, fits))
    fits += _other_delays(thinned, _best(thinned, fits))
    if systematic_error(thinned, _best(thinned, fits)) > _MISFIT * record.range:
        fits += _second_search(thinned, fits)
    if (best := _best(thinned, fits)).start:
        fits.append(thinned.refine(best.paths, Start.REST))
    best = _best(thinned, fits)
    scores = _impartial_criteria(thinned, fits)
    close = (n for n in np.argsort(scores) if scores[n] < scores[fits.index(best)] + _TIE)
    rivals = [fits[n] for n in close if fits[n] is not best]
    return Choice(record.refine(best.paths, best.start, fully=True), rivals)


def best_of_form(record: Record, free: Fit, form: Form) -> Fit:
    """The best model in which input 0 has this form and no zero, given the best of any form."""
    others, fits = _without(free.paths, 0), []
    for start in dict.fromkeys((Start.REST, free.start, _UNKNOWN)):
        plainest: Form = "integrating" if form == "integrating" else "first-order"
        fit = _searched(record, others, start, 0, _grid(record, 0, plainest))
        if form != plainest:
            fit = _searched(record, others, start, 0, _grid(record, 0, form, fit.paths[0]))
        fits.append(fit)
    best = _best(record, fits)
    return record.refine(best.paths, best.start, fully=True)


def first_order_fit(record: Record, others: Paths, start: Start, index: int) -> Fit:
    """The best fit with a lag and a dead time from input `index`, beside the `others`."""
    return _searched(record, others, start, index, _grid(record, index, "first-order"))


def is_clearly_better(record: Record, fit: Fit, other: Fit) -> bool:
    """Whether the record decides for `fit`."""
    ours, theirs = _impartial_criteria(record, [fit, other])
    return bool(ours + _TIE < theirs)


def _impartial_criteria(record: Record, fits: Sequence[Fit]) -> Array:
    """Minus twice the log-likelihood of each fit, plus a penalty for its complexity."""
    closest = min(fits, key=lambda fit: fit.error)
    count = len(record.y)
    if closest.error > record.floor:
        independent = count / correlation_time(record.y - closest.fitted)
        count = min(count, max(round(independent), _FEWEST_INDEPENDENT))
    errors = np.maximum([fit.error for fit in fits], record.floor) / record.floor
    return 2 * count * np.log(errors) + np.array([_PENALTY * _size(record, fit) for fit in fits])


def _size(record: Record, fit: Fit) -> int:
    return len(fit.weights) + int(record.parameters(fit.paths, fit.start).shape[1])


def _dislike(record: Record, fit: Fit) -> float:
    """Fractions of a parameter, which break ties between models of the same size."""
    total = 0.0
    for n, path in fit.paths.items():
        # Real lags go before an oscillation. An integrator goes before a lag that the log is too
        # short to show, and after one that it shows.
        total += 0.5 * (path.form == "underdamped")
        total += 0.8 * (path.form != "integrating" and path.total_lag > record.span(n) / 2)
        total += 0.2 * (path.form == "integrating")
        # A periodic input fits as well a period later, and the shortest dead time is likeliest.
        total += 0.2 * math.log(1 + 50 * path.delay / record.span(n))
    return total


def _best(record: Record, fits: Sequence[Fit]) -> Fit:
    dislikes = np.array([_dislike(record, fit) for fit in fits])
    return fits[int((_impartial_criteria(record, fits) + _PENALTY * dislikes).argmin())]


def _is_exact(record: Record, fits: Iterable[Fit]) -> bool:
    return any(fit.error <= record.floor for fit in fits)


def _without(paths: Paths, index: int) -> Paths:
    return {n: path for n, path in paths.items() if n != index}


def _structures(record: Record, others: Paths, index: int) -> list[Fit]:
    """Fits with every form for input `index` and every start, as far as they are promising."""
    fits = _forms(record, others, Start.REST, index)
    at_rest = _best(record, fits)
    is_plain = not at_rest.paths[index].has_zero
    if _is_exact(record, fits) and is_plain:
        return fits
    fits += [
        _restarted(record, fit, Start.DRIFT, index) for fit in dict.fromkeys((at_rest, fits[0]))
    ]
    if not is_plain or systematic_error(record, at_rest) > _MISFIT * record.range:
        fits += _after_earlier_step(record, others, index)
    # A free start would only soak up what else the model misses.
    if steady_until(record):
        return fits
    unknown = _forms(record, others, _UNKNOWN, index)
    unsettled = _best(record, unknown)
    # The unknown start includes the simpler ones, which can do no better.
    if unsettled.error < max(at_rest.error * (1 - _PENALTY / 4 / len(record.y)), record.floor):
        for fit in dict.fromkeys((unsettled, unknown[0])):
            starts = (Start.REST, Start.STATE, Start.EARLIER_INPUT)
            fits += [_restarted(record, fit, start, index) for start in starts]
    return fits + unknown


def _restarted(record: Record, fit: Fit, start: Start, index: int) -> Fit:
    return _searched(record, _without(fit.paths, index), start, index, [fit.paths[index]])


def _after_earlier_step(record: Record, others: Paths, index: int) -> list[Fit]:
    """Fits in which a step at the first row shows only after the next one has been made."""
    first_move, start = record.inputs[index].first_move, Start.EARLIER_INPUT
    delays = _delays(record, index, Start.REST, 60)
    delays = delays[delays > first_move - record.interval]
    if not len(delays) or record.inputs[index].is_known_before:
        return []
    shapes = _grid(record, index, "first-order") + _grid(record, index, "integrating")
    first = _searched(record, others, start, index, shapes, delays)
    shapes = _grid(record, index, "second-order", first.paths[index])
    fits = (
        [first, _searched(record, others, start, index, shapes, delays)]
        if first.paths[index].time_constant
        else [first]
    )
    # Otherwise the step at the first row only stands in for the one that is logged.
    return [fit for fit in fits if responds(record, fit)]


def _forms(record: Record, others: Paths, start: Start, index: int) -> list[Fit]:
    """A fit of each form, the first-order one first."""

    def searched(shapes: Sequence[Dynamics]) -> Fit:
        return _searched(record, others, start, index, shapes)

    first = searched(_grid(record, index, "first-order"))
    fits = [first, searched(_grid(record, index, "integrating"))]
    if _is_exact(record, fits):
        return fits
    two_lags = [
        *_grid(record, index, "second-order", first.paths[index]),
        *_grid(record, index, "underdamped"),
    ]
    lags = np.geomspace(record.interval, record.span(index) / 3, 4)
    lagging = [Dynamics("integrating", lag, 0.0) for lag in lags]
    fits += _across_critical_damping(record, searched(two_lags), index)
    # An integrator is of no use where the output plainly settles.
    may_integrate = first.paths[index].time_constant > record.span(index) / 5
    fits += [searched(lagging)] if may_integrate else []
    if _is_exact(record, fits):
        return fits
    shapes = [fit.paths[index] for fit in fits[2:]] + two_lags[::2] + lagging * may_integrate
    with_zero = searched([replace(shape, has_zero=True) for shape in shapes])
    path = with_zero.paths[index]
    if abs(with_zero.lead(index)) < _SMALL_LEAD * path.total_lag:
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


def _grid(record: Record, index: int, form: Form, first: Dynamics | None = None) -> list[Dynamics]:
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


def _delays(record: Record, index: int, start: Start, count: int) -> Array:
    longest = record.longest_delay(index, start)
    short = np.geomspace(min(record.interval / 2, longest), longest, count)
    return np.union1d(short, np.linspace(0, longest, count // 2))


def _searched(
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
    path = replace(shapes[shape], delay=float(delays[delay]))
    return record.refine({**others, index: path}, start)


def _other_delays(record: Record, fit: Fit) -> list[Fit]:
    """Fits from the other local optima in the dead time of input 0, for either sign of its gain.

    Pulses and oscillations repeat, and so fit at several dead times.
    """
    others, path = _without(fit.paths, 0), fit.paths[0]
    delays = _delays(record, 0, fit.start, 240)
    (errors,), (gains,) = record.scan(others, fit.start, 0, [path], delays)
    optima, tried = _local_minima(errors), set()
    optima = optima[np.abs(delays[optima] - path.delay) > record.interval]
    for found in (optima[gains[optima] > 0], optima[gains[optima] < 0]):
        if len(found):
            tried |= {found[0], found[errors[found].argmin()]}
    starts = (replace(path, delay=float(delays[n])) for n in sorted(tried))
    return [record.refine({**others, 0: start}, fit.start) for start in starts]


def _second_search(record: Record, fits: Sequence[Fit]) -> list[Fit]:
    """Fits with two lags, with and without a zero, from dead times below that of the best.

    A dead time that is too long hides an inverse response or further lags, and the ripple from
    pulses walls it in.
    """
    best = _best(record, fits)
    path, others, found = best.paths[0], _without(best.paths, 0), []
    total = min(path.total_lag + path.delay / 2, record.span() / 3) + record.interval
    is_free = not steady_until(record)
    for start in dict.fromkeys((best.start, Start.REST, _UNKNOWN) if is_free else (Start.REST,)):
        delays = np.linspace(0, min(path.delay + total / 2, record.longest_delay(0, start)), 40)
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
    closest = _best(record, found)
    for start in (Start.REST, Start.STATE, Start.EARLIER_INPUT) if is_free else (Start.REST,):
        found += _across_critical_damping(record, record.refine(closest.paths, start), 0)
    return found


def _local_minima(errors: Array) -> Array:
    walled = np.r_[np.inf, errors, np.inf]
    return np.flatnonzero((errors < walled[:-2]) & (errors <= walled[2:]))


def _with_other_inputs(record: Record, alone: Fit) -> list[Fit]:
    """Fits with those of the other inputs that act."""
    indices = range(len(record.inputs))
    guess = Dynamics("first-order", record.span() / 8, 0.0)
    seeds = [
        _swept(record, paths, start)
        for paths, start in (
            (dict.fromkeys(indices, guess), Start.REST),
            (dict.fromkeys(indices, guess), Start.STATE),
            ({**dict.fromkeys(indices[1:], guess), **alone.paths}, alone.start),
        )
    ]
    fit = _best(record, seeds)
    for index in indices:
        if index in fit.paths and not _is_exact(record, [fit]):
            fits = [fit, *_structures(record, _without(fit.paths, index), index)]
            fit = _best(record, fits)
        fit = _pruned(record, fit, surely=True)
        if len(fit.paths) == 1:
            return [fit]
    fits = [fit, *_structures(record, _without(fit.paths, 0), 0)]
    return [*fits, _pruned(record, _best(record, fits), surely=False)]


def _swept(record: Record, paths: Paths, start: Start) -> Fit:
    """The fit after each input in turn has had a lag or an integrator searched for, twice."""
    fit = record.solve(paths, start)
    for index in [*paths] * 2:
        shapes = _grid(record, index, "first-order") + _grid(record, index, "integrating")
        fit = _best(
            record, [fit, _searched(record, _without(fit.paths, index), start, index, shapes)]
        )
    return fit


def _pruned(record: Record, fit: Fit, *, surely: bool) -> Fit:
    """The fit without the inputs that do not earn their place or, `surely`, add next to nothing."""
    for index in _without(fit.paths, 0):
        fewer = record.refine(_without(fit.paths, index), fit.start)
        if not surely or fewer.error < max(1.03 * fit.error, record.floor):
            fit = _best(record, [fit, fewer])
    return fit
