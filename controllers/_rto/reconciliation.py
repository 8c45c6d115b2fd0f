"""Steady-state detection, and the fit of a steady-state model to mean readings."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from plantwide.controllers._algebra import Array, column
from plantwide.controllers._linear_model import Lineariser
from plantwide.controllers._nlp import Solution, Solver
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._rto.steady_problem import Modifiers, row_scales
from plantwide.controllers._uncertainty import expected_moves, noise_variances

_DEVIATIONS = 3.5  # of noise, which a steady mean exceeds once in 2000 tests
_INPUT_MOVE = 0.1  # of an input's span: sets the reach of a sensor that no disturbance moves
_LEAST_ERROR = 1e-3  # of a sensor's reach
_LOOP_INPUT_ERROR = 1e-3  # of the input's size


class Reconciliation:
    """Weighted least squares for the entries `estimated` of (d, p), from means of `count` samples.

    Each quantity is drawn toward its design value as weakly as its range allows, so that one
    which the sensors cannot see stays there.
    """

    def __init__(self, layer: RTOModel, estimated: Sequence[int], count: float) -> None:
        self._layer, self._estimated, plant = layer, list(estimated), layer.plant
        self._ranges = expected_moves(plant, estimated)
        x, u, d, p = layer.symbols
        y = plant.equations(x, u, d, p).measurements
        sensors = ca.Function("sensors", [column([x, u]), column([d, p])], [y])
        linear = Lineariser(plant, layer.symbols, y)(layer.optimum)
        gains = np.abs(linear.slow_gains(layer.time_constant))
        n_x, n_u = len(layer.optimum.x), len(layer.optimum.u)
        reach = gains[:, n_u:][:, self._estimated] @ self._ranges
        reach = np.maximum(reach, _INPUT_MOVE * gains[:, :n_u] @ layer.spans[n_x:] / n_u)
        self._reach = np.where(reach > 0, reach, 1.0)
        self._noise = np.sqrt(noise_variances(plant, layer.dt) / count)
        errors = np.hypot(self._noise, [sensor.bias for sensor in plant.sensors])
        errors = np.maximum(errors, _LEAST_ERROR * self._reach)

        w, moves = ca.SX.sym("w", len(layer.z)), ca.SX.sym("moves", len(estimated))
        means, inputs = ca.SX.sym("y", len(errors)), ca.SX.sym("u", n_u)
        given = ca.SX(layer.given)
        given[self._estimated, :] += moves * self._ranges
        z = w * layer.size
        misfits = [
            (sensors(z, given) - means) / errors,
            (z[n_x:, :] - inputs) / (_LOOP_INPUT_ERROR * layer.size[n_x:]),
            (w - layer.z / layer.size) * layer.idle.astype(float),
            moves,
        ]
        cost = ca.sumsqr(column(misfits)) / np.sum((self._reach / errors) ** 2)
        rows = layer.model(z, given)[0] / row_scales(layer)[0]
        unknowns, data = column([w, moves]), column([means, inputs])
        self._solver = Solver({"x": unknowns, "p": data, "f": cost, "g": rows})
        self.start = Solution(np.r_[layer.z / layer.size, np.zeros(len(estimated))])

    def steady(self, before: Array, after: Array, tolerance: float) -> bool:
        """Whether two windows' mean readings differ by no more than noise and a little drift."""
        allowed = _DEVIATIONS * np.sqrt(2) * self._noise + tolerance * self._reach
        return bool(np.all(np.abs(after - before) <= allowed))

    def solve(self, start: Solution, means: Array, inputs: Array) -> Solution | None:
        """The fit. Only the inputs in a loop may differ from their means."""
        layer, free = self._layer, np.full(len(self._estimated), np.inf)
        lower, upper, known = layer.lower.copy(), layer.upper.copy(), layer.own + layer.fixed
        lower[known] = upper[known] = np.r_[layer.optimum.x, inputs][known]
        return self._solver(
            start,
            p=np.r_[means, inputs],
            lbx=np.r_[lower / layer.size, -free],
            ubx=np.r_[upper / layer.size, free],
            lbg=np.zeros(1),
            ubg=np.zeros(1),
        )

    def model(self, fit: Solution, values: Array, readings: Array) -> tuple[Array, Modifiers]:
        """The fitted (d, p), and the offsets that give the measured constraints and readings.

        A constraint that is not measured has NaN in `values`.
        """
        layer, given = self._layer, self._layer.given.copy()
        w, moves = np.split(fit.w, [len(layer.z)])
        given[self._estimated] += moves * self._ranges
        _, own_values, own_readings = (m.full().ravel() for m in layer.model(w * layer.size, given))
        offsets = np.nan_to_num(np.r_[0.0, values - own_values[1:]])
        none = Modifiers.none(layer)
        return given, replace(none, values=offsets, readings=readings - own_readings)
