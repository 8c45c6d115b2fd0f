"""The plant as a Kalman filter sees it: one sample ahead, and through its sensors."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk

_GAMMA = 1 - 0.5**0.5  # makes the two-stage Rosenbrock method L-stable
_SECOND_WEIGHT = 1 / _GAMMA - 1
_MODE_ERROR = 0.02  # of a mode's size at the start of the sample
_FAST = 1.0  # time constants in a period
_MOST_SUBSTEPS = 8
_NEWTON_STEPS = 2


class FilterModel:
    """Symbolic functions of the states x, the estimated quantities θ and the inputs u.

    θ are the entries `estimated` of (d, p); the others stay as at `point`. The filter's
    covariance belongs to w: the differential states, then θ.
    """

    def __init__(
        self, point: pw.SteadyState, estimated: Sequence[int], sensors: Sequence[int]
    ) -> None:
        self._point, self._estimated = point, estimated
        plant = point.plant
        self._n, self._n_x = plant.n_differential, len(plant.states)
        self._x, self._u, _, _ = plant.symbols()
        self._theta = ca.SX.sym("theta", len(estimated))
        d, p = ca.vertsplit(self.given(self._theta), [0, len(point.d), len(point.d) + len(point.p)])
        at = plant.equations(self._x, self._u, d, p)
        self._rates, self._readings = at.rates, at.measurements[list(sensors), :]
        self._typical = tk.balance_jacobian(point, "x")

    def given(self, theta: pw.Expr) -> pw.Expr:
        """All disturbances and parameters, (d, p)."""
        values = list(np.r_[self._point.d, self._point.p])
        for index, value in zip(self._estimated, tk.entries(theta), strict=True):
            values[index] = value
        return tk.column(values)

    def predictor(
        self, dt: float, substeps: int, *, with_jacobian: bool, rough: bool
    ) -> ca.Function:
        """(x, θ, u) -> x a sample later, and w's transition matrix Φ, if that is asked for.

        The method is linearly implicit and of second order, so it suits stiff plants and
        algebraic states, and a steady state stays exactly where it is. If `rough`, the algebraic
        states get no Newton steps of their own, which leaves an error of second order in them.
        """
        n, h = self._n, dt / substeps
        start = self._x if rough else self._consistent(self._x)
        mass = ca.sparsify(ca.diag(ca.DM(1.0 * (np.arange(self._n_x) < n))))
        partial = self._at(start, ca.jacobian(self._rates, tk.column([self._x, self._theta])))
        lu = pw.SparseLU(
            mass / (_GAMMA * h) - partial[:, : self._n_x],
            mass.full() / (_GAMMA * h) - self._typical,
            n,
        )
        x, phi = start, ca.SX()
        for weight in (1.0, _SECOND_WEIGHT) * substeps:
            x = x + weight * lu.solve(self._at(x, self._rates))
        if with_jacobian:
            same = ca.SX.eye(n + self._theta.numel())
            forcing = ca.horzcat(mass[:, :n] / (_GAMMA * h), partial[:, self._n_x :])
            first = ca.vertcat(lu.solve(forcing)[:n, :], same[n:, :])
            second = same + _SECOND_WEIGHT * (first - same)
            phi = ca.mpower(ca.mtimes(second, first), substeps)
        return self._function(x if rough else self._consistent(x), phi)

    def observer(self) -> ca.Function:
        """(x, θ, u) -> the readings, their Jacobian C to w, and that of (x, θ) to w."""
        n, z = self._n, tk.column([self._x, self._theta])
        free = [*range(n), *range(self._n_x, z.numel())]
        tangent = ca.SX.eye(z.numel())[:, free]
        if n < self._n_x:
            forcing = ca.jacobian(self._rates[n:], z)[:, free]
            tangent[n : self._n_x, :] = -self._algebraic_lu(self._x).solve(forcing)
        partial = ca.mtimes(ca.jacobian(self._readings, z), tangent)
        return self._function(self._readings, ca.sparsify(partial), ca.sparsify(tangent))

    def _consistent(self, x: pw.Expr) -> pw.Expr:
        """x with its algebraic states solved for."""
        n = self._n
        for _ in range(_NEWTON_STEPS if n < self._n_x else 0):
            step = self._algebraic_lu(x).solve(self._at(x, self._rates[n:]))
            x = tk.column([x[:n, :], x[n:] - step])
        return x

    def _algebraic_lu(self, x: pw.Expr) -> pw.SparseLU:
        n = self._n
        partial = self._at(x, ca.jacobian(self._rates[n:], self._x[n:]))
        return pw.SparseLU(partial, self._typical[n:, n:])

    def _at(self, x: pw.Expr, expression: pw.Expr) -> pw.Expr:
        return ca.substitute(expression, self._x, ca.densify(x))

    def _function(self, *results: pw.Expr) -> ca.Function:
        return ca.Function("model", [self._x, self._theta, self._u], results, {"cse": True})


def substeps_for(modes: tk.Array, *, rough: bool) -> int:
    """The fewest substeps with which the predictor follows every mode, given as pole × period.

    If `rough`, it need not follow those that are quicker than the period.
    """
    if rough:
        modes = modes[modes.real > -_FAST]
    for count in range(1, _MOST_SUBSTEPS):
        z = modes / count
        growth = ((1 + (1 - 2 * _GAMMA) * z) / (1 - _GAMMA * z) ** 2) ** count
        if np.all(np.abs(growth - np.exp(modes)) <= _MODE_ERROR):
            return count
    return _MOST_SUBSTEPS
