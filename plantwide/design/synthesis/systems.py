"""Linear models with named signals, around which PI loops are closed one at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import scipy.linalg

from plantwide.analysis.linear.model import held_over, state_space
from plantwide.model.algebra import Array
from plantwide.model.block import Process
from plantwide.model.plant import names, sizes
from plantwide.model.point import SteadyState
from plantwide.model.signals import APPLIED, TRUE

Weights: TypeAlias = Mapping[str, float]
"""A weighted sum of a system's outputs."""

_MARGINAL = 1e-9  # per sample: a mode that decays more slowly does not settle
_CONSERVED = 1e-11  # a singular value of the scaled balances


@dataclass(frozen=True, eq=False)
class System:
    """x′ = A x + B v and y = C x + D v, where x′ is dx/dt or, if sampled, (next x − x)/dt.

    `inputs` are the plant's inputs and disturbances. Once a loop is closed on an input, its
    column stands for that loop's setpoint. `outputs` gives the row of each sensor, of
    `applied.INPUT`, and of `true.NAME` for states, constraints and the cost.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    inputs: Sequence[str]
    outputs: Mapping[str, int]
    delays: Mapping[str, float]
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

    def process(self, column: str, weights: Weights, dt: float) -> Process:
        """What a loop from the weighted sum to the input `column` has to control."""
        j, delay = self.inputs.index(column), max(self.delays.get(name, 0.0) for name in weights)
        c, d = self.row(weights, self.C), self.row(weights, self.D)
        return Process(self.A, self.B[:, j], c, float(d[j]), delay, dt)

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.A)

    @cached_property
    def gains(self) -> Array:
        """The steady-state gains, shape (outputs, inputs)."""
        return self.response(0.0).real

    def response(self, s: complex) -> Array:
        """The transfer matrix."""
        return np.asarray(
            self.D + self.C @ np.linalg.solve(s * np.eye(len(self.A)) - self.A, self.B)
        )

    def sampled(self, dt: float) -> Self:
        """As controllers meet it: sensors see the last sample's inputs, after their dead time."""
        n, m = self.B.shape
        step = held_over(self.A, self.B * self.sizes, dt)
        a, b = step.copy(), step[:, n:] / self.sizes
        a[:, n:] = 0.0
        c = np.c_[self.C, self.D * self.sizes]
        for name, delay in ((name, delay) for name, delay in self.delays.items() if delay):
            for _ in range(2):  # two all-pass filters, each for half the dead time
                row, pole = self.outputs[name], (delay / 2 - dt) / (delay / 2 + dt)
                a = np.block([[a, np.zeros((len(a), 1))], [c[row], pole]])
                b, c = np.vstack([b, np.zeros(m)]), np.c_[c, np.zeros(len(c))]
                c[row] = np.r_[-pole * c[row, :-1], 1 - pole**2]
        return replace(self, A=(a - np.eye(len(a))) / dt, B=b / dt, C=c, D=0 * self.D)

    def unsettled(self, dt: float) -> int:
        """How many modes of a sampled system do not die out."""
        return int(np.sum(np.abs(1 + dt * self.poles) > 1 - _MARGINAL))

    def time_constant(self, dt: float) -> float:
        """That of a sampled system's slowest mode; infinite if it does not die out."""
        largest = max(np.abs(1 + dt * self.poles).max(initial=0.0), 1 / math.e)
        return math.inf if self.unsettled(dt) else -dt / math.log(largest)


def linear_system(point: SteadyState) -> System:
    """The plant around a steady state, in states that are divided by their sizes."""
    plant = point.plant
    true = [*names(plant.states), *(c.signal for c in plant.constraints), "cost"]
    signals = {name: name for name in names(plant.sensors)}
    signals |= {APPLIED + name: name for name in names(plant.inputs)}
    signals |= {TRUE + name: name for name in true}
    a, b, c, d = state_space(point, list(signals.values()))
    size = sizes(plant.states[: plant.n_differential])
    a, b, c = a * size / size[:, None], b / size[:, None], c * size
    basis = _moving(np.c_[a, b * sizes(plant.inputs + plant.disturbances)])
    return System(
        basis.T @ a @ basis,
        basis.T @ b,
        c @ basis,
        d,
        names(plant.inputs + plant.disturbances),
        {name: row for row, name in enumerate(signals)},
        {sensor.name: sensor.delay + (sensor.period or 0.0) / 2 for sensor in plant.sensors},
        sizes(plant.inputs + plant.disturbances),
    )


def _moving(balances: Array) -> Array:
    """A basis of the states without the totals that are conserved, which need no loop."""
    scale = np.abs(balances).max(axis=1, initial=0.0)
    scale[scale == 0] = 1.0
    left, strengths, _ = np.linalg.svd(balances / scale[:, None], full_matrices=False)
    conserved = left[:, strengths < _CONSERVED] / scale[:, None]
    return scipy.linalg.null_space(conserved.T) if conserved.size else np.eye(len(balances))
