"""Small pieces of algebra that the model-based blocks share."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

import plantwide as pw

Array: TypeAlias = NDArray[Any]


def column(items: Iterable[pw.Expr]) -> pw.Expr:
    """The items stacked in one symbolic column, which may be empty."""
    return ca.vertcat(ca.SX(0, 1), *items)


def stacked(signals: pw.Signals, items: Iterable[str | float]) -> pw.Expr:
    """A column of the signals that `items` name. An item that is a number stands for itself."""
    return column(signals[item] if isinstance(item, str) else item for item in items)


def numbers(signals: pw.Signals, names: Sequence[str]) -> Array:
    """Some of a host block's signals as a vector."""
    return np.array([signals[name] for name in names], dtype=float)


def entries(vector: pw.Expr) -> list[pw.Expr]:
    """The entries of a matrix as scalars, column by column."""
    return list(ca.densify(ca.SX(vector)).nonzeros())


def clip(value: pw.Expr, lower: pw.Expr, upper: pw.Expr) -> pw.Expr:
    """`value` within limits. It turns NaN into a limit, so test with `finite` first."""
    return ca.fmin(ca.fmax(value, lower), upper)


def shortened(move: pw.Expr, longest: Array) -> pw.Expr:
    """`move` in the same direction, with no entry larger than `longest`."""
    return move / ca.fmax(1, ca.mmax(ca.fabs(move) / longest))


def finite(*values: pw.Expr) -> pw.Expr:
    """Whether no entry is infinite or NaN."""
    return ca.fabs(ca.sum1(column(map(ca.vec, values)))) < np.inf


def value_at(point: pw.SteadyState, symbols: Sequence[pw.Expr], expression: pw.Expr) -> Array:
    """An expression in the plant's `symbols` x, u, d and p, as a matrix of numbers at `point`."""
    function = ca.Function("value", list(symbols), [expression])
    return np.asarray(function(point.x, point.u, point.d, point.p).full())


class Newton:
    """Newton steps for a small symmetric `curvature`, by LDLᵀ.

    An input that is `pinned` (1, else 0) is cut loose from the others: their steps do not count
    on it, and its own only says which way it would go.
    """

    def __init__(self, curvature: pw.Expr, pinned: pw.Expr) -> None:
        n, self._free = curvature.size1(), 1 - pinned
        coupled = ca.mtimes(self._free, self._free.T) * (1 - np.eye(n)) + np.eye(n)
        self._matrix = ca.densify(ca.triu2symm(ca.triu(ca.densify(curvature * coupled))))
        self._factors = ca.ldl(self._matrix, False)

    @property
    def convex(self) -> pw.Expr:
        """Whether the curvature is positive definite."""
        return ca.mmin(self._factors[0]) > 0

    def step(self, gradient: pw.Expr) -> pw.Expr:
        """The move that would bring `gradient` to zero."""
        return -ca.ldl_solve(ca.densify(gradient), *self._factors)

    def reach(self, gains: pw.Expr) -> pw.Expr:
        """G W⁻¹ Gᵀ over the free inputs: how far the constraints yield to their multipliers."""
        free = ca.mtimes(gains, ca.diag(self._free))
        return -ca.mtimes(free, self.step(free.T))
