"""Which of several fits a record supports.

They are compared by an information criterion, in which samples with correlated residuals count
as fewer.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from plantwide.analysis.identification.evidence import (
    correlation_time,
)
from plantwide.analysis.identification.regression import Fit, Record
from plantwide.model.algebra import Array

PENALTY = 10.0  # for a parameter: chance lowers the criterion by as much once in 600 tries
_TIE = 6.0  # a smaller lead in the criterion leaves the choice open
_FEWEST_INDEPENDENT = 10


def best_of(record: Record, fits: Sequence[Fit]) -> Fit:
    """The fit that the record supports best."""
    dislikes = np.array([_dislike(record, fit) for fit in fits])
    return fits[int((_criteria(record, fits) + PENALTY * dislikes).argmin())]


def rivals_of(record: Record, best: Fit, fits: Sequence[Fit]) -> list[Fit]:
    """The other `fits` that the record does not decide against, the likeliest first."""
    scores = _criteria(record, fits)
    close = (int(n) for n in np.argsort(scores) if scores[n] < scores[fits.index(best)] + _TIE)
    return [fits[n] for n in close if fits[n] is not best]


def is_clearly_better(record: Record, fit: Fit, other: Fit) -> bool:
    """Whether the record decides for `fit`."""
    ours, theirs = _criteria(record, [fit, other])
    return bool(ours + _TIE < theirs)


def is_exact(record: Record, fits: Iterable[Fit]) -> bool:
    """Whether any of the fits leaves only rounding errors."""
    return any(fit.error <= record.floor for fit in fits)


def _criteria(record: Record, fits: Sequence[Fit]) -> Array:
    """Minus twice the log-likelihood of each fit, plus a penalty for its complexity."""
    closest = min(fits, key=lambda fit: fit.error)
    count = len(record.y)
    if closest.error > record.floor:
        independent = count / correlation_time(record.y - closest.fitted)
        count = min(count, max(round(independent), _FEWEST_INDEPENDENT))
    errors = np.maximum([fit.error for fit in fits], record.floor) / record.floor
    sizes = np.array([_size(record, fit) for fit in fits])
    return np.asarray(2 * count * np.log(errors) + PENALTY * sizes)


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
