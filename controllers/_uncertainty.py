"""How far unknown quantities are expected to move, and how much each sensor's sample is worth."""

from collections.abc import Sequence

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk

_UNRANGED = 0.1  # of its size: how far a quantity without a declared range is taken to move


def expected_moves(plant: pw.Plant, estimated: Sequence[int]) -> tk.Array:
    """Half the range of each of the entries `estimated` of (d, p)."""
    quantities = [(plant.disturbances + plant.parameters)[index] for index in estimated]
    halves = np.array([(v.upper - v.lower) / 2 for v in quantities])
    sizes = np.array([v.size for v in quantities])
    return np.where((halves > 0) & (halves < np.inf), halves, _UNRANGED * sizes)


def periods(plant: pw.Plant, dt: float) -> tk.Array:
    """Each sensor's period in samples."""
    return np.array([max((sensor.period or 0.0) / dt, 1.0) for sensor in plant.sensors])


def noise_variances(plant: pw.Plant, dt: float) -> tk.Array:
    """Of each sensor, per sample: a slow one counts as a fast one that is as much noisier."""
    return np.asarray(periods(plant, dt) * [sensor.noise**2 for sensor in plant.sensors])
