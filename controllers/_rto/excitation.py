"""How far and how often a method that learns from experiments moves its decision variables."""

from collections.abc import Mapping
from itertools import compress

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import positions
from plantwide.controllers._rto.gradient_filter import disturbance_moves, gradient_covariance
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._vectors import numbers

CYCLES_AT_VERTEX = 6.0  # the rest between experiments where they seldom have news
_LONGER = (1.05, 1.4)  # a cycle against the last one: on the way to the optimum, and near it
_BUDGET = 0.05  # of the loss that is at stake
_BLIND_PROBE = 0.01  # of a decision variable's range
_PROBES = (0.002, 0.05)  # the least and the most, of a decision variable's range
_OFF_EQUALITY = 0.02  # of how far the disturbances move it
_NEAR = 1e-3  # of a decision variable's range


def misleads(model: RTOModel, errors: tk.Array) -> bool:
    """Whether errors in the gradients of the cost and the constraints move the optimum found."""
    return bool(np.any(np.abs(_shift(model, errors)) > _NEAR * model.input_range))


def gradient_loss(model: RTOModel, errors: tk.Array) -> float:
    """What such errors lose, as a share of what is at stake."""
    shift = _shift(model, errors)
    return float(shift @ model.curvature @ shift / 2 / _at_stake(model))


def _shift(model: RTOModel, errors: tk.Array) -> tk.Array:
    """That of the optimum. It lies along the active constraints, since those are measured."""
    import scipy.linalg

    scale, prices = model.input_range, model.optimum.prices
    gains = (model.gains[1:] * scale)[(prices != 0) | model.equality]
    free = scale[:, None] * scipy.linalg.null_space(gains / tk.row_sizes(gains))
    along = np.linalg.solve(free.T @ model.curvature @ free, free.T @ (np.r_[1.0, prices] @ errors))
    return np.asarray(free @ along)


def _at_stake(model: RTOModel) -> float:
    """The loss that is to be expected from the design point's gradients, without constraints."""
    return float(np.trace(np.linalg.solve(model.curvature, gradient_covariance(model))) / 2)


def probe_sizes(
    model: RTOModel,
    noise: tk.Array,
    given: Mapping[str, float],
    key: str,
    *,
    blind: bool,
    duty: float,
) -> dict[str, float]:
    """For each variable, the probe that loses about as much as the noise in the gradient it finds.

    `noise` is the standard deviation of one experiment's mean cost and constraints. If `blind`,
    there may be more of it than that. `duty` is the mean square of a probe of size 1 over a cycle.
    Through the curvature, all probes together lose at most a twentieth of what is at stake.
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
        sizes = np.maximum(sizes, _BLIND_PROBE * model.input_range / np.sqrt(duty))
    at_stake = _at_stake(model)
    sizes = np.minimum(sizes, np.sqrt(2 * _BUDGET * at_stake / (len(sizes) * duty * curvatures)))
    # No side of an equality is safe to probe on.
    names = list(compress(model.economics[1:], model.equality))
    moved = np.abs(model.reduced.disturbance_gains(names)) @ disturbance_moves(model)
    effects = np.abs(model.gains[1:][model.equality][moved > 0]) / moved[moved > 0, None]
    sizes /= np.maximum(sizes * effects.max(axis=0, initial=0.0) / _OFF_EQUALITY, 1)
    sizes = np.clip(sizes, *np.outer(_PROBES, model.input_range))
    return dict(zip(variables, sizes.tolist(), strict=True)) | dict(given)


def scaled_sizes(model: RTOModel, sizes: Mapping[str, float], factor: pw.Expr) -> pw.Expr:
    """The probes times `factor`, as a column, and at most half of each variable's range."""
    lower, upper = model.dof.limits
    return ca.fmin(
        factor * ca.DM(numbers(sizes, model.dof.decision_variables)), (upper - lower) / 2
    )


def lengthening(step: pw.Expr, sizes: pw.Expr) -> pw.Expr:
    """That of the next cycle. Short ones find the way, and long ones the optimum itself.

    `step` has led to this cycle's place, and `sizes` are the probes'.
    """
    return ca.if_else(ca.logic_any(ca.fabs(step) > sizes), *_LONGER)


def at_vertex(model: RTOModel, at: pw.Expr, values: pw.Expr, sizes: pw.Expr) -> pw.Expr:
    """Whether as many constraints and limits are active as there are decision variables.

    The optimum then follows from the constraints' `values` alone. What lies within two probes of
    these `sizes` counts as active.
    """
    (lower, upper), gains = model.dof.limits, np.abs(model.gains[1:])
    near = ca.logic_or(values + 2 * ca.mtimes(ca.SX(gains), sizes) > 0, ca.DM(model.equality))
    limited = ca.logic_or(at - 2 * sizes < lower, at + 2 * sizes > upper)
    return ca.sum1(near * ca.DM(gains.any(axis=1))) + ca.sum1(limited) >= len(model.dof)
