"""The plant from one sample to the next, with its actuators, sensors and regulatory loops."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plantwide.analysis.linear.model import LinearModel, linear_model
from plantwide.model.algebra import Array
from plantwide.model.plant import names
from plantwide.model.point import Optimum

_MOST_SECTIONS = 4  # of a sensor's dead time


class RegulatoryLayer(NamedTuple):
    """m ← to_memory m + to_reads y + to_mvs w, in deviations.

    The memory m starts with the applied inputs. y is all sensors and then the true signals
    `truths`, and w is what a supervisory block asks for. `applied` says where m has what took
    effect of the inputs and of w.
    """

    to_memory: Array
    to_reads: Array
    to_mvs: Array
    truths: Sequence[str]
    applied: list[int]


def sampled_plant(
    point: Optimum, layer: RegulatoryLayer, lags: Array, dt: float
) -> tuple[Array, Array, Array, Array]:
    """The matrices of `Loops.sampled`, given each actuator's lag."""
    import scipy.linalg

    plant, lagging = point.plant, lags > 0
    linear = linear_model(point, [*names(plant.states + plant.sensors), *layer.truths], "ud")
    n_x, n_u, n_d = len(plant.states), len(plant.inputs), len(plant.disturbances)
    delays = [sensor.dead_time(dt) / dt for sensor in plant.sensors] + [0.0] * len(layer.truths)
    delay_a, delay_b, delay_c, delay_d = (
        scipy.linalg.block_diag(*parts) for parts in zip(*map(_all_pass, delays), strict=True)
    )
    process = _with_lags(linear, lags)
    phi, gamma = process.discretised(dt)

    # Each of these has a row for each of its entries, and a column for each entry of (z, v).
    sizes = [len(phi), len(layer.to_memory), len(delay_a), layer.to_mvs.shape[1], n_d]
    x, memory, late, w, d = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    inputs = memory[:n_u].copy()
    inputs[lagging] = x[len(linear.A) :]
    states, exact = np.vsplit(linear.C @ x[: len(linear.A)] + linear.D @ np.r_[inputs, d], [n_x])
    readings = delay_c @ late + delay_d @ exact
    next_memory = layer.to_memory @ memory + layer.to_reads @ readings + layer.to_mvs @ w
    next_x = phi @ x + gamma @ np.r_[next_memory[:n_u], d]
    after = np.r_[next_x, next_memory, delay_a @ late + delay_b @ exact]
    outputs = np.r_[states, memory[layer.applied], readings[: len(plant.sensors)]]
    n = len(after)
    return after[:, :n], after[:, n:], outputs[:, :n], outputs[:, n:]


def _with_lags(linear: LinearModel, lags: Array) -> LinearModel:
    """The model from the commands, with one more state for each input that lags."""
    (n, m), lagging = linear.B.shape, np.flatnonzero(lags > 0)
    rates, chosen = np.diag(1 / lags[lagging]), np.eye(m)[lagging]
    a = np.block([[linear.A, linear.B[:, lagging]], [np.zeros((len(lagging), n)), -rates]])
    b = np.r_[linear.B * (1 - chosen.sum(axis=0)), rates @ chosen]
    return LinearModel(a, b, np.zeros((0, len(a))), np.zeros((0, m)))


def _all_pass(samples: float) -> tuple[Array, Array, Array, Array]:
    """A dead time as a chain of sections (p + 1/z)/(1 + p/z), exact for a few whole samples."""
    n = min(math.ceil(samples - 1e-6), _MOST_SECTIONS)
    rows = np.eye(n + 1)
    after, signal = np.zeros((n, n + 1)), rows[n]
    for k in range(n):
        p = (n - samples) / (n + samples)
        output = p * signal + rows[k]
        after[k], signal = signal - p * output, output
    return after[:, :n], after[:, n:], signal[None, :n], signal[None, n:]
