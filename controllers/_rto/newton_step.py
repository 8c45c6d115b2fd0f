"""Newton's step within limits and linearised constraints, as an expression without a solver."""

from typing import NamedTuple

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._rto.gradient_filter import TINY
from plantwide.controllers._rto.model import RTOModel

_SWEEPS = 12
_WINDUP = 10.0  # times the step without constraints: the most that an old multiplier may push


class _Linearised(NamedTuple):
    """The constraint value + normalᵀ move <= 0, or = 0."""

    normal: pw.Expr
    value: pw.Expr
    equality: bool = False


def first_duals(model: RTOModel) -> tk.Array:
    """The multipliers of the constraints, and then of the lower and of the upper limits."""
    return np.pad(model.optimum.prices, (0, 2 * len(model.dof)))


def newton_step(
    model: RTOModel,
    at: pw.Expr,
    gradients: pw.Expr,
    values: pw.Expr,
    swings: pw.Expr,
    duals: pw.Expr,
) -> tuple[pw.Expr, pw.Expr]:
    """The step from `at` with the model's curvature, and its multipliers, by Hildreth's method.

    `gradients` and `values` have a row for the cost and one for each constraint. The step leaves
    room for each decision variable to move by its entry of `swings`. The method is slow where
    constraints are nearly parallel, so it goes on from the last step's `duals`.
    """
    inverse, rows = (
        ca.DM(np.linalg.inv(model.curvature)),
        _rows(model, at, gradients, values, swings),
    )
    move, found = -ca.mtimes(inverse, gradients[0, :].T), ca.SX.zeros(duals.numel())
    directions = {i: ca.mtimes(inverse, row.normal) for i, row in rows.items()}
    # The multipliers of constraints that cannot be met grow without end.
    push = _WINDUP * (1 + ca.mmax(ca.fabs(move) / model.input_range))
    for i, direction in directions.items():
        most = push / ca.fmax(ca.mmax(ca.fabs(direction) / model.input_range), TINY)
        found[i] = tk.clip(duals[i], -most, most)
        move -= found[i] * direction
    gains = {i: ca.fmax(ca.dot(row.normal, directions[i]), TINY) for i, row in rows.items()}
    for _ in range(_SWEEPS):
        for i, row in rows.items():
            new = found[i] + (row.value + ca.dot(row.normal, move)) / gains[i]
            new = new if row.equality else ca.fmax(new, 0)
            move, found[i] = move - (new - found[i]) * directions[i], new
    return move, found


def _rows(
    model: RTOModel, at: pw.Expr, gradients: pw.Expr, values: pw.Expr, swings: pw.Expr
) -> dict[int, _Linearised]:
    """Those that can be active, by the place of their multiplier."""
    rows, n = {}, len(model.dof)
    for i in np.flatnonzero(model.gains[1:].any(axis=1)).tolist():
        normal, equality = gradients[i + 1, :].T, bool(model.equality[i])
        back_off = 0.0 if equality else ca.dot(ca.fabs(normal), swings)
        rows[i] = _Linearised(normal, values[i + 1] + back_off, equality)
    for k, (side, limits) in enumerate(zip((-1.0, 1.0), model.dof.limits, strict=True)):
        for j in np.flatnonzero(np.isfinite(limits)).tolist():
            beyond = side * (at[j] - limits[j]) + swings[j]
            rows[len(model.equality) + k * n + j] = _Linearised(side * ca.SX.eye(n)[:, j], beyond)
    return rows
