"""Where the search for other optima starts, and which of its finds the plant could never reach."""

import numpy as np

from plantwide.analysis.derivatives import balance_jacobian
from plantwide.model.algebra import Array, low_discrepancy
from plantwide.model.plant import Plant, sizes, values
from plantwide.model.point import SteadyState

_MOST_STARTS, _STATE_STARTS = 8, 250  # the latter is states times starts: what a plant can afford
_REACH = 2.0  # sizes to either side of the guess, for an input without a limit there
_FACTOR = 2.0  # on the guess of a state that has no range
_ZERO = 1e-6  # of a state's size


def spread_starts(plant: Plant) -> Array:
    """Rows (x, u) that depend on the plant alone, with the inputs spread evenly over their ranges.

    Every other row moves the states too, as one input may have several steady states.
    """
    n_x, variables = len(plant.states), plant.states + plant.inputs
    count = min(_MOST_STARTS, _STATE_STARTS // max(n_x, 1))
    guess, size = values(variables), sizes(variables)
    lower, upper = np.array([(v.lower, v.upper) for v in variables]).T
    below, above = guess - _REACH * size, guess + _REACH * size
    scaled = np.flatnonzero(guess[:n_x])
    below[scaled], above[scaled] = np.sort([guess[scaled] / _FACTOR, guess[scaled] * _FACTOR], 0)
    lower, upper = (
        np.where(np.isfinite(lower), lower, below),
        np.where(np.isfinite(upper), upper, above),
    )
    # Ranks give each variable one start in each of `count` equal parts of its range.
    points = np.hstack(
        [low_discrepancy(count, n_x)[::-1], low_discrepancy(count, len(plant.inputs))]
    )
    starts = lower + (points.argsort(axis=0).argsort(axis=0) + 0.5) / max(count, 1) * (
        upper - lower
    )
    starts[::2, :n_x] = guess[:n_x]
    return np.asarray(starts)


def reachable(point: SteadyState) -> bool:
    """Whether the plant could get from its guesses to a steady state, as far as signs tell.

    Balances have roots with a negative concentration, though none can pass through zero, and
    algebraic equations have roots beyond a point at which they are singular.
    """
    plant, n = point.plant, point.plant.n_differential
    guess = values(plant.states)
    beyond = point.x * guess < -_ZERO * guess**2
    while beyond[:n].any():
        candidates = np.flatnonzero(beyond[:n]).tolist()
        crossing = [i for i in candidates if _crosses_zero(point, i, beyond)]
        if not crossing:
            return False
        beyond[crossing] = False
    if n == len(guess):
        return True
    start = SteadyState(plant, guess, values(plant.inputs), point.d, point.p)
    blocks = np.nan_to_num([balance_jacobian(at, "x")[n:, n:] for at in (start, point)])
    return bool(np.linalg.slogdet(blocks).sign.prod() >= 0)


def _crosses_zero(point: SteadyState, index: int, beyond: Array) -> bool:
    """Whether a state can leave its guess's side of zero, while those `beyond` have not."""
    plant, guess = point.plant, values(point.plant.states)
    waiting = beyond & (np.arange(len(guess)) < plant.n_differential)
    for x in (np.where(waiting, 0.0, point.x), np.where(waiting, guess, point.x)):
        x[index] = 0.0
        rate = float(plant.equations(x, point.u, point.d, point.p).rates[int(index)])
        if rate * guess[index] < 0:
            return True
    # A level passes zero by an imbalance, which the inputs of a steady state do not show.
    return not balance_jacobian(point, "x")[index, index]
