"""Linear models with named signals, around which PI loops are closed one at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import scipy.linalg

from plantwide.analysis.linear.model import LinearModel, linear_model
from plantwide.model.algebra import Array
from plantwide.model.block import Process
from plantwide.model.plant import Sensor, names, sizes
from plantwide.model.point import SteadyState
from plantwide.model.signals import APPLIED, TRUE

Weights: TypeAlias = Mapping[str, float]
"""A weighted sum of a system's outputs."""

_MARGINAL = 1e-9  # per sample: a mode that decays more slowly does not settle
_CONSERVED = 1e-11  # a singular value of the scaled balances


@dataclass(frozen=True, eq=False)
class System(LinearModel):
    """x′ = A x + B v and y = C x + D v, where x′ is dx/dt or, if sampled, (next x − x)/dt.

    `inputs` are the plant's inputs and disturbances. Once a loop is closed on an input, its
    column stands for that loop's setpoint. `outputs` gives the row of each sensor, of
    `applied.INPUT`, and of `true.NAME` for states, constraints and the cost.
    """

    inputs: Sequence[str]
    outputs: Mapping[str, int]
    sensors: Sequence[Sensor]
    sizes: Array
    """Of the inputs. States that hold an input are divided by it, so that A is free of units."""

    def row(self, weights: Weights, matrix: Array) -> Array:
        """The weighted sum of the rows of a matrix that has one for each output."""
        rows = matrix[[self.outputs[name] for name in weights]]
        return np.asarray(np.array(list(weights.values())) @ rows)

    def closed(self, column: str, weights: Weights, gain: float, integral_time: float) -> Self:
        """The system with a PI controller that holds the weighted sum with the input `column`."""
        j, n = self.inputs.index(column), len(self.A)
        # Everything is a row over (x, the integral, v), with the setpoint in place of input j.
        plant = np.insert(np.block([[self.A, self.B], [self.C, self.D]]), n, 0.0, axis=1)
        setpoint, integral = np.eye(plant.shape[1])[[n + 1 + j, n]]
        driven = plant[:, n + 1 + j].copy()
        plant[:, n + 1 + j] = 0.0
        error, direct = setpoint - self.row(weights, plant[n:]), self.row(weights, driven[n:])
        move = (self.sizes[j] * integral + gain * error) / (1 + gain * direct)
        rate = gain / integral_time * (error - direct * move) / self.sizes[j]
        whole = np.insert(plant + np.outer(driven, move), n, rate, axis=0)
        (a, b), (c, d) = (np.hsplit(part, [n + 1]) for part in np.vsplit(whole, [n + 1]))
        resized = self.sizes / np.where(np.arange(len(self.sizes)) == j, abs(gain), 1.0)
        return replace(self, A=a, B=b, C=c, D=d, sizes=resized)

    def loop_process(self, mv: str, weights: Weights, dt: float) -> Process:
        """What a loop from the weighted sum to the input `mv` has to control."""
        delay = max(self.sensor_delays(dt).get(name, 0.0) for name in weights)
        direction = np.eye(len(self.inputs))[self.inputs.index(mv)]
        return self.process(direction, self.row(weights, np.eye(len(self.outputs))), delay, dt)

    def sensor_delays(self, dt: float) -> dict[str, float]:
        """The dead time of each sensor, for controllers with the sample time `dt`."""
        return {sensor.name: sensor.dead_time(dt) for sensor in self.sensors}

    def typical_size(self, signal: str) -> float:
        """The magnitude of an output, from the sizes of what it depends on."""
        row = self.outputs[signal]
        return float(np.abs(self.C[row]).sum() + np.abs(self.D[row]) @ self.sizes) or 1.0

    @cached_property
    def gains(self) -> Array:
        """The steady-state gains, shape (outputs, inputs)."""
        return self.response(0.0).real

    def sampled(self, dt: float) -> Self:
        """As controllers meet it: sensors see the last sample's inputs, after their dead time."""
        m = len(self.inputs)
        phi, gamma = replace(self, B=self.B * self.sizes).discretised(dt)
        a = scipy.linalg.block_diag(phi, np.zeros((m, m)))
        b = np.vstack([gamma, np.eye(m)]) / self.sizes
        c = np.c_[self.C, self.D * self.sizes]
        delayed = {name: delay for name, delay in self.sensor_delays(dt).items() if delay}
        for name, delay in delayed.items():
            for _ in range(2):  # two all-pass filters, each for half the dead time
                row, pole = self.outputs[name], (delay / 2 - dt) / (delay / 2 + dt)
                a = np.block([[a, np.zeros((len(a), 1))], [c[row], pole]])
                b, c = np.vstack([b, np.zeros(m)]), np.c_[c, np.zeros(len(c))]
                c[row] = np.r_[-pole * c[row, :-1], 1 - pole**2]
        return replace(
            self, A=(a - np.eye(len(a))) / dt, B=b / dt, C=c, D=0 * self.D, dead_times=()
        )

    def unsettled(self, dt: float) -> int:
        """How many modes of a sampled system do not die out."""
        return int(np.sum(np.abs(1 + dt * self.poles) > 1 - _MARGINAL))

    def settling(self, dt: float) -> float:
        """The time constant of a sampled system's slowest mode; infinite if it does not decay."""
        largest = max(np.abs(1 + dt * self.poles).max(initial=0.0), 1 / math.e)
        return math.inf if self.unsettled(dt) else -dt / math.log(largest)


def linear_system(point: SteadyState) -> System:
    """The plant around a steady state, in states that are divided by their sizes."""
    plant, inputs = point.plant, point.plant.inputs + point.plant.disturbances
    true = [*names(plant.states), *(c.signal for c in plant.constraints), "cost"]
    signals = {name: name for name in names(plant.sensors)}
    signals |= {APPLIED + name: name for name in names(plant.inputs)}
    signals |= {TRUE + name: name for name in true}
    linear = linear_model(point, list(signals.values()), "ud")
    size = sizes(plant.states[: plant.n_differential])
    a, b, c = linear.A * size / size[:, None], linear.B / size[:, None], linear.C * size
    basis = _moving(np.c_[a, b * sizes(inputs)])
    a, b, c = basis.T @ a @ basis, basis.T @ b, c @ basis
    outputs = {name: row for row, name in enumerate(signals)}
    dead_times = linear.dead_times if len(a) == len(size) else ()  # a new basis mixes their states
    labels = names(inputs), outputs, plant.sensors, sizes(inputs)
    return System(a, b, c, linear.D, *labels, dead_times=dead_times)


def _moving(balances: Array) -> Array:
    """A basis of the states without the totals that are conserved, which need no loop."""
    scale = np.abs(balances).max(axis=1, initial=0.0)
    scale[scale == 0] = 1.0
    left, strengths, _ = np.linalg.svd(balances / scale[:, None], full_matrices=False)
    conserved = left[:, strengths < _CONSERVED] / scale[:, None]
    return scipy.linalg.null_space(conserved.T) if conserved.size else np.eye(len(balances))
