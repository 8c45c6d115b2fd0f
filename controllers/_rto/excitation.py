"""How far a method that learns from experiments moves its handles."""

from collections.abc import Mapping

import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array
from plantwide.controllers._keys import positions
from plantwide.controllers._rto.model import RTOModel

LONGEST_MOVE = 0.2  # of a handle's reach, in one update
_BLIND_PROBE = 0.01  # of a handle's reach
_PROBES = (0.002, 0.05)  # the least and the most, of a handle's reach


def probe_sizes(
    layer: RTOModel, noise: Array, given: Mapping[str, float], key: str, *, blind: bool
) -> dict[str, float]:
    """For each handle, the probe that loses about as much as the noise in the slope that it finds.

    `noise` is the standard deviation of one experiment's mean cost and constraints. If `blind`,
    there may be more of it than that.
    """
    positions("input or setpoint", given, layer.handles, key)
    widths = dict(zip(layer.handles, layer.limits[1] - layer.limits[0], strict=True))
    for name, size in given.items():
        if not 0 < size < widths[name] / 2:
            raise pw.InputError(
                f"{key}.{name} is {size:g}; give more than 0, and less than half its range"
            )
    error = np.linalg.norm(noise * np.r_[1.0, layer.optimum.prices])
    misled = 2 * error**2 * np.diag(np.linalg.inv(layer.curvature))  # its loss, times the probe²
    bends, slopes = np.diag(layer.curvature), np.maximum(np.abs(layer.gains[0]), 1e-100)
    # A probe loses to second order, and at an active constraint to first order as well.
    sizes = np.minimum((misled / bends) ** 0.25, np.cbrt(misled / slopes))
    if blind:
        sizes = np.maximum(sizes, _BLIND_PROBE * layer.reach)
    sizes = np.clip(sizes, *np.outer(_PROBES, layer.reach))
    return dict(zip(layer.handles, sizes.tolist(), strict=True)) | dict(given)
