"""Small pieces of algebra that the model-based blocks share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

import plantwide as pw

Array: TypeAlias = NDArray[Any]


def column(items: Iterable[pw.Expr]) -> pw.Expr:
    """The items stacked in one symbolic column, which may be empty."""
    return ca.vertcat(ca.SX(0, 1), *items)


def entries(vector: pw.Expr) -> list[pw.Expr]:
    """The entries of a matrix as scalars, column by column."""
    return list(ca.densify(ca.SX(vector)).nonzeros())


def clip(value: pw.Expr, lower: pw.Expr, upper: pw.Expr) -> pw.Expr:
    """`value` within limits. It turns NaN into a limit, so test with `finite` first."""
    return ca.fmin(ca.fmax(value, lower), upper)


def finite(*values: pw.Expr) -> pw.Expr:
    """Whether no entry is infinite or NaN."""
    return ca.fabs(ca.sum1(column(map(ca.vec, values)))) < np.inf


def positions(kind: str, chosen: Iterable[str], known: Sequence[str], key: str) -> list[int]:
    """Where each name that a block's `key` gives stands in `known`."""
    chosen = list(chosen)
    for name in chosen:
        if name not in known:
            raise pw.InputError(f"{key}: {pw.unknown(kind, name, known)}")
        if chosen.count(name) > 1:
            raise pw.InputError(f"{key}: {name!r} is given twice; keep one")
    return [known.index(name) for name in chosen]


def optimum_at(optimum: pw.Optimum, at: Mapping[str, float] | None) -> pw.Optimum:
    """The model's optimum with the disturbances that a block's key `at` changes."""
    if not at:
        return optimum
    now = {v.name: d for v, d in zip(optimum.plant.disturbances, optimum.d, strict=True)}
    positions("disturbance", at, list(now), "at")
    return pw.optimize(optimum.plant.with_values(now | dict(at)))


def value_at(point: pw.SteadyState, symbols: Sequence[pw.Expr], expression: pw.Expr) -> Array:
    """An expression in the plant's `symbols` x, u, d and p, as a matrix of numbers at `point`."""
    function = ca.Function("value", list(symbols), [expression])
    return np.asarray(function(point.x, point.u, point.d, point.p).full())


@dataclass(frozen=True)
class Linear:
    """dx/dt = A x + B v and y = C x + D v, with v = (u, d, p) and x the differential states."""

    A: Array
    B: Array
    C: Array
    D: Array

    @property
    def time_constant(self) -> float:
        """That of the slowest mode that does not integrate, or zero."""
        speeds = np.abs(np.linalg.eigvals(self.A))
        speeds = speeds[speeds > 1e-10 * speeds.max(initial=0.0)]
        return float(1 / speeds.min(initial=np.inf))

    def response(self, s: complex) -> Array:
        """The transfer matrix from v to y."""
        return np.asarray(
            self.D + self.C @ np.linalg.solve(s * np.eye(len(self.A)) - self.A, self.B)
        )

    def sampled(self, dt: float, columns: Sequence[int]) -> tuple[Array, Array]:
        """Φ and Γ of one sample, over which the chosen entries of v are held."""
        from scipy.linalg import expm

        n, moves = len(self.A), self.B[:, columns]
        exponent = np.vstack([np.c_[self.A, moves], np.zeros((len(columns), n + len(columns)))])
        both = expm(exponent * dt)[:n]
        return both[:, :n], both[:, n:]


class Lineariser:
    """Gives the `Linear` model of `outputs`, an expression in `symbols`, at any point."""

    def __init__(self, plant: pw.Plant, symbols: Sequence[pw.Expr], outputs: pw.Expr) -> None:
        rows = column([plant.equations(*symbols).rates, outputs])
        self._slopes = ca.Function("slopes", list(symbols), [ca.jacobian(rows, column(symbols))])

    def __call__(self, point: pw.SteadyState) -> Linear:
        full = self._slopes(point.x, point.u, point.d, point.p).full()
        n = point.plant.n_differential
        # A slope that is infinite, as that of x**p to p at x = 0, says nothing about the response.
        full = np.where(np.isfinite(full), full, 0.0)
        algebraic = np.arange(n, len(point.x))
        others = np.delete(full, algebraic, axis=1)
        try:
            eliminated = np.linalg.solve(full[np.ix_(algebraic, algebraic)], others[algebraic])
        except np.linalg.LinAlgError:
            raise pw.SolveError(
                "the model's algebraic equations are singular at the optimum; "
                "with settles = true, no state may integrate"
            ) from None
        reduced = np.delete(others - full[:, algebraic] @ eliminated, algebraic, axis=0)
        return Linear(reduced[:n, :n], reduced[:n, n:], reduced[n:, :n], reduced[n:, n:])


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
