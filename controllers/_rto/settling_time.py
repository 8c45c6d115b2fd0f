"""How long a layer has to wait for the plant after a step."""

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._rto.model import RTOModel

SETTLED = 0.01  # of a step response's largest value
_TIMES_A_DECADE = 30
_MARGINAL = 1e-6  # per sample: a mode that decays more slowly is taken to integrate


def open_loop(model: RTOModel, index: int, signal: str) -> pw.Process:
    """The plant alone, from an input in z to a true signal."""
    direction = np.eye(len(model.z))[index, len(model.optimum.x) :]
    return model.linear.process(
        direction, tk.jacobian(model.optimum, [signal], "xu")[0], 0.0, model.dt
    )


def time_to_settle(process: pw.Process, time_constant: float) -> float:
    """When the step response has `SETTLED` for good, given the plant's own `time_constant`."""
    dt = process.sample_time
    model = tk.LinearModel(process.A, process.B[:, None], process.C[None], np.array([[process.D]]))
    # A loop can be far slower than the plant itself.
    decays = -model.poles.real
    slowest = max(time_constant, 20 * dt, *(1 / decays[decays * dt > _MARGINAL]))
    times = np.geomspace(dt, 30 * slowest, round(_TIMES_A_DECADE * np.log10(30 * slowest / dt)))
    with np.errstate(all="ignore"):
        response = np.ravel([model.C @ model.discretised(t)[1] + model.D for t in times])
        away = ~(np.abs(response - response[-1]) <= SETTLED * np.abs(response).max())
    if away[-3:].any():
        raise pw.InputError(
            "the plant does not settle after a step; stabilise it with loops, listed before this "
            "block, and name them in setpoints or held"
        )
    return float(times[np.flatnonzero(away).max(initial=-1) + 1] + process.delay)
