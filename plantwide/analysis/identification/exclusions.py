"""Fits without the samples that no linear model of the logged inputs can explain."""

from dataclasses import dataclass

import numpy as np

from plantwide.analysis.identification.evidence import systematic_error
from plantwide.analysis.identification.regression import Fit, Record
from plantwide.analysis.identification.selection import Choice, choose
from plantwide.model.algebra import Array

_FEWEST_AT_LIMIT, _FEWEST_KEPT = 5, 15


@dataclass(frozen=True, eq=False)
class Identified:
    """A `choice` of model for the samples in `record`.

    Those at the `limit`, if the output saturates at one, are not among them.
    """

    record: Record
    choice: Choice
    limit: float | None = None


def identify(record: Record) -> Identified:
    """The model for a record, leaving out a saturated output and an unknown first dead time."""
    found = Identified(record, choose(record))
    for limit, side in ((record.y.max(), 1), (record.y.min(), -1)):
        if found.limit is None and found.choice.best.error > record.floor:
            found = _unsaturated(record, found.choice.best, float(limit), side) or found
    return _after_first_dead_time(found)


def predicted(record: Record, fit: Fit) -> Array:
    """The output of a model at all the times of `record`, if it was fitted to fewer."""
    return np.asarray(fit.weights @ record.regressors(fit.paths, fit.start))


def _unsaturated(record: Record, fit: Fit, limit: float, side: int) -> Identified | None:
    at_limit = record.y == limit
    at_limit[: at_limit.argmin()] = False  # An output without noise also starts at an extreme.
    if at_limit.sum() < _FEWEST_AT_LIMIT or (~at_limit).sum() < _FEWEST_KEPT:
        return None
    # An output that settles creeps up to its last value, and one that saturates runs into it.
    arrivals = np.abs(np.diff(record.y))[at_limit[1:] & ~at_limit[:-1]]
    inside = record.only(~at_limit)
    if not inside.range or (
        arrivals.max() < 1.5 * record.resolution and fit.error < record.resolution
    ):
        return None
    choice = choose(inside)
    beyond = side * (predicted(record, choice.best)[at_limit] - limit)
    noise = max(choice.best.error, record.resolution, record.range / 200)
    is_clipped = beyond.mean() > noise and beyond.min() > -4 * noise
    return Identified(inside, choice, limit) if is_clipped else None


def _after_first_dead_time(found: Identified) -> Identified:
    """Until the dead time has passed, the output answers to moves from before the log."""
    record, fit = found.record, found.choice.best
    late = record.times > max(path.delay for path in fit.paths.values())
    if fit.error <= record.floor or late.mean() < 0.75 or (~late).sum() < 3:
        return found
    residuals = record.y - fit.fitted
    early, later = (np.mean(residuals[rows] ** 2) for rows in (~late, late))
    if early < (1 if systematic_error(record, fit) else 4) * later:
        return found
    kept = record.only(late)
    choice = choose(kept)
    is_worthwhile = choice.best.error < 0.85 * fit.error
    return Identified(kept, choice, found.limit) if is_worthwhile else found
