"""A Kalman filter at the design point: what it can see, its default noises and its steady gain."""

from collections.abc import Sequence

import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array, column
from plantwide.controllers._linear_model import Lineariser
from plantwide.controllers._uncertainty import expected_moves, slowness

_LEAST_REACH = 0.01  # of a state's size
_MODEL_ERROR = 0.1  # of a state's reach
_LEAST_NOISE = 1e-3  # of a sensor's reach
_UNSEEN = 1e-9  # a singular value of the scaled equations
_DOUBLINGS = 50


class FilterDesign:
    """The linear model of w, the differential states and then the entries `estimated` of (d, p).

    It is taken at `point`, and `read` are the positions of its `sensors` among the plant's.
    `reach` is how far each entry of w can be expected to move. It scales all that is computed
    here, so that no result depends on the plant's units.
    """

    def __init__(
        self, point: pw.Optimum, estimated: Sequence[int], sensors: Sequence[int], dt: float
    ) -> None:
        self.point, self.estimated, self.read, self.dt = point, list(estimated), sensors, dt
        plant, symbols = point.plant, point.plant.symbols()
        n, n_u, m = plant.n_differential, len(plant.inputs), len(sensors)
        readings = plant.equations(*symbols).measurements[list(sensors), :]
        self.linear = linear = Lineariser(plant, symbols, column([readings, symbols[0]]))(point)
        self.sensors = [plant.sensors[i] for i in sensors]
        self.slowness = slowness(plant, dt)[list(sensors)]
        quantities = [(plant.disturbances + plant.parameters)[i] for i in estimated]
        self.names = [variable.name for variable in (*plant.states[:n], *quantities)]
        self.time_constant = max(linear.time_constant, dt)

        theta, inputs = [n_u + i for i in estimated], list(range(n_u))
        still = np.zeros((len(theta), len(self.names)))
        phi, gamma = linear.sampled(dt, [*theta, *inputs])
        self._a = np.vstack([np.c_[linear.A, linear.B[:, theta]], still])
        self._phi = np.vstack([np.c_[phi, gamma[:, : len(theta)]], np.eye(len(self.names))[n:]])
        self._gamma = np.vstack([gamma[:, len(theta) :], np.zeros((len(theta), n_u))])
        slopes = np.c_[linear.C, linear.D[:, theta]]
        self.c, self._d = slopes[:m], linear.D[:m, :n_u]
        self.tangent = np.vstack([slopes[m:], np.eye(len(self.names))[n:]])
        self._direct = np.vstack([linear.D[m:, :n_u], np.zeros((len(theta), n_u))])

        ranges = expected_moves(plant, estimated)
        moved = np.abs(linear.slow_gains(self.time_constant)[m : m + n][:, theta]) @ ranges
        sizes = np.array([state.size for state in plant.states[:n]])
        self.reach = np.r_[np.maximum(moved, _LEAST_REACH * sizes), ranges]
        self.wander = self.reach * np.r_[np.full(n, _MODEL_ERROR), np.ones(len(theta))]

    def sensor_variances(self) -> Array:
        """The declared errors, but never zero: the model is not exact either."""
        least = _LEAST_NOISE * (np.abs(self.c) @ self.reach)
        declared = np.array([sensor.noise**2 + sensor.bias**2 for sensor in self.sensors])
        return np.asarray(np.maximum(declared, np.where(least > 0, least, 1.0) ** 2))

    def check_detectable(self) -> None:
        """Hautus's test: every mode that does not die out must show in some sensor."""
        a = self._a * self.reach / self.reach[:, None] * self.time_constant
        modes = np.linalg.eigvals(a)
        for mode in np.unique(np.round(modes[modes.real > -_UNSEEN], 12)):
            rows = np.vstack([a - mode * np.eye(len(a)), self.c * self.reach])
            rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
            _, strengths, directions = np.linalg.svd(rows)
            if (hidden := directions[strengths < _UNSEEN]).size:
                raise pw.InputError(self._unseen(np.linalg.norm(hidden, axis=0), len(hidden)))

    def covariance(self, q: Array, r: Array) -> Array:
        """The steady covariance before a measurement, by the doubling algorithm.

        A slow sensor counts as one that reads at every sample, with a variance as much larger.
        """
        scale, identity = np.outer(self.reach, self.reach), np.eye(len(q))
        c = self.c * self.reach / np.sqrt(r * self.slowness)[:, None]
        a, g, p = (self._phi * self.reach / self.reach[:, None]).T, c.T @ c, np.diag(q) / scale
        for _ in range(_DOUBLINGS):
            wa, wg = np.split(np.linalg.solve(identity + g @ p, np.c_[a, g]), 2, axis=1)
            a, g, p = a @ wa, g + a @ wg @ a.T, p + a.T @ p @ wa
            if np.abs(a).max(initial=0.0) < 1e-8:
                break
        return np.asarray((p + p.T) / 2 * scale)

    def gain(self, p: Array, r: Array, sensors: Array) -> tuple[Array, Array]:
        """The Kalman gain of the sensors in a mask, and the covariance after their update."""
        c = self.c[sensors]
        gain = np.linalg.solve(c @ p @ c.T + np.diag(r[sensors]), c @ p).T
        return gain, p - gain @ c @ p

    def resting(self, p: Array, r: Array) -> Array:
        """How the estimate of (x, θ) at rest moves with the inputs and the readings."""
        gain, _ = self.gain(p, r * self.slowness, np.ones(len(r), bool))
        kept = np.eye(len(p)) - gain @ self.c
        loop = (np.eye(len(p)) - kept @ self._phi) * self.reach / self.reach[:, None]
        pushes = np.c_[kept @ self._gamma - gain @ self._d, gain] / self.reach[:, None]
        moves = self.reach[:, None] * np.linalg.lstsq(loop, pushes)[0]
        return np.asarray(self.tangent @ moves + np.pad(self._direct, ((0, 0), (0, len(r)))))

    def _unseen(self, weights: Array, count: int) -> str:
        involved, n = np.flatnonzero(weights > 1e-4 * weights.max()), len(self.linear.A)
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
