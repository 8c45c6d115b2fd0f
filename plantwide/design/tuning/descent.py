"""A pattern search, for tunings that are good already and runs that are dear."""

from collections.abc import Callable

import numpy as np

from plantwide.model.algebra import Array

_FIRST_STEP, _LEAST_STEP, _LONGEST_STEP = 0.2, 0.02, 0.5
_GROWTH, _SHRINKAGE = 1.5, 0.5
_GAIN = 3e-4  # in merit, below which a step counts as none


def descended(
    merits: Callable[[Array], Array], directions: Array, limits: Array, go_on: Callable[[int], bool]
) -> Array:
    """A position near zero with less merit, within `limits`, which has shape (2, parameters).

    Each round steps both ways along all `directions` side by side, and then tries sums of the
    steps that helped. `merits` takes rows of positions. `go_on` is told how many were judged.
    """
    best = previous = np.zeros(directions.shape[1])
    (least,), steps, count = merits(best[None]), np.full(len(directions), _FIRST_STEP), 1
    while (live := steps >= _LEAST_STEP).any() and go_on(count):
        moves = steps[live, None] * directions[live]
        polled = np.clip(best + np.r_[moves, -moves], *limits)
        found = merits(polled)
        ahead, back = np.split(least - found, 2)
        gains, moves = np.maximum(ahead, back), moves * np.where(ahead >= back, 1, -1)[:, None]
        helped = np.argsort(-gains, kind="stable")[: np.sum(gains > _GAIN)]
        steps[live] = np.minimum(
            steps[live] * np.where(gains > _GAIN, _GROWTH, _SHRINKAGE), _LONGEST_STEP
        )
        if len(helped):
            sums = [moves[helped[: -(-len(helped) // part)]].sum(axis=0) for part in (1, 2, 4)]
            leaps = [*sums, *np.outer([0.5, 2.0], sums[0]), *np.outer([0.5, 2.0], sums[1])]
            leaps = np.clip(best + np.array([*leaps, sums[0] / 2 + best - previous]), *limits)
            polled, found = np.r_[polled, leaps], np.r_[found, merits(leaps)]
            previous, best, least = best, polled[found.argmin()], found.min()
        count += len(found)
    return best
