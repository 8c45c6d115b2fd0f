"""A Kalman filter at the design point: what it can see, its default noises and its steady gain."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._uncertainty import expected_moves, periods

_LEAST_MOVE = 0.01  # of a state's size
_MODEL_ERROR = 0.1  # of a state's expected move
_LEAST_NOISE = 1e-3  # of a sensor's expected move
_UNSEEN = 1e-9  # a singular value of the scaled equations
_LEAST_SHARE = 1e-4  # of a hidden direction: a quantity with less has no part in it
_DOUBLINGS = 50
_INEXACT = (6.0, 8.0, 11.0)  # frequency × dead time, where an approximant's phase goes wrong
_MARGIN = 7.0  # with 4, MPC cycled on a dead time of 20 lags


class FilterDesign:
    """The linear model of w, the differential states and then the entries `estimated` of (d, p).

    It is taken at `point`, and `read` are the positions of its `sensors` among the plant's.
    `scale` is how far each entry of w can be expected to move. All is computed in such units, so
    that no result depends on the plant's own. `random_walk` is how far w drifts in `drift_time`.
    """

    def __init__(
        self,
        point: pw.Optimum,
        estimated: Sequence[int],
        sensors: Sequence[int],
        dt: float,
        *,
        large: bool,
    ) -> None:
        self.point, self.estimated, self.read, self.dt = point, list(estimated), sensors, dt
        plant, symbols = point.plant, point.plant.symbols()
        n, n_u, m = plant.n_differential, len(plant.inputs), len(sensors)
        readings = plant.equations(*symbols).measurements[list(sensors), :]
        outputs = ca.Function("outputs", symbols, [tk.column([readings, symbols[0]])])
        self.linear = linear = tk.linear_model(point, outputs, "udp")
        self.sensors = [plant.sensors[i] for i in sensors]
        self.periods = periods(plant, dt)[list(sensors)]
        quantities = [(plant.disturbances + plant.parameters)[i] for i in estimated]
        self.names = [variable.name for variable in (*plant.states[:n], *quantities)]
        self.time_constant = max(linear.time_constant, dt)

        theta = [n_u + i for i in estimated]
        still = np.zeros((len(theta), len(self.names)))
        phi, gamma = replace(linear, B=linear.B[:, [*theta, *range(n_u)]]).discretised(dt)
        self._a = np.vstack([np.c_[linear.A, linear.B[:, theta]], still])
        self._phi = np.vstack([np.c_[phi, gamma[:, : len(theta)]], np.eye(len(self.names))[n:]])
        self._gamma = np.vstack([gamma[:, len(theta) :], np.zeros((len(theta), n_u))])
        observed = np.c_[linear.C, linear.D[:, theta]]
        self.c, self._d = observed[:m], linear.D[:m, :n_u]
        self.tangent = np.vstack([observed[m:], np.eye(len(self.names))[n:]])
        self._direct = np.vstack([linear.D[m:, :n_u], np.zeros((len(theta), n_u))])

        ranges = expected_moves(plant, estimated)
        moved = np.abs(linear.slow_gains(self.time_constant)[m : m + n][:, theta]) @ ranges
        sizes = np.array([state.size for state in plant.states[:n]])
        self.scale = np.r_[np.maximum(moved, _LEAST_MOVE * sizes), ranges]
        # Among many modes the slowest says little of how soon the sensors show a disturbance.
        self.typical_time = self.time_constant
        if large and linear.time_constants.size:
            times = [linear.time_constants.mean(), dt, *(each.time for each in linear.dead_times)]
            self.typical_time = float(max(times))
        error = _MODEL_ERROR * self.typical_time / self.time_constant
        self.random_walk = self.scale * np.r_[np.full(n, error), np.ones(len(theta))]

    def sensor_variances(self) -> tk.Array:
        """The declared errors, but never zero: the model is not exact either."""
        least = _LEAST_NOISE * (np.abs(self.c) @ self.scale)
        declared = np.array([sensor.noise**2 + sensor.bias**2 for sensor in self.sensors])
        return np.asarray(np.maximum(declared, np.where(least > 0, least, 1.0) ** 2))

    def approximation_variances(self, drift_time: float) -> tk.Array:
        """White noise on each sensor that covers the error of the dead times' approximants.

        Without it, a quick filter takes that error for a disturbance, and a controller that
        answers can go unstable. The inputs are taken to wander as far as the disturbances do.
        """
        true, m = self.linear, len(self.sensors)
        if not true.dead_times:
            return np.zeros(m)
        pade, n_u = replace(true, dead_times=()), len(self.point.u)
        expected = np.maximum(np.abs(self.c) @ self.scale, np.sqrt(self.sensor_variances()))
        gains = np.abs(true.slow_gains(self.time_constant)[:m, :n_u]) / expected[:, None]
        moves = np.r_[
            1 / tk.row_sizes(gains.T).ravel() * gains.any(axis=0), self.scale[len(true.A) :]
        ]
        columns = [*range(n_u), *(n_u + i for i in self.estimated)]
        frequencies = np.outer([1 / each.time for each in true.dead_times], _INEXACT).ravel()
        errors = [
            np.abs(true.response(1j * w) - pade.response(1j * w))[:m, columns] @ moves / w
            for w in np.unique(np.minimum(frequencies, np.pi / self.dt))
        ]
        return np.asarray((_MARGIN * np.max(errors, axis=0)) ** 2 / (drift_time * self.dt))

    def check_detectable(self) -> None:
        """Hautus's test: every mode that does not die out must show in some sensor."""
        modes = np.r_[self.linear.poles * self.time_constant, 0.0]
        for mode in np.unique(np.round(modes[modes.real > -_UNSEEN], 12)):
            if (hidden := self._hidden(mode)).size:
                raise pw.InputError(self._unseen(np.linalg.norm(hidden, axis=0), len(hidden)))

    def indistinct(self) -> list[str]:
        """Quantities to leave out, so that the sensors can tell the others apart at steady state.

        Of those that look alike, the one with the least effect over its range goes.
        """
        from scipy.linalg import qr

        hidden = self._hidden(0.0)[:, len(self.linear.A) :]
        count = np.linalg.matrix_rank(hidden, tol=_LEAST_SHARE) if hidden.size else 0
        order = qr(hidden, pivoting=True)[2][:count] if count else []
        return [self.names[len(self.linear.A) + i] for i in order]

    def _hidden(self, mode: complex) -> tk.Array:
        """As rows, the scaled directions of w that have this mode, and that no sensor sees."""
        a = self._a * self.scale / self.scale[:, None] * self.time_constant
        rows = np.vstack(
            [a - (mode if mode.imag else mode.real) * np.eye(len(a)), self.c * self.scale]
        )
        _, strengths, directions = np.linalg.svd(rows / tk.row_sizes(rows), full_matrices=False)
        return np.asarray(directions[strengths < _UNSEEN])

    def covariance(self, q: tk.Array, r: tk.Array) -> tk.Array:
        """The steady covariance before a measurement, by the doubling algorithm.

        A slow sensor counts as one that reads at every sample, with a variance as much larger.
        """
        squared, identity = np.outer(self.scale, self.scale), np.eye(len(q))
        c = self.c * self.scale / np.sqrt(r * self.periods)[:, None]
        a, g, p = (self._phi * self.scale / self.scale[:, None]).T, c.T @ c, np.diag(q) / squared
        for _ in range(_DOUBLINGS):
            wa, wg = np.split(np.linalg.solve(identity + g @ p, np.c_[a, g]), 2, axis=1)
            a, g, p = a @ wa, g + a @ wg @ a.T, p + a.T @ p @ wa
            if np.abs(a).max(initial=0.0) < 1e-8:
                break
        return np.asarray((p + p.T) / 2 * squared)

    def gain(self, p: tk.Array, r: tk.Array, sensors: tk.Array) -> tuple[tk.Array, tk.Array]:
        """The Kalman gain of the sensors in a mask, and the covariance after their update."""
        c = self.c[sensors]
        gain = np.linalg.solve(c @ p @ c.T + np.diag(r[sensors]), c @ p).T
        return gain, p - gain @ c @ p

    def steady_response(self, p: tk.Array, r: tk.Array) -> tk.Array:
        """How the steady-state estimate of (x, θ) moves with the inputs and the readings."""
        gain, _ = self.gain(p, r * self.periods, np.ones(len(r), bool))
        kept = np.eye(len(p)) - gain @ self.c
        loop = (np.eye(len(p)) - kept @ self._phi) * self.scale / self.scale[:, None]
        forcing = np.c_[kept @ self._gamma - gain @ self._d, gain] / self.scale[:, None]
        moves = self.scale[:, None] * np.linalg.lstsq(loop, forcing)[0]
        return np.asarray(self.tangent @ moves + np.pad(self._direct, ((0, 0), (0, len(r)))))

    def _unseen(self, weights: tk.Array, count: int) -> str:
        involved, n = np.flatnonzero(weights > _LEAST_SHARE * weights.max()), len(self.linear.A)
        sensors = ", ".join(sensor.name for sensor in self.sensors)
        quantities = [self.names[i] for i in involved if i >= n]
        if not quantities:
            states = ", ".join(self.names[i] for i in involved)
            return f"sensors: {sensors} cannot see {states}, which does not settle; add a sensor"
        what = "tell apart" if len(quantities) > count else "see"
        return (
            f"estimate: the sensors ({sensors}) cannot {what} {', '.join(quantities)}; "
            f"leave {count} of these out of estimate, or add a sensor"
        )
