"""Loops closed on the plant's frequency response, and what one more loop or a new tuning changes.

One more loop changes the closed loop by a matrix of rank one at each frequency. So all pairs of a
reading and an MV are scored at once, each with many tunings, and with no new factorisation.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property

import numpy as np

from plantwide.design.synthesis.criterion import NOISE_SHARE, Criterion
from plantwide.design.synthesis.loops import Limit, Loops, Reading, Region
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.systems import Contour
from plantwide.model.algebra import Array, divisor
from plantwide.model.plant import names
from plantwide.model.point import Optimum
from plantwide.model.signals import APPLIED

FAULT = 100.0
"""What a mode that does not settle adds to a score, as does an active limit that is not held."""

_AIM_PEAK, _FRAGILITY = 1.8, 5.0  # the Ms from which a loop is penalised, and the weight of that
_AT_A_CORNER = 1.3  # times as large an Ms will do, since the margin is there for such changes
_MOST_POINTS, _MOST_POINTS_IF_LARGE = 6, 3


class RegionModel:
    """The linear plant in one region: at `anchor` for the loss, and at its corners for stability.

    `held` are the limits that loops must hold there, and `fixed` says on which side each input
    is that rests on a limit.
    """

    def __init__(
        self,
        window: OperatingWindow,
        limits: Mapping[str, Limit],
        anchor: Optimum,
        region: Region,
        stay: float,
    ) -> None:
        plant, self.window, self.region, self.anchor = window.plant, window, region, anchor
        self.inputs, self.fixed = names(plant.inputs), dict[str, float]()
        for v in plant.inputs:
            for side, sign in (("lower", -1.0), ("upper", 1.0)):
                if f"{v.name}.{side}" in region or v.lower == v.upper:
                    self.fixed[v.name] = sign
        self.held = {name: limits[name] for name in region if name in limits}
        for limit in [k for k in self.held.values() if k.reading.signal.startswith(APPLIED)]:
            self.fixed[self.held.pop(limit.name).reading.signal.removeprefix(APPLIED)] = limit.sign
        self.points = _spread(window, anchor)
        self.allowance = np.r_[1.0, np.full(len(self.points) - 1, _AT_A_CORNER)][:, None]
        self._systems = [window.system(point) for point in self.points]
        self.contour = contour = Contour(stay, window.dt, self._systems[0].poles)
        self.criterion = Criterion(window, anchor, self.held, contour)
        self.unsettled = np.array([np.sum(s.poles.real > -contour.decay) for s in self._systems])
        self.n_slow = int(np.sum(np.abs(self._systems[0].poles) < contour.decay))
        self._responses = np.array([system.sampled_response(contour) for system in self._systems])
        self._moves = np.array([window.expected_move[v.name] for v in plant.disturbances])
        self.moves = np.array([window.expected_move[name] for name in self.inputs])
        self.response = cache(self._response)

        # The upsets are steps in the disturbances, then the sensors' biases, then their noise.
        sensors, self._n_u = plant.sensors, len(self.inputs)
        every = np.array([max(s.period or 0.0, window.dt) for s in sensors])
        held = np.sqrt(every / window.dt) / (1 + np.outer(contour.s, every - window.dt) / math.pi)
        noise = held * [sensor.noise for sensor in sensors]
        biases = np.diag([sensor.bias for sensor in sensors])
        self._errors = biases[:, biases.any(axis=0)], noise
        self.n_steps = len(self._moves) + self._errors[0].shape[1]
        to_outputs = self.criterion.outputs @ self._responses[0]
        steps = (to_outputs[..., self._n_u :] + self.criterion.direct) * self._moves
        others = np.zeros((*steps.shape[:2], self.n_steps - len(self._moves) + len(sensors)))
        self.outputs = to_outputs[..., : self._n_u], np.concatenate([steps, others], axis=-1)
        """The criterion's outputs, from the inputs and from the upsets."""
        self.noise_weights = contour.widths * contour.omega * window.dt / math.pi

    def _response(self, reading: Reading) -> tuple[Array, Array]:
        """From the inputs, shape (points, frequencies, inputs), and from the upsets at `anchor`."""
        pairs = zip(self._systems, self.points, strict=True)
        rows = np.array([system.row(reading.weights(point)) for system, point in pairs])
        response = (rows[:, None, None] @ self._responses)[:, :, 0]
        (biases, noise), weights = self._errors, rows[0, : len(self.window.plant.sensors)]
        steady = np.tile(weights @ biases, (len(noise), 1))
        upsets = np.c_[response[0, :, self._n_u :] * self._moves, steady, noise * weights]
        return response[..., : self._n_u], upsets


class Wiring:
    """Which of the inputs, and of the loops' setpoints, each loop moves and reads."""

    def __init__(self, model: RegionModel, loops: Loops) -> None:
        self.model, self.loops, n, n_u = model, loops, len(loops), len(model.inputs)
        self.mvs = {name: column for column, name in enumerate(model.inputs)}
        self.mvs |= {k.port: n_u + j for j, k in enumerate(loops) if k.feedback}
        self.columns = [self.mvs[loop.mv] for loop in loops]
        self.moved = np.eye(n_u + n)[:, self.columns]
        to_inputs, self.upsets = self.readings([loop.reading for loop in loops])
        self.errors = np.eye(n_u + n)[n_u:] - to_inputs
        """Setpoint less reading, from the MVs; shape (points, frequencies, loops, MVs)."""
        for ratio in (loop for loop in loops if loop.ratio):  # it scales the feedback's gain too
            flows = model.window.values(ratio.reading, [model.window.nominal, *model.points])
            scaled = [loop.feedback and loop.mv == ratio.mv for loop in loops]
            self.errors[:, :, scaled] *= (flows[1:] / flows[0])[:, None, None, None]

    def readings(self, readings: Sequence[Reading]) -> tuple[Array, Array]:
        """Their open-loop responses to the MVs and to the upsets, a row for each."""
        model, n_u = self.model, len(self.model.inputs)
        count, width = len(model.contour.s), model.outputs[1].shape[-1]
        to_mvs = np.zeros((len(model.unsettled), count, len(readings), len(self.moved)), complex)
        upsets = np.zeros((count, len(readings), width), complex)
        for row, reading in enumerate(readings):
            to_mvs[:, :, row, :n_u], upsets[:, row] = model.response(reading)
        return to_mvs, upsets

    def return_difference(self, gains: Array, times: Array) -> tuple[Array, Array]:
        """For rows of tunings: the controllers, and I + L broken at their outputs."""
        k = self.model.contour.controller(gains, times).swapaxes(-1, -2)[..., None, :, :]
        return k, np.eye(len(self.loops)) - k[..., None] * self.errors[..., self.columns]

    def robustness(self, gains: Array, times: Array) -> tuple[Array, Array]:
        """For rows of tunings: each loop's Ms, and each input's noise over what is allowed."""
        model, band = self.model, self.model.contour.band
        k, difference = self.return_difference(gains, times)
        sensitivity = np.linalg.inv(difference[:, :, band])
        moves = self.moved[: len(model.inputs)] @ (sensitivity[:, 0] * k[:, 0, band, None])
        noise = np.abs(moves @ self.upsets[band, :, model.n_steps :]) ** 2
        shaken = np.sqrt(model.noise_weights @ noise.sum(axis=-1)) / divisor(
            NOISE_SHARE * model.moves
        )
        peaks = np.abs(sensitivity.diagonal(0, -2, -1)).max(axis=2)
        return (peaks / model.allowance).max(axis=1), shaken


class ClosedLoops(Wiring):
    """Tuned loops in one region. `faults` counts what `FAULT` is charged for."""

    def __init__(self, model: RegionModel, loops: Loops) -> None:
        super().__init__(model, loops)
        band, n_u = model.contour.band, len(model.inputs)
        tunings = np.array([(k.gain, k.integral_time) for k in loops]).reshape(-1, 2).T
        self._k, difference = self.return_difference(*tunings)
        self._sensitivity = np.linalg.inv(difference)
        integrators = sum(math.isfinite(loop.integral_time) for loop in loops)
        # Many poles at the origin would turn the determinant by more than the frequencies resolve.
        slow, z = integrators + model.n_slow, model.contour.z
        curve = np.linalg.slogdet(difference)[0] * np.exp(1j * slow * np.angle(1 - 1 / z))
        self.unsettled = model.unsettled + integrators - model.contour.half_turns(curve) - slow
        read = {loop.cv for loop in loops if loop.feedback}
        self.unheld = {
            k.reading.signal: k for k in model.held.values() if k.reading.signal not in read
        }
        self.faults = int(np.abs(self.unsettled).max()) + len(self.unheld)
        self._gain = self._sensitivity * self._k[..., None, :]
        self._from_upsets = -self.moved @ self._gain[0] @ self.upsets
        self.outputs = model.outputs[1] + model.outputs[0] @ self._from_upsets[:, :n_u]
        """The criterion's, from the upsets."""
        squares = np.abs(self.outputs[band]) ** 2
        self._sizes = self._weighted(
            squares[..., : model.n_steps].sum(-1), squares[..., model.n_steps :].sum(-1)
        ).sum(axis=0)
        self.peaks = np.abs(self._sensitivity[:, band].diagonal(0, -2, -1)).max(axis=1)
        """Ms of each loop with the others closed, shape (points, loops)."""
        self.loss = float(model.criterion.loss(*np.split(self._sizes, 2)))
        self.score = float(
            self._score(self._sizes, (self.peaks / model.allowance).max(axis=0), self.faults)
        )

    @cached_property
    def from_mvs(self) -> Array:
        """The MVs' response to a signal that is added to each."""
        return np.asarray(np.eye(len(self.moved)) + self.moved @ self._gain @ self.errors)

    def crossovers(self) -> Array:
        """For each loop, the index in the band of the highest frequency at which it acts."""
        acts = np.abs(1 - self._sensitivity[:, self.model.contour.band].diagonal(0, -2, -1)) > 0.7
        return np.asarray((acts.any(axis=0).T * np.arange(acts.shape[1])).max(axis=1, initial=0))

    def sluggish(self) -> int:
        """How many inner loops no longer act where their outer loop crosses over."""
        band, count = self.model.contour.band, 0
        for loop, column, place in zip(self.loops, self.columns, self.crossovers(), strict=True):
            if (inner := column - len(self.model.inputs)) >= 0 and loop.feedback:
                own = self._k[0, band, inner] * self.errors[0, band, inner, self.columns[inner]]
                count += abs(own[place]) < 0.7
        return count

    def responses(self, readings: Sequence[Reading]) -> tuple[Array, Array]:
        """Their closed-loop responses at the anchor, to the MVs and to the upsets."""
        to_mvs, upsets = self.readings(readings)
        return to_mvs[0] @ self.from_mvs[0], upsets + to_mvs[0] @ self._from_upsets

    def with_loops(
        self, responses: tuple[Array, Array], rows: Array, columns: Array, k: Array, pi: bool
    ) -> Array:
        """The scores, at the anchor, if reading `rows[i]` moved MV `columns[i]` through `k[i, j]`.

        They count only the new loop's Ms, and do not tell whether it holds a limit.
        """
        contour = self.model.contour
        difference = 1 + k * responses[0][:, rows, columns].T[:, None]
        unsettled = np.abs(self.unsettled[0] + pi - contour.half_turns(difference))
        inverse = 1 / difference[..., contour.band]
        sizes = self._changed(responses[1], rows, columns, k[..., contour.band] * inverse)
        scores = self._score(sizes, np.abs(inverse).max(axis=-1, keepdims=True), unsettled)
        return np.where(unsettled > abs(self.unsettled[0]), math.inf, scores)

    def with_tunings(self, index: int, gains: Array, times: Array) -> Array:
        """The score for each of some other tunings of one loop."""
        contour, column = self.model.contour, self.columns[index]
        band, reading = contour.band, -self.errors[:, :, index, None]
        change = (contour.controller(gains, times) - self._k[0, :, index])[:, None]
        difference = 1 + change * (reading @ self.from_mvs[..., column, None])[..., 0, 0]
        unsettled = np.abs(self.unsettled - contour.half_turns(difference)).max(axis=-1)
        q = (change / difference)[..., band]
        reached = (self._gain[:, band] @ self.errors[:, band, :, column, None])[..., 0]
        seen = (reading[:, band, :, self.columns] @ self._sensitivity[:, band])[:, :, 0]
        own = self._sensitivity[:, band].diagonal(0, -2, -1)
        others = own - q[..., None] * (reached * seen)
        others[..., index] = own[..., index] / difference[..., band]
        upsets = self.upsets[:, index, None] + reading[0] @ self._from_upsets
        (sizes,) = self._changed(upsets, np.zeros(1, int), np.array([column]), q[None, :, 0])
        return self._score(
            sizes,
            (np.abs(others).max(axis=2) / self.model.allowance).max(axis=1),
            unsettled + len(self.unheld),
        )

    def _changed(self, upsets: Array, rows: Array, columns: Array, q: Array) -> Array:
        """The squared sizes of the outputs z − q z_u y, for pairs of a reading y and an MV u."""
        model, band = self.model, self.model.contour.band
        z_u = model.outputs[0][band] @ self.from_mvs[0, band, : len(model.inputs)]
        z_u, cross, square = z_u.transpose(2, 0, 1)[columns], [], []
        for part in (slice(model.n_steps), slice(model.n_steps, None)):
            y, z = upsets[band, :, part], self.outputs[band, :, part]
            cross.append(z_u * (y @ z.conj().swapaxes(1, 2)).swapaxes(0, 1)[rows])
            square.append(np.abs(z_u) ** 2 * (np.abs(y) ** 2).sum(axis=-1).T[rows, :, None])
        a, b = self._weighted(*cross), self._weighted(*square)
        factors = np.concatenate([-2 * q.real, 2 * q.imag, q.real**2 + q.imag**2], axis=-1)
        return np.asarray(
            np.abs(self._sizes + factors @ np.concatenate([a.real, a.imag, b], axis=1))
        )

    def _weighted(self, steps: Array, noise: Array) -> Array:
        weights = self.model.criterion.weights, self.model.noise_weights[:, None]
        return np.concatenate([steps * weights[0], noise * weights[1]], axis=-1)

    def _score(self, sizes: Array, peaks: Array, faults: Array | int) -> Array:
        fragility = np.log(np.maximum(peaks / _AIM_PEAK, 1.0)).sum(axis=-1)
        score = self.model.criterion.score(*np.split(sizes, 2, axis=-1))
        score = score + _FRAGILITY * fragility + FAULT * faults
        return np.where(np.isnan(score), math.inf, score)


def _spread(window: OperatingWindow, anchor: Optimum) -> list[Optimum]:
    """The anchor, and those corners of its region whose optima lie furthest apart."""
    others = [
        c for c in dict.fromkeys(window.corners) if c.active == anchor.active and c is not anchor
    ]
    points, size = [anchor], np.array([v.size for v in window.plant.states + window.plant.inputs])

    def distance(one: Optimum) -> float:
        steps = (np.r_[one.x - o.x, one.u - o.u] / size for o in points)
        return round(float(min(map(np.linalg.norm, steps))), 6)

    while others and len(points) < (_MOST_POINTS_IF_LARGE if window.large else _MOST_POINTS):
        points.append(furthest := max(others, key=distance))
        others.remove(furthest)
    return points
