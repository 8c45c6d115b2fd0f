"""Steady-state detection, and the fit of a steady-state model to mean readings."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._rto.steady_problem import Modifiers
from plantwide.controllers._uncertainty import expected_moves, noise_variances

_DEVIATIONS = 3.5  # of noise, which a steady mean exceeds once in 2000 tests
_INPUT_MOVE = 0.1  # of an input's span: sets the move of a sensor that no disturbance moves
_LEAST_ERROR = 1e-3  # of a sensor's expected move
_WINDOWS = (0.08, 1.0)  # the shortest and the longest by default, in time constants of the plant
_FEW = 10  # samples: against so few, the full pull toward the design value would leave an offset
_PRECISION = 0.05  # of a quantity's expected move
_LOOP_INPUT_ERROR = 1e-3  # of the input's size


def default_window(model: RTOModel, estimated: Sequence[int]) -> float:
    """A short time, but one whose mean readings show each quantity in spite of their noise."""
    if model.integrating.any():  # a level that fills slowly looks like a disturbance to the fit
        return model.samples(model.time_constant, 10)
    gains = _sensor_gains(model)[:, len(model.optimum.u) :][:, list(estimated)]
    moves = gains * expected_moves(model.plant, estimated)
    variances = noise_variances(model.plant, model.dt)[:, None]
    information = np.sum(moves**2 / np.maximum(variances, np.finfo(float).tiny ** 0.5), axis=0)
    time = model.dt / (_PRECISION**2 * information[information > 0].min(initial=np.inf))
    return model.samples(np.clip(time, *np.multiply(_WINDOWS, model.time_constant)))


def _sensor_gains(model: RTOModel) -> tk.Array:
    """The size of each sensor's slow response to (u, d, p)."""
    linear = tk.linear_model(model.optimum, [sensor.name for sensor in model.plant.sensors], "udp")
    return np.asarray(np.abs(linear.slow_gains(model.time_constant)))


class Reconciliation:
    """Weighted least squares for the entries `estimated` of (d, p), from means of `count` samples.

    Each quantity is drawn toward its design value as weakly as its range allows, so that one
    which the sensors cannot see stays there.
    """

    def __init__(self, model: RTOModel, estimated: Sequence[int], count: float) -> None:
        self._model, self._estimated, plant = model, list(estimated), model.plant
        self._ranges = expected_moves(plant, estimated)
        x, u, d, p = plant.symbols()
        y = plant.equations(x, u, d, p).measurements
        sensors = ca.Function("sensors", [tk.column([x, u]), tk.column([d, p])], [y])
        gains = _sensor_gains(model)
        n_x, n_u = len(model.optimum.x), len(model.optimum.u)
        by_quantities = gains[:, n_u:][:, self._estimated] @ self._ranges
        by_inputs = _INPUT_MOVE * gains[:, :n_u] @ model.spans[n_x:] / n_u
        expected_move = np.maximum(by_quantities, by_inputs)
        self._expected_move = np.where(expected_move > 0, expected_move, 1.0)
        self._noise = np.sqrt(noise_variances(plant, model.dt) / count)
        errors = np.hypot(self._noise, [sensor.bias for sensor in plant.sensors])
        errors = np.maximum(errors, _LEAST_ERROR * self._expected_move)

        w, moves = ca.SX.sym("w", len(model.z)), ca.SX.sym("moves", len(estimated))
        means, inputs = ca.SX.sym("y", len(errors)), ca.SX.sym("u", n_u)
        theta = ca.SX(model.theta)
        theta[self._estimated, :] += moves * self._ranges
        z = w * model.size
        misfits = [
            (sensors(z, theta) - means) / errors,
            (z[n_x:, :] - inputs) / (_LOOP_INPUT_ERROR * model.size[n_x:]),
            (w - model.z / model.size) * model.integrating.astype(float),
            moves * min(count / _FEW, 1) ** 0.5,
        ]
        cost = ca.sumsqr(tk.column(misfits)) / np.sum((self._expected_move / errors) ** 2)
        rows = model.equations(z, theta).balances / model.scales.balances
        # Only the inputs in a loop may differ from their means.
        lower, upper, free = ca.SX(model.lower), ca.SX(model.upper), np.full(len(estimated), np.inf)
        for index in model.dof.own + model.dof.fixed:
            lower[index] = upper[index] = inputs[index - n_x]
        readings = sensors(model.z, model.theta).full().ravel()
        self._nlp = tk.NLP(
            x=tk.column([w, moves]),
            p=tk.column([means, inputs]),
            f=cost,
            g=rows,
            lbx=tk.column([lower / model.size, -free]),
            ubx=tk.column([upper / model.size, free]),
            guess=np.r_[model.z / model.size, np.zeros(len(estimated))],
            decisions=tk.column([w[n_x:, :], moves]),
            typical=np.r_[readings, model.optimum.u],
        )

    def steady(self, before: pw.Expr, after: pw.Expr, tolerance: pw.Expr) -> pw.Expr:
        """Whether two windows' mean readings differ by no more than noise and a little drift."""
        allowed = tolerance * ca.SX(self._expected_move) + _DEVIATIONS * np.sqrt(2) * self._noise
        return ca.logic_all(ca.fabs(after - before) <= allowed)

    def solve(self, solve: tk.Solve, when: pw.Expr, means: pw.Expr) -> tk.NLPResult:
        """The fit to the means of the sensors and then of the inputs."""
        return solve(self._nlp, means, when)

    def updated(
        self, fit: tk.NLPResult, g: Sequence[pw.Expr | None], readings: pw.Expr
    ) -> tuple[pw.Expr, Modifiers]:
        """The fitted (d, p), and the offsets that give the measured constraints and readings.

        A constraint that is not measured has None in `g`.
        """
        model, theta, n_z = self._model, ca.SX(self._model.theta), len(self._model.z)
        theta[self._estimated, :] += fit.x[n_z:, :] * self._ranges
        at, none = model.equations(fit.x[:n_z] * model.size, theta), Modifiers.none(model)
        pairs = zip(g, tk.entries(at.constraints), strict=True)
        missed = (0.0 if measured is None else measured - fitted for measured, fitted in pairs)
        offsets = none.offsets._replace(
            constraints=tk.column(
                ca.if_else(tk.finite(value), value, 0) for value in map(ca.SX, missed)
            ),
            sensors=readings - at.sensors,
        )
        return theta, none._replace(offsets=offsets)
