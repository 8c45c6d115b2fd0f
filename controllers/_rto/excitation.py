"""How far a method that learns from experiments moves its decision variables."""

from collections.abc import Mapping

import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import positions
from plantwide.controllers._rto.model import RTOModel

LONGEST_MOVE = 0.2  # of a decision variable's range, in one update
_BLIND_PROBE = 0.01  # of a decision variable's range
_PROBES = (0.002, 0.05)  # the least and the most, of a decision variable's range
_NEAR = 1e-3  # of a decision variable's range


def misleads(model: RTOModel, errors: tk.Array) -> bool:
    """Whether errors in the gradients of the cost and the constraints move the optimum found.

    They can do so only along the active constraints, which are measured.
    """
    import scipy.linalg

    scale, prices = model.input_range, model.optimum.prices
    gains = (model.gains[1:] * scale)[(prices != 0) | model.equality]
    free = scale[:, None] * scipy.linalg.null_space(gains / tk.row_sizes(gains))
    along = np.linalg.solve(free.T @ model.curvature @ free, free.T @ (np.r_[1.0, prices] @ errors))
    return bool(np.any(np.abs(free @ along) > _NEAR * scale))


def probe_sizes(
    model: RTOModel, noise: tk.Array, given: Mapping[str, float], key: str, *, blind: bool
) -> dict[str, float]:
    """For each variable, the probe that loses about as much as the noise in the gradient it finds.

    `noise` is the standard deviation of one experiment's mean cost and constraints. If `blind`,
    there may be more of it than that.
    """
    variables, (lower, upper) = model.dof.decision_variables, model.dof.limits
    positions("input or setpoint", given, variables, key)
    widths = dict(zip(variables, upper - lower, strict=True))
    for name, size in given.items():
        if not 0 < size < widths[name] / 2:
            raise pw.InputError(
                f"{key}.{name} is {size:g}; give more than 0, and less than half its range"
            )
    error = np.linalg.norm(noise * np.r_[1.0, model.optimum.prices])
    misled = 2 * error**2 * np.diag(np.linalg.inv(model.curvature))  # its loss, times the probe²
    curvatures, gradient = np.diag(model.curvature), np.maximum(np.abs(model.gains[0]), 1e-100)
    # A probe loses to second order, and at an active constraint to first order as well.
    sizes = np.minimum((misled / curvatures) ** 0.25, np.cbrt(misled / gradient))
    if blind:
        sizes = np.maximum(sizes, _BLIND_PROBE * model.input_range)
    sizes = np.clip(sizes, *np.outer(_PROBES, model.input_range))
    return dict(zip(variables, sizes.tolist(), strict=True)) | dict(given)
