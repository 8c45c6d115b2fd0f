"""How long a layer has to wait for the plant after a step."""

import numpy as np

import plantwide as pw
from plantwide.controllers._linear_model import LinearModel
from plantwide.controllers._rto.model import RTOModel

SETTLED = 0.01  # of a step response's largest value
_TIMES_A_DECADE = 30
_MARGINAL = 1e-6  # per sample: a mode that decays more slowly is taken to integrate


def open_loop(layer: RTOModel, index: int, row: int) -> pw.Process:
    """The plant alone, from an input in z to the cost or a constraint."""
    linear, slopes, j = layer.linear, layer.slopes[1][row], index - len(layer.optimum.x)
    direct = float(slopes @ linear.D[:, j])
    return pw.Process(linear.A, linear.B[:, j], slopes @ linear.C, direct, 0.0, layer.dt)


def time_to_settle(process: pw.Process, time_constant: float) -> float:
    """When the step response has `SETTLED` for good, given the plant's own `time_constant`."""
    dt = process.sample_time
    model = LinearModel(process.A, process.B[:, None], process.C[None], np.array([[process.D]]))
    # A loop can be far slower than the plant itself.
    decays = -np.linalg.eigvals(process.A).real
    slowest = max(time_constant, 20 * dt, *(1 / decays[decays * dt > _MARGINAL]))
    times = np.geomspace(dt, 30 * slowest, round(_TIMES_A_DECADE * np.log10(30 * slowest / dt)))
    with np.errstate(all="ignore"):
        response = np.ravel([model.C @ model.sampled(t, [0])[1] + model.D for t in times])
        away = ~(np.abs(response - response[-1]) <= SETTLED * np.abs(response).max())
    if away[-3:].any():
        raise pw.InputError(
            "the plant does not settle after a step; stabilise it with loops, listed before this "
            "block, and name them in setpoints or held"
        )
    return float(times[np.flatnonzero(away).max(initial=-1) + 1] + process.delay)
