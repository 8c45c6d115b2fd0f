"""Small pieces of algebra, on CasADi expressions and on matrices of numbers."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

Expr: TypeAlias = Any
"""A CasADi expression, or a number or an array that can stand in for one."""

Array: TypeAlias = NDArray[Any]
"""A NumPy array."""

TINY = 1e-300


def symbolic(value: Expr) -> Expr:
    """`value` as an SX, also where it is a list or an array of expressions."""
    if isinstance(value, ca.SX):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value)
    if isinstance(value, list | tuple):
        return column(value)
    return ca.SX(value)


def column(values: Iterable[Expr]) -> Expr:
    """The values stacked in one SX column, which may be empty."""
    return ca.vcat([ca.SX(0, 1), *map(symbolic, values)])


def entries(vector: Expr) -> list[Expr]:
    """The entries of a matrix as scalars, column by column."""
    return list(ca.densify(symbolic(vector)).nonzeros())


def numeric(value: Expr) -> Array:
    """The matrix that an expression without symbols stands for."""
    return np.asarray(ca.evalf(symbolic(value)).full())


def finite(*values: Expr) -> Expr:
    """An expression that is 1 if no entry of any value is infinite or NaN, and else 0."""
    return ca.fabs(ca.sum1(column(map(ca.vec, values)))) < np.inf


def clip(value: Expr, lower: Expr, upper: Expr) -> Expr:
    """An expression within limits. It turns NaN into a limit, so test with `finite` first."""
    return ca.fmin(ca.fmax(value, lower), upper)


def divisor(magnitudes: ArrayLike) -> Array:
    """Magnitudes that are safe to divide by: zero becomes the least that is not."""
    return np.maximum(magnitudes, TINY)


def row_sizes(matrix: Array) -> Array:
    """The largest magnitude in each row, as a column that the matrix can be divided by."""
    return divisor(np.abs(matrix).max(axis=-1, keepdims=True, initial=0.0))


def scaled_rows(matrix: Array) -> Array:
    """The matrix with the largest entry of each row scaled to ±1. A row of zeros stays."""
    return np.asarray(matrix / row_sizes(matrix))


def equilibrated(matrix: Array) -> Array:
    """The matrix with its columns and then its rows scaled to one, so that units do not count."""
    return scaled_rows(scaled_rows(matrix.T).T)


def low_discrepancy(count: int, dimensions: int) -> Array:
    """Evenly spread rows in the unit cube: Roberts's sequence, on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (max(dimensions, 1) + 1))
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    return np.asarray((0.5 + np.outer(np.arange(count), steps)) % 1)


def convexified(hessian: Array, least: float) -> Array:
    """The symmetric matrix with each eigenvalue made positive, and no smaller than `least`."""
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray(vectors * divisor(np.maximum(np.abs(values), least)) @ vectors.T)
