"""SIMC tuning rules (Skogestad, J. Process Control 13, 2003), for any linear process."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from plantwide.analysis.linear.half_rule import LowOrderModel, factorise, reduce_order
from plantwide.analysis.linear.model import model_of
from plantwide.errors import InputError, SolveError
from plantwide.model.algebra import Array
from plantwide.model.block import Process

ROBUST_PEAK = 2.0
"""The usual upper limit of Ms. The rule's tightest setting gives about 1.7 on its own model."""

_DETUNING, _DETUNING_STEPS = 1.5, 30


@dataclass(frozen=True)
class Tuning:
    """Series-form settings, gain × (1 + 1/(integral_time s)) × (1 + derivative_time s).

    `peak` is Ms, the largest sensitivity of the sampled loop around the full linear process,
    and is infinite if that loop is unstable. `model` is what the rule was applied to.
    """

    gain: float
    integral_time: float
    derivative_time: float
    tau_c: float
    peak: float
    model: LowOrderModel


def simc(process: Process, tau_c: float | None = None, *, derivative: bool = False) -> Tuning:
    """PI settings, or PID with `derivative`, for the closed-loop time constant `tau_c`.

    The default `tau_c` is the effective delay, half a sample included, but no less than a tenth
    of the dominant time constant, or ten samples for an integrator. Where the low-order model
    misleads, so that Ms comes out above 2, the default is raised until it does not.
    """
    if not isinstance(process, Process):
        raise InputError(
            f"got a {type(process).__name__}; give pw.Process(A, B, C, D, delay, sample_time)"
        )
    factors = factorise(process)
    if tau_c is not None and not -factors.delay < tau_c < math.inf:
        raise InputError(f"tau_c is {tau_c:g}; give a time above zero")
    loop = SampledLoop(process, factors.growth)
    dt = process.sample_time

    def tuned(tau_c: float | None) -> Tuning:
        model = reduce_order(factors, dt, tau_c, second_order=derivative)
        tau_c = model.default_tau_c(dt) if tau_c is None else tau_c
        horizon = tau_c + model.delay
        if model.integrating:
            gain, integral_time = (1 / horizon + model.growth) / model.gain, 4 * horizon
        else:
            # A lag of one sample makes the controller a pure integrator, as a static plant needs.
            lag = max(model.lag, dt)
            gain, integral_time = lag / (model.gain * horizon), max(min(lag, 4 * horizon), dt)
        settings = (gain, integral_time, model.second_lag)
        return Tuning(*settings, tau_c, loop.peak(*settings), model)

    best = first = tuned(tau_c)
    if tau_c is not None or first.peak <= ROBUST_PEAK:
        return first
    for count in range(1, _DETUNING_STEPS):
        slower = tuned(first.tau_c * _DETUNING**count)
        if slower.peak <= ROBUST_PEAK:
            return slower
        best = min(best, slower, key=lambda tuning: tuning.peak)
    if math.isinf(best.peak):
        raise SolveError(
            "no SIMC tuning stabilises this loop; pair it otherwise, or give its gains"
        )
    return best


def sensitivity_peak(
    process: Process, gain: float, integral_time: float, derivative_time: float = 0.0
) -> float:
    """Ms of the sampled loop with these settings, or infinity if it is unstable."""
    return SampledLoop.of(process).peak(gain, integral_time, derivative_time)


class SampledLoop:
    """A process seen through a zero-order hold, on a grid of frequencies up to Nyquist's."""

    def __init__(self, process: Process, growth: float) -> None:
        dt, n = process.sample_time, len(process.B)
        self._dt, self._unstable_poles = dt, 1 if growth else 0
        angle = np.union1d(np.geomspace(1e-8, np.pi, 700), np.linspace(1e-8, np.pi, 200))
        # A lightly damped mode is narrower than the steps of that grid.
        for pole in np.linalg.eigvals(process.A) * dt:
            if pole.imag > 2 * abs(pole.real):
                near = pole.imag + pole.real * np.linspace(-10, 10, 300)
                angle = np.union1d(angle, near[(near > 1e-7) & (near < np.pi)])
        self._z = np.exp(1j * angle)
        phi, gamma = model_of(process).discretised(dt)
        response = process.D / self._z
        if n:
            triangle, basis = scipy.linalg.schur(phi, output="complex")
            states = _resolvent(triangle, basis.conj().T @ gamma[:, 0], self._z)
            response = response + process.C @ basis @ states
        self._response = response * np.exp(-1j * angle * process.delay / dt)

    @classmethod
    def of(cls, process: Process) -> "SampledLoop":
        """That of a process whose unstable poles have not been counted yet."""
        return cls(process, factorise(process).growth)

    def peak(self, gain: float, integral_time: float, derivative_time: float) -> float:
        """Ms, or infinity if the Nyquist criterion finds the loop unstable."""
        z, dt = self._z, self._dt
        controller = gain * (1 + dt / integral_time / (z - 1))
        controller = controller * (1 + derivative_time * (1 - 1 / z) / dt)
        distance = 1 + controller * self._response
        winding = np.angle(distance[1:] * distance[:-1].conj()).sum()
        # Each pole at z = 1 steepens the low end by one, and adds a quarter turn on the way.
        spacing = np.log(np.angle(z[1]) / np.angle(z[0]))
        integrators = -np.log(abs(distance[1] / distance[0])) / spacing
        turns = winding / np.pi - round(integrators) / 2
        stable = round(turns) == self._unstable_poles
        return float(1 / np.abs(distance).min()) if stable else math.inf


def _resolvent(triangle: Array, b: Array, z: Array) -> Array:
    """(z I − triangle)⁻¹ b for every z, by back-substitution; shape (n, len(z))."""
    x = np.zeros((len(b), len(z)), dtype=complex)
    for i in reversed(range(len(b))):
        x[i] = (b[i] + triangle[i, i + 1 :] @ x[i + 1 :]) / (z - triangle[i, i])
    return x
