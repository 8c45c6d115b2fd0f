"""The least-squares fit of one cycle of extremum seeking's dither, and how far to trust it."""

from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._rto.dynamics import Dynamics
from plantwide.controllers._rto.excitation import gradient_loss
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._vectors import ldl_factors

SETTLING_TIMES = 2.0  # in a period of the fastest sinusoid, by default
LEAST_SAMPLES = 8  # in a period of the fastest sinusoid
_SHORTER = (0.25, 0.35, 0.5, 0.7)  # shares of the default period
_MOST_BIAS = 0.1  # of the loss that is at stake
_LAGS = 4.0  # time constants in a settling time
_STEP = 0.25  # of a step: what the fit takes for a sinusoid
_CORRELATED = 3.0  # batches that a misfit beyond the noise is taken to span


class Fit(NamedTuple):
    """`swings` are the steady effects of each sinusoid, with a row for each signal.

    The covariance of row i is `variances[i]` times `pattern`. `ends` are the signals at the end of
    the cycle, without the dither.
    """

    swings: pw.Expr
    variances: pw.Expr
    pattern: pw.Expr
    ends: pw.Expr


class SineFit:
    """For the cost and the constraints, with k periods of a sinusoid in the k-th variable.

    It fits the means of batches of samples. Their residuals show coloured noise, and a disturbance
    that is small beside the noise of one sample. The closed loop's `dynamics` give the phase
    compensation, and the `shortest_period` of a cycle for which that is good enough.
    """

    def __init__(self, model: RTOModel, dynamics: Dynamics) -> None:
        self._rows, self._n = model.gains.shape
        self._dt, self._terms = model.dt, 2 * self._n + 3
        full = SETTLING_TIMES * dynamics.settling_time
        self._lags = _phase_lags(model, dynamics, self._n * full)

        def will_do(period: float) -> bool:
            transients = _transients(dynamics, period)
            bias = transients.real - self._lags * _frequencies(self._n, period) * transients.imag
            return gradient_loss(model, bias) < _MOST_BIAS

        *shorter, longest = (
            self._n * model.samples(s * full, LEAST_SAMPLES) for s in (*_SHORTER, 1)
        )
        self.shortest_period = next(filter(will_do, shorter), longest)
        self.shortest_share = self.shortest_period / longest

    def initial(self) -> dict[str, pw.Expr]:
        """The sums, as a part of a block's state."""
        terms = self._terms
        return {
            "batch": ca.SX.zeros(terms + self._rows),
            "batches": ca.SX(0),
            "moments": ca.SX.zeros(terms, terms + self._rows),
            "squares": ca.SX.zeros(self._rows),
        }

    def angles(self, phase: pw.Expr) -> pw.Expr:
        """Those of the sinusoids, at a `phase` from 0 to 1."""
        return 2 * np.pi * phase * ca.DM(np.arange(1, self._n + 1))

    def added(
        self, state: pw.State, period: pw.Expr, phase: pw.Expr, values: pw.Expr
    ) -> dict[str, pw.Expr]:
        """The sums with one more sample, in a cycle of this `period`."""
        angles, terms, step = self.angles(phase), self._terms, self._dt / period
        # Cosines take up the plant's lag, a tail what is left of the last step, and a line a drift.
        tail = ca.exp(-ca.fmax(phase, 0) / ca.fmin(self._lags.max() / period, 1 / 8))
        sample = tk.column([ca.sin(angles), ca.cos(angles), tail, phase - 1, 1.0, values])
        batch, count = state["batch"] + sample, LEAST_SAMPLES * max(self._n, 2)
        full = ca.floor((phase + step / 2) * count) > ca.floor(ca.fmax(phase - step / 2, 0) * count)
        mean = full * batch / batch[terms - 1]
        return {
            "batch": (1 - full) * batch,
            "batches": state["batches"] + full,
            "moments": state["moments"] + ca.mtimes(batch[:terms], mean.T),
            "squares": state["squares"] + batch[terms:] * mean[terms:],
        }

    def result(self, state: pw.State, period: pw.Expr, noise: pw.Expr) -> Fit:
        """`noise` has the variance of each signal's white noise."""
        n, terms = self._n, self._terms
        gram, products = ca.horzsplit(state["moments"], [0, terms, terms + self._rows])
        factors = ldl_factors(gram)
        fit = ca.ldl_solve(products, *factors)
        misfit = (state["squares"] - ca.sum1(fit * products).T) / ca.fmax(
            state["batches"] - terms, 1
        )
        variances = ca.fmax(noise, misfit) + _CORRELATED * ca.fmax(misfit - 2 * noise, 0)
        # Behind a first-order lag, the part out of phase tells what the part in phase has lost.
        steady = ca.horzcat(
            ca.SX.eye(n), -ca.diag(self.angles(1 / period) * self._lags), ca.SX(n, 3)
        )
        pattern = ca.mtimes(steady, ca.ldl_solve(ca.densify(steady.T), *factors))
        # Sinusoids and a line can pass for a step, which the line then gives away.
        line = ca.ldl_solve(ca.densify(ca.SX.eye(terms)[:, -2]), *factors)[-2]
        drifts = ca.fmax(fit[-2, :].T ** 2 - 4 * line * variances, 0)
        variances += _STEP**2 * drifts / ca.mmin(ca.diag(pattern))
        return Fit(ca.mtimes(steady, fit).T, variances, pattern, fit[-1, :].T)


def _phase_lags(model: RTOModel, dynamics: Dynamics, period: float) -> tk.Array:
    """For each variable, the first-order lag that gives the Lagrangian's response in this cycle."""
    usual = dynamics.settling_time / _LAGS
    transient = np.r_[1.0, model.optimum.prices] @ _transients(dynamics, period)
    shown = _frequencies(len(model.dof), period) * transient.imag
    # Where there is next to no response, the plant's own time constant is as good as any.
    doubt = 1e-3 * np.diag(model.curvature) * model.input_range / usual
    lags = (shown * transient.real + doubt**2 * usual) / (shown**2 + doubt**2)
    return np.asarray(np.clip(lags, usual / 10, 2 * usual))


def _frequencies(n: int, period: float) -> tk.Array:
    return 2 * np.pi * np.arange(1, n + 1) / period


def _transients(dynamics: Dynamics, period: float) -> tk.Array:
    """The frequency responses to the sinusoids, less the steady gains."""
    frequencies = _frequencies(dynamics.shape[1], period)
    return np.asarray(dynamics.responses(frequencies) - dynamics.responses(1e-3 * frequencies).real)
