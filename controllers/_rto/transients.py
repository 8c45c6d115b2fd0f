"""What the feedback on measured constraints has to know of the closed loop beneath it."""

import numpy as np

from plantwide import toolkit as tk
from plantwide.controllers._rto.dynamics import LAGS_TO_SETTLE, Dynamics
from plantwide.controllers._rto.model import RTOModel

_TIMES, _FREQUENCIES = 16, 24  # at which the responses are looked at
_CAUTIONS = (1.0, 1.5, 2.0, 3.0, 5.0, 8.0)
_MOST_LOOP_GAIN = 0.5


class Transients:
    """What the model's closed loop says of the cost and of each constraint, after a step.

    `lags` are first-order time constants, and `peaks` the largest gains along the way.
    `filter_lags` are those that feedback is tuned for, and `constraint_lag` is the longest of a
    constraint, but at least a sample.
    """

    def __init__(self, model: RTOModel, dynamics: Dynamics) -> None:
        self.settling_time = settling = dynamics.settling_time
        times = np.r_[0.0, np.geomspace(min(model.dt, settling / 100), settling, _TIMES)]
        errors = np.array([dynamics.step_errors(time) for time in times])
        lasting = times >= min(max(2 * model.dt, settling / 10), settling)  # a spike is filtered
        self.peaks = np.abs(model.gains + errors[lasting]).max(axis=0)
        areas = np.trapezoid(np.abs(errors), times, axis=0) @ model.input_range
        gains = np.abs(model.gains) @ model.input_range
        lags = np.where(gains > 0, areas / np.where(gains > 0, gains, 1), settling / LAGS_TO_SETTLE)
        self.lags = np.clip(lags, 0.1 * model.dt, settling / 2)
        moved = np.r_[False, gains[1:] > 0]
        self.filter_lags = self.lags.copy()
        if moved.any():
            self.filter_lags[moved] *= _caution(model, dynamics, self.lags, moved)
        self.constraint_lag = max([model.dt, *self.filter_lags[moved]])


def _caution(model: RTOModel, dynamics: Dynamics, lags: tk.Array, rows: tk.Array) -> tk.Array:
    """How much slower than its lag the feedback on each of these `rows` has to be.

    The feedback is internal model control with that lag as its model. By the small-gain theorem,
    its filters must damp what the closed loop does beyond the lag, such as a resonance.
    """
    frequencies = np.geomspace(1 / dynamics.settling_time, 1 / model.dt, _FREQUENCIES)
    found = np.array([dynamics.responses(np.full(len(model.dof), w))[rows] for w in frequencies])
    s, gains = 1j * np.outer(frequencies, lags[rows]), model.gains[rows]
    errors = np.abs(found - gains / (1 + s[..., None])) @ model.input_range
    errors /= np.abs(gains) @ model.input_range
    factors = np.array(_CAUTIONS)[:, None, None]
    loop_gains = (errors / np.abs((1 + factors * s / 2) * (1 + factors * s / 3))).max(axis=1)
    safe = np.where(loop_gains < _MOST_LOOP_GAIN, factors[:, 0], _CAUTIONS[-1])
    return np.asarray(safe.min(axis=0))
