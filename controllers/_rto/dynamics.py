"""How long an experiment has to wait for the plant, and what it gets wrong if it waits less."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk

_SETTLED = 0.01  # of a step response's largest value
_TIMES_AN_OCTAVE = 9
_MARGINAL = 1e-6  # per sample: a mode that decays more slowly is taken to integrate
_UNDERFLOW = 1e-100
_WAITS = (0.25, 0.35, 0.5, 0.7)  # shares of the settling time

LAGS_TO_SETTLE = -float(np.log(_SETTLED))


@dataclass(frozen=True)
class Dynamics:
    """The `processes` to the cost and the constraints, by their place in a matrix of gains."""

    processes: Mapping[tuple[int, int], pw.Process]
    shape: tuple[int, ...]
    settling_time: float

    def shortest_wait(self, will_do: Callable[[float], bool]) -> float:
        """The least time that will do, from a quarter of the settling time to all of it."""
        waits = (share * self.settling_time for share in _WAITS)
        return next(filter(will_do, waits), self.settling_time)

    def step_errors(self, time: float) -> tk.Array:
        """The gains that steps show after `time`, less the steady ones."""
        return self._gains_after(time) - self._steady_gains

    @cached_property
    def _steady_gains(self) -> tk.Array:
        return self._gains_after(3 * self.settling_time)

    def responses(self, frequencies: tk.Array) -> tk.Array:
        """The frequency responses, with each decision variable at its own angular frequency."""
        found = np.zeros(self.shape, complex)
        for (row, variable), process in self.processes.items():
            s = 1j * frequencies[variable]
            found[row, variable] = _model_of(process).response(s).item() * np.exp(
                -s * process.delay
            )
        return found

    def _gains_after(self, time: float) -> tk.Array:
        gains = np.zeros(self.shape)
        for place, process in self.processes.items():
            gains[place] = _step_response(process, time)
        return gains


def time_to_settle(process: pw.Process, time_constant: float) -> float:
    """When the step response has settled for good, given the plant's own `time_constant`."""
    dt = process.sample_time
    # A loop can be far slower than the plant itself.
    decays = -_model_of(process).poles.real
    slowest = max(time_constant, 20 * dt, *(1 / decays[decays * dt > _MARGINAL]))
    octaves = int(np.ceil(np.log2(30 * slowest / dt)))
    times = dt * 2 ** (np.arange(octaves * _TIMES_AN_OCTAVE) / _TIMES_AN_OCTAVE)
    with np.errstate(all="ignore"):
        rows = [_at_doubled_times(process, t, octaves) for t in times[:_TIMES_AN_OCTAVE]]
        response = np.transpose(rows).ravel()
        away = ~(np.abs(response - response[-1]) <= _SETTLED * np.abs(response).max())
    if away[-3:].any():
        raise pw.InputError(
            "the plant does not settle after a step; stabilise it with loops, listed before this "
            "block, and name them in setpoints or held"
        )
    return float(times[np.flatnonzero(away).max(initial=-1) + 1] + process.delay)


def _model_of(process: pw.Process) -> tk.LinearModel:
    return tk.LinearModel(process.A, process.B[:, None], process.C[None], np.array([[process.D]]))


def _at_doubled_times(process: pw.Process, first: float, count: int) -> list[float]:
    """The step response past the dead time. A product costs far less than an exponential."""
    (phi, gamma), found = _model_of(process).discretised(first), []
    for _ in range(count):
        found.append(float(process.C @ gamma[:, 0] + process.D))
        phi, gamma = phi @ phi, gamma + phi @ gamma
        phi[np.abs(phi) < _UNDERFLOW] = 0.0  # subnormal numbers are slow
    return found


def _step_response(process: pw.Process, time: float) -> float:
    if time < process.delay:
        return 0.0
    return float(
        process.C @ _model_of(process).discretised(time - process.delay)[1][:, 0] + process.D
    )
