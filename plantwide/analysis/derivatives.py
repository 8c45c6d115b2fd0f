"""The Jacobians of a plant's equations at a point, and the Hessian of its Lagrangian."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TypeAlias

import casadi as ca
import numpy as np

from plantwide.errors import InputError, check_known, check_list
from plantwide.model.algebra import Array, column, entries, row_sizes
from plantwide.model.plant import Plant, names, sizes
from plantwide.model.point import Optimum, SteadyState, check_point

Outputs: TypeAlias = Sequence[str] | ca.Function
"""True signals by name, or a function of (x, u, d, p) that gives a column."""


def jacobian(point: SteadyState, outputs: Outputs, to: str = "xudp") -> Array:
    """The partial derivatives of `outputs` at a point, in the plant's units.

    `outputs` are true signals by name, or a CasADi function from (x, u, d, p) to a column. There
    is a row for each, and a column for each entry of the vectors that `to` names, as in "xu".
    """
    check_point(point, SteadyState)
    check_list("outputs", outputs)
    if isinstance(outputs, ca.Function):
        return _evaluated(_differentiated(outputs), point, to)
    function, rows = _all_signals(point.plant)
    check_known("signal", outputs, rows)
    return _evaluated(function, point, to)[[rows[name] for name in outputs]]


def balance_jacobian(point: SteadyState, to: str = "xudp") -> Array:
    """As `jacobian`, for the plant's rates: a row for the equation of each state."""
    check_point(point, SteadyState)
    return _evaluated(_all_signals(point.plant)[0], point, to)[: len(point.x)]


def active_signals(optimum: Optimum) -> list[str]:
    """The signals that stay constant near an optimum: active constraints, variables at a bound."""
    plant, active = optimum.plant, optimum.active
    variables = names(plant.states + plant.inputs)
    fixed = [v.lower == v.upper for v in plant.states + plant.inputs]
    at_bounds = [variables[i] for i in np.flatnonzero((optimum.bound_prices != 0) | fixed)]
    return [c.signal for c in plant.constraints if c.name in active] + at_bounds


def lagrangian_hessian(optimum: Optimum) -> Array:
    """The Hessian of L = J + λᵀg + νᵀf in (x, u, d), with ν the multipliers of the balances f."""
    check_point(optimum, Optimum)
    plant, active, n_x = optimum.plant, active_signals(optimum), len(optimum.x)
    size = sizes(plant.states + plant.inputs)
    rows = np.vstack([balance_jacobian(optimum, "xu"), jacobian(optimum, active, "xu")]) * size
    gradient, scale = jacobian(optimum, ["cost"], "xu")[0] * size, row_sizes(rows)
    fitted = -np.linalg.lstsq((rows / scale).T, gradient)[0] / scale.ravel()
    constraints = tuple(name for name in active if name not in names(plant.states + plant.inputs))
    point = (optimum.x, optimum.u, optimum.d, optimum.p)
    hessian = _hessian_function(plant, constraints)(*point, fitted[: n_x + len(constraints)])
    return np.asarray(hessian.full())


def _evaluated(function: ca.Function, point: SteadyState, to: str) -> Array:
    if not (isinstance(to, str) and to and set(to) <= set("xudp")):
        raise InputError(f'to: got {to!r}; give some of the letters x, u, d and p, as in "xu"')
    parts = _at(function, *(tuple(vector) for vector in (point.x, point.u, point.d, point.p)))
    return np.hstack([parts[vector] for vector in to])


@lru_cache(maxsize=4)
def _at(function: ca.Function, *vectors: tuple[float, ...]) -> dict[str, Array]:
    parts = function(*map(np.array, vectors))
    return {vector: part.full() for vector, part in zip("xudp", parts, strict=True)}


@lru_cache(maxsize=8)
def _hessian_function(plant: Plant, constraints: tuple[str, ...]) -> ca.Function:
    """(x, u, d, p, the multipliers of the balances and of `constraints`) -> the Hessian."""
    symbols = plant.symbols()
    at, signals = plant.equations(*symbols), plant.signals(*symbols)
    rows = column([at.rates, *(signals[name] for name in constraints)])
    multipliers = ca.SX.sym("multipliers", rows.numel())
    hessian, _ = ca.hessian(at.cost + ca.dot(multipliers, rows), column(symbols[:3]))
    return ca.Function("hessian", [*symbols, multipliers], [hessian])


@lru_cache(maxsize=8)
def _differentiated(function: ca.Function) -> ca.Function:
    """(x, u, d, p) -> the function's Jacobians to each of the four."""
    symbols = function.sx_in()
    rows = function(*symbols)
    return ca.Function("jacobian", symbols, [ca.jacobian(rows, vector) for vector in symbols])


@lru_cache(maxsize=8)
def _all_signals(plant: Plant) -> tuple[ca.Function, dict[str, int]]:
    """The Jacobians of the rates and then of all true signals, and the row of each signal."""
    symbols = plant.symbols()
    # A variable goes before a sensor of its name, which a plant with added loops may have changed.
    variables = names(plant.states + plant.inputs + plant.disturbances)
    signals = plant.signals(*symbols) | dict(
        zip(variables, entries(column(symbols[:3])), strict=True)
    )
    rows = column([plant.equations(*symbols).rates, *signals.values()])
    function = _differentiated(ca.Function("signals", symbols, [rows]))
    return function, {name: len(plant.states) + i for i, name in enumerate(signals)}
