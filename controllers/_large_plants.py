"""Which plants count as large, and how often a model-based block works on one."""

import plantwide as pw
from plantwide import toolkit as tk

MOST_STATES = 20
"""Past this, a covariance update or an exact Hessian is too long a tape."""

_UPDATES = 1000  # in the plant's time constant: more would add nothing
_GROWTH = 0.1  # of an unstable mode, in one period
_LONGEST = 50  # samples


def is_large(plant: pw.Plant) -> bool:
    """Whether blocks take their cheaper forms on it."""
    return len(plant.states) > MOST_STATES


def slow_samples(optimum: pw.Optimum, period: float | None, dt: float) -> int:
    """`Block.slow_samples` for the key `period`: by default 0, unless the plant is large."""
    if period is not None:
        return tk.whole_samples(period, dt)
    if not is_large(optimum.plant):
        return 0
    linear = tk.linear_model(optimum)
    longest = min(linear.time_constant / _UPDATES, _GROWTH / (linear.growth or 1e-300))
    return max(1, int(min(longest / dt, _LONGEST)))
