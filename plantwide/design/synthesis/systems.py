"""The plant's linear model with named signals, and its frequency response as loops sample it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from plantwide.analysis.linear.model import LinearModel, linear_model
from plantwide.design.synthesis.loops import Weights
from plantwide.model.algebra import Array
from plantwide.model.plant import TRIP, Sensor, names, sizes
from plantwide.model.point import SteadyState
from plantwide.model.signals import APPLIED, TRUE

_CONSERVED = 1e-11  # a singular value of the scaled balances
_PER_DECADE = 14
_LIGHT_DAMPING = 0.2


class Contour:
    """The complex frequencies `s` at which loops with the sample time `dt` are judged.

    The first stands for steady state. The others run from the real axis to the Nyquist frequency,
    `decay` to the left of the imaginary axis, so that the Nyquist criterion counts integrators
    with the unstable modes. Those in `band` carry the spectrum of steps that last for `stay`.
    """

    def __init__(self, stay: float, dt: float, poles: Array) -> None:
        self.stay, self.dt = stay, dt
        lowest, highest = 1 / (math.pi * stay), math.pi / dt
        self.decay = lowest / 3
        count = round(_PER_DECADE * math.log10(highest / lowest))
        peaks = poles[(poles.imag > 0) & (np.abs(poles.real) < _LIGHT_DAMPING * poles.imag)]
        around = peaks.imag + np.outer([-2, -0.7, 0, 0.7, 2], peaks.real + self.decay)
        below = lowest * np.array([0.0, 0.1, 0.2, 0.35, 0.6])
        grid = np.r_[below, np.geomspace(lowest, highest, count), around.clip(0, highest).ravel()]
        omega = np.r_[0.0, np.unique(grid)]
        self.s = 1j * omega + np.r_[1e-3 * self.decay, np.full(len(omega) - 1, -self.decay)]
        self.z = np.exp(self.s * dt)
        self.band = slice(int(np.searchsorted(omega, lowest)), None)
        self.omega = omega[self.band]
        self.widths = np.gradient(np.log(self.omega))
        """The share of ln ω that each frequency of the band stands for."""

    def controller(self, gain: Array, integral_time: Array) -> Array:
        """The response of PI blocks, with the frequencies on a new last axis."""
        return np.asarray(gain[..., None] * (1 + self.dt / (self.z - 1) / integral_time[..., None]))

    @staticmethod
    def half_turns(curve: Array) -> Array:
        """How often a return difference turns by π about the origin, along the last axis.

        By the Nyquist criterion, so many modes fewer lie to the right of the contour.
        """
        x, y = curve.real[..., 1:], curve.imag[..., 1:].copy()
        y[..., 0] = 0.0
        upper = y >= 0
        anticlockwise = x[..., :-1] * y[..., 1:] > x[..., 1:] * y[..., :-1]
        crossings = (upper[..., :-1] != upper[..., 1:]) & (anticlockwise == upper[..., :-1])
        turns = (crossings * np.where(anticlockwise, 2, -2)).sum(axis=-1)
        end = np.where(x[..., -1] < 0, np.where(upper[..., -1], 1, -1), 0)
        return np.asarray(turns + end - (x[..., 0] < 0))


@dataclass(frozen=True, eq=False)
class System(LinearModel):
    """dx/dt = A x + B v and y = C x + D v, where v is the plant's inputs and disturbances.

    `outputs` gives the row of each sensor, of `applied.INPUT`, and of `true.NAME` for states,
    constraints and trips.
    """

    n_inputs: int
    outputs: Mapping[str, int]
    sensors: Sequence[Sensor]
    sizes: Array
    """Of v."""

    def row(self, weights: Weights) -> Array:
        """A weighted sum, with a weight for each output."""
        row = np.zeros(len(self.outputs))
        row[[self.outputs[name] for name in weights]] = list(weights.values())
        return row

    def rows(self, signals: Iterable[str]) -> Array:
        """A row that picks each of some outputs."""
        return np.eye(len(self.outputs))[[self.outputs[name] for name in signals]]

    def sampled_response(self, contour: Contour) -> Array:
        """From v to the outputs as blocks read them; shape (frequencies, outputs, v)."""
        scaled = LinearModel(self.A, self.B * self.sizes, self.C, 0 * self.D)
        sampled = LinearModel(*scaled.discretised(contour.dt), self.C, 0 * self.D)
        response = np.array([sampled.response(z) for z in contour.z]) / self.sizes
        late = np.arange(len(self.sizes)) < self.n_inputs  # an input shows a sample later
        response += self.D * np.where(late, 1 / contour.z[:, None, None], 1.0)
        delays = np.array([sensor.dead_time(contour.dt) for sensor in self.sensors])
        response[:, : len(delays)] *= np.exp(-np.outer(contour.s, delays))[..., None]
        return np.asarray(response)


def linear_system(point: SteadyState) -> System:
    """The plant around a steady state, in states that are divided by their sizes."""
    plant, inputs = point.plant, point.plant.inputs + point.plant.disturbances
    true = [*names(plant.states), *(c.signal for c in plant.constraints)]
    signals = {name: name for name in names(plant.sensors)}
    signals |= {APPLIED + name: name for name in names(plant.inputs)}
    signals |= {TRUE + name: name for name in (*true, *(TRIP + name for name in plant.trips))}
    linear = linear_model(point, list(signals.values()), "ud")
    size = sizes(plant.states[: plant.n_differential])
    a, b, c = linear.A * size / size[:, None], linear.B / size[:, None], linear.C * size
    basis = _moving(np.c_[a, b * sizes(inputs)])
    a, b, c = basis.T @ a @ basis, basis.T @ b, c @ basis
    outputs = {name: row for row, name in enumerate(signals)}
    dead_times = linear.dead_times if len(a) == len(size) else ()  # a new basis mixes their states
    labels = len(plant.inputs), outputs, plant.sensors, sizes(inputs)
    return System(a, b, c, linear.D, *labels, dead_times=dead_times)


def _moving(balances: Array) -> Array:
    """A basis of the states without the totals that are conserved, which need no loop."""
    scale = np.abs(balances).max(axis=1, initial=0.0)
    scale[scale == 0] = 1.0
    left, strengths, _ = np.linalg.svd(balances / scale[:, None], full_matrices=False)
    conserved = left[:, strengths < _CONSERVED] / scale[:, None]
    return scipy.linalg.null_space(conserved.T) if conserved.size else np.eye(len(balances))
