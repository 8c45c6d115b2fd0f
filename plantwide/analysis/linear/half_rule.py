"""Reduction of a linear process to a lag and a delay, by Skogestad's half rule (2003)."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.block import Process

_CANCELLATION = 1e-5  # relative distance within which a zero cancels a pole
_AT_ORIGIN = 1e-9  # per sample: a slower pole or zero counts as being at the origin
_AT_INFINITY = 1e4  # per sample: a faster zero has no effect
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class LowOrderModel:
    """gain × e^(−delay s) / ((lag s + 1)(second_lag s + 1)), half a sample included in `delay`.

    With `lag` infinite the first factor is (s − growth): an integrator, or an unstable pole.
    """

    gain: float
    lag: float
    second_lag: float
    delay: float
    growth: float = 0.0

    @property
    def integrating(self) -> bool:
        """Whether the response to a step never settles."""
        return math.isinf(self.lag)

    def default_tau_c(self, dt: float) -> float:
        """The closed-loop time constant to aim for at sample time `dt`."""
        if self.growth:
            return max(self.delay, min(10 * dt, 0.1 / self.growth))
        return max(self.delay, 10 * dt if self.integrating else self.lag / 10)


@dataclass(frozen=True)
class Factors:
    """gain × Π(lead s + 1) e^(−delay s) / Π(lag s + 1), and for an infinite lag, 1/(s − growth).

    A complex pair counts as two real factors of its natural frequency. Zeros in the right half
    plane are part of `delay`.
    """

    gain: float
    lags: list[float]
    leads: list[float]
    delay: float
    growth: float


def factorise(process: Process) -> Factors:
    """The process in time-constant form, without the modes that it cannot move or see."""
    dt = process.sample_time
    poles, zeros = _cancelled(np.linalg.eigvals(process.A), _zeros(process), dt)
    if np.any(np.abs(zeros) * dt < _AT_ORIGIN):
        raise SolveError("the input has no lasting effect on the controlled variable; pair another")
    drifting = (np.abs(poles) * dt < _AT_ORIGIN) | (poles.real * dt > _AT_ORIGIN)
    if drifting.sum() > 1:
        raise SolveError(
            "the process has several integrating or unstable modes, and SIMC covers one; "
            "close an inner loop first, or give the gains"
        )
    settling, growth = poles[~drifting], float(poles[drifting].real.sum())
    growth = growth if growth * dt > _AT_ORIGIN else 0.0

    # Matching at one frequency gives the gain even where A is singular.
    s = 0.3 * np.abs(np.r_[settling, zeros, 1 / dt]).min() * np.exp(1.2j)
    moved = np.linalg.solve(s * np.eye(len(process.B)) - process.A, process.B)
    response = process.C @ moved + process.D
    if abs(response) <= _NEGLIGIBLE * (np.abs(process.C) @ np.abs(moved) + abs(process.D)):
        raise SolveError("the input has no effect on the controlled variable; pair another")
    shape = np.prod(1 - s / zeros) / np.prod(1 - s / settling) / np.prod(s - poles[drifting])
    inverse = zeros.real > 0
    # What the input moves at once is still first seen a whole sample later.
    sampling = dt if len(zeros) == len(poles) else dt / 2
    return Factors(
        gain=float((response / shape).real),
        lags=sorted([*(1 / np.abs(settling)), *[math.inf] * drifting.sum()], reverse=True),
        leads=sorted(1 / np.abs(zeros[~inverse]), reverse=True),
        delay=process.delay + sampling + float((1 / zeros[inverse]).real.sum()),
        growth=growth,
    )


def reduce_order(
    factors: Factors, dt: float, tau_c: float | None, *, second_order: bool
) -> LowOrderModel:
    """Cancel the leads against lags, keep one or two lags, and split the next one in half."""
    model = _half_rule(factors, factors.delay if tau_c is None else tau_c, second_order)
    # The rules for leads depend on the speed of the loop, which depends on their outcome.
    for _ in range(5 if tau_c is None and factors.leads else 0):
        model = _half_rule(factors, model.default_tau_c(dt), second_order)
    return model


def _half_rule(factors: Factors, tau_c: float, second_order: bool) -> LowOrderModel:
    gain, lags = factors.gain, list(factors.lags)
    for lead in factors.leads:
        finite = [lag for lag in lags if math.isfinite(lag)]
        if not finite:
            break
        lag = min(finite, key=lambda candidate: abs(math.log(candidate / lead)))
        lags.remove(lag)
        if lead >= lag:  # rules T1, T1a and T1b
            gain *= max(lead, tau_c) / max(lag, tau_c)
        elif lead >= 5 * tau_c:  # T2
            gain *= lead / lag
        else:  # T3
            seen = min(lag, 5 * tau_c)
            gain *= seen / lag
            lags.append(seen - lead)
    count = 2 if second_order else 1
    lags = sorted([*lags, 0.0, 0.0, 0.0], reverse=True)
    kept, half = [*lags[:count], 0.0], lags[count] / 2
    kept[count - 1] += half
    delay = factors.delay + half + sum(lags[count + 1 :])
    return LowOrderModel(float(gain), float(kept[0]), float(kept[1]), float(delay), factors.growth)


def _zeros(process: Process) -> Array:
    """The finite zeros, as generalised eigenvalues of the system matrix."""
    n, dt = len(process.B), process.sample_time
    system = np.zeros((n + 1, n + 1))
    system[:n] = np.column_stack([process.A, process.B]) * dt
    system[n] = np.r_[process.C, process.D]
    system = scipy.linalg.matrix_balance(system, permute=False)[0]
    system[n] /= np.abs(system[n]).max() or 1.0
    system[:, n] /= np.abs(system[:, n]).max() or 1.0
    mass = np.diag(np.arange(n + 1) < n).astype(float)
    alpha, beta = scipy.linalg.eigvals(system, mass, homogeneous_eigvals=True)
    finite = np.abs(alpha) < _AT_INFINITY * np.abs(beta)
    return np.asarray(alpha[finite] / beta[finite] / dt)


def _cancelled(poles: Array, zeros: Array, dt: float) -> tuple[Array, Array]:
    remaining, kept = list(poles[np.abs(poles) * dt < _AT_INFINITY]), []
    for zero in zeros:
        distances = [abs(pole - zero) for pole in remaining]
        if distances and min(distances) <= _CANCELLATION * abs(zero) + _AT_ORIGIN / dt:
            remaining.pop(int(np.argmin(distances)))
        else:
            kept.append(zero)
    return np.array(remaining, dtype=complex), np.array(kept, dtype=complex)
