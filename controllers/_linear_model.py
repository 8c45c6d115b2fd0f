"""The plant's linear model, from its inputs, disturbances and parameters to any expression."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.controllers._algebra import Array, column


@dataclass(frozen=True)
class LinearModel:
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

    def slow_gains(self, time_constant: float) -> Array:
        """The response at a low frequency, which unlike that at rest is finite for a level."""
        return self.response(0.5j / time_constant)

    def sampled(self, dt: float, columns: Sequence[int]) -> tuple[Array, Array]:
        """Φ and Γ of one sample, over which the chosen entries of v are held."""
        from scipy.linalg import expm

        n, moves = len(self.A), self.B[:, columns]
        exponent = np.vstack([np.c_[self.A, moves], np.zeros((len(columns), n + len(columns)))])
        both = expm(exponent * dt)[:n]
        return both[:, :n], both[:, n:]


class Lineariser:
    """Gives the `LinearModel` of `outputs`, an expression in `symbols`, at any point."""

    def __init__(self, plant: pw.Plant, symbols: Sequence[pw.Expr], outputs: pw.Expr) -> None:
        rows = column([plant.equations(*symbols).rates, outputs])
        self._slopes = ca.Function("slopes", list(symbols), [ca.jacobian(rows, column(symbols))])

    def __call__(self, point: pw.SteadyState) -> LinearModel:
        full = self._slopes(point.x, point.u, point.d, point.p).full()
        # A slope that is infinite, as that of x**p to p at x = 0, says nothing about the response.
        return LinearModel(*point.plant.state_space(np.where(np.isfinite(full), full, 0.0)))
